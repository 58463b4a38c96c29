"""Spikes: one or two samples that leave their neighbours by far more than the day's values move, and come back.

Each sample is compared with the median of the five around it. A burst stays, so it moves that median and is kept.
"""

from itertools import pairwise

import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.sensors.idle import PUMPED_SHARE
from twin.quality.sensors.series import lasting, medians_of_five

# Judgement, all: wide enough that real draws, pump starts and valve moves are kept.
_FEWEST_SAMPLES = 8  # in a day, to know its usual step
STEP_RATIO = 8  # times the day's usual step, which is the upper quartile of its changes from sample to sample
LEAST_SPIKE_M = {"pressure": 15.0, "level": 0.5}
SURGE_RATIO = 3  # times the day's high flow, which is its 90th percentile
HOURLY_SURGE_RATIO = 6  # a whole hour's mean that is high is more likely a real draw
_RAISED_SHARE = 0.5  # of a surge, for the median around it to show that the flow stayed up
_SHORTEST_STOP_S = HOUR_S // 2
NEWEST_MARGIN = 10  # nothing yet shows whether the last two samples will come back, so only an absurd value counts
# A dropout falls to under 5% of the day's low flow (its 10th percentile) from at least half of it, on a day whose low
# flow is over 1% of its high flow.
_DROPOUT_SHARE, _FLOWING_SHARE, _NEVER_STOPS_SHARE = 0.05, 0.5, 0.01


def spikes(time_s: Ints, value: Floats, day_edges_s: Ints, sensor: Sensor) -> Flags:
    """Flags the spikes. `value` is in m3/h or m."""
    is_spike, is_dropout = np.zeros((2, len(value)), bool)
    if len(value) < _FEWEST_SAMPLES:
        return is_spike
    median = medians_of_five(np.pad(value, 2, "reflect"))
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
            is_surge, is_dropout[day] = _surges_and_dropouts(time_s[day], value[day], median[day], margin[day], sensor)
            is_large = is_surge | is_dropout[day]
        else:
            is_large = departure[day] > LEAST_SPIKE_M[sensor.measures] * margin[day]
        is_spike[day] = is_abrupt & is_large
    return is_spike & ~_is_daily_stop(time_s, is_dropout)


def _is_daily_stop(time_s: Ints, is_dropout: Flags) -> Flags:
    """A dropout that lasts, and comes at about the same time on the day before or after, is a pump's timetable."""
    is_stop = lasting(time_s, is_dropout, _SHORTEST_STOP_S)
    stops_s = time_s[is_stop]
    a_day_away_s = stops_s + np.array([[-DAY_S], [DAY_S]])
    then = np.searchsorted(stops_s, a_day_away_s + HOUR_S, "right") - np.searchsorted(stops_s, a_day_away_s - HOUR_S)
    is_stop[is_stop] = then.any(axis=0)
    return is_stop


def _surges_and_dropouts(
    time_s: Ints, flow: Floats, median: Floats, margin: Floats, sensor: Sensor
) -> tuple[Flags, Flags]:
    """For one day's flows, which may be of either sign."""
    size, tenth = np.abs(flow), len(flow) // 10
    low, high = np.sort(size)[[tenth, -1 - tenth]]
    is_hourly = time_s[-1] - time_s[0] > HOUR_S // 2 * len(flow)
    is_surge: Flags = (high > 0) & (size > (HOURLY_SURGE_RATIO if is_hourly else SURGE_RATIO) * high * margin)
    is_surge &= np.abs(median) < _RAISED_SHARE * size  # else most of its neighbours are up there with it

    never_stops = low > _NEVER_STOPS_SHARE * high and sensor.drives is None  # a pump or valve may really stop
    never_stops &= sensor.reading == "flow"  # an interval may pass without a pulse
    falls_to_nothing = flow * np.sign(median) <= _DROPOUT_SHARE * low
    was_flowing = np.abs(median) >= _FLOWING_SHARE * low
    is_newest = margin > 1
    is_dropout: Flags = never_stops & falls_to_nothing & was_flowing & ~is_newest
    if low >= PUMPED_SHARE * high:
        is_dropout &= ~lasting(time_s, is_dropout, _SHORTEST_STOP_S)
    return is_surge, is_dropout
