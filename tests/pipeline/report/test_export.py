import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import wntr

from pipeline import query_site
from pipeline.report.output.export import write_geojson, write_inp
from schemas.errors import InputError
from tests import sites
from tests.epanet_models import EVERYTHING, inp, plain_epanet
from tests.support import copy_site, dmatwin
from tests.twin_sites import CASCADE, SHAPE, cascade_settings, day_inputs, district_day, lay_out, load, sensor, wide
from twin.loading.adjustments import Calibration

WHOLE = "[district.all]\n"


def assert_runs_elsewhere(path, pressure_m):
    """`pressure_m` is hours by nodes."""
    times_s = np.arange(len(pressure_m)) * 3600
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = wntr.network.WaterNetworkModel(str(path))
        by_wntr = wntr.sim.EpanetSimulator(model).run_sim(str(path.parent / "wntr")).node["pressure"]
    for found in (plain_epanet(path).pressure, by_wntr):
        gaps_m = np.abs(found.loc[times_s, pressure_m.columns].to_numpy() - pressure_m.to_numpy())
        assert np.nanmax(gaps_m) < 0.05
    return model


def exported(folder, twin):
    assert write_inp(twin, "a day", folder / "day.inp")
    return assert_runs_elsewhere(folder / "day.inp", wide(twin, "pressure_m"))


@pytest.mark.parametrize(
    ("sensors", "readings"),
    [
        ("", {}),
        (sensor("X", link="P", drives="P"), {"X": np.repeat([70, 0, np.nan, 70], [50, 22, 96, 120])}),
        (sensor("X", "pressure", node="D", drives="V1"), {"X": [np.nan] * 4 + list(20 + 5 * SHAPE[4:])}),
        (sensor("X", "level", drives="R", elevation_m=28), {"X": 3 * SHAPE}),
        (sensor("X", "level", node="T", drives="T"), {"X": 3 * SHAPE}),
        (sensor("X", link="7", drives="7"), {"X": 3 * SHAPE - 3}),
        (sensor("X", link="2", drives="2"), {"X": 9 * SHAPE - 9}),
    ],
    ids=["model", "pump", "prv", "reservoir", "tank", "flow", "flow to a tank"],
)
def test_a_model_with_everything_is_exported(tmp_path, sensors, readings):
    model = {name: body.format(c=120) for name, body in EVERYTHING.items()}
    site, layout = lay_out(tmp_path, sensors + WHOLE, model)
    inputs = replace(day_inputs({"all": district_day(40 * SHAPE, 150)}, readings), tank_levels_m={"T": 2.2})
    exported(tmp_path, load(site, layout, inputs, Calibration({"1": 0.8}, {"4": 30.0, "V5": 20.0})))


@pytest.mark.parametrize("name", ["Net3.inp", "ky4.inp", "CTOWN.INP", "BIN.inp"])
def test_benchmark_models_are_exported(shared_data, tmp_path, name):
    (tmp_path / name).write_bytes((shared_data / "networks" / name).read_bytes())
    site, layout = lay_out(tmp_path, WHOLE + f'network = "{name}"')
    inputs = day_inputs({})
    supplied = layout.districts["all"].model_use_m3_per_h(inputs.day, inputs.hour_starts_s, "UTC")
    exported(tmp_path, load(site, layout, day_inputs({"all": district_day(supplied, 0.15 * supplied.sum())})))


def test_accented_ids_and_hostile_titles(tmp_path):
    model = {name: body.replace("G", "Ñu").replace("CÑu", "CG") for name, body in CASCADE.items()}
    twin = load(*lay_out(tmp_path, WHOLE, model), day_inputs({"all": district_day(9 * SHAPE, 20)}))
    write_inp(twin, "x\n[JUNCTIONS]\nZ 1", tmp_path / "day.inp")
    model = assert_runs_elsewhere(tmp_path / "day.inp", wide(twin, "pressure_m"))
    assert sorted(model.junction_name_list) == [*"ABCDEF", "Ñu"]


def test_a_model_with_no_coordinates_cannot_be_mapped(tmp_path):
    twin = load(*lay_out(tmp_path, WHOLE, CASCADE | {"coordinates": ""}), day_inputs({"all": district_day(SHAPE)}))
    with pytest.raises(InputError, match="COORDINATES"):
        write_geojson([twin], tmp_path / "day.geojson", None)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    settings = sites.SCADA + cascade_settings(sensors=sensor("P", "pressure", node="B", drives="V"))
    sites.write_settings(folder, settings, top='network = "model.inp"')
    sites.write_file(folder, "model.inp", inp(**CASCADE, vertices="EF 1400 90"))
    shape = np.tile(SHAPE, 4) + np.random.default_rng(0).normal(0, 0.01, 96)
    sites.write_file(
        folder, "inbox/scada/a.csv", sites.samples("1h", Q1=12 * shape + 3, Q2=5 * shape + 1, P=30 + shape)
    )
    assert dmatwin("run", folder).status == 0
    return folder


def published(site):
    return query_site(site, "FROM node_results WHERE time::DATE = '2025-01-07'")


def test_the_command_exports_the_published_pressures(site, tmp_path):
    assert dmatwin("export", site, "--day", "2025-01-07", "--output", tmp_path / "día.inp").status == 0
    pressure_m = published(site).pivot(index="time", columns="node", values="pressure_m")
    model = assert_runs_elsewhere((tmp_path / "día.inp").rename(tmp_path / "day.inp"), pressure_m)
    own = wntr.sim.WNTRSimulator(model).run_sim().node["pressure"]
    assert own[pressure_m.columns][:24].to_numpy() == pytest.approx(pressure_m.to_numpy(), abs=0.05)


def test_the_command_maps_the_published_day(site, tmp_path):
    output = tmp_path / "day.geojson"
    assert dmatwin("export", site, "--day", "2025-01-07", "--output", output, "--epsg", 25830)[::2] == (0, "")
    layer = json.loads(output.read_text())
    assert layer["crs"]["properties"]["name"] == "urn:ogc:def:crs:EPSG::25830"
    assert layer["features"][-2]["geometry"] == {
        "type": "LineString",
        "coordinates": [[1200, 0], [1400, 90], [1700, 0]],
    }
    expected = published(site).groupby("node").agg(leak=("leakage_m3_per_h", "sum"), low=("pressure_m", "min"))
    nodes = pd.DataFrame(f["properties"] for f in layer["features"]).set_index("node")
    assert nodes.loc[expected.index, ["leakage_m3", "min_pressure_m"]].to_numpy() == pytest.approx(
        expected.to_numpy(), abs=1e-4
    )


@pytest.mark.parametrize(
    ("day", "name", "more", "message"),
    [
        ("2025-01-07", "day.shp", [], "must end in .inp or .geojson"),
        ("2025-01-07", "model.inp", [], "is an input"),
        ("2024-01-07", "day.inp", [], "no data for 2024-01-07"),
        ("2025-01-07", "day.inp", ["--district", "hihg"], "Did you mean 'high'"),
    ],
)
def test_a_wrong_export_writes_nothing(site, day, name, more, message):
    before = {path: path.read_bytes() for path in site.iterdir() if path.is_file()}
    outcome = dmatwin("export", site, "--day", day, "--output", site / name, *more)
    assert outcome.status == 2
    assert message in outcome.err
    assert {path: path.read_bytes() for path in site.iterdir() if path.is_file()} == before


def test_a_crs_puts_the_export_on_earth_and_leaves_epsg_alone(site, tmp_path):
    def export(folder, name, *more):
        assert dmatwin("export", folder, "--day", "2025-01-07", "--output", tmp_path / name, *more).status == 0
        return (tmp_path / name).read_bytes()

    settings = copy_site(site, tmp_path / "site") / "dmatwin.toml"
    settings.write_text('crs = "EPSG:3857"\n' + settings.read_text())
    assert export(settings.parent, "a.geojson", "--epsg", 25830) == export(site, "b.geojson", "--epsg", 25830)
    line = json.loads(export(settings.parent, "c.geojson"))["features"][-2]["geometry"]["coordinates"]
    assert line[0] == pytest.approx([np.degrees(1200 / 6_378_137), 0], abs=1e-7)  # along the equator
    export(settings.parent, "d.gpkg")
    assert pyogrio.list_layers(tmp_path / "d.gpkg").tolist() == [["nodes", "Point"], ["links", "LineString"]]
