"""A customer's draw and a burst, where each meter is read only once a day or few are hourly."""

from dataclasses import replace

import numpy as np
import pytest

from tests.twin.detection.test_watch import CLOCK, DAYS, HOUR, Watch, between, nights, use_m3_per_h

IRRIGATION = 6.0 * between(25, days=8) * (CLOCK < 6)


def spread(use, read_hour):
    """Each day's volume between two reads, in a shape that knows nothing of the night."""
    shape, interval = 1.1 - np.cos((CLOCK - 3) * np.pi / 12), (HOUR - read_hour) // 24 + 1
    return shape * (np.bincount(interval, use) / np.bincount(interval, shape))[interval]


def daily_reads(seed, drawn=0.0, leaking=0.0):
    """The meters miss 4%, and the customer who draws is read at another hour than the rest."""
    use = use_m3_per_h(seed)
    metered = 0.96 * (spread(use, 9) + spread(drawn + 0 * use, 3))
    return nights(use + drawn + 4 + leaking, metered, unread=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_daily_reads_withdraw_night_irrigation_on_its_second_night(seed):
    reads = daily_reads(seed, drawn=IRRIGATION)
    assert [leak.found_night for leak in Watch(reads, last=25).leaks] == [25]
    watch = Watch(reads)
    assert watch.leaks == [] and watch.causes[26].cause == "metered_use"
    assert all(cause.m3_per_h > 0 for cause in watch.causes.values() if cause.cause == "metered_use")


@pytest.mark.parametrize("seed", range(3))
def test_a_burst_is_found_as_fast_as_without_reads_and_stays(seed):
    leaking = 3.0 * between(25)
    (alone,) = Watch(nights(use_m3_per_h(seed) + 4 + leaking)).leaks
    (burst,) = Watch(daily_reads(seed, leaking=leaking)).leaks
    assert burst.is_open and burst.found_night == alone.found_night


def test_a_burst_that_starts_with_irrigation_is_kept():
    leaks = Watch(daily_reads(0, drawn=IRRIGATION, leaking=1.5 * between(25)), last=30).leaks
    assert [leak.is_open for leak in leaks] == [True]


def test_a_burst_that_is_repaired_the_same_morning_is_cleared_and_not_withdrawn():
    (burst,) = Watch(daily_reads(0, leaking=6.0 * (between(25) & ~between(25, 8)))).leaks
    assert burst.found_night == 25 and not burst.is_open


def test_the_end_of_irrigation_repairs_no_leak_and_hides_no_later_burst():
    leaking = 2.0 * between(17, 10) + 5.0 * between(38, 12)
    first, second = Watch(daily_reads(0, drawn=IRRIGATION, leaking=leaking)).leaks
    alone = Watch(nights(use_m3_per_h() + 4 + IRRIGATION + leaking)).leaks[-1]
    assert first.is_open and second.is_open and second.found_night <= alone.found_night <= 40


def test_a_customer_who_draws_round_the_clock_is_no_burst():
    assert Watch(daily_reads(0, drawn=3.0 * between(25, 14))).leaks == []


def test_without_reads_nothing_is_withdrawn():
    (burst,) = Watch(nights(use_m3_per_h() + 4 + IRRIGATION), last=30).leaks
    assert burst.is_open


def test_a_sample_of_hourly_meters_hides_no_burst_that_supply_alone_shows():
    use = use_m3_per_h()
    mean = np.tile(use.reshape(DAYS, 24).mean(axis=0), DAYS)
    sample = 0.2 * use + np.random.default_rng(1).normal(0, 0.04 * np.sqrt(mean))
    filled = nights(use, 4 * sample).metered_m3_per_h
    alone = nights(use + 4)
    sampled = replace(nights(use + 4, 5 * sample, 0.8), interpolated_m3_per_h=filled, estimated_m3_per_h=0 * filled)
    with_sample, without = (Watch(one, last=35).assessments[35].detectable_m3_per_h for one in (sampled, alone))
    assert with_sample < 1.1 * without
