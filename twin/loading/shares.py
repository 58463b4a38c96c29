"""Shares one district's supply among its nodes, as metered use, unmetered use and leakage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.loading.district_laws import DistrictLaws, LeakPart
from twin.network.sensors import PlacedSensor


@dataclass(frozen=True, eq=False)
class DistrictLoad:
    """What is known of a district's day. Arrays are by hour, or hours by the district's junctions."""

    laws: DistrictLaws
    supplied_m3_per_h: Floats  # not negative
    real_losses_m3: Callable[[Floats | None], float]  # given the hourly average zone pressure
    metered_m3_per_h: Floats
    has_meter: Flags  # by junction
    unplaced_m3_per_h: Floats  # registered by meters with no node
    model_m3_per_h: Floats
    loggers: Sequence[tuple[PlacedSensor, Floats]] = ()  # its check loggers with a whole day of readings


class Shares(NamedTuple):
    """Hours by junctions, in m3/h. Metered use is part of demand."""

    demand: Floats
    metered: Floats
    leakage: Floats
    leak_coefficients: list[Floats]  # K of each of the district's leak parts
    capped_hours: Flags  # in which leakage would have been more than the supply


def share_out(load: DistrictLoad, losses_m3: float, powers: list[Floats], fed: Flags) -> Shares:
    """Split each hour's supply, given each leak part's mean p^N1 and the nodes that water reaches.

    c = V / Σ_t Σ_i w_i·p_i^N1 for each part, and demand is the rest of the supply, in proportion to use.
    """
    supplied = load.supplied_m3_per_h * fed.any(axis=1)
    losses_m3 = min(max(losses_m3, 0.0), float(supplied.sum()))
    metered, use = _use(load, fed, float(supplied.sum()) - losses_m3)
    coefficients = []
    for part, power in zip(load.laws.leaks, powers, strict=True):
        weights = _weights(load.laws, part, use.mean(axis=0))
        total = float((power @ weights).sum())
        coefficients.append(weights * (part.share * losses_m3 / total if total else 0.0))
    leakage = sum((k * power for k, power in zip(coefficients, powers, strict=True)), np.zeros_like(use))
    hourly = leakage.sum(axis=1)
    capped = hourly > supplied * (1 + 1e-9)
    if capped.any():
        factor = _fit_under(hourly, supplied)[:, None]
        leakage, coefficients = leakage * factor, [k * factor for k in coefficients]
    rest = np.maximum(supplied - leakage.sum(axis=1), 0.0)
    return Shares(_fractions(use, fed) * rest[:, None], metered, leakage, coefficients, capped)


def _use(load: DistrictLoad, fed: Flags, demand_m3: float) -> tuple[Floats, Floats]:
    """Metered use, and the use in proportion to which the district's demand is shared."""
    metered = load.metered_m3_per_h * fed
    unplaced = load.unplaced_m3_per_h + (load.metered_m3_per_h - metered).sum(axis=1)
    model = load.model_m3_per_h * fed
    if not metered.any():
        use = model if model.any() else load.laws.connections * fed
        use = _fractions(use if use.any() else load.laws.pressure_weights * fed, fed) * load.supplied_m3_per_h[:, None]
        return _fractions(use, fed) * unplaced[:, None], use
    use = np.maximum(metered, 0.0)
    # Nodes with no meter take the model's demand, shaped like the metered use, as far as unregistered water allows.
    hourly = use.sum(axis=1)
    others = np.outer(hourly / max(hourly.mean(), 1e-12), model.mean(axis=0) * ~load.has_meter) * fed
    if others.any():
        others *= min(max(demand_m3 - hourly.sum(), 0.0) / others.sum(), 1.0)
    use = use + others
    return metered + _fractions(others if others.any() else use, fed) * unplaced[:, None], use


def _fractions(use: Floats, fed: Flags) -> Floats:
    """Each node's share of each hour's use. An hour with no use takes the day's shares, else equal ones."""
    totals = use.sum(axis=1, keepdims=True)
    for fallback in (use.mean(axis=0), 1.0):
        if totals.all():
            break
        use = np.where(totals > 0, use, fallback * fed)
        totals = use.sum(axis=1, keepdims=True)
    return np.asarray(use / np.where(totals > 0, totals, 1.0))


def _weights(laws: DistrictLaws, part: LeakPart, mean_use: Floats) -> Floats:
    weights = part.weights * mean_use if part.distribution == "demand" else part.weights
    if not laws.sub_zones:
        return weights
    scaled = np.zeros_like(weights)
    for zone, share in laws.sub_zones:
        # A sub-zone that the test found to leak does so even if the distribution gives it nothing.
        within = weights[zone] if weights[zone].any() else np.ones(zone.sum())
        scaled[zone] = share * within / within.sum()
    return scaled


def _fit_under(hourly: Floats, ceiling: Floats) -> Floats:
    """Factors that keep each hour under its ceiling and, by raising the others alike, keep the total."""
    room = np.divide(ceiling, hourly, out=np.zeros_like(hourly), where=hourly > 0)
    levels = np.concatenate([[0.0], np.sort(room)])
    level = np.interp(hourly.sum(), np.minimum(levels[:, None], room) @ hourly, levels)
    return np.asarray(np.minimum(level, room))
