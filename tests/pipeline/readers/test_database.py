"""Queries on a real PostgreSQL, MariaDB and SQLite."""

import socket
import sqlite3
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest.mock import MagicMock

import psycopg
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import oracle

from pipeline.readers import database
from schemas.errors import InputError
from schemas.settings.source import Source
from tests.mariadb import mariadb_url  # noqa: F401
from tests.postgres import postgres_url  # noqa: F401

SINCE = datetime(2025, 10, 26, 1, tzinfo=UTC)  # the second 02:00 in Madrid
FROM_THEN = [("FT1", f"2025-10-26 0{hour}:00", 1.234 + hour) for hour in (1, 2, 3)]


@pytest.fixture(scope="module")
def historian(postgres_url):  # noqa: F811
    with psycopg.connect(postgres_url) as connection:
        connection.execute(
            """CREATE TABLE history AS SELECT 'ft1' AS tag, 1.234 + n AS value,
                   timestamptz '2025-10-26 00:00Z' + n * interval '1 hour' AS at FROM generate_series(-96, 3) n;
               CREATE SEQUENCE counter"""
        )
    return postgres_url


@pytest.fixture
def query(con, fetch, monkeypatch):
    def run(url, text, since=None, **keys):
        monkeypatch.setenv("HISTORIAN", url)
        source = Source(**{"kind": "scada", "url_env": "HISTORIAN", "query": text} | keys)
        return fetch(database.read_database(source, "Europe/Madrid", ["FT1"], con, since))

    return run


@pytest.mark.parametrize(
    ("time", "most_fetched"),
    [
        ('at AS "Read Time"', 3),
        ("at AT TIME ZONE 'Europe/Madrid' AS time", 7),
        ("at AT TIME ZONE 'UTC' AS time_utc", 28),
        ("extract(epoch FROM at)::bigint * 1000 AS ts", 3),
        ("to_char(at AT TIME ZONE 'Europe/Madrid', 'YYYY-MM-DD HH24:MI') AS time", 30),
        ("(at AT TIME ZONE 'Europe/Madrid')::date AS day, (at AT TIME ZONE 'Europe/Madrid')::time AS hour", 30),
    ],
)
def test_only_new_rows_are_fetched(query, historian, time, most_fetched):
    text = f"SELECT tag, {time}, value FROM history WHERE tag LIKE 'ft%' AND tag <> ':x' ORDER BY at; -- all of it"
    assert len(set(query(historian, text).times)) == 100
    result = query(historian, text, SINCE)
    assert result.times == [row[1] for row in FROM_THEN]
    assert result.values == pytest.approx([row[2] for row in FROM_THEN])
    assert result.lines[-1] <= most_fetched and not result.warnings


def test_nothing_new_is_no_warning(query, historian):
    result = query(historian, "SELECT * FROM history", datetime(2026, 1, 1, tzinfo=UTC))
    assert (result.rows, result.warnings) == ([], [])


def test_unsortable_text_is_fetched_whole_with_a_warning(query, historian):
    text = "SELECT tag, to_char(at, 'DD/MM/YYYY HH24:MI OF') AS time, value FROM history"
    result = query(historian, text, SINCE)
    assert len(result.rows) == 3 and "every row is fetched" in result.warnings[0]


def test_meter_reads_in_several_batches(query, historian, monkeypatch):
    monkeypatch.setattr(database, "_BATCH_ROWS", 70)
    text = "SELECT n AS meter, date '2025-01-02' AS day, nullif(n, 1) AS reading FROM generate_series(1, 500) n"
    result = query(historian, text, kind="amr", reading="register", unit="L")
    assert set(result.rows) == {(str(n), "2025-01-01 23:00", n) for n in range(2, 501)}


def test_the_query_cannot_write(query, historian):
    with pytest.raises(InputError, match="read-only transaction"):
        query(historian, "SELECT tag, at, nextval('counter') AS value FROM history")


def test_failures_show_no_part_of_the_url(query, historian):
    url = sa.make_url(historian)
    cases = [
        (historian, "SELECT * FROM absent", "does not exist. Check 'query'"),
        (historian.replace(url.password, "s3cret"), "SELECT 1", "authentication failed"),
        (historian.replace(url.password, "s3@cret"), "SELECT 1", "no valid URL"),
        ("s3cret", "SELECT 1", "no valid URL"),
        (historian.replace("postgresql", "nosuchsql"), "SELECT 1", "no driver"),
        ("", "SELECT 1", "HISTORIAN is not set"),
    ]
    for given, text, message in cases:
        with pytest.raises(InputError, match=message) as caught:
            query(given, text)
        assert not any(part in str(caught.value) for part in (url.password, "cret", url.host, str(url.port)))
        assert caught.value.__cause__ is None


def test_a_silent_server_times_out(query, monkeypatch):
    monkeypatch.setattr(database, "CONNECT_TIMEOUT_S", 2)
    with socket.create_server(("127.0.0.1", 0)) as server, pytest.raises(InputError, match="timeout"):
        query(f"postgresql://reader@127.0.0.1:{server.getsockname()[1]}/history", "SELECT 1")


def test_sqlite(query, tmp_path):
    path = tmp_path / "history.db"
    with pytest.raises(InputError, match="does not exist"):
        query(f"sqlite:///{path}", "SELECT 1")
    assert not path.exists()
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("CREATE TABLE history (time, FT1)")
        rows = [("2025-10-25T23:00:00Z", 0), ("2025-10-25T20:00:00-05:00", 1.5), ("2025-10-26T02:00:00Z", "off")]
        connection.executemany("INSERT INTO history VALUES (?, ?)", rows)
    result = query(f"sqlite:///{path}", "SELECT * FROM history", SINCE)
    assert result.rows == [("FT1", "2025-10-26 01:00", 1.5)] and result.rejected[0][3:] == ("bad_value", "off")


@pytest.mark.parametrize("first", [0, 999_990_000])
def test_epoch_seconds_of_nine_digits_are_filtered_whatever_the_first_row_holds(query, tmp_path, first):
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection, connection:
        connection.execute("CREATE TABLE history (time, FT1)")
        times_s = [first, *range(999_900_000, 999_990_000, 3600), 1_000_000_800]  # the last is 2001-09-09 02:00
        connection.executemany("INSERT INTO history VALUES (?, 5.5)", [(time_s,) for time_s in times_s])
    result = query(f"sqlite:///{tmp_path / 'old.db'}", "SELECT * FROM history", datetime(2001, 9, 9, tzinfo=UTC))
    assert (result.rows, result.lines, result.warnings) == ([("FT1", "2001-09-09 02:00", 5.5)], [1], [])


@pytest.fixture(scope="module", params=["mariadb", "postgres", "sqlite"])
def local_historian(request, tmp_path_factory):
    """Half hours of Madrid's clock from 22:00 UTC, through the repeated hour. Only `id` has their order."""
    if request.param == "sqlite":
        (path := tmp_path_factory.mktemp("sqlite") / "history.db").touch()
        url = f"sqlite:///{path}"
    else:
        url = request.getfixturevalue(f"{request.param}_url")
    clocks = ["00:00", "00:30", "01:00", "01:30", "02:00", "02:30", "02:00", "02:30", "03:00", "03:30"]
    engine = sa.create_engine(database._url(url, ""), poolclass=sa.NullPool)
    with engine.begin() as connection:
        kind = "DATETIME" if request.param == "mariadb" else "TIMESTAMP"
        connection.exec_driver_sql(f"CREATE TABLE log (id INT, tag VARCHAR(9), stamp {kind}, value FLOAT)")
        for n in (6, 9, 0, 7, 3, 4, 1, 8, 5, 2):
            connection.exec_driver_sql(f"INSERT INTO log VALUES ({n}, 'FT1', '2025-10-26 {clocks[n]}:00', {n}.5)")
    return url


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "SELECT tag, stamp AS time, value FROM log ORDER BY id",
        "select l.tag, l.stamp as time, l.value from log l order\nby l.id asc, time; /* it's all */ -- of it",
        "SELECT tag, stamp AS time, value -- order by tag;\nFROM log WHERE tag NOT LIKE '%; order by :x' ORDER BY 3;",
        "WITH w AS (SELECT * FROM log ORDER BY tag) SELECT tag, stamp AS time, value FROM w ORDER BY id -- by row",
        "SELECT tag, stamp AS time, value FROM log ORDER BY -id DESC",
        "SELECT tag, stamp AS time, value FROM log ORDER BY id LIMIT 10",
        "SELECT DISTINCT tag, stamp AS time, value FROM log l ORDER BY l.value",
        "SELECT tag, stamp AS time, value FROM log WHERE id > 4 UNION ALL "
        "SELECT tag, stamp, value FROM log WHERE id <= 4 ORDER BY value",
    ],
)
def test_the_order_of_the_query_places_the_repeated_hour(query, local_historian, text):
    whole = query(local_historian, text)
    assert whole.values == [n + 0.5 for n in range(10)]
    assert whole.times[4:8] == [f"2025-10-26 {clock}" for clock in ("00:00", "00:30", "01:00", "01:30")]
    recent = query(local_historian, text, SINCE)
    assert recent.rows == whole.rows[6:] and not recent.warnings


@pytest.mark.slow
@pytest.mark.parametrize("text", ["DROP TABLE log", "SELECT * FROM log; DELETE FROM log", "SELECT 'open", "; -- no"])
def test_only_one_select_is_run(query, local_historian, text):
    with pytest.raises(InputError, match="one SELECT"):
        query(local_historian, text)
    assert len(query(local_historian, "SELECT tag, stamp AS time, value FROM log ORDER BY id").rows) == 10


def test_mariadb_hides_the_login(query, mariadb_url):  # noqa: F811
    with pytest.raises(InputError, match="Access denied") as caught:
        query(mariadb_url.replace("@", "x@"), "SELECT 1")
    assert not any(part in str(caught.value) for part in ("dmatwin", "127.0.0.1", sa.make_url(mariadb_url).password))


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("mssql+pymssql", {"login_timeout": 15}),
        ("mssql+pyodbc", {"timeout": 15}),
        ("oracle+oracledb", {"tcp_connect_timeout": 15}),
        ("mariadb+pymysql", {"connect_timeout": 15}),
    ],
)
def test_only_connecting_has_a_time_limit(query, monkeypatch, scheme, expected):
    given = []

    def no_driver(url, connect_args, **_):
        given.append(connect_args)
        raise ImportError

    monkeypatch.setattr(sa, "create_engine", no_driver)
    with pytest.raises(InputError, match="pip install"):
        query(f"{scheme}://reader@127.0.0.1/history", "SELECT 1")
    assert given == [expected]


def test_oracle_is_asked_for_zoned_times_as_text(query, monkeypatch):
    """A stand-in for the connection describes the columns as python-oracledb does, and notes the compiled SQL."""
    sent = []

    def execute(select):
        sent.append(" ".join(str(select.compile(dialect=connection.dialect)).split()))
        rows = [("FT1", "2025-10-26T01:00:00.000000Z", 2.5)]
        result = MagicMock(keys=lambda: ["tag", "stamp", "value"], all=lambda: rows)
        types = ("DB_TYPE_VARCHAR", "DB_TYPE_TIMESTAMP_TZ", "DB_TYPE_NUMBER")
        result.cursor.description = [("", SimpleNamespace(name=name)) for name in types]
        result.__enter__.return_value, result.__iter__.return_value = result, rows
        return result

    connection = SimpleNamespace(dialect=oracle.dialect(), execute=execute, execution_options=lambda **_: connection)
    monkeypatch.setattr(database, "_connection", lambda *_: nullcontext(connection))
    result = query("", "SELECT tag, stamp, value FROM history ORDER BY stamp;", SINCE)
    assert result.rows == [("FT1", "2025-10-26 01:00", 2.5)]
    assert sent[-1] == (
        """SELECT tag, to_char(sys_extract_utc(stamp), 'YYYY-MM-DD"T"HH24:MI:SS.FF6"Z"') AS stamp, value """
        "FROM (SELECT tag, stamp, value FROM history ORDER BY stamp ) readings_query "
        "WHERE stamp >= TIMESTAMP '2025-10-26 01:00:00 +00:00'"
    )


def test_a_date_in_three_columns_is_read_on_later_runs_too(query, tmp_path):
    (tmp_path / "empty.db").touch()
    text = "SELECT 2025 AS year, 10 AS month, column1 AS day, 6 AS hour, 5.5 AS FT1 FROM (VALUES (25), (27))"
    assert query(f"sqlite:///{tmp_path / 'empty.db'}", text, SINCE).rows == [("FT1", "2025-10-27 05:00", 5.5)]
