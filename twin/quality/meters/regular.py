"""First pass: hourly use from runs of ordinary reads, which need only their neighbours to be understood.

All other reads, with the ends of the runs, are handed on as key reads: a meter's history, compressed.
"""

from dataclasses import dataclass, replace

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Flags, Ints
from twin.quality.meters.reads import (
    ML_PER_M3,
    SHORT_STEP_S,
    UNKNOWN,
    Points,
    close_intervals,
    following,
    last_where,
    preceding,
)

NOTABLE_ML = ML_PER_M3 // 2  # a home's hour is seldom above this
ON_TIME_STEP_S = 5400  # a longer step has missed an hourly read
STILL_H = 20  # a register that stands still for this long may be stuck
_ALWAYS_NOTABLE_ML_PER_S = 50 * ML_PER_M3 / HOUR_S
_RECOVERY_S = 8 * HOUR_S  # how long after a backward step the reads are kept, to net it off

# The reads that a window's result depends on. Both are under a day, so a read affects only the days next to it.
CONTEXT_BEFORE_S = HOUR_S + SHORT_STEP_S + _RECOVERY_S
CONTEXT_AFTER_S = STILL_H * HOUR_S + SHORT_STEP_S


@dataclass(frozen=True)
class OrdinaryUse:
    """Meters by hours."""

    full: Flags  # the hour lies wholly within ordinary steps
    volume_ml: Ints
    interpolated: Flags
    keys: Points


def ordinary_use(points: Points, meters: int, start_s: int, hours: int) -> OrdinaryUse:
    """Use in the `hours` from `start_s`, spread evenly between reads. `points` includes the context."""
    points = close_intervals(points, short=True)
    known, step_ml, step_s = points.steps()
    ordinary = _ordinary_steps(points, known & (step_s <= SHORT_STEP_S), step_ml, step_s)

    # Column c is the start of hour c - 1.
    edges_s = start_s + HOUR_S * np.arange(-1, hours + STILL_H + 1)
    # Each read counts for the first edge that is not before it, so a running count gives the reads up to each edge.
    edge = np.clip(-((edges_s[0] - points.time_s) // HOUR_S), 0, len(edges_s))
    counts = np.bincount(points.meter * (len(edges_s) + 1) + edge, minlength=meters * (len(edges_s) + 1))
    found = np.cumsum(counts).reshape(meters, -1)[:, :-1]
    step = found - 1  # -1 wraps to the very last step, which is never ordinary
    into_s = edges_s - points.time_s[step]
    on_read = (into_s == 0) & (points.meter[step] == np.arange(meters)[:, None])
    counted_ml = step_ml * ordinary
    part_ml = np.rint((counted_ml / np.maximum(step_s, 1))[step] * into_s).astype(np.int64)
    before_ml = np.cumsum(counted_ml) - counted_ml
    total_ml = before_ml[step] + part_ml

    opens, closes = found[:, :-1].copy(), (found - on_read)[:, 1:] + 1

    def any_in_hour(flags: Flags, at_start: bool) -> Flags:
        tally = np.cumsum(np.concatenate([[False, at_start], flags]), dtype=np.int32)
        touched: Flags = tally[closes] > tally[opens]
        return touched

    full = ~any_in_hour(~ordinary, at_start=True)
    volume_ml = np.diff(total_ml, axis=1) * full

    # Key reads mark where runs start and end, and where a register comes to rest.
    register_ml = points.value_ml[step]
    rests = np.zeros_like(full)
    now, later = slice(1, hours + 1), slice(1 + STILL_H, hours + 1 + STILL_H)
    rests[:, now] = (
        full[:, now]
        & (volume_ml[:, :hours] > 0)
        & (register_ml[:, now] == register_ml[:, later])
        & (into_s[:, later] <= SHORT_STEP_S)
        & (points.span_s[step[:, now]] == 0)
    )
    marked = rests.copy()
    marked[:, 1:] |= full[:, 1:] != full[:, :-1]
    meter, column = np.nonzero(marked)
    at = step[meter, column]
    marks = replace(
        points[at],
        time_s=edges_s[column],
        value_ml=points.value_ml[at] + part_ml[meter, column] * (points.span_s[at] == 0),
        covered=full[meter, column],
    )
    hour = np.clip((points.time_s - edges_s[0]) // HOUR_S, 0, full.shape[1] - 1)
    loose = ~full[points.meter, hour] & ~(marked[points.meter, hour] & (points.time_s == edges_s[hour]))
    keys = _merged(
        marks, points[loose], np.r_[total_ml[meter, column], before_ml[loose]], np.r_[ordinary[at], ordinary[loose]]
    )
    within = (keys.time_s >= start_s) & (keys.time_s < start_s + hours * HOUR_S)
    late = any_in_hour(step_s > ON_TIME_STEP_S, at_start=False)
    return OrdinaryUse(full[:, now], volume_ml[:, now], late[:, now], keys[within])


def _ordinary_steps(points: Points, short: Flags, step_ml: Ints, step_s: Ints) -> Flags:
    rate = step_ml * short / np.maximum(step_s, 1)
    stands_out = (step_ml >= NOTABLE_ML) & (rate > 5 * np.minimum(preceding(rate, 0), following(rate, 0)))
    from_zero = (points.span_s == 0) & (points.value_ml == 0) & (step_ml > 0)
    ordinary: Flags = short & ~stands_out & ~from_zero & (rate <= _ALWAYS_NOTABLE_ML_PER_S)
    backward = rate < 0
    if backward.any():
        last = last_where(backward)
        recovering = (last >= 0) & (points.meter[last] == points.meter)
        recovering &= points.time_s - points.time_s[last] <= _RECOVERY_S
        ordinary &= ~recovering & ~following(backward, False)
    return ordinary


def _merged(marks: Points, reads: Points, total_ml: Ints, ordinary: Flags) -> Points:
    """Both in order. An interval read that a mark cuts keeps only the volume up to it."""
    keys = Points.joined([marks, reads])
    order = np.lexsort((keys.time_s, keys.meter))
    keys, total_ml, ordinary = keys[order], total_ml[order], ordinary[order]
    cut_ml = np.where(keys.covered, UNKNOWN, following(total_ml, 0) - total_ml)
    return replace(keys, value_ml=np.where((keys.span_s > 0) & ordinary, cut_ml, keys.value_ml))
