"""Scenarios, criticality and fire flow."""

import re

import pytest
from pytest import approx
from scipy.optimize import brentq

from pipeline.studies import sweep
from pipeline.studies.files import ScenarioFile, read_file
from tests.pipeline.studies.asking import LEAKS, STREET, ask, column, loss_m, refusal, street_loss_m, written
from tests.support import ROOT, dmatwin
from twin.hydraulics.inp import ModelText
from twin.hydraulics.network_reader import parse_network
from twin.hydraulics.solver import solve
from twin.studies.day import model_day


@pytest.fixture
def scenario(tmp_path):
    def run(changes, model=STREET):
        return ask("scenario", written(tmp_path, model), written(tmp_path, changes, "s.toml"), "--service-pressure", 25)

    return run


def test_a_timed_closure_that_cuts_off_a_node(scenario):
    found = scenario('[[close]]\nlinks = "PB"\nstart = "07:00"\nend = 10:30:00')
    assert found["supply_lost_m3"] == found["unserved_m3"] == approx(5 + 2.5 * 10)
    (node,) = found["nodes"]
    assert (node["node"], node["hours_without_water"], found["longest_hours"]) == ("B", 3.5, 3.5)
    assert found["customers_affected"] is None


def test_a_change_may_span_midnight(scenario):
    assert scenario('[[close]]\nlinks = "PB"\nstart = "22:00"\nend = "01:00"')["supply_lost_m3"] == approx(15)


def test_less_demand_is_no_loss_but_a_drought_cut_is(scenario):
    thrift, drought = scenario("[[demand]]\nfactor = 0.8"), scenario("[[drought]]\ncut_pct = 20")
    assert thrift["scenario"]["consumption_m3"] == drought["scenario"]["consumption_m3"] == approx(0.8 * 540)
    assert (thrift["supply_lost_m3"], thrift["nodes_affected"]) == (approx(0, abs=1e-3), 0)
    assert (drought["supply_lost_m3"], drought["nodes_affected"]) == (approx(108), 2)
    more = scenario('[[demand]]\nnodes = ["B"]\nfactor = 1.2\nend = "02:30"')
    assert more["scenario"]["consumption_m3"] == approx(542.5)


@pytest.mark.parametrize(
    ("changes", "lower_m"),
    [
        ('[[setting]]\nlink = "V"\nvalue = 55', 5),
        ('[[setting]]\nlink = "V"\nchange = -4', 4),
        ('[[head]]\nnode = "R"\nhead_m = 77', 3),
        ('[[head]]\nnode = "R"\nchange_m = -22', 2),
        ('[[open]]\nlinks = ["V"]', -20),
    ],
)
def test_settings_and_heads(scenario, changes, lower_m):
    assert scenario(changes)["scenario"]["lowest_pressure_m"] == approx(50 - street_loss_m(2) - lower_m, abs=0.02)


def test_low_pressure_counts_for_the_hours_that_it_lasts(scenario):
    found = scenario('[[setting]]\nlink = "V"\nvalue = 45', STREET + LEAKS)
    assert [(node["node"], node["affected_hours"], node["hours_without_water"]) for node in found["nodes"]] == [
        ("B", 12, 0)
    ]
    assert found["leakage_change_m3"] < 0 < found["unserved_m3"]


def test_a_burst(scenario):
    found = scenario('[[burst]]\nnode = "OUT"\nflow_m3_per_h = 4\nstart = "18:00"')
    assert found["scenario"]["burst_m3"] == approx(24) == found["leakage_change_m3"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ("", "changes nothing"),
        ('[[close]]\nlinks = ["PBB"]', "close.1: "),
        ('[close]\nlinks = ["PB"]', "[[close]]"),
        ('[[clos]]\nlinks = ["PB"]', "Did you mean 'close'?"),
        ('[[close]]\nlinks = ["PB"]\nstart = "25:00"', "not a time of day"),
        ('[[close]]\nlinks = ["PB"]\nstart = 8', "not a time of day"),
        ('[[setting]]\nlink = "PB"\nvalue = 3', "has no setting"),
        ('[[head]]\nnode = "A"\nhead_m = 3', "is a junction"),
        ('[[burst]]\nnode = "R"\nflow_m3_per_h = 3', "not a junction"),
        ('[[demand]]\nfactor = 2\ndistrict = "north"', "no district 'north'"),
        ("[[demand]]\nfactor = nan", "finite"),
        ("links = [", "s.toml"),
    ],
)
def test_wrong_scenarios(tmp_path, changes, message):
    assert message in refusal("scenario", written(tmp_path, STREET), written(tmp_path, changes, "s.toml"))


def test_a_name_stays_text_on_the_page(scenario, tmp_path):
    scenario('name = "<b>x</b>"\n[[demand]]\nfactor = 1')
    assert "<b>x" not in (tmp_path / "model-scenario-s.html").read_text(encoding="utf-8")


def test_criticality_ranks_by_what_lies_beyond(tmp_path):
    found = ask("criticality", written(tmp_path, STREET + "[PIPES]\nTWIN R IN 10 300 130\n"))
    assert [(row["pipe"], row["unserved_m3"], row["nodes_without_water"]) for row in found["pipes"]][:2] == [
        ("PA", 540, 2),
        ("PB", 180, 1),
    ]
    assert column(found["pipes"], "unserved_m3")[2:] == [0, 0]


def test_resilience_index_by_hand(tmp_path):
    at_a_m = 80 - loss_m(15, 1000, 100)
    spare = 10 * (at_a_m - 40) + 5 * (80 - street_loss_m(1) - 50)
    found = ask("criticality", written(tmp_path, STREET), "--hour", 3, "--service-pressure", 20)
    assert found["resilience_index"] == approx(spare / (15 * 100 - 10 * 40 - 5 * 50), abs=1e-3)
    assert found["pipes"][0]["unserved_m3"] == 15


def test_two_workers_give_what_one_does(shared_data, tmp_path, monkeypatch):
    model = written(tmp_path, (shared_data / "networks/Net3.inp").read_text(encoding="utf-8"))
    monkeypatch.setattr(sweep, "WORTH_PROCESSES_S", 0)
    assert ask("criticality", model, "--workers", 2) == ask("criticality", model, "--workers", 1)


def test_too_large_a_sweep_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "MAX_NODE_STATES", 100)
    assert "--hour" in refusal("criticality", written(tmp_path, STREET))


def test_available_fire_flow_by_hand(tmp_path):
    rows = {row["node"]: row for row in ask("fire", written(tmp_path, STREET), "--flow", 15)}
    at_a = brentq(lambda q: 40 - loss_m(30 + q, 1000, 100) - loss_m(10, 1000, 80), 0, 500)
    at_b = brentq(lambda q: 40 - loss_m(30 + q, 1000, 100) - loss_m(10 + q, 1000, 80), 0, 500)
    assert [rows[node]["available_m3_per_h"] for node in "AB"] == approx([at_a, at_b], rel=0.003)
    assert [(rows[node]["passes"], rows[node]["limited_by"]) for node in "AB"] == [(True, "B"), (at_b > 15, "B")]
    assert (rows["IN"]["available_m3_per_h"], rows["IN"]["limited_by"]) == (1800, None)


def test_hydrants_that_fail_are_a_result(tmp_path):
    outcome = dmatwin("study", "fire", written(tmp_path, STREET), "--hydrant", "PB@200", "--hydrant", "PB@700")
    assert (outcome.status, "cannot each give 30 m3/h" in outcome.out) == (0, True)


@pytest.mark.parametrize(
    ("hydrant", "message"),
    [("BB", "Did you mean 'B'?"), ("PB@1000", "1000 m long"), ("PB@x", "not a number"), ("R", "reservoir")],
)
def test_wrong_hydrants(tmp_path, hydrant, message):
    assert message in refusal("fire", written(tmp_path, STREET), "--hydrant", hydrant)


def test_a_stopped_supply_shows_in_the_tank(scenario):
    model = STREET + "[TANKS]\nT 70 5 0 9 30 0\n[PIPES]\nPT A T 10 200 130\n"
    found = scenario('[[close]]\nlinks = ["V"]', model)
    network = parse_network(ModelText("model", model))
    real = solve(model_day(network))
    assert found["nodes_affected"] == 0
    assert found["storage_change_m3"] == approx(-real.volume_m3(real.flow_m3_per_h[:, network.link("V")]), rel=1e-3)


def test_the_files_in_the_manual_are_valid(tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/studies.md").read_text(encoding="utf-8"), re.DOTALL)
    changes, main = (written(tmp_path, text, f"{n}.toml") for n, text in enumerate(blocks))
    assert all(value for _, value in read_file(changes, ScenarioFile))
    assert ask("rising-main", main)["diameter_mm"] in (200, 250)
