"""One sensor's way from its raw readings to a filled series, hourly values and a list of faults."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, cut, spans_of
from twin.quality.origins import ESTIMATED, INTERPOLATED, MEASURED
from twin.quality.rows import Rows
from twin.quality.sensors.conversion import Converted, convert
from twin.quality.sensors.faults import EXCLUDED, FROZEN, GOOD, REASONS, SPIKE, TOTALISER
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S, filled, shaped
from twin.quality.sensors.frozen import NO_HABITS, Habits, frozen, habits_of
from twin.quality.sensors.series import (
    COARSE_S,
    Series,
    Window,
    cut_into_hours,
    edge_values,
    hourly_means,
    missing_intervals,
    sample_ends,
)
from twin.quality.sensors.spans import TRANSIENT_S, Spans, through_shut_offs
from twin.quality.sensors.spikes import spikes
from twin.quality.sensors.stretches import Stretch, at_one_place, during, in_one_notation

FAULT_REASONS = (*REASONS, "gap", "superseded")
_NO_SHUT_OFFS = Spans.none()
_LONGEST_HELD_SPIKE_S = HOUR_S // 2  # Judgement: a value that a historian held for longer was real
# Judgement: a register that is read about daily misses nothing over a weekend with a holiday on either side.
_LONGEST_DAYS_OFF_S = 5.5 * DAY_S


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
    spread_share: Floats  # the part of the rest that is spread from a register's known volume
    dry_share: Floats  # these three are zero except at the inflow meter of a district that is shut off at times
    disturbed_share: Floats
    usual_dry_share: Floats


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
    stretches: Sequence[Stretch],
    window: Window,
    earlier_habits: Habits,
    load_history: Callable[[], Floats],
    shut_offs: Spans = _NO_SHUT_OFFS,
) -> Validated:
    """`stretches` cover the samples, the window and its history, and one at least holds in the window.

    `load_history` gives the earlier measured hourly means, and is called only if they are needed. In `shut_offs` the
    sensor stood in mains with no supply, so that neither a steady value nor a silence is a fault.
    """
    start_s, end_s = window.day_edges_s[[0, -1]]
    parts = [
        _validate_at_one_place(
            samples[during(samples.time_s, run)], run, window, earlier_habits, load_history, shut_offs
        )
        for run in at_one_place(stretches)
        if run[0].from_s < end_s and run[-1].to_s > start_s
    ]
    return Validated(
        Values.joined([part.values for part in parts]),
        Hours.joined([part.hours for part in parts]),
        Habits.joined([part.habits for part in parts]),
        Faults.joined([part.faults for part in parts]),
    )


def _validate_at_one_place(
    samples: Samples,
    stretches: Sequence[Stretch],
    window: Window,
    earlier_habits: Habits,
    load_history: Callable[[], Floats],
    shut_offs: Spans,
) -> Validated:
    """Each stretch's samples are converted and tested by its own keys. Then they are filled as one series."""
    placed_s, sensor = stretches[0].from_s, stretches[0].sensor
    window = replace(window, site_end_s=min(window.site_end_s, stretches[-1].to_s))
    earlier_habits = earlier_habits[earlier_habits.time_s >= placed_s]

    def history() -> Floats:
        means = load_history()
        hour_s = window.day_edges_s[0] + HOUR_S * (np.arange(len(means)) - window.history_hours)
        return np.where(hour_s >= placed_s, means, np.nan)

    samples, superseded = _one_per_time(samples)
    rows, last_s = _converted(samples, stretches, window)
    shut_offs = shut_offs.within(placed_s, stretches[-1].to_s)
    rows, index = through_shut_offs(rows, sensor, shut_offs)
    if len(rows) > len(samples):
        samples, last_s = _with_added_rows(samples, rows.time_s, index), last_s[np.maximum.accumulate(index).clip(0)]
    unsteady = shut_offs.widened(TRANSIENT_S)
    is_inside = np.maximum(rows.time_s + 1, rows.until_s) > window.day_edges_s[0]
    is_inside &= rows.time_s < window.day_edges_s[-1]
    samples, rows, last_s = samples[is_inside], rows[is_inside], last_s[is_inside]

    reason, habits = np.full(len(rows), EXCLUDED), NO_HABITS
    for stretch in stretches:
        if not stretch.sensor.exclude and (own := during(rows.time_s, [stretch])).any():
            known = Habits.joined([earlier_habits, habits])
            reason[own], new = _tested(rows[own], stretch.sensor, window, known, stretch.is_sole_inflow, unsteady)
            habits = Habits.joined([habits, new])
    first_varied_s = np.r_[earlier_habits.time_s, habits.time_s, np.inf][0]
    usual_end_s = np.minimum(sample_ends(rows.time_s, is_frequent=rows.time_s >= first_varied_s), last_s)
    end_s = np.where(rows.until_s > 0, rows.until_s, usual_end_s)
    value = np.select([np.isin(reason, (SPIKE, FROZEN)), rows.is_idle], [np.nan, 0], rows.value)
    rows, is_used = replace(rows, value=value, reason=reason), reason != EXCLUDED
    series = _completed(rows[is_used], end_s[is_used], sensor, window, history)
    unexpected = [one for one in stretches if one.sensor.exclude or not one.in_service]
    series = _without_estimates(series, during(series.time_s, unexpected))
    if sensor.measures != "flow":  # like days would give a silent logger the pressure of full mains
        series = _without_estimates(series, shut_offs.hold(series.time_s))

    is_day_off = (usual_end_s - rows.time_s > COARSE_S) & (end_s - rows.time_s <= _LONGEST_DAYS_OFF_S)
    missing_data = _missing_data(samples, np.where(rows.is_spread & ~is_day_off, usual_end_s, end_s), window)
    missing_data = missing_data[during(missing_data.time_s, stretches) & ~during(missing_data.time_s, unexpected)]
    missing_data = missing_data[unsteady.share(missing_data.time_s, missing_data.end_s) < 1]
    faults = Faults.joined([superseded, *_rejected_runs(samples, reason, end_s, window), missing_data])
    is_spread = rows.is_spread & is_used
    hours = _hours(series, sensor, window, Spans(rows.time_s[is_spread], end_s[is_spread]))
    hours = hours[during(hours.time_s, stretches) & ~_is_out_of_use(hours, stretches)]
    return Validated(_values(series[during(series.time_s, stretches)], rows, is_used), hours, habits, faults)


def converted_rows(samples: Samples, stretches: Sequence[Stretch], window: Window) -> Converted:
    """The samples as flows or heads, before any test that compares them. Those that are excluded have no value."""
    samples, _ = _one_per_time(samples[during(samples.time_s, stretches)])
    rows, _ = _converted(samples, stretches, window)
    is_excluded = during(rows.time_s, [one for one in stretches if one.sensor.exclude])
    return replace(rows, value=np.where(is_excluded, np.nan, rows.value))


def _with_added_rows(samples: Samples, time_s: Ints, index: Ints) -> Samples:
    """`index` gives the sample at each time, or -1 for a row that is in no file."""
    file_id, line = np.append(samples.file_id, -1)[index], np.append(samples.line, -1)[index]
    return Samples(time_s, np.append(samples.value, np.nan)[index], file_id, line)


def _converted(samples: Samples, stretches: Sequence[Stretch], window: Window) -> tuple[Converted, Ints]:
    """A row for each sample, and the time beyond which it cannot last: where the sensor's numbers change meaning."""
    edges_s = window.day_edges_s if window.reach_edges_s is None else window.reach_edges_s
    parts, last_s = [], []
    for run in in_one_notation(stretches):
        own, end_s = samples[during(samples.time_s, run)], run[-1].to_s
        for stretch in run:
            rows = convert(own.time_s, own.value, stretch.sensor, edges_s, min(window.site_end_s, end_s))
            parts.append(replace(rows, until_s=np.minimum(rows.until_s, end_s))[during(own.time_s, [stretch])])
        last_s.append(np.full(len(own), end_s))
    return Converted.joined(parts), np.concatenate(last_s)


def _without_estimates(series: Series, chosen: Flags) -> Series:
    return replace(series, value=np.where(chosen & (series.origin == ESTIMATED), np.nan, series.value))


def _is_out_of_use(hours: Hours, stretches: Sequence[Stretch]) -> Flags:
    """Nothing is missing while a sensor is out of service."""
    return during(hours.time_s, [one for one in stretches if not one.in_service]) & np.isnan(hours.value)


def _values(series: Series, rows: Converted, is_used: Flags) -> Values:
    """The series of the rows that are used, with what was reported. An excluded row has that alone."""
    reported = np.append(rows.uncorrected[is_used], np.nan)[series.sample]
    is_worth_keeping = (series.sample >= 0) | ~np.isnan(series.value)
    used = Values(series.time_s, series.value, series.origin, reported)[is_worth_keeping]
    aside = rows[~is_used]
    excluded = Values(aside.time_s, np.full(len(aside), np.nan), np.full(len(aside), ESTIMATED), aside.uncorrected)
    values = Values.joined([used, excluded])
    return values[np.argsort(values.time_s, kind="stable")]


def _tested(
    rows: Converted, sensor: Sensor, window: Window, earlier_habits: Habits, sole_inflow: bool, unsteady: Spans
) -> tuple[Ints, Habits]:
    """Each sample's reason, and the window's habits. Each test sees only the samples that passed those before it.

    Samples in or near a shut-off, which are those that `unsteady` holds, are no fault and set no habit.
    """
    time_s, value, reason = rows.time_s, rows.value, rows.reason.copy()
    is_ordinary = ~unsteady.hold(time_s)
    is_known = ~np.isnan(value) & ~rows.is_spread
    if sensor.reading != "register":  # the next read confirms a register's volume, however odd
        good = np.flatnonzero(is_known)
        is_spike = spikes(time_s[good], value[good], window.day_edges_s, sensor)
        is_held = (rows.is_on_change & (rows.until_s - time_s > _LONGEST_HELD_SPIKE_S))[good]
        reason[good[is_spike & ~is_held & is_ordinary[good]]] = SPIKE
    good = np.flatnonzero(is_known & (reason != SPIKE))
    ordinary = good[is_ordinary[good]]
    habits = habits_of(time_s[ordinary], value[ordinary], window.day_edges_s)
    is_frozen = frozen(time_s[good], value[good], Habits.joined([earlier_habits, habits]), sensor, sole_inflow)
    reason[good[is_frozen & ~rows.is_on_change[good] & is_ordinary[good]]] = FROZEN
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


def _hours(series: Series, sensor: Sensor, window: Window, spread: Spans) -> Hours:
    mean, measured_share, interpolated_share = hourly_means(series, window)
    at_edges = np.full(len(mean) + 1, np.nan)
    if sensor.measures != "flow":  # a pressure logger may stand at a tank
        at_edges, is_extrapolated = edge_values(series, window)
        if sensor.measures == "level":
            measured_share[is_extrapolated[1:]] = interpolated_share[is_extrapolated[1:]] = 0
    edges_s = window.hour_edges_s
    estimated_share = (1 - measured_share - interpolated_share).round(9).clip(0)
    spread_share = np.minimum(spread.united().share(edges_s[:-1], edges_s[1:]), estimated_share)
    shares = measured_share, interpolated_share, spread_share, *np.zeros((3, len(mean)))
    return Hours(edges_s[:-1], mean, at_edges[:-1], at_edges[1:], *shares)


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
