"""The life of a leak: its opening, growth, repair and the volume that it lost."""

from collections.abc import Sequence

import numpy as np

from twin.detection.changes import Change
from twin.detection.nights import HOURS, WINDOW_NIGHTS
from twin.detection.steps import Step
from twin.detection.trend import RAMPS
from twin.detection.view import View, last_median

_SHORTEST_RAMP, _LONGEST_RAMP = 7, 28  # nights
_FADING_NIGHTS = 5
_STEEP_NIGHTS = 4  # a step that growth covers in so many nights cannot be told from it


def open_leak(leak: Change, view: View) -> None:
    """Note how things stood before it."""
    before = last_median(view.night_flows_m3_per_h[: (leak.start_hour - view.first_hour) // HOURS], 5)
    leak.before_m3_per_h = float(np.nan_to_num(before))
    leak.pressure_m = float(np.nan_to_num(view.net.night_pressure_m))
    leak.metered, leak.unconfirmed = view.net.metered, view.net.reads_due
    leak.day_ratio = float(view.net.leak_shape.mean())


def close_repaired(view: View, fall: Step, changes: Sequence[Change]) -> bool:
    """Close the open leaks that best add up to this fall. False if it is too small for any."""
    leaks = [change for change in changes if change.is_open]
    left, closed = -fall.flow.size, False
    while leaks and left > fall.flow.sd:
        misfits = [abs(leak.m3_per_h - left) for leak in leaks]
        leak = leaks.pop(misfits.index(min(misfits)))
        doubt = 2 * float(np.hypot(fall.flow.sd, leak.sd_m3_per_h))
        if left >= max(0.6 * leak.m3_per_h, 0.8 * leak.m3_per_h - doubt):
            left, closed = left - leak.m3_per_h, True
            _close(leak, view.first_hour + fall.hour, view.night, changes)
    return closed


def close_faded(view: View, changes: Sequence[Change]) -> None:
    """Close a leak whose flow has gone with no clear step, as when it is small against the noise."""
    for leak in reversed(changes):
        if leak.is_open and view.night - leak.found_night >= _FADING_NIGHTS:
            left = _above_before(leak, view, _FADING_NIGHTS) + leak.m3_per_h * leak.is_step
            if left < leak.m3_per_h / 4:
                _close(leak, (view.night - _FADING_NIGHTS // 2) * HOURS, view.night, changes)
                return


def follow_growth(view: View, changes: list[Change]) -> None:
    """Update the district's growing leak, or look for a new one."""
    ramps = [change for change in changes if not change.is_step]
    if growing := next((ramp for ramp in ramps if ramp.is_growing), None):
        _grow(growing, view)
        return
    last_growth = max((ramp.grown_night or 0 for ramp in ramps), default=view.night - WINDOW_NIGHTS)
    longest = min(_LONGEST_RAMP, view.night - last_growth)
    if longest < _SHORTEST_RAMP:
        return
    scores = view.trend.ramp_scores[-longest:]
    score = float(scores.max())
    if score < view.least_score or longest - scores.argmax() < _SHORTEST_RAMP:
        return
    # Starts that fit about equally well cannot be told apart, so claim the shortest growth.
    nights = max(longest - int(np.flatnonzero(scores >= np.sqrt(score**2 - 1))[-1]), _SHORTEST_RAMP)
    rate = view.trend.size(RAMPS[-nights])
    if rate.size * nights < view.detectable_m3_per_h:
        return
    leak = Change("rising_leakage", (view.night + 1 - nights) * HOURS, view.night, 0, rate.sd * nights, score)
    open_leak(leak, view)
    leak.m3_per_h, leak.growth_m3_per_h_per_day = rate.size * nights, rate.size
    for burst in changes:
        since = burst.start_hour >= leak.start_hour - _STEEP_NIGHTS * HOURS
        if burst.is_open and burst.is_step and since and burst.m3_per_h <= _STEEP_NIGHTS * rate.size:
            # The first nights of this growth passed for a step. It stays one alert, under its right name.
            burst.kind, burst.score, burst.sd_m3_per_h = leak.kind, score, leak.sd_m3_per_h
            burst.m3_per_h, burst.growth_m3_per_h_per_day = burst.m3_per_h + leak.m3_per_h, rate.size
            return
    changes.append(leak)


def part_of_growth(step: Step, changes: Sequence[Change]) -> bool:
    """Whether a known growing leak gains as much in a few nights."""
    return any(c.is_growing and 0 < step.flow.size <= _STEEP_NIGHTS * c.growth_m3_per_h_per_day for c in changes)


def take_stock(night: int, changes: Sequence[Change]) -> None:
    """Add up what each leak has lost; growth counts as a triangle."""
    for leak in changes:
        if leak.is_open or leak.cleared_night == night:
            hours = float(((night + 1) * HOURS if leak.end_hour is None else leak.end_hour) - leak.start_hour)
            if not leak.is_step:
                hours -= min(hours, leak.m3_per_h / leak.growth_m3_per_h_per_day * HOURS) / 2
            leak.lost_m3 = leak.m3_per_h * leak.day_ratio * hours


def _close(leak: Change, end_hour: int, night: int, changes: Sequence[Change]) -> None:
    leak.end_hour, leak.cleared_night = max(end_hour, leak.start_hour), night
    if leak.is_step:
        return
    leak.grown_night = leak.grown_night or end_hour // HOURS
    # Leaks that began on top of this one had its flow in their starting level.
    for other in changes:
        if other.is_open and other.start_hour > leak.start_hour:
            grown = leak.growth_m3_per_h_per_day * (other.start_hour - leak.start_hour) / HOURS
            other.before_m3_per_h -= min(grown, leak.m3_per_h)


def _above_before(leak: Change, view: View, nights: int) -> float:
    """How far night flow, without the open bursts, lies above that before this leak. NaN if they are not alike."""
    pressure_ratio = view.net.night_pressure_m / leak.pressure_m if leak.pressure_m else 1.0
    if leak.metered != view.net.metered or abs(pressure_ratio - 1) > 0.05:
        return np.nan
    return last_median(view.night_flows_m3_per_h, nights) - leak.before_m3_per_h


def _grow(leak: Change, view: View) -> None:
    flows = view.night_flows_m3_per_h
    rate = (last_median(flows, 7) - last_median(flows[:-7], 7)) / 7
    if view.night - leak.found_night >= 7 and rate < leak.growth_m3_per_h_per_day / 5:
        leak.grown_night = view.night - 7
    elif (grown := _above_before(leak, view, 3)) > leak.m3_per_h:
        leak.m3_per_h = grown
        leak.growth_m3_per_h_per_day = grown / (view.night - leak.start_hour // HOURS)
