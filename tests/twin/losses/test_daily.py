import numpy as np
import pytest

from schemas.settings.district import District
from tests.sites import DAY_L
from twin.losses.daily import day_balance
from twin.losses.evidence import BulkSensor, Evidence, MeterReads
from twin.losses.ledger import BASE_TERMS

USE = DAY_L * 500 / 1000  # 500 homes use 180 m3
ONES, ZEROS = np.ones(24), np.zeros(24)
PRESSURE = 40 * ONES


def evidence(supplied, use=USE, measured=ONES, keys=None, **more):
    settings = District(
        **{"unauthorised_use_pct": 0, "data_handling_error_pct": 0, "unbilled_unmetered_pct": 0} | (keys or {})
    )
    reads = None if use is None else MeterReads(use, ZEROS, ZEROS, ZEROS, 500 * ONES, ZEROS, ZEROS)
    return Evidence(
        settings, np.arange(24), [BulkSensor("Q", "system_input", supplied, measured, ZEROS, 1)], reads, **more
    )


def term(balance, name):
    return balance.reconciled.volumes_m3[BASE_TERMS.index(name)]


def limit(balance):
    return np.linalg.norm(balance.reconciled.effects_m3()[:, -1])


def test_steady_leak_with_under_registration():
    balance = day_balance(evidence(USE / 0.96 + 3, keys={"meter_under_registration_pct": 4}), PRESSURE)
    assert (balance.top_down_m3, balance.night_flow_m3, balance.real_losses_m3) == pytest.approx((72, 72, 72))
    assert term(balance, "apparent_losses") == pytest.approx(7.5)
    assert (balance.status, balance.notes) == ("final", [])


def test_a_burst_that_starts_by_day_is_not_smeared():
    balance = day_balance(evidence(USE + 3 + 2 * (np.arange(24) >= 10)), PRESSURE)
    assert balance.night_flow_m3 == pytest.approx(72)
    assert balance.real_losses_m3 == pytest.approx(100, abs=0.5)
    assert "leakage_changed" in balance.notes


def test_use_that_no_meter_sees_is_not_booked_as_leakage():
    balance = day_balance(evidence(1.3 * USE + 3), PRESSURE)
    assert balance.top_down_m3 == pytest.approx(126)
    assert balance.real_losses_m3 == pytest.approx(72, abs=1.5)
    assert {"unregistered_use", "large_gap"} <= set(balance.notes)


def test_customers_beyond_the_register_are_estimated():
    balance = day_balance(evidence(2 * USE + 3, unlisted_customers=500), PRESSURE)
    assert (term(balance, "billed_unmetered"), balance.real_losses_m3) == pytest.approx((180, 72))


def test_a_negative_loss_is_kept_and_flagged():
    balance = day_balance(evidence(USE - 0.5), PRESSURE)
    assert balance.real_losses_m3 == pytest.approx(-12)
    assert "negative_losses" in balance.notes


def test_with_no_reads_the_models_shape_serves_at_any_level():
    balance = day_balance(evidence(1.7 * USE + 3, use=None, model_use_m3_per_h=[np.roll(USE, 2), USE]), PRESSURE)
    assert balance.real_losses_m3 == pytest.approx(72)
    assert np.isnan(balance.top_down_m3)
    assert balance.reconciled.residual_m3 == pytest.approx(0)


def test_each_assumption_widens_the_limit():
    supplied = USE + 3
    read, unpressured = day_balance(evidence(supplied), PRESSURE), day_balance(evidence(supplied))
    rough = day_balance(evidence(supplied, use=None, households=500))
    assert rough.real_losses_m3 == pytest.approx(24 * (4 - 0.85))
    assert limit(read) < limit(unpressured) < limit(rough) / 3


def test_an_estimated_night_gives_no_night_flow_and_half_a_day_is_too_little():
    balance = day_balance(evidence(USE + 3, measured=1.0 * (np.arange(24) >= 6)), PRESSURE)
    assert (balance.status, balance.night, balance.real_losses_m3) == ("provisional", None, pytest.approx(72))
    early = day_balance(evidence(np.where(np.arange(24) < 6, USE + 3, np.nan), measured=1.0 * (np.arange(24) < 6)))
    assert (early.status, early.reconciled) == ("incomplete", None)
    assert early.night.leakage_m3_per_h == pytest.approx(3)


def test_limits_cover_the_truth_when_errors_are_as_assumed():
    random, inside = np.random.default_rng(1), []
    for _ in range(300):
        missed = random.normal(0.03, 0.015 / 1.96)
        use = USE * random.normal(1, 0.03, 24)
        supplied = (use + 3) * random.normal(1, 0.01 / 1.96) * random.normal(1, 0.004, 24)
        balance = day_balance(
            evidence(supplied, use * (1 - missed), keys={"meter_under_registration_pct": 3}), PRESSURE
        )
        inside.append(abs(balance.real_losses_m3 - 72) <= limit(balance))
        assert limit(balance) < 0.1 * 72
    assert np.mean(inside) >= 0.93
