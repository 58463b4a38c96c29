"""How a site's districts, sensors and meters lie on its network files, on any day.

This puts together the work of `groups`, `sensor_places`, `plans`, `district_facts`, `zone_places` and
`meter_places`, in that order.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from pipeline.site.district_facts import DistrictFacts, ModelClock, model_clock, pattern_use, tank_volumes
from pipeline.site.folder import Site
from pipeline.site.groups import NO_NETWORK, Group, group_tags, network_files
from pipeline.site.meter_places import MeterPlacer, Territory
from pipeline.site.plans import Plan, district_boundary, law_warnings, make_plan, model_warnings
from pipeline.site.sensor_places import district_tags, place_sensors
from pipeline.site.unused_sensors import unused_sensor_warnings
from pipeline.site.zone_places import nesting_warnings, survey, unlisted_by_tags
from schemas.errors import InputError, SettingsError
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from twin.arrays import Floats, Ints
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network
from twin.loading.boundaries import passable_links
from twin.network.districts import Boundary, closing_meters, divide, mains_km
from twin.network.sensors import PlacedSensor

__all__ = ["Group", "Layout", "Layouts", "Plan", "site_layout"]
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Layout:
    """Holds for one stretch of days."""

    site: Site  # as it stood on them
    groups: list[Group]
    districts: dict[str, DistrictFacts]
    warnings: list[str]
    failures: dict[str, str]  # why a group has no twin
    plans: dict[str, Plan]  # of each group that has one
    territories: list[Territory]
    meters: pd.DataFrame | None = None  # the day's rows of the register, with `district` and `node` filled in
    unlisted: Collection[str] = field(default_factory=set)  # the districts that fail to list a meter on their boundary


class LaidStretch(NamedTuple):
    first: date
    last: date
    layout: Layout


class _Divided(NamedTuple):
    """One model, with the districts on it."""

    members: Mapping[str, Ints]  # the nodes of each district that could be found
    facts: dict[str, DistrictFacts]
    plan: Plan | str  # or why there is none
    warnings: list[str]
    unlisted: set[str]  # the districts whose boundary a meter would close, if they listed it


def site_layout(site: Site, register: pd.DataFrame | None, day: date = date.max) -> Layout:
    """One day's layout, with the warnings of all time."""
    layouts = Layouts(site, register)
    return replace(layouts.on(day), warnings=layouts.warnings)


class Layouts:
    """The layout of each stretch of days. Raises SettingsError where the settings name something that no model has.

    A model is read once, and is divided again only for a change on it.
    """

    def __init__(self, site: Site, register: pd.DataFrame | None, models: Mapping[Path, Network] | None = None) -> None:
        """`models` are those that the caller has read already."""
        self._site, self._register = site, register
        self._done: dict[Hashable, Any] = {(_read.__name__, path): model for path, model in (models or {}).items()}

    def on(self, day: date) -> Layout:
        """With the day's meters, and its customers in the plans."""
        layout = self.stretches(day, day)[0].layout
        if self.placer is None:
            return layout
        customers = self.placer.customers_on(layout.territories, day)
        plans = {
            group: replace(plan, customers={name: customers[name] for name in plan.members if name in customers})
            for group, plan in layout.plans.items()
        }
        return replace(layout, plans=plans, meters=self.placer.meters_on(day))

    def stretches(self, first: date = date.min, last: date = date.max) -> list[LaidStretch]:
        """Customers come and go within a stretch, so these layouts have none."""
        return [
            LaidStretch(one.first, one.last, self._once(self._stretch, id(one.site.settings), one.site, one.first))
            for one in self._site.stretches(first, last)
        ]

    def drop_register(self) -> None:
        """From now on the layouts have no meters. `for_solving` needs none, and millions of them take much memory."""
        self._register = self.placer = None

    def for_solving(self, site: Site, groups: Sequence[Group]) -> Layout:
        """The plans of some groups, as the whole layout has them, without reading the models of the rest.

        `site` is that of one stretch, and `groups` are from its whole layout. Their sensors say which of those that no
        district lists lie on them, which only all the models together can tell. A model is still read if it shares a
        listed sensor with them. The result has no warnings, territories or tank volumes.
        """
        settings = site.settings
        paths, districts_of = network_files(site, [])
        groups = [replace(group, network=paths.get(group.name)) for group in groups]
        own = {group.name for group in groups if group.network}
        tags = {tag for group in groups if group.network for tag in group.sensors}
        models = {
            group: self._once(_read, path, path)
            for group, path in paths.items()
            if group in own or any(not tags.isdisjoint(district_tags(settings, name)) for name in districts_of[group])
        }
        networks = {group: model for group, model in models.items() if isinstance(model, Network)}
        failures = {group: model for group, model in models.items() if isinstance(model, str) and group in own}
        placed = place_sensors(settings, districts_of, networks, [], self._off_duty(settings, paths.values()), tags)
        inflows = _placed_inflows(settings, districts_of, placed)
        plans, facts = {}, {name: DistrictFacts() for group in groups for name in group.districts}
        for group in (group for group in networks if group in own):
            _, divided = self._divided(
                settings, group, districts_of[group], networks[group], placed[group], inflows, []
            )
            facts |= divided.facts
            if isinstance(divided.plan, Plan):
                plans[group] = divided.plan
            else:
                failures[group] = divided.plan
        return Layout(site, groups, facts, [], failures, plans, [])

    @cached_property
    def placer(self) -> MeterPlacer | None:
        """Where the register's meters lie, for all time."""
        if self._register is None:
            return None
        placer = MeterPlacer(self._register, self._site.settings)
        for first, _, layout in self.stretches():
            placer.place(first, layout.territories, all_divided=not layout.failures)
        return placer

    @property
    def warnings(self) -> list[str]:
        """Of all time. One that does not always hold says when it does."""
        held: dict[str, list[LaidStretch]] = {}
        for stretch in self.stretches():
            for warning in stretch.layout.warnings:
                held.setdefault(warning, []).append(stretch)
        warnings = [_dated(warning, own[0].first, own[-1].last) for warning, own in held.items()]
        warnings += self.placer.warnings if self.placer else []
        warnings += unused_sensor_warnings(self._site.settings)
        # The laws depend on each day's customers, so only the latest are tried here. A day's own are in `twin_days`.
        latest = self.on(date.max)
        return warnings + [one for plan in latest.plans.values() for one in law_warnings(latest.site.settings, plan)]

    def _once(self, work: Callable[..., _T], key: Hashable, *arguments: object) -> _T:
        """`key` stands for all that the result depends on. An `id` may serve for what this object keeps alive."""
        if (work.__name__, key) not in self._done:
            self._done[work.__name__, key] = work(*arguments)
        return cast("_T", self._done[work.__name__, key])

    def _stretch(self, site: Site, day: date) -> Layout:
        try:
            return self._lay_out(site)
        except SettingsError as error:
            (stretch,) = (one for one in self._site.stretches() if one.first <= day <= one.last)
            problem = _dated(str(error), stretch.first, stretch.last)
            raise SettingsError(f"{site.place_of(problem)}: {problem}") from None

    def _lay_out(self, site: Site) -> Layout:
        settings = site.settings
        warnings: list[str] = []
        paths, districts_of = network_files(site, warnings)
        models = {group: self._once(_read, path, path) for group, path in paths.items()}
        networks = {group: model for group, model in models.items() if isinstance(model, Network)}
        failures = {group: model for group, model in models.items() if isinstance(model, str)}
        placed = place_sensors(settings, districts_of, networks, warnings, self._off_duty(settings, paths.values()))
        inflows = _placed_inflows(settings, districts_of, placed)

        warnings += nesting_warnings(settings)
        around = zones_around(settings.district)
        unlisted = {one.district for one in unlisted_by_tags(settings, around)}
        zones = {name: one for name, one in settings.district.items() if one.contains}
        nesting = tuple((name, one.contains, one.inflows, one.outflows, one.tanks) for name, one in zones.items())
        trunk_km = dict.fromkeys(zones, 0.0)
        plans, facts, territories = {}, dict[str, DistrictFacts](), []
        for group, network in networks.items():
            sensors = placed[group]
            key, divided = self._divided(settings, group, districts_of[group], network, sensors, inflows, warnings)
            surveyed = self._once(survey, (key, nesting), settings, around, network, sensors, divided.members)
            warnings += divided.warnings + surveyed.warnings
            unlisted |= divided.unlisted | surveyed.unlisted
            for name, km in surveyed.mains_km.items():
                trunk_km[name] += km
            facts |= divided.facts
            territories.append(Territory(network, surveyed.members))
            if isinstance(divided.plan, Plan):
                plans[group] = divided.plan
            else:
                failures[group] = divided.plan

        groups = [
            Group(group, path, districts_of[group], group_tags(settings, districts_of[group], placed.get(group, {})))
            for group, path in paths.items()
            if districts_of[group]
        ]
        modelled = {name for names in districts_of.values() for name in names}
        if unmodelled := tuple(name for name in settings.district if name not in modelled):
            groups.append(Group(NO_NETWORK, None, unmodelled, group_tags(settings, unmodelled, {})))
        for each in groups:
            for name in each.districts:
                # A zone's tanks are its districts', or lie on its trunk mains, in any model.
                volumes: dict[str, tuple[Floats, Floats]] = {}
                for tag in settings.district[name].tanks:
                    homes = [group for group in networks if name in zones and tag in placed[group]]
                    home = homes[0] if homes else each.name
                    failed = bool(failures) if name in zones else home in failures
                    volumes |= tank_volumes(settings, [tag], networks.get(home), placed.get(home, {}), failed)
                facts[name] = replace(facts.get(name, DistrictFacts(trunk_km.get(name))), tank_volumes=volumes)

        facts = {name: facts[name] for name in settings.district}
        return Layout(site, groups, facts, warnings, failures, plans, territories, unlisted=unlisted)

    def _divided(
        self,
        settings: Settings,
        group: str,
        names: Sequence[str],
        network: Network,
        sensors: dict[str, PlacedSensor],
        inflows: set[str],
        warnings: list[str],
    ) -> tuple[Hashable, _Divided]:
        """One model's division, after the key that stands for all that it depends on."""
        boundaries = {name: district_boundary(settings, name, sensors, network, warnings) for name in names}
        clock = model_clock(settings, names, network)
        key = group, repr(boundaries), clock.start_weekday, tuple(sensors.values()), frozenset(inflows & {*sensors})
        return key, self._once(_divide, key, network, boundaries, clock, sensors, inflows)

    def _off_duty(self, settings: Settings, paths: Collection[Path]) -> set[str]:
        """The sensors that serve on other days: a district lists them then, or they are in the model of that time."""
        listed = {tag for name in settings.district for tag in district_tags(settings, name)}
        in_other_models = [self._once(self._tags_in, path, path) for path in self._model_paths.difference(paths)]
        return self._ever_listed.union(*in_other_models) - listed

    def _tags_in(self, path: Path) -> set[str]:
        """The sensors whose place, on any day, is in this model."""
        model = self._once(_read, path, path)
        ids = {*model.node_ids, *model.link_ids} if isinstance(model, Network) else set()
        return {
            tag
            for tag, sensor in self._site.settings.sensor.items()
            for one in map(sensor.on, (date.min, *sensor.change_days))
            if (one.link or one.node or one.drives) in ids
        }

    @cached_property
    def _ever_listed(self) -> set[str]:
        districts = self._site.settings.district.values()
        versions = [one.on(day) for one in districts for day in (date.min, *one.change_days)]
        return {tag for one in versions for tag in (*one.inflows, *one.outflows, *one.tanks, *one.loggers)}

    @cached_property
    def _model_paths(self) -> set[Path]:
        """The models that ever serve a district."""
        every = (one.site.settings for one in self._site.stretches())
        names = {district.network or settings.network for settings in every for district in settings.district.values()}
        return {self._site.path(name) for name in names if name} if self._site.settings.change_days else set()


def _placed_inflows(
    settings: Settings, districts_of: Mapping[str, Sequence[str]], placed: Mapping[str, Mapping[str, PlacedSensor]]
) -> set[str]:
    """The meters that are in the model of a district that they feed."""
    return {
        tag
        for group, sensors in placed.items()
        for name in districts_of[group]
        for tag in settings.district[name].inflows
        if tag in sensors
    }


def _dated(message: str, first: date, last: date) -> str:
    when = [f"from {first}"] * (first > date.min) + [f"until {last}"] * (last < date.max)
    return f"{' '.join(when)}: {message}" if when else message


def _read(path: Path) -> Network | str:
    """The model, or why it cannot be read."""
    try:
        return read_network(path)
    except ModelError as error:
        return str(error)


def _divide(
    network: Network,
    boundaries: dict[str, Boundary],
    clock: ModelClock,
    sensors: dict[str, PlacedSensor],
    site_inflows: set[str],
) -> _Divided:
    passable = passable_links(network, list(sensors.values()))
    division = divide(network, boundaries, passable)
    facts = {
        name: DistrictFacts(mains_km(network, nodes, boundaries[name]), {}, clock, pattern_use(network, nodes))
        for name, nodes in division.nodes.items()
    }
    # The meters of a file's only district are known even where its boundary is wrong.
    whole_network = dict.fromkeys(boundaries, np.arange(len(network.node_ids))) if len(boundaries) == 1 else {}
    plan: Plan | str
    try:
        if division.faults:
            raise InputError("\n".join(f"district.{name}: {fault}" for name, fault in division.faults.items()))
        plan = make_plan(network, clock, division, boundaries, sensors, site_inflows)
    except InputError as error:
        plan = f"{network.name}: {error}"
    warnings = division.warnings + model_warnings(network, division, boundaries)
    meters = {tag: sensor.index for tag, sensor in sensors.items() if sensor.measures == "flow"}
    closing = closing_meters(network, boundaries, passable, meters) if division.faults else []
    warnings += [
        f"district.{name}.{key} lacks '{tag}': its link '{network.link_ids[meters[tag]]}' in {network.name} crosses "
        f"the district's boundary, so the supply and losses of '{name}' miss that water. Add '{tag}' to its {key}."
        for name, key, tag in closing
    ]
    return _Divided(division.nodes or whole_network, facts, plan, warnings, {name for name, _, _ in closing})
