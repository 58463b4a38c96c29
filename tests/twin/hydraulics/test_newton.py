import numpy as np
import pytest

from tests.epanet_models import inp
from twin.hydraulics.demand import LAWS, Demand, DemandCurve
from twin.hydraulics.inp import model_text
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network_reader import parse_network
from twin.hydraulics.newton import error_ratio
from twin.hydraulics.outflow import Damper, Outflow
from twin.hydraulics.scenario import Scenario


@pytest.mark.parametrize(
    ("errors", "ratio"),
    [
        ([0.005, 0.0], 0.5),  # 1,000 m3/h allow 0.01 m3/h in all
        ([0.02, 0.0], 2.0),
        ([0.0, 0.001], 0.1),  # the small node is just at its own 0.1%
        ([0.0, 0.002], 10.0),  # it is 0.001 m3/h beyond that, which is ten times its slack of 0.0001
    ],
)
def test_errors_are_judged_in_total_and_at_each_node(errors, ratio):
    assert error_ratio(np.array(errors), np.array([999.0, 1.0])) == pytest.approx(ratio, rel=1e-3)


def test_a_network_with_no_outflow_can_converge():
    assert error_ratio(np.zeros(2), np.zeros(2)) == 0


def outflow(curve):
    """A takes 8 m3/h and leaks 0.5·√p. B injects 3 m3/h."""
    text = inp(junctions="A 0 0|B 0 0", reservoirs="R 50", pipes="1 R A 100 100 120|2 A B 100 100 120")
    demands, leaks = (Demand(curve, np.array([[8.0, -3, 0]])),), (Leak(np.array([0.5, 0, 0]), 0.5),)
    return Outflow(Scenario(parse_network(model_text(text, "model.inp")), 0, 3600, demands, leaks))


def test_the_outflow_and_its_slope_by_hand():
    laws = outflow(DemandCurve("wagner", 0, 64))
    point = laws.point(np.full(3, 16.0))  # f = 8·√(p/64) + 0.5·√p = 1.5·√p
    demand, leakage = laws.flows(point, 0)
    assert (demand.tolist(), leakage.tolist()) == ([4, -3, 0], [2, 0, 0])
    assert laws.slope(point, 0) == pytest.approx([0.75 / 4, 0, 0])


@pytest.mark.parametrize("law", LAWS)
def test_the_slope_is_the_derivative_of_the_outflow(law):
    laws = outflow(DemandCurve(law))
    for pressure_m in np.random.default_rng(1).uniform(-10, 80, (20, 3)):
        above, below = (sum(laws.flows(laws.point(pressure_m + step), 0)) for step in (1e-5, -1e-5))
        assert laws.slope(laws.point(pressure_m), 0) == pytest.approx((above - below) / 2e-5, abs=1e-5)


def moves(*pairs):
    damper = Damper(steep_from_m=np.array([0.0]), steep_to_m=np.array([30.0]), cap_m=np.array([8.0]))
    return [damper.toward(np.array([float(old)]), np.array([float(new)]))[0] for old, new in pairs]


@pytest.mark.parametrize(
    ("old", "new", "reached"), [(10, 15, 15), (10, 90, 18), (60, -50, 22), (-40, 90, 8), (25, 90, 90), (90, 40, 40)]
)
def test_only_the_part_of_a_move_in_the_steep_range_is_capped(old, new, reached):
    assert moves((old, new)) == [reached]


def test_the_cap_halves_at_a_turn_and_then_grows_back():
    assert moves((10, 90), (18, -50), (14, -50)) == pytest.approx([18, 18 - 4, 14 - 4 * 1.3])
