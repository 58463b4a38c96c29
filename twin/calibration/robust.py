"""The loss that a calibration minimises, and its minimum for a linear model.

Each sensor's residuals r follow Student's t with a scale s of its own, which is fitted too:

    cost = Σ_sensors n·[ln s + mean_t (ν + 1)/2·ln(1 + (r² + floor²)/(ν·s²))] + priors

So a wild hour counts for little, and so does a whole logger that no model fits. Errors repeat from day to day, so a
sensor counts as n independent readings however long its record. Offsets have Cauchy's prior: most are near nil, and a
large one costs little more than a moderate one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.optimize import lsq_linear

from twin.arrays import Flags, Floats

DEGREES = 4
INDEPENDENT_READINGS = 16
USUAL_OFFSET_M = 0.15
# A logger that drives a boundary shifts its whole zone, so it takes two others that agree to put an offset on it.
DRIVER_DOUBT = 1.5


@dataclass(frozen=True, eq=False)
class Priors:
    """The parameters are those of the network, and then each sensor's offset."""

    precision: Floats  # of the Gaussian part, about nil
    doubt: Floats  # the weight of each parameter's Cauchy prior; 0 for none
    floor: Floats  # by sensor: errors below this are as good as none

    def cost(self, values: Floats) -> float:
        return float(values @ self.precision @ values / 2 + self.doubt @ np.log1p((values / USUAL_OFFSET_M) ** 2))

    def curvature(self, values: Floats) -> Floats:
        """Of the parabola about nil that touches the cost at `values`."""
        return self.precision + np.diag(2 * self.doubt / (USUAL_OFFSET_M**2 + values**2))


class Weighed(NamedTuple):
    cost: float
    scale: Floats  # by sensor
    weights: Floats  # hours by sensors; 0 where there is no residual


def weigh(residuals: Floats, floor: Floats, scale: Floats | None = None, rounds: int = 12) -> Weighed:
    """`residuals` are hours by sensors, with NaN for none. `scale` is a first guess."""
    known = np.isfinite(residuals)
    hours = known.sum(axis=0)
    share = known / np.maximum(hours, 1)
    squares = np.nan_to_num(residuals) ** 2 + floor**2
    variance = np.exp((share * np.log(squares)).sum(axis=0)) if scale is None else scale**2
    for _ in range(rounds):
        variance = np.maximum((share * (DEGREES + 1) * squares / (DEGREES + squares / variance)).sum(axis=0), floor**2)
    readings = share * np.minimum(hours, INDEPENDENT_READINGS)
    losses = np.log(variance / floor**2) / 2 + (DEGREES + 1) / 2 * np.log1p(squares / variance / DEGREES)
    weights = readings * (DEGREES + 1) / (DEGREES * variance + squares)
    return Weighed(float((readings * losses).sum()), np.sqrt(variance), weights)


class Linear(NamedTuple):
    """The minimum for a linear model."""

    values: Floats
    residuals: Floats
    weighed: Weighed
    cost: float


def normal_matrix(jacobian: Floats, weights: Floats) -> Floats:
    """JᵀWJ, with the columns of the offsets, which are all ones on their own sensor, after the given ones."""
    weighted = jacobian * weights[:, :, None]
    cross = weighted.sum(axis=0)
    own = np.tensordot(weighted, jacobian, ((0, 1), (0, 1)))
    return np.block([[own, cross.T], [cross, np.diag(weights.sum(axis=0))]])


def minimise(
    residuals: Floats, jacobian: Floats, start: Floats, priors: Priors, low: Floats, high: Floats, rounds: int = 25
) -> Linear:
    """By reweighted least squares within bounds. `residuals` are those at `start`, offsets included.

    `jacobian` is hours by sensors by the network's parameters. A parameter whose bounds are equal stays there.
    """
    count, free = jacobian.shape[2], low < high
    values, now = start, residuals
    weighed = weigh(now, priors.floor)
    cost = weighed.cost + priors.cost(values)
    for _ in range(rounds if free.any() else 0):
        curvature = priors.curvature(values)
        pull = weighed.weights * np.nan_to_num(now)
        gradient = np.concatenate([np.tensordot(pull, jacobian, 2), pull.sum(axis=0)]) + curvature @ values
        hessian = normal_matrix(jacobian, weighed.weights) + curvature
        values = values.copy()
        values[free] += _bounded_step(hessian[np.ix_(free, free)], gradient[free], *((low, high) - values)[:, free])
        step = values - start
        now = residuals + jacobian @ step[:count] + step[count:]
        weighed = weigh(now, priors.floor, weighed.scale, 2)
        before, cost = cost, weighed.cost + priors.cost(values)
        if before - cost < 1e-3:
            break
    return Linear(values, now, weighed, cost)


def _bounded_step(hessian: Floats, gradient: Floats, low: Floats, high: Floats) -> Floats:
    root = np.linalg.cholesky(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-12))
    step: Floats = -cho_solve((root, True), gradient)
    if np.all((low <= step) & (step <= high)):
        return step
    target = -solve_triangular(root, gradient, lower=True)
    return np.asarray(np.clip(lsq_linear(root.T, target, (low, high), method="bvls").x, low, high))


def covariance(jacobian: Floats, weights: Floats, curvature: Floats, free: Flags) -> Floats:
    """Of the parameters, near the minimum; nil for those that are not free."""
    hessian = (normal_matrix(jacobian, weights) + curvature)[np.ix_(free, free)]
    full = np.zeros_like(curvature)
    full[np.ix_(free, free)] = np.linalg.inv(hessian + np.diag(1e-10 * np.diag(hessian) + 1e-12))
    return full


def medians(residuals: Floats) -> Floats:
    """By sensor; 0 for one with no residual."""
    return np.asarray(np.nanmedian(np.where(np.isnan(residuals).all(axis=0), 0.0, residuals), axis=0))
