"""Brings a database's new and corrected rows into the raw readings.

A source's watermark is the time up to which its rows have been fetched. One that is too early only has rows fetched
again, while one that is too late loses them, so every doubt moves it back.
"""

import math
import time
from datetime import UTC, date, datetime
from functools import partial

from pipeline.days import day_of, shift
from pipeline.ingest.intake import Delivery, Intake, file_id
from pipeline.ingest.row_rules import RAW_TABLES, prepare_rows
from pipeline.ingest.site_span import newest_time_s
from pipeline.lake import LakeWriter, digest, literal
from schemas.errors import InputError
from schemas.settings.source import Source
from schemas.units import DAY_S, HOUR_S

_WATERMARK_RULES = 2  # stored with each watermark. Release 0.1.0 stored none, and took the newest row, however dated.
_CONTEXT_DAYS = 7  # Judgement: enough stored rows to show what is ordinary, however few were fetched
_RECOVERY_DAYS = 31  # Judgement: how far back rows that 0.1.0 missed are looked for. It bounds the size of that fetch.
_GAP_STEPS = 2  # of the usual step between rows: more, and over an hour, may be rows that were missed


def poll_database(intake: Intake, source: Source) -> None:
    """Fetches the rows from `overlap_days` before the watermark. The database counts as one file."""
    from pipeline.readers.database import read_database  # SQLAlchemy is slow to import, and most sites do without

    lake, settings = intake.lake, intake.site.settings
    name, content = f"database:{source.url_env}", digest(source.url_env, source.query)
    key = file_id(content, intake.reading_keys[source])
    # The watermark is a time as it is stored, and the database knows its rows by their times before any shift.
    overlap_s = source.overlap_days * DAY_S + max([0, *source.shifts_h.values()]) * HOUR_S
    table = RAW_TABLES[source.kind].name
    watermark_s, overlap_hash, *rules = (
        lake.state.polled.get(key, (None, None)) if key in intake.ingested else (None, None)
    )
    if watermark_s is not None and rules != [_WATERMARK_RULES]:
        watermark_s, overlap_hash = _recovered_watermark_s(lake, source, key), None
    since = None if watermark_s is None else datetime.fromtimestamp(max(watermark_s - overlap_s, 0), UTC)
    try:
        readings = read_database(source, settings.timezone, settings.sensor, lake.workspace, since)
        if overlap_hash == _hash_of_rows(lake, -math.inf):  # most polls bring nothing new, and need no validation
            return
        prepare_rows(lake.workspace, name, source, settings, int(key), partial(intake.earlier_rows, name, source))
    except InputError as error:
        intake.result.failures.append(str(error))
        return
    poll = Delivery(key, name, content, readings, earlier_ids=[int(key)])
    intake.validate(source, [poll])
    if poll.refusal:
        intake.result.failures.append(poll.refusal)
        return
    for other, entry in list(intake.ingested.items()):
        has_old_settings = entry["reading"] not in intake.reading_keys.values()
        if entry["content"] == content and has_old_settings:
            intake.drop(other)
    intake.add(source, [poll])
    columns = f"{RAW_TABLES[source.kind].names[0]}, time"
    rows = f"SELECT {columns} FROM good_rows"
    if since is not None:
        day = day_of(int(since.timestamp()), lake.timezone)
        stored = _stored(lake, table, key, shift(day, -_CONTEXT_DAYS), day)
        rows += f" UNION ALL SELECT {columns} FROM {stored} WHERE time < {literal(since)}"
    watermark_s = _watermark_s(lake, source, f"({rows})") or watermark_s
    next_since_s = -math.inf if watermark_s is None else watermark_s - overlap_s
    lake.state.polled[key] = [watermark_s, _hash_of_rows(lake, next_since_s), _WATERMARK_RULES]


def _watermark_s(lake: LakeWriter, source: Source, rows: str) -> float | None:
    """The newest time that the clock has reached, that is no stray, and that a second sensor or meter has reached.

    The last keeps one logger whose clock runs ahead from speaking for all.
    """
    table = RAW_TABLES[source.kind]
    past = f"(FROM {rows} WHERE time <= to_timestamp({time.time()}))"
    two_newest = f"SELECT max(time) AS last FROM {past} GROUP BY {table.names[0]} ORDER BY last DESC LIMIT 2"
    ((reached_s,),) = lake.rows(f"SELECT epoch(min(last)) FROM ({two_newest})")
    newest_s = newest_time_s(lake, table.name, past)
    return None if newest_s is None else float(min(newest_s, reached_s))


def _recovered_watermark_s(lake: LakeWriter, source: Source, key: str) -> float | None:
    """From the stored rows alone. A watermark that was ahead has left a gap in them, so this is the first gap."""
    stored = _stored(lake, RAW_TABLES[source.kind].name, key)
    if (watermark_s := _watermark_s(lake, source, stored)) is None:
        return None
    ((gap_s,),) = lake.rows(f"""
        WITH times AS (SELECT DISTINCT epoch(time) AS time_s FROM {stored}),
        steps AS (SELECT time_s, lead(time_s) OVER (ORDER BY time_s) - time_s AS step_s FROM times)
        SELECT min(time_s) FROM steps WHERE time_s + step_s >= {watermark_s - _RECOVERY_DAYS * DAY_S}
            AND step_s > greatest({HOUR_S}, {_GAP_STEPS} * (SELECT median(step_s) FROM steps))""")
    return watermark_s if gap_s is None else float(min(watermark_s, gap_s))


def _stored(lake: LakeWriter, table: str, key: str, first: date | None = None, last: date | None = None) -> str:
    return f"(FROM {lake.table(table, first, last)} WHERE file_id = {key})"


def _hash_of_rows(lake: LakeWriter, since_s: float) -> str:
    """Of the fetched rows from a time on, whatever their order."""
    sql = "SELECT sum(hash(hash(id, time, value))) FROM readings WHERE epoch(time) >= ?"
    return str(lake.rows(sql, [since_s])[0][0])
