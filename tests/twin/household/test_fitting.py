from dataclasses import replace

import numpy as np
import pytest

from schemas.errors import InputError
from twin.household import PUBLISHED, TYPICAL_HOME, draw_pulses, fit_pulses, fit_volumes


def litre_reads(model, days, step_s, seed=0):
    register_l = np.floor(np.cumsum(draw_pulses(model, days=days, seed=seed).volumes_l(step_s)))
    return np.diff(register_l, prepend=0).reshape(days, -1)


@pytest.mark.parametrize("name", ["V3", "V3g", "V7"])
def test_a_year_of_pulses_gives_back_their_laws(name):
    model = PUBLISHED[name]
    fitted = fit_pulses(draw_pulses(model, units=5, days=73))
    for key in ("duration_s", "flow_scale_l_per_s", "flow_shape"):
        assert getattr(fitted, key) == pytest.approx(getattr(model, key), rel=0.02)
    assert fitted.duration_shape == pytest.approx(model.duration_shape, rel=0.05)
    assert fitted.daily_volume_l == pytest.approx(model.daily_volume_l, rel=0.07)
    assert fitted.rate_sd_per_h == pytest.approx(model.rate_sd_per_h, rel=0.1)
    assert fitted.hourly_shares == pytest.approx(model.hourly_shares, abs=0.01)


def test_daily_reads_give_the_volume_and_borrow_the_rest():
    fitted = fit_volumes([[100], [np.nan], [200], [300]], like=PUBLISHED["V3"])
    assert fitted == replace(PUBLISHED["V3"], daily_volume_l=200, daily_volume_sd_l=100)


def test_hourly_reads_give_the_shape_and_its_scatter_but_not_the_pulses():
    like = replace(TYPICAL_HOME, daily_volume_l=1, hourly_shares=(1 / 24,) * 24, rate_sd_per_h=50)
    fitted = fit_volumes(litre_reads(TYPICAL_HOME, 3000, 3600), like=like)
    assert fitted.daily_volume_l == pytest.approx(320, rel=0.03)
    assert fitted.hourly_shares == pytest.approx(TYPICAL_HOME.hourly_shares, abs=0.005)
    assert fitted.rate_sd_per_h == pytest.approx(TYPICAL_HOME.rate_sd_per_h, rel=0.15)
    assert fitted.duration_s == like.duration_s


@pytest.mark.parametrize(("step_s", "tolerance"), [(10, 0.1), (60, 0.1), (300, 0.2)])
def test_reads_minutes_apart_give_the_duration(step_s, tolerance):
    fitted = fit_volumes(litre_reads(TYPICAL_HOME, 200, step_s), like=replace(TYPICAL_HOME, duration_s=5))
    assert fitted.duration_s == pytest.approx(TYPICAL_HOME.duration_s, rel=tolerance)


@pytest.mark.parametrize(
    ("volumes_l", "message"),
    [
        (np.ones(48), "a row for each day"),
        (np.ones((5, 23)), "a row for each day"),
        ([[1], [-1]], "row 1, column 0"),
        ([[1], [np.nan]], "two or more days"),
        (np.zeros((5, 24)), "some use"),
        (np.ones((5, 288)), "no pulse duration"),
    ],
)
def test_unfit_reads_are_named(volumes_l, message):
    with pytest.raises(InputError, match=message):
        fit_volumes(volumes_l)


def test_unfit_pulses_are_named():
    with pytest.raises(InputError, match="whole days"):
        fit_pulses(draw_pulses(TYPICAL_HOME, days=1))
    pulses = draw_pulses(TYPICAL_HOME, days=5)
    with pytest.raises(InputError, match="one flow"):
        fit_pulses(replace(pulses, flow_l_per_s=np.full_like(pulses.flow_l_per_s, 0.1)))
