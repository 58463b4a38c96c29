"""The outflow of every node as a function of its pressure, and the damping of Newton's method on it."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.hydraulics.leakage import power_law
from twin.hydraulics.scenario import Scenario

LEAK_SPAN_M = 10.0  # the steep range of a node that only leaks
MOVE_LIMIT = 0.3  # of the span


class Point(NamedTuple):
    """Pressures, and each law's value and slope there. These hold for any period, so a step starts from the last."""

    pressure_m: Floats
    curves: list[tuple[Floats, Floats]]
    leaks: list[tuple[Floats, Floats]]


class Outflow:
    """f(p) = Σ q_ref·y(p) + Σ K·p^N1 + fixed demands − injections, in m3/h."""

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
        self._exponents = [leak.exponent for leak in scenario.leaks]
        self._coefficients = [np.broadcast_to(leak.coefficient, shape) for leak in scenario.leaks]
        self.none = np.zeros(shape[1])
        self.is_fixed = not self._curves and not self._exponents
        self._find_steep_ranges()

    def point(self, pressure_m: Floats) -> Point:
        leaks = [power_law(pressure_m, exponent) for exponent in self._exponents]
        return Point(pressure_m, [curve(pressure_m) for curve in self._curves], leaks)

    def first_point(self) -> Point:
        return self.point(self._steep_to_m + 10.0)

    def flows(self, point: Point, period: int) -> tuple[Floats, Floats]:
        """Demand and leakage."""
        demand, leakage = self.fixed[period], self.none
        for reference, (share, _) in zip(self._references, point.curves, strict=True):
            demand = demand + reference[period] * share
        for coefficient, (power, _) in zip(self._coefficients, point.leaks, strict=True):
            flow = coefficient[period] * power
            leakage = flow if leakage is self.none else leakage + flow
        return demand, leakage

    def slope(self, point: Point, period: int) -> Floats:
        """df/dp, in m3/h per m."""
        total = self.none
        for size, (_, slope) in zip(self._references + self._coefficients, point.curves + point.leaks, strict=True):
            total = total + size[period] * slope
        return total

    def injecting(self, period: int) -> Flags:
        return np.asarray(self.fixed[period] < 0)

    def damper(self) -> "Damper":
        return Damper(self._steep_from_m, self._steep_to_m, MOVE_LIMIT * self._span_m)

    def _find_steep_ranges(self) -> None:
        """From 1 m below the lowest minimum pressure to 1.3 spans above it, over the laws that a node uses."""
        lowest, highest = self.none + np.inf, self.none - np.inf
        for curve, reference in zip(self._curves, self._references, strict=True):
            used = reference.any(axis=0)
            lowest = np.where(used, np.minimum(lowest, curve.min_pressure_m), lowest)
            highest = np.where(used, np.maximum(highest, curve.reference_pressure_m), highest)
        no_demand = np.isinf(lowest)
        lowest, highest = np.where(no_demand, 0.0, lowest), np.where(no_demand, LEAK_SPAN_M, highest)
        self._span_m = highest - lowest
        self._steep_to_m = lowest + 1.3 * self._span_m
        self._steep_from_m = (np.minimum(lowest, 0.0) if self._exponents else lowest) - 1.0


class Damper:
    """Limits how far a node's linearisation moves inside its steep range, within one step.

    The limit halves when the node's move changes sign, and otherwise grows back by 1.3 times.
    """

    def __init__(self, steep_from_m: Floats, steep_to_m: Floats, limit_m: Floats) -> None:
        self._from_m, self._to_m = steep_from_m, steep_to_m
        self._full_limit_m = self._limit_m = limit_m
        self._last_move_m: Floats | None = None

    def toward(self, old_m: Floats, new_m: Floats) -> Floats:
        """The next pressures to linearise at: `new_m` itself if no limit binds."""
        move_m = new_m - old_m
        if self._last_move_m is not None:
            regrown_m = np.minimum(1.3 * self._limit_m, self._full_limit_m)
            self._limit_m = np.where(move_m * self._last_move_m < 0, self._limit_m / 2, regrown_m)
        self._last_move_m = move_m
        if (np.abs(move_m) <= self._limit_m).all():
            return new_m
        highest_m = np.maximum(old_m, self._from_m) + self._limit_m
        lowest_m = np.minimum(old_m, self._to_m) - self._limit_m
        highest_m[highest_m >= self._to_m] = np.inf
        lowest_m[lowest_m <= self._from_m] = -np.inf
        return np.clip(new_m, lowest_m, highest_m)
