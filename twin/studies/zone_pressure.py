"""Average zone pressure from loggers, and where loggers should stand."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.constants import HAZEN_WILLIAMS_EXPONENT
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.studies.service import demand_nodes

# Along a main that gives off water evenly, the loss at x is 1 − (1 − x)^2.852 of the whole. This is its mean.
MEAN_LOSS_SHARE = 1 - 1 / (HAZEN_WILLIAMS_EXPONENT + 2)
FLOW_RANGES = 3  # low, middle and high
MOST_AVERAGED, MOST_COMPARED = 3, 20  # Judgement: loggers in one mean, and loggers whose combinations are tried.
# Judgement: a head-loss curve needs this many hours, over which Q^1.852 spans more than this share of its highest.
LEAST_FIT_HOURS, LEAST_LOSS_RANGE = 6, 0.2
PROBE_SHARE = 0.1  # Judgement: of the demand, added at one node as a trial burst.
MOST_PROBES = 300  # Judgement, for speed: each is one solution of the network.
SENSITIVE_SHARE = 0.5  # Judgement: a node detects a probe if its pressure drops by this share of the largest drop.
LEAST_DROP_M = 1e-4  # less is the solver's noise


def mean_pressure_m(pressure_m: Floats, weights: Floats) -> Floats:
    """The average zone pressure Σ w·p / Σ w at each time, over the nodes that are not cut off."""
    counted = np.isfinite(pressure_m) @ weights
    return np.asarray(np.nan_to_num(pressure_m) @ weights / np.where(counted > 0, counted, np.nan))


def fitted_loss_m(inlet_m: Floats, critical_m: Floats, flow_m3_per_h: Floats) -> Floats | None:
    """k·Q^1.852, fitted to the difference of two loggers. A constant takes up their difference in height.

    None if the flow varies too little, or the difference does not grow with it.
    """
    term, difference_m = np.maximum(flow_m3_per_h, 0.0) ** HAZEN_WILLIAMS_EXPONENT, inlet_m - critical_m
    known = np.isfinite(term + difference_m)
    if known.sum() < LEAST_FIT_HOURS or np.ptp(term[known]) <= LEAST_LOSS_RANGE * term[known].max():
        return None
    k = np.polyfit(term[known], difference_m[known], 1)[0]
    return np.asarray(k * term) if k > 0 else None


def flow_ranges(flow_m3_per_h: Floats) -> list[Flags]:
    """The times of low, middle and high flow, about as many of each."""
    edges = np.nanquantile(flow_m3_per_h, np.arange(1, FLOW_RANGES) / FLOW_RANGES)
    ranges = np.where(np.isnan(flow_m3_per_h), -1, edges.searchsorted(flow_m3_per_h))
    return [ranges == n for n in range(FLOW_RANGES) if (ranges == n).any()]


def nearest_to_mean(pressure_m: Floats, mean_m: Floats) -> tuple[int, float]:
    """The column of `pressure_m` (times by places) with the least RMSE against the mean, and that RMSE."""
    rmse_m = np.ma.masked_invalid((pressure_m - mean_m[:, None]) ** 2).mean(axis=0).filled(np.inf) ** 0.5
    return int(rmse_m.argmin()), float(rmse_m.min())


def best_average(loggers_m: Mapping[str, Floats], mean_m: Floats, night: Flags) -> tuple[str, ...]:
    """Up to three loggers whose mean moves from its night value most nearly in proportion to the zone's.

    That gives the best night-day factor. Its level matters less, as the key `pressure_m` can state it.
    """

    def misfit(tags: tuple[str, ...]) -> float:
        ratio = np.mean([loggers_m[tag] for tag in tags], axis=0) / mean_m
        at_night = ratio[night].mean()
        return float(np.mean((ratio / at_night - 1) ** 2)) if at_night > 0 else np.inf

    near = sorted(loggers_m, key=lambda tag: misfit((tag,)))[:MOST_COMPARED]
    return min((tags for size in range(1, MOST_AVERAGED + 1) for tags in combinations(near, size)), key=misfit)


def sensitive_nodes(solver: Solver, state: Solution, nodes: Ints, count: int) -> list[tuple[int, float]]:
    """Nodes that between them detect a rise in demand anywhere, each with the share of places covered so far.

    ∂p/∂demand is found by adding demand at each demand node, or at an even sample of them, then thresholded and
    covered greedily.
    """
    scenario = state.scenario
    places = nodes[demand_nodes(scenario)[nodes]]
    probes = places[np.linspace(0, len(places) - 1, min(len(places), MOST_PROBES)).astype(int)]
    extra_m3_per_h = PROBE_SHARE * scenario.reference_m3_per_h[0, nodes].sum()
    detects = np.zeros((len(probes), len(nodes)), dtype=bool)
    for row, probe in enumerate(probes):
        probed = solver.solve(scenario.with_demand(solver.network.node_ids[probe], extra_m3_per_h))
        drop_m = np.nan_to_num(state.pressure_m[0, nodes] - probed.pressure_m[0, nodes])
        detects[row] = drop_m >= max(SENSITIVE_SHARE * drop_m.max(), LEAST_DROP_M)
    chosen: list[tuple[int, float]] = []
    covered = np.zeros(len(probes), dtype=bool)
    while len(chosen) < count and (gains := detects[~covered].sum(axis=0)).any():
        covered |= detects[:, gains.argmax()]
        chosen.append((int(nodes[gains.argmax()]), float(covered.mean())))
    return chosen
