"""From 14:00 on day 25, either the inlet meter reads a fifth high, or a burst adds as much water."""

import numpy as np
import pytest

from tests.twin.detection.test_watch import between, nights, use_m3_per_h
from twin.detection.assessment import District
from twin.detection.nights import WINDOW_NIGHTS
from twin.detection.watch import SENSITIVITIES, judge_night

SINCE = between(25, 14)


def bias_shares(own):
    """Of the one burst, on its second to fourth nights. A bias is too uneven to be raised on its first."""
    changes, shares = {"a": []}, []
    for night in range(27, 30):
        window = own.window(WINDOW_NIGHTS - 1 + night)
        judge_night(night, {"a": window}, {"a": District()}, changes, SENSITIVITIES["normal"])
        (burst,) = (change for change in changes["a"] if change.is_open)
        shares.append(burst.bias_share)
    return shares


def with_reads(supplied, use, **more):
    return nights(supplied, 0.97 * use * np.random.default_rng(9).normal(1, 0.02, len(use)), **more)


@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_reads_high_is_still_raised_and_has_its_share(seed):
    use = use_m3_per_h(seed)
    assert bias_shares(with_reads((use + 4) * (1 + 0.2 * SINCE), use)) == pytest.approx([0.2] * 3, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_burst_has_none_with_reads_or_without(seed):
    use = use_m3_per_h(seed)
    supplied = use + 4 + 3.8 * SINCE
    assert bias_shares(with_reads(supplied, use)) == bias_shares(nights(supplied)) == [0, 0, 0]


@pytest.mark.parametrize(("is_real", "expected"), [(True, 0), (False, 0.2)])
def test_a_drop_of_pressure_shows_that_the_water_is_real(is_real, expected):
    use = use_m3_per_h()
    supplied = (use + 4) * (1 + 0.2 * SINCE)
    pressure_m = 45 - 0.003 * (supplied if is_real else use + 4) ** 2
    assert bias_shares(with_reads(supplied, use, pressure_m=pressure_m)) == pytest.approx([expected] * 3, rel=0.1)
