"""The raw readings of one sensor or meter, each with the file and the line that it came from."""

from datetime import date
from typing import Literal

import pandas as pd

from pipeline.days import day_start_s, shift
from pipeline.lake import Lake, literal
from pipeline.site.folder import Site

Kind = Literal["sensor", "meter"]


def reported_ids(lake: Lake, meter_id: str) -> list[str]:
    """As the files spell it."""
    rows = lake.rows(f"SELECT DISTINCT reported_id FROM {lake.table('meter_ids')} WHERE meter_id = ?", [meter_id])
    return [reported for (reported,) in rows]


def raw_readings(site: Site, lake: Lake, kind: Kind, name: str, first: date, last: date) -> pd.DataFrame:
    """`time, value, file_id, file, line, is_replaced`, in the order of time. A meter's value is in m3.

    The nearest reading on either side of the period comes too where it bears on the volume at the period's edge, as
    that of a register or of a level does.
    """
    start, end = (f"to_timestamp({day_start_s(day, lake.timezone)})" for day in (first, shift(last, 1)))
    near = shift(first, -1), shift(last, 1)
    if kind == "sensor":
        at_start, at_end = (site.settings.sensor[name].on(day) for day in (first, last))
        before, after = (one.reading == "register" or one.measures == "level" for one in (at_start, at_end))
        rows = f"""SELECT time, value, file_id, line, {before} AS reaches_in, {after} AS reaches_back
            FROM {lake.table("samples", *near)} WHERE sensor = {literal(name)}"""
    else:
        ids = ", ".join(map(literal, {name, *reported_ids(lake, name)}))
        rows = f"""SELECT time, value_m3 AS value, file_id, line,
                span_s = 0 OR epoch(time) + span_s > epoch({start}) AS reaches_in, span_s = 0 AS reaches_back
            FROM {lake.table("reads", *_days_of_nearest_reads(lake, name, *near))} WHERE meter_id IN ({ids})"""
    return lake.frame(f"""
        WITH own AS MATERIALIZED ({rows})
        SELECT time::TIMESTAMP AS time, value, file_id, file, line,
            rank < max(rank) OVER (PARTITION BY own.time) AS is_replaced
        FROM own LEFT JOIN {lake.table("files")} USING (file_id)
        WHERE own.time >= {start} AND own.time < {end}
            OR reaches_in AND own.time = (SELECT max(time) FROM own WHERE time <= {start})
            OR reaches_back AND own.time = (SELECT min(time) FROM own WHERE time >= {end})
        ORDER BY own.time, rank, line""")


def _days_of_nearest_reads(lake: Lake, meter_id: str, first: date, last: date) -> tuple[date, date]:
    """These days, widened to the reads that end the intervals in which they lie. Those may be months away."""
    start_s, end_s = day_start_s(first, lake.timezone), day_start_s(shift(last, 1), lake.timezone)
    ((earliest, latest),) = lake.rows(
        f"""SELECT to_timestamp(min(start_s))::DATE, to_timestamp(max(end_s))::DATE FROM {lake.table("meter_gaps")}
        WHERE meter_id = ? AND start_s < {end_s} AND end_s > {start_s} AND volume_ml >= 0""",
        [meter_id],
    )
    # The table leaves out the steps of daily reads, which end within a day more.
    return min(shift(first, -1), earliest or first), max(shift(last, 1), latest or last)


def files_of(readings: pd.DataFrame) -> pd.DataFrame:
    """A row for each file of `raw_readings`, in the order of time."""
    return readings.groupby(["file_id", "file"], sort=False, as_index=False, dropna=False).agg(
        readings=("line", "size"),
        replaced=("is_replaced", "sum"),
        first_line=("line", "min"),
        last_line=("line", "max"),
        first_time=("time", "min"),
        last_time=("time", "max"),
    )
