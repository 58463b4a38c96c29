"""Runs the first pass over some days' reads, and stores what it gives."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.days import day_edges_s, shift
from pipeline.ingest.metering.blocks import MeterRows, Meters
from pipeline.lake import LakeWriter
from pipeline.lake.columns import instants, labels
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
_DERIVED = ("use_read", "meter_days", "peer_hours", "key_reads", "superseded_reads")


def first_pass(lake: LakeWriter, days: list[date], meters: Meters) -> None:
    """`days` are consecutive."""
    edges_s = day_edges_s(days[0], days[-1], lake.timezone)
    files = lake.arrays(f"SELECT file_id, rank FROM {lake.table('files')} ORDER BY 1")
    columns = ("time", "value_m3", "span_s", "unit_m3", "file_id", "line")
    reads = MeterRows("reads", _read_files(lake, shift(days[0], -1), shift(days[-1], 1)), columns)
    work = partial(_block, reads=reads, days=days, edges_s=edges_s, file_ids=files["file_id"], ranks=files["rank"])
    made: dict[str, list[pa.Table]] = defaultdict(list)
    peers = np.zeros((2, len(meters.categories), int(edges_s[-1] - edges_s[0]) // HOUR_S), np.int64)
    for tables, counted in threaded(work, meters.blocks(reads.rows)):
        for category, sums in counted:
            peers[:, category] += sums
        for name, parts in tables.items():
            made[name] += parts
    code, hour = np.nonzero(peers[1])
    keys = {"category": labels(meters.categories, code), "time": instants(edges_s[0] + hour * HOUR_S)}
    made["peer_hours"].append(pa.table(keys | {"volume_ml": peers[0, code, hour], "meters": peers[1, code, hour]}))
    for name in _DERIVED:
        lake.replace_days(name, days, pa.concat_tables(made.pop(name)) if made[name] else None)


def _read_files(lake: LakeWriter, first: date, last: date) -> list[Path]:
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


def _block(
    meters: Meters, reads: MeterRows, days: list[date], edges_s: Ints, file_ids: Ints, ranks: Ints
) -> tuple[dict[str, list[pa.Table]], list[tuple[int, Ints]]]:
    """Rows by table, and what the meters add to the peers of their categories."""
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

    edges_h, counted, by_day = (edges_s - edges_s[0]) // HOUR_S, [], []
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
        counted += [(code, sums[:, category == code].sum(axis=1)) for code in np.unique(category).tolist()]
    if by_day:
        tables["meter_days"].append(pa.concat_tables(by_day).combine_chunks())
    tables["key_reads"].append(meters.table_of(Reads.joined(anchors)))
    return tables, counted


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
