"""Weekdays and public holidays."""

import warnings
from contextlib import suppress

import numpy as np

from pipeline.days import EPOCH, day_number, numbered_day
from schemas.settings.site import Settings
from twin.arrays import Ints
from twin.constants import HOLIDAY


def day_types(settings: Settings, first: int, last: int) -> Ints:
    """Of the days with these numbers, both included: 0 for Monday to 6 for Sunday, or HOLIDAY."""
    from holidays import country_holidays
    from pytz import country_timezones  # type: ignore[import-untyped]

    days_off = list(settings.alerts.extra_holidays)
    by_zone = (country for country, zones in country_timezones.items() if settings.timezone in zones)
    country, _, region = (settings.alerts.holidays or next(by_zone, "none")).partition("-")
    if country != "none":
        # A few territories have a zone and no calendar, and some calendars lack the year of a clock that was reset.
        with suppress(NotImplementedError), warnings.catch_warnings(action="ignore"):
            years = range(numbered_day(first).year, numbered_day(last).year + 1)
            days_off.extend(country_holidays(country, region or None, years))
    days = np.arange(first, last + 1)
    return np.where(np.isin(days, [day_number(day) for day in days_off]), HOLIDAY, (days + EPOCH.weekday()) % 7)
