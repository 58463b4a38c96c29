import numpy as np

from tests.epanet_models import inp
from twin.hydraulics.inp import model_text
from twin.hydraulics.network_reader import parse_network
from twin.network.districts import Boundary, divide, mains_km
from twin.network.nearest import Segments, nearest_nodes


def test_a_point_goes_to_its_nearest_pipe_not_its_nearest_node():
    main_and_spur = Segments(np.array([[0.0, 0], [50, 9]]), np.array([[100.0, 0], [50, 20]]), np.array([3, 8]))
    assert nearest_nodes(main_and_spur, np.array([[50.0, 4], [50, 5], [5e5, 4e6]])).tolist() == [3, 8, -1]


def test_a_cascade_is_divided_though_one_meters_link_is_drawn_backwards():
    pipes = "1 R A 100 100 120|2 A B 200 100 120|3 C B 400 100 120"
    network = parse_network(model_text(inp(junctions="A 0 1|B 0 1|C 0 1", reservoirs="R 50", pipes=pipes), "m.inp"))
    boundaries = {"upper": Boundary({"Q1": 0}, {"Q2": 2}), "lower": Boundary({"Q2": 2}, {})}
    division = divide(network, boundaries, np.ones(3, dtype=bool))
    assert {name: nodes.tolist() for name, nodes in division.nodes.items()} == {"upper": [0, 1], "lower": [2]}
    assert division.reversed_meters == {"Q2"}
    assert [mains_km(network, division.nodes[name], edge) for name, edge in boundaries.items()] == [0.3, 0.4]
