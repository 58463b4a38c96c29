"""Finds the districts' shut-offs from their raw readings, and says which sensors each one bears on."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from pipeline.days import day_start_s, shift
from pipeline.lake import Lake
from pipeline.site.folder import Site
from pipeline.site.sensor_stretches import district_stretches
from schemas.settings.district import District
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.quality.sensors.conversion import Converted
from twin.quality.sensors.series import Window
from twin.quality.sensors.shut_offs import (
    LOST_PRESSURE_SHARE,
    Logged,
    Witnesses,
    find_shut_offs,
    has_stops,
    lost_together,
)
from twin.quality.sensors.spans import USUAL_DAYS, Spans
from twin.quality.sensors.validation import Hours

_ALL_DAY_H = 24
# Judgement: only to spare most districts the search. It is well above the share of the high flow that is a stop.
_MAY_STOP_SHARE = 0.05


def shut_off_rules(settings: Settings) -> dict[date, list[object]]:
    """The keys that the verdicts rest on, by the day from which they hold. Districts' names are not among them."""
    rules: dict[date, list[str]] = defaultdict(list)
    for district in settings.district.values():
        before = None
        for first, _, then in district_stretches(district):
            keys = (then.inflows, then.outflows, then.tanks, then.loggers, then.supply_hours, len(then.contains))
            rules[first] += [repr(keys)] * (keys != before)
            before = keys
    return {day: [*sorted(own)] for day, own in rules.items() if own}


class ShutOffs:
    """Those of the days from `first` to `last`, and of the fortnight before, by the sensors that they bear on."""

    def __init__(
        self,
        site: Site,
        lake: Lake,
        days: tuple[date, date],
        window: Window,
        read: Callable[[list[str]], Mapping[str, Converted]],
    ) -> None:
        """`read` gives some sensors' samples, over the window and the weeks before it."""
        self._window, self._read, self._rows = window, read, dict[str, Converted]()
        self.of_sensor: dict[str, Spans] = defaultdict(Spans.none)  # in which it is idle for a good reason
        self._dry: dict[str, Spans] = defaultdict(Spans.none)  # these two are by inflow meter
        self._disturbed: dict[str, Spans] = defaultdict(Spans.none)
        first, last = shift(days[0], -USUAL_DAYS), days[1]
        ranges = _ranges(lake, first, last)
        for since, until, then in site.stretches(first, last):
            stretch_s = day_start_s(since, lake.timezone), day_start_s(shift(until, 1), lake.timezone)
            self._add_stretch(then.settings, ranges, *stretch_s)

    def marked(self, tag: str, hours: Hours, site_start_s: int) -> Hours:
        """A sensor's hours, with the shares in which the district that it feeds was dry or disturbed."""
        if tag not in self._disturbed:
            return hours
        end_s = hours.time_s + HOUR_S
        return replace(
            hours,
            dry_share=self._dry[tag].share(hours.time_s, end_s),
            disturbed_share=self._disturbed[tag].share(hours.time_s, end_s),
            usual_dry_share=self._dry[tag].usual_share(end_s, site_start_s),
        )

    def _add_stretch(self, settings: Settings, ranges: Mapping[str, float], from_s: int, to_s: int) -> None:
        listed = {tag for district in settings.district.values() for tag in district.loggers}
        unlisted = [
            tag
            for tag, sensor in settings.sensor.items()
            if sensor.measures == "pressure" and tag not in listed and ranges.get(tag, 0) <= LOST_PRESSURE_SHARE
        ]
        suspects = {
            name: district
            for name, district in settings.district.items()
            if district.inflows and _may_be_shut_off(settings, district, ranges)
        }
        edges_s = self._window.day_edges_s if self._window.reach_edges_s is None else self._window.reach_edges_s

        def logged(tags: Iterable[str]) -> list[Logged]:
            return [Logged(settings.sensor[tag], self._rows[tag]) for tag in tags]

        self._load(tag for one in suspects.values() for tag in one.inflows)
        suspects = {
            name: one
            for name, one in suspects.items()
            if one.supply_hours or has_stops(logged(one.inflows), edges_s, self._window.site_end_s)
        }
        self._load(tag for one in suspects.values() for tag in (*one.loggers, *unlisted))
        for name, district in suspects.items():
            is_declared = district.supply_hours is not None
            witnesses = Witnesses(
                logged(district.inflows), logged(district.loggers), logged(unlisted), is_declared, bool(district.tanks)
            )
            dry = find_shut_offs(witnesses, edges_s, self._window.site_end_s)
            # A district that is known to be intermittent has no ordinary nights, whether or not a shut-off is seen.
            disturbed = Spans(np.array([from_s]), np.array([to_s])) if is_declared else Spans.none()
            own = dry.within(from_s, to_s)
            disturbed = disturbed.united(own.with_refilling())
            if not len(disturbed):
                continue
            zones = [one for zone, one in settings.district.items() if name in settings.districts_within[zone]]
            _add(self._disturbed, [tag for one in (district, *zones) for tag in one.inflows], disturbed)
            _add(self._dry, district.inflows, own)
            # With a tank, water may pass its meters although the mains beyond are dry.
            meters = () if district.tanks else (*district.inflows, *district.outflows)
            _add(self.of_sensor, (*meters, *district.loggers, *district.tanks), own)
            for tag in unlisted:
                _add(self.of_sensor, [tag], lost_together(self._rows[tag], dry).within(from_s, to_s))

    def _load(self, tags: Iterable[str]) -> None:
        self._rows |= self._read(sorted(set(tags) - self._rows.keys()))


def _add(spans_by_tag: dict[str, Spans], tags: Iterable[str], spans: Spans) -> None:
    for tag in tags:
        spans_by_tag[tag] = spans_by_tag[tag].united(spans)


def _ranges(lake: Lake, first: date, last: date) -> dict[str, float]:
    """Each sensor's lowest value as a share of its highest, as reported. It is 0 if the sign changes."""
    return dict(
        lake.rows(f"""SELECT sensor, if(min(value) * max(value) > 0, min(abs(value)) / max(abs(value)), 0)
            FROM {lake.table("samples", first, last)} GROUP BY sensor""")
    )


def _may_be_shut_off(settings: Settings, district: District, ranges: Mapping[str, float]) -> bool:
    if district.supply_hours is not None:
        return district.supply_hours < _ALL_DAY_H

    def falls_to(tag: str, share: float) -> bool:
        sensor = settings.sensor[tag]
        return sensor.reading == "register" or bool(sensor.offset) or ranges.get(tag, 0) <= share

    return any(falls_to(tag, _MAY_STOP_SHARE) for tag in district.inflows) or any(
        falls_to(tag, LOST_PRESSURE_SHARE) for tag in district.loggers
    )
