"""The places chosen for loggers: by hand on a fork, and with the real locator on EPANET's pressures."""

import numpy as np
import pytest
from pytest import approx

from benchmarks.location_cases import Town
from benchmarks.next_step import Truth, expected, located
from tests.epanet_models import write_inp
from tests.twin.location.grid_town import ENDS, NODES, SIDE, write_model
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import solve
from twin.location.placing import QUICK, logger_to_add, place_loggers
from twin.location.response import Response
from twin.network.sensors import PlacedSensor
from twin.studies.bare_model import study_day


def mains(tmp_path, sides):
    """Mains of 2.5 km leave one reservoir. A logger sees nothing of another main, nor parts what is beyond it."""
    nodes = [(side, n) for side in sides for n in range(1, 6)]
    pipes = "|".join(f"{s}{n} {f'{s}{n - 1}' if n > 1 else 'R'} {s}{n} 500 100 120" for s, n in nodes)
    junctions = "|".join(f"{s}{n} 0 2" for s, n in nodes)
    return read_network(write_inp(tmp_path, "fork.inp", junctions=junctions, reservoirs="R 60", pipes=pipes))


@pytest.fixture
def fork(tmp_path):
    return mains(tmp_path, "ab")


def response_of(network, *loggers):
    sensors = [PlacedSensor(node, "pressure", network.node(node)) for node in loggers]
    return Response.of(solve(study_day(network, None)[0]), sensors)


def test_with_no_logger_the_outlook_is_the_priors(fork):
    none = place_loggers(response_of(fork), fork.length_m, 1, 5.0)[0]
    assert (none.node, none.within_reach, none.area_km) == (None, approx(0.1), approx(4.75, abs=0.26))


def test_the_next_logger_goes_to_the_main_that_has_none(fork):
    before, after = place_loggers(response_of(fork, "a2", "a5"), fork.length_m, 1, 5.0)
    assert fork.node_ids[after.node] in ("b3", "b4", "b5")
    assert after.mean_miss_m < 0.8 * before.mean_miss_m


def test_no_junction_gets_two_loggers(fork):
    outlooks = place_loggers(response_of(fork, "a5"), fork.length_m, 20, 5.0, effort=QUICK)
    assert sorted(outlook.node for outlook in outlooks[1:]) == [n for n in range(10) if n != fork.node("a5")]


def test_a_late_logger_helps_only_as_far_as_the_leak_grows(tmp_path):
    network = mains(tmp_path, "abc")
    response, off_a = response_of(network, "a5"), ~np.char.startswith(network.link_ids, "a") * 0.1
    logger = logger_to_add(response, off_a, 10.0)
    assert network.node_ids[logger.node][0] in "bc"
    assert logger.area_km_without >= 4.5 and logger.area_km < 3.6
    assert logger == logger_to_add(response, off_a, 10.0)
    assert [logger_to_add(response, off_a, growth) for growth in (0.0, 0.01)] == [None, None]


def test_chosen_places_beat_random_ones_in_a_network_that_differs_from_the_model(tmp_path):
    places = "|".join(f"{n} {(n - 1) % SIDE} {(n - 1) // SIDE}" for n in NODES)
    pipes = "|".join(f"{a}-{b} {a} {b} 250 100 120" for a, b in ENDS) + "|main R 1 200 200 120|spur R2 far 1 100 120"
    town = Town(write_model(tmp_path, coordinates=f"{places}|far 9 9|R -1 0|R2 9 8", pipes=pipes), (1, 10))
    outlooks, misses_m = expected(town, 10.0, 4), []
    for seed in range(30):
        truth = Truth(town, 10.0, seed)
        chosen = [truth.network.node_ids[outlook.node] for outlook in outlooks[1:]]
        at_random = np.random.default_rng(seed).choice(NODES, 4, replace=False).astype(str).tolist()
        logged_m = truth.logged_m()
        misses_m.append([located(truth, logged_m, nodes)[1]["miss_m"] for nodes in (chosen, at_random)])
    of_chosen, of_random = np.mean(misses_m, axis=0)
    assert of_chosen < of_random
    assert of_chosen == approx(outlooks[-1].mean_miss_m, rel=0.35)
