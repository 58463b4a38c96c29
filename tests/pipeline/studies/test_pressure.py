import json

import numpy as np
import pytest
from pytest import approx

from pipeline.site.folder import open_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from tests.pipeline.studies.asking import LEAKS, STREET, ask, column, loss_m, refusal, street_loss_m, written
from tests.support import dmatwin
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import solve
from twin.studies.day import model_day

AT_20 = ("--valve", "V", "--service-pressure", 20)
# C lies behind a second valve at B.
CASCADE = STREET + "[JUNCTIONS]\nLOW 10 0\nC 25 1 DAY\n[PIPES]\nPC LOW C 10 200 130\n[VALVES]\nW B LOW 80 PRV 30 0\n"


def test_settings_are_the_lift_plus_the_head_loss(tmp_path):
    fixed, timed, flow, remote = rows = ask("pressure", written(tmp_path, STREET), *AT_20)
    night, day = (approx(30 + street_loss_m(load), abs=0.02) for load in (1, 2))
    assert column(rows, "mode") == ["fixed", "time", "flow", "remote"]
    assert column(rows, "lowest_pressure_m") == approx([20] * 4, abs=0.02)
    assert fixed["settings"]["V"] == {"setting_m": day}
    schedule = [{"start": "08:00", "setting_m": day}, {"start": "20:00", "setting_m": night}]
    assert timed["settings"]["V"]["schedule"] == schedule
    assert flow["settings"]["V"]["curve"][0] == {"flow_m3_per_h": approx(15, abs=0.01), "setting_m": night}
    assert flow["settings"]["V"]["curve"][-1] == {"flow_m3_per_h": approx(30, abs=0.01), "setting_m": day}
    assert remote["settings"]["V"]["critical_nodes"] == ["B"]
    assert (tmp_path / "model-pressure-V.html").read_text(encoding="utf-8").count("<svg") == 6


def test_savings_in_water_money_and_bursts(tmp_path):
    # Wide pipes lose no head: A falls from 60 to 30 m and B from 50 to 20, each leaking 0.05 m3/h a metre.
    wide = STREET.replace("1000 100", "1000 900").replace("1000 80", "1000 900") + LEAKS
    fixed = ask("pressure", written(tmp_path, wide), *AT_20, "--production-cost", 0.5, "--other-bursts-pct", 20)[0]
    assert fixed["leakage_saved_m3"] == approx(72, rel=1e-3)
    assert fixed["cost_saved_per_year"] == approx(72 * 365 * 0.5, rel=1e-3)
    assert fixed["revenue_lost_per_year"] is None
    # By length, OUT and B weigh half as much as A.
    assert fixed["burst_frequency_change_pct"] == approx(80 * ((27.5 / 57.5) ** 3 - 1), abs=0.3)


@pytest.mark.parametrize("kind", ["curve", "power", "pilots"])
def test_each_flow_controller_holds_when_rebuilt_from_its_json(tmp_path, kind):
    loads = " ".join(f"{load:.2f}" for load in np.random.default_rng(1).uniform(0.3, 2.5, 24))
    model = written(tmp_path, STREET.replace(STREET.split("\nDAY ")[1].split("\n")[0], loads) + LEAKS)
    rows = ask("pressure", model, *AT_20, "--flow-control", kind)
    given = rows[2]["settings"]["V"]
    law = {
        "curve": lambda q: np.interp(q, *(column(given["curve"], key) for key in ("flow_m3_per_h", "setting_m"))),
        "power": lambda q: given["a_m"] + given["b"] * q ** given["n"],
        "pilots": lambda q: np.where(q > given["switch_m3_per_h"], given["high_m"], given["low_m"]),
    }[kind]
    scenario, flow = model_day(read_network(model)), np.zeros(24)
    for _ in range(15):
        day = solve(scenario.with_setting("V", law(flow)))
        flow = day.flow_m3_per_h[:, scenario.network.link("V")]
    assert day.pressure_m[:, scenario.network.node("B")].min() == approx(20, abs=0.1)
    assert rows[0]["leakage_saved_m3"] < rows[2]["leakage_saved_m3"] <= rows[3]["leakage_saved_m3"] + 0.02


def fixed_setting_m(*arguments):
    return next(iter(ask("pressure", *arguments)[0]["settings"].values()))["setting_m"]


def test_tolerated_hours_and_customers(tmp_path):
    model = written(tmp_path, STREET)
    assert fixed_setting_m(model, *AT_20, "--tolerate", "hours=50") == approx(30 + street_loss_m(1), abs=0.02)
    assert fixed_setting_m(model, *AT_20, "--tolerate", "hours=49") == approx(30 + street_loss_m(2), abs=0.02)
    # B has a third of the demand. Once it may go short, A decides.
    assert fixed_setting_m(model, *AT_20, "--tolerate", "customers=30") == approx(30 + street_loss_m(2), abs=0.02)
    assert (
        20 + loss_m(20, 1000, 100)
        < fixed_setting_m(model, *AT_20, "--tolerate", "customers=34")
        < 20 + loss_m(30, 1000, 100)
    )


def test_tolerated_volume(tmp_path):
    rows = ask("pressure", written(tmp_path, STREET), "--valve", "V", "--tolerate", "volume=10")
    assert rows[-1]["deficit_m3"] == approx(0.1 * 15 * 36, rel=0.005)
    assert rows[0]["deficit_m3"] < rows[-1]["deficit_m3"]


def test_reference_pressure_is_the_default_and_the_aim_of_best_service(tmp_path):
    model = written(tmp_path, STREET + "Demand Model PDA\nMinimum Pressure 0\nRequired Pressure 25\n")
    for arguments in (("--valve", "V"), (*AT_20, "--aim", "service")):
        assert fixed_setting_m(model, *arguments) == approx(35 + street_loss_m(2), abs=0.03)
    assert ask("pressure", model, *AT_20, "--aim", "input")[0]["deficit_m3"] > 5


def test_limits_of_the_setting(tmp_path):
    model = written(tmp_path, STREET)
    night = ask("pressure", model, *AT_20, "--min-setting", 40)[1]["settings"]["V"]["schedule"][1]
    assert night == {"start": "20:00", "setting_m": 40}
    assert "at --max-setting" in refusal("pressure", model, *AT_20, "--max-setting", 40)


def test_a_new_valve_stands_where_the_water_leaves_its_pipe(tmp_path):
    for pipe in ("PA OUT A", "PA A OUT"):
        model = written(tmp_path, STREET.replace("PA OUT A", pipe))
        found_m = fixed_setting_m(model, "--new-valve", "PA", "--service-pressure", 20)
        assert found_m == approx(30 + loss_m(10, 1000, 80), abs=0.02)


def test_valves_in_cascade(tmp_path):
    model = written(tmp_path, CASCADE)
    assert "behind 'W'" in refusal("pressure", model, *AT_20)
    fixed = ask("pressure", model, *AT_20, "--valve", "W")[0]
    assert fixed["settings"]["W"]["setting_m"] == approx(35, abs=0.02)
    upstream_m = loss_m(32, 1000, 100) + loss_m(12, 1000, 80)
    assert fixed["settings"]["V"]["setting_m"] == approx(30 + upstream_m, abs=0.03)
    # With C 15 m higher, it is W's need of head that sets V.
    fixed = ask("pressure", written(tmp_path, CASCADE.replace("C 25", "C 40")), *AT_20, "--valve", "W")[0]
    assert fixed["settings"]["V"]["setting_m"] == approx(40 + upstream_m, abs=0.03)


def test_two_inlets_are_set_together_or_warned_of(tmp_path):
    second = "[JUNCTIONS]\nIN2 25 0\nOUT2 25 0\n[PIPES]\nF2 R IN2 10 300 130\nP2 OUT2 A 1000 100 130\n"
    model = written(tmp_path, STREET + LEAKS + second + "[VALVES]\nV2 IN2 OUT2 150 PRV 55 0\n")
    assert "also enters the zone of 'V' through 'V2'" in dmatwin("study", "pressure", model, *AT_20).err
    fixed = ask("pressure", model, *AT_20, "--valve", "V2")[0]
    assert fixed["lowest_pressure_m"] == approx(20, abs=0.02)
    assert fixed["settings"]["V"]["setting_m"] - fixed["settings"]["V2"]["setting_m"] == approx(5)


def test_a_tank_is_not_emptied_for_a_saving(tmp_path):
    tank = "[TANKS]\nT 60 3 0 8 12 0\n[PIPES]\nPT A T 100 100 130\n"
    rows = ask("pressure", written(tmp_path, STREET + LEAKS + tank), *AT_20)
    assert min(column(rows, "storage_change_m3")) > -3  # of the 540 m3 used


def test_a_tank_behind_a_booster_asks_for_no_more_pressure(tmp_path):
    hill = """[JUNCTIONS]\nH 40 0\nTOP 60 4 DAY\n[TANKS]\nT 90 2.5 0 6 5 0\n[PUMPS]\nPU A H HEAD C\n[CURVES]\nC 12 45
[PIPES]\nRISE H TOP 300 100 130\nPT TOP T 50 100 130
[CONTROLS]\nLINK PU OPEN IF NODE T BELOW 2\nLINK PU CLOSED IF NODE T ABOVE 3\n"""
    outcome = dmatwin("study", "pressure", written(tmp_path, STREET + LEAKS + hill), *AT_20[:3], 12, "--format", "json")
    assert (outcome.status, "also enters" in outcome.err) == (0, False)
    for row in json.loads(outcome.out):
        assert row["leakage_saved_m3"] > 0
        assert row["lowest_pressure_m"] == approx(12, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--valve", "VV"), "Did you mean 'V'?"),
        (("--valve", "PA"), "--new-valve"),
        (("--new-valve", "V"), "Name a pipe"),
        ((), "PRVs: 'V'"),
        (("--valve", "V", "--service-pressure", 65), "the node 'B' gets only"),
        (("--valve", "V", "--service-pressure", "nan"), "not a number"),
        (("--valve", "V", "--tolerate", "hour=5"), "Did you mean 'hours'?"),
        (("--valve", "V", "--tolerate", "hours=100"), "below 100"),
        (("--valve", "V", "--day", "2025-03-01"), "Drop --day"),
        (("--valve", "V", "--output", "model.inp"), "ends in .html"),
    ],
)
def test_wrong_calls(tmp_path, arguments, message):
    assert message in refusal("pressure", written(tmp_path, STREET), *arguments)


def test_a_site_with_a_network_for_each_district(tmp_path):
    write_site(tmp_path / "site", Plan(days=2, homes=20, separate_networks=2))
    assert dmatwin("run", tmp_path / "site").status == 0
    day = (tmp_path / "site", "--day", "2025-03-03")
    fixed = ask("pressure", *day, "--valve", "PRV2", "--service-pressure", 20)[0]
    district = open_site(tmp_path / "site").settings.district["d2"]
    assert fixed["lowest_node"].startswith("J2-")
    assert fixed["revenue_lost_per_year"] == approx(
        365 * fixed["consumption_saved_m3"] * district.tariff_per_m3, rel=1e-3
    )
    assert "Choose one with --district" in refusal("fire", *day)
    assert "Did you mean 'PRV" in refusal("pressure", *day, "--valve", "PRV3")


def test_any_id_gives_a_page_beside_the_model(tmp_path):
    model = written(tmp_path, STREET.replace("PA OUT", "../Tubería/1 OUT"))
    assert list(ask("pressure", model, "--new-valve", "../Tubería/1", "--service-pressure", 20)[0]["settings"]) == [
        "../Tubería/1"
    ]
    assert len(list(tmp_path.glob("model-pressure-*.html"))) == 1
