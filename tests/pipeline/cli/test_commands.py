import csv
import io
import json
import re
import subprocess
import sys
from datetime import date

import pytest

from pipeline import query_site
from pipeline.lake import read_lake
from pipeline.orchestration.calibrate import inputs_in_doubt
from pipeline.site.folder import open_site
from tests.sites import FLOW, SCADA, file_states, samples, write_file, write_settings
from tests.support import ROOT, dmatwin

DISTRICT = '[district."=1+1"]\ninflows = ["Q"]\n'


@pytest.fixture
def site(tmp_path):
    write_file(
        write_settings(tmp_path, SCADA + FLOW + DISTRICT, "Europe/Madrid"),
        "inbox/scada/a.csv",
        samples("1h", Q=[10.0] * 47),
    )
    return tmp_path


def test_demo_finds_its_burst_its_misplaced_meter_and_its_true_losses(tmp_path):
    outcome = dmatwin("demo", tmp_path / "demo")
    assert outcome.status == 0
    assert str(tmp_path / "demo" / "reports" / "index.html") in outcome.out
    first_screen = "\n".join(outcome.out.splitlines()[:20])
    assert "Water balance of 2025-04-06" in first_screen and re.search(r"burst +lower +near pipe P2-", first_screen)
    assert re.search("Meter 0000001, .* seems to draw from upper, but the register puts it in lower", first_screen)
    with read_lake(open_site(tmp_path / "demo")) as lake:  # what a calibration on these days warns of
        assert "'lower', 'upper' seems to be wrong" in inputs_in_doubt(lake, date(2025, 3, 1), date(2025, 3, 9))
        assert inputs_in_doubt(lake, date(2025, 2, 1), date(2025, 2, 9)) == ""
    *_, lower, upper, _, last = outcome.out.splitlines()
    assert last.endswith(f" serve {tmp_path / 'demo'}")
    for line in (lower, upper):
        error_pct, within_pct = map(float, line.split()[-2:])
        assert (error_pct < 8, within_pct >= 90) == (True, True)
    assert query_site(tmp_path / "demo", "SELECT district FROM alerts WHERE kind = 'burst'")["district"].tolist() == [
        "lower"
    ]


def test_demo_does_not_write_over_other_files(site):
    assert dmatwin("demo", site).status == 2


def test_init_gives_a_site_that_works_as_it_is_and_with_its_comments_taken_up(tmp_path):
    site = tmp_path / 'my "new" site'
    assert [dmatwin(command, site).status for command in ("init", "check", "run", "init")] == [0, 0, 0, 2]
    path = site / "dmatwin.toml"
    path.write_text(re.sub(r"(?m)^# (\[|(?!network|meters|link|node|drives)\w+ = )", r"\1", path.read_text()))
    write_file(site, "inbox/scada/a.csv", samples("1h", FT1=[10.0] * 24))
    assert dmatwin("run", site).status == 0
    assert query_site(site, "FROM balance")["supplied_m3"].tolist() == [864]


def test_check_describes_files_and_writes_nothing(site):
    before = file_states(site)
    outcome = dmatwin("check", site)
    assert (outcome.status, file_states(site), (site / "lake").exists()) == (0, before, False)
    assert "47 readings of 1 sensor, 2025-01-06 01:00 to 2025-01-07 23:00" in outcome.out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("inflows", "inflow", ["district.=1+1", "'inflow'", "'inflows'"]),
        ('["Q"]', '["q1"]', ["'q1'", "'Q'"]),
        ('["Q"]', '"Q"', ["inflows", "list"]),
        ("m3/h", "m3/hr", ["sensor.Q", "'m3/h'"]),
        ("Europe/Madrid", "Europe/Madird", ["timezone", "Europe/Madrid"]),
        ('"flow"', '"flows"', ["measures", "'flow'"]),
        ('name = "Test"', "", ["name", "required"]),
        ('name = "Test"', 'name = "Test"\nnetwork = "no.inp"', ["network", "no.inp"]),
        ('"scada"', "scada", ["line"]),
        ("[[source]]", "[source]", ["[[source]]"]),
    ],
)
def test_wrong_settings_name_the_key_and_the_cure(site, old, new, words):
    path = site / "dmatwin.toml"
    path.write_text(path.read_text().replace(old, new))
    outcome = dmatwin("run", site)
    assert (outcome.status, outcome.out) == (2, "")
    assert [word for word in ["dmatwin.toml", *words] if word not in outcome.err] == []


@pytest.mark.parametrize(
    "arguments", [("--from", "30/03/2025"), ("--from", "2025-02-01", "--to", "2025-01-01"), ("--to", "9999-12-31")]
)
def test_wrong_days(site, arguments):
    assert dmatwin("run", site, *arguments).status == 2


def test_query_formats(site):
    assert dmatwin("query", site, "FROM balance", "--format", "json").out.split() == ["[", "]"]
    dmatwin("run", site)
    sql = "SELECT district, day, supplied_m3, gap_m3, day::TIMESTAMPTZ AS time FROM balance WHERE day = '2025-01-07'"
    row = {
        "district": "=1+1",
        "day": "2025-01-07",
        "supplied_m3": 240,
        "gap_m3": None,
        "time": "2025-01-07T00:00:00+01:00",
    }
    assert json.loads(dmatwin("query", site, sql, "--format", "json").out) == [row]
    assert list(csv.reader(io.StringIO(dmatwin("query", site, sql, "--format", "csv").out)))[1][:4] == [
        "=1+1",
        "2025-01-07",
        "240.0",
        "",
    ]
    assert dmatwin("query", site, sql).out.splitlines()[2].split()[:3] == ["=1+1", "2025-01-07", "240"]
    assert "night_flow" in dmatwin("query", site, "SHOW TABLES").out
    for wrong, word in (
        ("FROM balanse", "'balance'"),
        ("SELECT nope FROM balance", "nope"),
        ("DELETE FROM balance", ""),
    ):
        outcome = dmatwin("query", site, wrong)
        assert (outcome.status, word in outcome.err) == (2, True)


def test_help_imports_no_heavy_library():
    code = "import sys; from pipeline.cli.main import build_app; build_app(); print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout.split()
    assert {"numpy", "pandas", "duckdb", "pydantic", "pyarrow"}.isdisjoint(modules)


@pytest.mark.parametrize(("option", "cure"), [("--format=geojson", "'csv'"), ("--output=a.gpkg", "has no map")])
def test_a_study_with_no_map_refuses_one_before_it_starts(option, cure):
    outcome = dmatwin("study", "rising-main", "absent.toml", option)
    assert outcome.status == 2 and cure in outcome.err
