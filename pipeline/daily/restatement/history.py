"""Keeps the months that are restated, gives the histories' new rows their causes, and finds what moved."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any, NamedTuple

import pyarrow as pa

from pipeline.daily.restatement.causes import Cause, Causes
from pipeline.days import shift
from pipeline.lake import Lake, LakeWriter, literal
from schemas.tables.results import BALANCE_MONTHLY, TERMS

# Judgement: a figure has moved if the difference could show in two decimals. Less is the solver's rounding.
LEAST_MOVE = 0.005
_DAY_FIGURES = (*(f"{term}_m3" for term in TERMS), "pressure_m")
_MONTH_FIGURES = (
    *_DAY_FIGURES,
    *("ili", "real_losses_l_per_connection_day", "real_losses_m3_per_km_day", "recoverable_losses_m3"),
    *("real_losses_cost", "apparent_losses_cost"),
)


class Move(NamedTuple):
    """A district's day or month, as rows of `balance` or `balance_monthly`. `new` is None if it has none now."""

    old: dict[str, Any]
    new: dict[str, Any] | None
    cause: Cause


class Moves(NamedTuple):
    days: list[Move]  # that were final
    months: list[Move]


def fresh_balances_sql(lake: Lake) -> str:
    """SQL for each `district` and `fresh_day` whose balance was written since the histories were last explained."""
    rows = [f"({literal(name)}, {literal(' '.join(days))})" for name, days in lake.state.fresh_balances.items()]
    return f"""(SELECT district, unnest(string_split(days, ' '))::DATE AS fresh_day
        FROM (VALUES {", ".join(["(NULL::VARCHAR, NULL::VARCHAR)", *rows])}) AS fresh(district, days))"""


@contextmanager
def keeping_months(lake: LakeWriter) -> Iterator[None]:
    """Around publishing. A month that only grows, or whose provisional days settle, is not restated."""
    before, digests = lake.table("balance_monthly"), lake.digests("balance_monthly")
    fresh = f"(SELECT DISTINCT district, date_trunc('month', fresh_day)::DATE AS month FROM {fresh_balances_sql(lake)})"
    yield
    now = lake.digests("balance_monthly")
    if not (months := [date.fromisoformat(month) for month in digests if digests[month] != now.get(month)]):
        return
    # A run publishes more than once, and what lies between was never the run's result.
    restated = f"""
        SELECT old.*, now() AS restated_at FROM (FROM {before} EXCEPT FROM {lake.table("balance_monthly")}) AS old
        ANTI JOIN {_unexplained(lake, "balance_monthly_history")} USING (district, month)
        LEFT JOIN {lake.table("balance_monthly")} AS new USING (district, month)
        LEFT JOIN (SELECT district, date_trunc('month', day)::DATE AS month, bool_or(status = 'final') AS was_final
            FROM {_unexplained(lake, "balance_history")} GROUP BY ALL) AS replaced USING (district, month)
        WHERE (old.status = 'final' OR coalesce(was_final, new.days = old.days AND old.days > 0))
            AND (was_final OR NOT EXISTS (
                FROM {fresh} AS fresh WHERE (fresh.district, fresh.month) = (old.district, old.month)))"""
    kept = lake.table("balance_monthly_history")
    lake.replace_days("balance_monthly_history", months, f"FROM {kept} UNION ALL BY NAME {restated}")


def explain_history(lake: LakeWriter) -> Moves:
    """Fill in the cause of each row that was replaced since this was last called."""
    lake.state.fresh_balances = {}
    _drop_months_that_came_back(lake)
    causes = Causes(lake)
    found = {
        "day": _causes(lake, "balance_history", "day", causes),
        "month": _causes(lake, "balance_monthly_history", "month", causes),
    }
    moves = Moves(
        _moves(lake, "balance", "day", "old.status = 'final'", _DAY_FIGURES, found["day"]),
        _moves(lake, "balance_monthly", "month", "true", _MONTH_FIGURES, found["month"]),
    )
    newest_us = [
        _store_causes(lake, "balance_history", "day", found["day"]),
        _store_causes(lake, "balance_monthly_history", "month", found["month"]),
    ]
    lake.state.explained_until_us = max(lake.state.explained_until_us, *newest_us)
    lake.state.unexplained_from = None
    return moves


def _drop_months_that_came_back(lake: LakeWriter) -> None:
    """A month that ends a run as it began was not restated. A repair adds it up once before its days are whole."""
    unexplained = _unexplained(lake, "balance_monthly_history")
    same = " AND ".join(f'old."{name}" IS NOT DISTINCT FROM new."{name}"' for name in BALANCE_MONTHLY.names)
    came_back = f"FROM {unexplained} AS old SEMI JOIN {lake.table('balance_monthly')} AS new ON {same}"
    if months := [month for (month,) in lake.rows(f"SELECT DISTINCT month {came_back}")]:
        kept = f"FROM {lake.table('balance_monthly_history')} EXCEPT ALL {came_back}"
        lake.replace_days("balance_monthly_history", months, kept)


def _is_unexplained(lake: Lake) -> str:
    return f"(cause IS NULL AND epoch_us(restated_at) > {lake.state.explained_until_us})"


def _unexplained(lake: Lake, history: str) -> str:
    """The daily history grows by the day, so it is read only from where it has gained rows."""
    first = date.fromisoformat(lake.state.unexplained_from or str(date.max)) if history == "balance_history" else None
    return f"(FROM {lake.table(history, first)} WHERE {_is_unexplained(lake)})"


def _causes(lake: Lake, history: str, period: str, causes: Causes) -> dict[tuple[str, date], Cause]:
    def last_day(first: date) -> date:
        return first if period == "day" else shift(shift(first, 31).replace(day=1), -1)

    keys = lake.rows(f"SELECT DISTINCT district, {period} FROM {_unexplained(lake, history)}")
    return {(district, first): causes.of(district, first, last_day(first)) for district, first in keys}


def _store_causes(lake: LakeWriter, history: str, period: str, causes: dict[tuple[str, date], Cause]) -> int:
    """Gives the time of the newest row."""
    if not causes:
        return 0
    newest_us: int = lake.rows(f"SELECT epoch_us(max(restated_at)) FROM {_unexplained(lake, history)}")[0][0]
    districts, days = zip(*causes, strict=True)
    found = pa.table({"district": districts, period: days, "found": [cause.text for cause in causes.values()]})
    rows = f"""SELECT kept.* REPLACE (if({_is_unexplained(lake)}, found, cause) AS cause)
        FROM {lake.table(history, min(days), max(days))} AS kept LEFT JOIN causes USING (district, {period})"""
    with lake.attached("causes", found):
        lake.replace_days(history, days, rows)
    return newest_us


def _moves(
    lake: Lake, table: str, period: str, wanted: str, figures: tuple[str, ...], causes: dict[tuple[str, date], Cause]
) -> list[Move]:
    """From the oldest of the rows that were replaced, to the present one."""
    if not causes:
        return []
    columns = ("district", period, "status", *figures, *(("days", "ili_band") if period == "month" else ()))
    moved = " OR ".join(
        f"coalesce(abs(new.{c} - old.{c}) > {LEAST_MOVE}, (new.{c} IS NULL) <> (old.{c} IS NULL))" for c in figures
    )
    rows = lake.rows(f"""
        SELECT {", ".join(f"{side}.{column}" for side in ("old", "new") for column in columns)}
        FROM (FROM {_unexplained(lake, f"{table}_history")}
            QUALIFY row_number() OVER (PARTITION BY district, {period} ORDER BY restated_at) = 1) AS old
        LEFT JOIN {lake.table(table)} AS new ON new.district = old.district AND new.{period} = old.{period}
        WHERE {wanted} AND (old.status = 'final' AND new.status IS DISTINCT FROM 'final' OR {moved}) ORDER BY 1, 2""")
    moves = []
    for row in rows:
        old, new = (dict(zip(columns, half, strict=True)) for half in (row[: len(columns)], row[len(columns) :]))
        moves.append(Move(old, new if new["district"] else None, causes[row[0], row[1]]))
    return moves
