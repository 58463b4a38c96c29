"""Turns computed days into the rows of the result tables."""

from collections import defaultdict
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.daily.twin_day import TwinDay
from pipeline.lake.columns import instants, labels
from schemas.tables import TABLES
from schemas.tables.results import TERMS
from twin.losses.daily import DayBalance
from twin.losses.evidence import Evidence
from twin.losses.ledger import all_terms

_DIGITS = 9  # below any meaning, and above the noise of arithmetic, which must not count as a restatement
_SUPPLIED = list(TERMS).index("supplied")


class Results:
    """Rows by table, each with the `group_name` and `result_day` that it belongs to."""

    def __init__(self) -> None:
        self._rows: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._tables: dict[str, list[pa.Table]] = defaultdict(list)
        self._owner: dict[str, Any] = {}

    def start(self, group: str, day: date) -> None:
        self._owner = {"group_name": group, "result_day": day, "day": day}

    def add(self, name: str, **row: Any) -> None:
        self._rows[name].append(self._owner | row)

    def add_balance(self, district: str, evidence: Evidence, balance: DayBalance) -> None:
        row = {
            "district": district,
            "status": balance.status,
            "notes": " ".join(balance.notes),
            "pressure_m": balance.pressure_m,
        }
        if balance.measured is not None and balance.reconciled is not None:
            measured, final = (all_terms(ledger.volumes_m3) for ledger in (balance.measured, balance.reconciled))
            limits = dict(zip(TERMS, balance.reconciled.limits95_m3().round(_DIGITS), strict=True))
            row |= _volumes(final) | {
                "real_losses_limit95_m3": limits["real_losses"],
                "real_losses_top_down_m3": round(balance.top_down_m3, _DIGITS),
                "real_losses_night_flow_m3": round(balance.night_flow_m3, _DIGITS),
                "gap_m3": round(balance.top_down_m3 - balance.night_flow_m3, _DIGITS),
            }
            for term, before, after in zip(TERMS, measured.round(_DIGITS), final.round(_DIGITS), strict=True):
                volumes = {"measured_m3": before, "reconciled_m3": after, "limit95_m3": limits[term]}
                self.add(
                    "balance_terms", district=district, term=term, origin=_origin(term, evidence, balance), **volumes
                )
            for error in balance.reconciled.errors:
                effects = _volumes(all_terms(error.effect_m3))
                self.add(
                    "balance_errors", district=district, source=error.source, systematic=error.systematic, **effects
                )
            for sensor in evidence.bulk:
                if sensor.shared:
                    self.add("transfers", district=district, sensor=sensor.tag, volume_m3=sensor.flow_m3_per_h.sum())
        self.add("balance", **row)
        if night := balance.night:
            supplied = evidence.supplied_m3_per_h
            self.add(
                "night_flow",
                district=district,
                night_flow_m3_per_h=night.flow_m3_per_h,
                night_use_m3_per_h=night.use_m3_per_h,
                night_leakage_m3_per_h=night.leakage_m3_per_h,
                night_day_factor_h=night.day_factor_h,
                night_leakage_limit95_m3_per_h=night.leakage_limit95_m3_per_h,
                lowest_flow_m3_per_h=np.nanmin(supplied),
            )

    def add_twin(self, twin: TwinDay, balances: dict[str, DayBalance], judged: list[str]) -> None:
        self._add_table("node_results", _with_reconciled_supply(twin.node_results, balances))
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

    def tables(self) -> dict[str, pa.Table]:
        made = {name: pa.concat_tables(parts) for name, parts in self._tables.items()}
        for name, rows in self._rows.items():
            schema = TABLES[name].arrow_schema().append(pa.field("result_day", pa.date32()))
            if "group_name" not in schema.names:
                schema = schema.append(pa.field("group_name", pa.string()))
            made[name] = pa.Table.from_pylist(rows, schema)
        return made

    def _add_table(self, name: str, table: pa.Table) -> None:
        if len(table):
            table = table.select(TABLES[name].names).cast(_staged_schema(name))
            for key in ("group_name", "result_day"):
                table = table.append_column(key, pa.repeat(self._owner[key], len(table)))
            self._tables[name].append(table)


@cache
def _staged_schema(name: str) -> pa.Schema:
    """Node results are most of a lake. Seven digits, which is more than the twin knows, halve their size."""
    schema = TABLES[name].arrow_schema()
    if name != "node_results":
        return schema
    return pa.schema(field.with_type(pa.float32()) if field.type == pa.float64() else field for field in schema)


def _volumes(values_m3: np.ndarray) -> dict[str, float]:
    return dict(zip((f"{term}_m3" for term in TERMS), (values_m3.round(_DIGITS) + 0.0).tolist(), strict=True))


def _origin(term: str, evidence: Evidence, balance: DayBalance) -> str:
    notes = balance.notes
    if term in ("system_input", "exported", "storage_change"):
        return "estimated" if any(s.term == term and s.estimated_share.any() for s in evidence.bulk) else "measured"
    if term in ("billed_metered", "unbilled_metered"):
        return "assumed" if evidence.reads is None else "estimated" if "use_estimated" in notes else "measured"
    if term == "billed_unmetered" and evidence.reads is None:
        return "derived"
    if term in evidence.known_m3 or (term == "billed_unmetered" and "unlisted_customers" in notes):
        return "estimated"
    return "derived" if term in ("supplied", "real_losses", "non_revenue") else "assumed"


def _with_reconciled_supply(nodes: pa.Table, balances: dict[str, DayBalance]) -> pa.Table:
    """The twin is loaded with supply as measured. Reconciliation's slight change to it goes to unmetered use."""
    unmetered = nodes["unmetered_m3_per_h"].to_numpy().copy()
    demand = unmetered + nodes["metered_m3_per_h"].to_numpy()
    districts = nodes["district"].combine_chunks().dictionary_encode()
    place = districts.indices.to_numpy()
    change = np.zeros(len(districts.dictionary))
    for n, name in enumerate(districts.dictionary.to_pylist()):
        balance = balances[name]
        if balance.measured is not None and balance.reconciled is not None:
            change[n] = all_terms(balance.reconciled.volumes_m3 - balance.measured.volumes_m3)[_SUPPLIED]
    total = np.bincount(place, demand, len(change))
    unmetered += demand * (change / np.where(total > 0, total, np.inf))[place]
    return nodes.set_column(nodes.column_names.index("unmetered_m3_per_h"), "unmetered_m3_per_h", pa.array(unmetered))
