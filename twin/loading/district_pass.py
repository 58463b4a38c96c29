"""What a solved pass says of one district: its average zone pressure (AZP), its real losses and its nodes' shares.

No check logger has a part in the passes. After the last, the loggers correct the AZP, and each node's outflow is
divided anew to match the real losses that follow. Its reference demand is then q_ref = q / y(p), with its demand q
and its demand curve y.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.hydraulics.solution import Solution
from twin.loading.district_laws import DistrictLaws
from twin.loading.metered_zones import Zoning
from twin.loading.shares import DistrictLoad, Shares, share_out, with_real_losses

# Judgement: water that was delivered where the curve allows under this share of the reference demand says that the
# model or the curve is wrong there. Dividing by so small a share would give an absurd reference demand.
LEAST_SERVICE = 0.1
# Judgement: a logger whose error ranges over more than this share of the AZP in a day is faulty or elsewhere.
MAX_SWING_ERROR = 0.3
CUT_OFF_PRESSURE_M = -1e3  # stands for a node with no pressure: every demand curve gives nothing there


@dataclass(frozen=True, eq=False)
class LoadedDistrict:
    """Arrays are by hour, or hours by the district's junctions. Unsolved hours are not to be used."""

    laws: DistrictLaws
    shares: Shares
    reference_m3_per_h: Floats
    starved: Flags  # with too little pressure for a reference demand to be inferred; it is taken as the demand
    zone_pressure_m: Floats
    real_losses_m3: float  # as asked for, before it was clipped to what is possible
    zoning: Zoning | None


class Estimate(NamedTuple):
    """What one pass finds for a district."""

    shares: Shares
    zone_pressure_m: Floats
    real_losses_m3: float
    powers: list[Floats]  # with `fed`, as `share_out` takes them
    fed: Flags


def first_shares(load: DistrictLoad) -> Shares:
    """Before any pressure is known: as if every node were fed, at one pressure all day."""
    ones = np.ones_like(load.metered_m3_per_h)
    return share_out(load, _losses_in_passes_m3(load, None), powers=[ones] * len(load.laws.leaks), fed=ones > 0)


def _losses_in_passes_m3(load: DistrictLoad, zone_pressure_m: Floats | None) -> float:
    return (load.real_losses_without_loggers_m3 or load.real_losses_m3)(_if_known(zone_pressure_m))


def _if_known(zone_pressure_m: Floats | None) -> Floats | None:
    return zone_pressure_m if zone_pressure_m is not None and np.isfinite(zone_pressure_m).any() else None


def pass_estimate(load: DistrictLoad, solution: Solution, solved: Flags) -> Estimate:
    """The AZP of a solved pass, the real losses that follow from it, and the shares at its pressures."""
    pressure_m = solution.pressure_m[:, load.laws.nodes]
    hourly_m = solution.by_period(pressure_m)
    fed = np.isfinite(hourly_m)
    zone_m = average_zone_pressure_m(hourly_m, load.laws.pressure_weights)
    losses_m3 = _losses_in_passes_m3(load, zone_m)
    positive_m = np.fmax(pressure_m, 0.0)
    powers = [solution.by_period(positive_m**part.exponent) * fed for part in load.laws.leaks]
    if not solved.all():
        # Unsolved hours keep their part of the day's losses, as if at the other hours' mean pressure.
        fed[~solved] = fed[solved].any(axis=0)
        for power in powers:
            power[~solved] = power[solved].mean(axis=0)
    return Estimate(share_out(load, losses_m3, powers, fed), zone_m, losses_m3, powers, fed)


def _with_loggers(load: DistrictLoad, solution: Solution, estimate: Estimate) -> Estimate:
    """The AZP and the real losses that are published. No node's outflow changes, and so no pressure does."""
    zone_m = estimate.zone_pressure_m
    if load.loggers and solution.solved.all():
        errors_m = np.array([logger.modelled(solution) - measured_m for logger, measured_m in load.loggers])
        zone_m = zone_m - swing_error_m(errors_m, float(zone_m.mean()))
    elif load.real_losses_without_loggers_m3 is None:
        return estimate
    losses_m3 = load.real_losses_m3(_if_known(zone_m))
    shares = with_real_losses(estimate.shares, share_out(load, losses_m3, estimate.powers, estimate.fed))
    return estimate._replace(shares=shares, zone_pressure_m=zone_m, real_losses_m3=losses_m3)


def average_zone_pressure_m(pressure_m: Floats, weights: Floats) -> Floats:
    """AZP_t = Σ w_i·p_it / Σ w_i, from hours by nodes. Nodes with a NaN pressure are left out; NaN if all are."""
    fed = np.isfinite(pressure_m)
    fed_weight = fed @ weights
    return np.asarray(np.where(fed, pressure_m, 0.0) @ weights / np.where(fed_weight > 0, fed_weight, np.nan))


def swing_error_m(errors_m: Floats, mean_pressure_m: float) -> Floats:
    """The error in the daily swing of the model's AZP, hour by hour, judged at the n loggers that are believable.

    `errors_m` is e, modelled less measured pressure, as loggers by hours. With ē a logger's mean over the day:

        error_t = Σ (e_t − ē) / (n + 1)

    A stale model loses too little head by day, which would inflate the night-day factor. A logger's offset cancels
    with ē, and the inlet, where there is no error, counts as one more logger.
    """
    is_believable = np.ptp(errors_m, axis=1) < MAX_SWING_ERROR * mean_pressure_m
    errors_m = errors_m[is_believable]
    swings_m = errors_m - errors_m.mean(axis=1, keepdims=True)
    return np.asarray(swings_m.sum(axis=0) / (len(errors_m) + 1))


def loaded_district(load: DistrictLoad, solution: Solution, estimate: Estimate) -> LoadedDistrict:
    """From the last pass: q_ref = q / y(p), where y is the hour's mean of the node's mix of demand curves."""
    laws, estimate = load.laws, _with_loggers(load, solution, estimate)
    pressure_m = np.nan_to_num(solution.pressure_m[:, laws.nodes], nan=CUT_OFF_PRESSURE_M)
    service_by_step = sum((share * curve.share(pressure_m) for curve, share in laws.curves), 0 * pressure_m)
    service = solution.by_period(service_by_step)
    starved = service < LEAST_SERVICE
    reference = estimate.shares.demand / np.where(starved, 1.0, service)
    return LoadedDistrict(
        laws,
        estimate.shares,
        reference,
        starved,
        estimate.zone_pressure_m,
        estimate.real_losses_m3,
        load.zoning,
    )
