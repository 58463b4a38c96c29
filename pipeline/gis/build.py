"""From GIS layers to a model, step by step."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import cKDTree

from pipeline.gis import fittings, links, topology
from pipeline.gis.attributes import Choices, Layer
from pipeline.gis.demands import node_demands_m3_per_h
from pipeline.gis.directions import orient, supplied_nodes
from pipeline.gis.drawing import Drawing
from pipeline.gis.elevations import node_elevations_m
from pipeline.gis.findings import Finding
from pipeline.gis.layers import FINDINGS_LAYERS, Plane, read_layers
from pipeline.gis.model_text import TITLE, ModelText
from pipeline.gis.vocabulary import FIELDS
from pipeline.report.output.features import Feature, write_features
from schemas.errors import InputError, SettingsError, listed
from twin.arrays import Floats
from twin.simulation import simulate

_HIGHEST_PRESSURE_M = 160  # Judgement: 16 bar, the rating of most mains
# Judgement: EPANET's time to order its matrix grows faster than the loops, and with more it would outlast the build.
MOST_LOOPS_TRIED = 10_000
_MOST_UNREAD_NAMED = 20


@dataclass(frozen=True)
class BuiltModel:
    inp: str
    valves_csv: str | None  # the isolation valves that are not links
    plane: Plane
    layers_read: list[str]  # a sentence for each
    contents: str
    loops: int
    node_xy_m: Mapping[str, Floats]
    findings: list[Finding]


def build_model(
    paths: Sequence[Path],
    named: Mapping[str, Sequence[str]],
    choices: Choices,
    crs: str | None,
    tolerance_m: float,
    demand_m3_per_h: float | None,
) -> BuiltModel:
    """Raises InputError or SettingsError."""
    findings: list[Finding] = []
    layers, plane = read_layers(paths, named, crs, choices, findings)
    drawing = Drawing(tolerance_m, findings, [pipe for layer in layers["pipes"] for pipe in links.read_pipes(layer)])
    if not drawing.links:
        raise InputError(f"{layers['pipes'][0].label}: no pipe is in service. Check --field pipes.status.")
    devices = [valve for layer in layers["valves"] for valve in links.read_valves(layer)]
    devices += [pump for layer in layers["pumps"] for pump in links.read_pumps(layer)]

    drawing.links += [device for device in devices if len(device.xy_m) > 1]
    at_points = [device for device in devices if len(device.xy_m) == 1] + topology.join_lines(drawing)
    links.fill_diameters(drawing)
    for layer in layers["hydrants"]:
        fittings.add_named_nodes(drawing, layer)
    loggers: dict[int, str] = {}
    for layer in layers["loggers"]:
        loggers |= fittings.add_named_nodes(drawing, layer)
    for layer in layers["sources"] + layers["tanks"]:
        fittings.add_stores(drawing, layer)
    if not drawing.stores:
        raise InputError(
            f"No source or tank lies within {fittings.STORE_REACH_M:g} m of a pipe. Give a layer of points with "
            "--sources, and check its coordinate system."
        )
    isolation = fittings.add_devices(drawing, at_points)
    topology.note_near_misses(drawing)
    topology.drop_unsupplied(drawing)

    surveyed = [layer for role in ("elevations", "valves", "hydrants", "customers") for layer in layers[role]]
    elevation_m = node_elevations_m(drawing, surveyed)
    orient(drawing, elevation_m)
    fittings.note_loggers_at_devices(drawing, loggers)
    elevation_m = np.append(elevation_m, elevation_m[fittings.part_pressure_valves(drawing)])
    customers = layers["customers"] or [layer for layer in layers["elevations"] if layer.column("demand")]
    demand = node_demands_m3_per_h(drawing, customers, supplied_nodes(drawing), demand_m3_per_h)
    for layer in layers["elevations"]:
        _name_nodes(drawing, layer)

    text = ModelText(drawing, plane)
    isolation = [(valve, place) for valve, place in isolation if place.pipe in text.link_id]
    return BuiltModel(
        text.inp(elevation_m, demand),
        text.valves_csv(isolation) if isolation else None,
        plane,
        [_describe(layer) for own in layers.values() for layer in own],
        _contents(drawing, len(text.junctions)),
        len(drawing.links) - len(text.junctions),
        {name: drawing.nodes[node] for node, name in text.node_id.items()},
        findings,
    )


def _name_nodes(drawing: Drawing, layer: Layer) -> None:
    """A layer of junctions keeps its ids, by which loggers and customers may already be listed."""
    if layer.column("id"):
        nodes = np.setdiff1d(drawing.ends(), [store.node for store in drawing.stores])
        distance_m, nearest = cKDTree(np.array(drawing.nodes)[nodes]).query(shapely.get_coordinates(layer.shapes))
        for row in np.flatnonzero(distance_m <= drawing.tolerance_m).tolist():
            drawing.node_ids.setdefault(int(nodes[nearest[row]]), layer.ids[row])


def _describe(layer: Layer) -> str:
    """It names the attributes that were not read, as one of them may say that a valve is shut or a main abandoned."""
    columns = {name: found[0] for name in FIELDS[layer.role] if (found := layer.column(name))}
    used = ", ".join(f"{name} from '{column}'" for name, column in columns.items())
    unread = [column for column in layer.table.columns if column not in columns.values()]
    rest = f" Not read (--field): {listed(unread, _MOST_UNREAD_NAMED)}." if unread else ""
    return f"{layer.role}: {len(layer):,} in {layer.label}, with {used or 'no known attribute'}.{rest}"


def _contents(drawing: Drawing, junctions: int) -> str:
    kinds = [link.kind if link.kind in ("pipe", "pump") else "valve" for link in drawing.links]
    counts = Counter({"junction": junctions}) + Counter(kinds)
    counts.update("tank" if store.is_tank else "source" for store in drawing.stores)
    parts = ", ".join(f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in counts.items())
    return f"{parts}; {shapely.length(drawing.lines()).sum() / 1000:,.1f} km"


def check_output(path: Path) -> None:
    """An earlier build may be replaced, but no other model. Raises SettingsError."""
    if path.suffix.lower() != ".inp" or path.is_dir():
        raise SettingsError(f"--output: {path} must be a file that ends in .inp.")
    if path.is_file() and TITLE.encode() not in path.read_bytes():
        raise SettingsError(f"--output: {path} was not built by this command, and would be lost. Name another file.")


def trial_pressures_m(built: BuiltModel, path: Path) -> tuple[float, float]:
    """The lowest and highest when the written file is solved. Unlikely ones join the findings. Raises DmatwinError."""
    results = simulate(path, hours=0)
    pressure_m = results.pressure_m.iloc[0]
    built.findings.extend(Finding("check", note) for note in results.notes)
    for what, found in (
        ("nodes with a pressure below zero", pressure_m[pressure_m < 0]),
        (f"nodes with a pressure over {_HIGHEST_PRESSURE_M} m", pressure_m[pressure_m > _HIGHEST_PRESSURE_M]),
    ):
        built.findings.extend(
            Finding("check", what, node, built.node_xy_m[node], f"{value_m:,.1f} m") for node, value_m in found.items()
        )
    return float(pressure_m.min()), float(pressure_m.max())


def write_findings(built: BuiltModel, path: Path) -> None:
    layers: dict[str, list[Feature]] = {name: [] for name in FINDINGS_LAYERS}
    for kind, what, feature, xy_m, detail in built.findings:
        if xy_m is not None:
            properties = {"kind": kind, "what": what, "feature": feature, "detail": detail}
            layers[FINDINGS_LAYERS[xy_m.ndim - 1]].append(Feature(xy_m / built.plane.metres_per_unit, properties))
    write_features(path, layers, built.plane.crs)
