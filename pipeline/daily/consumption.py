"""Adds customer meters' hourly consumption up by district and by node."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.daily.large_meters import MeterDays, largest_meter_days
from pipeline.daily.placed_meters import BILLING, PlacedMeters, Places
from pipeline.days import day_edges_s
from pipeline.ingest.metering.blocks import MeterRows
from pipeline.lake import Lake
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints

MEASURED, INTERPOLATED, ESTIMATED = range(len(ORIGINS))
_NO_VALUE = len(ORIGINS)  # in place of an origin, for an hour in which a meter has no consumption, even an estimate
_METER_HOURS_AT_ONCE = 500_000  # in a block of meters, of which each core takes one


@dataclass(frozen=True)
class Consumption:
    """Sums over meters, each in its innermost district. The last district holds the meters that lie in none."""

    volume_ml: Floats  # by district, billing, origin and hour
    meters: Floats  # how many meters each of those sums is over
    node_volume_ml: Floats  # by node and hour
    large_meters: MeterDays | None


def sum_consumption(
    lake: Lake, meters: PlacedMeters, places: Places, first: date, last: date, is_wanted: Flags
) -> Consumption:
    """Each meter counts where it lay on the day. Only the districts that are wanted are summed, and the rest are 0."""
    edges_s = day_edges_s(first, last, lake.timezone)
    edges_h = (edges_s - edges_s[0]) // HOUR_S
    hours, day_hours = int(edges_h[-1]), np.diff(edges_h)
    shape = len(is_wanted), len(BILLING), len(ORIGINS) + 1, hours
    read = MeterRows("use_read", lake.paths("use_read", first, last), ("time", "volume_m3"))
    columns = ("time", "volume_m3", "origin")
    filled = MeterRows("use_filled", lake.paths("use_filled", first, last), columns, {"origin": ORIGINS})

    def cells_of(block: Ints) -> tuple[Ints, Ints, Floats, MeterDays]:
        volume_ml, origin = _meter_hours(meters.ids.take(block), read, filled, edges_s[0], hours)
        district, hour = places.district[block], np.arange(hours)
        is_lapsed, is_elsewhere = places.is_lapsed[block], ~is_wanted[district]
        if is_lapsed.any() or is_elsewhere.any():
            # No consumption is expected of a lapsed meter, so only what was read counts.
            is_left_out = is_lapsed.repeat(day_hours, axis=1) & (origin == ESTIMATED)
            is_left_out |= is_elsewhere.repeat(day_hours, axis=1)
            volume_ml[is_left_out], origin[is_left_out] = 0, _NO_VALUE
        # Sums are taken over flat arrays. These are each meter's cells in them by day, for the first origin and hour.
        first_district_cell = np.ravel_multi_index((district, places.billing[block], 0, 0), shape)
        node_cell = (places.node[block] * hours).repeat(day_hours, axis=1) + hour
        district_cell = first_district_cell.repeat(day_hours, axis=1) + origin * hours + hour
        largest = largest_meter_days(block, volume_ml, origin == MEASURED, district, meters.is_business[block], edges_h)
        return node_cell.ravel(), district_cell.ravel(), volume_ml.ravel(), largest

    chosen, size = np.flatnonzero(is_wanted[places.district].any(axis=1)), max(_METER_HOURS_AT_ONCE // hours, 1)
    by_node_ml = np.zeros(len(places.node_district) * hours)
    by_district_ml, meter_counts = np.zeros((2, np.prod(shape)))
    large: MeterDays | None = None
    blocks = [chosen[n : n + size] for n in range(0, len(chosen), size)]
    for node_cell, district_cell, volume_ml, largest in threaded(cells_of, blocks):
        large = large + largest if large else largest
        np.add.at(by_node_ml, node_cell, volume_ml)
        by_district_ml += np.bincount(district_cell, volume_ml, len(by_district_ml))
        meter_counts += np.bincount(district_cell, minlength=len(meter_counts))
    return Consumption(
        volume_ml=by_district_ml.reshape(shape)[:, :, :_NO_VALUE],
        meters=meter_counts.reshape(shape)[:, :, :_NO_VALUE],
        node_volume_ml=by_node_ml.reshape(-1, hours),
        large_meters=large,
    )


def _meter_hours(ids: pa.Array, read: MeterRows, filled: MeterRows, start_s: int, hours: int) -> tuple[Floats, Ints]:
    """Each meter's volume and its origin, by hour. The filled layer is written last, as it wins."""
    # The files may hold other days too. A spare column at each end takes those, which is quicker than a filter.
    width = hours + 2
    volume_ml = np.zeros((len(ids), width))
    origin = np.full((len(ids), width), _NO_VALUE, np.int8)
    for rows in (read.read(ids), filled.read(ids)):
        column = np.clip((rows["time_s"] - start_s) // HOUR_S + 1, 0, width - 1)
        cell = rows["meter"] * width + column
        volume_ml.ravel()[cell] = rows["volume_ml"]
        # An hour within a run of regular reads is close to what was used, even where one read was missed.
        origin.ravel()[cell] = rows.get("origin", MEASURED)
    return volume_ml[:, 1:-1], origin[:, 1:-1].astype(np.int64)
