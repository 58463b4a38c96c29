from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.twin.quality.meters.cases import DAY, START, reads_of
from tests.twin.quality.meters.untidy import untidy_register_l, untidy_volumes_l
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.estimates import Reference, Service, levels, missing_data
from twin.quality.meters.history import REASONS, read_history
from twin.quality.meters.reads import NEVER_S, UNKNOWN, Reads
from twin.quality.meters.settling import SETTLED_AFTER_DAYS, Judged, judge_meters

METERS, DAYS = 300, 700


def untidy_reads(rng):
    parts = []
    for meter in range(METERS):
        is_volume = meter % 10 == 0
        values_l = (untidy_volumes_l if is_volume else untidy_register_l)(rng, DAYS)
        day = np.flatnonzero(~np.isnan(values_l))
        reads = reads_of(values_l[day] / 1000, 24 * day + rng.uniform(0, 3, len(day)), DAY * is_volume)
        has_hourly_reads = meter % 25 == 1 and rng.random(len(day)) < 0.004
        parts.append(
            replace(
                reads,
                meter=reads.meter + meter,
                unit_m3=reads.unit_m3 / 1000,
                covered=reads.covered | has_hourly_reads,
            )
        )
    return Reads.joined(parts)


def verdicts(judged):
    """The intervals that are stored, the faults and the estimates, with a weight of 1 a second."""
    intervals, faults, missing = judged.history.intervals, judged.history.faults, judged.missing
    known, none = intervals[intervals.volume_ml != UNKNOWN], np.full(len(missing), UNKNOWN)
    level = levels(missing, Reference(none, none), known, known.end_s - known.start_s)
    parts = known[~judged.compare_with_steps(known)[0]], faults, missing
    return [sorted(zip(*part.columns().values(), strict=True)) for part in parts], level


@pytest.mark.parametrize("seed", [1])
def test_a_settled_history_gives_the_verdicts_of_the_whole_one_as_it_grows(seed):
    everything = untidy_reads(np.random.default_rng(seed))
    service = Service(np.ones(METERS, bool), np.zeros(METERS, np.int64), np.full(METERS, NEVER_S))
    settled, settled_s, loaded = AbridgedReads.of(everything[:0]), 0, []

    def load_whole(meters):
        loaded.extend(meters)
        return so_far[np.isin(so_far.meter, meters)]

    for day in (20, 130, 131, 200, 330, 450, 560, DAYS - 1, DAYS):
        now_s = START + day * DAY
        so_far = everything[everything.time_s < now_s]
        anchors = AbridgedReads.joined([settled, AbridgedReads.of(so_far[so_far.time_s >= settled_s])])
        find_missing = partial(missing_data, service, site_start_s=START, site_end_s=now_s)
        settled_s, loaded_before = now_s - SETTLED_AFTER_DAYS * DAY, len(loaded)
        judged = judge_meters(
            anchors[np.argsort(anchors.meter, kind="stable")],
            METERS,
            settled_s=settled_s,
            within_s=(START, NEVER_S),
            find_missing=find_missing,
            load_whole=load_whole,
        )
        settled = judged.reads[judged.reads.time_s < settled_s]
        whole = read_history(so_far, METERS)
        got, got_levels = verdicts(judged)
        wanted, wanted_levels = verdicts(Judged(AbridgedReads.of(so_far), whole, find_missing(whole)))
        assert got == wanted
        np.testing.assert_array_equal(got_levels, wanted_levels)

    assert len(set(whole.faults.reason)) >= len(REASONS) - 2  # standstills are judged at few meters
    assert len(settled) < 0.7 * (everything.time_s < settled_s).sum()
    assert loaded, "no meter needed its whole history, so that way is untested"
    assert len(loaded) - loaded_before <= 2  # and one more day seldom does


def test_years_of_plain_reads_come_down_to_a_few():
    reads = AbridgedReads.of(reads_of(50 + 0.3 * np.arange(1000), 24 * np.arange(1000)))
    service, end_s = Service(np.ones(1, bool), np.zeros(1, np.int64), np.full(1, NEVER_S)), START + 1000 * DAY
    judged = judge_meters(
        reads,
        1,
        settled_s=end_s - SETTLED_AFTER_DAYS * DAY,
        within_s=(START, end_s),
        find_missing=partial(missing_data, service, site_start_s=START, site_end_s=end_s),
        load_whole=pytest.fail,
    )
    assert len(judged.reads) < 15
    assert judged.history.intervals.volume_ml.sum() == 999 * 300_000
