"""A model's shapes, as static/map_canvas.js draws them."""

from datetime import date
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.lake import literal
from pipeline.web.maps.district_model import DistrictModel, kept_for_settings
from pipeline.web.maps.frame import map_box, on_map
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.visits.visit import Visit, address
from twin.arrays import Flags, Floats

_WORDS = {
    **{
        kind: f"map_kind.{kind}"
        for kind in ("node", "pipe", "logger", "meter", "sensors", "sources", "devices", "others")
    },
    "best": "search.best",
    "valve": "shutoff.valve_mark",
    "segment": "shutoff.in_segment",
    "dry": "shutoff.dry",
    "unknown": "map_layer.no_value",
}


class Points(NamedTuple):
    """As Leaflet takes them. NaN where there is none."""

    nodes: Floats
    bends: dict[int, Floats]
    is_on_earth: bool

    @property
    def is_drawn(self) -> Flags:
        return np.asarray(np.isfinite(self.nodes).all(axis=1))


def model_points(visit: Visit, model: DistrictModel, day: date) -> Points:
    def make() -> Points:
        network = model.network
        parts = [network.xy, *network.vertices.values()]
        points, is_on_earth = on_map(np.concatenate(parts), visit.site.settings.crs)
        nodes, *bends = np.split(points, np.cumsum([len(part) for part in parts])[:-1])
        drawn = [line[np.isfinite(line).all(axis=1)] for line in bends]
        return Points(nodes, dict(zip(network.vertices, drawn, strict=True)), is_on_earth)

    return kept_for_settings(visit, day, ("points", model.file.group), make)


def network_box(page: WebPage, points: Points, district: str, day: date) -> Markup:
    """For `openNetwork` to fill."""
    locale = page.visit.locale
    box = map_box(page, points.is_on_earth, locale.text("map.keys"))
    page.uses("map.css", "map_canvas.js")
    addresses = {name: address(f"/map/{name}", district=district, day=day) for name in ("shapes", "meters")}
    return part("map.network", box, addresses, {name: locale.text(key) for name, key in _WORDS.items()})


def shapes(model: DistrictModel, points: Points, district: str) -> dict[str, Any]:
    """The whole model. `own` has a character for each node or link: 1 in the district, and 0 outside it."""
    network = model.network
    return {
        "nodes": {
            "ids": network.node_ids,
            "points": _listed(points.nodes),
            "own": _digits(model.nodes_of(district)),
            "sources": np.flatnonzero(~network.is_junction).tolist(),
        },
        "links": {
            "ids": network.link_ids,
            "starts": network.start_node.tolist(),
            "ends": network.end_node.tolist(),
            "bends": {link: line.tolist() for link, line in points.bends.items()},
            "own": _digits(model.links_of(district)),
            "devices": np.flatnonzero(~network.is_pipe).tolist(),
        },
        "sensors": [
            {"id": tag, "link" if sensor.measures == "flow" else "node": int(sensor.index)}
            for tag, sensor in model.sensors.items()
        ],
    }


def meter_shapes(visit: Visit, points: Points, district: str, day: date) -> dict[str, Any]:
    """The district's customer meters that have coordinates of their own. The others are listed at their nodes."""
    lake = visit.lake
    meters = lake.frame(f"""
        SELECT meter_id, x, y FROM {lake.table("register")} SEMI JOIN (
            FROM {lake.table("meter_places")}
            WHERE district = {literal(district)} AND DATE '{day}' BETWEEN {SERVES_FROM} AND {SERVES_UNTIL}
        ) USING (meter_id)
        WHERE x IS NOT NULL AND y IS NOT NULL
            AND DATE '{day}' BETWEEN coalesce(first_day, DATE '{day}') AND coalesce(last_day, DATE '{day}')""")
    crs = visit.site.settings.crs if points.is_on_earth else None
    places, is_on_earth = on_map(meters[["x", "y"]].to_numpy(float), crs)
    if is_on_earth != points.is_on_earth:
        return {"ids": [], "points": []}
    return {"ids": meters["meter_id"].tolist(), "points": _listed(places)}


def _listed(points: Floats) -> list[list[float] | None]:
    is_known = np.asarray(np.isfinite(points).all(axis=1))
    return [point if known else None for point, known in zip(points.tolist(), is_known, strict=True)]


def _digits(flags: Flags) -> str:
    return (flags.astype(np.uint8) + ord("0")).tobytes().decode()
