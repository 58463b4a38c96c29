"""`/alerts`: all alerts, filtered and a page at a time."""

from dataclasses import asdict, replace

from starlette.responses import Response

from pipeline.alerts.listing import RECENT_DAYS, explained_nights
from pipeline.alerts.selection import ALL, CURRENT, NOT_REPORTED, STATES, Selection, count_by_kind, select_alerts
from pipeline.report.sections.alerts import facts_line, kind_chip
from pipeline.web.pages.downloads import attachment, csv_bytes, table_columns
from pipeline.web.pages.forms import Field, action_form, hidden, view_form
from pipeline.web.pages.paging import PAGE_ROWS, paging
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.views.act.shared import ASSETS, alert_address, district_link
from pipeline.web.visits.visit import Visit, address
from schemas.tables.alerts import FIELD_STATES, KINDS

_MOST_EXPLAINED = 100


def show(visit: Visit) -> WebPage:
    locale, lake, chosen = visit.locale, visit.lake, selection(visit)
    page = WebPage(visit, locale.text("nav.alerts"), section="alerts")
    page.uses(*ASSETS)
    counts = count_by_kind(lake, replace(chosen, kind=""))
    if not counts and lake.state.alert_inputs is None:
        page.paragraph(locale.text("alerts.not_judged"))
        page.add(part("frame.buttons", [(locale.text("nav.runs"), "/runs")]))
        return page
    is_filtered = replace(chosen, kind="") != Selection()
    page.add(
        part("act.filters", locale, view_form("/alerts", locale.text("alerts.show"), _filters(visit)), is_filtered)
    )
    _add_kinds(page, chosen, counts)
    if total := counts.get(chosen.kind, 0) if chosen.kind else sum(counts.values()):
        _add_alerts(page, chosen, total)
    else:
        page.paragraph(locale.text("alerts.none_current" if chosen == Selection() else "alerts.none"))
        page.add(part("frame.buttons", [(locale.text("alerts.show_all"), address("/alerts", state=ALL))]))
    if lake.days("reads"):
        page.add(part("frame.buttons", [(locale.text("customer_leaks.title"), "/customer-leaks")]))
    _add_explained(page, chosen)
    page.add(action_form(visit, "/alerts/send-test", locale.text("alerts.send_test")))
    return page


def download(visit: Visit) -> Response:
    """All that the filter takes, on whichever page."""
    locale, chosen = visit.locale, selection(visit)
    days = ("started_on", "raised_on", "cleared_on")
    keys = ("repairs.alert", "repairs.kind", "common.district", "alerts.subject", "alerts.state", "act.field_state")
    header = [*map(locale.text, (*keys, *(f"alerts.{day}" for day in days), "act.note"))]
    header += [locale.column("crew.flow", "flow"), locale.column("alerts.volume", "volume")]
    rows = [
        (
            *(alert["alert_id"], locale.code("kind", alert["kind"]), alert["district"]),
            None if alert["subject"] == alert["district"] else alert["subject"],
            *(locale.code("state", alert["state"]), locale.code("field_state", alert["field_state"])),
            *(alert[column] for column in (*days, "notes")),
            locale.number(alert["excess_m3_per_h"], "flow", alert["excess_limit95_m3_per_h"]),
            *(locale.number(alert["lost_m3"], "volume"), locale.number(alert["cost_per_day"], "cost")),
        )
        for alert in select_alerts(visit.lake, chosen, sum(count_by_kind(visit.lake, chosen).values()))
    ]
    columns = table_columns(locale, [*header, locale.column("crew.cost", "cost")], rows)
    return attachment("alerts.csv", csv_bytes(columns, locale, visit.lake.timezone))


def selection(visit: Visit) -> Selection:
    """An old link may give a district's former name."""
    district = visit.values.get("district", "")
    return Selection(
        visit.choice("state", STATES),
        visit.choice("kind", KINDS) if visit.text("kind") else "",
        visit.site.settings.present_names.get(district, district),
        visit.choice("field", (*FIELD_STATES, NOT_REPORTED)) if visit.text("field") else "",
        visit.text("find"),
    )


def list_values(visit: Visit) -> dict[str, str]:
    """Those of the list's address, which its forms carry along so as to lead back to it."""
    values = asdict(selection(visit)) | {"page": visit.text("page")}
    values["field"] = values.pop("field_state")
    return values | {"state": "" if values["state"] == CURRENT else values["state"]}


def _filters(visit: Visit) -> list[Field]:
    locale, chosen = visit.locale, selection(visit)
    states = {state: locale.text(f"alert_state.{state}") for state in STATES}
    names = sorted({*visit.published.settings.district, chosen.district} - {"", *visit.site.settings.present_names})
    reports = {state: locale.code("field_state", state) for state in FIELD_STATES}
    reports[NOT_REPORTED] = locale.text("act.not_reported")
    districts = {"": locale.text("common.utility")} | {name: name for name in names}
    return [
        Field("state", locale.text("alerts.state"), value=chosen.state, options=states),
        Field("district", locale.text("common.district"), value=chosen.district, options=districts),
        Field(
            "field",
            locale.text("act.field_state"),
            value=chosen.field_state,
            options={"": locale.text("alerts.any")} | reports,
        ),
        Field("find", locale.text("alerts.find"), value=chosen.find),
        *hidden(kind=chosen.kind),
    ]


def _add_kinds(page: WebPage, chosen: Selection, counts: dict[str, int]) -> None:
    visit, locale = page.visit, page.visit.locale
    kinds = [("", locale.text("alerts.all_kinds"), sum(counts.values()))]
    kinds += [
        (kind, locale.code("kind", kind), counts.get(kind, 0)) for kind in KINDS if kind in (*counts, chosen.kind)
    ]
    links = [
        (label, locale.count(count), visit.here(kind=kind, page=None), kind == chosen.kind)
        for kind, label, count in kinds
    ]
    page.add(part("act.kinds", locale, links))


def _add_alerts(page: WebPage, chosen: Selection, total: int) -> None:
    visit, locale = page.visit, page.visit.locale
    on_page, links = paging(visit, total)
    rows = [
        {
            "id": alert["alert_id"],
            "address": alert_address(alert),
            "chip": kind_chip(locale, alert),
            "district": alert["district"] or locale.text("act.no_district"),
            "facts": facts_line(locale, alert),
            "last_note": (alert["notes"] or "").rpartition("\n")[2],
            "is_new": alert["state"] == "open",
        }
        for alert in select_alerts(visit.lake, chosen, PAGE_ROWS, on_page.start)
    ]
    page.add(part("act.alert_list", locale, rows, visit.user.may_act, list_values(visit), FIELD_STATES))
    page.add(part("act.download", locale, address("/alerts.csv", **list_values(visit) | {"page": ""})))
    page.add(links)


def _add_explained(page: WebPage, chosen: Selection) -> None:
    visit, locale = page.visit, page.visit.locale
    is_all = chosen.state == ALL
    runs = visit.kept(("explained nights", is_all), lambda: explained_nights(visit.lake, is_all))
    if not (runs := [run for run in reversed(runs) if chosen.district in ("", run[0])]):
        return
    page.heading(locale.text("alerts.not_leaks" if is_all else "alerts.not_leaks_lately", nights=RECENT_DAYS))
    header = [*map(locale.text, ("common.district", "alerts.nights", "alerts.cause", "common.detail"))]
    rows = [
        (
            *(district_link(visit, name), locale.span(first, last), locale.code("explanation", cause)),
            locale.code("work_kind", by) if cause == "planned_work" else by,
            locale.number(m3_per_h, "flow"),
        )
        for name, cause, by, first, last, m3_per_h in runs[:_MOST_EXPLAINED]
    ]
    page.table([*header, locale.column("alerts.change", "flow")], rows)
    if len(runs) > len(rows):
        page.paragraph(locale.text("alerts.more_explained", count=locale.count(len(runs) - len(rows))))
