"""Calendar days in a site's zone, and their hours as seconds since the epoch."""

from calendar import monthrange
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schemas.units import HOUR_S

EPOCH = date(1970, 1, 1)
_LONGEST_SILENCE_DAYS = 92  # a longer one separates two stretches of data, as after a logger's clock was reset


def shift(day: date, days: int) -> date:
    return day + timedelta(days)


def day_number(day: date) -> int:
    return (day - EPOCH).days


def day_numbers(days: ArrayLike, if_open: date) -> NDArray[np.int64]:
    numbers = np.asarray(days, "datetime64[D]")
    return np.where(np.isnat(numbers), day_number(if_open), numbers.astype(np.int64))


def numbered_day(number: int) -> date:
    return shift(EPOCH, number)


def month_end(day: date) -> date:
    """The last day of its month."""
    return day.replace(day=monthrange(day.year, day.month)[1])


def day_range(first: date, last: date) -> list[date]:
    """The days from `first` to `last`, both included."""
    return [shift(first, n) for n in range((last - first).days + 1)]


def day_start_s(day: date, timezone: str) -> int:
    return int(datetime.combine(day, time(), ZoneInfo(timezone)).timestamp())


def day_edges_s(first: date, last: date, timezone: str) -> NDArray[np.int64]:
    """The start of each day from `first` to `last`, and the end of the last."""
    return np.array([day_start_s(day, timezone) for day in day_range(first, shift(last, 1))], dtype=np.int64)


def today_in(timezone: str) -> date:
    return datetime.now(ZoneInfo(timezone)).date()


def day_of(time_s: float, timezone: str) -> date:
    return datetime.fromtimestamp(time_s, ZoneInfo(timezone)).date()


def hour_starts_s(first: date, last: date, timezone: str) -> NDArray[np.int64]:
    """The start of each hour from `first` to `last`. A day has 23, 24 or 25."""
    return np.arange(day_start_s(first, timezone), day_start_s(shift(last, 1), timezone), HOUR_S, dtype=np.int64)


def clock_hours(times_s: NDArray[np.int64], timezone: str) -> NDArray[np.int64]:
    """The hour, 0 to 23, that a local clock shows at each time."""
    zone = ZoneInfo(timezone)
    return np.array([datetime.fromtimestamp(time_s, zone).hour for time_s in times_s.tolist()], dtype=np.int64)


def site_days(sample_days: Sequence[date]) -> list[date]:
    """The days that get results: those with samples, in order, and the silent ones between them."""
    between = (day_range(a, b) for a, b in pairwise(sample_days) if 1 < (b - a).days <= _LONGEST_SILENCE_DAYS)
    return sorted(set(sample_days).union(*between))


def batches(days: Iterable[date], most_rows: int, rows: Mapping[date, int]) -> list[list[date]]:
    """Sorted runs of consecutive days, each within one year and, unless it is a single day, within `most_rows`."""
    runs: list[list[date]] = []
    total = 0
    for day in sorted(set(days)):
        total += rows.get(day, 0)
        if runs and runs[-1][-1] == shift(day, -1) and runs[-1][-1].year == day.year and total <= most_rows:
            runs[-1].append(day)
        else:
            runs.append([day])
            total = rows.get(day, 0)
    return runs
