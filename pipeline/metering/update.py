"""Brings `consumption` up to date with the reads, touching only the days that changed."""

from collections import defaultdict
from dataclasses import asdict
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.console import progress
from pipeline.days import HOUR_S, batches, day_edges_s, day_of, day_start_s, shift
from pipeline.ingest.record import take_stale
from pipeline.lake import Lake, LakeWriter, digest, empty
from pipeline.metering.filling import filled_hours
from pipeline.metering.gaps import update_gaps
from pipeline.metering.ordinary import CONTEXT_AFTER_S, CONTEXT_BEFORE_S, OrdinaryUse, ordinary_use
from pipeline.metering.peers import HOMES, as_peers, load_peers
from pipeline.metering.points import ML_PER_M3, Points, last_where, preceding
from pipeline.subjects import Batch, Ints, by_subject, instants, labels
from schemas.tables.base import ORIGINS

_ROWS_AT_ONCE = 22_000_000
_FILLED_ROWS_AT_ONCE = 4_000_000
_CELLS_AT_ONCE = 500_000  # meters times hours; small enough for the processor's cache to help
_DERIVED = ("use_read", "meter_days", "peer_hours", "key_reads", "superseded_reads")


def update_consumption(lake: LakeWriter) -> None:
    stale = take_stale(lake, "amr")
    counts = lake.row_counts("reads")
    if not counts and not lake.digests("key_reads"):
        return
    days = {shift(day, n) for day in stale for n in (-1, 0, 1)}
    if days:
        categories = lake.frame(f"SELECT DISTINCT meter_id, category FROM {lake.table('meter_ids')}")
        category = categories.set_index("meter_id")["category"].astype("category")
        with progress("Validating meter reads", len(days)) as advance:
            for batch in batches(days, _ROWS_AT_ONCE, counts):
                _first_pass(lake, batch, category)
                advance(len(batch))
    _fill_gaps(lake, min(days, default=None))


def _first_pass(lake: LakeWriter, days: list[date], category: pd.Series) -> None:
    edges_s = day_edges_s(days[0], days[-1], lake.timezone)
    hours = int(edges_s[-1] - edges_s[0]) // HOUR_S
    files = lake.con.execute(f"SELECT file_id, rank FROM {lake.table('files')} ORDER BY 1").fetchnumpy()
    made: dict[str, list[pa.Table]] = defaultdict(list)
    peers = np.zeros((2, len(category.cat.categories), hours), np.int64)
    for batch in by_subject(lake, _reads_sql(lake, days, edges_s), _CELLS_AT_ONCE // (hours + 24)):
        points = Points(batch.subject, covered=np.zeros(len(batch.subject), bool), **batch.columns)
        points, superseded = _one_per_time(points, batch, files["file_id"], files["rank"])
        use = ordinary_use(points, len(batch.ids), int(edges_s[0]), hours)
        made["superseded_reads"].append(superseded)
        for name, table in _tables(use, batch.ids, days, edges_s).items():
            made[name].append(table)
        codes = category.cat.codes.reindex(batch.ids.to_pandas()).to_numpy()
        homes = np.isin(codes, np.flatnonzero(category.cat.categories.isin(HOMES)))
        counted = as_peers(use.volume_ml, use.full, homes, (edges_s - edges_s[0]) // HOUR_S)
        for code in np.unique(codes):
            peers[:, code] += counted[:, codes == code].sum(axis=1)
    code, hour = np.nonzero(peers[1])
    made["peer_hours"].append(
        pa.table(
            {
                "category": labels(list(category.cat.categories), code),
                "time": instants(edges_s[0] + hour * HOUR_S),
                "volume_ml": peers[0, code, hour],
                "meters": peers[1, code, hour],
            }
        )
    )
    for name in _DERIVED:
        lake.replace_days(name, days, pa.concat_tables(made.pop(name)) if made[name] else None)


def _reads_sql(lake: Lake, days: list[date], edges_s: Ints) -> str:
    reads = lake.table("reads", shift(days[0], -1), shift(days[-1], 1))
    aliases = f"(SELECT reported_id, meter_id FROM {lake.table('meter_ids')} WHERE reported_id <> meter_id)"
    if lake.rows(f"FROM {aliases} LIMIT 1"):
        reads = f"""(SELECT reads.* REPLACE (coalesce(aliases.meter_id, reads.meter_id) AS meter_id)
            FROM {reads} AS reads LEFT JOIN {aliases} AS aliases ON reads.meter_id = reported_id)"""
    return f"""
        SELECT meter_id, epoch_us(time) // 1000000 AS time_s, (value_m3 * {ML_PER_M3})::BIGINT AS value_ml, span_s,
            unit_m3, file_id, line
        FROM {reads} WHERE time BETWEEN to_timestamp({edges_s[0] - CONTEXT_BEFORE_S})
            AND to_timestamp({edges_s[-1] + CONTEXT_AFTER_S})
        ORDER BY meter_id, time_s"""


def _one_per_time(points: Points, batch: Batch, file_ids: Ints, ranks: Ints) -> tuple[Points, pa.Table]:
    """Of reads at one time, the one from the winning file, and in it the last. The others are listed if they differ."""
    repeat = (points.time_s == preceding(points.time_s, -1)) & (points.meter == preceding(points.meter, -1))
    if repeat.any():
        rank = ranks[np.searchsorted(file_ids, points.file_id)]
        points = points[np.lexsort((-points.value_ml, -points.line, -rank, points.span_s == 0, np.cumsum(~repeat)))]
    winner = last_where(~repeat)
    differs = (points.value_ml != points.value_ml[winner]) & ((points.span_s == 0) == (points.span_s[winner] == 0))
    lost, used_m3 = points[differs], points.value_ml[winner[differs]] / ML_PER_M3
    detail = (
        "read "
        + pd.Series(lost.value_ml / ML_PER_M3).astype(str)
        + " m3: replaced by "
        + pd.Series(used_m3).astype(str)
        + " m3"
    )
    superseded = pa.table(
        {
            "file_id": lost.file_id,
            "reason": labels(["superseded"], np.zeros(len(lost))),
            "subject": labels(batch.ids, lost.meter),
            "line": lost.line,
            "time": instants(lost.time_s),
            "end_time": instants(lost.time_s),
            "rows": np.ones(len(lost), np.int64),
            "detail": pa.array(detail, pa.string()),
        }
    )
    return points[~repeat] if repeat.any() else points, superseded


def _tables(use: OrdinaryUse, ids: pa.Array, days: list[date], edges_s: Ints) -> dict[str, pa.Table]:
    meter, hour = np.nonzero(use.full)
    starts = (edges_s[:-1] - edges_s[0]) // HOUR_S
    hours = np.add.reduceat(use.full, starts, axis=1, dtype=np.int64)
    lowest_ml = np.minimum.reduceat(np.where(use.full, use.volume_ml, np.iinfo(np.int64).max), starts, axis=1)
    owner, day = np.nonzero(hours)
    keys = asdict(use.keys)
    return {
        "use_read": pa.table(
            {
                "meter_id": labels(ids, meter),
                "time": instants(edges_s[0] + hour * HOUR_S),
                "volume_m3": use.volume_ml[use.full] / ML_PER_M3,
                "origin": labels(ORIGINS, use.interpolated[use.full]),
            }
        ),
        "meter_days": pa.table(
            {
                "meter_id": labels(ids, owner),
                "day": pa.array(days).take(day),
                "volume_m3": np.add.reduceat(use.volume_ml, starts, axis=1)[owner, day] / ML_PER_M3,
                "hours": hours[owner, day],
                "lowest_m3_per_h": lowest_ml[owner, day] / ML_PER_M3,
            }
        ),
        "key_reads": pa.table(
            {"meter_id": labels(ids, keys.pop("meter")), "time": instants(keys.pop("time_s"))} | keys
        ),
    }


def _fill_gaps(lake: LakeWriter, first_stale: date | None) -> None:
    key_days, sample_days = lake.days("key_reads"), lake.days("samples")
    if not key_days:
        lake.replace_days("use_filled", lake.days("use_filled"), None)
        for name in ("meter_gaps", "meter_faults"):
            lake.replace(name, f"FROM {empty(name)}")
        lake.state.pop("filled", None)
        return
    # Meters are estimated up to the site's latest reading, and on the days that have any.
    ends = [
        f"SELECT epoch(max(time + to_seconds(span_s * (value_ml >= 0)::INT))) "
        f"FROM {lake.table('key_reads')} WHERE span_s > 0"
    ]
    ends.append(f"SELECT epoch(max(time)) FROM {lake.table('key_reads', key_days[-1])}")
    if sample_days:
        ends.append(f"SELECT epoch(max(time)) + 1 FROM {lake.table('samples', sample_days[-1])}")
    latest_s = int(max(end for (end,) in lake.rows(" UNION ALL ".join(ends)) if end is not None))
    frontier_s = latest_s + (day_start_s(key_days[0], lake.timezone) - latest_s) % HOUR_S
    open_days = {day for day in (*lake.days("use_read"), *sample_days) if day >= key_days[0]}
    inputs = digest(frontier_s, sorted(open_days), lake.digests("register"))
    before = lake.state.get("filled", {})
    if first_stale is None and before.get("inputs") == inputs:
        return

    peers = load_peers(lake, key_days[0], day_of(frontier_s, lake.timezone))
    read, peer_digests = lake.digests("meter_days"), peers.day_digests()
    now = {
        str(day): digest(peer_digests[day], read.get(str(day)), day in open_days, min(frontier_s, int(end_s)))
        for day, end_s in zip(peers.days, peers.day_edges_s[1:], strict=True)
    }
    was = before.get("days", {})
    changed = {date.fromisoformat(day) for day in now.keys() | was.keys() if now.get(day) != was.get(day)}
    first_changed = min([*changed, peers.days[-1]]) if min(was, default=None) == min(now) else peers.days[0]
    changed |= update_gaps(lake, peers, frontier_s, shift(first_changed, -1))
    lake.replace_days("use_filled", changed.difference(peers.days), None)
    days = changed.intersection(peers.days)
    meters = lake.rows(f"SELECT count(DISTINCT meter_id) FROM {lake.table('meter_gaps')}")[0][0]
    with progress("Filling gaps", len(days)) as advance:
        for batch in batches(days, _FILLED_ROWS_AT_ONCE, dict.fromkeys(days, 24 * meters)):
            lake.replace_days("use_filled", batch, filled_hours(lake, peers, batch, open_days, frontier_s))
            advance(len(batch))
    lake.state["filled"] = {"inputs": inputs, "days": now}
