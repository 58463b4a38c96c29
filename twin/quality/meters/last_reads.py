"""A last read that is far above the meter's usual consumption. It may be mistyped, or the customer may have a leak.

Only the next read can tell, and with quarterly reads a period may be filed before that comes.
"""

import numpy as np

from schemas.units import DAY_S
from twin.arrays import Flags, Ints
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.reads import ML_PER_M3, UNKNOWN, following

# Judgement, all of these.
SHORTEST_ROUND_S = 5 * DAY_S  # between reads by hand. A meter that is read more often soon shows a wrong read itself
HIGH_READ_RATIO = 5  # times the usual consumption: more than a dry summer or a new family brings
HIGH_READ_EXCESS_ML = 100 * ML_PER_M3  # a slip in the hundreds; a smaller one hardly moves a balance
_USED_METER_ML = 100 * ML_PER_M3  # a register that shows less may be new, and says nothing of what is usual


def unconfirmed_steps(reads: AbridgedReads, duration_s: Ints, volume_ml: Ints, meter_count: int) -> Flags:
    """Flags each meter's last step if it is far above the usual. `volume_ml` is by step, and may be UNKNOWN.

    Usual is the highest flow of its earlier rounds, or its earlier mean flow if that is more. With no earlier step, it
    is all that the register had passed before, which shows up an extra digit.
    """
    is_known = (volume_ml != UNKNOWN) & (duration_s > 0)
    is_round = is_known & (duration_s >= SHORTEST_ROUND_S) & ~reads.covered & ~reads.is_merged
    is_last = following(duration_s, 0) == 0
    last = np.flatnonzero(is_round & is_last & (volume_ml > HIGH_READ_EXCESS_ML))
    is_unconfirmed = np.zeros(len(reads), bool)
    if not len(last):
        return is_unconfirmed

    earlier, rounds = is_known & ~is_last, is_round & ~is_last
    earlier_ml, earlier_s = (np.bincount(reads.meter, one * earlier, meter_count) for one in (volume_ml, duration_s))
    usual_ml_per_s = earlier_ml / np.maximum(earlier_s, 1)
    np.maximum.at(usual_ml_per_s, reads.meter[rounds], volume_ml[rounds] / duration_s[rounds])

    meter, register_ml = reads.meter[last], reads.value_ml[last]
    usual_ml = np.select(
        [earlier_s[meter] > 0, reads.is_register[last] & (register_ml >= _USED_METER_ML)],
        [usual_ml_per_s[meter] * duration_s[last], register_ml],
        np.inf,
    )
    is_unconfirmed[last] = volume_ml[last] > np.maximum(HIGH_READ_RATIO * usual_ml, usual_ml + HIGH_READ_EXCESS_ML)
    return is_unconfirmed
