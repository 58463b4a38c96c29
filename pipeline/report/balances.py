"""A period's balances with all that the pages say about them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

from pipeline.daily.period_balance import PeriodBalance, Term
from pipeline.daily.periods import SAME_ERROR, district_balances, utility_balance
from pipeline.lake import Lake
from pipeline.site.folder import Site

Total = Literal["supplied_m3", "real_losses_m3", "non_revenue_m3", "recoverable_losses_m3", "real_losses_cost"]

# Sums of the balance's terms that the IWA table and annex X show.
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
    """Each DMA's balance and the utility's. A DMA with an inflow always has one, so that its missing days count."""

    first: date
    last: date
    districts: dict[str, PeriodBalance]
    whole: PeriodBalance
    # `with_details` fills these two. Their key is the DMA, or None for the utility.
    origins: Mapping[str | None, dict[str, str]] = field(default_factory=dict)  # by term
    note_days: Mapping[str | None, dict[str, int]] = field(default_factory=dict)  # the days that carry each note

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1

    def rows(self) -> list[PeriodBalance]:
        return [self.whole, *self.districts.values()]

    def parts(self, row: PeriodBalance) -> list[PeriodBalance]:
        """The DMAs that make up `row` and have a day with a balance."""
        return [part for part in (self.districts.values() if row is self.whole else [row]) if part.days]

    def per_day(self, row: PeriodBalance, total: Total) -> float:
        """The daily mean. The utility's is the sum of its DMAs' means, as each may lack different days."""
        means = [getattr(part, total) / part.days for part in self.parts(row)]
        return float(sum(means)) if means else math.nan

    def limit_per_day(self, row: PeriodBalance, term: str) -> float:
        """The 95% confidence limit of a daily mean. The utility's days are its DMAs', weighted by their supply."""
        is_weighted = row is self.whole and row.supplied_m3
        days = row.supplied_m3 / self.per_day(row, "supplied_m3") if is_weighted else row.days
        return row.terms[term].limit95_m3 / days if days else math.nan


def read_balances(site: Site, lake: Lake, first: date, last: date) -> Balances:
    found, days = district_balances(site, lake, first, last), (last - first).days + 1
    names = [name for name, district in site.settings.district.items() if district.inflows or name in found]
    districts = {name: found.get(name) or PeriodBalance(district=name, missing_days=days) for name in names}
    missing_days = sum(row.missing_days for row in districts.values())
    whole = utility_balance(site, lake, first, last) or PeriodBalance(district=None, missing_days=missing_days)
    status = "provisional" if missing_days and whole.status == "final" else whole.status
    return Balances(first, last, districts, replace(whole, missing_days=missing_days, status=status))


def with_details(lake: Lake, balances: Balances) -> Balances:
    """Add `origins` and `note_days`, and the SUBTOTALS to each balance's terms."""
    span = (balances.first, balances.last)
    limits = _subtotal_limits(lake, *span)

    def with_subtotals(row: PeriodBalance) -> PeriodBalance:
        limits_m3 = limits.get(row.district, {})
        subtotals = {
            name: Term(sum(row.terms[part].volume_m3 for part in parts), limits_m3.get(name, math.nan))
            for name, parts in SUBTOTALS.items()
        }
        return replace(row, terms={**row.terms, **subtotals})

    districts = {name: with_subtotals(row) for name, row in balances.districts.items()}
    return Balances(*span, districts, with_subtotals(balances.whole), _origins(lake, *span), _note_days(lake, *span))


def _subtotal_limits(lake: Lake, first: date, last: date) -> dict[str | None, dict[str, float]]:
    """95% confidence limits in m3. One error moves several terms, so its effects are added before it is squared."""
    sums = ", ".join(
        f"sum({' + '.join(f'{term}_m3' for term in parts)}) AS {name}" for name, parts in SUBTOTALS.items()
    )
    return {
        district: dict(zip(SUBTOTALS, limits_m3, strict=True))
        for owner in ("district", "NULL::VARCHAR")
        for district, *limits_m3 in lake.rows(f"""
            SELECT owner, {", ".join(f"sqrt(sum({name} ** 2))" for name in SUBTOTALS)} FROM (
                SELECT {owner} AS owner, {sums} FROM {lake.table("balance_errors", first, last)}
                GROUP BY owner, source, {SAME_ERROR}
            ) GROUP BY owner""")
    }


def _origins(lake: Lake, first: date, last: date) -> dict[str | None, dict[str, str]]:
    origins: dict[str | None, dict[str, str]] = defaultdict(dict)
    for district, term, origin in lake.rows(f"""
        SELECT district, term, if(min(origin) = max(origin), min(origin), 'mixed')
        FROM {lake.table("balance_terms", first, last)} GROUP BY term, ROLLUP (district)"""):
        origins[district][term] = origin
    return origins


def _note_days(lake: Lake, first: date, last: date) -> dict[str | None, dict[str, int]]:
    notes: dict[str | None, dict[str, int]] = defaultdict(dict)
    for district, note, days in lake.rows(f"""
        SELECT district, note, count(DISTINCT day) AS days FROM (
            SELECT district, day, unnest(string_split(notes, ' ')) AS note FROM {lake.table("balance", first, last)}
        ) WHERE note <> '' GROUP BY note, ROLLUP (district) ORDER BY days DESC, note"""):
        notes[district][note] = days
    return notes
