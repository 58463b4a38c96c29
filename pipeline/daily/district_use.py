"""Keeps each district's metered consumption, and sums it again only where something that it came from has changed.

The table `district_use` has the sums, and a fingerprint of their sources. A district whose fingerprint still holds
keeps its rows there, in `node_use` and in `large_meters`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.daily.consumption import sum_consumption
from pipeline.daily.placed_meters import BILLING, Hashes, PlacedMeters, Places
from pipeline.days import batches, day_edges_s, day_range
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.columns import labels
from schemas.tables import TABLES
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.meters.reads import ML_PER_M3

# Small days share their files, so they are summed together up to this size. A large one has its own districts to sum.
_METER_HOURS_TOGETHER = 2_000_000
_KINDS = len(BILLING), len(ORIGINS)
_Around = Mapping[str, Sequence[str]]  # the zones that each district lies in


@dataclass(frozen=True)
class DistrictUse:
    """Sums over meters. A zone includes the districts in it. The last district holds the meters that lie in none."""

    volume_m3: Floats  # by district, billing, origin and hour
    meters: Floats  # how many meters each of those sums is over
    placed_m3: Floats  # by hour, in all the districts, with each meter once


class UseUpdate:
    """Collects the rows of some consecutive days, one stretch after another, and then stores them."""

    def __init__(self, lake: LakeWriter, meters: PlacedMeters) -> None:
        self._lake, self._meters = lake, meters
        self._rows: dict[str, list[pa.Table]] = {"district_use": [], "node_use": [], "large_meters": []}

    def add(self, districts: list[str], around: _Around, first: date, last: date) -> DistrictUse:
        days = day_range(first, last)
        runs = batches(days, _METER_HOURS_TOGETHER, dict.fromkeys(days, 24 * len(self._meters.ids)))
        volume_ml, counts = np.concatenate([self._add_run(districts, around, run) for run in runs], axis=-1)
        return DistrictUse(
            volume_m3=_with_inner(volume_ml, districts, around) / ML_PER_M3,
            meters=_with_inner(counts, districts, around),
            placed_m3=volume_ml[:-1].sum(axis=(0, 1, 2)) / ML_PER_M3,
        )

    def store(self, days: list[date]) -> None:
        for name, parts in self._rows.items():
            rows = pa.concat_tables(part.cast(TABLES[name].arrow_schema()) for part in parts) if parts else None
            self._lake.replace_days(name, days, rows)
            parts.clear()

    def _add_run(self, districts: list[str], around: _Around, days: list[date]) -> Floats:
        """Gives the volumes in mL and the counts of meters, each as in `Consumption`."""
        lake, meters = self._lake, self._meters
        edges_s = day_edges_s(days[0], days[-1], lake.timezone)
        edges_h, places = (edges_s - edges_s[0]) // HOUR_S, meters.on(districts, days[0], days[-1])
        sources = _with_inner(_sources(lake, meters, places, len(districts) + 1, days), districts, around)
        is_kept, sums = _stored_sums(lake, districts, days, edges_h, sources)
        if is_kept.any():
            for name in ("node_use", "large_meters"):
                rows = lake.arrow(f"FROM {lake.table(name, days[0], days[-1])}")
                self._rows[name].append(rows.filter(np.append(is_kept, False)[_numbers(rows["district"], districts)]))
        if not is_kept.all():
            summed = sum_consumption(lake, meters, places, days[0], days[-1], ~is_kept)
            sums += summed.volume_ml, summed.meters
            counts = _with_inner(sums[1].sum(axis=(1, 2)), districts, around)
            has_reads = (np.add.reduceat(counts, edges_h[:-1], axis=1) > 0) & ~is_kept[:, None]
            has_reads[-1] = False  # the meters in no district have no nodes
            self._rows["node_use"].append(
                self._node_rows(districts, days, edges_h, places, summed.node_volume_ml, has_reads)
            )
            if large := summed.large_meters:
                self._rows["large_meters"].append(large.table(meters.ids, districts, days, np.diff(edges_h)))
        self._rows["district_use"].append(_district_rows(districts, days, edges_h, sources, sums))
        return sums

    def _node_rows(
        self, districts: list[str], days: list[date], edges_h: Ints, places: Places, volume_ml: Floats, has_reads: Flags
    ) -> pa.Table:
        """A row for each node with a meter in service or with consumption, on the days when its district has reads."""
        has_meters = places.node_is_served | np.logical_or.reduceat(volume_ml != 0, edges_h[:-1], axis=1)
        is_row, day_hours = has_reads[places.node_district] & has_meters, np.diff(edges_h)
        node, day = np.nonzero(is_row)
        volume_m3 = volume_ml[is_row.repeat(day_hours, axis=1)]
        volume_m3 /= ML_PER_M3
        return pa.table(
            {
                "district": labels(districts, places.node_district[node]),
                "node": self._meters.node_ids.take(node),
                "day": pa.array(days).take(day),
                "use_m3_per_h": _lists(volume_m3, day_hours[day]),
            }
        )


def _sources(lake: Lake, meters: PlacedMeters, places: Places, districts: int, days: list[date]) -> Hashes:
    """By district and day, a fingerprint of its meters' places and of their consumption.

    Finding a district's part of the regular reads takes about as long as summing it. So they count by the digest of
    their whole day, as do the peers, who shape all districts alike.
    """
    hashed = places.hashed + _filled_hashes(lake, meters, days)
    sources = np.zeros((districts, len(days)), np.uint64)
    np.add.at(sources.ravel(), (places.district * len(days) + np.arange(len(days))).ravel(), hashed.ravel())
    read, weights = lake.digests("use_read"), lake.digests("peer_weights")
    whole_days = (digest(lake.timezone, read.get(day), weights.get(day)) for day in map(str, days))
    sources += np.array([int(one, 16) for one in whole_days], np.uint64)
    # A meter with no place on the day has no hash of one, yet the register says whether it is estimated.
    sources[-1] += np.uint64(int(digest(lake.digests("register")), 16))
    return sources


def _filled_hashes(lake: Lake, meters: PlacedMeters, days: list[date]) -> Hashes:
    """By meter and day."""
    edges_s = day_edges_s(days[0], days[-1], lake.timezone)
    day_of_hour = np.arange(len(days)).repeat(np.diff(edges_s) // HOUR_S).tolist()
    hours, runs = (lake.table(name, days[0], days[-1]) for name in ("use_filled", "use_spread"))
    rows = lake.arrow(f"""
        SELECT meter_id, day, bit_xor(hash(one)) AS hashed FROM (
            SELECT meter_id, {day_of_hour}[(epoch_us(time) // 1000000 - {edges_s[0]}) // {HOUR_S} + 1] AS day,
                hash(meter_id, time, volume_m3, origin) AS one FROM {hours}
            UNION ALL SELECT meter_id, day - DATE '{days[0]}', hash({", ".join(TABLES["use_spread"].names)}) FROM {runs}
        ) GROUP BY ALL""")
    hashed = np.zeros((len(meters.ids) + 1, len(days)), np.uint64)  # a spare last row takes the ids that are unknown
    hashed[meters.numbers(rows["meter_id"]), rows["day"].to_numpy()] = rows["hashed"].to_numpy()
    return hashed[:-1]


def _stored_sums(
    lake: Lake, districts: list[str], days: list[date], edges_h: Ints, sources: Hashes
) -> tuple[Flags, Floats]:
    """Which districts' sums still hold on all these days, and those sums, with 0 for the others."""
    rows = lake.arrow(f"""SELECT district, day - DATE '{days[0]}' AS day, sources, volume_ml, meters
        FROM {lake.table("district_use", days[0], days[-1])}""")
    district, day = _numbers(rows["district"], districts), rows["day"].to_numpy()
    holds = (district >= 0) & (rows["sources"].to_numpy() == sources.view(np.int64)[district, day])
    is_current = np.zeros(sources.shape, bool)
    is_current[district[holds], day[holds]] = True
    is_kept, sums = np.asarray(is_current.all(axis=1)), np.zeros((2, len(sources), *_KINDS, edges_h[-1]))
    holds &= is_kept[district]
    for n in np.unique(day[holds]):
        own = holds & (day == n)
        for column, values in zip(("volume_ml", "meters"), sums, strict=True):
            stored = pc.list_flatten(rows[column].filter(own)).to_numpy()
            values[district[own], ..., edges_h[n] : edges_h[n + 1]] = stored.reshape(own.sum(), *_KINDS, -1)
    return is_kept, sums


def _district_rows(districts: list[str], days: list[date], edges_h: Ints, sources: Hashes, sums: Floats) -> pa.Table:
    day, district = np.indices(sources.T.shape).reshape(2, -1)
    volume_ml, meters = (
        _lists(
            np.concatenate(np.split(one, edges_h[1:-1], axis=-1), axis=None), np.prod(_KINDS) * np.diff(edges_h)[day]
        )
        for one in sums
    )
    return pa.table(
        {
            "district": pa.array([*districts, None], pa.string()).take(district),
            "day": pa.array(days).take(day),
            "sources": sources.view(np.int64)[district, day],
            "volume_ml": volume_ml,
            "meters": meters,
        }
    )


def _numbers(names: pa.ChunkedArray, districts: list[str]) -> Ints:
    """Null is the district after the last, and one that the day lacks is -1."""
    return np.asarray(pc.index_in(names, pa.array([*districts, None], pa.string())).fill_null(-1).to_numpy())


def _lists(values: Floats, lengths: Ints) -> pa.Array:
    return pa.ListArray.from_arrays(pa.array(np.r_[0, np.cumsum(lengths)], pa.int32()), values)


def _with_inner(own: NDArray[Any], districts: list[str], around: _Around) -> NDArray[Any]:
    """Sums by district, with each district's added to the zones around it."""
    index, sums = {name: n for n, name in enumerate(districts)}, own.copy()
    for name, zones in around.items():
        for zone in zones:
            sums[index[zone]] += own[index[name]]
    return sums
