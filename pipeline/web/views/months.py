"""Each month's and year's figures, its workbook and print page, and closing and reopening it."""

import threading
from dataclasses import replace
from datetime import date
from math import isnan
from typing import NamedTuple

from markupsafe import Markup
from starlette.responses import Response

from pipeline.daily.periods.balance import PeriodBalance
from pipeline.daily.periods.sums import utility_balance
from pipeline.days import month_end
from pipeline.ingest.inbox import inbox_files
from pipeline.lake.closing import Closing, closed_periods
from pipeline.lake.published import published_site
from pipeline.orchestration.closing import Unsettled, is_over, preview_closing
from pipeline.report.drawing.formats import UNKNOWN, month_text
from pipeline.report.drawing.page import Numeric
from pipeline.report.locale import Locale
from pipeline.report.periods.filed import filed_reports
from pipeline.report.periods.period import period_files
from pipeline.report.periods.period_names import parse_period, period_name
from pipeline.report.sections.closing import add_changes, closed_remarks
from pipeline.web.jobs.closing import Close, Reopen
from pipeline.web.jobs.starting import start
from pipeline.web.pages.forms import Field, action_form, hidden, view_form
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.reports import report_response
from pipeline.web.visits.kept_reads import is_edited
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import SettingsError

_REGULATORS = ("es", "it", "uk", "us")
_building = threading.Lock()  # one workbook at a time, as a large site's takes much memory


class Period(NamedTuple):
    name: str
    first: date
    last: date

    def label(self, locale: Locale) -> str:
        if self.last == month_end(self.first):
            return month_text(self.first, locale.language)
        return locale.text("months.fiscal_year" if self.name.startswith("FY") else "months.year", year=self.last.year)


def _named(visit: Visit, text: str) -> Period:
    fiscal_start_month = visit.site.settings.report.fiscal_year_start_month
    try:
        first, last = parse_period(text, fiscal_start_month)
    except SettingsError:
        raise NotFoundError(visit.locale.text("months.not_a_period", given=text)) from None
    return Period(period_name(first, last, fiscal_start_month), first, last)


def show_months(visit: Visit) -> WebPage:
    """One year at a time, so that a long history costs nothing."""
    locale, lake = visit.locale, visit.lake
    page = WebPage(visit, locale.text("nav.months"), locale.text("common.utility"), section="months")
    page.uses("months.css")
    if not (months := sorted({day.replace(day=1) for day in lake.days("balance")}, reverse=True)):
        page.note(locale.text("months.none"))
        page.add(part("frame.buttons", [(locale.text("nav.runs"), "/runs")]))
        return page
    years = list(dict.fromkeys(str(month.year) for month in months))
    year = _named(visit, visit.choice("year", years))
    if len(years) > 1:
        page.add(part("months.years", [(one, visit.here(year=one), one == year.name) for one in years]))
    # Today's settings lie over the last run's days, so a DMA that was renamed since would lack them all.
    if is_edited(visit):
        page.note(locale.text("months.edited"))
    periods = _periods_of(visit, year, months)
    _add_periods(page, periods, with_links=True)
    page.paragraph(locale.text("months.about"))
    for remark in closed_remarks(locale, _closings_within(visit, year), lake.timezone):
        page.paragraph(remark)
    add_changes(page, lake, locale, year.last, year.first)
    page.heading(locale.text("months.for_regulator"))
    fields = [
        Field("period", locale.text("closing.period"), options={one.name: one.label(locale) for one in periods}),
        Field(
            "returns",
            locale.text("months.regulator"),
            options={r: locale.text(f"months_return.{r}") for r in _REGULATORS},
        ),
    ]
    page.add(view_form("/months/workbook", locale.text("months.download"), fields))
    page.add(part("frame.buttons", [(locale.text("reports.title"), "/report")]))
    return page


def _periods_of(visit: Visit, year: Period, months: list[date]) -> list[Period]:
    """Its months within the site's history, even one with no balance; itself; and the fiscal years that touch it."""
    own = [_named(visit, f"{year.name}-{number}") for number in range(12, 0, -1)]
    own = [one for one in own if months[-1] <= one.first <= months[0]]
    fiscal = [_named(visit, f"FY{last_year}") for last_year in (year.last.year + 1, year.last.year)]
    touching = [one for one in fiscal if any(one.first <= month.first <= one.last for month in own)]
    return list(dict.fromkeys([*own, year, *touching]))


def _add_periods(page: WebPage, periods: list[Period], *, with_links: bool) -> None:
    visit, locale, lake = page.visit, page.visit.locale, page.visit.lake
    closings = closed_periods(lake)
    changed = [month for (month,) in lake.rows(f"SELECT DISTINCT month FROM {lake.table('closed_changes')}")]
    header = [
        locale.text("closing.period"),
        locale.column("term.supplied", "volume"),
        locale.column("term.real_losses", "volume"),
        locale.column("indicator.non_revenue_pct", "percent"),
        "ILI",
        locale.text("months.missing_days"),
        locale.text("common.status"),
        locale.text("months.closing"),
    ]
    rows, ili_remarks = [], []
    for period in periods:
        whole = _whole(visit, period)
        is_ili_invalid = not isnan(whole.ili) and not whole.ili_valid
        ili_remarks.append(locale.text("figure.ili_invalid") if is_ili_invalid else None)
        has_changed = any(period.first <= month <= period.last for month in changed)
        rows.append(
            [
                page.linked(period.label(locale), page.origin_address(None, period.first, period.last)),
                *(
                    locale.number(whole.terms[t].volume_m3, "volume", whole.terms[t].spread_m3)
                    for t in ("supplied", "real_losses")
                ),
                locale.number(whole.non_revenue_pct, "percent"),
                Numeric(locale.number(whole.ili) + "*" * is_ili_invalid).standing_for(whole.ili),
                locale.count(whole.missing_days),
                locale.code("status", whole.status) if whole.days else UNKNOWN,
                _closing_state(locale, period, closings, has_changed),
            ]
        )
    links = [_links(visit, period, closings) if with_links else [] for period in periods]
    page.add(part("months.periods", header, zip(rows, links, strict=True)))
    page.offer(  # a number in a file cannot carry the asterisk
        [*header, locale.text("data.note")],
        ([*row, remark] for row, remark in zip(rows, ili_remarks, strict=True)),
    )
    if any(ili_remarks):
        page.paragraph(f"* {locale.text('figure.ili_invalid')}.")


def _whole(visit: Visit, period: Period) -> PeriodBalance:
    return visit.kept(
        ("period", period), lambda: utility_balance(visit.published, visit.lake, period.first, period.last)
    )


def _closings_within(visit: Visit, period: Period) -> list[Closing]:
    return [one for one in closed_periods(visit.lake) if one.overlaps(period.first, period.last)]


def _closed_by(period: Period, closings: list[Closing]) -> Closing | None:
    """The longest closed period that holds all of it, which is the one to reopen first."""
    around = [one for one in closings if one.holds(period.first) and one.holds(period.last)]
    return max(around, key=lambda one: one.last_day - one.first_day, default=None)


def _is_itself(period: Period, closing: Closing) -> bool:
    return (closing.first_day, closing.last_day) == (period.first, period.last)


def _closing_state(locale: Locale, period: Period, closings: list[Closing], has_changed: bool) -> Markup:
    if (closing := _closed_by(period, closings)) is None:
        is_partly = any(one.overlaps(period.first, period.last) for one in closings)
        state = locale.text("months.partly_closed" if is_partly else "months.open")
    else:
        state = locale.text(
            "months.closed" if _is_itself(period, closing) else "months.closed_with", period=closing.period
        )
    return part("months.state", state, closing is not None, locale.text("months.changed") if has_changed else "")


def _links(visit: Visit, period: Period, closings: list[Closing]) -> list[tuple[str, str]]:
    if not _whole(visit, period).days:
        return []
    paths = {"workbook": "/months/workbook", "print": "/months/print"}
    if visit.user.may_act and (closing := _closed_by(period, closings)):
        paths |= {"ask_reopen": "/month"} if _is_itself(period, closing) else {}
    elif visit.user.may_act and is_over(visit.site, period.last):
        paths["ask_close"] = "/month"
    return [(visit.locale.text(f"months.{key}"), address(path, period=period.name)) for key, path in paths.items()]


def show_month(visit: Visit) -> WebPage:
    """What closing or reopening it would mean, and the one button that does it."""
    locale, period = visit.locale, _named(visit, visit.text("period"))
    page = WebPage(visit, period.label(locale), locale.span(period.first, period.last), section="months")
    page.uses("months.css")
    _add_periods(page, [period], with_links=False)
    if closing := _closed_by(period, closed_periods(visit.lake)):
        _ask_to_reopen(page, period, closing)
    elif not _whole(visit, period).days:
        page.note(locale.text("months.no_balance", period=period.name))
    elif not is_over(visit.site, period.last):
        page.note(locale.text("months.not_over", day=locale.day(period.last)))
    else:
        _ask_to_close(page, period)
    page.add(part("frame.buttons", [(locale.text("months.back"), "/months")]))
    return page


def _ask_to_close(page: WebPage, period: Period) -> None:
    visit, locale = page.visit, page.visit.locale
    page.heading(locale.text("months.close_question", period=period.label(locale)))
    page.paragraph(locale.text("months.about_closing"))
    unsettled = _unsettled(visit, period)
    for key, count in {"missing": unsettled.missing_days, "provisional": unsettled.provisional_days}.items():
        if count:
            page.note(locale.text(f"months.warn_{key}", count=locale.count(count)))
    if unsettled.pending:
        page.note(locale.text("months.warn_pending", changes="; ".join(unsettled.pending)))
    button = locale.text("months.close_anyway" if unsettled.warnings() else "months.close", period=period.label(locale))
    page.add(action_form(visit, "/months/close", button, hidden(period=period.name)))


def _unsettled(visit: Visit, period: Period) -> Unsettled:
    """It also rests on the inbox, whose files may be waiting for a run."""
    site = visit.site
    version = visit.stamps, tuple((file.name, *file.stamp) for file in inbox_files(site))
    return visit.served.kept(("unsettled", period), version, lambda: preview_closing(site, period.first, period.last))


def _ask_to_reopen(page: WebPage, period: Period, closing: Closing) -> None:
    visit, locale = page.visit, page.visit.locale
    for remark in closed_remarks(locale, [closing], visit.lake.timezone):
        page.paragraph(remark)
    add_changes(page, visit.lake, locale, period.last, period.first)
    if not _is_itself(period, closing):
        page.note(locale.text("months.reopen_first", period=closing.period))
        return
    page.heading(locale.text("months.reopen_question", period=period.label(locale)))
    page.paragraph(locale.text("months.about_reopening"))
    button = locale.text("months.reopen", period=period.label(locale))
    page.add(action_form(visit, "/months/reopen", button, hidden(period=period.name)))


def close(visit: Visit) -> Done:
    return start(visit, Close(*_named(visit, visit.text("period")), visit.user.name))


def reopen(visit: Visit) -> Done:
    return start(visit, Reopen(*_named(visit, visit.text("period")), visit.user.name))


def _period_file(visit: Visit, suffix: str) -> Response:
    """The very file that was kept on closing, unless another language, units or sheets are wanted."""
    (name, first, last), report, lake = _named(visit, visit.text("period")), visit.locale.settings, visit.lake
    if visit.text("returns"):
        report = report.model_copy(update={"returns": (visit.choice("returns", _REGULATORS),)})
    site = replace(visit.site, settings=visit.site.settings.model_copy(update={"report": report}))
    with _building:
        files = filed_reports(site, lake, first, last) or period_files(published_site(site, lake), lake, first, last)
    if not files:
        raise NotFoundError(visit.locale.text("months.no_balance", period=name))
    return report_response(f"balance-{name}.{suffix}", files[suffix])


ROUTES = [
    view("/months", show_months),
    view("/month", show_month),
    view("/months/workbook", lambda visit: _period_file(visit, "xlsx")),
    view("/months/print", lambda visit: _period_file(visit, "html")),
    action("/months/close", close),
    action("/months/reopen", reopen),
]
