from dataclasses import replace

import numpy as np
import pytest

from tests.twin.losses.districts import Town
from twin.losses.daily import day_balance
from twin.losses.pressure import leakage_profile
from twin.losses.weeks.estimate import estimate_over_weeks

EXACT = {"inlet_bias": 0, "missed_share": 0.02}
READS = {
    "hourly": {},
    "daily": {"read_days": 1},
    "sample": {"read_days": 30, "hourly_share": 0.2},
    "monthly": {"read_days": 30},
    "none": {"read_days": None},
}


def from_hour(town, day, hour=0):
    return np.arange(len(town.day)) >= 24 * day + hour


@pytest.fixture(scope="module")
def trials():
    """By kind of read: the estimate, its bounds, the day's own estimate and the truth. Half have a burst."""
    found = {}
    for name, reads in READS.items():
        rows = []
        for seed in range(20):
            town = Town(seed, days=70, homes=150, **reads)
            town.leak_m3_per_h *= 1 + 0.4 * (seed % 2) * from_hour(town, 22 + seed)
            seen = town.seen()
            for day in (34, 45):
                balance, pressure_m = seen.balance(day), town.told_pressure_m[town.day == day]
                alone_m3 = day_balance(seen.evidence(day), pressure_m).real_losses_m3
                bounds = balance.bounds
                rows.append((balance.real_losses_m3, bounds.low95_m3, bounds.high95_m3, alone_m3, town.losses_m3[day]))
        found[name] = np.array(rows).T
    return found


def mean_error(estimate_m3, true_m3):
    return np.abs(estimate_m3 / true_m3 - 1).mean()


@pytest.mark.slow
@pytest.mark.parametrize("reads", READS)
def test_the_bounds_hold_the_truth(trials, reads):
    _, low_m3, high_m3, _, true_m3 = trials[reads]
    assert ((low_m3 <= true_m3) & (true_m3 <= high_m3)).mean() >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("reads", ["hourly", "daily", "sample", "monthly"])
def test_weeks_beat_the_day_alone_and_lean_to_neither_side(trials, reads):
    estimate_m3, _, _, alone_m3, true_m3 = trials[reads]
    assert mean_error(estimate_m3, true_m3) < 0.85 * mean_error(alone_m3, true_m3)
    assert abs((estimate_m3 / true_m3 - 1).mean()) < 0.02


@pytest.mark.slow
def test_more_reads_are_better(trials):
    errors = {name: mean_error(rows[0], rows[4]) for name, rows in trials.items()}
    assert errors["hourly"] < errors["daily"] < errors["none"]
    assert errors["hourly"] < errors["sample"] < errors["monthly"] < errors["none"]


def test_daily_reads_are_better_than_monthly_ones():
    """The meters are exact here, as their biases do the same to both and would hide the difference."""
    errors = []
    for reads in ("daily", "monthly"):
        towns = [Town(seed, days=70, homes=150, **EXACT, **READS[reads]) for seed in range(12)]
        pairs = np.array([(town.seen().balance(45).real_losses_m3, town.losses_m3[45]) for town in towns])
        errors.append(mean_error(*pairs.T))
    assert errors[0] < errors[1]


@pytest.mark.parametrize("reads", READS)
def test_a_burst_shows_whole_on_its_first_day(reads):
    quiet, town = (Town(3, days=28, **EXACT, **READS[reads]) for _ in range(2))
    town.leak_m3_per_h += 6 * from_hour(town, 27, 14)
    balance = town.seen().balance(27)
    added_m3 = balance.real_losses_m3 - quiet.seen().balance(27).real_losses_m3
    assert added_m3 == pytest.approx(town.losses_m3[27] - quiet.losses_m3[27], rel=0.15)
    assert "leakage_changed" in balance.notes
    assert balance.bounds.high95_m3 > town.losses_m3[27]


@pytest.mark.parametrize("reads", ["daily", "monthly", "none"])
def test_a_week_of_unread_irrigation_is_no_leak(reads):
    quiet, town = (Town(4, days=28, **EXACT, **READS[reads]) for _ in range(2))
    town.use_m3_per_h[0] += 3 * (from_hour(town, 22) & (town.clock >= 1) & (town.clock < 5))
    # The night flow alone would add 72 m3.
    assert town.seen().balance(27).real_losses_m3 == pytest.approx(quiet.seen().balance(27).real_losses_m3, abs=8)


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_holidays_between_monthly_reads_stay_within_the_bounds(factor):
    for seed in range(3):
        town = Town(seed, days=56, homes=200, **EXACT, **READS["monthly"])
        town.use_m3_per_h *= np.where(from_hour(town, 24) & ~from_hour(town, 40), factor, 1)
        seen = town.seen()
        for day in (30, 39, 47):
            bounds = seen.balance(day).bounds
            assert bounds.low95_m3 < town.losses_m3[day] < bounds.high95_m3


def test_a_persistent_residual_is_no_burst_and_widens_the_bounds():
    town = Town(5, days=28, **EXACT)
    tidy = town.seen().balance(27)
    town.registered = town.registered[3:]
    balance = town.seen().balance(27)
    assert "unregistered_use" in balance.notes
    assert "leakage_changed" not in balance.notes
    assert balance.bounds.low95_m3 < town.losses_m3[27] < balance.bounds.high95_m3
    assert balance.reconciled.limit95_m3("real_losses") > tidy.reconciled.limit95_m3("real_losses")


@pytest.mark.parametrize("reads", READS)
def test_the_balance_closes(reads):
    ledger = Town(6, days=10, **READS[reads]).seen().balance(9).reconciled
    assert ledger.residual_m3 == pytest.approx(0, abs=1e-9)
    assert ledger.residual_limit95_m3() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("reads", ["hourly", "monthly"])
def test_a_meters_error_is_what_its_bias_would_do(reads):
    exact, high = (Town(7, days=28, inlet_bias=bias, missed_share=0.02, **READS[reads]).seen() for bias in (0, 0.02))
    ledger = exact.balance(27).reconciled
    (error,) = (error for error in ledger.errors if error.source == "meter:town_inlet")
    moved_m3 = high.balance(27).real_losses_m3 - ledger.volume_m3("real_losses")
    assert replace(ledger, volumes_m3=error.effect_m3).volume_m3("real_losses") == pytest.approx(moved_m3, rel=0.15)


def test_estimated_supply_is_no_evidence():
    seen = Town(8, days=28).seen()
    (inlet,) = seen.bulk
    lost = (seen.town.day >= 20) & (seen.town.day < 25)
    estimates_m3 = []
    for filled_m3_per_h in (5, 50):
        flow_m3_per_h = np.where(lost, filled_m3_per_h, inlet.flow_m3_per_h)
        seen.bulk = [replace(inlet, flow_m3_per_h=flow_m3_per_h, measured_share=1.0 * ~lost)]
        estimates_m3.append(seen.balance(27).real_losses_m3)
    assert estimates_m3 == pytest.approx([seen.town.losses_m3[27]] * 2, rel=0.05)
    assert estimates_m3[0] == pytest.approx(estimates_m3[1], rel=1e-3)


def test_other_pressures_give_nearly_what_a_new_fit_would():
    seen = Town(9, days=28).seen()
    today, window, pressure_m = seen.evidence(27), seen.window(27), seen.town.told_pressure_m[-24:]
    first, second = (leakage_profile(today, 50 - (50 - pressure_m) * factor) for factor in (1, 1.3))
    fitted, fitted_again = (estimate_over_weeks(today, window, profile) for profile in (first, second))
    change_m3 = fitted_again.real_losses_m3 - fitted.real_losses_m3
    assert fitted.at_profile(today, second).real_losses_m3 - fitted.real_losses_m3 == pytest.approx(change_m3, rel=0.3)


@pytest.mark.parametrize("flow_m3_per_h", [0.0, 5.0, -5.0])
@pytest.mark.parametrize("reads", ["hourly", "none"])
@pytest.mark.parametrize("night_hour", [0, 3, 23])
def test_a_dead_flat_supply_gives_finite_bounds(flow_m3_per_h, reads, night_hour):
    seen = Town(1, days=8, homes=20, **READS[reads]).seen()
    seen.settings = seen.settings.model_copy(update={"night_hour": night_hour})
    seen.bulk = [replace(seen.bulk[0], flow_m3_per_h=np.full(8 * 24, flow_m3_per_h))]
    balance = seen.balance(7)
    assert np.isfinite(balance.real_losses_m3)
    assert 0 <= balance.bounds.low95_m3 <= balance.bounds.high95_m3 < np.inf
