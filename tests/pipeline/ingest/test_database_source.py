import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import sqlalchemy

from pipeline import query_site
from pipeline.lake import read_lake, write_lake
from pipeline.site.folder import open_site
from tests.postgres import postgres_url  # noqa: F401
from tests.sites import FLOW, START, file_states, samples, write_settings
from tests.support import dmatwin

SOURCE = '[[source]]\nkind = "scada"\nurl_env = "HISTORIAN"\nquery = "SELECT * FROM flows"\noverlap_days = 2\n'


def test_a_database_is_read_incrementally_with_late_and_corrected_rows(postgres_url, tmp_path, monkeypatch):  # noqa: F811
    write_settings(tmp_path, SOURCE + FLOW + '[district.d]\ninflows = ["Q"]')
    engine = sqlalchemy.create_engine(sqlalchemy.make_url(postgres_url).set(drivername="postgresql+psycopg"))
    rows = samples("1h", Q=np.full(24 * 6, 10.0))

    def run():
        outcome = dmatwin("run", tmp_path)
        assert outcome.status == 0, outcome.err
        return query_site(tmp_path, "FROM balance ORDER BY day")["supplied_m3"].tolist()

    assert dmatwin("run", tmp_path).status == 1  # no URL yet
    monkeypatch.setenv("HISTORIAN", postgres_url)
    rows[:120].to_sql("flows", engine, index=False, if_exists="replace")
    assert run() == [240] * 5
    before = file_states(tmp_path)
    assert (run(), file_states(tmp_path)) == ([240] * 5, before)

    rows[120:].to_sql("flows", engine, index=False, if_exists="append")
    with engine.begin() as connection:
        # The first day is before the overlap, so it is not read again. Purged rows stay in the lake.
        connection.exec_driver_sql(
            """UPDATE flows SET "Q" = 9 WHERE time IN ('2025-01-06 12:00Z', '2025-01-10 12:00Z')"""
        )
        connection.exec_driver_sql("DELETE FROM flows WHERE time BETWEEN '2025-01-09 00:00Z' AND '2025-01-09 23:00Z'")
    engine.dispose()
    assert run() == pytest.approx([240, 240, 240, 240, 239, 240])
    assert query_site(tmp_path, "FROM quarantine").empty
    assert not any(postgres_url.encode() in path.read_bytes() for path in file_states(tmp_path))


class Historian:
    """A site that reads hourly flows from SQLite. Hours count from `start`."""

    def __init__(self, folder, monkeypatch, start=START, overlap_days=2):
        self.folder, self.start = folder, start
        write_settings(folder, SOURCE.replace("= 2", f"= {overlap_days}") + FLOW + FLOW.replace(".Q", ".R"))
        monkeypatch.setenv("HISTORIAN", f"sqlite:///{folder / 'history.db'}")

    def add(self, hours, tag="Q"):
        rows = [(tag, int(self.start.timestamp()) + 3600 * hour, 10.5 + hour % 7) for hour in hours]
        with closing(sqlite3.connect(self.folder / "history.db")) as connection, connection:
            connection.execute("CREATE TABLE IF NOT EXISTS flows (tag, time, value)")
            connection.executemany("INSERT INTO flows VALUES (?, ?, ?)", rows)

    def ingest(self):
        """The hours of Q that the lake then holds."""
        outcome = dmatwin("ingest", self.folder)
        assert outcome.status == 0, outcome.err
        with read_lake(open_site(self.folder)) as lake:
            rows = lake.rows(f"SELECT epoch(time) FROM {lake.table('samples')} WHERE sensor = 'Q'")
        return {(time_s - self.start.timestamp()) / 3600 for (time_s,) in rows}


@pytest.mark.parametrize("overlap_days", [0, 2])
@pytest.mark.parametrize(("tag", "ahead"), [("Q", [120 + 144]), ("R", range(144, 120 + 144))])
def test_rows_dated_ahead_of_the_others_hide_no_later_ones(tmp_path, monkeypatch, overlap_days, tag, ahead):
    historian = Historian(tmp_path, monkeypatch, overlap_days=overlap_days)
    historian.add(ahead, tag)
    for hours in (range(120), [120], [121], range(122, 150)):
        historian.add(hours)
        assert historian.ingest() >= set(range(max(hours) + 1))


def test_a_row_ahead_of_the_clock_hides_no_later_ones(tmp_path, monkeypatch):
    historian = Historian(tmp_path, monkeypatch, pd.Timestamp.now("UTC").floor("h"), overlap_days=0)
    historian.add([*range(-100, -2), 5])
    historian.ingest()
    historian.add([-2, -1])
    assert historian.ingest() >= set(range(-100, 0))


@pytest.mark.parametrize("fetched_since", [[], range(216, 400)])
def test_rows_that_the_first_release_missed_are_recovered(tmp_path, monkeypatch, fetched_since):
    """It took hour 264 for its watermark, and so fetched nothing from hour 120 to 216."""
    historian = Historian(tmp_path, monkeypatch)
    stored = sorted({*range(120), 264, *fetched_since})
    historian.add(stored)
    historian.ingest()
    with write_lake(open_site(tmp_path)) as lake:
        ((key, state),) = lake.state.polled.items()
        lake.state.polled[key] = [START.timestamp() + 3600 * stored[-1], state[1]]
        lake.commit()
    historian.add(range(120, 216))
    assert historian.ingest() == {*stored, *range(120, 216)}
    before = file_states(tmp_path)
    historian.ingest()
    assert file_states(tmp_path) == before
