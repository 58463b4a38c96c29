"""Frozen values: one value repeated for much longer than this sensor is known to stand still."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand, spans_of
from twin.quality.rows import Rows
from twin.quality.sensors.idle import DRIFT_SHARE, PUMPED_SHARE

# Judgement, all: wide enough that a coarse sensor, which often repeats a value at night, is not taken for frozen.
SHORTEST_FROZEN_S = 2 * HOUR_S
FEWEST_REPEATS = 3
USUAL_RUN_RATIO = 5  # times the day's usual run
LONGEST_RUN_RATIO = 1.5  # times the longest run of the liveliest day compared
COMPARED_DAYS = 3
_FEWEST_RUNS = 8  # a day with fewer changes shows nothing of how the value usually moves
_USUAL_RUN_RANK = 5  # the fifth longest run is a day's usual one, so that a few frozen runs do not set it
_HIGHEST_QUANTILE = 0.98  # leaves out a day's brief peaks
_NO_FLOW_SHARE = 0.001  # of the day's highest flow
_FULL_TANK_SHARE = 0.02  # the top of the day's range
_BALANCED_TANK_S = 6 * HOUR_S  # how long a tank's inflow may happen to match the draw


@dataclass(frozen=True)
class Habits(Rows):
    """How a sensor behaved on each day that its value varied, in order. A run is a series of equal values."""

    time_s: Ints  # the start of the day
    longest_run_s: Floats
    usual_run_s: Floats
    lowest: Floats
    highest: Floats

    @classmethod
    def from_matrix(cls, rows: Floats) -> "Habits":
        return cls(rows[:, 0].astype(np.int64), *rows[:, 1:].T)


NO_HABITS = Habits.from_matrix(np.zeros((0, 5)))


def habits_of(time_s: Ints, value: Floats, day_edges_s: Ints) -> Habits:
    rows = []
    for start_s, (first, past) in zip(day_edges_s, pairwise(np.searchsorted(time_s, day_edges_s)), strict=False):
        day, count = slice(first, past), past - first
        run_starts = np.flatnonzero(np.diff(value[day], prepend=np.nan) != 0)
        if len(run_starts) >= _FEWEST_RUNS:
            median_step_s = np.sort(np.diff(time_s[day]))[(count - 1) // 2]
            runs_s = np.sort(np.diff(run_starts, append=count)) * median_step_s
            lowest, highest = np.sort(value[day])[[0, int(_HIGHEST_QUANTILE * (count - 1))]]
            rows.append((start_s, runs_s[-1], runs_s[-_USUAL_RUN_RANK], lowest, highest))
    return Habits.from_matrix(np.array(rows, float)) if rows else NO_HABITS


def frozen(time_s: Ints, value: Floats, habits: Habits, sensor: Sensor, sole_inflow: bool) -> Flags:
    """Flags the repeats in each frozen run. `sole_inflow` says that the sensor meters a district's only supply."""
    is_frozen = np.zeros(len(value), bool)
    is_regulated = sensor.measures == "pressure" and sensor.drives  # such a pressure may be perfectly steady
    if not len(habits) or is_regulated:
        return is_frozen
    first, last = spans_of(np.diff(value) == 0)
    duration_s = time_s[last] - time_s[first]
    suspects = np.flatnonzero((duration_s >= SHORTEST_FROZEN_S) & (last - first >= FEWEST_REPEATS))
    runs = [
        run
        for run in suspects
        if _is_frozen_run(time_s[first[run]], duration_s[run], value[first[run]], habits, sensor, sole_inflow)
    ]
    is_frozen[expand(first[runs] + 1, (last - first)[runs])[1]] = True
    return is_frozen


def _is_frozen_run(
    start_s: int, duration_s: int, value: float, habits: Habits, sensor: Sensor, sole_inflow: bool
) -> bool:
    if habits.time_s[0] > start_s + DAY_S:  # the sensor has not yet been seen to vary
        return False
    day = max(int(np.searchsorted(habits.time_s, start_s, "right")) - 1, 0)
    other_days = habits[max(day - COMPARED_DAYS, 0) : day] if day else habits[1:2]
    longest_run_s = other_days.longest_run_s.min() if len(other_days) else 0
    allowed_s = max(USUAL_RUN_RATIO * habits.usual_run_s[day], LONGEST_RUN_RATIO * longest_run_s)
    is_too_coarse_to_judge = allowed_s > DAY_S
    if duration_s < allowed_s or is_too_coarse_to_judge:
        return False

    lowest, highest = habits.lowest[day], habits.highest[day]
    recent_highest = abs(np.max(other_days.highest, initial=highest))
    is_no_flow = abs(value) <= _NO_FLOW_SHARE * abs(highest) or -DRIFT_SHARE * recent_highest <= value < 0
    if sensor.measures == "flow" and is_no_flow:
        # No flow is an idle pump or a shut valve, unless this is a district's only supply and follows its demand.
        never_stops = len(other_days) > 0 and other_days.lowest.min() > 0
        is_pumped = (other_days.lowest >= PUMPED_SHARE * other_days.highest).all()
        return bool(sole_inflow and sensor.drives is None and never_stops and not is_pumped)
    if sensor.reading == "register":  # it advances, so it is alive
        return False
    if sensor.measures == "level":
        is_full = value >= highest - _FULL_TANK_SHARE * (highest - lowest)
        return not is_full and bool(duration_s >= _BALANCED_TANK_S)
    return True
