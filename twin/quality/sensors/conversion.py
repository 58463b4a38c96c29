"""The first step of validation: reported samples and the sensor's settings give flows or heads.

Only this step knows the sensor's unit, its correction, its range, what it reports and how it is logged.
"""

from dataclasses import dataclass

import numpy as np

from schemas.settings.sensor import LONGEST_HOLD_DAYS, Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.rows import Rows
from twin.quality.sensors.faults import GOOD, OUT_OF_RANGE, TOTALISER, corrected, impossible, is_sentinel
from twin.quality.sensors.holds import Holds, declared_holds, recognised_holds
from twin.quality.sensors.idle import idle_drift
from twin.quality.sensors.registers import register_flows
from twin.quality.sensors.series import sample_ends
from twin.quality.sensors.totalisers import may_be_totaliser, totaliser_samples

REACH_DAYS = LONGEST_HOLD_DAYS + 2  # no sample that is further from a day bears on it
_FEWEST_SAMPLES_A_DAY = 6  # `sample_ends` looks at five steps on either side


@dataclass(frozen=True)
class Converted(Rows):
    """A row for each sample."""

    time_s: Ints
    value: Floats  # in m3/h or m; NaN where the samples give none
    uncorrected: Floats  # what the file says, in the same unit
    reason: Ints  # why the sample is not used as reported, or GOOD
    until_s: Ints  # to when the value is known to last; 0 leaves that to the spacing of the samples
    is_idle: Flags  # the value is the drift of a meter that passes nothing
    is_on_change: Flags  # the sensor is logged on change, so that a steady value is no fault
    is_spread: Flags  # the value is a register's mean flow across samples that are missing or rejected


def convert(time_s: Ints, reported: Floats, sensor: Sensor, day_edges_s: Ints, site_end_s: int) -> Converted:
    """`day_edges_s` span all the samples."""
    value, uncorrected = corrected(reported, sensor) * sensor.factor(), reported * sensor.factor()
    reason = impossible(reported, sensor)
    never = np.zeros(len(time_s), bool)
    if not len(time_s):
        return Converted(time_s, value, uncorrected, reason, time_s, never, never, never)
    if sensor.reading == "register":
        flows = register_flows(time_s, reported, reason, sensor, day_edges_s)
        value = sensor.scale * flows.m3_per_h  # an offset cancels between two reads
        return Converted(
            time_s, value, flows.m3_per_h, flows.reason, flows.until_s, never, flows.is_resting, flows.is_spread
        )

    if sensor.reading == "volume":
        holds = Holds(sample_ends(time_s, longest_s=REACH_DAYS * DAY_S), never)
        value, uncorrected = (volume * HOUR_S / (holds.until_s - time_s) for volume in (value, uncorrected))
    elif sensor.hold_hours is None:
        holds = recognised_holds(time_s, np.where(reason == GOOD, value, np.nan), sensor, day_edges_s, site_end_s)
    else:
        holds = declared_holds(time_s, sensor.hold_hours * HOUR_S, site_end_s)

    is_idle = never.copy()
    if sensor.measures == "flow":
        is_number = ~is_sentinel(reported)
        is_idle[is_number] = idle_drift(time_s[is_number], value[is_number], sensor, day_edges_s)
        reason[is_idle & (reason == OUT_OF_RANGE)] = GOOD
        reason[np.flatnonzero(is_number)[totaliser_samples(time_s[is_number], reported[is_number])]] = TOTALISER
    value = np.where(reason == GOOD, value, np.nan)
    if sensor.reading == "volume":  # a rejected volume gives no flow
        uncorrected = np.where(reason == GOOD, uncorrected, np.nan)
    return Converted(time_s, value, uncorrected, reason, holds.until_s, is_idle, holds.is_on_change, never)


def needs_reach(time_s: Ints, reported: Floats, sensor: Sensor, day_edges_s: Ints) -> bool:
    """Whether converting the samples of these whole days takes those of REACH_DAYS around. For most sensors not."""
    first_of_day = np.searchsorted(time_s, day_edges_s)
    if sensor.reading == "register" or (np.diff(first_of_day) < _FEWEST_SAMPLES_A_DAY).any():
        return True
    return sensor.measures == "flow" and bool(
        (corrected(reported, sensor) < 0).any() or may_be_totaliser(reported, first_of_day)
    )
