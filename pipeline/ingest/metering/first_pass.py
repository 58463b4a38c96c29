"""Runs the first pass over some days' reads, and stores what it gives.

A block of meters needs nothing of any other, so workers may stage blocks ahead of the writer.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.console import log
from pipeline.days import day_edges_s, day_range, shift
from pipeline.ingest.metering.blocks import MeterRows, Meters
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.columns import instants, labels
from pipeline.lake.derivations import VERSIONS
from pipeline.lake.staged import StagedParts
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Ints
from twin.quality.meters.peers import HOMES, peer_contributions
from twin.quality.meters.reads import ML_PER_M3, Reads, one_per_time
from twin.quality.meters.regular import (
    CONTEXT_AFTER_S,
    CONTEXT_BEFORE_S,
    RegularConsumption,
    has_short_steps,
    regular_consumption,
)

_CELLS_AT_ONCE = 200_000  # meters times hours; small enough for the processor's cache to help
# In a row group. The second pass takes months of them for a few thousand meters at a time, and reads groups whole.
_ANCHORS_A_DAY_TOGETHER = 4096
_DERIVED = ("use_read", "meter_days", "peer_hours", "key_reads", "superseded_reads")
_READ_COLUMNS = ("time", "value_m3", "span_s", "unit_m3", "file_id", "line")

_Tables = dict[str, pa.Table]


def first_pass(lake: LakeWriter, days: list[date], meters: Meters) -> None:
    """`days` are consecutive."""
    work = FirstPass(lake, days, meters)
    made: dict[str, list[pa.Table]] = defaultdict(list)
    for tables in work.tables():
        for name, table in tables.items():
            made[name].append(table)
    if made["peer_hours"]:
        made["peer_hours"] = [_summed_over_blocks(made["peer_hours"])]
    for name in _DERIVED:
        lake.replace_days(name, days, pa.concat_tables(made.pop(name)) if made[name] else None)


class FirstPass:
    """Over consecutive `days`. It only reads the lake."""

    def __init__(self, lake: Lake, days: list[date], meters: Meters) -> None:
        self._lake, self._days, self._edges_s = lake, days, day_edges_s(days[0], days[-1], lake.timezone)
        self._context = day_range(shift(days[0], -1), shift(days[-1], 1))
        self._files = lake.arrays(f"SELECT file_id, rank FROM {lake.table('files')} ORDER BY 1")
        self._staged = StagedParts(lake.folder, "meters")
        counts = lake.row_counts("reads")
        self.read_count = sum(counts.get(day, 0) for day in self._context)
        self.blocks = meters.blocks(self.read_count)

    def tables(self) -> Iterator[_Tables]:
        """Of each block in turn: as a worker staged them, or else worked out now."""
        folders = {block.first: self._find(block) for block in self.blocks}
        if count := sum(map(bool, folders.values())):
            log.info("Workers have staged %d of %d blocks of meters from %s.", count, len(folders), self._days[0])
        reads = None if all(folders.values()) else self._reads()

        def of_block(block: Meters) -> _Tables:
            if folder := folders[block.first]:
                return {path.name: _load(path) for path in folder.iterdir()}
            assert reads is not None
            return self._work_out(block, reads)

        return threaded(of_block, self.blocks)

    def stage(self, blocks: Sequence[Meters]) -> int:
        """Gives the number that were not staged already."""
        if not (blocks := [block for block in blocks if not self._find(block)]):
            return 0
        made = threaded(partial(self._work_out, reads=self._reads()), blocks)
        for block, tables in zip(blocks, made, strict=True):
            with self._staged.staging(self._inputs(block)) as folder:
                for name, table in tables.items():
                    _save(folder / name, table)
        return len(blocks)

    def _find(self, block: Meters) -> Path | None:
        return self._staged.find(self._inputs(block)) if self._staged else None

    def _inputs(self, block: Meters) -> object:
        return self._shared_inputs, block.first, len(block)

    @cached_property
    def _shared_inputs(self) -> str:
        """Only the order of the meters' files counts, so that telemetry which arrives meanwhile spoils nothing."""
        lake = self._lake
        reads = lake.digests("reads")
        return digest(
            (VERSIONS["consumption"], lake.timezone, self._days),
            [reads.get(str(day)) for day in self._context],
            lake.rows(f"SELECT file_id FROM {lake.table('files')} WHERE kind = 'amr' ORDER BY rank"),
            (lake.digests("register"), lake.digests("meter_ids")),
        )

    def _reads(self) -> MeterRows:
        return MeterRows("reads", _read_files(self._lake, self._context[0], self._context[-1]), _READ_COLUMNS)

    def _work_out(self, block: Meters, reads: MeterRows) -> _Tables:
        return _block(block, reads, self._days, self._edges_s, self._files["file_id"], self._files["rank"])


def _save(path: Path, table: pa.Table) -> None:
    """Arrow's stream format keeps each chunk and its codes as they are, and costs little more than a copy."""
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.OSFile(str(path), "wb") as file, pa.ipc.new_stream(file, table.schema, options=options) as writer:
        writer.write_table(table)


def _load(path: Path) -> pa.Table:
    with pa.OSFile(str(path)) as file:
        return pa.ipc.open_stream(file).read_all()


def _summed_over_blocks(peer_hours: list[pa.Table]) -> pa.Table:
    keys, sums = ["category", "time"], ["volume_ml", "meters"]
    summed = pa.concat_tables(peer_hours).group_by(keys).aggregate([(name, "sum") for name in sums])
    return summed.rename_columns({f"{name}_sum": name for name in sums}).sort_by([(key, "ascending") for key in keys])


def _read_files(lake: Lake, first: date, last: date) -> list[Path]:
    """The files of these days' reads, or a copy with the register's ids where the files spell some otherwise."""
    aliases = f"(SELECT reported_id, meter_id FROM {lake.table('meter_ids')} WHERE reported_id <> meter_id)"
    if not lake.rows(f"FROM {aliases} LIMIT 1"):
        return lake.paths("reads", first, last)
    path = lake.scratch_parquet(
        "matched_reads",
        f"""
        SELECT reads.* REPLACE (coalesce(aliases.meter_id, reads.meter_id) AS meter_id)
        FROM {lake.table("reads", first, last)} AS reads LEFT JOIN {aliases} AS aliases
        ON reads.meter_id = reported_id ORDER BY 1, 2""",
    )
    return [path]


def _block(meters: Meters, reads: MeterRows, days: list[date], edges_s: Ints, file_ids: Ints, ranks: Ints) -> _Tables:
    """Rows by table. Those of `peer_hours` are what these meters add to the peers of their categories."""
    columns = reads.read(meters.ids, (edges_s[0] - CONTEXT_BEFORE_S, edges_s[-1] + CONTEXT_AFTER_S))
    raw = Reads(covered=np.zeros(len(columns["meter"]), bool), **columns)
    kept, superseded, winner_ml = one_per_time(raw, file_ids, ranks)
    tables: dict[str, list[pa.Table]] = defaultdict(list)
    tables["superseded_reads"].append(_superseded(superseded, winner_ml, meters.ids))

    is_hourly = has_short_steps(kept, len(meters))
    is_seldom_read = ~is_hourly[kept.meter]
    anchors = [kept[is_seldom_read & (kept.time_s >= edges_s[0]) & (kept.time_s < edges_s[-1])]]
    hourly_reads = kept[~is_seldom_read] if is_seldom_read.any() else kept
    hourly_meters, index_among_hourly = np.flatnonzero(is_hourly), np.cumsum(is_hourly) - 1

    # The day after the newest reads is out of date too, but usually none reaches into it, and it needs no array.
    last_s = (hourly_reads.time_s + hourly_reads.span_s).max(initial=edges_s[0])
    edges_s = edges_s[: np.searchsorted(edges_s, last_s, "right") + 1]
    edges_h, by_day = (edges_s - edges_s[0]) // HOUR_S, []
    peers = np.zeros((2, len(meters.categories), edges_h[-1]), np.int64)
    is_home = np.isin(meters.categories, HOMES)
    meters_at_once = max(_CELLS_AT_ONCE // (int(edges_h[-1]) + 24), 1)
    for start in range(0, len(hourly_meters), meters_at_once):
        own = hourly_meters[start : start + meters_at_once]
        part = hourly_reads[slice(*np.searchsorted(hourly_reads.meter, [own[0], own[-1] + 1]))]
        part = replace(part, meter=index_among_hourly[part.meter] - start)
        regular = regular_consumption(part, len(own), int(edges_s[0]), int(edges_h[-1]))
        anchors.append(replace(regular.anchors, meter=own[regular.anchors.meter]))
        tables["use_read"].append(_hours(regular, meters.ids.take(own), edges_s))
        by_day.append(_days(regular, meters.ids.take(own), days, edges_h))
        category = meters.category[own]
        sums = peer_contributions(regular.volume_ml, regular.full, is_home[category], edges_h)
        for code in np.unique(category):
            peers[:, code] += sums[:, category == code].sum(axis=1)
    if by_day:
        tables["meter_days"].append(pa.concat_tables(by_day).combine_chunks())
    anchor_rows = meters.table_of(Reads.joined(anchors))
    tables["key_reads"].append(
        pa.Table.from_batches(anchor_rows.to_batches(_ANCHORS_A_DAY_TOGETHER * len(days)), anchor_rows.schema)
    )
    tables["peer_hours"].append(_peer_hours(peers, meters.categories, int(edges_s[0])))
    return {name: pa.concat_tables(parts) for name, parts in tables.items()}


def _peer_hours(peers: Ints, categories: list[str], start_s: int) -> pa.Table:
    volume_ml, meters = peers
    code, hour = np.nonzero(meters)
    keys = {"category": pa.array(categories, pa.string()).take(code), "time": instants(start_s + hour * HOUR_S)}
    return pa.table(keys | {"volume_ml": volume_ml[code, hour], "meters": meters[code, hour]})


def _superseded(lost: Reads, winner_ml: Ints, ids: pa.Array) -> pa.Table:
    read, used = (pd.Series(values_ml / ML_PER_M3).astype(str) for values_ml in (lost.value_ml, winner_ml))
    return pa.table(
        {
            "file_id": lost.file_id,
            "reason": labels(["superseded"], np.zeros(len(lost))),
            "subject": labels(ids, lost.meter),
            "line": lost.line,
            "time": instants(lost.time_s),
            "end_time": instants(lost.time_s),
            "rows": np.ones(len(lost), np.int64),
            "detail": pa.array("read " + read + " m3: replaced by " + used + " m3", pa.string()),
        }
    )


def _hours(regular: RegularConsumption, ids: pa.Array, edges_s: Ints) -> pa.Table:
    hours_s = np.broadcast_to(np.arange(edges_s[0], edges_s[-1], HOUR_S), regular.full.shape)
    return pa.table(
        {
            "meter_id": labels(ids, np.repeat(np.arange(len(ids), dtype=np.int32), regular.full.sum(axis=1))),
            "time": instants(hours_s[regular.full]),
            "volume_m3": regular.volume_ml[regular.full] / ML_PER_M3,
            "origin": labels(ORIGINS, regular.interpolated[regular.full]),
        }
    )


def _days(regular: RegularConsumption, ids: pa.Array, days: list[date], edges_h: Ints) -> pa.Table:
    hours = np.add.reduceat(regular.full, edges_h[:-1], axis=1, dtype=np.int64)
    lowest_ml = np.minimum.reduceat(
        np.where(regular.full, regular.volume_ml, np.iinfo(np.int64).max), edges_h[:-1], axis=1
    )
    meter, day = np.nonzero(hours)
    return pa.table(
        {
            "meter_id": ids.take(meter),
            "day": pa.array(days).take(day),
            "volume_m3": np.add.reduceat(regular.volume_ml, edges_h[:-1], axis=1)[meter, day] / ML_PER_M3,
            "hours": hours[meter, day],
            "lowest_m3_per_h": lowest_ml[meter, day] / ML_PER_M3,
        }
    )
