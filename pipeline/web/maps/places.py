"""Where each district lies, for a map of them all."""

from datetime import date
from typing import NamedTuple

import numpy as np
import shapely

from pipeline.lake import Lake
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.report.sections.network import district_points
from pipeline.web.maps.district_model import kept_for_settings
from pipeline.web.maps.frame import on_map
from pipeline.web.visits.visit import Visit
from schemas.errors import DmatwinError
from twin.arrays import Floats

_HULL_RATIO = 0.4  # 1 is the convex hull. Judgement: it follows a district's bays, but not each street
_OUTLINE_TOLERANCE = 0.01  # of a district's size. Judgement: a few dozen corners
# Judgement: a meter this many times further from its district's middle than the median one has wrong coordinates.
_STRAY_DISTANCES = 10


class Place(NamedTuple):
    """Points are as Leaflet takes them."""

    centre: list[float]
    outline: list[list[float]]  # around its nodes; under three points if they lie on one line


class Places(NamedTuple):
    by_district: dict[str, Place]  # from its model's nodes, or else its meters. A zone has none
    is_on_earth: bool


def district_places(visit: Visit, day: date) -> Places:
    """Empty where the settings and the models do not fit together, which other views report."""
    site = visit.site

    def make() -> Places:
        try:
            points = district_points(site, day, site.reports / STATE_FOLDER / "drawings")
        except DmatwinError:
            points = {}
        drawn = {name: xy for name, xy in points.items() if np.isfinite(xy).any()}
        undrawn = [name for name, one in site.on(day).settings.district.items() if not (name in drawn or one.contains)]
        return _places(drawn | _meter_points(visit.lake, undrawn), site.settings.crs)

    return kept_for_settings(visit, day, ("district places", *visit.lake.digests("register").values()), make)


def _meter_points(lake: Lake, districts: list[str]) -> dict[str, Floats]:
    if not districts:
        return {}
    sql = f"""SELECT district, x, y FROM {lake.table("register")}
        WHERE list_contains(?::VARCHAR[], district) AND x IS NOT NULL AND y IS NOT NULL"""
    return {
        str(name): _without_strays(rows[["x", "y"]].to_numpy(float))
        for name, rows in lake.frame(sql, [districts]).groupby("district")
    }


def _without_strays(xy: Floats) -> Floats:
    distance = np.linalg.norm(xy - np.median(xy, axis=0), axis=1)
    kept: Floats = xy[distance <= _STRAY_DISTANCES * np.median(distance)]
    return kept


def _places(points: dict[str, Floats], crs: str | None) -> Places:
    if not points:
        return Places({}, False)
    converted, is_on_earth = on_map(np.concatenate(list(points.values())), crs)
    parts = np.split(converted, np.cumsum([len(xy) for xy in points.values()])[:-1])
    drawn = {name: own[np.isfinite(own).all(axis=1)] for name, own in zip(points, parts, strict=True)}
    return Places({name: _place(own) for name, own in drawn.items() if len(own)}, is_on_earth)


def _place(points: Floats) -> Place:
    hull = shapely.concave_hull(shapely.multipoints(points), _HULL_RATIO)
    outline = shapely.simplify(hull, _OUTLINE_TOLERANCE * float(np.ptp(points, axis=0).max()))
    return Place(np.median(points, axis=0).tolist(), shapely.get_coordinates(outline).tolist())
