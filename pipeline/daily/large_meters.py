"""Keeps the hours of each district's largest meters, so that a diagnosis need not scan weeks of all reads."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.lake.columns import labels
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.reads import ML_PER_M3

# Meters are ranked within classes. A business then keeps its place on the days when it is closed, and an hourly meter
# on a day that had to be filled, and neither is crowded out by homes or by meters that are read by hand.
_CLASSES = 4
_PER_CLASS = 20  # Judgement: the swings of a smaller customer are lost among the others'


@dataclass(frozen=True)
class MeterDays:
    """Some meters' days. The choice of the largest depends on nothing but each day's own consumption."""

    meter: Ints
    day: Ints
    district: Ints
    rank_group: Ints  # its district, day and class
    volume_ml: Ints
    is_hourly: Flags
    hours_ml: Floats  # a row for each, as long as the longest day

    def __add__(self, other: "MeterDays") -> "MeterDays":
        """The largest of both."""
        both = {one.name: np.concatenate([getattr(self, one.name), getattr(other, one.name)]) for one in fields(self)}
        kept = _largest(both["rank_group"], both["volume_ml"], both["meter"])
        return MeterDays(**{name: values[kept] for name, values in both.items()})

    def table(self, ids: pa.Array, districts: Sequence[str], days: Sequence[date], day_hours: Ints) -> pa.Table:
        """Rows of `large_meters`."""
        hours = day_hours[self.day]
        row, hour = expand(np.zeros(len(hours), np.int64), hours)
        offsets = pa.array(np.r_[0, np.cumsum(hours)], pa.int32())
        return pa.table(
            {
                "district": pa.array([*districts, None], pa.string()).take(self.district),
                "meter_id": labels(ids, self.meter).dictionary_decode(),
                "day": pa.array(days).take(self.day),
                "volume_ml": self.volume_ml,
                "hourly": self.is_hourly,
                "use_m3_per_h": pa.ListArray.from_arrays(offsets, self.hours_ml[row, hour] / ML_PER_M3),
            }
        )


def largest_meter_days(
    meters: Ints, volume_ml: Floats, is_read: Flags, district: Ints, is_business: Flags, day_edges_h: Ints
) -> MeterDays:
    """`meters` are in order. `volume_ml` and `is_read` are by meter and hour, and `district` by meter and day."""
    starts_h, day_hours = day_edges_h[:-1], np.diff(day_edges_h)
    daily_ml = np.add.reduceat(volume_ml, starts_h, axis=1).astype(np.int64)
    is_hourly = 2 * np.add.reduceat(is_read, starts_h, axis=1, dtype=np.int8) > day_hours
    meter, day = np.nonzero((daily_ml > 0) | is_hourly)
    rank_group = (district[meter, day] * len(day_hours) + day) * _CLASSES
    rank_group += 2 * is_business[meter] + is_hourly[meter, day]
    kept = _largest(rank_group, daily_ml[meter, day], meter)
    meter, day = meter[kept], day[kept]
    hour = np.minimum(starts_h[day, None] + np.arange(day_hours.max()), day_edges_h[-1] - 1)
    return MeterDays(
        meter=meters[meter],
        day=day,
        district=district[meter, day],
        rank_group=rank_group[kept],
        volume_ml=daily_ml[meter, day],
        is_hourly=is_hourly[meter, day],
        hours_ml=volume_ml[meter[:, None], hour],
    )


def _largest(group: Ints, volume_ml: Ints, meter: Ints) -> Ints:
    order = np.lexsort((meter, -volume_ml, group))
    ranked = group[order]
    return order[np.arange(len(order)) - np.searchsorted(ranked, ranked) < _PER_CLASS]
