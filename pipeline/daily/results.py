"""Turns computed days into the rows of the result tables."""

from collections import defaultdict
from dataclasses import replace
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.daily.rows import (
    BalanceBoundsRow,
    BalanceErrorRow,
    BalanceRow,
    BalanceTermRow,
    NightFlowRow,
    Row,
    TransferRow,
)
from pipeline.daily.twin_day import TwinDay
from pipeline.lake.columns import instants, labels
from schemas.tables import TABLES
from schemas.tables.results import TERMS
from twin.arrays import Floats
from twin.losses.bounds import night_leakage_limit95_m3_per_h
from twin.losses.daily import DayBalance
from twin.losses.evidence import Evidence
from twin.losses.ledger import all_terms

_DIGITS = 9  # below any meaning, and above the noise of arithmetic, which must not count as a restatement
_SUPPLIED = list(TERMS).index("supplied")


class Results:
    """Rows by table, each with the `group_name` and `result_day` that it belongs to."""

    def __init__(self) -> None:
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._tables: dict[str, list[tuple[pa.Table, dict[str, Any]]]] = defaultdict(list)
        self._owner: dict[str, Any] = {}

    def start(self, group: str, day: date) -> None:
        self._owner = {"group_name": group, "result_day": day, "day": day}

    def add(self, row: Row) -> None:
        self._rows[row.table.name].append(self._owner | row.cells())

    def add_balance(self, district: str, evidence: Evidence, balance: DayBalance) -> None:
        row = BalanceRow(
            district,
            balance.status,
            " ".join(balance.notes),
            balance.pressure_m,
            round(balance.hours_under_pressure, _DIGITS),
        )
        if balance.measured is not None and balance.reconciled is not None:
            measured_m3 = all_terms(balance.measured.volumes_m3)
            reconciled_m3 = all_terms(balance.reconciled.volumes_m3)
            limits95_m3 = _by_term(balance.reconciled.limits95_m3())
            bounds, doubt = balance.bounds, balance.bounds.doubt
            row = replace(
                row,
                volumes_m3=_by_term(reconciled_m3),
                real_losses_limit95_m3=round(bounds.limit95_m3(balance.real_losses_m3), _DIGITS),
                real_losses_low95_m3=round(bounds.low95_m3, _DIGITS),
                real_losses_high95_m3=round(bounds.high95_m3, _DIGITS),
                real_losses_top_down_m3=round(balance.top_down_m3, _DIGITS),
                real_losses_night_flow_m3=round(balance.night_flow_m3, _DIGITS),
                gap_m3=round(balance.top_down_m3 - balance.night_flow_m3, _DIGITS),
            )
            reach_m3 = np.round([bounds.most_m3, doubt.below_m3, doubt.above_m3], _DIGITS).tolist()
            self.add(BalanceBoundsRow(district, reach_m3[0], reach_m3[1], reach_m3[2], doubt.between_districts))
            for term, before, after in zip(
                TERMS, measured_m3.round(_DIGITS), reconciled_m3.round(_DIGITS), strict=True
            ):
                origin = _origin(term, evidence, balance)
                self.add(BalanceTermRow(district, term, before, after, limits95_m3[term], origin))
            for error in balance.reconciled.errors:
                effects_m3 = _by_term(all_terms(error.effect_m3))
                self.add(BalanceErrorRow(district, error.source, error.systematic, volumes_m3=effects_m3))
            for sensor in evidence.bulk:
                if sensor.shared:
                    self.add(TransferRow(district, sensor.tag, sensor.flow_m3_per_h.sum()))
        self.add(row)
        if night := balance.night:
            self.add(
                NightFlowRow(
                    district=district,
                    night_flow_m3_per_h=night.flow_m3_per_h,
                    night_use_m3_per_h=night.use_m3_per_h,
                    night_leakage_m3_per_h=night.leakage_m3_per_h,
                    night_day_factor_h=night.day_factor_h,
                    night_leakage_limit95_m3_per_h=night_leakage_limit95_m3_per_h(
                        evidence, night.leakage_m3_per_h, night.leakage_limit95_m3_per_h
                    ),
                    lowest_flow_m3_per_h=np.nanmin(evidence.supplied_m3_per_h),
                )
            )

    def add_twin(self, twin: TwinDay, balances: dict[str, DayBalance], judged: list[str]) -> None:
        self._add_table("node_results", _with_reconciled_supply(twin, balances).cast(_staged_schema("node_results")))
        self._add_table("model_fit", twin.model_fit.filter(np.isin(twin.model_fit["sensor"].to_pylist(), judged)))
        modelled = {tag: twin.modelled[tag] for tag in judged}
        for name, key, column, series in (
            ("zone_hours", "district", "pressure_m", twin.zone_pressure_m),
            ("modelled_hours", "sensor", "value", modelled),
        ):
            values = np.array(list(series.values())).reshape(-1, len(twin.hour_starts_s))
            owner, hour = np.nonzero(~np.isnan(values))
            keys = {key: labels(list(series), owner), "time": instants(twin.hour_starts_s[hour])}
            self._add_table(name, pa.table(keys | {column: values[owner, hour]}))

    def add_water_age(self, rows: pa.Table) -> None:
        self._add_table("water_age", rows)

    def tables(self) -> dict[str, pa.Table]:
        made = {name: _joined(name, parts) for name, parts in self._tables.items()}
        for name, rows in self._rows.items():
            schema = TABLES[name].arrow_schema().append(pa.field("result_day", pa.date32()))
            if "group_name" not in schema.names:
                schema = schema.append(pa.field("group_name", pa.string()))
            made[name] = pa.Table.from_pylist(rows, schema)
        return made

    def _add_table(self, name: str, table: pa.Table) -> None:
        if len(table):
            self._tables[name].append((table, self._owner))


def _joined(name: str, parts: list[tuple[pa.Table, dict[str, Any]]]) -> pa.Table:
    """Each step costs Arrow more than a district's rows do, so it is taken once for all of them."""
    tables, owners = zip(*parts, strict=True)
    table = pa.concat_tables(tables).select(TABLES[name].names).cast(_staged_schema(name))
    part = np.repeat(np.arange(len(tables), dtype=np.int32), [len(one) for one in tables])
    for key in ("group_name", "result_day"):
        table = table.append_column(key, pa.array([owner[key] for owner in owners]).take(part))
    return table


@cache
def _staged_schema(name: str) -> pa.Schema:
    """Node results are most of a lake. Seven digits, which is more than the twin knows, halve their size."""
    schema = TABLES[name].arrow_schema()
    if name != "node_results":
        return schema
    return pa.schema(field.with_type(pa.float32()) if field.type == pa.float64() else field for field in schema)


def _by_term(values_m3: Floats) -> dict[str, float]:
    rounded_m3 = values_m3.round(_DIGITS) + 0.0  # adding zero turns -0.0 into 0.0
    return dict(zip(TERMS, rounded_m3.tolist(), strict=True))


def _origin(term: str, evidence: Evidence, balance: DayBalance) -> str:
    if term in ("supplied", "real_losses", "non_revenue"):
        return "derived"
    if term in ("system_input", "exported", "storage_change"):
        is_estimated = any(sensor.estimated_share.any() for sensor in evidence.bulk if sensor.term == term)
        return "estimated" if is_estimated else "measured"
    if term in ("billed_metered", "unbilled_metered"):
        if evidence.reads is None:
            return "assumed"
        return "estimated" if "use_estimated" in balance.notes else "measured"
    if term == "billed_unmetered":
        if evidence.reads is None:
            return "derived"
        if "unlisted_customers" in balance.notes:
            return "estimated"
    return "estimated" if term in evidence.known_m3 else "assumed"


def _with_reconciled_supply(twin: TwinDay, balances: dict[str, DayBalance]) -> pa.Table:
    """The twin is loaded with supply as measured. Reconciliation's slight change to it goes to unmetered use.

    Each node and hour takes a part in proportion to its demand.
    """
    nodes, names, loading = twin.node_results, list(twin.zone_pressure_m), twin.loading
    unmetered = nodes["unmetered_m3_per_h"].to_numpy().copy()
    demand = unmetered + nodes["metered_m3_per_h"].to_numpy()
    rows = [len(loading.districts[name].laws.nodes) * loading.solved_hours.sum() for name in names]
    place, change = np.repeat(np.arange(len(names)), rows), np.zeros(len(names))
    for n, name in enumerate(names):
        balance = balances[name]
        if balance.measured is not None and balance.reconciled is not None:
            change[n] = all_terms(balance.reconciled.volumes_m3 - balance.measured.volumes_m3)[_SUPPLIED]
    total = np.bincount(place, demand, len(change))
    unmetered += demand * (change / np.where(total > 0, total, np.inf))[place]
    return nodes.set_column(nodes.column_names.index("unmetered_m3_per_h"), "unmetered_m3_per_h", pa.array(unmetered))
