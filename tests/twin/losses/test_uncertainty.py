"""Each error of a day's balance against a value worked by hand, so that none can be lost or resized unnoticed."""

from math import hypot, sqrt

import numpy as np
import pytest

from tests.twin.losses.district import DEMAND, HOUR, ONES, STEADY_M, at, district, inlet, reads, tank
from twin.losses.daily import day_balance
from twin.losses.ledger import BASE_TERMS, Error, Ledger, terms
from twin.losses.residual import explain_residual

HOME_NIGHT_M3_PER_H = 1.96 * 0.0038


def check(ledger, source, *, systematic, **effects_m3):
    (error,) = [error for error in ledger.errors if error.source == source]
    assert {term: error.effect_m3[BASE_TERMS.index(term)] for term in effects_m3} == pytest.approx(effects_m3)
    assert error.systematic is systematic


def measured(*bulk, pressure_m=STEADY_M, **evidence):
    return day_balance(district(*bulk, **evidence), pressure_m).measured


def test_a_bulk_meters_bias_moves_the_day_and_the_night_together():
    check(measured(), "meter:Q", systematic=True, system_input=2.4, real_losses=0.01 * 4 * 24)


def test_noise_and_interpolation_in_the_night_hour():
    check(measured(), "meter_at_night:Q", systematic=False, real_losses=0.01 * 4 * 24)
    check(measured(inlet(interpolated=at(3))), "meter_at_night:Q", systematic=False, real_losses=0.06 * 4 * 24)


@pytest.mark.parametrize(("filling", "share"), [("estimated", 0.25), ("interpolated", 0.05)])
def test_an_hour_of_missing_flow(filling, share):
    check(measured(inlet(**{filling: at(12)})), "meter_gaps:Q", systematic=False, system_input=share * 12)


def test_a_tanks_level():
    ledger = measured(inlet(), tank())
    check(ledger, "meter_gaps:T", systematic=False, storage_change=1.5)
    check(ledger, "meter_at_night:T", systematic=False, real_losses=1.5 * 24)


def test_a_known_volume_is_drawn_by_day():
    ledger = measured(known_m3={"unbilled_unmetered": (10, 3)})
    check(ledger, "known_volumes", systematic=True, unbilled_unmetered=3, real_losses=0)


def test_unlisted_customers():
    # 100 more homes draw 33.6 m3. The night flow books a seventh of any error in demand as leakage.
    ledger = measured(unlisted_customers=100)
    check(ledger, "unlisted_customers", systematic=True, billed_unmetered=16.8, real_losses=-2.4)


def test_unplaced_meters():
    check(measured(unplaced_m3=7), "unplaced_meters", systematic=True, billed_metered=7, real_losses=-1)


def test_unread_meters_with_hourly_peers():
    ledger = measured(reads=reads(estimated=0.2))
    check(ledger, "unread_meters_scatter", systematic=False, billed_metered=33.6 * hypot(1.372 / 10, 0.06))
    check(ledger, "unread_meters", systematic=True, billed_metered=3.36)
    check(ledger, "night_use", systematic=True, real_losses=0.5 * 0.2 * 24)


def test_unread_meters_without_hourly_peers():
    ledger = measured(reads=reads(estimated=0.5, interpolated=0.5))
    check(ledger, "unread_meters_scatter", systematic=False, billed_metered=168 * hypot(1.372 / sqrt(500), 0.15))
    check(ledger, "unread_meters", systematic=True, billed_metered=0.25 * 84)


@pytest.mark.parametrize(("set_pct", "limit95_m3"), [(None, 5.04), (0, 2.52), (2, 2.52), (8, 6.72), (-8, 6.72)])
def test_under_registration(set_pct, limit95_m3):
    ledger = measured(settings={} if set_pct is None else {"meter_under_registration_pct": set_pct})
    check(ledger, "under_registration", systematic=True, apparent_losses=limit95_m3, real_losses=-limit95_m3 / 7)


@pytest.mark.parametrize(
    ("setting", "source", "term"),
    [
        ("unauthorised_use_pct", "unauthorised_use", "apparent_losses"),
        ("data_handling_error_pct", "data_handling", "apparent_losses"),
        ("unbilled_unmetered_pct", "unbilled_unmetered", "unbilled_unmetered"),
    ],
)
def test_an_unmeasured_allowance(setting, source, term):
    check(measured(settings={setting: 5}), source, systematic=True, real_losses=-1.2, **{term: 8.4})
    # With no reads, the 168 m3 that do not leak are 160 billed and 8 allowed.
    ledger = measured(reads=None, settings={setting: 5, "night_use_m3_per_h": 1})
    check(ledger, source, systematic=True, real_losses=0, **{term: 8})


@pytest.mark.parametrize(
    ("evidence", "homes", "night_m3_per_h"),
    [({}, 150, 1), ({"reads": reads(estimated=0.2)}, 100 + 120, 1), ({"unlisted_customers": 100}, 100 + 150, 1.2)],
)
def test_scatter_of_metered_night_consumption(evidence, homes, night_m3_per_h):
    limit95_m3 = 24 * hypot(HOME_NIGHT_M3_PER_H * sqrt(homes), 0.1 * night_m3_per_h)
    check(measured(**evidence), "night_use_scatter", systematic=False, real_losses=limit95_m3)


@pytest.mark.parametrize(
    ("bulk", "evidence", "limit95_m3_per_h"),
    [
        pytest.param(inlet(), {}, 0.05 * 4, id="least"),
        pytest.param(inlet(), {"households": 2500}, HOME_NIGHT_M3_PER_H * 50, id="homes"),
    ],
)
def test_scatter_of_unmetered_night_consumption(bulk, evidence, limit95_m3_per_h):
    ledger = measured(bulk, reads=None, **evidence)
    check(ledger, "night_use_scatter", systematic=False, real_losses=24 * limit95_m3_per_h)


@pytest.mark.parametrize(
    ("leakage_m3_per_h", "evidence", "limit95_m3_per_h"),
    [
        pytest.param(3, {"settings": {"night_use_m3_per_h": 1}}, 0.3, id="survey"),
        pytest.param(3, {"households": 2000}, 3.4, id="allowance"),
        pytest.param(3, {"households": 500}, 0.6 * 4, id="small allowance"),
        pytest.param(3, {"model_use_m3_per_h": [DEMAND]}, (0.03 + 0.25 / 7) * 7 / (6 / 7), id="model"),
        # Leakage comes out as (2 - 0.2 x 8) / 0.8 = 0.5 m3/h, which leaves a mean consumption of 7.5.
        pytest.param(1, {}, 0.2 * 7.5 / 0.8, id="typical"),
        pytest.param(1, {"reads": reads(interpolated=1)}, 0.2 * 7, id="typical with daily reads"),
        pytest.param(3, {}, 0.6 * 4, id="typical with a high night flow"),
    ],
)
def test_bias_of_unmetered_night_consumption(leakage_m3_per_h, evidence, limit95_m3_per_h):
    ledger = measured(inlet(DEMAND + leakage_m3_per_h), **{"reads": None} | evidence)
    check(ledger, "night_use", systematic=True, real_losses=24 * limit95_m3_per_h)


@pytest.mark.parametrize(
    ("twin_m", "loggers_m", "limit95_m3"),
    [
        pytest.param(STEADY_M, None, 0.02 * 72, id="twin"),
        pytest.param(None, STEADY_M, 0.06 * 72, id="loggers"),
        pytest.param(None, None, 0.2 * 72, id="neither"),
        # The factor is 6 + 18 x 0.64 = 17.52 h at N1 = 1, and 6 + 18 x 0.512 = 15.216 h at 1.5.
        pytest.param(np.where(HOUR < 6, 50.0, 32.0), None, 3 * hypot(0.02 * 17.52, 17.52 - 15.216), id="exponent"),
    ],
)
def test_night_day_factor(twin_m, loggers_m, limit95_m3):
    ledger = measured(pressure_m=twin_m, logger_pressure_m=loggers_m, settings={"leak_exponent": 1})
    check(ledger, "night_day_factor", systematic=True, real_losses=limit95_m3)


@pytest.mark.parametrize(
    ("evidence", "limit95_m3"),
    [
        pytest.param({}, 0.15 * 72, id="unchecked"),
        pytest.param({"logger_pressure_m": STEADY_M}, 0.06 * 72, id="loggers that are not on the model"),
        pytest.param({"check_pressure_m": STEADY_M + 5}, 0.02 * 72, id="check loggers that agree"),
        # Their factor is 6 + 18 x 1.1 = 25.8 h.
        pytest.param({"check_pressure_m": np.where(HOUR < 6, 40.0, 44.0)}, 3 * hypot(0.48, 1.8), id="that differ"),
        pytest.param({"check_pressure_m": np.where(HOUR < 6, 4.0, 44.0)}, 0.15 * 72, id="that are faulty"),
    ],
)
def test_night_day_factor_of_a_twin_that_is_not_fitted(evidence, limit95_m3):
    ledger = measured(pressure_m=STEADY_M, twin_is_fitted=False, settings={"leak_exponent": 1}, **evidence)
    check(ledger, "night_day_factor", systematic=True, real_losses=limit95_m3)


def test_the_nights_confidence_limit_leaves_out_the_night_day_factor():
    # The meter's bias and noise, under-registration, and the scatter of consumption in its two parts.
    expected = hypot(0.04, 0.04, 0.03, HOME_NIGHT_M3_PER_H * sqrt(150), 0.1)
    assert day_balance(district()).night.leakage_limit95_m3_per_h == pytest.approx(expected)


# A residual of 5 m3 with a confidence limit of 3 has an excess of 4.
OPEN = Ledger(terms(system_input=5), [Error("meter", terms(system_input=3))])
SWING = np.where(HOUR % 2, -1.0, 1.0)


def explained(losses, demand, **unread):
    day = district(inlet(demand + losses), reads=reads(demand, **unread))
    return explain_residual(OPEN, day, demand, ONES)[0]


def test_a_residual_with_too_few_hourly_meters_is_wholly_in_doubt():
    ledger = explained(ONES, DEMAND, interpolated=0.6)
    check(ledger, "gap_unexplained", systematic=True, real_losses=4, apparent_losses=-4)


def test_a_step_in_leakage_leaves_in_doubt_what_it_does_not_fit():
    # A step leaves the swing, 24 x 1^2, and demand leaves the step, 24 x 3^2.
    ledger = explained(6.0 * (HOUR >= 12) + SWING, 4 + 3 * SWING)
    check(ledger, "leakage_changed", systematic=False, real_losses=16)
    check(ledger, "gap_unexplained", systematic=True, real_losses=4 / 9, apparent_losses=-4 / 9)


@pytest.mark.parametrize(("swing_m3_per_h", "seen_at_night"), [(3, 0.25), (1, 0.5)])
def test_unregistered_consumption_was_partly_booked_as_leakage(swing_m3_per_h, seen_at_night):
    ledger = explained(SWING, 4 + swing_m3_per_h * SWING)
    check(ledger, "unregistered_use", systematic=False, apparent_losses=16, real_losses=-16 * seen_at_night)


def test_a_patterns_misfit_is_one_systematic_error():
    # Two hours stray from the pattern by 2 m3/h each, and r is 1/7.
    fitting, straying = (
        measured(inlet(DEMAND + 3 + stray * (at(10) - at(11))), reads=None, model_use_m3_per_h=[DEMAND])
        for stray in (0, 2)
    )
    (of_ratio,) = (error.effect_m3.max() for error in fitting.errors if error.source == "night_use")
    check(straying, "night_use", systematic=True, real_losses=hypot(of_ratio, 24 * 1.96 * sqrt(8 / 22) * 7 / 6))
    check(straying, "night_use_scatter", systematic=False, real_losses=24 * 0.05 * 4)
