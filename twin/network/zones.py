"""The nodes that pressure-reducing valves feed, and the order in which to set them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.solution import Solution
from twin.hydraulics.topology import components, may_open

ONE_WAY = ("cv", "pump", "prv", "psv")
TRICKLE_M3_PER_H = 1e-3  # Judgement: a smaller flow is the solver's rounding, and has no direction


@dataclass(frozen=True, eq=False)
class Zone:
    """Valves that discharge into one pressure zone. They move together, as one would take over the others' flow."""

    valves: Ints
    offsets_m: Floats  # of each one's setting from the first's
    fed: Flags  # the nodes that their water can reach before a tank or a reservoir
    own: Flags  # those of them that are behind no other studied valve
    unpumped: Flags  # those of them that their water reaches with no pump
    beside: Flags  # nodes on a loop round the valves, which supply the zone more as they close
    below: Ints  # the studied valves that they feed
    other_inlets: tuple[str, ...]  # links that bring water in past them


def downstream(network: Network, starts: Ints, forward: Flags, backward: Flags) -> Flags:
    """The nodes reached from `starts` along links that pass water each way. Tanks and reservoirs are dead ends."""
    tails = np.concatenate([network.start_node[forward], network.end_node[backward]]).astype(np.int32)
    heads = np.concatenate([network.end_node[forward], network.start_node[backward]]).astype(np.int32)
    through, size = network.is_junction[tails], len(network.node_ids)
    graph = csr_array((np.ones(through.sum()), (tails[through], heads[through])), (size, size))
    return np.asarray(np.isfinite(dijkstra(graph, indices=starts, min_only=True, unweighted=True)))


def valve_zones(real: Solution, opened: Solution, valves: Sequence[int]) -> list[Zone]:
    """The lowest zone of a cascade comes first. `real` is the day as it was, and `opened` that with the valves open.

    Valves share a zone if links that pass water both ways join their outlets.
    """
    network = real.scenario.network
    ran_forward, ran_backward = _directions(np.vstack([real.flow_m3_per_h, opened.flow_m3_per_h]))
    passable = may_open(network) | ran_forward | ran_backward
    two_way = passable & ~np.isin(network.link_kinds, ONE_WAY)
    studied = np.isin(np.arange(len(passable)), valves)
    between_junctions = network.is_junction[network.start_node] & network.is_junction[network.end_node]
    labels = components(network, two_way & between_junctions)[network.end_node[valves]]
    zones = []
    for label in dict.fromkeys(labels.tolist()):
        together = np.array(valves)[labels == label]
        outlets, forward, backward = network.end_node[together], passable, two_way
        reached = downstream(network, outlets, forward, backward)
        if reached[network.start_node[together]].any():
            # A loop leads round the valve, so only the direction of flow tells its two sides apart.
            forward, backward = _directions(opened.flow_m3_per_h)
        fed = downstream(network, outlets, forward, backward)
        own = downstream(network, outlets, forward & ~studied, backward & ~studied)
        inside = fed & network.is_junction
        starts_inside, ends_inside = inside[network.start_node], inside[network.end_node]
        unpumped = downstream(network, outlets, forward & (network.link_kinds != "pump"), backward)
        points_in, points_out = ends_inside & ~starts_inside, starts_inside & ~ends_inside
        carried_water_in = (points_in & ran_forward) | (points_out & ran_backward)
        is_standby_prv = points_in & passable & (network.link_kinds == "prv")
        # What enters behind a booster cannot take over the valves' flow.
        enters_unpumped = unpumped[np.where(ends_inside, network.end_node, network.start_node)]
        inlets = ~studied & (carried_water_in | is_standby_prv) & enters_unpumped
        others = np.setdiff1d(valves, together)
        present_m = np.array([_present_setting_m(real, valve) for valve in together])
        zones.append(
            Zone(
                valves=together,
                offsets_m=(present_m - present_m[0]).round(2),
                fed=fed,
                own=own,
                unpumped=unpumped,
                beside=reached & ~fed,
                below=others[own[network.start_node[others]]],
                other_inlets=tuple(network.link_ids[link] for link in np.flatnonzero(inlets)),
            )
        )
    return sorted(zones, key=lambda zone: int(zone.fed.sum()))


def _directions(flow_m3_per_h: Floats) -> tuple[Flags, Flags]:
    """The links that carry water forward in some step, and those that carry it backward."""
    return flow_m3_per_h.max(axis=0) > TRICKLE_M3_PER_H, flow_m3_per_h.min(axis=0) < -TRICKLE_M3_PER_H


def _present_setting_m(real: Solution, valve: int) -> float:
    """Its mean outlet pressure, or its setting if that is lower, as for a valve on standby."""
    network = real.scenario.network
    outlet_m = real.pressure_m[:, network.end_node[valve]]
    schedule = real.scenario.settings.get(network.link_ids[valve])
    given_m = np.full(len(outlet_m), np.nan) if schedule is None else schedule.at(real.time_s)
    setting_m = np.where(np.isnan(given_m), network.setting[valve], given_m)
    present_m = np.fmin(outlet_m, np.where(setting_m > 0, setting_m, np.nan))
    return float(np.average(np.nan_to_num(present_m, posinf=0.0), weights=real.duration_s))
