"""Supply, night flow and real losses as charts on a page."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

import numpy as np

from pipeline.days import shift
from pipeline.report.drawing import charts
from pipeline.report.drawing.page import Band, Line, Page, Points
from pipeline.report.figures.recent import Daily, Recent, Row
from pipeline.report.locale import Locale
from pipeline.report.sections.alerts import leaks
from pipeline.report.sections.traces import hourly_trace
from twin.arrays import Floats

_MOST_EXPLANATIONS = 3  # Judgement: this keeps a chart's caption short enough to read


def add_real_losses(page: Page, locale: Locale, name: str, recent: Recent, changes: Mapping[date, str]) -> None:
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


def add_hours(page: Page, locale: Locale, name: str, recent: Recent, exponent: float) -> None:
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
