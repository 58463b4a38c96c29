"""The page of one district metered area (DMA)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from pipeline.daily.advice import Advice
from pipeline.report.daily.data_page import SeriesQuality, add_completeness
from pipeline.report.drawing import charts
from pipeline.report.drawing.page import Band, Bars, Line, Page
from pipeline.report.figures.recent import MonthRow, Recent, Row
from pipeline.report.locale import Locale
from pipeline.report.sections.advice import add_advice
from pipeline.report.sections.alerts import add_alerts, alerts_figure
from pipeline.report.sections.balance import add_balance, add_headline
from pipeline.report.sections.diagnoses import add_district_diagnoses
from pipeline.report.sections.flows import add_daily_supply, add_hours, add_night, add_real_losses
from pipeline.report.sections.forecast import Outlook, add_forecast
from pipeline.report.sections.network import NetworkDay
from pipeline.report.sections.traces import SENSOR_QUANTITIES
from pipeline.report.sections.twin import Samples, add_sensor_chart, add_twin
from pipeline.report.sections.zones import add_trunks, dated_changes
from pipeline.site.folder import Site

if TYPE_CHECKING:
    from pipeline.report.leak_search.search import LeakSearch

# Judgement: these keep a page short enough to read. The tables of the lake have the rest.
_MOST_RESTATEMENTS = 5
_MONTHS_LISTED = 13  # so that the latest can be compared with the same month a year before
_LEAST_MONTHS_CHARTED = 4


@dataclass(frozen=True, kw_only=True)
class DistrictContent:
    """All that was read for one district's page. `recent` and `quality` may be the whole site's."""

    name: str
    recent: Recent
    alerts: Sequence[Row]
    network: NetworkDay | None
    sensors: Sequence[str]
    quality: Mapping[tuple[str, str], SeriesQuality]
    advice: Advice | None
    outlook: Outlook | None
    searches: Mapping[str, LeakSearch] = field(default_factory=dict)  # by alert
    samples: Samples | None = None  # where the period is short enough to show them


def district_page(site: Site, locale: Locale, content: DistrictContent, more_links: Sequence[tuple[str, str]]) -> Page:
    """`more_links` are for the top bar."""
    links = [(locale.text("common.overview"), "../index.html"), (locale.text("common.data"), "../data.html")]
    means = locale.text("figure.means", span=locale.span(content.recent.week.first, content.recent.week.last))
    page = Page(content.name, f"{site.settings.name} · {means}", locale.language, [*links, *more_links])
    add_district(page, site, locale, content)
    return page


def add_district(page: Page, site: Site, locale: Locale, content: DistrictContent, settings_link: str = "") -> None:
    """If the page has a window, the content must be of that period."""
    name, recent, alerts = content.name, content.recent, content.alerts
    network, searches, samples = content.network, content.searches, content.samples
    week, month = recent.week, recent.month
    changes = dated_changes(site, recent.spans[name], content.sensors, recent.first, recent.last)
    site = site.on(recent.last_day(name))
    sensors = [tag for tag in content.sensors if tag in site.settings.sensor]  # a closed month may have had others
    add_headline(page, locale, week, week.districts[name], alerts_figure(locale, alerts))
    if recent.last_day(name) < recent.last:
        page.note(locale.text("overview.ended", day=locale.day(recent.last_day(name))))
    if site.settings.district[name].contains:
        page.paragraph(locale.text("overview.zone"))
    if alerts:
        page.heading(locale.text("alert.heading"))
        add_alerts(page, locale, alerts)
    for search in (searches[alert["alert_id"]] for alert in alerts if alert["alert_id"] in searches):
        from pipeline.report.leak_search.section import add_search

        add_search(page, locale, search, network.drawing if network else None)
    add_district_diagnoses(page, locale, recent.diagnoses[name], settings_link)
    page.heading(locale.text("chart.flows"))
    add_night(page, locale, name, recent, alerts)
    add_hours(page, locale, name, recent, site.settings.district[name].leak_exponent)
    if samples:
        for tag in (tag for tag in sensors if site.settings.sensor[tag].measures != "pressure"):
            quantity = SENSOR_QUANTITIES[site.settings.sensor[tag].measures]
            add_sensor_chart(page, locale, recent, tag, samples(tag, quantity), quantity)
    add_daily_supply(
        page, locale, recent, [name], recent.daily(name, "supplied_m3"), recent.daily(name, "real_losses_m3")
    )
    add_real_losses(page, locale, name, recent, changes)
    if recent.is_latest:
        add_forecast(page, locale, content.outlook)
    page.heading(locale.text("balance.heading", span=locale.span(month.first, month.last)))
    add_balance(page, locale, month, month.districts[name])
    add_trunks(page, locale, month, [name])
    add_advice(page, locale, content.advice)
    add_twin(page, site, locale, name, recent, network, sensors, samples)
    _add_data(page, site, locale, name, recent, sensors, content.quality)
    _add_months(page, locale, recent.months[name], month.first)
    page.paragraph(locale.text("common.abbreviations"))


def _add_data(
    page: Page,
    site: Site,
    locale: Locale,
    name: str,
    recent: Recent,
    sensors: Sequence[str],
    quality: Mapping[tuple[str, str], SeriesQuality],
) -> None:
    month = recent.month
    page.heading(locale.text("data.heading"))
    page.paragraph(locale.text("data.shares", span=locale.span(month.first, month.last)))
    keys = [("supply", name), ("meters", name), *(("sensor", tag) for tag in sensors)]
    add_completeness(page, site, locale, [quality[key] for key in keys if key in quality], with_district=False)
    if page.window and sensors:
        links = (page.linked(tag, page.series_address("sensor", tag, name)) for tag in sensors)
        page.paragraph(Markup("{} {}").format(locale.text("trace.sensors"), Markup(", ").join(links)))
    shares = [
        Line(locale.text(f"data.{kind}"), recent.days, 100 * recent.daily(name, f"{kind}_share"))
        for kind in ("supply", "meters")
    ]
    page.chart(locale.text("data.by_day"), shares, unit="%", from_zero=True)
    if notes := month.note_days[name]:
        page.table(
            [locale.text("data.note"), locale.text("data.days")],
            [(locale.code("note", note), days) for note, days in notes.items()],
        )
    restated = recent.restated[name]
    page.paragraph(locale.text("data.restated", count=len(restated)) if restated else locale.text("data.not_restated"))
    if restated:
        volumes = [locale.column(key, "volume") for key in ("data.first_published", "data.now")]
        rows = [
            (
                row["day"],
                locale.number(row["before_m3"], "volume"),
                locale.number(row["now_m3"], "volume"),
                row["restated_on"],
            )
            for row in restated[:_MOST_RESTATEMENTS]
        ]
        page.table([locale.text("common.day"), *volumes, locale.text("data.restated_on")], rows)


def _add_months(page: Page, locale: Locale, months: Sequence[MonthRow], since: date) -> None:
    """All those from `since` are listed. If there are enough of them to chart, they share the page's window."""
    within = sum(row["month"] >= since.replace(day=1) for row in months)
    window = page.window if within >= _LEAST_MONTHS_CHARTED else None
    page.heading(locale.text("chart.months"))
    if len(months) >= _LEAST_MONTHS_CHARTED:
        starts = np.array([row["month"] for row in months], "datetime64[D]")
        middles = starts.astype("datetime64[M]") if window else starts + 14
        totals_m3 = [
            (row["real_losses_m3"], row["real_losses_low95_m3"], row["real_losses_high95_m3"]) for row in months
        ]
        means_m3 = np.array(totals_m3, float).T / [row["days"] or np.nan for row in months]
        real, low, high = locale.convert(means_m3, "daily")
        series = [
            Bars(locale.text("term.real_losses"), middles, real, "orange"),
            Band(locale.text("chart.limits"), middles, high, "grey", low=low),
        ]
        page.add(
            charts.chart(
                locale.text("chart.monthly"), series, locale.language, unit=locale.unit("daily"), window=window
            )
        )
    header = [
        locale.text("common.month"),
        locale.text("balance.days"),
        locale.column("term.supplied", "volume"),
        locale.column("term.real_losses", "volume"),
        locale.column("indicator.non_revenue_pct", "percent"),
        locale.text("common.status"),
    ]
    rows = [
        (
            locale.month(row["month"]),
            locale.days_of(row["days"], row["days"] + row["missing_days"]),
            locale.number(row["supplied_m3"], "volume"),
            locale.number(row["real_losses_m3"], "volume", (row["real_losses_low95_m3"], row["real_losses_high95_m3"])),
            locale.number(row["non_revenue_pct"], "percent"),
            locale.code("status", row["status"]),
        )
        for row in reversed(months[-max(_MONTHS_LISTED, within) :])
    ]
    page.table(header, rows, style="tight")
