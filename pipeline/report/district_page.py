"""One district's page."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from unicodedata import normalize

import numpy as np

from pipeline.days import shift
from pipeline.lake import digest
from pipeline.report import charts
from pipeline.report.alert_view import add_alerts, alerts_figure, leaks
from pipeline.report.balance_view import add_balance, add_headline
from pipeline.report.balances import Row
from pipeline.report.data_page import SeriesQuality, add_completeness
from pipeline.report.formats import month_text
from pipeline.report.locale import Locale
from pipeline.report.network_view import NetworkDay, add_maps
from pipeline.report.page import Band, Bars, Dashed, Line, Page, Points
from pipeline.report.recent import Recent
from pipeline.site.folder import Site
from twin.arrays import Floats

FOLDER = "districts"
_MOST_LOGGERS = 4
_MOST_LISTED = 5
_MONTHS_LISTED = 13


def page_name(district: str) -> str:
    """Safe on every file system, and different for names that differ only in case or punctuation."""
    letters = normalize("NFKD", district).encode("ascii", "ignore").decode().lower()
    return f"{FOLDER}/{'-'.join([*re.findall('[a-z0-9]+', letters[:40]), digest(district)[:8]])}.html"


def district_page(
    site: Site,
    say: Locale,
    name: str,
    recent: Recent,
    alerts: Sequence[Row],
    network: NetworkDay | None,
    sensors: Sequence[str],
    quality: Mapping[tuple[str, str], SeriesQuality],
) -> Page:
    week, month = recent.week, recent.month
    links = [(say("common.overview"), "../index.html"), (say("common.data"), "../data.html")]
    page = Page(
        name, f"{site.settings.name} · {say('figure.means', span=say.span(week.first, week.last))}", say.language, links
    )
    add_headline(page, say, week, week.districts[name], alerts_figure(say, alerts))
    if alerts:
        page.heading(say("alert.heading"))
        add_alerts(page, say, alerts)
    page.heading(say("chart.flows"))
    _add_night(page, say, name, recent, alerts)
    _add_hours(page, say, name, recent, site.settings.district[name].leak_exponent)
    supplied_m3, real_m3, limit_m3 = (
        recent.daily(name, c) for c in ("supplied_m3", "real_losses_m3", "real_losses_limit95_m3")
    )
    add_split(page, say, recent, supplied_m3, real_m3)
    real, limit = say.convert(real_m3, "daily"), say.convert(limit_m3, "daily")
    losses = [
        Band(say("chart.limits"), recent.days, real + limit, "orange", low=real - limit),
        Line(say("term.real_losses"), recent.days, real, "orange"),
        Points(
            say("chart.provisional"),
            recent.days,
            np.where(recent.daily(name, "provisional") == 1, real, np.nan),
            "grey",
        ),
    ]
    page.chart(say("chart.losses"), losses, unit=say.unit("daily"), from_zero=True)
    page.heading(say("balance.heading", span=say.span(month.first, month.last)))
    add_balance(page, say, month, month.districts[name])
    _add_twin(page, site, say, name, recent, network, sensors)
    _add_data(page, site, say, name, recent, sensors, quality)
    _add_months(page, say, recent.months[name])
    return page


def add_split(page: Page, say: Locale, recent: Recent, supplied_m3: Floats, real_m3: Floats) -> None:
    supplied, real = say.convert(supplied_m3, "daily"), say.convert(real_m3, "daily")
    series = [
        charts.Stack(say("chart.leakage"), recent.days, real, "orange", low=0 * real),
        charts.Stack(say("chart.use"), recent.days, supplied, "blue", low=real.clip(0)),
    ]
    page.chart(say("chart.daily"), series, unit=say.unit("daily"))


def _add_night(page: Page, say: Locale, name: str, recent: Recent, alerts: Sequence[Row]) -> None:
    flow, leakage, level, expected, limit = (
        say.convert(recent.daily(name, f"{column}_m3_per_h"), "flow")
        for column in ("night_flow", "night_leakage", "night_level", "expected", "expected_limit95")
    )
    days, title = recent.days, say("chart.night")
    series = [
        Band(say("chart.expected"), days, expected + limit, "green", low=expected - limit),
        Line(say("chart.night_flow"), days, flow, "grey"),
        Line(say("chart.night_level"), days, level, "blue"),
        Points(say("chart.explained"), days, np.where(recent.daily(name, "explained") == 1, level, np.nan), "purple"),
    ]
    if np.isnan(level).all():
        title = say("chart.night_flow")
        series = [Line(title, days, flow, "blue"), Line(say("chart.night_leakage"), days, leakage, "orange")]
    elif "no_meter_reads" in recent.month.districts[name]["note_days"]:
        series[2] = Line(say("chart.night_watched"), days, level, "blue")
    spans = [
        (say.code("kind", alert["kind"]), alert["started_on"], alert["cleared_on"] or recent.end)
        for alert in leaks(alerts)
    ]
    remarks = [
        f"{say.span(row['first'], row['last'])}: {say.code('explanation', row['explanation'])}"
        f"{f' ({by})' if (by := row['explained_by']) else ''}."
        for row in recent.explained[name][:3]
    ]
    detectable = recent.daily(name, "detectable_m3_per_h")
    if (known := detectable[np.isfinite(detectable)]).size:
        remarks.append(say("chart.detectable", flow=say.amount(known[-1], "flow")))
    page.add(charts.chart(title, series, say.language, unit=say.unit("flow"), spans=spans, caption=" ".join(remarks)))


def hourly_leakage(real_m3: Floats, hour_days: np.ndarray, pressure_m: Floats, exponent: float) -> Floats:
    """Each day's real losses, spread over its hours by pressure^N1; evenly on a day with any pressure unknown."""
    weights = pressure_m.clip(1e-6) ** exponent
    weights = np.where(np.isnan(np.bincount(hour_days, weights))[hour_days], 1, weights)
    spread: Floats = real_m3[hour_days] * weights / np.bincount(hour_days, weights)[hour_days]
    return spread


def _add_hours(page: Page, say: Locale, name: str, recent: Recent, exponent: float) -> None:
    modelled_m, logged_m = recent.hourly(name, "pressure_m"), recent.hourly(name, "logger_pressure_m")
    pressure_m = logged_m if np.isnan(modelled_m).all() else modelled_m
    leakage = say.convert(
        hourly_leakage(recent.daily(name, "real_losses_m3"), recent.hour_days, pressure_m, exponent), "flow"
    )
    supplied = say.convert(recent.hourly(name, "supplied_m3_per_h"), "flow")
    series = [
        Band(say("chart.leakage"), recent.hours, leakage, "orange", low=0 * leakage),
        Band(say("chart.use"), recent.hours, supplied, "blue", low=leakage.clip(0)),
        Line(say("data.supply"), recent.hours, supplied, "blue"),
    ]
    page.chart(say("chart.hourly"), series, unit=say.unit("flow"), from_zero=True)


def _add_twin(
    page: Page, site: Site, say: Locale, name: str, recent: Recent, network: NetworkDay | None, sensors: Sequence[str]
) -> None:
    page.heading(say("twin.heading", day=say.day(recent.last)))
    if network:
        add_maps(page, say, network)
    elif site.settings.network or site.settings.district[name].network:
        page.paragraph(say("twin.no_results", day=say.day(recent.last)))
    else:
        page.paragraph(say("twin.no_model"))
    page.bullets([line for row in recent.twin_notes[name] for line in (row["notes"] or "").splitlines()])
    loggers = []
    for tag in sensors:
        measured, modelled = (
            say.convert(recent.sensors(tag, column), "pressure") for column in ("measured", "modelled")
        )
        if site.settings.sensor[tag].measures == "pressure" and np.isfinite(measured - modelled).any():
            loggers.append((-np.nanmean(np.abs(measured - modelled)), tag, measured, modelled))
    if loggers:
        page.heading(say("twin.fit"))
    if len(loggers) > _MOST_LOGGERS:
        page.paragraph(say("twin.worst", shown=_MOST_LOGGERS, count=len(loggers)))
    for _, tag, measured, modelled in sorted(loggers, key=lambda logger: logger[:2])[:_MOST_LOGGERS]:
        series = [
            Line(say("twin.measured"), recent.hours, measured, "blue"),
            Dashed(say("twin.modelled"), recent.hours, modelled, "orange"),
        ]
        page.chart(tag, series, unit=say.unit("pressure"))


def _add_data(
    page: Page,
    site: Site,
    say: Locale,
    name: str,
    recent: Recent,
    sensors: Sequence[str],
    quality: Mapping[tuple[str, str], SeriesQuality],
) -> None:
    month = recent.month
    page.heading(say("data.heading"))
    page.paragraph(say("data.shares", span=say.span(month.first, month.last)))
    keys = [("supply", name), ("meters", name), *(("sensor", tag) for tag in sensors)]
    add_completeness(page, site, say, [quality[key] for key in keys if key in quality], with_district=False)
    shares = [
        Line(say(f"data.{kind}"), recent.days, 100 * recent.daily(name, f"{kind}_share"))
        for kind in ("supply", "meters")
    ]
    page.chart(say("data.by_day"), shares, unit="%", from_zero=True)
    if notes := month.districts[name]["note_days"]:
        page.table(
            [say("data.note"), say("data.days")], [(say.code("note", note), days) for note, days in notes.items()]
        )
    restated = recent.restated[name]
    page.paragraph(say("data.restated", count=len(restated)) if restated else say("data.not_restated"))
    if restated:
        volumes = [say.column(key, "volume") for key in ("data.first_published", "data.now")]
        rows = [
            (
                row["day"],
                say.number(row["before_m3"], "volume"),
                say.number(row["now_m3"], "volume"),
                row["restated_on"],
            )
            for row in restated[:_MOST_LISTED]
        ]
        page.table([say("common.day"), *volumes, say("data.restated_on")], rows)


def _add_months(page: Page, say: Locale, months: Sequence[Row]) -> None:
    page.heading(say("chart.months"))
    if len(months) > 3:
        middles: list[date] = [shift(row["month"], 14) for row in months]
        real_m3 = np.array([row["real_losses_m3"] / row["days"] if row["days"] else np.nan for row in months])
        bars = Bars("", middles, say.convert(real_m3, "daily"), "orange")
        page.chart(say("chart.monthly"), [bars], unit=say.unit("daily"))
    header = [
        say("common.month"),
        say("balance.days"),
        say.column("term.supplied", "volume"),
        say.column("term.real_losses", "volume"),
        say.column("indicator.non_revenue_pct", "percent"),
        say("common.status"),
    ]
    rows = [
        (
            month_text(row["month"], say.language),
            say("overview.short", days=row["days"], total=row["days"] + row["missing_days"]),
            say.number(row["supplied_m3"], "volume"),
            say.number(row["real_losses_m3"], "volume", row["real_losses_limit95_m3"]),
            say.number(row["non_revenue_pct"], "percent"),
            say.code("status", row["status"]),
        )
        for row in reversed(months[-_MONTHS_LISTED:])
    ]
    page.table(header, rows, style="tight")
