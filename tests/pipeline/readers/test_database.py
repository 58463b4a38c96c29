"""Queries on a real PostgreSQL, and on SQLite."""

import socket
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import psycopg
import pytest
import sqlalchemy as sa

from pipeline.readers import database
from schemas.errors import InputError
from schemas.settings.source import Source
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
