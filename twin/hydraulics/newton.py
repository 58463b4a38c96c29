"""Newton's method for the nodal outflow, around EPANET.

EPANET solves the network with its valves, pumps, tanks and controls. At each step the outflow f(p) of every node is
linearised as a + b·p, and handed to it as a base demand a and an emitter of coefficient b and exponent 1.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.hydraulics.network import Network
from twin.hydraulics.outflow import Outflow, Point
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.toolkit import EN, Project
from twin.hydraulics.topology import joined_to

TOLERANCE = 1e-5  # of the total outflow
NODE_TOLERANCE = 1e-3
LEAST_SLOPE = 3.6e-7  # m3/h per m; EPANET takes a coefficient of 0 for no emitter
DRAIN_SLOPE = 0.01  # empties a cut-off node, so that EPANET opens any valve that could feed it
MAX_ITERATIONS = 80
MAX_FAILURES = 2  # of EPANET's own iteration, within one step
ABSURD_PRESSURE_M = 3000.0  # flow that has nowhere to come from or go to gives heads of 1e5 m and more
# At EPANET's own least gradient of head loss, 1e-7, rounding in hundreds of open valves swamps a night's flow. This
# one adds at most 1 mm to a link's loss at 1 m3/s.
LEAST_GRADIENT = "[OPTIONS]\nRQTOL 0.0001\n"
# The EPANET manual's advice for a network whose valves and pumps keep changing state.
PATIENT_OPTIONS = {EN.EN_CHECKFREQ: 10, EN.EN_MAXCHECK: 100, EN.EN_DAMPLIMIT: 0.01}


class State(NamedTuple):
    """One solved step."""

    time_s: int
    head_m: Floats
    demand_m3_per_h: Floats
    leakage_m3_per_h: Floats
    flow_m3_per_h: Floats
    status: Floats


class Engine:
    """An open project in which each junction has one demand with no pattern, and no leakage of EPANET's own."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.project = project = Project(replace(network.text, ascii=LEAST_GRADIENT + network.text.ascii))
        call = project.call
        for node, count in enumerate(project.each("getnumdemands", range(1, int(network.is_junction.sum()) + 1)), 1):
            for demand in range(count, 1, -1):
                call("deletedemand", node, demand)
            if not count:
                call("adddemand", node, 0.0, "", "")
        project.set_node_values(EN.EN_PATTERN, np.zeros(len(network.node_ids)))  # the Operator restores reservoirs'
        for code in (EN.EN_LEAK_AREA, EN.EN_LEAK_EXPAN):
            for link in np.flatnonzero(project.link_values(code)).tolist():
                call("setlinkvalue", link + 1, code, 0.0)
        call("setdemandmodel", EN.EN_DDA, 0.0, 1.0, 0.5)
        self.trials = max(int(call("getoption", EN.EN_TRIALS)), 100)
        options = {
            EN.EN_DEMANDPATTERN: 0,
            EN.EN_DEMANDMULT: 1,
            EN.EN_EMITEXPON: 1,
            EN.EN_EMITBACKFLOW: 1,
            EN.EN_TRIALS: self.trials,
            EN.EN_UNBALANCED: 0,  # go on, so that we can try again
            EN.EN_ACCURACY: min(max(call("getoption", EN.EN_ACCURACY), 1e-5), 1e-3),
        }
        self._set_options(options)
        project.open_hydraulics()
        self._usual_options = {option: call("getoption", option) for option in PATIENT_OPTIONS}
        self._patient = False
        self._fed: dict[bytes, Flags | None] = {}

    def be_patient(self, patient: bool) -> bool:
        """Switch EPANET to slower and steadier iteration, or back. False if it was so already."""
        changed, self._patient = patient != self._patient, patient
        if changed:
            self._set_options(PATIENT_OPTIONS if patient else self._usual_options)
        return changed

    def fed(self, passable: Flags, injecting: Flags | None) -> Flags | None:
        """The nodes with a path to a source, or None if all have one."""
        key = passable.tobytes() + (b"" if injecting is None else injecting.tobytes())
        if key not in self._fed:
            if len(self._fed) > 500:
                self._fed.clear()
            sources = ~self.network.is_junction
            fed = joined_to(self.network, passable, sources if injecting is None else sources | injecting)
            self._fed[key] = None if fed.all() else fed
        return self._fed[key]

    def _set_options(self, options: Mapping[int, float]) -> None:
        for option, value in options.items():
            self.project.call("setoption", option, value)


class Newton:
    """Solves the steps of one run. Each starts from the pressures of the last."""

    def __init__(self, engine: Engine, scenario: Scenario) -> None:
        self.engine, self.network, self.project = engine, engine.network, engine.project
        self.outflow, self.period_s = Outflow(scenario), scenario.period_s
        self.point = self.outflow.first_point()
        self.injects = bool((self.outflow.fixed < 0).any())
        self.fed: Flags | None = None
        self.slope: Floats | None = None  # b as EPANET holds it, while it is good enough to keep
        self.has_emitters = True
        self.solves = 0

    def start_afresh(self) -> None:
        self.point, self.slope = self.outflow.first_point(), None

    def solve(self, time_s: int, flows: Mapping[int, float], shut: list[int]) -> tuple[State | None, bool]:
        """The solved step or None, and whether it was EPANET's own iteration that failed.

        `flows` are forced through links that are closed, and `shut` are check valves to be taken as closed.
        """
        network, project, outflow = self.network, self.project, self.outflow
        period = min(time_s // self.period_s, len(outflow.fixed) - 1)
        injecting = outflow.injecting(period) if self.injects else None
        forced = self._forced_outflow(flows)
        if outflow.is_fixed and self.fed is None and not shut:
            demand = outflow.fixed[period]
            if solved := self._solve_fixed(demand if forced is None else demand + forced, injecting):
                return State(time_s, solved[0], demand, outflow.none, self._flows(flows, shut), solved[1]), False
        point, damper, failures = self.point, None, 0
        total = np.add(*outflow.flows(point, period))
        for iteration in range(MAX_ITERATIONS):
            base, slope = self._linearise(point, period, total, forced)
            self.solves += 1
            if not project.balances(self.engine.trials):
                failures += 1
                if failures == MAX_FAILURES:
                    break
                continue
            head_m, status = project.node_values(EN.EN_HEAD), project.link_values(EN.EN_STATUS)
            if shut:
                status[shut] = 0
            fed = self.engine.fed(status > 0, injecting)
            same_nodes = fed is self.fed or (fed is not None and self.fed is not None and (fed == self.fed).all())
            self.fed = fed
            pressure_m = head_m - network.elevation_m
            if fed is not None:
                pressure_m = np.where(fed, pressure_m, point.pressure_m)
            reached = outflow.point(pressure_m)
            demand, leakage = outflow.flows(reached, period)
            reached_total = demand + leakage
            error = np.abs(reached_total - base - slope * pressure_m)
            if fed is not None:
                error, demand, leakage = error * fed, demand * fed, leakage * fed
                head_m[~fed] = np.nan
            excess = _excess(error, np.abs(reached_total)) if same_nodes else np.inf
            # Setting the emitters is a good part of a solve's cost, so the slopes are kept while they serve.
            serving = excess < 0.3 or (iteration == 0 and 1 < excess < 30)
            if not (serving or (outflow.is_fixed and same_nodes)):
                self.slope = None
            if excess <= 1 or (outflow.is_fixed and same_nodes):
                if not np.abs(pressure_m).max() < ABSURD_PRESSURE_M:
                    break
                if excess <= 1:
                    self.point = reached
                    return State(time_s, head_m, demand, leakage, self._flows(flows, shut), status), False
            damper = damper or outflow.damper()
            next_m = pressure_m if outflow.is_fixed else damper.toward(point.pressure_m, pressure_m)
            if next_m is pressure_m:
                point, total = reached, reached_total
            else:
                point, self.slope = outflow.point(next_m), None
                total = np.add(*outflow.flows(point, period))
        self.slope = None
        return None, failures > 0

    def _solve_fixed(self, demand: Floats, injecting: Flags | None) -> tuple[Floats, Floats] | None:
        """Heads and statuses by plain EPANET, which is much quicker with no emitters. None unless all is well."""
        project = self.project
        if self.has_emitters:
            project.set_node_values(EN.EN_EMITTER, self.outflow.none)
            self.has_emitters, self.slope = False, None
        project.set_node_values(EN.EN_BASEDEMAND, demand)
        self.solves += 1
        if not project.balances(self.engine.trials):
            return None
        head_m, status = project.node_values(EN.EN_HEAD), project.link_values(EN.EN_STATUS)
        sound = np.abs(head_m - self.network.elevation_m).max() < ABSURD_PRESSURE_M
        return (head_m, status) if sound and self.engine.fed(status > 0, injecting) is None else None

    def _linearise(self, point: Point, period: int, total: Floats, forced: Floats | None) -> tuple[Floats, Floats]:
        """Hand EPANET the line a + b·p that meets the outflow at `point`, and return a and b."""
        if self.slope is None:
            self.slope = np.maximum(self.outflow.slope(point, period), LEAST_SLOPE)
            given = self.slope if self.fed is None else np.where(self.fed, self.slope, DRAIN_SLOPE)
            self.project.set_node_values(EN.EN_EMITTER, given)
            self.has_emitters = True
        base = total - self.slope * point.pressure_m
        given = base if forced is None else base + forced
        self.project.set_node_values(EN.EN_BASEDEMAND, given if self.fed is None else given * self.fed)
        return base, self.slope

    def _forced_outflow(self, flows: Mapping[int, float]) -> Floats | None:
        if not flows:
            return None
        forced = np.zeros(len(self.network.node_ids))
        for link, flow in flows.items():
            forced[self.network.start_node[link]] += flow
            forced[self.network.end_node[link]] -= flow
        return forced

    def _flows(self, flows: Mapping[int, float], shut: list[int]) -> Floats:
        flow_m3_per_h = self.project.link_values(EN.EN_FLOW)
        for link in (*shut, *flows):
            flow_m3_per_h[link] = flows.get(link, 0.0)
        return flow_m3_per_h


def _excess(error: Floats, outflow: Floats) -> float:
    """The error as a multiple of what is allowed, in total or at a node: a small zone's can hide in the total."""
    allowed, total = TOLERANCE * float(outflow.sum()) + 1e-6, float(error.sum())
    if total < allowed / 100:
        return total / allowed
    return max(total, 100 * float((error - NODE_TOLERANCE * outflow).max())) / allowed
