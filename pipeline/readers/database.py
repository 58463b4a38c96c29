"""Readings from a SQL query. The URL holds a password, so no message shows any part of it."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

import duckdb
import numpy as np
import sqlalchemy as sa

from pipeline.readers.columns.fields import Tags
from pipeline.readers.columns.layout import find_layout
from pipeline.readers.columns.row_filter import filter_rows
from pipeline.readers.grid import Grid, columns_of
from pipeline.readers.notation.timestamps import EXCEL_EPOCH_DAYS, NO_TIME, SECOND_US, SERIAL_DIGITS
from pipeline.readers.readings import Readings, in_utc, interpret
from pipeline.readers.rows.pieces import Pieces
from pipeline.readers.rows.temp_tables import write_tables
from pipeline.readers.user_query import UserQuery
from schemas.errors import InputError
from schemas.settings.source import Source, parse_zone

CONNECT_TIMEOUT_S = 15
_PROBE_ROWS = 200  # fetched first, to find the time column and its type
_FARTHEST_OFFSET = timedelta(hours=16)  # more than any zone lies from UTC
_BATCH_ROWS = 50_000
_CONTEXT = timedelta(hours=4)  # local times need their neighbours to be placed in autumn's repeated hour
# Each driver's name for the time allowed to connect. pymssql's `timeout` would cut the query short instead.
_TIMEOUT_ARGUMENTS = dict.fromkeys(
    ("psycopg", "psycopg2", "pymysql", "mysqldb", "mysqlconnector", "mariadbconnector"), "connect_timeout"
) | {"pysqlite": "timeout", "pyodbc": "timeout", "pymssql": "login_timeout", "oracledb": "tcp_connect_timeout"}
_DRIVER_PACKAGES = {"psycopg": '"dmatwin[postgres]"', "pymysql": '"dmatwin[mariadb]"'}
_DRIVER_PACKAGES |= {driver: driver for driver in ("pyodbc", "pymssql", "oracledb")}
# Oracle's drivers give these without their offset, and drop a parameter's too. Both therefore travel as text.
_ORACLE_ZONED_TYPES = ("DB_TYPE_TIMESTAMP_TZ", "DB_TYPE_TIMESTAMP_LTZ")
_ORACLE_UTC_FORMAT = """'YYYY-MM-DD"T"HH24:MI:SS.FF6"Z"'"""


@dataclass(frozen=True)
class _Query:
    select: sa.Select[Any]
    names: list[str]
    zoned_as_text: list[str]  # the names of Oracle's zoned timestamps

    def grid(self, label: str, form: str, rows: Any) -> Grid:
        columns = columns_of(rows, label)[: len(self.names)]
        lines = np.arange(1, len(columns[0].cells) + 1 if columns else 1)
        return Grid(label, form, columns, lines, names=self.names)


def read_database(
    source: Source, timezone: str, sensors: Collection[str], con: duckdb.DuckDBPyConnection, since: datetime | None
) -> Readings:
    """Like `read_readings`, for the rows of the source's query from `since` on. `line` counts the rows fetched."""
    label = f"the database in ${source.url_env}"
    warnings = []
    with _connection(source, label) as connection:
        query = _prepare(connection, source.query or "")
        select = query.select
        if since is not None:
            since = since.astimezone(UTC) if since.tzinfo else since.replace(tzinfo=UTC)
            condition = _condition(connection, query, label, source, sensors, timezone, since)
            if condition is None:
                warnings.append(
                    "its times cannot be filtered, so every row is fetched. Cast them to one timestamp in 'query'."
                )
            else:
                select = select.where(condition)
        with connection.execution_options(yield_per=_BATCH_ROWS).execute(select) as result:
            grid = query.grid(label, f"{connection.dialect.name} query", result)
    # A window of rows is too short to tell missing data in autumn from a clock that ignores summer time.
    rows, readings = in_utc(interpret([grid], label, source, sensors), source, timezone, declared=True)
    if since is not None:
        early = (rows.micros < round(since.timestamp() * SECOND_US)) & (rows.micros != NO_TIME)
        faults = [replace(f, rows=f.rows[~early[f.rows]], text=f.text.filter(~early[f.rows])) for f in rows.faults]
        rows = replace(rows, values=np.where(early, np.nan, rows.values), faults=faults)
    write_tables(con, Pieces([rows]))
    if since is not None and not len(grid.lines):  # nothing new is no cause for a warning
        return replace(readings, warnings=[])
    return replace(readings, warnings=warnings + readings.warnings)


def _prepare(connection: sa.Connection, text: str) -> _Query:
    """Asks the database for the query's columns, which decide how it is wrapped."""
    query = UserQuery(text, connection.dialect.name)
    with connection.execute(query.header()) as result:
        names = list(result.keys())
        types = [getattr(column[1], "name", None) for column in result.cursor.description]
    zoned = [name for name, kind in zip(names, types, strict=True) if kind in _ORACLE_ZONED_TYPES]
    columns = [_oracle_utc_text(name) if name in zoned else sa.column(name) for name in names] if zoned else []
    return _Query(query.rows(names, columns), names, zoned)


def _oracle_utc_text(name: str) -> sa.ColumnElement[Any]:
    return sa.func.to_char(sa.func.sys_extract_utc(sa.column(name)), sa.literal_column(_ORACLE_UTC_FORMAT)).label(name)


def _condition(
    connection: sa.Connection,
    query: _Query,
    label: str,
    source: Source,
    sensors: Collection[str],
    timezone: str,
    since: datetime,
) -> sa.ColumnElement[bool] | None:
    """A test on the time column, in that column's own type so that an index serves it. None if there can be none."""
    rows = connection.execute(query.select.limit(_PROBE_ROWS)).all()
    if not rows:
        return sa.true()
    grid = query.grid(label, "", rows)
    if source.where and len((wanted := filter_rows(grid, source.where)[0]).lines):
        grid = wanted
    try:
        layout = find_layout(grid, source, Tags(sensors if source.kind == "scada" else ()))
    except InputError:  # as with year, month and day in columns of their own. All the rows may yet be readable.
        return None
    if not layout.channels:
        return sa.false()
    when = layout.channels[0].when
    if any(channel.when.date.index != when.date.index for channel in layout.channels):
        return None
    name = query.names[when.date.index]
    column: sa.ColumnClause[Any] = sa.column(name)
    since = since.replace(microsecond=0)  # SQL Server's DATETIME refuses six decimals
    if name in query.zoned_as_text and not when.clock:
        return column >= sa.literal_column(f"TIMESTAMP '{since:%Y-%m-%d %H:%M:%S} +00:00'")
    example = _typical([row[when.date.index] for row in rows])
    local = (since - _CONTEXT).astimezone(parse_zone(source.timezone or timezone)).replace(tzinfo=None)
    needs_whole_days = when.clock or when.zone or re.search(r"(?i)utc|gmt", when.date.name)
    if needs_whole_days:  # the column alone does not give a local time
        local = datetime.combine(since.date() - timedelta(1), datetime.min.time())
    if name in query.zoned_as_text:
        return column >= local
    bound: object = None
    if isinstance(example, datetime):
        bound = since if example.tzinfo and not when.clock else local
    elif isinstance(example, date):
        bound = local.date()
    elif isinstance(example, int | float | Decimal):
        # Epoch numbers may count the local clock. Those that are known to do so also need their neighbours.
        clock = local if source.timezone or source.epoch == "local" else local + _CONTEXT
        earliest = min(since, clock.replace(tzinfo=UTC))
        bound = _numeric_bound(int(example), earliest, local)
    elif isinstance(example, str) and re.match(r"\d{4}-\d\d-\d\d", example):
        bound = str((since - _FARTHEST_OFFSET).date())  # whatever offset the text has
    return None if bound is None else column >= bound


def _typical(cells: Sequence[Any]) -> Any:
    """A cell of middling length, since the first may be a placeholder such as 0."""
    filled = sorted((cell for cell in cells if cell is not None), key=lambda cell: len(str(cell)))
    return filled[len(filled) // 2] if filled else None


def _numeric_bound(example: int, since: datetime, local: datetime) -> int | None:
    """The start as a number of the same kind as `example`, which is told by its count of digits."""
    digits = len(str(example))
    if digits in (8, 10, 12, 14) and re.match(r"20\d\d[01]", str(example)):  # such as 202503011030
        return int(f"{local:%Y%m%d%H%M%S}"[:digits])
    if digits in (9, 10, 13, 16, 19):  # seconds to nanoseconds since 1970; seconds had nine digits until 2001
        return int(since.timestamp()) * int(10 ** max(digits - 10, 0))
    return (local.date() - date(1970, 1, 1)).days + EXCEL_EPOCH_DAYS if digits == SERIAL_DIGITS else None


@contextmanager
def _connection(source: Source, label: str) -> Iterator[sa.Connection]:
    """A transaction that is never committed, and is read-only where the database can promise it."""
    given = os.environ.get(source.url_env or "", "").strip()
    if not given:
        # A URL pasted in place of the variable's name must not be echoed.
        name = source.url_env if re.fullmatch(r"\w+", source.url_env or "") else "named by 'url_env'"
        raise InputError(f"The environment variable {name} is not set. Set it to the database's URL.")
    url = _url(given, label)
    backend = url.get_backend_name()
    driver = ""
    try:
        driver = url.get_driver_name()
        timeout = _TIMEOUT_ARGUMENTS.get(driver)
        arguments = {timeout: CONNECT_TIMEOUT_S} if timeout and timeout not in url.query else {}
        engine = sa.create_engine(url, connect_args=arguments, poolclass=sa.NullPool)
    except (ImportError, sa.exc.SQLAlchemyError, ValueError):
        package = _DRIVER_PACKAGES.get(driver)
        cure = f"pip install {package}" if package else "check the URL, and install its driver"
        raise InputError(f"{label}: there is no driver for this kind of database: {cure}.") from None
    cure = "Check the URL, and that the server is running."
    try:
        with engine.connect() as connection:
            cure = "Check 'query': it must be one SELECT."
            if backend == "sqlite":
                connection.exec_driver_sql("PRAGMA query_only = ON")
            elif backend in ("postgresql", "mysql", "mariadb", "oracle"):
                connection.exec_driver_sql("SET TRANSACTION READ ONLY")
            yield connection
    except (sa.exc.SQLAlchemyError, engine.dialect.loaded_dbapi.Error, UnicodeError) as error:
        reason = _without_secrets(str(getattr(error, "orig", None) or error), url, given)
        raise InputError(f"{label}: {reason}. {cure}") from None
    finally:
        engine.dispose()


def _url(given: str, label: str) -> sa.URL:
    try:
        url = sa.make_url(given)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is None or "@" in (url.host or ""):
        raise InputError(
            f"{label}: the variable holds no valid URL. Write it as postgresql://user:password@host/database, "
            "with @ in a password as %40."
        )
    if url.drivername in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if url.drivername in ("mariadb", "mysql") and find_spec("MySQLdb") is None:  # SQLAlchemy's own choice
        return url.set(drivername=f"{url.drivername}+pymysql")
    if url.get_backend_name() == "sqlite" and "uri" not in url.query and not Path(url.database or "").is_file():
        raise InputError(f"{label}: the SQLite file does not exist. Check the URL.")  # connecting would make it
    return url


def _without_secrets(message: str, url: sa.URL, given: str) -> str:
    options = [str(value) for key, value in url.query.items() if re.search("(?i)pass|pwd|secret|token|odbc", key)]
    for secret in filter(None, [given, url.password, quote(url.password or "", safe=""), *options]):
        message = message.replace(secret, "***")
    line = (message.strip().splitlines() or ["no reason given"])[0]
    line = re.sub(r'connection to server (at|on socket) ".*?"( \(.*?\))?(, port \d+)? failed: ', "", line)
    for part in filter(None, [url.host, url.username, url.database]):
        line = re.sub(f"""(["']){re.escape(part)}\\1""", "***", line)
    return line[:300].rstrip(".")
