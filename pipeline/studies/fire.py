"""`study fire`: tests hydrants against a residual pressure."""

from collections.abc import Sequence

import numpy as np

from pipeline.report.page import Dashed, Line
from pipeline.studies.base_case import BaseCase
from pipeline.studies.clock import finite
from pipeline.studies.findings import Findings
from pipeline.studies.sweep import check_size, sweep
from schemas.errors import SettingsError
from schemas.units import HOUR_S
from twin.hydraulics.solver import Solver
from twin.studies.day import hour_state, solved
from twin.studies.edits import with_split_pipe
from twin.studies.fire import MAX_FLOW_M3_PER_H, FireTest

_STATES_PER_NODE = 8  # about the solutions that finding one node's available flow takes


def study_fire(
    base: BaseCase,
    hydrants: Sequence[str],
    flow_m3_per_h: float,
    residual_m: float,
    district: str | None,
    clock_hour: int | None,
    workers: int | None,
) -> Findings:
    """Named hydrants draw together. With none named, each junction draws alone."""
    base, names = _with_hydrants(base, hydrants)
    network, hour = base.network, base.hour(clock_hour)
    nodes = [network.node_ids[n] for n in np.flatnonzero(network.is_junction & base.inside(district))]
    draws = [tuple(names)] if names else [(node,) for node in nodes]
    check_size(network, len(draws), _STATES_PER_NODE, "Name a --district, or each --hydrant.")
    with Solver(network) as solver:
        before = solved(solver.solve(hour_state(solver, solved(solver.solve(base.scenario)), hour)))
        test = FireTest(before, flow_m3_per_h, residual_m)
        results = sweep("Opening hydrants", solver, test, draws, workers)
        findings = base.findings("Fire flow", "-".join(["fire", *(names.values() or filter(None, [district]))]))
        findings.data = rows = [
            {
                "node": names.get(node, node),
                "static_pressure_m": before.pressure_m[0, network.node(node)],
                "pressure_m": pressure_m,
                "passes": result.passes,
                "available_m3_per_h": result.available_m3_per_h,
                "limited_by": names.get(result.limited_by or "", result.limited_by),
            }
            for draw, result in zip(draws, results, strict=True)
            for node, pressure_m in zip(draw, result.pressures_m, strict=True)
        ]
        asked = f"{flow_m3_per_h:g} m3/h with {residual_m:g} m left, at {base.clock.label(hour * HOUR_S)}"
        if names:
            findings.say(f"The hydrants {'can' if results[0].passes else 'cannot'} each give {asked}.")
            _draw_hydrants(findings, solver, test, names, results[0].available_m3_per_h)
        else:
            rows.sort(key=lambda row: row["available_m3_per_h"])
            findings.say(f"{sum(result.passes for result in results):,} of {len(results):,} nodes can give {asked}.")
            available = {node: result.available_m3_per_h for node, result in zip(nodes, results, strict=True)}
            ranks = np.arange(1, len(nodes) + 1)
            lines = [
                Line("available", ranks, sorted(available.values())),
                Dashed("wanted", ranks, ranks * 0 + flow_m3_per_h),
            ]
            findings.page.chart("Available flow", lines, unit="m³/h", x_label="nodes, weakest first", from_zero=True)
            findings.page.network_map("Available flow", network, nodes=available, unit="m³/h")
    columns = {"node": "node", "static_pressure_m": "before m", "pressure_m": "drawing m", "passes": "passes"}
    findings.table(columns | {"available_m3_per_h": "available m3/h", "limited_by": "limited by"}, rows)
    if any(result.limited_by is None for result in results):
        findings.page.paragraph(f"Where no node limits it, more than {MAX_FLOW_M3_PER_H:,.0f} m³/h is available.")
    return findings


def _with_hydrants(base: BaseCase, hydrants: Sequence[str]) -> tuple[BaseCase, dict[str, str]]:
    """The base case with a node for each `PIPE@METRES`, and what the user calls each hydrant, by its node."""
    if len(set(hydrants)) < len(hydrants):
        raise SettingsError("A hydrant is named twice. For two at one node, name it once and double --flow.")
    names, places = {}, []
    for hydrant in hydrants:
        pipe, at, distance = hydrant.rpartition("@")
        if hydrant in base.network.node_index or not at:
            base.network.node(hydrant)
            names[hydrant] = hydrant
            continue
        try:
            places.append((finite(distance), pipe, hydrant))
        except ValueError as error:
            raise SettingsError(f"--hydrant {hydrant}: {error}") from None
    scenario = base.scenario
    # The farthest first, as a split pipe's id stays with its first part.
    for distance_m, pipe, hydrant in sorted(places, reverse=True):
        scenario, node = with_split_pipe(scenario, pipe, distance_m)
        names[node] = hydrant
    return base.on(scenario), names


def _draw_hydrants(findings: Findings, solver: Solver, test: FireTest, names: dict[str, str], most: float) -> None:
    network = solver.network
    flows = np.linspace(0, max(most, test.flow_m3_per_h), 13)
    pressure_m = np.array([test.drawing(solver, [*names], flow).pressure_m[0] for flow in flows])
    lines = [Line(name, flows, pressure_m[:, network.node(node)]) for node, name in names.items()]
    residual = Dashed("residual", flows, flows * 0 + test.residual_m, "grey")
    findings.page.chart("Pressure at the hydrants", [*lines, residual], unit="m", x_label="flow from each, m³/h")
    drawing_m = test.drawing(solver, [*names], test.flow_m3_per_h).pressure_m[0, network.is_junction]
    marks = {name: node for node, name in names.items()}
    findings.page.network_map("Pressure during the fire", network, nodes=drawing_m, unit="m", marks=marks)
