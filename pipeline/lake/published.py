"""The lake and the site as reports and queries show them: closed months as they were closed, all else as it stands.

The stages know nothing of closing. They keep every table current, so the difference from a frozen copy is what would
have changed, and reopening a month is no more than dropping its copy.
"""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from functools import cache
from typing import Any, TypeVar

from pipeline.days import batches, day_range, month_end, shift
from pipeline.lake.reader import Lake, read_lake
from pipeline.lake.sql import split_by_time
from pipeline.site.closed_settings import ClosedSettings
from pipeline.site.folder import Site
from schemas.settings.district import District
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings
from schemas.tables import TABLES

Value = TypeVar("Value")


def closed_months(lake: Lake) -> list[date]:
    """Their first days, in order."""
    return lake.days("closed_settings")


def days_of(months: list[date]) -> list[date]:
    return [day for month in months for day in day_range(month, month_end(month))]


class PublishedLake(Lake):
    """In each table that is declared `frozen`, the rows of closed months come from its frozen copy."""

    def table(self, name: str, first: date | None = None, last: date | None = None) -> str:
        table, current = TABLES[name], super().table(name, first, last)
        if not table.frozen:
            return current
        is_open, is_closed = (", false AS closed", ", true AS closed") if table.shows_closed else ("", "")
        days = [day for day in days_of(closed_months(self)) if (first or date.min) <= day <= (last or date.max)]
        if not days:
            return f"(SELECT *{is_open} FROM {current})"
        in_closed_month = " OR ".join(self._between(table, run[0], run[-1]) for run in batches(days, 0, {}))
        # After a change of time zone, some instants of the copy lie on other days.
        within = f"({in_closed_month})" if split_by_time(table) else "true"
        return f"""(SELECT *{is_open} FROM {current} WHERE NOT ({in_closed_month}) UNION ALL
            SELECT * EXCLUDE (closed_day){is_closed} FROM {super().table(f"closed_{name}", first, last)}
            WHERE {within})"""

    def row_counts(self, name: str) -> dict[date, int]:
        counts = super().row_counts(name)
        if not TABLES[name].frozen:
            return counts
        return self._with_closed(counts, super().row_counts(f"closed_{name}"))

    def digests(self, name: str) -> dict[str, str]:
        digests = super().digests(name)
        if not TABLES[name].frozen:
            return digests
        current, closed = (
            {date.fromisoformat(day): hashed for day, hashed in found.items()}
            for found in (digests, super().digests(f"closed_{name}"))
        )
        return {str(day): hashed for day, hashed in self._with_closed(current, closed).items()}

    def _with_closed(self, current: dict[date, Value], closed: dict[date, Value]) -> dict[date, Value]:
        months = set(closed_months(self))
        still_open = {day: value for day, value in current.items() if day.replace(day=1) not in months}
        return dict(sorted((still_open | closed).items()))


@contextmanager
def read_published(site: Site) -> Iterator[tuple[Site, Lake]]:
    """The site that this gives can be used only within the block."""
    with read_lake(site, PublishedLake) as lake:
        yield published_site(site, lake), lake


def published_site(site: Site, lake: Lake) -> Site:
    """`site`, whose `on` gives a closed day the districts, sensors and defaults with which it was closed."""
    if not (months := closed_months(lake)):
        return site
    current, stored = site.settings, lake.table("closed_settings")
    starts = [day for (day,) in lake.rows(f"SELECT DISTINCT first_day FROM {stored} ORDER BY first_day")]
    # Most tables are the same from month to month, so each is parsed once.
    district, sensor = cache(District.model_validate_json), cache(Sensor.model_validate_json)

    @cache
    def stretch(start: date) -> Settings:
        rows = lake.rows(f"SELECT section, name, keys FROM {stored} WHERE first_day = ?", [start])
        now = current.on(start)
        order = {name: n for n, name in enumerate(current.district)}
        rows.sort(key=lambda row: (order.get(row[1], len(order)), row[1]))
        closed: dict[str, Any] = {
            "defaults": next(district(keys) for section, _, keys in rows if section == "defaults"),
            "district": {name: district(keys) for section, name, keys in rows if section == "district"},
            "sensor": now.sensor | {tag: sensor(keys) for section, tag, keys in rows if section == "sensor"},
        }
        return Settings.model_construct(**{name: getattr(now, name) for name in now.model_fields_set} | closed)

    def closed_on(day: date) -> Settings | None:
        return stretch(starts[bisect_right(starts, day) - 1]) if day.replace(day=1) in months else None

    ever = lake.rows(f"""SELECT section, name, arg_max(keys, first_day), min(first_day), max(month)
        FROM {stored} GROUP BY ALL ORDER BY ALL""")
    districts = {
        name: district(keys).model_copy(update={"first_day": first, "until": month_end(month)})
        for section, name, keys, first, month in ever
        if section == "district" and name not in current.district
    }
    sensors = {
        tag: sensor(keys) for section, tag, keys, *_ in ever if section == "sensor" and tag not in current.sensor
    }
    edges = [*starts, *(shift(month_end(month), 1) for month in months)]
    return replace(site, settings=ClosedSettings.over(current, edges, closed_on, districts, sensors))
