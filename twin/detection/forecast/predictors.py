"""The weekly profile, and the departures from it that say something about the coming days.

Every predictor is a difference of flows, so a constant added to the history is added to the forecast and changes
nothing else.
"""

from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.constants import SATURDAY, WEEK
from twin.detection.forecast.calendar import DAYS_AHEAD, Calendar
from twin.detection.forecast.windows import (
    fading_mean,
    fading_sum,
    lagged,
    last_axis_mean,
    last_axis_median,
    recent_median,
    smoothed,
)
from twin.detection.nights import HOURS
from twin.detection.robust import filled


class _Memory(NamedTuple):
    fade: float  # the weight of a term, over that of the next later one
    terms: int


# Judgement, from rolling origins on real districts.
_PROFILE_WEEKS = _Memory(0.88, 16)
_LAST_WEEK = _Memory(0.75, 16)
_LAST_MONTH = _Memory(0.93, 32)
_LAST_DAYS_OFF = _Memory(0.9, 32)
_LAST_WORKING_DAYS = _Memory(0.85, 32)
_MEDIAN_WEEKS = 5
_OUTLIER_SIZE = 2.5  # in mean absolute deviations
_LEAST_WEIGHT = 0.3  # of a day with no departure, which draws a mean of few or old departures towards zero
_HOLIDAY_SHARE = 0.5  # of a holiday's departure, which is as much the holiday's as the week's
_EVENING = slice(18, None)
_LAST_HOUR_FADES_H = 3

# The weight of each predictor on the first day, and the share of it that is left a day later. A district's own past
# corrects them. Judgement: round figures from the same origins.
_USUAL_WEIGHTS = {
    "recent days of the kind": (0.12, 1.0),
    "all working days": (0.18, 1.0),
    "yesterday by hour": (0.08, 0.85),
    "yesterday's level": (0.25, 0.85),
    "last evening": (0.2, 0.9),
    "last hour": (0.3, 0.0),
    "last week by hour": (0.24, 0.97),
    "last week's days of the kind": (0.12, 1.0),
    "last month's shape": (0.25, 1.0),
}
USUAL_WEIGHTS = np.array([weight * kept ** np.arange(DAYS_AHEAD) for weight, kept in _USUAL_WEIGHTS.values()]).T


def profile_and_predictors(m3_per_h: Floats, calendar: Calendar, issued: Ints) -> tuple[Floats, Floats]:
    """For forecasts issued on the days `issued`: the profile by day of issue, day ahead and hour, and the predictors.

    Those have one more axis before the hour's, in the order of USUAL_WEIGHTS. The first row of `m3_per_h` is unknown.
    """
    days, target = np.arange(len(m3_per_h)), issued[:, None] + np.arange(DAYS_AHEAD)
    is_holiday = (calendar.like != calendar.weekday)[days, None]
    is_working = (calendar.weekday < SATURDAY)[days, None]
    ordinary = _without_outliers(np.where(is_holiday, np.nan, m3_per_h))
    working, off = np.where(is_working, ordinary, np.nan), np.where(is_working, np.nan, ordinary)
    recent_working, recent_off = fading_mean(working, *_LAST_WORKING_DAYS), fading_mean(off, *_LAST_DAYS_OFF)
    weekly = fading_mean(ordinary, *_PROFILE_WEEKS, WEEK)  # row d is its weekday's profile, as known after day d
    weekly = filled(weekly, np.where(is_working, recent_working, recent_off))

    profile = weekly[calendar.last_before(issued[:, None], calendar.like[target])]
    saturday = weekly[calendar.last_before(issued, SATURDAY)][:, None]
    taken_off = calendar.saturday_share[target][..., None] * filled(saturday - profile)

    expected = weekly[calendar.last_before(days, calendar.like[days])]
    departure = (m3_per_h - expected) * np.where(is_holiday, _HOLIDAY_SHARE, 1)
    usual_departure = ordinary - expected
    last_week, last_month = _lasting(usual_departure, _LAST_WEEK), _lasting(usual_departure, _LAST_MONTH)
    eve = np.maximum(issued - 1, 0)
    yesterday = departure[eve][:, None]
    to_work: Flags = (calendar.like[target] < SATURDAY)[..., None]

    def by_kind(of_working_days: Floats, of_days_off: Floats) -> Floats:
        return np.where(to_work, of_working_days[eve][:, None], of_days_off[eve][:, None])

    all_working = fading_mean(np.where(is_working, weekly, np.nan), 1, WEEK + 1)
    predictors = {
        "recent days of the kind": by_kind(recent_working, recent_off) - profile,
        "all working days": to_work * (all_working[eve][:, None] - profile),
        "yesterday by hour": smoothed(filled(yesterday)),
        "yesterday's level": last_axis_median(yesterday)[..., None],
        "last evening": last_axis_mean(yesterday[..., _EVENING])[..., None],
        "last hour": (departure - last_week)[eve, None, -1:] * np.exp(-np.arange(HOURS) / _LAST_HOUR_FADES_H),
        "last week by hour": last_week[eve][:, None],
        "last week's days of the kind": by_kind(
            _lasting(np.where(is_working, usual_departure, np.nan), _LAST_WEEK),
            _lasting(np.where(is_working, np.nan, usual_departure), _LAST_DAYS_OFF),
        ),
        "last month's shape": (last_month - last_month.mean(axis=1, keepdims=True))[eve][:, None],
    }
    stacked = np.empty((len(issued), DAYS_AHEAD, len(predictors), HOURS))
    for n, name in enumerate(_USUAL_WEIGHTS):
        stacked[:, :, n] = filled(predictors[name])
    return profile + taken_off, stacked


def _without_outliers(m3_per_h: Floats) -> Floats:
    """Each hour, drawn to within reach of the median of its earlier weeks, moved by the last week's departure."""
    median = lagged(recent_median(m3_per_h, _MEDIAN_WEEKS, WEEK), WEEK)
    departure = m3_per_h - median
    centre = median + recent_median(filled(last_axis_median(departure)), WEEK)[:, None]
    reach = _OUTLIER_SIZE * fading_mean(smoothed(np.abs(departure)), *_LAST_MONTH)
    return np.where(np.isnan(centre + reach), m3_per_h, np.clip(m3_per_h, centre - reach, centre + reach))


def _lasting(departure: Floats, memory: _Memory) -> Floats:
    """A fading mean that goes back to zero through a gap."""
    weight = fading_sum((~np.isnan(departure)).astype(float), *memory)
    return fading_sum(filled(departure), *memory) / (weight + _LEAST_WEIGHT)
