"""The sheets of a period's workbook. Each repeats the period and its missing days, as sheets get copied out alone.

Programs read these sheets, so their names, headers and cells keep the wording of `words/workbook.toml`.
"""

from collections import defaultdict
from datetime import date

import pandas as pd

from pipeline.daily.advice import read_advice
from pipeline.daily.periods.balance import PeriodBalance
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.report.figures.balances import Balances
from pipeline.report.locale import Locale
from pipeline.report.output.xlsx import Sheet
from pipeline.report.returns.system import System
from pipeline.report.returns.tables import returns
from pipeline.report.sections.advice import advice_table
from pipeline.report.sections.balance import INDICATORS, missing_text
from pipeline.site.folder import Site
from schemas.settings.district import District
from schemas.tables.results import TERMS

Cells = list[object]
Table = tuple[list[str], list[Cells]]

ASSUMPTIONS = (
    *("meter_under_registration_pct", "unauthorised_use_pct", "data_handling_error_pct", "unbilled_unmetered_pct"),
    *("leak_exponent", "night_hour", "night_use_m3_per_h", "service_length_m", "reconciliation", "condition"),
    *("production_cost_per_m3", "tariff_per_m3"),
)


def sheets(site: Site, lake: Lake, balances: Balances, ranking: pd.DataFrame, system: System) -> list[Sheet]:
    """`ranking` is `uncertainty_ranking` for the utility and then its districts."""
    locale = Locale(site.settings.report, for_workbook=True)
    title = f"{site.settings.name}, {locale.span(balances.first, balances.last)}"
    status = f"{locale.text('common.status')}: {locale.code('status', balances.whole.status)}."

    def sheet(key: str, table: Table, *remarks: str, has_total: bool = False) -> Sheet:
        texts = [status, *map(locale.text, remarks)]
        return Sheet(
            locale.text(key),
            *table,
            f"{locale.text(key)}: {title}",
            texts,
            missing_text(locale, balances, balances.whole),
            has_total,
        )

    notes: list[Cells] = [
        [district_label(locale, row.district), locale.code("note", note), days]
        for row in balances.rows()
        for note, days in balances.note_days[row.district].items()
    ]
    advice = read_advice(site, lake, balances.first, balances.last, balances.districts)
    return [
        sheet("period.balance", _balance(locale, balances), "period.transfers", has_total=True),
        sheet("indicator.heading", _indicators(locale, balances), has_total=True),
        *([sheet("trunk.title", _trunks(locale, balances), "trunk.remark")] if balances.trunks else []),
        sheet("period.inputs", _inputs(locale, balances)),
        sheet("period.meters", _meters(site, lake, locale, balances), "period.every_hour"),
        sheet("period.uncertainty", uncertainty_table(locale, ranking)),
        sheet("period.assumptions", _assumptions(site, locale, balances)),
        sheet(
            "period.notes",
            ([locale.text("common.district"), locale.text("data.note"), locale.text("data.days")], notes),
        ),
        *(
            sheet(regulator.sheet, (header, rows), regulator.title, regulator.remark)
            for regulator, header, rows in returns(locale, system, site.settings.report.returns)
        ),
        sheet("advice.title", advice_table(locale, advice), "advice.remark", "advice.money"),
    ]


def district_label(locale: Locale, district: object) -> str:
    """A DMA's name. Any kind of null stands for the whole utility."""
    return district if isinstance(district, str) else locale.text("common.utility")


def uncertainty_table(locale: Locale, ranking: pd.DataFrame) -> Table:
    variance = ranking["limit95_m3"] ** 2
    shares_pct = 100 * variance / variance.groupby(ranking["district"], dropna=False).transform("sum")
    header = [
        locale.text("common.district"),
        locale.text("period.input"),
        locale.column("period.effect", "volume"),
        locale.column("period.variance", "percent"),
    ]
    return header, [
        [district_label(locale, district), locale.code("source", source), locale.convert(limit_m3, "volume"), share_pct]
        for district, source, limit_m3, share_pct in zip(
            ranking["district"], ranking["source"], ranking["limit95_m3"], shares_pct, strict=True
        )
    ]


def assumptions(site: Site, locale: Locale, balances: Balances) -> dict[tuple[str, str], list[tuple[object, str]]]:
    """By DMA and setting: each value that it had in the period, and whether that was set, and from which day."""
    found: dict[tuple[str, str], list[tuple[object, str]]] = {
        (name, key): [] for name in balances.districts for key in ASSUMPTIONS
    }
    latest: dict[str, District] = {}
    for first, _, then in site.stretches(balances.first, balances.last):
        for name in balances.districts.keys() & then.settings.district.keys():
            district, before = then.settings.district[name], latest.get(name)
            latest[name] = district
            for key in () if district is before else ASSUMPTIONS:
                value = getattr(district, key)
                origin = locale.text("period.set" if key in district.model_fields_set else "period.default")
                if before is not None:
                    if value == getattr(before, key):
                        continue
                    origin = locale.text("period.from", origin=origin, day=locale.day(first))
                found[name, key].append((locale.code("choice", value) if isinstance(value, str) else value, origin))
    return found


def _leading_header(locale: Locale) -> list[str]:
    return [locale.text(key) for key in ("common.district", "common.status", "balance.days", "balance.missing_days")]


def _leading_cells(locale: Locale, row: PeriodBalance) -> Cells:
    return [district_label(locale, row.district), locale.code("status", row.status), row.days, row.missing_days]


def _balance(locale: Locale, balances: Balances) -> Table:
    with_limit = ("real_losses", "non_revenue")
    labels = [
        *(locale.text(f"term.{term}") for term in TERMS),
        *(f"{locale.text('balance.limit')}: {locale.text(f'term.{term}')}" for term in with_limit),
        *(locale.text(f"balance.{key}") for key in ("top_down", "night", "gap", "low95", "high95")),
    ]
    rows = []
    for row in balances.rows():
        volumes_m3 = [
            *(row.terms[term].volume_m3 for term in TERMS),
            *(row.terms[term].limit95_m3 for term in with_limit),
            *(row.real_losses_top_down_m3, row.real_losses_night_flow_m3, row.gap_m3),
            *(row.real_losses_low95_m3, row.real_losses_high95_m3),
        ]
        rows.append([*_leading_cells(locale, row), *(locale.convert(m3, "volume") for m3 in volumes_m3)])
    return _leading_header(locale) + [f"{label} ({locale.unit('volume')})" for label in labels], rows


def _trunks(locale: Locale, balances: Balances) -> Table:
    keys = ("trunk.remainder", "trunk.limit", "term.real_losses", "trunk.limit", "balance.low95", "balance.high95")
    header = [locale.text("trunk.zone"), locale.text("balance.days"), *(locale.column(key, "volume") for key in keys)]
    rows: list[Cells] = []
    for zone, trunk in balances.trunks.items():
        volumes_m3 = [
            *(trunk.supplied_m3, trunk.supplied_limit95_m3, trunk.real_losses_m3, trunk.real_losses_limit95_m3),
            *(trunk.real_losses_low95_m3, trunk.real_losses_high95_m3),
        ]
        rows.append([zone, trunk.days, *(locale.convert(m3, "volume") for m3 in volumes_m3)])
    return header, rows


def _indicators(locale: Locale, balances: Balances) -> Table:
    ili_label, *labels = (locale.column(f"indicator.{name}", quantity) for name, quantity in INDICATORS.items())
    header = [
        *_leading_header(locale),
        ili_label,
        locale.text("indicator.ili_valid"),
        locale.text("indicator.ili_band"),
        *labels,
    ]
    rows = []
    for row in balances.rows():
        ili, *values = (locale.convert(getattr(row, name), quantity) for name, quantity in INDICATORS.items())
        validity = locale.text("common.yes" if row.ili_valid else "common.no")
        rows.append([*_leading_cells(locale, row), ili, validity, row.ili_band, *values])
    return header, rows


def _inputs(locale: Locale, balances: Balances) -> Table:
    volumes = [locale.column(key, "volume") for key in ("period.as_measured", "period.reconciled", "balance.limit")]
    return [locale.text("common.district"), locale.text("period.term"), *volumes, locale.text("period.origin")], [
        [
            district_label(locale, row.district),
            locale.text(f"term.{name}"),
            *(locale.convert(m3, "volume") for m3 in (term.measured_m3, term.volume_m3, term.limit95_m3)),
            locale.code("origin", balances.origins[row.district].get(name)),
        ]
        for row in balances.rows()
        for name, term in row.terms.items()
        if name in TERMS
    ]


def _meters(site: Site, lake: Lake, locale: Locale, balances: Balances) -> Table:
    """A row for each run of days on which a meter served a DMA with one accuracy."""
    spans: dict[tuple[str, str, str, float], list[tuple[date, date]]] = defaultdict(list)
    for first, last, then in site.stretches(balances.first, balances.last):
        for name in balances.districts.keys() & then.settings.district.keys():
            for role in ("inflows", "outflows"):
                for tag in getattr(then.settings.district[name], role):
                    own = spans[name, role, tag, then.settings.sensor[tag].accuracy_pct]
                    continues = own and own[-1][1] == shift(first, -1)
                    own.append((own.pop()[0] if continues else first, last))
    totals = {
        (span, tag): (None if m3 is None else locale.convert(m3, "volume"), measured_pct)
        for span in {span for own in spans.values() for span in own}
        for tag, m3, measured_pct in lake.rows(f"""SELECT sensor, fsum(value), 100 * avg(measured_share)
            FROM {lake.table("sensor_hours", *span)} GROUP BY sensor""")
    }
    order = {name: n for n, name in enumerate(balances.districts)}
    header = [
        locale.text("common.district"),
        locale.text("common.sensor"),
        locale.text("period.direction"),
        locale.column("period.volume", "volume"),
    ]
    return [*header, locale.column("data.measured", "percent"), locale.column("period.accuracy", "percent")], [
        [name, tag, locale.text(f"role.{role}"), *totals.get((span, tag), (None, None)), accuracy_pct]
        for name, role, tag, accuracy_pct in sorted(spans, key=lambda key: (order[key[0]], key[1]))
        for span in spans[name, role, tag, accuracy_pct]
    ]


def _assumptions(site: Site, locale: Locale, balances: Balances) -> Table:
    return [locale.text(key) for key in ("common.district", "period.setting", "common.value", "period.origin")], [
        [name, locale.text(f"setting.{key}"), value, origin]
        for (name, key), values in assumptions(site, locale, balances).items()
        for value, origin in values
    ]
