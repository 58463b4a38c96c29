"""Spikes: one or two samples that leave their neighbours by far more than the day's values move, and come back.

Each sample is compared with the median of the five around it. A burst stays, so it moves that median and is kept.
"""

from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from schemas.settings.site import Sensor
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints

# Judgement, all: wide enough that real draws, pump starts and valve moves are kept.
_FEWEST_SAMPLES = 8  # in a day, to know its usual step
STEP_RATIO = 8  # times the day's usual step, which is the upper quartile of its changes from sample to sample
LEAST_SPIKE_M = {"pressure": 15.0, "level": 0.5}
SURGE_RATIO = 3  # times the day's high flow, which is its 90th percentile
HOURLY_SURGE_RATIO = 6  # a whole hour's mean that is high is more likely a real draw
NEWEST_MARGIN = 10  # nothing yet shows whether the last two samples will come back, so only an absurd value counts
# A dropout falls to under 5% of the day's low flow (its 10th percentile) from at least half of it, on a day whose low
# flow is over 1% of its high flow.
_DROPOUT_SHARE, _FLOWING_SHARE, _NEVER_STOPS_SHARE = 0.05, 0.5, 0.01


def spikes(time_s: Ints, value: Floats, day_edges_s: Ints, sensor: Sensor) -> Flags:
    """Flags the spikes. `value` is in m3/h or m."""
    is_spike = np.zeros(len(value), bool)
    if len(value) < _FEWEST_SAMPLES:
        return is_spike
    median = np.sort(sliding_window_view(np.pad(value, 2, "reflect"), 5))[:, 2]
    departure = np.abs(value - median)
    margin = np.ones(len(value))
    margin[-2:] = NEWEST_MARGIN
    for first, past in pairwise(np.searchsorted(time_s, day_edges_s)):
        if past - first < _FEWEST_SAMPLES:
            continue
        day = slice(first, past)
        changes = np.sort(np.abs(np.diff(value[day])))
        usual_step = changes[len(changes) * 3 // 4]
        is_abrupt = departure[day] > STEP_RATIO * usual_step * margin[day]
        if sensor.measures == "flow":
            is_large = _is_surge_or_dropout(time_s[day], value[day], median[day], margin[day], sensor)
        else:
            is_large = departure[day] > LEAST_SPIKE_M[sensor.measures] * margin[day]
        is_spike[day] = is_abrupt & is_large
    return is_spike


def _is_surge_or_dropout(time_s: Ints, flow: Floats, median: Floats, margin: Floats, sensor: Sensor) -> Flags:
    """For one day's flows, which may be of either sign."""
    size, tenth = np.abs(flow), len(flow) // 10
    low, high = np.sort(size)[[tenth, -1 - tenth]]
    is_hourly = time_s[-1] - time_s[0] > HOUR_S // 2 * len(flow)
    is_surge: Flags = (high > 0) & (size > (HOURLY_SURGE_RATIO if is_hourly else SURGE_RATIO) * high * margin)

    never_stops = low > _NEVER_STOPS_SHARE * high and sensor.drives is None  # a pump or valve may really stop
    falls_to_nothing = flow * np.sign(median) <= _DROPOUT_SHARE * low
    was_flowing = np.abs(median) >= _FLOWING_SHARE * low
    is_newest = margin > 1
    is_dropout: Flags = never_stops & falls_to_nothing & was_flowing & ~is_newest
    return is_surge | is_dropout
