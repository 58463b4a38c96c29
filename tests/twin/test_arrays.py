import numpy as np

from twin.arrays import cut, expand, spans_of


def lists(arrays):
    return [array.tolist() for array in arrays]


def test_runs_ranges_and_parts_by_hand():
    assert lists(spans_of(np.array([False, True, True, False, True]))) == [[1, 4], [3, 5]]
    assert lists(expand(np.array([5, 7, 9]), np.array([2, 0, 1]))) == [[0, 0, 2], [5, 6, 9]]
    assert lists(cut(np.array([5]), np.array([25]), np.array([0, 10, 20]))) == [[0, 0], [0, 1], [5, 10], [10, 20]]


def test_the_parts_of_an_interval_add_up_to_what_lies_within_the_edges():
    start, end = np.sort(np.random.default_rng(3).integers(-20, 120, (2, 300)), axis=0)
    owner, _, part_start, part_end = cut(start, end, np.array([0, 7, 30, 31, 100]))
    assert (np.bincount(owner, part_end - part_start, 300) == np.clip(end, 0, 100) - np.clip(start, 0, 100)).all()
