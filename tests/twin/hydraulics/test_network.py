import pickle

import numpy as np
import pytest

from tests.epanet_models import inp, write_inp
from twin.hydraulics import toolkit
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.patterns import mean_factors
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve

PLAIN = {"junctions": "A 10 5|B 12 3", "reservoirs": "R 60", "pipes": "1 R A 500 150 120|2 A B 300 100 120"}


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_accents_anywhere(tmp_path, encoding, newline):
    long_id, category = "Depósito_ñ" * 3, "é" * 40  # over EPANET's 31 bytes in UTF-8
    text = inp(
        junctions=f"Señal 10|{long_id} 12",
        reservoirs="R 60",
        pipes=f"tubería R Señal 500 150 120|2 Señal {long_id} 300 100 120",
        demands=f"Señal 5 ;{category}",
        tags="LINK tubería fundición",
    )
    path = tmp_path / "año 1" / "réseau.inp"
    path.parent.mkdir()
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    network = pickle.loads(pickle.dumps(read_network(path)))
    assert network.node_ids == ("Señal", long_id, "R")
    assert network.link_tags == {"tubería": "fundición"}
    assert network.demands[0].category == category


def test_us_units_become_metric(tmp_path):
    path = write_inp(
        tmp_path,
        junctions="A 100 44.0287|B 0",
        tanks="T 200 10 0 20 50 0",
        pipes="1 T A 1000 12 120",
        valves="V A B 6 PRV 71.12",
        options="UNITS GPM",
    )
    network = read_network(path)
    assert network.elevation_m == pytest.approx([30.48, 0, 60.96])
    assert (network.length_m[0], network.diameter_mm[0]) == pytest.approx((304.8, 304.8))
    assert network.setting[1] == pytest.approx(50, rel=1e-3)
    assert network.demands[0].base_m3_per_h == pytest.approx([10], rel=1e-4)
    assert network.tanks["T"].volumes_m3[-1] == pytest.approx(np.pi / 4 * 15.24**2 * 6.096)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"pipes": "1 R A 500 150 120|2 A X 300 100 120"}, r"line 8: Error 203.*2 A X 300"),
        ({"junctions": "A 10 5|B twelve 3"}, r"line 3: Error 202.*twelve"),
        ({"junctions": "A 10 5|B 12 3|B 12 3"}, r"line 4: Error 215"),
        ({"junctions": "A 10 5|B 12 3|Ñ 1"}, r"line 4: Error 234.*Ñ"),
        ({"tanks": "T 0 9 0 5 10 0", "valves": "V T B 100 TCV 1"}, r"line 7: Error 225"),
        ({"rules": "RULE 1|IF NODE X LEVEL > 1|THEN PIPE 1 STATUS IS CLOSED"}, r"line 11: .*Error 203"),
        ({"junctions": "A 10 5|B 12 " + "y" * 3000}, "line 3: .*too long"),
        ({"junctions": "A 10 5|B nan 3"}, "an elevation is not a finite number"),
        ({"reservoirs": "", "pipes": "2 A B 300 100 120"}, "no tanks or reservoirs"),
    ],
)
def test_errors_name_the_line(tmp_path, change, expected):
    with pytest.raises(ModelError, match=r"model\.inp.*" + expected):
        read_network(write_inp(tmp_path, **PLAIN | change))


def test_long_comments_and_titles_do_no_harm(tmp_path):
    path = write_inp(tmp_path, **PLAIN | {"junctions": "A 10 5 ;" + "x " * 2000 + "|B 12 3"}, title="y" * 5000)
    assert read_network(path).node_ids == ("A", "B", "R")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "model.net").write_bytes(bytes(range(256)) * 9)
    with pytest.raises(ModelError, match="not an EPANET input file"):
        read_network(tmp_path / "model.net")
    with pytest.raises(ModelError, match=r"absent\.inp"):
        read_network(tmp_path / "absent.inp")


def test_a_model_writes_no_file_that_it_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = write_inp(tmp_path, **PLAIN, options="HYDRAULICS USE old.hyd|MAP a.map", report="FILE out.rpt|NODES ALL")
    assert solve(model_scenario(read_network(path))).solved.all()
    assert list(tmp_path.iterdir()) == [path]


def test_the_binding_alone_gives_the_same_result(tmp_path, monkeypatch):
    path = write_inp(tmp_path, **PLAIN, emitters="B 0.5")
    expected = solve(model_scenario(read_network(path))).head_m
    monkeypatch.setattr(toolkit, "_array_functions", lambda: None)
    assert np.array_equal(solve(model_scenario(read_network(path))).head_m, expected)


def test_patterns_are_averaged_from_their_start(tmp_path):
    network = read_network(write_inp(tmp_path, **PLAIN, times="PATTERN TIMESTEP 0:45|PATTERN START 0:45"))
    means = mean_factors(network.times, np.array([1.0, 2.0, 6.0]), np.array([0, 3600, 7200]), 3600)
    assert means == pytest.approx([(3 * 2 + 6) / 4, (6 + 1) / 2, (1 + 3 * 2) / 4])
