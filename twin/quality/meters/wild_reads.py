"""Wild reads: the register seems to leave its track, and later rejoins it.

    too low:   100  101    7    8  104        too high:   100  101  907  908  104

Either way there is one drop, and one rise that undoes it. A meter swap has the drop alone.
"""

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Flags, Ints, expand
from twin.quality.meters.backward_steps import rollover_volumes_ml
from twin.quality.meters.reads import DOMESTIC_ML_PER_S, UNKNOWN, Reads, Steps

SEARCH_READS = 400  # Judgement: over a year of daily reads. It bounds the work.
# Judgement: the share of the drop that one rise must undo. Wild reads may differ from each other, so less will do for
# a rise that no home could draw.
UNDONE_SHARE = 0.9
UNDONE_SHARE_IF_TOO_FAST = 0.25


def wild_reads(reads: Reads) -> Flags:
    """Flags the reads that are off the track. Where both sides of a drop could be, the side with fewer reads is."""
    steps = reads.steps()
    drops = np.flatnonzero(steps.volume_ml < 0)
    low_after = _reads_off_track(reads, steps, drops, direction=1)
    high_before = _reads_off_track(reads, steps, drops, direction=-1)
    fell_to_zero = reads.value_ml[drops + 1] == 0
    blame_low = (low_after > 0) & ((high_before == 0) | (low_after <= high_before) | fell_to_zero)
    first = np.where(blame_low, drops + 1, drops + 1 - high_before)
    count = np.where(blame_low, low_after, high_before)
    # One rise undoes one drop. A drop that may be a rollover yields its rise to a claim on fewer reads.
    rise = np.where(blame_low, first + count - 1, first - 1)
    fewest = np.full(len(reads), SEARCH_READS)
    np.minimum.at(fewest, rise[count > 0], count[count > 0])
    may_be_rollover = rollover_volumes_ml(reads, steps, np.full(len(reads), np.nan))[drops] != UNKNOWN
    count[may_be_rollover & (count > fewest[rise])] = 0
    is_wild = np.zeros(len(reads), bool)
    is_wild[expand(first, count)[1]] = True
    return is_wild


def _reads_off_track(reads: Reads, steps: Steps, drops: Ints, direction: int) -> Ints:
    """How many reads lie between each drop and a later (1) or earlier (-1) rise that undoes it; 0 if none does."""
    value_ml = reads.value_ml
    is_single_step = steps.known & ~reads.covered
    is_too_fast = steps.volume_ml > DOMESTIC_ML_PER_S * np.maximum(steps.duration_s, HOUR_S)
    counts, searching = np.zeros(len(drops), np.int64), np.arange(len(drops))
    for count in range(1, SEARCH_READS):
        rise = drops[searching] + direction * count
        is_same_register = (rise >= 0) & steps.known[np.clip(rise, 0, len(reads) - 1)]
        searching, rise = searching[is_same_register], rise[is_same_register]
        drop = drops[searching]
        is_on_track = value_ml[rise + 1] >= value_ml[drop] if direction > 0 else value_ml[rise] <= value_ml[drop + 1]
        share = np.where(is_too_fast[rise], UNDONE_SHARE_IF_TOO_FAST, UNDONE_SHARE)
        undoes_drop = steps.volume_ml[rise] >= share * -steps.volume_ml[drop]
        counts[searching[is_on_track & is_single_step[rise] & undoes_drop]] = count
        searching = searching[~is_on_track]
        if not len(searching):
            break
    return counts
