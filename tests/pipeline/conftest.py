import shutil
from dataclasses import replace

import pytest

from pipeline.synthetic.plan import DEMO, MisplacedBusiness
from pipeline.synthetic.site import write_site
from tests.support import dmatwin


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo with a sound register, so that it has final days, after its run. A test that changes it takes a copy."""
    folder = tmp_path_factory.mktemp("shown") / "demo"
    write_site(
        folder, replace(DEMO, events=tuple(one for one in DEMO.events if not isinstance(one, MisplacedBusiness)))
    )
    assert dmatwin("run", folder).status == 0
    assert dmatwin("report", folder).status == 0
    return folder


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-background-networking"])
