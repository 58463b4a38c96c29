"""A period's balances with all that the pages say about them."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from pipeline.daily.periods import SAME_ERROR, period_balance
from pipeline.lake import Lake
from pipeline.site.folder import Site

Row = dict[str, Any]

SUBTOTALS = {
    "billed": ("billed_metered", "billed_unmetered"),
    "unbilled": ("unbilled_metered", "unbilled_unmetered"),
    "authorised": ("billed_metered", "billed_unmetered", "unbilled_metered", "unbilled_unmetered"),
    "water_losses": ("apparent_losses", "real_losses"),
    "metered": ("billed_metered", "unbilled_metered"),
    "unmetered": ("billed_unmetered", "unbilled_unmetered"),
    "unregistered": ("billed_unmetered", "unbilled_unmetered", "apparent_losses", "real_losses"),
}


@dataclass(frozen=True)
class Balances:
    """Rows of `period_balance`. A district with an inflow always has one, so that its missing days are counted."""

    first: date
    last: date
    districts: dict[str, Row]
    whole: Row

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1

    def rows(self) -> list[Row]:
        return [self.whole, *self.districts.values()]

    def per_day(self, row: Row, column: str) -> float:
        """Each district counts for the days on which it has a balance."""
        rows = self.districts.values() if row is self.whole else [row]
        rates = [each[column] / each["days"] for each in rows if each["days"]]
        return float(sum(rates)) if rates else np.nan

    def limit_per_day(self, row: Row, term: str) -> float:
        supplied_m3 = row["supplied_m3"]
        days = supplied_m3 / self.per_day(row, "supplied_m3") if row is self.whole and supplied_m3 else row["days"]
        return float(row[f"{term}_limit95_m3"] / days) if days else np.nan


def read_balances(site: Site, lake: Lake, first: date, last: date) -> Balances:
    frame = period_balance(site, lake, first, last)
    found = {row["district"]: row for row in _records(frame)}
    blank: Row = dict.fromkeys(frame.columns, np.nan) | {
        "days": 0,
        "missing_days": (last - first).days + 1,
        "status": "incomplete",
        "notes": "",
        "ili_valid": False,
    }
    names = [name for name, district in site.settings.district.items() if district.inflows or name in found]
    districts = {name: found.get(name) or blank | {"district": name} for name in names}
    whole = _records(period_balance(site, lake, first, last, whole=True))[0] if found else blank
    whole = whole | {"district": None, "missing_days": sum(row["missing_days"] for row in districts.values())}
    if whole["missing_days"] and whole["status"] == "final":
        whole["status"] = "provisional"
    return Balances(first, last, districts, whole)


def with_details(lake: Lake, balances: Balances) -> Balances:
    """Adds the subtotals with their limits, `origins` by term, and `note_days`: the days that carry each note."""
    span = (balances.first, balances.last)
    sums = ", ".join(
        f"sum({' + '.join(f'{term}_m3' for term in parts)}) AS {name}" for name, parts in SUBTOTALS.items()
    )
    limits = {
        district: values
        for owner in ("district", "NULL::VARCHAR")
        for district, *values in lake.rows(f"""
            SELECT owner, {", ".join(f"sqrt(sum({name} ** 2))" for name in SUBTOTALS)} FROM (
                SELECT {owner} AS owner, {sums} FROM {lake.table("balance_errors", *span)}
                GROUP BY owner, source, {SAME_ERROR}
            ) GROUP BY owner""")
    }
    origins: dict[str | None, dict[str, str]] = defaultdict(dict)
    for district, term, origin in lake.rows(f"""
        SELECT district, term, if(min(origin) = max(origin), min(origin), 'mixed')
        FROM {lake.table("balance_terms", *span)} GROUP BY term, ROLLUP (district)"""):
        origins[district][term] = origin
    notes: dict[str | None, dict[str, int]] = defaultdict(dict)
    for district, note, days in lake.rows(f"""
        SELECT district, note, count(DISTINCT day) AS days
        FROM (SELECT district, day, unnest(string_split(notes, ' ')) AS note FROM {lake.table("balance", *span)})
        WHERE note <> '' GROUP BY note, ROLLUP (district) ORDER BY days DESC, note"""):
        notes[district][note] = days

    def detailed(row: Row) -> Row:
        name = row["district"]
        added: Row = {"origins": origins[name], "note_days": notes[name]}
        for (subtotal, parts), limit_m3 in zip(
            SUBTOTALS.items(), limits.get(name, [np.nan] * len(SUBTOTALS)), strict=True
        ):
            added |= {f"{subtotal}_m3": sum(row[f"{term}_m3"] for term in parts), f"{subtotal}_limit95_m3": limit_m3}
        return row | added

    return Balances(*span, {name: detailed(row) for name, row in balances.districts.items()}, detailed(balances.whole))


def _records(frame: Any) -> list[Row]:
    """An unknown value is NaN, whatever the column's type."""
    rows: list[Row] = frame.astype(object).where(frame.notna(), np.nan).to_dict("records")
    return rows
