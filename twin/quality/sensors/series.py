"""A sensor's samples as a series in which each value holds until the next, and the hourly values of such a series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, cut, expand, spans_of
from twin.quality.origins import INTERPOLATED, MEASURED
from twin.quality.rows import Rows

COARSE_S = 3 * HOUR_S  # Judgement: a sample that stands for longer says nothing about any one hour
_LEAST_COVER = 0.75  # Judgement: of an hour, for it to have a mean
_MISSED_SAMPLE_RATIO = 1.5  # halfway between the usual spacing and the spacing with one sample missed
_FOREVER_S = 2**40


@dataclass(frozen=True)
class Calendar:
    """By hour."""

    day: Ints  # counted from 0
    clock: Ints  # the local hour of the day
    is_weekend: Flags
    is_first_week: Flags  # of the site's data


@dataclass(frozen=True)
class Window:
    """Whole days of samples, after some history of which only hourly means are at hand."""

    day_edges_s: Ints  # of the days with samples
    site_end_s: int  # the site's latest sample
    history_hours: int
    calendar: Calendar  # history included
    reach_edges_s: Ints | None = None  # of more days around, if some sensors' samples reach beyond the window

    @cached_property
    def hour_edges_s(self) -> Ints:
        return np.arange(self.day_edges_s[0], self.day_edges_s[-1] + 1, HOUR_S)


@dataclass(frozen=True)
class Series(Rows):
    """Rows in order, each holding until `end_s`."""

    time_s: Ints
    end_s: Ints
    value: Floats
    origin: Ints
    sample: Ints  # the index of the reported sample that a row stands for, or -1


class HourlyMeans(NamedTuple):
    value: Floats
    measured_share: Floats  # of the hour
    interpolated_share: Floats


def medians_of_five(values: NDArray[Any]) -> NDArray[Any]:
    """Of each five values in a row, none of which is NaN.

    Neither the least nor the greatest of four can be the median of five. It is that of their middle two and the fifth.
    """
    lower, upper = np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
    one, other, fifth = np.maximum(lower[:-3], lower[2:-1]), np.minimum(upper[:-3], upper[2:-1]), values[4:]
    medians: NDArray[Any] = np.maximum(np.minimum(one, other), np.minimum(np.maximum(one, other), fifth))
    return medians


def sample_ends(time_s: Ints, is_frequent: Flags | bool = False, longest_s: int = DAY_S) -> Ints:
    """A sample holds until the next. If that is much later than usual, it holds for the usual time and no longer.

    The usual time is the larger median of five steps, before or after, so that a sensor may change its rhythm.
    `is_frequent` says that the sensor is known to report many times a day. Any other sample holds for up to
    `longest_s`.
    """
    steps_s = np.diff(time_s)
    if not len(steps_s):
        return time_s + HOUR_S
    medians_s = medians_of_five(np.pad(steps_s, (5, 6), "symmetric"))
    before_s, after_s = medians_s[: len(time_s)], medians_s[6:]
    usual_s = np.minimum(np.maximum(before_s, after_s), np.where(is_frequent, COARSE_S, longest_s))
    steps_s = np.append(steps_s, _FOREVER_S)
    end_s: Ints = time_s + np.where(steps_s <= _MISSED_SAMPLE_RATIO * usual_s, steps_s, usual_s)
    return end_s


def lasting(time_s: Ints, flags: Flags, shortest_s: int) -> Flags:
    """Keeps the runs of flagged samples that last `shortest_s` or more, counted up to the sample that ends them."""
    first, past = spans_of(flags)
    is_long = time_s[np.minimum(past, len(time_s) - 1)] - time_s[first] >= shortest_s
    lasts = np.zeros(len(flags), bool)
    lasts[expand(first[is_long], (past - first)[is_long])[1]] = True
    return lasts


def cut_into_hours(series: Series, chosen: Flags, window: Window) -> Series:
    """The same series, with each chosen row cut at the hours' edges. Only its first part stands for the sample."""
    if not chosen.any():
        return series
    long = series[chosen]
    row, _, from_s, to_s = cut(long.time_s, long.end_s, window.hour_edges_s)
    sample = np.where(from_s == long.time_s[row], long.sample[row], -1)
    series = Series.joined([series[~chosen], Series(from_s, to_s, long.value[row], long.origin[row], sample)])
    return series[np.argsort(series.time_s, kind="stable")]


def missing_intervals(time_s: Ints, end_s: Ints, window: Window) -> tuple[Ints, Ints, Ints]:
    """Time with no sample, cut at midnight: the index of the sample that follows it, its start and its end."""
    starts_s = np.r_[window.day_edges_s[0], end_s]
    ends_s = np.r_[time_s, min(window.site_end_s, window.day_edges_s[-1])]
    next_sample, _, from_s, to_s = cut(starts_s, ends_s, window.day_edges_s)
    return next_sample, from_s, to_s


def hourly_means(series: Series, window: Window) -> HourlyMeans:
    """Weighted by time: Σ value × duration / Σ duration. NaN for an hour that known values cover too little of."""
    hours = len(window.hour_edges_s) - 1
    row, hour, from_s, to_s = cut(series.time_s, series.end_s, window.hour_edges_s)
    share = (to_s - from_s) / HOUR_S * ~np.isnan(series.value[row])
    cover = np.bincount(hour, share, hours)
    total = np.bincount(hour, share * np.nan_to_num(series.value[row]), hours)
    is_coarse = series.end_s - series.time_s > COARSE_S
    origin = np.maximum(series.origin, INTERPOLATED * is_coarse)[row]

    def share_of(kind: int) -> Floats:
        return np.bincount(hour, share * (origin == kind), hours).astype(float).round(9)

    mean = total / np.where(cover >= _LEAST_COVER, cover, np.nan)
    return HourlyMeans(mean, share_of(MEASURED), share_of(INTERPOLATED))


def edge_values(series: Series, window: Window) -> tuple[Floats, Flags]:
    """A level at each hour's edge, for a tank's change in storage, and where that is extrapolated.

    Well past the last sample the level keeps its trend. To hold it would say that the tank stood still.
    """
    is_known, edges_s = ~np.isnan(series.value), window.hour_edges_s
    if not is_known.any():
        return np.full(len(edges_s), np.nan), np.zeros(len(edges_s), bool)
    time_s, end_s, value = series.time_s[is_known], series.end_s[is_known], series.value[is_known]
    slack_s = (1 - _LEAST_COVER) * HOUR_S
    row = np.searchsorted(time_s, edges_s, "right") - 1
    since_row_s = edges_s - time_s[row]
    meets_next = time_s[1:] == end_s[:-1]
    is_between_rows = np.append(meets_next, False)[row]
    is_in_reach = (row >= 0) & (edges_s <= end_s[row] + slack_s)
    is_extrapolated = is_in_reach & ~is_between_rows & (since_row_s > slack_s)
    trend_per_s = np.append(0, meets_next * np.diff(value) / np.diff(time_s))[row]
    carried_on = value[row] + is_extrapolated * trend_per_s * since_row_s
    level = np.where(is_between_rows, np.interp(edges_s, time_s, value), carried_on)
    return np.where(is_in_reach, level, np.nan), is_extrapolated
