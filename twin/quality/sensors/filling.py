"""Fills one sensor's missing data and rejected samples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats, Ints, expand
from twin.quality.origins import ESTIMATED, INTERPOLATED
from twin.quality.sensors.series import Calendar, Series, Window, hourly_means, missing_intervals

LONGEST_INTERPOLATED_S = 2 * HOUR_S  # Judgement: a straight line follows the daily curve for about this long
HISTORY_DAYS = 28  # Judgement: like days further back belong to another season
FIRST_WEEK_DAYS = 7  # with no earlier days to go by, a site's first days are estimated from as many later ones
WHOLLY_MEASURED_SHARE = 0.99  # of an hour, for estimates to draw on it
_LIKE_DAYS = 4  # Judgement: enough for a median to pass over one odd day
_LONGEST_DAY_H = 25
_NIGHT_ENDS_H = 6  # Judgement: minimum night flow is taken before this hour
_CLOSEST_ROWS_S = 60  # filled rows are between a minute and an hour apart


def filled(rows: Series, window: Window, history: Callable[[], Floats] | None) -> Series:
    """A value is NaN where rejected. `history` gives the earlier measured hourly means; None for a level."""
    time_s, end_s, value = rows.time_s, rows.end_s, rows.value
    is_good = ~np.isnan(value)
    series = _with_empty_rows(rows, window)
    empty = np.flatnonzero(np.isnan(series.value))
    if not len(empty) or not is_good.any():
        return series
    at_s = series.time_s[empty]
    next_good = np.searchsorted(time_s[is_good], at_s)
    missing_from_s = np.r_[window.day_edges_s[0], end_s[is_good]][next_good]
    missing_s = np.r_[time_s[is_good], window.site_end_s][next_good] - missing_from_s
    is_short = missing_s <= LONGEST_INTERPOLATED_S
    interpolated = np.interp(at_s, time_s[is_good], value[is_good])
    if history is None:
        # A tank's level follows its pumps, not the clock, so like days would mislead.
        is_between_samples = (next_good > 0) & (next_good < is_good.sum())
        estimate = np.where(is_between_samples & (missing_s <= DAY_S), interpolated, np.nan)
    elif is_short.all():
        estimate = interpolated
    else:
        known = _measured_hours(series, window, history)
        hour = window.history_hours + (at_s - window.day_edges_s[0]) // HOUR_S
        estimate = like_day_estimates(known, window.calendar, np.unique(hour[~is_short]))[hour]
    series.value[empty] = np.where(is_short, interpolated, estimate)
    series.origin[empty] = np.where(is_short, INTERPOLATED, ESTIMATED)
    return series


def shaped(series: Series, from_s: Ints, to_s: Ints, window: Window, history: Callable[[], Floats]) -> Series:
    """Gives each stretch, whose rows hold a register's mean flow, the curve of like days. Its volume stays.

        flow = mean flow × estimate / time-weighted mean of the estimates over the stretch

    A stretch stays flat where like days give no curve. Its volume is measured, but a day's share of it is an estimate
    if it crosses midnight, and so is the night flow.
    """
    if not len(from_s):
        return series
    first, past = np.searchsorted(series.time_s, from_s), np.searchsorted(series.time_s, to_s)
    stretch, row = expand(first, past - first)
    hour = window.history_hours + (series.time_s[row] - window.day_edges_s[0]) // HOUR_S
    estimate = like_day_estimates(_measured_hours(series, window, history), window.calendar, np.unique(hour))[hour]
    duration_s = (series.end_s - series.time_s)[row]
    mean_estimate = (np.bincount(stretch, estimate * duration_s, len(from_s)) / (to_s - from_s))[stretch]
    is_one_way = np.bincount(stretch, estimate < 0, len(from_s))[stretch] == 0
    has_curve = (mean_estimate > 0) & is_one_way & (to_s - from_s <= DAY_S)[stretch]
    value, origin = series.value.copy(), series.origin.copy()
    value[row[has_curve]] *= estimate[has_curve] / mean_estimate[has_curve]
    edges_s = window.day_edges_s
    crosses_midnight = np.searchsorted(edges_s, from_s, "right") != np.searchsorted(edges_s, to_s)
    origin[row[crosses_midnight[stretch] | (window.calendar.clock[hour] < _NIGHT_ENDS_H)]] = ESTIMATED
    return replace(series, value=value, origin=origin)


def _measured_hours(series: Series, window: Window, history: Callable[[], Floats]) -> Floats:
    """Hourly means, history included. Where history reaches into the window it wins: it saw what came before."""
    means, earlier = hourly_means(series, window), history()
    own = np.where(means.measured_share > WHOLLY_MEASURED_SHARE, means.value, np.nan)
    return np.concatenate([earlier, own[len(earlier) - window.history_hours :]])


def like_day_estimates(known: Floats, calendar: Calendar, hours: Ints) -> Floats:
    """An estimate for every hour of the days that `hours` fall on, from the `known` hourly means; NaN elsewhere.

        typical(hour) = median of that hour on the last four like days (weekday or weekend)
        estimate(hour) = typical(hour) + median of (known − typical) over the day's own known hours

    The second term carries a new leak into the estimate. It never turns a positive value negative, or moves a zero.
    """
    by_day_and_clock = np.full((calendar.day[-1] + 1, 24), np.nan)
    by_day_and_clock[calendar.day, calendar.clock] = known
    is_weekend = np.zeros(len(by_day_and_clock), bool)
    is_weekend[calendar.day] = calendar.is_weekend
    estimate = np.full(len(known), np.nan)
    for day in np.unique(calendar.day[hours]):
        own = calendar.day == day
        earlier = np.arange(day - 1, max(day - HISTORY_DAYS, 0) - 1, -1)
        later = np.arange(day + 1, min(day + 1 + FIRST_WEEK_DAYS, len(is_weekend)))
        like_days = earlier[is_weekend[earlier] == is_weekend[day]]
        typical = np.full(24, np.nan)
        for days in (like_days, earlier, later) if calendar.is_first_week[own][0] else (like_days, earlier):
            typical = np.where(np.isnan(typical), _median_of_first(by_day_and_clock[days], _LIKE_DAYS), typical)
        offset = _median_of_first((known[own] - typical[calendar.clock[own]])[:, None], _LONGEST_DAY_H)[0]
        moved = typical + np.nan_to_num(offset)
        by_clock = np.select([typical > 0, typical == 0], [np.maximum(moved, 0), 0], moved)
        estimate[own] = by_clock[calendar.clock[own]]
    return estimate


def _with_empty_rows(rows: Series, window: Window) -> Series:
    """Add rows where data are missing, at the day's own spacing. A day with no sample at all gets none."""
    time_s, end_s = rows.time_s, rows.end_s
    _, from_s, to_s = missing_intervals(time_s, end_s, window)
    day = np.searchsorted(window.day_edges_s, from_s, "right") - 1
    first_sample = np.searchsorted(time_s, window.day_edges_s)
    spacing_s = np.zeros(len(first_sample) - 1, np.int64)
    for sampled_day in np.unique(day[first_sample[day + 1] > first_sample[day]]):
        own = slice(first_sample[sampled_day], first_sample[sampled_day + 1])
        spacing_s[sampled_day] = np.clip(np.median(end_s[own] - time_s[own]), _CLOSEST_ROWS_S, HOUR_S)
    step_s = spacing_s[day]
    row_counts = np.where(step_s > 0, -((from_s - to_s) // np.maximum(step_s, 1)), 0)  # rounded up
    interval, row = expand(np.zeros_like(day), row_counts)
    added_s = from_s[interval] + row * step_s[interval]
    added = Series(
        time_s=added_s,
        end_s=np.minimum(added_s + step_s[interval], to_s[interval]),
        value=np.full(len(added_s), np.nan),
        origin=np.full(len(added_s), ESTIMATED),
        sample=np.full(len(added_s), -1),
    )
    series = Series.joined([rows, added])
    return series[np.argsort(series.time_s, kind="stable")]


def _median_of_first(rows: Floats, count: int) -> Floats:
    """By column, over its first `count` known values; NaN with none."""
    chosen = ~np.isnan(rows) & (np.cumsum(~np.isnan(rows), axis=0) <= count)
    ordered = np.sort(np.vstack([np.where(chosen, rows, np.nan), np.full(rows.shape[1], np.nan)]), axis=0)
    size, column = chosen.sum(axis=0), np.arange(rows.shape[1])
    median: Floats = (ordered[(size - 1) // 2, column] + ordered[size // 2, column]) / 2
    return median
