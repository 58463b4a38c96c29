"""Step tests by hand on one main, and against EPANET on a grid."""

import numpy as np
import pytest
from pytest import approx

from pipeline.report.leak_search.next_step import step_test_lines
from tests.epanet_models import plain_epanet, write_inp
from tests.twin.location.grid_town import write_model
from twin.hydraulics.network_reader import read_network
from twin.location.step_test import plan_step_test
from twin.network.segments import Segments, Valve


def main_of_eight(folder, more_pipes="", **sections):
    """Pipe Pn, of 1 km, ends at the node n. The reservoir is node 0."""
    pipes = "|".join(f"P{n} {n - 1} {n} 1000 150 120" for n in range(1, 9)) + more_pipes
    junctions = "|".join(f"{n} 0 1" for n in range(1, 9))
    return read_network(write_inp(folder, "main.inp", junctions=junctions, reservoirs="0 60", pipes=pipes, **sections))


def planned(network, valves=(), leak=10.0, night=14.0, outside=("0",), customers=None):
    inside = ~np.isin(network.node_ids, outside)
    probability = network.length_m * np.char.startswith(network.link_ids, "P")
    return plan_step_test(Segments(network, valves), probability, leak, night, inside, customers)


def names(network, links):
    return {network.link_ids[link] for link in links}


def test_a_main_is_halved_three_times_with_one_valve_each(tmp_path):
    network = main_of_eight(tmp_path)
    test = planned(network, customers=10.0 * network.is_junction)
    first = test.steps[0]
    assert names(network, first.links) == {"P5", "P6", "P7", "P8"}
    assert (first.km, first.customers, first.probability) == approx((4, 40, 0.5))
    assert first.leak_if_fall_m3_per_h == approx(4 / 2 + 10 / 2, abs=0.1)
    assert names(network, test.steps[first.if_falls - 1].links) == {"P7", "P8"}
    assert test.steps[first.if_not - 1].km == 6  # all that lies beyond P2 goes without water
    assert [len(step.valves) for step in test.steps] == [1] * 7
    assert (test.area_km, test.assumed) == (approx(1), True)
    lines = step_test_lines(network, test)
    assert "These valves are assumed" in lines[1]
    assert "Valves to shut: on P5 at 4. That cuts off 4.00 km of mains" in lines[2]
    assert lines[2].endswith("Customers left without water: 40.")


def test_only_listed_valves_are_shut(tmp_path):
    network = main_of_eight(tmp_path)
    test = planned(network, [Valve("V6", network.link("P6"), network.node("5"))])
    (step,) = test.steps
    assert ([valve.valve for valve in step.valves], step.km, step.customers, test.assumed) == (["V6"], 3, None, False)
    assert test.area_km == approx(3 * 3 / 8 + 5 * 5 / 8)


def test_no_step_is_proposed_that_the_meter_could_not_resolve(tmp_path):
    network = main_of_eight(tmp_path)
    assert planned(network, leak=0.3, night=0.5) == ([], 8, True, "meter")
    assert planned(network, leak=5, night=200).why_none == "meter"
    # Half of this district draws 20 m3/h at night, which would hide the leak. Its far end does not.
    assert max(step.km for step in planned(network, leak=10, night=50).steps) <= 2


def test_a_district_downstream_keeps_its_water(tmp_path):
    assert planned(main_of_eight(tmp_path), outside=("0", "8")).why_none == "valves"


def test_mains_that_a_tank_feeds_are_not_tested(tmp_path):
    network = main_of_eight(tmp_path, "|riser 1 T 10 150 120", tanks="T 50 5 0 9 20 0")
    assert planned(network).why_none == "storage"
    assert "a tank" in step_test_lines(network, planned(network))[0]


@pytest.mark.parametrize("seed", range(3))
def test_the_valves_of_each_step_cut_off_just_its_nodes_in_epanet(tmp_path, seed):
    network = read_network(write_model(tmp_path))
    probability = np.random.default_rng(seed).dirichlet(np.full(len(network.link_ids), 0.5))
    steps = plan_step_test(Segments(network), probability, 20, 30, network.is_junction).steps
    assert 0.35 < steps[0].probability < 0.65
    for step in steps:
        status = "|".join(f"{network.link_ids[valve.link]} Closed" for valve in step.valves)
        shut = write_model(tmp_path, "shut.inp", status=status, times="DURATION 0")
        pressure_m = plain_epanet(shut).pressure.iloc[0].drop("far")
        assert set(pressure_m.index[pressure_m < 0]) == {network.node_ids[node] for node in step.nodes} - {"far"}
