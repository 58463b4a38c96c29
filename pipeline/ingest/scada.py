"""Brings `scada`, the hourly means and the sensor faults up to date with the raw readings."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.console import progress
from pipeline.days import EPOCH, batches, clock_hours, day_edges_s, day_start_s, hour_starts_s, shift
from pipeline.ingest.raw_readings import take_stale
from pipeline.ingest.scada_restart import totalisers_taken_for_flows, unsettled_since
from pipeline.ingest.shut_offs import ShutOffs, shut_off_rules
from pipeline.ingest.site_span import last_sample_s, result_days
from pipeline.lake import LakeWriter, digest, literal
from pipeline.lake.columns import batches_by_id, instants, labels
from pipeline.site.folder import Site
from pipeline.site.sensor_stretches import SensorStretch, overlapping, sensor_stretches
from schemas.tables.base import ORIGINS
from twin.arrays import Floats
from twin.quality.sensors.conversion import REACH_DAYS, Converted, needs_reach
from twin.quality.sensors.filling import FIRST_WEEK_DAYS, HISTORY_DAYS, WHOLLY_MEASURED_SHARE
from twin.quality.sensors.frozen import COMPARED_DAYS, NO_HABITS, Habits
from twin.quality.sensors.series import Calendar, Window
from twin.quality.sensors.stretches import Stretch
from twin.quality.sensors.validation import (
    FAULT_REASONS,
    Faults,
    Hours,
    Samples,
    Values,
    converted_rows,
    validate_sensor,
)

_CONTEXT_DAYS = 2  # read on either side of a batch, so that a fault across its edge is seen whole
_ROWS_AT_ONCE = 4_000_000
# Validation ignores these keys of a sensor. Of its place it needs to know only when that changed.
_NOT_RULES = {"link", "node", "elevation_m", "accuracy_pct", "area_m2"}
_NO_SAMPLES = Samples(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))
# Each derived table, and how to select it from the columns that validation gives.
_DERIVED = {
    "scada": f"* REPLACE ({list(ORIGINS)}[origin + 1] AS origin)",
    "sensor_hours": "*",
    "sensor_habits": "*, time::DATE AS day",
    "sensor_faults": f"""nullif(file_id, -1) AS file_id, {list(FAULT_REASONS)}[reason + 1] AS reason,
        sensor AS subject, nullif(line, -1) AS line, time, to_timestamp(end_s) AS end_time, "rows",
        if(isnan(reported), 'no samples', 'reported ' || reported) AS detail""",
}

_Sensors = dict[str, list[SensorStretch]]
_SensorRows = Values | Hours | Habits | Faults


def update_scada(site: Site, lake: LakeWriter) -> None:
    sensors, days = sensor_stretches(site.settings), result_days(lake)
    stale, done = take_stale(lake, "scada"), lake.days("sensor_hours")
    if changed := _follow_settings(site, lake, sensors):
        stale = sorted({*stale, *(day for day in days if day >= changed)})
    for name in _DERIVED:
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    if not stale or not days:
        return
    # Estimates draw on earlier days, so all later ones are worked out again; those that come out the same are kept.
    first = shift(min([stale[0], *done[-1:], *set(days).difference(done)]), -_CONTEXT_DAYS)
    had_totalisers = bool(totalisers_taken_for_flows(lake, first))
    if not had_totalisers:
        unsettled = unsettled_since(lake, sensors, shift(first, 1))
        _validate_from(site, lake, days, shift(unsettled, -1), sensors)
    # A totaliser shows itself only in time, so the verdict reaches back to days that were taken for flows.
    if had_totalisers or totalisers_taken_for_flows(lake, first):
        _validate_from(site, lake, days, shift(first, -REACH_DAYS), sensors)


def _follow_settings(site: Site, lake: LakeWriter, sensors: _Sensors) -> date | None:
    """The first day on which the sensors' keys differ from those that they were last validated with."""
    rules: dict[date, list[object]] = defaultdict(list, shut_off_rules(site.settings))
    for tag, stretches in sensors.items():
        for one in stretches:
            keys = one.sensor.model_dump(exclude_defaults=True, exclude=_NOT_RULES)
            rules[one.first].append((tag, keys, one.is_moved, one.is_sole_inflow, one.in_service))
    state, from_the_start = lake.state, digest(rules.pop(date.min, []))
    before, now = state.scada_change_keys, {str(day): digest(own) for day, own in rules.items()}
    changed = [date.fromisoformat(day) for day in before.keys() | now.keys() if before.get(day) != now.get(day)]
    changed += [date.min] * (state.scada_rules_key != from_the_start)
    state.scada_rules_key, state.scada_change_keys = from_the_start, now
    return min(changed, default=None)


def _validate_from(site: Site, lake: LakeWriter, days: list[date], first: date, sensors: _Sensors) -> None:
    if (first - days[0]).days <= 2 * FIRST_WEEK_DAYS:  # the first week is estimated from the second
        first = days[0]
    site_end_s = int(last_sample_s(lake) or 0)
    todo = [day for day in days if day >= first]
    with progress("Validating sensors", len(todo)) as advance:
        for batch in batches(todo, _ROWS_AT_ONCE, lake.row_counts("samples")):
            _Batch(lake, batch, days[0], site_end_s).store(site, sensors)
            advance(len(batch))


class _Batch:
    """Consecutive days, validated together."""

    def __init__(self, lake: LakeWriter, days: list[date], first_day: date, site_end_s: int) -> None:
        self.lake, self.days = lake, days
        in_first_week = (days[0] - first_day).days < FIRST_WEEK_DAYS
        self.first = max(shift(days[0], -_CONTEXT_DAYS), first_day)
        self.last = shift(days[-1], _CONTEXT_DAYS + FIRST_WEEK_DAYS * in_first_week)
        self.history_from = shift(self.first, -HISTORY_DAYS)
        edges_s = day_edges_s(self.history_from, self.last, lake.timezone)
        hours_s = hour_starts_s(self.history_from, self.last, lake.timezone)
        day = np.searchsorted(edges_s, hours_s, "right") - 1
        calendar = Calendar(
            day=day,
            clock=clock_hours(hours_s, lake.timezone),
            is_weekend=(day + self.history_from.weekday()) % 7 >= 5,
            is_first_week=day + (self.history_from - first_day).days < FIRST_WEEK_DAYS,
        )
        self.history_hours_s = hours_s[day < (days[0] - self.history_from).days]
        self.reach = max(shift(self.first, -REACH_DAYS), first_day), shift(self.last, REACH_DAYS)
        reach_edges_s = day_edges_s(*self.reach, lake.timezone)
        self.window = Window(
            edges_s[HISTORY_DAYS:], site_end_s, int((day < HISTORY_DAYS).sum()), calendar, reach_edges_s
        )
        self.site_start_s = day_start_s(first_day, lake.timezone)
        self.start_s, self.end_s = (day_start_s(day, lake.timezone) for day in (days[0], shift(days[-1], 1)))

    def store(self, site: Site, sensors: _Sensors) -> None:
        made: dict[str, list[_SensorRows]] = {name: [] for name in _DERIVED}
        tags = []
        shut_offs = ShutOffs(site, self.lake, (self.first, self.last), self.window, partial(self._converted, sensors))
        for tag, samples in self._samples(sensors):
            habits, history = self._habits.get(tag, NO_HABITS), partial(self._history_of, tag)
            stretches = self._timed(sensors[tag])
            result = validate_sensor(samples, stretches, self.window, habits, history, shut_offs.of_sensor[tag])
            tags.append(tag)
            made["scada"].append(self._without_context(result.values))
            made["sensor_hours"].append(self._without_context(shut_offs.marked(tag, result.hours, self.site_start_s)))
            made["sensor_habits"].append(self._without_context(result.habits))
            made["sensor_faults"].append(self._without_context(result.faults))
        for name, parts in made.items():
            self._replace(name, tags, parts)

    def _converted(self, sensors: _Sensors, tags: list[str]) -> dict[str, Converted]:
        read = self._read(tags, self.reach[0], self.last)
        return {tag: converted_rows(samples, self._timed(sensors[tag]), self.window) for tag, samples in read}

    def _timed(self, stretches: list[SensorStretch]) -> list[Stretch]:
        """Those that bear on these days. Habits are remembered for ever, so the last move always does."""
        first, past = shift(self.first, -REACH_DAYS), shift(self.reach[1], 1)
        near = overlapping(stretches, first, self.reach[1])
        placed = max((one.first for one in stretches if one.is_moved and one.first <= first), default=EPOCH)
        edges = [placed, *(one.first for one in near[1:]), past]
        edges_s = pairwise(day_start_s(day, self.lake.timezone) for day in edges)
        return [
            Stretch(one.sensor, from_s, to_s, one.is_moved, one.is_sole_inflow, one.in_service)
            for one, (from_s, to_s) in zip(near, edges_s, strict=True)
        ]

    def _without_context(self, rows: _SensorRows) -> _SensorRows:
        return rows[(rows.time_s >= self.start_s) & (rows.time_s < self.end_s)]

    def _replace(self, name: str, tags: list[str], parts: list[_SensorRows]) -> None:
        """`parts` has the rows of each of `tags`."""
        if not parts:
            self.lake.replace_days(name, self.days, None)
            return
        columns = {key: np.concatenate([getattr(part, key) for part in parts]) for key in parts[0].columns()}
        sensor = np.repeat(np.arange(len(tags)), [len(part) for part in parts])
        keys = {"sensor": labels(tags, sensor), "time": instants(columns.pop("time_s"))}
        with self.lake.attached("cleaned", pa.table(keys | columns)):
            self.lake.replace_days(name, self.days, f"SELECT {_DERIVED[name]} FROM cleaned")

    def _samples(self, sensors: _Sensors) -> Iterator[tuple[str, Samples]]:
        """Every sensor's samples: those of the window, or for the few that need it, those of its whole reach."""
        edges_s = self.window.day_edges_s[self.window.day_edges_s <= self.window.site_end_s]
        reaching = []
        for tag, samples in self._read(list(sensors), self.first, self.last):
            stretches = overlapping(sensors[tag], self.first, self.last)
            if any(needs_reach(samples.time_s, samples.value, one.sensor, edges_s) for one in stretches):
                reaching.append(tag)
            else:
                yield tag, samples
        yield from self._read(reaching, *self.reach)

    def _read(self, tags: list[str], first: date, last: date) -> Iterator[tuple[str, Samples]]:
        """The winner is first among the samples at one time."""
        if not tags:
            return
        silent = dict.fromkeys(tags)
        sql = f"""SELECT sensor, epoch_us(time) // 1000000 AS time_s, value, file_id, line
            FROM {self.lake.table("samples", first, last)} JOIN {self.lake.table("files")} USING (file_id)
            WHERE sensor IN ({", ".join(map(literal, tags))}) AND time_s <= {self.window.site_end_s}
            ORDER BY sensor, time_s, rank DESC, line DESC, value DESC"""
        for batch in batches_by_id(self.lake, sql):
            edges = np.searchsorted(batch.id_index, np.arange(len(batch.ids) + 1))
            for tag, (start, past) in zip(batch.ids.to_pylist(), pairwise(edges), strict=True):
                del silent[tag]
                yield tag, Samples(**batch.columns)[start:past]
        yield from ((tag, _NO_SAMPLES) for tag in silent)

    @cached_property
    def _habits(self) -> dict[str, Habits]:
        """Each sensor's last few before the window."""
        rows = self.lake.frame(f"""
            SELECT sensor, epoch(day::TIMESTAMPTZ), longest_run_s, usual_run_s, lowest, highest
            FROM (FROM {self.lake.table("sensor_habits", None, shift(self.first, -1))}
                  QUALIFY row_number() OVER (PARTITION BY sensor ORDER BY day DESC) <= {COMPARED_DAYS + 1})
            ORDER BY sensor, day""")
        values = rows.iloc[:, 1:].to_numpy(float)
        return {tag: Habits.from_matrix(values[own]) for tag, own in rows.groupby("sensor").indices.items()}

    @cached_property
    def _history(self) -> pd.DataFrame:
        hours = self.lake.table("sensor_hours", self.history_from, shift(self.days[0], -1))
        rows = self.lake.frame(f"""
            SELECT sensor, epoch(time)::BIGINT AS time_s, value FROM {hours}
            WHERE measured_share > {WHOLLY_MEASURED_SHARE}""")
        return rows.pivot(index="time_s", columns="sensor", values="value").reindex(self.history_hours_s)

    def _history_of(self, tag: str) -> Floats:
        means: Floats = self._history.reindex(columns=[tag])[tag].to_numpy(float)
        return means
