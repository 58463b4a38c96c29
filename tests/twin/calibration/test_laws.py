"""N1, β and the split of losses, from series made with known laws."""

import numpy as np
import pytest

from tests.calibration_sites import SHAPE
from twin.calibration.laws import constant_episodes, demand_beta, leak_exponent
from twin.calibration.split import SplitDay, by_spread, split_by_pattern, split_by_reads
from twin.hydraulics.demand import DemandCurve

NIGHT_PRESSURE_M = np.repeat([40.0, 48, 40], 7)


def test_the_published_two_points():
    found = leak_exponent(np.repeat([1.40, 2.36], 3), np.repeat([32.0, 39], 3))
    assert found.value == pytest.approx(2.64, abs=0.005)


def test_the_interval_of_n1_holds_the_truth_through_a_burst():
    rng, found = np.random.default_rng(0), []
    for _ in range(100):
        burst = 1 + 0.4 * (np.arange(21) >= rng.choice([3, 10, 17]))
        found.append(leak_exponent(NIGHT_PRESSURE_M**1.2 * burst * rng.lognormal(0, 0.02, 21), NIGHT_PRESSURE_M)[:3])
    value, low, high = np.array(found).T
    assert np.mean((low < 1.2) & (high > 1.2)) >= 0.9
    assert np.abs(value - 1.2).mean() < 0.07
    assert np.median(high - low) < 0.35


def test_a_burst_on_the_night_of_the_rise_is_not_taken_for_a_sure_n1():
    leakage = NIGHT_PRESSURE_M**1.2 * (1 + 0.3 * (np.arange(21) >= 7)) * np.random.default_rng(0).lognormal(0, 0.01, 21)
    found = leak_exponent(leakage, NIGHT_PRESSURE_M)
    assert np.isnan(found.value)
    assert "too uncertain" in found.note


@pytest.mark.parametrize(
    ("leakage", "pressure_m", "reason"),
    [
        (np.full(21, 4.0), np.linspace(40, 41, 21), "hardly varied"),
        (np.array([4, np.nan, -1, 5, 5, 4]), NIGHT_PRESSURE_M[4:10], "4 nights"),
        (np.zeros(0), np.zeros(0), "0 nights"),
        (NIGHT_PRESSURE_M**-0.5, NIGHT_PRESSURE_M, "no leak law"),
        (NIGHT_PRESSURE_M * np.random.default_rng(0).lognormal(0, 0.4, 21), NIGHT_PRESSURE_M, "too uncertain"),
    ],
)
def test_n1_is_refused_with_the_reason(leakage, pressure_m, reason):
    found = leak_exponent(leakage, pressure_m)
    assert np.isnan(found.value)
    assert reason in found.note


def use_at(pressure_m, alpha=1.147, beta=1.15):
    return DemandCurve("ddp3", 0, 28, alpha, beta)(pressure_m)[0]


def test_beta_is_found_against_boosted_customers_whatever_the_weather():
    rng, pressure_m = np.random.default_rng(0), np.repeat([28.0, 40], 15)
    weather = np.repeat([1.0, 1.2], 15)
    use, boosted = (part * weather * rng.lognormal(0, 0.005, 30) for part in (use_at(pressure_m), 1))
    found = demand_beta(use, pressure_m[:, None], np.ones(1), DemandCurve(), boosted)
    assert found.low < 1.15 < found.high < found.low + 0.06
    assert not demand_beta(use, pressure_m[:, None], np.ones(1), DemandCurve()).low < 1.3


def test_beta_is_only_bounded_where_use_ignores_pressure_and_refused_where_it_scatters():
    rng, pressure_m = np.random.default_rng(0), np.repeat([28.0, 40], 15)[:, None]
    flat, wild = (demand_beta(rng.lognormal(0, sd, 30), pressure_m, np.ones(1), DemandCurve()) for sd in (0.01, 0.5))
    assert np.isnan(flat.value)
    assert 1 < flat.high < 1.05
    assert "scatters too much" in wild.note


def test_almandoz_with_flat_leakage():
    """His closed form: sd = sd(metered)·[1/e − x·(1/e − 1)], for the metered share e and the leak share x."""
    metered, e, x = 10 * SHAPE, 0.6, 0.7
    supplied = metered * (1 / e - x * (1 / e - 1)) + 10 * x * (1 / e - 1)
    leakage_m3 = by_spread(SplitDay(supplied, metered, np.full(24, 40.0)), 0.5)
    assert leakage_m3 / (supplied - metered).sum() == pytest.approx(x)


def days_of(blur, count=10):
    """Leakage is 96 m3 a day, and meters miss a tenth of the use."""
    rng, pressure_m = np.random.default_rng(0), 50 - 4 * SHAPE
    for _ in range(count):
        use = 10 * SHAPE * rng.lognormal(0, 0.05, 24)
        registered = 0.9 * ((1 - 2 * blur) * use + blur * (np.roll(use, 1) + np.roll(use, -1)))
        yield SplitDay(use + 96 * pressure_m / pressure_m.sum() + rng.normal(0, 0.05, 24), registered, pressure_m)


@pytest.mark.parametrize("blur", [0, 1 / 6])
def test_hourly_reads_tell_leakage_from_unregistered_use(blur):
    leakage, unregistered = split_by_reads(list(days_of(blur)), 1.0, 0.1, 0)
    assert leakage.value == pytest.approx(96, abs=1)
    assert unregistered.value == pytest.approx(10, abs=0.3)
    assert leakage.low < 96 < leakage.high
    assert unregistered.low < 10 < unregistered.high


def test_a_pattern_gives_leakage_with_a_wide_interval():
    found = split_by_pattern([day._replace(use_m3_per_h=SHAPE) for day in days_of(0)], 1.0)
    assert found.value == pytest.approx(96, rel=0.05)
    assert found.low < 80 < 110 < found.high


def test_flat_use_gives_no_split():
    flat = [day._replace(use_m3_per_h=np.ones(24)) for day in days_of(0)]
    assert "0 whole days" in split_by_pattern(flat, 1.0).note
    assert np.isnan(split_by_reads(flat, 1.0, 0.1, 0)[0].value)


def test_a_step_is_cut_only_if_it_saves_more_than_its_penalty():
    """Uncut, the squares about the mean of 2 are 4 × 2² = 16. Cut, they are 0."""
    step = np.array([[0.0, 0, 4, 4]])
    costs, episodes = constant_episodes(step, 15)
    assert (costs.tolist(), episodes.tolist()) == ([2 * 15], [0, 0, 1, 1])
    costs, episodes = constant_episodes(step, 17)
    assert (costs.tolist(), episodes.tolist()) == ([16 + 17], [0, 0, 0, 0])


@pytest.mark.parametrize("seed", range(5))
def test_episodes_are_the_best_of_all_cuts(seed):
    levels = np.random.default_rng(seed).normal(0, 2, 7)
    every_cut = (np.split(levels, np.flatnonzero(cuts) + 1) for cuts in np.ndindex((2,) * 6))
    least = min(sum(len(part) * part.var() + 3 for part in parts) for parts in every_cut)
    assert constant_episodes(levels[None], 3)[0] == pytest.approx([least])
