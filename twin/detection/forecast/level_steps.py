"""Finds the steps that bursts and repairs make in a district's flow, each from the data up to the end of its day.

A burst adds the same flow to every hour. With the steps taken out, the history shows ordinary demand alone. The sum of
the steps at midnight is then put back on the forecast, so an open burst goes on and a repaired one leaves no trace.
Alerts are not asked, because later data revise their dates and sizes.
"""

from typing import NamedTuple

import numpy as np

from twin.arrays import Floats, Ints
from twin.constants import TINY, WEEK
from twin.detection.forecast.calendar import NIGHT, Calendar
from twin.detection.forecast.windows import fading_mean, lagged, last_axis_mean, last_axis_median, recent_median
from twin.detection.nights import HOURS
from twin.detection.robust import filled, last_median

_LIKE_DAYS = 5  # their median is right with two of them disturbed
_FEWEST_HOURS = 3  # on either side of a step within a day
_SCATTER_DAYS = 32
# Judgement: in mean absolute deviations. Weather makes smaller steps, and those fade within days.
_STEP_SIZE = 5
_END_SIZE = 4
# Judgement: a step must be this much larger around a holiday, or if it is a fall within a day, which rain makes too.
_CAUTION = 2
_EVEN_SHARE = 0.5  # of a step, that an hour must show
_UNEVEN_HOURS_SHARE = 0.15
_END_SHARE = 0.75  # of a step: what two hours back at the old level fall short of its middle by, less a margin
_LONGEST_DAYS = 42  # a step that lasts longer is the new normal, and its end is a step of its own


class _Candidate(NamedTuple):
    """Hours of one day that may lie at a new level. They are counted from the start of the history."""

    first: int
    past: int
    least_m3_per_h: float  # that a rise must be
    fall_caution: float


def step_flows(m3_per_h: Floats, calendar: Calendar) -> Floats:
    """By day and hour, the sum of the steps so far."""
    by_day = _level(m3_per_h, calendar)
    day_level = last_axis_median(by_day)
    caution = np.where(calendar.is_near_holiday[: len(by_day)], _CAUTION, 1)
    within_day = caution * _usual(last_axis_mean(np.abs(by_day - day_level[:, None])))
    between_days = caution * _usual(np.abs(day_level - lagged(day_level, 1)))
    level, steps = by_day.ravel(), np.zeros(by_day.size)
    for first, past, least_m3_per_h, fall_caution in _candidates(by_day, day_level, within_day, between_days):
        rest = level - steps
        before = last_median(rest[max(first - _LONGEST_DAYS * HOURS, 0) : first], WEEK * HOURS)
        after = rest[first:past] - before
        size = last_median(after, HOURS)
        if (size > least_m3_per_h or -size > fall_caution * least_m3_per_h) and _is_even(after / size):
            steps[first : _end(rest - before, first, size, within_day[first // HOURS])] += size
    return steps.reshape(by_day.shape)


def _level(m3_per_h: Floats, calendar: Calendar) -> Floats:
    """The flow less what like days drew above their night flow. It is flat but for leaks and chance."""
    days = np.arange(len(m3_per_h))
    above_night = m3_per_h - np.median(m3_per_h[:, NIGHT], axis=1, keepdims=True)
    above_night[(calendar.like != calendar.weekday)[days]] = np.nan
    usual = recent_median(above_night, _LIKE_DAYS, WEEK)
    return m3_per_h - usual[calendar.last_before(days, calendar.like[days])]


def _usual(sizes: Floats) -> Floats:
    """The mean of the days before each, with earlier bursts capped. NaN until there is a week of them."""
    capped = np.minimum(sizes, _STEP_SIZE * recent_median(sizes, WEEK))
    usual = lagged(fading_mean(capped, 1, _SCATTER_DAYS), 1) + TINY
    return np.where(np.cumsum(~np.isnan(sizes)) > WEEK, usual, np.nan)


def _candidates(level: Floats, day_level: Floats, within_day: Floats, between_days: Floats) -> list[_Candidate]:
    """In order: both parts of each day that has two levels, and each other day that is unlike the week before it."""

    def least_m3_per_h(hours: Ints) -> Floats:
        """Hours are alike for a while, so the median of n of them scatters as if they were n / _FEWEST_HOURS."""
        share = _FEWEST_HOURS / np.where(hours >= _FEWEST_HOURS, hours, np.nan)
        return _STEP_SIZE * np.sqrt(between_days**2 + within_day**2 * share)

    # The best split makes |Σ (level − mean)| / √(n₁ n₂) largest.
    hours = np.arange(_FEWEST_HOURS, HOURS - _FEWEST_HOURS + 1)
    sums = np.cumsum(filled(level - last_axis_mean(level)[:, None]), axis=1)[:, hours - 1]
    split = hours[np.argmax(np.abs(sums) / np.sqrt(hours * (HOURS - hours)), axis=1)]
    is_early, is_known = np.arange(HOURS) < split[:, None], ~np.isnan(level)
    early, late = (last_axis_median(np.where(part, level, np.nan)) for part in (is_early, ~is_early))
    least_early, least_late = (least_m3_per_h((is_known & part).sum(axis=1)) for part in (is_early, ~is_early))
    least_whole = least_m3_per_h(is_known.sum(axis=1))
    is_split = np.abs(late - early) > np.minimum(least_early, least_late)
    is_like_last_week = np.abs(day_level - lagged(recent_median(day_level, WEEK), 1)) <= least_whole

    found = []
    for day in np.flatnonzero((is_split | ~is_like_last_week) & ~np.isnan(least_whole)).tolist():
        start, middle, end = HOURS * day, HOURS * day + split[day], HOURS * (day + 1)
        if is_split[day]:
            found += [_Candidate(start, middle, least_early[day], _CAUTION)]
            found += [_Candidate(middle, end, least_late[day], _CAUTION)]
        else:
            found += [_Candidate(start, end, least_whole[day], 1)]
    return found


def _is_even(shown: Floats) -> bool:
    """Whether nearly all hours show their share of a step. A change in consumption spares the quiet ones."""
    return bool(np.sum(shown < _EVEN_SHARE) <= _UNEVEN_HOURS_SHARE * np.sum(~np.isnan(shown)))


def _end(above_old: Floats, first: int, size_m3_per_h: float, scatter_m3_per_h: float) -> int | None:
    """The first hour back at the old level, on the first day that ends there. `above_old` has all hours."""
    day, hour = divmod(first, HOURS)
    days = above_old.reshape(-1, HOURS)[day : day + _LONGEST_DAYS]
    beyond_middle = filled(np.sign(size_m3_per_h) * (days - size_m3_per_h / 2))
    beyond_middle[0, :hour] = 0
    still_to_come = np.cumsum(beyond_middle[:, ::-1], axis=1)[:, ::-1]  # from each hour to the end of its day
    is_over = -still_to_come.min(axis=1) > max(_END_SHARE * abs(size_m3_per_h), _END_SIZE * scatter_m3_per_h)
    if not is_over.any():
        return None
    later = int(np.argmax(is_over))
    return HOURS * (day + later) + int(np.argmin(still_to_come[later]))
