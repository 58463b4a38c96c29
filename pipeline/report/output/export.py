"""Files for other programs: a loaded day as .inp, GeoJSON or GeoPackage, and a bare model's results as CSV."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from pipeline.console import log
from pipeline.daily.twin_day import TwinDay
from pipeline.report.output.features import (
    MAP_SUFFIXES,
    Feature,
    all_points,
    check_has_coordinates,
    geojson_text,
    write_features,
)
from pipeline.report.output.files import unwritable
from pipeline.site.asking import check_district
from pipeline.site.folder import Site
from pipeline.site.layout import Group
from schemas.errors import SettingsError, suggestion
from twin.arrays import Floats
from twin.hydraulics.inp_writer import day_inp, plain_epanet_difference_m, with_damping

# Judgement: plain EPANET, run on an exported file, should give the twin's pressures to within this.
PRESSURE_TOLERANCE_M = 0.05
CSV_ROWS_A_BATCH = 500_000


def check_output(output: Path, kept: Iterable[Path], flag: str = "--output") -> None:
    """Raises SettingsError if the output cannot be written, or would replace one of the user's inputs."""
    if output.is_dir():
        raise SettingsError(f"{flag}: {output} is a folder. Name a file.")
    if output.exists() and any(path.exists() and output.samefile(path) for path in kept):
        raise SettingsError(f"{flag}: {output} is an input, and would be lost. Name another file.")


@contextmanager
def _replacing(output: Path) -> Iterator[Path]:
    """A path to write, which takes the output's place only when it is whole."""
    if output.exists() and not output.is_file():  # such as /dev/stdout
        yield output
        return
    output.parent.mkdir(parents=True, exist_ok=True)
    partial = output.with_name(f".{output.name}.{os.getpid()}.part")
    try:
        yield partial
        try:
            partial.replace(output)
        except PermissionError as error:  # Windows replaces no file that a program has open
            raise unwritable(output, error) from None
    finally:
        partial.unlink(missing_ok=True)


def write_frames_csv(frames: Mapping[str, pd.DataFrame], output: Path) -> None:
    """A column for each frame, and a row for each time and id. The frames share their index and columns."""
    like = next(iter(frames.values()))
    times_s, ids = like.index.to_numpy(), pa.array(list(like.columns), pa.string())
    keys = [("time_s", pa.int64()), (like.columns.name, pa.string())]
    schema = pa.schema([*keys, *((name, pa.float64()) for name in frames)])
    options = pyarrow.csv.WriteOptions(include_header=False)
    with _replacing(output) as path, path.open("wb") as file:
        # Excel garbles accents without a byte-order mark. Other programs may trip on one, so plain ids go without.
        encoding = "utf-8" if "".join(like.columns).isascii() else "utf-8-sig"
        file.write(f"{','.join(schema.names)}\n".encode(encoding))
        size = max(CSV_ROWS_A_BATCH // max(len(ids), 1), 1)
        for rows in (slice(first, first + size) for first in range(0, len(times_s), size)):
            values = (frame.to_numpy()[rows].ravel().round(6) + 0.0 for frame in frames.values())
            columns = [np.repeat(times_s[rows], len(ids)), pa.concat_arrays([ids] * len(times_s[rows]))]
            columns += [pa.array(each, from_pandas=True) for each in values]
            pyarrow.csv.write_csv(pa.table(columns, schema=schema), file, options)


def export_day(site: Site, day: date, output: Path, district: str | None, epsg: int | None) -> bool:
    """Write the loaded twin in the format of the output's suffix. False if part of it is missing or inexact."""
    from pipeline.daily.loaded import current_layout, open_day
    from pipeline.lake import read_lake

    suffix = output.suffix.lower()
    if suffix not in (".inp", *MAP_SUFFIXES):
        raise SettingsError(f"--output: {output.name} must end in .inp or .geojson, or in .gpkg for a GeoPackage.")
    if epsg is not None and suffix != ".geojson":
        raise SettingsError("--epsg applies only to GeoJSON. Leave it out.")
    if district is not None:
        if district not in site.settings.district:
            raise SettingsError(
                f"--district: no district is named '{district}'. {suggestion(district, site.settings.district)}"
            )
        check_district(site, district, day)
    check_output(output, map(site.path, site.named_files().values()))
    with read_lake(site) as lake:
        groups = [group for group in current_layout(site, lake, day).groups if group.network]
    if district is not None:
        groups = [group for group in groups if district in group.districts]
        if not groups:
            raise SettingsError(f"--district: '{district}' has no network. Name a model with the key `network`.")
    if suffix == ".inp" and len(groups) > 1:
        raise SettingsError("The site has several models, and an .inp file holds one. Choose it with --district.")
    is_complete = True

    def loaded() -> Iterator[tuple[Group, TwinDay]]:
        nonlocal is_complete
        for group, twin in open_day(site, day, [group.name for group in groups]):
            for note in (*twin.notes, *twin.problems.values()):
                log.warning("%s", note)
            is_complete &= not twin.problems and not twin.unsolved_hours
            yield group, twin

    if suffix == ".gpkg" or (suffix == ".geojson" and epsg is None and site.settings.crs):
        write_features(output, _layers(twin for _, twin in loaded()), site.settings.crs)
        return is_complete
    with _replacing(output) as path:
        if suffix == ".geojson":
            write_geojson((twin for _, twin in loaded()), path, epsg)
        else:
            ((_, twin),) = loaded()
            exact = write_inp(twin, f"{day} of {site.settings.name}", path)
            is_complete &= exact
    return is_complete


def write_inp(twin: TwinDay, title: str, path: Path) -> bool:
    """False if plain EPANET, run on the file, does not give the twin's pressures."""
    solution = twin.loading.solution
    use, leakage = (solution.by_period(flow).copy() for flow in (solution.demand_m3_per_h, solution.leakage_m3_per_h))
    for district in twin.loading.districts.values():
        # The shares are one pass newer than the solution. Behind a valve that is nearly shut, that is centimetres.
        nodes, shares = district.laws.nodes, district.shares
        outflow = np.where(np.isnan(use[:, nodes]), shares.demand + shares.leakage, use[:, nodes])
        leakage[:, nodes] = np.minimum(shares.leakage, outflow)
        use[:, nodes] = outflow - leakage[:, nodes]
    text = day_inp(solution, {"use": use, "leakage": leakage}, title)
    difference_m = plain_epanet_difference_m(text, solution)
    if difference_m > PRESSURE_TOLERANCE_M:
        difference_m, text = min(
            (difference_m, text), (plain_epanet_difference_m(with_damping(text), solution), with_damping(text))
        )
    path.write_text(text, encoding="utf-8")
    if difference_m > PRESSURE_TOLERANCE_M:
        log.warning("Plain EPANET differs from the twin by up to %.2f m on the exported file.", difference_m)
    return difference_m <= PRESSURE_TOLERANCE_M


def _layers(twins: Iterable[TwinDay]) -> dict[str, list[Feature]]:
    layers: dict[str, list[Feature]] = {"nodes": [], "links": []}
    for twin in twins:
        layers["nodes"] += _node_features(twin)
        layers["links"] += _link_features(twin)
    return layers


def write_geojson(twins: Iterable[TwinDay], path: Path, epsg: int | None) -> None:
    """Coordinates are the model's own. `epsg` names their system in the way that GDAL and QGIS read."""
    features = [feature for twin in twins for feature in (*_node_features(twin), *_link_features(twin))]
    xy = all_points(features)
    check_has_coordinates(xy)
    path.write_text(geojson_text(features, epsg), encoding="utf-8")
    if epsg is None and (np.abs(xy) > (180, 90)).any():
        log.warning("The model's coordinates are not degrees. Set `crs`, or give --epsg, to place the file on a map.")


def _node_features(twin: TwinDay) -> Iterator[Feature]:
    network, loading = twin.plan.network, twin.loading
    hours, solution = loading.solved_hours, loading.solution
    pressure_m = solution.pressure_m[solution.first_steps()][hours]
    volumes = ("metered_m3", "unmetered_m3", "leakage_m3", "deficit_m3", "surplus_m3")
    columns = {"elevation_m": network.elevation_m, **_ranges("pressure_m", pressure_m)}
    columns |= {name: np.full(len(network.node_ids), np.nan) for name in volumes}
    for name, district in loading.districts.items():
        nodes, shares = district.laws.nodes, district.shares
        if name in twin.problems:
            for values in (columns[key] for key in columns if "pressure" in key):
                values[nodes] = np.nan
            continue
        short = district.reference_m3_per_h - shares.demand
        flows = (shares.metered, shares.demand - shares.metered, shares.leakage, short.clip(0), (-short).clip(0))
        for key, flow in zip(volumes, flows, strict=True):
            columns[key][nodes] = flow[hours].sum(axis=0)
    rows = zip(network.node_ids, network.node_kinds, _districts(twin), network.xy, _rows(columns), strict=True)
    for name, kind, district_name, xy, values_by_name in rows:
        labels = {"node": name, "kind": str(kind), "district": district_name, "day": str(twin.day)}
        yield Feature(xy, labels | values_by_name)


def _link_features(twin: TwinDay) -> Iterator[Feature]:
    network, solution = twin.plan.network, twin.loading.solution
    flows = solution.by_period(solution.flow_m3_per_h)[twin.loading.solved_hours]
    districts = _districts(twin)
    assumed = np.array([name in twin.problems for name in districts])
    flows = np.where(assumed[network.start_node] & assumed[network.end_node], np.nan, flows)
    columns = {"length_m": network.length_m, "diameter_mm": network.diameter_mm, **_ranges("flow_m3_per_h", flows)}
    for link, values in enumerate(_rows(columns)):
        start, end = network.start_node[link], network.end_node[link]
        labels = {"link": network.link_ids[link], "kind": str(network.link_kinds[link])}
        labels |= {"district": districts[end] or districts[start], "day": str(twin.day)}
        yield Feature(network.link_line(link), labels | values)


def _districts(twin: TwinDay) -> list[Any]:
    names = np.full(len(twin.plan.network.node_ids), None, dtype=object)
    for name, nodes in twin.plan.members.items():
        names[nodes] = name
    return list(names)


def _ranges(name: str, hourly: Floats) -> dict[str, Floats]:
    known = np.isfinite(hourly).sum(axis=0)
    mean = np.nansum(hourly, axis=0) / np.where(known > 0, known, np.nan)
    return {f"min_{name}": np.fmin.reduce(hourly), f"mean_{name}": mean, f"max_{name}": np.fmax.reduce(hourly)}


def _rows(columns: dict[str, Floats]) -> Iterator[dict[str, Any]]:
    for row in np.column_stack(list(columns.values())).round(4).tolist():
        yield {name: None if value != value else value for name, value in zip(columns, row, strict=True)}
