"""The stretch of time that a page's charts share, and the events marked on it."""

from dataclasses import dataclass
from datetime import date, datetime
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

from pipeline.days import day_of, day_start_s, shift
from schemas.units import HOUR_S

Resolution = Literal["days", "hours", "samples"]
MarkKind = Literal["leak", "alert", "repair", "work", "change", "estimated"]

# Judgement: at these lengths, a plot has about one hour, or one sample of five minutes, to each pixel.
_MOST_DAYS_OF_HOURS = 31
_MOST_DAYS_OF_SAMPLES = 3


class Mark(NamedTuple):
    kind: MarkKind
    start_s: int
    end_s: int
    text: str
    address: str = ""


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

    def clock(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.timezone))
