"""The workbook and the print page of a period."""

from datetime import date
from pathlib import Path

import pandas as pd

from pipeline.console import log
from pipeline.daily.periods import uncertainty_ranking
from pipeline.lake import read_lake
from pipeline.report.balance_view import missing_text
from pipeline.report.balances import read_balances, with_details
from pipeline.report.files import write_whole
from pipeline.report.locale import Locale
from pipeline.report.period_names import period_name
from pipeline.report.print_page import print_page
from pipeline.report.workbook import sheets
from pipeline.report.xlsx import workbook_bytes
from pipeline.site.folder import Site
from schemas.errors import SettingsError
from schemas.settings.report import Report


def write_period(site: Site, first: date, last: date) -> list[Path]:
    """Write the reports for the days from `first` to `last` into `reports/`, and give their paths.

    A period with no balance at all gets a warning and no file.
    """
    if first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    locale = Locale(site.settings.report)
    with read_lake(site) as lake:
        balances = read_balances(site, lake, first, last)
        if not balances.whole.days:
            days = lake.days("balance")
            held = f"The site's days run from {days[0]} to {days[-1]}." if days else "Run the site first."
            log.warning("No DMA has a balance from %s to %s, so that period gets no report. %s", first, last, held)
            return []
        balances = with_details(lake, balances)
        whole, districts = (
            # Rounded, so that equal sources keep one order.
            uncertainty_ranking(lake, first, last, whole=whole)
            .round(6)
            .sort_values(["district", "limit95_m3", "source"], ascending=[True, False, True])
            for whole in (True, False)
        )
        book = workbook_bytes(sheets(site, lake, balances, pd.concat([whole, districts], ignore_index=True)))
    if missing := missing_text(Locale(Report()), balances, balances.whole):
        log.warning("%s", missing)
    name = f"balance-{period_name(first, last, site.settings.report.fiscal_year_start_month)}"
    paths = [site.reports / f"{name}.{suffix}" for suffix in ("xlsx", "html")]
    write_whole(paths[0], book)
    print_page(site, locale, balances, whole).write(paths[1])
    return paths
