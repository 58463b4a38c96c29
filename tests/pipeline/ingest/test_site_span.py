from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
    SCADA,
    START,
    assert_same_tables,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import dmatwin

DAYS = 4
BODY = AMR + SCADA + FLOW + '[district.d]\ninflows = ["Q"]'
OTHERS = "FROM consumption WHERE meter_id <> 'a' ORDER BY ALL"
BY_FILE = ("validation", "balance_history", "alert_log")


def at(day):
    return START + pd.Timedelta(days=day)


def new_site(folder):
    write_settings(folder, BODY)
    write_file(folder, "inbox/scada/a.csv", samples("1h", Q=np.tile(DAY_L, DAYS) / 200))
    write_file(folder, "inbox/amr/a.csv", pd.concat(reads(meter, register_l(DAYS, 3_000_000)) for meter in "abc"))
    return folder


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    site = new_site(tmp_path_factory.mktemp("clean"))
    assert dmatwin("run", site).status == 0
    return site


def test_stray_samples_change_no_table_in_either_order(tmp_path, clean):
    site = write_settings(tmp_path, BODY)
    strays = [samples("1h", at(day), Q=[0.1, 0.2]) for day in (-7000, -30, DAYS + 2, DAYS + 6)]
    write_file(site, "inbox/scada/strays.csv", pd.concat(strays))
    dmatwin("run", site)
    new_site(site)
    write_file(site, "inbox/scada/typo.csv", samples("1h", at(DAYS + 40), Q=[0.1]))
    assert "typo.csv: 1 reading is dated 2025-02-19" in dmatwin("run", site).err
    assert_same_tables(tables(clean, BY_FILE), tables(site, BY_FILE))


def test_a_stray_day_counts_once_more_data_join_it(tmp_path):
    site = new_site(tmp_path)
    later = samples("1h", at(DAYS + 3), Q=DAY_L / 200)
    old_campaign = samples("1h", at(-700), Q=DAY_L[:8] / 200)
    for n, rows in enumerate((later[:2], later[2:], old_campaign)):
        write_file(site, f"inbox/scada/{n}.csv", rows)
        assert ("apart from" in dmatwin("ingest", site).err) == (n == 0)
    assert query_site(site, "SELECT count(reported_value) FROM scada").iloc[0, 0] == 24 * DAYS + 24 + 8


@pytest.mark.parametrize(
    ("day", "litres", "own_l"), [(-7300, 372_000, 1440), (-90, 2_967_600, 33_840), (10, 3_003_600, 3600)]
)
def test_a_stray_read_counts_for_its_own_meter_alone(tmp_path, clean, day, litres, own_l):
    """Each read agrees with 360 L a day. One of twenty years ago is out of reach, and adds no rows."""
    site = new_site(tmp_path)
    dmatwin("run", site)
    write_file(site, "inbox/amr/hand.csv", reads("a", [litres], start=at(day)))
    outcome = dmatwin("run", site)
    assert (outcome.status, "apart from" in outcome.err) == (0, day == -7300)
    for sql in (OTHERS, "FROM balance ORDER BY ALL", "FROM alerts"):
        pd.testing.assert_frame_equal(query_site(clean, sql), query_site(site, sql))
    own_m3 = query_site(site, "SELECT sum(volume_m3) FROM consumption WHERE meter_id = 'a'").iloc[0, 0]
    assert 1000 * own_m3 == pytest.approx(own_l)


def test_an_old_campaign_of_reads_is_kept_and_the_years_since_are_not_estimated(tmp_path):
    site = new_site(tmp_path)
    write_file(site, "inbox/amr/old.csv", reads("a", register_l(1, 2_700_000), start=at(-800)))
    dmatwin("ingest", site)
    found = query_site(
        site,
        """SELECT sum(volume_m3) FILTER (meter_id = 'a'),
        count(*) FILTER (meter_id <> 'a' AND time BETWEEN '2022-11-01' AND '2025-01-05') FROM consumption""",
    )
    assert found.iloc[0].tolist() == pytest.approx([301.44, 0])


@pytest.mark.parametrize("step", ["1D", "B", "7D", "MS"])
def test_a_sensor_that_is_seldom_read_has_no_strays_but_the_real_one(tmp_path, step):
    site = write_settings(tmp_path, SCADA + FLOW)
    rows = samples(step, Q=10 + np.arange(16) % 5).drop(index=14)
    write_file(site, "inbox/scada/a.csv", pd.concat([rows, samples(step, at(-900), Q=[12])]))
    assert dmatwin("ingest", site).err.count("apart from") == 1
    assert query_site(site, "SELECT count(reported_value) FROM scada").iloc[0, 0] == 15


def test_a_row_days_ahead_of_the_clock_is_rejected(tmp_path):
    site, now = write_settings(tmp_path, SCADA + FLOW), datetime.now(UTC).replace(microsecond=0)
    rows = [samples("1h", now - timedelta(days=1), Q=DAY_L), samples("1h", now + timedelta(days=6), Q=DAY_L)]
    write_file(site, "inbox/scada/a.csv", pd.concat(rows))
    dmatwin("ingest", site)
    assert query_site(site, """SELECT "rows" FROM quarantine WHERE reason = 'time_out_of_range'""").iloc[0, 0] == 24
