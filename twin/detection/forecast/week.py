"""The forecast of the week after each midnight, with its bounds. docs/forecast.md describes the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from twin.arrays import Floats, Ints
from twin.constants import WEEK, Z95
from twin.detection.forecast import bounds, regression
from twin.detection.forecast.calendar import DAYS_AHEAD, Calendar, holiday_departures
from twin.detection.forecast.level_steps import step_flows
from twin.detection.forecast.predictors import USUAL_WEIGHTS, profile_and_predictors
from twin.detection.forecast.weather import LOOK_BACK_DAYS as WEATHER_LOOK_BACK_DAYS
from twin.detection.forecast.weather import Weather, weather_effect
from twin.detection.forecast.windows import fading_sum, last_axis_median
from twin.detection.nights import HOURS

__all__ = ["DAYS_AHEAD", "FEWEST_DAYS", "HISTORY_DAYS", "LONGEST_GAP_DAYS", "Forecasts", "forecast_weeks"]

HISTORY_DAYS = 490  # all the windows end to end: nothing older bears on a forecast
FEWEST_DAYS = 14  # a week for the profile, and one to measure its errors
_COUNTED_DAYS = 128  # within which those must lie
LONGEST_GAP_DAYS = 56  # since the last of them. After that, no error is recent enough to give bounds.
_LEAST_HOURS = 12  # measured, for a day to count
_HOLIDAY_WIDENING = 1.4  # Judgement: errors on holidays are this much larger, and too few to measure by district
_LEAST_HALF_WIDTH = 0.005  # of the day's range; a history that repeats itself exactly promises no more than this
_DAYS_AFTER_CHANGE = (1, 2, 4, 7, 14)  # after so many days the effect of a dated change is measured again
_WEEKS_BEFORE_CHANGE = 3


@dataclass(frozen=True)
class Forecasts:
    """Each array is by day of issue, day ahead (0 is the day of issue) and hour of the local clock.

    All of a day of issue is NaN if the history before it is too short.
    """

    m3_per_h: Floats
    low95_m3_per_h: Floats
    high95_m3_per_h: Floats

    @property
    def sd_m3_per_h(self) -> Floats:
        """Of a normal error with the same upper bound."""
        return (self.high95_m3_per_h - self.m3_per_h) / Z95


def forecast_weeks(
    m3_per_h: Floats, day_types: Ints, first: int, changes: Sequence[int] = (), weather: Weather | None = None
) -> Forecasts:
    """Issue a forecast at the start of each day from row `first` to the day after the last row.

    `m3_per_h` is by day and hour of the local clock, and NaN where it was not measured. `day_types` and `weather` have
    DAYS_AHEAD more days. `changes` are the rows from which the district had another boundary. Each forecast draws only
    on the flows before its day.
    """
    past = len(m3_per_h) + 1
    measured_again = {change + days for change in changes for days in _DAYS_AFTER_CHANGE}
    edges = [first, *sorted(day for day in measured_again if first < day < past), past]
    parts = [
        _issue(_as_now(m3_per_h[: stop - 1], changes, start), day_types, start, weather)
        for start, stop in pairwise(edges)
    ]
    return Forecasts(*np.concatenate(parts, axis=1))


def _as_now(m3_per_h: Floats, changes: Sequence[int], today: int) -> Floats:
    """The history as it would have been within today's boundary: before each change, scaled by after ÷ before."""
    flow = m3_per_h.copy()
    for change, following in pairwise([*sorted(one for one in set(changes) if 0 < one < today), today]):
        days = np.arange(change, min(change + max(n for n in _DAYS_AFTER_CHANGE if change + n <= today), following))
        same_weekday = change + (days - change) % WEEK - WEEK * np.arange(1, _WEEKS_BEFORE_CHANGE + 1)[:, None]
        before = last_axis_median(
            np.moveaxis(np.where(same_weekday[..., None] < 0, np.nan, flow[same_weekday.clip(0)]), 0, -1)
        )
        is_known = ~np.isnan(before + flow[days])
        if is_known.sum() >= _LEAST_HOURS:
            after_m3, before_m3 = flow[days][is_known].sum(), before[is_known].sum()
            flow[:change] *= after_m3 / before_m3 if after_m3 > 0 and before_m3 > 0 else np.nan
    return flow


def _issue(m3_per_h: Floats, day_types: Ints, first: int, weather: Weather | None) -> Floats:
    """The forecasts from row `first` on, and their low and high bounds, along a new first axis."""
    result = np.full((3, len(m3_per_h) + 1 - first, DAYS_AHEAD, HOURS), np.nan)
    is_counted = np.count_nonzero(~np.isnan(m3_per_h), axis=1) >= _LEAST_HOURS
    if is_counted.sum() < FEWEST_DAYS:
        return result
    # The history starts with one unknown day, which stands for all that came before.
    start = max(int(np.argmax(~np.isnan(m3_per_h).all(axis=1))), first - HISTORY_DAYS)
    kept = slice(start, len(m3_per_h) + DAYS_AHEAD)
    flow = np.vstack([np.full(HOURS, np.nan), m3_per_h[start:]])
    calendar = Calendar(_with_day_before(day_types[kept]))
    weather = weather and Weather(*(np.r_[np.nan, one[kept]] for one in weather))
    first = max(first - start + 1, 1)

    look_back = regression.LOOK_BACK_DAYS + bounds.LOOK_BACK_DAYS
    look_back += regression.LOOK_BACK_DAYS + WEATHER_LOOK_BACK_DAYS if weather else 0
    issued = np.arange(max(first - look_back, 1), len(flow) + 1)
    target = issued[:, None] + np.arange(DAYS_AHEAD)
    steps = step_flows(flow, calendar)
    demand = flow - steps
    actual = np.vstack([demand, np.full((DAYS_AHEAD, HOURS), np.nan)])[target]
    actual[calendar.is_holiday[target]] = np.nan  # they would teach the wrong weights, and widen every day's bounds

    profile, predictors = profile_and_predictors(demand, calendar, issued)
    expected = profile + (USUAL_WEIGHTS[:, None] @ predictors)[:, :, 0]
    expected += regression.correction(predictors, actual - expected)
    if weather:
        expected += weather_effect(weather, issued, expected, actual - expected)

    is_counted = np.r_[False, is_counted[start:]]
    days = np.arange(len(flow))
    silent_days = (days - np.maximum.accumulate(days * is_counted))[issued - 1]
    half_width = bounds.half_width_m3_per_h(actual - expected, silent_days.astype(float))

    wanted = issued >= first
    issued, target, expected, half_width = issued[wanted], target[wanted], expected[wanted], half_width[wanted]
    expected += steps[issued - 1, -1, None, None]
    if calendar.is_holiday[target].any():
        expected += holiday_departures(flow, calendar)[target]
        half_width[calendar.is_holiday[target]] *= _HOLIDAY_WIDENING
    half_width = np.maximum(half_width, _LEAST_HALF_WIDTH * np.ptp(expected, axis=-1, keepdims=True))
    bounded = np.stack([expected, expected - half_width, expected + half_width])

    # Supply is negative only where the history shows that it can be, as with an ill-measured tank.
    has_been_negative = fading_sum((flow < 0).any(axis=1).astype(float), 1, _COUNTED_DAYS)[issued - 1] > 0
    bounded = np.maximum(bounded, np.where(has_been_negative, -np.inf, 0)[:, None, None])
    is_enough = fading_sum(is_counted.astype(float), 1, _COUNTED_DAYS)[issued - 1] >= FEWEST_DAYS
    is_enough &= silent_days[wanted] < LONGEST_GAP_DAYS
    bounded[:, ~is_enough | np.isnan(half_width).any(axis=(1, 2))] = np.nan
    result[:, -len(issued) :] = bounded
    return result


def _with_day_before(day_types: Ints) -> Ints:
    return np.append((Calendar(day_types).weekday[0] - 1) % WEEK, day_types)
