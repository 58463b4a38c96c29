"""The pipes of the made-up utility: two districts of six pressure zones, on the streets of the benchmark network Net6.

Zones 0 and 1 each have a source and head a district. Zones 2 to 5 are each behind a PRV, and two of them are also fed
from the other district through a boundary valve. WNTR ships Net6, whose pumps and tanks become pipes and junctions.
"""

from dataclasses import dataclass
from importlib.metadata import distribution
from itertools import combinations

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, dijkstra
from scipy.spatial.distance import cdist

from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.network_reader import read_network

ZONES, SOURCE_ZONES, PRV_ZONES = 6, (0, 1), (2, 3, 4, 5)
SOURCE_HEAD_M, PRV_DROP_M, HIGHEST_GROUND_M = 110.0, 20.0, 30.0
SIZES_MM = np.array([80, 100, 150, 200, 250, 300, 400, 500, 600])
BOUNDARY_VALVE_MM = 80
VALVED_SHARE = 0.13  # of the pipes. Each of these valves is a TCV, with a node of its own.


@dataclass
class Streets:
    """Node n is `J{n}` and pipe n is `P{n}`, with the valve `V{n}` at its end if it has one."""

    xy: Floats
    elevation_m: Floats
    zone: Ints  # by node
    ends: Ints  # pipes by 2
    length_m: Floats
    diameter_mm: Floats
    valved: Flags  # by pipe
    district: Ints  # by zone: the zone of its source
    depth: Ints  # by zone: the PRVs between it and its source
    feeds: list[int]  # the nodes that the two sources feed
    inlets: dict[int, int]  # by PRV zone: the pipe below its valve
    boundaries: list[tuple[int, int]]  # the nodes that each boundary valve leads from and to

    @property
    def inside(self) -> Flags:
        """The pipes within a zone. The others are shut, or are a zone's inlet."""
        return np.asarray(np.ptp(self.zone[self.ends], axis=1) == 0)

    def setting_m(self, zone: int) -> float:
        outlet = self.ends[self.inlets[zone], 1]
        return round(float(SOURCE_HEAD_M - PRV_DROP_M * self.depth[zone] - self.elevation_m[outlet]), 1)

    def stays_joined_without(self, pipes: list[int]) -> bool:
        kept = self.inside & ~np.isin(np.arange(len(self.ends)), pipes)
        return bool(connected_components(_graph(self.ends[kept], len(self.zone)), directed=False)[0] == ZONES)

    def sections(self, roughness: Floats) -> dict[str, list[str]]:
        """The lines of a model with no demands."""
        junctions = {f"J{n}": n for n in range(len(self.zone))}  # each with the node whose place it takes
        pipes, valves, inside = [], [], self.inside
        zone_of_inlet = {pipe: zone for zone, pipe in self.inlets.items()}
        for n, (a, b) in enumerate(self.ends.tolist()):
            size, start, end = self.diameter_mm[n], f"J{a}", f"J{b}"
            if zone := zone_of_inlet.get(n):
                junctions |= {f"A{zone}": b, f"B{zone}": b}
                pipes.append(f"U{zone} {start} A{zone} 5 {size} 130")
                valves.append(f"PRV{zone} A{zone} B{zone} {size} PRV {self.setting_m(zone)}")
                start = f"B{zone}"
            elif self.valved[n]:
                junctions[f"X{n}"] = b
                valves.append(f"V{n} X{n} {end} {size} TCV 0.0001")
                end = f"X{n}"
            state = "Open" if inside[n] or zone else "Closed"
            pipes.append(f"P{n} {start} {end} {self.length_m[n]:.1f} {size} {roughness[n]:.1f} 0 {state}")
        for n, node in enumerate(self.feeds):
            junctions[f"S{n}"] = node
            pipes += [f"OUT{n} R{n} S{n} 5 600 130", f"FEED{n} S{n} J{node} 300 500 130"]
        valves += [f"BV{n} J{a} J{b} {BOUNDARY_VALVE_MM} TCV 0.0001" for n, (a, b) in enumerate(self.boundaries)]
        places = junctions | {f"R{n}": node for n, node in enumerate(self.feeds)}
        return {
            "junctions": [f"{name} {self.elevation_m[node]:.2f}" for name, node in junctions.items()],
            "reservoirs": [f"R{n} {SOURCE_HEAD_M}" for n in SOURCE_ZONES],
            "pipes": pipes,
            "valves": valves,
            "coordinates": [f"{name} {self.xy[node, 0]} {self.xy[node, 1]}" for name, node in places.items()],
        }


def lay_out(nodes: int, rng: np.random.Generator) -> Streets:
    """A part of Net6 that makes a model of about so many nodes, up to 3,800."""
    net6 = read_network(str(distribution("wntr").locate_file("wntr/library/networks/Net6.inp")))
    ends, links = np.unique(np.sort([net6.start_node, net6.end_node], axis=0).T, axis=0, return_index=True)
    nearest_first = breadth_first_order(_graph(ends, len(net6.xy)), rng.integers(len(net6.xy)), False, False)
    kept = np.sort(nearest_first[: round(nodes / (1 + VALVED_SHARE))])
    within = np.isin(ends, kept).all(axis=1)
    ends, links, xy = np.searchsorted(kept, ends[within]), links[within], net6.xy[kept]
    zone, district, depth, parent = _zones(ends, len(kept), rng)
    diameter_mm = SIZES_MM[np.searchsorted(SIZES_MM[:-1], 0.45 * net6.diameter_mm[links])].astype(float)
    inlets = {}
    for child in PRV_ZONES:
        between = np.flatnonzero((zone[ends] == child).any(axis=1) & (zone[ends] == parent[child]).any(axis=1))
        inlet = inlets[child] = int(between[diameter_mm[between].argmax()])
        ends[inlet] = ends[inlet] if zone[ends[inlet, 1]] == child else ends[inlet, ::-1]
    members = [np.flatnonzero(zone == n) for n in range(ZONES)]
    boundaries = []
    for fed in PRV_ZONES[:2]:
        givers = members[1 - district[fed]]
        distance = cdist(xy[givers], xy[members[fed]])
        giver, taker = np.unravel_index(distance.argmin(), distance.shape)
        boundaries.append((int(givers[giver]), int(members[fed][taker])))
    ground_m = net6.elevation_m[kept]
    return Streets(
        xy=xy,
        elevation_m=HIGHEST_GROUND_M * (ground_m - ground_m.min()) / np.ptp(ground_m),
        zone=zone,
        ends=ends,
        length_m=np.clip(net6.length_m[links], 10, 600),
        diameter_mm=diameter_mm,
        valved=(rng.random(len(ends)) < VALVED_SHARE) & (np.ptp(zone[ends], axis=1) == 0),
        district=district,
        depth=depth,
        feeds=[int(members[n][xy[members[n]].sum(axis=1).argmin()]) for n in SOURCE_ZONES],
        inlets=inlets,
        boundaries=boundaries,
    )


def _zones(ends: Ints, nodes: int, rng: np.random.Generator) -> tuple[Ints, Ints, Ints, Ints]:
    """Each node's zone, and each zone's district, depth and the zone that feeds it."""
    graph = _graph(ends, nodes)
    tries = (dijkstra(graph, False, rng.choice(nodes, ZONES, replace=False)).argmin(axis=0) for _ in range(60))
    label = max(tries, key=lambda labels: np.bincount(labels, minlength=ZONES).min())

    def fed_from(labels: Ints, tops: tuple[int, ...]) -> tuple[Ints, Ints, Ints]:
        depth, parent, top = dijkstra(_graph(labels[ends], ZONES), False, tops, True, True, min_only=True)
        return top, depth.astype(int), parent

    def awkwardness(tops: tuple[int, ...]) -> tuple[int, int]:
        top, depth, _ = fed_from(label, tops)
        return np.bincount(top).max(), depth.sum()

    tops = min(combinations(range(ZONES), 2), key=awkwardness)
    zone = np.argsort([*tops, *(n for n in range(ZONES) if n not in tops)])[label]
    return zone, *fed_from(zone, SOURCE_ZONES)


def _graph(ends: Ints, nodes: int) -> csr_array:
    return coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (nodes, nodes)).tocsr()
