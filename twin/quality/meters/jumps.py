"""Jumps: forward steps that the meter cannot have passed, and that no later read takes back.

A meter's size is not known, so a large customer is told from a fault by whether such flows recur.
"""

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.meters.reads import (
    DOMESTIC_ML_PER_S,
    ML_PER_M3,
    SUSTAINED_ML_PER_S,
    Reads,
    Steps,
    following,
    last_where,
    preceding,
)

IMPLAUSIBLE_RATIO = 20  # Judgement: times the meter's usual flow
JUMP_RATIO = 3  # Judgement: flows within this factor of each other are alike
# Judgement: a flow that only a trunk main could carry, at a meter that usually passes under a thousandth of it, and
# for under 5% of its history.
TRUNK_MAIN_ML_PER_S = 500 * ML_PER_M3 / HOUR_S
ABSURD_RATIO = 1000
ABSURD_TIME_SHARE = 0.05
# What devices write for "no value", in the file's unit: the ends of 16 and 32-bit integers, and runs of nines.
_INTERVAL_ERROR_CODES = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, *(10**digits - 1 for digits in range(4, 11)))
_REGISTER_ERROR_CODES = 10.0 ** np.arange(5, 13) - 1


def jumps(reads: Reads, steps: Steps, usual_ml_per_s: Floats, meter_count: int) -> Flags:
    """Flags the steps that are jumps. `usual_ml_per_s` is the mean flow of each read's meter, or NaN."""
    duration_s = np.maximum(steps.duration_s, HOUR_S)  # a few minutes at a high flow are no jump
    rate = steps.volume_ml / duration_s
    is_implausible = exceeds_domestic_meter(steps.volume_ml, duration_s)
    is_implausible &= _far_above_usual(rate, usual_ml_per_s, IMPLAUSIBLE_RATIO)

    third_highest_rate = _third_highest_rates(reads.meter, rate, is_implausible, meter_count)[reads.meter]
    neighbouring_rate = np.maximum(preceding(rate, 0), following(rate, 0))
    is_rare = rate > JUMP_RATIO * third_highest_rate
    is_isolated = rate > JUMP_RATIO * neighbouring_rate
    is_jump: Flags = is_implausible & is_rare & is_isolated

    # Recurring is no excuse for these two.
    is_jump |= is_implausible & _is_interval_error_code(reads, steps)
    is_jump |= _is_absurd(reads.meter, rate, steps.duration_s, usual_ml_per_s, meter_count)

    # A large customer's first interval read by hand has nothing to be judged by.
    has_no_history = np.isnan(usual_ml_per_s) & (steps.duration_s >= DAY_S) & (third_highest_rate == 0)
    is_excused: Flags = has_no_history & ~_ends_on_error_code(reads)
    return is_jump & ~is_excused


def exceeds_domestic_meter(volume_ml: Ints, duration_s: Ints) -> Flags:
    """More than a domestic meter's overload flow for up to a day, and a burst service pipe's for the rest."""
    first_day_s, later_s = np.minimum(duration_s, DAY_S), np.maximum(duration_s - DAY_S, 0)
    exceeds: Flags = volume_ml > DOMESTIC_ML_PER_S * first_day_s + SUSTAINED_ML_PER_S * later_s
    return exceeds


def _far_above_usual(rate: Floats, usual: Floats, ratio: float) -> Flags:
    return np.isnan(usual) | (rate > ratio * usual)


def _third_highest_rates(meter: Ints, rate: Floats, is_suspect: Flags, meter_count: int) -> Floats:
    """By meter. Only those with a suspect step are sorted, for speed; the others get 0."""
    chosen = np.flatnonzero(np.isin(meter, meter[is_suspect]))
    fastest_first = chosen[np.lexsort((-rate[chosen], meter[chosen]))]
    starts_meter = meter[fastest_first] != preceding(meter[fastest_first], -1)
    third = fastest_first[np.arange(len(chosen)) - last_where(starts_meter) == 2]
    rates = np.zeros(meter_count)
    rates[meter[third]] = rate[third]
    return rates


def _is_absurd(meter: Ints, rate: Floats, duration_s: Ints, usual: Floats, meter_count: int) -> Flags:
    is_huge = (rate > TRUNK_MAIN_ML_PER_S) & _far_above_usual(rate, usual, ABSURD_RATIO)
    huge_s = np.bincount(meter, duration_s * is_huge, meter_count)
    is_seldom: Flags = huge_s < ABSURD_TIME_SHARE * np.bincount(meter, duration_s, meter_count)
    return is_huge & is_seldom[meter]


def _is_interval_error_code(reads: Reads, steps: Steps) -> Flags:
    return ~reads.is_register & np.isin(np.rint(steps.volume_ml / reads.unit_m3 / ML_PER_M3), _INTERVAL_ERROR_CODES)


def _ends_on_error_code(reads: Reads) -> Flags:
    return np.isin(np.rint(following(reads.value_ml, 0) / reads.unit_m3 / ML_PER_M3), _REGISTER_ERROR_CODES)
