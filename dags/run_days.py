"""Which days a run covers. All of it follows from what Airflow stores about the run, so every task and retry agrees."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from schemas.errors import SettingsError, suggestion

_DAY = timedelta(1)


@dataclass(frozen=True)
class Run:
    kind: str  # scheduled, backfill, manual or asset_triggered
    logical_date: datetime | None  # of a scheduled run: the start of the interval that has just ended
    run_after: datetime  # when it was due, or triggered
    conf: Mapping[str, Any]
    timezone: str

    def days_to_publish(self) -> tuple[date | None, date]:
        """The first and last day. A backfill, or a run with a day chosen in its configuration, covers that one day.

        Any other run has no first day, because late data may restate any earlier one.
        """
        last = self.last_day()
        return (last if self.kind == "backfill" or self._chosen_day() else None), last

    def last_day(self) -> date:
        """The run's day. Only a chosen one may be today, which is not over."""
        return self._chosen_day() or min(self._logical_day(), self._now().date() - _DAY)

    def day_of_night(self, night_hour: int) -> date:
        """The run's day, or the day before while its night hour is not over."""
        now = self._now()
        latest_night = now.date() if now.hour > night_hour else now.date() - _DAY
        return min(self._chosen_day() or self._logical_day(), latest_night)

    def day_of_month(self) -> date:
        """A day in the month to report on. Only a chosen one may be in this month."""
        return self._chosen_day() or min(self._logical_day(), self._now().date().replace(day=1) - _DAY)

    def _now(self) -> datetime:
        return self.run_after.astimezone(ZoneInfo(self.timezone))

    def _logical_day(self) -> date:
        if self.logical_date is None:
            return self._now().date()
        # Airflow reads a bare date as midnight UTC, which is the evening before in the Americas.
        is_bare_date = self.kind == "manual" and self.logical_date.astimezone(UTC).time() == time()
        return self.logical_date.astimezone(UTC if is_bare_date else ZoneInfo(self.timezone)).date()

    def _chosen_day(self) -> date | None:
        if unknown := sorted(set(self.conf) - {"day"}):
            raise SettingsError(f"The run's configuration has no key '{unknown[0]}'. {suggestion(unknown[0], ['day'])}")
        if (text := self.conf.get("day")) is None:
            return None
        try:
            day = date.fromisoformat(text)
        except (TypeError, ValueError):
            raise SettingsError(f'The run\'s day, {text!r}, is not a date. Write {{"day": "2025-03-30"}}.') from None
        if day > self._now().date():
            raise SettingsError(f"The run's day, {day}, has not begun in {self.timezone}. Choose an earlier one.")
        return day
