"""Finds which layer holds what, and brings all of them onto one plane in metres."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import Geod

from pipeline.coordinates import convert, looks_like_degrees, to_wgs84
from pipeline.gis.attributes import Choices, Layer
from pipeline.gis.files import Content, Shapes, StoredLayer, stored_layers
from pipeline.gis.findings import Finding
from pipeline.gis.vocabulary import FIELDS, layer_role
from schemas.crs import WGS84, parse_crs
from schemas.errors import InputError, SettingsError, listed, suggestion
from twin.arrays import Floats, Ints

FINDINGS_LAYERS = ("findings_at_points", "findings_on_lines")
_MOST_SCALE_ERROR = 0.01  # Judgement: a projection that stretches lengths more, as web maps' does, is corrected
_FARTHEST_M = 1e9  # beyond this a coordinate is a program's mark for none


class Plane(NamedTuple):
    crs: str | None  # of the model's coordinates
    metres_per_unit: float


def read_layers(
    paths: Sequence[Path],
    named: Mapping[str, Sequence[str]],
    crs: str | None,
    choices: Choices,
    findings: list[Finding],
) -> tuple[dict[str, list[Layer]], Plane]:
    """The layers of each role. `named` gives a role's files or layers' names; the others are found by their names."""
    with TemporaryDirectory() as scratch:
        chosen, unused = _choose(paths, named, Path(scratch), findings)
        contents = [(role, stored, stored.read()) for role in FIELDS for stored in chosen[role]]
    layers: dict[str, list[Layer]] = {role: [] for role in FIELDS}
    plane: Plane | None = None
    for role, stored, content in contents:  # pipes come first
        shapes, rows = _usable_parts(role, stored, content, findings)
        if not len(shapes):
            continue
        xy = shapely.get_coordinates(shapes)
        own = _own_crs(stored, content.crs, xy, crs or (plane and plane.crs), findings)
        lon_lat = to_wgs84(xy, own, f"{stored.label}: its") if own else None
        plane = plane or _plane(own, crs, lon_lat, findings)
        if own and not plane.crs:
            raise InputError(
                f"{stored.label} has a coordinate system, but the pipes have none. Give theirs with --crs."
            )
        if own and plane.crs and own != plane.crs:
            xy = np.nan_to_num(convert(xy, own, plane.crs))  # what has no place is later found far from every pipe
        heights = shapely.get_coordinates(shapes, include_z=True)[:, 2]
        shapes = shapely.set_coordinates(shapes, np.column_stack([xy * plane.metres_per_unit, heights]))
        is_feet = bool(plane.crs and "f" in parse_crs(plane.crs).axis_info[0].unit_name.lower())
        table = content.attributes.iloc[rows]
        layers[role].append(Layer(role, stored.name, stored.label, shapes, table, choices, findings, is_feet))
    if plane is None or not layers["pipes"]:
        raise InputError(f"{chosen['pipes'][0].label} has no lines. Name the layer of pipes with --pipes.")
    if not (chosen["sources"] or chosen["tanks"]):
        others = f" The layers that were not used are {listed(unused, 20)}." if unused else ""
        raise InputError(f"No layer of sources or tanks was found. Name its file or layer with --sources.{others}")
    return layers, plane


def _choose(
    paths: Sequence[Path], named: Mapping[str, Sequence[str]], scratch: Path, findings: list[Finding]
) -> tuple[dict[str, list[StoredLayer]], list[str]]:
    """The layers of each role, and the names of the others."""
    found = [layer for path in paths for layer in stored_layers(path, scratch) if layer.name not in FINDINGS_LAYERS]
    chosen: dict[str, list[StoredLayer]] = {role: [] for role in FIELDS}
    for role, names in named.items():
        for name in names:
            layers = [layer for layer in found if layer.name.casefold() == name.casefold()]
            if not layers and found and not Path(name).exists():
                near = suggestion(name, [layer.name for layer in found])
                raise SettingsError(f"--{role}: '{name}' is neither a file nor a layer of those given. {near}")
            layers = layers or stored_layers(Path(name), scratch)
            if len(layers) != 1:
                layers = [layer for layer in layers if layer_role(layer.name) == role]
            if not layers:
                raise SettingsError(f"--{role}: which layer of {name}? Give it as: {name} --{role} LAYER.")
            chosen[role] += layers
    taken = {layer.label for layers in chosen.values() for layer in layers}
    unused = []
    for layer in found:
        if layer.label not in taken:
            if (its_role := layer_role(layer.name)) and not named.get(its_role):
                chosen[its_role].append(layer)
            else:
                unused.append(layer.name)
                findings.append(
                    Finding("left out", f"{layer.label}. To use it, name it with an option such as --valves.")
                )
    if not chosen["pipes"]:
        names = ", ".join(layer.name for layer in found[:20]) or "none"
        raise SettingsError(
            f"No layer of pipes was found. Name its file or layer with --pipes. The layers are: {names}."
        )
    return chosen, unused


def _usable_parts(role: str, stored: StoredLayer, content: Content, findings: list[Finding]) -> tuple[Shapes, Ints]:
    """Single points or lines, and the row of each. An area, as of a tank, stands for a point within it."""
    shapes, rows = shapely.get_parts(content.shapes, return_index=True)
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    is_sound = ~shapely.is_empty(shapes) & (shapely.get_type_id(shapes) <= shapely.GeometryType.POLYGON)
    is_sound[owner[~(np.abs(xy) < _FARTHEST_M).all(axis=1)]] = False
    shapes, rows = shapes[is_sound], rows[is_sound]
    dimensions = shapely.get_dimensions(shapes)
    if role == "pipes":
        shapes, rows = shapes[dimensions == 1], rows[dimensions == 1]
    elif role == "elevations":  # a contour gives all its points
        is_contour = dimensions > 0
        points, owner = shapely.get_coordinates(shapes[is_contour], include_z=True, return_index=True)
        shapes = np.concatenate([shapes[~is_contour], shapely.points(points)])
        rows = np.concatenate([rows[~is_contour], rows[is_contour][owner]])
    else:
        is_wide = dimensions > (1 if role in ("valves", "pumps") else 0)
        shapes[is_wide] = shapely.point_on_surface(shapes[is_wide])
    if lost := sorted(set(range(len(content.shapes))).difference(rows.tolist())):
        first = content.attributes.index[lost[0]]
        what = f"features of {stored.label} with no usable geometry: {len(lost):,} (the first is number {first})"
        findings.append(Finding("left out", what))
    return shapes, rows


def _own_crs(
    stored: StoredLayer, stated: str | None, xy: Floats, otherwise: str | None, findings: list[Finding]
) -> str | None:
    if stated:
        try:
            parse_crs(stated)
        except ValueError:
            what = f"The coordinate system that {stored.label} states is not known, and was set aside."
            findings.append(Finding("check", what))
        else:
            return stated
    # One source is a single point, which shows no spread.
    is_degrees = looks_like_degrees(xy) or (otherwise is not None and (np.abs(xy) <= (180, 90)).all())
    crs = WGS84 if is_degrees and not (otherwise and parse_crs(otherwise).is_geographic) else otherwise
    if not (is_degrees and stored.label.endswith("json")):  # for GeoJSON that is the standard
        taken = parse_crs(crs).name if crs else "metres"
        findings.append(Finding("assumed", f"{stored.label} states no coordinate system, and is in {taken} (--crs)."))
    return crs


def _plane(of_pipes: str | None, asked: str | None, lon_lat: Floats | None, findings: list[Finding]) -> Plane:
    """The system that was asked for, else that of the pipes. Degrees give way to the UTM zone of the network."""
    if of_pipes is None or lon_lat is None:
        return Plane(None, 1.0)
    longitude, latitude = np.nanmedian(lon_lat, axis=0)
    crs = next((one for one in (asked, of_pipes) if one and parse_crs(one).is_projected), None)
    if crs is None:
        crs = f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"
        findings.append(
            Finding("assumed", f"The pipes are in degrees, so the model is in {parse_crs(crs).name} (--crs).")
        )
    system = parse_crs(crs)
    if code := system.to_authority():
        crs = ":".join(code)
    step = np.array([[longitude, latitude], [longitude + 0.001, latitude + 0.001]])
    on_map = convert(step, WGS84, crs)
    to_wgs84(on_map, crs, "The pipes'")
    true_scale = Geod(ellps="WGS84").line_length(*step.T) / float(np.hypot(*(on_map[1] - on_map[0])))
    scale = system.axis_info[0].unit_conversion_factor
    return Plane(crs, scale if abs(true_scale / scale - 1) < _MOST_SCALE_ERROR else true_scale)
