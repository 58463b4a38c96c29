"""The reasons to reject a sample, and the two tests that need no other sample: sentinels and the range."""

import numpy as np

from schemas.settings.sensor import Sensor
from twin.arrays import Flags, Floats, Ints

REASONS = (
    *("", "sentinel", "out_of_range", "spike", "frozen", "totaliser", "excluded"),
    *("wild_read", "stuck", "rollover", "swap_or_reset", "jump"),  # of a register, named as for customer meters
)
GOOD, SENTINEL, OUT_OF_RANGE, SPIKE, FROZEN, TOTALISER, EXCLUDED, *_OF_REGISTERS = range(len(REASONS))
WILD_READ, STUCK, ROLLOVER, RESET, JUMP = _OF_REGISTERS

# What loggers write for "no value": runs of nines, the ends of 16 and 32-bit integers, and the largest floats.
_SENTINELS = (-999, -999.9, -999.99, -9999.9, 9999.9, -32767, -32768, 32767, 65535, 2**31 - 1, -(2**31), 2**32 - 1)
_NINES = tuple(sign * (10**digits - 1) for digits in range(4, 10) for sign in (1, -1))
_HUGE = 1e30
# In m3/h and m. Judgement: wider than any real network's. −10 m is a vacuum, and a level may be given above sea level.
_DEFAULT_RANGES = {"flow": (-1e6, 1e6), "pressure": (-10.0, 600.0), "level": (-1.0, 5000.0)}
_VOLUME_RANGE_M3 = (-1e12, 1e12)  # a register has no size of its own


def impossible(reported: Floats, sensor: Sensor) -> Ints:
    """A reason for each sample that is wrong on its own, or GOOD. `reported` is in the sensor's unit."""
    return np.select([is_sentinel(reported), is_out_of_range(reported, sensor)], [SENTINEL, OUT_OF_RANGE], GOOD)


def corrected(reported: Floats, sensor: Sensor) -> Floats:
    """true value = scale × reported + offset, in the sensor's unit."""
    return sensor.scale * reported + sensor.offset


def is_sentinel(reported: Floats) -> Flags:
    return np.isin(reported, _SENTINELS + _NINES) | (np.abs(reported) >= _HUGE)


def is_out_of_range(reported: Floats, sensor: Sensor) -> Flags:
    default = _DEFAULT_RANGES[sensor.measures] if sensor.reading == "flow" else _VOLUME_RANGE_M3
    low, high = (bound / sensor.factor() for bound in default)
    low = low if sensor.minimum is None else sensor.minimum
    high = high if sensor.maximum is None else sensor.maximum
    value = corrected(reported, sensor)
    return (value < low) | (value > high)
