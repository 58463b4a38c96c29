"""The locator's parts, against hand solutions, numerical integration and differences of plain EPANET."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import halfnorm, multivariate_normal

from tests.epanet_models import hazen_williams_m, plain_epanet, write_inp
from tests.twin.location.grid_town import LEAKING, LOGGERS, write_model
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve
from twin.location.likelihood import SIZE_SCALES, Whitener, weigh
from twin.location.noise import NoiseModel
from twin.location.periods import Period, filled_means
from twin.location.places import best_place, distances_m, search_area
from twin.location.response import Response
from twin.network.sensors import PlacedSensor

STEADY = {"shape": [1], "times": "DURATION 0"}


def response_of(path, nodes):
    network = read_network(path)
    return Response.of(solve(model_scenario(network)), [PlacedSensor(n, "pressure", network.node(n)) for n in nodes])


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Five pipes of 200 m in a row, with 10 m3/h drawn at the end."""
    pipes = "|".join(f"{n} {a} {b} 200 100 120" for n, (a, b) in enumerate(zip("RABCD", "ABCDE", strict=True)))
    folder = tmp_path_factory.mktemp("street")
    return response_of(write_inp(folder, junctions="A 0|B 0|C 0|D 0|E 0 10", reservoirs="R 50", pipes=pipes), "C")


def test_a_leak_lowers_a_logger_by_the_loss_on_their_common_path(street):
    per_pipe = 1.852 * hazen_williams_m(10, 200, 100, 120) / 10
    assert street.by_outflow[0, 0] == pytest.approx(-per_pipe * np.array([1, 2, 3, 3, 3, 0]), rel=2e-3)
    assert street.by_set_head[0, 0] == pytest.approx([1.0], rel=1e-4)


def test_a_large_leak_in_loops_agrees_with_epanet_where_the_tangent_does_not(tmp_path):
    response = response_of(model := write_model(tmp_path, **STEADY), LOGGERS)
    leaking = write_model(tmp_path, "leak.inp", demands=f"{LEAKING} 31.5", **STEADY)
    change_m = (plain_epanet(leaking).pressure - plain_epanet(model).pressure)[LOGGERS].to_numpy()[0]
    leak = 30.0 * (np.array(response.network.node_ids) == LEAKING)
    assert response.across(0 * leak, leak).by_outflow[0] @ leak == pytest.approx(change_m, rel=0.03)
    assert response.by_outflow[0] @ leak != pytest.approx(change_m, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_is_the_integral_over_the_leaks_size(seed):
    rng = np.random.default_rng(seed)
    root, (change, rival, signature) = rng.normal(size=(4, 6)), rng.normal(size=(3, 4))
    covariance, none = root @ root.T, np.zeros(4)
    weighed = weigh(
        Whitener(covariance), change, np.c_[none, rival], np.zeros(2), np.c_[signature, none], supply_m3_per_h=10.0
    )
    for row, effect in enumerate((none, rival)):
        density = multivariate_normal(none, covariance + np.outer(effect, effect)).pdf

        def of_size(size, density=density):
            return density(change - size * signature) * halfnorm.pdf(size, scale=10 * SIZE_SCALES).mean()

        ratio = quad(of_size, 0, 20, epsabs=0, epsrel=1e-6)[0] / density(change)
        # A place that no logger sees is neither more nor less likely than before.
        assert weighed.with_leak[row] - weighed.without_leak[row] == pytest.approx([np.log(ratio), 0.0], abs=1e-5)


def test_the_noise_of_a_mean_is_learnt(tmp_path):
    sample = np.arange(28 * 48)
    values = np.random.default_rng(0).normal(0, 0.05, (len(sample), len(LOGGERS)))
    noise = NoiseModel(response_of(write_model(tmp_path), LOGGERS)).learn(
        Period(values, sample // 48, sample % 48 // 12)
    )
    assert np.diag(noise.of_samples) == pytest.approx(0.05**2, rel=0.15)
    assert np.diag(noise.of_parts).mean() == pytest.approx(0.05**2 / 12, rel=0.3)


def test_a_gap_at_the_peak_does_not_move_a_loggers_mean():
    values = np.outer(np.linspace(-2, 2, 12), [1, 1.5]) + np.array([30, 40])
    values[9:, 1] = np.nan
    covariance = np.outer([1, 1.5], [1, 1.5]) + 1e-6 * np.eye(2)
    assert filled_means(values, np.zeros(12, int), 1, covariance)[0] == pytest.approx([30, 40], abs=0.01)


def test_distances_run_from_middle_to_middle(street):
    assert distances_m(street.network, np.array([1]))[0] == pytest.approx([200, 0, 200, 400, 600])


def test_the_best_place_has_most_within_reach_and_the_area_holds_nine_tenths(street):
    probability = np.array([0.32, 0.01, 0.2, 0.25, 0.22])
    assert best_place(street.network, probability) == 3
    assert search_area(probability).tolist() == [0, 3, 4, 2]
