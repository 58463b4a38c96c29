"""Runs the third pass over meters' intervals, and gives the rows of `use_filled` and `use_spread`."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields, replace
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.ingest.metering.blocks import Meters
from pipeline.ingest.metering.intervals import PlainSteps, stored_intervals
from pipeline.lake import Lake
from pipeline.lake.columns import instants, labels
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import DAY_S
from twin.arrays import Ints, expand
from twin.quality.meters.filling import CategoryDays, FilledHours, Filler, WeightedIntervals
from twin.quality.meters.peers import Peers
from twin.quality.meters.reads import ML_PER_M3, UNKNOWN, ordering
from twin.quality.meters.spreading import HourRuns

FILLED_LAYERS = ("use_filled", "use_spread")
_COLUMNS = [one.name for one in fields(WeightedIntervals)]
_ROW_ON_DISK = np.dtype([(name, float if name == "level" else np.int64) for name in _COLUMNS])
_DAYS_AT_ONCE = 50_000  # intervals times their days; small enough for the processor's cache to help


@dataclass
class _Waiting:
    """The intervals that touch a batch of days, in the order of meter and time. They wait on disk."""

    days: list[date]
    path: Path
    edges: list[int] = field(default_factory=lambda: [0])  # rows at which one part ends, and with it a meter
    rows: int = 0
    interval_days: int = 0  # of the last part
    lacks_history: bool = False  # some meter does

    def add(self, rows: NDArray[np.void], day_counts: Ints) -> None:
        """`day_counts` are about the days that each interval has within the batch."""
        with self.path.open("ab") as file:
            file.write(rows.tobytes())
        part = (self.interval_days + np.cumsum(day_counts)) // _DAYS_AT_ONCE
        full = np.flatnonzero(np.diff(part, prepend=0))
        self.edges += (self.rows + np.searchsorted(rows["meter"], rows["meter"][full], "right")).tolist()
        self.rows += len(rows)
        self.interval_days = (self.interval_days + int(day_counts.sum())) % _DAYS_AT_ONCE
        self.lacks_history |= bool((np.isnan(rows["level"]) & (rows["volume_ml"] == UNKNOWN)).any())

    def parts(self) -> list[tuple[int, int]]:
        return list(pairwise(sorted({*self.edges, self.rows})))

    def read(self, part: tuple[int, int]) -> WeightedIntervals:
        rows = np.fromfile(self.path, _ROW_ON_DISK, part[1] - part[0], offset=part[0] * _ROW_ON_DISK.itemsize)
        return WeightedIntervals(**{name: np.ascontiguousarray(rows[name]) for name in _COLUMNS})


def filled_batches(
    lake: Lake, meters: Meters, filler: Filler, batches: list[list[date]], site_days: Collection[date]
) -> Iterator[dict[str, pa.Table | None]]:
    """The rows of each batch of consecutive days, by table. One that lies outside `site_days` gets no estimates."""
    for waiting in _share_out(lake, meters, filler.peers, batches, site_days) if batches else []:
        yield _filled(lake, meters, filler, waiting)
        waiting.path.unlink(missing_ok=True)


def _filled(lake: Lake, meters: Meters, filler: Filler, waiting: _Waiting) -> dict[str, pa.Table | None]:
    days, known = waiting.days, None
    if waiting.lacks_history:
        in_intervals = threaded(lambda part: filler.use_in_intervals(waiting.read(part), days), waiting.parts())
        known = sum(in_intervals, filler.regular_use(_category_days(lake, days), days))

    def piece(part: tuple[int, int]) -> dict[str, pa.Table]:
        intervals = waiting.read(part)
        own, meter = np.unique(intervals.meter, return_inverse=True)
        hours, runs = replace(filler, category=filler.category[own]).fill(replace(intervals, meter=meter), days, known)
        ids = meters.ids.take(own)
        return {"use_filled": _hour_rows(hours, ids), "use_spread": _run_rows(runs, ids, days)}

    pieces = list(threaded(piece, waiting.parts()))
    return {name: pa.concat_tables(one[name] for one in pieces) if pieces else None for name in FILLED_LAYERS}


def _hour_rows(hours: FilledHours, ids: pa.Array) -> pa.Table:
    return pa.table(
        {
            "meter_id": labels(ids, hours.meter),
            "time": instants(hours.time_s),
            "volume_m3": hours.volume_ml / ML_PER_M3,
            "origin": labels(ORIGINS, hours.origin),
        }
    )


def _run_rows(runs: HourRuns, ids: pa.Array, days: list[date]) -> pa.Table:
    columns = runs.columns()
    keys = {"meter_id": labels(ids, columns.pop("meter")), "day": pa.array(days).take(columns.pop("day"))}
    # A whole day of them waits in memory to be written.
    narrow = {name: columns[name].astype(np.int16) for name in ("first_hour", "past_hour", "peer_row")}
    return pa.table(keys | columns | narrow | {"origin": labels(ORIGINS, runs.origin)})


def _share_out(
    lake: Lake, meters: Meters, peers: Peers, batches: list[list[date]], site_days: Collection[date]
) -> list[_Waiting]:
    """Reads the intervals once for all batches."""
    stored = stored_intervals(lake, meters, _COLUMNS[1:])
    plain = PlainSteps(lake, [day for days in batches for day in days])
    starts_s = peers.day_edges_s[[(days[0] - peers.days[0]).days for days in batches]]
    ends_s = peers.day_edges_s[[(days[-1] - peers.days[0]).days + 1 for days in batches]]
    takes_estimates = np.array([days[0] in site_days for days in batches])

    def shared_out(block: Meters) -> list[tuple[NDArray[np.void], Ints]]:
        intervals = WeightedIntervals(**stored.read(block.ids))
        intervals = intervals[(intervals.end_s > starts_s[0]) & (intervals.start_s < ends_s[-1])]
        steps = plain.beside(intervals, block.ids)
        weight = peers.weight(peers.row_of(block.categories)[block.category[steps.meter]], steps.start_s, steps.end_s)
        weighted = WeightedIntervals(**steps.columns(), weight=weight, level=np.full(len(steps), np.nan))
        intervals = WeightedIntervals.joined([intervals, weighted])
        intervals = intervals[np.argsort(ordering(intervals.meter, intervals.end_s), kind="stable")]

        first, past = np.searchsorted(ends_s, intervals.start_s, "right"), np.searchsorted(starts_s, intervals.end_s)
        interval, batch = expand(first, np.maximum(past - first, 0))
        wanted = np.flatnonzero(takes_estimates[batch] | (intervals.volume_ml[interval] != UNKNOWN))
        by_batch = wanted[np.argsort(batch[wanted], kind="stable")]
        interval, batch, rows = interval[by_batch], batch[by_batch], np.empty(len(wanted), _ROW_ON_DISK)
        for name, column in intervals.columns().items():
            rows[name] = column[interval]
        rows["meter"] += block.first
        within_s = np.minimum(rows["end_s"], ends_s[batch]) - np.maximum(rows["start_s"], starts_s[batch])
        edges = np.searchsorted(batch, np.arange(1, len(batches)))
        return list(zip(np.split(rows, edges), np.split(within_s // DAY_S + 1, edges), strict=True))

    waiting = [_Waiting(days, lake.scratch / f"intervals{n}") for n, days in enumerate(batches)]
    for parts in threaded(shared_out, meters.blocks(stored.rows + plain.rows)):
        for one, part in zip(waiting, parts, strict=True):
            one.add(*part)
    return waiting


def _category_days(lake: Lake, days: list[date]) -> CategoryDays:
    rows = lake.frame(f"""
        SELECT category, day - DATE '{days[0]}' AS day, sum((volume_m3 * {ML_PER_M3})::BIGINT) AS volume_ml,
            sum(hours)::BIGINT AS hours
        FROM {lake.table("meter_days", days[0], days[-1])}
        JOIN (SELECT DISTINCT meter_id, category FROM {lake.table("meter_ids")}) USING (meter_id) GROUP BY ALL""")
    return CategoryDays(**{name: rows[name].to_numpy() for name in rows})
