"""The published test cases of the balance, night flow and the indicators."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twin.losses.indicators import background_leakage_m3_per_h, ili_band, ili_is_valid, uarl_m3_per_day
from twin.losses.ledger import BASE_TERMS, Error, Ledger, meter_error_m3, terms
from twin.losses.night_flow import night_hours, night_leakage_by_shape, night_use_allowance_m3_per_h, relative_leakage
from twin.losses.reconcile import reconcile

UK_CASE = {
    "system_input": (100, 2),
    "billed_metered": (40, 3),
    "billed_unmetered": (20, 8),
    "unbilled_metered": (15, 3),
    "unbilled_unmetered": (2, 50),
    "real_losses": (20, 8),
}


def ledger_of(case):
    errors = [Error(term, terms(**{term: volume * pct / 100})) for term, (volume, pct) in case.items()]
    return Ledger(terms(**{term: volume for term, (volume, _) in case.items()}), errors)


def test_uk_rule_gives_the_published_volumes():
    volumes = dict(zip(BASE_TERMS, reconcile(ledger_of(UK_CASE), "uk").volumes_m3, strict=True))
    assert [volumes[term] for term in UK_CASE] == pytest.approx(
        [99.236, 40.459, 20.611, 15.172, 2.382, 20.611], abs=5e-4
    )


def test_least_squares_gives_the_published_leakage():
    assert reconcile(ledger_of(UK_CASE), "least_squares").volumes_m3[-1] == pytest.approx(20.653, abs=5e-4)


def test_two_estimates_combine_by_inverse_variance():
    # Top-down is 30 ± 3 and night flow 20 ± 4, so by hand 26.4 ± 2.4.
    result = reconcile(ledger_of({"system_input": (30, 10), "real_losses": (20, 20)}), "least_squares")
    assert result.volumes_m3[-1] == pytest.approx(26.4)
    assert np.linalg.norm(result.effects_m3()[:, -1]) == pytest.approx(2.4)


def test_a_shared_meter_is_not_moved_but_still_counts_in_the_limit():
    errors = [
        Error("meter", terms(system_input=5), held=True),
        Error("use", terms(billed_metered=1)),
        Error("night", terms(real_losses=1)),
    ]
    result = reconcile(Ledger(terms(system_input=100, billed_metered=70, real_losses=20), errors), "least_squares")
    assert result.volumes_m3 == pytest.approx(terms(system_input=100, billed_metered=75, real_losses=25))
    assert np.linalg.norm(result.effects_m3()[:, -1]) == pytest.approx(np.sqrt(2.5**2 + 0.5**2 + 0.5**2))


@given(
    st.lists(st.tuples(st.floats(1, 1e4), st.floats(0.1, 100)), min_size=9, max_size=9),
    st.sampled_from(["uk", "least_squares"]),
)
def test_any_balance_closes_and_so_do_its_errors(parts, method):
    before = ledger_of(dict(zip(BASE_TERMS, parts, strict=True)))
    after = reconcile(before, method)
    assert after.residual_m3 == pytest.approx(0, abs=1e-8)
    assert after.residual_limit95_m3() == pytest.approx(0, abs=1e-8)
    if method == "least_squares":
        assert (after.limits95_m3() <= before.limits95_m3() * (1 + 1e-9)).all()


def test_meter_error_is_a_share_of_the_true_volume():
    assert meter_error_m3(1000, 2) == pytest.approx(20.408, abs=5e-4)


@pytest.mark.parametrize(("exponent", "factor_h"), [(0.5, 22.100), (1, 20.400), (1.5, 18.880)])
def test_night_day_factor(exponent, factor_h):
    pressure_m = np.r_[[50.0] * 6, [40.0] * 18]
    assert relative_leakage(pressure_m, night_hours(np.arange(24), 3), exponent).sum() == pytest.approx(
        factor_h, abs=5e-4
    )


def test_night_hour_through_both_clock_changes():
    assert np.flatnonzero(night_hours(np.r_[0, 1, 3:24], 2)).tolist() == [2]
    assert np.flatnonzero(night_hours(np.r_[0, 1, 2, 2, 3:24], 2)).tolist() == [2, 3]


def test_leakage_from_the_shape_of_use():
    # Mean use 10 with a quarter of it at night, on top of leakage 4.
    assert night_leakage_by_shape(6.5, 14, 0.25, 1) == pytest.approx(4)


def test_published_night_allowance_and_background():
    assert 1000 * night_use_allowance_m3_per_h(900, None, 100) + 1000 == pytest.approx(3330)
    assert 1000 * background_leakage_m3_per_h(10, 1000, 60, "good") == pytest.approx(2794, rel=1e-3)


def test_uarl_and_ili_bands():
    assert 1000 * uarl_m3_per_day(100, 5000, 5, 50) == pytest.approx(321_250)
    assert ili_band([1.9, 2, 7.9, 8, np.nan], 2).tolist() == ["A", "B", "C", "D", None]
    assert ili_band([3.9], 4).tolist() == ["A"]
    assert ili_is_valid([10, 10, 10], [2801, 2800, 5000], [26, 26, 25], 3000, 25).tolist() == [True, False, False]


def test_leakage_from_the_shape_of_consumption_when_pressure_falls_by_day():
    # As above, but mean leakage is 0.8 of the night's 4, so the mean flow is 13.2.
    assert night_leakage_by_shape(6.5, 13.2, 0.25, 0.8) == pytest.approx(4)
