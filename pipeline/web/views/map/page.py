"""The page of `/map`. It is small: static/map.js asks for the shapes, the layer and the panel."""

from datetime import date
from typing import Any, NamedTuple

from markupsafe import Markup
from starlette.responses import Response

from pipeline.lake import literal
from pipeline.web.maps.choice import Selection, chosen_day, chosen_hour, chosen_selection, hours_of
from pipeline.web.maps.district_model import DistrictModel, district_model, model_files
from pipeline.web.maps.frame import map_response
from pipeline.web.maps.geometry import Points, model_points, network_box
from pipeline.web.maps.layers import LAYERS, leak_search
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.views.map.parts import found_list
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import DmatwinError


class Alert(NamedTuple):
    id: str
    district: str | None
    kind: str
    subject: str
    cleared_on: date | None
    estimated_on: date | None  # the day of its last search area


def show_map(visit: Visit) -> WebPage | Response:
    locale, alert = visit.locale, _alert(visit)
    district = visit.district("district") if visit.values.get("district") else alert and alert.district
    day = (None if visit.text("day") else alert and alert.estimated_on) or chosen_day(visit, district)
    files = model_files(visit, day)
    if district is None and len(set(files.values())) == 1:
        district = next(iter(files))
        day = chosen_day(visit, district)
        files = model_files(visit, day)
    title = locale.text("map.title_of", name=district) if district else locale.text("map.title")
    page = WebPage(visit, title, section="map")
    page.uses("map.css")
    if district is None or district not in files:
        return _choice(page, district, day)
    try:
        model = district_model(visit, district, day)
    except DmatwinError as error:
        page.note(str(error))
        _add_controls(page, district, day, list(files))
        return page
    points = model_points(visit, model, day)
    _add_notes(page, model, points, district, alert)
    _add_controls(page, district, day, list(files), has_map=True)
    _add_map(page, model, points, district, day, alert)
    return map_response(page, points.is_on_earth)


def _alert(visit: Visit) -> Alert | None:
    if not (alert_id := visit.text("alert")):
        return None
    lake, own = visit.lake, f"WHERE alert_id = {literal(alert_id)}"
    rows = lake.rows(f"""SELECT alert_id, district, kind, subject, cleared_on,
        (SELECT max(day) FROM {lake.table("leak_estimates")} {own}) FROM {lake.table("alerts")} {own}""")
    if not rows:
        raise NotFoundError(visit.locale.text("map.no_alert", id=alert_id))
    return Alert(*rows[0])


def _choice(page: WebPage, district: str | None, day: date) -> WebPage:
    """With why this district has no map, if one was asked for."""
    visit, locale = page.visit, page.visit.locale
    settings, names = visit.site.on(day).settings, list(model_files(visit, day))
    if district is None:
        page.paragraph(locale.text("map.choose" if names else "map.no_models"))
    elif district not in settings.district:
        page.note(locale.text("map.not_on_day", day=locale.day(day)))
    elif within := settings.districts_within[district]:
        page.note(locale.text("map.zone"))
        names = [name for name in names if name in within]
    else:
        page.note(locale.text("twin.no_model"))
    if names:
        _add_controls(page, district, day, names)
        page.add(
            part("map.districts", [(name, address("/map", district=name, day=visit.day("day"))) for name in names])
        )
    else:
        page.add(part("frame.buttons", [(locale.text("nav.setup"), "/setup")]))
    return page


def _add_notes(page: WebPage, model: DistrictModel, points: Points, district: str, alert: Alert | None) -> None:
    locale, crs, is_own = page.visit.locale, page.visit.site.settings.crs, model.nodes_of(district)
    if model.failure:
        page.note(model.failure)
    if not points.is_drawn[is_own].any():
        page.note(locale.text("map.no_coordinates", model=model.network.name))
    else:
        if undrawn := int((is_own & ~points.is_drawn).sum()):
            page.note(locale.text("map.some_undrawn", count=locale.count(undrawn)))
        if crs and not points.is_on_earth:
            page.note(locale.text("map.wrong_crs", crs=crs))
    if alert and alert.cleared_on:
        page.note(locale.text("map.alert_cleared", id=alert.id, day=locale.day(alert.cleared_on)))


def _add_controls(page: WebPage, district: str | None, day: date, names: list[str], *, has_map: bool = False) -> None:
    visit = page.visit
    found = found_list(visit, district, day) if visit.text("q") else Markup()
    page.uses("map_search.js")
    page.add(part("map.controls", visit.locale, district, names, day, visit.text("q"), found, has_map))


def _add_map(
    page: WebPage, model: DistrictModel, points: Points, district: str, day: date, alert: Alert | None
) -> None:
    visit, locale = page.visit, page.visit.locale
    hours, has_area = hours_of(day, visit.lake.timezone), bool(alert and alert.estimated_on)
    layers = [name for name in LAYERS if name != "search" or has_area]
    selection = chosen_selection(visit) or _subject(alert)
    state: dict[str, Any] = {
        "district": district,
        "day": str(day),
        "alert": alert.id if alert else "",
        "layer": visit.choice("layer", sorted(layers, key=lambda name: name != "search")),
        "hours": hours,
        "hour": chosen_hour(visit, hours),
        "select": str(selection or ""),
        "search": _search_marks(visit, model, district, day) if has_area else None,
    }
    links = [(locale.text("map.to_district"), address("/district", name=district))]
    links += [(locale.text("map.to_alert", id=alert.id), address("/alert", id=alert.id))] if alert else []
    is_drawn = points.is_drawn[model.nodes_of(district)].any()
    box = network_box(page, points, district, day) if is_drawn else Markup()
    footnote = locale.text("map.no_crs") if is_drawn and not visit.site.settings.crs else ""
    page.uses("zoom.css", "map_panel.js", "map.js")
    page.add(
        part("map.workspace", locale, state, layers, box, links, _open_leaks(visit, district, day, alert), footnote)
    )


def _subject(alert: Alert | None) -> Selection | None:
    """The meter of a customer's leak."""
    return Selection("meter", alert.subject) if alert and alert.kind == "customer_leak" else None


def _search_marks(visit: Visit, model: DistrictModel, district: str, day: date) -> dict[str, Any] | None:
    """The links to zoom to, and the best place, which stays marked on every layer."""
    try:
        search = leak_search(visit, model, district, day)
    except NotFoundError:
        return None  # its layer says why
    best = {"best": int(search.ranked[0]), "best_pipe": search.estimate.best_pipe} if search.estimate.located else {}
    return {"area": search.area.tolist(), "best": None, "best_pipe": None} | best


def _open_leaks(visit: Visit, district: str, day: date, shown: Alert | None) -> list[tuple[str, str]]:
    """The other alerts that had a search area on the day, and their maps."""
    lake = visit.lake
    rows = lake.rows(f"""SELECT alert_id FROM {lake.table("leak_estimates", day, day)}
        WHERE district = {literal(district)} ORDER BY excess_m3_per_h DESC, alert_id""")
    others = (name for (name,) in rows if not shown or name != shown.id)
    return [(name, address("/map", district=district, day=day, alert=name)) for name in others]
