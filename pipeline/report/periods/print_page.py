"""A period's balance on one page that prints well, with room to sign it."""

from collections.abc import Sequence
from math import isnan

import pandas as pd

from pipeline.daily.periods.balance import PeriodBalance
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Numeric, Page
from pipeline.report.figures.balances import Balances
from pipeline.report.locale import Locale
from pipeline.report.periods.workbook import ASSUMPTIONS, assumptions, district_label, uncertainty_table
from pipeline.report.returns.system import System
from pipeline.report.returns.tables import returns
from pipeline.report.sections.balance import add_balance, missing_text
from pipeline.report.sections.zones import add_trunks
from pipeline.site.folder import Site

_MOST_SOURCES = 5  # of uncertainty; the workbook has them all
_MOST_DISTRICT_BALANCES = 20  # beyond this the table of districts stands for them


def print_page(
    site: Site, locale: Locale, balances: Balances, ranking: pd.DataFrame, system: System, remarks: Sequence[str] = ()
) -> Page:
    """`ranking` is `uncertainty_ranking` for the utility. The `remarks` come first."""
    page = Page(
        locale.text("period.title", name=site.settings.name),
        locale.span(balances.first, balances.last),
        locale.language,
    )
    page.bullets(remarks)
    page.heading(locale.text("common.utility"))
    add_balance(page, locale, balances, balances.whole)
    page.heading(locale.text("period.by_district"))
    _add_districts(page, locale, balances)
    add_trunks(page, locale, balances)
    page.heading(locale.text("period.uncertainty"))
    header, rows = uncertainty_table(locale, ranking)
    page.table(header[1:], [row[1:] for row in rows[:_MOST_SOURCES]], [None, None, 0])
    page.heading(locale.text("period.assumptions"))
    _add_assumptions(page, site, locale, balances)
    for regulator, header, rows in returns(locale, system, site.settings.report.returns):
        page.heading(locale.text(regulator.title))
        page.paragraph(f"{locale.text(regulator.remark)} {missing_text(locale, balances, balances.whole)}")
        page.table(header, rows)
    page.paragraph(locale.text("common.abbreviations"))
    page.add(part("signatures", [locale.text(f"period.{key}") for key in ("prepared", "approved", "signed_on")]))
    if 1 < len(balances.districts) <= _MOST_DISTRICT_BALANCES:
        for name, row in balances.districts.items():
            page.heading(f"{locale.text('common.district')} {name}")
            add_balance(page, locale, balances, row)
    return page


def _add_districts(page: Page, locale: Locale, balances: Balances) -> None:
    terms = ("supplied", "authorised", "apparent_losses", "real_losses")
    header = [
        locale.text("common.district"),
        locale.text("balance.missing_days"),
        *(locale.column(f"term.{term}", "volume") for term in terms),
    ]
    header += [locale.column("indicator.non_revenue_pct", "percent"), "ILI", locale.text("common.status")]
    rows = [
        [
            district_label(locale, row.district),
            row.missing_days,
            *(locale.number(row.terms[term].volume_m3, "volume", row.terms[term].spread_m3) for term in terms),
            locale.number(row.non_revenue_pct, "percent"),
            Numeric(locale.number(row.ili) + ("*" if _has_invalid_ili(row) else "")),
            locale.code("status", row.status),
        ]
        for row in [*balances.districts.values(), balances.whole]
    ]
    page.table(header, rows, style="totalled")
    footnote = f" * {locale.text('figure.ili_invalid')}." if any(map(_has_invalid_ili, balances.rows())) else ""
    page.paragraph(locale.text("period.transfers") + footnote)


def _has_invalid_ili(row: PeriodBalance) -> bool:
    return not isnan(row.ili) and not row.ili_valid


def _add_assumptions(page: Page, site: Site, locale: Locale, balances: Balances) -> None:
    rows, values = [], assumptions(site, locale, balances)
    for key in ASSUMPTIONS:
        found = {value for name in balances.districts for value in values[name, key]}
        value, origin = found.pop() if len(found) == 1 else ("", locale.text("period.varies"))
        if value is not None:
            rows.append([locale.text(f"setting.{key}"), value, origin])
    page.table([locale.text("period.setting"), locale.text("common.value"), locale.text("period.origin")], rows)
    if notes := balances.note_days[None]:
        page.table(
            [locale.text("data.note"), locale.text("data.days")],
            [(locale.code("note", note), days) for note, days in notes.items()],
        )
