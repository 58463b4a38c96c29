import numpy as np
import pytest

from pipeline import query_site
from tests.sites import (
    AMR,
    FLOW,
    SCADA,
    START,
    assert_same_tables,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import dmatwin

EXPORT = "inbox/scada/export.csv"
WAVE = np.tile([0.0, 1, 2, 1], 6)  # a mean of 1


def export(site, first_day, *daily_means):
    """Overwrites the export with hourly flows that have these means, from a day counted from Monday 6 January."""
    start = START + np.timedelta64(first_day, "D")
    write_file(site, EXPORT, samples("1h", start, Q=np.concatenate([WAVE + mean - 1 for mean in daily_means])))
    assert dmatwin("ingest", site).status == 0


def means(site):
    sql = "SELECT day(time), avg(reported_value) FROM scada WHERE reported_value NOT NULL GROUP BY 1"
    return dict(query_site(site, sql).to_numpy().tolist())


@pytest.fixture
def site(tmp_path):
    """Three versions of three days each. The last changes the 9th and adds the 10th."""
    site = write_settings(tmp_path, SCADA + FLOW)
    export(site, 0, 10, 11, 12)
    export(site, 1, 11, 12, 13)
    export(site, 2, 12, 17, 14)
    return site


ALL = {6: 10, 7: 11, 8: 12, 9: 17, 10: 14}


def test_forgetting_everything_says_what_goes_and_can_be_undone_later(site):
    before = tables(site)
    listed = dmatwin("ingest", site, "--forget", EXPORT, "--dry-run").out
    assert "Would forget inbox/scada/export.csv: 3 versions, 144 readings on 5 days, 2025-01-06 to 2025-01-10" in listed
    assert "version 3, of 2025-01-08 to 2025-01-10, holds 72 readings" in listed
    assert means(site) == ALL
    (site / EXPORT).unlink()
    said = dmatwin("ingest", site, "--forget", EXPORT.replace("/", "\\")).out
    assert "3 versions, 144 readings on 5 days" in said
    assert f"--restore {EXPORT}" in said
    assert means(site) == {}
    assert "144 readings" in dmatwin("ingest", site, "--restore", EXPORT).out
    assert_same_tables(before, tables(site))
    assert "nothing of" in dmatwin("ingest", site, "--restore", EXPORT).err


def test_a_forgotten_version_leaves_the_rows_that_other_versions_gave(site):
    assert "Move it out" in dmatwin("ingest", site, "--forget", EXPORT, "--file-version", "3").err
    assert "no version 4" in dmatwin("ingest", site, "--forget", EXPORT, "--file-version", "4").err
    (site / EXPORT).unlink()
    said = dmatwin("ingest", site, "--forget", EXPORT, "--file-version", "3").out
    assert "48 readings on 2 days, 2025-01-09 to 2025-01-10" in said
    assert means(site) == {6: 10, 7: 11, 8: 12, 9: 13}
    dmatwin("ingest", site, "--restore", EXPORT)
    for version in ("2", "3"):  # the 8th goes back through the second version to the first
        dmatwin("ingest", site, "--forget", EXPORT, "--file-version", version)
    assert means(site) == {6: 10, 7: 11, 8: 12}
    export(site, 4, 15, 16)
    dmatwin("ingest", site, "--restore", EXPORT)
    assert means(site) == ALL | {10: 15, 11: 16}


def test_a_forgotten_period_stays_out_until_it_is_corrected_or_restored(site):
    said = dmatwin("ingest", site, "--forget", EXPORT, "--from", "2025-01-09", "--to", "2025-01-10").out
    assert "72 readings on 2 days" in said
    assert means(site) == {6: 10, 7: 11, 8: 12}
    export(site, 3, 17, 15, 16)
    assert means(site) == {6: 10, 7: 11, 8: 12, 10: 15, 11: 16}
    dmatwin("ingest", site, "--restore", EXPORT)
    assert means(site) == ALL | {10: 15, 11: 16}


def test_a_period_of_a_growing_file_of_reads_comes_back_whole(tmp_path_factory):
    clean, site = (write_settings(tmp_path_factory.mktemp("site"), AMR) for _ in range(2))
    name, rows = "inbox/amr/a.csv", reads("m", register_l(4))
    write_file(site, name, rows[:73])
    dmatwin("ingest", site)
    dmatwin("ingest", site, "--forget", name, "--to", "2025-01-07")
    for folder in (clean, site):
        write_file(folder, name, rows)
        dmatwin("ingest", folder)
    assert query_site(site, "SELECT sum(volume_m3) FROM consumption").iloc[0, 0] == pytest.approx(0.72)
    dmatwin("ingest", site, "--restore", name)
    assert_same_tables(tables(clean), tables(site))
    write_settings(site, AMR.replace('"L"', '"dL"'))  # the restored days are read again with the rest
    dmatwin("ingest", site)
    assert query_site(site, "SELECT sum(volume_m3) FROM consumption").iloc[0, 0] == pytest.approx(0.144)
    assert query_site(site, "FROM quarantine").empty


def test_a_choice_of_days_without_a_file_is_refused(tmp_path):
    outcome = dmatwin("ingest", write_settings(tmp_path, AMR), "--from", "2025-01-09")
    assert (outcome.status, "go with --forget" in outcome.err) == (2, True)
