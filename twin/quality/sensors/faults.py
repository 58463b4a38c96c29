"""Finds the samples of one sensor that cannot be believed: sentinels, out of range, spikes and frozen values."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from schemas.settings.site import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand, spans_of

GOOD = 0
REASONS = ("", "sentinel", "out_of_range", "spike", "frozen")

# What loggers write for "no value": runs of nines, and the ends of 16 and 32-bit integers.
_SENTINELS = (-999, -999.9, -999.99, -9999.9, 9999.9, -32767, -32768, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1)
_NINES = tuple(sign * (10**digits - 1) for digits in range(4, 10) for sign in (1, -1))
_RANGES = {"flow": (-1e6, 1e6), "pressure": (-10.0, 600.0), "level": (-1.0, 5000.0)}  # m3/h and m
_LEAST_SPIKE_M = {"pressure": 15.0, "level": 0.5}
_SHORTEST_FROZEN_S = 2 * HOUR_S
_FEWEST_RUNS = 8  # a day with fewer changes shows nothing of how the value usually moves


@dataclass(frozen=True)
class Habits:
    """How a sensor behaved on each day that its value varied, in order."""

    day_start_s: Ints
    longest_run_s: Floats
    usual_run_s: Floats
    lowest: Floats
    highest: Floats


def impossible(reported: Floats, sensor: Sensor) -> Ints:
    """A reason for each sample that is wrong on its own. `reported` is in the sensor's unit."""
    low, high = (limit / sensor.factor() for limit in _RANGES[sensor.measures])
    low = low if sensor.minimum is None else sensor.minimum
    high = high if sensor.maximum is None else sensor.maximum
    sentinel = np.isin(reported, _SENTINELS + _NINES) | (np.abs(reported) >= 1e30)
    outside = (reported < low) | (reported > high)
    return np.select([sentinel, outside], [REASONS.index("sentinel"), REASONS.index("out_of_range")], GOOD)


def habits_of(time_s: Ints, value: Floats, day_edges_s: Ints) -> Floats:
    """Rows with the fields of Habits."""
    rows = []
    for start_s, (a, b) in zip(day_edges_s, pairwise(np.searchsorted(time_s, day_edges_s)), strict=False):
        first = np.flatnonzero(np.diff(value[a:b], prepend=np.nan) != 0)
        if len(first) >= _FEWEST_RUNS:
            step_s = np.sort(np.diff(time_s[a:b]))[(b - a - 1) // 2]
            runs_s = np.sort(np.diff(first, append=b - a)) * step_s
            ordered = np.sort(value[a:b])
            rows.append((start_s, runs_s[-1], runs_s[-5], ordered[0], ordered[int(0.98 * (b - a - 1))]))
    return np.array(rows, float).reshape(-1, 5)


def spikes(time_s: Ints, value: Floats, day_edges_s: Ints, sensor: Sensor) -> Flags:
    """One or two samples that leave their neighbours by far more than the day's values move, and come straight back.

    A burst stays, so it moves the running median with it and is kept.
    """
    found = np.zeros(len(value), bool)
    if len(value) < 8:
        return found
    around = np.sort(sliding_window_view(np.pad(value, 2, "reflect"), 5))[:, 2]
    away = np.abs(value - around)
    # Nothing yet shows whether the newest samples will come back, so only an absurd value counts there.
    doubt = np.ones(len(value))
    doubt[-2:] = 10
    for a, b in pairwise(np.searchsorted(time_s, day_edges_s)):
        if b - a < 8:
            continue
        day, size = slice(a, b), np.abs(value[a:b])
        tenth = (b - a) // 10
        step = np.sort(np.abs(np.diff(value[day])))[(b - a - 1) * 3 // 4]
        odd = away[day] > 8 * step * doubt[day]
        if sensor.measures == "flow":
            low, high = np.sort(size)[[tenth, -1 - tenth]]
            hourly = time_s[b - 1] - time_s[a] > 1800 * (b - a)  # an hour's mean that high is likely a real draw
            surge = (high > 0) & (size > (6 if hourly else 3) * high * doubt[day])
            dropout = (low > 0.01 * high) & (value[day] * np.sign(around[day]) <= 0.05 * low) & (sensor.drives is None)
            odd &= surge | (dropout & (np.abs(around[day]) >= 0.5 * low) & (doubt[day] == 1))
        else:
            odd &= away[day] > _LEAST_SPIKE_M[sensor.measures] * doubt[day]
        found[day] = odd
    return found


def frozen(time_s: Ints, value: Floats, habits: Habits, sensor: Sensor, sole_inflow: bool) -> Flags:
    """Repeats of one value for much longer than this sensor is known to stand still."""
    found = np.zeros(len(value), bool)
    if not len(habits.day_start_s) or (sensor.measures == "pressure" and sensor.drives):
        return found  # a regulated pressure may be perfectly steady
    first, last = spans_of(np.diff(value) == 0)
    long = (time_s[last] - time_s[first] >= _SHORTEST_FROZEN_S) & (last - first >= 3)
    first, last = first[long], last[long]
    stuck = np.zeros(len(first), bool)
    for n, (a, b) in enumerate(zip(first, last, strict=True)):
        own = np.searchsorted(habits.day_start_s, time_s[a], "right") - 1
        if own < 0 and habits.day_start_s[0] > time_s[a] + DAY_S:
            continue
        own = max(own, 0)
        others = slice(max(own - 3, 0), own) if own else slice(1, 2)
        longest_s, lowest = habits.longest_run_s[others], habits.lowest[others]
        allowed_s = max(5 * habits.usual_run_s[own], 1.5 * longest_s.min() if len(longest_s) else 0)
        if sensor.measures == "flow" and abs(value[a]) <= 0.001 * abs(habits.highest[own]):
            # No flow is an idle pump or a shut valve, unless this is a district's only supply and never stops.
            could_rest = not (sole_inflow and sensor.drives is None and len(lowest) and lowest.min() > 0)
        else:
            full = habits.highest[own] - 0.02 * (habits.highest[own] - habits.lowest[own])
            # A tank also stands still while it is full, or while its inflow happens to match the draw.
            could_rest = sensor.measures == "level" and (value[a] >= full or time_s[b] - time_s[a] < 6 * HOUR_S)
        stuck[n] = not could_rest and time_s[b] - time_s[a] >= allowed_s and allowed_s <= DAY_S
    found[expand(first[stuck] + 1, (last - first)[stuck])[1]] = True
    return found
