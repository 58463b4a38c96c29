"""Which skips CI accepts, tried on a small copy of the test set-up."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest

from tests.support import REFERENCE_VARIABLE, ROOT

TESTS = """
import pytest
def test_data(shared_data): pass
def test_cases(shared_cases): pass
def test_program(): pytest.skip("it is not installed")
@pytest.mark.xfail(strict=True)
def test_known_fault(): assert False
"""


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "clone/tests"
    folder.mkdir(parents=True)
    for name in ("__init__.py", "conftest.py", "support.py"):
        shutil.copy(ROOT / "tests" / name, folder)
    (folder / "test_some.py").write_text(TESTS)
    (folder / "test_module.py").write_text("import pytest\npytest.importorskip('not_installed')")
    return folder.parent


def run_pytest(clone, **variables):
    environment = {name: value for name, value in os.environ.items() if name != REFERENCE_VARIABLE}
    environment |= {"CI": "true", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, "-m", "pytest", "--junitxml=out.xml", "--continue-on-collection-errors"]
    return subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)


def outcomes(clone, **variables):
    run_pytest(clone, **variables)
    cases = ElementTree.parse(clone / "out.xml").iter("testcase")
    return {case.get("name").rpartition("test_")[2]: case[0].tag if len(case) else "passed" for case in cases}


def test_with_no_reference_data_only_their_tests_may_skip(clone):
    assert outcomes(clone) == {
        "data": "skipped",
        "cases": "skipped",
        "known_fault": "skipped",
        "program": "failure",
        "module": "error",
    }


@pytest.mark.parametrize("folder", ["shared", "elsewhere"])
def test_with_reference_data_a_missing_part_fails(clone, tmp_path, folder):
    (tmp_path / folder / "data").mkdir(parents=True)
    found = outcomes(clone, **({} if folder == "shared" else {REFERENCE_VARIABLE: str(tmp_path / folder)}))
    assert (found["data"], found["cases"], found["program"]) == ("passed", "error", "failure")


def test_a_mistyped_reference_folder_is_refused(clone):
    run = run_pytest(clone, **{REFERENCE_VARIABLE: "mistyped"})
    assert run.returncode == pytest.ExitCode.USAGE_ERROR and "mistyped, which is no folder" in run.stderr
