"""Wild reads: the register seems to leave its track, and later rejoins it.

    too low:   100  101    7    8  104        too high:   100  101  907  908  104

Either way there is one drop, and one rise that undoes it. A meter swap has the drop alone.
"""

from typing import NamedTuple

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Flags, Ints, expand
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.backward_steps import rollover_volumes_ml
from twin.quality.meters.reads import DOMESTIC_ML_PER_S, UNKNOWN, Steps, preceding

SEARCH_READS = 400  # Judgement: over a year of daily reads. It bounds the work.
# Judgement: the share of the drop that one rise must undo. Wild reads may differ from each other, so less will do for
# a rise that no home could draw.
UNDONE_SHARE = 0.9
UNDONE_SHARE_IF_TOO_FAST = 0.25
WORKING_METER_READS = 7  # Judgement: wild reads seldom advance for a week


class _OffTrack(NamedTuple):
    """By drop: the reads between it and a rise that undoes it; 0 if none does."""

    reads: Ints  # as they were reported
    rows: Ints  # as they are abridged
    is_hidden: Flags  # the rise, if there is one, lies within a merged step


def wild_reads(reads: AbridgedReads) -> tuple[Flags, Ints]:
    """Flags the reads that are off the track. Where both sides of a drop could be, the side with fewer reads is.

    Also gives the meters for which that cannot be told from abridged reads.
    """
    steps = reads.steps()
    drops = np.flatnonzero(steps.volume_ml < 0)
    low_after = _reads_off_track(reads, steps, drops, direction=1)
    high_before = _reads_off_track(reads, steps, drops, direction=-1)
    fell_to_zero = reads.value_ml[drops + 1] == 0
    is_low_likelier = (high_before.reads == 0) | (low_after.reads <= high_before.reads) | fell_to_zero
    blame_low = (low_after.reads > 0) & is_low_likelier
    first = np.where(blame_low, drops + 1, drops + 1 - high_before.rows)
    count = np.where(blame_low, low_after.reads, high_before.reads)
    rows = np.where(blame_low, low_after.rows, high_before.rows)
    rise = np.where(blame_low, first + rows - 1, first - 1)
    # One rise undoes one drop. A drop that may be a rollover or a swap yields its rise to a claim on fewer reads.
    fewest = np.full(len(reads), SEARCH_READS)
    np.minimum.at(fewest, rise[count > 0], count[count > 0])
    may_be_rollover = rollover_volumes_ml(reads, steps, np.full(len(reads), np.nan))[drops] != UNKNOWN
    may_be_swap = (rows > 0) & (reads.value_ml[first + rows - 1] > reads.value_ml[first])  # the reads advance
    rows[(may_be_rollover | may_be_swap) & (count > fewest[rise])] = 0
    # Nor does a meter's last read, which nothing bears out yet, outweigh all those of a new meter.
    is_lone = blame_low & may_be_swap & (count >= WORKING_METER_READS) & ~steps.known[rise + 1]
    first[is_lone], rows[is_lone] = rise[is_lone] + 1, 1
    is_wild = np.zeros(len(reads), bool)
    is_wild[expand(first, rows)[1]] = True
    ends_merged_step = reads.is_merged | preceding(reads.is_merged, False)
    in_doubt = np.r_[drops[low_after.is_hidden | high_before.is_hidden], np.flatnonzero(is_wild & ends_merged_step)]
    return is_wild, reads.meter[in_doubt]


def _reads_off_track(reads: AbridgedReads, steps: Steps, drops: Ints, direction: int) -> _OffTrack:
    """Searches later (1) or earlier (-1) steps."""
    value_ml, rise_ml = reads.value_ml, np.where(reads.is_merged, reads.largest_ml, steps.volume_ml)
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
        undoes_drop = rise_ml[rise] >= share * -steps.volume_ml[drop]
        counts[searching[is_on_track & is_single_step[rise] & undoes_drop]] = count
        searching = searching[~is_on_track]
        if not len(searching):
            break
    rise, steps_so_far = drops + direction * counts, np.cumsum(reads.step_count)
    # To the nearer end of the rise, if it is merged.
    nearest = steps_so_far[rise] - (reads.step_count[rise] - 1) * (direction > 0)
    between = np.abs(nearest - steps_so_far[drops])
    is_found = between < SEARCH_READS
    return _OffTrack(between * is_found, counts * is_found, reads.is_merged[rise] & is_found)
