"""Windows of nights for testing one stage of the detectors at a time."""

from dataclasses import replace

import numpy as np

from tests.sites import DAY_L
from twin.detection.assessment import District, assess_night
from twin.detection.nights import HOURS, ROWS, WINDOW_NIGHTS, Nights
from twin.detection.watch import SENSITIVITIES

SHAPE = (WINDOW_NIGHTS, HOURS)
LAST_NIGHT = WINDOW_NIGHTS - 1  # so that nights are rows, and hours count from the window's first
HOUR = np.arange(WINDOW_NIGHTS * HOURS).reshape(SHAPE)


def window(supplied, metered=np.nan, unread=0.0, pressure_m=np.nan):
    def full(values):
        return np.broadcast_to(values, SHAPE).astype(float)

    return Nights(
        full(supplied), full(metered), full(unread), full(pressure_m)[None], full(ROWS[:, None] % 7).astype(int)
    )


def ordinary_supply(seed=0):
    """1,000 homes and 4 m3/h of leakage, in rows that start at 06:00."""
    rng = np.random.default_rng(seed)
    consumption = np.roll(DAY_L, -6) * rng.normal(1, 0.03, (WINDOW_NIGHTS, 1))
    return 4 + rng.normal(consumption, 0.1 * np.sqrt(consumption))


def assess(supplied, **fields):
    return replace(assess_night(LAST_NIGHT, window(supplied), District(), [], SENSITIVITIES["normal"]), **fields)
