"""What other measurements say of a step in a district's flow."""

from typing import NamedTuple

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats, Ints, median
from twin.constants import SD_PER_MAD
from twin.detection.robust import mean
from twin.detection.same_day.onsets import Onset

COMPARED_DAYS = 14  # Judgement: enough to show how a quantity usually moves at that time of day
_MIN_COMPARED_DAYS = 5
_BEFORE_S = 2 * HOUR_S
_EXPLAINED_SHARE = 0.5  # Judgement: what accounts for this share of a step explains it.
_MAX_TRANSFER_RATIO = 2  # Judgement: a neighbour that lost more than this many times the step has its own trouble.
_CLEAR_SDS = 2.5  # Judgement: enough for a change that is looked for at one known time.
_MIN_DROP_M = 0.1  # Judgement: a logger resolves no less.


class Shift(NamedTuple):
    """How far a quantity moved with a step, beyond its usual move at that time of day. NaN if that is unknown."""

    size: float
    sd: float
    before: float

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.size)


def shift_with(onset: Onset, values: Floats, interval_s: int) -> Shift:
    """Compares the intervals of the step with the two hours before it, on its own day and on earlier ones.

    Where the intervals are longer than the step's own, it takes those that begin within the step, or else the next.
    """
    first = -(-onset.start_s // interval_s)
    during = np.arange(first, max(-(-onset.raised_s // interval_s), first + 1))
    before = onset.start_s // interval_s - np.arange(1, _BEFORE_S // interval_s + 1)
    days_back = DAY_S // interval_s * np.arange(COMPARED_DAYS + 1)

    def means(index: Ints) -> Floats:
        at = index[:, None] - days_back
        return mean(np.where((at >= 0) & (at < len(values)), values[np.clip(at, 0, len(values) - 1)], np.nan))

    earlier = means(before)
    moves = means(during) - earlier
    if np.count_nonzero(~np.isnan(moves[1:])) < _MIN_COMPARED_DAYS:
        return Shift(np.nan, np.nan, np.nan)
    usual = float(median(moves[1:]))
    return Shift(float(moves[0]) - usual, SD_PER_MAD * float(median(np.abs(moves[1:] - usual))), float(earlier[0]))


def is_transfer(onset: Onset, neighbour_m3_per_h: Shift) -> bool:
    """The neighbour lost at that time about what this district gained, as when a boundary valve is operated."""
    lost = -neighbour_m3_per_h.size
    is_alike = _EXPLAINED_SHARE * onset.m3_per_h <= lost <= _MAX_TRANSFER_RATIO * onset.m3_per_h
    return is_alike and lost > _CLEAR_SDS * neighbour_m3_per_h.sd


def is_metered(onset: Onset, consumption_m3_per_h: Shift) -> bool:
    return consumption_m3_per_h.size >= _EXPLAINED_SHARE * onset.m3_per_h


def is_from_pressure(onset: Onset, pressure_m: Shift, flow_m3_per_h: float, leak_exponent: float) -> bool:
    """A higher pressure adds at most Q·((P/P₀)^N1 − 1), which it would if all of the earlier flow Q were leakage."""
    if not (pressure_m.size > _CLEAR_SDS * pressure_m.sd and pressure_m.before > 0):
        return False
    added_m3_per_h = flow_m3_per_h * ((1 + pressure_m.size / pressure_m.before) ** leak_exponent - 1)
    return bool(added_m3_per_h >= _EXPLAINED_SHARE * onset.m3_per_h)


def is_drop(pressure_m: Shift) -> bool:
    return -pressure_m.size > max(_CLEAR_SDS * pressure_m.sd, _MIN_DROP_M)
