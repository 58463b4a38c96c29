"""Groups of pipes that share a roughness factor, and what is believed of the factors before any fit."""

import re
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints
from twin.constants import HAZEN_WILLIAMS_EXPONENT
from twin.hydraulics.network import Network

DIAMETER_CLASS_EDGES_MM = (90, 170, 280)  # between the usual sizes, nominal or internal, metric or in inches
MOST_KINDS = 6  # Judgement: with more values than this, tags or roughnesses do not stand for materials.
# Judgement: prior standard deviations of ln(resistance), shared by all pipes, shared by a kind, and of one group alone.
SPREADS = (0.5, 0.25, 0.25)
# |d ln roughness / d ln resistance|, by head-loss formula: h ~ C^−1.852, h ~ n², and roughly h ~ ε^0.25.
PER_RESISTANCE = {"H-W": 1 / HAZEN_WILLIAMS_EXPONENT, "C-M": 1 / 2, "D-W": 4.0}
# Judgement: a factor beyond these points to a wrong diameter more than to roughness.
FACTOR_BOUNDS = {"H-W": (0.25, 1.6), "C-M": (0.6, 4.0), "D-W": (0.01, 2000.0)}


@dataclass(frozen=True, eq=False)
class RoughnessGroups:
    names: tuple[str, ...]
    of_link: Ints  # −1 for pumps and valves
    covariance: Floats  # of the logarithms of the factors


def roughness_groups(network: Network) -> RoughnessGroups:
    """Groups the pipes by kind and diameter class.

    The prior covariance of two groups' ln(factor) is σ_all² + σ_kind²·[same kind] + σ_own²·[same group]. So all groups
    share one factor unless the loggers show that a group differs, and a group that no logger sees follows the others.
    """
    pipes = np.flatnonzero(network.is_pipe)
    kinds, kind = np.unique(_kinds(network, pipes), return_inverse=True)
    sizes = len(DIAMETER_CLASS_EDGES_MM) + 1
    size = np.searchsorted(DIAMETER_CLASS_EDGES_MM, network.diameter_mm[pipes])
    keys, group = np.unique(kind * sizes + size, return_inverse=True)
    names = []
    for n, key in enumerate(keys):
        low, high = (f"{extreme(network.diameter_mm[pipes[group == n]]):.0f}" for extreme in (np.min, np.max))
        names.append(f"{kinds[key // sizes]}, {low if low == high else f'{low} to {high}'} mm".removeprefix(", "))
    of_link = np.full(len(network.link_ids), -1)
    of_link[pipes] = group
    shared, by_kind, own = np.square(SPREADS) * PER_RESISTANCE[network.headloss] ** 2
    same_kind = np.equal.outer(keys // sizes, keys // sizes)
    return RoughnessGroups(tuple(names), of_link, shared + by_kind * same_kind + own * np.eye(len(keys)))


def _kinds(network: Network, pipes: Ints) -> list[str]:
    """Each pipe's tag less any year, or else its roughness in the model, which modellers set by material.

    The first of these that has from two to MOST_KINDS values is used. If neither has, all pipes are of one kind.
    """
    tags = (network.link_tags.get(network.link_ids[pipe], "") for pipe in pipes)
    materials = [re.sub(r"(?<!\d)(1[89]|20)\d\d(?!\d)", "", tag).strip("_-/.,") or "untagged" for tag in tags]
    symbol = {"H-W": "C", "C-M": "n", "D-W": "k"}[network.headloss]
    values = [f"{symbol} = {value:.4g}" for value in network.roughness[pipes]]
    return next((kinds for kinds in (materials, values) if 1 < len(set(kinds)) <= MOST_KINDS), [""] * len(pipes))
