import numpy as np
import pytest

from docs.figures.twin import example_day
from tests.epanet_models import hazen_williams_m
from twin.loading.district_pass import average_zone_pressure_m, swing_error_m


def test_average_zone_pressure_leaves_out_nodes_that_are_cut_off():
    pressure_m = np.array([[50, 30], [50, np.nan], [np.nan, np.nan]])
    assert average_zone_pressure_m(pressure_m, np.array([1.0, 3.0])) == pytest.approx([35, 50, np.nan], nan_ok=True)


def test_the_swing_error_ignores_an_offset_and_a_faulty_logger():
    offset_by_7_m, faulty = [5.0, 9.0], [0.0, 13.0]
    assert swing_error_m(np.array([offset_by_7_m, faulty]), 40.0).tolist() == [-1, 1]
    assert swing_error_m(np.array([faulty]), 40.0).tolist() == [0, 0]


def test_the_balance_is_asked_again_at_the_solved_pressures():
    asked = []

    def real_losses_m3(zone_pressure_m):
        asked.append(zone_pressure_m)
        return 100.0 if zone_pressure_m is None else 4 * zone_pressure_m.mean()

    loading = example_day(real_losses_m3)
    district = loading.districts["example"]
    assert loading.settled
    assert asked[0] is None
    assert asked[-1] == pytest.approx(district.zone_pressure_m)
    assert district.shares.leakage.sum() == pytest.approx(4 * district.zone_pressure_m.mean())


def test_the_manuals_example_by_hand():
    loading = example_day()
    district = loading.districts["example"]
    supplied = (district.shares.demand + district.shares.leakage).sum(axis=1)
    pressure_m = np.array([50 - hazen_williams_m(flow, 2000, 125, 110) for flow in supplied])
    assert district.zone_pressure_m == pytest.approx(pressure_m, abs=0.03)
    assert district.shares.leakage[:, 0] == pytest.approx(144 * pressure_m**1.15 / sum(pressure_m**1.15), abs=0.01)
