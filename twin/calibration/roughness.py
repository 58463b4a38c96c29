"""Groups of pipes that share a roughness factor, and what is believed of the factors before any fit."""

import re
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network

DIAMETER_LIMITS_MM = (90, 170, 280)  # between the usual sizes, nominal or internal, metric or in inches
MOST_KINDS = 6
# Engineering judgement, as changes in the logarithm of a pipe's resistance: for all pipes, a kind, and one group.
SPREADS = (0.5, 0.25, 0.25)
# The change in the logarithm of the roughness that makes one such unit; for Darcy-Weisbach, f ~ ε^0.25.
PER_RESISTANCE = {"H-W": 1 / 1.852, "C-M": 1 / 2, "D-W": 4.0}
FACTOR_BOUNDS = {"H-W": (0.25, 1.6), "C-M": (0.6, 4.0), "D-W": (0.01, 2000.0)}


@dataclass(frozen=True, eq=False)
class RoughnessGroups:
    names: tuple[str, ...]
    of_link: Ints  # −1 for pumps and valves
    covariance: Floats  # of the logarithms of the factors


def roughness_groups(network: Network) -> RoughnessGroups:
    """By kind and diameter. The groups move together unless the data part them, so one that no logger sees follows."""
    pipes = np.flatnonzero(network.is_pipe)
    kinds, kind = np.unique(_kinds(network, pipes), return_inverse=True)
    sizes = len(DIAMETER_LIMITS_MM) + 1
    size = np.searchsorted(DIAMETER_LIMITS_MM, network.diameter_mm[pipes])
    keys, group = np.unique(kind * sizes + size, return_inverse=True)
    names = []
    for n, key in enumerate(keys):
        low, high = (f"{limit(network.diameter_mm[pipes[group == n]]):.0f}" for limit in (np.min, np.max))
        names.append(f"{kinds[key // sizes]}, {low if low == high else f'{low} to {high}'} mm".removeprefix(", "))
    of_link = np.full(len(network.link_ids), -1)
    of_link[pipes] = group
    shared, by_kind, own = np.square(SPREADS) * PER_RESISTANCE[network.headloss] ** 2
    same_kind = np.equal.outer(keys // sizes, keys // sizes)
    return RoughnessGroups(tuple(names), of_link, shared + by_kind * same_kind + own * np.eye(len(keys)))


def _kinds(network: Network, pipes: Ints) -> list[str]:
    """The tag less any year, else the model's roughness, which modellers set by material: whichever has few values."""
    tags = (network.link_tags.get(network.link_ids[pipe], "") for pipe in pipes)
    materials = [re.sub(r"(?<!\d)(1[89]|20)\d\d(?!\d)", "", tag).strip("_-/.,") or "untagged" for tag in tags]
    symbol = {"H-W": "C", "C-M": "n", "D-W": "k"}[network.headloss]
    values = [f"{symbol} = {value:.4g}" for value in network.roughness[pipes]]
    return next((kinds for kinds in (materials, values) if 1 < len(set(kinds)) <= MOST_KINDS), [""] * len(pipes))
