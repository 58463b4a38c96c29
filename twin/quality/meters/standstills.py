"""Registers that stand still: stuck if they then catch up, and otherwise not advancing."""

from dataclasses import dataclass

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.reads import Reads, last_where, preceding
from twin.quality.meters.regular import NOTABLE_ML, STANDSTILL_H
from twin.quality.rows import Rows

# Judgement: a catch-up is 0.6 to 6 times the mean consumption over the standstill. The standstill itself lowers that
# mean, so twice the consumption at the rate of the times when the register moved is also allowed.
LEAST_CATCH_UP_RATIO = 0.6
MOST_CATCH_UP_RATIO = 6
MOST_CATCH_UP_MOVING_RATIO = 2
NOT_ADVANCING_S = 7 * DAY_S  # Judgement: longer than a short absence
IN_USE_ML_PER_S = 50_000 / DAY_S  # Judgement: under 50 L a day, a week without consumption is no surprise


@dataclass(frozen=True)
class Standstills(Rows):
    """Runs of equal register reads."""

    meter: Ints
    first: Ints  # indices of reads
    last: Ints
    duration_s: Ints
    rise_ml: Ints  # the single step that ends it; 0 if regular reads follow

    def repeats(self, read_count: int) -> Flags:
        """Flags each read but the first of each standstill."""
        flags = np.zeros(read_count, bool)
        flags[expand(self.first + 1, self.last - self.first)[1]] = True
        return flags


def find_standstills(reads: Reads) -> Standstills:
    steps = reads.steps()
    is_still = steps.known & (steps.volume_ml == 0) & reads.is_register
    is_repeat = preceding(is_still, False)
    last = np.flatnonzero(is_repeat & ~is_still)
    first = last_where(~is_repeat)[last]
    rise_ml = steps.volume_ml[last] * ~reads.covered[last]
    return Standstills(reads.meter[last], first, last, reads.time_s[last] - reads.time_s[first], rise_ml)


def is_stuck(standstills: Standstills, mean_ml_per_s: Floats, moving_ml_per_s: Floats) -> Flags:
    """A long standstill that ends with about the volume that it missed. The rates are by meter."""
    mean, moving = mean_ml_per_s[standstills.meter], moving_ml_per_s[standstills.meter]
    duration_s, rise_ml = standstills.duration_s, standstills.rise_ml
    least_ml = LEAST_CATCH_UP_RATIO * mean * duration_s
    most_ml = np.fmax(MOST_CATCH_UP_RATIO * mean, MOST_CATCH_UP_MOVING_RATIO * moving) * duration_s
    is_long = duration_s >= STANDSTILL_H * HOUR_S
    catches_up: Flags = (rise_ml >= NOTABLE_ML) & (rise_ml >= least_ml) & (rise_ml <= most_ml)
    return is_long & catches_up


def is_not_advancing(standstills: Standstills, mean_ml_per_s: Floats) -> Flags:
    """A standstill of a week or more, at a meter that is otherwise in use."""
    return (standstills.duration_s >= NOT_ADVANCING_S) & (mean_ml_per_s[standstills.meter] > IN_USE_ML_PER_S)
