"""The published statistics are the thesis author's, from 365 synthetic days of each set."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import SettingsError
from twin.household import PUBLISHED, TYPICAL_HOME, draw_pulses
from twin.household.generate import rate_shape
from twin.household.pulses import Pulses

# Mean and sd over days of: volume (L), pulses, wet hours, peak hour (L), peak flow (L/s).
STATISTICS = {
    "V3": [(556.8, 214), (193.2, 71.8), (18.38, 2.65), (79.5, 25.8), (0.400, 0.067)],
    "V3g": [(548.4, 202), (187.2, 65.0), (18.27, 2.60), (94.1, 30.3), (0.402, 0.069)],
    "V7": [(3330, 729), (756.6, 166), (21.72, 1.39), (345.3, 73.7), (0.688, 0.106)],
    "C3A": [(478.3, 224), (95.1, 43.8), (15.91, 3.36), (83.1, 29.0), (0.317, 0.070)],
    "C8": [(3904, 641), (828.6, 136), (21.75, 1.33), (413.6, 77.6), (0.714, 0.103)],
    "M8": [(730.7, 534), (135.9, 97.5), (18.82, 3.37), (107.4, 51.9), (0.504, 0.131)],
    "M14": [(8515, 1797), (1708, 358), (23.73, 0.52), (697.7, 130), (0.966, 0.150)],
}


def daily_peak_flows_l_per_s(pulses):
    times_s = np.r_[pulses.start_s, pulses.start_s + pulses.duration_s]
    order = np.argsort(times_s)
    flow = np.cumsum(np.r_[pulses.flow_l_per_s, -pulses.flow_l_per_s][order])
    return np.maximum.reduceat(flow, np.searchsorted(times_s[order], np.arange(0, pulses.record_s, 86400)))


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_statistics(name):
    single = PUBLISHED[name].homes == 1
    pulses = draw_pulses(PUBLISHED[name], days=3650 if single else 1500, as_published=True)
    hourly_l = pulses.volumes_l(3600).reshape(-1, 24)
    counts = np.bincount((pulses.start_s // 86400).astype(int))
    ours = [hourly_l.sum(1), counts, (hourly_l > 0).sum(1), hourly_l.max(1), daily_peak_flows_l_per_s(pulses)]
    means, sds = np.transpose(STATISTICS[name])
    assert [np.mean(days) for days in ours] == pytest.approx(means, rel=0.06 if single else 0.03)
    assert ours[2].mean() == pytest.approx(means[2], rel=0.025)
    assert [np.std(days) for days in ours] == pytest.approx(sds, rel=0.25)


def test_published_age_of_water_in_a_buildings_tank():
    drawn_l = draw_pulses(PUBLISHED["M14"], units=10, days=31, as_published=True).volumes_l(600)
    age_s, ages_s = np.zeros(10), []
    for step_l in drawn_l.T:
        age_s = (age_s + 600) * np.exp(-step_l / 16_000)
        ages_s.append(age_s)
    assert np.mean(ages_s) == pytest.approx(154_500, rel=0.05)


def test_published_moments_of_v3():
    assert PUBLISHED["V3"].flow_moment(1) == pytest.approx(0.1206, rel=0.002)
    assert PUBLISHED["V3"].pulses_per_day == pytest.approx(171.9, rel=0.002)


def test_shares_follow_the_printed_cubic_with_its_printed_constant():
    hours = np.arange(1, 25)
    printed = (-0.2303 * hours**3 + 5.7680 * hours**2 + 6.5896 * hours + 20.2406) / 10_000
    assert PUBLISHED["V7"].hourly_shares == pytest.approx(printed, abs=2e-5)


@pytest.mark.parametrize(("name", "shape"), [("V3", 2.19), ("V7", 5.19), ("C3A", 1.06), ("C8", 2.95), ("M8", 10.6)])
def test_the_default_generator_adds_no_water(name, shape):
    model = PUBLISHED[name]
    assert rate_shape(model) == pytest.approx(shape, rel=0.01)
    daily_l = draw_pulses(model, days=6000 // model.homes).volumes_l(86400)
    assert daily_l.mean() == pytest.approx(model.daily_volume_l, rel=0.03)


def test_a_typical_home_uses_the_uk_allowance_at_night():
    hourly_l = draw_pulses(TYPICAL_HOME, units=2000, days=10).volumes_l(3600).reshape(-1, 24)
    assert hourly_l[:, 2:5].mean() == pytest.approx(1.7, rel=0.06)
    assert hourly_l.sum(axis=1).mean() == pytest.approx(320, rel=0.02)


def test_the_seed_decides():
    first, again, other = (draw_pulses(TYPICAL_HOME, seed=seed).start_s.tolist() for seed in (1, 1, 2))
    assert first == again != other


def test_volumes_by_hand():
    pulses = Pulses(np.array([0, 1, 1]), np.array([5.0, 2, 45]), np.array([30.0, 3, 60]), np.array([0.1, 1, 2]), 2, 50)
    assert pulses.volumes_l(10) == pytest.approx(np.array([[0.5, 1, 1, 0.5, 0], [3, 0, 0, 0, 10]]))
    assert pulses.pooled().volumes_l(50) == pytest.approx(np.array([[16]]))


@given(st.integers(0, 2**32), st.sampled_from([10, 60, 900]), st.floats(0.001, 2000))
def test_fine_steps_add_up_to_hours(seed, step_s, daily_volume_l):
    pulses = draw_pulses(replace(TYPICAL_HOME, daily_volume_l=daily_volume_l), units=2, days=2, seed=seed)
    fine_l = pulses.volumes_l(step_s)
    assert fine_l.min() >= 0
    np.testing.assert_allclose(fine_l.reshape(2, 48, -1).sum(axis=2), pulses.volumes_l(3600), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(TYPICAL_HOME, duration_s=float("nan")), "duration_s"),
        (lambda: replace(TYPICAL_HOME, rate_sd_per_h=-1), "rate_sd_per_h"),
        (lambda: replace(TYPICAL_HOME, hourly_shares=(1,) * 24), "add up to 1"),
        (lambda: draw_pulses(TYPICAL_HOME, days=0), "1 or more"),
        (lambda: draw_pulses(TYPICAL_HOME, units=430_000, days=365), "size cap"),
        (lambda: draw_pulses(TYPICAL_HOME).volumes_l(7), "divide"),
        (lambda: draw_pulses(TYPICAL_HOME, units=100, days=100).volumes_l(1), "size cap"),
    ],
)
def test_wrong_calls_are_named(call, message):
    with pytest.raises(SettingsError, match=message):
        call()
