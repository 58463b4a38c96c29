"""What a repair saved: the fall in net night flow across it, at the usual pressure."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints, median
from twin.constants import SATURDAY, SD_PER_MAD, TINY, Z95
from twin.detection.net_flow import net_flow
from twin.detection.nights import HOURS, NIGHT, ROWS, Nights
from twin.detection.robust import mean
from twin.losses.wandering import fit_shape

NIGHTS_AFTER = 14  # Judgement: two of each weekday. Later nights say more of the season than of the repair.
_LEAST_NIGHTS_AFTER = 3  # Judgement: the first night may still show flushing, or a main that is shut.
_LEAST_SPARE_NIGHTS = 7  # Judgement: beyond one for each fitted shape. Fewer do not show the scatter.
_LONGEST_GAP_NIGHTS = 10  # Judgement: across more, leaks that came meanwhile would hide part of the fall.
_ODD_NIGHT_SDS = 5  # Judgement: a night this far from its neighbours had a fire or a shut-off.
_PRESSURE_SD_SHARE = 0.4  # Judgement: of the correction for pressure, as the detectors allow
_BIAS_LIMIT95 = 0.05  # Judgement: of the meters and the leak law, as for the size of a leak


class Saving(NamedTuple):
    m3_per_h: float | None  # as a mean over the day
    limit95_m3_per_h: float | None
    unmeasured: Literal["too_few_nights", "other_event", "within_scatter"] | None = None


class Span(NamedTuple):
    """When flow stepped, in hours from the first of the window. Nights that touch it are left out."""

    first_hour: int
    last_hour: int


def repair_saving(
    window: Nights, leak_exponent: float, repair: Span, others: Sequence[Span], growing: Sequence[Span] = ()
) -> Saving:
    """The fall is fitted beside a free step for each of the `others`, a ramp for each span of growth, and weekends.

    saving = fall × mean((P₀/P₀ at night)^N1)
    limit  = √(scatter² + (1.96 × 40% of the correction for pressure)² + (5% of the saving)²)
    """
    net = net_flow(window, leak_exponent)
    flow_m3_per_h = mean(net.m3_per_h[:, NIGHT].T)
    changed_hours = [] if window.is_changed is None else np.flatnonzero(window.is_changed).tolist()
    others = [*others, *(Span(hour, hour) for hour in changed_hours)]
    is_used = np.isfinite(flow_m3_per_h)
    for span in (repair, *others):
        is_used &= _is_before(span) | _is_after(span)
    rows = np.flatnonzero(is_used)
    if not _has_both_sides(rows, repair):
        return Saving(None, None, "too_few_nights")
    stretch = np.sum([_is_after(span) for span in (repair, *others)], axis=0)  # the nights between two steps share one
    rows = rows[~_is_odd(flow_m3_per_h[rows], stretch[rows])]

    is_day_off = window.day_type[:, NIGHT.start] >= SATURDAY
    ramps = [np.clip(ROWS, span.first_hour / HOURS, span.last_hour / HOURS) for span in growing]
    free = np.array([is_day_off, *map(_is_after, others), *ramps], float)[:, rows]
    if not _has_both_sides(rows, repair) or len(rows) - np.linalg.matrix_rank(free) - 2 < _LEAST_SPARE_NIGHTS:
        return Saving(None, None, "too_few_nights")
    fall_shape = -_is_after(repair)[rows].astype(float)
    fall = fit_shape(rows.astype(float), flow_m3_per_h[rows], fall_shape, free)
    pressure = fit_shape(rows.astype(float), mean(net.pressure_effect_m3_per_h[rows, NIGHT].T), fall_shape, free)
    if fall is None or pressure is None:
        return Saving(None, None, "other_event")
    limits = fall.limit95, Z95 * _PRESSURE_SD_SHARE * pressure.size, _BIAS_LIMIT95 * fall.size
    day_ratio = float(net.leak_shape.mean())
    saving, limit95 = day_ratio * fall.size, day_ratio * float(np.linalg.norm(limits))
    return Saving(saving, limit95) if saving > limit95 + TINY else Saving(None, limit95, "within_scatter")


def _is_before(span: Span) -> Flags:
    return span.first_hour >= ROWS * HOURS + NIGHT.stop


def _is_after(span: Span) -> Flags:
    return span.last_hour <= ROWS * HOURS + NIGHT.start


def _has_both_sides(rows: Ints, repair: Span) -> bool:
    before, after = rows[_is_before(repair)[rows]], rows[_is_after(repair)[rows]]
    return len(before) > 0 and len(after) >= _LEAST_NIGHTS_AFTER and after[0] - before[-1] <= _LONGEST_GAP_NIGHTS + 1


def _is_odd(flow_m3_per_h: Floats, stretch: Ints) -> Flags:
    """Far from the median of the five nights around it in its stretch. Of one or two nights, none can be called odd."""
    index = np.arange(len(stretch))
    is_near = (np.abs(index[:, None] - index) <= 2) & (stretch[:, None] == stretch)
    around = median(np.where(is_near, flow_m3_per_h[:, None], np.nan))
    sd = SD_PER_MAD * median(np.abs(np.diff(flow_m3_per_h))) / np.sqrt(2)  # a difference has √2 times a night's sd
    return np.asarray((np.abs(flow_m3_per_h - around) > _ODD_NIGHT_SDS * sd + TINY) & (is_near.sum(axis=0) > 2))
