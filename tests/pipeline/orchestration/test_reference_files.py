"""The reference cases of awkward exports, each run as a user would."""

import os
import subprocess
import sys
import tomllib

import pytest

from pipeline import query_site
from tests.support import ROOT, copy_site, dmatwin

MEASURED_M3 = "SELECT sum(volume_m3) FROM consumption WHERE origin <> 'estimated'"
# These cases allow a refusal, but are read. The values are worked out from their rows.
READ_INSTEAD = {
    "id-column-ignored": {
        "sql": "SELECT sum(volume_m3) FROM consumption WHERE meter_id = 'cc-93' AND hour(time) = 12",
        "value": 0.03,
    },
    "space-separated": {"sql": MEASURED_M3, "value": 48 * 0.01},
}
TOLERANCES = {"deadband": 0.01}  # as the case itself allows
ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
CASES = [
    "ascii-locale",
    "column-per-date",
    "deadband",
    "epoch-wall-clock",
    "file-per-meter",
    "hour-and-day-rows-mixed",
    "id-column-ignored",
    "idle-meter-negative-drift",
    "inlet-totaliser",
    "logged-on-change",
    "model-name-taken-for-id",
    "scada-unit-in-header",
    "space-separated",
    "swap-taken-for-rollover",
    "two-digit-year-first",
    "unit-ccf-setting",
    "unit-column-ccf",
    "ymd-not-offered",
]


def test_no_case_is_left_out(shared_cases):
    assert sorted(path.parent.name for path in shared_cases.glob("files/*/expected.toml")) == CASES


@pytest.mark.parametrize("name", CASES)
def test_case(shared_cases, tmp_path, name):
    site = copy_site(shared_cases / "files" / name, tmp_path / name)
    expected = READ_INSTEAD.get(name) or tomllib.loads((site / "expected.toml").read_text("utf-8"))
    checked, ran = dmatwin("check", site), dmatwin("run", site)
    if "message" in expected:
        assert expected["message"] in checked.out + checked.err
        assert expected["message"] in ran.err
    else:
        assert (checked.status, ran.status) == (0, 0), checked.err + ran.err
        found = query_site(site, expected["sql"]).iloc[0, 0]
        assert found == pytest.approx(expected["value"], rel=TOLERANCES.get(name, 1e-6))


def test_check_prints_in_an_ascii_locale(shared_cases, tmp_path):
    site = copy_site(shared_cases / "files" / "ascii-locale", tmp_path / "site")
    command = [sys.executable, "-c", "from pipeline.cli.main import main; main()", "check", site]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | ASCII_LOCALE, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr
