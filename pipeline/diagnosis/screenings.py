"""Keeps each district's screening of each day, so that a restated day screens only the districts that changed."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from pipeline.daily.day_types import day_types
from pipeline.daily.facts import groups_on
from pipeline.days import day_number, day_range, shift
from pipeline.lake import Lake, digest
from pipeline.lake.sql import digest_sql
from pipeline.lake.state import GroupSpan
from schemas.settings.site import Settings
from schemas.tables import TABLES
from twin.losses.diagnosis.diagnose import Screening
from twin.losses.diagnosis.meters import LargeMeters, OwnFit
from twin.losses.diagnosis.volumes import DayResiduals
from twin.losses.evidence import Evidence
from twin.losses.weeks import WINDOW_DAYS


class Screened(NamedTuple):
    """Columns of `screenings`."""

    inputs: str
    screening: str


class ScreeningKeys:
    """Fingerprints of what each district's screening is made from, on the days of one stretch.

    A window is known by the rows that `EvidenceReader` makes it from, which is many times quicker than making it.
    """

    def __init__(self, lake: Lake, settings: Settings, first: date, last: date) -> None:
        self._since = since = shift(first, 1 - WINDOW_DAYS)
        days, types = day_range(since, last), day_types(settings, day_number(since), day_number(last)).tolist()
        spans = [
            {name: (group, span) for group, span in groups_on(lake, day).items() for name in span["districts"]}
            for day in days
        ]
        hours = _row_digests(lake, "district_hours", "district", "time::DATE", since, last)
        sensors = _row_digests(lake, "sensor_hours", "sensor", "time::DATE", since, last)
        known = _row_digests(lake, "known_volumes", "district", "day", since, last)
        self._settings, self._days = dict[str, str](), dict[str, list[str]]()
        for name, district in settings.district.items():
            (_, span), within = spans[-1][name], settings.districts_within[name]
            tags = [*district.inflows, *district.outflows, *district.tanks]
            tags += sorted(span["loggers"][name] | span["outlets"][name])
            tanks = [span["tank_volumes"].get(tag) for tag in district.tanks]
            self._settings[name] = digest(name, district.model_dump_json(), tanks, within)
            self._days[name] = [
                digest(
                    (day_type, _shape(name, *then[name]), hours.get((name, day))),
                    [sensors.get((tag, day)) for tag in tags],
                    [known.get((one, day)) for one in (name, *within)],
                )
                if name in then
                else ""
                for day, day_type, then in zip(days, types, spans, strict=True)
            ]

    def of(self, name: str, day: date, today: Evidence, neighbours: Sequence[str], meters: LargeMeters) -> str:
        past = (day - self._since).days + 1
        window = self._days[name][past - WINDOW_DAYS : past]
        # The rest of the day's evidence is in its rows and the district's settings.
        facts = {key: value for key, value in vars(today).items() if not isinstance(value, np.ndarray)}
        facts |= {"settings": None, "reads": None, "bulk": [(one.accuracy_pct, one.shared) for one in today.bulk]}
        return digest(self._settings[name], window, facts, neighbours, meters.ids, meters.m3_per_h.tobytes())


def _row_digests(lake: Lake, table: str, key: str, day: str, first: date, last: date) -> dict[tuple[str, date], str]:
    sql = f"SELECT {key}, {day}, {digest_sql(TABLES[table].names)} FROM {lake.table(table, first, last)} GROUP BY 1, 2"
    return {(name, day): hashed for name, day, hashed in lake.rows(sql)}


def _shape(name: str, group: str, span: GroupSpan) -> tuple[object, ...]:
    """What tells where a window starts, and from when its loggers count."""
    return group, span["windows"][name], sorted(span["loggers"][name].items()), sorted(span["outlets"][name].items())


def stored_screenings(lake: Lake, first: date, last: date) -> dict[tuple[str, date], Screened]:
    """By district and day."""
    rows = lake.rows(f"SELECT district, day, inputs, screening FROM {lake.table('screenings', first, last)}")
    return {(name, day): Screened(*columns) for name, day, *columns in rows}


def to_json(screening: Screening | None) -> str:
    """It keeps every bit of each number."""
    if screening is None:
        return "null"
    fields = vars(screening)
    if residuals := screening.residuals:
        by_cause = [(*cause, swing, residuals.marks[cause]) for cause, swing in residuals.swings.items()]
        others = {name: value for name, value in vars(residuals).items() if name not in ("swings", "marks")}
        fields = fields | {"residuals": others | {"causes": by_cause}}
    return json.dumps(fields, default=np.ndarray.tolist)


def from_json(text: str) -> Screening | None:
    if (fields := json.loads(text)) is None:
        return None
    fit, residuals, step = fields["own_fit"], fields["residuals"], fields["step"]
    return Screening(
        has_wrong_clock=fields["has_wrong_clock"],
        is_searched=fields["is_searched"],
        own_fit=fit and OwnFit(np.array(fit[0]), fit[1]),
        residuals=residuals and _residuals(**residuals),
        step=step and tuple(step),
    )


def _residuals(by_day: list[float], seen_m3_per_h: list[float], causes: list[Any], **others: Any) -> DayResiduals:
    return DayResiduals(
        by_day=np.array(by_day),
        seen_m3_per_h=np.array(seen_m3_per_h),
        swings={(kind, subject): swing for kind, subject, swing, _ in causes},
        marks={(kind, subject): np.array(mark) for kind, subject, _, mark in causes},
        **others,
    )
