"""How two versions of the customer register differ: at which meters, and from which day."""

import csv
import io
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pipeline.daily.restatement.causes import ALWAYS, FOR_EVER, days_text, new_edit, some
from pipeline.daily.restatement.dating import DAY, DAY_BEFORE, advice
from pipeline.lake import Lake
from pipeline.lake.state import Edit

_PROPERTIES = ("district", "node", "x", "y", "category", "billed", "floors", "boosted")
_METERS_SHOWN = 3


def register_edits(lake: Lake, before: str, file: str, districts: Collection[str]) -> Iterator[Edit]:
    """`before` is SQL for the earlier register. A meter whose rows bring a new date needs no advice."""
    now, properties = lake.table("register"), ", ".join(_PROPERTIES)
    start = f"greatest(first_day, installed, DATE '{ALWAYS}')"
    end = f"least(last_day, removed, DATE '{FOR_EVER}')"
    # Each row opens on its first day and closes after its last. Where the two registers agree, these cancel.
    lake.temp_table(
        "edited_meters",
        f"""WITH signed AS (SELECT *, -1 AS sign FROM {before} UNION ALL BY NAME SELECT *, 1 AS sign FROM {now}),
        edges AS (
            SELECT meter_id, {properties}, unnest([{start}, {end} + 1]) AS day, unnest([sign, -sign]) AS step,
                sign FROM signed
        ), uncancelled AS (SELECT meter_id, {properties}, day FROM edges GROUP BY ALL HAVING sum(step) <> 0),
        dated AS (SELECT meter_id FROM edges WHERE day > '{ALWAYS}' AND day <= '{FOR_EVER}'
            GROUP BY meter_id, day HAVING min(sign) = 1)
        SELECT meter_id, min(day) AS first_day, max(day) - 1 AS last_day, list(DISTINCT district) AS districts,
            CASE WHEN meter_id IN (FROM dated) THEN 'dated'
                WHEN meter_id NOT IN (SELECT meter_id FROM {before}) THEN 'added'
                WHEN meter_id NOT IN (SELECT meter_id FROM {now}) THEN 'deleted' ELSE 'changed' END AS how
        FROM uncancelled GROUP BY meter_id""",
    )
    for how, count, meters, first, last, given in lake.rows(f"""
        SELECT how, count(*), min(meter_id, {_METERS_SHOWN}), min(first_day)::VARCHAR, max(last_day)::VARCHAR,
            list(DISTINCT districts) FROM edited_meters GROUP BY how ORDER BY how"""):
        named = {name for names in given for name in names}
        # A meter that is placed by its node or coordinates may be in any district.
        concerned = named if named <= set(districts) else set()
        which = f"{'the meter' if count == 1 else 'the meters'} {some(meters, count)}"
        if how == "dated":
            yield new_edit("register", f"{file} changed {which}{days_text(first, last)}", concerned, first, last)
        else:
            dated = _dated(lake, before, file, how, meters)
            yield new_edit("register", f"{file} {how} {which}", concerned, first, last, dated)


def _dated(lake: Lake, before: str, file: str, how: str, meters: Sequence[str]) -> str:
    def rows_of(table: str) -> list[dict[str, Any]]:
        sql = f"""SELECT DISTINCT ON (meter_id) meter_id, {", ".join(_PROPERTIES)} FROM {table}
            WHERE meter_id IN (SELECT unnest(?)) ORDER BY meter_id, first_day DESC NULLS LAST"""
        return [dict(zip(("meter_id", *_PROPERTIES), row, strict=True)) for row in lake.rows(sql, [list(meters)])]

    old, new = rows_of(before), rows_of(lake.table("register"))
    if how == "added":
        sentence = f"In {file}, give each new meter its first day, as in:"
        rows = [row | {"installed": DAY} for row in new]
    elif how == "deleted":
        sentence = f"Put the rows back in {file}, each with its meter's last day, as in:"
        rows = [row | {"removed": DAY_BEFORE} for row in old]
    else:
        sentence = f"In {file}, keep each meter's earlier row up to its last day, and add the new one, as in:"
        rows = [row | {"from": "", "until": DAY_BEFORE} for row in old] + [row | {"from": DAY} for row in new]
    columns = [column for column in rows[0] if any(row.get(column) is not None for row in rows)]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(sorted(rows, key=lambda row: row["meter_id"]))
    return advice(sentence, text.getvalue().splitlines())
