"""Which pressure-reducing valves (PRVs) set the pressure in a district."""

import numpy as np

from twin.arrays import Flags
from twin.hydraulics.network import Network
from twin.hydraulics.topology import components, may_open


def feeding_prvs(network: Network, inside: Flags) -> dict[str, bool]:
    """The PRVs whose zone holds a node that is `inside`, each with whether it is a main one.

    A zone is all that a PRV's outlet is joined to without passing a PRV. A main valve's zone is mostly in the district,
    or holds most of it. The others, such as a neighbour's valve that stands just before its meter, only touch it.
    """
    is_prv = network.link_kinds == "prv"
    zones = components(network, may_open(network) & ~is_prv)
    sizes, shared = np.bincount(zones), np.bincount(zones, inside)
    is_main = shared > np.minimum(sizes, inside.sum()) / 2
    outlets = {network.link_ids[prv]: zones[network.end_node[prv]] for prv in np.flatnonzero(is_prv)}
    return {valve: bool(is_main[zone]) for valve, zone in outlets.items() if shared[zone]}
