"""The twin on a district's page: its maps, its notes, and its sensors beside what it makes of them."""

from collections.abc import Callable, Sequence

import numpy as np

from pipeline.report.drawing import charts
from pipeline.report.drawing.page import Dashed, Line, Page
from pipeline.report.figures.recent import Recent
from pipeline.report.locale import Locale, Quantity
from pipeline.report.sections.network import NetworkDay, add_maps
from pipeline.report.sections.traces import estimated_marks, hourly_trace, mean_trace
from pipeline.site.folder import Site

_MOST_LOGGERS = 4  # Judgement: this keeps a page short enough to read

Samples = Callable[[str, Quantity], list[charts.Series]]  # gives a sensor's, for the page's window


def add_twin(
    page: Page,
    site: Site,
    locale: Locale,
    name: str,
    recent: Recent,
    network: NetworkDay | None,
    sensors: Sequence[str],
    samples: Samples | None,
) -> None:
    page.heading(locale.text("twin.heading", day=locale.day(recent.last)))
    if network:
        add_maps(page, locale, network)
    elif site.settings.district[name].contains:
        page.paragraph(locale.text("twin.zone"))
    elif site.settings.network or site.settings.district[name].network:
        page.paragraph(locale.text("twin.no_results", day=locale.day(recent.last)))
    else:
        page.paragraph(locale.text("twin.no_model"))
    page.bullets([line for row in recent.twin_notes[name] for line in (row["notes"] or "").splitlines()])
    _add_loggers(page, site, locale, recent, sensors, samples)


def _add_loggers(
    page: Page, site: Site, locale: Locale, recent: Recent, sensors: Sequence[str], samples: Samples | None
) -> None:
    """Those that the twin fits worst."""
    loggers = []
    for tag in sensors:
        measured, modelled = (
            locale.convert(recent.sensors(tag, column), "pressure") for column in ("measured", "modelled")
        )
        if site.settings.sensor[tag].measures == "pressure" and np.isfinite(measured - modelled).any():
            loggers.append((-np.nanmean(np.abs(measured - modelled)), tag, measured, modelled))
    if loggers:
        page.heading(locale.text("twin.fit"))
    if len(loggers) > _MOST_LOGGERS:
        page.paragraph(locale.text("twin.worst", shown=_MOST_LOGGERS, count=len(loggers)))
    window, labels = page.window, (locale.text("twin.measured"), locale.text("twin.modelled"))
    for _, tag, measured, modelled in sorted(loggers, key=lambda logger: logger[:2])[:_MOST_LOGGERS]:
        series: list[charts.Series] = [
            Line(labels[0], recent.hours, measured, "blue"),
            Dashed(labels[1], recent.hours, modelled, "orange"),
        ]
        if window:
            seen = samples(tag, "pressure") if samples else hourly_trace(locale, window, labels[0], measured, "blue")
            series = [*seen, mean_trace(locale, window, labels[1], modelled, "orange", Dashed)]
        add_sensor_chart(page, locale, recent, tag, series, "pressure")


def add_sensor_chart(
    page: Page, locale: Locale, recent: Recent, tag: str, series: list[charts.Series], quantity: Quantity
) -> None:
    """It marks the sensor's own estimated data, and not the supply's."""
    if window := page.window:
        is_estimated = np.isfinite(recent.sensors(tag, "used")) & np.isnan(recent.sensors(tag, "measured"))
        window = window.with_estimates(estimated_marks(locale, window, is_estimated))
    page.add(charts.chart(tag, series, locale.language, unit=locale.unit(quantity), window=window))
