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
from pipeline.ingest.metering.peers import HOMES, as_peers
from pipeline.lake import LakeWriter
from pipeline.lake.columns import instants, labels
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Ints
from twin.quality.meters.reads import ML_PER_M3, NEVER_S, SHORT_STEP_S, Points, last_where, preceding
from twin.quality.meters.regular import CONTEXT_AFTER_S, CONTEXT_BEFORE_S, OrdinaryUse, ordinary_use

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
    points = Points(covered=np.zeros(len(columns["meter"]), bool), **columns)
    points, superseded = _one_per_time(points, meters.ids, file_ids, ranks)
    tables: dict[str, list[pa.Table]] = defaultdict(list, superseded_reads=[superseded])

    # A meter that is read by hand or once a day has no ordinary run, and needs no array of hours.
    close = (np.diff(points.time_s) <= SHORT_STEP_S) & (np.diff(points.meter) == 0)
    hourly = np.zeros(len(meters), bool)
    hourly[points.meter[1:][close]] = hourly[points.meter[(points.span_s > 0) & (points.span_s <= SHORT_STEP_S)]] = True
    rare = ~hourly[points.meter]
    keys = [points[rare & (points.time_s >= edges_s[0]) & (points.time_s < edges_s[-1])]]
    points, chosen, number = points[~rare] if rare.any() else points, np.flatnonzero(hourly), np.cumsum(hourly) - 1

    edges, counted, by_day = (edges_s - edges_s[0]) // HOUR_S, [], []
    homes = np.isin(meters.categories, HOMES)
    size = max(_CELLS_AT_ONCE // (int(edges[-1]) + 24), 1)
    for start in range(0, len(chosen), size):
        own = chosen[start : start + size]
        part = points[slice(*np.searchsorted(points.meter, [own[0], own[-1] + 1]))]
        use = ordinary_use(replace(part, meter=number[part.meter] - start), len(own), int(edges_s[0]), int(edges[-1]))
        keys.append(replace(use.keys, meter=own[use.keys.meter]))
        tables["use_read"].append(_hours(use, meters.ids.take(own), edges_s))
        by_day.append(_days(use, meters.ids.take(own), days, edges))
        category = meters.category[own]
        sums = as_peers(use.volume_ml, use.full, homes[category], edges)
        counted += [(code, sums[:, category == code].sum(axis=1)) for code in np.unique(category).tolist()]
    if by_day:
        tables["meter_days"].append(pa.concat_tables(by_day).combine_chunks())
    fields = dict(vars(Points.joined(keys)))
    tables["key_reads"].append(
        pa.table({"meter_id": labels(meters.ids, fields.pop("meter")), "time": instants(fields.pop("time_s"))} | fields)
    )
    return tables, counted


def _one_per_time(points: Points, ids: pa.Array, file_ids: Ints, ranks: Ints) -> tuple[Points, pa.Table]:
    """Of reads at one time, the one from the winning file, and in it the last. The others are listed if they differ."""
    repeat = (points.time_s == preceding(points.time_s, -1)) & (points.meter == preceding(points.meter, -1))
    lost, used_ml = points[:0], points.value_ml[:0]
    if repeat.any():
        rank = ranks[np.searchsorted(file_ids, points.file_id)]
        # A day's total must not take the place of its first hour, as the other hours would count twice.
        group, span_s = np.cumsum(~repeat) - 1, np.where(points.span_s == 0, NEVER_S, points.span_s)
        coarse = span_s > 1.5 * np.minimum.reduceat(span_s, np.flatnonzero(~repeat))[group]
        points = points[np.lexsort((-points.value_ml, -points.line, -rank, coarse, group))]
        winner = last_where(~repeat)
        differs = (points.value_ml != points.value_ml[winner]) & ((points.span_s == 0) == (points.span_s[winner] == 0))
        lost, used_ml, points = points[differs], points.value_ml[winner[differs]], points[~repeat]
    read, used = (pd.Series(values_ml / ML_PER_M3).astype(str) for values_ml in (lost.value_ml, used_ml))
    return points, pa.table(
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


def _hours(use: OrdinaryUse, ids: pa.Array, edges_s: Ints) -> pa.Table:
    hours_s = np.broadcast_to(np.arange(edges_s[0], edges_s[-1], HOUR_S), use.full.shape)
    return pa.table(
        {
            "meter_id": labels(ids, np.repeat(np.arange(len(ids), dtype=np.int32), use.full.sum(axis=1))),
            "time": instants(hours_s[use.full]),
            "volume_m3": use.volume_ml[use.full] / ML_PER_M3,
            "origin": labels(ORIGINS, use.interpolated[use.full]),
        }
    )


def _days(use: OrdinaryUse, ids: pa.Array, days: list[date], edges: Ints) -> pa.Table:
    hours = np.add.reduceat(use.full, edges[:-1], axis=1, dtype=np.int64)
    lowest_ml = np.minimum.reduceat(np.where(use.full, use.volume_ml, np.iinfo(np.int64).max), edges[:-1], axis=1)
    meter, day = np.nonzero(hours)
    return pa.table(
        {
            "meter_id": ids.take(meter),
            "day": pa.array(days).take(day),
            "volume_m3": np.add.reduceat(use.volume_ml, edges[:-1], axis=1)[meter, day] / ML_PER_M3,
            "hours": hours[meter, day],
            "lowest_m3_per_h": lowest_ml[meter, day] / ML_PER_M3,
        }
    )
