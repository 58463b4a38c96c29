"""Hands a day's flow readings to the loading: as the net inflows of zones, and as meters on loops."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pipeline.site.plans import Plan
from schemas.settings.site import Settings
from twin.arrays import Flags, Floats
from twin.calibration.head_loss import link_slopes
from twin.calibration.sensitivity import Linearised
from twin.hydraulics.scenario import CLOSED, Scenario
from twin.hydraulics.solution import Solution
from twin.loading.boundaries import passable_links
from twin.loading.district_pass import first_shares
from twin.loading.inputs import SensorDay
from twin.loading.metered_zones import MeteredFlow, Regions
from twin.loading.moves import LoopMeters
from twin.loading.shares import DistrictLoad
from twin.network.sensors import PlacedSensor


def open_links(plan: Plan, day: Scenario) -> Flags:
    """The links that may carry water on the day, with those that a calibration opens or closes."""
    passable = passable_links(plan.network, list(plan.sensors.values()))
    for link, schedule in day.settings.items():
        passable[plan.network.link(link)] = not (schedule.values == CLOSED).all()
    return passable


def with_zones(
    plan: Plan,
    settings: Settings,
    passable: Flags,
    readings: Mapping[str, SensorDay],
    loads: Mapping[str, DistrictLoad],
) -> dict[str, DistrictLoad]:
    """The loads, with a zoning for each district that the day's meters divide."""
    listed = {tag for name in loads for tag in (*settings.district[name].inflows, *settings.district[name].outflows)}
    meters = [
        MeteredFlow(tag, sensor.index, sensor.sign * readings[tag].hourly)
        for tag, sensor in plan.sensors.items()
        if sensor.measures == "flow" and tag in readings and np.isfinite(readings[tag].hourly).any()
    ]
    # A district's own meter comes before a second one on its link, as the balance is made from it.
    regions = Regions(plan.network, passable, sorted(meters, key=lambda meter: meter.tag not in listed))
    zoned = dict(loads)
    for name, load in loads.items():
        if regions.divides(load.laws.nodes):
            expected = first_shares(load)
            zoning = regions.zoning(load.laws.nodes, load.supplied_m3_per_h, expected.demand + expected.leakage)
            zoned[name] = replace(load, zoning=zoning)
    return zoned


def loop_meters(plan: Plan, readings: Mapping[str, SensorDay], loads: Mapping[str, DistrictLoad]) -> LoopMeters | None:
    """The plan's loop meters that have readings, but for those that contradict the others. None if there are none."""
    zonings = [load.zoning for load in loads.values() if load.zoning]
    doubted = {found.set_aside for zoning in zonings for found in zoning.contradictions}
    tags = [tag for tag in plan.loop_meters if tag in readings and tag not in doubted]
    if not tags:
        return None
    drivers = [sensor for sensor in plan.sensors.values() if sensor.drives in ("valve", "reservoir")]

    def response(solution: Solution, meters: Sequence[PlacedSensor]) -> Floats:
        linearised = Linearised(solution, link_slopes(solution).conductance, [d for d in drivers if d.tag in readings])
        by_step = [effects[linearised.node_causes, : len(meters)] for effects in linearised.by_step(meters)]
        return solution.by_period(np.array(by_step))

    measured = np.column_stack([readings[tag].hourly for tag in tags])
    return LoopMeters([plan.sensors[tag] for tag in tags], measured, response)
