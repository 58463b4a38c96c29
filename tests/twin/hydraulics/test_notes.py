"""Rules, warnings and faults beside plain EPANET's."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tests.epanet_models import EN, plain_epanet, write_inp
from twin.hydraulics.demand import DemandCurve
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import CLOSED, Schedule, model_scenario
from twin.hydraulics.solver import solve
from twin.studies.energy import pump_energy

PDA = "DEMAND MODEL PDA|REQUIRED PRESSURE 50"
PUMPED = {
    "junctions": "D 10|A 10 50 use",
    "reservoirs": "R 10",
    "tanks": "T 50 3 0 6 25 0",
    "pipes": "1 D A 500 200 110|2 A T 2000 150 110",
    "pumps": "U R D HEAD h",
    "curves": "h 72 50",
    "patterns": "use 0.5 2 1 0.2",
    "times": "DURATION 4",
}


def both(folder, **sections):
    path = write_inp(folder, **sections)
    return solve(model_scenario(read_network(path))), plain_epanet(path)


@pytest.mark.parametrize("premise", ["SYSTEM DEMAND > 90", "SYSTEM DEMAND < 40", "NODE A DEMAND > 48"])
@pytest.mark.parametrize("change", [{"options": PDA}, {"emitters": "A 1|D 3"}, {}])
def test_rules_on_demand_act_as_in_epanet(tmp_path, premise, change):
    rule = f"RULE 1|IF {premise}|THEN PUMP U STATUS IS OPEN|ELSE PUMP U STATUS IS CLOSED"
    solution, expected = both(tmp_path, **PUMPED | change, rules=rule)
    assert set(expected.flow["U"] > 0) == {True, False}
    assert solution.time_s.tolist() == expected.head.index.tolist()
    assert solution.head_m == pytest.approx(expected.head.to_numpy(), abs=0.01)


@pytest.mark.parametrize("premise", ["SYSTEM DEMAND > 110", "NODE A DEMAND > 110"])
def test_a_forced_flow_is_no_demand_to_a_rule(tmp_path, premise):
    path = write_inp(tmp_path, **PUMPED, rules=f"RULE 1|IF {premise}|THEN PUMP U SETTING IS 1.1")
    solution = solve(replace(model_scenario(read_network(path)), flows_m3_per_h={"2": Schedule.of(15)}))
    assert solution.flow_m3_per_h[:, 1] == pytest.approx(15)
    assert set(solution.pump_speed["U"]) == {1}


def test_a_control_on_a_gpv_comes_back_after_a_setting(tmp_path):
    sections = PUMPED | {"valves": "V D A 100 GPV loss", "curves": "h 72 50|loss 0 0|loss 90 3"}
    base = model_scenario(read_network(write_inp(tmp_path, **sections, controls="LINK V CLOSED AT TIME 3")))
    assert solve(base.with_setting("V", [CLOSED, np.nan])).status[:, -1].tolist() == [0, 1, 1, 0, 0]


def test_pump_energy_at_reduced_speed_is_epanets(tmp_path):
    sections = PUMPED | {"pumps": "U R D HEAD h PATTERN n", "patterns": "use 1|n 1 0.85 0.9 1.1"}
    sections |= {"curves": "h 72 50|e 10 30|e 70 80|e 140 50", "energy": "PUMP U EFFIC e"}
    path, power_kw = write_inp(tmp_path, **sections, options="SPECIFIC GRAVITY 1.03"), []
    plain_epanet(path, each_step=lambda call: power_kw.append(call("getlinkvalue", 3, EN.EN_ENERGY)))
    (energy,) = pump_energy(solve(model_scenario(read_network(path))))
    assert energy.power_kw == pytest.approx(power_kw, rel=2e-3)


@pytest.mark.parametrize(
    ("change", "epanets", "ours"),
    [
        ({"tanks": "T 80 3 0 6 25 0"}, "Pump U closed because", "Pumps cannot deliver the head, and are closed: 'U'"),
        ({"curves": "h 0 90|h 10 85|h 20 78|h 30 70"}, "Pump U open but exceeds", "highest flow of their curve: 'U'"),
        ({"pipes": "2 A T 2000 150 110", "valves": "V D A 200 FCV 90"}, "FCV V open but", "their flow: 'V'"),
        ({"junctions": "D 10|A 55 50 use"}, "Negative pressures", "negative pressure at 'A'"),
        ({"controls": "LINK 1 CLOSED AT TIME 2|LINK 2 CLOSED AT TIME 3"}, "Node A disconnected", "the demand at 'A'"),
    ],
)
def test_epanets_warnings_come_with_their_ids_and_times(tmp_path, change, epanets, ours):
    solution, _ = both(tmp_path, **PUMPED | change)
    times = re.findall(rf"{epanets}.* at (\d+:\d\d)", Path(tmp_path, "model.inp.rpt").read_text())
    when = f"at {times[0]}" if len(times) == 1 else f"in {len(times)} steps from {times[0]} to {times[-1]}"
    assert f"{ours} {when}" in " ".join(solution.notes)


def test_trial_solves_give_no_warning(tmp_path):
    solution, expected = both(tmp_path, **PUMPED | {"junctions": "D 10|A 10 300 use"}, options=PDA)
    assert not expected.codes.any()
    assert solution.notes == ()


@pytest.mark.parametrize("law", ["fixed", "wagner", "ddp3"])
@pytest.mark.parametrize("outlet", [{"pumps": "X S D HEAD h"}, {"valves": "X S D 100 PRV 90"}])
def test_a_zone_that_runs_dry_stops_what_draws_on_it_until_it_refills(tmp_path, law, outlet):
    path = write_inp(
        tmp_path,
        junctions="A 5 30|S 28 6|D 0|B 0 18",
        reservoirs="R 60",
        tanks=f"T {70 if 'pumps' in outlet else 12} 3 0 8 40 0",
        pipes="MAIN R A 300 200 110|2 A S 300 200 110|3 D B 300 150 110|4 B T 300 150 110",
        curves="h 30 55",
        times="DURATION 4",
        **outlet,
    )
    base = model_scenario(read_network(path), DemandCurve(law, 0.0, 8.0))
    solution = solve(base.with_setting("MAIN", Schedule.between(3600, 3 * 3600, CLOSED)))
    assert solution.solved.all()
    assert solution.volume_m3(solution.deficit_m3_per_h)[[0, 1, 3]] == pytest.approx([60, 12, 0], abs=0.01)
    assert (solution.flow_m3_per_h[:, -1] > 1e-3).tolist() == [True, False, False, True, True]
    assert solution.solves < 60


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            {"pumps": "U R D POWER 200", "tanks": "T 50 6 0 6 25 0", "patterns": "use 0.1"},
            "Water has nowhere to go at 'D', 'A', behind .*the constant-power pump 'U', with the tank 'T' full",
        ),
        (
            {"pipes": "2 D T 2000 150 110", "valves": "V D A 200 FCV 70"},
            "at 1:00. The demand cannot be met at 'A', behind the FCV 'V'",
        ),
    ],
)
def test_an_unsolved_step_names_what_is_at_fault(tmp_path, change, expected):
    solution = solve(model_scenario(read_network(write_inp(tmp_path, **PUMPED | change))))
    assert not solution.solved.all()
    assert re.search(expected, solution.notes[0])


@pytest.mark.parametrize(("option", "solved"), [("UNBALANCED STOP", False), ("UNBALANCED CONTINUE 10", True)])
def test_controls_that_undo_each_other_are_named(tmp_path, option, solved):
    solution, expected = both(
        tmp_path,
        junctions="A 0 60",
        reservoirs="R 50",
        pipes="1 R A 1000 100 120|2 R A 1000 200 120",
        controls="LINK 2 CLOSED IF NODE A ABOVE 40|LINK 2 OPEN IF NODE A BELOW 30",
        options=option,
    )
    assert expected.codes[0] != 0
    assert solution.solved.tolist() == [solved]
    assert "the status of the pipe '2' keeps changing" in solution.notes[0]
    assert ("may be unstable" in solution.notes[0]) == solved
