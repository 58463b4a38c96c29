"""Sensors at their places in a network: what each reads in a solution, and what it drives."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from schemas.errors import InputError, SettingsError, suggestion
from schemas.settings.sensor import Sensor
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.scenario import CLOSED, OPEN, Schedule
from twin.hydraulics.solution import Solution
from twin.network.pressure_zones import pressure_zones

Drive = Literal["reservoir", "tank", "valve", "pump", "flow"]
# Judgement, all four.
RUNNING_SHARE = 0.1  # of a pump's usual flow; less is the noise of an idle meter
LEAST_RUNNING_M3_PER_H = 0.36  # 0.1 l/s, for a pump whose usual flow is unknown or tiny
LONGEST_HOLD_S = 2 * HOUR_S  # between samples. In a longer interval, a sample holds for one hour
PART_RUN_SHARE = 0.8  # of its neighbour's flow; a run's first or last sample below this ran for part of its interval


@dataclass(frozen=True)
class PlacedSensor:
    tag: str
    measures: Literal["flow", "pressure", "level"]
    index: int  # of its link or node
    datum_m: float = 0.0  # a reading plus this is a head
    sign: int = 1  # −1 where a positive reading runs against the link
    drives: Drive | None = None
    driven: str = ""  # the id of the node or link that follows it
    role: Literal["boundary", "check"] = "check"

    def modelled(self, solution: Solution) -> Floats:
        """What it would read, as a mean over each period."""
        if self.measures == "flow":
            return solution.by_period(self.sign * solution.flow_m3_per_h[:, self.index])
        network = solution.scenario.network
        head_m = solution.head_m[:, self.index]
        if (name := network.node_ids[self.index]) in network.tanks and self.drives != "tank":
            # A level moves steadily through a step.
            following_m = np.append(head_m[1:], network.elevation_m[self.index] + solution.end_levels_m[name])
            head_m = (head_m + np.where(np.isnan(following_m), head_m, following_m)) / 2
        return solution.by_period(head_m - self.datum_m)


def place_sensor(tag: str, sensor: Sensor, network: Network, with_drive: bool = True) -> PlacedSensor:
    """Raises SettingsError, naming the key, for an id that is not in the network or cannot serve."""
    driven = sensor.drives if with_drive else None
    if sensor.measures == "flow":
        link = _find(tag, "link" if sensor.link else "drives", sensor.link or driven or "", network, is_link=True)
        if driven is None:
            return PlacedSensor(tag, "flow", link)
        kind = network.link_kinds[_find(tag, "drives", driven, network, is_link=True)]
        return PlacedSensor(
            tag, "flow", link, drives="pump" if kind == "pump" else "flow", driven=driven, role="boundary"
        )
    drives, target = (None, -1) if driven is None else _driven_head(tag, driven, network)
    node = target if sensor.node is None else _find(tag, "node", sensor.node, network, is_link=False)
    name = network.node_ids[node]
    if sensor.elevation_m is None and network.node_kinds[node] == "reservoir":
        raise SettingsError(
            f"sensor.{tag}: '{name}' is a reservoir, which has no elevation to measure from. "
            "Give elevation_m: the height at which the sensor reads zero."
        )
    if sensor.measures == "level" and network.is_junction[node]:
        raise SettingsError(f"sensor.{tag}.node: '{name}' is a junction. A level sensor belongs on a tank.")
    datum_m = float(network.elevation_m[node]) if sensor.elevation_m is None else sensor.elevation_m
    role: Literal["boundary", "check"] = "check" if drives is None else "boundary"
    return PlacedSensor(tag, sensor.measures, node, datum_m, drives=drives, driven=driven or "", role=role)


def _find(tag: str, key: str, name: str, network: Network, is_link: bool) -> int:
    try:
        return network.link(name) if is_link else network.node(name)
    except SettingsError as error:
        raise SettingsError(f"sensor.{tag}.{key}: {error}") from None


def _driven_head(tag: str, driven: str, network: Network) -> tuple[Drive, int]:
    """What a pressure or level drives, and the node whose head that sets."""
    node, link = network.node_index.get(driven), network.link_index.get(driven)
    if node is not None and not network.is_junction[node]:
        return "tank" if driven in network.tanks else "reservoir", node
    if link is not None and network.link_kinds[link] in ("prv", "psv"):
        return "valve", held_node(network, link)
    valves = (name for name, kind in zip(network.link_ids, network.link_kinds, strict=True) if kind in ("prv", "psv"))
    sources = (network.node_ids[n] for n in np.flatnonzero(~network.is_junction))
    raise SettingsError(
        f"sensor.{tag}.drives: {network.name} has no reservoir, tank, PRV or PSV '{driven}', and a pressure or level "
        f"drives only these. {suggestion(driven, [*valves, *sources])}"
    )


def held_node(network: Network, valve: int) -> int:
    """The node whose pressure a valve holds: a PRV's outlet, or a PSV's inlet."""
    return int(network.end_node[valve] if network.link_kinds[valve] == "prv" else network.start_node[valve])


def driven_node(network: Network, sensor: PlacedSensor) -> int:
    """The node whose head a pressure or level sensor sets."""
    return held_node(network, network.link(sensor.driven)) if sensor.drives == "valve" else network.node(sensor.driven)


def check_follows(network: Network, sensor: PlacedSensor) -> None:
    """Raises InputError if a logger's pressure does not follow the head that it drives."""
    target = driven_node(network, sensor)
    if target != sensor.index:
        zones = pressure_zones(network)
        if zones[target] != zones[sensor.index]:
            raise InputError(
                f"sensor.{sensor.tag}.drives: a pump, a control valve or a closed link lies between the logger and "
                f"'{network.node_ids[target]}', whose head it would set. Name a logger in the same pressure zone."
            )


def flow_direction(network: Network, sensor: PlacedSensor) -> int:
    """−1 if a positive reading runs against the link that the meter drives, as where the two meet head to head."""
    meter, driven = sensor.index, network.link(sensor.driven)
    opposed = any(ends[meter] == ends[driven] for ends in (network.start_node, network.end_node))
    return -sensor.sign if opposed and meter != driven else sensor.sign


def pump_states(network: Network, pump: str, hourly: Floats, times_s: Ints, flows_m3_per_h: Floats) -> Schedule:
    """When a pump ran, from its flow. Each sample holds until the next; where samples are missing, hourly means decide.

    The schedule has the pump's speed while it ran, CLOSED while it did not, and NaN where that is unknown.
    """
    known = np.isfinite(flows_m3_per_h)
    times_s, flows_m3_per_h = times_s[known], flows_m3_per_h[known]
    curve = network.pumps[pump].flows_m3_per_h
    usual_m3_per_h = np.median(curve) if len(curve) else np.nanmax(np.concatenate([[0.0], hourly, flows_m3_per_h]))
    least = max(RUNNING_SHARE * usual_m3_per_h, LEAST_RUNNING_M3_PER_H)
    hours = _running(np.arange(len(hourly) + 1) * HOUR_S, hourly, least)
    if not len(times_s):
        states = hours
    else:
        intervals_s = np.diff(times_s, append=times_s[-1] + HOUR_S)
        lapses_s = (times_s + HOUR_S)[(intervals_s > LONGEST_HOLD_S) | (times_s == times_s[-1])]
        order = np.argsort(np.concatenate([times_s, lapses_s]), kind="stable")
        edges_s = np.concatenate([times_s, lapses_s])[order]
        flows = np.concatenate([flows_m3_per_h, np.full(len(lapses_s), np.nan)])[order]
        states = _running(np.append(edges_s, edges_s[-1]), flows, least).over(hours)
    link = network.link(pump)
    speed = network.setting[link] if network.setting[link] > 0 else OPEN
    # Only changes of state are kept. −1 stands for unknown, and −2 differs from any first state.
    switches = np.diff(np.nan_to_num(states.values, nan=-1.0), prepend=-2.0) != 0
    running = states.values[switches]
    return Schedule(states.times_s[switches], np.where(np.isnan(running), np.nan, np.where(running, speed, CLOSED)))


def _running(edges_s: Ints, flows_m3_per_h: Floats, least_m3_per_h: float) -> Schedule:
    """1 while running, 0 while not, and NaN where unknown, from the mean flow between each two edges.

    A mean q well below the flow Q beside it, at the start or end of a run, is taken to span the switch. The pump then
    ran for q/Q of that interval.
    """
    on = flows_m3_per_h > least_m3_per_h
    before, after = np.append(np.nan, flows_m3_per_h[:-1]), np.append(flows_m3_per_h[1:], np.nan)
    starts = on & (before <= least_m3_per_h) & (flows_m3_per_h < PART_RUN_SHARE * after)
    stops = on & (after <= least_m3_per_h) & (flows_m3_per_h < PART_RUN_SHARE * before)
    times_s, lengths_s = edges_s[:-1].astype(np.float64), np.diff(edges_s)
    times_s[starts] += lengths_s[starts] * (1 - flows_m3_per_h[starts] / after[starts])
    times_s[1:][stops[:-1]] -= lengths_s[stops] * (1 - flows_m3_per_h[stops] / before[stops])
    return Schedule(np.round(times_s).astype(np.int64), np.where(np.isnan(flows_m3_per_h), np.nan, on))
