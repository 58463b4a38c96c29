"""Reads what districts' balances are computed from: each day's evidence, and the window of days that ends on it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields
from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.daily.day_types import day_types
from pipeline.daily.facts import groups_on
from pipeline.daily.sensors import SensorHours, hourly_arrays, numbered
from pipeline.daily.unconfirmed_use import read_unconfirmed_m3
from pipeline.days import clock_hours, day_edges_s, day_number, hour_starts_s, shift
from pipeline.lake import Lake
from pipeline.lake.state import GroupSpan
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.constants import SUNDAY
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.weeks import WINDOW_DAYS
from twin.losses.weeks.window import Window

# Judgement: counts of connections are seldom exact, so an excess over the meters within this share is no customer.
_UNLISTED_SHARE = 0.05


class _Customers(NamedTuple):
    """Columns of `district_days`."""

    connections: int | None
    households: int | None
    businesses: int
    meters: int
    fingerprint: str


class EvidenceReader:
    """Holds some districts' days from `first` to `last`, which lie in one stretch, and the weeks before them.

    It reads only the lake, and no model.
    """

    def __init__(self, lake: Lake, settings: Settings, names: Sequence[str], first: date, last: date) -> None:
        """`settings` are the stretch's. All sensors of the districts' groups are read too, for the twin."""
        self.settings = settings
        self.first = since = max(shift(first, 1 - WINDOW_DAYS), min([first, *lake.days("district_hours")[:1]]))
        self._place = {name: n for n, name in enumerate(names)}
        spans = {
            group: span for group, span in groups_on(lake, first).items() if self._place.keys() & span["districts"]
        }
        self._spans = {name: span for span in spans.values() for name in span["districts"]}
        self._group_spans = {
            name: lake.state.group_spans[group] for group in spans for name in spans[group]["districts"]
        }
        self._has_amr = any(source.kind == "amr" for source in settings.source)
        self.edges_s = day_edges_s(since, last, lake.timezone)
        self.hours_s = hour_starts_s(since, last, lake.timezone)
        self._clock = clock_hours(self.hours_s, lake.timezone)
        self._day_of_hour = np.searchsorted(self.edges_s, self.hours_s, "right") - 1
        self._weekdays = np.minimum(day_types(settings, day_number(since), day_number(last)), SUNDAY)  # and holidays
        tags = list(dict.fromkeys(tag for span in spans.values() for tag in span["sensors"]))
        self.sensors = SensorHours(lake, settings, tags, since, last)
        columns = [field.name for field in fields(MeterReads)]
        self._reads = hourly_arrays(lake, "district_hours", "district", names, columns, since, last)
        self._known = _known_volumes(lake, settings, since, last)
        self._unconfirmed_m3 = read_unconfirmed_m3(lake, settings, first, last)
        within = [inner for name in names for inner in settings.districts_within[name]]
        self._customers = _customers(lake, sorted({*names, *within}), first, last)
        unplaced = f"SELECT DISTINCT day, unplaced_m3, placed_m3 FROM {lake.table('group_inputs', first, last)}"
        self._unplaced = {day: volumes_m3 for day, *volumes_m3 in lake.rows(f"{unplaced} WHERE placed_m3 > 0")}

    def hours(self, first: date, last: date | None = None) -> slice:
        """The places of these days' hours in the series that it holds."""
        edges_s = self.edges_s[[(first - self.first).days, ((last or first) - self.first).days + 1]]
        return slice(*(edges_s - self.edges_s[0]) // HOUR_S)

    def customers_key(self, name: str, day: date) -> str:
        """It stays the same for as long as the district's customers do."""
        return self._customers[name, day].fingerprint

    def evidence(self, name: str, day: date) -> Evidence:
        """Without the model's demand, which only a layout can give."""
        hours, customers = self.hours(day), self._customers[name, day]
        reads = self._meter_reads(name, hours)
        # A day that the meters' reads cover only in part would book the rest of its use as leakage.
        is_covered = not np.isnan(reads.metered_m3_per_h).any()
        district = self.settings.district[name]
        households = customers.households
        # Each connection that is not known to be a business is taken for a home, unless homes or residents are counted.
        if not households and not district.population and customers.connections:
            households = max(customers.connections - customers.businesses, 0)
        unlisted = (customers.connections or 0) - customers.meters
        # The root of its share of consumption, so that the districts' errors add in quadrature to the unplaced volume.
        unplaced_m3, placed_m3 = self._unplaced.get(day, (0.0, 1.0))
        own_unplaced_m3 = unplaced_m3 * np.sqrt(np.nansum(reads.metered_m3_per_h) / placed_m3)
        # A zone around a district without meters never has all its reads, and does not wait for them.
        is_metered = all(self._customers[one, day].meters for one in (name, *self.settings.districts_within[name]))
        return Evidence(
            settings=district,
            clock_hours=self._clock[hours],
            bulk=self.sensors.bulk(name, self._spans[name]["tank_volumes"], hours),
            reads=reads if is_covered else None,
            known_m3=self._known.get((name, day), {}),
            logger_pressure_m=self.sensors.logger_pressure_m(name, hours),
            households=households,
            businesses=customers.businesses,
            unlisted_customers=unlisted if unlisted > _UNLISTED_SHARE * customers.meters else 0,
            unplaced_m3=own_unplaced_m3,
            unconfirmed_m3=self._unconfirmed_m3.get((name, day), 0.0),
            reads_due=self._has_amr and not is_covered and is_metered,
            settings_notes=self._spans[name].get("settings_notes", {}).get(name, ()),
        )

    def window(self, name: str, day: date) -> Window:
        """The days up to `day` on which the district's boundary and allowances were the same. It lacks the model."""
        first = max(shift(day, 1 - WINDOW_DAYS), self.first)
        spans = list(self._spans_back(name, first))
        first = max(first, date.fromisoformat(spans[-1]["first"]))
        hours, days = self.hours(first, day), slice((first - self.first).days, (day - self.first).days + 1)
        known = [self._known.get((name, shift(first, n)), {}) for n in range((day - first).days + 1)]
        flat_rate_m3 = np.array([terms.get("billed_unmetered", (0.0, 0.0))[0] for terms in known])
        known_m3, limit95_m3 = np.zeros((2, len(known)))
        for n, terms in enumerate(known):
            for volume_m3, limit_m3 in terms.values():
                known_m3[n] += volume_m3
                limit95_m3[n] += limit_m3
        return Window(
            day=self._day_of_hour[hours] - days.start,
            clock_hours=self._clock[hours],
            weekdays=self._weekdays[days],
            bulk=self.sensors.bulk(name, self._spans[name]["tank_volumes"], hours),
            reads=self._meter_reads(name, hours),
            flat_rate_m3=flat_rate_m3,
            other_known_m3=known_m3 - flat_rate_m3,
            known_limit95_m3=limit95_m3,
            logger_pressures_m=self._logger_pressures_m(name, spans, first, day),
        )

    def _meter_reads(self, name: str, hours: slice) -> MeterReads:
        return MeterReads(**{column: values[self._place[name], hours] for column, values in self._reads.items()})

    def _spans_back(self, name: str, first: date) -> Iterator[GroupSpan]:
        """The district's spans from the stretch's own back to the day `first`, as far as they can share a window."""
        own, following = self._spans[name], self._spans[name]["last"]
        for span in reversed(self._group_spans[name]):
            if span["first"] > own["first"]:
                continue
            is_next = span is own or span["last"] == str(shift(date.fromisoformat(following), -1))
            if not is_next or span["last"] < str(first) or span["windows"].get(name) != own["windows"][name]:
                return
            yield span
            following = span["first"]

    def _logger_pressures_m(self, name: str, spans: Sequence[GroupSpan], first: date, last: date) -> list[Floats]:
        """A valve's outlet shows no head loss, so it serves only where no other logger has data."""
        hours = self.hours(first, last)
        for kind in ("loggers", "outlets"):
            found = []
            for tag, place in spans[0][kind][name].items():
                at = self.sensors.place[tag], hours
                pressures_m = np.where(self.sensors.measured_share[at] > 0, self.sensors.value[at], np.nan)
                if moved := next((span for span in spans if span[kind][name].get(tag) != place), None):
                    pressures_m[: self.hours(date.fromisoformat(moved["last"])).stop - hours.start] = np.nan
                found += [pressures_m] if np.isfinite(pressures_m).any() else []
            if found:
                return found
        return []


def _customers(lake: Lake, names: list[str], first: date, last: date) -> dict[tuple[str, date], _Customers]:
    rows = lake.rows(f"""
        SELECT district, day, connections, households, businesses, meters, customers
        FROM {lake.table("district_days", first, last)} SEMI JOIN {numbered(names, "district")} USING (district)""")
    return {(name, day): _Customers(*values) for name, day, *values in rows}


def _known_volumes(
    lake: Lake, settings: Settings, first: date, last: date
) -> dict[tuple[str, date], dict[str, tuple[float, float]]]:
    """Volumes and their limits by district, day and term. A zone's include those of the districts within it."""
    known: dict[tuple[str, date], dict[str, tuple[float, float]]] = defaultdict(dict)
    around = zones_around(settings.district)
    sql = f"SELECT district, day, term, volume_m3, limit95_m3 FROM {lake.table('known_volumes', first, last)}"
    for district, day, term, volume_m3, limit_m3 in lake.rows(f"{sql} ORDER BY ALL"):
        for name in (district, *around.get(district, ())):
            sum_m3, sum_limit_m3 = known[name, day].get(term, (0.0, 0.0))
            known[name, day][term] = sum_m3 + volume_m3, float(np.hypot(sum_limit_m3, limit_m3))
    return known
