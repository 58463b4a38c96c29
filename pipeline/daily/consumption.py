"""Adds customer meters' hourly consumption up by district and by node."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from pipeline.daily.large_meters import MeterDays, largest_meter_days
from pipeline.daily.placed_meters import BILLING, PlacedMeters, Places
from pipeline.days import day_edges_s
from pipeline.ingest.metering.hours import NO_VALUE, MeterHours
from pipeline.lake import Lake
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.origins import ESTIMATED, MEASURED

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
    consumption = MeterHours(lake, first, last)

    def cells_of(block: Ints) -> tuple[Ints, Ints, Floats, MeterDays]:
        volume_ml, origin = consumption.of(meters.ids.take(block))
        district, hour = places.district[block], np.arange(hours)
        is_lapsed, is_elsewhere = places.is_lapsed[block], ~is_wanted[district]
        if is_lapsed.any() or is_elsewhere.any():
            # No consumption is expected of a lapsed meter, so only what was read counts.
            is_left_out = is_lapsed.repeat(day_hours, axis=1) & (origin == ESTIMATED)
            is_left_out |= is_elsewhere.repeat(day_hours, axis=1)
            volume_ml[is_left_out], origin[is_left_out] = 0, NO_VALUE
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
        volume_ml=by_district_ml.reshape(shape)[:, :, :NO_VALUE],
        meters=meter_counts.reshape(shape)[:, :, :NO_VALUE],
        node_volume_ml=by_node_ml.reshape(-1, hours),
        large_meters=large,
    )
