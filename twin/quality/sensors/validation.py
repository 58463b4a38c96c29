"""One sensor's way from its raw readings to a filled series, hourly values and a list of faults."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from schemas.settings.site import Sensor
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints, cut, spans_of
from twin.quality.origins import ESTIMATED, INTERPOLATED, MEASURED
from twin.quality.rows import Rows
from twin.quality.sensors.conversion import Converted, convert
from twin.quality.sensors.faults import FROZEN, GOOD, REASONS, SPIKE, TOTALISER
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S, filled, shaped
from twin.quality.sensors.frozen import Habits, frozen, habits_of
from twin.quality.sensors.series import (
    Series,
    Window,
    cut_into_hours,
    edge_values,
    hourly_means,
    missing_intervals,
    sample_ends,
)
from twin.quality.sensors.spikes import spikes

FAULT_REASONS = (*REASONS, "gap", "superseded")
_LONGEST_HELD_SPIKE_S = HOUR_S // 2  # Judgement: a value that a historian held for longer was real


@dataclass(frozen=True)
class Samples(Rows):
    """In order of time, with the winner first among those at one time."""

    time_s: Ints
    value: Floats  # in the sensor's own unit
    file_id: Ints
    line: Ints


@dataclass(frozen=True)
class Values(Rows):
    time_s: Ints
    value: Floats  # in m3/h or m; NaN for a rejected sample that could not be filled
    origin: Ints
    reported_value: Floats  # NaN for a row that fills missing data


@dataclass(frozen=True)
class Hours(Rows):
    time_s: Ints
    value: Floats
    start_value: Floats  # NaN for a flow
    end_value: Floats
    measured_share: Floats
    interpolated_share: Floats


@dataclass(frozen=True)
class Faults(Rows):
    time_s: Ints
    end_s: Ints
    reason: Ints  # an index into FAULT_REASONS
    rows: Ints
    file_id: Ints  # with `line`, where the fault is in the files; -1 for nowhere
    line: Ints
    reported: Floats


@dataclass(frozen=True)
class Validated:
    values: Values
    hours: Hours
    habits: Habits  # of the window's days
    faults: Faults


def validate_sensor(
    samples: Samples,
    sensor: Sensor,
    window: Window,
    earlier_habits: Habits,
    load_history: Callable[[], Floats],
    sole_inflow: bool,
) -> Validated:
    """`load_history` gives the earlier measured hourly means, and is called only if they are needed."""
    samples, superseded = _one_per_time(samples)
    edges_s = window.day_edges_s if window.reach_edges_s is None else window.reach_edges_s
    rows = convert(samples.time_s, samples.value, sensor, edges_s, window.site_end_s)
    is_inside = np.maximum(rows.time_s + 1, rows.until_s) > window.day_edges_s[0]
    is_inside &= rows.time_s < window.day_edges_s[-1]
    samples, rows = samples[is_inside], rows[is_inside]

    reason, habits = _tested(rows, sensor, window, earlier_habits, sole_inflow)
    first_varied_s = np.r_[earlier_habits.time_s, habits.time_s, np.inf][0]
    usual_end_s = sample_ends(rows.time_s, is_frequent=rows.time_s >= first_varied_s)
    end_s = np.where(rows.until_s > 0, rows.until_s, usual_end_s)
    value = np.select([np.isin(reason, (SPIKE, FROZEN)), rows.is_idle], [np.nan, 0], rows.value)
    series = _completed(replace(rows, value=value, reason=reason), end_s, sensor, window, load_history)

    reported = samples.value * sensor.factor() if sensor.reading == "flow" else rows.value
    values = Values(series.time_s, series.value, series.origin, np.append(reported, np.nan)[series.sample])
    missing_data = _missing_data(samples, np.where(rows.is_spread, usual_end_s, end_s), window)
    faults = [superseded, *_rejected_runs(samples, reason, end_s, window), missing_data]
    is_worth_keeping = (series.sample >= 0) | ~np.isnan(series.value)
    return Validated(values[is_worth_keeping], _hours(series, sensor, window), habits, Faults.joined(faults))


def _tested(
    rows: Converted, sensor: Sensor, window: Window, earlier_habits: Habits, sole_inflow: bool
) -> tuple[Ints, Habits]:
    """Each sample's reason, and the window's habits. Each test sees only the samples that passed those before it."""
    time_s, value, reason = rows.time_s, rows.value, rows.reason.copy()
    is_known = ~np.isnan(value) & ~rows.is_spread
    if sensor.reading != "register":  # the next read confirms a register's volume, however odd
        good = np.flatnonzero(is_known)
        is_spike = spikes(time_s[good], value[good], window.day_edges_s, sensor)
        is_held = (rows.is_on_change & (rows.until_s - time_s > _LONGEST_HELD_SPIKE_S))[good]
        reason[good[is_spike & ~is_held]] = SPIKE
    good = np.flatnonzero(is_known & (reason != SPIKE))
    habits = habits_of(time_s[good], value[good], window.day_edges_s)
    is_frozen = frozen(time_s[good], value[good], Habits.joined([earlier_habits, habits]), sensor, sole_inflow)
    reason[good[is_frozen & ~rows.is_on_change[good]]] = FROZEN
    return reason, habits


def _completed(rows: Converted, end_s: Ints, sensor: Sensor, window: Window, history: Callable[[], Floats]) -> Series:
    """The rows as a series with its missing data filled. A value that is held or spread gets a row for each hour."""
    origin = np.select([np.isnan(rows.value), rows.is_spread], [ESTIMATED, INTERPOLATED], MEASURED)
    series = Series(rows.time_s, end_s, rows.value, origin, np.arange(len(rows)))
    is_held = rows.is_on_change & (rows.until_s - rows.time_s > HOUR_S)
    series = cut_into_hours(series, is_held | rows.is_spread, window)
    first, past = spans_of(rows.is_spread)
    from_s, to_s = rows.time_s[first], end_s[past - 1]
    is_long = to_s - from_s > LONGEST_INTERPOLATED_S
    series = shaped(series, from_s[is_long], to_s[is_long], window, history)
    series = filled(series, window, None if sensor.measures == "level" else history)
    # To fill a totaliser's days would publish a guess for a sensor that is wrongly set up.
    day = np.searchsorted(window.day_edges_s, series.time_s, "right")
    wrong_days = np.searchsorted(window.day_edges_s, rows.time_s[rows.reason == TOTALISER], "right")
    return replace(series, value=np.where(np.isin(day, wrong_days), np.nan, series.value))


def _one_per_time(samples: Samples) -> tuple[Samples, Faults]:
    is_winner = np.diff(samples.time_s, prepend=-1) != 0
    lost = np.flatnonzero(samples.value != samples.value[is_winner][np.cumsum(is_winner) - 1])
    at_s = samples.time_s[lost]
    return samples[is_winner], _faults("superseded", samples, lost, at_s, at_s, np.ones_like(lost))


def _hours(series: Series, sensor: Sensor, window: Window) -> Hours:
    mean, measured_share, interpolated_share = hourly_means(series, window)
    at_edges = np.full(len(mean) + 1, np.nan)
    if sensor.measures != "flow":  # a pressure logger may stand at a tank
        at_edges, is_extrapolated = edge_values(series, window)
        if sensor.measures == "level":
            measured_share[is_extrapolated[1:]] = interpolated_share[is_extrapolated[1:]] = 0
    return Hours(window.hour_edges_s[:-1], mean, at_edges[:-1], at_edges[1:], measured_share, interpolated_share)


def _rejected_runs(samples: Samples, reason: Ints, end_s: Ints, window: Window) -> Iterator[Faults]:
    """A row for each run of samples rejected for one reason, cut at midnight."""
    for code in np.unique(reason[reason != GOOD]):
        first, past = spans_of(reason == code)
        _, _, from_s, to_s = cut(samples.time_s[first], end_s[past - 1], window.day_edges_s)
        first, past = np.searchsorted(samples.time_s, from_s), np.searchsorted(samples.time_s, to_s)
        shown_by = np.where(past > first, first, first - 1)  # the last sample may hold into a day with none
        yield _faults(REASONS[code], samples, shown_by, from_s, to_s, past - first)


def _missing_data(samples: Samples, end_s: Ints, window: Window) -> Faults:
    next_sample, from_s, to_s = missing_intervals(samples.time_s, end_s, window)
    if len(samples):
        # A sensor that samples a little later or earlier than the others misses nothing at the ends of the data.
        is_at_an_end = (next_sample == 0) | (next_sample == len(samples))
        spacing_s = (end_s - samples.time_s)[np.minimum(next_sample, len(samples) - 1)]
        is_real = ~is_at_an_end | (np.bincount(next_sample, to_s - from_s)[next_sample] >= spacing_s)
        next_sample, from_s, to_s = next_sample[is_real], from_s[is_real], to_s[is_real]
    sample_before = np.where(np.r_[-1, end_s][next_sample] == from_s, next_sample - 1, -1)
    faults = _faults("gap", samples, sample_before, from_s, to_s, np.zeros_like(sample_before))
    return replace(faults, reported=np.full(len(faults), np.nan))


def _faults(reason: str, samples: Samples, shown_by: Ints, from_s: Ints, to_s: Ints, rows: Ints) -> Faults:
    """`shown_by` is the index of a sample for each fault, or -1."""
    return Faults(
        time_s=from_s,
        end_s=to_s,
        reason=np.full(len(shown_by), FAULT_REASONS.index(reason)),
        rows=rows,
        file_id=np.append(samples.file_id, -1)[shown_by],
        line=np.append(samples.line, -1)[shown_by],
        reported=np.append(samples.value, np.nan)[shown_by],
    )
