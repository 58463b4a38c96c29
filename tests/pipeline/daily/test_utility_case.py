from dataclasses import replace

import numpy as np
import pytest

from pipeline.report.output.export import write_inp
from tests.twin_sites import district_day, fit, load, sensor_day, wide
from tests.utility_case import DEAD, OFFSET_M, utility_case
from twin.hydraulics.solver import solve


@pytest.fixture(scope="module")
def case(shared_data, tmp_path_factory):
    return utility_case(shared_data, tmp_path_factory.mktemp("utility"))


def test_the_twin_finds_the_true_pressures_and_flows(case, tmp_path):
    twin = load(case.site, case.layout, case.inputs)
    pressure, errors = wide(twin, "pressure_m"), fit(twin)
    assert pressure.shape[1] > 3000
    assert all(case.truth.flow[valve].min() < -5 < 5 < case.truth.flow[valve].max() for valve in ("BV0", "BV1"))
    assert np.abs(pressure.to_numpy() - case.truth.pressure[pressure.columns].to_numpy()).max() < 0.05
    assert set(errors.index[errors["role"] == "boundary"]) == {tag for tag in errors.index if tag[0] != "L"}
    assert errors.loc[list(OFFSET_M), "bias"].tolist() == pytest.approx([-m for m in OFFSET_M.values()], abs=0.05)
    assert not set(DEAD) & set(errors.index)
    for n in range(4):
        assert errors.loc[f"Q{n}", "rmse"] < 0.01 * case.truth.flow[f"in{n}"].mean()
    assert np.abs(solve(twin.scenario).head_m - twin.loading.solution.head_m).max() < 0.01
    assert write_inp(twin, "a day", tmp_path / "day.inp")


@pytest.mark.parametrize("share", [1e-2, 0])
def test_next_to_no_flow_is_solved(case, share):
    districts = {name: district_day(share * day.supplied_m3_per_h) for name, day in case.inputs.districts.items()}
    sensors = {tag: day for tag, day in case.inputs.sensors.items() if tag[0] != "B"}
    sensors |= dict.fromkeys(("B0", "B1"), sensor_day(0, case.inputs.hour_starts_s))
    twin = load(case.site, case.layout, replace(case.inputs, districts=districts, sensors=sensors))
    assert twin.unsolved_hours == ()
    assert wide(twin, "pressure_m").stack().between(0, 110).all()


def test_a_boundary_flow_that_a_district_cannot_take_is_told(case):
    wrong = sensor_day([0] * 2 + [900] * 2 + [0] * 20, case.inputs.hour_starts_s)
    twin = load(case.site, case.layout, replace(case.inputs, sensors={**case.inputs.sensors, "B0": wrong}))
    assert twin.unsolved_hours == ()
    assert wide(twin, "pressure_m").max().max() < 110
    assert "In 2 hours 'BV0' could not follow the sensor 'B0'" in " ".join(twin.notes)
