"""Runs the third pass over meters' intervals, and gives the rows of `use_filled`."""

from collections.abc import Collection, Iterator
from dataclasses import fields
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.ingest.metering.blocks import Meters
from pipeline.ingest.metering.intervals import PlainSteps, stored_intervals
from pipeline.lake import Lake
from pipeline.lake.columns import instants, labels
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from twin.arrays import expand
from twin.quality.meters.filling import CategoryDays, Filler, WeightedIntervals
from twin.quality.meters.peers import Peers
from twin.quality.meters.reads import ML_PER_M3, UNKNOWN, ordering

_COLUMNS = [field.name for field in fields(WeightedIntervals)]
_ROW_ON_DISK = np.dtype([(name, float if name == "level" else np.int64) for name in _COLUMNS])


def filled_batches(
    lake: Lake, meters: Meters, filler: Filler, batches: list[list[date]], site_days: Collection[date]
) -> Iterator[pa.Table]:
    """A table for each batch of consecutive days. One that lies outside `site_days` gets no estimates."""
    if not batches:
        return
    for days, intervals in zip(batches, _intervals_by_batch(lake, meters, filler.peers, batches), strict=True):
        wanted = intervals if days[0] in site_days else intervals[intervals.volume_ml != UNKNOWN]
        yield _filled_rows(lake, meters, filler, wanted, days)


def _filled_rows(
    lake: Lake, meters: Meters, filler: Filler, intervals: WeightedIntervals, days: list[date]
) -> pa.Table:
    hours = filler.hours(intervals, days, partial(_category_days, lake, days))
    return pa.table(
        {
            "meter_id": labels(meters.ids, hours.meter),
            "time": instants(hours.time_s),
            "volume_m3": hours.volume_ml / ML_PER_M3,
            "origin": labels(ORIGINS, hours.origin),
        }
    )


def _intervals_by_batch(
    lake: Lake, meters: Meters, peers: Peers, batches: list[list[date]]
) -> Iterator[WeightedIntervals]:
    """The intervals that touch each batch, in the order of meter and time. They are read once, and wait on disk."""
    stored = stored_intervals(lake, meters, _COLUMNS[1:])
    starts_s = peers.day_edges_s[[(days[0] - peers.days[0]).days for days in batches]]
    ends_s = peers.day_edges_s[[(days[-1] - peers.days[0]).days + 1 for days in batches]]
    plain = PlainSteps(lake, [day for days in batches for day in days])

    def shared_out(block: Meters) -> list[NDArray[np.void]]:
        intervals = WeightedIntervals(**stored.read(block.ids))
        steps = plain.beside(intervals, block.ids)
        weight = peers.weight(peers.row_of(block.categories)[block.category[steps.meter]], steps.start_s, steps.end_s)
        weighted = WeightedIntervals(**steps.columns(), weight=weight, level=np.full(len(steps), np.nan))
        intervals = WeightedIntervals.joined([intervals, weighted])
        intervals = intervals[np.argsort(ordering(intervals.meter, intervals.end_s), kind="stable")]
        first, past = np.searchsorted(ends_s, intervals.start_s, "right"), np.searchsorted(starts_s, intervals.end_s)
        interval, batch = expand(first, np.maximum(past - first, 0))
        by_batch, rows = interval[np.argsort(batch, kind="stable")], np.empty(len(interval), _ROW_ON_DISK)
        for name, column in intervals.columns().items():
            rows[name] = column[by_batch]
        rows["meter"] += block.first
        return np.split(rows, np.cumsum(np.bincount(batch, minlength=len(starts_s)))[:-1])

    paths = [lake.scratch / f"intervals{n}" for n in range(len(starts_s))]
    for parts in threaded(shared_out, meters.blocks(stored.rows + plain.rows)):
        for path, rows in zip(paths, parts, strict=True):
            with path.open("ab") as file:
                file.write(rows.tobytes())
    for path in paths:
        rows = np.fromfile(path, _ROW_ON_DISK)
        yield WeightedIntervals(**{name: rows[name] for name in _COLUMNS})
        path.unlink()


def _category_days(lake: Lake, days: list[date]) -> CategoryDays:
    rows = lake.frame(f"""
        SELECT category, day - DATE '{days[0]}' AS day, sum((volume_m3 * {ML_PER_M3})::BIGINT) AS volume_ml,
            sum(hours)::BIGINT AS hours
        FROM {lake.table("meter_days", days[0], days[-1])}
        JOIN (SELECT DISTINCT meter_id, category FROM {lake.table("meter_ids")}) USING (meter_id) GROUP BY ALL""")
    return CategoryDays(**{name: rows[name].to_numpy() for name in rows})
