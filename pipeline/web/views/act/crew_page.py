"""`/alert`: one alert, for the crew that goes out to it."""

from contextlib import suppress
from datetime import date

from starlette.responses import RedirectResponse, Response

from pipeline.alerts.estimates import estimate_on
from pipeline.alerts.evidence import worded
from pipeline.alerts.history import alert_history, entered_by, successors
from pipeline.alerts.life_cycle import StoredAlert
from pipeline.alerts.selection import read_alert
from pipeline.days import shift
from pipeline.lake import literal
from pipeline.report.daily.repairs_page import saving_text
from pipeline.report.drawing.maps import Drawing, draw
from pipeline.report.drawing.page import Figure
from pipeline.report.drawing.window import Window
from pipeline.report.figures.recent import Row
from pipeline.report.leak_search.phone_files import KML_TYPE, file_name, phone_files
from pipeline.report.leak_search.search import LeakSearch
from pipeline.report.leak_search.section import add_search
from pipeline.report.leak_search.wording import place_line
from pipeline.report.locale import Locale
from pipeline.report.sections.alerts import is_past
from pipeline.web.maps.district_model import district_model
from pipeline.web.pages.downloads import attachment
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.timelines.district_charts import add_night_chart
from pipeline.web.timelines.series import add_series
from pipeline.web.views.act.repairs import repair_form, repair_source, undo_button
from pipeline.web.views.act.shared import ASSETS, alert_address, named_alert
from pipeline.web.visits.kept_reads import leak_search
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import DmatwinError
from schemas.tables.alerts import FIELD_STATES, LEAK_KINDS

_FILE_TYPES = {"kml": KML_TYPE, "geojson": "application/geo+json"}
_MOST_OFFERED_PIPES = 30
_SAME_START_DAYS = 3  # Judgement: a diagnosis and an alert may date one change this far apart
_DAYS_AROUND = 28  # Judgement: four weeks before an alert and after it show what is normal
_SERIES_DAYS_AROUND = 7  # for hourly readings, whose nights must still be told apart


def show(visit: Visit) -> WebPage | Response:
    locale, alert = visit.locale, named_alert(visit, visit.lake, visit.text("id"))
    if visit.text("file"):
        return _phone_file(visit, alert)
    title = " · ".join(filter(None, (locale.code("kind", alert["kind"]), alert["district"])))
    page = WebPage(visit, title, section="alerts")
    page.uses(*ASSETS)
    if alert["state"] == "withdrawn":
        days = alert["started_on"], alert["raised_on"], alert["cleared_on"]
        stored = StoredAlert(alert["kind"], alert["alert_id"], *days, withdrawn=True)
        merged_into, overlapping = successors(visit.lake, stored, alert["subject"])
        if merged_into and not visit.text("withdrawn"):
            return RedirectResponse(visit.here(id=merged_into, was=alert["alert_id"]), 303)
        links = [(locale.text("crew.see_present", id=one), address("/alert", id=one)) for one in overlapping]
        page.add(part("act.notice", locale.text("crew.withdrawn"), links))
    elif visit.text("was") and (old := read_alert(visit.lake, visit.text("was"))) and old["state"] == "withdrawn":
        links = [(locale.text("crew.see_old", id=old["alert_id"]), alert_address(old))]
        page.add(part("act.notice", locale.text("crew.merged", id=old["alert_id"]), links))

    search, history = _search(visit, alert), alert_history(visit.lake, alert["alert_id"])
    is_leak, evidence = alert["kind"] in LEAK_KINDS, worded(alert["facts"] or alert["evidence"] or "", locale.settings)
    page.add(part("act.states", locale, alert))
    page.figures(_figures(locale, alert))
    if is_leak:
        _warn_of_bulk_meters(page, alert)
    # A crew needs a leak's place first. Of any other alert, the evidence is what says what is wrong.
    page.add(
        part("act.summary", _place(visit, alert, search), "" if is_leak else evidence, _links(visit, alert, search))
    )
    if latest := next((entry for entry in history if entry.action != "withdrawn" and entry.note), None):
        page.add(part("act.latest_note", locale, latest))
    if visit.user.may_act:
        offered = search.estimate.search_area[:_MOST_OFFERED_PIPES] if search and search.estimate.located else []
        form, is_open = repair_form(visit, alert, offered), bool(visit.text("pipe"))
        page.add(part("act.actions", locale, alert, FIELD_STATES, form, is_open))
    _add_repairs(page, alert)
    if search:
        add_search(page, locale, search, _district_drawing(visit, search))
    if is_leak:
        page.heading(locale.text("crew.evidence"))
        page.add(part("act.summary", "", evidence, []))
    _add_chart(page, alert)
    page.heading(locale.text("crew.history"))
    page.add(part("act.history", locale, history, alert))
    return page


def _phone_file(visit: Visit, alert: Row) -> Response:
    """The search area for a phone's map."""
    suffix = visit.choice("file", list(_FILE_TYPES))
    search = _search(visit, alert)
    if search is None or not (files := phone_files(visit.locale, search)):
        raise NotFoundError(visit.locale.text("crew.no_file"))
    return attachment(file_name(search, suffix), files[suffix], _FILE_TYPES[suffix])


def _search(visit: Visit, alert: Row) -> LeakSearch | None:
    """A leak that is over has none, so that nobody shuts valves for it."""
    if alert["kind"] not in LEAK_KINDS or is_past(alert):
        return None
    return leak_search(visit, alert["alert_id"])


def _warn_of_bulk_meters(page: WebPage, alert: Row) -> None:
    """A bulk meter that begins to read wrong raises the measured night flow, just as a leak does."""
    locale, lake = page.visit.locale, page.visit.lake
    sql = f"""SELECT DISTINCT subject, first_day FROM {lake.table("diagnoses")}
        WHERE kind = 'bulk_meter_bias' AND district = ? AND abs(first_day - ?) <= {_SAME_START_DAYS} ORDER BY ALL"""
    for tag, first_day in lake.rows(sql, [alert["district"], alert["started_on"]]):
        page.note(locale.text("crew.bulk_meter_bias", tag=tag, day=locale.day(first_day)))


def _district_drawing(visit: Visit, search: LeakSearch) -> Drawing | None:
    try:
        model = district_model(visit, search.estimate.district, search.estimate.day)
    except DmatwinError:
        return None
    whole, links = draw(model.network)
    is_own = model.nodes_of(search.estimate.district)
    is_within = is_own[model.network.start_node[links]] & is_own[model.network.end_node[links]]
    return Drawing(whole.xy[is_own], whole.segments[is_within])


def _links(visit: Visit, alert: Row, search: LeakSearch | None) -> list[tuple[str, str]]:
    locale = visit.locale
    settings, district, subject = visit.published.settings, alert["district"], alert["subject"]
    links = []
    if district in settings.district and (settings.network or settings.district[district].network):
        links.append((locale.text("crew.map"), address("/map", district=district, alert=alert["alert_id"])))
    if search and search.map_link:
        links.append((locale.text("crew.street_map"), search.map_link))
    if kind := _series_kind(visit, alert):
        first, last = _days_shown(visit, alert)
        series = address("/series", kind=kind, id=subject, district=district, from_=first, to=last)
        links.insert(0, (locale.text(f"crew.{kind}", id=subject), series))
    if search and search.isolation:
        shutoff = address("/shutoff", district=district, pipe=search.estimate.best_pipe)
        links.append((locale.text("crew.valves"), shutoff))
    if district in settings.district:
        links.append((locale.text("crew.district", name=district), address("/district", name=district)))
    return links


def _place(visit: Visit, alert: Row, search: LeakSearch | None) -> str:
    locale = visit.locale
    if search:
        return place_line(locale, search.estimate)
    if alert["kind"] not in LEAK_KINDS:
        return ""
    estimate = estimate_on(visit.lake, alert["alert_id"])
    if is_past(alert):
        return locale.text("crew.last_place", pipe=estimate.best_pipe) if estimate and estimate.located else ""
    return place_line(locale, estimate) if estimate else locale.text("crew.no_place")


def _figures(locale: Locale, alert: Row) -> list[Figure]:
    figures = []
    if (flow := alert["excess_m3_per_h"]) is not None:
        remarks = [locale.spread(flow, "flow", alert["excess_limit95_m3_per_h"])]
        if growth := alert["growth_m3_per_h_per_day"]:
            remarks.append(locale.text("alert.growth", flow=locale.amount(growth, "flow")))
        figures.append(locale.figure("crew.flow", flow, "flow", ", ".join(filter(None, remarks))))
    end = alert["cleared_on"]
    remark = locale.text("crew.cleared_on" if end else "crew.raised_on", day=locale.day(end or alert["raised_on"]))
    figures.append(Figure(locale.text("crew.began"), locale.day(alert["started_on"]), "", remark))
    if alert["lost_m3"] is not None:
        key = "crew.unserved" if alert["kind"] == "low_pressure" else "crew.lost"
        figures.append(locale.figure(key, alert["lost_m3"], "volume"))
    if alert["cost_per_day"] is not None:
        figures.append(locale.figure("crew.cost", alert["cost_per_day"], "cost"))
    return figures


def _series_kind(visit: Visit, alert: Row) -> str | None:
    """The subject of a sensor fault may be a whole source, which has no series."""
    if alert["kind"] == "sensor_fault" and alert["subject"] in visit.published.settings.sensor:
        return "sensor"
    return "meter" if alert["kind"] == "customer_leak" else None


def _add_chart(page: WebPage, alert: Row) -> None:
    """The readings of its meter or sensor, or for a leak on the mains the night flow."""
    visit, district = page.visit, alert["district"]
    first, last = _days_shown(visit, alert)
    if kind := _series_kind(visit, alert):
        page.uses("zoom.css")
        with suppress(NotFoundError):
            add_series(page, kind, alert["subject"], district or "", Window.of_days(first, last, visit.lake.timezone))
    elif alert["kind"] in LEAK_KINDS and district in visit.published.settings.district:
        add_night_chart(page, district, first, last)


def _days_shown(visit: Visit, alert: Row) -> tuple[date, date]:
    around = _DAYS_AROUND if alert["kind"] in LEAK_KINDS else _SERIES_DAYS_AROUND
    days = [alert["started_on"], alert["raised_on"], *visit.lake.days("night_flow")]
    end = shift(alert["cleared_on"] or alert["raised_on"], around) if is_past(alert) else date.max
    return max(shift(alert["started_on"], -around), min(days)), min(end, max(days))


def _add_repairs(page: WebPage, alert: Row) -> None:
    visit, locale, own = page.visit, page.visit.locale, literal(alert["alert_id"])
    repairs = visit.lake.records(f"""FROM {visit.lake.table("repairs")}
        WHERE alert_id = {own} OR contains(candidates, {own}) ORDER BY day DESC, repair_id""")
    if not repairs:
        return
    records, users = [], entered_by(visit.lake, "repair")
    for repair in repairs:
        pipe = repair["pipe"] and f"{locale.text('repairs.pipe')} {repair['pipe']}"
        cost = None if repair["cost"] is None else locale.amount(repair["cost"], "cost")
        lines = [
            repair["note"],
            repair["candidates"] and locale.text("repairs.ambiguous", ids=repair["candidates"]),
            f"{locale.column('repairs.saving', 'flow')}: {saving_text(locale, repair)}",
        ]
        if repair["miss_m"] is not None:
            lines.append(f"{locale.text('repairs.miss')}: {locale.amount(repair['miss_m'], 'length')}")
        records.append(
            {
                "title": " · ".join(filter(None, (locale.day(repair["day"]), pipe, repair["kind"], cost))),
                "lines": lines,
                "source": f"{repair['repair_id']} · {repair_source(visit, repair, users)}",
                "undo": undo_button(visit, repair, alert["alert_id"]),
            }
        )
    page.heading(locale.text("repairs.title"))
    page.add(part("act.records", records))
