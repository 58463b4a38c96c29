"""Sums and means over the days before each day, for all days at once.

Each result is added up in the same order wherever its day lies in the array, so that a backfill gives the very numbers
of a daily run.
"""

import numpy as np

from twin.arrays import Floats
from twin.detection.robust import filled


def lagged(values: Floats, days: int, fill: float = np.nan) -> Floats:
    """Row d holds row d − `days` of `values`."""
    moved = np.empty_like(values)
    moved[:days] = fill
    moved[days:] = values[: max(len(values) - days, 0)]
    return moved


def fading_sum(values: Floats, fade: float, terms: int, step: int = 1) -> Floats:
    """Row d is Σ fade^n × values[d − n × step], for n from 0 to `terms` − 1. `terms` is a power of two."""
    total, summed = values.copy(), 1
    while summed < terms:
        total[summed * step :] += fade**summed * total[: -summed * step]
        summed *= 2
    return total


def fading_mean(values: Floats, fade: float, terms: int, step: int = 1) -> Floats:
    """The mean with the weights of `fading_sum`, of the values that are known. NaN if none is."""
    is_known = ~np.isnan(values)
    weight = fading_sum(is_known.astype(float), fade, terms, step)
    return fading_sum(np.where(is_known, values, 0.0), fade, terms, step) / np.where(weight > 0, weight, np.nan)


def recent_median(values: Floats, terms: int, step: int = 1) -> Floats:
    """Row d is the median of values[d − n × step], for n from 0 to `terms` − 1, of those that are known."""
    ordered = np.stack([lagged(values, n * step) for n in range(terms)], axis=-1)
    return last_axis_median(ordered)


def last_axis_median(values: Floats) -> Floats:
    ordered = np.sort(values, axis=-1).reshape(-1, values.shape[-1])  # NaN sorts last
    known, row = np.count_nonzero(ordered == ordered, axis=1), np.arange(len(ordered))
    middle: Floats = (ordered[row, (known - 1) // 2] + ordered[row, known // 2]) / 2
    return middle.reshape(values.shape[:-1])


def last_axis_mean(values: Floats) -> Floats:
    known = np.count_nonzero(values == values, axis=-1)
    mean: Floats = filled(values).sum(axis=-1) / np.where(known > 0, known, np.nan)
    return mean


def as_known(by_issue: Floats, fill: float = np.nan) -> Floats:
    """From rows by day of issue and day ahead, to rows by the first midnight at which that day is over."""
    return np.stack([lagged(by_issue[:, ahead], ahead + 1, fill) for ahead in range(by_issue.shape[1])], axis=1)


def smoothed(values: Floats) -> Floats:
    """Each hour with half the weight, and the hours on either side with a quarter each."""
    padded = np.concatenate([values[..., :1], values, values[..., -1:]], axis=-1)
    return (padded[..., :-2] + padded[..., 2:]) / 4 + values / 2
