"""Shares one district's supply among its nodes, as metered consumption, unmetered consumption and leakage."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.loading.district_laws import DistrictLaws
from twin.loading.inputs import RealLossesAtPressure
from twin.loading.leak_parts import LeakPart
from twin.loading.metered_zones import Zoning
from twin.network.sensors import PlacedSensor

ROUNDING_SHARE = 1e-9  # leakage that passes the supply by less than this share is only rounding


@dataclass(frozen=True, eq=False)
class DistrictLoad:
    """What is known of a district's day. Arrays are by hour, or hours by the district's junctions."""

    laws: DistrictLaws
    supplied_m3_per_h: Floats  # not negative
    real_losses_m3: RealLossesAtPressure
    metered_m3_per_h: Floats
    has_meter: Flags  # by junction
    unplaced_m3_per_h: Floats  # registered by meters with no node
    model_m3_per_h: Floats  # the model's own demands
    loggers: Sequence[tuple[PlacedSensor, Floats]] = ()  # its check loggers with a whole day of readings
    demand_factor: Floats | float = 1.0  # from a calibration, on each node's consumption
    leak_factor: Floats | float = 1.0  # likewise on its leak weight, by junction
    zoning: Zoning | None = None  # None if no meter divides it
    # What the passes ask in place of `real_losses_m3`, where check loggers bear on that.
    real_losses_without_loggers_m3: RealLossesAtPressure | None = None
    located_m3_per_h: Floats | None = None  # the located leaks' mean flow at each junction

    @property
    def zones(self) -> Ints:
        return np.zeros_like(self.laws.nodes) if self.zoning is None else self.zoning.zones


class Shares(NamedTuple):
    """Hours by junctions, in m3/h. Metered consumption is part of demand."""

    demand: Floats
    metered: Floats
    leakage: Floats
    leak_coefficients: list[Floats]  # K of each of the district's leak parts
    capped_hours: Flags  # in which leakage would have been more than the supply

    def with_outflows(self, demand: Floats, leakage: Floats) -> "Shares":
        """The leak coefficients follow the leakage, which must be zero wherever it was."""
        factor = np.divide(leakage, self.leakage, out=np.ones_like(leakage), where=self.leakage > 0)
        coefficients = [k * factor for k in self.leak_coefficients]
        return self._replace(demand=demand, leakage=leakage, leak_coefficients=coefficients)


def share_out(load: DistrictLoad, losses_m3: float, powers: list[Floats], fed: Flags) -> Shares:
    """Split each zone's hourly net inflow Q_t among its nodes, given the district's real losses V for the day, in m3.

    `powers` has the hourly mean of p^N1 for each leak part, and `fed` marks the nodes that water reaches. Both are
    hours by junctions. With a part's share s of the losses and its weights w, at node i and in hour t:

        c = s·(V − Σ_i L_i) / Σ_t Σ_i w_i·p_it^N1                      over the district
        leakage_it = Σ over the parts of (c·w_i + s·L_i / Σ_t p_it^N1)·p_it^N1
        demand_it = (Q_t − Σ_i leakage_it) · u_it / Σ_i u_it           over the zone

    u is consumption, as `_consumption` finds it. L is what the located leaks lose in the day, cut to V if it is more.
    V is held between 0 and the day's supply. Leakage that a zone cannot have is moved to the other zones, and failing
    that to other hours.
    """
    members = np.eye(load.zones.max() + 1)[load.zones]  # junctions by zones
    inflow = _zone_inflows(load, fed @ members > 0)
    losses_m3 = min(max(losses_m3, 0.0), float(inflow.sum()))
    metered, consumption = _consumption(load, fed, float(inflow.sum()) - losses_m3)
    coefficients = []
    for part, power in zip(load.laws.leaks, powers, strict=True):
        weights = _leak_weights(load.laws, part, consumption.mean(axis=0)) * load.leak_factor
        unscaled_m3 = float((power @ weights).sum())
        located, located_m3 = _located_coefficients(load, power, losses_m3)
        spread = weights * (part.share * (losses_m3 - located_m3) / unscaled_m3 if unscaled_m3 else 0.0)
        coefficients.append(spread + part.share * located)
    leakage = sum((k * power for k, power in zip(coefficients, powers, strict=True)), np.zeros_like(consumption))
    placed = load.metered_m3_per_h * fed
    if load.zoning is not None:
        factor = _zone_leak_factors(leakage @ members, inflow, placed @ members)[load.zones]
        leakage, coefficients = leakage * factor, [k * factor for k in coefficients]
    exceeds_supply = np.asarray((leakage @ members > inflow * (1 + ROUNDING_SHARE)).any(axis=1))
    if exceeds_supply.any():
        factor = _fit_under(leakage @ members, inflow)[:, load.zones]
        leakage, coefficients = leakage * factor, [k * factor for k in coefficients]
    demand, use = np.zeros_like(leakage), consumption * load.demand_factor
    for inside, zone_demand in zip(members.T > 0, np.maximum(inflow - leakage @ members, 0.0).T, strict=True):
        zone_use = use[:, inside] if use[:, inside].any() else (load.model_m3_per_h * fed)[:, inside]
        demand[:, inside] = _fractions(zone_use, fed[:, inside]) * zone_demand[:, None]
    if load.zoning is not None:  # what was metered on no node lies where the zones' inflows leave room for it
        metered = placed + _fractions(np.maximum(demand - placed, 0.0), fed) * (metered - placed).sum(axis=1)[:, None]
    return Shares(demand, metered, leakage, coefficients, exceeds_supply)


def _located_coefficients(load: DistrictLoad, power: Floats, losses_m3: float) -> tuple[Floats | float, float]:
    """K by junction at which the located leaks lose their volume, and that volume. A dry node loses nothing."""
    if load.located_m3_per_h is None:
        return 0.0, 0.0
    daily_power = power.sum(axis=0)
    wanted_m3 = load.located_m3_per_h * len(power) * (daily_power > 0)
    total_m3 = min(float(wanted_m3.sum()), losses_m3)
    if not total_m3 > 0:
        return 0.0, 0.0
    return wanted_m3 * (total_m3 / wanted_m3.sum()) / np.where(daily_power > 0, daily_power, 1.0), total_m3


def with_real_losses(shares: Shares, wanted: Shares) -> Shares:
    """Divide each node's outflow anew, so that the day's leakage is that of `wanted` and no pressure changes.

    A node with no demand gets none, unless the leakage is too little to leave such nodes as they are.
    """
    outflow, losses_m3 = shares.demand + shares.leakage, float(wanted.leakage.sum())
    if abs(losses_m3 - shares.leakage.sum()) <= ROUNDING_SHARE * losses_m3:
        return shares
    can_change = (shares.demand > 0) | (outflow[shares.demand <= 0].sum() > losses_m3)
    kept = outflow * ~can_change
    pattern = shares if shares.leakage[can_change].any() else wanted
    changing = pattern.leakage * can_change
    if changing.any():
        changing *= (losses_m3 - kept.sum()) / changing.sum()
        changing *= _fit_under(changing, outflow)
    leakage = kept + changing
    return pattern.with_outflows(np.maximum(outflow - leakage, 0.0), leakage)


def _zone_inflows(load: DistrictLoad, is_fed: Flags) -> Floats:
    """Hours by zones. What was measured into a zone that the model cuts off is put on the others."""
    inflow = load.supplied_m3_per_h[:, None] if load.zoning is None else load.zoning.inflow_m3_per_h
    return np.asarray(_fractions(inflow * is_fed, is_fed) * load.supplied_m3_per_h[:, None])


def _zone_leak_factors(leakage: Floats, inflow: Floats, metered: Floats) -> Floats:
    """A factor on each zone's leak coefficients that keeps the district's total. All three are hours by zones.

    A zone's leakage must fit its inflow in every hour, and over the day what its customers' meters leave of that.
    """
    daily_m3 = leakage.sum(axis=0)
    largest_factor = np.divide(inflow, leakage, out=np.full_like(leakage, np.inf), where=leakage > 0).min(axis=0)
    most_m3 = daily_m3 * np.where(daily_m3 > 0, largest_factor, 0.0)
    factors = _fit_under(daily_m3, np.clip((inflow - metered).sum(axis=0), 0.0, most_m3))
    fitted_m3 = factors @ daily_m3  # short of the total if every zone is at its most, as on the day of a burst
    return np.asarray(factors * daily_m3.sum() / fitted_m3) if fitted_m3 > 0 else np.ones_like(factors)


def _consumption(load: DistrictLoad, fed: Flags, demand_m3: float) -> tuple[Floats, Floats]:
    """Metered consumption, and the consumption in proportion to which the district's demand is shared.

    What was metered on no node, or on a node that is cut off, is spread over the others.
    """
    metered = load.metered_m3_per_h * fed
    unplaced = load.unplaced_m3_per_h + (load.metered_m3_per_h - metered).sum(axis=1)
    model = load.model_m3_per_h * fed
    if not metered.any():
        # The spread is then that of the model's demands, else of the connections, else of the pipes.
        spread = model if model.any() else load.laws.connections * fed
        if not spread.any():
            spread = load.laws.pressure_weights * fed
        consumption = _fractions(spread, fed) * load.supplied_m3_per_h[:, None]
        return _fractions(consumption, fed) * unplaced[:, None], consumption
    at_meters = np.maximum(metered, 0.0)
    # Nodes with no meter take the model's mean demand, with the hourly shape of the metered consumption. They are
    # scaled down if the day's demand leaves less than that beyond what the meters registered.
    hourly = at_meters.sum(axis=1)
    hourly_shape = hourly / max(hourly.mean(), 1e-12)
    elsewhere = np.outer(hourly_shape, model.mean(axis=0) * ~load.has_meter) * fed
    if elsewhere.any():
        unregistered_m3 = max(demand_m3 - hourly.sum(), 0.0)
        elsewhere *= min(unregistered_m3 / elsewhere.sum(), 1.0)
    consumption = at_meters + elsewhere
    return metered + _fractions(elsewhere if elsewhere.any() else consumption, fed) * unplaced[:, None], consumption


def _fractions(use: Floats, fed: Flags) -> Floats:
    """Each node's share of each hour's consumption. An hour with none takes the day's shares, else equal ones."""
    totals = use.sum(axis=1, keepdims=True)
    for fallback in () if totals.all() else (use.mean(axis=0), 1.0):
        if totals.all():
            break
        use = np.where(totals > 0, use, fallback * fed)
        totals = use.sum(axis=1, keepdims=True)
    return np.asarray(use / np.where(totals > 0, totals, 1.0))


def _leak_weights(laws: DistrictLaws, part: LeakPart, mean_use: Floats) -> Floats:
    """w of each node. After a step test, each sub-zone's weights add up to the share that the test gave it."""
    weights = part.weights * mean_use if part.distribution == "demand" else part.weights
    if not laws.sub_zones:
        return weights
    scaled = np.zeros_like(weights)
    for zone, share in laws.sub_zones:
        # A sub-zone that the test found to leak does so even if the distribution gives it nothing.
        within = weights[zone] if weights[zone].any() else np.ones(zone.sum())
        scaled[zone] = share * within / within.sum()
    return scaled


def _fit_under(values: Floats, ceiling: Floats) -> Floats:
    """Factors that keep each value under its ceiling and, by raising the others alike, keep the total.

    A value v gets min(λ, ceiling/v). The total is piecewise linear in λ, with a corner where each value meets its
    ceiling, so interpolation between the corners finds λ exactly.
    """
    if (values <= ceiling).all():
        return np.asarray(values > 0, dtype=np.float64)
    largest_factor = np.divide(ceiling, values, out=np.zeros_like(values), where=values > 0)
    order = np.argsort(largest_factor, axis=None)
    corners, ordered = largest_factor.ravel()[order], values.ravel()[order]
    still_rising = np.cumsum(ordered[::-1])[::-1]
    total_at_corners = np.cumsum(np.diff(corners, prepend=0.0) * still_rising)
    common_factor = np.interp(values.sum(), np.r_[0.0, total_at_corners], np.r_[0.0, corners])
    return np.asarray(np.minimum(common_factor, largest_factor))
