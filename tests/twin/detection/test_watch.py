"""The detectors on made-up districts whose leaks are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sites import DAY_L
from twin.constants import HOLIDAY
from twin.detection.assessment import District
from twin.detection.explain import explain
from twin.detection.nights import WINDOW_NIGHTS, Nights, fold
from twin.detection.watch import SENSITIVITIES, judge_night

DAYS = 45
HOUR = np.arange(DAYS * 24)
CLOCK, DAY = HOUR % 24, HOUR // 24


def between(day, hour=0, days=DAYS):
    return (24 * day + hour <= HOUR) & (24 * (day + days) + hour > HOUR)


def use_m3_per_h(seed=0, holidays=()):
    """1,000 homes, 15 m3/h on average. They stay up late at weekends and on holidays."""
    rng = np.random.default_rng(seed)
    free = (DAY % 7 >= 5) | np.isin(DAY, holidays)
    usual = np.where(free, np.roll(DAY_L, 2)[CLOCK], DAY_L[CLOCK]) * rng.normal(1, 0.03, DAYS)[DAY]
    return usual + rng.normal(0, 0.1 * np.sqrt(usual))


def nights(supplied, metered=np.nan, unread=0.0, pressure_m=np.nan, holidays=()):
    def folded(values):
        return fold(
            HOUR, np.broadcast_to(values, HOUR.shape).astype(float), 6 - 24 * WINDOW_NIGHTS, DAYS + WINDOW_NIGHTS - 1
        )

    types = np.nan_to_num(folded(np.where(np.isin(DAY, holidays), HOLIDAY, DAY % 7))).astype(int)
    return Nights(folded(supplied), folded(metered), folded(unread), folded(pressure_m)[None], types)


class Watch:
    def __init__(self, own, other=None, last=DAYS - 1, district=None, sensitivity="normal"):
        record = {"a": own} | ({"b": other} if other else {})
        districts = {"a": district or District(), "b": District(neighbours=["a"] * bool(district))}
        changes, found, self.assessments, self.causes = {name: [] for name in record}, {}, {}, {}
        for night in range(last + 1):
            windows = {name: rows.window(WINDOW_NIGHTS - 1 + night) for name, rows in record.items()}
            assessment = self.assessments[night] = judge_night(
                night, windows, districts, changes, SENSITIVITIES[sensitivity]
            )["a"]
            found |= {id(change): change for own in changes.values() for change in own}
            if assessment and (cause := explain(assessment, windows["a"], changes["a"])):
                self.causes[night] = cause
        self.leaks = [change for change in found.values() if change.is_leak]


def clock_hour(row_hour):
    return row_hour - 18


@pytest.mark.parametrize("seed", range(4))
def test_ordinary_weeks_raise_nothing(seed):
    watch = Watch(nights(use_m3_per_h(seed) + 4))
    assert watch.leaks == []
    assert watch.assessments[5] is None and watch.assessments[12] is not None


def test_a_burst_has_its_start_flow_repair_and_volume():
    (burst,) = Watch(nights(use_m3_per_h() + 4 + 3 * between(25, 14, days=10))).leaks
    assert (burst.kind, burst.found_night, burst.cleared_night) == ("burst", 26, 36)
    assert clock_hour(burst.start_hour) == pytest.approx(25 * 24 + 14, abs=2)
    assert abs(burst.m3_per_h - 3) < 1.96 * burst.sd_m3_per_h < 0.6
    assert burst.lost_m3 == pytest.approx(3 * 240, rel=0.08)


def test_a_burst_is_raised_from_a_night_that_has_just_ended():
    supplied = use_m3_per_h() + 4 + 5 * between(25, 1)
    (burst,) = Watch(nights(np.where(between(25, 5), np.nan, supplied)), last=25).leaks
    assert burst.found_night == 25
    assert burst.m3_per_h == pytest.approx(5, rel=0.15)


def test_an_open_leak_does_not_become_normal_and_a_second_is_a_second_alert():
    watch = Watch(nights(use_m3_per_h() + 4 + 3 * between(15, 9) + 6 * between(30, 20, days=6)))
    first, second = watch.leaks
    assert (first.m3_per_h, second.m3_per_h) == pytest.approx((3, 6), rel=0.1)
    assert first.is_open and second.cleared_night in (37, 38)
    assert watch.assessments[DAYS - 1].excess_m3_per_h == pytest.approx(3, abs=0.6)


def test_a_partial_repair_leaves_the_leak_open():
    (burst,) = Watch(nights(use_m3_per_h() + 4 + 4 * between(15) + 2 * between(15, days=15))).leaks
    assert burst.is_open


def test_a_burst_during_missing_data_is_found_when_data_return():
    supplied = np.where(between(24, days=4), np.nan, use_m3_per_h() + 4 + 3 * between(26))
    (burst,) = Watch(nights(supplied)).leaks
    assert burst.kind == "burst" and burst.found_night in (28, 29)
    assert burst.m3_per_h == pytest.approx(3, rel=0.15)


def test_slow_growth_has_its_rate():
    (leak,) = Watch(nights(use_m3_per_h() + 4 + 0.15 * np.maximum(HOUR / 24 - 22, 0))).leaks
    assert leak.kind == "rising_leakage" and leak.found_night <= 22 + 15
    assert leak.growth_m3_per_h_per_day == pytest.approx(0.15, rel=0.25)
    assert leak.lost_m3 == pytest.approx(0.15 * 22.25**2 / 2 * 24, rel=0.25)


def test_a_metered_irrigator_is_named_and_hides_no_burst():
    metered = use_m3_per_h() + 6 * between(25, days=5) * (CLOCK < 6)
    watch = Watch(nights(metered + 4, metered))
    assert watch.leaks == []
    assert list(watch.causes) == [25, 26, 27, 28, 29]
    assert watch.causes[26][:2] == ("metered_use", pytest.approx(6, rel=0.1))
    (burst,) = Watch(nights(metered + 4 + between(26), metered)).leaks
    assert burst.m3_per_h == pytest.approx(1, rel=0.05)


def test_unmetered_irrigation_is_no_leak():
    watch = Watch(nights(use_m3_per_h() + 4 + 5 * between(25, days=8) * (CLOCK >= 1) * (CLOCK < 5)))
    assert watch.leaks == []
    assert watch.causes[28].cause == "unmetered_use"


@pytest.mark.parametrize("true_exponent", [0.6, 1.15, 1.5])
@pytest.mark.parametrize("change_m", [12, -12])
def test_a_change_of_pressure_is_named_even_with_a_wrong_exponent(true_exponent, change_m):
    pressure_m = 40 + change_m * between(25, 10, days=9)
    watch = Watch(nights(use_m3_per_h() + 10 * (pressure_m / 40) ** true_exponent, pressure_m=pressure_m))
    assert watch.leaks == []
    assert watch.causes[28].cause == "pressure" and watch.causes[28].m3_per_h * change_m > 0


def test_the_volume_lost_follows_the_days_pressure():
    pressure_m = np.where(CLOCK < 6, 30, 45)
    leakage = (4 + 3 * between(25, 9, days=10)) * pressure_m / 30
    (burst,) = Watch(nights(use_m3_per_h() + leakage, pressure_m=pressure_m), district=District(1.0)).leaks
    assert burst.lost_m3 == pytest.approx(10 * (6 * 3 + 18 * 4.5), rel=0.08)


@pytest.mark.parametrize("district", [District(neighbours=["b"]), District(possible_neighbours=["b"])])
def test_an_opened_boundary_valve_is_named(district):
    passed = 3 * between(25, 11, days=9)
    watch = Watch(nights(use_m3_per_h(1) + 4 + passed), nights(use_m3_per_h(2) + 4 - passed), district=district)
    assert watch.leaks == []
    assert watch.causes[28] == ("boundary_valve", pytest.approx(3, rel=0.15), "b")


def test_a_fall_in_a_distant_district_excuses_no_burst():
    passed = 3 * between(25, 11)
    assert len(Watch(nights(use_m3_per_h(1) + 4 + passed), nights(use_m3_per_h(2) + 4 - passed)).leaks) == 1


@pytest.mark.parametrize("days", [1, 3, 6])
def test_the_end_of_a_shut_off_is_no_burst(days):
    assert Watch(nights((use_m3_per_h() + 4) * np.where(between(25, 8, days), 0.3, 1))).leaks == []


def test_a_fire_is_no_burst():
    assert Watch(nights(use_m3_per_h() + 4 + 30 * (DAY == 25) * (CLOCK >= 1) * (CLOCK < 4))).leaks == []


def test_holidays_are_expected_to_look_like_sundays():
    supplied = use_m3_per_h(holidays=[24, 25]) + 4
    known, unknown = (Watch(nights(supplied, holidays=days), last=25).assessments[25] for days in ([24, 25], []))
    assert abs(known.excess_m3_per_h) < known.limit95_m3_per_h < unknown.excess_m3_per_h


def test_with_late_reads_supply_alone_is_judged_and_a_burst_is_unconfirmed():
    use, late = use_m3_per_h(), between(24, 6)
    quiet = Watch(nights(use + 4, np.where(late, 0, use), late), last=25)
    assert quiet.leaks == []
    assert quiet.assessments[25].limit95_m3_per_h > quiet.assessments[23].limit95_m3_per_h
    (burst,) = Watch(nights(use + 4 + 5 * between(24, 20), np.where(late, 0, use), late), last=25).leaks
    assert burst.unconfirmed


@pytest.mark.parametrize("reads", [DAY >= 20, DAY < 14])
def test_meter_reads_that_begin_or_end_raise_nothing(reads):
    use = use_m3_per_h()
    assert Watch(nights(use + 4, np.where(reads, use, np.nan))).leaks == []


def test_the_smallest_detectable_leak_is_found_and_a_quarter_of_it_is_not():
    found = {1: 0, 0.25: 0}
    for seed in range(10):
        supplied = use_m3_per_h(seed) + 4
        least = Watch(nights(supplied), last=22).assessments[22].detectable_m3_per_h
        for share in found:
            found[share] += len(Watch(nights(supplied + share * least * between(22, 6)), last=25).leaks)
    assert found[1] >= 8 and found[0.25] <= 1


def test_household_noise_is_a_floor_for_a_district_that_looks_too_steady():
    few, many = (
        Watch(nights(DAY_L[CLOCK] / 100), last=20, district=District(night_use_m3_per_h=use)).assessments[20]
        for use in (0.02, 2.0)
    )
    assert 0.01 < few.detectable_m3_per_h < many.detectable_m3_per_h / 3


def test_sensitivity_orders_the_smallest_detectable_leak():
    record = nights(use_m3_per_h() + 4)
    low, normal, high = (
        Watch(record, last=20, sensitivity=name).assessments[20].detectable_m3_per_h for name in SENSITIVITIES
    )
    assert low > normal > high


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from([0, 1e-3, 1, 1e4, -1]), st.floats(0, 0.9), st.sampled_from([0, 3, 3000]))
def test_any_record_gives_sound_numbers(seed, scale, missing, step):
    rng = np.random.default_rng(seed)

    def holed(values):
        return np.where(rng.random(len(HOUR)) < missing * rng.random(DAYS)[DAY] * 2, np.nan, values)

    use = use_m3_per_h(seed) * scale
    with np.errstate(all="raise", under="ignore"):
        watch = Watch(
            nights(
                holed(use + step * between(20, days=9)), holed(use / 2) if seed % 2 else np.nan, pressure_m=holed(40.0)
            )
        )
    for leak in watch.leaks:
        assert leak.m3_per_h > 0 and leak.sd_m3_per_h > 0 and leak.lost_m3 >= 0
        assert leak.start_hour // 24 <= leak.found_night < (leak.cleared_night or DAYS)
    assert all(assessment.detectable_m3_per_h > 0 for assessment in watch.assessments.values() if assessment)


def test_folding_averages_a_repeated_hour_and_leaves_a_skipped_one_unknown():
    rows = fold(np.array([5, 6, 7, 7, 9, 30]), np.array([9.0, 1, 2, 4, 5, 6]), 6, 2)
    np.testing.assert_array_equal(rows[0, :4], [1, 3, np.nan, 5])
    assert rows[1, 0] == 6
