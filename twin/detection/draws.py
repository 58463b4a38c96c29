"""Tells a customer's new draw from a burst, once whole days have passed.

Night irrigation that starts at midnight looks like a burst by morning, and is raised as one, because waiting would
delay every real burst. The next day decides. A leak adds 24 hours of its flow to supply less metered consumption.
A draw at night adds far less, and one that daily reads record adds nothing, however those reads spread it over the day.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats, median
from twin.constants import HOLIDAY, WEEK
from twin.detection.assessment import REPEATABILITY, SETTLING_NIGHTS, Assessment
from twin.detection.changes import Change, Kind, stepped_m3_per_h
from twin.detection.nights import HOURS, MIN_HISTORY_NIGHTS, NIGHT, ROWS, Nights
from twin.detection.robust import filled, last_median, mean, robust_sd
from twin.detection.steps import BASELINE_NIGHTS, HOLDING_SHARE, Step

_MIN_KNOWN_HOURS = 22  # Judgement: with more hours missing, a row does not show the day's volume.
_LACKING_SDS = 3  # Judgement: withdrawing a real burst is worse than keeping a false one, so 2 sd will not do.
_LEAST_DRAW_SHARE = 4 / HOURS  # Judgement: a draw that passed for a burst runs for four hours a day at least.
_ENDED_SHARE = 0.6  # Judgement: a fall of this share of a draw is its end.


class _Rise(NamedTuple):
    """Of a whole day's mean flow."""

    m3_per_h: float
    sd_m3_per_h: float


def withdraw_draw(assessment: Assessment, window: Nights, changes: Sequence[Change]) -> bool:
    """Mark a new burst that still shows at night, but not in the days' volume. True if there was one."""
    for burst in changes:
        is_new = burst.is_open and burst.is_step and assessment.night - burst.found_night < SETTLING_NIGHTS
        if not is_new or not _still_shows_at_night(burst, assessment):
            continue
        if kind := kind_of_draw(burst, assessment, window, changes):
            mark_as_draw(burst, kind, changes)
            return True
    return False


def mark_as_draw(step: Change, kind: Kind, changes: Sequence[Change]) -> None:
    """It is the start or the end of one."""
    step.kind, step.is_draw = kind, True
    for change in changes:
        change.before_m3_per_h += step.m3_per_h * change.is_open  # or the draw would pass for growth or for fading


def ended_draw(fall: Step, changes: Sequence[Change]) -> Change | None:
    """The running draw that this fall ends, unless an open leak is nearer to it in size."""
    size_m3_per_h = -fall.flow.size
    running = [change for change in changes if change.is_open or change.is_running_draw]
    nearest = min(running, key=lambda change: abs(change.m3_per_h - size_m3_per_h))
    is_alike = _ENDED_SHARE * nearest.m3_per_h <= size_m3_per_h <= nearest.m3_per_h / _ENDED_SHARE
    return nearest if nearest.is_draw and is_alike else None


def kind_of_draw(burst: Change, assessment: Assessment, window: Nights, changes: Sequence[Change]) -> Kind | None:
    """None if it may be a leak. Without meter reads it always may, as the weather moves a day's supply too much."""
    net, start_row = assessment.net, (burst.start_hour - assessment.first_hour) // HOURS
    is_spliced = any(splice.hour // HOURS >= start_row - WEEK for splice in assessment.splices)
    if is_spliced or not MIN_HISTORY_NIGHTS <= start_row < ROWS[-1]:
        return None
    others = stepped_m3_per_h(
        (one for one in changes if one is not burst and one.kind != "metered_use"), assessment.night
    )
    known_m3_per_h = net.leak_shape * (others + net.pressure_effect_m3_per_h)
    supply = _rise(window.supplied_m3_per_h - known_m3_per_h, window, start_row)
    flows = [window.supplied_m3_per_h - window.metered_m3_per_h, *([net.measured_m3_per_h] if net.metered else [])]
    rises = [rise for flow in flows if (rise := _rise(flow - known_m3_per_h, window, start_row))]
    if supply is None or not rises:
        return None
    unmetered = min(rises, key=lambda rise: rise.sd_m3_per_h)
    # Consumption that no read confirms yet knows nothing of these days, so they scatter as supply does.
    sd_m3_per_h = float(np.hypot(unmetered.sd_m3_per_h, _estimated_share(window, start_row) * supply.sd_m3_per_h))

    leak_m3_per_h = burst.m3_per_h * float(net.leak_shape.mean())
    # The step must be large enough to tell: a small one may be a growing leak, whose days lag behind its nights.
    least_shortfall_m3_per_h = max(
        HOLDING_SHARE * leak_m3_per_h, _LACKING_SDS * sd_m3_per_h, assessment.detectable_m3_per_h
    )
    lacks_leak = leak_m3_per_h - unmetered.m3_per_h > least_shortfall_m3_per_h
    # What is left may be a smaller burst beside the draw, and must then be too small to deserve an alert of its own.
    if not lacks_leak or unmetered.m3_per_h > assessment.detectable_m3_per_h:
        return None
    is_metered = unmetered.m3_per_h + sd_m3_per_h < _LEAST_DRAW_SHARE * leak_m3_per_h
    return "metered_use" if is_metered else "unmetered_use"


def _still_shows_at_night(burst: Change, assessment: Assessment) -> bool:
    """On every night since. If not, it was repaired."""
    start_row = (burst.start_hour - assessment.first_hour) // HOURS
    flows_m3_per_h = mean(assessment.levels.hourly_m3_per_h[:, NIGHT].T)  # with this and all other steps taken out
    since = flows_m3_per_h[start_row + 1 :] - last_median(flows_m3_per_h[:start_row], BASELINE_NIGHTS)
    return bool(len(since) and not np.isnan(since[-1]) and np.nanmin(since) > -HOLDING_SHARE * burst.m3_per_h)


def _rise(flow_m3_per_h: Floats, window: Nights, start_row: int) -> _Rise | None:
    """Over the whole days after `start_row`. None unless the last is whole, and enough earlier ones show their scatter.

    Each day is compared with its own weekday before the step, or with the week before if that scatters less.
    """
    departures = flow_m3_per_h - median(flow_m3_per_h[:start_row])
    is_whole = ((~np.isnan(departures)).sum(axis=1) >= _MIN_KNOWN_HOURS) & (window.day_type != HOLIDAY).all(axis=1)
    days = np.where(is_whole, mean(departures.T), np.nan)
    earlier, later = days[:start_row], ROWS[start_row + 1 :]
    same_weekday = days[later - WEEK * ((later - start_row) // WEEK + 1)]
    # A weekday that is always low must not hide a leak, so it counts against the week's median too.
    week_before = np.fmin(last_median(earlier, WEEK), same_weekday)
    least_sd = REPEATABILITY * mean(np.abs(window.supplied_m3_per_h).ravel())
    found = []
    for rises, errors in (
        (days[later] - same_weekday, earlier[WEEK:] - earlier[:-WEEK]),
        (days[later] - week_before, np.diff(earlier) / np.sqrt(2)),
    ):
        if not np.isnan(rises[-1]) and (~np.isnan(errors)).sum() >= MIN_HISTORY_NIGHTS:
            # Judgement: half of a day's variance lasts from day to day, and only the other half averages out.
            sd = robust_sd(errors, np.ones(len(errors))) * np.sqrt(0.5 + 0.5 / (~np.isnan(rises)).sum())
            found.append(_Rise(float(mean(rises)), float(np.hypot(sd, least_sd))))
    return min(found, key=lambda rise: rise.sd_m3_per_h, default=None)


def _estimated_share(window: Nights, start_row: int) -> float:
    if window.estimated_m3_per_h is None:
        return 0.0
    estimated, metered = (
        filled(one[start_row + 1 :]).sum() for one in (window.estimated_m3_per_h, window.metered_m3_per_h)
    )
    return float(estimated / metered) if metered > 0 else 1.0
