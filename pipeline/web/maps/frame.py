"""The frame of any map: its box on the page, its coordinates, and the street map behind it. See static/map_base.js."""

import numpy as np
from markupsafe import Markup
from starlette.responses import Response

from pipeline.coordinates import to_wgs84
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.guard import content_policy
from pipeline.web.visits.visit import Visit
from schemas.errors import InputError
from twin.arrays import Floats

TILE_HOST = "https://tile.openstreetmap.org"
# A cookie and not a value of the address, so that a link from a colleague cannot start outside requests.
_STREETS_COOKIE = "dmatwin_streets"
_DECIMALS = 7  # a centimetre, in degrees


def on_map(xy: Floats, crs: str | None) -> tuple[Floats, bool]:
    """Points as Leaflet takes them, and whether they are on the Earth.

    That is latitude then longitude. With no `crs`, or one that the points cannot be in, it is the model's y then x.
    """
    try:
        points, is_on_earth = (to_wgs84(xy, crs), True) if crs else (xy, False)
    except InputError:
        points, is_on_earth = xy, False
    return np.round(points[:, ::-1], _DECIMALS), is_on_earth


def map_box(page: WebPage, is_on_earth: bool, label: str) -> Markup:
    """For `baseMap` to fill. Call it before the page `uses` its own script, and answer with `map_response`."""
    page.uses("leaflet/leaflet.css", "map_base.css", "leaflet/leaflet.js", "map_base.js")
    tile_host = TILE_HOST if is_on_earth and _wants_streets(page.visit) else ""
    return part("map_base.box", page.visit.locale, label, is_on_earth, tile_host, _STREETS_COOKIE)


def map_response(page: WebPage, is_on_earth: bool) -> Response:
    """Its content security policy lets in the street map's tiles only if this browser has turned them on."""
    response = page.response()
    if is_on_earth and _wants_streets(page.visit):
        response.headers["Content-Security-Policy"] = content_policy([TILE_HOST])
    return response


def _wants_streets(visit: Visit) -> bool:
    return visit.request.cookies.get(_STREETS_COOKIE) == "on"
