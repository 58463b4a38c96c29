import numpy as np
import pytest

from tests.twin.quality.meters.cases import DAY, HOUR, START, ints, peers_of
from twin.quality.meters.filling import CategoryDays, FilledHours, Filler, WeightedIntervals
from twin.quality.meters.peers import is_long
from twin.quality.meters.reads import NEVER_S, UNKNOWN
from twin.quality.meters.spreading import spread_hours
from twin.quality.origins import ESTIMATED, INTERPOLATED

NO_REGULAR = CategoryDays(np.zeros(0, object), ints(), np.zeros(0), ints())


def fill(peers, edges_s, volume_ml, level=np.nan, days=None, days_with_readings=None, regular=NO_REGULAR):
    """One home's consecutive intervals."""
    start_s, end_s, volume_ml = ints(*edges_s[:-1]), ints(*edges_s[1:]), ints(*volume_ml)
    zeros = np.zeros_like(start_s)
    origin = np.where(volume_ml == UNKNOWN, ESTIMATED, INTERPOLATED)
    weight = peers.weight(zeros, start_s, end_s, is_long(start_s, end_s))
    intervals = WeightedIntervals(zeros, start_s, end_s, volume_ml, origin, weight, zeros + level)
    filler = Filler(peers, ["residential"], ints(0), days_with_readings or peers.days, peers.day_edges_s[-1])
    days = days or peers.days
    known = filler.regular_use(regular, days) + filler.use_in_intervals(intervals, days)
    shared, runs = filler.fill(intervals, days, known)
    starts_h = 24 * np.array([peers.days.index(day) for day in days])
    weights = peers.fine[:, starts_h[:, None] + np.arange(25)] - peers.fine[:, starts_h, None]
    run, hour, spread_ml = spread_hours(runs, weights)
    spread = FilledHours(runs.meter[run], START + (starts_h[runs.day[run]] + hour) * HOUR, spread_ml, runs.origin[run])
    hours = FilledHours.joined([shared, spread])
    return hours[np.argsort(hours.time_s)]


def test_a_known_volume_takes_the_shape_of_the_peers():
    hours = fill(peers_of([10, 30, 20] * 8), [START, START + 3 * HOUR], [120_000])
    assert hours.volume_ml.tolist() == [20_000, 60_000, 40_000]


def test_a_shared_hour_has_the_less_certain_origin():
    hours = fill(peers_of([10] * 24), [START, START + 5400, START + 2 * HOUR], [3000, UNKNOWN], level=0.002)
    assert hours.volume_ml.tolist() == [2000, 1000 + 10_000]
    assert hours.origin.tolist() == [INTERPOLATED, ESTIMATED]


def test_an_interval_within_one_hour_and_pieces_of_hours_at_both_ends():
    edges_s = [START + 1800, START + 2 * HOUR + 900, START + 2 * HOUR + 1800, START + 3 * HOUR + 1800]
    hours = fill(peers_of([10] * 24), edges_s, [7000, 500, 2000])
    assert ((hours.time_s - START) // HOUR).tolist() == [0, 1, 2, 3]
    assert hours.volume_ml.tolist() == [2000, 4000, 1000 + 500 + 1000, 1000]


def test_time_after_the_last_read_is_estimated_only_on_days_with_readings():
    peers = peers_of([10] * 48)
    hours = fill(peers, [START, NEVER_S], [UNKNOWN], level=0.001, days_with_readings=peers.days[1:])
    assert (hours.time_s[0], hours.volume_ml.sum()) == (START + DAY, 240_000)


def test_a_meter_with_no_history_takes_its_categorys_mean_or_else_the_peers():
    peers, edges_s = peers_of([10] * 24), [START, NEVER_S]
    two_homes = CategoryDays(np.array(["residential"], object), ints(0), np.array([720_000.0]), ints(48))
    assert fill(peers, edges_s, [UNKNOWN], regular=two_homes).volume_ml.sum() == 360_000
    assert fill(peers, edges_s, [UNKNOWN]).volume_ml.sum() == 240_000


@pytest.mark.parametrize("seed", range(10))
def test_volume_is_conserved_however_the_days_are_batched(seed):
    random = np.random.default_rng(seed)
    peers = peers_of(random.integers(0, 40, 24 * 14))
    edges_s, volumes_ml = START + np.sort(random.choice(14 * DAY, 6, replace=False)), random.integers(0, 10**7, 5)
    whole = fill(peers, edges_s, volumes_ml).volume_ml
    halves = [fill(peers, edges_s, volumes_ml, days=days).volume_ml for days in (peers.days[:7], peers.days[7:])]
    assert whole.sum() == volumes_ml.sum()
    assert whole.min() >= 0
    assert np.concatenate(halves).tolist() == whole.tolist()
