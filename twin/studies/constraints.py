"""What a pressure design must keep to, as a margin that is negative where it is broken."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.solution import Solution

Tolerated = Literal["customers", "hours", "volume"]
CUT_OFF_M = -1e3  # stands for the pressure of a node that has no supply


@dataclass(frozen=True, eq=False)
class Constraint:
    """Each demand node keeps its service pressure, but for a tolerated share.

    `customers`: that share of them may be below it at any time. `hours`: it may be missed for that share of the day.
    `volume`: in each hour that share of the reference demand may go unserved, as long as the service pressure holds.
    """

    service_m: Floats  # by node
    customers: Floats  # by node, or any measure in proportion
    tolerated: Tolerated | None = None
    share: float = 0.0

    def margin_m(self, solution: Solution, nodes: Flags) -> tuple[Floats, Ints]:
        """By step, the margin over `nodes` and the node that sets it. A per cent of volume counts as a metre."""
        places, steps = np.flatnonzero(nodes), np.arange(len(solution.time_s))
        if not len(places):
            return np.full(len(steps), np.inf), np.full(len(steps), -1)
        pressure_m = np.nan_to_num(solution.pressure_m[:, places], nan=CUT_OFF_M)
        spare_m = pressure_m - self.service_m[places]
        if self.tolerated == "customers":
            # In each step the worst-off nodes are excused, up to the tolerated share of the customers.
            order = spare_m.argsort(axis=1)
            cumulative_customers = np.cumsum(self.customers[places][order], axis=1)
            excused = np.zeros(spare_m.shape, dtype=bool)
            np.put_along_axis(excused, order, cumulative_customers <= self.share * cumulative_customers[:, -1:], axis=1)
            spare_m = np.where(excused, pressure_m, spare_m)  # they still may not be drained
        critical = spare_m.argmin(axis=1)
        margin_m = spare_m[steps, critical]
        if self.tolerated == "volume":
            wanted = np.maximum(solution.reference_m3_per_h[:, places].sum(axis=1), 1e-9)
            short = np.nan_to_num(solution.deficit_m3_per_h[:, places].sum(axis=1) / wanted, nan=1.0)
            margin_m = np.minimum(margin_m, 100 * (self.share - short))
        return margin_m, places[critical]

    def excused(self, needed_m: Floats, hours: Floats) -> Flags:
        """The times at which it may be missed: those that need the most pressure."""
        excused = np.zeros(len(hours), dtype=bool)
        if self.tolerated == "hours":
            order = np.argsort(-needed_m, kind="stable")
            excused[order] = np.cumsum(hours[order]) <= self.share * hours.sum() + 1e-9
        return excused
