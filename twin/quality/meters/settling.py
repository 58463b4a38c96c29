"""Judges each meter on as few of its anchor reads as give the verdicts of them all."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from schemas.units import DAY_S
from twin.arrays import Flags, Ints, expand
from twin.quality.meters.abridging import AbridgedReads, abridge, inner_steps, reads_around
from twin.quality.meters.estimates import (
    AFTER_READS,
    BEFORE_READS,
    HAND_READ_REFERENCE_DAYS,
    REFERENCE_DAYS,
    STUB_REFERENCE_DAYS,
    MissingData,
)
from twin.quality.meters.history import History, Intervals, read_history
from twin.quality.meters.jumps import exceeds_domestic_meter
from twin.quality.meters.reads import JITTER_RATIO, Reads, Steps, ordering, preceding

# Reads are settled once no new estimate draws on them. Judgement: a week more allows for reads that come late.
SETTLED_AFTER_DAYS = HAND_READ_REFERENCE_DAYS + 7
_READS_AROUND_A_DROP = 4  # Judgement: most runs of wild reads are shorter. This bears on speed alone.


@dataclass(frozen=True)
class Judged:
    reads: AbridgedReads  # those that sufficed
    history: History
    missing: MissingData

    def compare_with_steps(self, known: Intervals) -> tuple[Flags, Flags]:
        """Which of these intervals are inner steps just as they were read, and which are merged ones."""
        reads, steps = self.reads, self.reads.steps()
        step = np.searchsorted(ordering(reads.meter, reads.time_s), ordering(known.meter, known.start_s), "right") - 1
        is_same = (reads.time_s[step] == known.start_s) & (steps.duration_s[step] == known.end_s - known.start_s)
        is_same &= steps.volume_ml[step] == known.volume_ml
        return is_same & inner_steps(reads, steps)[step], reads.is_merged[step]


def judge_meters(
    anchors: AbridgedReads,
    meter_count: int,
    *,
    settled_s: int,
    within_s: tuple[int, int],
    find_missing: Callable[[History], MissingData],
    load_whole: Callable[[Ints], Reads],
) -> Judged:
    """Abridge `anchors`, and go back to them for a meter that this leaves in doubt, and then to its whole history.

    No step is merged across `settled_s`, so the reads before it can be stored. `within_s` is the time that the peers
    cover, and `load_whole` gives all anchor reads of some meters.
    """

    def judged(reads: AbridgedReads) -> tuple[Judged, Flags]:
        history = read_history(reads, meter_count)
        missing = find_missing(history)
        in_doubt = history.needs_more_reads | _cuts_merged_step(reads, missing, within_s, meter_count)
        return Judged(reads, history, missing), in_doubt

    steps = anchors.steps()
    result, in_doubt = judged(abridge(anchors, steps, _likely_needed(anchors, steps, settled_s), meter_count))
    if in_doubt.any():
        result, in_doubt = judged(_exchanged(result.reads, in_doubt, anchors[in_doubt[anchors.meter]]))
    if in_doubt.any():
        result, _ = judged(_exchanged(result.reads, in_doubt, AbridgedReads.of(load_whole(np.flatnonzero(in_doubt)))))
    return result


def _likely_needed(reads: Reads, steps: Steps, settled_s: int) -> Ints:
    """The reads around each drop, at the far end of each reference period that there may be, and at `settled_s`."""
    drops = np.flatnonzero(steps.volume_ml < 0)
    near_drops = expand(drops - _READS_AROUND_A_DROP, np.full(len(drops), 2 * _READS_AROUND_A_DROP + 2))[1]
    may_be_missing = ~steps.known | (steps.volume_ml < 0)
    may_be_missing |= exceeds_domestic_meter(steps.volume_ml, steps.duration_s)
    starts, first = np.flatnonzero(may_be_missing), np.flatnonzero(reads.meter != preceding(reads.meter, -1))
    # An interval read that none follows on from is missing from its end.
    before_gap = np.flatnonzero(
        ~reads.is_register & ((steps.duration_s == 0) | (steps.duration_s > JITTER_RATIO * reads.span_s))
    )
    edges = [
        (starts, reads.time_s[starts] - HAND_READ_REFERENCE_DAYS * DAY_S),
        (before_gap, reads.time_s[before_gap] + reads.span_s[before_gap] - HAND_READ_REFERENCE_DAYS * DAY_S),
        (first, reads.time_s[first] + REFERENCE_DAYS * DAY_S),
        (first, reads.time_s[first] + STUB_REFERENCE_DAYS * DAY_S),
    ]
    index, edge_s = np.concatenate(edges, axis=1)
    # Later reads may change, so the last settled step must be able to end a run.
    last_settled = np.flatnonzero((reads.time_s < settled_s) & ((reads.time_s + steps.duration_s) >= settled_s))
    near_settled = expand(last_settled - 1, np.full(len(last_settled), 3))[1]
    wanted: Ints = np.r_[near_drops, near_settled, reads_around(reads, reads.meter[index], edge_s)]
    return wanted.clip(0, len(reads) - 1)


def _cuts_merged_step(reads: AbridgedReads, missing: MissingData, within_s: tuple[int, int], meter_count: int) -> Flags:
    """By meter: a reference period, or the peers' time, takes only a part of a merged step."""
    merged = np.flatnonzero(reads.is_merged)
    meter, start_s, end_s = reads.meter[merged], reads.time_s[merged], reads.time_s[merged + 1]
    after, before = missing[missing.side == AFTER_READS], missing[missing.side == BEFORE_READS]
    edges = np.sort(
        np.r_[
            ordering(after.meter, after.reference_end_s - HAND_READ_REFERENCE_DAYS * DAY_S),
            ordering(before.meter, before.reference_end_s),
        ]
    )
    is_cut = np.searchsorted(edges, ordering(meter, end_s)) > np.searchsorted(edges, ordering(meter, start_s), "right")
    is_cut |= (start_s < within_s[0]) | (end_s > within_s[1])
    return np.bincount(meter[is_cut], minlength=meter_count) > 0


def _exchanged(reads: AbridgedReads, is_chosen: Flags, theirs: AbridgedReads) -> AbridgedReads:
    """`reads`, with `theirs` for those of the chosen meters."""
    joined = AbridgedReads.joined([reads[~is_chosen[reads.meter]], theirs])
    return joined[np.argsort(joined.meter, kind="stable")]
