"""How good a fit is, by the guidelines of the AWWA's Engineering Computer Applications Committee (1999)."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Floats


class Criterion(NamedTuple):
    """What a model must meet to be fit for one use."""

    use: str
    pressure_m: float
    share: float  # of the pressure readings that must be within that
    flow_pct: float  # the largest flow error allowed


AWWA = (
    Criterion("planning", 3.5, 1.0, 10),
    Criterion("design and operation", 1.4, 0.9, 5),
    Criterion("water quality", 2.1, 0.7, 2),
)


class Grade(NamedTuple):
    within_pct: float  # of the pressure readings; NaN with none
    flow_error_pct: float  # NaN with no flow meter to judge by
    met: bool


def flow_error_pct(errors_m3_per_h: Floats, measured_m3_per_h: Floats) -> float:
    """The worst meter's mean error as a share of its mean flow. Both arrays are hours by meters, with NaN for none."""
    known = np.isfinite(errors_m3_per_h)
    passed = np.where(known, np.abs(measured_m3_per_h), 0).sum(axis=0)
    missed = np.where(known, np.abs(errors_m3_per_h), 0).sum(axis=0)
    return float(100 * (missed[passed > 0] / passed[passed > 0]).max()) if passed.any() else np.nan


def grade(criterion: Criterion, errors_m: Floats, flow_pct: float) -> Grade:
    """With no pressure reading a criterion is not met. With no flow meter (NaN), pressure alone decides."""
    if not (errors_m := errors_m[np.isfinite(errors_m)]).size:
        return Grade(np.nan, flow_pct, False)
    within = float(np.mean(np.abs(errors_m) <= criterion.pressure_m))
    flow_fails = flow_pct > criterion.flow_pct
    return Grade(100 * within, flow_pct, within >= criterion.share and not flow_fails)


def rmse(errors: Floats, axis: int | None = None) -> Floats:
    """The root-mean-square of the errors that are known, in their unit; NaN if none is."""
    count = np.isfinite(errors).sum(axis=axis)
    return np.asarray(np.sqrt(np.nansum(errors**2, axis=axis) / np.where(count > 0, count, np.nan)))


def error_ratio(new: Floats, old: Floats, floor: Floats) -> float:
    """The geometric mean over the sensors of the ratio of their RMSEs, so that metres and flows can be mixed.

    The errors are hours by sensors. Only hours that both models solved count; NaN if there is none.
    Each sensor's noise `floor` is added in quadrature, so that a ratio of two negligible errors is near 1.
    """
    nan_unless_both = 0 * (new + old)
    ratios = np.hypot(rmse(new + nan_unless_both, 0), floor) / np.hypot(rmse(old + nan_unless_both, 0), floor)
    return float(np.exp(np.nanmean(np.log(ratios)))) if np.isfinite(ratios).any() else np.nan
