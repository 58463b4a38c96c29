"""`study scenario`: applies a file's changes to the day, and reports who loses supply."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.report.drawing.page import Dashed, Line
from pipeline.studies import files
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.leakage import Leak
from twin.hydraulics.scenario import CLOSED, OPEN, Scenario, Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver, solve
from twin.studies.day import emptied_tanks
from twin.studies.edits import with_diameters
from twin.studies.service import Impact, delivered_m3_per_h, demand_nodes, impact, lowest_pressure, stored_m3

BURST_EXPONENT = 0.5  # an orifice: Q = K·√p
_NODE_COLUMNS = {
    "node": "node",
    "customers": "customers",
    "affected_hours": "affected h",
    "hours_without_water": "no water h",
    "supply_lost_m3": "lost m3",
    "lowest_pressure_m": "lowest m",
}


@dataclass(eq=False)
class _Changes:
    """Collects a file's changes into one scenario. Arrays are periods by nodes."""

    base: BaseCase
    real: Solution
    scenario: Scenario
    wanted: Floats  # the factor on what customers want
    allowed: Floats  # the share of that which rationing leaves them
    bursts: Floats  # their coefficients

    def add(self, kind: str, change: object) -> None:
        network, real = self.base.network, self.real
        match change:
            case files.Switch():
                for link in change.links:
                    if kind == "open" and network.link_kinds[network.link(link)] == "cv":
                        raise SettingsError(f"'{link}' has a check valve, which opens by itself. Leave it out.")
                    self.scenario = self.scenario.with_setting(
                        link, self._during(change, CLOSED if kind == "close" else OPEN)
                    )
            case files.Setting():
                self.scenario = self.scenario.with_setting(change.link, self._settings(change))
            case files.Head():
                self.scenario = self.scenario.with_head(change.node, self._heads(change))
            case files.Demand():
                self.wanted *= 1 + (change.factor - 1) * self._shares_by_node(change)
            case files.Drought():
                self.allowed *= 1 - change.cut_pct / 100 * self._shares_by_node(change)
            case files.Burst():
                node = network.node(change.node)
                pressure_m = real.by_period(real.pressure_m[:, node]).mean()
                if not (network.is_junction[node] and pressure_m > 0):
                    raise SettingsError(f"'{change.node}' is not a junction under pressure. Name another node.")
                self.bursts[:, node] += change.flow_m3_per_h / pressure_m**BURST_EXPONENT * self._period_shares(change)
            case files.Resize():
                self.scenario = with_diameters(self.scenario, dict.fromkeys(change.links, change.diameter_mm))

    def finished(self) -> Scenario:
        scenario = self.scenario.with_demand_scaled(self.wanted * self.allowed)
        bursts = (Leak(self.bursts, BURST_EXPONENT),) if self.bursts.any() else ()
        return replace(scenario, leaks=scenario.leaks + bursts)

    def _during(self, change: files.Timed, value: float) -> Schedule:
        """`value` while the change lasts, and NaN, which leaves the day as it was, at other times."""
        times_s = np.array(sorted({0, change.start, change.end} - {DAY_S}))
        if change.start < change.end:
            inside = (times_s >= change.start) & (times_s < change.end)
        else:
            inside = (times_s >= change.start) | (times_s < change.end)
        on = self.base.clock.on_run(Schedule(times_s, np.where(inside, 1.0, np.nan)))
        return Schedule(on.times_s, on.values * value)

    def _period_shares(self, change: files.Timed) -> Floats:
        """Of each period, the part that the change covers."""
        minutes = self._during(change, 1.0).at(np.arange(0, self.scenario.duration_s, 60))
        return np.asarray(np.nan_to_num(minutes).reshape(self.scenario.periods, -1).mean(axis=1))

    def _shares_by_node(self, change: files.Placed) -> Floats:
        """Periods by nodes: the share of each that the change covers, and zero at nodes that it does not reach."""
        nodes = self.base.inside(change.district)
        if change.nodes is not None:
            nodes = np.isin(np.arange(len(nodes)), [self.base.network.node(name) for name in change.nodes])
        return np.outer(self._period_shares(change), nodes)

    def _settings(self, change: files.Setting) -> Schedule:
        network, link = self.base.network, self.base.network.link(change.link)
        if (kind := network.link_kinds[link]) in ("pipe", "cv", "gpv"):
            raise SettingsError(f"'{change.link}' is a {kind}, which has no setting. Use [[close]] or [[open]].")
        if change.value is not None:
            return self._during(change, change.value)
        switched = network.operated[link] or network.closed[link] or change.link in self.scenario.flows_m3_per_h
        real = Schedule.of(np.nan if switched else network.setting[link])
        if (measured := self.real.scenario.settings.get(change.link)) is not None:
            real = measured.over(real)
        by = self._during(change, change.change or 0.0)
        times_s = np.union1d(by.times_s, real.times_s.clip(0, self.scenario.duration_s - 1))
        if np.isnan(real.at(times_s)[np.isfinite(by.at(times_s))]).any():
            raise SettingsError(f"'{change.link}' has no steady or measured setting to change from. Give a `value`.")
        return Schedule(times_s, real.at(times_s) + by.at(times_s))

    def _heads(self, change: files.Head) -> Schedule:
        node, on = self.base.network.node(change.node), self._during(change, 1.0)
        if change.change_m is None or self.base.network.node_kinds[node] == "tank":
            times_s = on.times_s  # a tank is set to the head once, and then fills and drains
        else:
            times_s = np.union1d(on.times_s, self.real.time_s)
        real_m = Schedule(self.real.time_s, self.real.head_m[:, node]).at(times_s)
        return Schedule(
            times_s, on.at(times_s) * (real_m + (change.change_m or 0) if change.head_m is None else change.head_m)
        )


def study_scenario(base: BaseCase, path: Path, file: files.ScenarioFile, service_pressure_m: float | None) -> Findings:
    with Solver(base.network) as solver:
        real = base.solve(solver)
    shape = base.scenario.reference_m3_per_h.shape
    changes = _Changes(base, real, base.scenario, np.ones(shape), np.ones(shape), np.zeros(shape))
    for kind, entries in file:
        for number, change in enumerate(() if kind == "name" else entries, 1):
            try:
                changes.add(kind, change)
            except SettingsError as error:
                raise SettingsError(f"{path}: {kind}.{number}: {error}") from None
    changed = solve(changes.finished())
    if not changed.solved.any():
        raise NotSolvedError(
            f"{path}: no hour of this scenario has a hydraulic solution. {' '.join(changed.notes)} "
            "Try its changes one by one."
        )
    found = impact(real, changed, base.service_m(service_pressure_m), changes.wanted, changes.allowed)
    findings = base.findings(file.name or path.stem, f"scenario-{path.stem}")
    for note in changed.notes:
        if note not in real.notes:
            findings.warn(f"In the scenario: {note}")
    for tank, time_s in emptied_tanks(changed).items():
        findings.warn(f"In the scenario, the tank '{tank}' runs empty at {base.clock.label(time_s)}.")
    served, ids, customers = demand_nodes(base.scenario), base.network.node_ids, base.customers
    burst_flows = changes.bursts[changed.period] * np.fmax(changed.pressure_m, 0.0) ** BURST_EXPONENT
    days = {
        "real_day": _totals(real, np.zeros(len(real.time_s))),
        "scenario": _totals(changed, burst_flows.sum(axis=1)),
    }
    lowest_m = np.fmin.reduce(changed.pressure_m)
    order = np.lexsort((-found.affected_h, -found.supply_lost_m3))
    nodes = [
        {
            "node": ids[n],
            "customers": customers[n],
            "affected_hours": found.affected_h[n],
            "hours_without_water": found.without_water_h[n],
            "supply_lost_m3": found.supply_lost_m3[n],
            "lowest_pressure_m": lowest_m[n],
        }
        for n in order[found.affected_h[order] > 0]
    ]
    data: dict[str, Any] = {
        "supply_lost_m3": found.supply_lost_m3.sum(),
        "unserved_m3": found.unserved_m3.sum(),
        "leakage_change_m3": days["scenario"]["leakage_m3"] - days["real_day"]["leakage_m3"],
        "nodes_affected": len(nodes),
        "customers_affected": customers @ (found.affected_h > 0),
        "customers_without_water": customers @ (found.without_water_h > 0),
        "customer_hours": customers @ found.affected_h,
        "longest_hours": found.affected_h.max(),
        "storage_change_m3": stored_m3(changed) - stored_m3(real),
    }
    if found.unsolved_h:
        findings.fail(f"{found.unsolved_h:.2f} hours have no hydraulic solution, so the day's totals are unknown.")
        findings.say("The scenario was not solved for the whole day, so it is not known who loses supply.")
        if nodes:
            findings.say(f"In the hours that were solved, {len(nodes):,} nodes are affected. There may be more.")
        data, days["scenario"] = dict.fromkeys(data), dict.fromkeys(days["scenario"], np.nan)
    else:
        _summarise(findings, data, days, found, base)
    findings.data = data | {"unsolved_hours": found.unsolved_h, **days, "nodes": nodes}
    rows = [node | {"unsolved_hours": found.unsolved_h} for node in nodes]
    findings.rows("nodes", rows, node="node", columns=[*_NODE_COLUMNS, "unsolved_hours"])
    _draw_day(findings, base, real, changed)
    hours = np.where(found.affected_h > 0, found.affected_h, np.nan)
    findings.page.network_map("Time affected", base.network, nodes=hours, unit="h", warm=True)
    findings.page.network_map("Lowest pressure", base.network, nodes=np.where(served, lowest_m, np.nan), unit="m")
    if nodes:
        findings.table(_NODE_COLUMNS, nodes, printed=False)
    return findings


def _summarise(
    findings: Findings, data: dict[str, Any], days: dict[str, dict[str, float]], found: Impact, base: BaseCase
) -> None:
    columns = {"day": "", "consumption_m3": "use m3", "leakage_m3": "leakage m3", "burst_m3": "of it, bursts m3"}
    columns["lowest_pressure_m"] = "lowest m, if not cut off"
    findings.table(columns, [{"day": base.day_name, **days["real_day"]}, {"day": "scenario", **days["scenario"]}])
    findings.say(
        "Supply lost: {supply_lost_m3:,.1f} m3, of which {unserved_m3:,.1f} m3 is unserved demand.".format(**data)
    )
    if not days["real_day"]["consumption_m3"]:
        findings.say("Nothing is consumed on the unchanged day, so no supply can be lost.")
    elif not data["nodes_affected"]:
        findings.say("No customer is affected: none loses water, or falls further below the service pressure.")
    else:
        who = "{customers_affected:,.0f} customers at " if np.isfinite(base.customers).all() else ""
        findings.say(
            ("Affected: " + who + "{nodes_affected:,} nodes, for up to {longest_hours:.1f} hours.").format(**data)
        )
    if dry := int((found.without_water_h > 0).sum()):
        findings.say(f"{dry:,} of these nodes have no water at all, for up to {found.without_water_h.max():.1f} hours.")
    if abs(stored := data["storage_change_m3"]) >= 0.05:
        findings.say(
            f"The tanks end with {abs(stored):,.1f} m3 {'less' if stored < 0 else 'more'} than on the {base.day_name}."
        )


def _totals(run: Solution, burst_m3_per_h: Floats) -> dict[str, float]:
    return {
        "consumption_m3": float(run.volume_m3(delivered_m3_per_h(run)).sum()),
        "leakage_m3": float(run.volume_m3(run.leakage_m3_per_h).sum()),
        "burst_m3": float(run.duration_s @ burst_m3_per_h / HOUR_S),
        "lowest_pressure_m": lowest_pressure(run, demand_nodes(run.scenario))[0],
    }


def _draw_day(findings: Findings, base: BaseCase, real: Solution, changed: Solution) -> None:
    served, charts = demand_nodes(base.scenario), defaultdict(list)
    for kind, name, run in ((Line, "scenario", changed), (Dashed, base.day_name, real)):
        times, lowest_m = base.clock.axis(run.time_s, base.day), run.pressure_m[:, served]
        charts["Use", "m³/h"].append(kind(name, times, delivered_m3_per_h(run).sum(axis=1)))
        charts["Leakage", "m³/h"].append(kind(name, times, run.leakage_m3_per_h.sum(axis=1)))
        charts["Lowest pressure", "m"].append(kind(name, times, np.fmin.reduce(lowest_m, axis=1, initial=np.nan)))
    for (title, unit), lines in charts.items():
        findings.page.chart(title, lines, unit=unit, x_label="" if base.day else "hours")
