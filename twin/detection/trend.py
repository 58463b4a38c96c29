"""Fits how ordinary levels wander, and measures a step or a ramp against that.

This is the local level model of time-series analysis: a level is a random walk, for season and weather, plus noise.
Both variances are fitted to the district's own nights. With x the levels and P the inverse of their covariance,
generalised least squares gives a change of shape g

    size = gᵀPx / gᵀPg,    variance = 1 / gᵀPg

A shape is what a change of 1 m3/h, or growth of 1 m3/h a night, adds to each night's level.

Six weeks show the walk only roughly, and the size of a step rests on it. So a change is looked for with the mean of
the models, weighted by their likelihoods, and its confidence limit comes from the widest model that the nights allow.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import ndtr, stdtrit

from twin.arrays import Floats, median
from twin.constants import SD_PER_MAD, TINY, Z95
from twin.detection.levels import Levels
from twin.detection.nights import RECENCY, ROWS, WINDOW_NIGHTS
from twin.detection.robust import OUTLIER_SDS, TINY_SQUARE, filled, mean, robust_sd

STEPS = (ROWS[:, None] <= ROWS).astype(float)  # shape n is 0 before row n, and then 1, 1, 1, ...
RAMPS = np.maximum(ROWS - ROWS[:, None] + 1.0, 0)  # shape n is 0 before row n, and then 1, 2, 3, ...

# Judgement: the variances of the walk's nightly move that are tried, as multiples of that of the noise. They run from
# a steady district to one that follows the weather.
_DRIFTS = np.array([0.02, 0.1, 0.4, 1.5])
_REJECTED_LOG_LIKELIHOOD = Z95**2 / 2  # a model this far below the likeliest is rejected at 95% confidence
_MIN_FITTED_NIGHTS = 5  # Judgement: fewer do not show the noise.
_DETECTION_NIGHTS = 3  # `detectable_m3_per_h` is defined for a burst that has run this long
_FREE_VARIANCE = 1e4  # of an unknown size, over that of the noise: so large that the data alone decide
_UNSEEN_VARIANCE = _FREE_VARIANCE**3  # of a night with no level: larger still, so that it has no weight
_MAX_FORECAST_VARIANCE = 50  # over that of the noise: far above any walk's, and far below _FREE_VARIANCE

_WALK_COVARIANCE = np.minimum(ROWS, ROWS[:, None]).astype(float)
_FIVE_NIGHTS_AROUND = np.clip(ROWS + np.arange(-2, 3)[:, None], 0, WINDOW_NIGHTS - 1)


@dataclass(frozen=True)
class Estimate:
    size: float  # m3/h for a step, and m3/h a night for a ramp
    sd: float

    @property
    def score(self) -> float:
        return self.size / self.sd


@dataclass(frozen=True)
class Trend:
    level_m3_per_h: Floats  # x; 0 where unknown
    precision: Floats  # P
    detectable_sd_m3_per_h: float  # of a step's size, after _DETECTION_NIGHTS
    known_sizes: list[Estimate]  # what the levels still hold of each known change
    nights: int  # that the noise was fitted to
    ramp_scores: Floats  # by starting row
    # Covariances of ordinary levels, in (m3/h)², with no change left free: the mean model's, and each allowed one's.
    covariance: Floats = field(default_factory=lambda: np.eye(WINDOW_NIGHTS))
    allowed_covariances: Floats = field(default_factory=lambda: np.eye(WINDOW_NIGHTS)[None])
    walk_sd_m3_per_h: float = 0.0  # of a night's move, in the mean model

    def sizes(self, shapes: Floats) -> tuple[Floats, Floats]:
        """The size and sd of a new change of each shape."""
        weights = shapes @ self.precision
        information = np.maximum((weights * shapes).sum(axis=-1), TINY_SQUARE)
        return weights @ self.level_m3_per_h / information, information**-0.5

    def size(self, shape: Floats) -> Estimate:
        return Estimate(*map(float, self.sizes(shape)))

    def widest_sd(self, shape: Floats) -> float:
        """The sd of a new change's size, for its confidence limit."""
        weights = shape @ self.precision
        return _widest_sd(weights / max(float(weights @ shape), TINY_SQUARE), self.allowed_covariances)

    def misfits(self, level_m3_per_h: Floats, free_shapes: Floats, rivals: Floats) -> tuple[Floats, Floats, Floats]:
        """For each rival shape, χ² of these levels with it and all the free shapes fitted, and its size and sd."""
        free = _FREE_VARIANCE * self.covariance.diagonal().min() * (1 + free_shapes.T @ free_shapes)
        precision = np.linalg.inv(self.covariance + free)
        sizes, sds = replace(self, level_m3_per_h=level_m3_per_h, precision=precision).sizes(rivals)
        return level_m3_per_h @ precision @ level_m3_per_h - (sizes / sds) ** 2, sizes, sds


def fit_trend(levels: Levels, known_shapes: Floats, min_sd_m3_per_h: float) -> Trend | None:
    """The mean of the models with each of _DRIFTS. None with too few nights to show the noise.

    `known_shapes` has a row for each change found earlier. Their sizes stay free, so that an error in one of them is
    not taken for a new change. Variances here are multiples of that of the noise, unless they are named otherwise.
    """
    is_seen = ~np.isnan(levels.level_m3_per_h)
    level = filled(levels.level_m3_per_h)
    # The difference between two nights has √2 times the sd of one.
    rough_sd = np.fmax(SD_PER_MAD * median(np.abs(np.diff(levels.level_m3_per_h))) / np.sqrt(2), min_sd_m3_per_h)
    noise = np.where(is_seen, levels.relative_variance * _outlier_factor(levels, rough_sd), _UNSEEN_VARIANCE)
    free = _FREE_VARIANCE * (1 + known_shapes.T @ known_shapes)  # the 1 frees the zero of the levels

    def covariance(noise_sd: float | Floats, drift: float | Floats) -> Floats:
        total: Floats = np.diag(noise) + levels.correction_covariance / noise_sd**2 + drift * _WALK_COVARIANCE
        return total

    # The inverse Cholesky factor turns levels into innovations: the error of each night's forecast from the nights
    # before it, divided by the forecast's relative sd. There is a row of them for each drift.
    factors = np.linalg.cholesky(covariance(rough_sd, _DRIFTS[:, None, None]) + free)
    whiten = np.array([dtrtri(factor, lower=1)[0] for factor in factors])
    innovations, forecast_sds = whiten @ level, np.diagonal(factors, axis1=1, axis2=2)
    # Nothing forecasts the window's first night, or the first night of a known change.
    is_forecast = is_seen & (forecast_sds[0] ** 2 < _MAX_FORECAST_VARIANCE * noise)
    is_fitted = is_forecast & (RECENCY > 0)
    nights = int(is_fitted.sum())
    if nights < _MIN_FITTED_NIGHTS:
        return None

    errors = np.where(is_fitted, innovations, np.nan).T
    noise_sds = np.fmax(robust_sd(errors, np.ones(WINDOW_NIGHTS)), TINY)
    negative_log_likelihoods = nights * np.log(noise_sds) + np.log(forecast_sds[:, is_fitted]).sum(axis=1)
    shortfalls = negative_log_likelihoods - negative_log_likelihoods.min()
    variances = np.exp(-shortfalls) * np.fmax(robust_sd(errors, RECENCY), min_sd_m3_per_h) ** 2
    sd, drift = (
        float(np.sqrt(variances.sum() / np.exp(-shortfalls).sum())),
        float(variances @ _DRIFTS / variances.sum()),
    )
    ordinary = covariance(sd, drift)
    precision = np.linalg.inv(ordinary + free) / sd**2
    is_allowed = shortfalls < _REJECTED_LOG_LIKELIHOOD
    wide_sds = np.fmax(_uncapped_sd(errors[:, is_allowed]), min_sd_m3_per_h)[:, None, None]
    allowed = wide_sds**2 * covariance(wide_sds, _DRIFTS[is_allowed, None, None])
    # For a change that P already allows for with the variance V, size = V·gᵀPx.
    known_weights = _FREE_VARIANCE * sd**2 * known_shapes @ precision
    ramps = (whiten @ RAMPS.T)[:, is_forecast]
    return Trend(
        level_m3_per_h=level,
        precision=precision,
        detectable_sd_m3_per_h=sd * _relative_step_sd(drift),
        known_sizes=[Estimate(float(weights @ level), _widest_sd(weights, allowed)) for weights in known_weights],
        nights=nights,
        ramp_scores=_ramp_scores(innovations[:, is_forecast], ramps, forecast_sds[:, is_forecast], min_sd_m3_per_h),
        covariance=sd**2 * ordinary,
        allowed_covariances=allowed,
        walk_sd_m3_per_h=sd * drift**0.5,
    )


def _outlier_factor(levels: Levels, sd_m3_per_h: Floats) -> Floats:
    """What each night's variance is multiplied by: 1 up to OUTLIER_SDS from the median of the five nights around it.

    A night that stands apart from those on both sides, as for a fire or a flushing, says little about the level.
    Judgement: the fourth power of its distance takes nearly all its weight away, without a sudden cut.
    """
    level = levels.level_m3_per_h
    distance = filled(level - median(level[_FIVE_NIGHTS_AROUND])) / (OUTLIER_SDS * sd_m3_per_h)
    return np.maximum(distance**4, 1)


def _uncapped_sd(errors: Floats) -> Floats:
    """The noise for a confidence limit, along the first axis, widened by Student's t for the few nights that show it.

    Odd nights count in full. They must not hide a leak, but they are as likely to fall among its nights as any others.
    """
    weights = RECENCY * ~np.isnan(errors[:, 0])
    effective_nights = weights.sum() ** 2 / (weights**2).sum()
    widening = stdtrit(effective_nights, ndtr(Z95)) / Z95
    sd: Floats = widening * np.sqrt(mean(errors**2, weights))
    return sd


def _widest_sd(weights: Floats, covariances: Floats) -> float:
    """Of the weighted sum of the levels: the largest √(wᵀCw)."""
    return float(np.sqrt(max((weights @ covariances @ weights).max(), TINY_SQUARE)))


def _relative_step_sd(drift: float) -> float:
    """The sd of a step's size after _DETECTION_NIGHTS, over that of the noise, given a long history."""
    walk_variance = (drift + np.sqrt(drift**2 + 4 * drift)) / 2  # one night ahead: a Kalman filter's steady state
    ahead = slice(_DETECTION_NIGHTS)
    covariance = np.eye(_DETECTION_NIGHTS) + walk_variance + drift * _WALK_COVARIANCE[ahead, ahead]
    return float(np.linalg.inv(covariance).sum() ** -0.5)


def _ramp_scores(innovations: Floats, ramps: Floats, forecast_sds: Floats, min_sd_m3_per_h: float) -> Floats:
    """For each starting row, ±√(2·ln(likelihood with the ramp / likelihood without)), negative for a falling ramp.

    That reads as a number of standard deviations. A ramp could also pass for a fast walk, so the drift and the noise
    are fitted afresh with it and without it. `ramps` are whitened as the innovations are, by drift, night and start.
    """
    nights = innovations.shape[1]
    projections = np.einsum("dn,dns->ds", innovations, ramps)
    total_squares = (innovations**2).sum(axis=1, keepdims=True)
    explained_squares = projections**2 / np.maximum((ramps**2).sum(axis=1), TINY_SQUARE)

    def deviance(squares: Floats) -> Floats:
        """−2·ln(likelihood), at the best drift."""
        variance = np.maximum(squares / nights, min_sd_m3_per_h**2)
        by_drift = nights * np.log(variance) + squares / variance + 2 * np.log(forecast_sds).sum(axis=1, keepdims=True)
        lowest: Floats = by_drift.min(axis=0)
        return lowest

    gain = deviance(total_squares) - deviance(total_squares - explained_squares)
    scores: Floats = np.sign(projections[0]) * np.sqrt(np.maximum(gain, 0))
    return scores
