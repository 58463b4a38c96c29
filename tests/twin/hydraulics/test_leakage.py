import numpy as np
import pytest

from twin.hydraulics.leakage import Leak, favad_leaks, favad_shares, pipe_weights, step_test_weights


def test_the_published_step_test():
    flow, use = np.array([9.70, 6.30, 4.20, 4.30, 0.45]), np.array([2.37, 1.54, 1.03, 1.05, 0])
    weights = step_test_weights(flow, use, np.array([40.0, 52, 54, 53, 56]), 0.5)
    assert 100 * weights == pytest.approx([42.02, 23.94, 15.66, 16.18, 2.20], abs=0.025)


@pytest.mark.parametrize(("exponent", "published_pct"), [(0.5, 5.13), (1.0, 10.0), (1.5, 14.62)])
def test_a_tenth_less_pressure(exponent, published_pct):
    leak, pressure_m = Leak(np.ones(3), exponent), np.array([27.0, 30.0, -4.0])
    lower, higher, dry = power = leak.power(pressure_m)
    slope = leak.slope(pressure_m, power)
    assert 100 * (1 - lower / higher) == pytest.approx(published_pct, abs=0.005)
    assert slope[1] == pytest.approx(exponent * 30 ** (exponent - 1))
    assert dry == slope[2] == 0


def test_favad_is_an_orifice_that_grows():
    flow = sum(leak.coefficient * 40**leak.exponent for leak in favad_leaks(np.array([10.0]), np.array([0.5])))
    assert flow == pytest.approx(0.6 * 30e-6 * np.sqrt(2 * 9.81 * 40) * 3600, rel=1e-3)


def test_favad_shares_act_as_the_exponent():
    ratio = sum(share * 1.001**power for power, share in favad_shares(1.2).items())
    assert np.log(ratio) / np.log(1.001) == pytest.approx(1.2, abs=1e-3)


def test_weights_peak_at_125_mm_and_grow_with_age():
    weights = pipe_weights(np.full(4, 10.0), np.array([62.5, 125, 250, 125]), np.array([0, 0, 0, 50.0]), 0.02)
    assert weights == pytest.approx([5, 10, 5, 10 * np.e])
