"""A district's map: the page, and the parts that its script asks for."""

from pipeline.web.routes.routing import view
from pipeline.web.views.map import parts
from pipeline.web.views.map.page import show_map

ROUTES = [
    view("/map", show_map),
    view("/map/shapes", parts.show_shapes),
    view("/map/meters", parts.show_meters),
    view("/map/layer", parts.show_layer),
    view("/map/found", parts.show_found),
    view("/map/panel", parts.show_panel),
    view("/map/series", parts.show_series),
]
