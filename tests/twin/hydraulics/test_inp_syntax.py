"""Older and untidy input files. EPANET 2.0, as WNTR ships it, says what the older ones mean."""

import ctypes
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.epanet_models import inp, plain_epanet, write_inp
from twin.hydraulics.errors import ModelError
from twin.hydraulics.inp import model_text
from twin.hydraulics.network_reader import parse_network, read_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve

PLAIN = {"junctions": "A 10 25|B 12 13", "reservoirs": "R 60", "pipes": "1 R A 500 150 120|2 A B 300 100 120"}
PUMPED = PLAIN | {"pipes": "2 A B 300 100 120"}
RULE = "|IF SYSTEM TIME > 2|THEN PIPE 2 STATUS IS OPEN"


def read(text):
    return parse_network(model_text(text, "model.inp"))


def heads_in_epanet_20(path):
    if sys.platform != "linux":
        pytest.skip("EPANET 2.0 is taken from WNTR's Linux build")
    library = ctypes.CDLL(str(Path(find_spec("wntr").origin).parent / "epanet/libepanet/linux-x64/libepanet20.so"))
    assert library.ENopen(bytes(path), bytes(path) + b".rpt", b"") == 0
    assert max(library.ENopenH(), library.ENinitH(0), library.ENrunH(ctypes.byref(ctypes.c_long()))) < 100
    heads = [ctypes.c_float(), ctypes.c_float()]
    for node, head in enumerate(heads, 1):
        library.ENgetnodevalue(node, 10, ctypes.byref(head))
    library.ENcloseH()
    library.ENclose()
    return [head.value for head in heads]


@pytest.mark.parametrize(
    "text",
    [
        inp(**PUMPED, pumps="U R A 8"),
        inp(**PUMPED, pumps="U R A 40 50"),
        inp(**PUMPED, pumps="U R A 60 50 30 30 55"),
        inp(**PUMPED, pumps="U R A 60 50 30 30 55 80", status="U 0.9"),
        inp(**PLAIN, demands="MULTIPLY 1.4|B 20"),
        inp(**PLAIN, demands="MULTIPLY 1.4", options="DEMAND MULTIPLIER 0.5"),
        inp(**PLAIN, options="DEMAND MULTIPLIER 0.5") + "[DEMANDS]\nmult 1.4\n",
        inp(**PLAIN, emitter="B 1", reaction="GLOBAL BULK 0", coords="A 1 1").replace("[JUNCTIONS]", "[Junction]"),
        inp(**PLAIN, rules="RULE night valve" + RULE),
        inp(**PLAIN, tags="LINK gone old|NODE A|LINK 2 new", quality="gone 1"),
    ],
)
def test_older_syntax_means_what_it_did(tmp_path, text):
    path = tmp_path / "old.inp"
    path.write_text(text)
    assert solve(model_scenario(read_network(path))).head_m[0, :2] == pytest.approx(heads_in_epanet_20(path), abs=0.05)


@pytest.mark.parametrize("count", [39, 40, 48, 2000])
def test_a_pattern_keeps_every_value_of_a_long_line_in_order(count):
    factors = np.arange(1, count + 5) / 1000
    lines = [factors[:2], factors[2:-2], factors[-2:]]
    patterns = "|other 1|".join("p " + " ".join(map(str, line)) for line in lines)
    network = read(inp(**PLAIN | {"junctions": "A 10 5 p|B 12"}, patterns=patterns))
    assert network.demands[0].factors == pytest.approx(factors)
    assert ["line 12: all of the pattern's" in warning for warning in network.warnings] == [True] * (count > 39)


def test_quoted_ids_keep_their_spaces():
    text = inp(
        junctions='"High Street" 10 5 "week day"|"B" 12 3',
        reservoirs="R 60",
        pipes='"a rather long main" R "High Street" 500 150 120 ;0 CLOSED|2 "High Street" B 300 100 120',
        patterns='"week day" 2',
        tags='LINK "a rather long main" "cast iron"',
    )
    network = read(text)
    assert network.node_ids == ("High Street", "B", "R")
    assert network.link_tags == {"a rather long main": "cast iron"}
    assert solve(model_scenario(network)).flow_m3_per_h[0] == pytest.approx([13, 3])


@pytest.mark.parametrize(
    ("change", "at_fault"),
    [
        ({"patterns": "p " + "1 " * 60 + "oops"}, "oops"),
        ({"patterns": "p " + "1 " * 60, "status": "gone OPEN"}, "gone"),
        ({"patterns": "p" * 40 + " 1"}, "ppp"),
        ({"pumps": "U R A 10 20 30"}, "U R"),
        ({"pumps": "U R A 10 50 30 60 55"}, "U R"),
        ({"pumps": "U R A SPEED 1"}, "U R"),
        ({"curves": "c 5 1|c 4 2"}, "c 5"),
        ({"valves": "V A B 100"}, "V A"),
        ({"hydrants": "A 1"}, "[HYDRANTS]"),
        ({"rules": "RULE 1|IF NODE X LEVEL > 1 ;why|THEN PIPE 1 STATUS IS CLOSED"}, "NODE X"),
        ({"rules": "RULE 1" + RULE + "|PRIORITY"}, "PRIORITY"),
        ({"rules": "RULE 1 IF SYSTEM TIME > 2 THEN PIPE 2 STATUS IS OPEN"}, "RULE 1"),
        ({"rules": "IF SYSTEM TIME > 2"}, "IF SYS"),
        ({"controls": "LINK 2 OPEN AT TIME noon", "tags": "LINK gone old"}, "noon"),
        ({"times": "DURATION long"}, "long"),
        ({"junctions": "A 10 5|B 12 inf"}, "inf"),
        ({"options": "HEADLOSS X-Y"}, "X-Y"),
    ],
)
def test_an_error_gives_the_users_line(change, at_fault):
    text = inp(**PLAIN | change)
    line = next(number for number, line in enumerate(text.split("\n"), 1) if at_fault in line)
    with pytest.raises(ModelError, match=rf"^model\.inp, line {line}: "):
        read(text)


def test_an_error_in_a_rule_is_told_from_the_same_words_in_an_earlier_one():
    with pytest.raises(ModelError, match=r"line 14: .*221"):
        read(inp(**PLAIN, rules="RULE 1" + RULE + "|RULE 2|THEN PIPE 2 STATUS IS OPEN"))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"pipes": "1 R A 500 150|2 A B"}, "line 7 and 1 more: the pipe lacks"),
        ({"curves": "c 1 9 2 8"}, "line 10: only the first point"),
        ({"roughness": "1 90"}, "line 10: [ROUGHNESS] is ignored"),
        ({"options": "PRESSURE PSI"}, "EPANET 2.2 reads them in metres"),
        ({"tags": "LINK gone old"}, "line 10: EPANET 2.3 refuses this tag"),
        ({"end": "[PIPES]|3 R B 1 100 100"}, "line 10: what follows [END]"),
    ],
)
def test_what_epanet_passes_over_is_told(change, expected):
    (warning,) = read(inp(**PLAIN | change)).warnings
    assert expected in warning


@pytest.mark.parametrize("option", ["", "BACKFLOW ALLOWED YES", "BACKFLOW ALLOWED NO", "EMITTER EXPONENT 1.3"])
def test_emitters_let_water_in_as_in_epanet(tmp_path, option):
    path = write_inp(tmp_path, **PLAIN | {"junctions": "A 10 55|B 75"}, emitters="A 1|B 4", options=option)
    solution = solve(model_scenario(read_network(path)).window(0))
    assert solution.head_m == pytest.approx(plain_epanet(path).head.to_numpy(), abs=0.01)
    assert ("flows in through the emitters at 'B'" in " ".join(solution.notes)) == ("NO" not in option.split())


@pytest.mark.parametrize(
    "heading", ['[LABELS]\n"[OPTIONS]"', '[TITLE]\n \t"[options]', '[BACKDROP]\n"[OPTIONS]" 1', "\f[OPTIONS]"]
)
def test_a_disguised_heading_cannot_have_a_file_written(heading, tmp_path):
    saved = tmp_path / "saved.hyd"
    network = read(f"{heading}\nHYDRAULICS SAVE {saved}\n{inp(**PLAIN)}")
    assert solve(model_scenario(network)).solved.all()
    assert '"[' not in network.text.ascii
    assert not any(row[0] == "HYDRAULICS" for row in network.text.rows("OPTIONS"))
    assert not saved.exists()


def test_a_quoted_heading_among_data_is_refused_with_its_line():
    with pytest.raises(ModelError, match=r"model\.inp, line 2: EPANET takes this for a heading"):
        read(f'[TAGS]\n"[OPTIONS]"\n{inp(**PLAIN)}')
