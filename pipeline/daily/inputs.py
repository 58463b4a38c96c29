"""Reads what some groups' days are computed from, and hands it to the balance and to the twin."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import fields
from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.daily.facts import groups_on
from pipeline.daily.sensors import SensorHours, hourly_arrays, numbered
from pipeline.days import clock_hours, day_edges_s, hour_starts_s, shift
from pipeline.lake import Lake, literal
from pipeline.lake.columns import batches_by_id
from pipeline.site.layout import Group, Layout
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.loading.inputs import DayInputs, DistrictDay, SensorDay
from twin.losses.daily import DayBalance, day_balance
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.status import supply_is_known

# Judgement: counts of connections are seldom exact, so an excess over the meters within this share is no customer.
_UNLISTED_SHARE = 0.05
# With more than this share of meters read in every hour, the balance has no use for the model's demand pattern.
_MOSTLY_READ_SHARE = 0.5


class _Customers(NamedTuple):
    """Columns of `district_days`."""

    connections: int | None
    households: int | None
    businesses: int
    meters: int
    fingerprint: str


class Balancer:
    """A district's balance at any average zone pressure, remembered because the twin tries some pressures twice."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self._known: dict[bytes | None, DayBalance] = {}

    def balance(self, zone_pressure_m: Floats | None) -> DayBalance:
        key = None if zone_pressure_m is None else zone_pressure_m.tobytes()
        if key not in self._known:
            self._known[key] = day_balance(self.evidence, zone_pressure_m)
        return self._known[key]

    def real_losses_m3(self, zone_pressure_m: Floats | None) -> float:
        return self.balance(zone_pressure_m).real_losses_m3


class DayReader:
    """Holds the days from `first` to `last` of `groups` in memory. They lie in the one stretch that `layout` is of."""

    def __init__(self, lake: Lake, layout: Layout, groups: Sequence[Group], first: date, last: date) -> None:
        settings = layout.site.settings
        self._settings, self._layout, self._first = settings, layout, first
        spans = groups_on(lake, first)
        self._tank_volumes = {name: spans[group.name]["tank_volumes"] for group in groups for name in group.districts}
        self._has_amr = any(source.kind == "amr" for source in settings.source)
        self._edges_s = day_edges_s(first, last, lake.timezone)
        self._hours_s = hour_starts_s(first, last, lake.timezone)
        self._clock = clock_hours(self._hours_s, lake.timezone)
        names = [name for group in groups for name in group.districts]
        within = [inner for name in names for inner in settings.districts_within[name]]
        tags = list(dict.fromkeys(tag for group in groups for tag in group.sensors))
        self._place = {name: n for n, name in enumerate(names)}
        self._sensors = SensorHours(lake, settings, tags, first, last)
        columns = [field.name for field in fields(MeterReads)]
        self._reads = hourly_arrays(lake, "district_hours", "district", names, columns, first, last)
        self._samples = _driving_samples(lake, [tag for tag in tags if settings.sensor[tag].drives], first, last)
        self._use = _node_use(lake, names, first, last)
        self._known = _known_volumes(lake, settings, first, last)
        self._customers = _customers(lake, sorted({*names, *within}), first, last)
        unplaced = f"SELECT DISTINCT day, unplaced_m3, placed_m3 FROM {lake.table('group_inputs', first, last)}"
        self._unplaced = {day: volumes_m3 for day, *volumes_m3 in lake.rows(f"{unplaced} WHERE placed_m3 > 0")}

    def hour_starts_s(self, day: date) -> Ints:
        return self._hours_s[self._hours(day)]

    def customers_key(self, group: Group, day: date) -> list[str]:
        """It stays the same for as long as the group's customers do."""
        return [self._customers[name, day].fingerprint for name in group.districts]

    def evidence(self, name: str, day: date) -> Evidence:
        hours, customers = self._hours(day), self._customers[name, day]
        columns = {column: values[self._place[name], hours] for column, values in self._reads.items()}
        # A day that the meters' reads cover only in part would book the rest of its use as leakage.
        reads = None if np.isnan(columns["metered_m3_per_h"]).any() else MeterReads(**columns)
        is_mostly_read = reads is not None and reads.read_share.min() > _MOSTLY_READ_SHARE
        district = self._settings.district[name]
        households = customers.households
        # Each connection that is not known to be a business is taken for a home, unless homes or residents are counted.
        if not households and not district.population and customers.connections:
            households = max(customers.connections - customers.businesses, 0)
        unlisted = (customers.connections or 0) - customers.meters
        # The root of its share of consumption, so that the districts' errors add in quadrature to the unplaced volume.
        unplaced_m3, placed_m3 = self._unplaced.get(day, (0.0, 1.0))
        own_unplaced_m3 = unplaced_m3 * np.sqrt(np.nansum(columns["metered_m3_per_h"]) / placed_m3)
        # A zone around a district without meters never has all its reads, and does not wait for them.
        is_metered = all(self._customers[one, day].meters for one in (name, *self._settings.districts_within[name]))
        return Evidence(
            settings=district,
            clock_hours=self._clock[hours],
            bulk=self._sensors.bulk(name, self._tank_volumes[name], hours),
            reads=reads,
            known_m3=self._known.get((name, day), {}),
            model_use_m3_per_h=[] if is_mostly_read else self._model_use(name, day),
            logger_pressure_m=self._sensors.logger_pressure_m(name, hours),
            households=households,
            businesses=customers.businesses,
            unlisted_customers=unlisted if unlisted > _UNLISTED_SHARE * customers.meters else 0,
            unplaced_m3=own_unplaced_m3,
            reads_due=self._has_amr and reads is None and is_metered,
        )

    def twin_inputs(
        self,
        group: Group,
        day: date,
        tank_levels_m: Mapping[str, float],
        balancers: Mapping[str, Balancer] | None = None,
    ) -> DayInputs:
        hours = self._hours(day)
        sensors, districts = {}, {}
        for tag in group.sensors:
            at = self._sensors.place[tag], hours
            if not np.isnan(self._sensors.value[at]).all():
                time_s, value = self._samples.get(tag, (np.zeros(0, np.int64), np.zeros(0)))
                own = slice(*np.searchsorted(time_s, self._day_edges_s(day)))
                start = float(self._sensors.start_value[at][0])
                sensors[tag] = SensorDay(
                    self._sensors.value[at], self._sensors.measured_share[at], start, time_s[own], value[own]
                )
        for name in group.districts:
            balancer = balancers[name] if balancers else Balancer(self.evidence(name, day))
            if supply_is_known(known := balancer.evidence):
                no_use: tuple[list[str], Floats] = ([], np.zeros((0, len(known.clock_hours))))
                nodes, use = self._use.get((name, day), no_use) if known.reads else no_use
                districts[name] = DistrictDay(known.supplied_m3_per_h, balancer.real_losses_m3, nodes, use)
        return DayInputs(day, self._hours_s[hours], sensors, districts, tank_levels_m)

    def _model_use(self, name: str, day: date) -> list[Floats]:
        """A model does not say on which weekday its patterns start, so unless the settings do, any day may be meant."""
        district, hours_s = self._layout.districts[name], self.hour_starts_s(day)
        known = "pattern_start_day" in self._settings.district[name].model_fields_set
        days = [shift(day, n) for n in range(1 if known else 7)]
        shapes = (district.model_use_m3_per_h(one, hours_s, self._settings.timezone) for one in days)
        return [shape for shape in shapes if shape is not None]

    def _day_edges_s(self, day: date) -> Ints:
        n = (day - self._first).days
        return self._edges_s[n : n + 2]

    def _hours(self, day: date) -> slice:
        start, end = (self._day_edges_s(day) - self._edges_s[0]) // HOUR_S
        return slice(start, end)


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


def _driving_samples(lake: Lake, tags: list[str], first: date, last: date) -> dict[str, tuple[Ints, Floats]]:
    samples: dict[str, tuple[Ints, Floats]] = {}
    sql = f"""SELECT sensor, epoch_us(time) // 1000000 AS time_s, coalesce(value, 'NaN') AS value
        FROM {lake.table("scada", first, last)} SEMI JOIN {numbered(tags, "sensor")} USING (sensor) ORDER BY 1, 2"""
    for batch in batches_by_id(lake, sql):
        cuts = np.searchsorted(batch.id_index, np.arange(1, len(batch.ids)))
        parts = zip(np.split(batch.columns["time_s"], cuts), np.split(batch.columns["value"], cuts), strict=True)
        samples |= dict(zip(batch.ids.to_pylist(), parts, strict=True))
    return samples


def _node_use(
    lake: Lake, names: list[str], first: date, last: date
) -> dict[tuple[str, date], tuple[list[str], Floats]]:
    rows = lake.arrow(f"""
        SELECT district, day, node, use_m3_per_h FROM {lake.table("node_use", first, last)}
        WHERE district IN ({", ".join(map(literal, names))}) ORDER BY district, day, node""")
    use = {}
    keys = rows.select(["district", "day"]).to_pandas()
    for (district, _), places in keys.groupby(["district", "day"]).indices.items():
        own = rows.slice(places[0], len(places))
        values = own["use_m3_per_h"].combine_chunks().flatten().to_numpy()
        use[district, own["day"][0].as_py()] = own["node"].to_pylist(), values.reshape(len(own), -1)
    return use
