"""`study isolate`: which valves to shut for work on a link, and which customers to warn."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pipeline.lake import read_lake
from pipeline.location.shutoff import Shutoff, meters_in_service, open_segments, shutoff
from pipeline.studies.base_case import BaseCase
from pipeline.studies.criticality import real_run, span_words
from pipeline.studies.findings import Findings
from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.network.districts import listed
from twin.studies.criticality import Outage, supply_of, with_outage
from twin.studies.service import NOTICED_DROP_M, demand_nodes, impact

_Row = dict[str, Any]
_REASONS = {
    "segment": "in the segment",
    "cut_off": "cut off behind it",
    "runs_dry": "without water for a time",
    "low_pressure": "left with low pressure",
}


def study_isolate(
    base: BaseCase,
    link: str,
    valves_file: Path | None,
    crs: str | None,
    clock_hour: int | None,
    service_pressure_m: float | None,
) -> Findings:
    network, index, meters = base.network, base.network.link(link), _meters(base)
    valves_file = valves_file or base.valves_file
    with Solver(network) as solver:
        real = real_run(base, solver, clock_hour)
        segments, warnings = open_segments(network, valves_file, crs or base.crs, supply_of(real))
        closed = solver.solve(with_outage(real.scenario, Outage.of_segment(segments.isolation(index))))
    plan = shutoff(segments, link, meters)
    findings = base.findings(f"Isolating {link}", f"isolate-{link}")
    findings.inputs += filter(None, [valves_file])
    for warning in (*warnings, *_caveats(plan, meters)):
        findings.warn(warning)

    reasons, unserved_m3, is_solved = dict(plan.nodes), None, bool(closed.solved.all())
    if is_solved:
        others, unserved_m3 = _left_short(real, closed, base.service_m(service_pressure_m))
        reasons |= {node: reason for node, reason in others.items() if node not in reasons}
    else:
        findings.fail(
            f"With these valves shut the network cannot be solved, so who else is left short is unknown. "
            f"{' '.join(closed.notes)}"
        )
    nodes = _node_rows(base, reasons, closed, meters)
    customers = None
    if meters is not None:
        warned = meters[meters["node"].isin(list(reasons))]
        customers = [
            {"meter_id": meter, "node": node, "reason": reasons[node]}
            for meter, node in zip(warned["meter_id"], warned["node"], strict=True)
        ]
        customers.sort(key=lambda row: list(_REASONS).index(row["reason"]))
    valves = [valve._asdict() for valve in plan.valves]
    findings.data = {
        "link": link,
        "links": plan.links,
        "valves_assumed": bool(segments.assumed),
        "valves": valves,
        "sources": plan.sources,
        "solved": is_solved,
        "unserved_m3": unserved_m3,
        "nodes": nodes,
        "customers": customers,
    }
    findings.rows("valves", valves, node="node")
    findings.rows("links", [{"link": name} for name in plan.links], link="link")
    findings.rows("nodes", nodes, node="node")
    if customers is not None:
        findings.rows("customers", customers, node="node", columns=["meter_id", "node", "reason"])
    _describe(findings, base, link, plan, nodes, customers)
    if is_solved:
        findings.say(f"Shut for {span_words(clock_hour)}, it leaves {unserved_m3:,.1f} m3 unserved.")
    return findings


def _meters(base: BaseCase) -> pd.DataFrame | None:
    if base.site is None or base.day is None:
        return None
    with read_lake(base.site) as lake:
        return meters_in_service(lake, base.day, base.districts)


def _caveats(plan: Shutoff, meters: pd.DataFrame | None) -> list[str]:
    caveats = []
    if plan.sources:
        caveats.append(f"No known valve lies between the segment and {listed(plan.sources)}. Shut that supply off too.")
    if meters is not None and (unplaced := int(meters["node"].isna().sum())):
        caveats.append(
            f"{unplaced:,} meters of the register are on no node, so they are not listed, but may be affected."
        )
    return caveats


def _left_short(real: Solution, closed: Solution, service_m: Floats) -> tuple[dict[str, str], float]:
    """The nodes that the solve shows to be harmed, with the reason, and the demand that is left unserved."""
    found = impact(real, closed, service_m)
    before_m, after_m = (np.fmin.reduce(run.pressure_m, axis=0) for run in (real, closed))
    # Any closure moves the times at which pumps switch, and so the times at which a weak node far away is short.
    # That is no reason to warn it, unless its worst is worse.
    is_worse = (before_m >= service_m) | (after_m < before_m - NOTICED_DROP_M)
    is_low = (found.affected_h > 0) & is_worse
    reasons = np.select([found.without_water_h > 0, is_low], ["runs_dry", "low_pressure"], "")
    node_ids = real.scenario.network.node_ids
    short = {node_ids[node]: str(reasons[node]) for node in np.flatnonzero(reasons != "")}
    return short, round(float(found.unserved_m3.sum()), 3)


def _node_rows(base: BaseCase, reasons: dict[str, str], closed: Solution, meters: pd.DataFrame | None) -> list[_Row]:
    """Of the nodes that have demand or meters."""
    network, has_demand = base.network, demand_nodes(base.scenario)
    metered = set() if meters is None else set(meters["node"].dropna())
    lowest_m = np.fmin.reduce(closed.pressure_m, axis=0)
    rows: list[_Row] = [
        {
            "node": name,
            "reason": reason,
            "customers": base.customers[node],
            "lowest_pressure_m": lowest_m[node] if reason == "low_pressure" else None,
        }
        for name, reason in reasons.items()
        if has_demand[node := network.node_index[name]] or name in metered
    ]
    return sorted(rows, key=lambda row: list(_REASONS).index(row["reason"]))


def _describe(
    findings: Findings, base: BaseCase, link: str, plan: Shutoff, nodes: list[_Row], customers: list[_Row] | None
) -> None:
    network = base.network
    length_m = sum(network.length_m[network.link_index[name]] for name in plan.links)
    findings.say(f"The segment of '{link}' has {length_m:,.0f} m of main: {listed(plan.links)}.")
    # A crew needs every valve, so these are sentences: a printed table shows only its first rows.
    for side, words in (
        ("supply", "Shut"),
        ("cut_off", "To keep the mains beyond from draining, shut"),
        ("closed", "Keep shut"),
    ):
        names = [
            f"the valve on '{valve.link}' at '{valve.node}'"
            if valve.valve is None
            else f"'{valve.valve}'" + (f" ({valve.kind})" if valve.kind != "valve" else "")
            for valve in plan.valves
            if valve.side == side
        ]
        if names:
            findings.say(f"{words}: {', '.join(names)}.")
    columns = {name: name for name in ("valve", "kind", "link", "node", "side")}
    findings.table(columns, [valve._asdict() for valve in plan.valves], printed=False)
    for reason, words in _REASONS.items():
        if own := [row for row in nodes if row["reason"] == reason]:
            count = sum(row["customers"] for row in own)
            whose = f", with {count:,.0f} customers" if np.isfinite(count) else ""
            findings.say(f"Demand nodes {words}: {len(own):,}{whose}.")
    marks = {valve.valve or f"{valve.link} at {valve.node}": valve.node for valve in plan.valves}
    findings.page.network_map("The segment", network, links=dict.fromkeys(plan.links, 1.0), marks=marks, warm=True)
    if nodes:
        columns = {"node": "node", "reason": "reason", "customers": "customers", "lowest_pressure_m": "lowest m"}
        findings.table(columns, nodes, printed=not customers)
    if customers:
        findings.table({"meter_id": "meter", "node": "node", "reason": "reason"}, customers)
