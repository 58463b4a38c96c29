"""Criticality by valve segment, its screening, and `study isolate`."""

import pytest
from pytest import approx

from pipeline.studies import criticality
from tests.pipeline.studies.asking import ask, column, refusal, written
from tests.support import dmatwin
from twin.studies.criticality import UNSOLVED, Closures

# R feeds the ring A - B - C - D - A, whose last side is narrow. E hangs from B, and C stands high.
RING = """
[JUNCTIONS]
A 0 1
B 0 2
C 18 10
D 0 4
E 0 8
[RESERVOIRS]
R 50
[PIPES]
IN R A 100 200 130
AB A B 100 150 130
BC B C 100 150 130
CD C D 100 150 130
DA D A 100 40 130
BE B E 100 101.6 130
[TAGS]
LINK BE iron
[COORDINATES]
R -100 0
A 0 0
B 100 0
C 100 100
D 0 100
E 200 0
[OPTIONS]
Units CMH
[TIMES]
Duration 24
"""
VALVES = "valve,pipe,node\nV0,IN,A\nV1,AB,A\nV2,BC,C\nV3,BE,B\n"


@pytest.fixture
def ring(tmp_path):
    return written(tmp_path, RING)


def isolate(ring, valves=VALVES, link="AB"):
    return ask("isolate", ring, link, "--valves", written(ring.parent, valves, "valves.csv"))


def test_isolate_names_the_valves_and_all_who_are_harmed(ring):
    found = isolate(ring)
    assert found["links"] == ["AB", "BC"]
    assert {row["valve"]: row["side"] for row in found["valves"]} == {"V1": "supply", "V2": "supply", "V3": "cut_off"}
    assert {row["node"]: row["reason"] for row in found["nodes"]} == {
        "B": "segment",
        "E": "cut_off",
        "C": "low_pressure",
    }
    assert 240 < found["unserved_m3"] < 480


@pytest.mark.parametrize(
    "valves",
    [
        "Valve ID;Easting;Northing\nV0;-3;0\nV1;2,5;1\nV2;100;96\nV3;104;-1\n",
        "valve,pipe,node,x,y\nV0,IN,,-3,0\nV1,,A,3,0\nV2,BC,C,,\nV3,BE,B,,\nV3,BE,B,,\nFAR,,,900,900\nGONE,XY,A,,\n",
    ],
)
def test_valves_by_coordinates(ring, valves):
    assert isolate(ring, valves) == isolate(ring)


@pytest.mark.parametrize(
    ("row", "status", "message"),
    [
        ("V4,AB,C,,", 1, "line 3: 'AB' runs from 'A' to 'B'"),
        ("V4,AB,,,", 1, "line 3: the valve has no place"),
        ("V1,BC,C,,", 1, "line 3: an earlier row"),
        ("V4,,B,,", 0, "line 3: the valve 'V4' is left out. It could be on any"),
        ("V4,,,100,0", 0, "It could be on any"),
        ("V4,,,50,50", 0, "No pipe is drawn within 10 m"),
    ],
)
def test_valves_that_cannot_be_placed(ring, row, status, message):
    valves = written(ring.parent, f"valve,pipe,node,x,y\nV1,AB,A,,\n{row}\n", "valves.csv")
    outcome = dmatwin("study", "isolate", ring, "AB", "--valves", valves)
    assert message in outcome.err and bool(outcome.status) == bool(status)


def test_assumed_valves_are_said(ring):
    outcome = dmatwin("study", "isolate", ring, "BE")
    assert "one is assumed at each end" in outcome.err and "Shut: the valve on 'BE' at 'B'." in outcome.out


def test_segments_are_ranked(ring):
    rows = ask("criticality", ring, "--valves", written(ring.parent, VALVES, "valves.csv"))["segments"]
    unserved_m3 = {tuple(row["links"]): row["unserved_m3"] for row in rows}
    assert unserved_m3 == approx(
        {("IN",): 600, ("CD", "DA"): 600, ("AB", "BC"): isolate(ring)["unserved_m3"], ("BE",): 192}
    )


@pytest.mark.parametrize(
    ("flags", "pipes"),
    [
        (("--tag", "iron"), {"BE"}),
        (("--min-diameter", 101.6, "--max-diameter", 120), {"BE"}),
        (("--link", "AB", "--link", "DA", "--min-diameter", 100), {"AB"}),
    ],
)
def test_filters(ring, flags, pipes):
    assert set(column(ask("criticality", ring, *flags)["pipes"], "pipe")) == pipes


def test_a_filter_that_leaves_nothing_is_refused(ring):
    assert "meets all the conditions" in refusal("criticality", ring, "--kind", "pump")
    assert "Did you mean 'iron'" in refusal("criticality", ring, "--tag", "irom")


def test_what_was_not_solved_is_not_summarised(ring, monkeypatch):
    monkeypatch.setattr(Closures, "__call__", lambda *_: UNSOLVED)
    outcome = dmatwin("study", "criticality", ring)
    assert outcome.status == 1 and "none could be solved" in outcome.out and "leave some node" not in outcome.out


def test_screening_and_shared_solves_give_what_solving_all_does(shared_data, tmp_path, monkeypatch):
    model = written(tmp_path, (shared_data / "networks/Net3.inp").read_text(encoding="utf-8"))
    monkeypatch.setattr(criticality, "SCREENED_FROM_NODE_STATES", 0)
    flags = ("criticality", model, "--by", "segment", "--workers", 1)
    quick, full = ({row["segment"]: row for row in ask(*flags, *more)["segments"]} for more in ((), ("--solve-all",)))
    assert sum(row["method"] == "screened" for row in quick.values()) > 40
    assert {row["method"] for row in full.values()} == {"solved"} and full["335"]["kind"] == "pump"
    for name, row in full.items():
        assert quick[name]["unserved_m3"] == approx(row["unserved_m3"], rel=1e-3, abs=0.6), name
        assert quick[name]["nodes_without_water"] == row["nodes_without_water"], name


@pytest.mark.parametrize("study", [("isolate", "AB"), ("criticality",)])
def test_the_rows_never_replace_the_table_of_valves(ring, study):
    valves = written(ring.parent, VALVES, "valves.csv")
    outcome = dmatwin("study", study[0], ring, *study[1:], "--valves", valves, "--output", valves)
    assert outcome.status == 2 and "is an input" in outcome.err and valves.read_text() == VALVES
