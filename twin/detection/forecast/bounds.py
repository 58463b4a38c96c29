"""The 95% bounds of a forecast, from the errors of those before it."""

import numpy as np

from twin.arrays import Floats
from twin.constants import TINY
from twin.detection.forecast.calendar import DAYS_AHEAD
from twin.detection.forecast.windows import as_known, fading_mean, fading_sum, last_axis_mean, smoothed
from twin.detection.robust import filled

_ERROR_DAYS = 64
LOOK_BACK_DAYS = _ERROR_DAYS + DAYS_AHEAD
_SIZE_FADE = 0.95  # the size of errors follows the season within weeks
_PATTERN_FADE = 0.98  # how they differ by hour and by day ahead needs more days
# 95% of errors lie within 2.46 mean absolute errors if they are normal, and within 3.0 if they follow Laplace's law.
_SIZES_FOR_95 = 2.85
_FEW_DAYS = 1  # with n days of errors the bounds are 1 + this / n times wider, much as Student's t is
_GAP_DAYS = 28  # Judgement: a gap this long doubles the variance of the last day ahead


def half_width_m3_per_h(errors: Floats, silent_days: Floats) -> Floats:
    """`errors` are by day of issue, day ahead and hour. `silent_days` is how long before each issue the data ended.

    The mean absolute error is a product of three: its recent size, its pattern by hour and its growth by day ahead.
    """
    size = as_known(np.abs(errors))
    by_ahead = last_axis_mean(size)
    first_day = by_ahead[:, :1]
    # Compared on the same days, so that a young district's few errors of the last day ahead do not mislead.
    paired = fading_sum(filled(np.where(np.isnan(first_day), np.nan, by_ahead)), _PATTERN_FADE, _ERROR_DAYS)
    base = fading_sum(filled(np.where(np.isnan(by_ahead), np.nan, first_day)), _PATTERN_FADE, _ERROR_DAYS)
    growth = np.maximum.accumulate((paired + TINY) / (base + TINY), axis=1)
    recent = fading_mean(first_day, _SIZE_FADE, _ERROR_DAYS)

    by_hour = fading_mean(last_axis_mean(size.swapaxes(1, 2)), _PATTERN_FADE, _ERROR_DAYS) + TINY
    pattern = smoothed(filled(by_hour / last_axis_mean(by_hour)[:, None], 1.0))

    # After a gap, each day is as much further ahead.
    ahead = np.arange(DAYS_AHEAD) + silent_days[:, None]
    growth = np.take_along_axis(growth, np.minimum(ahead, DAYS_AHEAD - 1).astype(int), axis=1)
    growth *= np.sqrt(1 + np.maximum(ahead - DAYS_AHEAD + 1, 0) / _GAP_DAYS)
    known_days = fading_sum((~np.isnan(first_day)).astype(float), 1, _ERROR_DAYS)
    widening = 1 + _FEW_DAYS / np.maximum(known_days, 1)
    half_width: Floats = (_SIZES_FOR_95 * widening * recent * growth)[..., None] * pattern[:, None]
    return half_width
