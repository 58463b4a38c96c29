"""A district whose customers have roof tanks, with known leakage, under any timetable of shut-offs.

It shares nothing with the product: leakage follows pressure with N1 = 0.8, the mains drain and fill, the inflow meter
reads 1% high with noise and drift, and customers' meters miss 1%, of which the settings say nothing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.sites import DAY_L, START

STEPS_AN_HOUR = 6
STEPS_A_DAY = 24 * STEPS_AN_HOUR
METERS, HOMES_A_METER = 8, 60
_TANKS_M3, _MAINS_M3 = 260.0, 6.0


@dataclass(frozen=True)
class Town:
    """Series are by step of ten minutes."""

    is_open: np.ndarray
    flow_m3_per_h: np.ndarray  # as logged
    pressure_m: np.ndarray  # as logged
    true_pressure_m: np.ndarray
    metered_m3: np.ndarray
    lost_m3: np.ndarray

    @property
    def times(self):
        return pd.date_range(START, periods=len(self.is_open), freq="10min")

    def daily(self, series):
        return series.reshape(-1, STEPS_A_DAY).sum(axis=1)

    def reads(self, prefix, every_h=1):
        """Registers in litres, from the first midnight to the last."""
        steps = np.unique(np.r_[np.arange(0, len(self.is_open), every_h * STEPS_AN_HOUR), len(self.is_open)])
        register_l = np.r_[0, np.cumsum(self.metered_m3)][steps] * 1000 / METERS
        time = START + pd.to_timedelta(steps * 10, "min")
        return pd.concat(
            pd.DataFrame({"meter_id": f"{prefix}{n}", "time": time, "reading": (register_l + 1e6 * (n + 1)).round()})
            for n in range(METERS)
        )


def timetable(days, *shut):
    """Open but for each (day, hour, hours)."""
    is_open = np.ones(days * STEPS_A_DAY, bool)
    for day, hour, hours in shut:
        first = round((24 * day + hour) * STEPS_AN_HOUR)
        is_open[max(first, 0) : first + round(hours * STEPS_AN_HOUR)] = False
    return is_open


def simulate(is_open, seed=0, leak_m3_per_h=4.0):
    rng, steps = np.random.default_rng(seed), len(is_open)
    hour = np.arange(steps) // STEPS_AN_HOUR % 24
    use = METERS * HOMES_A_METER * DAY_L[hour] / 1000 * rng.lognormal(0, 0.08, steps)
    flow, pressure_m, drawn, lost = np.zeros((4, steps))
    in_tanks, in_mains, head_m = _TANKS_M3, _MAINS_M3, 40.0
    for n in range(steps):
        in_tanks = max(in_tanks - use[n] / STEPS_AN_HOUR, 0)
        if is_open[n]:
            room_m3 = _TANKS_M3 - in_tanks
            drawn[n] = min(room_m3 * STEPS_AN_HOUR, use[n] + 0.5 * room_m3, 45.0)
            head_m = 42 - 0.008 * drawn[n] ** 2
            lost[n] = leak_m3_per_h * (head_m / 40) ** 0.8
            flow[n] = drawn[n] + lost[n] + (_MAINS_M3 - in_mains) * STEPS_AN_HOUR
            in_mains = _MAINS_M3
        else:
            head_m *= 0.5
            lost[n] = min(leak_m3_per_h * (head_m / 40) ** 0.8, in_mains * STEPS_AN_HOUR)
            in_mains -= lost[n] / STEPS_AN_HOUR
        in_tanks += drawn[n] / STEPS_AN_HOUR
        pressure_m[n] = head_m
    logged_flow = (1.01 * flow * rng.normal(1, 0.01, steps)).round(2)
    logged_m = np.where(pressure_m > 1, pressure_m + rng.normal(0, 0.15, steps), 0).round(1)
    return Town(is_open, logged_flow, logged_m, pressure_m, 0.99 * drawn / STEPS_AN_HOUR, lost / STEPS_AN_HOUR)


def on_change(values, deadband):
    """What a historian keeps: NaN where the value has moved less than the deadband since the last one kept."""
    kept, last = np.full(len(values), np.nan), np.inf
    for n, value in enumerate(values):
        if abs(value - last) >= deadband:
            kept[n] = last = value
    return kept
