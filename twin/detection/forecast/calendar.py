"""Which earlier day each forecast day is like, and what holidays add to that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.constants import HOLIDAY, SATURDAY, SUNDAY, WEEK
from twin.detection.forecast.windows import last_axis_mean, last_axis_median
from twin.detection.nights import HOURS
from twin.detection.robust import filled

DAYS_AHEAD = 7
NIGHT = slice(1, 5)  # hours of the clock in which a holiday changes little, and a leak as much as ever
# Judgement, from rolling origins on real districts: how far a working day moves towards a Saturday.
_BRIDGE_SHARE = 0.35  # between a holiday and a weekend
_NEAR_HOLIDAY_SHARE = 0.12
_NEAR_DAYS = 3
# The same: how much of a holiday's difference from a Sunday comes again.
_LAST_YEAR_SHARE = 0.4
_OTHER_HOLIDAYS_SHARE = 0.2
_YEAR_DAYS = 365
_MOVABLE_WEEKS = 5  # Easter moves by up to five weeks
_COMPARED_SUNDAYS = 3


@dataclass(frozen=True)
class Calendar:
    """The days of the history, and DAYS_AHEAD more."""

    day_types: Ints

    @cached_property
    def is_holiday(self) -> Flags:
        is_holiday: Flags = self.day_types == HOLIDAY
        return is_holiday

    @cached_property
    def is_near_holiday(self) -> Flags:
        return np.convolve(self.is_holiday, np.ones(2 * _NEAR_DAYS + 1), "same") > 0

    @cached_property
    def weekday(self) -> Ints:
        ordinary = np.argmin(self.is_holiday)
        weekday: Ints = (np.arange(len(self.day_types)) - ordinary + self.day_types[ordinary]) % WEEK
        return weekday

    @cached_property
    def like(self) -> Ints:
        """The weekday that each day is forecast as: its own, or Sunday for a holiday."""
        return np.where(self.is_holiday, SUNDAY, self.weekday)

    @cached_property
    def saturday_share(self) -> Floats:
        """How far each working day is like a Saturday, because people take it off around a holiday."""
        is_off = np.pad(self.like >= SATURDAY, 1)
        kinds = [is_off[1:-1], is_off[:-2] & is_off[2:], self.is_near_holiday]
        return np.select(kinds, [0, _BRIDGE_SHARE, _NEAR_HOLIDAY_SHARE])

    def last_before(self, day: Ints, weekday: Ints | int) -> Ints:
        """The latest day before `day` that was `weekday`. Row 0 stands for any that is earlier still."""
        row: Ints = np.maximum(day - 1 - (self.weekday[day] - 1 - weekday) % WEEK, 0)
        return row


def holiday_departures(m3_per_h: Floats, calendar: Calendar) -> Floats:
    """By day and hour, what earlier holidays say is to be added to a Sunday's flow. Zero on other days.

    A holiday's departure is its flow less the median of the Sundays before it, and less the mean of that at night,
    so that no leak of that time is in it. Only holidays at least a week earlier count, as a forecast knows no later.
    """
    holidays = np.flatnonzero(calendar.is_holiday)
    past = holidays[holidays < len(m3_per_h)]
    sundays = np.maximum(calendar.last_before(past, SUNDAY)[:, None] - WEEK * np.arange(_COMPARED_SUNDAYS), 0)
    departure = np.full((len(calendar.like), HOURS), np.nan)
    departure[past] = m3_per_h[past] - last_axis_median(m3_per_h[sundays].transpose(0, 2, 1))
    departure[past] -= last_axis_mean(departure[past, NIGHT])[:, None]

    added = np.zeros(departure.shape)
    for day in holidays[holidays >= WEEK]:
        earlier = past[(past >= day - _YEAR_DAYS) & (past <= day - DAYS_AHEAD)]
        added[day] = _OTHER_HOLIDAYS_SHARE * filled(last_axis_mean(departure[earlier].T))
        if (last_year := _same_holiday_last_year(day, past)) is not None:
            added[day] += _LAST_YEAR_SHARE * filled(departure[last_year])
    return added


def _same_holiday_last_year(day: int, holidays: Ints) -> int | None:
    """That of the same date or, for a movable feast, the nearest on the same weekday."""
    weeks = sorted(range(-_MOVABLE_WEEKS, _MOVABLE_WEEKS + 1), key=abs)
    candidates = [day - _YEAR_DAYS, day - _YEAR_DAYS - 1, *(day - WEEK * (52 + moved) for moved in weeks)]
    known = set(holidays.tolist())
    return next((int(one) for one in candidates if one in known), None)
