"""Windows, simulated."""

import codecs
import ctypes
import gzip
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path, PurePosixPath, PureWindowsPath
from runpy import run_path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.sites import FLOW, SCADA, samples, write_file, write_settings
from tests.support import ROOT, dmatwin
from twin.hydraulics import scratch
from twin.hydraulics.errors import ModelError

MODEL = "[JUNCTIONS]\n{0} 10 1\n[RESERVOIRS]\nR 50\n[PIPES]\nP R {0} 100 150 120\n[OPTIONS]\nUNITS LPS\n[END]\n"


def on_windows(home, *commands):
    (home / "Temp").mkdir(parents=True)
    environment = os.environ | {"TMPDIR": str(home / "Temp"), "PYTHONIOENCODING": "cp1252"}
    arguments = json.dumps([list(map(str, command)) for command in commands])
    command = [sys.executable, "-X", "warn_default_encoding", "-m", "tests.windows", arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode("cp1252")
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the simulation needs /proc")
def test_a_site_with_every_kind_of_file_runs_under_an_accented_home(tmp_path):
    site = tmp_path / "José" / "site"
    sensor = FLOW + 'link = "P"\n'
    write_settings(site, SCADA + sensor + '[district."Łódź: aux?"]\ninflows = ["Q"]', top='network = "town.inp"')
    write_file(site, "town.inp", MODEL.format("J"))
    rows = samples("1h", Q=np.tile([9.0, 11.0], 60))
    days, inbox = [rows[start : start + 24] for start in range(0, 120, 24)], site / "inbox/scada"
    write_file(inbox, "Łódź.csv", days[0])
    days[1].to_parquet(inbox / "b.parquet")
    (inbox / "c.csv.gz").write_bytes(gzip.compress(days[2].to_csv(index=False).encode("utf-16")))
    days[3].assign(time=days[3]["time"].dt.tz_localize(None)).to_excel(tmp_path / "d.xlsx", index=False)
    days[4].to_parquet(tmp_path / "e.parquet")
    with zipfile.ZipFile(inbox / "d.zip", "w") as archive:
        archive.write(tmp_path / "d.xlsx", "con.xlsx")
        archive.write(tmp_path / "e.parquet", "12:00.parquet")
    out = on_windows(
        site.parent,
        ["check", site],
        ["run", site, "--workers", 1],
        ["export", site, "--day", "2025-01-07", "--output", site / "day.inp"],
        ["query", site, "SELECT district, sum(supplied_m3) FROM balance GROUP BY 1", "--format", "csv"],
    )
    assert rb"\u0141" + "ód".encode("cp1252") + rb"\u017a.csv" in out
    assert out.endswith("Łódź: aux?,1200.0\n".encode())  # five days at 10 m3/h
    assert not list((site.parent / "Temp").iterdir())


@pytest.mark.parametrize("cure", ["short name", "PROGRAMDATA", None])
def test_epanet_gets_a_folder_with_a_plain_name(tmp_path, monkeypatch, cure):
    (home := tmp_path / "José").mkdir()
    (plain := tmp_path / "JOS~1").mkdir()

    def short_path_name(path, buffer, size):
        buffer.value = str(plain) if cure == "short name" else path
        return len(buffer.value)

    windll = SimpleNamespace(kernel32=SimpleNamespace(GetShortPathNameW=short_path_name))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(scratch, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    monkeypatch.setenv("PROGRAMDATA", str(plain if cure == "PROGRAMDATA" else tmp_path / "absent"))
    if cure is None:
        with pytest.raises(ModelError, match="TMPDIR"):
            scratch.epanet_folder()
    else:
        with scratch.epanet_folder() as folder:
            assert Path(folder).parent == plain


def test_make_env_takes_a_drive_letter_and_no_other_colon():
    unusable_name = run_path(str(ROOT / "deploy/make_env.py"))["unusable_name"]
    assert unusable_name(PureWindowsPath(r"C:\Users\José\sites"), ["north"]) is None
    assert unusable_name(PureWindowsPath("D:\\"), ["north", "o'clock"]) == "o'clock"
    assert unusable_name(PurePosixPath("/srv/a:b"), ["north"]) == "/srv/a:b"


@pytest.mark.parametrize(("node", "has_mark"), [("Peñón", True), ("J1", False)])
def test_simulated_results_have_a_byte_order_mark_where_excel_needs_one(tmp_path, node, has_mark):
    model, output = write_file(tmp_path, "town.inp", MODEL.format(node)), tmp_path / "out.csv"
    assert dmatwin("simulate", model, "--output", output).status == 0
    assert output.read_bytes().startswith(codecs.BOM_UTF8) == has_mark
    assert node in set(pd.read_csv(output)["node"])


def test_the_audit_has_a_byte_order_mark(tmp_path):
    totals = write_file(tmp_path, "in.csv", "name,days,system_input_m3,billed_metered_m3\nCádiz,365,1000,800\n")
    assert dmatwin("audit", totals, "--output", tmp_path / "out.csv").status == 0
    assert (tmp_path / "out.csv").read_bytes().startswith(codecs.BOM_UTF8 + b"name,")


def test_a_result_that_is_open_in_excel_is_named_and_kept(tmp_path, monkeypatch):
    def in_use(*_):
        raise PermissionError(13, "Access is denied")

    model, output = write_file(tmp_path, "town.inp", MODEL.format("J")), write_file(tmp_path, "out.csv", "old")
    monkeypatch.setattr(Path, "replace", in_use)
    outcome = dmatwin("simulate", model, "--output", output)
    assert outcome.status and "out.csv cannot be written" in outcome.err and "Close it" in outcome.err
    assert output.read_text() == "old"
