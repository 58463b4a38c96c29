"""A district with loggers and no model. On day 8 its valve goes from 50 m to 40 m, with 35 m from 23:00 to 06:00."""

import numpy as np
import pytest
from pytest import approx

from tests.pipeline.studies.asking import ask, refusal
from tests.sites import DAY_L, FLOW, SCADA, samples, write_file, write_settings
from tests.support import dmatwin

HOURS = np.arange(15 * 24)
USE = 500 * DAY_L[HOURS % 24] / 1000
SET_POINT_M = np.where(HOURS < 7 * 24, 50, np.where((HOURS + 1) % 24 < 7, 35, 40))
OUTLET_M = SET_POINT_M - 0.02 * USE  # the valve droops
LOSS_M = 0.03 * (USE + 4) ** 1.852
ZONE_M = OUTLET_M + 100 - 95 - 0.74 * LOSS_M
LEAKAGE = 4 * (ZONE_M / 50) ** 1.15
LAST_WEEK = ("--from", "2025-01-14", "--to", "2025-01-20")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    loggers = "".join(
        f'[sensor.{tag}]\nmeasures = "pressure"\nunit = "m"\nelevation_m = {z}\n'
        for tag, z in (("IN", 100), ("FAR", 110))
    )
    district = '[district.d]\ninflows = ["Q"]\nloggers = ["IN", "FAR"]\nnight_use_m3_per_h = 1\n'
    write_settings(folder, SCADA + FLOW + loggers + district + "production_cost_per_m3 = 0.5\n")
    noise = np.random.default_rng(0).normal(0, 0.02, (3, 4 * len(HOURS)))
    flow, inlet, far = np.repeat([USE + LEAKAGE, OUTLET_M, OUTLET_M - 10 - LOSS_M], 4, axis=1) + noise
    write_file(folder, "inbox/scada/a.csv", samples(Q=flow, IN=inlet, FAR=far))
    assert dmatwin("run", folder).status == 0
    return folder


def test_night_day_factor_by_each_method(site):
    found = ask("zone-pressure", site, "--day", "2025-01-16", "--district", "d", "--mean-elevation", 95)
    methods = {row["method"]: row for row in found["methods"]}
    true_h = LEAKAGE[-24:].sum() / LEAKAGE[-21]
    assert list(methods) == ["topographic", "head_loss", "logger_mean", "logger_switching"]
    assert methods["head_loss"]["night_day_factor_h"] == approx(true_h, rel=0.01)
    assert methods["head_loss"]["pressure_m"] == approx(ZONE_M[-24:].mean(), abs=0.3)
    assert methods["topographic"]["pressure_m"] == approx(OUTLET_M[-24:].mean() + 5, abs=0.02)
    assert found["advice"]["loggers"] and found["advice"]["night_day_factor_h"] == approx(true_h, rel=0.03)


def test_with_no_mean_elevation_it_says_what_is_missing(site):
    outcome = dmatwin("study", "zone-pressure", site, "--day", "2025-01-16", "--district", "d")
    assert (outcome.status, "logger_mean" in outcome.out, "--mean-elevation" in outcome.err) == (0, True, True)


def test_tracking_finds_the_droop(site):
    schedule = ("--set-point", "06:00=40", "--set-point", "23:00=35")
    found = ask("tracking", site, "--outlet", "IN", *schedule, "--flow-meter", "Q", *LAST_WEEK)
    assert (found["samples"], found["within_1_m_pct"], found["upstream_correlation"]) == (7 * 96, 100, None)
    assert found["mean_error_m"] == approx(-0.02 * USE.mean(), abs=0.005)
    assert found["flow_slope_m_per_m3_per_h"] == approx(-0.02, abs=0.002)
    assert found["flow_correlation"] < -0.9


def test_tracking_against_a_curve_or_a_recorded_set_point(site):
    curve = ("--set-point", "0=50", "--set-point", "100=48", "--flow-meter", "Q")
    found = ask("tracking", site, "--outlet", "IN", *curve, "--from", "2025-01-06", "--to", "2025-01-12")
    assert found["mean_error_m"] == approx(0.02 * LEAKAGE[:24].mean(), abs=0.005)
    found = ask("tracking", site, "--outlet", "FAR", "--set-point", "IN", "--upstream", "IN", *LAST_WEEK)
    assert found["mean_error_m"] == approx(-10 - LOSS_M.mean(), abs=0.01)


def test_savings_cover_the_truth(site):
    found = ask("savings", site, "--district", "d", "--changed", "2025-01-13")
    true_m3 = LEAKAGE[:24].sum() - LEAKAGE[-24:].sum()
    assert abs(found["leakage_saved_m3_per_day"] - true_m3) < found["leakage_saved_limit95_m3_per_day"] < 0.25 * true_m3
    assert found["cost_saved_per_year"] == approx(0.5 * 365 * found["leakage_saved_m3_per_day"])
    assert found["night_day_factor_h"]["after"] > 24 > found["night_day_factor_h"]["before"]


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        ("savings", ("--district", "dd", "--changed", "2025-01-13"), "Did you mean 'd'?"),
        ("savings", ("--district", "d", "--changed", "2025-01-07"), "Each side needs 3"),
        ("tracking", ("--outlet", "Q", "--set-point", 40, *LAST_WEEK), "no pressure sensor 'Q'"),
        ("tracking", ("--outlet", "IN", "--set-point", "5=40", *LAST_WEEK), "needs --flow-meter"),
        (
            "tracking",
            ("--outlet", "IN", "--set-point", 40, "--from", "2024-01-01", "--to", "2024-01-02"),
            "no measured",
        ),
        ("zone-pressure", ("--district", "d", "--day", "2024-01-01"), "choose another day"),
        ("pressure", ("--valve", "V", "--day", "2025-01-13"), "no district has a network"),
        ("fire", (), "--day"),
    ],
)
def test_wrong_calls(site, study, arguments, message):
    assert message in refusal(study, site, *arguments)
