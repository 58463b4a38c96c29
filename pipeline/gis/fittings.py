"""Puts what is drawn as a point on the pipes: valves, pumps, sources, tanks, hydrants and loggers."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from pipeline.gis.attributes import Layer
from pipeline.gis.drawing import SAME_PLACE_M, Drawing, Link, Store
from pipeline.gis.elevations import point_elevations_m
from pipeline.gis.findings import Finding
from twin.arrays import Floats

# Judgement: how far from its pipe each may be drawn. A valve is on the main, a hydrant on a short lead, and a tank's
# point may be the middle of its site.
VALVE_REACH_M, HYDRANT_REACH_M, STORE_REACH_M = 2.0, 30.0, 100.0
_TANK_DEPTH_M = 4.0  # Judgement: usual for a service reservoir
_CONNECTOR_C = 140


class OnPipe(NamedTuple):
    pipe: Link
    is_at_start: bool

    @property
    def node(self) -> int:
        return self.pipe.start if self.is_at_start else self.pipe.end


def _put_on_pipes(
    drawing: Drawing, things: str, ids: Sequence[str], xy_m: Floats, reach_m: float
) -> list[OnPipe | None]:
    """For each point, the pipe's end at which it sits. The pipe is split unless an end is within the tolerance."""
    if not len(xy_m):
        return []
    reach_m, points = max(reach_m, drawing.tolerance_m), shapely.points(xy_m)
    nearest, lines = drawing.nearest_pipes(points, reach_m), drawing.lines()
    length_m = shapely.length(lines)
    cuts: list[tuple[int, float, int]] = []
    for index, along_m in sorted(zip(nearest.link.tolist(), nearest.along_m.tolist(), strict=True)):
        previous_m = cuts[-1][1] if cuts and cuts[-1][0] == index else 0
        if index >= 0 and previous_m + drawing.tolerance_m < along_m < length_m[index] - drawing.tolerance_m:
            on_line = shapely.get_coordinates(shapely.line_interpolate_point(lines[index], along_m))[0]
            cuts.append((index, along_m, drawing.add_node(on_line)))
    if cuts:
        drawing.split(cuts)
        nearest, length_m = drawing.nearest_pipes(points, reach_m), shapely.length(drawing.lines())
    places: list[OnPipe | None] = []
    for name, xy, index, along_m, distance_m in zip(ids, xy_m, *nearest, strict=True):
        places.append(OnPipe(drawing.links[index], along_m < length_m[index] / 2) if index >= 0 else None)
        if index < 0:
            drawing.findings.append(Finding("left out", f"{things} over {reach_m:g} m from every pipe", name, xy))
        elif distance_m > SAME_PLACE_M:
            drawing.findings.append(Finding("joined", f"{things} moved to a pipe", name, xy, f"by {distance_m:.2f} m"))
    return places


def add_named_nodes(drawing: Drawing, layer: Layer) -> dict[int, str]:
    """Each hydrant or logger gives its id to a node, so that a fire test or a sensor can name it. Gives those nodes."""
    places = _put_on_pipes(drawing, layer.role, layer.ids, shapely.get_coordinates(layer.shapes), HYDRANT_REACH_M)
    named = {place.node: name for name, place in zip(layer.ids, places, strict=True) if place}
    drawing.node_ids |= named
    return named


def note_loggers_at_devices(drawing: Drawing, loggers: Mapping[int, str]) -> None:
    """The pressure differs across a valve or pump, and a point that is drawn on one does not say its side."""
    for link in drawing.links:
        for node, side in ((link.start, "inlet"), (link.end, "outlet")):
            if link.kind != "pipe" and node in loggers:
                what = "loggers drawn on a valve or pump, which may belong on its other side"
                detail = f"at the {side} of {link.id}"
                drawing.findings.append(Finding("check", what, loggers[node], drawing.nodes[node], detail))


def add_stores(drawing: Drawing, layer: Layer) -> None:
    """Each has a node of its own, and a short pipe to the network that a meter can name as its link."""
    xy_m = shapely.get_coordinates(layer.shapes)
    places = _put_on_pipes(drawing, layer.role, layer.ids, xy_m, STORE_REACH_M)
    stores = _tanks(layer) if layer.role == "tanks" else _sources(layer)
    widest_m = np.zeros(len(drawing.nodes))
    np.maximum.at(widest_m, drawing.ends(), np.array([[link.diameter_m] for link in drawing.links]))
    for store, xy, place in zip(stores, xy_m, places, strict=True):
        if place:
            store.node, line = drawing.add_node(xy), np.array([xy, drawing.nodes[place.node]])
            link = Link(f"{store.id}_outlet", "pipe", line, widest_m[place.node], _CONNECTOR_C)
            link.start, link.end = store.node, place.node
            drawing.stores.append(store)
            drawing.links.append(link)


def _sources(layer: Layer) -> Iterator[Store]:
    head_m = layer.numbers("head", "elevation")
    if np.isnan(head_m).any():
        elevation_m, pressure_m = point_elevations_m(layer), layer.numbers("pressure", "pressure")
        is_level = np.isnan(head_m) & np.isnan(pressure_m)
        layer.note_all("check", "sources with no head, whose elevation is taken as their water level", is_level)
        head_m = np.where(np.isnan(head_m), elevation_m + np.nan_to_num(pressure_m), head_m)
    for name, one_m in zip(layer.ids, head_m.tolist(), strict=True):
        if math.isnan(one_m):
            raise layer.missing("head", f"source {name}")
        yield Store(name, -1, one_m)


def _tanks(layer: Layer) -> Iterator[Store]:
    floor_m, volume_m3 = point_elevations_m(layer), layer.numbers("volume", "volume")
    diameter_m, top_m, bottom_m, level_m = (
        layer.numbers(name, "elevation") for name in ("diameter", "max_level", "min_level", "level")
    )
    is_above_sea = (top_m > floor_m) & (floor_m > 5 * _TANK_DEPTH_M)
    layer.note_all("assumed", "tanks whose levels exceed their floor's elevation, taken as elevations", is_above_sea)
    top_m, bottom_m, level_m = (
        np.where(is_above_sea & (one_m >= floor_m), one_m - floor_m, one_m) for one_m in (top_m, bottom_m, level_m)
    )
    layer.note_all("assumed", f"tanks with no maximum level, {_TANK_DEPTH_M:g} m deep", ~(top_m > 0))
    top_m = np.where(top_m > 0, top_m, _TANK_DEPTH_M)
    bottom_m = np.where((bottom_m >= 0) & (bottom_m < top_m), bottom_m, 0)
    has_level = (level_m >= bottom_m) & (level_m <= top_m)
    layer.note_all("assumed", "tanks with no usable level, half full at the start", ~has_level)
    level_m = np.where(has_level, level_m, (bottom_m + top_m) / 2)
    diameter_m = np.where(diameter_m > 0, diameter_m, np.sqrt(4 * volume_m3.clip(0) / (np.pi * top_m)))
    for row, name in enumerate(layer.ids):
        if np.isnan(floor_m[row]) or not diameter_m[row] > 0:
            raise layer.missing("elevation" if np.isnan(floor_m[row]) else "volume", f"tank {name}")
        yield Store(name, -1, floor_m[row] + level_m[row], floor_m[row], bottom_m[row], top_m[row], diameter_m[row])


def add_devices(drawing: Drawing, devices: Sequence[Link]) -> list[tuple[Link, OnPipe]]:
    """Makes links of the valves and pumps that are points. Gives the open isolation valves, which need none."""
    xy_m = np.array([device.xy_m.mean(axis=0) for device in devices])
    places = _put_on_pipes(drawing, "valves and pumps", [device.id for device in devices], xy_m, VALVE_REACH_M)
    degree = np.bincount(drawing.ends().ravel())
    placed = [(device, place, place.node) for device, place in zip(devices, places, strict=True) if place]
    isolation, inserted = [], dict[tuple[int, str, Link | None], Link]()
    for device, place, node in placed:
        if device.kind == "isolation" and not device.is_closed:
            isolation.append((device, place))
            continue
        if math.isnan(device.diameter_m):
            device.diameter_m = place.pipe.diameter_m
        key = node, device.kind, place.pipe if degree[node] > 2 else None
        if (twin := inserted.get(key)) and device.kind != "pump":
            drawing.note("left out", "valves at the same place as another", device, f"as {twin.id}")
        elif twin:
            drawing.note("assumed", "pumps at the same place as another, set in parallel", device)
            device.start, device.end, device.xy_m = twin.start, twin.end, twin.xy_m
            drawing.links.append(device)
        else:
            if degree[node] > 2:
                what = "valves and pumps drawn on a junction, put on its nearest pipe"
                drawing.note("check", what, device, f"on {place.pipe.id}")
            _insert(drawing, device, place)
            inserted[key] = device
    return isolation


def _insert(drawing: Drawing, device: Link, place: OnPipe) -> None:
    """Between a pipe's end and its node, in the pipe's direction."""
    node, xy_m = place.node, drawing.nodes[place.node]
    new = drawing.add_node(xy_m)
    if place.is_at_start:
        device.start, device.end, place.pipe.start = node, new, new
    else:
        device.start, device.end, place.pipe.end = new, node, new
    device.xy_m = np.array([xy_m, xy_m])
    if device.direction == "drawn":  # as a line too short to tell
        device.direction = "unknown"
    drawing.links.append(device)


def part_pressure_valves(drawing: Drawing) -> list[int]:
    """EPANET lets no other pressure valve touch the node that one controls, so a short pipe is put between them.

    Gives, for each node that this adds, the one beside it.
    """
    valves = [link for link in drawing.links if link.kind in ("PRV", "PSV")]
    touching = Counter(node for valve in valves for node in (valve.start, valve.end))
    beside = []
    for valve in valves:
        if touching[node := valve.end if valve.kind == "PRV" else valve.start] > 1:
            new, line = drawing.add_node(drawing.nodes[node]), np.array([drawing.nodes[node]] * 2)
            valve.start, valve.end = (valve.start, new) if valve.kind == "PRV" else (new, valve.end)
            drawing.links.append(
                Link(f"{valve.id}_pipe", "pipe", line, valve.diameter_m, _CONNECTOR_C, start=new, end=node)
            )
            beside.append(node)
    return beside
