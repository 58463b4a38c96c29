"""A period's balances with all that the pages say about them."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Literal

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.daily.periods.errors import SAME_ERROR
from pipeline.daily.periods.nesting import Span, counted, district_spans
from pipeline.daily.periods.sums import all_balances, district_balances
from pipeline.daily.trunks import Trunk, trunks
from pipeline.lake import Lake
from pipeline.report.figures.term_bounds import bounded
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
_NON_REVENUE = (*SUBTOTALS["unbilled"], *SUBTOTALS["water_losses"])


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
    trunks: Mapping[str, Trunk] = field(default_factory=dict)  # by zone
    spans: Sequence[Span] = ()

    @property
    def days(self) -> int:
        return (self.last - self.first).days + 1

    def rows(self) -> list[PeriodBalance]:
        return [self.whole, *self.districts.values()]

    def parts(self, row: PeriodBalance) -> list[PeriodBalance]:
        """The DMAs that make up `row` and have a day with a balance."""
        return [part for part, _ in self.shares(row)]

    def shares(self, row: PeriodBalance) -> list[tuple[PeriodBalance, float]]:
        """Those DMAs, each with the share of the days for which it stands in `row`."""
        if row is self.whole:
            return [(self.districts[name], share) for name, share in row.shares.items()]
        return [(row, 1.0)] if row.days else []

    def due_days(self, row: PeriodBalance) -> int:
        """The days that should have a balance; for the utility, summed over its outermost DMAs."""
        if row is not self.whole:
            return row.days + row.missing_days
        outermost = (span for span in self.spans if not span.zones and span.district in self.districts)
        return sum(span.days_within(self.first, self.last) for span in outermost)

    def per_day(self, row: PeriodBalance, total: Total) -> float:
        """The daily mean. The utility's is the sum of its DMAs' means, as each may lack different days."""
        means = [share * getattr(part, total) / part.days for part, share in self.shares(row)]
        return float(sum(means)) if means else math.nan

    def bounds_per_day(self, row: PeriodBalance, name: Literal["real_losses", "non_revenue"]) -> tuple[float, float]:
        """The 95% bounds of a daily mean. The utility's days are its DMAs', weighted by their supply."""
        is_weighted = row is self.whole and row.supplied_m3
        days = row.supplied_m3 / self.per_day(row, "supplied_m3") if is_weighted else row.days
        if not days:
            return math.nan, math.nan
        term, mean_m3 = (
            row.terms[name],
            self.per_day(row, "real_losses_m3" if name == "real_losses" else "non_revenue_m3"),
        )
        ends_m3 = term.bounds_m3 or (term.volume_m3 - term.limit95_m3, term.volume_m3 + term.limit95_m3)
        low_m3, high_m3 = (mean_m3 + (end_m3 - term.volume_m3) / days for end_m3 in ends_m3)
        if term.bounds_m3:  # DMAs that lack different days must not move a bound off zero, or past it
            low_m3 = max(low_m3, 0.0) if ends_m3[0] else 0.0
        return low_m3, high_m3


def read_balances(site: Site, lake: Lake, first: date, last: date) -> Balances:
    spans = district_spans(site, first, last)
    by_name, total = all_balances(site, lake, first, last)
    districts, whole = {name: _with_term_bounds(row) for name, row in by_name.items()}, _with_term_bounds(total)
    return Balances(first, last, districts, whole, trunks=trunks(lake, first, last, spans), spans=spans)


def read_district_balances(site: Site, lake: Lake, first: date, last: date, names: Collection[str]) -> Balances:
    """Of these DMAs alone, so the utility's balance is left unknown."""
    spans = [span for span in district_spans(site, first, last) if span.district in names]
    by_name = district_balances(site, lake, first, last)
    districts = {name: _with_term_bounds(by_name[name]) for name in names if name in by_name}
    whole = PeriodBalance(district=None, missing_days=0)
    return Balances(first, last, districts, whole, trunks=trunks(lake, first, last, spans), spans=spans)


def _with_term_bounds(row: PeriodBalance) -> PeriodBalance:
    parts = {"non_revenue": _NON_REVENUE, "billed_unmetered": ("billed_unmetered",)}
    return replace(row, terms={**row.terms, **{name: bounded(row.terms[name], parts[name], row) for name in parts}})


def with_details(lake: Lake, balances: Balances) -> Balances:
    """Add `origins` and `note_days`, and the SUBTOTALS to each balance's terms."""
    span = (balances.first, balances.last, balances.spans)
    limits = _subtotal_limits(lake, *span)

    def with_subtotals(row: PeriodBalance) -> PeriodBalance:
        limits_m3 = limits.get(row.district, {})
        subtotals = {
            name: bounded(
                Term(sum(row.terms[part].volume_m3 for part in parts), limits_m3.get(name, math.nan)), parts, row
            )
            for name, parts in SUBTOTALS.items()
        }
        return replace(row, terms={**row.terms, **subtotals})

    districts = {name: with_subtotals(row) for name, row in balances.districts.items()}
    whole, origins, note_days = with_subtotals(balances.whole), _origins(lake, *span), _note_days(lake, *span)
    return replace(balances, districts=districts, whole=whole, origins=origins, note_days=note_days)


def _owners(lake: Lake, name: str, first: date, last: date, spans: Sequence[Span]) -> list[tuple[str, str]]:
    """SQL for the owner of a sum and for its rows of a table: for each DMA, and for the utility."""
    return [("district", lake.table(name, first, last)), ("NULL::VARCHAR", counted(lake, name, first, last, spans))]


def _subtotal_limits(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> dict[str | None, dict[str, float]]:
    """95% confidence limits in m3. One error moves several terms, so its effects are added before it is squared."""
    sums = ", ".join(
        f"sum({' + '.join(f'{term}_m3' for term in parts)}) AS {name}" for name, parts in SUBTOTALS.items()
    )
    return {
        district: dict(zip(SUBTOTALS, limits_m3, strict=True))
        for owner, errors in _owners(lake, "balance_errors", first, last, spans)
        for district, *limits_m3 in lake.rows(f"""
            SELECT owner, {", ".join(f"sqrt(sum({name} ** 2))" for name in SUBTOTALS)} FROM (
                SELECT {owner} AS owner, {sums} FROM {errors}
                GROUP BY owner, source, {SAME_ERROR}
            ) GROUP BY owner""")
    }


def _origins(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> dict[str | None, dict[str, str]]:
    origins: dict[str | None, dict[str, str]] = defaultdict(dict)
    for owner, terms in _owners(lake, "balance_terms", first, last, spans):
        for district, term, origin in lake.rows(f"""
            SELECT {owner} AS owner, term, if(min(origin) = max(origin), min(origin), 'mixed')
            FROM {terms} GROUP BY owner, term"""):
            origins[district][term] = origin
    return origins


def _note_days(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> dict[str | None, dict[str, int]]:
    notes: dict[str | None, dict[str, int]] = defaultdict(dict)
    for owner, balance in _owners(lake, "balance", first, last, spans):
        for district, note, days in lake.rows(f"""
            SELECT owner, note, count(DISTINCT day) AS days FROM (
                SELECT {owner} AS owner, day, unnest(string_split(notes, ' ')) AS note FROM {balance}
            ) WHERE note <> '' GROUP BY owner, note ORDER BY days DESC, note"""):
            notes[district][note] = days
    return notes
