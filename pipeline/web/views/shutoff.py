"""The valves to shut for work on a pipe, and who loses supply, on a page that prints."""

from starlette.responses import Response

from pipeline.report.drawing.formats import UNKNOWN
from pipeline.report.leak_search import wording
from pipeline.web.maps.choice import Selection, chosen_day
from pipeline.web.maps.district_model import district_model
from pipeline.web.maps.frame import map_response
from pipeline.web.maps.geometry import Points, model_points, network_box
from pipeline.web.maps.shutoff_view import PipeShutoff, pipe_shutoff
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import view
from pipeline.web.visits.visit import NotFoundError, Visit, address

_REASONS = {"segment": "shutoff.in_segment", "cut_off": "shutoff.behind"}


def show_shutoff(visit: Visit) -> Response:
    locale, district, pipe = visit.locale, visit.district("district"), visit.values.get("pipe", "")
    day = chosen_day(visit, district)
    model = district_model(visit, district, day)
    if pipe not in model.network.link_index:
        kind = locale.text("map_kind.pipe")
        raise NotFoundError(locale.text("map.no_such", kind=kind, id=pipe, day=locale.day(day)))
    found, points = pipe_shutoff(visit, model, pipe, day), model_points(visit, model, day)
    subtitle = locale.text("shutoff.subtitle", district=district, day=locale.day(day))
    page = WebPage(visit, locale.text("shutoff.title", pipe=pipe), subtitle, section="map")
    on_map = address("/map", district=district, day=day, select=Selection("pipe", pipe))
    page.add(part("map.shutoff_actions", locale, on_map))
    for warning in (*found.warnings(locale), *found.valve_warnings):
        page.note(warning)
    page.paragraph(f"{found.extent(locale)} {locale.text('shutoff.limits')}")
    if points.is_drawn[model.network.start_node[model.network.link_index[pipe]]]:
        box = network_box(page, points, district, day)
        page.add(part("map.shutoff_map", box, {"link": model.network.link_index[pipe]}, found.marks()))
    _add_valves(page, found, points)
    _add_customers(page, found)
    page.uses("map.css", "shutoff.js")
    return map_response(page, points.is_on_earth)


def _add_valves(page: WebPage, found: PipeShutoff, points: Points) -> None:
    locale, network = page.visit.locale, found.model.network

    def coordinates(node: str) -> str:
        """With points in any language, as a phone's map takes them."""
        index = network.node_index[node]
        return "{:.5f}, {:.5f}".format(*points.nodes[index]) if points.is_drawn[index] else UNKNOWN

    keys = ["shutoff.number", "search.valve", "shutoff.action", "search.pipe", "shutoff.at_node"]
    rows = [
        [
            str(number),
            locale.text("shutoff.assumed") if valve.valve is None else wording.valve_text(locale, valve),
            locale.text(f"shutoff.{valve.side}"),
            valve.link,
            valve.node,
            *[coordinates(valve.node)] * points.is_on_earth,
        ]
        for number, valve in enumerate(found.isolation.shutoff.valves, 1)
    ]
    page.heading(locale.text("shutoff.valves"))
    page.table(
        [locale.text(key) for key in (*keys, *["shutoff.coordinates"] * points.is_on_earth)],
        rows,
        style="shutoff-valves",
    )


def _add_customers(page: WebPage, found: PipeShutoff) -> None:
    """A row for each node, which keeps the page short. With a register, the CSV has one for each meter."""
    locale, plan, model = page.visit.locale, found.isolation.shutoff, found.model

    def about(node: str) -> list[str | None]:
        return [node, model.node_districts[model.network.node_index[node]], locale.text(_REASONS[plan.nodes[node]])]

    header = [locale.text(key) for key in ("map_kind.node", "map.district", "shutoff.reason")]
    page.heading(locale.text("shutoff.customers"))
    page.paragraph(found.customers(locale))
    if plan.meters:
        by_node: dict[str, list[str]] = {node: [] for node in plan.nodes}
        for meter, node in plan.meters.items():
            by_node[node].append(meter)
        rows = [[*about(node), ", ".join(meters)] for node, meters in by_node.items() if meters]
        page.add(part("map.customers", [*header, locale.text("search.meters")], rows))
        page.offer(
            [locale.text("map_kind.meter"), *header], [[meter, *about(node)] for meter, node in plan.meters.items()]
        )
    elif plan.nodes:
        page.table(header, map(about, plan.nodes), style="shutoff-customers")


ROUTES = [view("/shutoff", show_shutoff)]
