"""The page of one district metered area (DMA)."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from pipeline.daily.advice import Advice
from pipeline.days import shift
from pipeline.report import charts
from pipeline.report.advice_view import add_advice
from pipeline.report.alert_view import add_alerts, alerts_figure, leaks
from pipeline.report.balance_view import add_balance, add_headline
from pipeline.report.data_page import SeriesQuality, add_completeness
from pipeline.report.diagnosis_view import add_district_diagnoses
from pipeline.report.forecast_view import Outlook, add_forecast
from pipeline.report.locale import Locale, Quantity
from pipeline.report.network_view import NetworkDay, add_maps
from pipeline.report.page import Band, Bars, Dashed, Line, Page, Points
from pipeline.report.recent import Daily, MonthRow, Recent, Row
from pipeline.report.traces import SENSOR_QUANTITIES, estimated_marks, hourly_trace, mean_trace
from pipeline.report.zone_view import add_trunks, dated_changes
from pipeline.site.folder import Site
from twin.arrays import Floats

if TYPE_CHECKING:
    from pipeline.report.leak_search.search import LeakSearch

# Judgement: these keep a page short enough to read. The tables of the lake have the rest.
_MOST_LOGGERS = 4
_MOST_RESTATEMENTS = 5
_MOST_EXPLANATIONS = 3
_MONTHS_LISTED = 13  # so that the latest can be compared with the same month a year before
_LEAST_MONTHS_CHARTED = 4

Samples = Callable[[str, Quantity], list[charts.Series]]  # gives a sensor's, for the page's window


def district_page(
    site: Site,
    locale: Locale,
    name: str,
    recent: Recent,
    alerts: Sequence[Row],
    network: NetworkDay | None,
    sensors: Sequence[str],
    quality: Mapping[tuple[str, str], SeriesQuality],
    advice: Advice | None,
    searches: Mapping[str, LeakSearch],
    more_links: Sequence[tuple[str, str]],
    outlook: Outlook | None,
) -> Page:
    """`searches` are by alert, and may be the whole site's. `more_links` are for the top bar."""
    links = [(locale.text("common.overview"), "../index.html"), (locale.text("common.data"), "../data.html")]
    means = locale.text("figure.means", span=locale.span(recent.week.first, recent.week.last))
    page = Page(name, f"{site.settings.name} · {means}", locale.language, [*links, *more_links])
    add_district(page, site, locale, name, recent, alerts, network, sensors, quality, advice, searches, outlook)
    return page


def add_district(
    page: Page,
    site: Site,
    locale: Locale,
    name: str,
    recent: Recent,
    alerts: Sequence[Row],
    network: NetworkDay | None,
    sensors: Sequence[str],
    quality: Mapping[tuple[str, str], SeriesQuality],
    advice: Advice | None,
    searches: Mapping[str, LeakSearch],
    outlook: Outlook | None,
    samples: Samples | None = None,
    settings_link: str = "",
) -> None:
    """If the page has a window, `recent` must be of that period."""
    week, month = recent.week, recent.month
    changes = dated_changes(site, recent.spans[name], sensors, recent.first, recent.last)
    site = site.on(recent.last_day(name))
    sensors = [tag for tag in sensors if tag in site.settings.sensor]  # a closed month may have had others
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
    _add_hours(page, locale, name, recent, site.settings.district[name].leak_exponent)
    if samples:
        for tag in (tag for tag in sensors if site.settings.sensor[tag].measures != "pressure"):
            quantity = SENSOR_QUANTITIES[site.settings.sensor[tag].measures]
            _add_sensor_chart(page, locale, recent, tag, samples(tag, quantity), quantity)
    add_daily_supply(
        page, locale, recent, [name], recent.daily(name, "supplied_m3"), recent.daily(name, "real_losses_m3")
    )
    _add_real_losses(page, locale, name, recent, changes)
    if recent.is_latest:
        add_forecast(page, locale, outlook)
    page.heading(locale.text("balance.heading", span=locale.span(month.first, month.last)))
    add_balance(page, locale, month, month.districts[name])
    add_trunks(page, locale, month, [name])
    add_advice(page, locale, advice)
    _add_twin(page, site, locale, name, recent, network, sensors, samples)
    _add_data(page, site, locale, name, recent, sensors, quality)
    _add_months(page, locale, recent.months[name], month.first)
    page.paragraph(locale.text("common.abbreviations"))


def _add_real_losses(page: Page, locale: Locale, name: str, recent: Recent, changes: Mapping[date, str]) -> None:
    real = locale.convert(recent.daily(name, "real_losses_m3"), "daily")
    low, high = (locale.convert(recent.daily(name, f"real_losses_{end}95_m3"), "daily") for end in ("low", "high"))
    losses = [
        Band(locale.text("chart.limits"), recent.days, high, "orange", low=low),
        Line(locale.text("term.real_losses"), recent.days, real, "orange"),
        Points(
            locale.text("chart.provisional"),
            recent.days,
            np.where(recent.daily(name, "provisional") == 1, real, np.nan),
            "grey",
        ),
    ]
    marks = [(locale.text("chart.change"), day, day) for day in changes]
    latest = list(changes.items())[-_MOST_EXPLANATIONS:]
    caption = " ".join(locale.text("chart.changed", day=locale.day(day), keys=keys) for day, keys in latest)
    title, unit = locale.text("chart.losses"), locale.unit("daily")
    doubts = days_in_doubt(locale, recent, [name])
    page.chart(title, losses, unit=unit, from_zero=True, spans=marks, doubts=doubts, caption=caption)


def days_in_doubt(locale: Locale, recent: Daily, names: Iterable[str]) -> list[tuple[str, date, date]]:
    """Each run of days on which a diagnosis holds for one of these DMAs, as a chart marks it."""
    in_doubt = np.any([recent.daily(name, "in_doubt") == 1 for name in names], axis=0)
    edges = np.flatnonzero(np.diff(np.r_[False, in_doubt, False])).reshape(-1, 2).tolist()
    label = locale.text("chart.in_doubt")
    return [(label, shift(recent.first, start), shift(recent.first, past - 1)) for start, past in edges]


def add_daily_supply(
    page: Page, locale: Locale, recent: Recent, names: Iterable[str], supplied_m3: Floats, real_m3: Floats
) -> None:
    """Each day's supply to these DMAs as a bar, split into real losses and the rest."""
    supplied, real = locale.convert(supplied_m3, "daily"), locale.convert(real_m3, "daily").clip(0)
    series = [
        charts.Stack(locale.text("chart.leakage"), recent.days, real, "orange", low=0 * real),
        charts.Stack(locale.text("chart.use"), recent.days, supplied, "blue", low=real),
    ]
    title, doubts = locale.text("chart.daily"), days_in_doubt(locale, recent, names)
    page.chart(title, series, unit=locale.unit("daily"), doubts=doubts)


def add_night(page: Page, locale: Locale, name: str, recent: Daily, alerts: Sequence[Row]) -> None:
    flow, leakage, level, expected, limit = (
        locale.convert(recent.daily(name, f"{column}_m3_per_h"), "flow")
        for column in ("night_flow", "night_leakage", "night_level", "expected", "expected_limit95")
    )
    days, title = recent.days, locale.text("chart.night")
    # A flow less metered consumption can be negative, and the band must then be able to hold it.
    lowest = expected - limit if (np.fmin(level, expected) < 0).any() else (expected - limit).clip(0)
    series = [
        Band(locale.text("chart.expected"), days, expected + limit, "green", low=lowest),
        Line(locale.text("chart.night_flow"), days, flow, "grey"),
        Line(locale.text("chart.night_level"), days, level, "blue"),
        Points(
            locale.text("chart.explained"),
            days,
            np.where(recent.daily(name, "explained") == 1, level, np.nan),
            "purple",
        ),
    ]
    if np.isnan(level).all():
        title = locale.text("chart.night_flow")
        series = [Line(title, days, flow, "blue"), Line(locale.text("chart.night_leakage"), days, leakage, "orange")]
    elif (recent.daily(name, "unread") == 1).any() or (level > flow).any():  # no hourly reads were taken off it
        series[2] = Line(locale.text("chart.night_watched"), days, level, "blue")
    spans = [
        (locale.code("kind", alert["kind"]), alert["started_on"], alert["cleared_on"] or recent.last_published)
        for alert in leaks(alerts)
    ]
    remarks = [
        f"{locale.span(row['first'], row['last'])}: {locale.code('explanation', row['explanation'])}"
        f"{f' ({by})' if (by := row['explained_by']) else ''}."
        for row in recent.explained[name][:_MOST_EXPLANATIONS]
    ]
    detectable = recent.daily(name, "detectable_m3_per_h")
    if (known := detectable[np.isfinite(detectable)]).size:
        remarks.append(locale.text("chart.detectable", flow=locale.amount(known[-1], "flow")))
    unit, doubts, caption = locale.unit("flow"), days_in_doubt(locale, recent, [name]), " ".join(remarks)
    page.chart(title, series, unit=unit, spans=spans, doubts=doubts, caption=caption)


def hourly_leakage(real_m3: Floats, hour_days: np.ndarray, pressure_m: Floats, exponent: float) -> Floats:
    """Spread each day's real losses, in m3, over its hours by the power law of leakage. The result is in m3/h.

        leakage[hour] = real losses[day] * p[hour]^N1 / (sum of p^N1 over the day's hours)

    p is average zone pressure in m, kept just above zero, and N1 is `exponent`. `hour_days` gives each hour's index in
    `real_m3`. A day with any pressure unknown is spread evenly.
    """
    weights = pressure_m.clip(1e-6) ** exponent
    weights = np.where(np.isnan(np.bincount(hour_days, weights))[hour_days], 1, weights)
    spread: Floats = real_m3[hour_days] * weights / np.bincount(hour_days, weights)[hour_days]
    return spread


def _add_hours(page: Page, locale: Locale, name: str, recent: Recent, exponent: float) -> None:
    supplied = locale.convert(recent.hourly(name, "supplied_m3_per_h"), "flow")
    if page.window and page.window.resolution == "days":
        by_day = hourly_trace(locale, page.window, locale.text("data.supply"), supplied, "blue")
        page.chart(locale.text("trace.inflow"), by_day, unit=locale.unit("flow"), from_zero=True)
        return
    modelled_m, logged_m = recent.hourly(name, "pressure_m"), recent.hourly(name, "logger_pressure_m")
    pressure_m = logged_m if np.isnan(modelled_m).all() else modelled_m
    leakage = locale.convert(
        hourly_leakage(recent.daily(name, "real_losses_m3").clip(0), recent.hour_days, pressure_m, exponent), "flow"
    )
    series = [
        Band(locale.text("chart.leakage"), recent.hours, leakage, "orange", low=0 * leakage, is_amount=True),
        Band(locale.text("chart.use"), recent.hours, supplied, "blue", low=leakage, is_amount=True),
        Line(locale.text("data.supply"), recent.hours, supplied, "blue"),
    ]
    page.chart(locale.text("chart.hourly"), series, unit=locale.unit("flow"), from_zero=True)


def _add_twin(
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
        _add_sensor_chart(page, locale, recent, tag, series, "pressure")


def _add_sensor_chart(
    page: Page, locale: Locale, recent: Recent, tag: str, series: list[charts.Series], quantity: Quantity
) -> None:
    """It marks the sensor's own estimated data, and not the supply's."""
    if window := page.window:
        is_estimated = np.isfinite(recent.sensors(tag, "used")) & np.isnan(recent.sensors(tag, "measured"))
        window = window.with_estimates(estimated_marks(locale, window, is_estimated))
    page.add(charts.chart(tag, series, locale.language, unit=locale.unit(quantity), window=window))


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
