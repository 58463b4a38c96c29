"""`study loggers`: the nodes that best stand for the average zone pressure, and those most sensitive to a burst."""

from typing import Any

import numpy as np

from pipeline.report.drawing.page import Line, Points
from pipeline.studies.base_case import BaseCase
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError
from twin.hydraulics.solver import Solver
from twin.studies import zone_pressure as methods
from twin.studies.day import hour_state, solved
from twin.studies.service import demand_nodes


def study_loggers(base: BaseCase, district: str | None, count: int) -> Findings:
    network = base.network
    nodes = np.flatnonzero(base.inside(district) & network.is_junction)
    if not demand_nodes(base.scenario)[nodes].any():
        raise SettingsError(f"{network.name} has no demand here, so no place tells more than another. Add its demands.")
    with Solver(network) as solver:
        real = base.solve(solver)
        peak = solved(solver.solve(hour_state(solver, real, base.hour(None))))
        sensitive = methods.sensitive_nodes(solver, peak, nodes, count)
    pressure_m = real.by_period(real.pressure_m[:, nodes])
    mean_m = methods.mean_pressure_m(pressure_m, base.pressure_weights()[nodes])
    flow = real.by_period((real.demand_m3_per_h + real.leakage_m3_per_h)[:, nodes].clip(0).sum(axis=1))
    average: list[dict[str, Any]] = []
    for hours in (np.ones(len(flow), dtype=bool), *methods.flow_ranges(flow)):
        place, rmse_m = methods.nearest_to_mean(pressure_m[hours], mean_m[hours])
        span = {"lowest_flow_m3_per_h": flow[hours].min(), "highest_flow_m3_per_h": flow[hours].max()}
        average.append({"node": network.node_ids[nodes[place]], **span, "rmse_m": rmse_m})
    cover: list[dict[str, Any]] = [
        {"node": network.node_ids[node], "covered_pct": 100 * share} for node, share in sensitive
    ]
    findings = base.findings("Where to put loggers", f"loggers-{district}" if district else "loggers")
    if district is None and len(base.districts) > 1:
        findings.warn("The average is over all the network's districts. For that of one, give --district.")
    findings.data = {"average_pressure": average, "sensitive": cover}
    findings.rows("average_pressure", average, node="node")
    findings.rows("sensitive", cover, node="node")
    findings.say("Nodes nearest the average pressure: over the whole day, then over each range of the zone's supply.")
    columns = {"node": "node", "lowest_flow_m3_per_h": "from m3/h", "highest_flow_m3_per_h": "to m3/h"}
    findings.table(columns | {"rmse_m": "rmse m"}, average)
    if cover:
        findings.say("Nodes that between them detect a rise in demand, such as a burst, at the most places.")
        findings.table({"node": "node", "covered_pct": "places covered so far %"}, cover)
    else:
        findings.say("No node detects a rise in demand: the trial bursts lowered no pressure, or had no solution.")
    chosen = {row["node"]: nodes.searchsorted(network.node(row["node"])) for row in average}
    times = base.clock.axis(real.time_s[real.first_steps()], base.day)
    points = [Points(node, times, pressure_m[:, place]) for node, place in chosen.items()]
    findings.page.chart(
        "Pressure", [Line("average", times, mean_m), *points], unit="m", x_label="" if base.day else "hours"
    )
    shown_m = dict(zip((network.node_ids[node] for node in nodes), pressure_m.mean(axis=0), strict=True))
    for title, rows in (("Nearest the average", average), ("Sensitive to demand", cover)):
        findings.page.network_map(
            f"{title}, on mean pressure",
            network,
            nodes=shown_m,
            unit="m",
            marks={row["node"]: row["node"] for row in rows},
        )
    return findings
