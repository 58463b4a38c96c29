"""The kinds of PRV controller, each fitted on or above the pressures that are needed, at the least cost."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import linprog

from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.scenario import Schedule

FlowControl = Literal["curve", "power", "pilots"]
CURVE_POINTS = 8  # Judgement: few enough to enter in a controller by hand.
POWERS = np.arange(1.0, 3.01, 0.1)  # the n of a + b·Qⁿ that are tried, around head loss's 1.85 to 2


@dataclass(frozen=True, eq=False)
class Needs:
    """The lowest sufficient setting in each slot of the day, with the flow through the valves at that setting."""

    times_s: Ints
    flow_m3_per_h: Floats
    setting_m: Floats
    cost_m3_per_m: Floats  # what each metre above the need wastes in the slot


@dataclass(frozen=True, eq=False)
class Curve:
    """Electronic control: straight between its points, and level beyond them."""

    flows_m3_per_h: Floats
    settings_m: Floats

    def __call__(self, flow_m3_per_h: Floats) -> Floats:
        return np.asarray(np.interp(flow_m3_per_h, self.flows_m3_per_h, self.settings_m))


@dataclass(frozen=True)
class Power:
    """Hydro-mechanical control: a + b·Qⁿ."""

    a_m: float
    b: float
    n: float

    def __call__(self, flow_m3_per_h: Floats) -> Floats:
        return np.asarray(self.a_m + self.b * np.maximum(flow_m3_per_h, 0.0) ** self.n)


@dataclass(frozen=True)
class Pilots:
    """Two pilot valves: the high setting above the switching flow, and the low one otherwise."""

    low_m: float
    high_m: float
    switch_m3_per_h: float

    def __call__(self, flow_m3_per_h: Floats) -> Floats:
        return np.where(flow_m3_per_h > self.switch_m3_per_h, self.high_m, self.low_m)


FlowController = Curve | Power | Pilots
Controller = Schedule | FlowController


def fit_schedule(needs: Needs, periods: int) -> Schedule:
    """The best `periods` settings that change on the hour, by dynamic programming. One may span midnight."""
    firsts = np.flatnonzero(needs.times_s % HOUR_S == 0)
    need_m, cost = np.maximum.reduceat(needs.setting_m, firsts), np.add.reduceat(needs.cost_m3_per_m, firsts)
    options = [
        np.roll(_best_steps(np.roll(need_m, -start), np.roll(cost, -start), periods), start)
        for start in range(len(need_m))
    ]
    hourly_m = min(options, key=lambda settings_m: float(settings_m @ cost))
    changes = np.diff(hourly_m, prepend=np.nan) != 0
    return Schedule(needs.times_s[firsts][changes], hourly_m[changes])


def _best_steps(need_m: Floats, cost: Floats, steps: int) -> Floats:
    """The hourly settings, in at most `steps` runs of one value, that meet each need at the least Σ setting·cost."""
    size = len(need_m)
    spans = np.full((size + 1, size + 1), np.inf)  # the cost of one setting from hour i up to hour j
    np.fill_diagonal(spans, 0.0)
    for first in range(size):
        spans[first, first + 1 :] = np.maximum.accumulate(need_m[first:]) * np.cumsum(cost[first:])
    best, cuts = spans[0], [np.zeros(size + 1, dtype=np.int64)]
    for _ in range(steps - 1):
        totals = best[:, None] + spans
        best = totals.min(axis=0)
        cuts.append(totals.argmin(axis=0))
    settings_m, end = np.empty(size), size
    for cut in reversed(cuts):
        settings_m[cut[end] : end] = need_m[cut[end] : end].max(initial=-np.inf)
        end = cut[end]
    return settings_m


def fit_to_flow(needs: Needs, kind: FlowControl) -> FlowController:
    """No controller lowers its setting as flow rises."""
    return {"curve": _fit_curve, "power": _fit_power, "pilots": _fit_pilots}[kind](needs)


def _fit_curve(needs: Needs) -> FlowController:
    knots = np.unique(np.quantile(needs.flow_m3_per_h, np.linspace(0, 1, CURVE_POINTS)).round(3))
    # The unknowns are the first setting and the rise to each further point.
    rises = np.tri(len(knots))
    basis = np.column_stack([np.interp(needs.flow_m3_per_h, knots, column) for column in rises.T])
    return Curve(knots, rises @ _cheapest_above(basis, needs))


def _fit_power(needs: Needs) -> FlowController:
    scale = max(float(needs.flow_m3_per_h.max()), 1e-3)
    share = np.maximum(needs.flow_m3_per_h, 0.0) / scale
    options = []
    for n in POWERS.round(1).tolist():
        a_m, rise_m = _cheapest_above(np.column_stack([np.ones(len(share)), share**n]), needs).tolist()
        options.append(Power(a_m, rise_m / scale**n, n))
    return min(options, key=lambda option: float(option(needs.flow_m3_per_h) @ needs.cost_m3_per_m))


def _fit_pilots(needs: Needs) -> FlowController:
    flows, high_m = np.unique(needs.flow_m3_per_h), float(needs.setting_m.max())
    switches = np.append((flows[:-1] + flows[1:]) / 2, flows[-1]).tolist()
    options = [Pilots(float(needs.setting_m[needs.flow_m3_per_h <= at].max()), high_m, at) for at in switches]
    return min(options, key=lambda option: float(option(needs.flow_m3_per_h) @ needs.cost_m3_per_m))


def _cheapest_above(basis: Floats, needs: Needs) -> Floats:
    """Solves the linear programme: minimise Σ cost·setting, where setting = basis·x ≥ need in every slot.

    x[0] is the lowest setting, and is at least the least need. The other coefficients are rises, and not negative.
    """
    bounds = [(needs.setting_m.min(), None)] + [(0, None)] * (basis.shape[1] - 1)
    cost = needs.cost_m3_per_m / needs.cost_m3_per_m.sum() @ basis
    return np.asarray(linprog(cost, -basis, -needs.setting_m, bounds=bounds).x)
