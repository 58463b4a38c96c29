"""The PRV is set 6 m lower until 06:00, which the model does not know. Only one district has a logger."""

import numpy as np
import pytest

from pipeline import query_site
from tests.sites import PLAIN, SCADA, publish_days, samples, write_file
from tests.twin_sites import CASCADE, cascade_settings, lay_out, sensor

CLOCK = np.arange(24 * 5 + 1) % 24
HEAD_M = np.where(CLOCK < 6, 54.0, 60.0)  # the flows are too small to lose head
USE_M3_PER_H = np.where(CLOCK < 6, 0.05, 1.0)
# At each district's mean elevation.
LEAKAGE_M3_PER_H = {"high": 2 * ((HEAD_M - 16) / 44) ** 1.15, "low": 1 * ((HEAD_M - 3) / 57) ** 1.15}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, survey = tmp_path_factory.mktemp("setback"), "night_use_m3_per_h = 0.05"
    lay_out(folder, SCADA + PLAIN + cascade_settings(survey, survey, sensor("P", "pressure", node="C")), CASCADE)
    low = USE_M3_PER_H + LEAKAGE_M3_PER_H["low"]
    rows = samples("1h", Q1=low + USE_M3_PER_H + LEAKAGE_M3_PER_H["high"], Q2=low, P=HEAD_M - 15 - 2.5)
    rows[["Q1", "Q2", "P"]] *= np.random.default_rng(1).normal(1, 0.002, (len(rows), 3))
    write_file(folder, "inbox/scada/q.csv", rows)
    publish_days(folder)
    return folder


@pytest.mark.parametrize(("name", "is_unchecked"), [("high", False), ("low", True)])
def test_the_bounds_hold_the_true_losses(site, name, is_unchecked):
    rows = query_site(site, f"FROM balance WHERE district = '{name}' AND status = 'final'")
    true_m3 = LEAKAGE_M3_PER_H[name][:24].sum()
    assert rows.notes.str.contains("pressure_unchecked").tolist() == [is_unchecked] * 5
    assert (rows.real_losses_m3 < 0.96 * true_m3).all()  # so it is the bounds that must tell
    assert (rows.real_losses_high95_m3 > true_m3).all()


def test_a_twin_that_misses_its_logger_says_to_calibrate(site):
    (note,) = query_site(site, "SELECT notes FROM twin_days WHERE district = 'high' AND day = '2025-01-08'").notes
    assert "misses 'P' by over 2 m" in note and "dmatwin calibrate" in note
