"""The worked examples of García Alcaraz (2006). In their files, hour h has a load of 30% + 10%·h."""

import pytest
from pytest import approx

from tests.pipeline.studies.asking import ask, column, written
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import solve
from twin.studies.day import model_day
from twin.studies.edits import with_new_valve

SET_POINTS_M = [34.18, 34.31, 34.45, 34.64, 34.85, 35.09, 36.22, 37.57, 39.05, 40.66, 42.38]
STATION = ("--hour", 7, "--flow", 108, "--service-pressure", 30)


@pytest.fixture
def example(shared_data, tmp_path):
    def copied(case, *replacements):
        (path,) = (shared_data / "worked-examples").glob(f"{case}*")
        text = path.read_text(encoding="utf-8")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        return written(tmp_path, text)

    return copied


@pytest.fixture
def two_pumps_at_full_load(example):
    return example("c10", ("200 0.05 0 Closed", "200 0.05 0 Open"))


def test_set_point_curve_and_its_moving_critical_node(example):
    staging = ask("pumps", example("c06"), *STATION)["staging"]
    assert column(staging, "set_point_m") == approx(SET_POINTS_M, abs=0.015)
    assert column(staging, "critical_node") == ["11"] * 6 + ["10"] * 5


def test_root_finding_on_a_new_valve_gives_the_same_curve(example):
    model = example("c02", ("\n1 70\n", "\n1 110\n"))
    ideal = ask("pressure", model, "--new-valve", 1, "--service-pressure", 30)[-1]["settings"]["1"]
    by_hour = sorted(ideal["ideal_curve"], key=lambda point: point["start"])
    scenario, valve = with_new_valve(model_day(read_network(model)), "1", forward=True)
    day = solve(scenario.with_setting(valve, column(by_hour, "setting_m")))
    assert day.pressure_m[:11, scenario.network.node("17")] == approx(SET_POINTS_M, abs=0.02)
    assert ideal["critical_nodes"] == ["11", "10"]


def test_duty_point(example):
    assert ask("pumps", example("c06"), *STATION)["duty"]["head_m"] == approx(36.56, abs=0.01)
    planned = ask("pumps", example("c01"), "--node", 17, "--hour", 7, "--flow", 108)
    assert planned["duty"]["head_m"] == approx(36.56, abs=0.01)


def test_where_the_catalogue_pump_runs(example):
    duty = ask("pumps", example("c03"), "--hour", 0)["duty"]
    assert (duty["flow_m3_per_h"] / 3.6, duty["head_m"]) == approx((30.50, 36.86), abs=0.01)


def test_staging_in_the_twin(example):
    staging = ask("pumps", example("c06"), *STATION)["staging"]
    assert column(staging, "pumps_needed") == [0, 0, 0, 0, 1, 1, 2, 2, None, None, None]
    assert staging[7]["lowest_pressures_m"] == approx([14.21, 25.66, 30.28, 32.36], abs=0.01)


def test_staging_by_the_design_curve(example):
    staging = ask("pumps", example("c06", ("2 0 48", "2 0 46"), ("2 13 43", "2 13 42.38")), *STATION)["staging"]
    assert column(staging, "pumps_by_curve")[:10] == [1, 1, 1, 1, 2, 2, 2, 2, 3, 3]


def test_outage_and_reinforcement(two_pumps_at_full_load, tmp_path):
    outage = "[[close]]\nlinks = [4]\n"
    found = ask("scenario", two_pumps_at_full_load, written(tmp_path, outage, "s.toml"), "--service-pressure", 15)
    assert found["real_day"]["lowest_pressure_m"] == approx(30.28, abs=0.01)
    assert found["scenario"]["lowest_pressure_m"] == approx(17.14, abs=0.05)
    closures = ask("criticality", two_pumps_at_full_load, "--service-pressure", 15, "--hour", 0)["pipes"]
    assert next(row for row in closures if row["pipe"] == "4")["lowest_pressure_m"] == approx(17.14, abs=0.05)
    enlarged = written(tmp_path, outage + "[[resize]]\nlinks = [5, 6]\ndiameter_mm = 150\n", "s.toml")
    found = ask("scenario", two_pumps_at_full_load, enlarged, "--service-pressure", 15)
    assert 24 < found["scenario"]["lowest_pressure_m"] < 24.2


def test_fire_flow_with_a_hydrant_along_a_pipe(two_pumps_at_full_load):
    rows = ask("fire", two_pumps_at_full_load, "--hydrant", 5, "--hydrant", "6@300", "--flow", 8.33 * 3.6)
    assert column(rows, "pressure_m") == approx([15.50, 15.60], abs=0.05)
    assert column(rows, "passes") == [True, True]


def test_valves_on_a_loop_leave_the_nodes_beside_them_their_pressure(example):
    rows = ask("pressure", example("c09"), "--valve", 30, "--valve", 31, "--service-pressure", 30)
    assert column(rows, "consumption_saved_m3") == approx([0] * 4, abs=0.05)


def test_rising_main(tmp_path):
    # The source gives no roughness, lift or efficiency: these were fitted to its heads and powers, and the price to
    # its energy bill. So this tests the choice; the cost formulas are tested on their own.
    prices = {500: 115.85, 600: 133.06, 700: 141.89, 800: 187.31, 900: 216.5, 1000: 244.3, 1100: 286.48, 1200: 335.58}
    text = (
        "flow_m3_per_h = 1870.236\nlength_m = 5050.72\nlift_m = 80.8\nroughness_mm = 0.011\nefficiency_pct = 65\n"
        "hours_per_day = 20\nenergy_price_per_kwh = 0.06697\nstorage_cost = 32351.72\n"
    ) + "".join(f"[[pipe]]\ndiameter_mm = {size}\nprice_per_m = {price}\n" for size, price in prices.items())
    found = ask("rising-main", written(tmp_path, text, "main.toml"))
    assert found["diameter_mm"] == 700
    totals = [120.12, 99.19, 91.71, 91.91, 92.66, 94.03, 97.03, 100.70]
    assert column(found["pipes"], "cost_per_m_year") == approx(totals, rel=0.003)
    assert column(found["pipes"], "velocity_in_range") == [False] + [True] * 6 + [False]


@pytest.mark.parametrize(
    ("flow_l_per_s", "head_m", "length_m", "wall_mm", "fast", "surge_m"),
    [(1299, 88, 5050.72, 32, False, 159.5), (748.05, 113.94, 5221.8, 36, True, 121.9)],
)
def test_surge_as_corrected(flow_l_per_s, head_m, length_m, wall_mm, fast, surge_m):
    # The walls are those that give the stated wave speeds, 1238 and 1255 m/s.
    main = ("--length", length_m, "--diameter", 1000, "--wall", wall_mm, "--material", "steel")
    found = ask("surge", "--flow", flow_l_per_s * 3.6, "--head", head_m, *main)
    assert (found["fast_stop"], found["surge_m"]) == (fast, approx(surge_m, abs=0.1))
    assert found["highest_head_m"] == approx(head_m + surge_m, abs=0.1)
