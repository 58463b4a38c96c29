"""Adds customer meters' hourly consumption up by district and by node."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.daily.sensors import numbered
from pipeline.days import day_edges_s
from pipeline.ingest.metering.blocks import MeterRows, Meters, load_meters
from pipeline.lake import Lake
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.quality.meters.reads import ML_PER_M3

BILLED, UNBILLED = _BILLING = range(2)
MEASURED, INTERPOLATED, ESTIMATED = range(len(ORIGINS))
_NO_VALUE = -1  # in place of an origin, for an hour in which a meter has no consumption, measured or otherwise


@dataclass(frozen=True)
class Consumption:
    """Sums over meters. The last district holds the meters that lie in none."""

    volume_m3: Floats  # by district, billing, origin and hour
    meters: Floats  # how many meters each of those sums is over
    node_district: Ints  # of each node that has meters
    node_ids: pa.Array  # "" holds a district's meters that have no node
    node_volume_m3: Floats  # by node and hour


@dataclass(frozen=True)
class _MeterPlaces:
    """Nodes are numbered from 1, as 0 holds the meters that lie in no district."""

    node: Ints  # of each meter
    billing: Ints  # of each meter
    node_district: Ints
    node_ids: pa.Array  # from node 1 on


def sum_consumption(lake: Lake, districts: list[str], first: date, last: date) -> Consumption:
    edges_s = day_edges_s(first, last, lake.timezone)
    hours = int(edges_s[-1] - edges_s[0]) // HOUR_S
    meters = load_meters(lake)
    places = _meter_places(lake, meters, districts)
    shape = len(districts) + 1, len(_BILLING), len(ORIGINS), hours
    # Sums are taken over flat arrays. These are each meter's cells in them, for its first origin and hour.
    first_district_cell = np.ravel_multi_index((places.node_district[places.node], places.billing, 0, 0), shape)
    first_node_cell = places.node * hours
    read = MeterRows("use_read", lake.paths("use_read", first, last), ("time", "volume_m3"))
    columns = ("time", "volume_m3", "origin")
    filled = MeterRows("use_filled", lake.paths("use_filled", first, last), columns, {"origin": ORIGINS})

    def cells_of(block: Meters) -> tuple[Ints, Ints, Floats]:
        volume_ml, origin = _meter_hours(block, read, filled, edges_s[0], hours)
        own, hour = slice(block.first, block.first + len(block)), np.arange(hours)
        has_value = origin != _NO_VALUE
        node_cell = first_node_cell[own, None] + hour
        district_cell = first_district_cell[own, None] + origin * hours + hour
        return node_cell[has_value], district_cell[has_value], volume_ml[has_value]

    by_node_ml = np.zeros(len(places.node_district) * hours)
    by_district_ml, meter_counts = np.zeros((2, np.prod(shape)))
    for node_cell, district_cell, volume_ml in threaded(cells_of, meters.blocks(len(meters) * hours)):
        np.add.at(by_node_ml, node_cell, volume_ml)
        by_district_ml += np.bincount(district_cell, volume_ml, len(by_district_ml))
        meter_counts += np.bincount(district_cell, minlength=len(meter_counts))
    return Consumption(
        volume_m3=by_district_ml.reshape(shape) / ML_PER_M3,
        meters=meter_counts.reshape(shape),
        node_district=places.node_district[1:],
        node_ids=places.node_ids,
        node_volume_m3=by_node_ml.reshape(-1, hours)[1:] / ML_PER_M3,
    )


def _meter_places(lake: Lake, meters: Meters, districts: list[str]) -> _MeterPlaces:
    placed = lake.arrow(f"""
        SELECT meter_id, place AS district, coalesce(node, '') AS node_id, if(billed, {BILLED}, {UNBILLED}) AS billing,
            dense_rank() OVER (ORDER BY place, coalesce(node, '')) AS node
        FROM {lake.table("meter_places")} JOIN {numbered(districts, "district")} USING (district)""")
    _, first_rows = np.unique(placed["node"].to_numpy(), return_index=True)
    nodes = placed.take(first_rows)
    row = pc.index_in(meters.ids, placed["meter_id"].combine_chunks())
    return _MeterPlaces(
        node=placed["node"].take(row).fill_null(0).to_numpy(),
        billing=placed["billing"].take(row).fill_null(BILLED).to_numpy(),
        node_district=np.r_[len(districts), nodes["district"].to_numpy()].astype(np.int64),
        node_ids=nodes["node_id"].combine_chunks(),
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
