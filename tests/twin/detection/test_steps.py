import pytest

from tests.twin.detection.windows import HOUR, assess, ordinary_supply
from twin.detection.steps import FALL, RISE, find_step

START = 39 * 24 + 8


def step_in(added, sign=RISE, margin_m3_per_h=0.0):
    assessment = assess(ordinary_supply() + added)
    return find_step(assessment.levels, assessment.trend, sign, 3.5, 1, margin_m3_per_h)


@pytest.mark.parametrize("sign", [RISE, FALL])
def test_a_step_has_its_hour_and_size(sign):
    step = step_in(sign * 3 * (HOUR >= START), sign)
    assert (step.hour, step.nights, step.round_the_clock) == (START, 3, True)
    assert step.flow.size == pytest.approx(sign * 3, abs=0.2)
    assert step_in(sign * 3 * (HOUR >= START), -sign) is None


def test_a_step_within_the_margin_is_none():
    assert step_in(3 * (HOUR >= START), margin_m3_per_h=3) is None


def test_a_step_that_has_ended_is_none():
    assert step_in(3 * (HOUR >= START) * (HOUR < 41 * 24)) is None


def test_a_step_in_the_night_hours_alone_is_not_round_the_clock():
    assert not step_in(3 * (HOUR >= START) * (HOUR % 24 >= 18)).round_the_clock


@pytest.mark.parametrize(("earlier_draw", "found"), [(0, True), (5, False)])
def test_one_night_is_not_enough_where_such_a_draw_has_come_and_gone(earlier_draw, found):
    last_hours = HOUR % 24 >= 18
    step = step_in(last_hours * (5 * (HOUR // 24 == 41) + earlier_draw * (HOUR // 24 == 20)))
    assert (step is not None) == found
