"""One district over any period: the report's page of it, with charts that zoom together."""

from dataclasses import replace

import numpy as np

from pipeline.daily.twin_tables import LEAST_MEASURED_SHARE
from pipeline.lake import Lake
from pipeline.report.daily.district_page import DistrictContent, add_district
from pipeline.report.drawing.charts import Series
from pipeline.report.drawing.window import Window
from pipeline.report.figures.recent import CHART_DAYS, district_sensors
from pipeline.report.leak_search.section import add_search
from pipeline.report.locale import Quantity
from pipeline.report.sections.alerts import read_alerts
from pipeline.report.sections.traces import estimated_marks, sensor_trace
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import view
from pipeline.web.timelines.district_period import Period, last_balance_day, network_day, read_district
from pipeline.web.timelines.events import add_events, read_marks
from pipeline.web.timelines.zoom import add_controls, chosen_window, extent_of, last_days
from pipeline.web.visits.kept_reads import leak_search
from pipeline.web.visits.visit import Visit, address


def show(visit: Visit) -> WebPage:
    locale, name = visit.locale, visit.district()
    extent = _extent(visit, name)
    window = chosen_window(visit, extent, CHART_DAYS)
    page = WebPage(visit, name)
    map_day = min(window.last, last_balance_day(visit) or window.last)
    links = [
        (locale.text("district_view.map"), address("/map", district=name, day=map_day)),
        (locale.text("district_view.alerts"), address("/alerts", district=name)),
        (locale.text("district_view.origin"), page.origin_address(name, window.first, window.last)),
    ]
    page.add(part("frame.buttons", links))
    add_controls(page, window, extent, window.resolution)
    if not any(window.first <= day <= window.last for day in visit.lake.days("balance")):
        page.note(locale.text("district_view.nothing"))
        return page
    usual = last_days(extent_of(visit.lake.days("balance"), window.timezone), CHART_DAYS)
    lake, period = read_district(visit, name, window, is_usual=window == usual)
    recent = period.recent
    if name not in recent.spans:
        page.note(locale.text("district_view.nothing"))
    elif name not in recent.month.districts:
        page.note(locale.text("district_view.no_inflow"))
    else:
        page.subtitle = locale.text("figure.means", span=locale.span(recent.month.first, recent.month.last))
        _add_period(page, name, window, lake, period)
    return page


def _extent(visit: Visit, name: str) -> Window:
    """The published days on which the district existed."""
    days, dma = visit.lake.days("balance"), visit.published.settings.district[name]
    own = [day for day in days if (dma.first_day or day) <= day <= (dma.until or day)]
    return extent_of(own or days, visit.lake.timezone)


def _add_period(page: WebPage, name: str, window: Window, lake: Lake, period: Period) -> None:
    visit, locale, site = page.visit, page.visit.locale, page.visit.published
    recent = replace(period.recent, spans={name: period.recent.spans[name]})
    network = network_day(visit, lake, name, recent.last)
    sensors = district_sensors(site, lake, recent, {name: network.nodes} if network else {})[name]
    is_estimated = np.isfinite(recent.hourly(name, "supplied_m3_per_h")) & (
        recent.hourly(name, "measured_share") < LEAST_MEASURED_SHARE
    )
    marks = [*read_marks(page, window, name, sensors), *estimated_marks(locale, window, is_estimated)]
    page.window = window.marked(marks)
    alerts = [one for one in read_alerts(lake, window.first, locale.settings)[name] if one["started_on"] <= window.last]

    def samples(tag: str, quantity: Quantity) -> list[Series]:
        return sensor_trace(lake, locale, window, tag, quantity, recent.sensors(tag, "used"))

    content = DistrictContent(
        name=name,
        recent=recent,
        alerts=alerts,
        network=network,
        sensors=sensors,
        quality=period.quality,
        advice=period.advice.get(name),
        outlook=period.outlooks.get(name),
        samples=samples if window.resolution == "samples" else None,
    )
    add_district(page, site, locale, content, page.linked(locale.text("morning.edit_settings"), "/setup"))
    add_events(page, page.window)
    # The search areas come last, as beside their alerts they would push the charts far from their controls.
    for alert in (alert for alert in alerts if alert["estimate"]):
        if search := leak_search(visit, alert["alert_id"]):
            add_search(page, locale, search, network.drawing if network else None)


ROUTES = [view("/district", show)]
