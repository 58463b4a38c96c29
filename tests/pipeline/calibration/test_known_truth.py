"""Whole sites whose truth is known."""

from datetime import date

import pytest

from benchmarks import calibration as utility
from pipeline import query_site, run_site
from pipeline.orchestration.calibrate import calibrate_site
from pipeline.site.folder import open_site
from tests.support import copy_site


def test_riverside(shared_data, tmp_path):
    folder = copy_site(shared_data / "riverside", tmp_path / "riverside")
    for late in sorted((folder / "inbox" / "amr").iterdir())[7:]:
        late.unlink()  # to save time
    (outcome,) = calibrate_site(open_site(folder), date(2025, 2, 24), date(2025, 3, 16)).outcomes
    assert list(outcome.calibration.extra_minor_loss) == ["P139"]
    (leakage,) = (finding for finding in outcome.of("leakage_m3_per_day") if finding.subject == "upper")
    assert leakage.low < 99.0 < leakage.high
    run_site(folder, date(2025, 3, 17), date(2025, 4, 12))
    errors = query_site(folder, "SELECT sqrt(avg(rmse ^ 2)) AS m FROM model_fit WHERE role = 'check' GROUP BY sensor")
    assert len(errors) == 7
    assert errors["m"].max() < 0.3
    (outcome,) = calibrate_site(open_site(folder), date(2025, 3, 31), date(2025, 4, 12)).outcomes
    upper, lower = outcome.of("leak_exponent")
    assert upper.value == pytest.approx(1.15, abs=0.15)
    assert "hardly varied" in lower.note


def test_a_utility_with_faulty_loggers(tmp_path):
    """The benchmark's case, on a smaller network."""
    case = utility.write_utility(tmp_path, days=3, streets_of="ky4")
    (outcome,) = calibrate_site(open_site(tmp_path), utility.FIRST, case.last).outcomes
    faulty = {*utility.FAR_M, utility.SILENT, utility.STUCK, utility.VENTED}
    assert {finding.subject for finding in outcome.of("excluded_sensor")} - {utility.DRIFTING} == faulty
    offsets_m = {tag: m for tag, m in outcome.calibration.offset_m.items() if tag != utility.DRIFTING}
    assert {tag: offsets_m.pop(tag) for tag in utility.OFFSETS_M} == pytest.approx(utility.OFFSETS_M, abs=0.25)
    assert all(abs(m) < 0.5 for m in offsets_m.values())  # a sound logger can take up the model's error near it
    assert {"P226", "P784"} <= outcome.calibration.extra_minor_loss.keys() & case.valve_losses.keys()
    held = outcome.held_out
    assert held.rmse_m(held.after) < 0.3 < 2 < held.rmse_m(held.before)
