import numpy as np
import pytest

from twin.loading import buildings


def test_reference_pressures_as_published():
    assert [buildings.reference_pressure_m(height) for height in (7, 20)] == [20, 33]


def test_the_table_is_interpolated():
    assert buildings.table_alpha("3_floors", 1.03, 0.7) == 0.965
    assert buildings.table_alpha("4_or_more_floors", 1.04, 0.5) == pytest.approx((0.950 + 0.899 + 1.004 + 0.965) / 4)
    assert buildings.table_alpha("zone_mostly_houses", 1.05, 0.1) == 1.048


@pytest.mark.parametrize(("floors", "building"), [(2, "1_to_2_floors"), (3, "3_floors"), (4, "4_or_more_floors")])
@pytest.mark.parametrize("beta", [1.01, 1.03, 1.05, 1.10])
@pytest.mark.parametrize("hand_share", [0.3, 0.7])
def test_the_building_model_comes_near_the_published_table(floors, building, beta, hand_share):
    fitted = buildings.fitted_alpha(buildings.floor_shares(np.array([floors])), beta, hand_share)
    assert fitted == pytest.approx(buildings.table_alpha(building, beta, hand_share), abs=0.05)


def test_a_mix_of_buildings_is_spread_over_their_floors():
    assert buildings.floor_shares(np.array([1.0, 4.0])) == (0.625, 0.125, 0.125, 0.125)


def test_a_booster_gives_all_or_nothing():
    assert buildings.BOOSTER(np.array([8.9, 10.0, 60.0]))[0].tolist() == [0, 1, 1]
