"""The twin of the days after the data end: the forecast supply on the latest like day, with the tanks carried on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from pipeline.daily.day_types import day_types
from pipeline.daily.loaded import current_layouts, day_inputs, group_calibration
from pipeline.daily.planned_work import work_hours
from pipeline.daily.sensors import hourly_arrays
from pipeline.daily.twin_day import GroupTwin, TwinDay
from pipeline.days import day_number, day_of, day_range, hour_starts_s, shift
from pipeline.forecast.districts import forecast_from, local_hours
from pipeline.lake import Lake
from pipeline.site.folder import Site
from pipeline.site.layout import Group
from schemas.errors import InputError, SettingsError
from schemas.units import HOUR_S
from twin.constants import SATURDAY, SUNDAY
from twin.detection.forecast.week import DAYS_AHEAD
from twin.detection.nights import HOURS
from twin.hydraulics.errors import ModelError, NotSolvedError
from twin.hydraulics.scenario import CLOSED, OPEN, Scenario, Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.loading.ahead import forecast_scenario, replayed_tanks, solve_to_midnight
from twin.network.districts import listed

LIKE_WITHIN_DAYS = 28  # Judgement: an older day says too little of today's leaks and operation


@dataclass(frozen=True, eq=False)
class ForecastDay:
    day: date
    like: TwinDay
    solution: Solution  # its scenario is the forecast day, to solve again with changes


def first_forecast_day(lake: Lake) -> date | None:
    """The first day whose inflows are not measured to its end. None for a site with no data."""
    for day in reversed(lake.days("group_inputs")):
        ((last_s,),) = lake.rows(f"""SELECT epoch(max(time)) FROM {lake.table("district_hours", day, day)}
            WHERE measured_share > 0 AND supplied_m3_per_h IS NOT NULL""")
        if last_s is not None:
            return day_of(last_s + HOUR_S, lake.timezone)
    return None


class ForecastTwin:
    """One group's days from `first` to `last`, which is by default the forecast's last. Use it while `lake` is open."""

    def __init__(self, site: Site, lake: Lake, group: Group, last: date | None = None) -> None:
        self._site, self._lake, self._group, self._layouts = site, lake, group, current_layouts(site, lake)
        if (first := first_forecast_day(lake)) is None:
            raise SettingsError(f"{site.folder} has no data to forecast from. Add files to the inbox and run it.")
        horizon = shift(first, DAYS_AHEAD - 1)
        self.first, self.last = first, last or horizon
        if not first <= self.last <= horizon:
            raise SettingsError(
                f"{site.folder} has no forecast for {last}. It has data from {lake.days('group_inputs')[0]} to "
                f"{shift(first, -1)}, and a forecast from {first} to {horizon}. Choose one of those days."
            )
        self._forecasts = forecast_from(site, lake, first, DAYS_AHEAD, group.districts)
        if missing := [name for name in group.districts if name not in self._forecasts]:
            raise InputError(
                f"There is no forecast of {listed(missing)} from {first}, as too few of the weeks before it were "
                "measured. Add earlier inflows and run the site, or study a day that has data."
            )
        since = shift(first, -LIKE_WITHIN_DAYS)
        types = day_types(site.settings, day_number(since), day_number(horizon))
        kinds = np.clip(types, SATURDAY - 1, SUNDAY)  # working days are alike, and a holiday is like a Sunday
        self._kinds = dict(zip(day_range(since, horizon), kinds.tolist(), strict=True))
        self._past = day_range(since, shift(first, -1))[::-1]
        is_worked = work_hours(site.settings, lake, group.districts, since, horizon).any(axis=0)
        self._worked = {shift(since, n) for n in local_hours(since, horizon, lake.timezone)[1][is_worked].tolist()}
        self._loaded: dict[date, TwinDay | None] = {}
        self.notes: list[str] = []
        self.like = {day: self._like_day(day) for day in day_range(first, self.last)}
        self._start()
        if worked := sorted(self._worked.intersection(self.like)):
            days = ", ".join(map(str, worked))
            self.notes.append(f"The work that is planned on {days} is not in the forecast. Try it as a scenario.")

    def days(self, upper_bound: bool = False) -> Iterator[ForecastDay]:
        """In order. They end early at a day that is not solved throughout, if that leaves a tank's level unknown."""
        _, ahead, clock_hours = local_hours(self.first, shift(self.first, DAYS_AHEAD - 1), self._lake.timezone)
        supplies = {name: one.high95_m3_per_h if upper_bound else one.m3_per_h for name, one in self._forecasts.items()}
        levels_m, settings, network = self._levels_m, self._settings, self.like[self.first].plan.network
        with Solver(network) as solver:
            for n, (day, like) in enumerate(self.like.items()):
                own = {name: supply[ahead == n] for name, supply in supplies.items()}
                scenario: Scenario = replace(
                    forecast_scenario(like.loading, own, clock_hours[ahead == n]),
                    tank_levels_m=levels_m,
                    start_settings=settings,
                    model_start_s=like.plan.clock.midnight_s(day),
                )
                for tank, head_m in self._resets.items() if day == self.first else ():
                    scenario = replace(scenario, heads_m={tank: head_m, **scenario.heads_m})
                solution, settings = solve_to_midnight(solver, scenario)
                yield ForecastDay(day, like, solution)
                if network.tanks and not solution.solved.all():
                    return
                levels_m = solution.end_levels_m

    def last_day(self) -> ForecastDay:
        *_, reached = self.days()
        if reached.day < self.last:
            raise NotSolvedError(
                f"The forecast of {reached.day} cannot be solved, so the tanks' levels on {self.last} are unknown. "
                f"{' '.join(reached.solution.notes)} Check that the model's sources can carry the forecast flows."
            )
        return reached

    def _like_day(self, day: date) -> TwinDay:
        """The latest ordinary day of its kind, else of any kind."""
        timezone = self._lake.timezone
        ordinary = [d for d in self._past if d not in self._worked and len(hour_starts_s(d, d, timezone)) == HOURS]
        like = self._latest(sorted(ordinary, key=lambda one: self._kinds[one] != self._kinds[day]), day)
        if self._kinds[like.day] != self._kinds[day]:
            self.notes.append(f"No recent day like {day:%A} {day} has a twin, so {like.day:%A} {like.day} serves.")
        return like

    def _latest(self, candidates: list[date], day: date) -> TwinDay:
        """The first that has a whole twin, on the model and with the districts that `day` has."""
        name, layout = self._group.name, self._layouts.stretches(day, day)[0].layout
        if (plan := layout.plans.get(name)) is None:
            raise ModelError(layout.failures.get(name, f"{listed(self._group.districts)}: no model on {day}."))
        for candidate in candidates:
            then = self._layouts.stretches(candidate, candidate)[0].layout.plans.get(name)
            if then is None or then.network is not plan.network or then.members.keys() != plan.members.keys():
                continue
            is_same = all(np.array_equal(nodes, then.members[one]) for one, nodes in plan.members.items())
            if is_same and (loaded := self._load(candidate)):
                return loaded
        raise InputError(
            f"The forecast of {day} needs a recent day's twin of {listed(self._group.districts)}. None of the "
            f"{LIKE_WITHIN_DAYS} days before {self.first} has one that is solved throughout, with every supply known, "
            f"no planned work, and the model and boundaries of {day}. See the notes in the table twin_days."
        )

    def _load(self, day: date) -> TwinDay | None:
        if day not in self._loaded:
            self._loaded[day], layout = None, self._layouts.on(day)
            group = next(group for group in layout.groups if group.name == self._group.name)
            for inputs in day_inputs(self._lake, layout, group, day, day):
                if inputs.districts.keys() >= set(group.districts):
                    calibration = group_calibration(self._lake, group, day)
                    with suppress(NotSolvedError), GroupTwin(layout, group, calibration) as twin:
                        loaded = twin.load(inputs)
                        self._loaded[day] = None if loaded.unsolved_hours else loaded
        return self._loaded[day]

    def _start(self) -> None:
        """Finds the tanks' levels and the pumps' states at the start of `first`, and levels measured later that day."""
        latest = self._latest(self._past, self.first)
        network, running = latest.plan.network, latest.loading.solution.status[-1] > 0
        pumps = {name: link for name in network.pumps if network.operated[link := network.link(name)]}
        self._settings = {
            name: (float(network.setting[link]) or OPEN) if running[link] else CLOSED for name, link in pumps.items()
        }
        self._levels_m, self._resets = dict(latest.tank_levels_m), dict[str, Schedule]()
        gauges = {
            tag: sensor
            for tag, sensor in latest.plan.sensors.items()
            if sensor.measures != "flow" and network.node_ids[sensor.index] in network.tanks
        }
        eve, columns = shift(self.first, -1), ("value", "end_value", "measured_share")
        mean, end, share = hourly_arrays(
            self._lake, "sensor_hours", "sensor", list(gauges), columns, eve, self.first
        ).values()
        end = np.where(np.isnan(end), mean, end)  # a pressure sensor on a tank has only means
        calibration = group_calibration(self._lake, self._group, latest.day)
        midnight, measured = len(hour_starts_s(eve, eve, self._lake.timezone)) - 1, set()
        for (tag, sensor), readings in zip(gauges.items(), np.where(share > 0, end, np.nan), strict=True):
            tank = network.node_ids[sensor.index]
            heads_m = readings[midnight:] + sensor.datum_m - (calibration.offset_m.get(tag, 0.0) if calibration else 0)
            if np.isfinite(heads_m[0]):
                self._levels_m[tank] = float(heads_m[0] - network.elevation_m[sensor.index])
            if (hours := np.flatnonzero(np.isfinite(heads_m))).size:
                measured.add(tank)
                if hours[-1] > 0:
                    self._resets[tank] = Schedule(hours[-1:] * HOUR_S, heads_m[hours[-1:]])
        self.replayed = sorted({tank for like in self.like.values() for tank in replayed_tanks(like.loading)})
        if unmeasured := [tank for tank in network.tanks if tank not in {*measured, *self.replayed}]:
            self.notes.append(
                f"No level of {listed(unmeasured)} was measured at the end of the data. The forecast starts from "
                f"where the twin of {latest.day} ended."
            )
        if self.replayed:
            self.notes.append(
                f"Nothing in the model fills {listed(self.replayed)}, whose level is therefore that of the like day, "
                "and is not forecast."
            )
