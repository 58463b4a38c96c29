"""What the map's script asks for. What cannot be shown is answered with the reason, which takes its place."""

from contextlib import suppress
from dataclasses import asdict
from datetime import date

from markupsafe import Markup
from starlette.responses import HTMLResponse, JSONResponse, Response

from pipeline.days import shift
from pipeline.report.drawing.window import Window
from pipeline.report.leak_search import wording
from pipeline.web.maps.choice import Selection, chosen_day, chosen_selection
from pipeline.web.maps.district_model import DistrictModel, district_model, model_files
from pipeline.web.maps.finding import MOST_FOUND, Found, district_of, find
from pipeline.web.maps.geometry import meter_shapes, model_points, shapes
from pipeline.web.maps.layers import LAYERS, Layer, leak_search
from pipeline.web.maps.panel import Fact, hourly_texts, subject_of
from pipeline.web.maps.shutoff_view import pipe_shutoff
from pipeline.web.maps.twin_values import day_flows
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.timelines.series import add_series
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import DmatwinError

_SERIES_KINDS = {"node": "node", "pipe": "link", "logger": "sensor", "meter": "meter"}  # as `/series` names them
_LONGER_DAYS = 7


def show_shapes(visit: Visit) -> Response:
    model, district, day = _chosen(visit)
    return JSONResponse(shapes(model, model_points(visit, model, day), district))


def show_meters(visit: Visit) -> Response:
    model, district, day = _chosen(visit)
    return JSONResponse(meter_shapes(visit, model_points(visit, model, day), district, day))


def show_layer(visit: Visit) -> Response:
    chosen, make = _chosen(visit), LAYERS[visit.choice("layer", list(LAYERS))]
    try:
        layer = make(visit, *chosen)
    except DmatwinError as error:
        layer = Layer(warning=str(error))
    return JSONResponse(asdict(layer))


def show_found(visit: Visit) -> Response:
    district = visit.district("district") if visit.values.get("district") else None
    return HTMLResponse(found_list(visit, district, chosen_day(visit, district)) if visit.text("q") else "")


def found_list(visit: Visit, district: str | None, day: date) -> Markup:
    text, files = visit.text("q"), model_files(visit, day)
    found = find(visit, text, day, district)

    def way_to(one: Found) -> str:
        """What lies in no district with a model has no map, but it has its series."""
        if one.district in files:
            return address("/map", district=one.district, day=day, select=one.selection)
        return address("/series", kind=_SERIES_KINDS[one.selection.kind], id=one.selection.id, district=one.district)

    rows = [(one, way_to(one), one.district == district) for one in found[:MOST_FOUND]]
    return part("map.found", visit.locale, text, rows, len(found) > MOST_FOUND)


def show_panel(visit: Visit) -> Response:
    (model, district, day), locale, selection = _chosen(visit), visit.locale, _selection(visit)
    try:
        subject = subject_of(visit, model, selection, day)
    except NotFoundError as error:
        return HTMLResponse(part("map.warning", str(error)))
    home, facts, links, shut = district_of(model, selection) or district, subject.facts, [], Markup()
    if home != district:
        links.append(
            (locale.text("map.title_of", name=home), address("/map", district=home, day=day, select=selection))
        )
    repair = ""
    if selection.kind == "pipe":
        shut = _shutoff(visit, model, home, selection.id, day)
        if alert_id := visit.text("alert"):
            repair = address("/alert", id=alert_id, pipe=selection.id) if visit.user.may_act else ""
            with suppress(NotFoundError):
                share = leak_search(visit, model, district, day).probability[subject.place["link"]]
                facts = [*facts, Fact(locale.text("map_fact.probability"), wording.percent(locale, share))]

    def way_to(other: Selection) -> str:
        return address("/map", district=district, day=day, select=other)

    return HTMLResponse(part("map.panel", locale, selection, subject, facts, way_to, repair, links, shut))


def show_series(visit: Visit) -> Response:
    """Apart from the panel's facts, as a pipe's flows have to be solved."""
    (model, district, day), selection = _chosen(visit), _selection(visit)
    home, page = district_of(model, selection) or district, WebPage(visit, selection.id)
    kind = _SERIES_KINDS[selection.kind]
    try:
        subject_of(visit, model, selection, day)
        flows = day_flows(visit, home, day) if selection.kind == "pipe" else None
        doubt = flows.remark(visit.locale) if flows and not flows.is_as_published else ""
        page.add(part("map.hourly", hourly_texts(visit, model, home, selection, day), doubt))
        add_series(page, kind, selection.id, home, Window.of_days(day, day, visit.lake.timezone))
    except DmatwinError as error:
        page.add(part("map.warning", str(error)))
    longer = address("/series", kind=kind, id=selection.id, district=home, from_=shift(day, 1 - _LONGER_DAYS), to=day)
    page.add(part("map.buttons", [(visit.locale.text("map.other_days"), longer)]))
    return page.response() if visit.text("csv") else HTMLResponse(page.body())


def _shutoff(visit: Visit, model: DistrictModel, district: str, pipe: str, day: date) -> Markup:
    locale = visit.locale
    try:
        found = pipe_shutoff(visit, model, pipe, day)
    except DmatwinError as error:
        return part("map.warning", str(error))
    valves = [(wording.valve_text(locale, valve), valve.side) for valve in found.isolation.shutoff.valves]
    return part("map.shutoff", locale, pipe, found, valves, address("/shutoff", district=district, pipe=pipe, day=day))


def _chosen(visit: Visit) -> tuple[DistrictModel, str, date]:
    district = visit.district("district")
    day = chosen_day(visit, district)
    return district_model(visit, district, day), district, day


def _selection(visit: Visit) -> Selection:
    if (selection := chosen_selection(visit)) is None:
        raise NotFoundError(visit.locale.text("map.hint"))
    return selection
