"""Loads a network with a day's measured supply, and finds the reference demands and leaks that reproduce it.

Each district's hourly supply is known, so each pass solves fixed outflows that add up to it. Only their spread over
the nodes depends on pressure, and that settles in two or three passes. One pass does this:

1. Solve the day with the present outflows.
2. Take each district's average zone pressure (AZP), and ask the balance for the real losses at that pressure.
3. Share each metered zone's net inflow out again as leakage and demand, at the solved pressures (`shares.share_out`).
4. Move outflow within the zones to meet the measured flows that do not close a zone (`moves`).

Steps 2 and 3 are in `district_pass`. The day begins as a `Baseline`, in which leaks are sought.
Located leaks and step 4 enter only after that.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.demand import FIXED, Demand
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.loading.district_pass import first_shares, loaded_district, pass_estimate
from twin.loading.heads import MovingHead
from twin.loading.loaded_day import Baseline, Loading
from twin.loading.moves import LoopMeters, LoopMove, Outflows, Pocket, taking_forced_flows, with_possible_flows
from twin.loading.shares import DistrictLoad, Shares

MAX_PASSES = 25  # Judgement: about ten times what is usual. A day that needs more is published with a note
UNDAMPED_PASSES = 5  # Judgement: outflows that still move after these are swinging, so later passes move half way
# The passes end when both of these hold. Judgement: they are below what a flow meter or a logger can resolve.
SETTLED_SHARE = 1e-3  # of an hour's supply, that may still move between nodes
SETTLED_HEAD_M = 0.005  # that a driven head may still move
# Judgement: while a driven head still moves by more, a loop meter's error is due to that, and no demand is moved.
NEARLY_SETTLED_HEAD_M = 0.05
MOST_BASELINE_PASSES = 8  # Judgement: a head that still moves after these is swinging, and its hours are left out
# Judgement: a forced flow that is missed by more than this share, plus this flow, was not met.
MISSED_SHARE, MISSED_M3_PER_H = 0.05, 0.1
ROUNDING = 1e-9  # allowed in comparing flows in m3/h, and shares of an hour


def load_day(
    solver: Solver,
    boundaries: Scenario,
    loads: Mapping[str, DistrictLoad],
    heads: Sequence[MovingHead] = (),
    pockets: Sequence[Pocket] = (),
    loop_meters: LoopMeters | None = None,
    baseline_levels_m: Mapping[str, float] | None = None,
) -> Loading:
    """`boundaries` is the day in hourly periods, with no outflow in the districts. Raises NotSolvedError.

    `baseline_levels_m` are the tanks' levels at the start of the baseline. With None, no baseline is made.
    """
    zones = _zone_labels(boundaries, loads)
    metered = _on_network(boundaries, loads, [load.metered_m3_per_h for load in loads.values()])
    loop_move = LoopMove(loop_meters, zones, metered) if loop_meters else None
    day, in_hand, baseline, in_baseline = boundaries, list(loads.values()), None, baseline_levels_m is not None
    if baseline_levels_m is not None:
        day = replace(boundaries, tank_levels_m=dict(baseline_levels_m))
        in_hand = [replace(load, located_m3_per_h=None) for load in in_hand]
    baseline_differs = day.tank_levels_m != boundaries.tank_levels_m or any(
        load.located_m3_per_h is not None for load in loads.values()
    )
    # The first pass spreads leakage otherwise than the later ones, so it serves on every day or on none.
    first_baseline_pass = int(any(head.needs_solved_flows for head in heads))
    first = [first_shares(load) for load in in_hand]
    unregistered = _on_network(boundaries, loads, [each.demand + each.leakage - each.metered for each in first])
    outflow = taking_forced_flows(boundaries, pockets, zones, _outflows(boundaries, loads, first))[0].total
    heads_m = np.array([head.first_m(boundaries.periods) for head in heads])
    for number in range(MAX_PASSES):
        driven = with_possible_flows(day, pockets, outflow)
        for head, head_m in zip(heads, heads_m, strict=True):
            driven = head.applied(driven, head_m)
        solution = solver.solve(replace(driven, demands=(*driven.demands, Demand(FIXED, outflow))))
        solved = _solved_hours(solution)
        failed = ~solved | _hours_of_missed_flows(boundaries, solution)
        next_heads_m = np.array([head.next_m(solution) for head in heads])
        hourly_change_m = np.abs(next_heads_m - heads_m).max(axis=0, initial=0.0)
        head_change_m = np.max(hourly_change_m)
        is_of_the_day = not (in_baseline and baseline_differs)  # else it says nothing of the day's loop meters
        if in_baseline and number >= first_baseline_pass:
            in_baseline = (
                bool(first_baseline_pass and head_change_m >= SETTLED_HEAD_M) and number < MOST_BASELINE_PASSES
            )
            if not in_baseline:
                baseline = Baseline(solution, failed | (hourly_change_m >= SETTLED_HEAD_M), unregistered)
                day, in_hand = boundaries, list(loads.values())
        is_of_the_day &= not in_baseline
        estimates = [pass_estimate(load, solution, solved) for load in in_hand]
        outflows = _outflows(boundaries, loads, [estimate.shares for estimate in estimates])
        is_correcting = False
        if loop_move and is_of_the_day:
            is_correcting = head_change_m < NEARLY_SETTLED_HEAD_M and loop_move.correct(solution, outflows)
            outflows = loop_move.applied(outflows)
        outflows, drawn_hours = taking_forced_flows(boundaries, pockets, zones, outflows)
        moved_m3_per_h = np.abs(outflows.total - outflow)
        settled = head_change_m < SETTLED_HEAD_M and all(
            _spread_settled(load, moved_m3_per_h) for load in loads.values()
        )
        if settled and is_of_the_day:
            break
        outflow = outflows.total if number < UNDAMPED_PASSES or is_correcting else (outflow + outflows.total) / 2
        heads_m = next_heads_m
    districts = {}
    for (name, load), estimate in zip(loads.items(), estimates, strict=True):
        shares = estimate.shares.with_outflows(*(part[:, load.laws.nodes] for part in outflows))
        districts[name] = loaded_district(load, solution, estimate._replace(shares=shares))
    return Loading(driven, solution, districts, solved, bool(settled), failed, zones, drawn_hours, baseline)


def _solved_hours(solution: Solution) -> Flags:
    """Those with every step solved. Raises NotSolvedError if there is none."""
    solved = solution.by_period(solution.solved.astype(float)) > 1 - ROUNDING
    if not solved.any():
        raise NotSolvedError(
            f"{solution.scenario.network.name}: no hour of the day has a hydraulic solution. Check that the model runs "
            "in EPANET, and that its sources, valves and tanks can carry the measured flows."
        )
    return solved


def _hours_of_missed_flows(boundaries: Scenario, solution: Solution) -> Flags:
    missed = np.zeros(boundaries.periods, dtype=bool)
    for name, schedule in boundaries.flows_m3_per_h.items():
        measured = schedule.at(solution.time_s)
        error = np.abs(solution.flow_m3_per_h[:, boundaries.network.link(name)] - measured)
        missed[solution.period[error > MISSED_SHARE * np.abs(measured) + MISSED_M3_PER_H]] = True
    return missed


def _spread_settled(load: DistrictLoad, moved_m3_per_h: Floats) -> bool:
    moved_in_district = moved_m3_per_h[:, load.laws.nodes].sum(axis=1)
    return bool(np.all(moved_in_district <= SETTLED_SHARE * load.supplied_m3_per_h + ROUNDING))


def _zone_labels(boundaries: Scenario, loads: Mapping[str, DistrictLoad]) -> Ints:
    labels = np.full(len(boundaries.network.node_ids), -1)
    for load in loads.values():
        labels[load.laws.nodes] = labels.max() + 1 + load.zones
    return labels


def _on_network(boundaries: Scenario, loads: Mapping[str, DistrictLoad], by_district: Sequence[Floats]) -> Floats:
    """Hours by all nodes, from hours by each district's junctions."""
    values = np.zeros((boundaries.periods, len(boundaries.network.node_ids)))
    for load, own in zip(loads.values(), by_district, strict=True):
        values[:, load.laws.nodes] = own
    return values


def _outflows(boundaries: Scenario, loads: Mapping[str, DistrictLoad], shares: Sequence[Shares]) -> Outflows:
    demand, leakage = [each.demand for each in shares], [each.leakage for each in shares]
    return Outflows(_on_network(boundaries, loads, demand), _on_network(boundaries, loads, leakage))
