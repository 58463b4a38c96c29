import numpy as np
import pytest

from twin.loading.district_laws import DistrictLaws
from twin.loading.inputs import no_real_losses
from twin.loading.leak_parts import LeakPart
from twin.loading.shares import DistrictLoad, share_out


def shares(supplied, metered, losses_m3, powers, weights, model=None):
    metered, powers, weights = (np.array(values, dtype=float) for values in (metered, powers, weights))
    ones = np.ones(len(weights))
    laws = DistrictLaws(np.arange(len(ones)), ones, ones, (), (LeakPart(1.0, 1.0, "length", weights),), (), ())
    load = DistrictLoad(
        laws,
        np.array(supplied, dtype=float),
        no_real_losses,
        metered,
        has_meter=metered.any(axis=0),
        unplaced_m3_per_h=np.zeros(len(metered)),
        model_m3_per_h=np.zeros_like(metered) if model is None else np.array(model, dtype=float),
    )
    return share_out(load, losses_m3, [powers], np.ones(metered.shape, dtype=bool))


def test_two_nodes_and_two_hours_by_hand():
    # Σ w·p = (50 + 3·40) + (40 + 3·30) = 300, so c = 6/300.
    found = shares([7.4, 22.6], [[1, 3], [12, 4]], 6.0, [[50, 40], [40, 30]], [1, 3])
    assert found.leak_coefficients[0] == pytest.approx([0.02, 0.06])
    assert found.leakage == pytest.approx(np.array([[1.0, 2.4], [0.8, 1.8]]))
    assert found.demand == pytest.approx(np.array([[1, 3], [15, 5]]))


def test_leakage_beyond_an_hours_supply_moves_to_the_other_hours():
    found = shares([1, 10, 10], [[1]] * 3, 9.0, [[40]] * 3, [1])
    assert found.leakage[:, 0] == pytest.approx([1, 4, 4])
    assert found.capped_hours.tolist() == [True, False, False]


@pytest.mark.parametrize(("supplied", "demand"), [(8, [6, 2]), (20, [12, 8])])
def test_a_node_with_no_meter_takes_the_models_demand_as_far_as_there_is_water(supplied, demand):
    found = shares([supplied], [[6, 0]], 0.0, [[40, 40]], [1, 1], model=[[9, 4]])
    assert found.demand[0] == pytest.approx(demand)


@pytest.mark.parametrize("seed", range(20))
def test_outflows_add_up_to_the_supply_and_leakage_to_the_possible_losses(seed):
    random = np.random.default_rng(seed)
    supplied = random.uniform(0, 50, 24)
    losses_m3 = random.uniform(-0.2, 1.2) * supplied.sum()
    metered, powers = random.uniform(-1, 5, (24, 6)), random.uniform(10, 60, (24, 6))
    found = shares(supplied, metered, losses_m3, powers, random.random(6))
    assert (found.demand + found.leakage).sum(axis=1) == pytest.approx(supplied)
    assert found.leakage.sum() == pytest.approx(np.clip(losses_m3, 0, supplied.sum()))
    assert min(found.demand.min(), found.leakage.min()) >= 0
