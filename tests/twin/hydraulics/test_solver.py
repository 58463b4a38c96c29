from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

from tests.epanet_models import EVERYTHING, hazen_williams_m, inp, plain_epanet, write_inp
from twin.hydraulics.demand import LAWS, DemandCurve
from twin.hydraulics.inp import model_text
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network_reader import edited_network, parse_network, read_network
from twin.hydraulics.scenario import CLOSED, OPEN, Schedule, model_scenario
from twin.hydraulics.solver import Solver, solve
from twin.hydraulics.toolkit import EN, Project

HOUR = 3600
LINE = {"junctions": "A 10 30", "reservoirs": "R 50", "pipes": "1 R A 1000 100 120"}


def leaking(base, coefficient, exponent):
    return replace(base, leaks=(Leak(coefficient * (np.array(base.network.node_ids) == "A"), exponent),))


def network(**sections):
    return parse_network(model_text(inp(**sections), "model.inp"))


def scenario(curve=None, **sections):
    return model_scenario(network(**sections), curve)


def everything(c=120):
    return {name: body.format(c=c) for name, body in EVERYTHING.items()}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("demand", [5, 40, 400])
def test_one_pipe_against_a_root_found_by_hand(law, demand):
    curve = DemandCurve(law, 2.0, 25.0)
    solution = solve(leaking(scenario(curve, **LINE).with_demand_scaled(demand / 30), 0.02, 1.3))

    def outflow(p):
        return demand * curve(np.array([p]))[0][0] + 0.02 * max(p, 0) ** 1.3

    expected = brentq(lambda p: 40 - hazen_williams_m(outflow(p), 1000, 100, 120) - p, -2500, 40)
    assert solution.pressure_m[0, 0] == pytest.approx(expected, rel=1e-3, abs=5e-3)
    assert solution.flow_m3_per_h[0, 0] == pytest.approx(outflow(solution.pressure_m[0, 0]), rel=1e-4)


@pytest.mark.parametrize(
    ("options", "c"),
    [
        ("HEADLOSS H-W", 120),
        ("HEADLOSS D-W|EMITTER EXPONENT 1.2|DEMAND MULTIPLIER 1.3", 0.3),
        ("HEADLOSS C-M|DEMAND MODEL PDA|MINIMUM PRESSURE 5|REQUIRED PRESSURE 45|PRESSURE EXPONENT 0.7", 0.012),
    ],
)
def test_a_model_with_everything_runs_as_in_epanet(tmp_path, options, c):
    sections = everything(c) | {"options": options + "|ACCURACY 0.00001"}
    expected = plain_epanet(write_inp(tmp_path, **sections))
    solution = solve(scenario(**sections))
    hourly = solution.time_s % HOUR == 0
    assert solution.head_m[hourly] == pytest.approx(expected.head.loc[solution.time_s[hourly]].to_numpy(), abs=0.01)
    outflow = (solution.demand_m3_per_h + solution.leakage_m3_per_h)[hourly, :11]
    assert outflow == pytest.approx(expected.outflow.loc[solution.time_s[hourly]].to_numpy()[:, :11], abs=0.02)


def test_us_emitters_leakage_and_rules_run_as_in_epanet(tmp_path):
    sections = {
        "junctions": "A 30 100|B 40 80|C 10 20",
        "tanks": "T 200 15 0 20 30 0",
        "pipes": "1 T A 3000 8 0.5|2 A B 2000 6 0.5",
        "valves": "V B C 6 PRV 40",
        "emitters": "C 0.4",
        "leakage": "2 1.5 0.02",
        "rules": "RULE 1|IF TANK T LEVEL < 10|AND JUNCTION A PRESSURE > 20|THEN VALVE V SETTING IS 30",
        "times": "DURATION 4",
        "options": "UNITS GPM|HEADLOSS D-W|EMITTER EXPONENT 1.1|SPECIFIC GRAVITY 1.02",
    }
    expected, solution = plain_epanet(write_inp(tmp_path, **sections)), solve(scenario(**sections))
    assert solution.head_m == pytest.approx(expected.head.to_numpy(), abs=0.002)


@pytest.mark.parametrize(("units", "flow", "kw"), [("LPS", 3.6, 1.0), ("GPM", 0.22712, 0.7457)])
def test_a_constant_power_pump_gives_its_power(units, flow, kw):
    rated = network(junctions=f"A 0 {100 / flow}", reservoirs="R 0", pumps="P R A POWER 10", options=f"UNITS {units}")
    for each in (rated, edited_network(rated, lambda project: None)):
        lift_m = solve(model_scenario(each)).head_m[0, 0]
        assert 9.81 * 100 / 3600 * lift_m == pytest.approx(10 * kw, rel=2e-3)
    assert "constant power" in rated.warnings[0]


@given(st.floats(0.1, 8), st.sampled_from(LAWS[:-1]), st.integers(0, 8))
def test_water_is_conserved_whatever_the_load(factor, law, pipe):
    base = scenario(DemandCurve(law, 0.0, 30.0), **everything()).window(0)
    solution = solve(base.with_demand_scaled(factor).with_setting(str(pipe + 1), CLOSED))
    net, flow = base.network, solution.flow_m3_per_h[0]
    arriving = np.bincount(net.end_node, flow, 13) - np.bincount(net.start_node, flow, 13)
    assert solution.solved.all()
    outflow = (solution.demand_m3_per_h + solution.leakage_m3_per_h)[0]
    assert np.abs(arriving - outflow)[:11].sum() < 1e-3 * np.abs(flow).sum()  # EPANET's own accuracy


def test_a_run_does_not_depend_on_the_one_before():
    base = scenario(DemandCurve(), **everything())
    other = base.with_setting("V1", [10, np.nan, CLOSED]).with_setting("P", CLOSED).with_setting("3", CLOSED)
    other = replace(
        other.with_head("R", 40).with_setting("7", OPEN),
        tank_levels_m={"T": 6},
        roughness_factor=np.full(17, 0.7),
        extra_minor_loss=np.full(17, 3.0),
        model_start_s=9 * HOUR,
    )
    with Solver(base.network) as solver:
        first, changed, again = (solver.solve(each).head_m for each in (base, other, base))
    assert again == pytest.approx(first, abs=1e-4)
    assert abs(changed[0] - first[0]).max() > 1


@pytest.mark.parametrize("law", ["fixed", "ddp3"])
@pytest.mark.parametrize("link", [{"pipes": "1 R A 100 100 120|2 A B 50 100 120 0 CV"}, {"valves": "2 A B 100 PRV 20"}])
def test_cut_off_nodes_get_nothing_until_the_link_reopens(law, link):
    sections = LINE | {"junctions": "A 10 3|B 5 4", "times": "DURATION 3"} | link
    solution = solve(scenario(DemandCurve(law), **sections).with_setting("2", Schedule.between(1800, 2 * HOUR, CLOSED)))
    assert solution.time_s.tolist() == [0, 1800, HOUR, 2 * HOUR, 3 * HOUR]
    assert np.isnan(solution.pressure_m[:, 1]).tolist() == [False, True, True, False, False]
    assert solution.demand_m3_per_h[1:3, 1].tolist() == [0, 0]
    assert solution.deficit_m3_per_h[1:3, 1] == pytest.approx(4)
    assert solution.head_m[3] == pytest.approx(solution.head_m[0], abs=1e-3)


def test_a_setting_overrules_a_control_on_pressure():
    sections = LINE | {"pipes": "1 R A 1000 100 120|2 R A 1000 100 120", "times": "DURATION 1"}
    base = scenario(**sections, controls="LINK 2 OPEN IF NODE A BELOW 100")
    assert solve(base.with_setting("2", [CLOSED, np.nan])).flow_m3_per_h[:, 1] == pytest.approx([0, 15], abs=0.01)


def test_timed_controls_follow_the_place_in_the_models_run():
    sections = LINE | {"pipes": "1 R A 1000 100 120|2 R A 1000 100 120", "times": "DURATION 24"}
    base = scenario(**sections, controls="LINK 2 CLOSED AT TIME 5|LINK 2 OPEN AT TIME 9")
    solution = solve(replace(base, model_start_s=(48 + 7) * HOUR))
    assert np.flatnonzero(solution.status[:, 1] == 0).tolist() == [0, 1, 22, 23, 24]


def test_a_step_with_no_solution_is_marked_and_the_rest_go_on():
    # The tank fills within the first hour, and the injection has nowhere to go until use rises.
    sections = {"junctions": "A 0 -20|B 0 10 use", "tanks": "T 30 4.9 0 5 5 0", "times": "DURATION 3"}
    solution = solve(scenario(**sections, pipes="1 A B 100 150 120|2 B T 100 150 120", patterns="use 1 1 3 3"))
    assert solution.solved.tolist() == [True, False, False, True, True]
    assert np.isnan(solution.head_m[~solution.solved]).all()
    assert solution.pressure_m[3, 2] == pytest.approx(5)
    assert "No hydraulic solution was found in 2 steps" in solution.notes[0]


@pytest.mark.parametrize("level_m", np.linspace(0.30, 0.31, 8))
def test_an_empty_tank_gives_no_water(level_m):
    solution = solve(
        scenario(junctions="A 0 50", tanks=f"T 30 {level_m} 0 5 5 0", pipes="1 T A 100 150 120", times="DURATION 2")
    )
    assert solution.volume_m3(solution.demand_m3_per_h)[0] == pytest.approx(level_m * np.pi * 2.5**2, abs=0.02)


def test_a_psv_that_cannot_reach_its_setting_opens():
    sections = {"junctions": "A 0|B 0|C 0 30", "pipes": "1 R A 1000 100 120|2 B C 10 100 120", "reservoirs": "R 50"}
    solution = solve(scenario(**sections, valves="V A B 100 PSV 45"))
    assert solution.pressure_m[0, 0] == pytest.approx(50 - hazen_williams_m(30, 1000, 100, 120), abs=0.02)
    assert "PSV 'V' cannot hold" in solution.notes[0]
    # Use that answers to pressure falls instead, and the valve holds.
    assert solve(scenario(DemandCurve(), **sections, valves="V A B 100 PSV 45")).pressure_m[0, 0] == pytest.approx(45)


@pytest.mark.parametrize("cured", [True, False])
def test_valves_keep_a_loss_floor_only_if_it_cures_a_failure(monkeypatch, cured):
    balances = Project.balances

    def singular_at_first(project, trials):
        floored = project.call("getlinkvalue", 2, EN.EN_SETTING) >= 0.1
        return balances(project, trials) and bool(project.call("gettimeparam", EN.EN_HTIME) or (floored and cured))

    monkeypatch.setattr(Project, "balances", singular_at_first)
    sections = LINE | {"junctions": "A 0|B 0 28.274", "valves": "V A B 100 TCV 0.0001", "times": "DURATION 1"}
    solution = solve(scenario(**sections))
    assert solution.solved.tolist() == [cured, True]
    assert solution.head_m[1, 0] - solution.head_m[1, 1] == pytest.approx(cured * 0.1 / 19.62, abs=1e-4)
    assert ("loss coefficient of 0.1" in solution.notes[0]) == cured


def test_a_forced_flow_goes_both_ways_and_no_further_than_the_zone_can_take():
    base = scenario(
        junctions="A 0 5|B 0|C 0 10",
        reservoirs="R 60",
        pipes="1 R A 100 200 120|2 B C 100 150 120|X A C 100 100 120 0 CLOSED",
        valves="V A B 100 PRV 30",
        times="DURATION 3",
    )
    solution = solve(replace(base, flows_m3_per_h={"X": Schedule.of([4, -3, 25, 4])}))
    assert solution.flow_m3_per_h[:, 2] == pytest.approx([4, -3, 10, 4], abs=0.01)
    assert solution.flow_m3_per_h[:, 3] == pytest.approx([6, 13, 0, 6], abs=0.01)
    assert solution.head_m.max() <= 60.001
    assert "'X' could not be forced, and was left free at 2:00" in solution.notes[0]


def test_a_flow_forced_into_a_tank_fills_it():
    sections = LINE | {"tanks": "T 20 1 0 9 4 0", "pipes": "1 R A 1000 100 120|X A T 10 100 120", "times": "DURATION 2"}
    solution = solve(replace(scenario(**sections), flows_m3_per_h={"X": Schedule.of(np.pi)}))
    assert solution.end_levels_m["T"] == pytest.approx(1.5)


def test_a_controller_can_hold_a_far_node():
    base = scenario(
        junctions="A 0|B 0|C 5 30",
        reservoirs="R 80",
        valves="V A B 100 PRV 60",
        pipes="1 R A 9 200 120|2 B C 900 100 120",
    )

    def hold(state):
        excess_m = state.head_m[2] - 25
        return {"V": state.head_m[1] - excess_m} if abs(excess_m) > 1e-3 else None

    assert solve(base, hold).head_m[0, 1] == pytest.approx(25 + hazen_williams_m(30, 900, 100, 120), abs=0.02)


def test_a_scenario_moves_to_an_edited_network():
    base = leaking(scenario(DemandCurve(), **LINE), 0.1, 0.5)

    def add_branch(project):
        project.call("addnode", "N", EN.EN_JUNCTION)
        project.call("addlink", "2", EN.EN_PIPE, "A", "N")

    moved = solve(base.on(edited_network(base.network, add_branch)))
    assert moved.head_m[0, :2] == pytest.approx(solve(base).head_m[0, 0], abs=1e-3)


def test_a_dead_end_with_no_outflow_behind_a_full_tank_is_solved():
    """The closed pipe lets a trace of water towards the tank, which shuts the tank's pipe and cuts the node off."""
    sections = {"junctions": "A 10 30|END 10 0", "reservoirs": "R 150", "tanks": "T 20 5 0 5 10"}
    sections["pipes"] = "1 R A 1000 100 120|2 A END 10 300 120 0 CLOSED|3 END T 20 300 70"
    solution = solve(scenario(DemandCurve("wagner", 0.0, 20.0), **sections))
    assert solution.solved.all()
    assert solution.head_m[0, 0] == pytest.approx(150 - hazen_williams_m(30, 1000, 100, 120), abs=0.01)


def test_pumps_side_by_side_against_a_closed_pipe_are_solved(shared_data):
    """Plain EPANET solves this outage too. The pumps' outlet has no demand and no other pipe."""
    net6 = read_network(shared_data / "networks/Net6.inp")
    base = model_scenario(net6, DemandCurve("wagner", 0.0, 28.0), duration_s=0)
    solution = solve(replace(base, settings={"LINK-2736": Schedule.of(CLOSED)}))
    assert solution.solved.all()
    assert "Nothing takes the water of the pump 'PUMP-3842', the pump 'PUMP-3843'" in " ".join(solution.notes)
