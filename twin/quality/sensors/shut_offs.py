"""When was a district shut off? No flow at its inlet may mean a closed valve or a dead meter.

A stop of the inflow is a shut-off if a logger loses its pressure with it, and is none if the pressure holds. Where no
logger tells, it is one if the settings say that the supply is intermittent, or if such stops are the district's habit.
A verdict rests on the weeks before the stop and at most two days after its start, so later files do not change it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, spans_of
from twin.quality.sensors.conversion import Converted
from twin.quality.sensors.filling import LONGEST_INTERPOLATED_S
from twin.quality.sensors.holds import LONGEST_STOP_DAYS
from twin.quality.sensors.idle import DRIFT_SHARE, PUMPED_SHARE
from twin.quality.sensors.series import sample_ends
from twin.quality.sensors.spans import Spans, is_daily_total

# Judgement, all of these.
_SHORTEST_S = HOUR_S // 2  # mains do not empty in less
_LONGEST_S = 7 * DAY_S  # beyond it, only a logger that still shows no pressure makes a stop a shut-off
_LONGEST_BLIP_S = 10 * 60  # air or a wave in a draining main turns the meter for a moment
_REMEMBERED_DAYS = 10  # for the usual flow and pressure; longer than the longest stop
_HIGH_FLOW_QUANTILE, _SUPPLIED_DAY_QUANTILE = 0.98, 0.85  # of a day's samples, and of days, of which most may be dry
_PASSING_SHARE = 0.2  # of the high flow: what a valve that does not seat may let into empty mains
_REPEATED_STOPS = 3  # a meter that reports no flow this often is not logged on change
# Pressure rises as flow falls, so half of the pressure at peak demand is no ordinary state.
_LOW_PRESSURE_QUANTILE, LOST_PRESSURE_SHARE, _HELD_PRESSURE_SHARE = 0.25, 0.5, 0.9
_LEAST_USUAL_PRESSURE_M = 3.0  # a logger that never shows more cannot show a loss
_DRAINING_S = 3 * HOUR_S  # within which a logger loses its pressure after the valve closes
_LAST_SUPPLIED_S = 6 * HOUR_S  # a logger with no pressure for this long before a stop is dead
_SHORTEST_HELD_S = 1.5 * HOUR_S  # longer than an hourly logger lags behind the flow
_SAME_TIME_S = 1.5 * HOUR_S  # valves are turned by hand
_ROTA_DAYS = 7  # a timetable repeats within a week
_FEWEST_IRREGULAR_STOPS, _IRREGULAR_DAYS = 3, 15  # a meter does not die and recover so often
_LONGEST_OVERSTAY_S = 2 * DAY_S  # beyond the longest earlier stop, as a district may miss a turn or two
# Of the high flow, in the two hours on either side of a stop. A quiet night's flow fades out and in; a valve cuts it.
_ABRUPT_SHARE, _RUNNING_SHARE = 0.6, 0.05


class Logged(NamedTuple):
    sensor: Sensor
    rows: Converted


@dataclass(frozen=True)
class Witnesses:
    """A district's sensors and settings, as far as they bear on its shut-offs."""

    inflows: Sequence[Logged]
    loggers: Sequence[Logged]  # its own
    other_loggers: Sequence[Logged]  # in no district's list: they can confirm a shut-off, but not deny one
    is_intermittent: bool  # by its settings
    has_tanks: bool  # which supply it while nothing flows in


class _Stop(NamedTuple):
    cells: slice
    from_s: int
    to_s: int
    is_seen: bool  # the meters reported no flow, and were not just silent
    is_abrupt: bool


def find_shut_offs(district: Witnesses, day_edges_s: Ints, site_end_s: int) -> Spans:
    """`day_edges_s` span all the samples."""
    if not _shows_hours(district.inflows):
        return Spans.none()
    timeline = _Timeline(district, day_edges_s, site_end_s)
    stops = timeline.stops()
    is_dry = np.zeros(len(timeline.start_s), bool)
    for stop in stops:
        is_dry[stop.cells] = _dry_cells(timeline, stop, _presumed_for_s(district, timeline, stop, stops))
    is_dry |= timeline.is_silent & ~timeline.lasts(~is_dry, LONGEST_INTERPOLATED_S) & timeline.is_between(is_dry)
    first, past = spans_of(timeline.lasts(is_dry, _SHORTEST_S))
    return Spans(timeline.edges_s[first], timeline.edges_s[past])


def has_stops(inflows: Sequence[Logged], day_edges_s: Ints, site_end_s: int) -> bool:
    """Without any, a district that is not known to be intermittent had no shut-off, whatever its loggers say."""
    flows_alone = Witnesses(inflows, (), (), is_intermittent=False, has_tanks=False)
    return _shows_hours(inflows) and bool(_Timeline(flows_alone, day_edges_s, site_end_s).stops())


def _shows_hours(inflows: Sequence[Logged]) -> bool:
    return all(len(one.rows) and not is_daily_total(one.rows) for one in inflows)


def lost_together(logger: Converted, shut_offs: Spans) -> Spans:
    """Those shut-offs in which a logger lost the pressure that it had before, so that it must lie in the district."""
    is_lost = []
    for from_s, to_s in zip(shut_offs.from_s, shut_offs.to_s, strict=True):
        times_s = [from_s - _LAST_SUPPLIED_S, from_s, to_s, to_s + _LAST_SUPPLIED_S]
        before, first, past, after = np.searchsorted(logger.time_s, times_s)
        supplied_m = logger.value[max(before - 1, 0) : first] if first else logger.value[past:after]
        lowest_m = np.fmin.reduce(logger.value[first:past], initial=np.inf)
        is_lost.append(lowest_m < LOST_PRESSURE_SHARE * np.fmax.reduce(supplied_m, initial=0))
    return shut_offs[np.array(is_lost, bool)]


def _dry_cells(timeline: "_Timeline", stop: _Stop, presumed_for_s: float) -> Flags:
    """Those without pressure, and those without flow for as long as that is taken for a shut-off."""
    since_s = timeline.start_s[stop.cells] - stop.from_s
    is_lost = timeline.lost_pressure(stop)
    is_draining = np.zeros(len(since_s), bool)
    if is_lost.any() and (drained_s := since_s[is_lost][0]) <= _DRAINING_S:
        presumed_for_s, is_draining = _LONGEST_S, since_s < drained_s
    elif timeline.is_held[stop.cells].all():
        presumed_for_s = 0
    is_presumed = timeline.is_stopped[stop.cells] & (since_s < presumed_for_s) & ~timeline.is_long_held[stop.cells]
    return np.asarray(is_lost | is_draining | is_presumed)


def _presumed_for_s(district: Witnesses, timeline: "_Timeline", stop: _Stop, stops: Sequence[_Stop]) -> float:
    """For how long a stop is a shut-off where no logger tells: by the settings, or else by habit."""
    if district.has_tanks or not stop.is_seen:
        return 0
    if district.is_intermittent:
        return _LONGEST_S
    if any(one.sensor.drives for one in district.inflows) or timeline.is_pumped(stop):
        return 0  # a pump may fill a tank that the settings do not name
    earlier = [one for one in stops if one.is_abrupt and 0 < stop.from_s - one.from_s <= _IRREGULAR_DAYS * DAY_S]
    on_rota = any(_is_days_later(stop.from_s - one.from_s, _ROTA_DAYS) for one in earlier)
    if on_rota or len(earlier) >= _FEWEST_IRREGULAR_STOPS:
        return min(max(one.to_s - one.from_s for one in earlier) + _LONGEST_OVERSTAY_S, _LONGEST_S)
    # The first of a daily habit shows itself on the next day.
    recurs = any(
        _is_days_later(one.from_s - stop.from_s, 1) or _is_days_later(one.to_s - stop.to_s, 1)
        for one in stops
        if one.is_seen and one.from_s > stop.from_s
    )
    return DAY_S if recurs and stop.is_abrupt and stop.to_s - stop.from_s < DAY_S - _SAME_TIME_S else 0


def _is_days_later(later_by_s: int, most_days: int) -> bool:
    days = round(later_by_s / DAY_S)
    return 1 <= days <= most_days and abs(later_by_s - days * DAY_S) <= _SAME_TIME_S


class _Timeline:
    """The district's time, cut into cells wherever one of its sensors' values starts or ends. Arrays are by cell."""

    def __init__(self, district: Witnesses, day_edges_s: Ints, site_end_s: int) -> None:
        self._day_edges_s = day_edges_s
        flows = [self._flow_steps(one, site_end_s) for one in district.inflows]
        # A tank keeps up the pressure when the inflow stops, so an unlisted logger that falls then lies elsewhere,
        # as behind another pump.
        others = () if district.has_tanks and not district.is_intermittent else district.other_loggers
        loggers = [one.rows for one in (*district.loggers, *others)]
        steps = flows + [(rows.time_s, _ends_s(rows), rows.value) for rows in loggers]
        self.edges_s = np.unique(np.concatenate([times_s for one in steps for times_s in one[:2]]))
        self.start_s, self._duration_s = self.edges_s[:-1], np.diff(self.edges_s)
        values = np.array([self._by_cell(*one) for one in steps])
        flow, pressure_m = values[: len(flows)], values[len(flows) :]
        high = np.array([self._high_flow(time_s, value, self.start_s) for time_s, _, value in flows])
        self._flow, self._high = flow.sum(axis=0), high.sum(axis=0)
        is_flowing = self.lasts(np.asarray((flow > DRIFT_SHARE * high).any(axis=0)), _LONGEST_BLIP_S + 1)

        usual_m = np.reshape([self._low_pressure_m(one, is_flowing) for one in pressure_m], pressure_m.shape)
        self._is_lost = pressure_m < LOST_PRESSURE_SHARE * usual_m
        self._has_pressure = pressure_m >= LOST_PRESSURE_SHARE * usual_m
        self._own_loggers = own = len(district.loggers)
        is_lost = np.asarray(self._is_lost[:own].any(axis=0))
        self.is_held: Flags = np.asarray((pressure_m >= _HELD_PRESSURE_SHARE * usual_m)[:own].any(axis=0) & ~is_lost)
        if district.is_intermittent:
            is_flowing &= ~(is_lost & (district.has_tanks | (self._flow <= _PASSING_SHARE * self._high)))
        self._is_flowing = is_flowing
        self.is_silent: Flags = ~is_flowing & np.isnan(self._flow)
        self.is_stopped: Flags = ~is_flowing & ~self.is_silent
        self.is_long_held = self.lasts(self.is_held & ~is_flowing, _SHORTEST_HELD_S)

    def stops(self) -> list[_Stop]:
        """The times in which no inflow meter is known to pass water."""
        stops = []
        for first, past in zip(*spans_of(self.lasts(~self._is_flowing, _SHORTEST_S)), strict=True):
            cells, from_s, to_s = slice(first, past), int(self.edges_s[first]), int(self.edges_s[past])
            is_seen = bool(self.is_stopped[cells].any())
            sides = np.array([self._busier_hour(from_s - 2 * HOUR_S), self._busier_hour(to_s)]) / max(
                self._high[first], self._high[past - 1], 1e-9
            )
            is_abrupt = is_seen and (sides >= _ABRUPT_SHARE).any() and not (sides < _RUNNING_SHARE).any()
            stops.append(_Stop(cells, from_s, to_s, is_seen, bool(is_abrupt)))
        return stops

    def lost_pressure(self, stop: _Stop) -> Flags:
        """By cell. An unlisted logger counts only if it loses its pressure as the meters report the stop."""
        before = self._cells(stop.from_s - _LAST_SUPPLIED_S, stop.from_s)
        was_dead = self._is_lost[:, before].any(axis=1) & ~self._has_pressure[:, before].any(axis=1)
        draining = self._cells(stop.from_s, min(stop.from_s + _DRAINING_S, stop.to_s))
        counts = np.asarray(self._is_lost[:, draining].any(axis=1))
        counts &= ~self._is_lost[:, self._cells(stop.from_s - 2 * HOUR_S, stop.from_s - HOUR_S)].any(axis=1)
        counts &= stop.is_seen
        counts[: self._own_loggers] = True
        return np.asarray(self._is_lost[counts & ~was_dead, stop.cells].any(axis=0))

    def is_pumped(self, stop: _Stop) -> bool:
        """While it runs, in the days before the stop or its own first day, the flow does not follow any demand."""
        near = self._cells(stop.from_s - _ROTA_DAYS * DAY_S, stop.from_s + DAY_S)
        flow = self._flow[near][self._is_flowing[near] & np.isfinite(self._flow[near])]
        return not len(flow) or bool(np.quantile(flow, 0.25) >= PUMPED_SHARE * np.quantile(flow, 0.9))

    def lasts(self, flags: Flags, shortest_s: float) -> Flags:
        """Keeps the runs of flagged cells that last so long."""
        run = np.cumsum(np.diff(flags, prepend=False))
        return np.asarray(flags & (np.bincount(run, self._duration_s)[run] >= shortest_s))

    def is_between(self, flags: Flags) -> Flags:
        """Marks the cells with flagged ones before and after them, and no flow in between."""
        run = np.cumsum(self._is_flowing)
        by_run = pd.Series(flags).groupby(run)
        so_far = by_run.cumsum().to_numpy()
        return np.asarray((so_far > 0) & (so_far < by_run.transform("sum").to_numpy()))

    def _cells(self, from_s: float, to_s: float) -> slice:
        return slice(
            max(int(np.searchsorted(self.start_s, from_s, "right")) - 1, 0), np.searchsorted(self.start_s, to_s)
        )

    def _busier_hour(self, from_s: int) -> float:
        """The higher mean flow of two hours; NaN if neither is known."""
        means = []
        for start_s in (from_s, from_s + HOUR_S):
            cells = self._cells(start_s, start_s + HOUR_S)
            seconds = np.diff(np.clip(self.edges_s[cells.start : cells.stop + 1], start_s, start_s + HOUR_S))
            if (seconds := seconds * np.isfinite(self._flow[cells])).any():
                means.append(np.nan_to_num(self._flow[cells]) @ seconds / seconds.sum())
        return float(max(means, default=np.nan))

    def _by_cell(self, time_s: Ints, end_s: Ints, value: Floats) -> Floats:
        row = np.searchsorted(time_s, self.start_s, "right") - 1
        return np.where(self.start_s < np.append(end_s, 0)[row], np.append(value, np.nan)[row], np.nan)

    def _flow_steps(self, inflow: Logged, site_end_s: int) -> tuple[Ints, Ints, Floats]:
        """Each flow's start, end and size. A historian that logs on change reports a stop once, and then nothing."""
        rows, sensor = inflow.rows, inflow.sensor
        time_s, end_s, flow = rows.time_s, _ends_s(rows), np.where(rows.is_idle, 0, np.abs(rows.value))
        if sensor.reading == "flow" and sensor.hold_hours is None:
            is_stopped = pd.Series(flow <= DRIFT_SHARE * self._high_flow(time_s, flow, time_s))
            is_repeated = is_stopped.rolling(_REPEATED_STOPS + 1).sum() > _REPEATED_STOPS
            longest_s = np.where(is_repeated, LONGEST_INTERPOLATED_S, LONGEST_STOP_DAYS * DAY_S)
            held_until_s = np.minimum(np.append(time_s[1:], site_end_s), time_s + longest_s)
            end_s = np.where(is_stopped, np.maximum(end_s, held_until_s), end_s)
        return time_s, end_s, flow

    def _high_flow(self, time_s: Ints, flow: Floats, at_s: Ints) -> Floats:
        return self._remembered(time_s, flow, _HIGH_FLOW_QUANTILE, _SUPPLIED_DAY_QUANTILE, at_s)

    def _low_pressure_m(self, pressure_m: Floats, is_flowing: Flags) -> Floats:
        """The lower quartile while water flows; NaN for a logger that shows next to none."""
        under_supply_m = np.where(is_flowing, pressure_m, np.nan)
        low_m = self._remembered(self.start_s, under_supply_m, _LOW_PRESSURE_QUANTILE, 0.5, self.start_s)
        return np.where(low_m >= _LEAST_USUAL_PRESSURE_M, low_m, np.nan)

    def _remembered(self, time_s: Ints, value: Floats, in_day: float, of_days: float, at_s: Ints) -> Floats:
        """A quantile of each day's values, and then a quantile of those over the days up to each of `at_s`."""
        by_day = pd.Series(value).groupby(np.searchsorted(self._day_edges_s, time_s, "right")).quantile(in_day)
        days = by_day.reindex(range(len(self._day_edges_s) + 1)).rolling(_REMEMBERED_DAYS, min_periods=1)
        return np.asarray(days.quantile(of_days), float)[np.searchsorted(self._day_edges_s, at_s, "right")]


def _ends_s(rows: Converted) -> Ints:
    if not len(rows):
        return rows.time_s
    return np.where(rows.until_s > 0, rows.until_s, sample_ends(rows.time_s, is_frequent=True))
