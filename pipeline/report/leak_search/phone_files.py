"""The search area as GeoJSON and KML, which a phone's map opens. Both need the search to have a `crs`."""

import html
import json
import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from pipeline.report.leak_search.drawing import bands
from pipeline.report.leak_search.search import LeakSearch
from pipeline.report.leak_search.wording import percent, pipe_text, place_line, rival_text, valve_text
from pipeline.report.locale import Locale
from pipeline.report.output.features import Feature, as_geojson

KML_TYPE = "application/vnd.google-earth.kml+xml"
# The colour and width of each band, as in style.css, and then of a district in which the leak may be anywhere.
_LINES = (("#67091b", 8), ("#e0582a", 5), ("#f8b95a", 3), ("#5f88a8", 3))
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def file_name(search: LeakSearch, suffix: str) -> str:
    return f"leak-{search.estimate.alert_id}.{suffix}"


def phone_files(locale: Locale, search: LeakSearch) -> dict[str, str]:
    """Their texts by suffix. There are none with no `crs`, or where the search area is not drawn."""
    if search.crs is None or not any(np.isfinite(search.network.link_line(link)).all() for link in search.area):
        return {}
    geojson = as_geojson({"search": _features(locale, search)}, search.crs)
    estimate = search.estimate
    title = f"{estimate.alert_id} · {estimate.district} · {locale.day(estimate.day)}"
    about = f"{place_line(locale, estimate)} {rival_text(locale, estimate)}".strip()
    return {"kml": _kml(title, about, json.loads(geojson)["features"]), "geojson": geojson}


def _features(locale: Locale, search: LeakSearch) -> list[Feature]:
    network, estimate, features = search.network, search.estimate, []

    def add(xy: Any, kind: str, name: str, details: str, **more: object) -> None:
        if np.isfinite(xy).all():
            of_alert = {"alert_id": estimate.alert_id, "day": str(estimate.day)}
            features.append(Feature(xy, {"kind": kind, "name": name, "details": details, **of_alert, **more}))

    best = f"{locale.text('search.best')}: {estimate.best_pipe}"
    add(search.best_xy, "best_place", best, pipe_text(locale, search, search.ranked[0]), pipe=estimate.best_pipe)
    by_band = zip(bands(search), _LINES, strict=False) if estimate.located else [(search.area, _LINES[-1])]
    for links, (colour, width) in by_band:
        for link in links.tolist():
            pipe, probability = network.link_ids[link], search.probability[link] if estimate.located else None
            details = pipe_text(locale, search, link) + (f" · {percent(locale, probability)}" if probability else "")
            facts = {"pipe": pipe, "tag": network.link_tags.get(pipe), "probability": probability}
            add(network.link_line(link), "pipe", pipe, details, **facts, **{"stroke": colour, "stroke-width": width})
    if isolation := search.isolation:
        for valve in isolation.shutoff.valves:
            name, is_assumed = valve_text(locale, valve), valve.valve is None
            details = locale.text("search.valve_assumed" if is_assumed else "search.valve_near", node=valve.node)
            xy = network.xy[network.node_index[valve.node]]
            add(xy, "valve", f"{locale.text('search.valve')}: {name}", details, side=valve.side, assumed=is_assumed)
    return features


def _kml(title: str, about: str, features: list[dict[str, Any]]) -> str:
    """From GeoJSON's features. Viewers read a description as HTML, so it is escaped for that before it is for XML."""

    def child(parent: Element, tag: str, text: str) -> None:
        SubElement(parent, tag).text = _NOT_IN_XML.sub("\ufffd", text)

    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    child(document, "name", title)
    child(document, "description", html.escape(about))
    for colour, width in _LINES:
        line = SubElement(SubElement(document, "Style", id=f"line{colour[1:]}"), "LineStyle")
        child(line, "color", f"ff{colour[5:7]}{colour[3:5]}{colour[1:3]}")  # opacity, blue, green, red
        child(line, "width", str(width))
    for feature in features:
        if (geometry := feature["geometry"]) is None:
            continue
        properties, placemark = feature["properties"], SubElement(document, "Placemark")
        child(placemark, "name", properties["name"])
        child(placemark, "description", html.escape(properties["details"]))
        if "stroke" in properties:
            child(placemark, "styleUrl", f"#line{properties['stroke'][1:]}")
        points = np.reshape(geometry["coordinates"], (-1, 2))
        child(SubElement(placemark, geometry["type"]), "coordinates", " ".join(f"{x:.7f},{y:.7f}" for x, y in points))
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'
