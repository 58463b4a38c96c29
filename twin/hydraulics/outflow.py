"""The outflow of every node as a function of its pressure, and the damping of Newton's method on it."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.hydraulics.scenario import Scenario

# A demand curve is flat below its minimum pressure and nearly flat above its reference pressure. An undamped iteration
# can jump from one flat part to the other for ever, so moves through the steep range between them are capped. A node's
# span is its reference pressure less its minimum. Judgement, all of these: they change the path, not the tolerance.
LEAK_SPAN_M = 10.0  # the span of a node with no pressure-dependent demand
STEEP_BELOW_M = 1.0  # the steep range starts this far below the minimum pressure
STEEP_SPANS = 1.3  # and ends this many spans above it
MAX_MOVE_SPANS = 0.3  # the cap on one move
CAP_REGROWTH = 1.3  # under 2, so that a node that turns back at every other move still slows down
START_ABOVE_STEEP_M = 10.0  # a run starts from ample pressure, where nearly all demand is delivered


class Point(NamedTuple):
    """Pressures, and each law's value there. These hold for any period, so a step starts from the last."""

    pressure_m: Floats
    shares: list[Floats]  # y of each demand curve
    powers: list[Floats]  # p^N1 of each leak


class Outflow:
    """f(p) = Σ q_ref·y(p) + Σ K·p^N1 + fixed demands − injections, by node, in m3/h with p in m.

    The sums are over the scenario's demand curves y and its leaks. q_ref and K may change with the period.
    """

    def __init__(self, scenario: Scenario) -> None:
        shape = (scenario.periods, len(scenario.network.node_ids))
        self.fixed = np.zeros(shape)
        self._curves, self._references = [], []
        for demand in scenario.demands:
            if demand.curve.law == "fixed":
                self.fixed += demand.reference_m3_per_h
                continue
            self.fixed += np.minimum(demand.reference_m3_per_h, 0.0)
            self._curves.append(demand.curve)
            self._references.append(np.maximum(demand.reference_m3_per_h, 0.0))
        self._leaks = scenario.leaks
        self._coefficients = [np.broadcast_to(leak.coefficient, shape) for leak in scenario.leaks]
        self.zeros = np.zeros(shape[1])
        self.is_fixed = not self._curves and not self._leaks  # no outflow depends on pressure
        self._find_steep_ranges()

    def point(self, pressure_m: Floats) -> Point:
        powers = [leak.power(pressure_m) for leak in self._leaks]
        return Point(pressure_m, [curve.share(pressure_m) for curve in self._curves], powers)

    def first_point(self) -> Point:
        return self.point(self._steep_to_m + START_ABOVE_STEEP_M)

    def flows(self, point: Point, period: int) -> tuple[Floats, Floats]:
        """Demand and leakage, in m3/h."""
        demand, leakage = self.fixed[period], self.zeros
        for reference, share in zip(self._references, point.shares, strict=True):
            demand = demand + reference[period] * share
        for coefficient, power in zip(self._coefficients, point.powers, strict=True):
            flow = coefficient[period] * power
            leakage = flow if leakage is self.zeros else leakage + flow
        return demand, leakage

    def slope(self, point: Point, period: int) -> Floats:
        """df/dp, in m3/h per m. Most points never need it, as slopes are kept while they work."""
        total = self.zeros
        for reference, curve in zip(self._references, self._curves, strict=True):
            total = total + reference[period] * curve(point.pressure_m)[1]
        for coefficient, leak, power in zip(self._coefficients, self._leaks, point.powers, strict=True):
            total = total + coefficient[period] * leak.slope(point.pressure_m, power)
        return total

    def injecting(self, period: int) -> Flags:
        return np.asarray(self.fixed[period] < 0)

    def damper(self) -> "Damper":
        return Damper(self._steep_from_m, self._steep_to_m, MAX_MOVE_SPANS * self._span_m)

    def _find_steep_ranges(self) -> None:
        """Each node's span runs from the lowest minimum to the highest reference pressure of the curves it uses."""
        lowest, highest = self.zeros + np.inf, self.zeros - np.inf
        for curve, reference in zip(self._curves, self._references, strict=True):
            used = reference.any(axis=0)
            lowest = np.where(used, np.minimum(lowest, curve.min_pressure_m), lowest)
            highest = np.where(used, np.maximum(highest, curve.reference_pressure_m), highest)
        no_demand = np.isinf(lowest)
        lowest, highest = np.where(no_demand, 0.0, lowest), np.where(no_demand, LEAK_SPAN_M, highest)
        self._span_m = highest - lowest
        self._steep_to_m = lowest + STEEP_SPANS * self._span_m
        outflow_starts_m = np.minimum(lowest, 0.0) if self._leaks else lowest  # leaks start at no pressure
        self._steep_from_m = outflow_starts_m - STEEP_BELOW_M


class Damper:
    """Caps how far a node's trial pressure moves inside its steep range, over the iterations of one step.

    The cap halves when the node's move changes sign, and otherwise grows back by CAP_REGROWTH.
    """

    def __init__(self, steep_from_m: Floats, steep_to_m: Floats, cap_m: Floats) -> None:
        self._from_m, self._to_m = steep_from_m, steep_to_m
        self._full_cap_m = self._cap_m = cap_m
        self._last_move_m: Floats | None = None

    def toward(self, old_m: Floats, new_m: Floats) -> Floats:
        """The next trial pressures: the very array `new_m` if every move is within its cap."""
        move_m = new_m - old_m
        if self._last_move_m is not None:
            turned_back = move_m * self._last_move_m < 0
            regrown_m = np.minimum(CAP_REGROWTH * self._cap_m, self._full_cap_m)
            self._cap_m = np.where(turned_back, self._cap_m / 2, regrown_m)
        self._last_move_m = move_m
        if (np.abs(move_m) <= self._cap_m).all():
            return new_m
        # Only the part of a move that lies in the steep range counts. Once past the range's far end, a move is free.
        highest_m = np.maximum(old_m, self._from_m) + self._cap_m
        lowest_m = np.minimum(old_m, self._to_m) - self._cap_m
        highest_m[highest_m >= self._to_m] = np.inf
        lowest_m[lowest_m <= self._from_m] = -np.inf
        return np.clip(new_m, lowest_m, highest_m)
