"""`dmatwin locate` on a site that was never run, whose model is not calibrated."""

import csv
import io
import json
import shutil

import numpy as np
import pytest

from pipeline import query_site
from pipeline.cli.main import main
from pipeline.daily.facts import load_layouts
from pipeline.days import day_number
from pipeline.lake import read_lake
from pipeline.location.evidence import group_evidence
from pipeline.site.folder import open_site
from tests.burst_site import BURST_M3_PER_H, BURST_PIPES, NODES, burst_site, day
from tests.sites import FLOW, SCADA, write_file, write_settings

BURST_DAY, JUMP_DAY = 5, 3


def campaign(readings):
    """The loggers come on day 1, but G only after the burst. F jumps, and H is corrected in the settings."""
    for tag in NODES:
        readings[tag][: 24 * (BURST_DAY if tag == "G" else 1)] = np.nan
    readings["F"][24 * JUMP_DAY :] += 0.4
    readings["A"][50:53] = np.nan


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    corrected = f"[[sensor.H.change]]\nfrom = {day(7)}\noffset = 1.0\n"
    return burst_site(tmp_path_factory.mktemp("campaign"), 8, BURST_DAY, campaign, corrected)


def locate(capsys, site, before, during, *more, district="town"):
    periods = (text if isinstance(text, str) else f"{day(text[0])}..{day(text[1])}" for text in (before, during))
    with pytest.raises(SystemExit) as stop:
        main(["locate", str(site), "--district", district, "--before", next(periods), "--during", next(periods), *more])
    return stop.value.code, *capsys.readouterr()


def test_a_day_on_each_side_finds_the_burst(site, capsys):
    status, out, err = locate(capsys, site, (4, 4), (5, 5), "--format", "csv")
    rows = list(csv.DictReader(io.StringIO(out)))
    probability = [float(row["probability"]) for row in rows]
    assert status == 0
    assert list(rows[0])[:2] == ["pipe", "probability"]
    assert probability == sorted(probability, reverse=True)
    assert sum(probability) == pytest.approx(1)
    area = {row["pipe"] for row in rows if row["in_search_area"] == "True"}
    assert area & BURST_PIPES
    assert len(area) <= 10
    assert [(float(row["x"]), float(row["y"])) for row in rows if row["pipe"] == "H33"] == [(700, 600)]
    assert float(err.split("Size: ")[1].split()[0]) == pytest.approx(BURST_M3_PER_H, rel=0.2)
    assert "'G': left out, for lack of readings in --before" in err


def test_a_logger_that_jumped_is_named_and_gives_no_place(site, capsys):
    _, out, _ = locate(capsys, site, (1, 2), (3, 4))
    assert "cannot tell" in out
    assert "'F' seems to have jumped" in out
    assert "Best place" not in out


def test_a_file_that_came_after_the_days_were_solved_is_read(site, tmp_path, capsys):
    copy = shutil.copytree(site, tmp_path / "site")
    assert "'F'" in locate(capsys, copy, (1, 2), (3, 4))[1]
    rows = query_site(copy, "SELECT sensor, time, value - 0.4 AS value FROM scada WHERE sensor = 'F'")
    write_file(copy, "inbox/scada/zz_corrected.csv", rows[rows["time"].dt.date >= day(JUMP_DAY)])
    assert "'F'" not in locate(capsys, copy, (1, 2), (3, 4))[1]


def test_a_corrected_logger_is_left_out(site, capsys):
    _, out, err = locate(capsys, site, (3, 4), (7, 7), "--format", "json")
    assert {row["pipe"] for row in json.loads(out) if row["in_search_area"]} & BURST_PIPES
    assert "'H' cannot be compared" in err


@pytest.mark.xfail(strict=True, reason="The loggers cannot part the four pipes of one block, and the next one wins.")
@pytest.mark.parametrize(("before", "during"), [((4, 4), (5, 5)), ((3, 4), (7, 7))])
def test_the_likeliest_pipe_meets_the_burst(site, capsys, before, during):
    _, out, _ = locate(capsys, site, before, during, "--format", "json")
    assert json.loads(out)[0]["pipe"] in BURST_PIPES


@pytest.mark.parametrize(
    ("before", "during", "district", "message"),
    [
        ((1, 5), (5, 6), "town", "overlap from 2025-01-11"),
        ((2, 1), (5, 6), "town", "holds no day"),
        ("last week", (5, 6), "town", "is not a period"),
        ((-9, -5), (5, 6), "town", "data from 2025-01-06 to 2025-01-13"),
        ((0, 0), (5, 6), "town", "have no readings in --before"),
        ((1, 2), (0, 0), "town", "No logger has readings in --during"),
        ((1, 2), (5, 6), "twon", "Did you mean 'town'"),
    ],
)
def test_a_question_with_no_answer_says_why(site, capsys, before, during, district, message):
    status, out, err = locate(capsys, site, before, during, district=district)
    assert status and not out
    assert message in err


def test_a_district_needs_a_model(tmp_path, capsys):
    status, _, err = locate(
        capsys, write_settings(tmp_path, f'{SCADA}{FLOW}[district.town]\ninflows = ["Q"]\n'), (1, 2), (5, 6)
    )
    assert status
    assert "has no model" in err


def test_the_evidence_of_a_day_is_the_same_whenever_it_is_asked_for(site, capsys):
    locate(capsys, site, (0, 4), (5, 7))
    with read_lake(open_site(site)) as lake:
        layouts, (group,) = load_layouts(open_site(site), lake), lake.state.groups
        (then,) = group_evidence(lake, layouts, group, day(4), day(4))
        later = list(group_evidence(lake, layouts, group, day(0), day(7)))
    assert [one.first for one in later] == [day(1), day(BURST_DAY), day(7)]  # new loggers twice, then new settings
    np.testing.assert_array_equal(then.history.values, later[0].history.values)
    np.testing.assert_array_equal(then.response.by_outflow, later[0].response.by_outflow)
    assert np.flatnonzero(np.isnan(then.history.values[24:, 0])).tolist() == [26, 27, 28]  # A's filled hours
    of_h = later[-1].history.values[:, [sensor.tag for sensor in later[-1].response.sensors].index("H")]
    assert set(later[-1].history.day[np.isfinite(of_h)]) == {day_number(day(7))}
