"""Parameters of the pulse model from measurements, by the method of moments."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from schemas.errors import InputError
from schemas.units import DAY_S, HOUR_S
from twin.household.model import TYPICAL_HOME, PulseModel, as_shares
from twin.household.moments import correlation
from twin.household.pulses import Pulses

MIN_PULSES = 30  # Judgement: fewer give no usable variance of durations and flows.
_FLOW_SHAPE_RANGE = (0.1, 1000)  # searched for β; the published sets have 1.2 to 2.5
_DURATION_RANGE_S = (1, 1200)  # searched for E[T]; the published sets have 24 to 51 s
# Longer steps say next to nothing about durations. At shorter ones a register's rounding passes for short pulses.
DURATION_STEPS_S = (60, 300)


def fit_pulses(pulses: Pulses, *, homes: int = 1) -> PulseModel:
    """García Carrasco's estimators (2003), with Gamma durations and the 24 shares as counted, not smoothed by a cubic.

    Each unit's day is one sample. `homes` is the number of homes in a unit.
    """
    days, part_day_s = divmod(round(pulses.record_s), DAY_S)
    if part_day_s or pulses.units * days < 2 or pulses.unit.size < MIN_PULSES:
        raise InputError(f"A fit needs two or more whole days and {MIN_PULSES} pulses. Give a longer record.")
    duration_s, flow_l_per_s = pulses.duration_s, pulses.flow_l_per_s
    # β solves Γ(1 + 2/β)/Γ(1 + 1/β)² = 1 + CV², and then λ = mean/Γ(1 + 1/β).
    log_ratio = math.log1p(flow_l_per_s.var(ddof=1) / flow_l_per_s.mean() ** 2)
    flow_shape = _root(
        lambda shape: math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - log_ratio, *_FLOW_SHAPE_RANGE
    )
    if flow_shape is None or np.ptp(duration_s) == 0:
        raise InputError("The pulses all have one flow or one duration, so no law fits them. Is the meter a home's?")
    hour = pulses.unit * days * 24 + (pulses.start_s // HOUR_S).astype(np.int64)
    counts = np.bincount(hour, minlength=pulses.units * days * 24).reshape(-1, 24).astype(float)
    daily_l = pulses.volumes_l(DAY_S)
    return PulseModel(
        duration_s=float(duration_s.mean()),
        duration_shape=float(duration_s.mean() ** 2 / duration_s.var(ddof=1)),
        flow_scale_l_per_s=float(flow_l_per_s.mean()) / math.gamma(1 + 1 / flow_shape),
        flow_shape=flow_shape,
        daily_volume_l=float(daily_l.mean()),
        daily_volume_sd_l=float(daily_l.std(ddof=1)),
        hourly_shares=as_shares(counts.sum(axis=0)),
        rate_sd_per_h=math.sqrt(_variance_about_shares(counts)),
        homes=homes,
    )


def fit_volumes(volumes_l: ArrayLike, *, like: PulseModel = TYPICAL_HOME, homes: int = 1) -> PulseModel:
    """What ordinary reads allow, with the rest borrowed from `like`. A row is a day from midnight, a column a step.

    Daily reads give the daily volume and its spread. Hourly or finer reads add the hourly shares and their scatter.
    Steps of five minutes or less add the mean duration. Days with a NaN are left out.
    """
    days_l = _whole_days(volumes_l)
    daily_l = days_l.sum(axis=1)
    model = replace(
        like, daily_volume_l=float(daily_l.mean()), daily_volume_sd_l=float(daily_l.std(ddof=1)), homes=homes
    )
    if days_l.shape[1] == 1:
        return model
    steps_l = days_l.reshape(len(days_l) * 24, -1)
    if HOUR_S / steps_l.shape[1] <= DURATION_STEPS_S[1]:
        model = replace(model, duration_s=_duration_s(steps_l, like))
    hourly_l = steps_l.sum(axis=1).reshape(-1, 24)
    # An hour's volume scatters by its count of pulses and by their sizes. σr is the first part alone.
    size_cv2 = (1 + 1 / model.duration_shape) * model.flow_moment(2) / model.flow_moment(1) ** 2 - 1
    count_variance = _variance_about_shares(hourly_l) / model.pulse_volume_l**2 - size_cv2 * model.pulses_per_day / 24
    return replace(
        model, hourly_shares=as_shares(hourly_l.sum(axis=0)), rate_sd_per_h=math.sqrt(max(count_variance, 0))
    )


def _whole_days(volumes_l: ArrayLike) -> NDArray[np.float64]:
    days_l = np.asarray(volumes_l, dtype=float)
    if days_l.ndim != 2 or (days_l.shape[1] != 1 and (days_l.shape[1] % 24 or not days_l.shape[1])):
        raise InputError(
            f"Give a row for each day, with 1, 24 or a multiple of 24 columns, not the shape {days_l.shape}."
        )
    if (bad := np.argwhere((days_l < 0) | np.isinf(days_l))).size:
        raise InputError(f"The volume in row {bad[0, 0]}, column {bad[0, 1]} is negative or infinite. Set it to NaN.")
    days_l = days_l[~np.isnan(days_l).any(axis=1)]
    if len(days_l) < 2 or not days_l.any():
        raise InputError("A fit needs two or more days with no missing data, and some use. Give a longer record.")
    return np.asarray(days_l)


def _variance_about_shares(hourly: NDArray[np.float64]) -> float:
    """The variance of n(d, h) − n(d)·g(h): each hour's value, less its usual share of that day's total."""
    return float(np.var(hourly - np.outer(hourly.sum(axis=1), hourly.sum(axis=0) / hourly.sum())))


def _duration_s(steps_l: NDArray[np.float64], like: PulseModel) -> float:
    """E[T] from how much more alike neighbouring steps are than steps a quarter of an hour apart.

    Differences within an hour (a row) take out that hour's rate: mean (x[t + k] − x[t])² = 2·variance·(1 − r_k).
    """
    # Sum the reads to the finest whole number of steps an hour that are no shorter than a minute.
    steps = max(n for n in range(1, HOUR_S // DURATION_STEPS_S[0] + 1) if steps_l.shape[1] % n == 0)
    step_s, far = HOUR_S / steps, max(steps // 4, 2)
    steps_l = steps_l.reshape(len(steps_l), steps, -1).sum(axis=2)
    near_l2, far_l2 = (float(np.square(steps_l[:, k:] - steps_l[:, :-k]).mean()) if k < steps else 0 for k in (1, far))

    def misfit(duration_s: float) -> float:
        model = replace(like, duration_s=duration_s)
        return far_l2 * (1 - correlation(model, step_s, 1)) - near_l2 * (1 - correlation(model, step_s, far))

    duration_s = _root(misfit, *_DURATION_RANGE_S)
    if duration_s is None:
        low, high = _DURATION_RANGE_S
        raise InputError(f"These reads show no pulse duration from {low} to {high} s. Sum them to hours to borrow one.")
    return duration_s


def _root(function: Callable[[float], float], low: float, high: float) -> float | None:
    from scipy.optimize import brentq  # slow to import, and the daily run needs only the closed forms

    return float(brentq(function, low, high)) if function(low) * function(high) < 0 else None
