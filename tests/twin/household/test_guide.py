import doctest

import twin.household
from tests.support import ROOT

PAGE = ROOT / "docs" / "household-demand.md"


def test_the_guides_examples_run():
    failed, attempted = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert attempted and not failed


def test_the_guide_covers_every_exported_name():
    text = PAGE.read_text(encoding="utf-8")
    assert [name for name in twin.household.__all__ if f"`{name}`" not in text] == []
