"""Finds rising leakage, a ramp in the nightly levels, and follows it until it stops growing."""

from collections.abc import Sequence

import numpy as np

from twin.detection.assessment import LATEST_NIGHTS, Assessment
from twin.detection.changes import Change
from twin.detection.leaks import open_leak, rise_since_start
from twin.detection.nights import HOURS, WEEK, WINDOW_NIGHTS
from twin.detection.robust import last_median
from twin.detection.steps import Step
from twin.detection.trend import RAMPS

_MIN_RAMP_NIGHTS = 7  # Judgement: a shorter rise may be a warm week, and a steep one is found as a step.
_MAX_RAMP_NIGHTS = 28  # Judgement: it leaves two weeks of the window to show the flow before the ramp.
_STEP_LIKE_NIGHTS = 4  # Judgement: a step that growth covers in this many nights cannot be told from the growth.
_STOPPED_SLOWDOWN = 5  # Judgement: growth has stopped once a week's is this many times slower than the leak's own.


def follow_growth(assessment: Assessment, changes: list[Change]) -> None:
    """Update the district's growing leak, or look for a new one. A district has one at most."""
    if growing := next((change for change in changes if change.is_growing), None):
        _update_growing(growing, assessment)
    elif leak := _find_ramp(assessment, changes):
        open_leak(leak, assessment)
        if burst := next((change for change in changes if _was_its_start(change, leak)), None):
            # It stays one alert, under its right name.
            burst.kind, burst.score, burst.sd_m3_per_h = leak.kind, leak.score, leak.sd_m3_per_h
            burst.m3_per_h += leak.m3_per_h
            burst.growth_m3_per_h_per_day = leak.growth_m3_per_h_per_day
        else:
            changes.append(leak)


def part_of_growth(step: Step, changes: Sequence[Change]) -> bool:
    """Whether a leak that is known to be growing gains as much as this step in a few nights."""
    return any(
        leak.is_growing and 0 < step.flow.size <= _STEP_LIKE_NIGHTS * leak.growth_m3_per_h_per_day for leak in changes
    )


def _find_ramp(assessment: Assessment, changes: Sequence[Change]) -> Change | None:
    """The likeliest ramp since the last one stopped, if it is significant, long enough and as large as a burst."""
    night, trend = assessment.night, assessment.trend
    last_stop = max((ramp.grown_night or 0 for ramp in changes if not ramp.is_step), default=night - WINDOW_NIGHTS)
    longest = min(_MAX_RAMP_NIGHTS, night - last_stop)
    if longest < _MIN_RAMP_NIGHTS:
        return None
    scores = trend.ramp_scores[-longest:]  # scores[i] is that of a ramp of longest − i nights
    score, likeliest_nights = float(scores.max()), longest - scores.argmax()
    if score < assessment.min_score or likeliest_nights < _MIN_RAMP_NIGHTS:
        return None
    # Starts whose score² is within 1 of the best lie within one sd of it. Claim the shortest of those ramps.
    latest_start = int(np.flatnonzero(scores >= np.sqrt(score**2 - 1))[-1])
    nights = max(longest - latest_start, _MIN_RAMP_NIGHTS)
    rate = trend.size(RAMPS[-nights])
    if rate.size * nights < assessment.detectable_m3_per_h:
        return None
    return Change(
        kind="rising_leakage",
        start_hour=(night + 1 - nights) * HOURS,
        found_night=night,
        m3_per_h=rate.size * nights,
        sd_m3_per_h=rate.sd * nights,
        score=score,
        growth_m3_per_h_per_day=rate.size,
    )


def _was_its_start(change: Change, ramp: Change) -> bool:
    """Whether this change is an open burst that was really the first nights of the ramp."""
    is_recent = change.start_hour >= ramp.start_hour - _STEP_LIKE_NIGHTS * HOURS
    is_small = change.m3_per_h <= _STEP_LIKE_NIGHTS * ramp.growth_m3_per_h_per_day
    return change.is_open and change.is_step and is_recent and is_small


def _update_growing(leak: Change, assessment: Assessment) -> None:
    """Note that it has stopped growing, or else take its new size. Its size never goes down."""
    night, flows = assessment.night, assessment.night_flows_m3_per_h
    last_weeks_rate = (last_median(flows, WEEK) - last_median(flows[:-WEEK], WEEK)) / WEEK
    has_slowed = last_weeks_rate < leak.growth_m3_per_h_per_day / _STOPPED_SLOWDOWN
    if night - leak.found_night >= WEEK and has_slowed:
        leak.grown_night = night - WEEK
    elif (grown_m3_per_h := rise_since_start(leak, assessment, LATEST_NIGHTS)) > leak.m3_per_h:
        leak.m3_per_h = grown_m3_per_h
        leak.growth_m3_per_h_per_day = grown_m3_per_h / (night - leak.start_hour // HOURS)
