"""From a meter's ticks to uses, each a run of steady flow levels. The thresholds of flow are García Carrasco's (2003).

A tick is the instant at which the meter has passed another fixed volume. A use lasts while any tap is open.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

USE_L_PER_S = 0.03  # slower ticks are leakage, or the wait between uses
SAME_LEVEL_L_PER_S = 0.02  # flows closer than this are one level

# A cistern's float valve closes slowly, and leaves a tail of falling flow.
TAIL_TICKS = 5  # Judgement: a tail has at least this many ticks,
TAIL_FALL = 0.98  # each with less than this share of the flow of the one before,
TAIL_L_PER_S = 0.003  # and it is followed down to this flow.


class Level(NamedTuple):
    """A stretch of steady flow."""

    duration_s: float
    volume_l: float

    @property
    def flow_l_per_s(self) -> float:
        return self.volume_l / self.duration_s

    def plus(self, duration_s: float, volume_l: float) -> "Level":
        return Level(self.duration_s + duration_s, self.volume_l + volume_l)

    def lengthened(self, volume_l: float) -> "Level":
        """With this much more water, at the same flow."""
        return self.plus(volume_l / self.flow_l_per_s, volume_l)


def uses(ticks_s: NDArray[np.float64], tick_l: float) -> Iterator[tuple[float, list[Level]]]:
    """The start in seconds and the levels of each use."""
    flow_l_per_s = tick_l / np.diff(ticks_s)
    edges = np.flatnonzero(np.diff(flow_l_per_s >= USE_L_PER_S, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2).tolist():
        plateau_end, tail_ticks = _cistern_tail(flow_l_per_s, first, end)
        levels = _levels(ticks_s[first : plateau_end + 1], tick_l)
        # The tick that ends a wait is shared half and half between the uses on either side of it.
        start_s = ticks_s[first] - tick_l / 2 / levels[0].flow_l_per_s
        levels[0] = levels[0].lengthened(tick_l / 2)
        levels[-1] = levels[-1].lengthened((tail_ticks + 0.5) * tick_l)
        yield float(start_s), levels


def _cistern_tail(flow_l_per_s: NDArray[np.float64], first: int, end: int) -> tuple[int, int]:
    """Where a use's plateau ends, and the ticks of the slow fall that follows as a float valve closes, if any."""
    start = stop = end  # extend the tail back into the use, and then on into the slow ticks after it
    while start > first + 1 and flow_l_per_s[start - 1] < TAIL_FALL * flow_l_per_s[start - 2]:
        start -= 1
    while (
        stop < len(flow_l_per_s)
        and TAIL_L_PER_S <= flow_l_per_s[stop] < TAIL_FALL * flow_l_per_s[stop - 1]
        and flow_l_per_s[stop : stop + 2].max() < USE_L_PER_S
    ):
        stop += 1
    return (start, stop - start) if stop - start >= TAIL_TICKS else (end, 0)


def _levels(ticks_s: NDArray[np.float64], tick_l: float) -> list[Level]:
    """The levels of one use. A cut is the index of a tick at which one level ends and the next begins."""
    cuts = _join_alike(ticks_s, np.arange(len(ticks_s)), tick_l)
    # Ticks in a row that each differ from the last are chatter, and make one level.
    single = np.diff(cuts) == 1
    within_chatter = np.r_[False, single[:-1] & single[1:], False]
    cuts = _join_alike(ticks_s, cuts[~within_chatter], tick_l)
    raw = list(map(Level, np.diff(ticks_s[cuts]).tolist(), (np.diff(cuts) * tick_l).tolist()))
    steady = (np.diff(cuts) > 1).tolist()
    if not any(steady):
        return raw

    # A level of one tick is the change itself, and its water belongs to the levels on either side.
    levels: list[Level] = []
    for n in range(len(raw)):
        if steady[n]:
            levels.append(raw[n])
        elif not levels:
            raw[n + 1] = raw[n + 1].plus(*raw[n])
        elif n == len(raw) - 1:
            levels[-1] = levels[-1].plus(*raw[n])
        else:
            levels[-1], raw[n + 1] = _share(levels[-1], raw[n], raw[n + 1])
    return _joined(levels)


def _join_alike(ticks_s: NDArray[np.float64], cuts: NDArray[np.intp], tick_l: float) -> NDArray[np.intp]:
    """Drop the cuts between levels of much the same flow."""
    while len(cuts) > 2:
        flow_l_per_s = np.diff(cuts) * tick_l / np.diff(ticks_s[cuts])
        steps = np.abs(np.diff(flow_l_per_s))
        # Each round drops every other one of the small steps, so a slow ramp is cut into levels and not lost in one.
        small = np.flatnonzero(steps < SAME_LEVEL_L_PER_S)
        if not small.size:
            break
        cuts = np.delete(cuts, small[::2] + 1)
    return cuts


def _share(before: Level, change: Level, after: Level) -> tuple[Level, Level]:
    """Put the change at the moment that keeps both flows, or in the middle where no moment does."""
    low, high = sorted((before.flow_l_per_s, after.flow_l_per_s))
    if low < change.flow_l_per_s < high:
        part = (change.flow_l_per_s - after.flow_l_per_s) / (before.flow_l_per_s - after.flow_l_per_s)
        early = Level(part * change.duration_s, part * change.duration_s * before.flow_l_per_s)
    else:
        early = Level(change.duration_s / 2, change.volume_l / 2)
    return before.plus(*early), after.plus(change.duration_s - early.duration_s, change.volume_l - early.volume_l)


def _joined(levels: list[Level]) -> list[Level]:
    joined = levels[:1]
    for level in levels[1:]:
        if abs(level.flow_l_per_s - joined[-1].flow_l_per_s) < SAME_LEVEL_L_PER_S:
            joined[-1] = joined[-1].plus(*level)
        else:
            joined.append(level)
    return joined
