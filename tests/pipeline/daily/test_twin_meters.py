"""Loading from every flow meter, on days that plain EPANET made with other demands than the model's."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.daily.twin_day import GroupTwin
from tests.epanet_models import plain_epanet, write_inp
from tests.twin_sites import SHAPE, day_inputs, district_day, fit, lay_out, load, sensor, wide
from twin.hydraulics.solver import solve
from twin.loading.adjustments import Calibration

# R - IN - A - B - V(PRV) - X - Y - Z. A second source feeds Y through the boundary valve BV, at 6 m3/h.
MODEL = {
    "junctions": "A 20 10 day|B 20 40 day|X 10|Y 10 3 day|Z 8 3 day|N 20",
    "reservoirs": "R 80|S 90",
    "pipes": "IN R A 100 250 120|AB A B 1500 150 120|XY X Y 300 100 120|YZ Y Z 400 80 120|SN S N 100 150 120",
    "valves": "V B X 100 PRV 35|BV N Y 100 FCV 6",
    "patterns": "day " + " ".join(map(str, SHAPE)),
    "options": "ACCURACY 0.00001|EMITTER EXPONENT 1.15",
    "times": "DURATION 23",
}
TRUTH = MODEL | {"junctions": "A 20 8 day|B 20 32 day|X 10|Y 10 9 day|Z 8 9 day|N 20"}
NODES, ZONE = list("ABXYZ"), list("XYZ")
EDGE = sensor("Q", link="IN") + sensor("QB", link="BV", drives="BV") + sensor("P", "pressure", node="Z")
DISTRICT = '[district.town]\ninflows = ["Q", "QB"]\n'


def outflow(twin):
    return sum(wide(twin, f"{part}_m3_per_h") for part in ("metered", "unmetered", "leakage"))


def errors_m(twin, run, nodes=NODES):
    return np.abs(wide(twin, "pressure_m")[nodes].to_numpy() - run.pressure[nodes].to_numpy()).max(axis=1)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    run = plain_epanet(write_inp(folder, "truth.inp", **TRUTH))
    _, layout = lay_out(folder, EDGE + sensor("QV", link="V") + DISTRICT, MODEL)
    measured = {"Q": run.flow["IN"], "QB": run.flow["BV"], "QV": run.flow["V"], "P": run.pressure["Z"]}
    measured = {tag: values.to_numpy() for tag, values in measured.items()}
    with GroupTwin(layout, layout.groups[0]) as twin:

        def loaded(losses_m3=0.0, calibration=None, **changes):
            readings = {tag: values for tag, values in (measured | changes).items() if values is not None}
            day = district_day(readings["Q"] + readings["QB"], losses_m3)
            return twin.load(day_inputs({"town": day}, readings), calibration)

        yield SimpleNamespace(run=run, loaded=loaded, **measured)


def test_a_zone_takes_what_its_meters_say(town):
    twin = town.loaded()
    assert errors_m(twin, town.run).max() < 0.01
    assert fit(twin)["role"].to_dict() == {"Q": "boundary", "QB": "boundary", "QV": "boundary", "P": "check"}
    assert twin.notes == []


def test_without_the_meter_a_zone_still_takes_what_is_forced_into_it(town):
    twin = town.loaded(QV=None)
    assert twin.modelled["QB"] == pytest.approx(town.QB)
    assert wide(twin, "pressure_m")["X"].to_numpy() == pytest.approx(35, abs=0.01)
    assert twin.loading.solution.solves == 24
    assert "more entered through 'BV' than the model lets the zone behind it use" in twin.notes[0]


def test_a_flow_that_no_zone_can_take_is_cut_before_solving_and_marked(tmp_path):
    site, layout = lay_out(tmp_path, EDGE + DISTRICT, MODEL)
    forced = np.where(np.arange(24) == 3, 90.0, 1.0)
    twin = load(site, layout, day_inputs({"town": district_day(50 * SHAPE)}, {"QB": forced}))
    assert twin.loading.solution.solves == 24
    assert wide(twin, "pressure_m")["X"].to_numpy() == pytest.approx(35, abs=0.01)
    assert (
        np.flatnonzero(twin.loading.failed_hours).tolist()
        == np.flatnonzero(np.isnan(twin.modelled["P"])).tolist()
        == [3]
    )
    assert "In 1 hour 'BV' could not follow the sensor 'QB'" in twin.notes[0]


def test_a_prv_whose_flow_is_driven_too_still_holds_its_zone(town, tmp_path):
    site, layout = lay_out(tmp_path, EDGE + sensor("QV", link="V", drives="V") + DISTRICT, MODEL)
    readings = {"Q": town.Q, "QB": town.QB, "QV": town.QV}
    twin = load(site, layout, day_inputs({"town": district_day(town.Q + town.QB)}, readings))
    assert errors_m(twin, town.run).max() < 0.01
    assert twin.notes == []


def test_hours_with_no_value_take_the_shares_of_the_others(town):
    twin = town.loaded(QV=np.where(np.isin(np.arange(24), [8, 9, 13]), np.nan, town.QV))
    assert errors_m(twin, town.run).max() < 0.01
    assert "In 3 hours the meter 'QV' has no value" in twin.notes[0]


@pytest.mark.parametrize(
    ("factor", "told"),
    [
        (10.0, "by 'Q', 'QV'. 'QV' is not used on this day"),
        (-3.0, "by 'QB', 'QV'. 'QV' is not used on this day"),
        (np.where(np.arange(24) == 12, 10.0, 1.0), "In 1 hour more leaves a zone of 'town' than enters it"),
    ],
)
def test_meters_that_contradict_each_other_are_named(town, factor, told):
    twin = town.loaded(QV=factor * town.QV)
    assert told in " ".join(twin.notes)
    assert wide(twin, "pressure_m")["Z"].between(25, 38).all()


def test_a_zone_leaks_no_more_than_it_takes(town):
    # By its length of pipe the zone would leak 0.3 of 10 m3/h, but at night it takes only about 1.
    # The logger is left out, as its readings are of other flows.
    twin = town.loaded(240.0, QV=0.1 * town.QV + 0.5, QB=np.zeros(24), P=np.full(24, np.nan))
    assert outflow(twin)[ZONE].sum(axis=1).to_numpy() == pytest.approx(0.1 * town.QV + 0.5)
    assert wide(twin, "leakage_m3_per_h").sum().sum() == pytest.approx(240)
    assert wide(twin, "unmetered_m3_per_h").min().min() > -1e-9
    assert twin.notes == []


@settings(max_examples=20)
@given(st.integers(0, 999), st.floats(0, 600))
def test_outflows_add_up_whatever_the_meters_say(town, seed, losses_m3):
    random = np.random.default_rng(seed)
    inner = np.where(random.random(24) < 0.2, np.nan, random.uniform(-20, 60, 24))
    forced = random.uniform(-3, 12, 24)
    twin = town.loaded(losses_m3, QV=inner, QB=forced, P=town.P + random.normal(0, 1, 24))
    leakage = wide(twin, "leakage_m3_per_h")
    assert outflow(twin).sum(axis=1).to_numpy() == pytest.approx(town.Q + forced)
    assert leakage.sum().sum() == pytest.approx(losses_m3, abs=1e-6)
    assert min(leakage.min().min(), (outflow(twin) - leakage).min().min()) > -1e-9
    assert wide(twin, "pressure_m")["X"].max() < 35.01


def test_a_check_logger_moves_the_real_losses_but_no_pressure(town):
    def losses_m3(pressure_m):
        return 100.0 if pressure_m is None else 6 * float(pressure_m.sum() / pressure_m[2])

    true, swinging = town.loaded(losses_m3), town.loaded(losses_m3, P=town.P - 6 * SHAPE)
    assert wide(swinging, "pressure_m").equals(wide(true, "pressure_m"))
    leaked_m3 = [wide(twin, "leakage_m3_per_h").sum().sum() for twin in (true, swinging)]
    assert leaked_m3 == pytest.approx([losses_m3(twin.zone_pressure_m["town"]) for twin in (true, swinging)])
    assert leaked_m3[1] < 0.98 * leaked_m3[0]
    assert solve(swinging.scenario).head_m == pytest.approx(swinging.loading.solution.head_m, abs=0.02)


def test_calibrated_demands_and_leaks_act_within_their_zone(town):
    groups = {"far": ["Z", "gone"]}
    by_hour = Calibration(node_groups=groups, demand_factor={"far": [1.0] * 12 + [3.0] * 12})
    twin = town.loaded(calibration=by_hour)
    assert (outflow(twin)["Z"] / (town.QV + town.QB)).tolist() == pytest.approx([0.5] * 12 + [0.75] * 12)
    assert "nodes that the model no longer has: 'gone'" in twin.notes[0]
    leaks = wide(town.loaded(24.0, Calibration(node_groups=groups, leak_factor={"far": 0.0})), "leakage_m3_per_h")
    assert (leaks["Z"].sum(), leaks.sum().sum()) == pytest.approx((0, 24))


@pytest.mark.parametrize("metered", [True, False])
def test_a_prv_follows_its_calibrated_curve(town, metered):
    curve = Calibration(prv_curve={"V": [[0, 30], [40, 40]]}, prv_shift_m={"V": [0.0] * 23 + [2.0]})
    twin = town.loaded(calibration=curve, QV=town.QV if metered else None)
    expected_m = 30 + twin.modelled["QV"] / 4 + 2 * (np.arange(24) == 23)
    assert wide(twin, "pressure_m")["X"].to_numpy() == pytest.approx(expected_m, abs=0.01)


# A main with an inlet at each end. The model spreads its demand evenly, while the west truly takes more.
def _main(demands):
    return MODEL | {
        "junctions": "|".join(f"J{n} 0 {demand} day" for n, demand in enumerate(demands)),
        "reservoirs": "R 50|S 50",
        "pipes": "W R J0 600 125 120|E S J5 600 125 120|"
        + "|".join(f"P{n} J{n} J{n + 1} 300 125 120" for n in range(5)),
        "valves": "",
    }


@pytest.fixture(scope="module")
def main(tmp_path_factory):
    folder = tmp_path_factory.mktemp("main")
    run = plain_epanet(write_inp(folder, "truth.inp", **_main([15, 14, 12, 7, 6, 6])))
    body = sensor("QW", link="W") + sensor("QE", link="E") + '[district.town]\ninflows = ["QW", "QE"]\n'
    _, layout = lay_out(folder, body, _main([10] * 6))
    west, east = run.flow["W"].to_numpy(), run.flow["E"].to_numpy()
    with GroupTwin(layout, layout.groups[0]) as twin:

        def loaded(west=west, calibration=None, meet=True):
            inputs = day_inputs({"town": district_day(60 * SHAPE)}, {"QW": west, "QE": 60 * SHAPE - west})
            return twin.load(inputs, calibration, meet)

        yield SimpleNamespace(run=run, loaded=loaded, west=west, east=east, nodes=[f"J{n}" for n in range(6)])


def test_demand_moves_to_meet_two_inlets_and_pressures_gain(main):
    still, moved = main.loaded(meet=False), main.loaded()
    assert moved.modelled["QW"] == pytest.approx(main.west, rel=0.005)
    assert outflow(moved).sum(axis=1).to_numpy() == pytest.approx(60 * SHAPE)
    assert errors_m(moved, main.run, main.nodes).max() < errors_m(still, main.run, main.nodes).max() / 3
    assert moved.notes == []


def test_a_meter_that_no_likely_demand_explains_moves_none(main):
    twin = main.loaded(west=57 * SHAPE)
    assert outflow(twin).to_numpy() == pytest.approx(np.outer(SHAPE, [10] * 6))
    assert "In 24 hours no likely demands meet the meter 'QW'" in twin.notes[0]


def test_a_link_that_a_calibration_closes_parts_two_zones(main):
    twin = main.loaded(calibration=Calibration(link_status={"P2": "closed"}))
    assert outflow(twin)[main.nodes[:3]].sum(axis=1).to_numpy() == pytest.approx(main.west)
    assert twin.modelled["QE"] == pytest.approx(main.east, abs=0.01)
