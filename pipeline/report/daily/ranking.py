"""The district metered areas (DMAs) in the order in which they need attention, each with its reasons."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf, isnan, nan

import numpy as np
from markupsafe import Markup

from pipeline.daily.periods.balance import PeriodBalance
from pipeline.report.drawing.charts import sparkline
from pipeline.report.drawing.markup import part
from pipeline.report.figures.recent import BALANCE_DAYS, RANKING_DAYS, Recent, Row
from pipeline.report.locale import Locale
from pipeline.report.sections.alerts import leaks, reasons, still_open
from pipeline.report.sections.diagnoses import diagnosis_reasons
from twin.arrays import Floats


@dataclass(frozen=True, eq=False)
class Ranked:
    """A DMA's week. Numbers are metric, and NaN where unknown."""

    name: str
    open_alerts: list[Row]
    is_zone: bool
    has_ended: bool
    reasons: list[str]
    caveat: str
    recoverable_m3_per_day: float
    real_m3_per_day: float
    real_bounds_m3_per_day: tuple[float, float]
    real_l_per_connection_day: float
    night_m3_per_h: float
    daily_real_m3: Floats
    change_pct: float


def rank_districts(locale: Locale, recent: Recent, alerts: Mapping[str | None, list[Row]]) -> list[Ranked]:
    return sorted((_ranked(locale, recent, name, alerts.get(name, [])) for name in recent.week.districts), key=_urgency)


def ranking_table(
    locale: Locale, ranking: Sequence[Ranked], address: Callable[[str], str], *, has_filter: bool = True
) -> Markup:
    """Each name links to the `address` of its DMA's page."""
    header = [
        locale.text("common.district"),
        locale.text("overview.why"),
        locale.column("figure.recoverable", "daily"),
        locale.column("term.real_losses", "daily"),
        locale.column("figure.night_flow", "flow"),
        locale.text("overview.trend", days=max((len(one.daily_real_m3) for one in ranking), default=0)),
    ]
    rows = [
        {
            "name": one.name,
            "address": address(one.name),
            "reasons": one.reasons,
            "recoverable": locale.number(one.recoverable_m3_per_day, "daily"),
            "real": locale.number(one.real_m3_per_day, "daily", one.real_bounds_m3_per_day),
            "caveat": one.caveat,
            "night": locale.number(one.night_m3_per_h, "flow"),
            "trend": sparkline(one.daily_real_m3),
            "change": _change_text(locale, one.change_pct),
        }
        for one in ranking
    ]
    return part("ranking", header, rows, locale.text("overview.filter") * has_filter)


def _ranked(locale: Locale, recent: Recent, name: str, alerts: Sequence[Row]) -> Ranked:
    week, row = recent.week, recent.week.districts[name]
    day_count = (recent.last - recent.first).days + 1
    real_m3 = recent.daily(name, "real_losses_m3")[:day_count]
    nights = recent.daily(name, "night_flow_m3_per_h")[day_count - 1 :]
    has_ended, is_zone = recent.last_day(name) < recent.last, bool(recent.spans[name][-1].settings.contains)
    lines = [*reasons(locale, alerts), *diagnosis_reasons(locale, recent.diagnoses.get(name, []))]
    if has_ended:
        lines.append(locale.text("overview.ended", day=locale.day(recent.last_day(name))))
    elif is_zone:
        lines.append(locale.text("overview.zone"))
    short = locale.text("overview.short", days=row.days, total=week.due_days(row)) if row.missing_days else ""
    return Ranked(
        name=name,
        open_alerts=still_open(alerts),
        is_zone=is_zone,
        has_ended=has_ended,
        reasons=lines or [_reason_without_alert(locale, row)],
        caveat=short or locale.text("status.provisional") * (row.status == "provisional"),
        recoverable_m3_per_day=week.per_day(row, "recoverable_losses_m3"),
        real_m3_per_day=week.per_day(row, "real_losses_m3"),
        real_bounds_m3_per_day=week.bounds_per_day(row, "real_losses"),
        real_l_per_connection_day=row.real_losses_l_per_connection_day,
        night_m3_per_h=float(next(reversed(nights[np.isfinite(nights)]), nan)),
        daily_real_m3=real_m3[-BALANCE_DAYS:],
        change_pct=_weekly_change_pct(real_m3),
    )


def _urgency(one: Ranked) -> tuple[float, ...]:
    """Open leak alerts first, by flow; then by recoverable losses, or by real losses if those are unknown.

    A zone's losses repeat its districts', and a DMA that has ended needs no attention, so these come last.
    """
    open_leaks = leaks(one.open_alerts)
    real_m3 = -inf if isnan(one.real_m3_per_day) else one.real_m3_per_day
    return (
        not open_leaks,
        -sum(alert["excess_m3_per_h"] or 0 for alert in open_leaks),
        one.is_zone or one.has_ended,
        -(real_m3 if isnan(one.recoverable_m3_per_day) else one.recoverable_m3_per_day),
        -real_m3,
    )


def _reason_without_alert(locale: Locale, row: PeriodBalance) -> str:
    """What the ranking says of a DMA that has no open alert."""
    real_m3, recoverable_m3 = row.real_losses_m3, row.recoverable_losses_m3
    if not row.days:
        return part("chip", locale.text("overview.no_balance"), "minor")
    if "use_implausible" in row.notes:
        return locale.text("note.use_implausible")
    if real_m3 < 0:
        return locale.text("note.negative_losses")
    if real_m3 > 0 and row.real_losses_low95_m3 == 0:
        return locale.text("overview.rough")
    if recoverable_m3 > 0:
        return locale.text("overview.recoverable_share", share=f"{100 * recoverable_m3 / real_m3:.0f}")
    return locale.text("overview.background_only" if recoverable_m3 == 0 else "overview.unranked")


def _weekly_change_pct(real_m3: Floats) -> float:
    """The last week's mean real losses against those of the week before."""
    now, before = real_m3[-RANKING_DAYS:], real_m3[-2 * RANKING_DAYS : -RANKING_DAYS]
    if np.isnan(now).all() or np.isnan(before).all() or np.nanmean(before) <= 0:
        return nan
    return float(100 * (np.nanmean(now) / np.nanmean(before) - 1))


def _change_text(locale: Locale, change_pct: float) -> str:
    if isnan(change_pct):
        return ""
    return locale.text("overview.change", change="+" * (round(change_pct) > 0) + locale.count(round(change_pct)))
