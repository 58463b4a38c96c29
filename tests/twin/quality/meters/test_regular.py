from dataclasses import replace

import numpy as np
import pytest

from tests.twin.quality.meters.cases import DAY, HOUR, M3, START, ints, reads_of
from twin.quality.meters.history import read_history
from twin.quality.meters.reads import UNKNOWN, close_intervals, one_per_time
from twin.quality.meters.regular import has_short_steps, regular_consumption, regular_steps


def test_reads_at_half_past_are_shared_between_two_hours():
    result = regular_consumption(reads_of([5, 5.01, 5.04, 5.06], hours=[0.5, 1.5, 2.5, 3.5]), 1, START, 4)
    assert result.full[0].tolist() == [False, True, True, False]
    assert result.volume_ml[0].tolist() == [0, 20_000, 25_000, 0]
    assert result.anchors.value_ml.tolist() == [5_000_000, 5_005_000, 5_050_000, 5_060_000]


def test_a_missed_read_is_interpolated():
    result = regular_consumption(reads_of([5, 5.01, 5.05], hours=[0, 1, 3]), 1, START, 3)
    assert result.volume_ml[0].tolist() == [10_000, 20_000, 20_000]
    assert result.interpolated[0].tolist() == [False, True, True]


def test_a_large_draw_and_the_eight_hours_after_a_backward_step_are_not_regular():
    reads = reads_of(5 + np.cumsum([0, 0.01, 0.9, 0.01, 0.01, -0.02, *[0.01] * 10]))
    assert np.flatnonzero(regular_steps(reads, reads.steps())).tolist() == [0, 2, 13, 14]


def test_a_meter_read_daily_has_no_short_steps():
    assert not has_short_steps(reads_of([5, 6], hours=[0, 24]), 1)[0]
    assert has_short_steps(reads_of([5, 6], hours=[0, 2]), 1)[0]


def test_missing_data_start_where_an_interval_read_ends():
    closed = close_intervals(reads_of([1, 2, 3], hours=[0, 1, 5], span_s=HOUR), short=True)
    assert ((closed.time_s - START) // HOUR).tolist() == [0, 1, 2, 5, 6]
    assert closed.value_ml.tolist() == [M3, 2 * M3, UNKNOWN, 3 * M3, UNKNOWN]


def test_the_file_of_higher_rank_wins_but_not_with_a_coarser_interval():
    reads = replace(reads_of([1, 2, 24], hours=[0, 0, 0]), file_id=ints(1, 2, 3), span_s=ints(HOUR, HOUR, DAY))
    kept, superseded, winner_ml = one_per_time(reads, ints(1, 2, 3), ints(1, 2, 3))
    assert (kept.file_id.tolist(), superseded.file_id.tolist(), winner_ml.tolist()) == ([2], [1, 3], [2 * M3] * 2)


@pytest.mark.parametrize("seed", range(10))
def test_regular_hours_and_the_intervals_between_them_add_up_to_the_register(seed):
    random = np.random.default_rng(seed)
    hours = np.cumsum(random.choice([0.25, 1, 1, 1, 2, 7], 150) + random.uniform(0, 0.1, 150))
    reads = reads_of(70 + np.cumsum(random.choice([0, 0.013, 0.07, 0.9], 150, p=[0.2, 0.5, 0.25, 0.05])), hours)
    regular = regular_consumption(reads, 1, START, int(hours[-1]) + 2)
    intervals = read_history(regular.anchors, 1).intervals
    assert regular.volume_ml.sum() + intervals.volume_ml.sum() == reads.value_ml[-1] - reads.value_ml[0]
    assert regular.full.sum() * HOUR + (intervals.end_s - intervals.start_s).sum() == np.ptp(reads.time_s)
