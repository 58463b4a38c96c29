"""Round ticks for an axis of numbers, times or names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from pipeline.report.drawing.formats import MONTHS, Language, month_text, number
from pipeline.report.drawing.window import Window
from schemas.units import HOUR_S
from twin.arrays import Floats

_MOST_TICKS = 6  # as many as fit a phone
_MOST_NAMES = 12
_MOST_HOURS_OF_MINUTES = 5  # up to which a window's ticks are an hour or less apart
_EPOCH = datetime(1970, 1, 1)
_FIRST_MONDAY_H = 96  # 5 January 1970, so that weekly ticks fall on Mondays
_WEEK_H = 168
_TIME_STEPS_H = (1, 2, 3, 6, 12, 24, 48, 96, _WEEK_H, 2 * _WEEK_H)  # longer axes have ticks on months


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: Sequence[tuple[float, str]]

    def share(self, values: Floats) -> Floats:
        """From 0 at `low` to 1 at `high`."""
        return (values - self.low) / (self.high - self.low)

    def marks(self) -> list[tuple[float, str]]:
        """Each tick's place, in percent, and its text."""
        return [(round(100 * (at - self.low) / (self.high - self.low), 2), text) for at, text in self.ticks]


def round_step(span: float, steps: int) -> float:
    """The least of 1, 2 or 5 times a power of ten that covers `span` in `steps`."""
    power: float = 10.0 ** math.floor(math.log10(span / steps))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power * steps >= span * (1 - 1e-9))


def step_decimals(step: float) -> int:
    return max(-math.floor(math.log10(step) + 1e-9), 0)


def number_axis(low: float, high: float, language: Language) -> Axis:
    if high - low <= 1e-6 * max(abs(low), abs(high), 1):
        low, high = (low - 1 if low else 0), high + 1
    step = round_step(high - low, _MOST_TICKS - 1)
    counts = range(math.floor(low / step + 1e-6), math.ceil(high / step - 1e-6) + 1)
    ticks = [(n * step, number(n * step, language, step_decimals(step))) for n in counts]
    margin = 0.15 * (high - low)  # an outer step that is nearly empty would waste the room
    bottom, top = max(ticks[0][0], low - margin), min(ticks[-1][0], high + margin)
    return Axis(bottom, top, [tick for tick in ticks if bottom <= tick[0] <= top])


def time_axis(low: float, high: float, language: Language) -> Axis:
    """Times are hours since 1970 on the local clock."""
    if high <= low:
        low, high = low - 24, high + 24
    for step in _TIME_STEPS_H:
        if (high - low) / step < _MOST_TICKS:
            monday = _FIRST_MONDAY_H if step >= _WEEK_H else 0
            hours = range(math.ceil((low - monday) / step) * step + monday, math.floor(high) + 1, step)
            return Axis(low, high, [(hour, _time_text(hour, language)) for hour in hours])
    first, last = (_EPOCH + timedelta(hours=hour) for hour in (low, high))
    months = range(12 * first.year + first.month, 12 * last.year + last.month)
    step = next((n for n in (1, 2, 3, 6) if len(months) / n < _MOST_TICKS), 12 * math.ceil(len(months) / 60))
    starts = [datetime(month // 12, month % 12 + 1, 1) for month in months if month % step == 0]
    return Axis(low, high, [((start - _EPOCH) / timedelta(hours=1), month_text(start, language)) for start in starts])


def window_axis(window: Window, language: Language) -> Axis:
    """Times are hours since 1970 in UTC, and the ticks fall on round times of the local clock."""
    low, high = window.start_s / HOUR_S, window.end_s / HOUR_S
    if high - low <= _MOST_HOURS_OF_MINUTES:
        step_s = next(
            60 * minutes for minutes in (1, 2, 5, 10, 15, 30, 60) if 60 * (high - low) / minutes < _MOST_TICKS
        )
        offset_s = int((window.clock(window.start_s).utcoffset() or timedelta()).total_seconds())
        times_s = range(window.start_s + -(window.start_s + offset_s) % step_s, window.end_s + 1, step_s)
        return Axis(low, high, [(time_s / HOUR_S, f"{window.clock(time_s):%H:%M}") for time_s in times_s])
    ends = (window.clock(time_s).replace(tzinfo=UTC).timestamp() / HOUR_S for time_s in (window.start_s, window.end_s))
    ticks = []
    for hour, text in time_axis(next(ends), next(ends), language).ticks:
        time = (_EPOCH + timedelta(hours=hour)).replace(tzinfo=ZoneInfo(window.timezone))
        is_skipped = window.clock(time.timestamp()).hour != time.hour  # by a clock that went forward
        if not (is_skipped and time.hour):
            ticks.append((time.timestamp() / HOUR_S, text))
    return Axis(low, high, ticks)


def name_axis(names: Sequence[str]) -> Axis:
    return Axis(-0.5, len(names) - 0.5, list(enumerate(names))[:: math.ceil(len(names) / _MOST_NAMES)])


def _time_text(hour: int, language: Language) -> str:
    time = _EPOCH + timedelta(hours=hour)
    return f"{time:%H:%M}" if time.hour else f"{time.day} {MONTHS[language][time.month - 1]}"
