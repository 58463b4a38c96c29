"""Calibrations, studies and exports on a site that changes."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.calibration.group import _choose
from pipeline.calibration.outcome import HeldOut
from pipeline.orchestration import scheduled
from tests.calibration_sites import district_files, grid_text, write_site
from tests.sites import write_file
from tests.support import copy_site, dmatwin
from twin.network.sensors import PlacedSensor

EARLY, LATE = ("--from", "2025-01-06", "--to", "2025-01-08"), ("--from", "2025-01-09", "--to", "2025-01-11")
ALL = (*EARLY[:2], *LATE[2:])
CHANGE = date(2025, 1, 9)
MOVE_B = '[[sensor.B.change]]\nfrom = 2025-01-09\nnode = "J44"\n'
NEW_MODEL = '[[district.town.change]]\nfrom = 2025-01-09\nnetwork = "new.inp"\n'


def column(folder, sql):
    return [None if pd.isna(value) else value for value in query_site(folder, sql).iloc[:, 0]]


def used(folder):
    """By day: the last day of the calibration that it was published with."""
    return column(folder, "SELECT calibration[-12:-8] FROM twin_days ORDER BY day")


def worst_rmse_m(folder, where="true"):
    return column(folder, f"SELECT max(rmse) FROM model_fit WHERE sensor IN ('A', 'B', 'C', 'D') AND {where}")[0]


def run(folder):
    status, _, err = dmatwin("run", folder, "--workers", 1)
    assert status == 0, err
    return " ".join(err.split())


def six_days(folder, change="", later=lambda readings: readings, **later_truth):
    """Logger B reads 2 m high. `later` edits the readings of the last three days."""
    text, readings = district_files(folder, "town", [50] * 6)
    readings["B"] += 2
    _, after = district_files(folder, "town", [50] * 6, **later_truth)
    readings.iloc[72:] = later(after.assign(B=after["B"] + 2)).iloc[72:]
    return write_site(folder, (text + change, readings))


@pytest.fixture(scope="module")
def valve_opened(tmp_path_factory):
    """Calibrated and run on the days before the partly closed valve was opened."""
    folder = six_days(tmp_path_factory.mktemp("opened"), loss=0)
    assert dmatwin("calibrate", folder, *EARLY).status == 0
    run(folder)
    return folder


def test_a_dated_one_leaves_earlier_days_alone_and_an_undated_one_takes_them_all(valve_opened, tmp_path):
    folder = copy_site(valve_opened, tmp_path / "site")
    early = f"FROM balance WHERE day < '{CHANGE}' ORDER BY day"
    before = query_site(folder, early)
    assert worst_rmse_m(folder) > 0.5
    assert "holds from 2025-01-09" in " ".join(dmatwin("calibrate", folder, *LATE, "--dated").out.split())
    run(folder)
    assert used(folder) == ["01-08"] * 3 + ["01-11"] * 3
    assert worst_rmse_m(folder) < 0.15
    pd.testing.assert_frame_equal(query_site(folder, early), before)
    assert column(folder, "SELECT applies_from::TEXT FROM calibrations WHERE in_use ORDER BY version") == [
        None,
        "2025-01-09",
    ]
    assert "restate" not in dmatwin("calibrate", folder, *LATE, "--dated").out
    assert "restate" in dmatwin("calibrate", folder, *LATE).out
    run(folder)
    assert used(folder) == ["01-11"] * 6


def test_a_scheduled_one_is_dated(valve_opened, tmp_path, monkeypatch):
    folder = copy_site(valve_opened, tmp_path / "site")
    monkeypatch.setattr(scheduled, "CALIBRATION_DAYS", 3)
    assert scheduled.recalibrate(str(folder), "2025-01-11") == 1
    assert [(job["first"], job["districts"]) for job in scheduled.plan(str(folder), None, "2025-01-11", 1)] == [
        ("2025-01-09", ["town"])
    ]


def test_a_moved_logger_leaves_its_offset_behind(tmp_path):
    folder = six_days(tmp_path, later=lambda readings: readings.assign(B=readings["D"]))
    assert dmatwin("calibrate", folder, *EARLY).status == 0
    with (folder / "dmatwin.toml").open("a") as file:
        file.write(MOVE_B)
    warnings = run(folder)
    assert "are not applied from 2025-01-09" in warnings
    assert "still applied" not in warnings
    assert worst_rmse_m(folder) < 0.15
    status, out, _ = dmatwin("calibrate", folder, *ALL)
    assert (status, "'B' is left out on 3 days" in " ".join(out.split())) == (0, True)
    assert column(folder, "SELECT max(rmse_after_m) FROM calibrations")[0] < 0.1
    assert "not applied" not in run(folder)
    flags = ("--outlet", "B", "--set-point", "40")
    status, _, err = dmatwin("study", "tracking", folder, *flags, *ALL)
    assert (status, "sensor.B.node changes on 2025-01-09" in err) == (2, True)
    assert dmatwin("study", "tracking", folder, *flags, *LATE).status == 0


def test_a_new_network_file_starts_uncalibrated_and_is_exported_on_its_days(tmp_path):
    folder = six_days(tmp_path, NEW_MODEL, loss=0)
    write_file(folder, "new.inp", grid_text(roughness=104, more="[JUNCTIONS]\nX 4\n[PIPES]\nNEW J04 X 10 80 104\n"))
    status, _, err = dmatwin("calibrate", folder, *EARLY[:3], CHANGE)
    assert (status, "only 2025-01-09 has that file" in " ".join(err.split())) == (0, True)
    assert "ends with its network file on 2025-01-08" in run(folder)
    assert used(folder) == ["01-09"] * 3 + [None] * 3
    assert worst_rmse_m(folder, f"(sensor <> 'B' OR day < '{CHANGE}')") < 0.15
    for day, is_new in (("2025-01-08", False), ("2025-01-09", True)):
        output = tmp_path / f"{day}.geojson"
        assert dmatwin("export", folder, "--day", day, "--output", output).status == 0
        links = {feature["properties"].get("link") for feature in json.loads(output.read_text())["features"]}
        assert ("NEW" in links) == is_new
        assert dmatwin("study", "zone-pressure", folder, "--day", day, "--district", "town").status == 0
    status, _, err = dmatwin("study", "savings", folder, "--district", "town", "--changed", "2025-01-07")
    assert (status, "Give --to 2025-01-08" in " ".join(err.split())) == (2, True)
    assert dmatwin("calibrate", folder, *LATE, "--dated").status == 0
    assert "ends with" not in run(folder)
    assert worst_rmse_m(folder) < 0.15


def test_one_that_holds_its_own_on_an_edited_model_is_no_longer_warned_of(valve_opened, tmp_path):
    folder = copy_site(valve_opened, tmp_path / "site")
    write_file(folder, "town.inp", grid_text(more="[TITLE]\nRevised\n"))
    assert "still applied" in run(folder)
    assert "restate" not in dmatwin("calibrate", folder, *EARLY).out
    assert "still applied" not in run(folder)


def test_a_district_is_refused_outside_its_days(valve_opened, tmp_path):
    folder = copy_site(valve_opened, tmp_path / "site")
    path = folder / "dmatwin.toml"
    path.write_text(path.read_text().replace("[district.town]\n", "[district.town]\nuntil = 2025-01-08\n"))
    for command in (("study", "zone-pressure", folder), ("export", folder, "--output", tmp_path / "a.inp")):
        status, _, err = dmatwin(*command, "--district", "town", "--day", CHANGE)
        assert (status, "exists until 2025-01-08" in err) == (2, True)


def test_a_fit_that_shares_no_solved_hour_with_the_model_does_not_beat_it():
    before, after = np.array([[0.1], [np.nan]]), np.array([[np.nan], [9.0]])
    held = HeldOut([CHANGE], np.arange(2), [PlacedSensor("A", "pressure", 0)], np.array([True]), before, before, after)
    assert _choose("new", None, None, held, np.array([0.03]))[0] is None
