"""The site's last week, read once for all who look at it."""

from collections.abc import Callable, Hashable
from datetime import date
from typing import NamedTuple, TypeVar

from pipeline.ingest.site_span import site_span
from pipeline.report.daily.ranking import Ranked, rank_districts
from pipeline.report.figures.recent import Recent, Row, read_recent
from pipeline.report.sections.alerts import read_alerts
from pipeline.web.visits.visit import Visit

Value = TypeVar("Value")


class Week(NamedTuple):
    recent: Recent | None  # None before any balance is published
    alerts: dict[str | None, list[Row]]  # the open ones, and those cleared from `first` on
    first: date
    ranking: list[Ranked]


def kept_in_locale(visit: Visit, key: Hashable, make: Callable[[], Value]) -> Value:
    return visit.kept(("morning", key, visit.locale.language, visit.locale.settings.units), make)


def read_week(visit: Visit) -> Week:
    def make() -> Week:
        recent = visit.kept(("morning", "recent"), lambda: read_recent(visit.published, visit.lake))
        first = recent.first if recent else max(site_span(visit.lake) or [date.max])
        alerts = dict(read_alerts(visit.lake, first, visit.locale.settings))
        return Week(recent, alerts, first, rank_districts(visit.locale, recent, alerts) if recent else [])

    return kept_in_locale(visit, "week", make)
