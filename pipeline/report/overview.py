"""The first page: which districts need attention, and why."""

from collections.abc import Mapping, Sequence
from datetime import date
from urllib.parse import quote

import numpy as np

from pipeline.lake import Lake
from pipeline.report.alert_view import add_alerts, alerts_figure, leaks, reasons, still_open
from pipeline.report.balance_view import add_balance, add_headline
from pipeline.report.balances import Row
from pipeline.report.charts import sparkline
from pipeline.report.data_page import refused_files
from pipeline.report.district_page import add_split, page_name
from pipeline.report.locale import Locale
from pipeline.report.markup import part
from pipeline.report.page import Bars, Figure, Line, Page
from pipeline.report.recent import BALANCE_DAYS, RANKING_DAYS, Recent
from pipeline.site.folder import Site
from twin.arrays import Floats

_LEAST_COVERED = 0.98  # of the usual supply, for a day's sum over the districts to be drawn
_NAMES_SHOWN = 8
_USE_DAYS = 366
_USE_ROWS = 12_000_000  # a small site's year, or a city's day


def overview_page(
    site: Site,
    lake: Lake,
    say: Locale,
    recent: Recent | None,
    alerts: Mapping[str | None, list[Row]],
    others: Sequence[str],
) -> Page:
    """`others` are the pages and workbooks that other commands have put in `reports/`."""
    subtitle = say("overview.subtitle", span=say.span(recent.week.first, recent.last)) if recent else ""
    page = Page(site.settings.name, subtitle, say.language, [(say("common.data"), "data.html")])
    if refused := refused_files(lake):
        page.note(say("overview.refused", count=say.count(refused)))
    if recent:
        every = [alert for found in alerts.values() for alert in found]
        add_headline(page, say, recent.week, recent.week.whole, alerts_figure(say, every))
        _add_gaps(page, say, recent)
        page.heading(say("overview.ranking"))
        page.paragraph(say("overview.ranked_by"))
        _add_ranking(page, say, recent, alerts)
    else:
        page.note(say("overview.no_inflow" if lake.days("samples") or lake.days("reads") else "overview.no_data"))
        _add_consumption(page, lake, say)
    placed = recent.week.districts if recent else {}
    if elsewhere := still_open([alert for name, found in alerts.items() if name not in placed for alert in found]):
        page.heading(say("alert.elsewhere" if recent else "alert.heading"))
        add_alerts(page, say, elsewhere)
    if recent:
        month = recent.month
        page.heading(f"{say('common.utility')} · {say('balance.heading', span=say.span(month.first, month.last))}")
        add_balance(page, say, month, month.whole)
        _add_totals(page, say, recent)
    if others:
        page.heading(say("overview.other_pages"))
        page.add(part("links", [(name, quote(name.encode(errors="surrogateescape"))) for name in others]))
    return page


def _add_gaps(page: Page, say: Locale, recent: Recent) -> None:
    if recent.end > recent.last:
        page.note(say("overview.later_days", day=say.day(recent.last), end=say.day(recent.end)))
    step = (recent.last - recent.first).days
    if blind := [name for name in recent.week.districts if np.isnan(recent.daily(name, "supplied_m3")[step])]:
        names = ", ".join(blind[:_NAMES_SHOWN])
        if len(blind) > _NAMES_SHOWN:
            names = say("common.more_names", names=names, count=len(blind) - _NAMES_SHOWN)
        page.note(say("overview.no_balance_on", day=say.day(recent.last), names=names))


def _add_ranking(page: Page, say: Locale, recent: Recent, alerts: Mapping[str | None, list[Row]]) -> None:
    week, past = recent.week, (recent.last - recent.first).days + 1

    def urgency(name: str) -> tuple[float, ...]:
        open_leaks, row = leaks(still_open(alerts.get(name, []))), week.districts[name]
        flow = sum(alert["excess_m3_per_h"] or 0 for alert in open_leaks)
        real_m3 = week.per_day(row, "real_losses_m3") if row["days"] else -np.inf
        recoverable_m3 = week.per_day(row, "recoverable_losses_m3")
        return not open_leaks, -flow, -(real_m3 if np.isnan(recoverable_m3) else recoverable_m3), -real_m3

    rows = []
    for name in sorted(week.districts, key=urgency):
        row, real_m3 = week.districts[name], recent.daily(name, "real_losses_m3")[:past]
        nights = recent.daily(name, "night_flow_m3_per_h")[past - 1 :]
        short = say("overview.short", days=row["days"], total=week.days) if row["missing_days"] else ""
        rows.append(
            {
                "name": name,
                "address": page_name(name),
                "reasons": reasons(say, alerts.get(name, [])) or [_plain_reason(say, row)],
                "recoverable": say.number(week.per_day(row, "recoverable_losses_m3"), "daily"),
                "real": say.number(
                    week.per_day(row, "real_losses_m3"), "daily", week.limit_per_day(row, "real_losses")
                ),
                "caveat": short or say("status.provisional") * (row["status"] == "provisional"),
                "night": say.number(next(reversed(nights[np.isfinite(nights)]), np.nan), "flow"),
                "trend": sparkline(real_m3[-BALANCE_DAYS:]),
                "change": _change(say, real_m3),
            }
        )
    header = [
        say("common.district"),
        say("overview.why"),
        say.column("figure.recoverable", "daily"),
        say.column("term.real_losses", "daily"),
        say.column("figure.night_flow", "flow"),
        say("overview.trend", days=min(past, BALANCE_DAYS)),
    ]
    page.add(part("ranking", header, rows, say("overview.filter")))


def _plain_reason(say: Locale, row: Row) -> str:
    real_m3, recoverable_m3 = row["real_losses_m3"], row["recoverable_losses_m3"]
    if not row["days"]:
        return part("chip", say("overview.no_balance"), "minor")
    if "use_implausible" in row["notes"]:
        return say("note.use_implausible")
    if real_m3 < 0:
        return say("note.negative_losses")
    if real_m3 < row["real_losses_limit95_m3"]:
        return say("overview.rough")
    if recoverable_m3 > 0:
        return say("overview.recoverable_share", share=f"{100 * recoverable_m3 / real_m3:.0f}")
    return say("overview.background_only" if recoverable_m3 == 0 else "overview.unranked")


def _change(say: Locale, real_m3: Floats) -> str:
    now, before = real_m3[-RANKING_DAYS:], real_m3[-2 * RANKING_DAYS : -RANKING_DAYS]
    if np.isnan(now).all() or np.isnan(before).all() or np.nanmean(before) <= 0:
        return ""
    change = round(100 * (np.nanmean(now) / np.nanmean(before) - 1))
    return say("overview.change", change="+" * (change > 0) + say.count(change))


def _add_totals(page: Page, say: Locale, recent: Recent) -> None:
    supplied_m3, real_m3 = (
        np.array([recent.daily(name, column) for name in recent.week.districts]).reshape(-1, len(recent.days))
        for column in ("supplied_m3", "real_losses_m3")
    )
    known = np.isfinite(supplied_m3)
    usual_m3 = np.nansum(np.abs(supplied_m3), axis=1) / known.sum(axis=1).clip(1)
    drawn = known.any(axis=0) & (usual_m3 @ known >= _LEAST_COVERED * usual_m3.sum())
    add_split(page, say, recent, *(np.where(drawn, np.nansum(m3, axis=0), np.nan) for m3 in (supplied_m3, real_m3)))
    if drawn.any() and not known.all():
        page.paragraph(say("overview.utility_days"))


def _add_consumption(page: Page, lake: Lake, say: Locale) -> None:
    """For a site with meter reads and no inflow."""
    read, filled = lake.row_counts("use_read"), lake.row_counts("use_filled")
    days: list[date] = []
    rows = 0
    for day in sorted(read | filled, reverse=True)[:_USE_DAYS]:
        rows += read.get(day, 0) + filled.get(day, 0)
        if days and (rows > _USE_ROWS or (days[0] - day).days >= _USE_DAYS):
            break
        days.append(day)
    if not days:
        return
    use = lake.table("consumption", days[-1], days[0])
    lake.temp_table(
        "use_hours",
        f"""SELECT time, fsum(volume_m3) AS volume_m3,
            coalesce(fsum(volume_m3) FILTER (origin = 'measured'), 0) AS measured_m3
        FROM {use} GROUP BY time""",
    )
    meters = lake.rows(f"SELECT count(DISTINCT meter_id) FROM {use}")[0][0]
    daily = lake.frame("""SELECT time::DATE AS day, fsum(volume_m3) AS volume_m3,
        fsum(measured_m3) AS measured_m3 FROM use_hours GROUP BY day ORDER BY day""")
    hourly = lake.frame("SELECT hour(time) AS hour, avg(volume_m3) AS volume_m3 FROM use_hours GROUP BY 1 ORDER BY 1")
    volume_m3, measured_m3 = daily["volume_m3"].to_numpy(), daily["measured_m3"].to_numpy()
    page.heading(f"{say('use.heading')}, {say.span(days[-1], days[0])}")
    page.figures(
        [
            Figure(say("use.meters"), meters),
            say.figure("use.mean", volume_m3.mean(), "daily"),
            say.figure("use.measured", 100 * measured_m3.sum() / (volume_m3.sum() or np.nan), "percent"),
        ]
    )
    series = [
        Line(say(key), daily["day"].to_numpy(), say.convert(m3, "daily"))
        for key, m3 in (("use.all", volume_m3), ("data.measured", measured_m3))
    ]
    page.chart(say("use.by_day"), series, unit=say.unit("daily"), from_zero=True)
    bars = Bars("", [str(hour) for hour in hourly["hour"]], say.convert(hourly["volume_m3"].to_numpy(), "flow"))
    page.chart(say("use.by_hour"), [bars], unit=say.unit("flow"))
