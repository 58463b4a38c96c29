"""What the closure of one pipe does to customers' supply."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.scenario import CLOSED
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.studies.service import demand_nodes, impact, lowest_pressure, resilience_index


class Closure(NamedTuple):
    pipe: str
    unserved_m3: float  # NaN if some of the run has no solution, as are the other figures
    nodes_affected: float
    nodes_without_water: float
    customers_affected: float
    customers_without_water: float
    lowest_pressure_m: float  # among the demand nodes that still have a path to a source
    resilience_index: float  # NaN where nodes lose their water, as it would rise with each one lost


@dataclass(frozen=True, eq=False)
class Closures:
    """Closes any pipe for the whole of a run. No water escapes from it."""

    real: Solution
    service_m: Floats
    customers: Floats

    def __call__(self, solver: Solver, pipe: str) -> Closure:
        closed = solver.solve(self.real.scenario.with_setting(pipe, CLOSED))
        if not closed.solved.all():
            return Closure(pipe, *[np.nan] * 7)
        found = impact(self.real, closed, self.service_m)
        affected, dry = found.affected_h > 0, found.without_water_h > 0
        return Closure(
            pipe,
            round(float(found.unserved_m3.sum()), 3),
            int(affected.sum()),
            int(dry.sum()),
            float(self.customers[affected].sum()),
            float(self.customers[dry].sum()),
            lowest_pressure(closed, demand_nodes(closed.scenario))[0],
            np.nan if dry.any() else resilience_index(closed, self.service_m),
        )


def ranked(closures: list[Closure]) -> list[Closure]:
    """Those with no solution first, as they may be the worst; then by unserved demand, then by lost resilience."""
    return sorted(
        closures, key=lambda c: (-np.nan_to_num(c.unserved_m3, nan=np.inf), np.nan_to_num(c.resilience_index))
    )
