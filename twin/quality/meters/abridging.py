"""A short form of a meter's anchor reads, in which runs of plain steps are merged into one.

A plain step is about a day of modest consumption. Unless a fault nearby reaches it, its volume is as read. The tests of
a history need only these facts of a run of them, so they give the same verdicts on the short form:

- its volume and duration, for the meter's usual flow;
- how many steps it has and the largest of them, for the search for wild reads.

Where a verdict would need more, `history` and `estimates` say so, and the meter is judged again on more of its reads.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Flags, Ints
from twin.quality.meters.reads import SHORT_STEP_S, Reads, Steps, following, is_followed_on, ordering, preceding

LONGEST_PLAIN_STEP_S = 36 * HOUR_S  # daily reads, with any jitter. The peers' fine shape serves for so long.
# 7.2 m3 a day. Every jump is over JUMP_RATIO times as fast, so no plain step can make one less rare or less isolated.
HIGHEST_PLAIN_ML_PER_S = 300_000 / HOUR_S


@dataclass(frozen=True)
class AbridgedReads(Reads):
    """A merged interval read has the volume and the span of all that it stands for."""

    step_count: Ints  # above 1 for a merged step
    largest_ml: Ints  # the largest of a merged step's own; else 0

    @classmethod
    def of(cls, reads: Reads) -> Self:
        """With nothing more merged."""
        if isinstance(reads, cls):
            return reads
        ones = np.ones(len(reads), np.int64)
        return cls(**reads.columns(), step_count=ones, largest_ml=np.zeros_like(ones))

    @property
    def is_merged(self) -> Flags:
        return self.step_count > 1


def plain_steps(reads: Reads, steps: Steps) -> Flags:
    """Each is known from its own two reads."""
    is_plain: Flags = steps.known & ~reads.covered & (reads.is_register == following(reads.is_register, False))
    is_plain &= (steps.duration_s > SHORT_STEP_S) & (steps.duration_s <= LONGEST_PLAIN_STEP_S)
    is_plain &= (steps.volume_ml >= 0) & (steps.volume_ml <= HIGHEST_PLAIN_ML_PER_S * steps.duration_s)
    if not reads.is_register.all():
        is_plain &= reads.is_register | (is_followed_on(reads, steps) & (reads.span_s <= LONGEST_PLAIN_STEP_S))
    return is_plain


def inner_steps(reads: AbridgedReads, steps: Steps) -> Flags:
    """The plain steps that another follows, merged or not. The last of each run always stands for itself."""
    is_plain = plain_steps(reads, steps) | reads.is_merged
    inner: Flags = is_plain & following(is_plain, False)
    return inner


def needs_every_read(reads: Reads, meter_count: int) -> Flags:
    """By meter. One with regular reads is tested for standstills, and one with both kinds of read has some left out."""

    def has(chosen: Flags) -> Flags:
        return np.bincount(reads.meter[chosen], minlength=meter_count) > 0

    is_register = reads.is_register
    return has(reads.covered) if is_register.all() else has(reads.covered) | (has(is_register) & has(~is_register))


def reads_around(reads: Reads, meter: Ints, time_s: Ints) -> Ints:
    """The indices of the two reads that each time lies between."""
    after: Ints = np.searchsorted(ordering(reads.meter, reads.time_s), ordering(meter, time_s))
    return np.concatenate([after - 1, after]).clip(0, len(reads) - 1)


def abridge(reads: AbridgedReads, steps: Steps, wanted: Ints, meter_count: int) -> AbridgedReads:
    """Leave out the reads between inner steps, except those at the indices `wanted`."""
    is_inner = inner_steps(reads, steps) & ~needs_every_read(reads, meter_count)[reads.meter]
    is_kept = ~(is_inner & preceding(is_inner, False))
    is_kept[wanted] = True
    if is_kept.all():
        return reads
    first = np.flatnonzero(is_kept)
    kept, step_count = reads[first], np.add.reduceat(reads.step_count, first)
    largest_ml = np.maximum.reduceat(np.where(reads.is_merged, reads.largest_ml, steps.volume_ml), first)
    is_summed = (step_count > 1) & ~kept.is_register
    return replace(
        kept,
        value_ml=np.where(is_summed, np.add.reduceat(steps.volume_ml, first), kept.value_ml),
        span_s=np.where(is_summed, following(kept.time_s, 0) - kept.time_s, kept.span_s),
        step_count=step_count,
        largest_ml=largest_ml * (step_count > 1),
    )
