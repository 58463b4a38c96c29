"""The sheets of a period's workbook. Each repeats the period and its missing days, as sheets get copied out alone."""

from collections.abc import Iterator

import pandas as pd

from pipeline.lake import Lake
from pipeline.report.annex import annex_table
from pipeline.report.balance_view import INDICATORS, missing_text
from pipeline.report.balances import Balances, Row
from pipeline.report.locale import Locale
from pipeline.report.xlsx import Sheet
from pipeline.site.folder import Site
from schemas.tables.results import TERMS

Cells = list[object]
Table = tuple[list[str], list[Cells]]

ASSUMPTIONS = (
    *("meter_under_registration_pct", "unauthorised_use_pct", "data_handling_error_pct", "unbilled_unmetered_pct"),
    *("leak_exponent", "night_hour", "night_use_m3_per_h", "service_length_m", "reconciliation", "condition"),
    *("production_cost_per_m3", "tariff_per_m3"),
)


def sheets(site: Site, lake: Lake, say: Locale, balances: Balances, ranking: pd.DataFrame) -> list[Sheet]:
    """`ranking` is `uncertainty_ranking` for the utility and then its districts."""
    title = f"{site.settings.name}, {say.span(balances.first, balances.last)}"
    status = f"{say('common.status')}: {say.code('status', balances.whole['status'])}."

    def sheet(key: str, table: Table, *remarks: str, has_total: bool = False) -> Sheet:
        texts = [status, *map(say, remarks)]
        return Sheet(
            say(key), *table, f"{say(key)}: {title}", texts, missing_text(say, balances, balances.whole), has_total
        )

    notes: list[Cells] = [
        [row_name(say, row), say.code("note", note), days]
        for row in balances.rows()
        for note, days in row["note_days"].items()
    ]
    return [
        sheet("period.balance", _balance(say, balances), "period.transfers", has_total=True),
        sheet("indicator.heading", _indicators(say, balances), has_total=True),
        sheet("period.inputs", _inputs(say, balances)),
        sheet("period.meters", _meters(site, lake, say, balances), "period.every_hour"),
        sheet("period.uncertainty", uncertainty_table(say, ranking)),
        sheet("period.assumptions", _assumptions(site, say, balances)),
        sheet("period.notes", ([say("common.district"), say("data.note"), say("data.days")], notes)),
        sheet("period.annex", annex_table(site, say, balances), "annex.title", "annex.remark"),
    ]


def row_name(say: Locale, row: Row) -> str:
    return row["district"] if isinstance(row["district"], str) else say("common.utility")


def uncertainty_table(say: Locale, ranking: pd.DataFrame) -> Table:
    variance = ranking["limit95_m3"] ** 2
    shares_pct = 100 * variance / variance.groupby(ranking["district"], dropna=False).transform("sum")
    header = [
        say("common.district"),
        say("period.input"),
        say.column("period.effect", "volume"),
        say.column("period.variance", "percent"),
    ]
    return header, [
        [row_name(say, row), say.code("source", row["source"]), say.convert(row["limit95_m3"], "volume"), share_pct]
        for row, share_pct in zip(ranking.to_dict("records"), shares_pct, strict=True)
    ]


def assumption(site: Site, say: Locale, name: str, key: str) -> tuple[object, str]:
    """Its value in a district, and whether that was set."""
    district = site.settings.district[name]
    value = getattr(district, key)
    origin = say("period.set" if key in district.model_fields_set else "period.default")
    return say.code("choice", value) if isinstance(value, str) else value, origin


def _lead(say: Locale, balances: Balances) -> Iterator[tuple[Row, Cells]]:
    for row in balances.rows():
        yield row, [row_name(say, row), say.code("status", row["status"]), int(row["days"]), int(row["missing_days"])]


def _lead_header(say: Locale) -> list[str]:
    return [say(key) for key in ("common.district", "common.status", "balance.days", "balance.missing_days")]


def _balance(say: Locale, balances: Balances) -> Table:
    columns = {f"{term}_m3": say(f"term.{term}") for term in TERMS}
    columns |= {
        f"{term}_limit95_m3": f"{say('balance.limit')}: {say(f'term.{term}')}"
        for term in ("real_losses", "non_revenue")
    }
    columns |= {
        "real_losses_top_down_m3": say("balance.top_down"),
        "real_losses_night_flow_m3": say("balance.night"),
        "gap_m3": say("balance.gap"),
    }
    header = _lead_header(say) + [f"{label} ({say.unit('volume')})" for label in columns.values()]
    return header, [lead + [say.convert(row[c], "volume") for c in columns] for row, lead in _lead(say, balances)]


def _indicators(say: Locale, balances: Balances) -> Table:
    header = _lead_header(say) + [
        say.column(f"indicator.{column}", quantity) for column, quantity in INDICATORS.items()
    ]
    header[5:5] = [say("indicator.ili_valid"), say("indicator.ili_band")]
    rows = []
    for row, cells in _lead(say, balances):
        cells += [say.convert(row[column], quantity) for column, quantity in INDICATORS.items()]
        cells[5:5] = [
            say("common.yes" if row["ili_valid"] else "common.no"),
            row["ili_band"] if row["ili"] >= 0 else None,
        ]
        rows.append(cells)
    return header, rows


def _inputs(say: Locale, balances: Balances) -> Table:
    volumes = [say.column(key, "volume") for key in ("period.as_measured", "period.reconciled", "balance.limit")]
    return [say("common.district"), say("period.term"), *volumes, say("period.origin")], [
        [
            row_name(say, row),
            say(f"term.{term}"),
            *(say.convert(row[f"{term}{suffix}_m3"], "volume") for suffix in ("_measured", "", "_limit95")),
            say.code("origin", row["origins"].get(term)),
        ]
        for row in balances.rows()
        for term in TERMS
    ]


def _meters(site: Site, lake: Lake, say: Locale, balances: Balances) -> Table:
    found = lake.rows(f"""SELECT sensor, fsum(value), 100 * avg(measured_share)
        FROM {lake.table("sensor_hours", balances.first, balances.last)} GROUP BY sensor""")
    totals = {tag: (None if m3 is None else say.convert(m3, "volume"), measured_pct) for tag, m3, measured_pct in found}
    header = [
        say("common.district"),
        say("common.sensor"),
        say("period.direction"),
        say.column("period.volume", "volume"),
    ]
    return [*header, say.column("data.measured", "percent"), say.column("period.accuracy", "percent")], [
        [name, tag, say(f"role.{role}"), *totals.get(tag, (None, None)), site.settings.sensor[tag].accuracy_pct]
        for name in balances.districts
        for role in ("inflows", "outflows")
        for tag in getattr(site.settings.district[name], role)
    ]


def _assumptions(site: Site, say: Locale, balances: Balances) -> Table:
    return [say(key) for key in ("common.district", "period.setting", "common.value", "period.origin")], [
        [name, say(f"setting.{key}"), *assumption(site, say, name, key)]
        for name in balances.districts
        for key in ASSUMPTIONS
    ]
