"""`study fire`: tests hydrants against a residual pressure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.report.drawing.page import Dashed, Line
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from pipeline.studies.hydrants import Hydrant, listed_hydrants, named_hydrants, tagged_hydrants
from pipeline.studies.sweep import check_size, sweep
from schemas.errors import SettingsError
from twin.hydraulics.solver import Solver
from twin.network.districts import listed
from twin.studies.day import hour_state, peak_time_s, solved
from twin.studies.edits import with_split_pipes
from twin.studies.fire import Draw, FireFlow, FireTest

_STATES_PER_NODE = 6  # about the solutions that finding one node's available flow takes


@dataclass(frozen=True)
class FireRequest:
    """What the user asked of `study fire`. With no hydrants named, listed or tagged, each junction is one."""

    together: Sequence[str]
    list_file: Path | None
    tag: str | None
    district: str | None
    flow_m3_per_h: float
    residual_m: float
    clock_hour: int | None
    crs: str | None  # of the model, in place of the site's


def study_fire(base: BaseCase, request: FireRequest, workers: int | None) -> Findings:
    hydrants = _hydrants(base, request)
    scenario, joints = with_split_pipes(base.scenario, (h.place for h in hydrants if not isinstance(h.place, str)))
    base = base.on(scenario)
    nodes = [h.place if isinstance(h.place, str) else joints[h.place] for h in hydrants]
    flows = [hydrant.flow_m3_per_h or request.flow_m3_per_h for hydrant in hydrants]
    draws = [Draw([node], flow) for node, flow in zip(nodes, flows, strict=True)]
    if request.together:
        draws = [Draw(nodes, request.flow_m3_per_h)]
    network, hour = base.network, base.hour(request.clock_hour)
    time_s = peak_time_s(base.scenario, hour)
    check_size(network, len(draws), _STATES_PER_NODE, "Name a --district or a --tag, or list the --hydrants.")
    with Solver(network) as solver:
        day = base.solve(solver, until_s=time_s)
        before = solved(solver.solve(hour_state(solver, day, hour)), f"the state at {base.clock.label(time_s)}")
        test = FireTest(before, request.residual_m)
        results = sweep("Opening hydrants", solver, test, draws, workers)
        chosen_by = request.list_file.stem if request.list_file else request.tag
        findings = base.findings(
            "Fire flow", "-".join(["fire", *(request.together or filter(None, [chosen_by, request.district]))])
        )
        places = {node: hydrant.where for node, hydrant in zip(nodes, hydrants, strict=True)}
        findings.places = {name: node for node, name in places.items()}
        each = [(result, pressure_m) for result in results for pressure_m in result.pressures_m]
        findings.data = rows = [
            {
                **({"hydrant": hydrant.name} if request.list_file else {}),
                "node": hydrant.where,
                "flow_m3_per_h": flow,
                "static_pressure_m": before.pressure_m[0, network.node(node)],
                "pressure_m": pressure_m,
                "passes": result.passes,
                "available_m3_per_h": result.available_m3_per_h,
                "limited_by": places.get(result.limited_by or "", result.limited_by),
                "reason": result.reason,
                "warnings": " ".join(result.notes) or None,
            }
            for hydrant, node, flow, (result, pressure_m) in zip(hydrants, nodes, flows, each, strict=True)
        ]
        _caveats(findings, [hydrant.name for hydrant in hydrants], [result for result, _ in each])
        wanted = f"{flows[0]:g} m3/h" if len(set(flows)) == 1 else "their flow"
        asked = f"{wanted} with {request.residual_m:g} m left, at {base.clock.label(time_s)}"
        if request.together:
            if (passes := results[0].passes) is not None:
                findings.say(f"The hydrants {'can' if passes else 'cannot'} each give {asked}.")
            _draw_together(findings, solver, test, draws[0], places, results[0].available_m3_per_h)
        else:
            rows.sort(key=lambda row: np.nan_to_num(row["available_m3_per_h"], nan=-1.0))
            verdicts = [result.passes for result in results if result.passes is not None]
            what = "hydrants" if request.list_file or request.tag else "nodes"
            untold = f" {len(results) - len(verdicts):,} more have no result." if len(verdicts) < len(results) else ""
            findings.say(f"{sum(verdicts):,} of {len(verdicts):,} {what} can give {asked}.{untold}")
            available = {node: result.available_m3_per_h for node, result in zip(nodes, results, strict=True)}
            _draw_one_by_one(findings, base, rows, available, what)
    columns = {"hydrant": "hydrant", "node": "node"} | ({"flow_m3_per_h": "wanted m3/h"} if len(set(flows)) > 1 else {})
    columns |= {"static_pressure_m": "before m", "pressure_m": "drawing m", "passes": "passes"}
    findings.table(columns | {"available_m3_per_h": "available m3/h", "limited_by": "limited by", "reason": ""}, rows)
    findings.rows("hydrants", rows, node="node")
    return findings


def _hydrants(base: BaseCase, request: FireRequest) -> list[Hydrant]:
    network, inside = base.network, base.inside(request.district)
    if sum(map(bool, (request.together, request.list_file, request.tag))) > 1:
        raise SettingsError("Give one of --hydrant, which draw together, and --hydrants or --tag, which draw in turn.")
    if request.together:
        return named_hydrants(network, request.together)
    if request.list_file is not None:
        return listed_hydrants(network, request.list_file, request.crs or base.crs)
    if request.tag is None:
        return [Hydrant(network.node_ids[n], network.node_ids[n]) for n in np.flatnonzero(network.is_junction & inside)]
    if not (tagged := [h for h in tagged_hydrants(network, request.tag) if inside[network.node(h.name)]]):
        raise SettingsError(f"No junction of '{request.district}' has the tag '{request.tag}'. Drop --district.")
    return tagged


def _caveats(findings: Findings, names: Sequence[str], results: Sequence[FireFlow]) -> None:
    unsolved = [name for name, result in zip(names, results, strict=True) if np.isnan(result.available_m3_per_h)]
    if unsolved:
        findings.fail(
            f"Drawing from {listed(unsolved)} leaves no hydraulic solution, so the flow available is unknown."
        )
    warned = [name for name, result in zip(names, results, strict=True) if result.notes]
    if len(notes := {result.notes for result in results if result.notes}) == 1:
        findings.warn(f"While drawing from {listed(warned)}: {' '.join(*notes)}")
    elif warned:
        findings.warn(f"The solver has warnings on drawing from {listed(warned)}. --format csv gives them.")


def _draw_one_by_one(
    findings: Findings, base: BaseCase, rows: Sequence[Mapping[str, Any]], available: Mapping[str, float], what: str
) -> None:
    ranks = np.arange(1, len(rows) + 1)
    lines = [
        Line("available", ranks, [row["available_m3_per_h"] for row in rows]),
        Dashed("wanted", ranks, [row["flow_m3_per_h"] for row in rows]),
    ]
    findings.page.chart("Available flow", lines, unit="m³/h", x_label=f"{what}, weakest first", from_zero=True)
    findings.page.network_map("Available flow", base.network, nodes=available, unit="m³/h")


def _draw_together(
    findings: Findings, solver: Solver, test: FireTest, draw: Draw, names: Mapping[str, str], most: float
) -> None:
    network = solver.network
    flows = np.linspace(0, np.fmax(most, draw.flow_m3_per_h), 13)
    pressure_m = np.array([test.drawing(solver, Draw(draw.nodes, flow)).pressure_m[0] for flow in flows])
    lines = [Line(name, flows, pressure_m[:, network.node(node)]) for node, name in names.items()]
    residual = Dashed("residual", flows, flows * 0 + test.residual_m, "grey")
    findings.page.chart("Pressure at the hydrants", [*lines, residual], unit="m", x_label="flow from each, m³/h")
    drawing_m = test.drawing(solver, draw).pressure_m[0, network.is_junction]
    marks = {name: node for node, name in names.items()}
    findings.page.network_map("Pressure during the fire", network, nodes=drawing_m, unit="m", marks=marks)
