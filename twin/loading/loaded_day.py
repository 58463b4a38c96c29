"""A loaded day of one network: what `day.load_day` gives, and the scenario that reproduces it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.demand import FIXED, PARAMETERS, Demand, DemandCurve
from twin.hydraulics.leakage import Leak
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.solution import Solution
from twin.loading.district_pass import LoadedDistrict


class Service(NamedTuple):
    deficit_m3: float  # reference demand that was not delivered
    surplus_m3: float  # consumption above the reference demand
    lowest_pressure_m: float  # at a node with demand


class Baseline(NamedTuple):
    """The first pass in which the driven heads have settled. It has no located leak, and no move for loop meters.

    So it is the same whatever has been located, and the locator never feeds on its own answers.
    """

    solution: Solution
    failed_hours: Flags  # as in `Loading`, and those in which a driven head had not settled
    unregistered_m3_per_h: Floats  # outflow less metered consumption, as hours by all nodes


@dataclass(frozen=True, eq=False)
class Loading:
    """A loaded day of one network."""

    boundaries: Scenario  # with the outflows of the nodes outside the districts
    solution: Solution  # of the last pass
    districts: Mapping[str, LoadedDistrict]
    solved_hours: Flags
    settled: bool  # False if the passes ran out
    # Unsolved, or with a forced flow that was not met. They say nothing of the model or its loggers.
    failed_hours: Flags
    zones: Ints  # each node's metered zone, or −1 outside the districts. A zone's total outflow is measured
    drawn_hours: Mapping[str, Flags]  # by forced link: in which outflow was moved so that its flow could be taken
    baseline: Baseline | None = None

    @cached_property
    def leakage_m3_per_h(self) -> Floats:
        """The districts' leakage, as hours by all nodes. The solution counts it as demand, as it was held fixed."""
        leakage = np.zeros((self.boundaries.periods, len(self.boundaries.network.node_ids)))
        for district in self.districts.values():
            leakage[:, district.laws.nodes] = district.shares.leakage
        return leakage

    def service(self, name: str) -> Service:
        """Of one district, over the solved hours."""
        district, solution = self.districts[name], self.solution
        shortfall = (district.reference_m3_per_h - district.shares.demand)[self.solved_hours]
        has_demand = (district.shares.demand > 0) & self.solved_hours[:, None]
        pressure_m = solution.pressure_m[:, district.laws.nodes][has_demand[solution.period]]
        lowest_m = np.fmin.reduce(pressure_m, initial=np.nan)
        return Service(
            float(shortfall[shortfall > 0].sum()), float(np.abs(shortfall[shortfall < 0].sum())), float(lowest_m)
        )

    @cached_property
    def scenario(self) -> Scenario:
        """The loaded day. Solved as it is, it gives the day again; with changes, it answers to pressure."""
        shape = (self.boundaries.periods, len(self.boundaries.network.node_ids))
        districts = list(self.districts.values())
        demands = (*_demands(shape, districts), *self.boundaries.demands)
        return replace(
            self.boundaries,
            demands=tuple(demand for demand in demands if demand.reference_m3_per_h.any()),
            leaks=(*_leaks(shape, districts), *self.boundaries.leaks),
        )


def _demands(shape: tuple[int, int], districts: Sequence[LoadedDistrict]) -> list[Demand]:
    """The districts' reference demands on the whole network. Those of starved nodes are fixed.

    Districts with the same law share one Demand, with parameters by node, so that the solver's work does not grow
    with their number. A district that has a law twice, as boosters can cause, needs a second Demand of that law.
    """
    references: dict[tuple[str, int], Floats] = {}  # by law and its occurrence within a district
    parameters: dict[tuple[str, int], dict[str, Floats]] = {}
    fixed = np.zeros(shape)
    for district in districts:
        nodes = district.laws.nodes
        fixed[:, nodes] = district.reference_m3_per_h * district.starved
        occurrences: Counter[str] = Counter()
        for curve, share in district.laws.curves:
            occurrences[curve.law] += 1
            key = (curve.law, occurrences[curve.law])
            if key not in references:
                references[key] = np.zeros(shape)
                parameters[key] = {name: np.full(shape[1], getattr(FIXED, name)) for name in PARAMETERS}
            references[key][:, nodes] = district.reference_m3_per_h * ~district.starved * share
            for name, by_node in parameters[key].items():
                by_node[nodes] = getattr(curve, name)
    on_curves = [Demand(DemandCurve(law, **parameters[law, n]), flows) for (law, n), flows in references.items()]
    return [*on_curves, Demand(FIXED, fixed)]


def _leaks(shape: tuple[int, int], districts: Sequence[LoadedDistrict]) -> list[Leak]:
    """The districts' leak coefficients on the whole network, with one Leak for each exponent."""
    by_exponent: dict[float, Floats] = {}
    for district in districts:
        for part, coefficient in zip(district.laws.leaks, district.shares.leak_coefficients, strict=True):
            by_exponent.setdefault(part.exponent, np.zeros(shape))[:, district.laws.nodes] += coefficient
    return [Leak(coefficient, exponent) for exponent, coefficient in by_exponent.items()]
