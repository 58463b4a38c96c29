"""One district over any period: the report's page of it, with charts that zoom together."""

from dataclasses import replace
from datetime import date

import numpy as np

from pipeline.daily.advice import read_advice
from pipeline.daily.twin_tables import LEAST_MEASURED_SHARE
from pipeline.lake import Lake
from pipeline.report.alert_view import read_alerts
from pipeline.report.charts import Series
from pipeline.report.data_page import read_quality
from pipeline.report.district_page import add_district
from pipeline.report.forecast_view import read_outlooks
from pipeline.report.locale import Quantity
from pipeline.report.network_view import NetworkDay, read_network_day
from pipeline.report.recent import CHART_DAYS, Recent, district_sensors
from pipeline.report.traces import estimated_marks, sensor_trace
from pipeline.report.window import Window
from pipeline.site.closed_settings import as_in_file
from pipeline.web.district_charts import last_balance_day, read_district
from pipeline.web.events import add_events, read_marks
from pipeline.web.maps.district_model import district_model
from pipeline.web.routing import view
from pipeline.web.visit import Visit, address
from pipeline.web.web_page import WebPage, part
from pipeline.web.zoom import add_controls, chosen_window, extent_of
from schemas.errors import DmatwinError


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
    if not visit.lake.days("balance"):
        page.note(locale.text("district_view.nothing"))
        return page
    lake, recent = read_district(visit, name, window)
    if name not in recent.spans:
        page.note(locale.text("district_view.nothing"))
    elif name not in recent.month.districts:
        page.note(locale.text("district_view.no_inflow"))
    else:
        page.subtitle = locale.text("figure.means", span=locale.span(recent.month.first, recent.month.last))
        _add_period(page, name, window, lake, recent)
    return page


def _extent(visit: Visit, name: str) -> Window:
    """The published days on which the district existed."""
    days, dma = visit.lake.days("balance"), visit.published.settings.district[name]
    own = [day for day in days if (dma.first_day or day) <= day <= (dma.until or day)]
    return extent_of(own or days, visit.lake.timezone)


def _network_day(visit: Visit, lake: Lake, name: str, day: date) -> NetworkDay | None:
    try:
        layout = district_model(visit, name, day).layout
    except DmatwinError:  # the page says that the district has no model, or its twin no results
        return None
    return read_network_day(lake, day, layout, name)


def _add_period(page: WebPage, name: str, window: Window, lake: Lake, recent: Recent) -> None:
    visit, locale, site, month = page.visit, page.visit.locale, page.visit.published, recent.month
    network = _network_day(visit, lake, name, recent.last)
    sensors = district_sensors(site, lake, recent, {name: network.nodes} if network else {})[name]
    is_estimated = np.isfinite(recent.hourly(name, "supplied_m3_per_h")) & (
        recent.hourly(name, "measured_share") < LEAST_MEASURED_SHARE
    )
    marks = [*read_marks(page, window, name, sensors), *estimated_marks(locale, window, is_estimated)]
    page.window = window.marked(marks)
    alerts = read_alerts(lake, window.first, locale.settings)[name]
    in_file = replace(site, settings=as_in_file(site.settings))
    has_future = recent.is_latest and name in in_file.on(recent.last_published).settings.district

    def samples(tag: str, quantity: Quantity) -> list[Series]:
        return sensor_trace(lake, locale, window, tag, quantity, recent.sensors(tag, "used"))

    add_district(
        page,
        site,
        locale,
        name,
        recent,
        [alert for alert in alerts if alert["started_on"] <= window.last],
        network,
        sensors,
        read_quality(lake, month.first, month.last),
        read_advice(site, lake, month.first, month.last, {name: month.districts[name]}).get(name),
        {},  # a leak's search area is on its alert's page
        read_outlooks(in_file, lake, [name]).get(name) if has_future else None,
        samples if window.resolution == "samples" else None,
        page.linked(locale.text("morning.edit_settings"), "/setup"),
    )
    add_events(page, page.window)


ROUTES = [view("/district", show)]
