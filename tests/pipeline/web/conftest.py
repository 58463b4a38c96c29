import pytest

from tests.support import copy_site
from tests.web import client_on, serving, tab_on


@pytest.fixture(scope="session")
def demo_address(demo):
    """The demo, served. For tests that change nothing."""
    with serving(demo) as address:
        yield address


@pytest.fixture
def client(demo_address):
    with client_on(demo_address) as client:
        yield client


@pytest.fixture
def tab(browser, demo_address):
    with tab_on(browser, demo_address) as tab:
        yield tab


@pytest.fixture
def own_demo(demo, tmp_path):
    """A copy of the demo that a test may change."""
    return copy_site(demo, tmp_path / "demo")
