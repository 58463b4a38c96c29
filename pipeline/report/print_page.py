"""A period's balance on one page that prints well, with room to sign it."""

import pandas as pd

from pipeline.report.annex import annex_table
from pipeline.report.balance_view import add_balance, missing_text
from pipeline.report.balances import Balances
from pipeline.report.locale import Locale
from pipeline.report.markup import part
from pipeline.report.page import Numeric, Page
from pipeline.report.workbook import ASSUMPTIONS, assumption, row_name, uncertainty_table
from pipeline.site.folder import Site

_MOST_SOURCES = 5
_MOST_DISTRICT_BALANCES = 20  # beyond this the table of districts stands for them


def print_page(site: Site, say: Locale, balances: Balances, ranking: pd.DataFrame) -> Page:
    """`ranking` is `uncertainty_ranking` for the utility."""
    page = Page(say("period.title", name=site.settings.name), say.span(balances.first, balances.last), say.language)
    page.heading(say("common.utility"))
    add_balance(page, say, balances, balances.whole)
    page.heading(say("period.by_district"))
    _add_districts(page, say, balances)
    page.heading(say("period.uncertainty"))
    header, rows = uncertainty_table(say, ranking)
    page.table(header[1:], [row[1:] for row in rows[:_MOST_SOURCES]], [None, None, 0])
    page.heading(say("period.assumptions"))
    _add_assumptions(page, site, say, balances)
    page.heading(say("annex.title"))
    page.paragraph(f"{say('annex.remark')} {missing_text(say, balances, balances.whole)}")
    page.table(*annex_table(site, say, balances))
    page.add(part("signatures", [say(f"period.{key}") for key in ("prepared", "approved", "signed_on")]))
    if 1 < len(balances.districts) <= _MOST_DISTRICT_BALANCES:
        for name, row in balances.districts.items():
            page.heading(f"{say('common.district')} {name}")
            add_balance(page, say, balances, row)
    return page


def _add_districts(page: Page, say: Locale, balances: Balances) -> None:
    terms = ("supplied", "authorised", "apparent_losses", "real_losses")
    header = [
        say("common.district"),
        say("balance.missing_days"),
        *(say.column(f"term.{term}", "volume") for term in terms),
    ]
    header += [say.column("indicator.non_revenue_pct", "percent"), "ILI", say("common.status")]
    rows = [
        [
            row_name(say, row),
            int(row["missing_days"]),
            *(say.number(row[f"{term}_m3"], "volume", row[f"{term}_limit95_m3"]) for term in terms),
            say.number(row["non_revenue_pct"], "percent"),
            Numeric(say.number(row["ili"]) + "*" * (row["ili"] == row["ili"] and not row["ili_valid"])),
            say.code("status", row["status"]),
        ]
        for row in [*balances.districts.values(), balances.whole]
    ]
    page.table(header, rows, style="totalled")
    page.paragraph(
        say("period.transfers") + f" * {say('figure.ili_invalid')}." * any(str(row[-2]).endswith("*") for row in rows)
    )


def _add_assumptions(page: Page, site: Site, say: Locale, balances: Balances) -> None:
    rows = []
    for key in ASSUMPTIONS:
        found = {assumption(site, say, name, key) for name in balances.districts}
        value, origin = found.pop() if len(found) == 1 else ("", say("period.varies"))
        if value is not None:
            rows.append([say(f"setting.{key}"), value, origin])
    page.table([say("period.setting"), say("common.value"), say("period.origin")], rows)
    if notes := balances.whole["note_days"]:
        page.table(
            [say("data.note"), say("data.days")], [(say.code("note", note), days) for note, days in notes.items()]
        )
