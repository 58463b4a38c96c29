"""Recognises a running total among values that are said to be flows. A flow falls every day; a total does not."""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints

# Judgement, all: beyond what a filling main or a growing leak does to a flow.
_SHORTEST_RISE_S = 36 * HOUR_S
_SHORTEST_FIRST_RISE_S = 20 * HOUR_S  # for a sensor that has never fallen, and reads far more than it has risen
_LONGEST_STEP_S = 6 * HOUR_S  # a longer silence counts as this much of a rise, since a flow may have fallen in it
_FEWEST_RISES = 8  # between one reset and the next
_FEWEST_RISES_A_DAY = 4
_FEWEST_SPARSE_RISES = 12  # in a row, for values that come about daily
_RISES_PER_FALL = 5  # wild samples and resets are rare beside the rises
_RESET_SHARE = 0.25  # a rollover or a reset leaves under this share of the total
_MOST_AT_ZERO_SHARE = 0.5  # of the time; more is a long shut-off between two mornings' rising flows
_PUMP_START_SHARE = 0.5  # of the range, in one rise


def looks_like_totaliser(time_s: Ints, reported: Floats) -> bool:
    """For one sensor's samples, in order of time."""
    return bool(totaliser_samples(time_s, reported).any())


def may_be_totaliser(reported: Floats, first_of_day: Ints) -> bool:
    """A quick first look: on some day the value is above zero and hardly ever falls."""
    falls, rises = (np.r_[0, np.cumsum(sign * np.diff(reported, prepend=np.nan) > 0)] for sign in (-1, 1))
    is_above_zero = np.diff(np.r_[0, np.cumsum(reported > 0)][first_of_day]) > 0
    seldom_falls = np.diff(falls[first_of_day]) <= np.maximum(np.diff(rises[first_of_day]) / 2, 1)
    return bool((is_above_zero & seldom_falls).any())


def totaliser_samples(time_s: Ints, reported: Floats) -> Flags:
    """Flags each long stretch in which the value never falls, wild samples and resets aside."""
    is_total = np.zeros(len(reported), bool)
    if len(reported) <= _FEWEST_RISES:
        return is_total
    smooth = np.sort(sliding_window_view(np.pad(reported, 2, "edge"), 5))[:, 2]
    falls = (smooth[1:] < smooth[:-1]) & (np.abs(smooth[1:]) > _RESET_SHARE * smooth[:-1])
    edges = np.r_[0, np.flatnonzero(falls) + 1, len(reported)]
    is_only_stretch = len(edges) == 2
    seen_s = np.r_[0, np.cumsum(np.minimum(np.diff(time_s), _LONGEST_STEP_S))]
    if not is_only_stretch and np.diff(seen_s[np.minimum(edges, len(time_s) - 1)]).max() < _SHORTEST_RISE_S:
        return is_total
    for first, past in pairwise(edges):
        own = slice(first, past)
        is_long = seen_s[past - 1] - seen_s[first] >= _SHORTEST_RISE_S
        if is_only_stretch and smooth[0] > np.ptp(smooth):
            is_long = seen_s[-1] >= _SHORTEST_FIRST_RISE_S
        is_new_meter = past == len(reported) and is_total[first - 1]  # too new to be judged by itself
        is_total[own] = is_new_meter or (is_long and _rises_like_a_total(time_s[own], reported[own], smooth[own]))
    return is_total


def _rises_like_a_total(time_s: Ints, reported: Floats, smooth: Floats) -> bool:
    changes = np.diff(smooth)
    rises, resets, falls = (changes > 0).sum(), (changes < 0).sum(), (np.diff(reported) < 0).sum()
    if rises < _FEWEST_RISES * max(resets, 1) or rises < _RISES_PER_FALL * falls:
        return False
    if resets and changes.max() > _PUMP_START_SHARE * np.ptp(smooth):
        return False
    if np.diff(time_s)[smooth[:-1] <= 0].sum() > _MOST_AT_ZERO_SHARE * np.ptp(time_s):
        return False
    rises_by_day = np.bincount((time_s[1:] - time_s[0]) // DAY_S, changes > 0)
    return bool(rises_by_day.max() >= _FEWEST_RISES_A_DAY or (rises >= _FEWEST_SPARSE_RISES and not falls))
