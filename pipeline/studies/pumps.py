"""`study pumps`: a station's duty point and staging, and the day's energy."""

from collections.abc import Sequence

import numpy as np

from pipeline.report.drawing.page import Dashed, Line, Points
from pipeline.studies.base_case import BaseCase
from pipeline.studies.clock import daily_values
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError
from twin.arrays import Floats
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.network.districts import listed
from twin.studies.day import hour_state, peak_time_s, solved
from twin.studies.energy import pump_energy
from twin.studies.pumps import LOADS_PCT, Duty, Stage, Station, planned_duty, pump_flow_m3_per_h


def study_pumps(
    base: BaseCase,
    pumps: Sequence[str],
    node: str | None,
    flow_m3_per_h: float | None,
    clock_hour: int | None,
    service_pressure_m: float | None,
    prices: Sequence[str],
) -> Findings:
    network, hour = base.network, base.hour(clock_hour)
    tariff = base.clock.on_run(daily_values("--energy-price", prices)) if prices else None
    if node is not None and (pumps or flow_m3_per_h is None):
        raise SettingsError("--node places a station that is yet to be built. Give it a --flow, and no --pump.")
    if node is None and not network.pumps:
        raise SettingsError(f"{network.name} has no pump. For a new station, give its --node and --flow.")
    pumps = [] if node is not None else _station(base, pumps, required=flow_m3_per_h is not None)
    duty: Duty | None = None
    stages: list[Stage] = []
    with Solver(network) as solver:
        real = base.solve(solver)
        state = hour_state(solver, real, hour)
        if node is not None and flow_m3_per_h is not None:
            duty = planned_duty(solver, state, node, flow_m3_per_h)
        findings = base.findings("Pumps", "-".join(["pumps", *pumps]))
        if pumps:
            duty, stages = _design(
                findings, Station(solver, state, pumps), flow_m3_per_h, base.service_m(service_pressure_m)
            )
    energy = pump_energy(real, tariff)
    rows = [{key: value for key, value in each._asdict().items() if key != "power_kw"} for each in energy]
    findings.data = {"duty": duty and duty._asdict(), "staging": [stage._asdict() for stage in stages], "energy": rows}
    findings.rows("duty", [{"pump": pumps, "node": node, **duty._asdict()}] if duty else [], node="node", link="pump")
    findings.rows("staging", findings.data["staging"], node="critical_node")
    findings.rows("energy", rows, link="pump")
    time_s = peak_time_s(base.scenario, hour)
    at = base.clock.label(time_s)
    if duty is not None:
        findings.say(
            f"Duty point of {listed(pumps) or f'a station at {node}'} at {at}: {duty.flow_m3_per_h:,.1f} m3/h at a "
            f"head of {duty.head_m:.2f} m, with {duty.outlet_pressure_m:.2f} m at the outlet."
        )
    elif not pumps:
        findings.say("For a duty point and staging, name the pumps of one station with --pump.")
    if stages:
        _show_staging(findings, base, pumps, stages)
    if rows:
        findings.page.heading("Energy over the day")
        columns = {"pump": "pump", "hours_run": "run h", "volume_m3": "pumped m3", "energy_kwh": "kWh", "cost": "cost"}
        findings.table(columns | {"leaked_kwh": "leaked kWh", "leaked_cost": "leaked cost"}, rows)
        if idle := [each.pump for each in energy if not each.hours_run]:
            findings.say(f"No energy is used by {listed(idle)}, which passed no water on this day.")
        if all(np.isnan(each.cost) for each in energy):
            findings.say("For costs, give --energy-price.")
        times = base.clock.axis(real.time_s, base.day)
        total = Line("all pumps", times, np.sum([each.power_kw for each in energy], axis=0))
        findings.page.chart("Power", [total], unit="kW", x_label="" if base.day else "hours", from_zero=True)
    _draw_map(findings, real, time_s, at, pumps, node)
    return findings


def _station(base: BaseCase, named: Sequence[str], required: bool) -> list[str]:
    """The named pumps, or all the model's if they join the same two nodes."""
    network = base.network
    if named:
        return list(dict.fromkeys(named))
    links = [network.link(name) for name in network.pumps]
    if len({(network.start_node[link], network.end_node[link]) for link in links}) == 1:
        return list(network.pumps)
    if required:
        raise SettingsError(
            f"Name the pumps of one station with --pump. {network.name} has {listed(network.pumps, 12)}."
        )
    return []


def _design(findings: Findings, station: Station, flow: float | None, service_m: Floats) -> tuple[Duty, list[Stage]]:
    """With no wanted flow, the station gives what all its pumps do together."""
    if flow is None:
        duty = station.point(solved(station.running(len(station.pumps)), "the hour with all the pumps on"))
    else:
        duty = station.duty(flow, service_m)
    zone = station.zone()
    if not zone.demand_nodes.any():
        findings.warn("The station feeds no demand node before a tank or a PRV, so it has no set-point curve.")
        return duty, []
    if not zone.has_no_other_source:
        findings.warn("Another source shares the zone, so the set points are a first estimate. Go by the twin's count.")
    stages = []
    for load_pct in LOADS_PCT:
        try:
            stages.append(station.stage(load_pct, duty.flow_m3_per_h, service_m))
        except (SettingsError, NotSolvedError) as error:
            findings.fail(str(error))
    return duty, stages


def _show_staging(findings: Findings, base: BaseCase, pumps: Sequence[str], stages: Sequence[Stage]) -> None:
    rows = [
        stage._asdict() | {key: "too few" for key in ("pumps_by_curve", "pumps_needed") if getattr(stage, key) is None}
        for stage in stages
    ]
    columns = {"load_pct": "load %", "flow_m3_per_h": "flow m3/h", "set_point_m": "set point m"}
    columns |= {"critical_node": "critical", "pumps_by_curve": "pumps by curve", "pumps_needed": "in the twin"}
    findings.table(columns | {"lowest_pressures_m": "lowest m with 0, 1... pumps"}, rows)
    flows, heads_m = np.array([(stage.flow_m3_per_h, stage.head_m) for stage in stages]).T
    curves = [base.network.pumps[name] for name in pumps]
    # The axis reaches the shut-off head, which is 4/3 of the design head on a curve of one point.
    top_m = max(heads_m.max(), *(1.34 * pump.heads_m.max(initial=0.0) for pump in curves))
    along_m = np.linspace(max(0.7 * heads_m.min(), 0.1 * top_m), top_m, 200)
    capacity = np.cumsum([[pump_flow_m3_per_h(pump, head_m) for head_m in along_m] for pump in curves], axis=0)
    lines = [Line(f"{n} running", each[each > 0], along_m[each > 0]) for n, each in enumerate(capacity, 1)]
    needed = [Dashed("set-point curve", flows, heads_m, "grey"), Points("", flows, heads_m, "grey")]
    findings.page.chart("Head", [*lines, *needed], unit="m", x_label="flow, m³/h")
    loads, lowest_m = [stage.load_pct for stage in stages], np.array([stage.lowest_pressures_m for stage in stages])
    lines = [Line(f"{n} running", loads, column) for n, column in enumerate(lowest_m.T)]
    findings.page.chart("Lowest pressure", [*lines[1:], lines[0]], unit="m", x_label="load, %")


def _draw_map(findings: Findings, real: Solution, time_s: int, at: str, pumps: Sequence[str], node: str | None) -> None:
    network = real.scenario.network
    outlets = {
        network.node_ids[network.end_node[network.link(name)]]: name for name in (pumps or [*network.pumps])[7::-1]
    }
    marks = {name: outlet for outlet, name in outlets.items()} | ({} if node is None else {node: node})
    pressure_m = real.pressure_m[real.time_s.searchsorted(time_s), network.is_junction]
    findings.page.network_map(f"Pressure at {at}", network, nodes=pressure_m, unit="m", marks=marks)
