"""Tells whether a step has the shape of a bulk meter's bias. That only adds to an alert's evidence.

A burst adds about the same flow to every hour. A meter that reads high adds a share of each hour's flow:

    rise in the busy hours − rise at night = 0 for a burst, and bias × (busy flow − night flow) for a meter
"""

from collections.abc import Sequence

import numpy as np

from twin.arrays import Flags, Floats
from twin.constants import WEEK
from twin.detection.assessment import SETTLING_NIGHTS, Assessment
from twin.detection.changes import Change, stepped_m3_per_h
from twin.detection.nights import HOURS, NIGHT, RECENCY, ROWS, Nights
from twin.detection.robust import mean, robust_sd

# Judgement, all of these.
_BUSY_HOURS = 12  # of a day: those with the highest usual supply
_FEWEST_BUSY_HOURS = 6  # of them since the step, as fewer may be one customer's draw
_LEAST_SCORE = 3  # The busy hours' further rise must be this many sd of an ordinary day's,
_MOST_MISMATCH = 1.5  # and the bias by day within this factor of that by night.
_PRESSURE_DROP_SCORE = 3  # A drop of this many sd shows that more water really flows,
_LEAST_PRESSURE_DROP = 0.005  # if it also takes this share off a leak's flow.


def note_meter_bias(assessment: Assessment, window: Nights, changes: Sequence[Change]) -> None:
    """Judge each burst on every night of its first week, from all its hours so far."""
    for leak in changes:
        if leak.is_open and leak.is_step and assessment.night - leak.start_hour // HOURS < SETTLING_NIGHTS:
            leak.bias_share = _bias_share(leak, assessment, window)


def _bias_share(leak: Change, assessment: Assessment, window: Nights) -> float:
    """The share of supply that the step adds by day and night alike. 0 unless it clearly is such a share."""
    start_hour, levels = leak.start_hour - assessment.first_hour, assessment.levels
    hourly_m3_per_h = levels.hourly_m3_per_h
    if leak.found_night < assessment.night:  # the levels are then without it
        hourly_m3_per_h = hourly_m3_per_h + stepped_m3_per_h([leak], assessment.night)
    is_since = (np.arange(hourly_m3_per_h.size) >= start_hour).reshape(hourly_m3_per_h.shape)
    is_earlier = ~is_since.any(axis=1)
    week_before = (is_earlier & (start_hour // HOURS - ROWS <= WEEK)).astype(float)

    def rise(values: Floats) -> Floats:
        """By hour of the day."""
        return mean(np.where(is_since, values, np.nan)) - mean(values, week_before)

    rise_m3_per_h = rise(hourly_m3_per_h) * assessment.net.leak_shape  # as it was measured
    usual_m3_per_h = mean(window.supplied_m3_per_h, week_before)
    is_known = np.isfinite(rise_m3_per_h + usual_m3_per_h)
    at_night: Flags = is_known & np.isin(np.arange(HOURS), np.arange(HOURS)[NIGHT])
    busy: Flags = is_known & ~at_night & (np.argsort(np.argsort(-np.nan_to_num(usual_m3_per_h))) < _BUSY_HOURS)
    if busy.sum() < _FEWEST_BUSY_HOURS or not at_night.any() or usual_m3_per_h[at_night].mean() <= 0:
        return 0.0

    def further_m3_per_h(by_hour: Floats) -> Floats:
        return mean(by_hour[..., busy].T) - mean(by_hour[..., at_night].T)

    earlier = RECENCY * is_earlier
    sd_m3_per_h = robust_sd(further_m3_per_h(levels.errors_m3_per_h), earlier)
    is_not_flat = further_m3_per_h(rise(hourly_m3_per_h)) > _LEAST_SCORE * sd_m3_per_h
    by_day, by_night = (rise_m3_per_h[hours].sum() / usual_m3_per_h[hours].sum() for hours in (busy, at_night))
    is_one_share = by_night / _MOST_MISMATCH < by_day < by_night * _MOST_MISMATCH

    pressure_factor = assessment.net.pressure_factor
    ordinary = pressure_factor[:, busy].mean(axis=1) - mean(pressure_factor[:, busy], week_before).mean()
    least_drop = max(_PRESSURE_DROP_SCORE * float(robust_sd(ordinary, week_before)), _LEAST_PRESSURE_DROP)
    has_dropped = -rise(pressure_factor)[busy].mean() > least_drop
    return float(by_day) if is_not_flat and is_one_share and not has_dropped else 0.0
