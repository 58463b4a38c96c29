import json
import pickle
from dataclasses import asdict, replace
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.daily.twin_day import GroupTwin
from schemas.errors import DmatwinError, SettingsError
from tests.epanet_models import hazen_williams_m, plain_epanet, write_inp
from tests.twin_sites import (
    CASCADE,
    SHAPE,
    cascade_settings,
    day_inputs,
    district_day,
    fit,
    lay_out,
    load,
    sensor,
    wide,
)
from twin.hydraulics.solver import solve
from twin.loading.adjustments import Calibration

HIGH, LOW = list("ABCDG"), list("EF")
METERS = "meter_id,node,category,floors,boosted|1,C,,2,|2,C,,2,|3,C,,8,yes|4,D,industrial,6,|5,F,,,"
PARTS = ("metered_m3_per_h", "unmetered_m3_per_h", "leakage_m3_per_h")


def usual_day(sensors=None, **changes):
    districts = {
        "high": district_day(6 * SHAPE + 2, 48, C=2 * SHAPE, D=3 * SHAPE),
        "low": district_day(4 * SHAPE + 1, 24),
    }
    return day_inputs({name: day for name, day in (districts | changes).items() if day}, sensors)


def loaded(folder, high="", sensors="", inputs=None, model=CASCADE, meters=METERS, low=""):
    return load(*lay_out(folder, cascade_settings(high, low, sensors), model, meters), inputs or usual_day())


def coefficients(twin, exponent=1.15):
    found = (wide(twin, "leakage_m3_per_h") / wide(twin, "pressure_m") ** exponent)[HIGH]
    assert found.to_numpy() == pytest.approx(np.tile(found.iloc[0], (24, 1)))
    return (found.iloc[0] / found.iloc[0].sum()).to_numpy()


def test_a_day_made_by_epanet_is_found_again(tmp_path):
    lengths = {"A": 50, "B": 200, "C": 600, "D": 350, "G": 100, "E": 300, "F": 250}
    truth = CASCADE | {
        "patterns": "1 " + " ".join(map(str, SHAPE)),
        "emitters": "|".join(f"{node} {length * (2e-5 if node in HIGH else 5e-5)}" for node, length in lengths.items()),
        "options": "EMITTER EXPONENT 1.15|ACCURACY 0.00001",
        "times": "DURATION 23",
    }
    run = plain_epanet(write_inp(tmp_path, "truth.inp", **truth))
    use = run.outflow - run.emitted
    districts = {
        name: district_day(run.outflow[nodes].sum(axis=1), run.emitted[nodes].sum().sum(), **(0.95 * use[nodes]))
        for name, nodes in (("high", HIGH), ("low", LOW))
    }
    inputs = day_inputs(districts, {"Q1": run.flow["IN"], "Q2": run.flow["MID"], "P": run.pressure["F"] - 0.5})
    twin = loaded(tmp_path, sensors=sensor("P", "pressure", node="F"), inputs=inputs)
    nodes = sorted(HIGH + LOW)
    assert wide(twin, "pressure_m").to_numpy() == pytest.approx(run.pressure[nodes].to_numpy(), abs=0.003)
    assert wide(twin, "leakage_m3_per_h").to_numpy() == pytest.approx(run.emitted[nodes].to_numpy(), abs=1e-3)
    assert wide(twin, "unmetered_m3_per_h").to_numpy() == pytest.approx(0.05 * use[nodes].to_numpy(), abs=1e-3)
    assert fit(twin)["role"].to_dict() == {"Q1": "boundary", "Q2": "boundary", "P": "check"}
    assert fit(twin)["bias"].tolist() == pytest.approx([0, 0, 0.5], abs=0.003)
    assert twin.notes == []


@pytest.fixture(scope="module")
def cascade(tmp_path_factory):
    _, layout = lay_out(tmp_path_factory.mktemp("site"), cascade_settings(), CASCADE, METERS)
    with GroupTwin(layout, layout.groups[0]) as twin:
        yield twin


@given(st.integers(0, 999), st.floats(-20, 300))
def test_outflows_add_up_and_are_never_negative(cascade, seed, losses_m3):
    supplied, *use = np.random.default_rng(seed).uniform(0, [[12], [5], [5], [2]], (4, 24))
    twin = cascade.load(usual_day(high=district_day(supplied, losses_m3, C=use[0], D=use[1], _=use[2])))
    metered, unmetered, leakage = (wide(twin, part)[HIGH].to_numpy() for part in PARTS)
    assert (metered + unmetered + leakage).sum(axis=1) == pytest.approx(supplied)
    assert metered.sum(axis=1) == pytest.approx(sum(use))
    assert leakage.sum() == pytest.approx(np.clip(losses_m3, 0, supplied.sum()), abs=1e-6)
    assert min((metered + unmetered).min(), leakage.min()) > -1e-9


def test_leakage_follows_from_the_zones_pressure(cascade):
    def losses_m3(pressure_m):
        return 10.0 if pressure_m is None else float(pressure_m.sum() / pressure_m[3])

    twin = cascade.load(usual_day(high=district_day(9 * SHAPE + 2, losses_m3)))
    pressure = wide(twin, "pressure_m")
    assert twin.zone_pressure_m["high"] == pytest.approx((3 * pressure["C"] + pressure["D"]) / 4)
    assert wide(twin, "leakage_m3_per_h")[HIGH].sum().sum() == pytest.approx(losses_m3(twin.zone_pressure_m["high"]))


def test_without_reads_the_models_demands_are_unmetered(cascade):
    twin = cascade.load(usual_day())
    assert wide(twin, "metered_m3_per_h")[LOW].sum().sum() == 0
    assert wide(twin, "unmetered_m3_per_h")["F"].to_numpy() == pytest.approx(3 * wide(twin, "unmetered_m3_per_h")["E"])


def test_a_node_with_no_meter_takes_the_models_demand_if_there_is_water_for_it(cascade):
    unmetered = wide(cascade.load(usual_day(low=district_day(4 * SHAPE, F=3 * SHAPE))), "unmetered_m3_per_h")
    assert unmetered[LOW].mean().tolist() == pytest.approx([1, 0])
    unmetered = wide(cascade.load(usual_day(low=district_day(3 * SHAPE, F=3 * SHAPE))), "unmetered_m3_per_h")
    assert unmetered[LOW].mean().tolist() == pytest.approx([0, 0])


def test_a_day_does_not_depend_on_the_one_before(cascade):
    first = cascade.load(usual_day()).node_results
    cascade.load(usual_day(high=district_day(40 * SHAPE, 300)))
    assert pickle.loads(pickle.dumps(cascade.load(usual_day()))).node_results.equals(first)


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_days_of_a_clock_change(tmp_path, day, hours):
    inputs = day_inputs(dict.fromkeys(("high", "low"), district_day(np.full(hours, 5), 9)), None, day, "Europe/Madrid")
    twin = load(*lay_out(tmp_path, cascade_settings(), CASCADE, timezone="Europe/Madrid"), inputs)
    assert wide(twin, "pressure_m").shape == (hours, 7)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", [50, 200, 600, 350, 100]),
        ('leak_distribution = "consumers"', [0, 0, 3, 1, 0]),
        ('leak_distribution = "demand"', [0, 0, 2, 3, 0]),
        ('leak_distribution = "equal"', [0, 0, 1, 1, 0]),
        ("leak_by_diameter = true", [50 / 1.2, 160, 464, 280, 64]),
        (f"leak_growth_per_year = {np.log(2) / 20}", [50, 400, 750, 350, 50]),
    ],
)
def test_leak_distributions(tmp_path, keys, expected):
    twin = loaded(tmp_path, keys, model=CASCADE | {"tags": "LINK BC 1960|LINK CD PVC-1980|LINK CG 2000"})
    assert coefficients(twin) == pytest.approx(np.array(expected) / sum(expected))


def test_step_test_weights_scale_the_sub_zones(tmp_path):
    steps = [("CG", 1.2, 25), ("CD", 3.2, 100), ("", 0.7, 25)]
    keys = "leak_exponent = 0.5\n" + "".join(
        f"[[district.high.step_test]]\nclosed = {[link] if link else []}\nnight_flow_m3_per_h = {flow}\n"
        f"night_use_m3_per_h = 0.2\npressure_m = {pressure}\n"
        for link, flow, pressure in steps
    )
    assert coefficients(loaded(tmp_path, keys), 0.5) == pytest.approx(np.array([5 / 85, 20 / 85, 60 / 85, 3, 2]) / 6)


@pytest.mark.parametrize(
    ("keys", "volumes"),
    [
        ("service_leak_pct = 25\nservice_leak_exponent = 1.5\nleak_exponent = 0.5", {0.5: 36, 1.5: 12}),
        ('leak_law = "favad"\nleak_exponent = 1.25', {0.5: 12, 1.5: 36}),
    ],
)
def test_leakage_with_two_exponents(tmp_path, keys, volumes):
    twin = loaded(tmp_path, keys)
    pressure_m = twin.loading.solution.pressure_m[:, :5]
    found = {leak.exponent: (leak.coefficient[:, :5] * pressure_m**leak.exponent).sum() for leak in twin.scenario.leaks}
    assert found == pytest.approx(volumes | {1.15: 0})


def service(twin):
    return (wide(twin, PARTS[0]) + wide(twin, PARTS[1])) / wide(twin, "reference_demand_m3_per_h")


def test_laws_by_category_with_a_booster(tmp_path):
    keys = 'demand_law = { orifice = 0.4, fixed = 0.6 }\ndemand_law_by_category = { Industrial = "wagner" }\n'
    twin = loaded(tmp_path, keys + "reference_pressure_m = 80")
    root = np.sqrt(wide(twin, "pressure_m") / 80)
    assert service(twin)["C"].to_numpy() == pytest.approx(1 / 3 + 2 / 3 * (0.4 * root["C"] + 0.6))
    assert service(twin)["D"].to_numpy() == pytest.approx(root["D"])
    short = wide(twin, "reference_demand_m3_per_h") * (1 - service(twin))
    assert (twin.deficit_m3["high"], twin.surplus_m3["high"]) == pytest.approx((short[HIGH].sum().sum(), 0))
    assert twin.lowest_pressure_m["high"] == wide(twin, "pressure_m")[["C", "D"]].min().min()


def test_floors_then_the_building_type_give_the_curve(tmp_path):
    twin = loaded(tmp_path, 'building = "3_floors"\ndemand_beta = 1.03\nhand_regulated_pct = 30')
    curve, _ = twin.loading.districts["high"].laws.curves[0]
    assert curve.reference_pressure_m.tolist() == [23.5, 23.5, 20, 34, 23.5]
    assert curve.alpha[0] == 0.990
    assert curve.alpha[2] > curve.alpha[3]


@pytest.mark.parametrize("keys", ["", 'demand_law = "fujiwara"\nreference_pressure_m = 60\nservice_leak_pct = 50'])
def test_the_loaded_day_solves_to_itself_and_answers_to_pressure(tmp_path, keys):
    twin = loaded(tmp_path, keys)
    again, lowered = solve(twin.scenario), solve(twin.scenario.with_setting("V", 20))
    assert again.head_m == pytest.approx(twin.loading.solution.head_m, abs=0.003)
    assert again.volume_m3(again.leakage_m3_per_h).sum() == pytest.approx(72, rel=1e-3)
    ratio = lowered.leakage_m3_per_h[:, 1] / again.leakage_m3_per_h[:, 1]
    assert ratio == pytest.approx(0.5**1.15)
    assert lowered.demand_m3_per_h.sum() < 0.99 * again.demand_m3_per_h.sum()


def test_use_that_the_model_cannot_deliver_is_told(tmp_path):
    twin = loaded(tmp_path, inputs=usual_day(low=district_day(np.full(24, 45.0), 24)))
    assert "too little pressure for the use at 'F'" in " ".join(twin.notes)
    assert solve(twin.scenario).head_m == pytest.approx(twin.loading.solution.head_m, abs=0.2)


@pytest.mark.parametrize(
    ("place", "node", "offset_m"),
    [
        ({"node": "B", "drives": "V"}, "B", 0),
        ({"node": "D", "drives": "V", "elevation_m": 12}, "D", 2),
        ({"node": "A", "drives": "R"}, "A", 0),
    ],
)
def test_a_logger_drives_a_head_from_wherever_it_is(tmp_path, place, node, offset_m):
    readings = 45 - 5 * SHAPE
    twin = loaded(tmp_path, sensors=sensor("P", "pressure", **place), inputs=usual_day({"P": readings}))
    assert wide(twin, "pressure_m")[node].to_numpy() == pytest.approx(readings + offset_m, abs=0.006)
    assert fit(twin).loc["P", "role"] == "boundary"


@pytest.mark.parametrize(
    ("sensors", "note", "first_m"),
    [
        ({}, "'P' has no value for 24 of 24 hours", 40),
        ({"P": [np.nan] * 3 + [30] * 21}, "'P' has no value for 3 of 24 hours", 40),
        ({"P": 75}, "In 24 hours 'V' could not follow the sensor 'P'", 70),
    ],
)
def test_a_dead_or_impossible_driver_is_told(tmp_path, sensors, note, first_m):
    twin = loaded(tmp_path, sensors=sensor("P", "pressure", drives="V"), inputs=usual_day(sensors))
    assert note in twin.notes[0]
    assert wide(twin, "pressure_m")["B"][0] == pytest.approx(first_m, abs=0.1)


def test_the_fit_is_judged_on_measured_hours(tmp_path):
    site, layout = lay_out(tmp_path, cascade_settings(sensors=sensor("P", "pressure", node="B")), CASCADE)
    inputs = usual_day({"P": [0] * 22 + [41, 37]})
    inputs.sensors["P"].measured_share[:22] = 0
    assert fit(load(site, layout, inputs)).loc["P"].tolist()[2:] == pytest.approx([1, 2, np.sqrt(5)])


def test_a_calibration_is_applied(tmp_path):
    sensors = sensor("P", "pressure", drives="V") + sensor("X", "pressure", node="F")
    site, layout = lay_out(tmp_path, cascade_settings(sensors=sensors), CASCADE)
    calibration = Calibration({"EF": 0.5, "gone": 2.0}, {"EF": 100.0}, {"P": 2.0, "X": -1.0})
    inputs = usual_day({"P": 35}, low=district_day(np.full(24, 10.0), F=10))
    twin = load(site, layout, inputs, Calibration(**json.loads(json.dumps(asdict(calibration)))))
    pressure = wide(twin, "pressure_m").iloc[0]
    loss_m = hazen_williams_m(10, 500, 80, 60) + 100 * (10 / 3600 / (np.pi * 0.04**2)) ** 2 / 19.62
    assert (pressure["B"], pressure["E"] + 5 - pressure["F"]) == pytest.approx((33, loss_m), abs=0.02)
    assert (twin.modelled["P"][0], twin.modelled["X"][0]) == pytest.approx((35, pressure["F"] - 1))
    assert "no longer has: 'gone'" in twin.notes[0]


def test_an_unknown_supply_takes_down_only_its_district(tmp_path):
    whole = loaded(tmp_path)
    twin = loaded(tmp_path, inputs=usual_day({"Q2": 4 * SHAPE + 1}, low=None))
    assert list(twin.problems) == ["low"]
    assert wide(twin, "pressure_m").to_numpy() == pytest.approx(wide(whole, "pressure_m")[HIGH].to_numpy(), abs=1e-3)


def test_unknown_losses_are_not_taken_as_none(cascade):
    twin = cascade.load(usual_day(low=district_day(4 * SHAPE, np.nan)))
    assert "real losses of 'low' are unknown" in twin.problems["low"]


def test_a_missing_register_never_changes_the_distribution(tmp_path):
    site, layout = lay_out(tmp_path, cascade_settings(low='leak_distribution = "consumers"'), CASCADE)
    twin = load(site, layout, usual_day())
    assert "district.low.leak_distribution is 'consumers', but the register" in twin.problems["low"]
    assert twin.problems["low"] in layout.warnings[0]
    assert list(wide(twin, "pressure_m")) == HIGH


def test_a_cut_off_node_has_no_pressure_and_its_use_moves(tmp_path):
    inputs = usual_day(high=district_day(np.full(24, 6.0), 24, C=2, G=1))
    twin = loaded(tmp_path, model=CASCADE | {"status": "CG CLOSED"}, inputs=inputs)
    assert twin.node_results["pressure_m"].null_count == 24
    assert sum(wide(twin, part)["G"].abs().sum() for part in PARTS) == 0
    assert sum(wide(twin, part)[HIGH].sum(axis=1) for part in PARTS).tolist() == pytest.approx([6] * 24)
    assert "cut off 'G'" in twin.notes[0]


def test_a_negative_supply_is_told(cascade):
    twin = cascade.load(usual_day(low=district_day([-2.0] + [4.0] * 23)))
    assert "In 1 hour the supply of 'low' was negative" in twin.notes[0]


def test_an_export_to_nodes_in_no_district_is_what_its_meter_says(tmp_path):
    settings = cascade_settings().partition("[district.low]")[0]
    twin = load(*lay_out(tmp_path, settings, CASCADE), usual_day({"Q2": 7 * SHAPE}, low=None))
    assert twin.modelled["Q2"] == pytest.approx(7 * SHAPE, abs=1e-3)


@pytest.mark.parametrize(("link", "warnings"), [("MID E D", 0), ("MID D E", 1)])
@pytest.mark.parametrize("drives", [{}, {"drives": "MID"}])
def test_two_way_flow_from_a_neighbour_that_is_not_modelled(tmp_path, link, warnings, drives):
    settings = sensor("Q1", link="IN") + sensor("Q2", link="MID", **drives) + '[district.high]\ninflows = ["Q1", "Q2"]'
    site, layout = lay_out(tmp_path, settings, CASCADE | {"pipes": CASCADE["pipes"].replace("MID D E", link)})
    imported = 10 * (SHAPE - 1)
    twin = load(site, layout, day_inputs({"high": district_day(np.full(24, 6.0), 9)}, {"Q2": imported}))
    assert len(layout.warnings) == warnings
    assert list(wide(twin, "pressure_m")) == HIGH
    assert twin.modelled["Q1"] == pytest.approx(6 - imported, abs=0.01)


def test_unsolved_hours_are_left_out_and_a_whole_day_raises(tmp_path):
    # A limit of 20 m3/h cannot pass more.
    site, layout = lay_out(tmp_path, cascade_settings(), CASCADE | {"valves": "V A B 100 FCV 20"})
    twin = load(site, layout, usual_day(low=district_day([30.0] * 2 + [3.0] * 22, 24)))
    assert twin.unsolved_hours == (0, 1)
    assert len(wide(twin, "pressure_m")) == np.isfinite(twin.zone_pressure_m["low"]).sum() == 22
    assert wide(twin, "leakage_m3_per_h")[LOW].sum().sum() == pytest.approx(22, rel=1e-3)
    with pytest.raises(DmatwinError, match="no hour of the day"):
        load(site, layout, usual_day(low=district_day([30.0] * 24)))


PUMPED = CASCADE | {
    "tanks": "T 70 2 0 4 8 0",
    "pipes": CASCADE["pipes"].replace("MID D E", "OUT T E"),
    "pumps": "MID D T HEAD lift",
    "curves": "lift 15 20",
    "controls": "LINK MID CLOSED IF NODE T ABOVE 2.6|LINK MID OPEN IF NODE T BELOW 1.9",
}


@pytest.mark.parametrize("samples_an_hour", [12, 1])
def test_a_pump_follows_its_meter_within_the_hour(tmp_path, samples_an_hour):
    switches = "LINK MID OPEN AT TIME 3:20|LINK MID CLOSED AT TIME 9:45"
    times = "DURATION 23:55|HYDRAULIC TIMESTEP 0:05"
    run = plain_epanet(
        write_inp(tmp_path, "truth.inp", **PUMPED | {"controls": switches, "status": "MID CLOSED", "times": times})
    )
    flow = run.flow["MID"].to_numpy().reshape(24 * samples_an_hour, -1).mean(axis=1)
    settings = cascade_settings(low='tanks = ["L"]', sensors=sensor("L", "level", node="T"))
    site, layout = lay_out(
        tmp_path, settings.replace("link = 'MID'", "link = 'MID'\ndrives = 'MID'"), PUMPED | {"tanks": "T 70 3 0 4 8 0"}
    )
    districts = {"high": district_day(np.full(24, 6.0)), "low": district_day(np.full(24, 4.0))}
    twin = load(site, layout, day_inputs(districts, {"Q2": flow, "L": run.pressure["T"]}))
    assert np.setdiff1d(twin.loading.solution.time_s, np.arange(24) * 3600) == pytest.approx([12000, 35100], abs=30)
    assert fit(twin).loc["Q2", "rmse"] < 0.05
    assert fit(twin).loc["L", "rmse"] < 0.015


def test_a_tank_with_no_sensor_starts_where_it_was_left(tmp_path):
    site, layout = lay_out(tmp_path, cascade_settings(), PUMPED | {"controls": "", "status": "MID CLOSED"})
    inputs = replace(usual_day(low=district_day(np.full(24, np.pi))), tank_levels_m={"T": 3.5, "gone": 1})
    assert load(site, layout, inputs).tank_levels_m == pytest.approx({"T": 2.0}, abs=1e-3)
    assert "no level sensor for 'T'" in layout.warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('demand_law = "ddp4"', "Did you mean 'ddp"),
        ("demand_law = { ddp3 = 0.5, fixed = 0.3 }", "add up to 0.8"),
        ("demand_alpha = 1.2", "at most demand_beta"),
        ('leak_law = "favad"\nleak_exponent = 2', "from 0.5 to 1.5"),
        ('step_test = [{ closed = ["CGG"], night_flow_m3_per_h = 1, pressure_m = 30 }]', "closed: .*mean 'CG'"),
    ],
)
def test_impossible_laws_are_refused(tmp_path, keys, message):
    with pytest.raises(SettingsError, match="district.high.*" + message):
        loaded(tmp_path, keys)
