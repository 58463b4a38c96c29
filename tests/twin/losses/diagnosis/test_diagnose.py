from dataclasses import replace

import numpy as np
import pytest

from tests.twin.losses.districts import Town, large_meters
from twin.losses.diagnosis.diagnose import diagnose, screen
from twin.losses.diagnosis.doubt import in_doubt
from twin.losses.diagnosis.suspects import faulty_days
from twin.losses.diagnosis.volumes import day_residuals, lasting_causes
from twin.losses.pressure import leakage_profile

EXACT = {"inlet_bias": 0, "missed_share": 0.02}


def towns(seed, days=21, cascade=True, **keys):
    lower = Town(seed, days, 300, name="lower", **EXACT | keys)
    upper = Town(seed + 100, days, 300, name="upper", exports=[lower] * cascade, **EXACT | keys)
    return upper, lower


def diagnosis(seen_towns, day):
    names = {seen.town.name for seen in seen_towns}
    districts = {seen.town.name: seen.weeks(day, sorted(names - {seen.town.name})) for seen in seen_towns}
    meters = large_meters(seen_towns, day)
    return diagnose({name: screen(one, meters.of(name)) for name, one in districts.items()}, districts.get, meters)


def suspicions(*of, day=20):
    return diagnosis([town.seen() for town in of], day).suspicions


def with_doubt(town, found, day=20):
    seen = town.seen()
    balance, today = seen.balance(day), seen.evidence(day)
    profile = leakage_profile(today, town.told_pressure_m[town.day == day])
    own = [one for one in found if one.district == town.name]
    return balance, in_doubt(balance, today, seen.window(day), profile, own, {})


def named(found):
    return sorted((one.district, one.kind, one.subject) for one in found)


@pytest.mark.parametrize("reads", [{}, {"read_days": 1}, {"read_days": 30, "hourly_share": 0.2}])
def test_tidy_towns_with_bursts_and_irrigation_get_none(reads):
    for seed in range(6):
        upper, lower = towns(seed, 28, inlet_bias=None, missed_share=None, **reads)
        upper.leak_m3_per_h += 2 * (np.arange(28 * 24) > 24 * (10 + seed) + 9)
        lower.use_m3_per_h[0] += 2 * ((lower.day >= 17) & (lower.day < 23) & (lower.clock < 5))
        seen_towns = [upper.seen(), lower.seen()]
        for day in (8, 14, 20, 27):
            found = diagnosis(seen_towns, day)
            assert (named(found.suspicions), found.transfers) == ([], [])


@pytest.mark.parametrize("seed", range(4))
def test_a_misplaced_business_is_named_in_both_districts(seed):
    upper, lower = towns(seed)
    mean_m3_per_h = 0.3  # about 6% of a district's consumption
    upper.use_m3_per_h[seed] *= mean_m3_per_h / upper.use_m3_per_h[seed].mean()
    upper.registered.remove(seed)
    lower.strangers_m3_per_h = upper.use_m3_per_h[[seed]]
    found = suspicions(upper, lower)
    assert named(found) == [("lower", "misplaced_meter", "lower0"), ("upper", "misplaced_meter", "lower0")]
    assert sorted(one.size for one in found) == pytest.approx([-mean_m3_per_h, mean_m3_per_h], rel=0.05)


@pytest.mark.parametrize("bias", [0.16, -0.1])
def test_a_meter_between_two_districts_is_named_and_the_bounds_cover_both_readings(bias):
    upper, lower = towns(1)
    lower.inlet_bias = bias
    found = [one for one in suspicions(upper, lower) if one.is_likeliest]
    assert named(found) == [("lower", "bulk_meter_bias", "lower_inlet"), ("upper", "bulk_meter_bias", "lower_inlet")]
    assert found[0].size == pytest.approx(bias, abs=0.025)
    were_covered = []
    for town in (upper, lower):
        balance, doubted = with_doubt(town, found)
        were_covered.append(balance.bounds.low95_m3 < town.losses_m3[20] < balance.bounds.high95_m3)
        assert doubted.bounds.low95_m3 < town.losses_m3[20] < doubted.bounds.high95_m3
        assert (doubted.status, doubted.real_losses_m3) == ("provisional", balance.real_losses_m3)
    assert not all(were_covered)


def test_at_an_only_inlet_bias_and_worn_meters_are_both_named():
    found = suspicions(Town(2, 21, inlet_bias=0.12, missed_share=0.02))
    assert named(found) == [("town", "bulk_meter_bias", "town_inlet"), ("town", "under_registration", "")]
    assert [one.rivals for one in found] == [((other.kind, other.subject),) for other in reversed(found)]


def test_meters_that_are_worn_everywhere_are_no_bulk_meters_fault():
    found = suspicions(*towns(3, missed_share=0.12))
    assert named(found) == [("lower", "under_registration", ""), ("upper", "under_registration", "")]
    assert found[0].size == pytest.approx(0.98 / 0.88 - 1, abs=0.025)


def test_a_bias_that_begins_is_dated():
    town = Town(4, 28, inlet_bias=0.15 * (np.arange(28 * 24) >= 15 * 24), missed_share=0.02)
    found = suspicions(town, day=27)
    assert {(one.first_days_ago, one.last_days_ago) for one in found} == {(12, 0)}


@pytest.mark.parametrize("hours", [1, -1, -3, 8])
def test_a_clock_offset_is_named_to_the_hour(hours):
    (found,) = suspicions(Town(5, 21, reads_late_h=hours, **EXACT))
    assert (found.kind, found.size) == ("clock_offset", hours)


def test_consumption_of_another_shape_is_unexplained():
    town = Town(6, 21, **EXACT)
    town.unmetered_m3_per_h = 6 * np.isin(town.clock, [11, 12, 22, 23])
    (found,) = suspicions(town)
    assert (found.kind, found.size) == ("unexplained", pytest.approx(1, rel=0.2))


@pytest.mark.parametrize("variance", [0.0, np.nan])
def test_a_district_with_no_error_does_not_hide_a_fault_of_another(variance):
    biased = Town(3, 21, 300, name="biased", inlet_bias=0.15, missed_share=0.02)
    faulty, flat = (day_residuals(town.seen().weeks(20, [])) for town in (biased, towns(4)[1]))
    flat = replace(flat, own_variance=variance, shared_sds={})
    assert named(lasting_causes([flat, faulty])) == named(lasting_causes([faulty])) != []


def test_an_opened_boundary_is_found_on_one_day():
    upper, lower = towns(7, cascade=False)
    upper.unmetered_m3_per_h = 1.5 * (np.arange(21 * 24) >= 12 * 24 + 10)
    lower.unmetered_m3_per_h = -upper.unmetered_m3_per_h
    seen_towns = [upper.seen(), lower.seen()]
    found = [(day, one) for day in range(10, 21) for one in diagnosis(seen_towns, day).transfers]
    assert [(day, one.source, one.receiver) for day, one in found] == [(16, "upper", "lower")]
    assert found[0][1].m3_per_h == pytest.approx(1.5, rel=0.1)


@pytest.mark.parametrize(
    ("shares", "days_ago"),
    [
        ([1] * 8, (7, 0)),
        ([0, 0, 0, 1, 0.3, 1, 1, 1], (4, 0)),
        ([1, 1, 1, 1, 0, 0, 0, 0], (7, 4)),
        ([0, 1, 1, 1, 0], (4, 0)),
    ],
)
def test_a_fault_is_dated_only_by_a_longer_absence_than_chance_gives(shares, days_ago):
    assert faulty_days(np.array(shares, float)) == days_ago


def test_a_large_site_asks_only_for_the_windows_of_the_districts_in_doubt(monkeypatch):
    monkeypatch.setattr("twin.losses.diagnosis.meters._FEW_DISTRICTS", 0)
    (upper, lower), apart = towns(2, cascade=False), Town(9, 21, 300, name="apart", **EXACT)
    upper.use_m3_per_h[2] *= 0.6 / upper.use_m3_per_h[2].mean()
    upper.registered.remove(2)
    lower.strangers_m3_per_h = upper.use_m3_per_h[[2]]
    seen = [town.seen() for town in (upper, lower, apart)]
    districts, meters = {one.town.name: one.weeks(20, []) for one in seen}, large_meters(seen, 20)
    screenings = {name: screen(one, meters.of(name)) for name, one in districts.items()}
    del districts["apart"]
    found = diagnose(screenings, districts.__getitem__, meters).suspicions
    assert named(found) == [("lower", "misplaced_meter", "lower0"), ("upper", "misplaced_meter", "lower0")]
