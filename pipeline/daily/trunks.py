"""Trunk mains and tanks: what is left of a zone's balance when those of the districts directly inside it are taken off.

Errors are taken off in the same way, so that of a meter which the zone shares with a district cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from pipeline.daily.nesting import Span, nested
from pipeline.daily.period_errors import SAME_ERROR
from pipeline.lake import Lake

_TERMS = ("supplied", "real_losses")


@dataclass(frozen=True)
class Trunk:
    """Sums over the days on which the zone and all its districts have a balance. See the table `trunk_balance`."""

    days: int
    supplied_m3: float
    supplied_limit95_m3: float
    real_losses_m3: float
    real_losses_limit95_m3: float


def trunks(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> dict[str, Trunk]:
    """By zone, for those that have such a day."""
    if not any(span.zones for span in spans):
        return {}
    sql = f"SELECT * EXCLUDE (day) FROM ({trunk_rows(lake, first, last, spans, by_day=False)}) ORDER BY district"
    return {row.pop("district"): Trunk(**row) for row in lake.records(sql)}


def trunk_rows(lake: Lake, first: date, last: date, spans: Sequence[Span], *, by_day: bool) -> str:
    """SQL for the columns of `trunk_balance`, and `days`. Without `by_day`, a zone has one row, dated `first`."""
    period = "day" if by_day else f"DATE '{first}'"
    sums = ", ".join(f"fsum(sign * {term}_m3) AS {term}_m3" for term in _TERMS)
    limits = ", ".join(f"sqrt(fsum({term}_m3 ** 2)) AS {term}_limit95_m3" for term in _TERMS)
    rounded = ", ".join(
        f"round(coalesce({term}{end}, 0), 6) + 0 AS {term}{end}" for term in _TERMS for end in ("_m3", "_limit95_m3")
    )
    return f"""
        WITH known AS (FROM {lake.table("balance", first, last)} WHERE supplied_m3 NOT NULL),
        inside AS (
            SELECT zone, n.district, day, -1 AS sign FROM {nested([span for span in spans if span.settings.inflows])} n
            JOIN known ON known.district = zone AND day BETWEEN first_day AND last_day WHERE is_direct
        ), parts AS (
            SELECT * FROM (FROM inside UNION SELECT zone, zone, day, 1 FROM inside)
            LEFT JOIN known USING (district, day)
            QUALIFY bool_and(supplied_m3 NOT NULL) OVER (PARTITION BY zone, day)
        ), sums AS (
            SELECT zone, {period} AS period, count(DISTINCT day) AS days, {sums} FROM parts GROUP BY zone, period
        ), effects AS (
            SELECT zone, {period} AS period, {sums} FROM {lake.table("balance_errors", first, last)}
            JOIN (SELECT zone, district, day, sign FROM parts) USING (district, day)
            GROUP BY zone, period, source, {SAME_ERROR}
        )
        SELECT zone AS district, period AS day, days, {rounded}
        FROM sums LEFT JOIN (SELECT zone, period, {limits} FROM effects GROUP BY ALL) USING (zone, period)"""
