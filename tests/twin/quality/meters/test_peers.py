import numpy as np
import pytest

from tests.twin.quality.meters.cases import HOUR, M3, START, ints, peers_of
from twin.quality.meters.peers import in_steps, mean_consumption_ml, peer_contributions


def test_weight_is_the_mean_consumption_in_microlitres():
    peers = peers_of([10, 30] * 12)
    assert peers.weight(ints(0), ints(START + HOUR // 2), ints(START + 2 * HOUR)).tolist() == [35_000_000]


def test_a_category_needs_ten_meters_for_a_shape_of_its_own():
    peers = peers_of([10] * 24, shops=(10, 50), schools=(9, 200))
    rows = peers.row_of(["shops", "schools"])
    assert peers.weight(rows, ints(START), ints(START + HOUR)).tolist() == [50_000_000, 10_000_000]


def test_a_slight_change_of_a_peer_leaves_the_daily_weights_as_they_were():
    before, after = peers_of([10] * 24), peers_of([10.1] + [10] * 23)
    assert after.fine[0, -1] - before.fine[0, -1] == 100_000
    assert after.day_weights().tolist() == before.day_weights().tolist()


def test_steps_of_two_percent_are_within_one_percent():
    values = np.random.default_rng(0).lognormal(0, 5, 500)
    assert in_steps(values, 1.02) == pytest.approx(values, rel=0.01)
    assert in_steps(np.array([0, 3, 1000.0]), 2).tolist() == [0, 4, 1024]


def test_a_large_customer_is_capped_and_among_homes_left_out():
    volume, count = peer_contributions(
        np.array([[5, 3 * M3]] * 2), np.ones((2, 2), bool), np.array([True, False]), ints(0, 2)
    )
    assert (volume.tolist(), count.tolist()) == ([[0, 0], [5, M3]], [[0, 0], [1, 1]])


@pytest.mark.parametrize(("meters", "each_ml", "hours", "mean_ml"), [(3, 900, 1, 20), (20, 0, 12, 20), (20, 0, 11, 0)])
def test_hours_of_few_peers_or_a_stopped_collector_take_the_days_before(meters, each_ml, hours, mean_ml):
    counts, each = np.full(72, 20), np.repeat([10, 30, 50], 24)
    counts[48 : 48 + hours], each[48 : 48 + hours] = meters, each_ml
    assert mean_consumption_ml(counts * each, counts, np.arange(72) % 24, 1)[48] == mean_ml
