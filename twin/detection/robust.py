"""Small statistics that skip NaN without warnings, and are quick on small arrays.

`values == values` is false at NaN alone.
"""

import numpy as np

from twin.arrays import Floats, median
from twin.constants import SD_PER_MAD

OUTLIER_SDS = 3  # The usual three-sigma rule: an error beyond this is an event, and not the ordinary scatter.
TINY_SQUARE = 1e-12  # the same for variances and sums of squares


def last_median(values: Floats, count: int) -> float:
    """The median of the last `count` values that are known. NaN if none is."""
    known = values[~np.isnan(values)][-count:]
    return float(median(known)) if len(known) else np.nan


def mean(values: Floats, weights: Floats | None = None) -> Floats:
    """Along the first axis. A matrix of weights gives one mean for each of its rows."""
    known = values == values
    weights = np.ones(len(values)) if weights is None else weights
    total = weights @ known.astype(float)
    result: Floats = weights @ np.where(known, values, 0.0) / np.where(total > 0, total, np.nan)
    return result


def robust_sd(errors: Floats, weights: Floats) -> Floats:
    """The weighted root mean square along the first axis, with errors capped at OUTLIER_SDS × 1.4826 × their MAD."""
    size = np.abs(errors)
    return np.sqrt(mean(np.minimum(size, OUTLIER_SDS * SD_PER_MAD * median(size)) ** 2, weights))


def filled(values: Floats, default: Floats | float = 0.0) -> Floats:
    """`values`, with `default` in place of NaN."""
    return np.where(values == values, values, default)
