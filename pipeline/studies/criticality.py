"""`study criticality`: closes each pipe in turn, and ranks the pipes by the demand left unserved."""

import numpy as np

from pipeline.report.page import Bars
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from pipeline.studies.sweep import check_size, sweep
from twin.hydraulics.solver import Solver
from twin.hydraulics.topology import may_open
from twin.network.districts import listed
from twin.studies.criticality import Closures, ranked
from twin.studies.day import hour_state, solved
from twin.studies.service import resilience_index


def study_criticality(
    base: BaseCase, district: str | None, clock_hour: int | None, service_pressure_m: float | None, workers: int | None
) -> Findings:
    network, inside, service_m = base.network, base.inside(district), base.service_m(service_pressure_m)
    chosen = network.is_pipe & may_open(network) & (inside[network.start_node] | inside[network.end_node])
    pipes = [network.link_ids[link] for link in np.flatnonzero(chosen)]
    states = base.scenario.periods if clock_hour is None else 1
    check_size(network, len(pipes), states, "Close pipes for one --hour, or in one --district.")
    with Solver(network) as solver:
        real = solved(solver.solve(base.scenario))
        if clock_hour is not None:
            real = solved(solver.solve(hour_state(solver, real, base.hour(clock_hour))))
        closures = ranked(sweep("Closing pipes", solver, Closures(real, service_m, base.customers), pipes, workers))
    findings = base.findings("Pipe criticality", f"criticality-{district}" if district else "criticality")
    if unsolved := [closure.pipe for closure in closures if np.isnan(closure.unserved_m3)]:
        findings.fail(f"Closing {listed(unsolved)} leaves hours with no hydraulic solution, so these have no figures.")
    rows = [closure._asdict() for closure in closures]
    if np.isnan(base.customers).any():
        rows = [row | {"customers_affected": None, "customers_without_water": None} for row in rows]
    index = resilience_index(real, service_m)
    findings.data = {"resilience_index": index, "pipes": rows}
    span = "the whole day" if clock_hour is None else f"the hour from {clock_hour:02d}:00"
    isolating = sum(closure.nodes_without_water > 0 for closure in closures)
    findings.say(f"Each of {len(pipes):,} pipes was closed for {span}; {isolating:,} leave some node without water.")
    findings.say(
        f"With none closed, Todini's resilience index is {index:.3f}."
        if np.isfinite(index)
        else "With none closed, the sources already lack the head for the service pressure."
    )
    worst = [closure for closure in closures if closure.unserved_m3 > 0][:10]
    bars = Bars("", [closure.pipe for closure in worst], [closure.unserved_m3 for closure in worst])
    findings.page.chart("Unserved demand", [bars], unit="m³")
    unserved_m3 = {closure.pipe: closure.unserved_m3 for closure in closures if closure.unserved_m3 > 0}
    findings.page.network_map("Unserved demand with the pipe closed", network, links=unserved_m3, unit="m³", warm=True)
    columns = {"pipe": "pipe", "unserved_m3": "unserved m3", "nodes_affected": "nodes affected"}
    columns |= {"nodes_without_water": "without water", "customers_affected": "customers affected"}
    findings.table(columns | {"lowest_pressure_m": "lowest m", "resilience_index": "resilience"}, rows)
    return findings
