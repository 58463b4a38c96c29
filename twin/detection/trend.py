"""Tests the nightly levels for a step or a ramp.

An ordinary level is a random walk, for season and weather, seen through noise. Both variances are fitted to the
district's own nights. With P the inverse covariance, a change of shape g has size gᵀPx/gᵀPg and variance 1/gᵀPg.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from twin.arrays import Floats
from twin.detection.levels import HELD_BACK, RECENCY, Levels
from twin.detection.nights import WINDOW_NIGHTS
from twin.detection.robust import SD_PER_MAD, filled, median, spread

ROWS = np.arange(WINDOW_NIGHTS)
STEPS = (ROWS[:, None] <= ROWS).astype(float)  # row n starts on night n
RAMPS = np.maximum(ROWS - ROWS[:, None] + 1.0, 0)
_WALK = np.minimum(ROWS, ROWS[:, None]).astype(float)
_DRIFTS = np.array([0.02, 0.1, 0.4, 1.5])  # variance of the walk's nightly move, over that of the noise
_NEIGHBOURS = np.clip(ROWS + np.arange(-2, 3)[:, None], 0, WINDOW_NIGHTS - 1)
_FREE = 1e4  # a variance so large that the data alone decide


@dataclass(frozen=True)
class Estimate:
    size: float
    sd: float

    @property
    def score(self) -> float:
        return self.size / self.sd


@dataclass(frozen=True)
class Trend:
    level_m3_per_h: Floats  # 0 where unknown
    precision: Floats
    detectable_sd_m3_per_h: float  # of a step, after three nights
    known: list[Estimate]  # what is left of each known change
    nights: int  # that the noise was fitted to
    ramp_scores: Floats  # by starting night: the root of twice the log-likelihood ratio, with the ramp's sign

    def sizes(self, shapes: Floats) -> tuple[Floats, Floats]:
        """The size and sd of a new change of each shape."""
        weights = shapes @ self.precision
        information = np.maximum((weights * shapes).sum(axis=-1), 1e-12)
        return weights @ self.level_m3_per_h / information, information**-0.5

    def size(self, shape: Floats) -> Estimate:
        return Estimate(*map(float, self.sizes(shape)))


def fit_trend(levels: Levels, known_shapes: Floats, least_sd_m3_per_h: float) -> Trend | None:
    """`known_shapes` are changes found earlier, whose sizes stay free. None with too few nights to tell the noise."""
    seen = ~np.isnan(levels.level_m3_per_h)
    level = filled(levels.level_m3_per_h)
    rough_sd = np.fmax(SD_PER_MAD * median(np.abs(np.diff(levels.level_m3_per_h))) / np.sqrt(2), least_sd_m3_per_h)
    # A night that stands apart from those on both sides, as for a fire or a flushing, says little about the level.
    apart = filled(levels.level_m3_per_h - median(levels.level_m3_per_h[_NEIGHBOURS])) / (3 * rough_sd)
    noise = np.where(seen, levels.relative_variance * np.maximum(apart**4, 1), _FREE**3)
    doubt = levels.doubt
    free = _FREE * (1 + known_shapes.T @ known_shapes)

    roots = np.linalg.cholesky(np.diag(noise) + doubt / rough_sd**2 + free + _DRIFTS[:, None, None] * _WALK)
    whiten = np.array([dtrtri(root, lower=1)[0] for root in roots])
    surprise, widths = whiten @ level, np.diagonal(roots, axis1=1, axis2=2)
    telling = seen & (widths[0] ** 2 < 50 * noise)  # not the first night, nor the first of a known change
    learnt = telling & (RECENCY > 0)
    nights = int(learnt.sum())
    if nights < 5:
        return None
    errors = np.where(learnt, surprise, np.nan).T
    scales = np.fmax(spread(errors, np.ones(WINDOW_NIGHTS)), 1e-9)
    best = int(np.argmin(nights * np.log(scales) + np.log(widths[:, learnt]).sum(axis=1)))
    sd = float(np.fmax(spread(errors[:, best], RECENCY), least_sd_m3_per_h))
    drift = _DRIFTS[best]

    precision = np.linalg.inv(np.diag(noise) + doubt / sd**2 + free + drift * _WALK) / sd**2
    weights = known_shapes @ precision
    variances = _FREE * sd**2 * (1 - _FREE * sd**2 * (weights * known_shapes).sum(axis=1))
    sizes = _FREE * sd**2 * weights @ level
    known = [Estimate(float(a), float(np.sqrt(max(b, 1e-12)))) for a, b in zip(sizes, variances, strict=True)]
    settled = (drift + np.sqrt(drift**2 + 4 * drift)) / 2  # variance of the level, one night ahead
    ahead = np.eye(HELD_BACK) + settled + drift * _WALK[:HELD_BACK, :HELD_BACK]
    return Trend(
        level,
        precision,
        sd * float(np.linalg.inv(ahead).sum() ** -0.5),
        known,
        nights,
        _ramp_scores(surprise[:, telling], (whiten @ RAMPS.T)[:, telling], widths[:, telling], least_sd_m3_per_h),
    )


def _ramp_scores(surprise: Floats, ramps: Floats, widths: Floats, least_sd_m3_per_h: float) -> Floats:
    """A ramp also passes for a fast walk, so the variances are fitted afresh with it and without it."""
    nights = surprise.shape[1]
    along = np.einsum("dn,dns->ds", surprise, ramps)
    squares = (surprise**2).sum(axis=1, keepdims=True)
    explained = along**2 / np.maximum((ramps**2).sum(axis=1), 1e-12)

    def deviance(left: Floats) -> Floats:
        variance = np.maximum(left / nights, least_sd_m3_per_h**2)
        total: Floats = nights * np.log(variance) + left / variance + 2 * np.log(widths).sum(axis=1, keepdims=True)
        least: Floats = total.min(axis=0)
        return least

    scores: Floats = np.sign(along[0]) * np.sqrt(np.maximum(deviance(squares) - deviance(squares - explained), 0))
    return scores
