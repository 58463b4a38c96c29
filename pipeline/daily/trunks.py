"""Trunk mains and tanks: what is left of a zone's balance when those of the districts directly inside it are taken off.

Errors are taken off in the same way, so that of a meter which the zone shares with a district cancels.
Trunk mains lose no less than nothing, and no more than the zone's flows allow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date

import pandas as pd

from pipeline.daily.periods.bounds import summed_reach, with_bounds
from pipeline.daily.periods.errors import SAME_ERROR
from pipeline.daily.periods.nesting import Span, nested
from pipeline.lake import Lake

_TERMS = ("supplied", "real_losses")
_DECIMALS = 6  # sums taken in another order differ beyond these


@dataclass(frozen=True)
class Trunk:
    """Sums over the days on which the zone and all its districts have a balance. See the table `trunk_balance`."""

    days: int
    supplied_m3: float
    supplied_limit95_m3: float
    real_losses_m3: float
    real_losses_limit95_m3: float
    real_losses_low95_m3: float
    real_losses_high95_m3: float


def trunks(lake: Lake, first: date, last: date, spans: Sequence[Span]) -> dict[str, Trunk]:
    """By zone, for those that have such a day."""
    if not any(span.zones for span in spans):
        return {}
    rows = trunk_rows(lake, first, last, spans, by_day=False).to_dict("records")
    return {row["district"]: Trunk(**{field.name: row[field.name] for field in fields(Trunk)}) for row in rows}


def trunk_rows(lake: Lake, first: date, last: date, spans: Sequence[Span], *, by_day: bool) -> pd.DataFrame:
    """The columns of `trunk_balance`, and `days`. Without `by_day`, a zone has one row, dated `first`."""
    period = "day" if by_day else f"DATE '{first}'"
    sums = ", ".join(f"fsum(sign * {term}_m3) AS {term}_m3" for term in _TERMS)
    limits = ", ".join(f"sqrt(fsum({term}_m3 ** 2)) AS {term}_limit95_m3" for term in _TERMS)
    volumes = ", ".join(f"coalesce({term}{end}, 0) AS {term}{end}" for term in _TERMS for end in ("_m3", "_limit95_m3"))
    # What may lower a district's losses may raise the trunk mains'.
    reach = f"""(SELECT zone, {period} AS period, day, between_districts, if(sign > 0, most_m3, 0) AS most_m3,
            if(sign > 0, below_m3, above_m3) AS below_m3, if(sign > 0, above_m3, below_m3) AS above_m3
        FROM (SELECT zone, district, day, sign FROM parts)
        LEFT JOIN {lake.table("balance_bounds", first, last)} USING (district, day))"""
    sql = f"""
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
        SELECT zone AS district, period AS day, days, {volumes}, most_m3, doubt_below_m3, doubt_above_m3
        FROM sums LEFT JOIN (SELECT zone, period, {limits} FROM effects GROUP BY ALL) USING (zone, period)
        LEFT JOIN {summed_reach(reach, "zone, period")} USING (zone, period) ORDER BY ALL"""
    rows = with_bounds(lake.frame(sql))
    numbers = rows.select_dtypes(float)
    return rows.assign(**dict((numbers.round(_DECIMALS) + 0.0).items()))  # adding zero turns -0.0 into 0.0
