"""The day that a study starts from, and single hours of it."""

from dataclasses import replace

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.hydraulics.demand import Demand, DemandCurve
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.network import Network
from twin.hydraulics.patterns import model_demands
from twin.hydraulics.scenario import CLOSED, OPEN, Scenario, model_curve
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver


def model_day(network: Network, curve: DemandCurve | None = None) -> Scenario:
    """The first 24 hours of a model's run, in hourly means as a loaded day has them."""
    use, injection = model_demands(network, np.arange(0, DAY_S, HOUR_S), HOUR_S)
    return Scenario(network, DAY_S, HOUR_S, (Demand(curve or model_curve(network), use - injection),), network.leaks)


def solved(solution: Solution, what: str = "the unchanged day") -> Solution:
    """Raises NotSolvedError unless every step is."""
    if not solution.solved.all():
        raise NotSolvedError(
            f"{solution.scenario.network.name}: {what} cannot be solved. {' '.join(solution.notes)} "
            "Check that the model's sources, valves and tanks can carry the flows, or choose another day."
        )
    return solution


def peak_hour(scenario: Scenario) -> int:
    return int(scenario.reference_m3_per_h.sum(axis=1).argmax())


def hour_state(solver: Solver, day: Solution, hour: int) -> Scenario:
    """The start of an hour as a steady state, with the tanks and switched links as the day had left them."""
    network, step = solver.network, day.first_steps()[hour]
    levels_m = {name: float(day.pressure_m[step, network.node(name)]) for name in network.tanks}
    state = replace(day.scenario.window(hour * HOUR_S), tank_levels_m=levels_m)
    # Between a level control's two thresholds, only history says whether its link is on.
    was_open, is_open = day.status[step] > 0, solver.solve(state).status[0] > 0
    for link in np.flatnonzero(network.operated & (was_open != is_open)):
        running = network.setting[link] if not network.is_pipe[link] and network.setting[link] > 0 else OPEN
        state = state.with_setting(network.link_ids[link], running if was_open[link] else CLOSED)
    return state
