import shutil

import pytest

from tests.support import dmatwin


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo after its run, with its report. A test that changes it takes a copy."""
    folder = tmp_path_factory.mktemp("shown") / "demo"
    assert dmatwin("demo", folder).status == 0
    assert dmatwin("report", folder).status == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
