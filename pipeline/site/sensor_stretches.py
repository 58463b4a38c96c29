"""Each sensor's days, cut wherever its own keys change, or the part that it plays in the districts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import pairwise
from typing import NamedTuple

from schemas.settings.district import District
from schemas.settings.sensor import Sensor
from schemas.settings.site import Settings

_PLACE_KEYS = ("measures", "link", "node", "elevation_m")


class SensorStretch(NamedTuple):
    first: date
    past: date  # the day after its last
    sensor: Sensor  # as it stood
    is_moved: bool  # on its first day, so that earlier values say nothing of later ones
    is_sole_inflow: bool  # it meters a district's only supply
    in_service: bool  # false while no district uses a sensor that one uses at another time

    @property
    def is_expected(self) -> bool:
        """Whether it is a fault if no usable value comes."""
        return self.in_service and not self.sensor.exclude


class _Use(NamedTuple):
    first: date
    past: date
    is_sole_inflow: bool


def sensor_stretches(settings: Settings) -> dict[str, list[SensorStretch]]:
    """By tag, for all time. A sensor has one stretch unless a date concerns it."""
    uses: dict[str, list[_Use]] = defaultdict(list)
    for district in settings.district.values():
        for first, past, then in district_stretches(district):
            sole = then.inflows if len(then.inflows) == 1 and not then.tanks else ()
            for tag in (*then.inflows, *then.outflows, *then.tanks, *then.loggers):
                uses[tag].append(_Use(first, past, tag in sole))
    return {tag: _stretches(sensor, uses[tag]) for tag, sensor in settings.sensor.items()}


def district_stretches(district: District) -> Iterator[tuple[date, date, District]]:
    """The first day, the day after the last, and the keys of each stretch in which the district exists."""
    for first, past in pairwise(sorted({date.min, *district.change_days, *district.lifetime_edges, date.max})):
        if district.exists_on(first):
            yield first, past, district.on(first)


def overlapping(stretches: Sequence[SensorStretch], first: date, last: date) -> list[SensorStretch]:
    return [one for one in stretches if one.first <= last and one.past > first]


def _stretches(sensor: Sensor, uses: Sequence[_Use]) -> list[SensorStretch]:
    edges = {date.min, *sensor.change_days, *(day for use in uses for day in (use.first, use.past)), date.max}
    stretches: list[SensorStretch] = []
    for first, past in pairwise(sorted(edges)):
        then, current = sensor.on(first), [use for use in uses if use.first <= first < use.past]
        is_sole_inflow = any(use.is_sole_inflow for use in current)
        in_service = bool(current or not uses or then.drives)
        last = stretches[-1] if stretches else None
        if last and (last.sensor, last.is_sole_inflow, last.in_service) == (then, is_sole_inflow, in_service):
            stretches[-1] = last._replace(past=past)
        else:
            is_moved = last is not None and any(getattr(last.sensor, key) != getattr(then, key) for key in _PLACE_KEYS)
            stretches.append(SensorStretch(first, past, then, is_moved, is_sole_inflow, in_service))
    return stretches
