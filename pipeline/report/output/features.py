"""Points and lines with their attributes, as GeoJSON or GeoPackage."""

import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from pipeline.console import log
from pipeline.coordinates import to_wgs84
from pipeline.report.output.files import write_whole
from schemas.crs import parse_crs
from schemas.errors import InputError
from twin.arrays import Floats

MAP_SUFFIXES = (".geojson", ".gpkg")
_DEGREE_DECIMALS = 7  # about a centimetre


class Feature(NamedTuple):
    xy: Floats | list[Floats]  # a point, a line's points in rows, or a list of either; NaN or [] is no geometry
    properties: Mapping[str, Any]  # text, numbers and booleans; None and NaN are null


def write_features(path: Path, layers: Mapping[str, Iterable[Feature]], crs: str | None) -> None:
    """Write a `.gpkg` with these layers in `crs`, or else GeoJSON with all their features together in WGS84.

    With no `crs` the coordinates stay as they are, with a warning. Raises InputError if there are none, or if they
    cannot be in `crs`. The file is replaced whole or not at all.
    """
    if path.suffix.lower() == ".gpkg":
        write_whole(path, _geopackage(_on_map(layers, crs, in_wgs84=False), crs))
    else:
        write_whole(path, as_geojson(layers, crs))


def as_geojson(layers: Mapping[str, Iterable[Feature]], crs: str | None) -> str:
    """The text that `write_features` puts in a GeoJSON file."""
    return geojson_text(feature for layer in _on_map(layers, crs, in_wgs84=True).values() for feature in layer)


def _on_map(layers: Mapping[str, Iterable[Feature]], crs: str | None, in_wgs84: bool) -> dict[str, list[Feature]]:
    listed = {name: list(features) for name, features in layers.items()}
    features = [feature for layer in listed.values() for feature in layer]
    xy = all_points(features)
    if len(xy):
        check_has_coordinates(xy)
    if crs is not None:
        lon_lat = to_wgs84(xy, crs)
        if strays := int((np.isfinite(xy).all(axis=1) & np.isnan(lon_lat[:, 0])).sum()):
            log.warning("%s points cannot be in the `crs`, so their features have no geometry.", f"{strays:,}")
        xy = lon_lat.round(_DEGREE_DECIMALS) if in_wgs84 else np.where(np.isnan(lon_lat), np.nan, xy)
    elif len(xy):
        log.warning("The map has the model's own coordinates. Give their `crs` to place it on Earth.")
    moved = _at_points(features, xy)
    return {name: [next(moved) for _ in layer] for name, layer in listed.items()}


def all_points(features: Sequence[Feature]) -> Floats:
    return np.vstack([np.empty((0, 2)), *(part for feature in features for part in _parts(feature))])


def check_has_coordinates(xy: Floats) -> None:
    if not np.isfinite(xy).any():
        raise InputError("The model has no [COORDINATES], so there is nothing to map. Add them, or use another format.")


def _parts(feature: Feature) -> list[Floats]:
    return feature.xy if isinstance(feature.xy, list) else [feature.xy]


def _at_points(features: Sequence[Feature], xy: Floats) -> Iterator[Feature]:
    """The features again, with `xy` in the place of `all_points`."""
    first = 0
    for feature in features:
        parts = []
        for part in _parts(feature):
            parts.append(xy[first : first + part.size // 2].reshape(part.shape))
            first += part.size // 2
        yield Feature(parts if isinstance(feature.xy, list) else parts[0], feature.properties)


def _geometry(feature: Feature) -> dict[str, Any] | None:
    if isinstance(feature.xy, list):
        parts = [part.tolist() for part in feature.xy if np.isfinite(part).all()]
        if not parts:
            return None
        return {"type": "MultiPoint" if feature.xy[0].ndim == 1 else "MultiLineString", "coordinates": parts}
    kind = "Point" if feature.xy.ndim == 1 else "LineString"
    return {"type": kind, "coordinates": feature.xy.tolist()} if np.isfinite(feature.xy).all() else None


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def geojson_text(features: Iterable[Feature], epsg: int | None = None) -> str:
    """With the coordinates as they are. `epsg` names their system as GeoJSON did before RFC 7946, which QGIS reads."""
    crs = {} if epsg is None else {"crs": {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{epsg}"}}}
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False, default=str).encode
    rows = []
    for feature in features:
        properties = {name: _plain(value) for name, value in feature.properties.items()}
        rows.append("\n" + encode({"type": "Feature", "geometry": _geometry(feature), "properties": properties}))
    return json.dumps({"type": "FeatureCollection", **crs})[:-1] + ', "features": [' + ",".join(rows) + "\n]}\n"


def _geopackage(layers: Mapping[str, Sequence[Feature]], crs: str | None) -> bytes:
    import pyarrow as pa
    import pyogrio
    import shapely.geometry

    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        path = Path(folder, "layers.gpkg")
        for name, features in layers.items():
            keys = dict.fromkeys(key for feature in features for key in feature.properties)
            columns = {key: pa.array([_plain(feature.properties.get(key)) for feature in features]) for key in keys}
            columns = {
                key: one.cast(pa.string()) if pa.types.is_null(one.type) else one for key, one in columns.items()
            }
            shapes = [shapely.geometry.shape(one) if one else None for one in map(_geometry, features)]
            kinds = {shape.geom_type for shape in shapes if shape is not None}
            pyogrio.write_arrow(
                pa.table(columns | {"geom": pa.array(shapely.to_wkb(np.array(shapes, object)), pa.binary())}),
                path,
                layer=name,
                driver="GPKG",
                geometry_name="geom",
                geometry_type=kinds.pop() if len(kinds) == 1 else "Unknown",
                crs=crs and parse_crs(crs).to_wkt(),
                dataset_options={"VERSION": "1.2"},  # older GIS programs warn of a later one
            )
        return path.read_bytes()
