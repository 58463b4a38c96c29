import math
from dataclasses import replace

import pytest

from tests.twin.losses.measuring import outcomes
from twin.losses.advice import Situation, measurements

MONTHLY = Situation(
    errors_m3={"meter:Q": 8, "under_registration": 6},
    supplied_m3=400,
    real_losses_m3=100,
    night_flow_m3=125,
    accuracy_pct={"Q": 2},
    meters=501,
    hourly_meters=0,
    has_survey=False,
    has_meter_test=False,
    pressure_from="twin",
)
TESTS = {"bulk_meter_test", "customer_meter_test"}


def by_kind(**changes):
    return {one.kind: one for one in measurements(replace(MONTHLY, **changes))}


def test_hand_worked_limits():
    found = by_kind()
    assert found["bulk_meter_test"].limit95_m3 == pytest.approx(math.hypot(4, 6))
    assert found["customer_meter_test"].limit95_m3 == pytest.approx(math.hypot(8, 3))
    assert found["hourly_sample"].size == 101
    # The night's errors are 2.5 from the meter, 2 from the factor and 7.5 from the survey, so their squares make 66.5.
    # The two estimates share 8 x 2.5 = 20, and the best blend has (100 x 66.5 - 20^2) / (100 + 66.5 - 2 x 20).
    assert found["night_survey"].limit95_m3 == pytest.approx(math.sqrt(6250 / 126.5))
    assert list(found)[:2] == ["night_survey", "bulk_meter_test"]


@pytest.mark.parametrize(
    ("changes", "kinds"),
    [
        ({"hourly_meters": 400}, TESTS),
        ({"night_flow_m3": math.nan, "pressure_from": None}, TESTS),
        ({"has_survey": True, "has_meter_test": True, "accuracy_pct": {"Q": 0.5}}, {"hourly_sample"}),
        ({"meters": 0, "pressure_from": None}, {"bulk_meter_test", "night_survey", "pressure_logger"}),
    ],
)
def test_only_what_applies_is_offered(changes, kinds):
    assert by_kind(**changes).keys() == kinds


@pytest.mark.parametrize("read_days", [0, 1, 30, None])
def test_really_measuring_narrows_the_limit_about_as_predicted(read_days):
    found = list(outcomes(seed=7, read_days=read_days, homes=200))
    assert found[0].predicted_m3 < 0.95 * found[0].before_m3
    for one in found:
        assert one.reached_m3 == pytest.approx(one.predicted_m3, abs=0.15 * one.before_m3), one.kind
