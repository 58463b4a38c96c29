from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import ttest_ind

from tests.pipeline.studies.asking import STREET, written
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import Solver
from twin.studies.controllers import Needs, fit_schedule, fit_to_flow
from twin.studies.day import hour_state, model_day
from twin.studies.energy import power_kw
from twin.studies.in_service import burst_change, change_of_mean, dependence, leakage_change, with_day_factor_error
from twin.studies.pressure import lowest_sufficient
from twin.studies.rising_main import annuity, yearly_cost
from twin.studies.zone_pressure import MEAN_LOSS_SHARE, best_average, fitted_loss_m, sensitive_nodes


def random_needs(seed, hours):
    rng = np.random.default_rng(seed)
    return Needs(np.arange(hours) * 3600, *rng.uniform([[0], [20], [0.1]], [[90], [45], [1]], (3, hours)))


@given(st.integers(0, 10_000), st.integers(1, 4))
def test_a_schedule_is_the_best_of_all_that_could_be_tried(seed, periods):
    needs = random_needs(seed, 9)
    found_m = fit_schedule(needs, periods).at(needs.times_s)

    def cost(starts):
        period = (np.searchsorted(starts, range(9), "right") - 1) % periods
        return sum(needs.setting_m[period == n].max() * needs.cost_m3_per_m[period == n].sum() for n in range(periods))

    assert (found_m >= needs.setting_m).all()
    assert found_m @ needs.cost_m3_per_m == approx(min(map(cost, combinations(range(9), periods))))


@given(st.integers(0, 10_000), st.sampled_from(["curve", "power", "pilots"]))
def test_flow_control_rises_meets_every_need_and_beats_a_fixed_setting(seed, kind):
    needs = random_needs(seed, 24)
    controller = fit_to_flow(needs, kind)
    settings_m = controller(needs.flow_m3_per_h)
    assert (settings_m >= needs.setting_m - 1e-6).all()
    assert (np.diff(controller(np.arange(120.0))) >= -1e-9).all()
    assert (needs.setting_m.max() - settings_m) @ needs.cost_m3_per_m >= -1e-6


@pytest.mark.parametrize(("exponent", "cut_pct"), [(0.5, 5.13), (1, 10), (1.5, 14.62)])
def test_leakage_from_30_to_27_m(exponent, cut_pct):
    assert -100 * leakage_change(30, 27, exponent) == approx(cut_pct, abs=0.005)


def test_bursts_fall_about_1_4_times_the_cut():
    assert burst_change(50, 45, 0.5) == approx(-0.14, abs=0.005)


def test_limits_are_welchs():
    rng = np.random.default_rng(2)
    before, after = rng.normal(100, 5, 7), rng.normal(80, 2, 4)
    change = change_of_mean(before, after)
    assert (change.change - change.limit95, change.change + change.limit95) == approx(
        tuple(ttest_ind(after, before, equal_var=False).confidence_interval())
    )


def test_published_costs_of_a_rising_main():
    prices = [115.85, 133.06, 141.89, 187.31, 216.5, 244.3, 286.48, 335.58]
    powers_kw = [966.92, 770.88, 698.82, 668.19, 653.89, 646.05, 642.21, 639.37]
    bills = [1295.14, 1032.55, 936.04, 895.01, 875.85, 865.35, 860.21, 856.4]
    totals = [
        sum(yearly_cost(5050.72, price, 32351.72, 720 * kw, bill, 0.04, 30))
        for price, kw, bill in zip(prices, powers_kw, bills, strict=True)
    ]
    assert totals == approx([120.12, 99.19, 91.71, 91.91, 92.66, 94.03, 97.03, 100.70], abs=0.01)
    assert (annuity(0.04, 30), annuity(0, 20)) == approx((0.05783, 0.05), abs=1e-5)


def test_the_mean_point_of_an_evenly_drawn_main():
    loss = np.cumsum(np.linspace(1, 0, 5000) ** 1.852)
    assert loss.mean() / loss[-1] == approx(MEAN_LOSS_SHARE, abs=1e-3)


def test_head_loss_is_found_whatever_the_loggers_heights():
    flow = np.linspace(5, 40, 24)
    loss_m = 0.004 * flow**1.852
    assert fitted_loss_m(50 + 0 * flow, 63 - loss_m, flow) == approx(loss_m)
    assert fitted_loss_m(50 + 0 * flow, 63 + loss_m, flow) is None


def test_the_best_average_has_the_shape_of_the_mean():
    swing = np.sin(np.arange(24.0))
    assert set(
        best_average({"a": 50 + swing, "b": 30 + 7 * swing, "c": 20 - swing}, 40 + 4 * swing, np.arange(24) == 3)
    ) == {"a", "b"}


def test_each_branch_needs_a_logger_of_its_own(tmp_path):
    branch = "[JUNCTIONS]\nC 20 10 DAY\n[PIPES]\nPC OUT C 1000 100 130\n"
    network = read_network(written(tmp_path, STREET + branch))
    with Solver(network) as solver:
        state = solver.solve(model_day(network).window(0))
        chosen = sensitive_nodes(solver, state, np.flatnonzero(network.is_junction), 5)
    assert [network.node_ids[node] in names for (node, _), names in zip(chosen, ("AB", "C"), strict=True)] == [True] * 2
    assert [share for _, share in chosen] == approx([2 / 3, 1])


def test_an_hour_on_its_own_is_as_it_was_in_the_day(shared_data):
    network = read_network(shared_data / "networks/Net1.inp")
    with Solver(network) as solver:
        day = solver.solve(model_day(network))
        heads_m = [solver.solve(hour_state(solver, day, hour)).head_m[0] for hour in range(24)]
    assert len(set(day.status[:, network.link("9")])) == 2
    assert np.array(heads_m) == approx(day.head_m[day.first_steps()], abs=0.01)


@given(st.lists(st.floats(-10, 110), min_size=1, max_size=24))
def test_bisection_errs_on_the_safe_side_and_keeps_to_its_range(needs):
    needs_m = np.array(needs)
    found_m = lowest_sufficient(lambda trial_m: trial_m >= needs_m, np.zeros(len(needs)), np.full(len(needs), 100.0))
    assert found_m == approx(needs_m.clip(0, 100), abs=0.004)
    assert (found_m >= needs_m)[(needs_m > 0.004) & (needs_m <= 100)].all()


def test_100_litres_a_second_lifted_50_m_at_75_pct_take_65_4_kw():
    assert power_kw(360.0, 50.0, 0.75) == approx(65.4)


def test_droop_is_the_slope_of_the_error_against_flow():
    flow = np.array([10.0, 20, np.nan, 30, 40])
    assert dependence(np.array([0.5, 0, 9, -0.5, -1]), flow) == approx((-1, -0.05))
    assert np.isnan(dependence(np.zeros(5), flow)).all()


def test_the_day_factor_s_error_covers_a_large_saving():
    """Night leakage falls from 5 to 1 m3/h. The factor is taken as 24 h, and is truly 20.4 h on both sides."""
    found = with_day_factor_error(change_of_mean(np.full(7, 5 * 24.0), np.full(7, 24.0)), 0.2)
    assert abs(found.change + 4 * 20.4) < found.limit95 == approx(0.2 * (96**2 + 24**2) ** 0.5)
