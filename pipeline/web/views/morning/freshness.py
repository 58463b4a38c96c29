"""How old the figures are, so that a page that has stood still is never taken for a quiet morning."""

from contextlib import suppress
from datetime import date, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from pipeline.days import shift
from pipeline.ingest.site_span import reading_days
from pipeline.lake import Lake
from pipeline.report.locale import Locale


class Freshness(NamedTuple):
    last_balance: date
    last_published: date  # with or without a balance
    last_sample: date | None
    published_at: datetime | None  # when a run last wrote any balance

    def is_stale(self, today: date) -> bool:
        return self.last_balance < shift(today, -1)

    def default_since(self, today: date) -> date:
        """Yesterday, or the last day with a balance if that is earlier: later days have had no full judgement."""
        return min(shift(today, -1), self.last_balance)


def read_freshness(lake: Lake, last_balance: date) -> Freshness:
    written_s = []
    for path in (lake.folder / name / part["file"] for name, part in lake.parts() if name == "balance"):
        with suppress(OSError):
            written_s.append(path.stat().st_mtime)
    return Freshness(
        last_balance,
        lake.days("balance")[-1],
        max(reading_days(lake, "samples"), default=None),
        datetime.fromtimestamp(max(written_s), ZoneInfo(lake.timezone)) if written_s else None,
    )


def stale_warning(locale: Locale, freshness: Freshness, today: date) -> str:
    """How old the figures are, and whether it is the readings or the run that is missing. Empty if they are current."""
    if not freshness.is_stale(today):
        return ""
    age_days, last_sample = (today - freshness.last_balance).days, freshness.last_sample or freshness.last_published
    key = "morning.no_yesterday" if freshness.last_balance == shift(today, -2) else "morning.stale"
    age = locale.text(key, day=locale.day(freshness.last_balance), count=locale.count(age_days))
    if last_sample > freshness.last_published:
        cause = "morning.not_run"
    elif last_sample > freshness.last_balance:
        cause = "morning.too_few_readings"
    else:
        cause = "morning.no_readings"
    return f"{age} {locale.text(cause, day=locale.day(last_sample))}"


def published_text(locale: Locale, freshness: Freshness) -> str:
    if (moment := freshness.published_at) is None:
        return ""
    return locale.text("morning.published_at", day=locale.day(moment.date()), time=f"{moment:%H:%M}")
