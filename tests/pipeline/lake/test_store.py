"""Clean-up, new columns, new versions of the derivations, and Windows."""

import errno
import os
import sys
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest

from pipeline import query_site
from pipeline.lake import derivations, files, locks, read_lake, write_lake
from pipeline.orchestration import stages
from pipeline.site.folder import open_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from schemas.tables import TABLES
from schemas.tables.base import number
from tests.sites import assert_same_tables, file_states, tables, write_settings
from tests.support import copy_site, dmatwin


@pytest.fixture
def site(tmp_path):
    return open_site(write_settings(tmp_path, ""))


def note(site, text):
    with write_lake(site) as lake:
        entry = f"'L-1' AS alert_id, now() AS time, 'noted' AS action, '{text}' AS note, NULL AS entered_by"
        lake.replace("alert_log", f"SELECT {entry}")


def notes(lake):
    return lake.rows(f"SELECT note FROM {lake.table('alert_log')}")


def test_a_writer_that_fails_removes_only_what_it_wrote(site):
    note(site, "first")
    (site.lake / "alert_log/all.unlisted.parquet").write_bytes(b"rows")
    before = file_states(site.lake / "alert_log")
    with pytest.raises(ZeroDivisionError), write_lake(site) as lake:
        lake.replace("alert_log", f"SELECT * REPLACE ('second' AS note) FROM {lake.table('alert_log')}")
        raise ZeroDivisionError
    assert file_states(site.lake / "alert_log") == before


def test_a_replaced_file_is_held_for_a_week(site):
    note(site, "first")
    note(site, "second")
    (held,) = site.lake.glob(".held/*/alert_log/*")
    assert pq.read_table(held)["note"].to_pylist() == ["first"]
    folder = held.parent.parent
    for days, is_kept in ((6, True), (8, False)):
        folder = folder.rename(folder.with_name(str(datetime.now(UTC).date() - timedelta(days))))
        with write_lake(site):
            pass
        assert folder.exists() == is_kept


def test_a_column_that_older_files_lack_is_null(site, monkeypatch):
    def store(day, more=""):
        with write_lake(site) as lake:
            row = f"SELECT 'a' AS district, DATE '{day}' AS day, 'Q' AS sensor, 5 AS volume_m3 {more}"
            lake.replace_days("transfers", [day], row)

    def found():
        with read_lake(site) as lake:
            paths = lake.paths("transfers")
            assert [pq.read_schema(path).names for path in paths] == [TABLES["transfers"].names] * len(paths)
            return lake.rows(f"SELECT year(day), added, volume_m3 FROM {lake.table('transfers')} ORDER BY day")

    store(date(2024, 5, 1))
    store(date(2025, 5, 1))
    table = TABLES["transfers"]
    monkeypatch.setitem(
        TABLES, "transfers", replace(table, columns=(table.columns[0], number("added", "New."), *table.columns[1:]))
    )
    assert found() == [(2024, None, 5), (2025, None, 5)]
    store(date(2025, 5, 2), ", 7 AS added")  # joins the older file of its year
    assert found() == [(2024, None, 5), (2025, None, 5), (2025, 7, 5)]


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town") / "site"
    write_site(folder, Plan(days=3, homes=12))
    assert dmatwin("run", folder, "--workers", 1).status == 0
    return folder, tables(folder)


@pytest.mark.parametrize(
    ("step", "name", "column"),
    [
        ("scada", "scada", "value"),
        ("consumption", "use_read", "volume_m3"),
        ("consumption", "use_filled", "volume_m3"),
        ("consumption", "peer_weights", "end_weight"),
        ("series", "completeness", "measured_share"),
        ("results", "balance_terms", "limit95_m3"),
        ("alerts", "leak_watch", "night_level_m3_per_h"),
    ],
)
def test_a_new_version_mends_what_the_old_one_derived(town, tmp_path, monkeypatch, step, name, column):
    folder = copy_site(town[0], tmp_path / "site")
    with write_lake(open_site(folder)) as lake:
        assert lake.replace_days(name, lake.days(name), f"SELECT * REPLACE (0.5 AS {column}) FROM {lake.table(name)}")
    monkeypatch.setitem(derivations.VERSIONS, step, derivations.VERSIONS[step] + 1)
    assert dmatwin("run", folder, "--workers", 1).status == 0
    assert_same_tables(tables(folder), town[1])
    assert query_site(folder, "FROM balance_history").empty
    before = file_states(folder / "lake")[folder / "lake/manifest.json"]
    assert dmatwin("run", folder).status == 0
    assert file_states(folder / "lake")[folder / "lake/manifest.json"] == before  # once only


def test_damaged_staged_results_are_solved_again(town, tmp_path):
    site = open_site(copy_site(town[0], tmp_path / "site"))
    with write_lake(site) as lake:
        derivations.derive_again(lake, "results")
    stages.solve(site, stages.plan(site, None, None, 1))
    (staged,) = site.lake.glob(".staged/*/balance")
    pq.write_table(pq.read_table(staged).slice(1), staged)
    assert dmatwin("run", site.folder, "--workers", 1).status == 0
    assert_same_tables(tables(site.folder), town[1])


class Msvcrt:
    """`locking` as Microsoft documents it: exclusive, from the file's position, and undone only by the same region."""

    LK_UNLCK, LK_NBLCK = 0, 2

    def __init__(self):
        self.regions = set()

    def locking(self, descriptor, mode, size):
        start = os.lseek(descriptor, 0, os.SEEK_CUR)
        if mode == self.LK_UNLCK:
            self.regions.remove((descriptor, start, start + size))
        elif any(start < past and first < start + size for _, first, past in self.regions):
            raise OSError(errno.EACCES, "Permission denied")
        else:
            self.regions.add((descriptor, start, start + size))


@pytest.fixture
def windows(monkeypatch):
    for module in (locks, files):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))
    import filelock  # noqa: F401  # before it could see the simulated module

    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt := Msvcrt())
    return msvcrt


def test_on_windows_files_stay_until_the_last_reader_has_gone(site, windows):
    note(site, "first")
    with read_lake(site) as early:
        with read_lake(site) as other:
            assert len(windows.regions) == 2
            note(site, "second")
            assert notes(other) == [("first",)]
        note(site, "third")
        assert notes(early) == [("first",)]
    note(site, "fourth")
    assert (len(list(site.lake.glob("alert_log/*"))), windows.regions) == (1, set())


def test_on_windows_a_commit_waits_for_whoever_has_the_manifest_open(site, windows, monkeypatch):
    note(site, "first")
    refusals, rename = [PermissionError(errno.EACCES, "Access is denied")] * 2, Path.replace

    def busy(path, target):
        if target.name == "manifest.json" and refusals:
            raise refusals.pop()
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", busy)
    note(site, "second")
    with read_lake(site) as lake:
        assert (notes(lake), refusals) == ([("second",)], [])
