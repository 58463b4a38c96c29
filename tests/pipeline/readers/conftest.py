from types import SimpleNamespace

import duckdb
import pytest

from pipeline.readers.readings import read_readings
from schemas.settings.source import Source


@pytest.fixture(scope="session")
def con():
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        yield connection


@pytest.fixture(scope="session")
def fetch(con):
    """What a reader left, with times as UTC text."""

    def tables(readings):
        time = "strftime(time, '%Y-%m-%d %H:%M')"
        rows = con.execute(f"SELECT id, {time}, value FROM readings ORDER BY id, readings.time, line").fetchall()
        return SimpleNamespace(
            rows=rows,
            times=[row[1] for row in rows],
            values=[row[2] for row in rows],
            lines=[line for (line,) in con.execute("SELECT line FROM readings ORDER BY line").fetchall()],
            rejected=con.execute(f"SELECT id, {time}, line, reason, text FROM rejected ORDER BY line").fetchall(),
            **vars(readings),
        )

    return tables


@pytest.fixture(scope="session")
def read(con, fetch, tmp_path_factory):
    """Reads text, bytes or a path as a source with the given keys; by default, of meter registers in m3."""
    folder = tmp_path_factory.mktemp("inbox")

    def read(content, name="export.csv", zone="UTC", sensors=("FT1", "PT1"), **keys):
        path = content
        if isinstance(content, str | bytes):
            path = folder / name
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        if keys.get("kind") != "scada":
            keys = {"kind": "amr", "reading": "register", "unit": "m3"} | keys
        return fetch(read_readings(path, Source(files="*", **keys), zone, sensors, con))

    return read
