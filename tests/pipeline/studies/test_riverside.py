"""Against a site whose truth is known. Its PRV1 stood higher from noon on 3 April to noon on 8 April."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pipeline import query_site
from pipeline.daily.loaded import open_day
from pipeline.lake import read_lake
from pipeline.location.shutoff import meters_in_service
from pipeline.location.step_test import district_step_test
from pipeline.site.folder import open_site
from tests.pipeline.studies.asking import ask, column, refusal, written
from tests.sites import file_states
from tests.support import copy_site, dmatwin
from twin.hydraulics.solver import Solver
from twin.network.segments import Segments

DAY = ("--day", "2025-04-01")
WEEK_BEFORE = [f"2025-03-{day}" for day in range(27, 32)] + ["2025-04-01", "2025-04-02"]


@pytest.fixture(scope="module")
def site(riverside_ingested, tmp_path_factory):
    folder = copy_site(riverside_ingested, tmp_path_factory.mktemp("studies") / "riverside")
    assert dmatwin("run", folder, "--from", "2025-03-27", "--to", "2025-04-07", "--workers", 1).status == 0
    assert dmatwin("calibrate", folder, "--from", "2025-03-31", "--to", "2025-04-02").status == 0
    return folder


@pytest.fixture(scope="module")
def true_rise_m3(site):
    """Leaving out the short day on which the clocks changed."""
    truth = pd.read_csv(site / "truth/balance.csv").query("district == 'upper' and day != '2025-03-30'")
    losses = truth.set_index("day")["real_losses_m3"]
    return losses["2025-04-04":"2025-04-07"].mean() - losses["2025-03-27":"2025-04-02"].mean()


@pytest.mark.parametrize(("valve", "day"), [("PRV1", "2025-04-01"), ("PRV1", "2025-03-30"), ("PRV2", "2025-04-01")])
def test_savings_rise_from_fixed_to_remote(site, valve, day):
    rows = ask("pressure", site, "--day", day, "--valve", valve, "--service-pressure", 25)
    assert column(rows, "mode") == ["fixed", "time", "flow", "remote"]
    assert (np.diff([0, *column(rows, "leakage_saved_m3")]) > 0).all()
    assert column(rows, "lowest_pressure_m") == approx([25] * 4, abs=0.1)


def test_each_design_put_back_holds_its_constraint(site):
    fixed, timed, flow, remote = (
        row["settings"]["PRV1"] for row in ask("pressure", site, *DAY, "--valve", "PRV1", "--service-pressure", 25)
    )
    ((_, loaded),) = open_day(open_site(site), date(2025, 4, 1))
    scenario = loaded.scenario
    using = scenario.reference_m3_per_h.any(axis=0)
    starts = [int(step["start"][:2]) for step in timed["schedule"]]
    hourly = [
        fixed["setting_m"],
        np.array(column(timed["schedule"], "setting_m"))[np.searchsorted(starts, range(24), "right") - 1],
        column(sorted(remote["ideal_curve"], key=lambda point: point["start"]), "setting_m"),
    ]
    with Solver(scenario.network) as solver:
        days = [solver.solve(scenario.with_setting("PRV1", settings)) for settings in hourly]
        followed = days[0]
        for _ in range(6):
            through = followed.flow_m3_per_h[:, scenario.network.link("PRV1")]
            settings = np.interp(through, column(flow["curve"], "flow_m3_per_h"), column(flow["curve"], "setting_m"))
            followed = solver.solve(scenario.with_setting("PRV1", settings))
    assert [day.pressure_m[:, using].min() for day in (*days, followed)] == approx([25] * 4, abs=0.1)


def test_the_week_before_predicts_the_rise_in_leakage(site, true_rise_m3, tmp_path):
    means = "avg(value) FILTER (time::DATE >= '2025-04-04') - avg(value) FILTER (time::DATE <= '2025-04-02') AS rise"
    days = "time::DATE BETWEEN '2025-03-27' AND '2025-04-07'"
    rise_m = query_site(site, f"SELECT {means} FROM scada WHERE sensor = 'PT1' AND {days}")["rise"][0]
    file = written(tmp_path, f'[[setting]]\nlink = "PRV1"\nchange = {rise_m}', "raised.toml")
    predicted = [
        ask("scenario", site, file, "--day", day)["leakage_change_m3"] for day in WEEK_BEFORE if day != "2025-03-30"
    ]
    assert predicted == approx([true_rise_m3] * 6, rel=0.15)


def test_measured_savings_cover_the_true_change(site, true_rise_m3):
    found = ask("savings", site, "--district", "upper", "--changed", "2025-04-03")
    assert abs(found["leakage_saved_m3_per_day"] + true_rise_m3) < found["leakage_saved_limit95_m3_per_day"]
    assert found["leakage_saved_limit95_m3_per_day"] < 0.4 * true_rise_m3


def test_an_outage_on_the_short_day_follows_the_clock(site, tmp_path):
    file = written(tmp_path, '[[close]]\nlinks = ["LINK"]\nstart = "01:00"\nend = "05:00"', "link.toml")
    found = ask("scenario", site, file, "--day", "2025-03-30")
    supplied = """SELECT sum(supplied_m3_per_h) AS m3 FROM district_hours
        WHERE district = 'lower' AND time >= '2025-03-30 01:00' AND time < '2025-03-30 05:00'"""
    nodes = set(query_site(site, "SELECT DISTINCT node FROM node_results WHERE district = 'lower'")["node"])
    customers = pd.read_csv(site / "meters.csv")["node"].isin(nodes).sum()
    assert (found["longest_hours"], found["customers_without_water"]) == (3, customers)
    assert found["supply_lost_m3"] - found["leakage_change_m3"] == approx(query_site(site, supplied)["m3"][0], rel=0.03)


def test_loggers_give_the_twins_night_day_factor(site):
    for district in ("upper", "lower"):
        found = ask("zone-pressure", site, *DAY, "--district", district)
        factors = {row["method"]: row["night_day_factor_h"] for row in found["methods"]}
        assert len(factors) == 6
        for estimate in (factors["head_loss"], found["advice"]["night_day_factor_h"]):
            assert estimate == approx(factors["twin_by_connections"], rel=0.02)


def test_the_placed_logger_reads_the_average(site):
    found = ask("loggers", site, *DAY, "--district", "lower")
    node = found["average_pressure"][0]["node"]
    at_node = query_site(
        site, f"SELECT avg(pressure_m) AS m FROM node_results WHERE node = '{node}' AND time::DATE = '2025-04-01'"
    )
    average = query_site(site, "SELECT pressure_m FROM balance WHERE district = 'lower' AND day = '2025-04-01'")
    assert at_node["m"][0] == approx(average["pressure_m"][0], abs=0.5)
    assert (np.diff([0, *column(found["sensitive"], "covered_pct")]) > 0).all()


def test_studies_leave_the_lake_alone_and_write_pages(site):
    before = file_states(site / "lake")
    for study in (("criticality", "--hour", 20, "--district", "lower"), ("fire", "--hydrant", "J56")):
        assert dmatwin("study", study[0], site, *DAY, *study[1:]).status == 0
    assert file_states(site / "lake") == before
    for name in ("criticality-lower", "fire-J56"):
        assert 'class="map"' in (site / f"reports/studies/{name}-2025-04-01.html").read_text(encoding="utf-8")


def test_wrong_calls(site):
    assert "cannot be reached" in refusal("pressure", site, *DAY, "--valve", "PRV2", "--service-pressure", 90)
    assert "no data for 2020-01-01" in refusal("pressure", site, "--day", "2020-01-01", "--valve", "PRV2")
    assert "clocks skip" in refusal("fire", site, "--day", "2025-03-30", "--hour", 2)


def test_loggers_for_location_are_added_to_the_districts_own(site):
    found = ask("loggers", site, *DAY, "--district", "upper", "--aim", "location", "--count", 3)
    settings = open_site(site).settings
    taken = {settings.sensor[tag].node for tag in found["present_loggers"]}
    ((_, loaded),) = open_day(open_site(site), date(2025, 4, 1))
    inside = {loaded.plan.network.node_ids[node] for node in loaded.plan.members["upper"]}
    assert taken and set(column(found["location"][1:], "node")) <= inside - taken
    assert found["location"][-1]["mean_miss_m"] < found["location"][0]["mean_miss_m"]


def test_a_step_test_stays_in_its_district_and_counts_its_customers(site):
    opened, day = open_site(site), date(2025, 4, 1)
    ((_, loaded),) = open_day(opened, day)
    network, lower = loaded.plan.network, loaded.plan.members["lower"]
    probability = network.length_m * np.isin(network.end_node, lower)
    with read_lake(opened) as lake:
        test = district_step_test(opened, lake, Segments(network), "lower", day, probability, 5.0)
        assert district_step_test(opened, lake, Segments(network), "lower", day, probability, 0.1).why_none == "meter"
        nodes = meters_in_service(lake, day, ["lower"])["node"]
    assert test.steps and test.area_km < probability.sum() / 1000 / 2
    for step in test.steps:
        assert set(step.nodes) <= set(lower)
        assert step.customers == nodes.isin([network.node_ids[node] for node in step.nodes]).sum()
