"""Brings `scada`, the hourly means and the sensor faults up to date with the reported samples."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.console import progress
from pipeline.days import batches, clock_hours, day_edges_s, day_start_s, hour_starts_s, shift, site_days
from pipeline.ingest.raw_readings import take_stale
from pipeline.lake import LakeWriter, digest
from pipeline.lake.columns import batches_by_id, instants, labels
from pipeline.site.folder import Site
from schemas.settings.site import Sensor
from schemas.tables.base import ORIGINS
from twin.arrays import Floats, Ints, cut, spans_of
from twin.quality.sensors.faults import GOOD, REASONS, Habits, frozen, habits_of, impossible, spikes
from twin.quality.sensors.filling import (
    HISTORY_DAYS,
    Window,
    edge_values,
    filled,
    gaps_between,
    hourly_means,
    sample_ends,
)

Columns = dict[str, NDArray[Any]]

_CONTEXT_DAYS = 2
_FIRST_WEEK = 7  # with no earlier days to go by, these are estimated from later ones
_ROWS_AT_ONCE = 4_000_000
_FAULTS = (*REASONS, "gap", "superseded")
_NO_SAMPLES: Columns = {name: np.zeros(0, np.int64) for name in ("time_s", "value", "file_id", "line")}
_DERIVED = ("scada", "sensor_hours", "sensor_habits", "sensor_faults")


def update_scada(site: Site, lake: LakeWriter) -> None:
    settings, days = site.settings, site_days(lake.days("samples"))
    sole = {d.inflows[0] for d in settings.district.values() if len(d.inflows) == 1 and not d.tanks}
    stale, done = take_stale(lake, "scada"), lake.days("sensor_hours")
    rules = digest(
        [(tag, s.measures, s.unit, s.minimum, s.maximum, s.drives, tag in sole) for tag, s in settings.sensor.items()]
    )
    if lake.state.scada_rules_key != rules:
        stale, lake.state.scada_rules_key = days, rules
    for name in _DERIVED:
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    if not stale or not days:
        return
    # Estimates draw on earlier days, so all later ones are worked out again; those that come out the same are kept.
    first = shift(min([stale[0], *done[-1:], *set(days).difference(done)]), -_CONTEXT_DAYS)
    if (first - days[0]).days <= 2 * _FIRST_WEEK:
        first = days[0]
    frontier_s = int(lake.rows(f"SELECT epoch(max(time)) FROM {lake.table('samples', days[-1])}")[0][0])
    todo = [day for day in days if day >= first]
    with progress("Validating sensors", len(todo)) as advance:
        for batch in batches(todo, _ROWS_AT_ONCE, lake.row_counts("samples")):
            _Batch(lake, batch, days[0], frontier_s).store(settings.sensor, sole)
            advance(len(batch))


class _Batch:
    def __init__(self, lake: LakeWriter, days: list[date], first_day: date, frontier_s: int) -> None:
        self.lake, self.days = lake, days
        early = (days[0] - first_day).days < _FIRST_WEEK
        self.first = max(shift(days[0], -_CONTEXT_DAYS), first_day)
        self.last = shift(days[-1], _CONTEXT_DAYS + _FIRST_WEEK * early)
        self.history_from = shift(self.first, -HISTORY_DAYS)
        edges_s = day_edges_s(self.history_from, self.last, lake.timezone)
        hours_s = hour_starts_s(self.history_from, self.last, lake.timezone)
        day = np.searchsorted(edges_s, hours_s, "right") - 1
        calendar = {
            "day": day,
            "clock": clock_hours(hours_s, lake.timezone),
            "weekend": (day + self.history_from.weekday()) % 7 >= 5,
            "early": day + (self.history_from - first_day).days < _FIRST_WEEK,
        }
        self.history_hours_s = hours_s[day < HISTORY_DAYS]
        self.window = Window(edges_s[HISTORY_DAYS:], frontier_s, len(self.history_hours_s), pd.DataFrame(calendar))
        self.start_s, self.end_s = (day_start_s(day, lake.timezone) for day in (days[0], shift(days[-1], 1)))

    def store(self, sensors: dict[str, Sensor], sole_inflows: set[str]) -> None:
        made: dict[str, list[Columns]] = defaultdict(list)
        place = {tag: n for n, tag in enumerate(sensors)}
        for tag, samples in self._samples(sensors):
            for name, columns in self._clean(tag, sensors[tag], samples, tag in sole_inflows):
                own = (columns["time_s"] >= self.start_s) & (columns["time_s"] < self.end_s)
                made[name].append({k: v[own] for k, v in columns.items()} | {"sensor": np.full(own.sum(), place[tag])})
        selects = {
            "scada": f"* REPLACE ({list(ORIGINS)}[origin + 1] AS origin)",
            "sensor_hours": "*",
            "sensor_habits": "*, time::DATE AS day",
            "sensor_faults": f"""nullif(file_id, -1) AS file_id, {list(_FAULTS)}[reason + 1] AS reason,
                sensor AS subject, nullif(line, -1) AS line, time, to_timestamp(end_s) AS end_time, "rows",
                if(isnan(reported), 'no samples', 'reported ' || reported) AS detail""",
        }
        for name, select in selects.items():
            if not made[name]:
                self.lake.replace_days(name, self.days, None)
                continue
            columns = {key: np.concatenate([part[key] for part in made[name]]) for key in made[name][0]}
            keys = {"sensor": labels(list(sensors), columns.pop("sensor")), "time": instants(columns.pop("time_s"))}
            with self.lake.attached("cleaned", pa.table(keys | columns)):
                self.lake.replace_days(name, self.days, f"SELECT {select} FROM cleaned")

    def _samples(self, sensors: dict[str, Sensor]) -> Iterator[tuple[str, Columns]]:
        """Every sensor's samples, the winner first among those at one time."""
        silent = dict.fromkeys(sensors)
        sql = f"""SELECT sensor, epoch_us(time) // 1000000 AS time_s, value, file_id, line
            FROM {self.lake.table("samples", self.first, self.last)} JOIN {self.lake.table("files")} USING (file_id)
            ORDER BY sensor, time_s, rank DESC, line DESC, value DESC"""
        for batch in batches_by_id(self.lake, sql):
            edges = np.searchsorted(batch.id_index, np.arange(len(batch.ids) + 1))
            for tag, (a, b) in zip(batch.ids.to_pylist(), pairwise(edges), strict=True):
                if tag in silent:
                    del silent[tag]
                    yield tag, {name: column[a:b] for name, column in batch.columns.items()}
        yield from ((tag, _NO_SAMPLES) for tag in silent)

    def _clean(self, tag: str, sensor: Sensor, samples: Columns, sole_inflow: bool) -> Iterator[tuple[str, Columns]]:
        window = self.window
        winner = np.diff(samples["time_s"], prepend=-1) != 0
        lost = np.flatnonzero(samples["value"] != samples["value"][winner][np.cumsum(winner) - 1])
        at_s = samples["time_s"][lost]
        yield "sensor_faults", _faults("superseded", samples, lost, at_s, at_s, np.ones_like(lost))
        samples = {name: column[winner] for name, column in samples.items()}
        time_s, reported = samples["time_s"], samples["value"] * sensor.factor()

        reason = impossible(samples["value"], sensor)
        good = np.flatnonzero(reason == GOOD)
        reason[good[spikes(time_s[good], reported[good], window.day_edges_s, sensor)]] = REASONS.index("spike")
        good = np.flatnonzero(reason == GOOD)
        seen = habits_of(time_s[good], reported[good], window.day_edges_s)
        known = np.vstack([self._habits.get(tag, seen[:0]), seen])
        habits = Habits(known[:, 0].astype(np.int64), *known[:, 1:].T)
        reason[good[frozen(time_s[good], reported[good], habits, sensor, sole_inflow)]] = REASONS.index("frozen")
        names = ("time_s", "longest_run_s", "usual_run_s", "lowest", "highest")
        yield "sensor_habits", dict(zip(names, seen.T, strict=True))

        end_s = sample_ends(time_s, np.searchsorted(habits.day_start_s, time_s, "right") > 0)
        yield from (("sensor_faults", faults) for faults in self._fault_runs(samples, reason, end_s))
        history = None if sensor.measures == "level" else partial(self._history_of, tag)
        series = filled(time_s, end_s, np.where(reason == GOOD, reported, np.nan), window, history)
        rows = {"time_s": series.time_s, "value": series.value, "origin": series.origin}
        rows["reported_value"] = np.append(reported, np.nan)[series.sample]
        yield "scada", {name: column[(series.sample >= 0) | ~np.isnan(series.value)] for name, column in rows.items()}
        mean, measured, interpolated = hourly_means(series, window)
        edges = np.full(len(mean) + 1, np.nan)
        if sensor.measures != "flow":  # a pressure logger may stand at a tank
            edges, guessed = edge_values(series, window)
            if sensor.measures == "level":
                measured[guessed[1:]] = interpolated[guessed[1:]] = 0
        hours = {"time_s": window.hour_edges_s[:-1], "value": mean, "start_value": edges[:-1], "end_value": edges[1:]}
        yield "sensor_hours", hours | {"measured_share": measured, "interpolated_share": interpolated}

    def _fault_runs(self, samples: Columns, reason: Ints, end_s: Ints) -> Iterator[Columns]:
        time_s, edges_s = samples["time_s"], self.window.day_edges_s
        for code in np.unique(reason[reason != GOOD]):
            first, past = spans_of(reason == code)
            _, _, from_s, to_s = cut(time_s[first], end_s[past - 1], edges_s)
            first, past = np.searchsorted(time_s, from_s), np.searchsorted(time_s, to_s)
            yield _faults(REASONS[code], samples, np.where(past > first, first, first - 1), from_s, to_s, past - first)
        following, from_s, to_s = gaps_between(time_s, end_s, self.window)
        if len(time_s):
            # A sensor that samples a little later or earlier than the others has no gap at the record's ends.
            edge = (following == 0) | (following == len(time_s))
            slack_s = (end_s - time_s)[np.minimum(following, len(time_s) - 1)]
            real = ~edge | (np.bincount(following, to_s - from_s)[following] >= slack_s)
            following, from_s, to_s = following[real], from_s[real], to_s[real]
        before = np.where(np.r_[-1, end_s][following] == from_s, following - 1, -1)
        gaps = _faults("gap", samples, before, from_s, to_s, np.zeros_like(before))
        yield gaps | {"reported": np.full(len(before), np.nan)}

    @cached_property
    def _habits(self) -> dict[str, Floats]:
        """Each sensor's last few before the window."""
        rows = self.lake.frame(f"""
            SELECT sensor, epoch(day::TIMESTAMPTZ), longest_run_s, usual_run_s, lowest, highest
            FROM (FROM {self.lake.table("sensor_habits", None, shift(self.first, -1))}
                  QUALIFY row_number() OVER (PARTITION BY sensor ORDER BY day DESC) <= 4) ORDER BY sensor, day""")
        values = rows.iloc[:, 1:].to_numpy(float)
        return {tag: values[places] for tag, places in rows.groupby("sensor").indices.items()}

    @cached_property
    def _history(self) -> pd.DataFrame:
        hours = self.lake.table("sensor_hours", self.history_from, shift(self.first, -1))
        rows = self.lake.frame(
            f"SELECT sensor, epoch(time)::BIGINT AS time_s, value FROM {hours} WHERE measured_share > 0.99"
        )
        return rows.pivot(index="time_s", columns="sensor", values="value").reindex(self.history_hours_s)

    def _history_of(self, tag: str) -> Floats:
        means: Floats = self._history.reindex(columns=[tag])[tag].to_numpy(float)
        return means


def _faults(reason: str, samples: Columns, sample: Ints, from_s: Ints, to_s: Ints, rows: Ints) -> Columns:
    """`sample` shows where each fault is in the files; -1 for nowhere."""
    return {
        "reason": np.full(len(sample), _FAULTS.index(reason)),
        "time_s": from_s,
        "end_s": to_s,
        "rows": rows,
        "file_id": np.append(samples["file_id"], -1)[sample],
        "line": np.append(samples["line"], -1)[sample],
        "reported": np.append(samples["value"], np.nan)[sample],
    }
