"""The fit on a district whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.calibration_sites import LOGGERS, PARTLY_CLOSED, SHAPE, TRUE_FACTOR, grid_scenario, grid_text, made_true
from twin.calibration.criteria import AWWA, error_ratio, flow_error_pct, grade
from twin.calibration.fit import fit
from twin.calibration.problem import Observed, Problem
from twin.calibration.robust import weigh
from twin.calibration.roughness import roughness_groups
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import Schedule
from twin.hydraulics.solver import Solver
from twin.network.sensors import PlacedSensor


def network_of(tmp_path, text):
    (tmp_path / "m.inp").write_text(text)
    return read_network(tmp_path / "m.inp")


def fitted(tmp_path, faults=None, loss=300.0, text=None, factor=TRUE_FACTOR, demand=1.0, driven=True, setting_m=50):
    """`faults` are added to the loggers' readings. The driver P reads `setting_m` where the truth is 50."""
    network = network_of(tmp_path, text or grid_text())
    model = grid_scenario(network).with_demand_scaled(demand)
    sensors = [PlacedSensor(tag, "pressure", network.node(node)) for tag, node in LOGGERS.items()]
    nodes = [sensor.index for sensor in sensors]
    drivers = [PlacedSensor("P", "pressure", network.node("DOWN"), drives="valve", driven="PRV")] * driven
    with Solver(network) as solver:
        measured = solver.solve(made_true(model, loss, factor)).head_m[:, nodes]
        measured += np.random.default_rng(0).normal(0, 0.02, measured.shape)
        for tag, fault_m in (faults or {}).items():
            measured[:, list(LOGGERS).index(tag)] += fault_m

        def observe(calibration, _):
            factors, losses = calibration.link_arrays(network)
            scenario = model.with_setting("PRV", setting_m - calibration.offset_m.get("P", 0))
            solution = solver.solve(replace(scenario, roughness_factor=factors, extra_minor_loss=losses))
            return Observed(solution, solution.head_m[:, nodes] - measured)

        used, free = np.ones(len(sensors), bool), np.ones(len(drivers), bool)
        groups = roughness_groups(network)
        return fit(Problem(network, groups, sensors, drivers, 0.03 * used, observe, [0], used, free), [0])


def refitted(tmp_path, true, text=None, metered=False):
    """The fit of a grid with no driver. `true` turns the rough grid's day into the true one."""
    network = network_of(tmp_path, text or grid_text())
    model, hours = grid_scenario(network), np.arange(24)
    sensors = [PlacedSensor(tag, "pressure", network.node(node)) for tag, node in LOGGERS.items()]
    nodes, zones = [sensor.index for sensor in sensors], network.is_junction - 1 if metered else None
    with Solver(network) as solver:
        truth = solver.solve(true(made_true(model, loss=0)))
        measured = truth.head_m[:, nodes] + np.random.default_rng(0).normal(0, 0.02, (24, len(nodes)))

        def observe(calibration, _):
            factors, losses = calibration.link_arrays(network)
            day = with_shares(model, calibration.node_arrays(network, hours)[0])
            settings = calibration.link_settings(network)
            for valve, points in calibration.prv_curve.items():
                by_flow_m = np.interp(model.reference_m3_per_h.sum(axis=1), *np.transpose(points))
                settings[valve] = Schedule.of(by_flow_m + calibration.prv_shift_m.get(valve, 0))
            solution = solver.solve(replace(day, settings=settings, roughness_factor=factors, extra_minor_loss=losses))
            return Observed(solution, solution.head_m[:, nodes] - measured, zones)

        used = np.ones(len(sensors), bool)
        problem = Problem(network, roughness_groups(network), sensors, [], 0.03 * used, observe, [0], used, used[:0])
        result = fit(problem, [0])
    return result, np.sqrt(np.mean((result.state.observed[0].solution.head_m - truth.head_m) ** 2))


def with_shares(scenario, factors):
    use = scenario.reference_m3_per_h
    return scenario.with_demand_scaled(factors * (use.sum(axis=1) / (use * factors).sum(axis=1))[:, None])


def of(result, kind):
    return {finding.subject: finding for finding in result.findings if finding.kind == kind}


def assert_truth_found(result):
    assert result.calibration.extra_minor_loss == pytest.approx({PARTLY_CLOSED: 300}, rel=0.2)
    assert result.calibration.roughness_factor["H22"] == pytest.approx(TRUE_FACTOR, abs=0.04)


def test_the_truth_is_found_and_lies_in_its_intervals(tmp_path):
    result = fitted(tmp_path)
    assert_truth_found(result)
    assert not result.calibration.offset_m
    assert all(f.low < TRUE_FACTOR < f.high for f in of(result, "roughness_factor").values())
    assert of(result, "throttle")[PARTLY_CLOSED].low < 300 < of(result, "throttle")[PARTLY_CLOSED].high


@pytest.mark.parametrize(("headloss", "roughness", "factor"), [("H-W", 130, 0.7), ("D-W", 0.1, 20), ("C-M", 0.01, 1.4)])
def test_roughness_alone_names_no_partly_closed_valve(tmp_path, headloss, roughness, factor):
    result = fitted(tmp_path, loss=0, text=grid_text(headloss, roughness), factor=factor)
    assert not result.calibration.extra_minor_loss
    assert result.calibration.roughness_factor["V00"] == pytest.approx(factor, rel=0.1)


def test_a_shut_valve_is_found(tmp_path):
    result = fitted(tmp_path, loss=1e9)
    assert result.calibration.extra_minor_loss[PARTLY_CLOSED] > 1e5
    assert of(result, "link_status")[PARTLY_CLOSED].value == 0


@pytest.mark.parametrize(
    ("fault_m", "reason"),
    [
        (20.0, "reads 20.0 m above"),
        (-20.0, "reads 20.0 m below"),
        (np.random.default_rng(1).normal(0, 3, 24), "strays"),
        (np.linspace(-4, 4, 24), "strays"),
        (4 * np.roll(SHAPE, 6), "strays"),
    ],
    ids=["high", "low", "noisy", "drifting", "wrong clock"],
)
def test_a_faulty_logger_is_left_out_and_does_not_drag_the_fit(tmp_path, fault_m, reason):
    result = fitted(tmp_path, {"B": fault_m})
    assert_truth_found(result)
    assert list(of(result, "excluded_sensor")) == ["B"]
    assert reason in of(result, "excluded_sensor")["B"].note
    assert not result.calibration.offset_m


def test_offsets_are_fitted_through_wild_hours(tmp_path):
    result = fitted(tmp_path, {"B": 2.0, "C": -0.8, "E": -30.0 * (np.arange(24) % 11 == 3)})
    assert_truth_found(result)
    assert result.calibration.offset_m == pytest.approx({"B": 2.0, "C": -0.8}, abs=0.05)


def test_an_offset_that_a_zone_shares_is_its_drivers(tmp_path):
    result = fitted(tmp_path, {"B": 1.0}, setting_m=53)
    assert_truth_found(result)
    assert result.calibration.offset_m == pytest.approx({"P": 3.0, "B": 1.0}, abs=0.05)


def test_a_wrong_setting_in_the_model_is_not_hidden_in_offsets(tmp_path):
    result = fitted(tmp_path, driven=False, setting_m=53)
    assert not result.calibration.offset_m
    assert all("valve setting" in finding.note for finding in of(result, "offset_m").values())
    assert len(of(result, "offset_m")) == len(LOGGERS)


@pytest.mark.parametrize(
    ("setting_m", "words"),
    [
        (np.full(24, 46.0), "the model has 50.0 m"),
        (44 + 5 * SHAPE, "follows its flow"),
        (np.where((np.arange(24) + 1) % 24 < 7, 42.0, 50.0), "8.0 m lower from 23:00 to 06:00"),
    ],
    ids=["fixed", "by flow", "by the clock"],
)
def test_a_prv_that_no_logger_drives_is_fitted(tmp_path, setting_m, words):
    result, error_m = refitted(tmp_path, lambda day: day.with_setting("PRV", setting_m))
    found = of(result, "valve_setting_m")["PRV"]
    assert found.low < setting_m.mean() < found.high
    assert words in found.note
    assert error_m < 0.2
    assert not result.calibration.offset_m
    assert not result.calibration.extra_minor_loss


@pytest.mark.parametrize(
    "link", ["[PIPES]\nX DOWN J40 600 80 130 0 Closed\n", "[VALVES]\nX DOWN J40 40 TCV 5000\n"], ids=["closed", "TCV"]
)
def test_a_link_that_is_open_unlike_the_model_is_found(tmp_path, link):
    result, error_m = refitted(tmp_path, lambda day: day.with_setting("X", 5.0), grid_text(more=link))
    assert result.calibration.link_status == {"X": "open"}
    assert of(result, "link_status")["X"].value == 1
    assert not of(result, "throttle")
    assert error_m < 0.1


@pytest.mark.parametrize(
    "by_street",
    [
        [0, 0.25, 0.5, 0.75, 1],
        pytest.param([0, 0, 0, 1, 1], marks=pytest.mark.xfail(strict=True, reason="a sharp edge looks like a valve")),
    ],
    ids=["gradual", "sharp"],
)
def test_demand_that_lies_elsewhere_is_found_and_blamed_on_no_logger(tmp_path, by_street):
    def true(day):
        """The farthest street uses over twice the share of the first, and more still at night."""
        far = [by_street[int(name[1])] if name.startswith("J") else 0 for name in day.network.node_ids]
        return with_shares(day, 1 + np.outer(1.3 + 0.5 * np.cos(np.arange(24) * np.pi / 12), far))

    result, error_m = refitted(tmp_path, true, metered=True)
    factors = {name: np.mean(hourly) for name, hourly in result.calibration.demand_factor.items()}
    assert min(factors[f"around {tag}"] for tag in "CD") > max(factors[f"around {tag}"] for tag in "AE")
    assert error_m < 0.1
    assert not result.calibration.offset_m
    assert not result.calibration.extra_minor_loss


def test_loggers_that_agree_against_the_twin_are_not_left_out(tmp_path):
    swing_m = np.random.default_rng(1).normal(0, 3, 24)
    assert not of(fitted(tmp_path, {"A": swing_m, "E": swing_m}), "excluded_sensor")


def test_with_little_head_loss_roughness_is_said_to_be_undetermined(tmp_path):
    result = fitted(tmp_path, loss=0, demand=0.02)
    assert all("not determined" in finding.note for finding in of(result, "roughness_factor").values())
    assert all(f.low < TRUE_FACTOR < 1 < f.high for f in of(result, "roughness_factor").values())


def test_pipes_are_grouped_by_material_and_diameter(tmp_path):
    network = network_of(tmp_path, grid_text(more="[TAGS]\nLINK H00 CI_1962\nLINK H01 CI_1974\nLINK H10 CI\n"))
    groups = roughness_groups(network)
    assert groups.names == ("CI, 80 mm", "CI, 100 mm", "untagged, 80 mm", "untagged, 100 to 150 mm", "untagged, 200 mm")
    assert groups.of_link[[network.link(link) for link in ("H00", "H01", "H10", "PRV")]].tolist() == [1, 1, 0, -1]


@given(st.floats(5, 1e6), st.integers(0, 23))
def test_a_wild_hour_pulls_no_harder_than_an_ordinary_one(wild_m, hour):
    residuals = np.random.default_rng(0).normal(0, 0.2, (24, 1))
    residuals[hour] = wild_m
    pull = np.abs(weigh(residuals, np.array([0.03])).weights * residuals)
    assert pull[hour] < np.median(pull)


def test_awwa_criteria():
    errors_m = np.array([0.0] * 7 + [1.4, -1.4, 3.0, np.nan])
    assert [grade(criterion, errors_m, np.nan).met for criterion in AWWA] == [True, True, True]
    assert [grade(criterion, errors_m, 4.0).met for criterion in AWWA] == [True, True, False]
    assert [grade(criterion, 1.2 * errors_m, np.nan).met for criterion in AWWA] == [False, False, True]
    assert not grade(AWWA[0], np.array([np.nan]), np.nan).met
    # The second meter's flow reverses: it misses 3 in 20.
    assert flow_error_pct(np.array([[1, 2.0], [np.nan, -1]]), np.array([[100, 10.0], [5, -10]])) == pytest.approx(15)
    assert error_ratio(np.array([[1, 400.0]]), np.array([[4, 400.0]]), np.zeros(2)) == pytest.approx(0.5)
