"""Whatever workers staged, and whatever happened since, the tables are those of an ingest that nobody shared."""

import shutil
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pipeline.ingest import files, row_rules, staged_files
from pipeline.ingest.inbox import content_hash, inbox_files
from pipeline.ingest.metering import blocks, first_pass
from pipeline.lake import read_lake
from pipeline.lake.files import STAGED_INGEST
from pipeline.orchestration import scheduled, shared_ingest, stages
from pipeline.site.folder import open_site
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
    SCADA,
    START,
    file_states,
    reads,
    register_l,
    samples,
    write_file,
    write_settings,
)

VOLUMES = '[[source]]\nkind = "amr"\nfiles = "inbox/volumes/*"\nreading = "volume"\nunit = "L"\n'
BODY = AMR + VOLUMES + SCADA + FLOW + '[district.d]\ninflows = ["Q"]\n'
TOP = 'meters = "meters.csv"'
REGISTER = "meter_id,district,category\nK1,d,residential\nK2,d,residential\n" + "".join(
    f"00{n},d,residential\n" for n in range(1, 7)
)


@pytest.fixture(scope="module")
def at(tmp_path_factory):
    """One site at each step of a shared ingest, and the digests of an ingest that nobody shared.

    It has a wild read, missing reads, a bad row, a correction, ids without their zeros, and files named by meter.
    """
    root, random = tmp_path_factory.mktemp("steps"), np.random.default_rng(5)
    folder = write_settings(root / "site", BODY, "Europe/Rome", TOP)
    write_file(folder, "meters.csv", REGISTER)
    values = 900 + np.cumsum(np.tile(DAY_L, 3) * random.gamma(1, 1, (6, 72)), axis=1).round()
    values[0, 30], values[1, 20:50], values[2, 10] = 7e6, np.nan, -5
    rows = pd.concat(reads(f"{n + 1}", own) for n, own in enumerate(values))
    write_file(folder, "inbox/amr/all.csv", rows)
    write_file(folder, "inbox/amr/corrected.csv", reads("4", values[3, :9] + 1))
    for meter in ("K1", "K2"):
        write_file(folder, f"inbox/volumes/{meter}.csv", samples("1h", volume=np.tile(DAY_L, 2)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shared_ingest, "_SMALLEST_STAGED_BYTES", 0)
        patch.setattr(blocks, "_METERS_AT_ONCE", 3)
        alone = shutil.copytree(folder, root / "alone")
        assert scheduled.ingest(alone) == 4
        shutil.copytree(folder, root / "waiting")
        assert read_files(folder) == [1, 3]  # by size
        shutil.copytree(folder, root / "read")
        scheduled.store(folder)
        before = file_states(folder)
        assert validate_meters(folder) == [1, 2]
        assert {path: state for path, state in file_states(folder).items() if STAGED_INGEST not in path.parts} == before
        shutil.copytree(folder, root / "validated")

        def copy(step):
            return shutil.copytree(root / step, tmp_path_factory.mktemp(step) / "site")

        yield SimpleNamespace(step=copy, alone=digests(alone))


def read_files(site, workers=2):
    return [scheduled.read_files(site, names) for names in scheduled.share_files(site, workers, 1)]


def validate_meters(site, workers=2):
    return [scheduled.validate_meters(site, job) for job in scheduled.share_meters(site, workers, 1)]


def digests(site):
    with read_lake(open_site(site)) as lake:
        return {name: lake.digests(name) for name, _ in lake.parts()}


def assert_as_if_alone(site, stage):
    """Runs a stage on the site, and on a copy with nothing staged. Gives its failures."""
    alone = shutil.copytree(site, site.with_name("alone"), ignore=shutil.ignore_patterns(STAGED_INGEST))
    failures = stage(open_site(site)).failures
    assert failures == stage(open_site(alone)).failures
    assert digests(site) == digests(alone)
    return failures


def calls_of(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given[0]) or function(*given))
    return calls


def test_nothing_staged_is_done_twice_and_the_tables_are_the_same(at, monkeypatch):
    site = at.step("read")
    read, file_jobs = calls_of(monkeypatch, files, "read_rows"), scheduled.share_files(site, 3, 1)
    assert read_files(site) == [0, 0]  # a retry
    stored_ids = scheduled.store(site)
    meter_jobs = scheduled.share_meters(site, 2, 1)
    assert validate_meters(site, 3) == [1, 1, 1]
    assert validate_meters(site) == [0, 0]
    worked_out = calls_of(monkeypatch, first_pass, "_block")
    assert scheduled.ingest(site, stored_ids) == 4
    assert read == worked_out == []
    assert digests(site) == at.alone
    assert {"superseded_reads", "file_faults", "peer_hours", "use_read", "use_spread"} <= at.alone.keys()
    # Jobs that start only after some other run has done it all.
    assert [scheduled.read_files(site, names) for names in file_jobs] == [0, 0, 0]
    assert [scheduled.validate_meters(site, job) for job in meter_jobs] == [0, 0]
    assert scheduled.share_files(site, 2, 1) is None
    assert not list(site.glob(f"lake/{STAGED_INGEST}/*/*"))


def test_little_work_is_not_shared(at):
    waiting, stored = at.step("waiting"), at.step("validated")
    assert scheduled.share_files(waiting, 8, 10_000) is None
    assert scheduled.share_files(waiting, 1, 1) == []
    assert scheduled.share_meters(stored, 8, 10_000) == []


def test_the_writer_does_what_is_lost_or_damaged(at, monkeypatch):
    site = at.step("read")
    read, worked_out = calls_of(monkeypatch, files, "read_rows"), calls_of(monkeypatch, first_pass, "_block")
    damaged, unfinished, *_ = sorted(site.glob(f"lake/{STAGED_INGEST}/files/*"))
    (damaged / "notes.json").write_text("{")
    unfinished.rename(unfinished.with_suffix(".tmp"))
    scheduled.store(site)
    assert len(read) == 2
    for job in scheduled.share_meters(site, 3, 1)[1:]:
        scheduled.validate_meters(site, job)
    next(site.glob(f"lake/{STAGED_INGEST}/meters/*/key_reads")).unlink()
    worked_out.clear()
    scheduled.ingest(site)
    assert len(worked_out) == 2
    assert digests(site) == at.alone


CHANGES = {
    "file": lambda site: write_file(site, "inbox/amr/corrected.csv", reads("5", register_l(1))),
    "rank": lambda site: shutil.copy2(site / "inbox/amr/all.csv", site / "inbox/amr/corrected_again.csv"),
    "unit": lambda site: write_settings(site, BODY.replace('"L"', '"m3"'), "Europe/Rome", TOP),
    "zone": lambda site: write_settings(site, BODY, "Asia/Kolkata", TOP),
    "register": lambda site: write_file(site, "meters.csv", REGISTER.replace("2,d,residential", "20,d,commercial")),
    "category": lambda site: write_file(site, "meters.csv", REGISTER.replace("3,d,residential", "3,d,commercial")),
}


@pytest.mark.parametrize(("change", "still_current"), [("file", 3), ("unit", 0), ("zone", 0), ("register", 0)])
def test_a_change_after_the_files_were_staged(at, change, still_current):
    CHANGES[change](folder := at.step("read"))
    site = open_site(folder)
    staged = staged_files.StagedFiles(site)
    assert sum(bool(staged.find(file, content_hash(file.path))) for file in inbox_files(site)) == still_current


@pytest.mark.parametrize("change", ["file", "rank", "category"])
def test_a_change_after_the_meters_were_staged(at, change):
    CHANGES[change](site := at.step("validated"))
    assert_as_if_alone(site, stages.ingest)


def test_new_telemetry_spoils_no_block_and_no_district_is_summed_from_unvalidated_reads(at, monkeypatch):
    site = at.step("validated")
    write_file(site, "inbox/scada/a.csv", samples("1h", Q=DAY_L / 70 + 1))
    scheduled.store(site)
    worked_out = calls_of(monkeypatch, first_pass, "_block")
    stages.sum_districts(open_site(site))
    assert worked_out == []
    assert digests(site)["use_read"] == at.alone["use_read"]


def test_a_file_that_changes_while_it_is_read_is_not_staged(at, monkeypatch):
    site, read = at.step("waiting"), staged_files.read_readings

    def read_after_a_change(*given):
        CHANGES["file"](site)
        return read(*given)

    monkeypatch.setattr(staged_files, "read_readings", read_after_a_change)
    assert scheduled.read_files(site, ["inbox/amr/corrected.csv"]) == 0
    assert not list(site.glob(f"lake/{STAGED_INGEST}/*/*"))


def test_bad_files_are_refused_by_the_writer_and_not_shared_again(at):
    site = at.step("validated")
    write_file(site, "inbox/amr/broken.csv", "this is,no export\nof any,kind\n")
    write_file(site, "inbox/amr/negative.csv", reads("1", [-7, -8]))
    write_file(site, "inbox/volumes/one.csv", "meter_id,time,volume\nK9,2024-01-06T00:00Z,5\n")  # shows no interval
    assert sum(read_files(site)) == 1
    assert len(assert_as_if_alone(site, stages.store)) == 3
    assert scheduled.share_files(site, 2, 1) == []  # no files, but the stored reads still wait


def test_a_row_that_was_ahead_of_the_workers_clock_is_read_again_once_it_is_not(at, monkeypatch):
    site = open_site(at.step("waiting"))
    file = next(inbox_files(site))
    with monkeypatch.context() as earlier:
        for module in (row_rules, staged_files):
            earlier.setattr(module, "latest", lambda: (START + timedelta(2)).to_pydatetime())
        assert staged_files.stage_files(site, [file.name]) == 1
        assert staged_files.StagedFiles(site).find(file, content_hash(file.path))
    assert not staged_files.StagedFiles(site).find(file, content_hash(file.path))
