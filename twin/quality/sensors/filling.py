"""Fills one sensor's gaps and rejected samples, and takes time-weighted hourly means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, cut, expand

MEASURED, INTERPOLATED, ESTIMATED = range(3)
_SHORT_GAP_S = 2 * HOUR_S
_COARSE_S = 3 * HOUR_S  # a sample that stands for longer says nothing about any one hour
_LEAST_COVER = 0.75  # of an hour, for it to have a mean
_LIKE_DAYS = 4
HISTORY_DAYS = 28


@dataclass(frozen=True)
class Window:
    """Whole days of samples, after up to HISTORY_DAYS of which only hourly means are at hand."""

    day_edges_s: Ints  # of the days with samples
    frontier_s: int  # the site's latest sample
    history_hours: int
    calendar: (
        pd.DataFrame
    )  # by hour, history included: day (a number), clock, weekend, early (in the site's first week)

    @cached_property
    def hour_edges_s(self) -> Ints:
        return np.arange(self.day_edges_s[0], self.day_edges_s[-1] + 1, HOUR_S)


@dataclass(frozen=True)
class Series:
    """Rows in order, each holding until `end_s`. `sample` is the reported one that a row stands for, or -1."""

    time_s: Ints
    end_s: Ints
    value: Floats
    origin: Ints
    sample: Ints


def sample_ends(time_s: Ints, frequent: Flags) -> Ints:
    """A sample holds until the next, unless that is much later than its neighbours' spacing: then a gap follows.

    `frequent` says that the sensor is known to report many times a day.
    """
    steps_s = np.diff(time_s)
    if not len(steps_s):
        return time_s + HOUR_S
    medians = np.sort(sliding_window_view(np.pad(steps_s, (5, 6), "symmetric"), 5))[:, 2]
    usual_s = np.maximum(medians[: len(time_s)], medians[6:])
    usual_s = np.minimum(usual_s, np.where(frequent, _COARSE_S, DAY_S))
    steps_s = np.append(steps_s, 2**40)
    ends: Ints = time_s + np.where(steps_s <= 1.5 * usual_s, steps_s, usual_s)
    return ends


def gaps_between(time_s: Ints, end_s: Ints, window: Window) -> tuple[Ints, Ints, Ints]:
    """Time with no sample, cut at midnight: the sample that follows it, its start and its end."""
    starts_s = np.r_[window.day_edges_s[0], end_s]
    ends_s = np.r_[time_s, min(window.frontier_s, window.day_edges_s[-1])]
    following, _, from_s, to_s = cut(starts_s, ends_s, window.day_edges_s)
    return following, from_s, to_s


def filled(time_s: Ints, end_s: Ints, value: Floats, window: Window, history: Callable[[], Floats] | None) -> Series:
    """`value` is NaN where rejected. `history` gives the measured hourly means before the window; None for a level."""
    good = ~np.isnan(value)
    series = _with_gap_rows(time_s, end_s, value, window)
    wanted = np.flatnonzero(np.isnan(series.value))
    if not len(wanted) or not good.any():
        return series
    at_s = series.time_s[wanted]
    after = np.searchsorted(time_s[good], at_s)
    hole_s = np.r_[time_s[good], window.frontier_s][after] - np.r_[window.day_edges_s[0], end_s[good]][after]
    between = np.interp(at_s, time_s[good], value[good])
    short = hole_s <= _SHORT_GAP_S
    if history is None:
        # A tank's level follows its pumps, not the clock, so like days would mislead.
        estimate = np.where((hole_s <= DAY_S) & (after > 0) & (after < good.sum()), between, np.nan)
    elif short.all():
        estimate = between
    else:
        mean, measured, _ = hourly_means(series, window)
        known = np.r_[history(), np.where(measured > 0.99, mean, np.nan)]
        hour = window.history_hours + (at_s - window.day_edges_s[0]) // HOUR_S
        estimate = _like_days(known, window.calendar, np.unique(hour[~short]))[hour]
    series.value[wanted] = np.where(short, between, estimate)
    series.origin[wanted] = np.where(short, INTERPOLATED, ESTIMATED)
    return series


def hourly_means(series: Series, window: Window) -> tuple[Floats, Floats, Floats]:
    """The mean of each hour, the share of it that was measured, and the share interpolated."""
    hours = len(window.hour_edges_s) - 1
    row, hour, from_s, to_s = cut(series.time_s, series.end_s, window.hour_edges_s)
    share = (to_s - from_s) / HOUR_S * ~np.isnan(series.value[row])
    cover = np.bincount(hour, share, hours)
    mean = np.bincount(hour, share * np.nan_to_num(series.value[row]), hours) / np.where(
        cover >= _LEAST_COVER, cover, np.nan
    )
    origin = np.maximum(series.origin, INTERPOLATED * (series.end_s - series.time_s > _COARSE_S))[row]
    measured, interpolated = (np.bincount(hour, share * (origin == kind), hours) for kind in (MEASURED, INTERPOLATED))
    return mean, measured.astype(float).round(9), interpolated.astype(float).round(9)


def edge_values(series: Series, window: Window) -> tuple[Floats, Flags]:
    """A level at each hour's edge, for a tank's change in storage, and where that is only a guess.

    Well past the last sample the level keeps its trend. To hold it would say that the tank stood still.
    """
    known, edges_s = ~np.isnan(series.value), window.hour_edges_s
    if not known.any():
        return np.full(len(edges_s), np.nan), np.zeros(len(edges_s), bool)
    time_s, end_s, value = series.time_s[known], series.end_s[known], series.value[known]
    row, slack_s = np.searchsorted(time_s, edges_s, "right") - 1, (1 - _LEAST_COVER) * HOUR_S
    joins = time_s[1:] == end_s[:-1]
    joined, past_s = np.append(joins, False)[row], edges_s - time_s[row]
    inside = (row >= 0) & (edges_s <= end_s[row] + slack_s)
    guessed = inside & ~joined & (past_s > slack_s)
    trend = np.append(0, joins * np.diff(value) / np.diff(time_s))[row]
    level = np.where(joined, np.interp(edges_s, time_s, value), value[row] + guessed * trend * past_s)
    return np.where(inside, level, np.nan), guessed


def _with_gap_rows(time_s: Ints, end_s: Ints, value: Floats, window: Window) -> Series:
    """Add empty rows in the gaps, at the day's own spacing. A day with no sample at all gets none."""
    _, from_s, to_s = gaps_between(time_s, end_s, window)
    day = np.searchsorted(window.day_edges_s, from_s, "right") - 1
    first = np.searchsorted(time_s, window.day_edges_s)
    spacing_s = np.zeros(len(first) - 1, np.int64)
    for one in np.unique(day[first[day + 1] > first[day]]):
        spacing_s[one] = np.clip(np.median((end_s - time_s)[first[one] : first[one + 1]]), 60, HOUR_S)
    step_s = spacing_s[day]
    gap, n = expand(np.zeros_like(day), np.where(step_s > 0, -((from_s - to_s) // np.maximum(step_s, 1)), 0))
    added_s = from_s[gap] + n * step_s[gap]
    order = np.argsort(np.r_[time_s, added_s], kind="stable")
    values = np.r_[value, np.full(len(gap), np.nan)][order]
    return Series(
        np.r_[time_s, added_s][order],
        np.r_[end_s, np.minimum(added_s + step_s[gap], to_s[gap])][order],
        values,
        np.where(np.isnan(values), ESTIMATED, MEASURED),
        np.r_[np.arange(len(time_s)), np.full(len(gap), -1)][order],
    )


def _like_days(known: Floats, calendar: pd.DataFrame, hours: Ints) -> Floats:
    """For the days of `hours`: the median of the same hour on recent like days, moved to the day's own level."""
    day, clock, weekend, early = (calendar[name].to_numpy() for name in ("day", "clock", "weekend", "early"))
    table = np.full((day[-1] + 1, 24), np.nan)
    table[day, clock] = known
    kinds = np.zeros(len(table), bool)
    kinds[day] = weekend
    estimate = np.full(len(known), np.nan)
    for one in np.unique(day[hours]):
        own = day == one
        before = np.arange(one - 1, max(one - HISTORY_DAYS, 0) - 1, -1)
        after = np.arange(one + 1, min(one + 8, len(table)) if early[own][0] else 0)
        like = np.full(24, np.nan)
        for candidates in (before[kinds[before] == kinds[one]], before, after):
            like = np.where(np.isnan(like), _median_of_first(table[candidates], _LIKE_DAYS), like)
        level = _median_of_first((known[own] - like[clock[own]])[:, None], 25)[0]
        moved = like + np.nan_to_num(level)
        estimate[own] = np.where(like > 0, np.maximum(moved, 0), np.where(like == 0, 0, moved))[clock[own]]
    return estimate


def _median_of_first(rows: Floats, count: int) -> Floats:
    """By column, over its first `count` known values; NaN with none."""
    chosen = ~np.isnan(rows) & (np.cumsum(~np.isnan(rows), axis=0) <= count)
    ordered = np.sort(np.vstack([np.where(chosen, rows, np.nan), np.full(rows.shape[1], np.nan)]), axis=0)
    size, column = chosen.sum(axis=0), np.arange(rows.shape[1])
    median: Floats = (ordered[(size - 1) // 2, column] + ordered[size // 2, column]) / 2
    return median
