"""Fire flows: fixed draws on top of an hour's demand, against a residual pressure."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.studies.constraints import CUT_OFF_M
from twin.studies.service import demand_nodes

MAX_FLOW_M3_PER_H = 1800.0  # 500 L/s, beyond what any hydrant passes


class FireFlow(NamedTuple):
    pressures_m: tuple[float, ...]  # at each hydrant, at the wanted flow
    passes: bool
    available_m3_per_h: float  # from each hydrant, while all draw
    limited_by: str | None  # the node that first falls to the residual pressure


@dataclass(frozen=True, eq=False)
class FireTest:
    """The residual pressure must hold at the hydrants, and at every demand node that had it before the fire."""

    before: Solution  # a steady state
    flow_m3_per_h: float
    residual_m: float

    def drawing(self, solver: Solver, hydrants: Sequence[str], flow_m3_per_h: float) -> Solution:
        scenario = self.before.scenario
        for hydrant in hydrants:
            scenario = scenario.with_demand(hydrant, flow_m3_per_h)
        return solver.solve(scenario)

    def __call__(self, solver: Solver, hydrants: Sequence[str]) -> FireFlow:
        network = solver.network
        places = [network.node(hydrant) for hydrant in hydrants]
        watched = demand_nodes(self.before.scenario) & (self.before.pressure_m[0] >= self.residual_m)
        watched[places] = True
        wanted = self.drawing(solver, hydrants, self.flow_m3_per_h)
        known = {0.0: self.before, self.flow_m3_per_h**2: wanted}

        # Head loss is nearly linear in the square of the flow, so the root is sought there.
        @cache
        def lowest(squared: float) -> tuple[float, int]:
            """The least margin over the residual pressure, in m, and its node."""
            state = known.get(squared) or self.drawing(solver, hydrants, squared**0.5)
            pressure_m = np.where(watched, np.nan_to_num(state.pressure_m[0], nan=CUT_OFF_M), np.inf)
            return float(pressure_m.min()) - self.residual_m, int(pressure_m.argmin())

        # Triple the flow until the residual pressure fails, which brackets the root. All three are squares of flows.
        low, high, most = 0.0, self.flow_m3_per_h**2, max(MAX_FLOW_M3_PER_H, self.flow_m3_per_h) ** 2
        pressures_m, passes = tuple(wanted.pressure_m[0, places].tolist()), lowest(high)[0] >= 0
        while lowest(high)[0] >= 0:
            if high == most:
                return FireFlow(pressures_m, passes, most**0.5, None)
            low, high = high, min(9 * high, most)
        root = low if lowest(low)[0] <= 0 else brentq(lambda x: lowest(x)[0], low, high, xtol=1e-4, rtol=1e-3)
        return FireFlow(pressures_m, passes, root**0.5, network.node_ids[lowest(root)[1]])
