import os
import threading
import time

import duckdb
import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.ingest.expectations import validate
from pipeline.ingest.inbox import precedence
from pipeline.ingest.metering import blocks, first_pass
from schemas.tables.readings import READS
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
    HISTORIES,
    SCADA,
    assert_same_tables,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import dmatwin

TWO_DAYS = register_l(2)


def litres(site):
    return query_site(site, "SELECT 1000 * volume_m3 AS v FROM consumption ORDER BY meter_id, time")["v"].tolist()


@pytest.fixture
def site(tmp_path):
    return write_settings(tmp_path, AMR)


def test_repeated_overlapping_moved_and_deleted_files_count_once(site):
    rows = reads("m", TWO_DAYS)
    write_file(site, "inbox/amr/a.csv", rows[:30])
    write_file(site, "inbox/amr/b.csv", pd.concat([rows[20:], rows[40:]]))
    dmatwin("ingest", site)
    write_file(site, "inbox/amr/copy of a.csv", rows[:30])
    (site / "inbox/amr/b.csv").unlink()
    assert "0 new files" in dmatwin("ingest", site).out
    assert litres(site) == pytest.approx(np.tile(DAY_L, 2))


@pytest.mark.parametrize("name", ["reads_10.csv", "corrections.csv", "reads_9.csv"])
def test_a_corrected_read_wins_and_the_first_is_kept(site, name):
    wrong = reads("m", TWO_DAYS + 10 * (np.arange(49) == 8))
    write_file(site, "inbox/amr/reads_9.csv", wrong)
    dmatwin("ingest", site)
    write_file(site, f"inbox/amr/{name}", reads("m", TWO_DAYS)[8:9])
    dmatwin("ingest", site)
    assert litres(site) == pytest.approx(np.tile(DAY_L, 2))
    assert query_site(site, "SELECT file, reason, line FROM quarantine").to_numpy().tolist() == [
        ["inbox/amr/reads_9.csv", "superseded", 10]
    ]


def test_precedence_of_names():
    names = ["a_2.csv", "A_10.csv", "b.csv", "a_corregido.csv"]
    assert sorted(set(names), key=precedence) == names


def test_a_file_cut_in_mid_number_leaves_no_trace_once_whole(site):
    text = reads("m", TWO_DAYS).to_csv(index=False)
    write_file(site, "inbox/amr/a.csv", text[: text.index("\n", 700) - 4])
    dmatwin("ingest", site)
    write_file(site, "inbox/amr/a.csv", text)
    dmatwin("ingest", site)
    assert litres(site) == pytest.approx(np.tile(DAY_L, 2))
    assert query_site(site, "FROM quarantine").empty


def test_a_file_that_is_growing_waits_for_the_next_run(site):
    path, done = write_file(site, "inbox/amr/a.csv", reads("m", TWO_DAYS)), threading.Event()
    os.utime(path)

    def grow():
        while not done.is_set():
            with path.open("a") as file:
                file.write("\n")
            time.sleep(0.02)

    writer = threading.Thread(target=grow)
    writer.start()
    outcome = dmatwin("ingest", site)
    done.set()
    writer.join()
    assert (outcome.status, "still being written" in outcome.err, litres(site)) == (0, True, [])
    dmatwin("ingest", site)
    assert len(litres(site)) == 48


def test_changed_units_read_the_files_again(site):
    write_file(site, "inbox/amr/a.csv", reads("m", TWO_DAYS))
    dmatwin("ingest", site)
    write_settings(site, AMR.replace('"L"', '"dL"'))
    dmatwin("ingest", site)
    assert litres(site) == pytest.approx(np.tile(DAY_L, 2) / 10)
    assert query_site(site, "FROM quarantine").empty


def test_bad_rows_and_a_bad_file_do_not_stop_the_rest(site):
    lines = reads("m", TWO_DAYS).to_csv(index=False).splitlines()
    lines[5:8] = [line.rsplit(",", 1)[0] + ",-1" for line in lines[5:8]]
    lines.append("m,2091-01-01 00:00:00+00:00,99")
    write_file(site, "inbox/amr/a.csv", "\n".join(lines))
    (site / "inbox/amr/b.csv.gz").write_bytes(b"\x1f\x8b broken")
    for _ in range(2):
        outcome = dmatwin("ingest", site)
        assert (outcome.status, "b.csv.gz" in outcome.err) == (1, True)
    assert sum(litres(site)) == pytest.approx(720)
    found = query_site(site, 'SELECT reason, coalesce(line, 0), coalesce("rows", 0) FROM quarantine ORDER BY 1')
    assert found.to_numpy().tolist() == [
        ["out_of_range", 6, 3],
        ["time_out_of_range", 51, 1],
        ["unreadable_file", 0, 0],
    ]
    (site / "inbox/amr/b.csv.gz").unlink()
    assert dmatwin("ingest", site).status == 0


def test_great_expectations_results_are_published(site):
    mostly_bad = reads("bad", np.where(np.arange(49) < 40, -5, TWO_DAYS))
    write_file(site, "inbox/amr/a.csv", pd.concat([reads("m", TWO_DAYS), mostly_bad]))
    assert dmatwin("ingest", site).status == 0
    failed = query_site(site, "SELECT expectation, detail FROM validation WHERE NOT success").to_numpy().tolist()
    assert failed == [["expect_column_values_to_be_between(rejected_share)", "1 failed, such as bad"]]


def test_the_suites_block_rows_that_break_the_declaration():
    con = duckdb.connect()
    con.execute("""
        CREATE TABLE good_rows AS SELECT NULL::VARCHAR meter_id, now() AS time, -1.0::DOUBLE value_m3,
            0 span_s, 1 unit_m3, 1 file_id, 1 line;
        CREATE TABLE summary AS SELECT 'm' subject, -1 lowest, 1 highest, 0 rejected_share,
            now() first_time, now() last_time, 1 file_id""")
    blocking = {check.expectation for check in validate(con, READS, [1])[1] if check.blocks and not check.success}
    assert blocking == {
        "expect_column_values_to_not_be_null(meter_id)",
        "expect_column_values_to_be_between(value_m3)",
        "expect_column_values_to_be_between(lowest)",
    }


def faulty_reads(random, days):
    meters = []
    for n in range(14):
        values = 900 + np.cumsum(np.tile(DAY_L, days) * random.gamma(1, 1, 24 * days)).round() + 995_000 * (n == 1)
        at, length = random.integers(5, len(values) - 5), random.integers(1, 70)
        values[at : at + length] = [np.nan, 0, values[at], 7e6, values[at : at + length] - 40][n % 5]
        values[random.random(len(values)) < 0.05] = np.nan
        rows = reads(f"m{n}", values % 1e6 if n == 1 else values)
        rows["time"] += pd.Timedelta(minutes=int(random.integers(60)))
        meters.append(rows[:: 60 if n > 11 else 1])
    return pd.concat(meters)


@pytest.mark.parametrize(("seed", "by_time"), [(0, True), (1, False), (2, True)])
def test_any_order_and_any_split_give_the_same_tables(tmp_path_factory, seed, by_time):
    random, days = np.random.default_rng(seed), 28
    flow = (np.tile(DAY_L, days) / 70 + 1 + random.normal(0, 0.02, 24 * days)).round(3)
    for at in random.integers(0, len(flow) - 9, 5):
        flow[at : at + random.integers(1, 9)] = random.choice([np.nan, -9999, flow[at]])
    data = {"amr": faulty_reads(random, days), "scada": samples("1h", Q=flow)}
    whole, split = (
        write_settings(
            tmp_path_factory.mktemp("site"), AMR + SCADA + FLOW + '[district.d]\ninflows = ["Q"]', "Europe/Rome"
        )
        for _ in range(2)
    )
    for kind, rows in data.items():
        write_file(whole, f"inbox/{kind}/all.csv", rows)
    assert dmatwin("run", whole).status == 0
    cuts = np.sort(random.random(3))
    for part in random.permutation(4):
        for kind, rows in data.items():
            place = rows["time"].rank(pct=True) if by_time else pd.util.hash_pandas_object(rows) % 1000 / 1000
            write_file(split, f"inbox/{kind}/{part}.csv", rows[np.searchsorted(cuts, place) == part])
        assert dmatwin("run", split).status == 0
    by_file = ("quarantine", "validation", "alerts", *HISTORIES)
    assert_same_tables(tables(whole, by_file), tables(split, by_file))
    faults = "SELECT reason, subject, time, end_time FROM quarantine ORDER BY ALL"
    alerts = "SELECT * EXCLUDE (alert_id) FROM alerts ORDER BY ALL"  # an id stays when late data move the start
    for sql in (faults, alerts):
        pd.testing.assert_frame_equal(query_site(whole, sql), query_site(split, sql))


def test_blocks_of_any_size_give_the_same_tables(tmp_path_factory, monkeypatch):
    rows = faulty_reads(np.random.default_rng(3), 9)
    register = "meter_id,district\n" + "".join(f"m{n},d\n" for n in range(2, 17))  # two are missing, three never read
    found = []
    for meters_at_once in (1000, 2):
        monkeypatch.setattr(blocks, "_METERS_AT_ONCE", meters_at_once)
        monkeypatch.setattr(first_pass, "_CELLS_AT_ONCE", 150 * meters_at_once)
        body = AMR + SCADA + FLOW + '[district.d]\ninflows = ["Q"]'
        site = write_settings(tmp_path_factory.mktemp("site"), body, top='meters = "meters.csv"')
        write_file(site, "meters.csv", register)
        write_file(site, "inbox/scada/a.csv", samples("1h", Q=np.tile(DAY_L, 9) / 70 + 1))
        for name, part in rows.groupby(rows["time"] < "2025-01-11"):
            write_file(site, f"inbox/amr/{name}.csv", part)
            assert dmatwin("run", site).status == 0
        found.append(tables(site))
    assert found[0]["consumption"]["meter_id"].nunique() == 17
    assert_same_tables(*found)


def test_a_second_download_wins_and_a_file_that_loses_is_told(site):
    write_file(site, "inbox/amr/export.csv", reads("m", TWO_DAYS))
    write_file(site, "inbox/amr/export (1).csv", reads("m", register_l(2, scale=2)))
    assert "export.csv: 48 of its values lost" in dmatwin("ingest", site).err
    assert litres(site) == pytest.approx(2 * np.tile(DAY_L, 2))


def test_a_forgotten_file_leaves_the_tables_as_if_it_had_never_come(tmp_path_factory):
    body = AMR + SCADA + FLOW + '[district.d]\ninflows = ["Q"]'
    clean, site = (write_settings(tmp_path_factory.mktemp("site"), body) for _ in range(2))
    for folder in (clean, site):
        write_file(folder, "inbox/amr/a.csv", reads("m", TWO_DAYS))
        write_file(folder, "inbox/scada/a.csv", samples("1h", Q=np.tile(DAY_L, 2) / 900))
    wrong = write_file(site, "inbox/amr/b.csv", pd.concat(reads(m, register_l(3, scale=5)) for m in ("m", "other")))
    assert (dmatwin("run", clean).status, dmatwin("run", site).status) == (0, 0)
    assert "Move it out" in dmatwin("ingest", site, "--forget", "inbox/amr/b.csv").err
    wrong.unlink()
    assert dmatwin("ingest", site, "--forget", "b.csv").status == 2
    assert dmatwin("ingest", site, "--forget", "inbox/amr/b.csv").status == 0
    assert dmatwin("run", site).status == 0
    assert_same_tables(tables(clean), tables(site))
