"""Second pass: reads each meter's key reads as a whole, and says what it used between them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from schemas.tables.base import ORIGINS
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.reads import ML_PER_M3, UNKNOWN, Points, close_intervals, following, last_where, preceding
from twin.quality.meters.regular import NOTABLE_ML, ON_TIME_STEP_S, STILL_H

_DOMESTIC_ML_PER_S = 4 * ML_PER_M3 / HOUR_S  # about the overload flow of a 15 to 20 mm meter
_SUSTAINED_ML_PER_S = ML_PER_M3 / HOUR_S  # a burst service pipe, left running
_TRUNK_ML_PER_S = 500 * ML_PER_M3 / HOUR_S
_ERROR_CODES = (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, *(10**digits - 1 for digits in range(4, 11)))
_LONGEST_EXCURSION = 400  # key reads
_IDLE_S = 7 * DAY_S
_IN_USE_ML_PER_S = 50_000 / DAY_S

REASONS = {
    "wild_read": "left out; the good reads on either side give the volume",
    "dropped_to_zero": "left out; the good reads on either side give the volume",
    "stuck": "the register stood still, then caught up; the volume is spread over that time",
    "not_advancing": "the register stood still for a week or more: vacant or stopped; kept as no use",
    "rollover": "the register passed its last digit; the volume is kept",
    "reverse_flow": "the register ran back a little; netted off the use that follows, for eight hours at most",
    "swap_or_reset": "the register started again; use in this interval is estimated",
    "jump": "more than this meter can plausibly pass; use in this interval is estimated",
}
_CODE = {reason: code for code, reason in enumerate(REASONS)}


@dataclass(frozen=True)
class History:
    gaps: dict[str, NDArray[Any]]  # meter, start_s, end_s, volume_ml, origin: steps that no ordinary run covers
    ends: dict[str, NDArray[Any]]  # meter, first_s, last_s, first_ml
    faults: dict[str, NDArray[Any]]  # meter, reason, start_s, end_s, rows, value_ml, file_id, line


def read_history(points: Points, meters: int) -> History:
    points = close_intervals(points, short=False)
    faults: list[dict[str, NDArray[Any]]] = []
    place = np.arange(len(points))
    for _ in range(6):  # removing one excursion can lay bare another around it
        wild = _excursions(points)
        if not wild.any():
            break
        faults.append(_runs(points, wild, np.where(points.value_ml == 0, _CODE["dropped_to_zero"], _CODE["wild_read"])))
        points, place = points[~wild], place[~wild]

    # A step over reads that were left out is no longer a run of ordinary reads.
    covered = points.covered & (following(place, 0) == place + 1)
    moving = covered & (points.steps()[1] > 0)
    stuck, idle = _still_spells(points, _mean_rates(points, covered, meters), _mean_rates(points, moving, meters))
    faults.append(_runs(points, stuck, np.full(len(points), _CODE["stuck"]), back=1))
    faults.append(_runs(points, idle, np.full(len(points), _CODE["not_advancing"]), back=1))
    points, place = points[~stuck], place[~stuck]
    adjacent = following(place, 0) == place + 1
    covered = points.covered & adjacent

    known, volume_ml, duration_s = points.steps()
    rate = volume_ml / np.maximum(duration_s, 1)
    usual = _mean_rates(points, covered | (rate <= _DOMESTIC_ML_PER_S), meters)[points.meter]
    rollover_ml = _rollovers(points, volume_ml, duration_s, usual)
    rolled = rollover_ml != UNKNOWN
    small = -volume_ml <= np.minimum(np.maximum(ML_PER_M3, points.value_ml // 1000), points.value_ml // 2)
    reverse = (volume_ml < 0) & ~rolled & small
    swapped = (volume_ml < 0) & ~rolled & ~small
    jump = ~covered & _jumps(points, volume_ml, duration_s, usual, meters)
    for reason, flags in (("rollover", rolled), ("reverse_flow", reverse), ("swap_or_reset", swapped), ("jump", jump)):
        at = np.flatnonzero(flags)
        faults.append(_fault(points, at, at + 1, at + (points.span_s[at] == 0), np.full(len(at), _CODE[reason]), 1))

    known &= ~swapped & ~jump
    volume_ml = _netted(np.where(rolled, rollover_ml, volume_ml), known & ~covered)
    on_time = (duration_s <= ON_TIME_STEP_S) & adjacent & ~reverse
    origin = np.select([~known, on_time], [ORIGINS.index("estimated"), ORIGINS.index("measured")], 1)
    gap = np.flatnonzero((duration_s > 0) & ~covered)
    last = np.flatnonzero(duration_s == 0)
    first = preceding(last, -1) + 1
    return History(
        {
            "meter": points.meter[gap],
            "start_s": points.time_s[gap],
            "end_s": points.time_s[gap + 1],
            "volume_ml": np.where(known, volume_ml, UNKNOWN)[gap],
            "origin": origin[gap],
        },
        {
            "meter": points.meter[first],
            "first_s": points.time_s[first],
            "last_s": points.time_s[last],
            "first_ml": np.where(points.span_s[first] == 0, points.value_ml[first], UNKNOWN),
        },
        {name: np.concatenate([fault[name] for fault in faults]) for name in faults[0]},
    )


def _excursions(points: Points) -> Flags:
    """Reads that leave the register's track in one step and rejoin it in one step."""
    known, step_ml, step_s = points.steps()
    value = points.value_ml
    drops = np.flatnonzero(step_ml < 0)
    leap = known & ~points.covered
    too_fast = step_ml > _DOMESTIC_ML_PER_S * np.maximum(step_s, HOUR_S)

    def search(direction: int) -> Ints:
        """How many reads after (1) or before (-1) each drop are off the track; 0 if they never rejoin it."""
        found, open_ = np.zeros(len(drops), np.int64), np.arange(len(drops))
        for count in range(1, _LONGEST_EXCURSION):
            step = drops[open_] + direction * count
            goes_on = (step >= 0) & known[np.clip(step, 0, len(points) - 1)]
            open_, step = open_[goes_on], step[goes_on]
            drop = drops[open_]
            rejoined = value[step + 1] >= value[drop] if direction > 0 else value[step] <= value[drop + 1]
            # Wild reads may differ from each other, so a step that no home could draw need not undo the whole drop.
            undoes = step_ml[step] >= np.where(too_fast[step], -0.25, -0.9) * step_ml[drop]
            found[open_[rejoined & leap[step] & undoes]] = count
            if not len(open_ := open_[~rejoined]):
                break
        return found

    low, high = search(1), search(-1)
    take_low = (low > 0) & ((high == 0) | (low <= high) | (value[drops + 1] == 0))
    wild = np.zeros(len(points), bool)
    wild[expand(np.where(take_low, drops + 1, drops + 1 - high), np.where(take_low, low, high))[1]] = True
    return wild


def _mean_rates(points: Points, chosen: Flags, meters: int) -> Floats:
    """Each meter's mean flow over the chosen steps, in mL/s; NaN with none."""
    known, volume_ml, duration_s = points.steps()
    use = chosen & known & (volume_ml >= 0)
    total_s = np.bincount(points.meter, duration_s * use, meters)
    return np.bincount(points.meter, volume_ml * use, meters) / np.where(total_s > 0, total_s, np.nan)


def _still_spells(points: Points, ordinary_rate: Floats, moving_rate: Floats) -> tuple[Flags, Flags]:
    """The repeated reads of spells that end by catching up with usual use, and those of other long spells."""
    known, step_ml, _ = points.steps()
    still = known & (step_ml == 0) & (points.span_s == 0)
    since = last_where(~preceding(still, False))
    ends = np.flatnonzero(preceding(still, False) & ~still)
    length_s = points.time_s[ends] - points.time_s[since[ends]]
    rate = ordinary_rate[points.meter[ends]]
    rise_ml = step_ml[ends] * ~points.covered[ends]
    # The spell itself is in the mean rate and lowers it, so the upper bound also heeds the rate outside spells.
    most_ml = np.fmax(6 * rate, 2 * moving_rate[points.meter[ends]]) * length_s
    caught_up = (length_s >= STILL_H * HOUR_S) & (rise_ml >= NOTABLE_ML)
    caught_up &= (rise_ml >= 0.6 * rate * length_s) & (rise_ml <= most_ml)
    stuck, idle = np.zeros((2, len(points)), bool)
    for flags, chosen in ((stuck, caught_up), (idle, ~caught_up & (length_s >= _IDLE_S) & (rate > _IN_USE_ML_PER_S))):
        flags[expand(since[ends[chosen]] + 1, (ends - since[ends])[chosen])[1]] = True
    return stuck, idle


def _rollovers(points: Points, step_ml: Ints, duration_s: Ints, usual: Floats) -> Ints:
    """The volume of each step that passes the register's last digit, or UNKNOWN. It must fit the meter's use."""
    at = np.flatnonzero(step_ml < 0)
    unit_ml = points.unit_m3[at] * ML_PER_M3
    digits = np.floor(np.log10(points.value_ml[at] / unit_ml) + 1e-12) + 1
    capacity_ml = np.rint(10**digits * unit_ml).astype(np.int64)
    volume_ml = capacity_ml + step_ml[at]
    most_ml = ML_PER_M3 + np.where(np.isnan(usual[at]), _SUSTAINED_ML_PER_S, 4 * usual[at]) * duration_s[at]
    fits = (digits >= 3) & (volume_ml <= np.minimum(most_ml, capacity_ml / 5))
    result = np.full(len(points), UNKNOWN)
    result[at[fits]] = volume_ml[fits]
    return result


def _jumps(points: Points, step_ml: Ints, duration_s: Ints, usual: Floats, meters: int) -> Flags:
    """Steps beyond a domestic meter and far beyond this one's use, unless it has shown such flows at other times."""
    length_s = np.maximum(duration_s, HOUR_S)
    rate = step_ml / length_s
    most_ml = _DOMESTIC_ML_PER_S * np.minimum(length_s, DAY_S) + _SUSTAINED_ML_PER_S * np.maximum(length_s - DAY_S, 0)
    beyond = (step_ml > most_ml) & ~(rate <= 20 * usual)
    jump: Flags = beyond.copy()
    suspects = np.flatnonzero(np.isin(points.meter, points.meter[jump]))
    ranked = suspects[np.lexsort((-rate[suspects], points.meter[suspects]))]
    rank = np.arange(len(ranked)) - last_where(points.meter[ranked] != preceding(points.meter[ranked], -1))
    third = np.zeros(meters)
    third[points.meter[ranked[rank == 2]]] = rate[ranked[rank == 2]]
    jump &= (3 * third[points.meter] < rate) & (3 * np.maximum(preceding(rate, 0), following(rate, 0)) < rate)
    # Repeats are no excuse for an error code, or for a rare flow that only a trunk main could carry.
    absurd = (rate > _TRUNK_ML_PER_S) & ~(rate <= 1000 * usual)
    absurd_s, all_s = (np.bincount(points.meter, duration_s * chosen, meters) for chosen in (absurd, 1))
    coded = (points.span_s > 0) & np.isin(np.rint(step_ml / points.unit_m3 / ML_PER_M3), _ERROR_CODES)
    jump |= (absurd & (absurd_s < 0.05 * all_s)[points.meter]) | (coded & beyond)
    # A large customer's first interval read by hand has nothing to be judged by.
    nines = np.isin(np.rint(following(points.value_ml, 0) / points.unit_m3 / ML_PER_M3), 10.0 ** np.arange(5, 13) - 1)
    jump &= ~(np.isnan(usual) & (duration_s >= DAY_S) & (third[points.meter] == 0) & ~nines)
    return jump


def _netted(volume_ml: Ints, chosen: Flags) -> Ints:
    """Within each run of chosen steps, hold the register at its highest value until it has passed it again."""
    netted = volume_ml.copy()
    owed = np.flatnonzero(chosen & (volume_ml < 0))
    while len(owed):
        onward = owed[following(chosen, False)[owed]] + 1
        debt_ml = netted[onward - 1]
        netted[owed] = 0
        netted[onward] += debt_ml
        owed = onward[netted[onward] < 0]
    return netted


def _runs(points: Points, flags: Flags, reason: Ints, back: int = 0) -> dict[str, NDArray[Any]]:
    first = np.flatnonzero(flags & ~preceding(flags, False))
    last = np.flatnonzero(flags & ~following(flags, False))
    # Key reads stand for whole runs of repeats, so a still spell's rows are not counted.
    return _fault(points, first - back, last, first, reason[first], UNKNOWN if back else last - first + 1)


def _fault(
    points: Points, first: Ints, last: Ints, read: Ints, reason: Ints, rows: Ints | int
) -> dict[str, NDArray[Any]]:
    return {
        "meter": points.meter[first],
        "reason": reason,
        "start_s": points.time_s[first],
        "end_s": points.time_s[last],
        "rows": np.broadcast_to(rows, len(first)),
        "value_ml": points.value_ml[read],
        "file_id": points.file_id[read],
        "line": points.line[read],
    }
