"""Turns a daily indicator of trouble into episodes: raised after some bad days in a row, cleared after some good."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints

NEVER = -(10**9)  # in place of a day's number


@dataclass(frozen=True)
class Episodes:
    """The episode of each meter, sensor or district, as it stands after some day. Days count from any fixed one.

    The fields are columns of the table `spell_days`.
    """

    started: Ints  # NEVER where there is none
    raised: Ints  # NEVER until it has lasted long enough
    cleared: Flags  # on this day
    bad_days: Ints
    good_days: Ints  # in a row
    size: Floats  # on its last bad day
    total: Floats  # of its bad days' sizes

    @classmethod
    def none(cls, count: int) -> "Episodes":
        started, raised = np.full((2, count), NEVER)
        bad_days, good_days = np.zeros((2, count), np.int64)
        size, total = np.zeros((2, count))
        return cls(started, raised, np.zeros(count, bool), bad_days, good_days, size, total)


def advance(episodes: Episodes, day: int, size: Floats, days_to_raise: int, days_to_clear: int) -> Episodes:
    """The episodes one day later. `size` is above zero on a bad day, zero on a good one, and NaN on an unknown one.

    An unknown day changes nothing. One good day ends an episode that has not been raised yet.
    """
    is_bad, is_good = size > 0, size == 0
    was_running = (episodes.started != NEVER) & ~episodes.cleared
    ends_unraised = is_good & (episodes.raised == NEVER)
    continues = was_running & ~ends_unraised
    bad_days = episodes.bad_days * continues + is_bad
    good_days = (episodes.good_days + is_good) * (continues & ~is_bad)
    raised = np.where(continues, episodes.raised, NEVER)
    return Episodes(
        started=np.where(continues, episodes.started, np.where(is_bad, day, NEVER)),
        raised=np.where((raised == NEVER) & (bad_days >= days_to_raise), day, raised),
        cleared=good_days >= days_to_clear,
        bad_days=bad_days,
        good_days=good_days,
        size=np.where(is_bad, size, episodes.size * continues),
        total=episodes.total * continues + np.where(is_bad, size, 0),
    )
