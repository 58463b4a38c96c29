import numpy as np
import pytest
import sqlalchemy

from pipeline import query_site
from tests.postgres import postgres_url  # noqa: F401
from tests.sites import FLOW, file_states, samples, write_settings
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
