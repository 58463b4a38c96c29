"""Meter reads as arrays. Volumes are whole millilitres, so that sums are exact in any order."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.rows import Rows

ML_PER_M3 = 1_000_000
UNKNOWN = -1
NEVER_S = 2**33  # stands for the end of missing data that no read has ended yet
SHORT_STEP_S = 9000  # 2.5 hours: hourly reads with one missed, and some jitter
DOMESTIC_ML_PER_S = 4 * ML_PER_M3 / HOUR_S  # about the overload flow of a 15 to 20 mm meter
SUSTAINED_ML_PER_S = ML_PER_M3 / HOUR_S  # Judgement: a burst service pipe, left running
JITTER_RATIO = 1.5  # halfway between one interval and two: below it, two lengths count as the same


class Steps(NamedTuple):
    """Step i runs from read i to read i + 1. A meter's last step is unknown, and lasts 0 s."""

    known: Flags
    volume_ml: Ints  # 0 where unknown; negative where the register ran back
    duration_s: Ints


@dataclass(frozen=True)
class Reads(Rows):
    """Sorted by meter and time. A register read shows a running total; an interval read, the volume of its span."""

    meter: Ints
    time_s: Ints
    value_ml: Ints  # the register; for an interval read, the volume of the step, or UNKNOWN
    span_s: Ints  # what an interval read covers; 0 for a register
    covered: Flags  # the step stands for a run of regular reads
    unit_m3: Floats  # the register's own unit
    file_id: Ints
    line: Ints

    @property
    def is_register(self) -> Flags:
        flags: Flags = self.span_s == 0
        return flags

    def steps(self) -> Steps:
        same_meter = np.append(self.meter[1:] == self.meter[:-1], False)
        is_register = self.is_register
        known = same_meter & np.where(is_register, following(is_register, False), self.value_ml != UNKNOWN)
        volume_ml = np.where(is_register, following(self.value_ml, 0) - self.value_ml, self.value_ml) * known
        return Steps(known, volume_ml, (following(self.time_s, 0) - self.time_s) * same_meter)


_SomeReads = TypeVar("_SomeReads", bound=Reads)


def ordering(meter: Ints, time_s: Ints) -> Ints:
    """One number that sorts by meter and then by time."""
    return meter * (2 * NEVER_S) + time_s


def following(values: NDArray[Any], last: float) -> NDArray[Any]:
    """Each item's successor; `last` for the last."""
    return np.append(values, np.array(last, values.dtype))[1:]


def preceding(values: NDArray[Any], first: float) -> NDArray[Any]:
    """Each item's predecessor; `first` for the first."""
    return np.append(np.array(first, values.dtype), values)[:-1]


def last_where(flags: Flags) -> Ints:
    """For each index, the latest one up to it where `flags` holds, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def one_per_time(reads: Reads, file_ids: Ints, file_ranks: Ints) -> tuple[Reads, Reads, Ints]:
    """Of a meter's reads at one time, keep the one from the file of highest rank, and in that file the last.

    Gives the reads kept, those superseded by a different value, and that value. `file_ids` is sorted.
    """
    is_repeat = (reads.time_s == preceding(reads.time_s, -1)) & (reads.meter == preceding(reads.meter, -1))
    if not is_repeat.any():
        return reads, reads[:0], reads.value_ml[:0]
    rank = file_ranks[np.searchsorted(file_ids, reads.file_id)]
    # A day's total must not take the place of its first hour, as the other hours would count twice.
    group, span_s = np.cumsum(~is_repeat) - 1, np.where(reads.is_register, NEVER_S, reads.span_s)
    is_coarser = span_s > JITTER_RATIO * np.minimum.reduceat(span_s, np.flatnonzero(~is_repeat))[group]
    reads = reads[np.lexsort((-reads.value_ml, -reads.line, -rank, is_coarser, group))]
    winner = last_where(~is_repeat)
    differs = (reads.value_ml != reads.value_ml[winner]) & (reads.is_register == reads.is_register[winner])
    return reads[~is_repeat], reads[differs], reads.value_ml[winner[differs]]


def is_followed_on(reads: Reads, steps: Steps) -> Flags:
    """Flags the long interval reads whose next read comes as they end, give or take some jitter."""
    return (reads.span_s > SHORT_STEP_S) & (steps.duration_s > 0) & (steps.duration_s <= JITTER_RATIO * reads.span_s)


def close_intervals(reads: _SomeReads, *, short: bool) -> _SomeReads:
    """Add an UNKNOWN read at the end of each interval read that no other follows on from: missing data start there.

    The first pass closes the `short` intervals, and the second the long ones.
    """

    def to_close(of: Reads) -> Flags:
        flags: Flags = (of.span_s > 0) & (of.value_ml != UNKNOWN) & ((of.span_s <= SHORT_STEP_S) == short)
        return flags

    if not to_close(reads).any():
        return reads
    # A register read taken by hand in the middle of an interval read would cut it short.
    interval = last_where(to_close(reads))
    is_inside = (interval >= 0) & (reads.meter[interval] == reads.meter)
    is_inside &= reads.time_s < (reads.time_s + reads.span_s)[interval]
    reads = reads[~(is_inside & reads.is_register)]

    duration_s = reads.steps().duration_s
    none_follows = (duration_s == 0) | (duration_s > JITTER_RATIO * reads.span_s)
    source = np.repeat(np.arange(len(reads)), 1 + (to_close(reads) & none_follows))
    is_added = source == preceding(source, -1)
    reads = reads[source]
    return replace(
        reads, time_s=reads.time_s + reads.span_s * is_added, value_ml=np.where(is_added, UNKNOWN, reads.value_ml)
    )
