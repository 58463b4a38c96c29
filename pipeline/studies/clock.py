"""Times of day as users write them, and as seconds into a day that may have 23 or 25 hours."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

import numpy as np

from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.scenario import Schedule


def clock_s(text: str) -> int:
    """Seconds after midnight of `06:30`. Raises ValueError."""
    parts = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", text.strip(), re.ASCII)
    if not parts or (seconds := int(parts[1]) * HOUR_S + int(parts[2]) * 60) > DAY_S:
        raise ValueError(f"'{text}' is not a time of day. Write it as 06:30, from 00:00 to 24:00.")
    return seconds


def finite(text: str) -> float:
    """Raises ValueError."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e9:
        raise ValueError(f"'{text}' is not a number. Write it as 12.5.")
    return value


def daily_values(flag: str, entries: Sequence[str]) -> Schedule:
    """On the clock, from one `VALUE` or several `HH:MM=VALUE`. The last holds on past midnight."""
    try:
        if len(entries) == 1 and "=" not in entries[0]:
            return Schedule.of(finite(entries[0]))
        if any("=" not in entry for entry in entries):
            raise ValueError("give one value alone, or each value with its time, as in 06:30=12.5.")
        given = {clock_s(at) % DAY_S: finite(value) for at, _, value in (entry.partition("=") for entry in entries)}
        if len(given) < len(entries):
            raise ValueError("a time is given twice. Remove one.")
    except ValueError as error:
        raise SettingsError(f"{flag}: {error}") from None
    times_s, values = zip(*sorted(({0: given[max(given)]} | given).items()), strict=True)
    return Schedule(np.array(times_s), np.array(values))


@dataclass(frozen=True, eq=False)
class Clock:
    starts_s: Ints  # what the clock shows at the start of each hour of the run, in seconds after midnight

    def shown_s(self, times_s: Ints) -> Ints:
        return (self.starts_s[np.minimum(times_s // HOUR_S, len(self.starts_s) - 1)] + times_s % HOUR_S) % DAY_S

    def label(self, time_s: int) -> str:
        shown_s = int(self.shown_s(np.array(time_s)))
        return f"{shown_s // HOUR_S:02d}:{shown_s % HOUR_S // 60:02d}"

    def axis(self, times_s: Ints, day: date | None) -> list[datetime] | Floats:
        """For a chart: local times, or hours into a model's run."""
        if day is None:
            return times_s / HOUR_S
        return [datetime.combine(day, time()) + timedelta(seconds=shown) for shown in self.shown_s(times_s).tolist()]

    def hour(self, clock_hour: int) -> int:
        """The first hour of the run that starts in this hour of the clock."""
        if not len(found := np.flatnonzero(self.starts_s // HOUR_S == clock_hour)):
            raise SettingsError(f"The clocks skip the hour from {clock_hour:02d}:00 on this day. Choose another.")
        return int(found[0])

    def on_run(self, daily: Schedule) -> Schedule:
        """A schedule by the clock, as one by seconds into the run."""
        times_s = np.arange(0, len(self.starts_s) * HOUR_S, 60)
        values = daily.at(self.shown_s(times_s))
        changes = np.diff(np.nan_to_num(values, nan=-1e18), prepend=np.inf) != 0
        return Schedule(times_s[changes], values[changes])
