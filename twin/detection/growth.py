"""Finds rising leakage, a ramp in the nightly levels, and follows it until it stops growing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.constants import WEEK, Z95
from twin.detection.assessment import LATEST_NIGHTS, Assessment, known_shapes
from twin.detection.changes import Change, stepped_m3_per_h
from twin.detection.leaks import open_leak, rise_since_start
from twin.detection.nights import HELD_BACK_NIGHTS, HOURS, NIGHT, WINDOW_NIGHTS
from twin.detection.robust import last_median, mean
from twin.detection.steps import BASELINE_NIGHTS, Step, ramp_gain, step_shape
from twin.detection.trend import RAMPS, STEPS

_MIN_RAMP_NIGHTS = 7  # Judgement: a shorter rise may be a warm week, and a steep one is found as a step.
_MAX_RAMP_NIGHTS = 28  # Judgement: it leaves two weeks of the window to show the flow before the ramp.
_STEP_LIKE_NIGHTS = 4  # Judgement: a step that growth covers in this many nights cannot be told from the growth.
_STOPPED_SLOWDOWN = 5  # Judgement: growth has stopped once a week's is this many times slower than the leak's own.
_CLEARLY_BETTER = Z95**2  # the χ² by which one account of the levels beats another, at 95% confidence
_STEP_COST = 2 * _CLEARLY_BETTER  # the χ² that one more step must gain, for its size and its start
_START_SD_NIGHTS = 2  # Judgement: growth begins unseen, so its size may lack that of this many nights (one sd).


def follow_growth(assessment: Assessment, changes: list[Change]) -> None:
    """Update the district's growing leak, or look for a new one. A district has one at most."""
    if growing := next((change for change in changes if change.is_growing), None):
        _update_growing(growing, assessment)
    elif ramp := _find_ramp(assessment, changes):
        stairs = [change for change in changes if _was_its_start(change, ramp)]
        ramp.m3_per_h += sum(stair.m3_per_h for stair in stairs)
        ramp.start_hour = min(one.start_hour for one in (ramp, *stairs))
        _record_ramp(ramp, stairs, assessment, changes)


def follow_growth_beside(step: Change, assessment: Assessment, changes: Sequence[Change]) -> None:
    """Update a growing leak on the night that found this step, which the assessment does not yet allow for."""
    stepped = mean(stepped_m3_per_h([step], assessment.night)[:, NIGHT].T)
    for leak in changes:
        if leak.is_growing:
            _update_growing(leak, replace(assessment, night_flows_m3_per_h=assessment.night_flows_m3_per_h - stepped))


def is_growth(assessment: Assessment, rise: Step, changes: Sequence[Change]) -> bool:
    """Whether growth explains a rise clearly better than a step does or, beside a growing leak, nearly as well.

    A rise that may be either is raised as a burst, which is the more urgent. `join_staircase` corrects that later.
    """
    gain = ramp_gain(assessment.trend, rise)
    return gain > _CLEARLY_BETTER or any(
        gain > -_CLEARLY_BETTER or rise.flow.size <= _STEP_LIKE_NIGHTS * leak.growth_m3_per_h_per_day
        for leak in changes
        if leak.is_growing
    )


def join_staircase(assessment: Assessment, rise: Step | None, changes: list[Change]) -> bool:
    """Make one growing leak of the newest open bursts and this new rise, if one ramp explains them better. True if so.

    A leak's first nights of growth look like a small step, and once that is allowed for, so do the next ones.
    """
    night, levels, trend = assessment.night, assessment.levels, assessment.trend
    longest = _longest_ramp(night, changes)
    bursts = [one for one in changes if one.is_open and one.is_step and night - one.start_hour // HOURS < longest]
    if not bursts or longest < _MIN_RAMP_NIGHTS:
        return False
    ramps = RAMPS[-longest : WINDOW_NIGHTS + 1 - _MIN_RAMP_NIGHTS]

    def shapes(of: Sequence[Change]) -> Floats:
        return known_shapes(of, assessment.splices, levels, night)

    # The steps may be real and have growth beside them, or a further step that is not yet significant.
    steps = np.vstack([shapes(changes), *([step_shape(rise.hour, levels)] if rise else [])])
    further = np.vstack([np.zeros(WINDOW_NIGHTS), STEPS[-HELD_BACK_NIGHTS:], ramps])
    misfits, _, _ = trend.misfits(trend.level_m3_per_h, steps, further)
    steps_misfit = (misfits + _STEP_COST * further.any(axis=1)).min()
    for first in range(len(bursts)):
        stairs = bursts[first:]
        stepped = sum(one.m3_per_h * step_shape(one.start_hour - assessment.first_hour, levels) for one in stairs)
        others = [change for change in changes if all(change is not stair for stair in stairs)]
        misfits, rates, sds = trend.misfits(trend.level_m3_per_h + stepped, shapes(others), ramps)
        best, more_steps = int(misfits.argmin()), len(stairs) - 1 + (rise is not None)
        if rates[best] > 0 and misfits[best] + _CLEARLY_BETTER < steps_misfit + _STEP_COST * more_steps:
            score = max(float(rates[best] / sds[best]), stairs[0].score)
            _record_ramp(_ramp(night, longest - best, float(rates[best]), score), stairs, assessment, changes)
            return True
    return False


def _longest_ramp(night: int, changes: Sequence[Change]) -> int:
    """In nights. A new ramp starts after the last one stopped."""
    stops = (ramp.grown_night or night for ramp in changes if not ramp.is_step)
    return min(_MAX_RAMP_NIGHTS, night - max(stops, default=night - WINDOW_NIGHTS))


def _find_ramp(assessment: Assessment, changes: Sequence[Change]) -> Change | None:
    """The likeliest ramp, if it is significant, long enough and as large as a burst."""
    night, trend = assessment.night, assessment.trend
    longest = _longest_ramp(night, changes)
    if longest < _MIN_RAMP_NIGHTS:
        return None
    scores = trend.ramp_scores[-longest:]  # scores[i] is that of a ramp of longest − i nights
    score, likeliest_nights = float(scores.max()), longest - scores.argmax()
    if score < assessment.min_score or likeliest_nights < _MIN_RAMP_NIGHTS:
        return None
    # Starts whose score² is within 1 of the best lie within one sd of it. Claim the shortest of those ramps.
    latest_start = int(np.flatnonzero(scores >= np.sqrt(score**2 - 1))[-1])
    nights = max(longest - latest_start, _MIN_RAMP_NIGHTS)
    rate = trend.size(RAMPS[-nights]).size
    return None if rate * nights < assessment.detectable_m3_per_h else _ramp(night, nights, rate, score)


def _was_its_start(change: Change, ramp: Change) -> bool:
    """Whether this change is an open burst that was really the first nights of the ramp."""
    is_recent = change.start_hour >= ramp.start_hour - _STEP_LIKE_NIGHTS * HOURS
    is_small = change.m3_per_h <= _STEP_LIKE_NIGHTS * ramp.growth_m3_per_h_per_day
    return change.is_open and change.is_step and is_recent and is_small


def _ramp(night: int, nights: int, m3_per_h_per_day: float, score: float) -> Change:
    start_hour, m3_per_h = (night + 1 - nights) * HOURS, m3_per_h_per_day * nights
    return Change("rising_leakage", start_hour, night, m3_per_h, 0, score, growth_m3_per_h_per_day=m3_per_h_per_day)


def _record_ramp(ramp: Change, stairs: Sequence[Change], assessment: Assessment, changes: list[Change]) -> None:
    """One leak stays one alert: the ramp goes on from a leak that only seemed to stop, or from the first stair."""
    paused = (one for one in changes if one.is_open and not one.is_step)
    if leak := next((one for one in paused if ramp.start_hour // HOURS - (one.grown_night or 0) <= WEEK), None):
        leak.grown_night = None
        leak.m3_per_h += ramp.m3_per_h
        leak.growth_m3_per_h_per_day = leak.m3_per_h / (assessment.night - leak.start_hour // HOURS)
    elif stairs:
        leak, *stairs = stairs
        leak.kind, leak.start_hour, leak.score = ramp.kind, ramp.start_hour, ramp.score
        leak.m3_per_h, leak.growth_m3_per_h_per_day = ramp.m3_per_h, ramp.growth_m3_per_h_per_day
        open_leak(leak, assessment)
    else:
        changes.append(leak := ramp)
        open_leak(leak, assessment)
    leak.sd_m3_per_h = _grown_sd_m3_per_h(leak, assessment)
    for stair in stairs:
        stair.kind = "part_of_growth"  # which withdraws its alert
    changes[:] = [change for change in changes if change.kind != "part_of_growth"]


def _update_growing(leak: Change, assessment: Assessment) -> None:
    """Note that it has stopped growing, or else take its new size. Its size never goes down."""
    night, flows = assessment.night, assessment.night_flows_m3_per_h
    last_weeks_rate = (last_median(flows, WEEK) - last_median(flows[:-WEEK], WEEK)) / WEEK
    has_slowed = last_weeks_rate < leak.growth_m3_per_h_per_day / _STOPPED_SLOWDOWN
    if night - leak.found_night >= WEEK and has_slowed:
        leak.grown_night = night - WEEK
    elif (grown_m3_per_h := rise_since_start(leak, assessment, LATEST_NIGHTS)) > leak.m3_per_h:
        leak.m3_per_h, leak.day_ratio = grown_m3_per_h, assessment.net.day_ratio(-LATEST_NIGHTS * HOURS)
        leak.growth_m3_per_h_per_day = grown_m3_per_h / (night - leak.start_hour // HOURS)
        leak.sd_m3_per_h = _grown_sd_m3_per_h(leak, assessment)


def _grown_sd_m3_per_h(leak: Change, assessment: Assessment) -> float:
    """Its size is the latest flow less that before it. Both scatter, and ordinary flow has wandered in between."""
    nights = assessment.night - leak.start_hour // HOURS
    scatter = assessment.limit95_m3_per_h / Z95
    scatter_variance = scatter**2 * (1 / LATEST_NIGHTS + 1 / BASELINE_NIGHTS)
    start_variance = (_START_SD_NIGHTS * leak.growth_m3_per_h_per_day) ** 2
    return float(np.sqrt(scatter_variance + nights * assessment.trend.walk_sd_m3_per_h**2 + start_variance))
