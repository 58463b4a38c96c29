"""Loads a network with a day's measured supply, and finds the reference demands and leaks that reproduce it.

Each district's hourly supply is known, so each pass solves fixed outflows that add up to it. Only their spread over
the nodes depends on pressure, and that settles in two or three passes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.hydraulics.demand import FIXED, PARAMETERS, Demand, DemandCurve
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.leakage import Leak
from twin.hydraulics.scenario import Scenario, Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.loading.district_laws import DistrictLaws
from twin.loading.shares import DistrictLoad, Shares, share_out
from twin.network.sensors import PlacedSensor, driven_node

MAX_PASSES = 25
UNDAMPED_PASSES = 5
SETTLED_SHARE = 1e-3  # of an hour's supply, that may still move between nodes
SETTLED_HEAD_M = 0.005
# Water that was delivered where the curve allows less than this says that the model or the curve is wrong there.
LEAST_SERVICE = 0.1
MOST_SWING_ERROR = 0.3  # of the zone's pressure; a logger further off than this is faulty or elsewhere


@dataclass(frozen=True, eq=False)
class LoadedDistrict:
    """Arrays are by hour, or hours by the district's junctions. Unsolved hours are not to be used."""

    laws: DistrictLaws
    shares: Shares
    reference_m3_per_h: Floats
    starved: Flags  # with too little pressure for a reference demand to be inferred; it is taken as the demand
    zone_pressure_m: Floats
    real_losses_m3: float  # as asked for, before it was clipped to what is possible


class Service(NamedTuple):
    deficit_m3: float
    surplus_m3: float
    lowest_pressure_m: float  # at a node with demand


@dataclass(frozen=True, eq=False)
class Loading:
    boundaries: Scenario  # with the outflows of the nodes outside the districts
    solution: Solution  # of the last pass
    districts: Mapping[str, LoadedDistrict]
    solved_hours: Flags
    settled: bool

    def service(self, name: str) -> Service:
        """Of one district, over the solved hours."""
        district, solution = self.districts[name], self.solution
        short = (district.reference_m3_per_h - district.shares.demand)[self.solved_hours]
        using = (district.shares.demand > 0) & self.solved_hours[:, None]
        pressure_m = solution.pressure_m[:, district.laws.nodes][using[solution.period]]
        lowest_m = np.fmin.reduce(pressure_m, initial=np.nan)
        return Service(float(short[short > 0].sum()), float(np.abs(short[short < 0].sum())), float(lowest_m))

    @cached_property
    def scenario(self) -> Scenario:
        """The loaded day. Solved as it is, it gives the day again; with changes, it answers to pressure."""
        shape = (self.boundaries.periods, len(self.boundaries.network.node_ids))
        demands: dict[tuple[str, int], tuple[Floats, dict[str, Floats]]] = {}
        leaks: dict[float, Floats] = {}
        fixed = np.zeros(shape)
        for district in self.districts.values():
            nodes, laws = district.laws.nodes, []
            fixed[:, nodes] = district.reference_m3_per_h * district.starved
            for curve, share in district.laws.curves:
                # Districts with the same law share one Demand, so that the solver's work does not grow with them.
                laws.append(curve.law)
                key = (curve.law, laws.count(curve.law))
                if key not in demands:
                    demands[key] = np.zeros(shape), {p: np.full(shape[1], getattr(FIXED, p)) for p in PARAMETERS}
                reference, parameters = demands[key]
                reference[:, nodes] = district.reference_m3_per_h * ~district.starved * share
                for name, values in parameters.items():
                    values[nodes] = getattr(curve, name)
            for part, coefficient in zip(district.laws.leaks, district.shares.leak_coefficients, strict=True):
                leaks.setdefault(part.exponent, np.zeros(shape))[:, nodes] += coefficient
        loaded = [Demand(DemandCurve(law, **given), flows) for (law, _), (flows, given) in demands.items()]
        return replace(
            self.boundaries,
            demands=tuple(
                demand
                for demand in (*loaded, Demand(FIXED, fixed), *self.boundaries.demands)
                if demand.reference_m3_per_h.any()
            ),
            leaks=(*(Leak(k, exponent) for exponent, k in leaks.items()), *self.boundaries.leaks),
        )


def load_day(
    solver: Solver, boundaries: Scenario, loads: Mapping[str, DistrictLoad], loggers: Sequence[PlacedSensor] = ()
) -> Loading:
    """`boundaries` is the day in hourly periods, with no outflow in the districts. Raises NotSolvedError.

    `loggers` drive a reservoir or a valve from some way off. `boundaries` holds their heads, and the loss in between
    is added here.
    """
    shape = (boundaries.periods, len(boundaries.network.node_ids))
    shares = {name: _first_shares(load) for name, load in loads.items()}
    outflow = _outflow(shape, loads, shares)
    losses_m = np.zeros((len(loggers), shape[0]))
    for number in range(MAX_PASSES):
        driven = _with_losses(boundaries, loggers, losses_m)
        solution = solver.solve(replace(driven, demands=(*driven.demands, Demand(FIXED, outflow))))
        solved = solution.by_period(solution.solved.astype(float)) > 1 - 1e-9
        if not solved.any():
            raise NotSolvedError(
                f"{boundaries.network.name}: no hour of the day has a hydraulic solution. Check that the model runs "
                "in EPANET, and that its sources, valves and tanks can carry the measured flows."
            )
        found = {name: _reshare(load, solution, solved) for name, load in loads.items()}
        shares = {name: result[0] for name, result in found.items()}
        wanted, wanted_losses_m = _outflow(shape, loads, shares), _losses_to(loggers, solution)
        moved = np.abs(wanted - outflow)
        settled = bool(np.all(np.abs(wanted_losses_m - losses_m) < SETTLED_HEAD_M)) and all(
            np.all(moved[:, load.laws.nodes].sum(axis=1) <= SETTLED_SHARE * load.supplied_m3_per_h + 1e-9)
            for load in loads.values()
        )
        if settled:
            break
        outflow = wanted if number < UNDAMPED_PASSES else (outflow + wanted) / 2
        losses_m = wanted_losses_m
    districts = {name: _finish(loads[name].laws, solution, *result) for name, result in found.items()}
    return Loading(driven, solution, districts, solved, settled)


def _first_shares(load: DistrictLoad) -> Shares:
    level = np.ones_like(load.metered_m3_per_h)
    return share_out(load, load.real_losses_m3(None), [level] * len(load.laws.leaks), level > 0)


def _outflow(shape: tuple[int, int], loads: Mapping[str, DistrictLoad], shares: Mapping[str, Shares]) -> Floats:
    outflow = np.zeros(shape)
    for name, load in loads.items():
        outflow[:, load.laws.nodes] = shares[name].demand + shares[name].leakage
    return outflow


def _reshare(load: DistrictLoad, solution: Solution, solved: Flags) -> tuple[Shares, Floats, float]:
    """The shares at the solved pressures, the zone pressure and the real losses that follow from it."""
    pressure_m = solution.pressure_m[:, load.laws.nodes]
    hourly_m = solution.by_period(pressure_m)
    fed = np.isfinite(hourly_m)
    weights = fed @ load.laws.pressure_weights
    zone_m = np.where(fed, hourly_m, 0.0) @ load.laws.pressure_weights / np.where(weights > 0, weights, np.nan)
    if load.loggers and solved.all():
        zone_m = zone_m - _swing_error_m(load, solution, float(zone_m.mean()))
    losses_m3 = load.real_losses_m3(zone_m if np.isfinite(zone_m).any() else None)
    positive_m = np.fmax(pressure_m, 0.0)
    powers = [solution.by_period(positive_m**part.exponent) * fed for part in load.laws.leaks]
    if not solved.all():
        # Unsolved hours keep their part of the day's losses, as if at the other hours' mean pressure.
        fed[~solved] = fed[solved].any(axis=0)
        for power in powers:
            power[~solved] = power[solved].mean(axis=0)
    return share_out(load, losses_m3, powers, fed), zone_m, losses_m3


def _swing_error_m(load: DistrictLoad, solution: Solution, mean_m: float) -> Floats:
    """By how much the model's daily swing of pressure exceeds that at the loggers, hour by hour.

    A stale model loses too little head by day, which would inflate the night-day factor. A logger's offset cancels,
    and the inlet, where there is no error, counts as one more logger.
    """
    errors_m = np.array([logger.modelled(solution) - measured_m for logger, measured_m in load.loggers])
    errors_m = errors_m[np.ptp(errors_m, axis=1) < MOST_SWING_ERROR * mean_m]
    error_m: Floats = (errors_m - errors_m.mean(axis=1, keepdims=True)).sum(axis=0) / (len(errors_m) + 1)
    return error_m


def _finish(laws: DistrictLaws, solution: Solution, shares: Shares, zone_m: Floats, losses_m3: float) -> LoadedDistrict:
    """q_ref = q / y(p)."""
    pressure_m = np.nan_to_num(solution.pressure_m[:, laws.nodes], nan=-1e3)
    service = solution.by_period(sum((share * curve(pressure_m)[0] for curve, share in laws.curves), 0 * pressure_m))
    starved = service < LEAST_SERVICE
    reference = shares.demand / np.where(starved, 1.0, service)
    return LoadedDistrict(laws, shares, reference, starved, zone_m, losses_m3)


def _losses_to(loggers: Sequence[PlacedSensor], solution: Solution) -> Floats:
    """The hourly loss of head from what each logger drives to the logger."""
    network = solution.scenario.network
    targets, places = [driven_node(network, logger) for logger in loggers], [logger.index for logger in loggers]
    return np.nan_to_num(solution.by_period(solution.head_m[:, targets] - solution.head_m[:, places]).T)


def _with_losses(boundaries: Scenario, loggers: Sequence[PlacedSensor], losses_m: Floats) -> Scenario:
    settings, heads_m = dict(boundaries.settings), dict(boundaries.heads_m)
    for logger, loss_m in zip(loggers, losses_m, strict=True):
        schedules = settings if logger.drives == "valve" else heads_m
        schedules[logger.driven] = Schedule.of(schedules[logger.driven].values + loss_m)
    return replace(boundaries, settings=settings, heads_m=heads_m)
