"""Adds customer meters' hourly consumption up by district and by node."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.daily.large_meters import MeterDays, largest_meter_days
from pipeline.daily.sensors import numbered
from pipeline.days import day_edges_s, day_range
from pipeline.ingest.metering.blocks import MeterRows, Meters, load_meters
from pipeline.lake import Lake
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.reads import ML_PER_M3

BILLED, UNBILLED = _BILLING = range(2)
MEASURED, INTERPOLATED, ESTIMATED = range(len(ORIGINS))
_NO_VALUE = -1  # in place of an origin, for an hour in which a meter has no consumption, measured or otherwise


@dataclass(frozen=True)
class Consumption:
    """Sums over meters. A zone includes the districts in it. The last district holds the meters that lie in none."""

    volume_m3: Floats  # by district, billing, origin and hour
    meters: Floats  # how many meters each of those sums is over
    placed_m3: Floats  # by hour, in all the districts, with each meter once
    node_district: Ints  # the innermost, of each node that has meters
    node_ids: pa.Array  # "" holds a district's meters that have no node
    node_volume_m3: Floats  # by node and hour
    node_has_meters: Flags  # by node and day: one is in service there, or has consumption
    large_meters: pa.Table | None = None  # rows of that table


@dataclass(frozen=True)
class _MeterPlaces:
    """Nodes are numbered from 1, as 0 holds the meters that lie in no district."""

    node: Ints  # by meter and day
    billing: Ints  # by meter and day
    is_lapsed: Flags  # by meter and day: it is in the register, but none of its rows holds
    node_district: Ints
    node_ids: pa.Array  # from node 1 on
    node_is_served: Flags  # by node and day


def sum_consumption(
    lake: Lake, districts: list[str], first: date, last: date, around: Mapping[str, Sequence[str]] | None = None
) -> Consumption:
    """Each meter counts where it lay on the day. `around` gives the zones that each district lies in."""
    edges_s = day_edges_s(first, last, lake.timezone)
    edges_h = (edges_s - edges_s[0]) // HOUR_S
    hours, day_hours = int(edges_h[-1]), np.diff(edges_h)
    meters = load_meters(lake)
    places = _meter_places(lake, meters, districts, first, last)
    shape = len(districts) + 1, len(_BILLING), len(ORIGINS), hours
    read = MeterRows("use_read", lake.paths("use_read", first, last), ("time", "volume_m3"))
    columns = ("time", "volume_m3", "origin")
    filled = MeterRows("use_filled", lake.paths("use_filled", first, last), columns, {"origin": ORIGINS})

    is_business = np.array([category not in ("", "residential") for category in meters.categories], bool)

    def cells_of(block: Meters) -> tuple[Ints, Ints, Floats, MeterDays]:
        volume_ml, origin = _meter_hours(block, read, filled, edges_s[0], hours)
        own, hour = slice(block.first, block.first + len(block)), np.arange(hours)
        has_value = origin != _NO_VALUE
        if places.is_lapsed[own].any():  # no consumption is expected then, so only what was read counts
            has_value &= ~(places.is_lapsed[own].repeat(day_hours, axis=1) & (origin == ESTIMATED))
        # Sums are taken over flat arrays. These are each meter's cells in them by day, for the first origin and hour.
        district = places.node_district[places.node[own]]
        first_district_cell = np.ravel_multi_index((district, places.billing[own], 0, 0), shape)
        node_cell = (places.node[own] * hours).repeat(day_hours, axis=1) + hour
        district_cell = first_district_cell.repeat(day_hours, axis=1) + origin * hours + hour
        largest = largest_meter_days(
            block.first, volume_ml * has_value, origin == MEASURED, district, is_business[block.category], edges_h
        )
        return node_cell[has_value], district_cell[has_value], volume_ml[has_value], largest

    by_node_ml = np.zeros(len(places.node_district) * hours)
    by_district_ml, meter_counts = np.zeros((2, np.prod(shape)))
    large: MeterDays | None = None
    for node_cell, district_cell, volume_ml, largest in threaded(cells_of, meters.blocks(len(meters) * hours)):
        large = large + largest if large else largest
        np.add.at(by_node_ml, node_cell, volume_ml)
        by_district_ml += np.bincount(district_cell, volume_ml, len(by_district_ml))
        meter_counts += np.bincount(district_cell, minlength=len(meter_counts))
    node_volume_m3 = by_node_ml.reshape(-1, hours)[1:] / ML_PER_M3
    node_has_consumption = np.logical_or.reduceat(node_volume_m3 != 0, edges_h[:-1], axis=1)
    return Consumption(
        volume_m3=_with_inner(by_district_ml.reshape(shape), districts, around or {}) / ML_PER_M3,
        meters=_with_inner(meter_counts.reshape(shape), districts, around or {}),
        placed_m3=by_district_ml.reshape(shape)[:-1].sum(axis=(0, 1, 2)) / ML_PER_M3,
        node_district=places.node_district[1:],
        node_ids=places.node_ids,
        node_volume_m3=node_volume_m3,
        node_has_meters=places.node_is_served[1:] | node_has_consumption,
        large_meters=large.table(meters.ids, districts, day_range(first, last), day_hours) if large else None,
    )


def _with_inner(own: Floats, districts: list[str], around: Mapping[str, Sequence[str]]) -> Floats:
    """Sums by district, with each district's added to the zones around it."""
    index, sums = {name: n for n, name in enumerate(districts)}, own.copy()
    for name, zones in around.items():
        for zone in zones:
            sums[index[zone]] += own[index[name]]
    return sums


def _meter_places(lake: Lake, meters: Meters, districts: list[str], first: date, last: date) -> _MeterPlaces:
    start, end, days = f"DATE '{first}'", f"DATE '{last}'", (last - first).days + 1
    rows = lake.arrow(f"""
        SELECT meter_id, coalesce(place, {len(districts)}) AS district, if(billed, {BILLED}, {UNBILLED}) AS billing,
            if(place IS NULL, '', coalesce(node, '')) AS node_id,
            if(place IS NULL, 0, dense_rank() OVER (ORDER BY place NULLS LAST, node_id)) AS node,
            greatest(first_day, {start}) - {start} AS first, least(last_day, {end}) - {start} AS last,
            greatest({SERVES_FROM}, {start}) - {start} AS serves_from,
            least({SERVES_UNTIL}, {end}) - {start} AS serves_until
        FROM {lake.table("meter_places")} LEFT JOIN {numbered(districts, "district")} USING (district)
        WHERE greatest(first_day, {start}) <= least(last_day, {end})""")
    numbers, first_rows = np.unique(rows["node"].to_numpy(), return_index=True)
    nodes = rows.take(first_rows[numbers > 0])
    meter = pc.index_in(rows["meter_id"], meters.ids).fill_null(-1).to_numpy()
    row, day = expand(rows["first"].to_numpy(), rows["last"].to_numpy() - rows["first"].to_numpy() + 1)
    # A spare last meter takes the rows of any that has left the register since it was placed.
    row_of = np.full((len(meters) + 1, days), -1)
    row_of[meter[row], day] = row
    row_of = row_of[:-1]
    is_serving = (rows["serves_from"].to_numpy()[row] <= day) & (day <= rows["serves_until"].to_numpy()[row])
    node_is_served = np.zeros((len(nodes) + 1, days), bool)
    node_is_served[rows["node"].to_numpy()[row[is_serving]], day[is_serving]] = True
    return _MeterPlaces(
        node=np.append(rows["node"].to_numpy(), 0)[row_of],
        billing=np.append(rows["billing"].to_numpy(), BILLED)[row_of],
        is_lapsed=meters.registered[:, None] & (row_of < 0),
        node_district=np.r_[len(districts), nodes["district"].to_numpy()].astype(np.int64),
        node_ids=nodes["node_id"].combine_chunks(),
        node_is_served=node_is_served,
    )


def _meter_hours(block: Meters, read: MeterRows, filled: MeterRows, start_s: int, hours: int) -> tuple[Floats, Ints]:
    """Each meter's volume and its origin, by hour. The filled layer is written last, as it wins."""
    # The files may hold other days too. A spare column at each end takes those, which is quicker than a filter.
    width = hours + 2
    volume_ml = np.zeros((len(block), width))
    origin = np.full((len(block), width), _NO_VALUE, np.int8)
    for rows in (read.read(block.ids), filled.read(block.ids)):
        column = np.clip((rows["time_s"] - start_s) // HOUR_S + 1, 0, width - 1)
        cell = rows["meter"] * width + column
        volume_ml.ravel()[cell] = rows["volume_ml"]
        # An hour within a run of regular reads is close to what was used, even where one read was missed.
        origin.ravel()[cell] = rows.get("origin", MEASURED)
    return volume_ml[:, 1:-1], origin[:, 1:-1].astype(np.int64)
