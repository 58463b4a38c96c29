"""The natural rate of rise of unreported leakage, and the economic interval between leak surveys."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.constants import DAYS_A_YEAR, WEEK
from twin.losses.wandering import Coefficient, fit_shape

_LEAST_NIGHTS_A_WEEK = 4  # Judgement: a week counts if most of its nights were measured.
_LEAST_PAIRS = 20  # Judgement: of successive weeks with no event between them. Fewer do not show how leakage wanders.
_LEAST_WEEKS_METERED = 26  # Judgement: half a year, where night consumption is measured
_LEAST_WEEKS_UNMETERED = 52  # elsewhere the seasons of night consumption would pass for a rise, so they must cancel


class Rise(NamedTuple):
    weeks: int  # that could be used
    m3_per_day_per_year: Coefficient | None  # None if the history is too short


def rate_of_rise(leakage_m3_per_day: Floats, events: Collection[int], *, is_metered: bool) -> Rise:
    """The slope of weekly median leakage, with a free step at each event.

    `leakage_m3_per_day` has a value or NaN for each day. `events` are the indices of the days on which it may have
    stepped for a known reason, such as a repair or a burst. A week that holds one is left out.
    """
    spare_days = len(leakage_m3_per_day) % WEEK
    by_week = leakage_m3_per_day[spare_days:].reshape(-1, WEEK)
    event_weeks = np.array(sorted({(day - spare_days) // WEEK for day in events}), int)
    is_measured = np.isfinite(by_week).sum(axis=1) >= _LEAST_NIGHTS_A_WEEK
    weeks = np.setdiff1d(np.flatnonzero(is_measured), event_weeks)
    stretch = np.searchsorted(event_weeks, weeks)  # the weeks between two events share a number
    pairs = len(weeks) - len(np.unique(stretch))
    least_weeks = _LEAST_WEEKS_METERED if is_metered else _LEAST_WEEKS_UNMETERED
    if pairs < _LEAST_PAIRS or np.ptp(np.flatnonzero(is_measured)) + 1 < least_weeks:
        return Rise(len(weeks), None)
    levels = (stretch == np.unique(stretch)[:, None]).astype(float)
    years = weeks * WEEK / DAYS_A_YEAR
    return Rise(len(weeks), fit_shape(weeks.astype(float), np.nanmedian(by_week[weeks], axis=1), years, levels))


def survey_interval_days(survey_cost: float, water_cost_per_m3: float, rise_m3_per_day_per_year: float) -> float:
    """Lambert and Lalonde's economic intervention interval. All three arguments must be above zero.

        T = √(2·CI / (CV·RR))

    CI is the cost of a survey, CV that of 1 m3, and RR the rate of rise in m3/day per day. After T days the water lost
    since the last survey, RR·T²/2, has cost as much as a survey, and the sum of the two costs a day is least.
    """
    return float(np.sqrt(2 * survey_cost / (water_cost_per_m3 * rise_m3_per_day_per_year / DAYS_A_YEAR)))
