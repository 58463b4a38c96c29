"""Newton's method for the nodal outflow, around EPANET.

EPANET solves the network with its valves, pumps, tanks and controls. At each step the outflow f(p) of every node is
linearised as a + b·p, and handed to it as a base demand a and an emitter of coefficient b and exponent 1.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.network import Network
from twin.hydraulics.operation import Operator
from twin.hydraulics.outflow import Outflow, Point
from twin.hydraulics.scenario import CLOSED, MAX_NODE_STEPS, OPEN, Scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.toolkit import EN, Bools, Floats, Project
from twin.hydraulics.topology import joined_to

TOLERANCE = 1e-5  # of the total outflow
LEAST_SLOPE = 3.6e-7  # m3/h per m; EPANET takes a coefficient of 0 for no emitter
DRAIN_SLOPE = 0.01  # empties a cut-off node, so that EPANET opens any valve that could feed it
MAX_ITERATIONS = 80
MAX_FAILURES = 4  # of EPANET's own iteration, within one step
MAX_ADJUSTMENTS = 60
ABSURD_PRESSURE_M = 3000.0  # flow that has nowhere to come from or go to gives heads of 1e5 m and more
ACTIVE = 2


class State(NamedTuple):
    """One solved step."""

    time_s: int
    head_m: Floats
    demand_m3_per_h: Floats
    leakage_m3_per_h: Floats
    flow_m3_per_h: Floats
    status: Floats


# Sees a solved step, and returns settings by link id with which to solve it again, or None to accept it.
Adjuster = Callable[[State], Mapping[str, float] | None]


def solve(scenario: Scenario, adjust: Adjuster | None = None) -> Solution:
    """Open the scenario's network, solve it and close it. A Solver saves the opening over many runs."""
    with Solver(scenario.network) as solver:
        return solver.solve(scenario, adjust)


class Solver:
    """An open network. A run does not depend on the runs before it."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._project = project = Project(network.text)
        self._trials = _prepare(project, network)
        project.open_hydraulics()
        self._operator = Operator(project, network)
        self._fed_cache: dict[bytes, Bools | None] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._project.close()

    def solve(self, scenario: Scenario, adjust: Adjuster | None = None) -> Solution:
        """Run a scenario of this network. Steps with no solution are marked, not raised.

        `adjust` is a controller that reacts within a step. Its settings stay until it changes them.
        """
        if scenario.network.node_ids != self.network.node_ids or scenario.network.text != self.network.text:
            raise ValueError("The scenario is of another network than the solver's.")
        return _Run(self, scenario, adjust).to_end()

    def _fed(self, passable: Bools, injecting: Bools | None) -> Bools | None:
        """The nodes with a path to a source, or None if all have one."""
        key = passable.tobytes() + (b"" if injecting is None else injecting.tobytes())
        if key not in self._fed_cache:
            if len(self._fed_cache) > 500:
                self._fed_cache.clear()
            sources = ~self.network.is_junction
            fed = joined_to(self.network, passable, sources if injecting is None else sources | injecting)
            self._fed_cache[key] = None if fed.all() else fed
        return self._fed_cache[key]


def _prepare(project: Project, network: Network) -> int:
    """Leave each junction one demand with no pattern, and no leakage of EPANET's own. Returns the trials allowed."""
    call = project.call
    for node in range(1, int(network.is_junction.sum()) + 1):
        count = call("getnumdemands", node)
        for demand in range(count, 1, -1):
            call("deletedemand", node, demand)
        if not count:
            call("adddemand", node, 0.0, "", "")
    project.set_node_values(EN.EN_PATTERN, np.zeros(len(network.node_ids)))  # the Operator restores reservoirs'
    for code in (EN.EN_LEAK_AREA, EN.EN_LEAK_EXPAN):
        for link in np.flatnonzero(project.link_values(code)).tolist():
            call("setlinkvalue", link + 1, code, 0.0)
    call("setdemandmodel", EN.EN_DDA, 0.0, 1.0, 0.5)
    trials = max(int(call("getoption", EN.EN_TRIALS)), 100)
    options = {
        EN.EN_DEMANDPATTERN: 0,
        EN.EN_DEMANDMULT: 1,
        EN.EN_EMITEXPON: 1,
        EN.EN_EMITBACKFLOW: 1,
        EN.EN_TRIALS: trials,
        EN.EN_UNBALANCED: 0,  # go on, so that we can try again
        EN.EN_ACCURACY: min(max(call("getoption", EN.EN_ACCURACY), 1e-5), 1e-3),
    }
    for option, value in options.items():
        call("setoption", option, value)
    return trials


class _Run:
    def __init__(self, solver: Solver, scenario: Scenario, adjust: Adjuster | None) -> None:
        self.solver, self.scenario, self.adjust = solver, scenario, adjust
        self.network, self.project, self.operator = solver.network, solver._project, solver._operator
        self.outflow = Outflow(scenario)
        self.point = self.outflow.first_point()
        self.injects = bool((self.outflow.fixed < 0).any())
        self.check_valves = self.network.link_kinds == "cv"
        self.fed: Bools | None = None
        self.slope: Floats | None = None  # as EPANET holds it
        self.adjusted: dict[int, float] = {}
        self.events: dict[str, list[int]] = {}
        self.solves = 0

    def to_end(self) -> Solution:
        scenario, network, project = self.scenario, self.network, self.project
        changes_s = self.operator.start(scenario)
        tanks = {name: network.node_index[name] for name in network.tanks}
        times_s: list[int] = []
        states: list[State | None] = []
        time_s = 0
        while True:
            state = self.step(time_s)
            times_s.append(time_s)
            states.append(state)
            if time_s >= scenario.duration_s:
                break
            if len(states) * len(network.node_ids) > 2 * MAX_NODE_STEPS or len(states) > MAX_NODE_STEPS // 50:
                raise NotSolvedError(
                    f"{network.name}: {len(states):,} steps reached only {clock(time_s)}. "
                    "Look for controls that switch a link back and forth, or ask for fewer hours."
                )
            next_s = int(changes_s[changes_s.searchsorted(time_s, side="right")])
            project.call("settimeparam", EN.EN_HYDSTEP, min(next_s - time_s, scenario.max_step_s))
            if state is None:
                time_s = self.skip(time_s, min(next_s, time_s + scenario.max_step_s))
            else:
                time_s += project.call("nextH")
            if time_s >= scenario.duration_s and not scenario.through_end:
                break
        levels_m = project.node_values(EN.EN_HEAD) - network.elevation_m
        return self.solution(times_s, states, {name: float(levels_m[node]) for name, node in tanks.items()})

    def skip(self, time_s: int, next_s: int) -> int:
        """Pass an unsolved step with the tanks as they are, as its flows mean nothing."""
        timers = [c.level for c in self.operator.controls() if c.kind == EN.EN_TIMER]
        next_s = int(min([next_s, *(at_s for at_s in timers if at_s > time_s)]))
        self.project.call("settimeparam", EN.EN_HTIME, next_s)
        self.point = self.outflow.first_point()
        return next_s

    def step(self, time_s: int) -> State | None:
        settings, flows = self.operator.scheduled(time_s)
        for _ in range(MAX_ADJUSTMENTS):
            state = self.solve_with_remedies(time_s, settings | self.adjusted, dict(flows))
            wanted = self.adjust(state) if state is not None and self.adjust is not None else None
            if not wanted:
                return state
            self.adjusted |= {self.network.link(name): setting for name, setting in wanted.items()}
        return None

    def solve_with_remedies(self, time_s: int, settings: dict[int, float], flows: dict[int, float]) -> State | None:
        network = self.network
        while True:
            self.operator.hold(settings | dict.fromkeys(flows, CLOSED))
            shut = [link for link in (*flows, *settings) if self.check_valves[link] and settings.get(link, 0) <= 0]
            state, failed = self.newton(time_s, flows, shut)
            if failed and self.operator.floor_valve_losses():
                self.note("Open valves were given a loss coefficient of 0.1, which EPANET needed", time_s)
            elif (link := self.unreachable_psv(state, settings)) is not None:
                # EPANET 2.3 keeps such a valve active, and draws the demand behind it from nowhere.
                settings[link] = OPEN
                self.note(f"The PSV '{network.link_ids[link]}' cannot hold its setting, and was opened", time_s)
            elif (link := self.impossible_flow(state, flows)) is not None:
                del flows[link]
                settings[link] = self.operator.free_setting(link)
                self.note(f"The flow through '{network.link_ids[link]}' could not be forced, and was left free", time_s)
            else:
                return state

    def unreachable_psv(self, state: State | None, settings: Mapping[int, float]) -> int | None:
        if state is not None:
            return None
        network = self.network
        pressure_m = self.project.node_values(EN.EN_HEAD) - network.elevation_m
        starved = (network.link_kinds == "psv") & (pressure_m[network.end_node] < -ABSURD_PRESSURE_M)
        starved &= self.project.link_values(EN.EN_STATUS) == ACTIVE
        return next((link for link in np.flatnonzero(starved).tolist() if settings.get(link) != OPEN), None)

    def impossible_flow(self, state: State | None, flows: Mapping[int, float]) -> int | None:
        """The largest forced flow with an end that no source holds at a head. Freeing it gives the zone one."""
        if not flows:
            return None
        network = self.network
        if state is not None:
            loose = np.isnan(state.head_m)
        else:
            loose = ~(np.abs(self.project.node_values(EN.EN_HEAD) - network.elevation_m) < ABSURD_PRESSURE_M)
            loose = loose if self.fed is None else loose | ~self.fed
        stuck = [
            k for k, flow in flows.items() if flow and (loose[network.start_node[k]] or loose[network.end_node[k]])
        ]
        return max(stuck or (flows if state is None else ()), key=lambda link: abs(flows[link]), default=None)

    def newton(self, time_s: int, flows: Mapping[int, float], shut: list[int]) -> tuple[State | None, bool]:
        """The solved step or None, and whether it was EPANET's own iteration that failed."""
        network, project, outflow = self.network, self.project, self.outflow
        period = min(time_s // self.scenario.period_s, self.scenario.periods - 1)
        injecting = outflow.injecting(period) if self.injects else None
        forced = np.zeros(len(network.node_ids))
        for link, flow in flows.items():
            forced[network.start_node[link]] += flow
            forced[network.end_node[link]] -= flow
        point, damper, failures = self.point, outflow.damper(), 0
        total = np.add(*outflow.flows(point, period))
        for _ in range(MAX_ITERATIONS):
            base, slope = self.linearise(point, period, total, forced if flows else None)
            self.solves += 1
            if not project.balances(self.solver._trials):
                failures += 1
                if failures == MAX_FAILURES:
                    return None, True
                continue
            head_m, status = project.node_values(EN.EN_HEAD), project.link_values(EN.EN_STATUS)
            status[shut] = 0
            fed = self.solver._fed(status > 0, injecting)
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
            if same_nodes and error.sum() <= TOLERANCE * np.abs(reached_total).sum() + 1e-6:
                if not np.abs(pressure_m).max() < ABSURD_PRESSURE_M:
                    break
                self.point = reached
                flow_m3_per_h = project.link_values(EN.EN_FLOW)
                flow_m3_per_h[shut] = 0.0
                flow_m3_per_h[list(flows)] = list(flows.values())
                return State(time_s, head_m, demand, leakage, flow_m3_per_h, status), False
            if outflow.is_fixed and same_nodes and not np.abs(pressure_m).max() < ABSURD_PRESSURE_M:
                break
            next_m = pressure_m if outflow.is_fixed else damper.toward(point.pressure_m, pressure_m)
            if next_m is pressure_m:
                point, total = reached, reached_total
            else:
                point = outflow.point(next_m)
                total = np.add(*outflow.flows(point, period))
        return None, failures > 0

    def linearise(self, point: Point, period: int, total: Floats, forced: Floats | None) -> tuple[Floats, Floats]:
        """Hand EPANET the tangent a + b·p to the outflow at `point`, and return a and b."""
        slope = np.maximum(self.outflow.slope(point, period), LEAST_SLOPE)
        base = total - slope * point.pressure_m
        given_base, given_slope = base if forced is None else base + forced, slope
        if self.fed is not None:
            given_base, given_slope = given_base * self.fed, np.where(self.fed, slope, DRAIN_SLOPE)
        self.project.set_node_values(EN.EN_BASEDEMAND, given_base)
        if self.slope is None or not self.outflow.is_fixed or (given_slope != self.slope).any():
            self.project.set_node_values(EN.EN_EMITTER, given_slope)
            self.slope = given_slope
        return base, slope

    def note(self, event: str, time_s: int) -> None:
        times_s = self.events.setdefault(event, [])
        if time_s not in times_s[-1:]:
            times_s.append(time_s)

    def solution(self, times_s: list[int], states: list[State | None], levels_m: dict[str, float]) -> Solution:
        network = self.network
        nodes, links = np.full(len(network.node_ids), np.nan), np.full(len(network.link_ids), np.nan)
        blank = State(0, nodes, nodes, nodes, links, np.zeros_like(links))
        _, head_m, demand, leakage, flow, status = zip(*(state or blank for state in states), strict=True)
        for time_s, state in zip(times_s, states, strict=True):
            if state is None:
                self.note("No hydraulic solution was found", time_s)
                continue
            for name, pump in network.pumps.items():
                link = network.link_index[name]
                if pump.power_kw and state.status[link] and abs(state.flow_m3_per_h[link]) < 0.01:
                    self.note(f"The constant-power pump '{name}' stalled, so heads near it are doubtful", time_s)
        return Solution(
            scenario=self.scenario,
            time_s=np.array(times_s, dtype=np.int64),
            solved=np.array([state is not None for state in states]),
            head_m=np.array(head_m),
            demand_m3_per_h=np.array(demand),
            leakage_m3_per_h=np.array(leakage),
            flow_m3_per_h=np.array(flow),
            status=np.array(status, dtype=np.int8),
            end_levels_m=levels_m,
            notes=tuple(f"{event} {_when(at_s)}." for event, at_s in self.events.items()),
            solves=self.solves,
        )


def clock(time_s: int) -> str:
    return f"{time_s // 3600}:{time_s % 3600 // 60:02d}"


def _when(times_s: list[int]) -> str:
    if len(times_s) == 1:
        return f"at {clock(times_s[0])}"
    return f"in {len(times_s)} steps from {clock(times_s[0])} to {clock(times_s[-1])}"
