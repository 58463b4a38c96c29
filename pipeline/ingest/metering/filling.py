"""Third pass: spreads each gap over its hours in the shape of the peers' use."""

from collections.abc import Collection, Iterator
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.ingest.metering.blocks import Meters
from pipeline.ingest.metering.gaps import stored_gaps
from pipeline.ingest.metering.peers import Peers, is_long
from pipeline.lake import Lake
from pipeline.lake.columns import instants, labels
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints, cut, expand
from twin.quality.meters.reads import ML_PER_M3, preceding

_COLUMNS = ["meter", "start_s", "end_s", "volume_ml", "weight", "origin", "level"]
_GAP = np.dtype([(name, float if name == "level" else np.int64) for name in _COLUMNS])
_PEER_LEVEL = 1e-3  # a meter that uses just what its peers do: mL per unit of weight


def filled_batches(
    lake: Lake, meters: Meters, peers: Peers, batches: list[list[date]], open_days: Collection[date], frontier_s: int
) -> Iterator[pa.Table]:
    """Rows of `use_filled` for each run of days. Time outside a meter's reads is estimated on `open_days` alone."""
    if batches:
        starts_s = peers.day_edges_s[[(days[0] - peers.days[0]).days for days in batches]]
        ends_s = peers.day_edges_s[[(days[-1] - peers.days[0]).days + 1 for days in batches]]
        for days, gaps in zip(batches, _gaps_by_batch(lake, meters, starts_s, ends_s), strict=True):
            yield _hours(lake, meters, peers, gaps, days, open_days, frontier_s)


def _hours(
    lake: Lake,
    meters: Meters,
    peers: Peers,
    gaps: NDArray[np.void],
    days: list[date],
    open_days: Collection[date],
    frontier_s: int,
) -> pa.Table:
    first = peers.days.index(days[0])
    edges_s = peers.day_edges_s[first : first + len(days) + 1]
    meter, start_s, end_s, volume_ml, weight, origin, level = (gaps[name].copy() for name in _COLUMNS)
    row = peers.row_of(meters.categories)[meters.category[meter]]
    known = volume_ml >= 0

    gap, day, from_s, to_s = cut(start_s, np.where(known, end_s, np.minimum(end_s, frontier_s)), edges_s)
    outside = ~known & ((start_s < peers.day_edges_s[0]) | (end_s > frontier_s) | np.isnan(level))
    keep = ~outside[gap] | np.array([one in open_days for one in days])[day]
    gap, day, from_s, to_s = gap[keep], day[keep], from_s[keep], to_s[keep]
    piece_weight = np.maximum(peers.weight(row[gap], from_s, to_s), 1)

    def share_ml(time_s: Ints) -> Floats:
        since_s = np.where(known[gap], start_s[gap], time_s)
        so_far = peers.weight(row[gap], since_s, time_s, is_long(start_s, end_s)[gap])
        share = np.where(time_s == end_s[gap], 1, so_far / np.maximum(weight[gap], 1))
        return np.asarray(np.rint(volume_ml[gap] * share))

    piece_ml = np.where(known[gap], share_ml(to_s) - share_ml(from_s), np.rint(level[gap] * piece_weight))
    if np.isnan(piece_ml).any():
        pieces = pd.DataFrame(
            {"category": meters.category[meter[gap]], "day": day, "volume_ml": piece_ml, "weight": piece_weight}
        )
        piece_ml = np.where(
            np.isnan(piece_ml), np.rint(_category_levels(lake, meters, peers, days, pieces) * piece_weight), piece_ml
        )

    piece, hour, a_s, b_s = cut(from_s, to_s, np.arange(edges_s[0], edges_s[-1] + 1, HOUR_S))
    so_far = peers.weight(row[gap][piece], from_s[piece], b_s) / piece_weight[piece]
    running_ml = np.rint(piece_ml[piece] * np.where(b_s == to_s[piece], 1, so_far))
    hour_ml = running_ml - preceding(running_ml, 0) * (a_s != from_s[piece])

    # Pieces of one meter's hour are neighbours, and the least certain of them names its origin.
    owner = meter[gap][piece]
    starts = np.flatnonzero(np.diff(owner * 2**20 + hour, prepend=-1))
    return pa.table(
        {
            "meter_id": labels(meters.ids, owner[starts]),
            "time": instants(edges_s[0] + hour[starts] * HOUR_S),
            "volume_m3": np.add.reduceat(hour_ml, starts) / ML_PER_M3,
            "origin": labels(ORIGINS, np.maximum.reduceat(origin[gap][piece], starts)),
        }
    )


def _gaps_by_batch(lake: Lake, meters: Meters, starts_s: Ints, ends_s: Ints) -> Iterator[NDArray[np.void]]:
    """The gaps that touch each batch, in the order of meter and time. They are read once, and wait on disk."""
    stored = stored_gaps(lake, meters, _COLUMNS[1:])

    def shared_out(block: Meters) -> list[NDArray[np.void]]:
        gaps = stored.read(block.ids)
        gaps["meter"] += block.first
        first, past = np.searchsorted(ends_s, gaps["start_s"], "right"), np.searchsorted(starts_s, gaps["end_s"])
        gap, batch = expand(first, np.maximum(past - first, 0))
        chosen, rows = gap[np.argsort(batch, kind="stable")], np.empty(len(gap), _GAP)
        for name, values in gaps.items():
            rows[name] = values[chosen]
        return np.split(rows, np.cumsum(np.bincount(batch, minlength=len(starts_s)))[:-1])

    paths = [lake.scratch / f"gaps{n}" for n in range(len(starts_s))]
    for parts in threaded(shared_out, meters.blocks(stored.rows)):
        for path, rows in zip(paths, parts, strict=True):
            with path.open("ab") as file:
                file.write(rows.tobytes())
    for path in paths:
        yield np.fromfile(path, _GAP)
        path.unlink()


def _category_levels(lake: Lake, meters: Meters, peers: Peers, days: list[date], pieces: pd.DataFrame) -> Floats:
    """For each piece, the mean level of its category on its day; else that of all meters, else a home's."""
    read = lake.frame(f"""
        SELECT category, day - DATE '{days[0]}' AS day, sum((volume_m3 * {ML_PER_M3})::BIGINT) AS volume_ml,
            sum(hours)::BIGINT AS hours
        FROM {lake.table("meter_days", days[0], days[-1])}
        JOIN (SELECT DISTINCT meter_id, category FROM {lake.table("meter_ids")}) USING (meter_id) GROUP BY ALL""")
    day = peers.days.index(days[0]) + read["day"].to_numpy(np.int64)
    start_s, end_s = peers.day_edges_s[day], peers.day_edges_s[day + 1]
    day_weight = peers.weight(peers.row_of(read["category"]), start_s, end_s)
    read["category"] = pd.Index(meters.categories).get_indexer(read["category"])
    read["weight"] = np.rint(day_weight * (read["hours"] * HOUR_S / (end_s - start_s)))
    seen = pd.concat([read, pieces.dropna()])
    levels = pd.Series(np.nan, pieces.index)
    for keys in (["category", "day"], ["day"]):
        sums = seen.groupby(keys)[["volume_ml", "weight"]].sum()
        levels = levels.fillna(pieces.join((sums["volume_ml"] / sums["weight"]).rename("level"), on=keys)["level"])
    result: Floats = levels.fillna(_PEER_LEVEL).to_numpy(float)
    return result
