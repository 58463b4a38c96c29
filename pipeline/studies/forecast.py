"""`study forecast`: where pressure will fall short, or a tank will run low, in the days after the data end."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time
from typing import Any

import numpy as np

from pipeline.daily.loaded import current_layout
from pipeline.days import shift
from pipeline.forecast.twin_days import ForecastDay, ForecastTwin, first_forecast_day
from pipeline.lake import Lake, literal, read_lake
from pipeline.report.drawing.charts import Series
from pipeline.report.drawing.page import Dashed, Line
from pipeline.site.asking import check_district
from pipeline.site.folder import Site
from pipeline.studies.base_case import BaseCase, choose_group, loaded_case, site_findings, twin_notes
from pipeline.studies.findings import Findings
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats
from twin.hydraulics.solution import Solution
from twin.network.districts import listed
from twin.studies.day import EMPTY_M
from twin.studies.service import delivered_m3_per_h, demand_nodes
from twin.studies.tanks import below_level

NORMAL_DAYS = 14  # Judgement: two of each weekday, and still of the season
# Judgement: a node is short of its normal when it lacks both of these. Ordinary days differ by less.
BELOW_NORMAL_M, BELOW_NORMAL_SHARE = 2.0, 0.1
_TANKS_DRAWN = 12
_CASES = {"forecast": "the forecast", "upper_bound": "its upper bound"}
_DAY_COLUMNS = {
    "case": "case",
    "day": "day",
    "like_day": "like day",
    "supplied_m3": "supply m3",
    "lowest_pressure_m": "lowest m",
    "lowest_node": "at",
    "nodes_short": "nodes short",
    "customers_short": "customers",
    "tanks_low": "tanks low",
}
_NODE_COLUMNS = {
    "case": "case",
    "day": "day",
    "node": "node",
    "district": "district",
    "customers": "customers",
    "short_hours": "short h",
    "times": "when",
    "lowest_pressure_m": "lowest m",
    "needed_m": "needs m",
    "basis": "by",
    "unserved_m3": "unserved m3",
}
_TANK_COLUMNS = {
    "case": "case",
    "day": "day",
    "tank": "tank",
    "lowest_level_m": "lowest m",
    "lowest_pct": "% full",
    "low_hours": "low h",
    "low_from": "low from",
    "empty_at": "empty at",
}
_Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Limits:
    needed_m: Floats  # by node; NaN for one that is not judged
    is_set: Flags  # by node: the user chose its pressure
    tanks: Sequence[str]
    low_tank_pct: float


def study_forecast(
    site: Site, day: date | None, district: str | None, service_pressure_m: float | None, low_tank_pct: float
) -> Findings:
    with read_lake(site) as lake:
        on = day or first_forecast_day(lake) or date.max
        if district is not None:
            check_district(site, district, on)
        group = choose_group(site, current_layout(site, lake, on), district)
        twin = ForecastTwin(site, lake, group, day)
        days = [day] if day else list(twin.like)
        runs = {case: [one for one in twin.days(case == "upper_bound") if one.day in days] for case in _CASES}
        notes = [note for one in days for note in twin_notes(lake, group, twin.like[one], is_like_day=True)]
        bases = {one: loaded_case(site, twin.like[one], forecast_day=one) for one in days}
        base = bases[days[0]]
        # Where customers are spread like the demand, a node's count would differ from one like day to the next.
        bases = {one: replace(own, customers=base.customers) for one, own in bases.items()}
        tanks = [name for name in base.network.tanks if name not in twin.replayed]
        limits = _Limits(*_needed_m(lake, base, twin.first, district, service_pressure_m), tanks, low_tank_pct)
    when = str(day) if day else f"{twin.first} to {twin.last}"
    name = f"forecast-{district}" if district else "forecast"
    findings = site_findings(site, "Pressures and tanks under the forecast", name, when, twin.notes)
    findings.network = base.network
    for note in dict.fromkeys(notes):
        findings.warn(note)
    findings.say(f"This is a forecast for {when}, from the data before {twin.first}.")
    _say_limits(findings, base, limits)
    tables: dict[str, list[_Row]] = {"days": [], "nodes": [], "tanks": []}
    for case, words in _CASES.items():
        solved = {run.day: run.solution for run in runs[case] if run.solution.solved.all()}
        for one in days:
            key = {"case": case, "day": one}
            summary = dict.fromkeys(_DAY_COLUMNS) | key | {"like_day": twin.like[one].day, "solved": one in solved}
            if solution := solved.get(one):
                nodes = [key | row for row in _short_nodes(bases[one], solution, limits)]
                levels = [key | row for row in _tank_rows(bases[one], solution, limits)]
                summary |= _summary(bases[one], solution, limits, nodes, levels)
                tables["nodes"] += nodes
                tables["tanks"] += levels
            tables["days"].append(summary)
        for run in runs[case]:
            for note in run.solution.notes:
                findings.warn(f"On {run.day}, under {words}: {note}")
        if unknown := ", ".join(str(one) for one in days if one not in solved):
            text = f"Under {words}, nothing is known of {unknown}: a step then or earlier has no hydraulic solution."
            findings.fail(text)
        if solved:
            lead = f"Under {words}" + (", on the days that were solved only" if unknown else "")
            _say_case(findings, lead, *([row for row in tables[t] if row["case"] == case] for t in ("nodes", "tanks")))
    findings.data = {"forecast_from": twin.first, **tables}
    findings.rows("days", tables["days"], node="lowest_node")
    findings.rows("nodes", tables["nodes"], node="node", columns=list(_NODE_COLUMNS))
    findings.rows("tanks", tables["tanks"], node="tank", columns=list(_TANK_COLUMNS))
    findings.table(_DAY_COLUMNS, [row for row in tables["days"] if row["case"] == "forecast"])
    findings.table(_DAY_COLUMNS, [row for row in tables["days"] if row["case"] != "forecast"])
    _draw(findings, bases, runs, limits)
    if tables["nodes"]:
        findings.table(_NODE_COLUMNS, tables["nodes"])
    if low := [row for row in tables["tanks"] if row["low_hours"]]:
        findings.table(_TANK_COLUMNS, low)
    return findings


def _needed_m(
    lake: Lake, base: BaseCase, first: date, district: str | None, given_m: float | None
) -> tuple[Floats, Flags]:
    """The pressure below which each node is short, and whether the user chose it. Else it follows from its normal."""
    assert base.site and base.loaded
    set_m = np.full(len(base.customers), np.nan if given_m is None else given_m)
    for name, inside in base.districts.items():
        if given_m is None and (own_m := base.site.settings.district[name].reference_pressure_m) is not None:
            set_m[inside] = own_m
    normal_m = np.fmin.reduce(base.loaded.loading.solution.pressure_m)  # for a node that the lake has no results of
    since, until = shift(first, -NORMAL_DAYS), shift(first, -1)
    twin_days = lake.table("twin_days", since, until)
    # The normal is the lowest that a node reached on some weekday in both weeks: a weekly peak is normal, and a new
    # burst is not. Days under another calibration have other pressures, and say nothing of it.
    for node, lowest_m in lake.rows(f"""
        WITH alike AS (
            SELECT district, day FROM {twin_days} WHERE solved_hours >= 23
                AND district IN ({", ".join(map(literal, base.districts))})
            QUALIFY calibration IS NOT DISTINCT FROM first(calibration) OVER (PARTITION BY district ORDER BY day DESC)
        ), hours AS (
            SELECT district, node, pressure_m, timezone({literal(lake.timezone)}, time)::DATE AS day
            FROM {lake.table("node_results", since, until)} WHERE pressure_m IS NOT NULL
        ), lowest AS (SELECT node, day, min(pressure_m) AS m FROM hours JOIN alike USING (district, day) GROUP BY ALL)
        SELECT node, min(m) FROM (SELECT node, max(m) AS m FROM lowest GROUP BY node, dayofweek(day)) GROUP BY node"""):
        if node in base.network.node_index:
            normal_m[base.network.node_index[node]] = lowest_m
    below_normal_m = np.maximum(normal_m - np.maximum(BELOW_NORMAL_M, BELOW_NORMAL_SHARE * normal_m), 0.0)
    needed_m = np.where(np.isnan(set_m), below_normal_m, set_m)
    return np.where(base.inside(district), needed_m, np.nan), ~np.isnan(set_m)


def _short_nodes(base: BaseCase, run: Solution, limits: _Limits) -> Iterator[_Row]:
    """The worst first. A node that is cut off is short, and has no pressure."""
    is_short = (run.reference_m3_per_h > 0) & ~(run.pressure_m >= limits.needed_m) & np.isfinite(limits.needed_m)
    hours, lowest_m = run.duration_s @ is_short / HOUR_S, run.pressure_m.min(axis=0)
    unserved_m3 = run.volume_m3(run.deficit_m3_per_h * is_short)
    district_of = {node: name for name, inside in base.districts.items() for node in np.flatnonzero(inside).tolist()}
    edges_s = np.append(run.time_s, run.scenario.duration_s)
    order = np.argsort(np.nan_to_num(lowest_m - limits.needed_m, nan=-np.inf), kind="stable")
    for node in order[hours[order] > 0].tolist():
        spans_s = edges_s[np.flatnonzero(np.diff(is_short[:, node], prepend=False, append=False))].reshape(-1, 2)
        yield {
            "node": base.network.node_ids[node],
            "district": district_of.get(node),
            "customers": base.customers[node],
            "short_hours": hours[node],
            "times": [f"{_label(base, start_s)}-{_label(base, end_s)}" for start_s, end_s in spans_s.tolist()],
            "lowest_pressure_m": lowest_m[node],
            "needed_m": limits.needed_m[node],
            "basis": "service_pressure" if limits.is_set[node] else "normal",
            "unserved_m3": unserved_m3[node],
        }


def _label(base: BaseCase, time_s: float) -> str:
    return "24:00" if time_s >= len(base.clock.starts_s) * HOUR_S else base.clock.label(round(time_s))


def _levels_m(run: Solution, tank: str) -> Floats:
    """At the start of each step, and at the day's end."""
    return np.append(run.pressure_m[:, run.scenario.network.node(tank)], run.end_levels_m[tank])


def _tank_rows(base: BaseCase, run: Solution, limits: _Limits) -> Iterator[_Row]:
    times_s = np.append(run.time_s, run.scenario.duration_s)
    for name in limits.tanks:
        tank, levels_m = base.network.tanks[name], _levels_m(run, name)
        ends_m = [tank.min_level_m, tank.max_level_m]
        volumes_m3, (empty_m3, full_m3) = (np.interp(m, tank.levels_m, tank.volumes_m3) for m in (levels_m, ends_m))
        full_pct = 100 * (volumes_m3 - empty_m3) / max(full_m3 - empty_m3, 1e-9)
        low_s, low_from_s = below_level(times_s, full_pct, limits.low_tank_pct)
        empty_s = times_s[levels_m < tank.min_level_m + EMPTY_M]
        yield {
            "tank": name,
            "lowest_level_m": levels_m.min(),
            "lowest_pct": full_pct.min(),
            "low_hours": low_s / HOUR_S,
            "low_from": None if low_from_s is None else _label(base, low_from_s),
            "empty_at": _label(base, empty_s[0]) if len(empty_s) else None,
            "end_level_m": levels_m[-1],
        }


def _judged(run: Solution, limits: _Limits) -> Flags:
    return np.asarray(demand_nodes(run.scenario) & np.isfinite(limits.needed_m))


def _summary(base: BaseCase, run: Solution, limits: _Limits, nodes: list[_Row], tanks: list[_Row]) -> _Row:
    in_districts, judged = np.any(list(base.districts.values()), axis=0), np.flatnonzero(_judged(run, limits))
    lowest_m = run.pressure_m[:, judged].min(axis=0)  # NaN for a node that is cut off, which argmin takes first
    return {
        "supplied_m3": run.volume_m3(delivered_m3_per_h(run) + run.leakage_m3_per_h) @ in_districts,
        "lowest_pressure_m": lowest_m.min() if len(judged) else None,
        "lowest_node": base.network.node_ids[judged[lowest_m.argmin()]] if len(judged) else None,
        "nodes_short": len(nodes),
        "customers_short": float(sum(row["customers"] for row in nodes)),
        "tanks_low": sum(row["low_hours"] > 0 for row in tanks) if tanks else None,
    }


def _say_limits(findings: Findings, base: BaseCase, limits: _Limits) -> None:
    by_rule: dict[str, list[str]] = {}
    normal = (
        f"{BELOW_NORMAL_M:g} m and {BELOW_NORMAL_SHARE:.0%} below its own normal lowest, as no service pressure is set "
        "(give --service-pressure, or set reference_pressure_m)"
    )
    for name, inside in base.districts.items():
        if len(judged := np.flatnonzero(inside & np.isfinite(limits.needed_m))):
            rule = f"below {limits.needed_m[judged[0]]:g} m" if limits.is_set[judged[0]] else normal
            by_rule.setdefault(rule, []).append(name)
    for rule, names in by_rule.items():
        findings.say(f"In {listed(names)}, a node is short when it is {rule}.")
    if limits.tanks:
        findings.say(f"A tank is low with under {limits.low_tank_pct:g}% of its usable volume.")


def _say_case(findings: Findings, lead: str, nodes: list[_Row], tanks: list[_Row]) -> None:
    if nodes:
        customers = {row["node"]: row["customers"] for row in nodes}
        whose = f", with {count:,.0f} customers" if np.isfinite(count := sum(customers.values())) else ""
        first = min(nodes, key=lambda row: (row["day"], row["times"][0]))
        findings.say(
            f"{lead}, pressure falls short at {listed(customers)}{whose}, first on {first['day']:%A} {first['day']} "
            f"at {first['times'][0][:5]}."
        )
    else:
        findings.say(f"{lead}, no pressure falls short.")
    for key, verb in (("low_from", "is low from"), ("empty_at", "is empty at")):
        for name in dict.fromkeys(row["tank"] for row in tanks if row[key]):
            row = next(row for row in tanks if row["tank"] == name and row[key])
            findings.say(f"{lead}, the tank '{name}' {verb} {row[key]} on {row['day']:%A} {row['day']}.")
    if tanks and not any(row["low_from"] for row in tanks):
        findings.say(f"{lead}, no tank runs low.")


def _draw(
    findings: Findings, bases: Mapping[date, BaseCase], runs: Mapping[str, list[ForecastDay]], limits: _Limits
) -> None:
    page, network = findings.page, next(iter(bases.values())).network
    charts: dict[str, list[Series]] = {}
    for kind, (case, words) in zip((Line, Dashed), _CASES.items(), strict=True):
        times: list[datetime] = []
        series: dict[str, list[float]] = {}
        lowest_m = np.full(len(network.node_ids), np.nan)
        for run in (run for run in runs[case] if run.solution.solved.all()):
            solution, judged = run.solution, _judged(run.solution, limits)
            times += [*bases[run.day].clock.axis(solution.time_s, run.day), datetime.combine(shift(run.day, 1), time())]
            pressure_m = np.nan_to_num(solution.pressure_m)  # a node that is cut off has none
            by_step_m = np.fmin.reduce(pressure_m[:, judged], axis=1, initial=np.nan)
            series.setdefault("Lowest pressure", []).extend([*by_step_m, by_step_m[-1]])
            for tank in limits.tanks[:_TANKS_DRAWN]:
                series.setdefault(f"Level of {tank}", []).extend(_levels_m(solution, tank))
            lowest_m = np.fmin(lowest_m, np.where(judged, pressure_m.min(axis=0), np.nan))
        for title, values in series.items():
            charts.setdefault(title, []).append(kind(case.replace("_", " "), times, values))
        if (lacking_m := limits.needed_m - lowest_m)[np.isfinite(lowest_m)].max(initial=0.0) > 0:
            short_m = np.where(lacking_m > 0, lacking_m, np.nan)
            page.network_map(f"Pressure lacking under {words}", network, nodes=short_m, unit="m", warm=True)
        if times:
            page.network_map(f"Lowest pressure under {words}", network, nodes=lowest_m, unit="m")
    for title, lines in charts.items():
        page.chart(title, lines, unit="m")
