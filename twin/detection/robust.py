"""Small statistics that skip NaN without warnings, and are quick on small arrays."""

import numpy as np

from twin.arrays import Floats

SD_PER_MAD = 1.4826


def median(values: Floats) -> Floats:
    """Along the first axis."""
    ordered = np.sort(values, axis=0).reshape(len(values), -1)
    known = (ordered == ordered).sum(axis=0)
    columns = np.arange(ordered.shape[1])
    middle: Floats = (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2
    return middle.reshape(values.shape[1:])


def mean(values: Floats, weights: Floats | None = None) -> Floats:
    """Along the first axis. A matrix of weights gives one mean for each of its rows."""
    known = values == values
    weights = np.ones(len(values)) if weights is None else weights
    total = weights @ known.astype(float)
    result: Floats = weights @ np.where(known, values, 0.0) / np.where(total > 0, total, np.nan)
    return result


def spread(errors: Floats, weights: Floats) -> Floats:
    """The standard deviation about zero along the first axis, with errors cut at three robust deviations."""
    size = np.abs(errors)
    return np.sqrt(mean(np.minimum(size, 3 * SD_PER_MAD * median(size)) ** 2, weights))


def filled(values: Floats, default: Floats | float = 0.0) -> Floats:
    return np.where(values == values, values, default)
