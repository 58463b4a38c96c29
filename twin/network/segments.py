"""Valve segments: the parts of a network that its isolation valves can shut off, and what is cut off behind each.

Nothing here solves the hydraulics, so a question about one pipe takes milliseconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from twin.arrays import Flags, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.topology import may_open

LINE_VALVE_KINDS = ("tcv", "gpv", "pcv")  # as which models hold isolation valves; the other kinds regulate
ONE_WAY_KINDS = ("cv", "pump", "prv", "psv")
# Judgement: real mains have a valve in every few pipes. A model with fewer than one in this many has only the valves
# that throttle, and its segments would be whole towns.
MOST_PIPES_A_VALVE = 50


class Valve(NamedTuple):
    """An isolation valve that is no link of the model. It is on `link`, at the end where that meets `node`."""

    name: str
    link: int
    node: int


class Shut(NamedTuple):
    """Something to shut, or a pump to stop, at the edge of a segment."""

    valve: str | None  # None for a valve that is only assumed
    link: int
    node: int  # at whose end of the link it is
    # `supply`: water would come in through it. `cut_off`: it only keeps the mains beyond from draining back.
    side: Literal["supply", "cut_off", "closed"]


@dataclass(frozen=True, eq=False)
class Isolation:
    """What it takes to work on a link. The arrays hold indices of the network's links and nodes."""

    links: Ints  # of the segment
    nodes: Ints
    shut: list[Shut]
    cut_off: Ints  # the nodes outside the segment that no source reaches any more
    closed_links: Ints  # all that carry no water meanwhile: the segment's, and those at its edge


class Supply:
    """Which nodes the sources reach. Water passes pumps, check valves, PRVs and PSVs only in their own direction.

    By default the sources are reservoirs, tanks and negative demands, and all links pass but those that stay closed.
    """

    def __init__(self, network: Network, passable: Flags | None = None, injecting: Flags | None = None) -> None:
        self.network = network
        self.passable = may_open(network) if passable is None else passable
        self.sources: Flags = ~network.is_junction | (_injecting(network) if injecting is None else injecting)
        self._two_way = ~np.isin(network.link_kinds, ONE_WAY_KINDS)
        self.fed = self.fed_without(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64))

    def fed_without(self, links: Ints, nodes: Ints) -> Flags:
        """The nodes that are reached with these links closed, and with any sources among these nodes shut off."""
        start, end, size = self.network.start_node, self.network.end_node, len(self.sources)
        forward, sources = self.passable.copy(), self.sources.copy()
        forward[links], sources[nodes] = False, False
        backward, first = forward & self._two_way, np.flatnonzero(sources)
        # One more node, the last, leads to every source.
        tails = np.concatenate([start[forward], end[backward], np.full(len(first), size)])
        heads = np.concatenate([end[forward], start[backward], first])
        graph = coo_array((np.ones(len(tails)), (tails, heads)), shape=(size + 1, size + 1)).tocsr()
        fed = np.zeros(size + 1, dtype=bool)
        fed[breadth_first_order(graph, size, return_predecessors=False)] = True
        return fed[:size]


def _injecting(network: Network) -> Flags:
    injecting = np.zeros(len(network.node_ids), dtype=bool)
    for demand in network.demands:
        injecting[demand.nodes[demand.base_m3_per_h < 0]] = True
    return injecting


class Segments:
    """A network cut at its isolation valves.

    These are the listed `valves` and the model's own valve links. Pumps count as having a valve on each side, and a
    pipe that stays closed as being one. With no list, and too few valve links, a valve is `assumed` at each end of
    each pipe.
    """

    def __init__(self, network: Network, valves: Sequence[Valve] = (), supply: Supply | None = None) -> None:
        self.network, self.supply = network, supply or Supply(network)
        self._ends = np.stack([network.start_node, network.end_node], axis=1)
        self._names = {(valve.link, valve.node): valve.name for valve in reversed(valves)}
        self.line_valves = int(np.isin(network.link_kinds, LINE_VALVE_KINDS).sum())
        self.assumed = not valves and self.line_valves * MOST_PIPES_A_VALVE < network.is_pipe.sum()
        has_valve = np.full(self._ends.shape, self.assumed)  # links by their two ends
        for link, node in self._names:
            has_valve[link] |= self._ends[link] == node
        self._is_own_valve = ~network.is_pipe | (~self.supply.passable & ~has_valve.any(axis=1))
        self._has_valve = has_valve | self._is_own_valve[:, None]

        # Links and nodes are the vertices of one graph, in which a link is joined to each end that has no valve.
        links, ends = np.nonzero(~self._has_valve)
        count = len(network.link_ids)
        size = count + len(network.node_ids)
        graph = coo_array((np.ones(len(links)), (links, count + self._ends[links, ends])), shape=(size, size))
        labels = np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)
        self.of_link, self.of_node = labels[:count], labels[count:]

    @cached_property
    def first_links(self) -> Ints:
        """The first link of each segment that has one. A pump or a valve link is a segment of its own."""
        return np.sort(np.unique(self.of_link, return_index=True)[1])

    def outage(self, link: int) -> Isolation:
        """With the link's segment out of service. For a valve link, that is the valve stuck shut."""
        return self.shut_off(self.of_link[[link]])

    def isolation(self, link: int) -> Isolation:
        """For a repair of the link. A valve cannot isolate itself, so it takes the segments on both of its sides.

        Pumps and regulating valves are built between valves of their own.
        """
        is_line_valve = self.network.link_kinds[link] in LINE_VALVE_KINDS or self.network.is_pipe[link]
        if self.assumed or not (is_line_valve and self._is_own_valve[link]):
            return self.outage(link)
        open_sides = [node for node in self._ends[link].tolist() if (link, node) not in self._names]
        return self.shut_off(np.append(self.of_node[open_sides], self.of_link[link]))

    def shut_off(self, segments: Ints) -> Isolation:
        """With these segments out of service together, numbered as in `of_link` and `of_node`."""
        has_link, has_node = np.isin(self.of_link, segments), np.isin(self.of_node, segments)
        has_end = has_node[self._ends]
        has_link |= self._is_own_valve & has_end.all(axis=1)  # a valve with the segment on both sides isolates nothing
        closed_links, nodes = np.flatnonzero(has_link | has_end.any(axis=1)), np.flatnonzero(has_node)
        fed = self.supply.fed_without(closed_links, nodes)
        shut = []
        for link, end in np.argwhere(has_end != has_link[:, None]).tolist():
            node, other_node = int(self._ends[link, end]), int(self._ends[link, 1 - end])
            beyond = node if has_link[link] else other_node
            is_the_link = self._is_own_valve[link] and not has_link[link]
            name = self._names.get((link, node), self.network.link_ids[link] if is_the_link else None)
            if is_the_link and not self.supply.passable[link]:
                shut.append(Shut(self.network.link_ids[link], link, node, "closed"))
            else:
                shut.append(Shut(name, link, node, "supply" if fed[beyond] else "cut_off"))
        cut_off = np.flatnonzero(self.supply.fed & ~fed & ~has_node)
        return Isolation(np.flatnonzero(has_link), nodes, shut, cut_off, closed_links)
