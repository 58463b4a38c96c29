import numpy as np
import pytest

from tests.twin.detection.windows import assess, ordinary_supply
from twin.detection.nights import ROWS
from twin.detection.trend import RAMPS, STEPS, Trend


def test_in_plain_noise_a_step_is_a_mean_and_a_ramp_is_a_slope():
    trend = Trend(np.r_[np.zeros(38), 1.0, 2, 3, 4], np.eye(42) / 0.5**2, 0, [], 38, np.zeros(42))
    step, ramp = trend.size(STEPS[38]), trend.size(RAMPS[38])
    assert (step.size, step.sd, step.score) == pytest.approx((2.5, 0.25, 10))
    assert (ramp.size, ramp.sd) == pytest.approx((1, 0.5 / np.sqrt(1 + 4 + 9 + 16)))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_ramp_starts_where_the_growth_did(sign):
    scores = sign * assess(ordinary_supply() + sign * 0.2 * np.maximum(ROWS - 29, 0)[:, None]).trend.ramp_scores
    assert scores.max() > 3.5
    assert scores.argmax() == pytest.approx(30, abs=1)
