"""What happened in a district within a window: alerts, repairs, planned work and dated changes."""

from collections.abc import Collection
from datetime import date

from pipeline.daily.periods.nesting import district_spans
from pipeline.daily.planned_work import felt_work
from pipeline.days import shift
from pipeline.lake import literal
from pipeline.report.drawing.window import Mark, MarkKind, Window
from pipeline.report.sections.zones import dated_changes
from pipeline.web.pages.web_page import WebPage
from schemas.tables.alerts import LEAK_KINDS


def read_marks(page: WebPage, window: Window, district: str, subjects: Collection[str]) -> list[Mark]:
    """Of a district, which may be empty, and of these sensors or meters. Other customers' leaks are left out."""
    visit, locale, lake, site = page.visit, page.visit.locale, page.visit.lake, page.visit.published

    def on_days(kind: MarkKind, first: date, last: date, text: str, address: str = "") -> Mark:
        days = Window.of_days(first, last, window.timezone)
        return Mark(kind, locale.text(f"mark.{kind}"), days.start_s, days.end_s, text, address)

    marks = []
    for alert in lake.records(f"""
        SELECT alert_id, kind, subject, started_on, cleared_on FROM {lake.table("alerts")}
        WHERE (district = {literal(district)} AND kind <> 'customer_leak'
                OR subject IN ({", ".join(["NULL", *map(literal, subjects)])}))
            AND started_on <= '{window.last}' AND coalesce(cleared_on >= '{window.first}', true)"""):
        subject = "" if alert["subject"] == district else alert["subject"]
        text = " · ".join(filter(None, [locale.code("kind", alert["kind"]), subject, alert["alert_id"]]))
        days = alert["started_on"], alert["cleared_on"] or max(lake.days("balance"), default=window.last)
        kind: MarkKind = "leak" if alert["kind"] in LEAK_KINDS else "alert"
        mark = on_days(kind, days[0], max(days), text, page.alert_address(alert["alert_id"]))
        marks.append(mark._replace(is_open=alert["cleared_on"] is None))
    for day, *names in lake.rows(f"""SELECT day, repair_id, pipe FROM {lake.table("repairs")}
        WHERE district = {literal(district)} AND day BETWEEN '{window.first}' AND '{window.last}'"""):
        text = " · ".join(filter(None, [locale.text("mark.repair"), *names]))
        marks.append(on_days("repair", day, day, text, "/repairs"))
    for work in visit.kept("felt_work", lambda: felt_work(visit.site.settings, lake)):
        if work.district == district:
            text = " · ".join(filter(None, [locale.code("work_kind", work.kind), work.note, work.work_id]))
            marks.append(Mark("work", locale.text("mark.work"), work.start_s, work.end_s, text, "/work"))
    before = shift(window.first, -1)
    spans = [span for span in district_spans(site, before, window.last) if span.district == district]
    tags = [tag for tag in subjects if tag in site.settings.sensor]
    for day, keys in dated_changes(site, spans, tags, before, window.last).items():
        marks.append(on_days("change", day, day, locale.text("chart.changed", day=locale.day(day), keys=keys)))
    return sorted(window.marked(marks).marks, key=lambda mark: mark.start_s)


def add_events(page: WebPage, window: Window) -> None:
    """The marks in words, which is also the keyboard's way to them."""
    locale, rows = page.visit.locale, []
    for mark in (mark for mark in window.marks if mark.kind != "estimated"):
        own = Window(mark.start_s, mark.end_s, window.timezone)
        start, end = (own.first, own.last) if own.is_whole_days else (own.clock(own.start_s), own.clock(own.end_s))
        rows.append((start, None if mark.is_open else end, page.linked(mark.text, mark.address)))
    if rows:
        page.heading(locale.text("mark.heading"))
        page.table([locale.text(key) for key in ("data.start", "data.end", "common.detail")], rows)
