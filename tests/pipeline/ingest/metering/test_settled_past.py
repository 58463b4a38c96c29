"""A site that grew run by run, against one that read every anchor read in full."""

import shutil

import numpy as np
import pandas as pd
import pytest

from pipeline.days import shift
from pipeline.ingest.metering import anchors, third_pass, update
from pipeline.ingest.metering.blocks import load_meters
from pipeline.ingest.metering.intervals import KnownIntervals
from pipeline.lake import read_lake
from pipeline.orchestration.stages import ingest
from pipeline.site.folder import open_site
from tests.sites import AMR, START, reads, register_l, write_file, write_settings
from tests.twin.quality.meters.untidy import untidy_register_l, untidy_volumes_l
from twin.quality.meters import abridging

DAYS, METERS = 240, 30
VOLUMES = (
    '[[source]]\nkind = "amr"\nfiles = "inbox/volumes/*"\nreading = "volume"\nunit = "L"\ninterval_minutes = 1440\n'
)


def untidy_reads(rng):
    def daily(meter, values_l):
        return reads(meter, values_l, "24h", START + pd.Timedelta(minutes=int(rng.integers(1440))))

    registers = [daily(f"m{n}", untidy_register_l(rng, DAYS)) for n in range(METERS)]
    registers.append(reads("monthly", register_l(DAYS)[:: 30 * 24], "30D"))
    # It is read daily, and then by the hour, which also gives the others a peer.
    registers += [
        reads("upgraded", register_l(DAYS)[: 226 * 24 : 24], "24h"),
        reads("upgraded", register_l(DAYS)[226 * 24 : -1], start=START + pd.Timedelta("226D")),
    ]
    volumes = [daily(f"v{n}", untidy_volumes_l(rng, DAYS)) for n in range(3)]
    return {"amr": pd.concat(registers), "volumes": pd.concat(volumes)}


def write_register(folder, shops=(), without=()):
    ids = [*(f"m{n}" for n in range(METERS)), "monthly", "upgraded", "v0", "v1", "never"]
    rows = [f"{one},d,{'commercial' if one in shops else 'residential'}\n" for one in ids if one not in without]
    write_file(folder, "meters.csv", "meter_id,district,category\n" + "".join(rows))


def results(folder):
    with read_lake(open_site(folder)) as lake:
        days = lake.days("key_reads")
        meters = load_meters(lake)
        known = KnownIntervals(lake, meters, days[0], shift(days[-1], 1)).of(meters.ids)
        return (
            [lake.digests(name) for name in ("use_filled", "use_spread", "peer_weights")],
            lake.rows(f"SELECT * EXCLUDE (file_id) FROM {lake.table('meter_faults')} ORDER BY ALL"),
            sorted(
                zip(meters.ids.take(known.meter).to_pylist(), known.start_s, known.end_s, known.volume_ml, strict=True)
            ),
        )


@pytest.mark.parametrize("seed", [1])
def test_runs_on_a_settled_past_equal_a_backfill_that_merges_no_step(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    folder = write_settings(
        tmp_path / "grown", AMR + VOLUMES + "[district.d]", "Europe/Madrid", 'meters = "meters.csv"'
    )
    write_register(folder)
    rows, settled_days, construct = untidy_reads(rng), [], anchors.Anchors.__init__
    monkeypatch.setattr(
        anchors.Anchors, "__init__", lambda *given: (settled_days.append(given[-1]), construct(*given))[1]
    )

    def deliver(name, first, past, choose=lambda own: own[own.meter_id != "m1"]):
        for kind, own in rows.items():
            chosen = choose(own[(own.time - START).dt.days.between(first, past - 1)])
            if len(chosen):
                write_file(folder, f"inbox/{kind}/{name}.csv", chosen)
        assert not ingest(open_site(folder)).failures

    def assert_same_as_backfill():
        fresh = tmp_path / "fresh"
        shutil.rmtree(fresh, ignore_errors=True)
        shutil.copytree(folder, fresh, ignore=shutil.ignore_patterns("lake"))
        with monkeypatch.context() as patch:
            patch.setattr(abridging, "HIGHEST_PLAIN_ML_PER_S", -1)
            ingest(open_site(fresh))
        assert results(folder) == results(fresh)

    for first, past in ((0, 150), (150, 225), (225, 232)):
        deliver(f"day{first:03}", first, past)
    deliver("late", 170, 232, lambda own: own[own.meter_id == "m1"])
    assert all(settled_days[1:]), "the short form was not used"
    write_register(folder, shops=["m2", "upgraded"], without=["m3"])
    deliver("day232", 232, DAYS - 1)
    with monkeypatch.context() as patch:  # as at a site whose days are filled one by one, in many parts
        patch.setattr(update, "_FILLED_ROWS_AT_ONCE", 1)
        patch.setattr(third_pass, "_DAYS_AT_ONCE", 10)
        deliver("day239", DAYS - 1, DAYS)
    assert_same_as_backfill()

    deliver("corrected", 40, 42, lambda own: own.assign(reading=own.reading + 3000))
    deliver("very_late", 0, 170, lambda own: own[own.meter_id == "m1"])
    for name in ("inbox/amr/day239.csv", "inbox/amr/day225.csv"):
        (folder / name).unlink()
        ingest(open_site(folder), forget=[name])
    assert_same_as_backfill()
