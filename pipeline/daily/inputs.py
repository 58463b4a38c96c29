"""Reads what some groups' days are computed from, and hands it to the balance and to the twin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property

import numpy as np

from pipeline.daily.calibrations import terms
from pipeline.daily.doubts import Doubts, read_doubts
from pipeline.daily.evidence import EvidenceReader
from pipeline.daily.located import leaks_as_known
from pipeline.daily.sensors import numbered
from pipeline.days import shift
from pipeline.lake import Lake, literal
from pipeline.lake.columns import batches_by_id
from pipeline.site.layout import Group, Layout, Plan
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.loading.inputs import DayInputs, DistrictDay, SensorDay
from twin.losses.daily import DayBalance, day_balance
from twin.losses.diagnosis.doubt import in_doubt
from twin.losses.evidence import Evidence
from twin.losses.pressure import leakage_profile
from twin.losses.status import hours_are_known
from twin.losses.unconfirmed import with_unconfirmed_reads
from twin.losses.weeks.estimate import WeeksEstimate, estimate_over_weeks
from twin.losses.weeks.window import Window

# With more than this share of meters read in every hour, the balance has no use for the model's demand pattern.
_MOSTLY_READ_SHARE = 0.5
_A_MONDAY = date(2024, 1, 1)


class Balancer:
    """A district's balance at any average zone pressure, remembered because the twin tries some pressures twice."""

    def __init__(self, evidence: Evidence, window: Window | None = None, doubts: Doubts | None = None) -> None:
        """With no window, the day is judged alone."""
        self.evidence, self.window, self._doubts = evidence, window, doubts
        self._weeks: WeeksEstimate | None = None
        self._fit_failed = False
        self._known: dict[bytes | None, DayBalance] = {}

    def balance(self, zone_pressure_m: Floats | None) -> DayBalance:
        key = None if zone_pressure_m is None else zone_pressure_m.tobytes()
        if key not in self._known:
            self._known[key] = day_balance(self.evidence, zone_pressure_m, self._estimate(zone_pressure_m))
        return self._known[key]

    def final(self, zone_pressure_m: Floats | None) -> DayBalance:
        """As it is published: while an input is suspected, provisional and with bounds over both readings."""
        balance, doubts, window = self.balance(zone_pressure_m), self._doubts, self.window
        if self._fit_failed:
            balance = replace(balance, notes=[*balance.notes, "weeks_not_fitted"])
        if doubts is not None and window is not None and not self.evidence.is_intermittent:
            meters_m3_per_h = {meter: hours[-len(window.day) :] for meter, hours in doubts.meters_m3_per_h.items()}
            profile = leakage_profile(self.evidence, zone_pressure_m)
            balance = in_doubt(balance, self.evidence, window, profile, doubts.suspicions, meters_m3_per_h)
        return with_unconfirmed_reads(balance, self.evidence)

    def real_losses_m3(self, zone_pressure_m: Floats | None) -> float:
        """The twin's first pass has no pressures yet. It needs only a start, which the day alone gives more cheaply."""
        return self._first_losses_m3 if zone_pressure_m is None else self.balance(zone_pressure_m).real_losses_m3

    def without_loggers(self) -> "Balancer | None":
        """For the twin's passes, which no logger that judges them may steer. None if this one sees no logger."""
        window = self.window
        has_loggers = self.evidence.logger_pressure_m is not None or (window and len(window.logger_pressures_m))
        if not has_loggers and self.evidence.check_pressure_m is None:
            return None
        unsteered = replace(self.evidence, logger_pressure_m=None, twin_is_fitted=True, check_pressure_m=None)
        return Balancer(unsteered, window and replace(window, logger_pressures_m=()))

    @cached_property
    def _first_losses_m3(self) -> float:
        return day_balance(self.evidence).real_losses_m3

    def _estimate(self, zone_pressure_m: Floats | None) -> WeeksEstimate | None:
        """The window is fitted once, at the first pressures. Those of later passes differ little."""
        if self.evidence.is_intermittent or self._fit_failed:  # such a day is balanced alone
            return None
        if self._weeks is None and self.window and self.window.is_long_enough and hours_are_known(self.evidence):
            profile = leakage_profile(self.evidence, zone_pressure_m)
            try:
                self._weeks = estimate_over_weeks(self.evidence, self.window, profile)
            except np.linalg.LinAlgError:
                self._fit_failed = True
        return self._weeks


class DayReader:
    """Holds the days from `first` to `last` of `groups` in memory. They lie in the one stretch that `layout` is of."""

    def __init__(self, lake: Lake, layout: Layout, groups: Sequence[Group], first: date, last: date) -> None:
        settings = layout.site.settings
        self._settings, self._layout = settings, layout
        names = [name for group in groups for name in group.districts]
        self._reader = EvidenceReader(lake, settings, names, first, last)
        self._sensors = self._reader.sensors
        drivers = [tag for tag in self._sensors.place if settings.sensor[tag].drives]
        self._samples = _driving_samples(lake, drivers, first, last)
        self._use = _node_use(lake, names, first, last)
        self._doubts = read_doubts(lake, names, first, last)
        self._leaks = leaks_as_known(lake, first, last)
        self._model_weeks: dict[str, Floats | None] = {}
        self._group_of = {name: group.name for group in groups for name in group.districts}
        self._loggers: dict[str, tuple[list[str], list[str]]] = {}
        self._terms = {group.name: terms(lake, group.name) for group in groups}

    def hour_starts_s(self, day: date) -> Ints:
        return self._reader.hours_s[self._reader.hours(day)]

    def customers_key(self, group: Group, day: date) -> list[str]:
        """It stays the same for as long as the group's customers do."""
        return [self._reader.customers_key(name, day) for name in group.districts]

    def evidence(self, name: str, day: date) -> Evidence:
        evidence = self._with_twin_checks(self._reader.evidence(name, day), name, day)
        is_mostly_read = evidence.reads is not None and evidence.reads.read_share.min() > _MOSTLY_READ_SHARE
        if is_mostly_read or (week_m3_per_h := self._model_week(name)) is None:
            return evidence
        rows = [day.weekday()] if self._knows_weekday(name) else (day.weekday() + np.arange(7)) % 7
        return replace(evidence, model_use_m3_per_h=list(week_m3_per_h[rows][:, evidence.clock_hours]))

    def balancer(self, name: str, day: date) -> Balancer:
        evidence, window = self.evidence(name, day), self._reader.window(name, day)
        if evidence.model_use_m3_per_h and (week_m3_per_h := self._model_week(name)) is not None:
            first_row = shift(day, 1 - window.days).weekday() if self._knows_weekday(name) else None
            window = window.with_model(week_m3_per_h, first_row)
        return Balancer(evidence, window, self._doubts.get((name, day)))

    def twin_inputs(
        self,
        group: Group,
        day: date,
        tank_levels_m: Mapping[str, float],
        balancers: Mapping[str, Balancer] | None = None,
    ) -> DayInputs:
        hours, hours_s = self._reader.hours(day), self.hour_starts_s(day)
        sensors, districts, intermittent = {}, {}, set()
        for tag in group.sensors:
            at = self._sensors.place[tag], hours
            if not np.isnan(self._sensors.value[at]).all():
                time_s, value = self._samples.get(tag, (np.zeros(0, np.int64), np.zeros(0)))
                own = slice(*np.searchsorted(time_s, [hours_s[0], hours_s[-1] + HOUR_S]))
                start = float(self._sensors.start_value[at][0])
                sensors[tag] = SensorDay(
                    self._sensors.value[at], self._sensors.measured_share[at], start, time_s[own], value[own]
                )
        for name in group.districts:
            balancer = balancers[name] if balancers else self.balancer(name, day)
            if (known := balancer.evidence).is_intermittent:
                intermittent.add(name)
            elif hours_are_known(known):
                no_use: tuple[list[str], Floats] = ([], np.zeros((0, len(known.clock_hours))))
                nodes, use = self._use.get((name, day), no_use) if known.reads else no_use
                unsteered = balancer.without_loggers()
                districts[name] = DistrictDay(
                    known.supplied_m3_per_h,
                    balancer.real_losses_m3,
                    nodes,
                    use,
                    unsteered.real_losses_m3 if unsteered else None,
                )
        leaks = [leak for leak in self._leaks.get(day, ()) if leak.district in districts]
        return DayInputs(day, hours_s, sensors, districts, tank_levels_m, frozenset(intermittent), leaks)

    def _with_twin_checks(self, evidence: Evidence, name: str, day: date) -> Evidence:
        """With what bears out the pressures of the district's twin, if it has one."""
        group, hours = self._group_of[name], self._reader.hours(day)
        if (plan := self._layout.plans.get(group)) is None:
            return evidence
        if name not in self._loggers:
            self._loggers[name] = _twin_loggers(plan, name)
        driving_m, checking_m = (self._whole_series(tags, hours) for tags in self._loggers[name])
        return replace(
            evidence,
            twin_is_fitted=bool(len(driving_m)) or any(term.first <= day <= term.last for term in self._terms[group]),
            check_pressure_m=checking_m.mean(axis=0) if len(checking_m) else None,
        )

    def _whole_series(self, tags: Sequence[str], hours: slice) -> Floats:
        """A row for each of these sensors that has a value in every one of the hours."""
        values = self._sensors.value[[self._sensors.place[tag] for tag in tags if tag in self._sensors.place], hours]
        return np.asarray(values[np.isfinite(values).all(axis=1)])

    def _model_week(self, name: str) -> Floats | None:
        """The model's demand from Monday to Sunday, by the 24 hours of the clock. None where it has none."""
        if name not in self._model_weeks:
            district, hours_s = self._layout.districts[name], HOUR_S * np.arange(24)
            days = [district.model_use_m3_per_h(shift(_A_MONDAY, n), hours_s, "UTC") for n in range(7)]
            self._model_weeks[name] = None if days[0] is None else np.array(days)
        return self._model_weeks[name]

    def _knows_weekday(self, name: str) -> bool:
        """A model does not say on which weekday its patterns start, so unless the settings do, any day may be meant."""
        return "pattern_start_day" in self._settings.district[name].model_fields_set


def _twin_loggers(plan: Plan, name: str) -> tuple[list[str], list[str]]:
    """The loggers that drive a head in a district or on the mains outside all districts, and those that check it."""
    loggers = [one for one in plan.sensors.values() if one.measures == "pressure"]
    own = [one for one in loggers if one.index in plan.members[name]]
    in_districts = np.concatenate(list(plan.members.values()))
    outside = [one for one in loggers if one.drives and one.index not in in_districts]
    return [one.tag for one in own + outside if one.drives], [one.tag for one in own if not one.drives]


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
