"""The charts of one sensor, customer meter, node or link, over any window."""

import numpy as np

from pipeline.daily.twin_tables import LEAST_MEASURED_SHARE
from pipeline.lake import literal
from pipeline.report.drawing.charts import Colour, Dashed, Series, chart
from pipeline.report.drawing.window import Window
from pipeline.report.locale import Quantity
from pipeline.report.sections.traces import (
    SENSOR_QUANTITIES,
    estimated_marks,
    hourly_trace,
    mean_trace,
    read_hours,
    sensor_trace,
)
from pipeline.web.maps.twin_values import day_flows
from pipeline.web.pages.web_page import WebPage
from pipeline.web.visits.visit import NotFoundError
from schemas.errors import DmatwinError, LakeError

KINDS = ("sensor", "meter", "node", "link")
_MOST_SOLVED_DAYS = 7  # Judgement: a week of a district is solved within a second or two


def add_series(page: WebPage, kind: str, subject: str, district: str, window: Window) -> None:
    """`kind` is one of KINDS. A link needs its `district`; a node does where two models share its id."""
    add = {"sensor": _add_sensor, "meter": _add_meter, "node": _add_node, "link": _add_link}[kind]
    if not add(page, subject, district, window):
        page.paragraph(page.visit.locale.text("series.empty", id=subject))


def _add_chart(page: WebPage, title: str, series: list[Series], quantity: Quantity, window: Window) -> bool:
    """Whether there was anything to draw, as for all that follow."""
    locale = page.visit.locale
    drawn = chart(
        title, series, locale.language, unit=locale.unit(quantity), from_zero=quantity == "flow", window=window
    )
    page.add(drawn)
    return bool(drawn)


def _add_sensor(page: WebPage, tag: str, _: str, window: Window) -> bool:
    locale, lake = page.visit.locale, page.visit.lake
    if (sensor := page.visit.published.settings.sensor.get(tag)) is None:
        raise NotFoundError(locale.text("series.no_sensor", id=tag))
    quantity, own = SENSOR_QUANTITIES[sensor.measures], f"sensor = {literal(tag)}"
    hourly, share = read_hours(lake, window, "sensor_hours", ["max(value)", "max(measured_share)"], own)
    (modelled,) = locale.convert(read_hours(lake, window, "modelled_hours", ["max(value)"], own), quantity)
    series = [
        *sensor_trace(lake, locale, window, tag, quantity, hourly),
        mean_trace(locale, window, locale.text("twin.modelled"), modelled, "orange", Dashed),
    ]
    marks = estimated_marks(locale, window, np.isfinite(hourly) & (share < LEAST_MEASURED_SHARE))
    title = f"{locale.text(f'series.{sensor.measures}')}, {tag}"
    return _add_chart(page, title, series, quantity, window.with_estimates(marks))


def _add_meter(page: WebPage, meter: str, _: str, window: Window) -> bool:
    locale, lake = page.visit.locale, page.visit.lake.narrowed(meter_id=[meter])
    columns = ["sum(volume_m3)", "bool_or(origin <> 'measured')::INT"]
    volume_m3, is_filled = read_hours(lake, window, "consumption", columns, "true")
    if np.isnan(volume_m3).all():
        tables = (lake.table(name) for name in ("meter_ids", "register"))
        if not any(lake.rows(f"SELECT 1 FROM {table} LIMIT 1") for table in tables):
            raise NotFoundError(locale.text("series.no_meter", id=meter))
    title = locale.text("series.consumption")
    series = hourly_trace(locale, window, title, locale.convert(volume_m3, "flow"), "blue")
    return _add_chart(
        page, title, series, "flow", window.with_estimates(estimated_marks(locale, window, is_filled == 1))
    )


def _add_node(page: WebPage, node: str, district: str, window: Window) -> bool:
    locale, lake = page.visit.locale, page.visit.lake
    colours: dict[str, Colour] = {"metered": "blue", "unmetered": "grey", "leakage": "orange"}
    columns = ["count(*)", "max(pressure_m)", *(f"max({name}_m3_per_h)" for name in colours)]
    own = f"node = {literal(node)}" + f" AND district = {literal(district)}" * bool(district)
    found, pressure_m, *flows = read_hours(lake, window, "node_results", columns, own)
    if (found > 1).any():
        raise NotFoundError(locale.text("series.which_district", id=node))
    pressure = hourly_trace(
        locale, window, locale.text("series.pressure"), locale.convert(pressure_m, "pressure"), "blue"
    )
    outflows = [
        series
        for (name, colour), flow in zip(colours.items(), flows, strict=True)
        if np.nansum(np.abs(flow))
        for series in hourly_trace(locale, window, locale.text(f"series.{name}"), locale.convert(flow, "flow"), colour)
    ]
    has_pressure = _add_chart(page, locale.text("series.modelled_pressure"), pressure, "pressure", window)
    return _add_chart(page, locale.text("series.outflows"), outflows, "flow", window) or has_pressure


def _add_link(page: WebPage, link: str, district: str, window: Window) -> bool:
    visit, locale = page.visit, page.visit.locale
    days = [day for day in visit.lake.days("node_results") if window.first <= day <= window.last]
    flow_m3_per_h = np.full(len(window.hour_starts_s), np.nan)
    remarks: dict[str, None] = {}  # each once, in order
    for day in days[-_MOST_SOLVED_DAYS:]:
        try:
            flows = day_flows(visit, district, day)
        except LakeError:
            raise
        except DmatwinError as error:
            remarks[str(error)] = None
            continue
        remarks[flows.remark(locale)] = None
        if link in flows.link_index:
            hours = np.searchsorted(window.hour_starts_s, flows.hour_starts_s)
            flow_m3_per_h[hours] = flows.flow_m3_per_h[:, flows.link_index[link]]
    series = hourly_trace(locale, window, locale.text("series.flow"), locale.convert(flow_m3_per_h, "flow"), "blue")
    is_drawn = _add_chart(page, locale.text("series.modelled_flow"), series, "flow", window)
    if len(days) > _MOST_SOLVED_DAYS:
        page.paragraph(locale.text("series.link_days", days=_MOST_SOLVED_DAYS))
    page.bullets(list(remarks))
    return is_drawn
