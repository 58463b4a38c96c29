"""Valve segments against WNTR's, and shut-offs by hand."""

import numpy as np
import pytest
import wntr

from twin.hydraulics.inp import ModelText
from twin.hydraulics.network_reader import parse_network, read_network
from twin.network.segments import Segments, Valve

#  R -P1- A -P2- B -V1- C -P3- D -P4- E, with a loop B -P5- F -P6- A, a closed tie F -P7- D, and E -PU- G -P8- T
TOWN = """
[JUNCTIONS]
A 0 1
B 0 1
C 0 1
D 0 1
E 0 1
F 0 1
G 0 1
[RESERVOIRS]
R 50
[TANKS]
T 60 5 0 9 20 0
[PIPES]
P1 R A 100 150 130
P2 A B 100 150 130
P3 C D 100 150 130
P4 D E 100 150 130
P5 B F 100 150 130
P6 F A 100 150 130
P7 F D 100 150 130 0 Closed
P8 G T 100 150 130
[VALVES]
V1 B C 150 TCV 0 0
[PUMPS]
PU E G HEAD H
[CURVES]
H 10 20
[OPTIONS]
Units CMH
"""


def isolated(link, listed=()):
    network = parse_network(ModelText("town", TOWN))
    valves = [Valve(name, network.link(pipe), network.node(node)) for name, pipe, node in listed]
    found = Segments(network, valves).isolation(network.link(link))
    nodes = ["".join(network.node_ids[node] for node in own) for own in (found.nodes, found.cut_off)]
    return [network.link_ids[link] for link in found.links], {s.valve: s.side for s in found.shut}, *nodes


def test_the_models_own_valves_bound_a_segment():
    assert isolated("P3") == (["P3", "P4"], {"V1": "supply", "P7": "closed", "PU": "supply"}, "CDE", "")


def test_a_tank_does_not_feed_back_through_a_pump():
    found = isolated("P3", [("X", "P3", "D")])
    assert found == (["P3"], {"V1": "supply", "X": "cut_off"}, "C", "DE")


def test_a_valve_on_a_loop_within_one_segment_is_not_shut():
    assert isolated("P2", [("IN", "P1", "A"), ("LOOP", "P5", "F")])[1] == {
        "IN": "supply",
        "V1": "cut_off",
        "P7": "closed",
    }


def test_work_on_a_valve_takes_both_its_sides():
    links, shut, nodes, _ = isolated("V1", [("IN", "P1", "A")])
    assert (set(shut), nodes) == ({"IN", "PU"}, "ABCDEF") and {"V1", "P7"} < set(links)


@pytest.mark.parametrize(("count", "seed"), [(30, 1), (120, 2)])
def test_segments_are_wntrs(count, seed, tmp_path):
    model = wntr.network.WaterNetworkModel("Net3")
    layer = wntr.network.generate_valve_layer(model, "random", count, seed=seed)
    wntr.network.write_inpfile(model, str(tmp_path / "model.inp"))
    network = read_network(tmp_path / "model.inp")
    valves = [Valve("", network.link(link), network.node(node)) for link, node in layer[["link", "node"]].to_numpy()]
    for name, pump in model.pumps():  # which WNTR gives no valves of their own
        for node in (pump.start_node_name, pump.end_node_name):
            layer.loc[layer.index.max() + 1, ["link", "node"]] = name, node
    of_node, of_link, _ = wntr.metrics.valve_segments(model.to_graph(), layer.drop_duplicates())
    segments = Segments(network, valves)
    ours = np.append(segments.of_node, segments.of_link)
    theirs = np.append(of_node[list(network.node_ids)], of_link[list(network.link_ids)])
    assert len(set(zip(ours, theirs, strict=True))) == len(set(ours)) == len(set(theirs)) > 10
