"""Separates a home's fine trace into single pulses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from schemas.errors import InputError
from schemas.units import DAY_S
from twin.household.levels import SAME_LEVEL_L_PER_S, Level, uses
from twin.household.pulses import Pulses

# The least that 2, 3 and 4 or more open taps give, as a share of their flows alone: head is lost inside the home.
# From García Carrasco (2003).
SHARED_FLOW = (0.84, 0.74, 0.62)
MAX_TICK_L = 0.5  # Judgement: with larger ticks, most pulses are too few ticks long to show a flow.


@dataclass
class _Tap:
    start_s: float
    flow_l_per_s: float
    volume_l: float = 0.0


def separate_pulses(ticks_s: ArrayLike, *, days: int, tick_l: float = 0.1) -> Pulses:
    """The pulses of one home, from the time of each `tick_l` litres in seconds since the record's first midnight.

    Flow below 0.03 L/s counts as leakage and is left out, as is a use of a single tick.
    """
    times_s = np.asarray(ticks_s, dtype=float)
    if not 0 < tick_l <= MAX_TICK_L:
        raise InputError(f"Pulses show only in ticks of up to {MAX_TICK_L} L, not {tick_l}. Use fit_volumes.")
    if times_s.ndim != 1 or days < 1 or not ((times_s >= 0) & (times_s < days * DAY_S)).all():
        raise InputError(f"Ticks must be a list of seconds from 0 to the end of the record's {days} days.")
    if (backwards := np.flatnonzero(np.diff(times_s) <= 0)).size:
        raise InputError(
            f"Tick {backwards[0] + 1} is not after the one before. Sort the ticks, and time them to 10 ms or better."
        )
    found = [pulse for start_s, levels in uses(times_s, tick_l) for pulse in _split(max(start_s, 0), levels)]
    start_s, duration_s, volume_l = np.array(sorted(found)).reshape(-1, 3).T
    return Pulses(np.zeros(len(found), dtype=np.int64), start_s, duration_s, volume_l / duration_s, 1, days * DAY_S)


def _split(time_s: float, levels: list[Level]) -> Iterator[tuple[float, float, float]]:
    """The start, duration and volume of the pulses in one use. A step up opens a tap and a step down closes one.

    Levels that no set of taps explains become one pulse of the same volume.
    """
    taps: list[_Tap] = []
    for level in levels:
        flow_l_per_s = level.flow_l_per_s
        step_l_per_s = flow_l_per_s - sum(tap.flow_l_per_s for tap in taps)
        if step_l_per_s > 0:
            taps.append(_Tap(time_s, step_l_per_s))
        elif (closing := _closing(taps, flow_l_per_s)) is not None:
            tap = taps.pop(closing)
            yield tap.start_s, time_s - tap.start_s, tap.volume_l
        else:
            taps = [_Tap(taps[0].start_s, flow_l_per_s, sum(tap.volume_l for tap in taps))]
        scale = flow_l_per_s / sum(tap.flow_l_per_s for tap in taps)
        for tap in taps:
            tap.flow_l_per_s *= scale
            tap.volume_l += tap.flow_l_per_s * level.duration_s
        time_s += level.duration_s
    yield taps[0].start_s, time_s - taps[0].start_s, sum(tap.volume_l for tap in taps)


def _closing(taps: list[_Tap], after_l_per_s: float) -> int | None:
    """The tap whose flow matches the fall, or else the oldest, if head loss explains why the fall is smaller."""
    if len(taps) < 2:
        return None
    before_l_per_s = sum(tap.flow_l_per_s for tap in taps)
    misses = [abs(before_l_per_s - tap.flow_l_per_s - after_l_per_s) for tap in taps]
    if min(misses) < SAME_LEVEL_L_PER_S:
        return misses.index(min(misses))
    alone_l_per_s = taps[0].flow_l_per_s + after_l_per_s
    least_share = SHARED_FLOW[min(len(taps), 4) - 2]
    head_loss_explains = least_share * alone_l_per_s <= before_l_per_s <= alone_l_per_s
    return 0 if head_loss_explains else None
