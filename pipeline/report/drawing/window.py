"""The stretch of time that a page's charts share, and the events marked on it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from pipeline.days import day_of, day_start_s, hour_starts_s, shift
from schemas.units import HOUR_S

if TYPE_CHECKING:
    import pandas as pd

Resolution = Literal["days", "hours", "samples"]
MarkKind = Literal["leak", "alert", "repair", "work", "change", "estimated"]

# Judgement: at these lengths, a plot has about one hour, or one sample of five minutes, to each pixel.
_MOST_DAYS_OF_HOURS = 31
_MOST_DAYS_OF_SAMPLES = 3


class Mark(NamedTuple):
    kind: MarkKind
    label: str  # of its kind
    start_s: int
    end_s: int
    text: str
    address: str = ""
    is_open: bool = False  # an alert that has not cleared


@dataclass(frozen=True)
class Window:
    """Times are seconds since the epoch, so a day on which the clocks change has its true length."""

    start_s: int
    end_s: int  # just after it
    timezone: str
    marks: tuple[Mark, ...] = ()

    @classmethod
    def of_days(cls, first: date, last: date, timezone: str) -> Self:
        return cls(day_start_s(first, timezone), day_start_s(shift(last, 1), timezone), timezone)

    @property
    def first(self) -> date:
        return day_of(self.start_s, self.timezone)

    @property
    def last(self) -> date:
        return day_of(self.end_s - 1, self.timezone)

    @property
    def is_whole_days(self) -> bool:
        days = self.of_days(self.first, self.last, self.timezone)
        return (days.start_s, days.end_s) == (self.start_s, self.end_s)

    @property
    def resolution(self) -> Resolution:
        days = (self.end_s - self.start_s - HOUR_S) / (24 * HOUR_S)  # less the hour that a clock change may add
        return "samples" if days <= _MOST_DAYS_OF_SAMPLES else "hours" if days <= _MOST_DAYS_OF_HOURS else "days"

    @property
    def days(self) -> NDArray[np.datetime64]:
        return np.arange(np.datetime64(self.first), np.datetime64(shift(self.last, 1)))

    @cached_property
    def hour_starts_s(self) -> NDArray[np.int64]:
        """Of the whole of its days."""
        return hour_starts_s(self.first, self.last, self.timezone)

    @cached_property
    def hours(self) -> "pd.DatetimeIndex":
        import pandas as pd

        return pd.DatetimeIndex(self.hour_starts_s.astype("datetime64[s]"), tz="UTC").tz_convert(self.timezone)

    def marked(self, marks: Iterable[Mark]) -> Self:
        """With those of the marks that lie in it, in place of its own."""
        return replace(self, marks=tuple(m for m in marks if m.end_s > self.start_s and m.start_s < self.end_s))

    def with_estimates(self, marks: Iterable[Mark]) -> Self:
        """For a chart of a series that has estimated data of its own."""
        return self.marked([*(mark for mark in self.marks if mark.kind != "estimated"), *marks])

    def clock(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.timezone))
