"""What each bulk meter and tank added to system input, exports or the rise in storage."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np

from pipeline.daily.facts import groups_on
from pipeline.daily.sensors import SensorHours
from pipeline.days import batches, day_edges_s, day_range
from pipeline.report.origin.scope import Scope
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Flags
from twin.losses.evidence import BulkSensor

BULK_KEYS = {"system_input": "inflows", "exported": "outflows", "storage_change": "tanks"}  # of a DMA's settings
_MOST_SENSOR_DAYS = 20_000  # that are read at once, which bounds the memory of a city's year


@dataclass
class BulkMeter:
    """A sensor over the days on which it served one DMA with the same settings."""

    tag: str
    district: str
    sensor: Sensor
    first: date
    last: date
    volume_m3: float = 0.0
    hours: int = 0
    measured_h: float = 0.0
    interpolated_h: float = 0.0

    @property
    def shares(self) -> tuple[float, float, float]:
        """Of the time: measured, interpolated and estimated."""
        measured, interpolated = self.measured_h / self.hours, self.interpolated_h / self.hours
        return measured, interpolated, max(1 - measured - interpolated, 0.0)


def bulk_meters(scope: Scope, term: str) -> list[BulkMeter]:
    """The largest first. Only the days that the figure counts are in them."""
    meters: list[BulkMeter] = []
    latest: dict[tuple[str, str], BulkMeter] = {}
    for settings, district, bulk, days, is_counted in _sensor_hours(scope, term):
        sensor, meter = settings.sensor[bulk.tag], latest.get((district, bulk.tag))
        if meter is None or meter.sensor != sensor:
            meter = latest[district, bulk.tag] = BulkMeter(bulk.tag, district, sensor, days[0], days[-1])
            meters.append(meter)
        meter.last = days[-1]
        meter.volume_m3 += float(np.nansum(bulk.flow_m3_per_h[is_counted]))
        meter.hours += int(is_counted.sum())
        meter.measured_h += float(bulk.measured_share[is_counted].sum())
        meter.interpolated_h += float(bulk.interpolated_share[is_counted].sum())
    return sorted(meters, key=lambda meter: (-abs(meter.volume_m3), meter.tag, meter.first))


def _sensor_hours(scope: Scope, term: str) -> Iterator[tuple[Settings, str, BulkSensor, list[date], Flags]]:
    """In the order of time: each sensor as the balance reads it, with the days and the hours that count."""
    days_of: dict[str, set[date]] = {}
    for district, day in zip(scope.days["district"], scope.days["day"].dt.date, strict=True):
        days_of.setdefault(district, set()).add(day)
    between = set(zip(scope.transfers["sensor"], scope.transfers["day"].dt.date, strict=True))
    published = sorted(set[date]().union(*days_of.values()))
    for stretch in scope.site.stretches(published[0], published[-1]) if published else ():
        settings = stretch.site.settings
        districts = {name: settings.district[name] for name in days_of if name in settings.district}
        districts = {name: one for name, one in districts.items() if getattr(one, BULK_KEYS[term])}
        tags = sorted({tag for one in districts.values() for key in BULK_KEYS.values() for tag in getattr(one, key)})
        tanks = {
            tag: curve
            for group in groups_on(scope.lake, stretch.first).values()
            for tag, curve in group["tank_volumes"].items()
        }
        days = day_range(stretch.first, stretch.last) if tags else []
        for batch in batches(days, _MOST_SENSOR_DAYS, dict.fromkeys(days, len(tags))):
            sensors = SensorHours(scope.lake, settings, tags, batch[0], batch[-1])
            day_hours = np.diff(day_edges_s(batch[0], batch[-1], scope.lake.timezone)) // HOUR_S
            for name in districts:
                for bulk in sensors.bulk(name, tanks, slice(None)):
                    counts = [day in days_of[name] and (bulk.tag, day) not in between for day in batch]
                    if bulk.term == term and any(counts):
                        counted = [day for day, is_counted in zip(batch, counts, strict=True) if is_counted]
                        yield settings, name, bulk, counted, np.repeat(counts, day_hours)
