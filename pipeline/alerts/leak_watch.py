"""Runs the leak detectors over the lake's nights, and writes `leak_watch`."""

import json
from collections.abc import Sequence
from datetime import date
from typing import Any

import pyarrow as pa

from pipeline.alerts.finding import Finding, figure
from pipeline.alerts.nights import load_nights
from pipeline.alerts.places import bulk_sensors
from pipeline.console import progress
from pipeline.days import batches, day_number, numbered_day, shift
from pipeline.lake import Lake, LakeWriter
from pipeline.lake.state import Places
from schemas.settings.site import Settings
from schemas.tables.alerts import LEAK_WATCH, WATCH_STATES
from twin.detection.changes import Change
from twin.detection.explain import explain
from twin.detection.nights import HOURS, NIGHT, WINDOW_NIGHTS, Nights, end_hour
from twin.detection.robust import mean
from twin.detection.view import District, View
from twin.detection.watch import SENSITIVITIES, judge_night
from twin.losses.night_flow import night_use_allowance_m3_per_h

Row = dict[str, Any]


def watch_leaks(settings: Settings, lake: LakeWriter, places: Places, first: date) -> list[Finding]:
    """Judge the nights from `first` on. Gives every leak that was open on the eve of it, or is found later."""
    districts = watched_districts(settings, lake, places)
    days = lake.days("district_hours") if districts else []
    for table in (LEAK_WATCH, WATCH_STATES):
        lake.replace_days(table.name, set(lake.days(table.name)).difference(days), None)
    changes: dict[str, list[Change]] = {name: [] for name in districts}
    if eve := max((day for day in days if day < first), default=None):
        for name, text in lake.rows(f"SELECT district, changes FROM {lake.table('watch_states', eve, eve)}"):
            changes[name] = [Change(**fields) for fields in json.loads(text)]
    leaks = {(name, c.found_night): c for name, own in changes.items() for c in own if c.is_open}
    todo = [day for day in days if day >= first]
    with progress("Watching night flow", len(todo)) as advance:
        for batch in batches(todo, 0, {}):
            nights = load_nights(settings, lake, places, batch[0], batch[-1])
            rows, states = [], []
            for n, day in enumerate(batch):
                windows = {name: own.window(WINDOW_NIGHTS - 1 + n) for name, own in nights.items()}
                views = judge_night(
                    day_number(day), windows, districts, changes, SENSITIVITIES[settings.alerts.sensitivity]
                )
                for name, own in changes.items():
                    rows.append({"district": name, "day": day} | _watch_row(views[name], windows[name], own))
                    leaks |= {(name, c.found_night): c for c in own if c.is_open}
                    if own:
                        states.append({"district": name, "day": day, "changes": json.dumps(list(map(vars, own)))})
            _name_causes(settings, lake, rows)
            for table, made in ((LEAK_WATCH, rows), (WATCH_STATES, states)):
                lake.replace_days(table.name, batch, pa.Table.from_pylist(made, table.arrow_schema()))
            advance(len(batch))
    return [_finding(name, leak, settings.district[name].night_hour) for (name, _), leak in leaks.items()]


def watched_districts(settings: Settings, lake: Lake, places: Places) -> dict[str, District]:
    districts = {}
    for name, district in settings.district.items():
        if district.inflows:
            facts = lake.state.districts[name]
            allowance = night_use_allowance_m3_per_h(facts["households"], district.population, facts["businesses"])
            districts[name] = District(
                district.leak_exponent,
                district.night_use_m3_per_h or allowance or 0.0,
                places["neighbours"][name],
                places["possible_neighbours"][name],
            )
    return districts


def _watch_row(view: View | None, window: Nights, changes: Sequence[Change]) -> Row:
    row: Row = {}
    if view:
        row = {
            "night_level_m3_per_h": view.night_level_m3_per_h,
            "expected_m3_per_h": view.night_level_m3_per_h - view.excess_m3_per_h,
            "expected_limit95_m3_per_h": view.limit95_m3_per_h,
            "detectable_m3_per_h": view.detectable_m3_per_h,
        }
        if cause := explain(view, window, changes):
            row |= {"explanation": cause.cause, "explained_by": cause.neighbour, "explained_m3_per_h": cause.m3_per_h}
    if (supplied := mean(window.supplied_m3_per_h[-1, NIGHT])) != supplied:
        row |= {"explanation": "sensor_fault", "explained_by": None, "explained_m3_per_h": None}
    return row


def _name_causes(settings: Settings, lake: Lake, rows: Sequence[Row]) -> None:
    """Fill in the sensor or the meter behind each explanation."""
    if silent := [row for row in rows if row.get("explanation") == "sensor_fault"]:
        faults = lake.table("sensor_faults", silent[0]["day"], silent[-1]["day"])
        lost_s = dict(lake.rows(f"SELECT (subject, time::DATE), sum(epoch(end_time - time)) FROM {faults} GROUP BY 1"))
        sensors: dict[str, list[str]] = {}
        for name, tag in bulk_sensors(settings):
            sensors.setdefault(name, []).append(tag)
        for row in silent:
            longest_s, tag = max((lost_s.get((tag, row["day"]), 0), tag) for tag in sensors[row["district"]])
            # With no fault on record, the night has simply not arrived yet.
            row |= {"explained_by": tag} if longest_s else {"explanation": None}
    drawn: dict[tuple[date, int], list[Row]] = {}
    for row in rows:
        if row.get("explanation") == "metered_use":
            drawn.setdefault((row["day"], settings.district[row["district"]].night_hour), []).append(row)
    for (day, night_hour), own in drawn.items():
        end = end_hour(night_hour)
        start, past = (
            f"(TIMESTAMP '{day}' + INTERVAL ({end - HOURS + hour}) HOUR)::TIMESTAMPTZ"
            for hour in (NIGHT.start, NIGHT.stop)
        )
        largest = lake.rows(
            f"""SELECT district, max((m3_per_h, meter_id)) FROM (
                SELECT district, meter_id, avg(volume_m3) AS m3_per_h
                FROM {lake.table("consumption", shift(day, -1 if end - HOURS + NIGHT.start < 0 else 0), day)}
                JOIN {lake.table("meter_places")} USING (meter_id)
                WHERE time >= {start} AND time < {past} AND list_contains(?, district) GROUP BY ALL) GROUP BY ALL""",
            [[row["district"] for row in own]],
        )
        meters = dict(largest)
        for row in own:
            m3_per_h, meter = meters.get(row["district"], (0, None))
            row["explained_by"] = meter if m3_per_h >= row["explained_m3_per_h"] / 2 else None


def _finding(name: str, leak: Change, night_hour: int) -> Finding:
    def moment(hour: int) -> tuple[date, int]:
        day, clock = divmod(hour + end_hour(night_hour) - HOURS, HOURS)
        return numbered_day(day), clock

    started_on, clock = moment(leak.start_hour)
    m3_per_h, limit, growth = (
        leak.day_ratio * flow for flow in (leak.m3_per_h, leak.limit95_m3_per_h, leak.growth_m3_per_h_per_day)
    )
    flow = "Supply less metered use" if leak.metered else "Supply"
    size = f"{figure(m3_per_h)} ± {figure(limit)} m3/h"
    if leak.kind == "burst":
        evidence = f"{flow} stepped up by {size} at about {clock:02}:00 on {started_on} and stayed up"
    else:
        evidence = f"{flow} has grown by {size} since {started_on}, or {figure(growth)} m3/h a day"
    evidence += f": {leak.score:.0f} standard deviations beyond the usual scatter"
    evidence += ", after allowing for pressure." if leak.pressure_m else "."
    if leak.unconfirmed:
        evidence += " Meter reads are still due, and may show that it is a customer."
    if leak.end_hour is not None:
        evidence += f" It ended on {moment(leak.end_hour)[0]}."
    return Finding(
        name,
        leak.kind,
        name,
        started_on,
        numbered_day(leak.found_night),
        None if leak.cleared_night is None else numbered_day(leak.cleared_night),
        evidence,
        m3_per_h,
        limit,
        growth or None,
        leak.lost_m3,
    )
