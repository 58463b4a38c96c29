"""Second pass: tests each meter's anchor reads as a whole, and says what it consumed between them."""

from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Flags, Floats, Ints, spans_of
from twin.quality.meters.abridging import AbridgedReads, needs_every_read
from twin.quality.meters.backward_steps import classify_backward_steps, net_off_reverse_flow
from twin.quality.meters.jumps import jumps
from twin.quality.meters.last_reads import unconfirmed_steps
from twin.quality.meters.reads import DOMESTIC_ML_PER_S, UNKNOWN, Reads, close_intervals, following, preceding
from twin.quality.meters.regular import ON_TIME_STEP_S
from twin.quality.meters.standstills import find_standstills, is_not_advancing, is_stuck
from twin.quality.meters.wild_reads import wild_reads
from twin.quality.origins import ESTIMATED, INTERPOLATED, MEASURED
from twin.quality.rows import Rows

_WILD_READ_ROUNDS = 6  # Judgement: leaving out some wild reads can lay bare others around them

REASONS = {
    "wild_read": "left out; the good reads on either side give the volume",
    "dropped_to_zero": "left out; the good reads on either side give the volume",
    "stuck": "the register stood still, then caught up; the volume is spread over that time",
    "not_advancing": "the register stood still for a week or more: vacant or stopped; kept as no use",
    "rollover": "the register passed its last digit; the volume is kept",
    "reverse_flow": "the register ran back a little; netted off the use that follows, for eight hours at most",
    "swap_or_reset": "the register started again; use in this interval is estimated",
    "jump": "more than this meter can plausibly pass; use in this interval is estimated",
    "unconfirmed": "a last read far above the usual; the volume is kept, and in doubt until the next read",
}
_CODE = {reason: code for code, reason in enumerate(REASONS)}


@dataclass(frozen=True)
class Intervals(Rows):
    """Time that no run of regular reads covers, in the order of meter and time."""

    meter: Ints
    start_s: Ints
    end_s: Ints
    volume_ml: Ints  # UNKNOWN where the reads do not tell it
    origin: Ints


@dataclass(frozen=True)
class ReadPeriods(Rows):
    """From the first read to the last, for each meter that has any."""

    meter: Ints
    first_s: Ints
    last_s: Ints
    first_ml: Ints  # the register at the first read; UNKNOWN for an interval read


@dataclass(frozen=True)
class Faults(Rows):
    meter: Ints
    reason: Ints  # an index into REASONS
    start_s: Ints
    end_s: Ints
    rows: Ints  # how many reads; UNKNOWN for a standstill, where a few anchor reads stand for all the repeats
    value_ml: Ints  # this and the next two are of the read that shows the fault
    file_id: Ints
    line: Ints


@dataclass(frozen=True)
class History:
    intervals: Intervals
    periods: ReadPeriods
    faults: Faults
    needs_more_reads: Flags  # by meter: its reads are too far abridged, and the rest says nothing of it


def read_history(anchors: Reads, meter_count: int) -> History:
    """First leave out the reads that are wrong, and then judge the steps between those that remain."""
    reads = AbridgedReads.of(anchors)
    is_abridged = np.bincount(reads.meter[reads.is_merged], minlength=meter_count) > 0
    needs_more_reads = is_abridged & needs_every_read(reads, meter_count)
    reads = close_intervals(reads, short=False)
    unbroken = np.ones(len(reads), bool)  # by step: no read within it has been left out
    faults = []

    for _ in range(_WILD_READ_ROUNDS):
        is_wild, in_doubt = wild_reads(reads)
        needs_more_reads[in_doubt] = True
        if not is_wild.any():
            break
        faults.append(_wild_read_faults(reads, is_wild))
        reads, unbroken = _leave_out(reads, unbroken, is_wild)

    stuck, not_advancing = _stuck_and_not_advancing(reads, reads.covered & unbroken, meter_count)
    faults.append(_standstill_faults(reads, stuck, "stuck"))
    faults.append(_standstill_faults(reads, not_advancing, "not_advancing"))
    reads, unbroken = _leave_out(reads, unbroken, stuck)

    # A step over reads that were left out is no longer a run of regular reads.
    reads = replace(reads, covered=reads.covered & unbroken)
    steps = reads.steps()
    is_believable = reads.covered | (steps.volume_ml / np.maximum(steps.duration_s, 1) <= DOMESTIC_ML_PER_S)
    usual_ml_per_s = mean_rates(reads, is_believable, meter_count)[reads.meter]
    backward = classify_backward_steps(reads, steps, usual_ml_per_s)
    is_jump = ~reads.covered & jumps(reads, steps, usual_ml_per_s, meter_count)
    faults.append(_step_faults(reads, backward.is_rollover, "rollover"))
    faults.append(_step_faults(reads, backward.is_reverse_flow, "reverse_flow"))
    faults.append(_step_faults(reads, backward.is_swap, "swap_or_reset"))
    faults.append(_step_faults(reads, is_jump, "jump"))

    is_known = steps.known & ~backward.is_swap & ~is_jump
    is_measured = (steps.duration_s <= ON_TIME_STEP_S) & unbroken & ~backward.is_reverse_flow
    intervals = Intervals(
        meter=reads.meter,
        start_s=reads.time_s,
        end_s=reads.time_s + steps.duration_s,
        volume_ml=np.where(is_known, net_off_reverse_flow(backward.volume_ml, is_known & ~reads.covered), UNKNOWN),
        origin=np.select([~is_known, is_measured], [ESTIMATED, MEASURED], INTERPOLATED),
    )
    is_unconfirmed = unconfirmed_steps(reads, steps.duration_s, intervals.volume_ml, meter_count)
    faults.append(_step_faults(reads, is_unconfirmed, "unconfirmed"))
    is_last = steps.duration_s == 0
    needs_more_reads[reads.meter[reads.is_merged & (intervals.volume_ml != steps.volume_ml)]] = True
    periods = _read_periods(reads, is_last)
    return History(intervals[~is_last & ~reads.covered], periods, Faults.joined(faults), needs_more_reads)


def mean_rates(reads: Reads, chosen: Flags, meter_count: int) -> Floats:
    """Each meter's mean flow over its chosen forward steps, Σ volume / Σ duration, in mL/s; NaN with none."""
    steps = reads.steps()
    counts = chosen & steps.known & (steps.volume_ml >= 0)
    total_ml = np.bincount(reads.meter, steps.volume_ml * counts, meter_count)
    total_s = np.bincount(reads.meter, steps.duration_s * counts, meter_count)
    return total_ml / np.where(total_s > 0, total_s, np.nan)


def _leave_out(reads: AbridgedReads, unbroken: Flags, is_wrong: Flags) -> tuple[AbridgedReads, Flags]:
    return reads[~is_wrong], (unbroken & ~following(is_wrong, False))[~is_wrong]


def _stuck_and_not_advancing(reads: Reads, is_regular: Flags, meter_count: int) -> tuple[Flags, Flags]:
    """Flags the repeated reads of each kind of standstill."""
    mean_ml_per_s = mean_rates(reads, is_regular, meter_count)
    moving_ml_per_s = mean_rates(reads, is_regular & (reads.steps().volume_ml > 0), meter_count)
    standstills = find_standstills(reads)
    stuck = is_stuck(standstills, mean_ml_per_s, moving_ml_per_s)
    not_advancing = ~stuck & is_not_advancing(standstills, mean_ml_per_s)
    return standstills[stuck].repeats(len(reads)), standstills[not_advancing].repeats(len(reads))


def _read_periods(reads: Reads, is_last: Flags) -> ReadPeriods:
    last = np.flatnonzero(is_last)
    first = reads[preceding(last, -1) + 1]
    first_ml = np.where(first.is_register, first.value_ml, UNKNOWN)
    return ReadPeriods(first.meter, first.time_s, reads.time_s[last], first_ml)


def _wild_read_faults(reads: Reads, is_wild: Flags) -> Faults:
    first, past = spans_of(is_wild)
    reason = np.where(reads.value_ml[first] == 0, _CODE["dropped_to_zero"], _CODE["wild_read"])
    return _faults(reads[first], reason, reads.time_s[first], reads.time_s[past - 1], rows=past - first)


def _standstill_faults(reads: Reads, is_repeat: Flags, reason: str) -> Faults:
    first, past = spans_of(is_repeat)
    return _faults(reads[first], _CODE[reason], reads.time_s[first - 1], reads.time_s[past - 1], rows=UNKNOWN)


def _step_faults(reads: Reads, is_faulty: Flags, reason: str) -> Faults:
    step = np.flatnonzero(is_faulty)
    shown_by = step + reads.is_register[step]  # a register shows a step's volume at its end
    return _faults(reads[shown_by], _CODE[reason], reads.time_s[step], reads.time_s[step + 1], rows=1)


def _faults(shown_by: Reads, reason: Ints | int, start_s: Ints, end_s: Ints, rows: Ints | int) -> Faults:
    return Faults(
        meter=shown_by.meter,
        reason=np.full(len(shown_by), reason),
        start_s=start_s,
        end_s=end_s,
        rows=np.full(len(shown_by), rows),
        value_ml=shown_by.value_ml,
        file_id=shown_by.file_id,
        line=shown_by.line,
    )
