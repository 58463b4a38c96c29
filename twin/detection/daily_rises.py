"""Finds the customers' leaks that daily reads show: a lasting rise of a meter's use that its neighbours do not share.

A leak adds the same volume to every day, so after it began even the quietest day lies well above an ordinary one.
Guests and gardens raise the mean too, but mostly leave some quiet days.
"""

from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints, median

WINDOW_DAYS = 91  # Judgement: a rise is compared with what is left of this many days before it,
LEAST_DAYS_BEFORE = 21  # of which this many must be read, or a return from a holiday would pass for it.
LEAST_DAYS_SINCE = 7  # Judgement: so that every weekday has shown it
FRESH_DAYS = 3  # Judgement: a meter with no read in this many may have been mended
_LEAST_RISE = 1.0  # Judgement: of the ordinary day. Use that has not doubled is too often only a change of habits.
# Judgement, both: a home that was often empty may just be lived in again. Only a leak draws the same on every day.
_EMPTY_SHARE = 0.1  # It was often empty if a quarter of its days had under this share of its neighbours' use,
_STEADY_SHARE = 0.8  # and then every day since must show this share of the rise.


class Rises(NamedTuple):
    """By meter."""

    is_found: Flags
    start: Ints  # the column of its first day
    m3_per_h: Floats


def lasting_rises(use_m3_per_h: Floats, neighbours_m3_per_h: Floats, least_m3_per_h: float) -> Rises:
    """Both arrays are by meter and day, with NaN for unknown. A rise must still last on the last day."""
    if not len(use_m3_per_h):
        return Rises(np.zeros(0, bool), np.zeros(0, np.int64), np.zeros(0))
    is_known = ~np.isnan(use_m3_per_h + neighbours_m3_per_h) & (neighbours_m3_per_h > 0)
    use, neighbours = (np.where(is_known, values, np.nan) for values in (use_m3_per_h, neighbours_m3_per_h))
    relative = use / neighbours
    start = _best_start(np.sqrt(relative))  # the root keeps one day of filling a pool from deciding
    is_since = np.arange(use.shape[1]) >= start[:, None]
    expected = neighbours * median(np.where(is_since, np.nan, relative).T)[:, None]
    excess = np.where(is_since, use - expected, np.nan)
    m3_per_h, days_before = median(excess.T), (is_known & ~is_since).sum(axis=1)
    was_empty = 4 * ((relative < _EMPTY_SHARE) & ~is_since).sum(axis=1) >= days_before
    least = np.maximum(least_m3_per_h, _STEADY_SHARE * m3_per_h * was_empty)
    is_low = excess < np.maximum(least[:, None], _LEAST_RISE * expected)
    is_found = (
        ~is_low.any(axis=1)
        & (days_before >= LEAST_DAYS_BEFORE)
        & ((is_known & is_since).sum(axis=1) >= LEAST_DAYS_SINCE)
        & is_known[:, -FRESH_DAYS:].any(axis=1)
    )
    return Rises(is_found, start, m3_per_h)


def _best_start(values: Floats) -> Ints:
    """The least-squares step up: the day with the largest (mean since − mean before) · √(n_before · n_since)."""
    is_known, known = ~np.isnan(values), np.nan_to_num(values)
    before, total_before = is_known.cumsum(axis=1) - is_known, known.cumsum(axis=1) - known
    since, total_since = is_known.sum(axis=1)[:, None] - before, known.sum(axis=1)[:, None] - total_before
    rise = total_since / np.maximum(since, 1) - total_before / np.maximum(before, 1)
    start: Ints = np.where(is_known, rise * np.sqrt(before * since), -np.inf).argmax(axis=1)
    return start
