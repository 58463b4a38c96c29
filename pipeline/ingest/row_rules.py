"""A file's rows, from the reader's tables to the lake's columns and units, with the row rules applied."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta

from duckdb import DuckDBPyConnection

from pipeline.days import day_start_s
from pipeline.ingest.intervals import Earlier, add_spans, needs_spans
from pipeline.lake import literal
from pipeline.site.sensor_stretches import sensor_stretches
from schemas.settings.site import Settings
from schemas.settings.source import Source
from schemas.tables.base import Table
from schemas.tables.readings import READS, SAMPLES
from schemas.units import HOUR_S

RAW_TABLES: dict[str, Table] = {"scada": SAMPLES, "amr": READS}
EARLIEST = datetime(1990, 1, 1, tzinfo=UTC)  # Judgement: earlier times come from a clock that was reset, often to 1970
_CLOCK_SLACK = timedelta(days=2)  # Judgement: wider than any wrong time zone, as zones lie up to 26 hours apart
# An idle meter drifts a little below zero, and passes no water. Judgement: by up to 10 L/s, which is 1% of the range of
# a trunk main's meter, or by 2 m3 in an interval. A larger negative volume comes from differencing over a meter swap.
_MOST_DRIFT = {"flow": 36.0, "volume": 2.0}  # m3/h and m3
_NO_VALUE_CODE = r"-(1\.0|9+\.(0|9+))"  # -1, -99, -999.9 and the like
_DETAILS = {"bad_time": "not a time", "bad_value": "not a number", "bad_quality": "flagged as bad"}


def latest() -> datetime:
    """Later readings come from a wrong clock."""
    return datetime.now(UTC) + _CLOCK_SLACK


def prepare_rows(
    con: DuckDBPyConnection, name: str, source: Source, settings: Settings, file_id: int, earlier: Earlier | None = None
) -> None:
    """From the reader's `readings` and `rejected`, make the view `good_rows` and the table `bad_rows`."""
    if needs_spans(source):
        add_spans(con, name, source, settings.timezone, earlier)
    apply_rules(con, source, settings, f"{file_id}::BIGINT")


def apply_rules(con: DuckDBPyConnection, source: Source, settings: Settings, file_id: str) -> None:
    """`prepare_rows` of readings that have their spans. `file_id` is SQL: a constant, or a column of both tables."""
    table = RAW_TABLES[source.kind]
    con.execute(f"CREATE OR REPLACE TEMP VIEW all_rows AS {_converted(source, settings, file_id)}")
    id_column, value = table.names[0], table.names[2]
    rules = [f"WHEN time NOT BETWEEN {literal(EARLIEST)} AND {literal(latest())} THEN 'time_out_of_range'"]
    for column in table.columns:
        if column.required:
            rules.append(f"WHEN {column.name} IS NULL THEN 'bad_value'")
        if column.minimum is not None:
            rules.append(f"WHEN {column.name} < {column.minimum} THEN 'out_of_range'")
        if column.maximum is not None:
            rules.append(f"WHEN {column.name} > {column.maximum} THEN 'out_of_range'")
    reason = f"CASE {' '.join(rules)} END"
    con.execute(f"CREATE OR REPLACE TEMP VIEW good_rows AS FROM all_rows WHERE {reason} IS NULL")
    # Rows of one id that were rejected for one reason, with no good row among them, make one run.
    wording = " ".join(f"WHEN {literal(key)} THEN {literal(words + ': ')}" for key, words in _DETAILS.items())
    place = "row_number() OVER (PARTITION BY file_id, subject, reason ORDER BY line)"
    con.execute(f"""
        CREATE OR REPLACE TEMP TABLE bad_rows AS
        WITH bad AS MATERIALIZED (
            SELECT {file_id} AS file_id, id AS subject, time, line, reason,
                CASE reason {wording} ELSE '' END || text AS detail FROM rejected
            UNION ALL
            SELECT file_id, {id_column}, time, line, {reason}, '{value} = ' || {value}
            FROM all_rows WHERE {reason} IS NOT NULL
        ), mixed AS (
            SELECT *, row_number() OVER (PARTITION BY file_id, subject ORDER BY line) - {place} AS run
            FROM (FROM bad UNION ALL BY NAME
                  SELECT file_id, {id_column} AS subject, line FROM good_rows
                  WHERE {id_column} IN (SELECT subject FROM bad))
        ), runs AS (
            SELECT * REPLACE (if(subject IS NULL, line - {place}, run) AS run) FROM mixed WHERE reason IS NOT NULL
        )
        SELECT file_id, reason, subject, min(line) AS line, min(time) AS time, max(time) AS end_time,
            count(*) AS "rows", arg_min(detail, line) AS detail
        FROM runs GROUP BY file_id, subject, reason, run""")


def _value(source: Source) -> str:
    """SQL for a row's value times the source's `scale`, with an idle meter's drift as zero."""
    scaled = f"value * {source.scale!r}::DOUBLE"
    if source.kind != "amr" or source.reading not in _MOST_DRIFT:
        return scaled
    return f"""CASE WHEN value >= 0 OR {scaled} * {source.factor()!r} < {-_MOST_DRIFT[source.reading]} THEN {scaled}
        WHEN value < 0 AND NOT regexp_full_match(value::VARCHAR, '{_NO_VALUE_CODE}') THEN 0 ELSE {scaled} END"""


def shifted_time(shifts_h: Mapping[date, float], timezone: str, *, undo: bool = False) -> str:
    """SQL for `time` with a source's `shift_hours` added, or taken off again. Their days go by the times as written."""
    cases = []
    for day, hours in sorted(shifts_h.items(), reverse=True):
        shift_s = round(hours * HOUR_S)
        is_reached = "true" if day == date.min else f"epoch(time) >= {day_start_s(day, timezone) + undo * shift_s}"
        cases.append(f"WHEN {is_reached} THEN ({-shift_s if undo else shift_s})::BIGINT")
    return f"make_timestamptz(epoch_us(time) + 1000000 * CASE {' '.join(cases)} ELSE 0 END)" if cases else "time"


def _is_instant(settings: Settings) -> str:
    """SQL for whether a row is of a level or a totaliser. That holds at an instant, so it has no interval."""
    tags: dict[tuple[date, date], list[str]] = defaultdict(list)
    for tag, stretches in sensor_stretches(settings).items():
        for one in stretches:
            if one.sensor.measures == "level" or one.sensor.reading == "register":
                tags[one.first, one.past].append(literal(tag))
    day = f"timezone({literal(settings.timezone)}, time)::DATE"
    cases = [
        f"id IN ({', '.join(own)})"
        + f" AND {day} >= DATE '{first}'" * (first > date.min)
        + f" AND {day} < DATE '{past}'" * (past < date.max)
        for (first, past), own in tags.items()
    ]
    return " OR ".join(cases) or "false"


def _converted(source: Source, settings: Settings, file_id: str) -> str:
    """SQL for `readings` in the columns of the raw table: meter reads in m3, and each interval by its start."""
    time = shifted_time(source.shifts_h, settings.timezone)
    readings = f"(SELECT * REPLACE ({_value(source)} AS value, {time} AS time) FROM readings)"
    # A database's rows have no lasting line numbers.
    origin = f"{file_id} AS file_id, {'line' if source.files else '0::BIGINT'} AS line"
    start = "time" if source.stamp == "start" else "make_timestamptz(epoch_us(time) - 1000000 * span_s)"
    if source.kind == "scada":
        start = f"if({_is_instant(settings)}, time, {start})" if source.stamp == "end" else start
        return f"SELECT id AS sensor, {start} AS time, value, {origin} FROM {readings}"
    unit, step = f"{source.factor()!r}::DOUBLE", f"{source.factor() * source.scale!r}::DOUBLE"
    if source.reading == "register":
        return f"""SELECT id AS meter_id, time, value * {unit} AS value_m3, 0::BIGINT AS span_s, {step} AS unit_m3,
            {origin} FROM {readings}"""
    volume = f"value * {unit}" + (" * span_s / 3600" if source.reading == "flow" else "")
    return f"""SELECT id AS meter_id, {start} AS time, {volume} AS value_m3, span_s, {step} AS unit_m3, {origin}
        FROM {readings}"""
