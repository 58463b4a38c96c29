import numpy as np

from twin.detection.episodes import NEVER, Episodes, advance


def follow(sizes, to_raise=3, to_clear=2):
    """(started, raised, cleared, total) of each episode that was raised."""
    episodes, seen = Episodes.none(1), {}
    for day, size in enumerate(sizes):
        episodes = advance(episodes, day, np.array([size], float), to_raise, to_clear)
        if episodes.raised[0] != NEVER:
            seen[episodes.started[0]] = (episodes.raised[0], day if episodes.cleared[0] else None, episodes.total[0])
    return [(started, *rest) for started, rest in seen.items()]


def test_bad_days_must_come_in_a_row():
    assert follow([1, 1, 0, 1, 1, 0]) == []
    assert follow([1, 0, 1, 2, 3]) == [(2, 4, None, 6)]


def test_one_good_day_does_not_end_an_episode_and_two_do():
    assert follow([1, 1, 1, 0, 1, 0, 0, 5, 5, 5]) == [(0, 2, 6, 4), (7, 9, None, 15)]


def test_unknown_days_neither_raise_nor_clear():
    assert follow([1, np.nan, np.nan, 1, 1, np.nan, np.nan, np.nan]) == [(0, 4, None, 3)]


def test_an_episode_can_start_the_day_after_another_cleared():
    assert follow([2, 0, 3, 0], 1, 1) == [(0, 0, 1, 2), (2, 2, 3, 3)]
