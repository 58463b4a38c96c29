"""Works out the rows of the tables of repairs, and stores them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import date
from typing import Any

import pyarrow as pa

from pipeline.alerts.life_cycle import field_states_sql
from pipeline.alerts.repairs.events import read_events
from pipeline.alerts.repairs.matching import Alert, Match, match_repairs
from pipeline.alerts.repairs.merging import merged
from pipeline.alerts.repairs.placing import Mains
from pipeline.alerts.repairs.record import Repair
from pipeline.alerts.repairs.rise import rise_rows
from pipeline.alerts.repairs.savings import Measured, Run, measure_savings
from pipeline.alerts.repairs.summary import summary_sql
from pipeline.console import log
from pipeline.lake import Lake, LakeWriter
from pipeline.site.folder import Site
from schemas.tables import TABLES
from twin.detection.nights import HOURS

# Judgement: nobody knows how long a leak would have run. A year is the usual cycle of surveys. The dictionary and the
# page's words quote it.
_HORIZON_DAYS = 365
_PROBLEMS_SHOWN = 5

Row = dict[str, object]


def store_results(site: Site, lake: LakeWriter, rules: str, *, are_placed: bool, places_hold: bool) -> None:
    """With `places_hold` the models and settings are as they were, so stored places and distances still hold.

    With `are_placed`, the records have not changed either.
    """
    every_alert = f"""(FROM (
        SELECT * EXCLUDE (field_state), false AS withdrawn FROM {lake.table("alerts")}
        UNION ALL SELECT * EXCLUDE (field_state), true FROM {lake.table("withdrawn_alerts")}
    ) LEFT JOIN {field_states_sql(lake)} USING (alert_id))"""
    alerts = {row[0]: Alert(*row) for row in lake.rows(f"SELECT {', '.join(Alert._fields)} FROM {every_alert}")}
    mains = Mains(site, lake)
    if not are_placed:
        placed = _placed(site, lake, mains, alerts, _stored_places(lake) if places_hold else {})
        _store(lake, "placed_repairs", [asdict(repair) for repair in placed])
    repairs = [Repair(**row) for row in lake.records(f"FROM {lake.table('placed_repairs')} ORDER BY day, repair_id")]
    newest = max(lake.days("leak_watch"), default=date.min)
    misses = _Misses(lake, mains, places_hold=places_hold)
    matches = match_repairs(repairs, alerts, newest, misses.miss_m)
    events = read_events(lake)
    savings = measure_savings(site, lake, repairs, events, rules)

    own_savings = {
        repair.repair_id: one if len(run.repairs) == 1 or one.unmeasured else Measured(None, None, "together")
        for run, one in savings.items()
        for repair in run.repairs
    }
    rows = [
        asdict(repair)
        | _match_columns(repair, match, misses)
        | own_savings.get(repair.repair_id, Measured(None, None, "no_district"))._asdict()
        for repair, match in zip(repairs, matches, strict=True)
    ]
    _store(lake, "repairs", rows)
    runs = sorted(savings, key=lambda run: (run.first_day, run.district))
    _store(lake, "repair_savings", [_saving_row(site, run, savings[run], newest) for run in runs])
    lake.replace("repair_summary", summary_sql(lake, every_alert))
    _store(lake, "rate_of_rise", rise_rows(site, lake, repairs, events))


class _Misses:
    """How far each repair lay from an alert's best place, as that stood on the eve of the repair."""

    def __init__(self, lake: Lake, mains: Mains, *, places_hold: bool) -> None:
        self._mains = mains
        self._estimates: dict[str, list[tuple[date, str | None]]] = dict(
            lake.rows(f"""SELECT alert_id, list((day, if(located, best_pipe, NULL)) ORDER BY day)
                FROM {lake.table("leak_estimates")} GROUP BY alert_id""")
        )
        stored = lake.rows(f"""SELECT (day, district, pipe, estimated_pipe), miss_m
            FROM {lake.table("repairs")} WHERE problem IS NULL""")
        self._known: dict[tuple[date, str | None, str, str], float | None] = dict(stored) if places_hold else {}

    def estimated_pipe(self, repair: Repair, alert: Alert) -> str | None:
        earlier = [pipe for day, pipe in self._estimates.get(alert.alert_id, ()) if day < repair.day]
        return earlier[-1] if earlier else None

    def miss_m(self, repair: Repair, alert: Alert) -> float | None:
        if repair.pipe is None or repair.problem or (pipe := self.estimated_pipe(repair, alert)) is None:
            return None
        if (key := (repair.day, repair.district, repair.pipe, pipe)) not in self._known:
            self._known[key] = self._mains.distance_m(repair, pipe)
        return self._known[key]


def _stored_places(lake: Lake) -> dict[str, dict[str, Any]]:
    """By the id of a line of the log, which stands for its day and place. An alert that it names may have changed."""
    rows = lake.records(f"""SELECT repair_id, district, pipe, problem
        FROM {lake.table("placed_repairs")} WHERE NOT entered AND alert_id IS NULL""")
    return {row.pop("repair_id"): row for row in rows}


def _placed(
    site: Site, lake: Lake, mains: Mains, alerts: Mapping[str, Alert], known: Mapping[str, dict[str, Any]]
) -> list[Repair]:
    """Lines of the log with a `known` place open no model, so a new line costs the same however long the log is."""
    districts = {alert_id: alert.district for alert_id, alert in alerts.items()}
    entries = f"""SELECT * EXCLUDE (entered_at, undone_at, entered_by), true AS entered
        FROM {lake.table("entered_repairs")} WHERE undone_at IS NULL"""
    entered = mains.place([Repair(**row) for row in lake.records(entries)], districts)
    lines = [Repair(**row) for row in lake.records(f"FROM {lake.table('listed_repairs')} ORDER BY line")]
    new = [one for one in lines if one.alert_id or one.repair_id not in known]
    placed = {one.repair_id: one for one in mains.place(new, districts)}
    listed = [placed.get(one.repair_id) or replace(one, **known[one.repair_id]) for one in lines]
    doubtful = [repair for repair in listed if repair.problem]
    for repair in doubtful[:_PROBLEMS_SHOWN]:
        log.warning("%s, line %s: %s", site.settings.repair_log, repair.line, repair.problem)
    if len(doubtful) > _PROBLEMS_SHOWN:
        log.warning("%d more repairs have a `problem` in the table repairs.", len(doubtful) - _PROBLEMS_SHOWN)
    return merged(listed, entered)


def _match_columns(repair: Repair, match: Match, misses: _Misses) -> Row:
    row: Row = {"matched_by": match.matched_by, "alert_id": None, "candidates": " ".join(match.candidates) or None}
    if (alert := match.alert) is None:
        return row
    return row | {
        "alert_id": alert.alert_id,
        "awareness_days": (alert.raised_on - alert.started_on).days,
        "repair_days": (repair.day - alert.raised_on).days if repair.day >= alert.raised_on else None,
        "estimated_pipe": misses.estimated_pipe(repair, alert),
        "miss_m": misses.miss_m(repair, alert),
    }


def _saving_row(site: Site, run: Run, measured: Measured, newest: date) -> Row:
    row: Row = {"district": run.district, "first_day": run.first_day, "last_day": run.last_day}
    row |= {"repairs": len(run.repairs), **measured._asdict()}
    m3_per_h, limit95_m3_per_h, _ = measured
    if m3_per_h is None or limit95_m3_per_h is None:
        return row
    days = min(max((newest - run.last_day).days, 0), _HORIZON_DAYS)
    price = site.settings.on(run.last_day).district[run.district].production_cost_per_m3
    return row | {
        "saved_days": days,
        "saved_m3": m3_per_h * HOURS * days,
        "saved_limit95_m3": limit95_m3_per_h * HOURS * days,
        "saved_cost": None if price is None else price * m3_per_h * HOURS * days,
    }


def _store(lake: LakeWriter, name: str, rows: Sequence[Row]) -> None:
    lake.replace(name, pa.Table.from_pylist(rows, TABLES[name].arrow_schema()))
