"""How a site's districts, sensors and meters lie on its network files.

This puts together the work of `groups`, `sensor_places`, `plans`, `district_facts` and `meter_places`, in that order.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pipeline.site.district_facts import DistrictFacts, model_clock, pattern_use, tank_volumes
from pipeline.site.folder import SETTINGS_FILE, Site
from pipeline.site.groups import NO_NETWORK, Group, group_tags, network_files
from pipeline.site.meter_places import Territory, place_meters
from pipeline.site.plans import Plan, district_boundary, law_warnings, make_plan, model_warnings
from pipeline.site.sensor_places import place_sensors
from schemas.errors import InputError, SettingsError
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network import read_network
from twin.loading.boundaries import passable_links
from twin.loading.district_laws import Customers
from twin.network.districts import divide, mains_km

__all__ = ["Group", "Layout", "Plan", "site_layout"]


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
    paths, districts_of = network_files(site, warnings)
    networks, failures = {}, {}
    for group, path in paths.items():
        try:
            networks[group] = read_network(path)
        except ModelError as error:
            failures[group] = str(error)
    placed = place_sensors(settings, districts_of, networks, warnings)
    inflows = {
        tag
        for group in networks
        for name in districts_of[group]
        for tag in settings.district[name].inflows
        if tag in placed[group]
    }

    plans, facts, territories = {}, {}, []
    for group, network in networks.items():
        names = districts_of[group]
        boundaries = {name: district_boundary(settings, name, placed[group], network, warnings) for name in names}
        division = divide(network, boundaries, passable_links(network, list(placed[group].values())))
        warnings += division.warnings + model_warnings(network, division, boundaries)
        clock = model_clock(settings, names, network)
        for name, nodes in division.nodes.items():
            facts[name] = DistrictFacts(
                mains_km(network, nodes, boundaries[name]), {}, clock, pattern_use(network, nodes)
            )
        # The meters of a file's only district are known even where its boundary is wrong.
        whole_network = {names[0]: np.arange(len(network.node_ids))} if len(names) == 1 else {}
        territories.append(Territory(network, division.nodes or whole_network))
        try:
            if division.faults:
                raise InputError("\n".join(f"district.{name}: {fault}" for name, fault in division.faults.items()))
            plans[group] = make_plan(network, clock, division, boundaries, placed[group], inflows)
        except InputError as error:
            failures[group] = f"{network.name}: {error}"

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
            volumes = tank_volumes(
                settings, name, networks.get(each.name), placed.get(each.name, {}), each.name in failures
            )
            facts[name] = replace(facts.get(name, DistrictFacts()), tank_volumes=volumes)

    meters = None
    customers: dict[str, Customers] = {}
    if register is not None:
        source = settings.meters or "the register"
        meters, customers, meter_warnings = place_meters(
            register, source, list(settings.district), territories, not failures
        )
        warnings += meter_warnings if settings.district else []
    for group, plan in plans.items():
        plans[group] = replace(plan, customers={name: customers[name] for name in plan.members if name in customers})
        warnings += law_warnings(settings, plans[group])
    return Layout(groups, meters, {name: facts[name] for name in settings.district}, warnings, failures, plans)
