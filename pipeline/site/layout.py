"""How a site's districts, sensors and meters lie on its network files."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from pipeline.days import clock_hours
from pipeline.site.folder import SETTINGS_FILE, Site
from pipeline.site.meter_places import Territory, place_meters
from pipeline.site.sensor_places import district_tags, place_sensors
from schemas.errors import InputError, SettingsError
from schemas.settings.hydraulics import Weekday
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network import Network, Times, read_network
from twin.hydraulics.patterns import mean_factors, mean_model_demand, model_midnight_s
from twin.loading.boundaries import Outside, metered_outsides, only_way_in, passable_links
from twin.loading.district_laws import Customers, district_laws
from twin.network.districts import Boundary, Division, divide, listed, mains_km
from twin.network.sensors import PlacedSensor, check_follows

NO_NETWORK = "no_network"
LEVEL_RANGE_M = 1e4  # tank shapes are carried on this far, so that any reading has a volume


@dataclass(frozen=True)
class Group:
    """Districts that are solved together: those of one network file, or all that have none."""

    name: str  # letters, digits and underscores
    network: Path | None
    districts: tuple[str, ...]
    sensors: tuple[str, ...]


@dataclass(frozen=True)
class ModelClock:
    """Lays the model's run on the calendar."""

    times: Times
    start_weekday: int  # 0 is Monday

    def midnight_s(self, day: date) -> int:
        return model_midnight_s(self.times, (day.weekday() - self.start_weekday) % 7)

    def hour_starts_s(self, day: date, hour_starts_s: Ints, timezone: str) -> Ints:
        """The time in the model's run of each hour of the day, by the local clock."""
        return self.midnight_s(day) + clock_hours(hour_starts_s, timezone) * HOUR_S


@dataclass(frozen=True, eq=False)
class DistrictFacts:
    mains_km: float | None = None  # from the model
    tank_volumes: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # levels_m, volumes_m3 by tag
    clock: ModelClock | None = None
    pattern_use_m3_per_h: Mapping[str, Floats] = field(default_factory=dict)  # by pattern id and its own steps

    def model_use_by_pattern(self, day: date, hour_starts_s: Ints, timezone: str) -> dict[str, Floats]:
        """The model's hourly demand in the district, by pattern id; "" is demand with no pattern."""
        if self.clock is None:
            return {}
        starts_s = self.clock.hour_starts_s(day, hour_starts_s, timezone)
        patterns = self.pattern_use_m3_per_h.items()
        return {name: mean_factors(self.clock.times, flows, starts_s, HOUR_S) for name, flows in patterns}

    def model_use_m3_per_h(self, day: date, hour_starts_s: Ints, timezone: str) -> Floats | None:
        """None where there is no model, or it has no demand in the district."""
        parts = list(self.model_use_by_pattern(day, hour_starts_s, timezone).values())
        return np.sum(parts, axis=0) if parts else None


@dataclass(frozen=True, eq=False)
class Plan:
    """A group's network with all that lies on it."""

    network: Network
    clock: ModelClock
    members: Mapping[str, Ints]  # each district's nodes
    sensors: Mapping[str, PlacedSensor]
    judged: tuple[str, ...]  # the sensors whose fit this group reports; a meter in two files is reported once
    outsides: tuple[Outside, ...]
    unforced: frozenset[str]  # driven links that are the only way into some nodes
    customers: Mapping[str, Customers] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Layout:
    groups: list[Group]
    meters: pd.DataFrame | None  # the register with `district` and `node` filled in
    districts: dict[str, DistrictFacts]
    warnings: list[str]
    failures: dict[str, str]  # why a group has no twin
    plans: dict[str, Plan]  # of each group that has one


def site_layout(site: Site, register: pd.DataFrame | None) -> Layout:
    """Raises SettingsError where the settings name something that is not in the models."""
    try:
        return _site_layout(site, register)
    except SettingsError as error:
        raise SettingsError(f"{site.folder / SETTINGS_FILE}: {error}") from None


def _site_layout(site: Site, register: pd.DataFrame | None) -> Layout:
    settings = site.settings
    warnings: list[str] = []
    paths, names = _files(site, warnings)
    networks, failures = {}, {}
    for group, path in paths.items():
        try:
            networks[group] = read_network(path)
        except ModelError as error:
            failures[group] = str(error)
    placed = place_sensors(settings, names, networks, warnings)
    inflows = {
        tag for group in networks for n in names[group] for tag in settings.district[n].inflows if tag in placed[group]
    }
    plans, facts, territories = {}, {}, []
    for group, network in networks.items():
        boundaries = {name: _boundary(settings, name, placed[group], network, warnings) for name in names[group]}
        division = divide(network, boundaries, passable_links(network, list(placed[group].values())))
        warnings += division.warnings + _model_warnings(network, division, boundaries)
        clock = _clock(settings, names[group], network)
        for name, nodes in division.nodes.items():
            facts[name] = DistrictFacts(mains_km(network, nodes, boundaries[name]), {}, clock, _use(network, nodes))
        # The meters of a file's only district are known even where its boundary is wrong.
        lone = {names[group][0]: np.arange(len(network.node_ids))} if len(names[group]) == 1 else {}
        territories.append(Territory(network, division.nodes or lone))
        try:
            if division.faults:
                raise InputError("\n".join(f"district.{name}: {fault}" for name, fault in division.faults.items()))
            plans[group] = _plan(network, clock, division, boundaries, placed[group], inflows)
        except InputError as error:
            failures[group] = f"{network.name}: {error}"
    groups = [Group(g, paths[g], names[g], _tags(settings, names[g], placed.get(g, {}))) for g in paths if names[g]]
    if unmodelled := tuple(name for name in settings.district if not any(name in its for its in names.values())):
        groups.append(Group(NO_NETWORK, None, unmodelled, _tags(settings, unmodelled, {})))
    for each in groups:
        for name in each.districts:
            volumes = _tank_volumes(
                settings, name, networks.get(each.name), placed.get(each.name, {}), each.name in failures
            )
            facts[name] = replace(facts.get(name, DistrictFacts()), tank_volumes=volumes)
    meters = None
    customers: dict[str, Customers] = {}
    if register is not None:
        source = settings.meters or "the register"
        meters, customers, told = place_meters(register, source, list(settings.district), territories, not failures)
        warnings += told if settings.district else []
    for group, plan in plans.items():
        plans[group] = replace(plan, customers={name: customers[name] for name in plan.members if name in customers})
        warnings += _law_warnings(settings, plans[group])
    return Layout(groups, meters, {name: facts[name] for name in settings.district}, warnings, failures, plans)


def _files(site: Site, warnings: list[str]) -> tuple[dict[str, Path], dict[str, tuple[str, ...]]]:
    """Each group's file and districts. The site's network is checked even before any district is on it."""
    settings = site.settings
    by_file: dict[Path, tuple[str, list[str]]] = {}
    for name, district in settings.district.items():
        if relative := district.network or settings.network:
            by_file.setdefault(site.path(relative).resolve(), (relative, []))[1].append(name)
    if settings.network and not settings.district:
        by_file[site.path(settings.network)] = settings.network, []
    paths, names = {}, {}
    for relative, districts in by_file.values():
        for name in list(districts) if len(districts) > 1 else ():
            sensors = [settings.sensor[tag] for tag in district_tags(settings, name)]
            if not any(
                s.link or (s.drives if s.measures == "flow" else s.measures == "level" and s.node) for s in sensors
            ):
                districts.remove(name)
                warnings.append(f"district.{name} has no twin, as none of its meters has a link in {relative}.")
        group = _group_name(relative)
        paths[group], names[group] = site.path(relative), tuple(districts)
    return paths, names


def _group_name(relative: str) -> str:
    """From the file alone, so that it stays the same when other districts come and go."""
    path = relative.replace("\\", "/").removeprefix("./")
    stem = re.sub("[^A-Za-z0-9]+", "_", path.rpartition("/")[2].rpartition(".")[0] or path)[:40].strip("_")
    if path == f"{stem}.inp" and stem != NO_NETWORK:
        return stem
    return f"{stem or 'network'}_{hashlib.sha256(path.encode()).hexdigest()[:6]}"


def _tags(settings: Settings, districts: Sequence[str], placed: Mapping[str, PlacedSensor]) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*(tag for name in districts for tag in district_tags(settings, name)), *placed]))


def _clock(settings: Settings, districts: Sequence[str], network: Network) -> ModelClock:
    days = {settings.district[name].pattern_start_day for name in districts} or {"monday"}
    if len(days) > 1:
        raise SettingsError(
            f"pattern_start_day differs among {listed(districts)}, which share a model. Set it in [defaults]."
        )
    return ModelClock(network.times, get_args(Weekday).index(days.pop()))


def _boundary(
    settings: Settings, name: str, placed: Mapping[str, PlacedSensor], network: Network, warnings: list[str]
) -> Boundary:
    district = settings.district[name]
    inflows, outflows = (
        {t: placed[t].index for t in tags if t in placed} for tags in (district.inflows, district.outflows)
    )
    if absent := [tag for tag in district.outflows if tag not in placed]:
        warnings.append(
            f"district.{name}.outflows: {listed(absent)} has no link in {network.name}, so the twin leaves out the "
            "head lost in carrying that water through the district."
        )
    tanks = tuple(placed[tag].index for tag in district.tanks if tag in placed)
    return Boundary(inflows, outflows, tanks, fed_from_elsewhere=len(inflows) < max(len(district.inflows), 1))


def _model_warnings(network: Network, division: Division, boundaries: Mapping[str, Boundary]) -> list[str]:
    warnings = network.warnings
    injecting = mean_model_demand(network) < 0
    for name, nodes in division.nodes.items():
        tanks = [n for n in nodes[network.node_kinds[nodes] == "tank"] if n not in boundaries[name].tanks]
        if tanks:
            warnings.append(
                f"district.{name}.tanks lists no level sensor for {listed(network.node_ids[n] for n in tanks)}, so "
                "water that is stored there counts as supplied."
            )
        if (wells := nodes[injecting[nodes]]).size:
            warnings.append(
                f"district.{name}: the negative demand at {listed(network.node_ids[n] for n in wells)} passes no "
                "meter, and the twin leaves it out. If water enters there, list the meter on its link in inflows."
            )
    return warnings


def _use(network: Network, nodes: Ints) -> dict[str, Floats]:
    use: dict[str, Floats] = {}
    for demand in network.demands:
        if base := np.maximum(demand.base_m3_per_h, 0.0)[np.isin(demand.nodes, nodes)].sum():
            use[demand.pattern] = use.get(demand.pattern, 0.0) + base * demand.factors
    return use


def _plan(
    network: Network,
    clock: ModelClock,
    division: Division,
    boundaries: Mapping[str, Boundary],
    placed: Mapping[str, PlacedSensor],
    site_inflows: set[str],
) -> Plan:
    own_inflows = {tag for edge in boundaries.values() for tag in edge.inflows}
    meters = own_inflows | {tag for edge in boundaries.values() for tag in edge.outflows}
    passable = passable_links(network, list(placed.values()))
    forced = [sensor.driven for sensor in placed.values() if sensor.drives == "flow"]
    unforced = frozenset(link for link in forced if only_way_in(network, passable, network.link(link)))
    free = passable.copy()
    free[[network.link(link) for link in forced if link not in unforced]] = False
    sensors = {}
    for tag, sensor in placed.items():
        if sensor.measures != "flow" and sensor.drives is not None:
            check_follows(network, sensor)
        # A district's only free inlet carries what the district was loaded with, so it matches by construction.
        given = tag in meters and only_way_in(network, free, sensor.index)
        sign = -1 if tag in division.reversed_meters else 1
        sensors[tag] = replace(sensor, sign=sign, role="boundary" if given else sensor.role)
    in_district = np.zeros(len(network.node_ids), dtype=bool)
    for nodes in division.nodes.values():
        in_district[nodes] = True
    outsides = metered_outsides(network, division.regions, in_district, [sensors[tag] for tag in sorted(meters)])
    judged = tuple(tag for tag in sensors if tag in own_inflows or tag not in site_inflows)
    return Plan(network, clock, division.nodes, sensors, judged, tuple(outsides), unforced)


def _law_warnings(settings: Settings, plan: Plan) -> list[str]:
    warnings: list[str] = []
    for name, nodes in plan.members.items():
        try:
            warnings += district_laws(
                name, settings.district[name], plan.network, nodes, plan.customers.get(name)
            ).warnings
        except InputError as error:
            warnings.append(f"{error} Until then it has no twin results.")
    return warnings


def _tank_volumes(
    settings: Settings, name: str, network: Network | None, placed: Mapping[str, PlacedSensor], failed: bool
) -> dict[str, tuple[Floats, Floats]]:
    volumes = {}
    for tag in settings.district[name].tanks:
        sensor, area_m2 = placed.get(tag), settings.sensor[tag].area_m2
        if network is not None and sensor is not None and (tank := network.tanks.get(network.node_ids[sensor.index])):
            levels_m = tank.levels_m + network.elevation_m[sensor.index] - sensor.datum_m
            volumes[tag] = _carried_on(levels_m, tank.volumes_m3)
        elif area_m2 is not None:
            volumes[tag] = _carried_on(np.array([0.0, 1.0]), np.array([0.0, area_m2]))
        elif not failed:
            raise SettingsError(
                f"sensor.{tag}: the size of its tank is unknown. Give area_m2, or the tank as its node."
            )
    return volumes


def _carried_on(levels_m: Floats, volumes_m3: Floats) -> tuple[Floats, Floats]:
    """A tank's shape with its lowest and highest plan areas carried on below and above it."""
    areas_m2 = np.diff(volumes_m3) / np.diff(levels_m) if len(levels_m) > 1 else np.zeros(1)
    below_m3, above_m3 = volumes_m3[0] - areas_m2[0] * LEVEL_RANGE_M, volumes_m3[-1] + areas_m2[-1] * LEVEL_RANGE_M
    ends_m = [levels_m[0] - LEVEL_RANGE_M], [levels_m[-1] + LEVEL_RANGE_M]
    return np.concatenate([ends_m[0], levels_m, ends_m[1]]), np.concatenate([[below_m3], volumes_m3, [above_m3]])
