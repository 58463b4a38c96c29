"""Fire flows: fixed draws on top of a moment's demand, against a residual pressure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.constants import HAZEN_WILLIAMS_EXPONENT
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.studies.service import demand_nodes

MAX_FLOW_M3_PER_H = 1800.0  # 500 L/s, beyond what any hydrant passes
FLOW_TOLERANCE, LEAST_FLOW_M3_PER_H = 2e-3, 0.01  # to which the available flow is found: a share of it, or this flow
GUIDED_TRIALS = 8  # Judgement: after these, a valve or pump is switching, and halving finds the flow sooner


class Draw(NamedTuple):
    """Hydrants that are open together."""

    nodes: Sequence[str]
    flow_m3_per_h: float  # wanted from each


class FireFlow(NamedTuple):
    pressures_m: tuple[float, ...]  # at each hydrant, at the wanted flow
    passes: bool | None  # None where the network has no solution that tells
    available_m3_per_h: float  # from each hydrant, while all draw; NaN likewise
    limited_by: str | None  # the node that first falls to the residual pressure
    reason: str | None = None  # why the flow is zero, unknown or not limited
    notes: tuple[str, ...] = ()  # the solver's, at the wanted flow


class _Trial(NamedTuple):
    flow_m3_per_h: float
    spare_m: Floats | None  # over the residual pressure at each watched node, −inf if cut off; None if unsolved

    @property
    def holds(self) -> bool:
        return self.spare_m is not None and bool(self.spare_m.min() >= 0)


@dataclass(frozen=True, eq=False)
class FireTest:
    """The residual pressure must hold at the hydrants, and at every demand node that had it before the fire."""

    before: Solution  # a steady state
    residual_m: float

    def drawing(self, solver: Solver, draw: Draw) -> Solution:
        scenario = self.before.scenario
        for node in draw.nodes:
            scenario = scenario.with_demand(node, draw.flow_m3_per_h)
        return solver.solve(scenario)

    def __call__(self, solver: Solver, draw: Draw) -> FireFlow:
        network, before_m = solver.network, self.before.pressure_m[0]
        places = [network.node(node) for node in draw.nodes]
        served = np.flatnonzero(demand_nodes(self.before.scenario) & (before_m >= self.residual_m))
        watched = np.union1d(served, places)

        def trial(flow_m3_per_h: float, state: Solution | None = None) -> _Trial:
            state = state or self.drawing(solver, Draw(draw.nodes, flow_m3_per_h))
            spare_m = np.nan_to_num(state.pressure_m[0, watched] - self.residual_m, nan=-np.inf)
            return _Trial(flow_m3_per_h, spare_m if state.solved[0] else None)

        wanted = self.drawing(solver, draw)
        pressures_m = tuple(wanted.pressure_m[0, places].tolist())
        # A steady state counts its own time from zero, which is not the hour of the fire.
        notes = tuple(note.replace(" at 0:00", "") for note in wanted.notes if note not in self.before.notes)
        trials = [trial(0.0, self.before), trial(draw.flow_m3_per_h, wanted)]
        if not trials[0].holds:
            weakest = places[int(before_m[places].argmin())]
            reason = (
                "cut off from every source before the fire"
                if np.isnan(before_m[weakest])
                else f"only {before_m[weakest]:.1f} m before the fire"
            )
            return FireFlow(pressures_m, False, 0.0, network.node_ids[weakest], reason, notes)

        most = max(MAX_FLOW_M3_PER_H, draw.flow_m3_per_h)
        while (flow := _next_flow(trials, most)) is not None:
            trials.append(trial(flow))
        low, high = _bracket(trials)
        passes = trials[1].holds
        if high is None:
            return FireFlow(pressures_m, passes, most, None, "the search stops at this flow", notes)
        if high.spare_m is None:
            reason = f"no hydraulic solution above {low.flow_m3_per_h:.1f} m3/h"
            return FireFlow(pressures_m, None if trials[1].spare_m is None else passes, np.nan, None, reason, notes)
        limit = network.node_ids[watched[high.spare_m.argmin()]]
        why = None if low.flow_m3_per_h else "any draw takes that node below the residual pressure"
        return FireFlow(pressures_m, passes, low.flow_m3_per_h, limit, why, notes)


def _bracket(trials: Sequence[_Trial]) -> tuple[_Trial, _Trial | None]:
    """The trials of most flow that holds, and of least flow that does not."""
    by_flow = sorted(trials, key=lambda trial: trial.flow_m3_per_h)
    failing = next((n for n, trial in enumerate(by_flow) if not trial.holds), None)
    return (by_flow[-1], None) if failing is None else (by_flow[failing - 1], by_flow[failing])


def _next_flow(trials: Sequence[_Trial], most_m3_per_h: float) -> float | None:
    """The flow to try next, or None once the available flow is known."""
    low, high = _bracket(trials)
    least = low.flow_m3_per_h
    step = max(FLOW_TOLERANCE * least, LEAST_FLOW_M3_PER_H)
    if least >= most_m3_per_h or (high is not None and high.flow_m3_per_h - least <= step):
        return None
    guess = _first_crossing(*trials[-2:]) if len(trials) <= GUIDED_TRIALS else np.nan
    if high is None:
        return min(max(guess, least + 0.9 * step) if guess > least else 3 * least, most_m3_per_h)
    if not least < guess < high.flow_m3_per_h:
        return (least + high.flow_m3_per_h) / 2
    # A guess that is very near one end is moved just past the answer, which then closes the bracket.
    return float(min(max(guess, least + 0.9 * step), high.flow_m3_per_h - 0.9 * step))


def _first_crossing(one: _Trial, other: _Trial) -> float:
    """The least flow Q at which some node's spare pressure, taken as linear in Q^1.852, is zero. NaN if unknown."""
    if one.spare_m is None or other.spare_m is None:
        return np.nan
    x_one, x_other = one.flow_m3_per_h**HAZEN_WILLIAMS_EXPONENT, other.flow_m3_per_h**HAZEN_WILLIAMS_EXPONENT
    with np.errstate(all="ignore"):
        fall = (one.spare_m - other.spare_m) / (x_other - x_one)
        crossings = np.where(fall > 0, x_other + other.spare_m / fall, np.inf)
        return float(crossings.min() ** (1 / HAZEN_WILLIAMS_EXPONENT))
