"""Analytic sensitivities against finite differences of EPANET's own solutions."""

from dataclasses import replace

import numpy as np
import pytest

from tests.calibration_sites import grid_scenario, grid_text
from twin.calibration.head_loss import friction, link_slopes
from twin.calibration.sensitivity import Linearised, hourly_sensitivities
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import Schedule
from twin.hydraulics.solver import solve
from twin.network.sensors import PlacedSensor

SECOND_SOURCE = "[RESERVOIRS]\nS {}\n"
CASES = {
    "Hazen-Williams": grid_text(),
    "Darcy-Weisbach": grid_text("D-W", 1.0),
    "Manning": grid_text("C-M", 0.012),
    "tank": grid_text(more="[TANKS]\nT 44 3 0 20 8 0\n[PIPES]\nTP J44 T 100 80 130\n"),
    "pump of one point": grid_text(more=SECOND_SOURCE.format(0) + "[PUMPS]\nU S J44 HEAD c\n[CURVES]\nc 10 45\n"),
    "pump of three points": grid_text(
        more=SECOND_SOURCE.format(0) + "[PUMPS]\nU S J44 HEAD c\n[CURVES]\nc 0 60\nc 8 52\nc 16 20\n"
    ),
    "pump of four points": grid_text(
        more=SECOND_SOURCE.format(0) + "[PUMPS]\nU S J44 HEAD c\n[CURVES]\nc 0 70\nc 2 65\nc 16 30\nc 20 5\n"
    ),
    "FCV and TCV": grid_text(
        more=SECOND_SOURCE.format(80)
        + "[JUNCTIONS]\nX 0\n[PIPES]\nSX S X 10 100 130\n[VALVES]\nFC X J44 80 FCV 3\nTC J00 J33 50 TCV 40\n"
    ),
    "second PRV": grid_text(
        more=SECOND_SOURCE.format(80) + "[JUNCTIONS]\nX 0\n[PIPES]\nSX S X 10 100 130\n[VALVES]\nP2 X J44 80 PRV 41\n"
    ),
    "PSV": grid_text(
        more=SECOND_SOURCE.format(0) + "[JUNCTIONS]\nX 0\n[PIPES]\nSX S X 10 100 130\n[VALVES]\nPS J44 X 80 PSV 36\n"
    ),
    "cut-off node": grid_text(more="[JUNCTIONS]\nX 0\n[PIPES]\nSHUT J44 X 10 100 130 0 Closed\n"),
}


def day_of(tmp_path, text):
    (tmp_path / "m.inp").write_text(text)
    network = read_network(tmp_path / "m.inp")
    sensors = [PlacedSensor(node, "pressure", network.node(node)) for node in ("J04", "J32")]
    return grid_scenario(network), [*sensors, PlacedSensor("Q", "flow", network.link("H11"), sign=-1)]


def readings(scenario, sensors):
    solution = solve(scenario)
    return np.column_stack([sensor.modelled(solution) for sensor in sensors])


def assert_close(analytic, numeric, case):
    # Between laminar and turbulent flow, as at night, EPANET interpolates and we do not.
    share = 0.1 if case == "Darcy-Weisbach" else 0.03
    assert np.abs(numeric).max() > 1e-4
    assert np.all(np.abs(analytic - numeric).max(axis=0) <= share * np.abs(numeric).max(axis=0) + 1e-5)


@pytest.mark.parametrize("case", CASES)
def test_roughness_and_minor_loss(tmp_path, case):
    scenario, sensors = day_of(tmp_path, CASES[case])
    network, solution = scenario.network, solve(scenario)
    slopes, link = link_slopes(solution), np.array(network.link_ids) == "H01"
    chosen = np.char.startswith(network.link_ids, "V")
    causes = np.stack([slopes.by_roughness * chosen, slopes.by_minor_loss * link], axis=1)
    found = hourly_sensitivities(
        Linearised(solution, slopes.conductance, []),
        sensors,
        lambda step, by_cause: causes[step] @ by_cause[: len(link)],
    )
    up, down = (readings(replace(scenario, roughness_factor=np.exp(x * chosen)), sensors) for x in (0.005, -0.005))
    assert_close(found[:, :, 0], (up - down) / 0.01, case)
    partly_closed = readings(replace(scenario, extra_minor_loss=0.3 * link), sensors)
    assert_close(found[:, :, 1], (partly_closed - readings(scenario, sensors)) / 0.3, case)


@pytest.mark.parametrize("metered", [False, True])
@pytest.mark.parametrize("case", ["Hazen-Williams", "tank", "second PRV"])
def test_an_outflow_at_a_node(tmp_path, case, metered):
    scenario, sensors = day_of(tmp_path, CASES[case])
    network, solution = scenario.network, solve(scenario)
    zone = np.char.startswith(network.node_ids, "J") * metered
    linearised = Linearised(solution, link_slopes(solution).conductance, [], zone - 1)
    drawn = scenario.with_demand_scaled(1 - 0.02 * zone / scenario.reference_m3_per_h.sum(axis=1, keepdims=True))
    numeric = (readings(drawn.with_demand("J14", 0.02), sensors) - readings(scenario, sensors)) / 0.02
    found = hourly_sensitivities(linearised, sensors, lambda _, by_cause: by_cause[linearised.node_causes])
    assert_close(found[:, :, network.node("J14")], numeric, case)


def test_a_logger_that_drives_from_afar_holds_its_own_head(tmp_path):
    scenario, sensors = day_of(tmp_path, grid_text())
    network = scenario.network
    driver = PlacedSensor("P", "pressure", network.node("J00"), drives="valve", driven="PRV")
    solution = solve(replace(scenario, settings={"PRV": Schedule.of([50.0] * 12 + [np.nan] * 12)}))
    linearised = Linearised(solution, link_slopes(solution).conductance, [driver])
    found = hourly_sensitivities(
        linearised, sensors[:1], lambda _, by_cause: by_cause[[network.link("IN"), len(network.link_ids)]]
    )[:, 0]
    # While it has readings, a loss above it is made up by the valve, and the district follows it metre for metre.
    assert found == pytest.approx(np.repeat([[0, 1], [-1, 0]], 12, axis=0), abs=1e-4)


@pytest.mark.parametrize("case", ["Hazen-Williams", "Darcy-Weisbach", "Manning"])
def test_friction_is_epanets(tmp_path, case):
    scenario, _ = day_of(tmp_path, CASES[case])
    network, solution = scenario.network, solve(scenario)
    link = network.link("IN")
    drop_m = solution.head_m[8, network.start_node[link]] - solution.head_m[8, network.end_node[link]]
    assert friction(network, network.roughness, solution.flow_m3_per_h)[0][8, link] == pytest.approx(drop_m, rel=0.01)
