"""Meter reads as arrays. Volumes are whole millilitres, so that sums are exact in any order."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Flags, Floats, Ints

ML_PER_M3 = 1_000_000
UNKNOWN = -1
NEVER_S = 2**33  # stands for the end of a gap that is still open
SHORT_STEP_S = 9000  # hourly reads with one missed, and some jitter


@dataclass(frozen=True)
class Points:
    """Sorted by meter and time. Step i runs from point i to point i + 1."""

    meter: Ints
    time_s: Ints
    value_ml: Ints  # the register; for an interval read, the volume of the step, or UNKNOWN
    span_s: Ints  # what an interval read covers; 0 for a register
    covered: Flags  # the step stands for a run of ordinary reads
    unit_m3: Floats
    file_id: Ints
    line: Ints

    def __len__(self) -> int:
        return len(self.meter)

    def __getitem__(self, chosen: NDArray[Any] | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def steps(self) -> tuple[Flags, Ints, Ints]:
        """Whether each step's volume is known, the volume, and the duration. A meter's last step has duration 0."""
        same = np.append(self.meter[1:] == self.meter[:-1], False)
        register = self.span_s == 0
        known = same & np.where(register, following(register, False), self.value_ml != UNKNOWN)
        volume_ml = np.where(register, following(self.value_ml, 0) - self.value_ml, self.value_ml) * known
        return known, volume_ml, (following(self.time_s, 0) - self.time_s) * same


def ordering(meter: Ints, time_s: Ints) -> Ints:
    """One number that sorts by meter and then by time."""
    return meter * (2 * NEVER_S) + time_s


def following(values: NDArray[Any], last: float) -> NDArray[Any]:
    return np.append(values, np.array(last, values.dtype))[1:]


def preceding(values: NDArray[Any], first: float) -> NDArray[Any]:
    return np.append(np.array(first, values.dtype), values)[:-1]


def last_where(flags: Flags) -> Ints:
    """For each place, the latest one up to it where `flags` holds, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def close_intervals(points: Points, *, short: bool) -> Points:
    """End each short, or each long, interval read that no other follows on from, so that the rest is a gap."""

    def chosen(of: Points) -> Flags:
        flags: Flags = (of.span_s > 0) & (of.value_ml != UNKNOWN) & ((of.span_s <= SHORT_STEP_S) == short)
        return flags

    if not chosen(points).any():
        return points
    # A register read taken by hand in the middle of an interval read would cut it short.
    within = last_where(chosen(points))
    inside = (within >= 0) & (points.meter[within] == points.meter)
    inside &= points.time_s < (points.time_s + points.span_s)[within]
    points = points[~(inside & (points.span_s == 0))]
    _, _, duration_s = points.steps()
    ends = chosen(points) & ((duration_s == 0) | (duration_s > 1.5 * points.span_s))
    source = np.repeat(np.arange(len(points)), 1 + ends)
    added = source == preceding(source, -1)
    points = points[source]
    return replace(
        points, time_s=points.time_s + points.span_s * added, value_ml=np.where(added, UNKNOWN, points.value_ml)
    )
