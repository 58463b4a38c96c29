"""Runs a scenario step by step, with remedies for the steps that EPANET cannot solve as they are.

A step goes through these modules: `operation` sets its heads, valves and pumps; `newton` solves it, with the laws of
`outflow`; EPANET then moves the tanks on to the next step.
"""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.hydraulics.engine import Engine
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.faults import ABSURD_PRESSURE_M, cause, links_named, restless_links, stalled_pumps
from twin.hydraulics.network import Network
from twin.hydraulics.newton import Newton, State
from twin.hydraulics.notes import Events, clock, link_warnings, node_warnings, stall, watched_links
from twin.hydraulics.operation import VALVE_LOSS_FLOOR, Operator
from twin.hydraulics.scenario import CLOSED, MAX_NODE_STEPS, MAX_STEPS, OPEN, Scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.toolkit import ACTIVE, EN

__all__ = ["ACTIVE", "MAX_ADJUSTMENTS", "Adjuster", "Solver", "State", "solve"]

MAX_ADJUSTMENTS = 60  # solves of one step for an Adjuster. Judgement: one that needs more is hunting
# Switching links add steps that no one asked for, so a run may pass the size caps of `model_scenario` twice over.
MAX_RUN_NODE_STEPS, MAX_RUN_STEPS = 2 * MAX_NODE_STEPS, 2 * MAX_STEPS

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
        self._engine = Engine(network)
        self._operator = Operator(self._engine.project, network)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._engine.project.close()

    def solve(self, scenario: Scenario, adjust: Adjuster | None = None) -> Solution:
        """Run a scenario of this network. Steps with no solution are marked, not raised.

        `adjust` is a controller that reacts within a step. Its settings stay until it changes them.
        """
        if scenario.network.node_ids != self.network.node_ids or scenario.network.text != self.network.text:
            raise ValueError("The scenario is of another network than the solver's.")
        with np.errstate(over="ignore", invalid="ignore"):  # an iteration that runs away ends as an unsolved step
            return _Run(self._engine, self._operator, scenario, adjust).to_end()

    def setting(self, link: int) -> float:
        """A link's setting in the step being solved, or OPEN or CLOSED."""
        return self._operator.setting(link)


class _Run:
    """One scenario, from its first step to its Solution."""

    def __init__(self, engine: Engine, operator: Operator, scenario: Scenario, adjust: Adjuster | None) -> None:
        self.engine, self.operator, self.scenario, self.adjust = engine, operator, scenario, adjust
        self.network, self.project = engine.network, engine.project
        self.newton = Newton(engine, scenario)
        self.check_valves = set(np.flatnonzero(self.network.link_kinds == "cv").tolist())
        self.adjusted: dict[int, float] = {}  # the Adjuster's settings, by link
        self.events = Events()
        self.watched = watched_links(self.network)
        # What is read of them at each step: their states, then the pumps' speeds. EPANET counts links from 1.
        pumps = [self.network.link_index[name] + 1 for name in self.network.pumps]
        self.read_links = (self.watched + 1).tolist() + pumps
        self.read_codes = [EN.EN_PUMP_STATE] * len(self.watched) + [EN.EN_SETTING] * len(pumps)

    def to_end(self) -> Solution:
        scenario, network, project = self.scenario, self.network, self.project
        changes_s = self.operator.start(scenario)
        tanks = {name: network.node_index[name] for name in network.tanks}
        times_s: list[int] = []
        states: list[State | None] = []
        link_readings: list[list[float]] = []
        time_s = 0
        while True:
            state = self.step(time_s)
            times_s.append(time_s)
            states.append(state)
            link_readings.append(project.some_link_values(self.read_links, self.read_codes))
            if time_s >= scenario.duration_s:
                break
            if len(states) * len(network.node_ids) > MAX_RUN_NODE_STEPS or len(states) > MAX_RUN_STEPS:
                raise NotSolvedError(
                    f"{network.name}: {len(states):,} steps reached only {clock(time_s)}. "
                    "Look for controls that switch a link back and forth, or ask for fewer hours."
                )
            next_s = changes_s[bisect_right(changes_s, time_s)]
            project.call("settimeparam", EN.EN_HYDSTEP, min(next_s - time_s, scenario.max_step_s))
            if state is None:
                time_s = self.skip(time_s, min(next_s, time_s + scenario.max_step_s))
            else:
                if network.demand_premises:
                    period = min(time_s // scenario.period_s, scenario.periods - 1)
                    self.operator.prepare_demand_rules(state.demand_m3_per_h + state.leakage_m3_per_h, period)
                step_s = project.call("nextH")  # shorter than was asked if a control acts or a tank fills
                time_s += step_s
                if scenario.flows_m3_per_h and tanks:
                    self.store_forced_flows(state, step_s)
            if time_s >= scenario.duration_s and not scenario.through_end:
                break
        levels_m = project.node_values(EN.EN_HEAD) - network.elevation_m
        end_levels_m = {name: float(levels_m[node]) for name, node in tanks.items()}
        return self.solution(times_s, states, np.array(link_readings), end_levels_m)

    def store_forced_flows(self, state: State, step_s: int) -> None:
        """A forced flow is a demand at its link's ends, which EPANET ignores at a tank."""
        network = self.network
        for link in map(network.link, self.scenario.flows_m3_per_h):
            is_forced = state.status[link] == 0
            volume_m3 = state.flow_m3_per_h[link] * is_forced * step_s / HOUR_S
            for node, gain_m3 in ((network.start_node[link], -volume_m3), (network.end_node[link], volume_m3)):
                if gain_m3 and (tank := network.tanks.get(network.node_ids[node])):
                    level_m = self.project.call("getnodevalue", node + 1, EN.EN_PRESSURE)
                    stored_m3 = np.interp(level_m, tank.levels_m, tank.volumes_m3) + gain_m3
                    self.operator.set_levels({int(node): float(np.interp(stored_m3, tank.volumes_m3, tank.levels_m))})

    def skip(self, time_s: int, next_s: int) -> int:
        """Pass an unsolved step with the tanks as they are, as its flows mean nothing. Returns the next step's time."""
        timers = [control.level for control in self.operator.controls() if control.kind == EN.EN_TIMER]
        next_s = int(min([next_s, *(at_s for at_s in timers if at_s > time_s)]))
        self.project.call("settimeparam", EN.EN_HTIME, next_s)
        self.newton.start_afresh()
        return next_s

    def step(self, time_s: int) -> State | None:
        """Solve a step until the Adjuster accepts it. None if it has no solution, or is never accepted."""
        settings, flows = self.operator.scheduled(time_s)
        for _ in range(MAX_ADJUSTMENTS):
            state = self.solve_with_remedies(time_s, settings | self.adjusted, dict(flows))
            wanted = self.adjust(state) if state is not None and self.adjust is not None else None
            if not wanted:
                return state
            self.adjusted |= {self.network.link(name): setting for name, setting in wanted.items()}
        hunting = links_named(self.network, map(self.network.link, wanted or ()))
        self.events.add_unsolved(f"The setting of {hunting} does not settle", time_s)
        return None

    def solve_with_remedies(self, time_s: int, settings: dict[int, float], flows: dict[int, float]) -> State | None:
        """Solve a step, and again after each remedy that applies. `settings` and `flows` are changed in place.

        In order: close a tank that has run dry; stop pumps and one-way valves that no water reaches; switch on EPANET's
        damping; stop pumps that run against closed links; give open valves a small loss; open a PSV that cannot hold
        its setting; free a forced flow that is impossible; stop a constant-power pump that has stalled. None can apply
        for ever, so the loop ends.
        """
        network, floored_here = self.network, False
        dry: set[int] = set()
        stalled: set[int] = set()
        blocked: set[int] = set()
        self.engine.set_damping(False)
        while True:
            held = settings | dict.fromkeys((*flows, *dry, *stalled, *blocked), CLOSED)
            self.operator.hold(held)
            shut = [link for link, setting in held.items() if link in self.check_valves and setting <= 0]
            state, epanet_failed, unsettled = self.newton.solve(time_s, flows, shut)
            if state is not None and network.tanks and self.operator.empty_drained_tanks(state.head_m):
                self.note("A tank ran dry and was closed, where plain EPANET may go on drawing from it,", time_s)
                continue
            if state is None and (links := set(self.newton.dry_inlets(time_s, flows, shut)) - dry):
                dry |= links
                continue
            if epanet_failed and self.engine.set_damping(True):
                continue
            if epanet_failed and (links := set(self.newton.blocked_pumps(time_s, flows, shut)) - blocked):
                blocked |= links
                continue
            if epanet_failed and self.operator.floor_valve_losses():
                floored_here = True
            elif (link := self.unreachable_psv(state, settings)) is not None:
                # EPANET 2.3 keeps such a valve active, and draws the demand behind it from nowhere.
                settings[link] = OPEN
                self.note(f"The PSV '{network.link_ids[link]}' cannot hold its setting, and was opened", time_s)
            elif (link := self.impossible_flow(state, flows)) is not None:
                del flows[link]
                settings[link] = self.operator.free_setting(link)
                self.note(f"The flow through '{network.link_ids[link]}' could not be forced, and was left free", time_s)
            elif state is None and (links := set(stalled_pumps(self.engine)) - stalled):
                stalled |= links
            else:
                break
        if floored_here and state is None:
            self.operator.unfloor_valve_losses()
        elif floored_here:
            self.note(f"EPANET needed open valves to have a loss coefficient of {VALVE_LOSS_FLOOR}, starting", time_s)
        if state is None and epanet_failed and self.engine.extra_trials:
            state = self.solve_unstable(time_s, flows, shut)
        if state is None:
            self.events.add_unsolved(cause(self.engine, unsettled), time_s)
        elif dry or stalled or blocked:
            self.note_stopped_pumps(dry, stalled, blocked, time_s)
        if dry or stalled or blocked:  # their controls and rules must see the time until the next step
            self.operator.hold(settings | dict.fromkeys(flows, CLOSED))
        return state

    def note_stopped_pumps(self, dry: set[int], stalled: set[int], blocked: set[int], time_s: int) -> None:
        network = self.network
        if pumps := sorted(link for link in dry if network.link_kinds[link] == "pump"):
            self.note(f"No water reaches {links_named(network, pumps)}, which stood still", time_s)
        if blocked:
            self.note(f"Nothing takes the water of {links_named(network, sorted(blocked))}, which stood still", time_s)
        for link in sorted(stalled):
            self.note(stall(network.link_ids[link]), time_s)

    def solve_unstable(self, time_s: int, flows: Mapping[int, float], shut: list[int]) -> State | None:
        """As EPANET does where the model asks for it: go on with links kept in their last status, and warn."""
        engine, restless = self.engine, restless_links(self.engine)
        engine.set_damping(False)
        self.newton.trials = engine.trials + engine.extra_trials
        with engine.options({EN.EN_UNBALANCED: engine.extra_trials}):
            state = self.newton.solve(time_s, flows, shut).state
        self.newton.trials = engine.trials
        if state is not None:
            self.note(f"The results may be unstable, as {restless},", time_s)
        return state

    def unreachable_psv(self, state: State | None, settings: Mapping[int, float]) -> int | None:
        """In an unsolved step, an active PSV that lets through less than the fixed demands behind it."""
        if state is not None:
            return None
        network = self.network
        pressure_m = self.project.node_values(EN.EN_HEAD) - network.elevation_m
        is_active_psv = (network.link_kinds == "psv") & (self.project.link_values(EN.EN_STATUS) == ACTIVE)
        outlet_is_starved = pressure_m[network.end_node] < -ABSURD_PRESSURE_M
        unreachable: list[int] = np.flatnonzero(is_active_psv & outlet_is_starved).tolist()
        return next((link for link in unreachable if settings.get(link) != OPEN), None)

    def impossible_flow(self, state: State | None, flows: Mapping[int, float]) -> int | None:
        """The largest forced flow with an end that no source holds at a head. Freeing it gives the zone one.

        If the step is unsolved and no flow has such an end, the largest of all is taken.
        """
        if not flows:
            return None
        network = self.network
        if state is not None:
            headless = np.isnan(state.head_m)
        else:
            headless = ~(np.abs(self.project.node_values(EN.EN_HEAD) - network.elevation_m) < ABSURD_PRESSURE_M)
            headless = headless if self.newton.fed is None else headless | ~self.newton.fed
        has_headless_end = headless[network.start_node] | headless[network.end_node]
        suspects = [link for link, flow in flows.items() if flow and has_headless_end[link]]
        if state is None and not suspects:
            suspects = list(flows)
        return max(suspects, key=lambda link: abs(flows[link]), default=None)

    def note(self, event: str, time_s: int) -> None:
        self.events.add(event, time_s)

    def solution(
        self, times_s: list[int], states: list[State | None], link_readings: Floats, levels_m: dict[str, float]
    ) -> Solution:
        network = self.network
        nodes, links = np.full(len(network.node_ids), np.nan), np.full(len(network.link_ids), np.nan)
        blank = State(0, nodes, nodes, nodes, links, np.zeros_like(links))
        _, head_m, demand, leakage, flow, status = zip(*(state or blank for state in states), strict=True)
        link_states, speeds = link_readings[:, : len(self.watched)], link_readings[:, len(self.watched) :]
        solution = Solution(
            scenario=self.scenario,
            time_s=np.array(times_s, dtype=np.int64),
            solved=np.array([state is not None for state in states]),
            head_m=np.array(head_m),
            demand_m3_per_h=np.array(demand),
            leakage_m3_per_h=np.array(leakage),
            flow_m3_per_h=np.array(flow),
            status=np.array(status, dtype=np.int8),
            end_levels_m=levels_m,
            notes=(),
            solves=self.newton.solves,
            valve_losses_floored=self.operator.floored,
            pump_speed=dict(zip(network.pumps, speeds.T, strict=True)),
        )
        warnings = *link_warnings(solution, self.watched, link_states), *node_warnings(solution)
        return replace(solution, notes=(*self.events.notes(), *warnings))
