"""Small files are checked and staged together, and each must fare as it would alone."""

import duckdb
import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.ingest import files
from pipeline.ingest.expectations import validate
from schemas.tables.readings import READS
from tests.sites import AMR, DAY_L, START, assert_same_tables, reads, tables, write_file, write_settings
from tests.support import dmatwin


def day(number, meter="m", bad=()):
    litres = np.where(np.isin(np.arange(24), bad), -1, DAY_L)
    return reads(meter, litres, start=START + pd.Timedelta(days=number))


EXPORTS = {
    "a": day(0, bad=[3, 4]),
    "b": day(1, bad=[5]),  # the line after the last bad one of `a`, which is no part of that run
    "c": day(2, bad=range(24)),
    "d": "meter_id,time,reading\n",
    "e": pd.concat([day(3), day(3, "dead", bad=range(20))]),
    "f": day(0, bad=[3, 4]),  # a copy
    "g": "this is,no export\nof any,kind\n",
    "h": day(4)[:23],
    "i": day(4)[23:],  # only the files before it show its interval
    "j": day(5),
}


@pytest.fixture(scope="module")
def ingested(tmp_path_factory):
    def ingest():
        site = write_settings(tmp_path_factory.mktemp("site"), AMR.replace('"register"', '"volume"'))
        for name, rows in EXPORTS.items():
            write_file(site, f"inbox/amr/{name}.csv", rows)
        return site, dmatwin("ingest", site)

    together = ingest()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files, "SAMPLE_ROWS", -1)  # so that no file is small
        return together, ingest()


def test_a_batch_gives_the_tables_and_the_messages_of_its_files_one_by_one(ingested):
    (site, outcome), (other, alone) = ingested
    assert outcome == alone
    assert_same_tables(tables(site), tables(other))


def test_each_file_has_its_own_verdict_checks_and_quarantine(ingested):
    (site, outcome), _ = ingested

    def rows(sql):
        return query_site(site, sql.replace("NAME", "parse_filename(file, true)")).to_numpy().tolist()

    assert outcome.status == 1
    assert rows("SELECT NAME FROM quarantine WHERE reason = 'unreadable_file' ORDER BY 1") == [["c"], ["g"]]
    assert rows("""SELECT NAME, line, "rows" FROM quarantine WHERE reason = 'out_of_range' ORDER BY 1""") == [
        ["a", 5, 2],
        ["b", 7, 1],
        ["e", 26, 20],
    ]
    assert rows("SELECT DISTINCT NAME FROM validation ORDER BY 1") == [[name] for name in "abdehij"]
    assert rows("SELECT NAME, detail FROM validation WHERE NOT success ORDER BY 1") == [
        ["d", "none found"],
        ["e", "1 failed, such as dead"],
    ]


def test_a_check_that_blocks_keeps_out_only_the_files_that_fail_it():
    con = duckdb.connect()
    con.execute("""
        CREATE TABLE good_rows AS SELECT 'm' || n AS meter_id, now() AS time, if(n IN (1, 4), -1.0, 1)::DOUBLE value_m3,
            0 span_s, 1 unit_m3, n file_id, 1 line FROM range(5) AS files(n);
        CREATE TABLE summary AS SELECT meter_id subject, 0 lowest, 1 highest, 0 rejected_share,
            time first_time, time last_time, file_id FROM good_rows""")
    checks = validate(con, READS, range(5))
    failed = [(file, check.detail) for file in checks for check in checks[file] if check.blocks and not check.success]
    assert failed == [(1, "1 failed, such as m1"), (4, "1 failed, such as m4")]
