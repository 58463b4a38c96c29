"""From each pipe's probability to what a crew needs: the best place to start, and the area to search."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network

REACH_M = 300.0  # along the mains, that a crew can listen to from where it is sent; BattLeDIM scores by the same
AREA_PROBABILITY = 0.9
_MOST_AREA_SHARE = 0.5  # Judgement: an area with more of the district's mains than this tells a crew nothing
_MOST_WEIGHED_PIPES = 500  # the likeliest, which bounds the work; a leak that needs more has no best place to speak of


def distances_m(network: Network, pipes: Ints, limit_m: float = np.inf) -> Floats:
    """Along the mains, from the middle of each of these pipes to the middle of every link. Infinite past the limit."""
    nodes, links = len(network.node_ids), np.arange(len(network.link_ids))
    half_m = np.maximum(network.length_m / 2, 1e-6)  # a zero would be no edge
    ends, middles = np.r_[network.start_node, network.end_node], nodes + np.r_[links, links]
    size = nodes + len(links)
    graph = csr_array((np.r_[half_m, half_m], (ends.astype(np.int32), middles.astype(np.int32))), (size, size))
    return np.asarray(dijkstra(graph, directed=False, indices=nodes + pipes, limit=limit_m)[:, nodes:])


def best_place(network: Network, probability: Floats) -> int:
    """The pipe with the most probability within a crew's reach, where the edge of that reach counts half."""
    likeliest = np.argsort(-probability, kind="stable")[:_MOST_WEIGHED_PIPES]
    nearness = 1 - distances_m(network, likeliest, REACH_M) / (2 * REACH_M)
    within_reach = probability[likeliest] @ np.where(np.isfinite(nearness), nearness, 0.0)
    return int(np.argmax(within_reach * (probability > 0)))


def search_area(probability: Floats) -> Ints:
    """The fewest pipes that hold the leak with 90% probability, the likeliest first."""
    order = np.argsort(-probability, kind="stable")
    return order[: np.searchsorted(np.cumsum(probability[order]), AREA_PROBABILITY * probability.sum()) + 1]


def is_located(is_seen: bool, area_m: float, mains_m: float) -> bool:
    """Whether the loggers show the leak, and narrow it down enough for a best place to be named."""
    return bool(is_seen and area_m <= _MOST_AREA_SHARE * mains_m)
