import math
from dataclasses import replace

import numpy as np
import pytest

from schemas.errors import SettingsError
from twin.household import PUBLISHED, TYPICAL_HOME, draw_pulses, flow_moments, hourly_sd_m3_per_h, peak_factors

V7 = PUBLISHED["V7"]


def test_published_flow_of_v7_at_its_mean_rate():
    moments = flow_moments(V7, V7.pulses_per_day / 24)
    assert -math.log(moments.dry_probability) == pytest.approx(0.3166, rel=0.02)
    assert moments.mean_l_per_s * 60 == pytest.approx(2.260, rel=0.02)
    assert (moments.sd_l_per_s * 60) ** 2 == pytest.approx(19.77, rel=0.02)


@pytest.mark.parametrize("step_s", [1, 60, 3600])
def test_exponential_durations_give_the_thesis_formulas(step_s):
    x, moments = 0.0266 * step_s, flow_moments(V7, 36, step_s)
    variance_l2 = 2 * 0.01 * V7.flow_moment(2) * (x - 1 + math.exp(-x)) / 0.0266**3
    assert (moments.sd_l_per_s * step_s) ** 2 == pytest.approx(variance_l2)
    assert moments.lag1_correlation == pytest.approx((1 - math.exp(-x)) ** 2 / (2 * (x - 1 + math.exp(-x))))


@pytest.mark.parametrize("step_s", [30, 300])
def test_gamma_durations_agree_with_drawn_pulses(step_s):
    steady = replace(TYPICAL_HOME, daily_volume_sd_l=0, rate_sd_per_h=0, hourly_shares=(1 / 24,) * 24)
    flow = draw_pulses(steady, days=2000).volumes_l(step_s)[0] / step_s
    moments = flow_moments(steady, steady.pulses_per_day / 24, step_s)
    assert flow.mean() == pytest.approx(moments.mean_l_per_s, rel=0.02)
    assert flow.std() == pytest.approx(moments.sd_l_per_s, rel=0.02)
    assert np.mean(flow == 0) == pytest.approx(moments.dry_probability, abs=0.005)
    assert np.corrcoef(flow[1:], flow[:-1])[0, 1] == pytest.approx(moments.lag1_correlation, abs=0.01)


def test_night_scatter_is_near_the_uk_figure():
    homes = np.array([1, 100, 2500])
    assert hourly_sd_m3_per_h(0.0017 * homes) == pytest.approx(0.0038 * np.sqrt(homes), rel=0.15)


def test_the_floor_is_below_a_drawn_districts_scatter_at_every_hour():
    hourly_m3 = draw_pulses(TYPICAL_HOME, units=50, days=200).pooled().volumes_l(3600).reshape(-1, 24) / 1000
    assert (hourly_sd_m3_per_h(hourly_m3.mean(axis=0)) < hourly_m3.std(axis=0)).all()


def test_the_floor_keeps_missing_values_missing():
    np.testing.assert_array_equal(hourly_sd_m3_per_h(np.array([np.nan, -1, 0])), [np.nan, 0, 0])


def test_peak_hour_of_seven_homes_is_near_the_observed_one():
    factors = peak_factors(7, model=replace(V7, duration_shape=0.2913), days=1000)
    assert factors.mean() == pytest.approx(390.9 / (3255 / 24), rel=0.08)


def test_peaks_flatten_with_more_homes_and_longer_steps_towards_the_daily_shape():
    factors = np.array([[peak_factors(homes, step_s, days=10).mean() for step_s in (60, 3600)] for homes in (5, 3000)])
    assert (factors[0] > factors[1]).all() and (factors[:, 0] > factors[:, 1]).all()
    assert factors[1, 1] == pytest.approx(24 * max(TYPICAL_HOME.hourly_shares), rel=0.04)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: peak_factors(10, model=V7), "multiple"),
        (lambda: peak_factors(430_000), "430,000"),
        (lambda: peak_factors(10, 0), "step_s"),
        (lambda: flow_moments(V7, -1), "zero or more"),
    ],
)
def test_wrong_calls_are_named(call, message):
    with pytest.raises(SettingsError, match=message):
        call()
