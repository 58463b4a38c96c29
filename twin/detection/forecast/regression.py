"""Weighs the predictors for each day ahead by the district's own past, with a ridge regression."""

import numpy as np

from twin.arrays import Floats
from twin.constants import TINY
from twin.detection.forecast.calendar import DAYS_AHEAD
from twin.detection.forecast.windows import as_known, fading_mean, fading_sum, last_axis_mean
from twin.detection.nights import HOURS
from twin.detection.robust import filled

_FITTED_DAYS = 64
_FADE = 0.99
_SCALE_DAYS = 16
_SCALE_FADE = 0.9
LOOK_BACK_DAYS = _FITTED_DAYS + _SCALE_DAYS + DAYS_AHEAD
# Judgement: the usual weights count as this many days of evidence. Days further ahead teach less, as their errors
# are mostly the weather's and last for days.
_PRIOR_DAYS = 10.0 * (1 + np.arange(DAYS_AHEAD))
_SMALL_ERROR = 0.5  # of the mean absolute error; below it an error gains no more weight


def correction(predictors: Floats, errors: Floats) -> Floats:
    """What to add to the forecasts that had these `errors`, each from the days that were over when it was issued.

    It is Xc, where c = (XᵀWX + λI)⁻¹ XᵀWe. The weights W = 1 / (|e| × mean |e|) make the fit one of absolute errors,
    which an odd day cannot carry away, and make λ the same for a district of any size.
    """
    size = np.abs(errors)
    scale = fading_mean(last_axis_mean(size), _SCALE_FADE, _SCALE_DAYS)[..., None] + TINY
    weighted = predictors * filled(1 / (np.maximum(size, _SMALL_ERROR * scale) * scale))[:, :, None]
    gram = fading_sum(as_known(weighted @ predictors.swapaxes(2, 3), 0), _FADE, _FITTED_DAYS)
    moments = fading_sum(as_known(weighted @ filled(errors)[..., None], 0), _FADE, _FITTED_DAYS)
    # The second term keeps the system solvable after days without any error, whose weights have no bound.
    penalty = HOURS * _PRIOR_DAYS + TINY * np.trace(gram, axis1=2, axis2=3)
    weights = np.linalg.solve(gram + penalty[..., None, None] * np.eye(predictors.shape[2]), moments)
    added: Floats = (weights.swapaxes(2, 3) @ predictors)[:, :, 0]
    return added
