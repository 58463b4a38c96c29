"""Draws a pressure study, for its offline page and for the web application."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.report.drawing import maps
from pipeline.report.drawing.charts import Colour
from pipeline.report.drawing.page import Dashed, Figure, Line, Page, Points
from pipeline.report.locale import Locale, Quantity, read_words
from pipeline.studies.pressure_result import Course, PressureResult, ZoneSetPoints
from schemas.settings.report import Report
from schemas.settings.site import Settings
from twin.arrays import Floats
from twin.network.districts import listed

Row = Mapping[str, Any]
_COLOURS: dict[str, Colour] = {"fixed": "blue", "time": "orange", "flow": "green", "remote": "purple"}
_DAY_COLUMNS: dict[str, Quantity | None] = {
    "leakage_saved_m3": "volume",
    "saving_low_m3": "volume",
    "saving_high_m3": "volume",
    "consumption_saved_m3": "volume",
    "deficit_m3": "volume",
    "lowest_pressure_m": "pressure",
    "lowest_node": None,
    "burst_frequency_change_pct": "percent",
}
_YEAR_COLUMNS: dict[str, Quantity | None] = {
    "leakage_saved_m3_per_year": "volume",
    "consumption_saved_m3_per_year": "volume",
    "cost_saved_per_year": "cost",
    "revenue_lost_per_year": "cost",
}
_CURVE_COLUMNS: dict[str, Quantity | None] = {
    "valve": None,
    "flow_m3_per_h": "flow",
    "setting_m": "pressure",
    "critical_node": None,
    "critical_pressure_m": "pressure",
    "start": None,
}


@cache
def _words() -> dict[str, list[str]]:
    return read_words([Path(__file__).with_name("pressure_words.toml")])


def study_locale(settings: Report) -> Locale:
    return Locale(settings, more_words=_words())


def pressure_page(result: PressureResult, settings: Settings | None, model_name: str) -> Page:
    """The offline page, of a site or of a model on its own."""
    locale = study_locale(settings.report if settings else Report())
    subtitle = f"{settings.name}, {day_of(result, locale)}" if settings else model_name
    page = Page(locale.text("pressure.title"), subtitle, locale.language)
    add_pressure_study(page, locale, result)
    return page


def day_of(result: PressureResult, locale: Locale) -> str:
    day = locale.day(result.day) if result.day else ""
    return locale.text("pressure.forecast_for", day=day) if result.is_forecast else day


def add_pressure_study(page: Page, locale: Locale, result: PressureResult) -> None:
    """`locale` is a `study_locale`."""
    for warning in result.warnings:
        page.note(warning)
    _add_savings(page, locale, result)
    _add_settings(page, locale, result)
    ideal = result.modes[-1]["settings"]
    for zone in result.zones:
        _add_zone(page, locale, result, zone, ideal[zone.valve])
    page.heading(locale.text("pressure.the_day"))
    _over_day(page, locale, result, "lowest_pressure_m", "pressure", lambda course: course.lowest_m)
    _over_day(page, locale, result, "leakage", "flow", lambda course: course.leakage_m3_per_h)
    _add_maps(page, locale, result)
    for valve, settings in ideal.items():
        page.heading(locale.text("pressure.ideal_curve", valve=valve))
        _add_table(page, locale, _CURVE_COLUMNS, settings["ideal_curve"], style="narrow")


def _add_savings(page: Page, locale: Locale, result: PressureResult) -> None:
    now, bounds_m3 = result.unchanged, result.saving_bounds_m3
    page.paragraph(
        locale.text(
            "pressure.unchanged",
            valves=listed(result.valves),
            count=locale.count(result.nodes_fed),
            leakage=locale.amount(result.leakage_m3, "volume"),
            pressure=locale.amount(now["lowest_pressure_m"], "pressure"),
            node=now["lowest_node"],
        )
    )
    page.heading(locale.text("pressure.leakage_saved_m3"))
    page.figures(_saving(locale, row, bounds_m3.get(row["mode"])) for row in result.modes)
    page.paragraph(locale.text("pressure.bounds" if bounds_m3 else "pressure.no_bounds"))
    named = [{**row, "mode": _mode_name(locale, result, row["mode"])} for row in result.modes]
    for row, mode in zip(named, result.modes, strict=True):
        row["saving_low_m3"], row["saving_high_m3"] = bounds_m3.get(mode["mode"], (None, None))
    page.heading(locale.text("pressure.a_day"))
    unchanged = {"mode": _mode_name(locale, result, "unchanged"), **now}
    _add_table(page, locale, {"mode": None, **_DAY_COLUMNS}, [unchanged, *named])
    page.heading(locale.text("pressure.a_year"))
    _add_table(page, locale, {"mode": None, **_YEAR_COLUMNS}, named, decimals=0)
    if result.modes[0]["cost_saved_per_year"] is None:
        page.paragraph(locale.text("pressure.no_cost"))


def _saving(locale: Locale, row: Row, bounds_m3: tuple[float, float] | None) -> Figure:
    saved_m3 = np.nan if row["leakage_saved_m3"] is None else row["leakage_saved_m3"]
    return locale.figure(f"pressure_mode.{row['mode']}", saved_m3, "daily", locale.spread(saved_m3, "daily", bounds_m3))


def _add_settings(page: Page, locale: Locale, result: PressureResult) -> None:
    page.heading(locale.text("pressure.settings"))
    rows = [
        {"mode": _mode_name(locale, result, row["mode"]), "valve": valve, "setting_m": settings_in_words(its, locale)}
        for row in result.modes
        for valve, its in row["settings"].items()
    ]
    _add_table(page, locale, dict.fromkeys(rows[0]), rows)
    by_valve = next(row["settings"] for row in result.modes if row["mode"] == "flow")
    if points := [{"valve": valve, **point} for valve, its in by_valve.items() for point in its.get("curve", ())]:
        page.heading(locale.text("pressure.curve_points"))
        _add_table(page, locale, _CURVE_COLUMNS, points, style="narrow")


def _add_zone(page: Page, locale: Locale, result: PressureResult, zone: ZoneSetPoints, ideal: Row) -> None:
    def on_curve(flows_m3_per_h: Sequence[float], settings_m: Sequence[float]) -> tuple[Floats, Floats]:
        return _converted(locale, flows_m3_per_h, "flow"), _converted(locale, settings_m, "pressure")

    series: list[Line | Points] = [
        Line(locale.text("pressure_mode.flow"), *on_curve(zone.flow_m3_per_h, zone.setting_m))
    ]
    for node in ideal["critical_nodes"]:
        own = [point for point in ideal["ideal_curve"] if point["critical_node"] == node]
        points = on_curve([point["flow_m3_per_h"] for point in own], [point["setting_m"] for point in own])
        series.append(Points(locale.text("pressure.set_by", node=node), *points))
    page.heading(locale.text("pressure.zone", valve=zone.valve))
    x_label = locale.column("pressure.flow_m3_per_h", "flow")
    page.chart(locale.text("pressure.set_points"), series, unit=locale.unit("pressure"), x_label=x_label)
    _over_day(page, locale, result, "setting_m", "pressure", lambda course: course.outlet_m[zone.valve])


def _over_day(
    page: Page,
    locale: Locale,
    result: PressureResult,
    title: str,
    quantity: Quantity,
    values: Callable[[Course], list[float]],
) -> None:
    lines = [
        (Dashed if mode == "unchanged" else Line)(
            _mode_name(locale, result, mode),
            course.times,
            _converted(locale, values(course), quantity),
            _COLOURS.get(mode, "grey"),
        )
        for mode, course in result.courses.items()
    ]
    x_label = "" if result.day else locale.text("pressure.hours")
    page.chart(locale.text(f"pressure.{title}"), lines, unit=locale.unit(quantity), x_label=x_label)


def _add_maps(page: Page, locale: Locale, result: PressureResult) -> None:
    shown = result.map
    drawing = maps.Drawing(np.array(shown.xy), np.array(shown.segments))
    marks = {label: drawing.xy[node] for label, node in shown.marks.items()}
    for title, values_m, labels in (("lowest_map", shown.lowest_m, marks), ("cut_map", shown.cut_m, {})):
        page.add(
            maps.network_map(
                locale.text(f"pressure.{title}"),
                drawing,
                locale.language,
                unit=locale.unit("pressure"),
                node_values=_converted(locale, values_m, "pressure"),
                marks=labels,
            )
        )


def _add_table(
    page: Page,
    locale: Locale,
    columns: Mapping[str, Quantity | None],
    rows: Sequence[Row],
    decimals: int = 2,
    style: str = "",
) -> None:
    """A column with no quantity holds text, and one with no value at all is left out."""
    shown = {key: quantity for key, quantity in columns.items() if any(row.get(key) is not None for row in rows)}

    def cell(value: Any, quantity: Quantity | None) -> object:
        return value if quantity is None or value is None else locale.convert(float(value), quantity)

    header = [locale.column(f"pressure.{key}", quantity or "plain") for key, quantity in shown.items()]
    page.table(
        header, [[cell(row.get(key), quantity) for key, quantity in shown.items()] for row in rows], decimals, style
    )


def _converted(locale: Locale, values: Sequence[float], quantity: Quantity) -> Floats:
    return locale.convert(np.array(values, float), quantity)


def _mode_name(locale: Locale, result: PressureResult, mode: str) -> str:
    return locale.text(f"pressure_mode.{'forecast' if mode == 'unchanged' and result.is_forecast else mode}")


def settings_in_words(settings: Row, locale: Locale) -> str:
    """One valve's, under one mode of control."""

    def written(value: float, form: str) -> str:
        return format(value, form).replace(".", "," if locale.language == "es" else ".")

    def level(value_m: float) -> str:
        return written(locale.convert(value_m, "pressure"), ".2f")

    def pressure(value_m: float) -> str:
        return f"{level(value_m)} {locale.unit('pressure')}"

    def flow(value_m3_per_h: float) -> str:
        return f"{written(locale.convert(value_m3_per_h, 'flow'), '.1f')} {locale.unit('flow')}"

    def say(key: str, **values: object) -> str:
        return locale.text(f"pressure_setting.{key}", **values)

    if steps := settings.get("schedule"):
        return ", ".join(say("step", pressure=pressure(step["setting_m"]), time=step["start"]) for step in steps)
    if curve := settings.get("curve"):
        if len({point["setting_m"] for point in curve}) == 1:
            return say("level", pressure=pressure(curve[0]["setting_m"]))
        ends = (curve[0], curve[-1])
        first, last = (say("point", pressure=pressure(p["setting_m"]), flow=flow(p["flow_m3_per_h"])) for p in ends)
        return say("curve", first=first, last=last, count=len(curve))
    if ideal := settings.get("ideal_curve"):
        values_m = [point["setting_m"] for point in ideal]
        watched = listed(settings["critical_nodes"]) or say("valves_below")
        return say("remote", low=level(min(values_m)), high=pressure(max(values_m)), watched=watched)
    if "a_m" in settings:
        # In p = a + b Q^n, other units of pressure and flow scale b by the first over the second to the power n.
        b = locale.convert(settings["b"], "pressure") / locale.convert(1.0, "flow") ** settings["n"]
        law = f"{level(settings['a_m'])} + {written(b, '.4g')} Q^{written(settings['n'], '.1f')}"
        return say("power", law=law, unit=locale.unit("pressure"), flow_unit=locale.unit("flow"))
    if "low_m" in settings:
        low, high = pressure(settings["low_m"]), pressure(settings["high_m"])
        return say("pilots", low=low, high=high, flow=flow(settings["switch_m3_per_h"]))
    return pressure(settings["setting_m"])
