"""What pages and workbooks say of closed periods, and of what would have changed in them."""

import math
from collections.abc import Sequence
from datetime import date
from zoneinfo import ZoneInfo

from pipeline.lake import Lake
from pipeline.lake.closing import Closing, closed_periods
from pipeline.report.drawing.page import Page
from pipeline.report.locale import Locale, Quantity
from pipeline.report.sections.balance import INDICATORS
from schemas.tables.results import TERMS

# The label and the quantity of each column of `balance_monthly` that reports list. The table has the others too.
_FIGURES: dict[str, tuple[str, Quantity]] = {
    "days": ("balance.days", "plain"),
    **{f"{term}_m3": (f"term.{term}", "volume") for term in TERMS},
    **{name: (f"indicator.{name}", quantity) for name, quantity in INDICATORS.items()},
}
_ON_PAGES = ("days", "supplied_m3", "real_losses_m3", "non_revenue_m3", "ili", "real_losses_cost")
_MOST_PAGE_ROWS = 60  # Judgement: about two screens


def closed_remarks(locale: Locale, closings: Sequence[Closing], timezone: str) -> list[str]:
    """When and by whom each was closed, and with what warnings."""
    remarks = []
    for one in closings:
        day = locale.day(one.done_at.astimezone(ZoneInfo(timezone)).date())
        remarks.append(locale.text("closing.closed", period=one.period, day=day, account=one.done_by))
        if one.warnings:
            remarks.append(locale.text("closing.warned", period=one.period, warnings=one.warnings))
    return remarks


def changes_table(
    lake: Lake, locale: Locale, last: date = date.max, figures: Sequence[str] = tuple(_FIGURES), first: date = date.min
) -> tuple[list[str], list[list[object]]]:
    """What would have changed in the closed months from `first` to `last`, the latest first."""
    keys = ("closing.month", "common.district", "closing.figure", "closing.closed_value", "closing.current_value")
    rows: list[list[object]] = []
    for month, district, figure, *values in lake.rows(
        f"""SELECT month, district, figure, closed_value, current_value, change FROM {lake.table("closed_changes")}
        WHERE month BETWEEN $3 AND $1 AND list_contains($2, figure)
        ORDER BY month DESC, district, list_position($2, figure)""",
        [last, list(figures), first],
    ):
        key, quantity = _FIGURES[figure]
        converted = (locale.convert(math.nan if value is None else value, quantity) for value in values)
        rows.append([f"{month:%Y-%m}", district, locale.column(key, quantity), *converted])
    return [locale.text(key) for key in (*keys, "closing.change")], rows


def add_changes(page: Page, lake: Lake, locale: Locale, last: date = date.max, first: date = date.min) -> None:
    """The main figures that would have changed, if any would."""
    ((count,),) = lake.rows(
        f"SELECT count(*) FROM {lake.table('closed_changes')} WHERE month BETWEEN ? AND ?", [first, last]
    )
    if not count:
        return
    header, rows = changes_table(lake, locale, last, _ON_PAGES, first)
    page.heading(locale.text("closing.changes"))
    page.paragraph(f"{locale.text('closing.changes_remark')} {locale.text('closing.more', count=locale.count(count))}")
    if rows:
        page.table(header, rows[:_MOST_PAGE_ROWS], 2)


def add_changed_note(page: Page, lake: Lake, locale: Locale) -> None:
    if months := lake.rows(f"SELECT DISTINCT month FROM {lake.table('closed_changes')} ORDER BY month"):
        page.note(locale.text("closing.changed", months=", ".join(f"{month:%Y-%m}" for (month,) in months)))


def add_closed_periods(page: Page, lake: Lake, locale: Locale) -> None:
    if not (closings := closed_periods(lake)):
        return
    page.heading(locale.text("closing.heading"))
    page.table(
        [locale.text(f"closing.{key}") for key in ("period", "closed_on", "closed_by", "warnings")],
        [
            (one.period, one.done_at.astimezone(ZoneInfo(lake.timezone)).date(), one.done_by, one.warnings or "")
            for one in reversed(closings)
        ],
    )
    add_changes(page, lake, locale)
