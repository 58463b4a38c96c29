"""A program written against a release keeps working. Each text file here is a release's list, and never changes."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pytest
from pydantic import create_model
from typer.main import get_command

from pipeline.cli.main import build_app
from schemas.settings.site import Settings
from schemas.tables import TABLES
from tests.released import names
from tests.released.names import broken_promises

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def released(kind):
    lines = [line for path in RELEASES for line in path.read_text(encoding="utf-8").splitlines()]
    return [line for line in dict.fromkeys(lines) if line.startswith(f"{kind} ")]


@pytest.mark.parametrize("kind", ["command", "setting", "table", "python", pytest.param("dag", marks=pytest.mark.slow)])
def test_released_names_stay(kind):
    assert released(kind)
    assert broken_promises(released(kind), getattr(names, f"{kind}_facts")()) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_new_columns_follow_the_released_ones(release):
    """A program may read `SELECT *`, or its CSV, by position."""
    columns = re.findall(r"(?m)^table (\w+): (\w+) \S+$", release.read_text(encoding="utf-8"))
    assert columns
    for table in dict(columns):
        then = [column for owner, column in columns if owner == table]
        assert [column.name for column in TABLES[table].shown_columns][: len(then)] == then


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda model, hours=24, *, law=None: 0, False),
        (lambda model, hours=24, step=1, *, law=None, more=None: 0, False),
        (lambda model=None, hours=24, law=None: 0, False),
        (lambda model, hours=24: 0, True),
        (lambda network, hours=24, *, law=None: 0, True),
        (lambda model, step=1, hours=24, *, law=None: 0, True),
        (lambda model, *, hours=24, law=None: 0, True),
        (lambda model, /, hours=24, *, law=None: 0, True),
        (lambda model, hours=48, *, law=None: 0, True),
        (lambda model, hours=24, *, law: 0, True),
        (lambda model, hours=24, *, law=None, step: 0, True),
    ],
)
def test_only_an_incompatible_signature_is_a_break(changed, breaks):
    before = names.object_facts("f", lambda model, hours=24, *, law=None: 0)
    assert bool(broken_promises(before, names.object_facts("f", changed))) == breaks


def test_a_lost_command_or_flag_is_a_break():
    app = get_command(build_app())
    del app.commands["demo"]
    run = app.commands["run"]
    run.params = [parameter for parameter in run.params if parameter.name != "workers"]
    assert broken_promises(released("command"), names.command_facts(app)) == [
        "gone or changed: command dmatwin demo: argument 1 VALUE",
        "gone or changed: command dmatwin demo: exists",
        "gone or changed: command dmatwin run: --workers VALUE",
    ]


def test_a_column_of_another_type_is_a_break(monkeypatch):
    table = TABLES["balance"]
    columns = tuple(replace(column, type="BIGINT") if column.name == "gap_m3" else column for column in table.columns)
    monkeypatch.setitem(TABLES, "balance", replace(table, columns=columns))
    assert broken_promises(released("table"), names.table_facts()) == ["gone or changed: table balance: gap_m3 DOUBLE"]


def test_a_new_setting_is_a_break_only_if_it_is_required():
    def breaks(default):
        settings = create_model("Later", __base__=Settings, colour=(Literal["red", "blue"], default))
        return broken_promises(released("setting"), names.setting_facts(settings))

    assert breaks("red") == []
    assert breaks(...) == ["new: setting dmatwin.toml: requires colour"]
