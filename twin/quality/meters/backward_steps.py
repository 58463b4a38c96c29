"""A register that reads lower than before, and stays so: a rollover, reverse flow, or else a meter swap or reset."""

from dataclasses import dataclass

import numpy as np

from schemas.units import DAY_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.reads import ML_PER_M3, SUSTAINED_ML_PER_S, UNKNOWN, Steps, following

# Judgement, all: what tells a rollover from the swap of a meter that happened to read high.
FEWEST_DIGITS = 3
ROLLOVER_RATIO = 4  # times the meter's usual consumption
# Over a week or more consumption evens out, so less is allowed: a little over the highest of the meter's other long
# steps, which covers its seasons, or with too few of those a smaller multiple of its usual consumption.
LONG_STEP_S = 7 * DAY_S
LONG_ROLLOVER_RATIO = 2
PEAK_ROLLOVER_RATIO = 1.5
FEWEST_LONG_STEPS = 3
ROLLOVER_SLACK_ML = ML_PER_M3  # one large draw, or the rounding of a register in whole m3
ROLLOVER_PARTS = 5  # one step passes at most a fifth of the register's range

# Judgement: reverse flow is up to 1 m3 or a thousandth of the register, but never over half of the register.
REVERSE_FLOW_ML = ML_PER_M3
REVERSE_FLOW_PARTS = 1000


@dataclass(frozen=True)
class BackwardSteps:
    """By step. Exactly one flag is set for each step whose volume is negative."""

    is_rollover: Flags
    is_reverse_flow: Flags
    is_swap: Flags
    volume_ml: Ints  # of every step, with rollovers corrected


def classify_backward_steps(reads: AbridgedReads, steps: Steps, usual_ml_per_s: Floats) -> BackwardSteps:
    """`usual_ml_per_s` is the mean flow of each read's meter, or NaN."""
    rollover_ml = rollover_volumes_ml(reads, steps, usual_ml_per_s)
    is_rollover = rollover_ml != UNKNOWN
    ran_back = (steps.volume_ml < 0) & ~is_rollover
    is_small = -steps.volume_ml <= most_reverse_flow_ml(reads.value_ml)
    return BackwardSteps(
        is_rollover=is_rollover,
        is_reverse_flow=ran_back & is_small,
        is_swap=ran_back & ~is_small,
        volume_ml=np.where(is_rollover, rollover_ml, steps.volume_ml),
    )


def rollover_volumes_ml(reads: AbridgedReads, steps: Steps, usual_ml_per_s: Floats) -> Ints:
    """The volume of each step that passes the register's last digit, or UNKNOWN.

        volume = 10^digits − read before + read after

    in the register's own unit, with the digits of the read before. So 99,998 and then 3 m3 give 5 m3.
    It counts as a rollover only if the meter could have passed that volume in the time.
    """
    drops = np.flatnonzero(steps.volume_ml < 0)
    unit_ml = reads.unit_m3[drops] * ML_PER_M3
    digits = np.floor(np.log10(reads.value_ml[drops] / unit_ml) + 1e-12) + 1  # 1e-12: 1000 must not round to 999.99…
    range_ml = np.rint(10**digits * unit_ml).astype(np.int64)
    volume_ml = range_ml + steps.volume_ml[drops]
    most_ml_per_s = _most_rollover_rates(reads, steps, drops, usual_ml_per_s[drops])
    fits_meter = volume_ml <= ROLLOVER_SLACK_ML + most_ml_per_s * steps.duration_s[drops]
    fits_register = (digits >= FEWEST_DIGITS) & (volume_ml <= range_ml / ROLLOVER_PARTS)
    rollover_ml = np.full(len(reads), UNKNOWN)
    rollover_ml[drops] = np.where(fits_meter & fits_register, volume_ml, UNKNOWN)
    return rollover_ml


def _most_rollover_rates(reads: AbridgedReads, steps: Steps, drops: Ints, usual_ml_per_s: Floats) -> Floats:
    """For each drop, the highest mean flow in mL/s at which it is a rollover and not a swap."""
    long = np.flatnonzero(steps.known & ~reads.is_merged & (steps.duration_s >= LONG_STEP_S) & (steps.volume_ml >= 0))
    meter, meter_count = reads.meter[drops], reads.meter.max(initial=0) + 1
    peak_ml_per_s = np.zeros(meter_count)
    np.maximum.at(peak_ml_per_s, reads.meter[long], steps.volume_ml[long] / steps.duration_s[long])
    has_seasons = np.bincount(reads.meter[long], minlength=meter_count)[meter] >= FEWEST_LONG_STEPS
    if_short = ROLLOVER_RATIO * usual_ml_per_s
    if_long = np.where(has_seasons, PEAK_ROLLOVER_RATIO * peak_ml_per_s[meter], LONG_ROLLOVER_RATIO * usual_ml_per_s)
    most_ml_per_s = np.where(steps.duration_s[drops] >= LONG_STEP_S, np.minimum(if_long, if_short), if_short)
    return np.where(np.isnan(usual_ml_per_s), SUSTAINED_ML_PER_S, most_ml_per_s)


def most_reverse_flow_ml(register_ml: Ints) -> Ints:
    """How far a register may run back before that is taken for a swap."""
    return np.minimum(np.maximum(REVERSE_FLOW_ML, register_ml // REVERSE_FLOW_PARTS), register_ml // 2)


def net_off_reverse_flow(volume_ml: Ints, can_net: Flags) -> Ints:
    """Take each negative volume off the steps that follow: 5, −3, 1, 4 becomes 5, 0, 0, 2.

    What is still owed at the end of a run of `can_net` steps is dropped.
    """
    netted_ml = volume_ml.copy()
    owing = np.flatnonzero(can_net & (volume_ml < 0))
    while len(owing):
        onward = owing[following(can_net, False)[owing]] + 1
        debt_ml = netted_ml[onward - 1]
        netted_ml[owing] = 0
        netted_ml[onward] += debt_ml
        owing = onward[netted_ml[onward] < 0]
    return netted_ml
