"""One group's twin, loaded with a day of measurements."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from pipeline.daily.twin_meters import loop_meters, open_links, with_zones
from pipeline.daily.twin_tables import (
    district_notes,
    drawn_notes,
    drive_notes,
    far_logger_notes,
    located_notes,
    loop_meter_notes,
    model_fit,
    node_results,
)
from pipeline.days import clock_hours
from pipeline.site.layout import Group, Layout, Plan
from schemas.errors import InputError
from schemas.settings.hydraulics import DistrictHydraulics
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.errors import ModelError
from twin.hydraulics.patterns import model_demands
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.loading.adjustments import Calibration
from twin.loading.boundaries import with_drives, with_outside
from twin.loading.day import load_day
from twin.loading.district_laws import DistrictLaws, district_laws
from twin.loading.heads import moving_heads
from twin.loading.inputs import NO_TWIN_WHEN_INTERMITTENT, DayInputs, DistrictDay, SensorDay, no_real_losses
from twin.loading.leak_parts import located_m3_per_h
from twin.loading.loaded_day import Loading
from twin.loading.moves import find_pockets
from twin.loading.shares import DistrictLoad
from twin.network.districts import listed
from twin.network.sensors import PlacedSensor


@dataclass(frozen=True, eq=False, repr=False)
class TwinDay:
    """The dictionaries by district leave out those in `problems`. It outlives its GroupTwin, and can be pickled."""

    day: date
    hour_starts_s: Ints
    plan: Plan
    loading: Loading
    model_fit: pa.Table
    modelled: dict[str, Floats]  # what each sensor would read, with its offset, by hour; NaN where the twin failed
    zone_pressure_m: dict[str, Floats]
    deficit_m3: dict[str, float]  # reference demand that was not delivered, over the solved hours
    surplus_m3: dict[str, float]  # consumption above the reference demand
    lowest_pressure_m: dict[str, float]  # at any node with demand; NaN if there is none
    tank_levels_m: dict[str, float]  # at the day's end
    unsolved_hours: tuple[int, ...]  # counted from the day's first
    model_notes: list[str]
    district_notes: dict[str, list[str]]
    problems: dict[str, str]  # why a district has no results
    baseline_modelled: dict[str, Floats]  # like `modelled`, in the baseline, for the sensors whose fit is reported
    located_notes: dict[str, list[str]]  # by district: the located leaks that it holds, which are no fault

    @property
    def notes(self) -> list[str]:
        return [*self.warnings, *(note for own in self.located_notes.values() for note in own)]

    @property
    def warnings(self) -> list[str]:
        """The notes on what did not add up."""
        return [*self.model_notes, *(note for own in self.district_notes.values() for note in own)]

    @cached_property
    def node_results(self) -> pa.Table:
        return node_results(self.loading, list(self.zone_pressure_m), self.hour_starts_s)

    @property
    def scenario(self) -> Scenario:
        """The loaded day, to solve again with changes."""
        return self.loading.scenario


class GroupTwin:
    """A group's model, opened once for any number of days. Raises ModelError if the group has no twin."""

    def __init__(self, layout: Layout, group: Group, calibration: Calibration | None = None) -> None:
        if group.name not in layout.plans:
            raise ModelError(
                layout.failures.get(group.name, f"{listed(group.districts)}: the settings name no network.")
            )
        self.plan = plan = layout.plans[group.name]
        self.calibration = calibration or Calibration()
        self._settings = layout.site.settings
        self.laws: dict[str, DistrictLaws] = {}
        self._problems: dict[str, str] = {}
        self._in_district = np.zeros(len(plan.network.node_ids), dtype=bool)
        for name, nodes in plan.members.items():
            self._in_district[nodes] = True
            customers = plan.customers.get(name)
            try:
                self.laws[name] = district_laws(name, self._settings.district[name], plan.network, nodes, customers)
            except InputError as error:
                # Its supply must still pass through its neighbours, but its own results are withheld.
                self._problems[name] = str(error)
                fallback = DistrictHydraulics(leak_distribution="demand")  # which needs no data
                self.laws[name] = district_laws(name, fallback, plan.network, nodes, customers)
        self.solver = Solver(plan.network)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.solver.close()

    def load(self, inputs: DayInputs, calibration: Calibration | None = None, meet_loop_meters: bool = True) -> TwinDay:
        """`calibration` takes the place of the twin's own. Raises NotSolvedError if no hour can be solved.

        Without `meet_loop_meters` no demand is moved for the plan's loop meters, which are then a test of the model.
        That is how a calibration loads its days, and it has no use for a baseline either, so none is made.
        """
        plan, network, calibration = self.plan, self.plan.network, calibration or self.calibration
        starts_s = plan.clock.hour_starts_s(inputs.day, inputs.hour_starts_s, self._settings.timezone)
        use, injection = model_demands(network, starts_s, HOUR_S)
        boundaries, notes = self._boundaries(inputs, calibration, use - injection)
        loads, problems = self._district_loads(inputs, use, calibration)
        sound = [name for name in self.laws if name not in problems]
        if sound and problems:
            notes.append(
                f"The demand and leakage of {listed(problems)} are assumed, which may bear on pressures nearby."
            )
        hours = clock_hours(inputs.hour_starts_s, self._settings.timezone)
        heads = moving_heads(network, list(plan.sensors.values()), inputs.sensors, calibration, hours)
        passable = open_links(plan, boundaries)
        loads = with_zones(plan, self._settings, passable, inputs.sensors, loads)
        pockets = find_pockets(network, passable, list(boundaries.flows_m3_per_h))
        loops = loop_meters(plan, inputs.sensors, loads) if meet_loop_meters else None
        baseline_levels_m = boundaries.tank_levels_m if meet_loop_meters else None
        if meet_loop_meters and inputs.baseline_levels_m is not None:
            of_baseline = replace(inputs, tank_levels_m=inputs.baseline_levels_m)
            baseline_levels_m = self._boundaries(of_baseline, calibration, use - injection)[0].tank_levels_m
        loading = load_day(self.solver, boundaries, loads, heads, pockets, loops, baseline_levels_m)
        modelled = _modelled(plan.sensors.values(), loading.solution, calibration)
        judged, baseline_modelled = self._judged(sound), {}
        if baseline := loading.baseline:
            baseline_modelled = _outside(baseline.failed_hours, _modelled(judged, baseline.solution, calibration))
        notes += [*loading.solution.notes, *drive_notes(judged, inputs.sensors, modelled)]
        notes += [*drawn_notes(loading), *loop_meter_notes(judged, loops, modelled)]
        notes += far_logger_notes(judged, inputs.sensors, modelled)
        if not loading.settled:
            notes.append("The spread of leakage or a driven head did not settle, so the pressures are less exact.")
        service = {name: loading.service(name) for name in sound}
        return TwinDay(
            day=inputs.day,
            hour_starts_s=inputs.hour_starts_s,
            plan=plan,
            loading=loading,
            model_fit=model_fit(inputs.day, judged, inputs.sensors, modelled),
            modelled=_outside(loading.failed_hours, modelled),
            zone_pressure_m={name: loading.districts[name].zone_pressure_m for name in sound},
            deficit_m3={name: each.deficit_m3 for name, each in service.items()},
            surplus_m3={name: each.surplus_m3 for name, each in service.items()},
            lowest_pressure_m={name: each.lowest_pressure_m for name, each in service.items()},
            tank_levels_m=loading.solution.end_levels_m,
            unsolved_hours=tuple(np.flatnonzero(~loading.solved_hours).tolist()),
            model_notes=notes,
            district_notes={n: district_notes(n, inputs.districts[n].supplied_m3_per_h, loading) for n in sound},
            problems=problems,
            baseline_modelled=baseline_modelled,
            located_notes={
                name: located_notes(name, inputs.leaks, loading)
                for name in sound
                if loads[name].located_m3_per_h is not None
            },
        )

    def logged_pressure_m(self, name: str, inputs: DayInputs) -> Floats | None:
        """The hourly mean of the loggers that the model places in a district, for a day on which it has no twin."""
        logged_m = [
            inputs.sensors[tag].hourly
            for tag, sensor in self.plan.sensors.items()
            if (sensor.measures, sensor.role) == ("pressure", "check")
            and sensor.index in self.plan.members[name]
            and tag in inputs.sensors
        ]
        return np.asarray(pd.DataFrame(logged_m).mean(), float) if logged_m else None

    def _district_loads(
        self, inputs: DayInputs, model_m3_per_h: Floats, calibration: Calibration
    ) -> tuple[dict[str, DistrictLoad], dict[str, str]]:
        """Every district's load, and the problems of those for which something had to be assumed."""
        loads, problems = {}, dict(self._problems)
        hours = clock_hours(inputs.hour_starts_s, self._settings.timezone)
        demand_factor, leak_factor = calibration.node_arrays(self.plan.network, hours)
        for name, laws in self.laws.items():
            day = inputs.districts.get(name)
            if day is None or not np.isfinite(day.supplied_m3_per_h).all():
                is_unknown = f"The supply of '{name}' is unknown on {inputs.day}."
                problems[name] = NO_TWIN_WHEN_INTERMITTENT if name in inputs.intermittent else is_unknown
                day = self._assumed_day(name, inputs, model_m3_per_h[:, laws.nodes].sum(axis=1))
            elif not np.isfinite((day.real_losses_without_loggers_m3 or day.real_losses_m3)(None)):
                problems[name] = f"The real losses of '{name}' are unknown on {inputs.day}."
                day = replace(day, real_losses_m3=no_real_losses, real_losses_without_loggers_m3=None)
            load = self._district_load(laws, day, model_m3_per_h[:, laws.nodes], inputs.sensors)
            leaks = [leak for leak in inputs.leaks if leak.district == name]
            loads[name] = replace(
                load,
                demand_factor=demand_factor[:, laws.nodes],
                leak_factor=leak_factor[laws.nodes],
                located_m3_per_h=located_m3_per_h(self.plan.network, laws.nodes, leaks),
            )
        return loads, problems

    def _boundaries(self, inputs: DayInputs, calibration: Calibration, model: Floats) -> tuple[Scenario, list[str]]:
        """The day with all but the districts' outflows, and notes. `model` is the model's net demand in m3/h."""
        plan, network = self.plan, self.plan.network
        roughness_factor, extra_minor_loss = calibration.link_arrays(network)
        scenario = Scenario(
            network,
            len(inputs.hour_starts_s) * HOUR_S,
            HOUR_S,
            demands=(),
            settings=calibration.link_settings(network),
            tank_levels_m={name: level for name, level in inputs.tank_levels_m.items() if name in network.tanks},
            roughness_factor=roughness_factor,
            extra_minor_loss=extra_minor_loss,
            model_start_s=plan.clock.midnight_s(inputs.day),
        )
        readings = _without_offsets(inputs.sensors, calibration.offset_m)
        scenario = with_outside(scenario, self._in_district, plan.outsides, readings, model)
        sensors = list(plan.sensors.values())
        scenario, notes = with_drives(scenario, sensors, plan.unforced, readings, int(inputs.hour_starts_s[0]))
        for kind, unknown in (
            ("links", calibration.unknown_links(network)),
            ("nodes", calibration.unknown_nodes(network)),
        ):
            if unknown:
                notes.append(
                    f"The calibration names {kind} that the model no longer has: {listed(unknown)}. Calibrate again."
                )
        return scenario, notes

    def _assumed_day(self, name: str, inputs: DayInputs, model_m3_per_h: Floats) -> DistrictDay:
        """What its known meters pass if all its inflows are known and it has no tank, else the model's demand."""
        district = self._settings.district[name]
        hourly = {tag: day.hourly for tag, day in inputs.sensors.items() if np.isfinite(day.hourly).all()}
        supplied = model_m3_per_h
        if district.inflows and not district.tanks and hourly.keys() >= set(district.inflows):
            signed = [hourly[tag] for tag in district.inflows] + [-hourly[t] for t in district.outflows if t in hourly]
            supplied = np.sum(signed, axis=0)
        return DistrictDay(supplied, no_real_losses, [], np.zeros((0, len(supplied))))

    def _district_load(
        self, laws: DistrictLaws, day: DistrictDay, model_m3_per_h: Floats, sensors: Mapping[str, SensorDay]
    ) -> DistrictLoad:
        network = self.plan.network
        # Each node's place among the district's junctions. An extra last place takes consumption on none of them.
        place_of_node = np.full(len(network.node_ids) + 1, len(laws.nodes))
        place_of_node[laws.nodes] = np.arange(len(laws.nodes))
        places = place_of_node[[network.node_index.get(node, -1) for node in day.use_nodes]]
        metered = np.zeros((len(laws.nodes) + 1, len(day.supplied_m3_per_h)))
        if len(places):
            np.add.at(metered, places, np.nan_to_num(day.use_m3_per_h))
        checks = [
            (logger, sensors[tag].hourly)
            for tag, logger in self.plan.sensors.items()
            if (logger.measures, logger.role) == ("pressure", "check")
            and place_of_node[logger.index] < len(laws.nodes)
            and tag in sensors
        ]
        return DistrictLoad(
            laws=laws,
            supplied_m3_per_h=np.maximum(day.supplied_m3_per_h, 0.0),
            real_losses_m3=day.real_losses_m3,
            metered_m3_per_h=metered[:-1].T,
            has_meter=np.bincount(places, minlength=len(metered))[:-1] > 0,
            unplaced_m3_per_h=metered[-1],
            model_m3_per_h=model_m3_per_h,
            loggers=[(logger, hourly_m) for logger, hourly_m in checks if np.isfinite(hourly_m).all()],
            real_losses_without_loggers_m3=day.real_losses_without_loggers_m3 if checks else None,
        )

    def _judged(self, sound: list[str]) -> list[PlacedSensor]:
        """The sensors whose fit is reported: not those in a district whose outflows were assumed."""
        plan, network = self.plan, self.plan.network
        assumed, known = np.zeros((2, len(network.node_ids)), dtype=bool)
        for name, nodes in plan.members.items():
            (known if name in sound else assumed)[nodes] = True
        judged = []
        for sensor in (plan.sensors[tag] for tag in plan.judged):
            flow = sensor.measures == "flow"
            nodes = np.array(
                [network.start_node[sensor.index], network.end_node[sensor.index]] if flow else [sensor.index]
            )
            in_sound_district, in_assumed_district = known[nodes].any(), assumed[nodes].any()
            if in_sound_district or (sound and not in_assumed_district):
                judged.append(sensor)
        return judged


def _modelled(sensors: Iterable[PlacedSensor], solution: Solution, calibration: Calibration) -> dict[str, Floats]:
    return {each.tag: each.modelled(solution) + calibration.offset_m.get(each.tag, 0.0) for each in sensors}


def _outside(failed_hours: Flags, series: Mapping[str, Floats]) -> dict[str, Floats]:
    return {tag: np.where(failed_hours, np.nan, hourly) for tag, hourly in series.items()}


def _without_offsets(sensors: Mapping[str, SensorDay], offsets_m: Mapping[str, float]) -> dict[str, SensorDay]:
    return {
        tag: replace(day, hourly=day.hourly - offset_m, start_value=day.start_value - offset_m)
        if (offset_m := offsets_m.get(tag))
        else day
        for tag, day in sensors.items()
    }
