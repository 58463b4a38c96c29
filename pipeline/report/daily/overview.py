"""The first page: which district metered areas (DMAs) need attention, and why."""

from collections.abc import Mapping, Sequence
from datetime import date
from urllib.parse import quote

import numpy as np

from pipeline.ingest.site_span import metered_days
from pipeline.lake import Lake
from pipeline.report.daily.customer_list import CUSTOMER_LIST
from pipeline.report.daily.data_page import refused_files
from pipeline.report.daily.ranking import rank_districts, ranking_table
from pipeline.report.daily.repairs_page import PAGE_NAME, has_repairs_page
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Bars, Figure, Line, Page
from pipeline.report.figures.recent import Recent, Row
from pipeline.report.locale import Locale
from pipeline.report.sections.alerts import add_alerts, alerts_figure, still_open
from pipeline.report.sections.balance import add_balance, add_headline
from pipeline.report.sections.closing import add_changed_note, add_closed_periods
from pipeline.report.sections.diagnoses import add_site_diagnoses
from pipeline.report.sections.flows import add_daily_supply
from pipeline.report.sections.zones import add_trunks
from pipeline.site.folder import Site
from schemas.tables.readings import CONSUMPTION_LAYERS

# Judgement: a day's total is drawn only if the DMAs with a balance make up this share of the usual supply. With less,
# missing data would look like a fall in supply. The words `overview.utility_days` quote it.
_LEAST_COVERED_SHARE = 0.98
_NAMES_SHOWN = 8
_CONSUMPTION_DAYS = 366
_MOST_CONSUMPTION_ROWS = 12_000_000  # a small site's year, or a city's day


def overview_page(
    site: Site,
    lake: Lake,
    locale: Locale,
    recent: Recent | None,
    alerts: Mapping[str | None, list[Row]],
    others: Sequence[str],
    notices: Sequence[str] = (),
    *,
    has_customer_list: bool,
) -> Page:
    """`others` are the pages and workbooks that other commands have put in `reports/`, and `notices` concern them."""
    subtitle = locale.text("overview.subtitle", span=locale.span(recent.week.first, recent.last)) if recent else ""
    links = [(locale.text("repairs.title"), PAGE_NAME)] * has_repairs_page(lake)
    links += [(locale.text("alert.customer_list"), CUSTOMER_LIST)] * has_customer_list
    page = Page(site.settings.name, subtitle, locale.language, [*links, (locale.text("common.data"), "data.html")])
    if refused := refused_files(lake):
        page.note(locale.text("overview.refused", count=locale.count(refused)))
    for notice in notices:
        page.note(notice)
    add_site_notes(page, site, lake, locale, alerts)
    if recent:
        add_week(page, locale, recent, alerts)
        add_site_diagnoses(page, locale, recent_diagnoses(recent))
        page.heading(locale.text("overview.ranking"))
        page.paragraph(locale.text("overview.ranked_by"))
        page.add(ranking_table(locale, rank_districts(locale, recent, alerts), page.district_address))
    else:
        page.note(
            locale.text("overview.no_inflow" if lake.days("samples") or lake.days("reads") else "overview.no_data")
        )
        add_consumption(page, lake, locale)
    add_unranked_alerts(page, locale, recent, alerts)
    if recent:
        add_utility(page, locale, recent)
    add_closed_periods(page, lake, locale)
    if others:
        page.heading(locale.text("overview.other_pages"))
        page.add(part("links", [(name, quote(name.encode(errors="surrogateescape"))) for name in others]))
    return page


def add_site_notes(page: Page, site: Site, lake: Lake, locale: Locale, alerts: Mapping[str | None, list[Row]]) -> None:
    """Closed months that would have changed, and sources that have stopped."""
    add_changed_note(page, lake, locale)
    for outage in (one for one in still_open(alerts.get(None, [])) if one["kind"] == "sensor_fault"):
        if outage["subject"] not in site.settings.sensor:
            page.note(locale.text("alert.outage", source=outage["subject"], day=locale.day(outage["started_on"])))


def add_week(page: Page, locale: Locale, recent: Recent, alerts: Mapping[str | None, list[Row]]) -> None:
    """The utility's headline figures, and what is missing from them."""
    every = [alert for found in alerts.values() for alert in found]
    add_headline(page, locale, recent.week, recent.week.whole, alerts_figure(locale, every))
    _add_missing_data_notes(page, locale, recent)


def recent_diagnoses(recent: Recent | None) -> list[Row]:
    return [row for name in recent.week.districts for row in recent.diagnoses.get(name, [])] if recent else []


def add_unranked_alerts(
    page: Page, locale: Locale, recent: Recent | None, alerts: Mapping[str | None, list[Row]]
) -> None:
    """The open ones that belong to no row of the ranking."""
    placed = recent.week.districts if recent else {}
    if elsewhere := still_open([alert for name, found in alerts.items() if name not in placed for alert in found]):
        page.heading(locale.text("alert.elsewhere" if recent else "alert.heading"))
        add_alerts(page, locale, elsewhere)


def add_utility(page: Page, locale: Locale, recent: Recent) -> None:
    """The balance of all DMAs together, their daily supply, and the trunk mains."""
    month = recent.month
    heading = locale.text("balance.heading", span=locale.span(month.first, month.last))
    page.heading(f"{locale.text('common.utility')} · {heading}")
    add_balance(page, locale, month, month.whole)
    _add_totals(page, locale, recent)
    add_trunks(page, locale, month)
    page.paragraph(locale.text("common.abbreviations"))


def _add_missing_data_notes(page: Page, locale: Locale, recent: Recent) -> None:
    if recent.last_published > recent.last:
        page.note(
            locale.text("overview.later_days", day=locale.day(recent.last), end=locale.day(recent.last_published))
        )
    step = (recent.last - recent.first).days
    present = [name for name in recent.week.districts if recent.last_day(name) == recent.last]
    if without_balance := [name for name in present if np.isnan(recent.daily(name, "supplied_m3")[step])]:
        names = locale.abridged(without_balance, _NAMES_SHOWN)
        page.note(locale.text("overview.no_balance_on", day=locale.day(recent.last), names=names))


def _add_totals(page: Page, locale: Locale, recent: Recent) -> None:
    place = {name: n for n, name in enumerate(recent.spans)}
    supplied_m3, real_m3 = (
        np.array([recent.daily(name, column) for name in place]).reshape(-1, len(recent.days))
        for column in ("supplied_m3", "real_losses_m3")
    )
    known = np.isfinite(supplied_m3)
    is_outermost = np.zeros_like(known)
    for span in (span for spans in recent.spans.values() for span in spans if span.settings.inflows):
        days = slice((span.first - recent.first).days, (span.last - recent.first).days + 1)
        is_outermost[place[span.district], days] = not span.zones
    usual_m3 = np.nansum(np.abs(supplied_m3), axis=1) / known.sum(axis=1).clip(1)
    counted = known & is_outermost
    drawn = counted.any(axis=0) & (usual_m3 @ counted >= _LEAST_COVERED_SHARE * (usual_m3 @ is_outermost))
    totals_m3 = (np.where(drawn, np.sum(m3, axis=0, where=counted), np.nan) for m3 in (supplied_m3, real_m3))
    add_daily_supply(page, locale, recent, place, *totals_m3)
    if drawn.any() and (is_outermost & ~known).any():
        page.paragraph(locale.text("overview.utility_days"))


def add_consumption(page: Page, lake: Lake, locale: Locale) -> None:
    """For a site with meter reads and no inflow."""
    read, filled, spread = map(lake.row_counts, CONSUMPTION_LAYERS)
    days: list[date] = []
    rows = 0
    for day in sorted(metered_days(lake).intersection(read | filled | spread), reverse=True)[:_CONSUMPTION_DAYS]:
        rows += read.get(day, 0) + filled.get(day, 0) + 24 * spread.get(day, 0)  # at most
        if days and (rows > _MOST_CONSUMPTION_ROWS or (days[0] - day).days >= _CONSUMPTION_DAYS):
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
    page.heading(f"{locale.text('use.heading')}, {locale.span(days[-1], days[0])}")
    page.figures(
        [
            Figure(locale.text("use.meters"), meters),
            locale.figure("use.mean", volume_m3.mean(), "daily"),
            locale.figure("use.measured", 100 * measured_m3.sum() / (volume_m3.sum() or np.nan), "percent"),
        ]
    )
    series = [
        Line(locale.text(key), daily["day"].to_numpy(), locale.convert(m3, "daily"))
        for key, m3 in (("use.all", volume_m3), ("data.measured", measured_m3))
    ]
    page.chart(locale.text("use.by_day"), series, unit=locale.unit("daily"), from_zero=True)
    bars = Bars("", [str(hour) for hour in hourly["hour"]], locale.convert(hourly["volume_m3"].to_numpy(), "flow"))
    page.chart(locale.text("use.by_hour"), [bars], unit=locale.unit("flow"))
