"""First pass: hourly consumption from regular reads, which need only their neighbours to be understood.

All other reads, and the ends of each run of regular reads, are handed on as anchor reads: a short form of a meter's
whole history. Nothing is rejected here, so the thresholds decide only which reads get the closer look.
"""

from dataclasses import dataclass, replace

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Flags, Ints
from twin.quality.meters.reads import (
    ML_PER_M3,
    SHORT_STEP_S,
    UNKNOWN,
    Reads,
    Steps,
    close_intervals,
    following,
    last_where,
    preceding,
)

NOTABLE_ML = ML_PER_M3 // 2  # Judgement: a home's hour is seldom above this
ON_TIME_STEP_S = 5400  # 1.5 hours: a longer step has missed an hourly read
STANDSTILL_H = 20  # Judgement: longer than a night or a working day, so the register may be stuck
_STANDS_OUT_RATIO = 5  # Judgement: times the flow of the quieter neighbouring step
_HIGHEST_REGULAR_ML_PER_S = 50 * ML_PER_M3 / HOUR_S  # Judgement: few customers draw so much, so check every such step
_RECOVERY_S = 8 * HOUR_S  # Judgement: how long after a backward step the reads are kept, to net it off

# The reads that a window's result depends on. Both are under a day, so a read affects only the days next to it.
CONTEXT_BEFORE_S = HOUR_S + SHORT_STEP_S + _RECOVERY_S
CONTEXT_AFTER_S = STANDSTILL_H * HOUR_S + SHORT_STEP_S


@dataclass(frozen=True)
class RegularConsumption:
    """The arrays are meters by hours."""

    full: Flags  # the hour lies wholly within regular steps
    volume_ml: Ints  # 0 where it does not
    interpolated: Flags
    anchors: Reads


class _HourEdges:
    """Where the edges of consecutive hours fall among each meter's reads. The arrays are meters by edges."""

    def __init__(self, reads: Reads, meter_count: int, times_s: Ints) -> None:
        self.times_s = times_s
        # Each read counts for the first edge that is not before it, so a running count gives the reads up to each edge.
        cells = len(times_s) + 1
        edge = np.clip(-((times_s[0] - reads.time_s) // HOUR_S), 0, len(times_s))
        counts = np.bincount(reads.meter * cells + edge, minlength=meter_count * cells)
        reads_so_far = np.cumsum(counts).reshape(meter_count, -1)[:, :-1]
        self.step = reads_so_far - 1  # -1 wraps to the very last step, which is never regular
        self.into_step_s = times_s - reads.time_s[self.step]
        is_on_read = (self.into_step_s == 0) & (reads.meter[self.step] == np.arange(meter_count)[:, None])
        self._opens, self._closes = reads_so_far[:, :-1].copy(), (reads_so_far - is_on_read)[:, 1:] + 1

    def any_step_in_hour(self, flags: Flags, *, before_first_read: bool) -> Flags:
        """Meters by hours: whether the hour overlaps a flagged step."""
        tally = np.cumsum(np.concatenate([[False, before_first_read], flags]), dtype=np.int32)
        overlaps: Flags = tally[self._closes] > tally[self._opens]
        return overlaps


def has_short_steps(reads: Reads, meter_count: int) -> Flags:
    """By meter. One that is read by hand or once a day has no regular reads, and needs no array of hours."""
    follows_closely = (np.diff(reads.time_s) <= SHORT_STEP_S) & (np.diff(reads.meter) == 0)
    flags = np.zeros(meter_count, bool)
    flags[reads.meter[1:][follows_closely]] = True
    flags[reads.meter[~reads.is_register & (reads.span_s <= SHORT_STEP_S)]] = True
    return flags


def regular_consumption(reads: Reads, meter_count: int, start_s: int, hours: int) -> RegularConsumption:
    """Consumption in the `hours` from `start_s`, spread evenly between reads. `reads` includes the context.

    An hour's volume is the difference of a running total at its two edges, so rounding loses nothing.
    """
    reads = close_intervals(reads, short=True)
    steps = reads.steps()
    is_regular = regular_steps(reads, steps)
    # One hour before the window, to see whether a run starts with it; and enough after it to see a standstill.
    edges = _HourEdges(reads, meter_count, start_s + HOUR_S * np.arange(-1, hours + STANDSTILL_H + 1))
    window = slice(1, hours + 1)

    regular_ml = steps.volume_ml * is_regular
    total_at_read_ml = np.cumsum(regular_ml) - regular_ml
    rate = regular_ml / np.maximum(steps.duration_s, 1)
    since_read_ml = np.rint(rate[edges.step] * edges.into_step_s).astype(np.int64)
    total_at_edge_ml = total_at_read_ml[edges.step] + since_read_ml
    full = ~edges.any_step_in_hour(~is_regular, before_first_read=True)
    volume_ml = np.diff(total_at_edge_ml, axis=1) * full
    missed_a_read = edges.any_step_in_hour(steps.duration_s > ON_TIME_STEP_S, before_first_read=False)

    # An anchor read is made up at each edge where a run of regular reads starts or ends, or a standstill starts.
    is_anchored = _starts_standstill(reads, edges, full, volume_ml, hours)
    is_anchored[:, 1:] |= full[:, 1:] != full[:, :-1]
    meter, edge = np.nonzero(is_anchored)
    step = edges.step[meter, edge]
    at_edges = replace(
        reads[step],
        time_s=edges.times_s[edge],
        value_ml=reads.value_ml[step] + since_read_ml[meter, edge] * reads.is_register[step],
        covered=full[meter, edge],
    )
    # The reads of all other hours are anchor reads as they stand.
    hour = np.clip((reads.time_s - edges.times_s[0]) // HOUR_S, 0, full.shape[1] - 1)
    is_duplicate = is_anchored[reads.meter, hour] & (reads.time_s == edges.times_s[hour])
    is_kept = ~full[reads.meter, hour] & ~is_duplicate
    anchors = _in_order(
        Reads.joined([at_edges, reads[is_kept]]),
        total_ml=np.r_[total_at_edge_ml[meter, edge], total_at_read_ml[is_kept]],
        is_regular=np.r_[is_regular[step], is_regular[is_kept]],
    )
    in_window = (anchors.time_s >= start_s) & (anchors.time_s < start_s + hours * HOUR_S)
    return RegularConsumption(full[:, window], volume_ml[:, window], missed_a_read[:, window], anchors[in_window])


def regular_steps(reads: Reads, steps: Steps) -> Flags:
    """Flags the short steps that could be no part of a fault."""
    is_short = steps.known & (steps.duration_s <= SHORT_STEP_S)
    rate = steps.volume_ml * is_short / np.maximum(steps.duration_s, 1)
    quieter_neighbour = np.minimum(preceding(rate, 0), following(rate, 0))
    stands_out = (steps.volume_ml >= NOTABLE_ML) & (rate > _STANDS_OUT_RATIO * quieter_neighbour)
    rises_from_zero = reads.is_register & (reads.value_ml == 0) & (steps.volume_ml > 0)
    is_regular: Flags = is_short & ~stands_out & ~rises_from_zero & (rate <= _HIGHEST_REGULAR_ML_PER_S)
    is_backward = rate < 0
    if is_backward.any():
        last_backward = last_where(is_backward)
        is_recovering = (last_backward >= 0) & (reads.meter[last_backward] == reads.meter)
        is_recovering &= reads.time_s - reads.time_s[last_backward] <= _RECOVERY_S
        is_regular &= ~is_recovering & ~following(is_backward, False)
    return is_regular


def _starts_standstill(reads: Reads, edges: _HourEdges, full: Flags, volume_ml: Ints, hours: int) -> Flags:
    """Meters by hours: the register moved in the hour before, and still reads the same STANDSTILL_H hours later."""
    now, later = slice(1, hours + 1), slice(1 + STANDSTILL_H, hours + 1 + STANDSTILL_H)
    register_ml = reads.value_ml[edges.step]
    has_moved = volume_ml[:, :hours] > 0
    stays = reads.is_register[edges.step[:, now]] & (register_ml[:, now] == register_ml[:, later])
    still_reports = edges.into_step_s[:, later] <= SHORT_STEP_S
    starts = np.zeros_like(full)
    starts[:, now] = full[:, now] & has_moved & stays & still_reports
    return starts


def _in_order(anchors: Reads, total_ml: Ints, is_regular: Flags) -> Reads:
    """Sort them. An interval read that an hour's edge cuts keeps only the volume up to that edge."""
    order = np.lexsort((anchors.time_s, anchors.meter))
    anchors, total_ml, is_regular = anchors[order], total_ml[order], is_regular[order]
    cut_ml = np.where(anchors.covered, UNKNOWN, following(total_ml, 0) - total_ml)
    return replace(anchors, value_ml=np.where(~anchors.is_register & is_regular, cut_ml, anchors.value_ml))
