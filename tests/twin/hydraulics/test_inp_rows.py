"""A model that is written again must run in plain EPANET as the user's own file does."""

import numpy as np
import pytest

from tests.epanet_models import EVERYTHING, plain_epanet, write_inp
from twin.hydraulics.inp_writer import day_inp, plain_epanet_difference_m
from twin.hydraulics.network_reader import edited_network, read_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve

RULED = {
    "junctions": '"Pump house" 10|"High Street" 10 36 use',
    "reservoirs": "R 10",
    "tanks": "T 50 3 0 6 25 0",
    "pipes": '"rising main" "Pump house" "High Street" 500 200 110|2 "High Street" T 100 200 110',
    "pumps": 'U R "Pump house" HEAD h',
    "curves": "h 72 50",
    "patterns": "use 0.5 1 2 1",
    "status": "U CLOSED",
    "rules": "RULE 1|IF TANK T DRAINTIME < 30|OR SYSTEM CLOCKTIME >= 9:20 PM|THEN PUMP U STATUS IS OPEN|PRIORITY 2"
    '|RULE 2|IF TANK T FILLTIME < 25.5|AND LINK "rising main" FLOW > 1|THEN PUMP U SETTING IS 0.9',
    "times": "DURATION 24",
}


@pytest.mark.parametrize(
    ("options", "c"),
    [
        ("HEADLOSS H-W", 120),
        ("HEADLOSS D-W|DEMAND MODEL PDA|REQUIRED PRESSURE 45", 0.03),
        ("UNITS LPS|PRESSURE KPA", 120),
    ],
)
def test_a_model_with_everything_is_written_without_loss(tmp_path, options, c):
    sections = {name: body.format(c=c) for name, body in EVERYTHING.items()}
    sections["controls"] += "|LINK V6 CLOSED AT TIME 4:10:07|LINK V6 OPEN AT TIME 7|LINK 1 CLOSED AT TIME 1 DISABLED"
    sections["rules"] += "|RULE 2|IF SYSTEM TIME > 5|THEN VALVE V4 SETTING IS 1.25|AND VALVE V3 SETTING IS 2.5"
    path = write_inp(tmp_path, **sections, options=options)
    copy = tmp_path / "copy.inp"
    copy.write_text(edited_network(read_network(path), lambda project: None).text.ascii)
    own, written = plain_epanet(path).head, plain_epanet(copy).head
    assert written.index.equals(own.index)
    assert written.to_numpy() == pytest.approx(own.to_numpy(), abs=1e-4)


@pytest.mark.parametrize("units", ["CMH", "GPM"])
def test_an_edit_keeps_rules_and_quoted_ids(tmp_path, units):
    network = read_network(write_inp(tmp_path, **RULED, options=f"UNITS {units}"))
    edited = edited_network(network, lambda project: None)
    before, after = (solve(model_scenario(each)) for each in (network, edited))
    assert (edited.node_ids, edited.link_ids) == (network.node_ids, network.link_ids)
    assert set(before.pump_speed["U"]) >= {0, 1}
    assert after.head_m == pytest.approx(before.head_m, abs=1e-4)


def test_an_export_keeps_rules_and_quoted_ids(tmp_path):
    solution = solve(model_scenario(read_network(write_inp(tmp_path, **RULED))).window(0, 86400))
    text = day_inp(solution, {"use": solution.by_period(solution.demand_m3_per_h)}, "a day")
    assert "DRAINTIME < 30\n" in text
    assert plain_epanet_difference_m(text, solution) < 1e-3
    (tmp_path / "day.inp").write_text(text)
    head = plain_epanet(tmp_path / "day.inp").head
    assert tuple(head.columns) == solution.scenario.network.node_ids
    assert head.loc[np.arange(24) * 3600].to_numpy() == pytest.approx(solution.head_m[solution.first_steps()], abs=1e-3)
