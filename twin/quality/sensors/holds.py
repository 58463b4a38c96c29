"""Historians that store a value only when it changes, or moves by a deadband. Is a silence a held value or an outage?

Two questions are put to the samples of a day and the days on either side. Is the sensor logged on change? And if so,
is this silence like its others? An outage is neither: it starts anywhere, and does not recur.
"""

from typing import NamedTuple

import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S
from twin.quality.sensors.idle import DRIFT_SHARE
from twin.quality.sensors.series import COARSE_S, sample_ends

LONGEST_STOP_DAYS = 4  # Judgement: a pump may rest for a long weekend
# Judgement, all of these.
_ALWAYS_HELD_S = HOUR_S  # so short a silence needs no other like it
_LIKE_LENGTH_RATIO = 2
_LIKE_VALUE_SHARE = 0.15  # of the range
_FEWEST_SILENCES = 6  # a deadband skips samples often
# Of n changes of a freely varying value, the least is about 1/n of their median, and over this many times that about
# once in a million.
_DEADBAND_EVIDENCE = 15
_SWITCH_RATIO = 4  # a pump or valve switches by this many times the median change
_FEWEST_SWITCHES = 2
_SWITCHED_SHARE = 0.6  # of the long silences


class Holds(NamedTuple):
    """By sample."""

    until_s: Ints  # 0 where the value does not hold
    is_on_change: Flags


def declared_holds(time_s: Ints, longest_s: float, site_end_s: int) -> Holds:
    """Each value holds until the next, unless that takes longer than `longest_s`."""
    next_s = np.append(time_s[1:], site_end_s)
    holds = next_s - time_s <= longest_s
    holds[-1] &= next_s[-1] > sample_ends(time_s)[-1]
    return Holds(next_s * holds, np.full(len(time_s), longest_s > 0))


def recognised_holds(time_s: Ints, value: Floats, sensor: Sensor, day_edges_s: Ints, site_end_s: int) -> Holds:
    """`value` is NaN where rejected."""
    next_s = np.append(time_s[1:], max(site_end_s, time_s[-1]))
    silence_s = next_s - time_s
    is_late = next_s > sample_ends(time_s)
    is_in_doubt = (is_late | (silence_s > COARSE_S)) & ~np.isnan(value)
    holds, is_on_change = np.zeros((2, len(time_s)), bool)
    day_of_sample = np.searchsorted(day_edges_s, time_s, "right") - 1
    for day in np.unique(day_of_sample[is_in_doubt]):
        first, past = np.searchsorted(day_of_sample, [day - 1, day + 2])
        near = first + np.flatnonzero(~np.isnan(value[first:past]))
        high = np.quantile(np.abs(value[near]), 0.9)
        is_stopped = (np.abs(value[near]) <= DRIFT_SHARE * high) & (sensor.measures == "flow")
        seen = time_s[near], value[near], silence_s[near], is_late[near]
        if not (_shows_deadband(*seen) or _rests_after_switching(*seen, is_stopped)):
            continue
        is_own = day_of_sample[near] == day
        is_usual = _is_usual_silence(value[near], silence_s[near], is_stopped)
        is_on_change[near[is_own]] = True
        holds[near[is_own]] = (is_usual | ~is_in_doubt[near])[is_own]
    holds[-1] &= is_late[-1]
    return Holds(next_s * holds, is_on_change)


def _changes(time_s: Ints, value: Floats) -> tuple[Floats, Flags]:
    """The size of the change to each sample but the first, and whether a change is why that sample was stored.

    Historians also store a value after a long silence, or on the hour, whether it has changed or not.
    """
    steps_s = np.diff(time_s)
    median_s = np.median(steps_s)
    is_on_the_hour = (time_s[1:] % HOUR_S == 0) & (median_s <= HOUR_S / 2)
    return np.abs(np.diff(value)), (steps_s <= 2 * median_s) & ~is_on_the_hour


def _shows_deadband(time_s: Ints, value: Floats, silence_s: Ints, is_late: Flags) -> bool:
    """Samples are often skipped, and those that come never differ by little."""
    if is_late.sum() < _FEWEST_SILENCES:
        return False
    changes, is_prompted = _changes(time_s, value)
    changes = changes[is_prompted & (silence_s[:-1] == np.diff(time_s))]
    return len(changes) > 0 and bool(len(changes) * changes.min() > _DEADBAND_EVIDENCE * np.median(changes))


def _rests_after_switching(time_s: Ints, value: Floats, silence_s: Ints, is_late: Flags, is_stopped: Flags) -> bool:
    """Long silences start just as the value switches, and a stopped flow is not reported again and again."""
    is_long = (silence_s > LONGEST_INTERPOLATED_S) & (is_late | is_stopped)
    if is_long.sum() < _FEWEST_SWITCHES:
        return False
    changes, is_prompted = _changes(time_s, value)
    is_brief = np.diff(time_s) <= LONGEST_INTERPOLATED_S
    if (is_prompted & is_brief & is_stopped[1:] & (changes == 0)).any():
        return False
    usual_change = np.median(changes[changes > 0]) if changes.any() else np.inf  # a coarse sensor mostly repeats
    has_switched = is_stopped | np.append(False, changes > _SWITCH_RATIO * usual_change)
    switches = (is_long & has_switched).sum()
    return bool(switches >= _FEWEST_SWITCHES and switches >= _SWITCHED_SHARE * is_long.sum())


def _is_usual_silence(value: Floats, silence_s: Ints, is_stopped: Flags) -> Flags:
    """It is short, or the flow has stopped, or another silence at a like value lasted at least half as long."""
    is_usual: Flags = (silence_s <= _ALWAYS_HELD_S) | (is_stopped & (silence_s <= LONGEST_STOP_DAYS * DAY_S))
    long = np.flatnonzero((silence_s >= _ALWAYS_HELD_S / _LIKE_LENGTH_RATIO) & (silence_s <= DAY_S))
    is_like_value = np.abs(value[long, None] - value[long]) <= _LIKE_VALUE_SHARE * np.ptp(value)
    is_like_length = silence_s[long, None] <= _LIKE_LENGTH_RATIO * silence_s[long]
    is_usual[long] |= (is_like_value & is_like_length).sum(axis=1) > 1  # each is like itself
    return is_usual
