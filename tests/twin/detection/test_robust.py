import numpy as np
import pytest

from twin.arrays import median
from twin.detection.robust import last_median, mean, robust_sd


@pytest.mark.parametrize("seed", range(5))
def test_the_median_and_mean_are_numpys(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((20, 3, 4)) < 0.3, np.nan, rng.normal(size=(20, 3, 4)))
    np.testing.assert_allclose(median(values), np.nanmedian(values, axis=0))
    np.testing.assert_allclose(mean(values[:, 0]), np.nanmean(values[:, 0], axis=0))


def test_nothing_known_stays_unknown():
    unknown = np.full(3, np.nan)
    assert np.isnan([median(unknown), mean(unknown), last_median(unknown, 2)]).all()
    assert last_median(np.array([9, 1, 3, np.nan]), 2) == 2


def test_an_outlier_counts_as_three_standard_deviations():
    # The MAD is 1, so 100 is capped at 4.448, and √((4 + 4.448²)/5) = 2.181.
    assert robust_sd(np.array([1.0, -1, 1, -1, 100]), np.ones(5)) == pytest.approx(2.181, abs=1e-3)
