"""The workbook and the print page of a period."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import pandas as pd

from pipeline.console import log
from pipeline.daily.periods.sums import uncertainty_ranking
from pipeline.lake import Lake
from pipeline.lake.closing import Closing, closed_periods
from pipeline.lake.published import read_published
from pipeline.report.figures.balances import read_balances, with_details
from pipeline.report.locale import Locale
from pipeline.report.output.files import write_whole
from pipeline.report.output.xlsx import Sheet, workbook_bytes
from pipeline.report.periods.filed import filed_reports
from pipeline.report.periods.period_names import period_name
from pipeline.report.periods.print_page import print_page
from pipeline.report.periods.stale import record_written
from pipeline.report.periods.workbook import sheets
from pipeline.report.returns.from_site import read_system
from pipeline.report.sections.balance import missing_text
from pipeline.report.sections.closing import add_changes, changes_table, closed_remarks
from pipeline.site.folder import Site
from schemas.errors import SettingsError
from schemas.settings.report import Report


def write_period(site: Site, first: date, last: date) -> list[Path]:
    """Write the reports for the days from `first` to `last` into `reports/`, and give their paths.

    A period with no balance at all gets a warning and no file.
    """
    if first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    name = f"balance-{period_name(first, last, site.settings.report.fiscal_year_start_month)}"
    with read_published(site) as (shown, lake):
        files = filed_reports(site, lake, first, last) or period_files(shown, lake, first, last)
        paths = {site.reports / f"{name}.{suffix}": content for suffix, content in files.items()}
        for path, content in paths.items():
            write_whole(path, content)
        if paths:
            record_written(site, lake, name, first, last)
    return list(paths)


def period_files(site: Site, lake: Lake, first: date, last: date, closing: Closing | None = None) -> dict[str, bytes]:
    """By suffix. `site` and `lake` are those of `read_published`, and `closing` is one that is under way."""
    balances = read_balances(site, lake, first, last)
    if not balances.whole.days:
        days = lake.days("balance")
        held = f"The site's days run from {days[0]} to {days[-1]}." if days else "Run the site first."
        log.warning("No DMA has a balance from %s to %s, so that period gets no report. %s", first, last, held)
        return {}
    if not closing and (missing := missing_text(Locale(Report()), balances, balances.whole)):
        log.warning("%s", missing)  # a closing gives this among its own warnings
    balances = with_details(lake, balances)
    system = read_system(site, lake, balances)
    whole, districts = (
        # Rounded, so that equal sources keep one order.
        uncertainty_ranking(lake, first, last, whole=whole, spans=balances.spans)
        .round(6)
        .sort_values(["district", "limit95_m3", "source"], ascending=[True, False, True])
        for whole in (True, False)
    )
    closings = [one for one in closed_periods(lake) if one.overlaps(first, last)]
    closings += [closing] if closing else []
    locale = Locale(site.settings.report)
    page = print_page(site, locale, balances, whole, system, closed_remarks(locale, closings, lake.timezone))
    add_changes(page, lake, locale, last)
    book = sheets(site, lake, balances, pd.concat([whole, districts], ignore_index=True), system)
    return {
        "xlsx": workbook_bytes(_with_closings(site, lake, book, closings, last)),
        "html": page.html().encode("utf-8", "replace"),
    }


def _with_closings(site: Site, lake: Lake, book: list[Sheet], closings: list[Closing], last: date) -> list[Sheet]:
    """Each sheet says what is closed, in its first remark so that no row moves. A last sheet lists the changes."""
    locale = Locale(site.settings.report, for_workbook=True)
    if closed := closed_remarks(locale, closings, lake.timezone):
        book = [replace(one, remarks=[" ".join([*one.remarks[:1], *closed]), *one.remarks[1:]]) for one in book]
    header, rows = changes_table(lake, locale, last)
    name, remark = locale.text("closing.changes"), locale.text("closing.changes_remark")
    return [*book, Sheet(name, header, rows, f"{name}: {site.settings.name}", [remark])] if rows else book
