"""Water age against hand solutions and EPANET's own."""

from dataclasses import replace

import numpy as np
import pytest
import wntr
from pytest import approx

from tests.pipeline.studies.asking import STREET
from twin import simulate
from twin.hydraulics.inp import ModelText
from twin.hydraulics.network_reader import parse_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve
from twin.network.water_age import water_age

STEADY = STREET.replace(" DAY\n", "\n")
HALF_A_CELL = 1 / 32  # of a pipe's travel time: the method's resolution
TO_A_H = (10 * np.pi * 0.15**2 + 1000 * np.pi * 0.05**2) / 15
TO_B_H = TO_A_H + 1000 * np.pi * 0.04**2 / 5


def run(text, hours):
    return solve(model_scenario(parse_network(ModelText("model", text)), duration_s=hours * 3600))


def test_steady_age_is_volume_over_flow():
    solution = run(STEADY, 6)
    ages, node = water_age(solution), solution.scenario.network.node
    assert ages.age_h[-1, [node("A"), node("B")]] == approx([TO_A_H, TO_B_H], rel=HALF_A_CELL)
    assert ages.initial_share[[1, -1], node("B")] == approx([1, 0], abs=1e-6)


def test_a_dead_end_ages_with_the_clock():
    solution = run(STEADY.replace("B 30 5", "B 30 0"), 30)
    ages = water_age(solution)
    assert (ages.age_h[-1, 3], ages.initial_share[-1, 3]) == approx((30, 1), abs=0.05)


def test_a_mixed_tank_by_hand():
    """10 m3/h pass through 100 m3: the age is 10·(1 − e^(−t/10)) h, and the initial share e^(−t/10)."""
    model = "[JUNCTIONS]\nIN 0 -10\nOUT 0 10\n[TANKS]\nT 20 4 0 9 5.6419 0\n"
    solution = run(model + "[PIPES]\nA IN T 1 100 130\nB T OUT 1 100 130\n[OPTIONS]\nUnits CMH\n", 20)
    ages = water_age(solution)
    assert ages.age_h[-1, 2] == approx(10 * (1 - np.exp(-2)), rel=0.01)
    assert ages.initial_share[-1, 2] == approx(np.exp(-2), rel=0.02)


def test_days_that_hand_their_water_on_reach_a_travel_time_of_days():
    day, water = run(STEADY.replace("B 30 5", "B 30 0.1"), 24), None
    for _ in range(8):
        ages = water_age(day, water)
        water = ages.end
    assert ages.age_h[:, 3] == approx(8.56 / 10.1 + 50.27, rel=HALF_A_CELL)
    assert ages.age_h[:, 3].mean() == approx(8.56 / 10.1 + 50.27, rel=0.005)
    assert ages.initial_share[:, 3].max() < 0.01


def test_no_age_follows_an_unsolved_step():
    solution = run(STEADY, 6)
    ages = water_age(replace(solution, solved=solution.time_s != 7200))
    assert ages.end is None and np.isnan(ages.age_h[3:]).all() and np.isfinite(ages.age_h[:2]).all()


@pytest.mark.parametrize("name", ["Net1", "Net3"])
def test_simulate_agrees_with_epanet(name, tmp_path):
    model = wntr.network.WaterNetworkModel(name)
    model.options.time.duration, model.options.quality.parameter = 72 * 3600, "AGE"
    for _, node in model.nodes():
        node.initial_quality = 0
    epanet = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "epanet"))
    ours = simulate(model, water_age=True)
    error_h = (ours.age_h - epanet.node["quality"] / 3600).abs()
    assert np.median(error_h) < 0.1 and error_h.mean().max() < 1
    for ours_frame, theirs, tolerance in (
        (ours.velocity_m_per_s[model.pipe_name_list], epanet.link["velocity"], 0.005),
        (ours.level_m, epanet.node["pressure"], 0.01),
    ):
        assert ours_frame.to_numpy() == approx(theirs[ours_frame.columns].to_numpy(), abs=tolerance)
    assert any("too low" in note for note in ours.notes)
