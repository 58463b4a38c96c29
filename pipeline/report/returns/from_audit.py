"""The returns of an audit's systems, each on a sheet that lists one system after another."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.report.figures.balances import SUBTOTALS
from pipeline.report.locale import Locale
from pipeline.report.output.xlsx import Sheet
from pipeline.report.returns.system import System, Year
from pipeline.report.returns.tables import returns
from schemas.settings.report import Report
from schemas.tables.results import TERMS
from twin.losses.ledger import Ledger, terms

_DAYS_OF_A_YEAR = (365, 366)


def return_sheets(
    rows: pd.DataFrame, inputs: Sequence[tuple[Mapping[str, Any], Ledger]], chosen: Sequence[str]
) -> list[Sheet]:
    """`rows` are the audit's results. `inputs` has, for each, the quantities that were given and its closed balance."""
    locale = Locale(Report(), for_workbook=True)
    systems = [_system(locale, row, *own) for row, own in zip(rows.to_dict("records"), inputs, strict=True)]
    years = [given.get("year", math.nan) for given, _ in inputs]
    labels = [
        one.name if math.isnan(year) else f"{one.name}, {year:g}" for one, year in zip(systems, years, strict=True)
    ]
    tables = [returns(locale, system, chosen) for system in _with_earlier_years(systems, years)]
    return [
        Sheet(
            locale.text(regulator.sheet),
            [locale.text("returns.system"), *header],
            [[label, *row] for label, own in zip(labels, tables, strict=True) for row in own[n].rows],
            locale.text(regulator.title),
            [locale.text("returns.audit_remark")],
        )
        for n, (regulator, header, _) in enumerate(tables[0])
    ]


def _system(locale: Locale, row: Mapping[Any, Any], given: Mapping[str, Any], ledger: Ledger) -> System:
    def number(name: str) -> float:
        return float(given.get(name, math.nan))

    days, connections = row["days"], number("connections")
    volumes = {term: Term(row[f"{term}_m3"], row[f"{term}_limit95_m3"]) for term in TERMS}
    volumes |= {name: _subtotal(ledger, parts) for name, parts in SUBTOTALS.items()}
    results = {field.name: row[field.name] for field in fields(PeriodBalance) if field.name in row}
    balance = PeriodBalance(
        **results,
        district=None,
        missing_days=0,
        terms=volumes,
        mains_km=number("mains_km"),
        connections=connections,
        pressure_m=number("pressure_m"),
        real_losses_cost=row["real_losses_m3"] * number("production_cost_per_m3"),
        apparent_losses_cost=row["apparent_losses_m3"] * number("tariff_per_m3"),
    )
    reasons = {
        "apparent_losses": "apparent_losses" not in given and "lacks.apparent_losses",
        "reads": "billed_metered" not in given and "lacks.billed_metered",
        "gap": "real_losses" not in given and "lacks.second_estimate",
        "year_0": days not in _DAYS_OF_A_YEAR and "lacks.audit_years",
        "fraud": "lacks.fraud",
        "nights": "lacks.nights",
    }
    return System(
        name=row["name"],
        balance=balance,
        currency=locale.text("returns.currency"),
        connection_days=connections * days,
        mains_km_days=balance.mains_km * days,
        private_pipe_km_days=connections * days * given.get("service_length_m", 0) / 1000,
        connection_length_m=number("connection_length_m"),
        fraud_m3=math.nan,
        population=number("population"),
        supply_zones=given.get("supply_zone", ""),
        supplied_m3_per_day=row["supplied_m3"] / days,
        real_losses_m3_per_day=row["real_losses_m3"] / days,
        supply_pipes_m3_per_day=connections * number("supply_pipe_l_per_connection_day") / 1000,
        gap_share=row["gap_m3"] / row["supplied_m3"],
        is_audit=True,
        reasons={need: key for need, key in reasons.items() if key},
    )


def _subtotal(ledger: Ledger, parts: Sequence[str]) -> Term:
    """One error moves several terms, so its effects are added before it is squared."""
    weights = terms(**dict.fromkeys(parts, 1.0))
    effects_m3 = [float(error.effect_m3 @ weights) for error in ledger.errors]
    return Term(float(ledger.volumes_m3 @ weights), math.hypot(*effects_m3) if effects_m3 else math.nan)


def _with_earlier_years(systems: list[System], years: list[float]) -> list[System]:
    """A row's earlier years are the rows of its name whose `year` is one and two less, if there is just one of each."""
    keys = [(system.name, year) for system, year in zip(systems, years, strict=True)]
    counts = Counter(keys)
    known = {
        key: Year(system.real_losses_m3_per_day, system.supply_pipes_m3_per_day)
        for key, system in zip(keys, systems, strict=True)
        if counts[key] == 1 and not math.isnan(key[1]) and "year_0" not in system.reasons
    }
    linked = []
    for (name, year), system in zip(keys, systems, strict=True):
        earlier = {f"year_{back}": known.get((name, year - back)) for back in (1, 2)}
        absent = {need: "lacks.audit_years" for need, found in earlier.items() if found is None}
        found_years = [found or Year() for found in earlier.values()]
        linked.append(replace(system, earlier_years=found_years, reasons={**system.reasons, **absent}))
    return linked
