"""Queries and the districts' sums each work out the hours of a run, and must agree to the millilitre."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.days import day_start_s
from pipeline.ingest.metering.blocks import load_meters
from pipeline.ingest.metering.hours import NO_VALUE, MeterHours
from pipeline.lake import read_lake, write_lake
from pipeline.lake.views import filled_hours
from pipeline.orchestration.stages import ingest
from pipeline.site.folder import open_site
from schemas.tables.base import ORIGINS
from tests.sites import AMR, reads, register_l, write_file, write_settings

START = pd.Timestamp("2025-10-22", tz="Europe/Madrid")  # the clocks go back on the fifth day
DAYS = 9


def read_by_hand(rng, meter):
    seconds = np.sort(rng.choice(DAYS * 86400, rng.integers(2, 30), replace=False))
    litres = 1000 + np.cumsum(np.diff(seconds, prepend=0) * rng.uniform(0.002, 0.006, len(seconds)))
    return pd.DataFrame({"meter_id": meter, "time": START + pd.to_timedelta(seconds, "s"), "reading": litres.round()})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Shops have peers of their own, one hourly meter has a gap, and the others are read at any time."""
    rng = np.random.default_rng(3)
    folder = write_settings(tmp_path_factory.mktemp("hours"), AMR + "[district.d]", "Europe/Madrid", 'meters = "m.csv"')
    hourly = [reads(f"s{n}", 1000 + np.cumsum(rng.integers(90, size=24 * DAYS)), start=START) for n in range(11)]
    hourly.append(reads("home", register_l(DAYS), start=START).drop(range(30, 70)))
    rows = pd.concat([*hourly, *(read_by_hand(rng, f"{kind}hand{n}") for kind in "sh" for n in range(6))])
    ids = rows["meter_id"].unique()
    categories = ["shop" if one.startswith("s") else "residential" for one in ids]
    write_file(folder, "m.csv", pd.DataFrame({"meter_id": ids, "district": "d", "category": categories}))
    write_file(folder, "inbox/amr/a.csv", rows)
    site = open_site(folder)
    assert not ingest(site).failures
    return site


@pytest.mark.parametrize("days", [slice(None), slice(4, 5)])
def test_arrays_and_queries_give_the_same_hours(site, days):
    with read_lake(site) as lake:
        assert lake.rows(f"SELECT count(DISTINCT peer_row) FROM {lake.table('use_spread')}") == [(2,)]
        chosen, ids = lake.days("use_spread")[days], load_meters(lake).ids
        volume_ml, origin = MeterHours(lake, chosen[0], chosen[-1]).of(ids)
        start_s = day_start_s(chosen[0], lake.timezone)
        queried = lake.frame(f"""
            SELECT meter_id, (epoch(time)::BIGINT - {start_s}) // 3600 AS hour, every.volume_m3,
                filled.origin AS filled_origin
            FROM {lake.table("consumption", chosen[0], chosen[-1])} AS every
            LEFT JOIN ({filled_hours(lake.table)}) AS filled USING (meter_id, time) ORDER BY 1, 2""")
    meter, hour = np.nonzero(origin != NO_VALUE)
    assert queried["meter_id"].tolist() == ids.take(meter).to_pylist()
    assert queried["hour"].tolist() == hour.tolist()
    assert queried["volume_m3"].tolist() == (volume_ml[meter, hour] / 1e6).tolist()
    # The arrays take every hour of regular reads as measured.
    assert queried["filled_origin"].fillna("measured").tolist() == np.take(ORIGINS, origin[meter, hour]).tolist()


def test_a_run_wins_over_regular_reads_and_rounds_a_half_to_even(tmp_path):
    folder = write_settings(tmp_path, AMR, "Europe/Madrid")
    write_file(folder, "inbox/amr/a.csv", reads("m", 1000 + 10 * np.arange(25), start=START))
    site = open_site(folder)
    ingest(site)
    with write_lake(site) as lake:
        run = """SELECT 'm' AS meter_id, day, 0 AS first_hour, 2 AS past_hour, peer_row, 0 AS weight_before,
            end_weight AS weight, 5 AS volume_ml, 'estimated' AS origin"""
        rows = f"{run} FROM {lake.table('peer_weights')} WHERE hour = 1"
        assert lake.replace_days("use_spread", lake.days("use_read"), rows)
    hours = query_site(folder, "SELECT volume_m3 * 1e6 AS ml FROM consumption ORDER BY time LIMIT 3")
    assert hours["ml"].tolist() == pytest.approx([2, 3, 10_000])
