import numpy as np
import pytest

from tests.twin.detection.windows import HOUR, assess, ordinary_supply


@pytest.mark.parametrize("seed", range(3))
def test_a_steady_leak_raises_the_level_by_its_flow_whatever_hours_are_missing(seed):
    supplied = np.where(np.random.default_rng(seed).random(HOUR.shape) < 0.2, np.nan, ordinary_supply(seed))
    without, with_leak = (assess(supplied + flow * (HOUR >= 40 * 24)).levels for flow in (0, 2.5))
    np.testing.assert_allclose(with_leak.level_m3_per_h - without.level_m3_per_h, [0] * 40 + [2.5] * 2, atol=1e-9)


def test_the_level_is_steadier_than_the_days_mean_and_the_quietest_hour():
    supplied = ordinary_supply()
    level_sd = assess(supplied).levels.level_m3_per_h.std()
    assert level_sd < supplied.mean(axis=1).std() / 2
    assert level_sd < supplied.std(axis=0).min()


@pytest.mark.parametrize(("hours", "has_level"), [(3, False), (4, True)])
def test_a_night_needs_four_hours(hours, has_level):
    assessment = assess(np.where(41 * 24 + hours > HOUR, ordinary_supply(), np.nan))
    assert assessment.is_measured == has_level
    assert assessment.levels.relative_variance[-1] > 10
