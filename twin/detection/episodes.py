"""Turns daily signs of trouble into spells: raised after some bad days in a row, cleared after some good ones."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints

NEVER = -(10**9)


@dataclass(frozen=True)
class Spells:
    """The spell of each subject, as it stands after some day. Days count from any fixed one."""

    started: Ints  # NEVER where there is none
    raised: Ints  # NEVER until it has lasted long enough
    cleared: Flags  # on this day
    bad_days: Ints
    good_days: Ints  # in a row
    size: Floats  # on its last bad day
    total: Floats  # of its bad days' sizes

    @classmethod
    def none(cls, subjects: int) -> "Spells":
        started, raised = np.full((2, subjects), NEVER)
        bad_days, good_days = np.zeros((2, subjects), np.int64)
        size, total = np.zeros((2, subjects))
        return cls(started, raised, np.zeros(subjects, bool), bad_days, good_days, size, total)


def advance(spells: Spells, day: int, size: Floats, to_raise: int, to_clear: int) -> Spells:
    """`size` is above zero on a bad day and zero on a good one. An unknown day, NaN, changes nothing."""
    bad, good = size > 0, size == 0
    lasts = (spells.started != NEVER) & ~spells.cleared & ~(good & (spells.raised == NEVER))
    bad_days = spells.bad_days * lasts + bad
    good_days = (spells.good_days + good) * (lasts & ~bad)
    raised = np.where(lasts, spells.raised, NEVER)
    return Spells(
        started=np.where(lasts, spells.started, np.where(bad, day, NEVER)),
        raised=np.where((raised == NEVER) & (bad_days >= to_raise), day, raised),
        cleared=good_days >= to_clear,
        bad_days=bad_days,
        good_days=good_days,
        size=np.where(bad, size, spells.size * lasts),
        total=spells.total * lasts + np.where(bad, size, 0),
    )
