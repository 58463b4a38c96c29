import zipfile
from datetime import date

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import wntr

from pipeline.gis import files
from pipeline.gis.materials import MATERIAL_WORDS, hazen_williams_c
from pipeline.gis.model_text import unique_ids
from pipeline.gis.vocabulary import meaning
from tests.support import dmatwin
from twin.hydraulics.network_reader import read_network

STEP_M = 200


def epanet_pressures(model, folder):
    model.options.time.duration = 0
    return wntr.sim.EpanetSimulator(model).run_sim(str(folder / "run")).node["pressure"].iloc[0]


def ground_m(x, y):
    return 640 - 0.03 * x + 0.01 * y


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """Five by four blocks' corners. The two eastern columns lie behind a PRV and three closed valves."""
    model = wntr.network.WaterNetworkModel()
    model.add_reservoir("R", 690, coordinates=(0, 0))
    for i, j in np.ndindex(5, 4):
        xy = STEP_M * i, STEP_M * j
        if i or j:
            model.add_junction(f"N{i}{j}", (1 + i + j) / 3600, elevation=ground_m(*xy), coordinates=xy)
    name = lambda i, j: f"N{i}{j}" if i or j else "R"  # noqa: E731
    for i, j in np.ndindex(5, 4):
        if j < 3:
            model.add_pipe(f"V{i}{j}", name(i, j), name(i, j + 1), STEP_M, 0.1, 130)
        if i < 4 and i != 2:
            model.add_pipe(f"H{i}{j}", name(i, j), name(i + 1, j), STEP_M, 0.15, 100)
    for side in "ab":
        model.add_junction(side, elevation=ground_m(500, 200))
    model.add_pipe("in", "N21", "a", 100, 0.15, 100)
    model.add_valve("PRV", "a", "b", 0.15, "PRV", initial_setting=3 * 10.1972)
    model.add_pipe("out", "b", "N31", 100, 0.15, 100)
    model.add_pipe("X", "N01", "N13", float(np.hypot(200, 400)), 0.1, 130)  # crosses H02
    return model, epanet_pressures(model, tmp_path_factory.mktemp("known"))


@pytest.mark.parametrize("seed", range(3))
def test_untidy_layers_give_the_known_models_pressures(known, layer, tmp_path, seed):
    model, expected_m = known
    rng = np.random.default_rng(seed)

    def line(*points):
        points = np.array(points) + rng.uniform(-0.15, 0.15, (len(points), 2))
        return shapely.LineString(points[:: rng.choice([1, -1])])

    # Each street from west to east is one line, which the others meet with a gap or an overshoot.
    iron, plastic = {"DIÁMETRO": "150", "Material": "Fundición gris"}, {"DIÁMETRO": "DN 100", "Material": "PE100"}
    pipes = [(line((0, STEP_M * j), (800, STEP_M * j)), iron) for j in range(4)]
    for x in range(0, 801, STEP_M):
        pipes.append((shapely.MultiLineString([line((x, y), (x, y + STEP_M)) for y in (0, 200, 400)]), plastic))
    pipes += [(line((0, 200), (200, 600)), plastic), (line((0, 0), (800, 0)), iron), (None, iron)]
    pipes += [(line((2000, 0), (2100, 0)), plastic), (line((100, 2), (100, 50)), plastic)]
    pipes = [(shape, keys | {"Codigo": f"T {n}"}) for n, (shape, keys) in enumerate(pipes)]
    layer(tmp_path / "red.gpkg", pipes, layer="Tuberías")
    layer(tmp_path / "red.gpkg", [("POINT (0 0)", {"nombre": "ETAP", "cota_agua": 690})], layer="captaciones")
    valves = [("VR", 500, 200.3, "Reductora de presión", "Abierta", "3,0 bar"), ("S", 50, 0, "Compuerta", "", "")]
    valves += [(f"F{y}", 500, y, "Compuerta", "Cerrada", "") for y in (0, 400, 600)]
    valves += [("D", 100, 200, "Desagüe", "Cerrada", "")]
    keys = ("id", "tipo", "estado", "consigna")
    features = [(shapely.Point(x, y), dict(zip(keys, (name, *rest), strict=True))) for name, x, y, *rest in valves]
    layer(tmp_path / "valvulas.geojson", features, "EPSG:4326")
    junctions = {name: node for name, node in model.junctions() if name.startswith("N")}
    users = [(shapely.Point(*node.coordinates), {"dem": node.base_demand * 1000}) for node in junctions.values()]
    layer(tmp_path / "abonados.geojson", users, "EPSG:3857")
    spots = [(shapely.Point(x, y, ground_m(x, y)), {"n": 1}) for x in (-70, 333, 900) for y in (-50, 710)]
    (tmp_path / "shp").mkdir()
    layer(tmp_path / "shp" / "cotas.shp", spots, "EPSG:25829")
    with zipfile.ZipFile(tmp_path / "cotas.zip", "w") as archive:
        for part in (tmp_path / "shp").iterdir():
            archive.write(part, f"../{part.name}")

    output = tmp_path / "model.inp"
    options = "--field", "customers.demand=dem", "--unit", "flow=L/s", "--output", output
    status, out, _ = dmatwin("build-model", tmp_path, tmp_path / "cotas.zip", *options)
    assert status == 0
    built = wntr.network.WaterNetworkModel(str(output))
    found_m = epanet_pressures(built, tmp_path)
    xy = np.array([built.get_node(name).coordinates for name in built.junction_name_list]) - (440_000, 4_474_000)
    at = [built.junction_name_list[np.hypot(*(xy - node.coordinates).T).argmin()] for node in junctions.values()]
    assert found_m[at].to_numpy() == pytest.approx(expected_m[list(junctions)].to_numpy(), abs=0.05)
    own_m = wntr.sim.WNTRSimulator(built).run_sim().node["pressure"].iloc[0]
    assert own_m[at].to_numpy() == pytest.approx(found_m[at].to_numpy(), abs=0.05)

    assert out.endswith(f"--network {output}\n")
    assert "crs: EPSG:25830" in output.read_text()
    (valve,) = pd.read_csv(tmp_path / "model.valves.csv").itertuples()
    link = built.get_link(valve.pipe)
    assert (valve.valve, link.tag) == ("S", "CI") and valve.node in (link.start_node_name, link.end_node_name)
    lines, points = (
        pyogrio.read_arrow(tmp_path / "model.findings.gpkg", layer=f"findings_{name}")[1].to_pandas()
        for name in ("on_lines", "at_points")
    )
    assert set(lines["feature"][lines["what"].str.contains("no source")]) == {"T 12", "T 13"}
    assert set(lines["feature"][lines["what"].str.contains("twice")]) == {"T 10"}
    assert list(points["feature"][points["what"].str.contains("dead ends")]) == ["T 13"]


@pytest.fixture
def build(layer, tmp_path):
    """A kilometre of main from a source at 60 m, on flat ground at 10 m, unless other layers are given."""

    def run(*options, crs="EPSG:25830", **given):
        layers = {"pipes": [("LINESTRING Z (0 0 10, 1000 0 10)", {"id": "P", "diameter": 100})]}
        layers |= {"sources": [("POINT (0 0)", {"id": "R", "head": 60})]}
        for name, features in (layers | given).items():
            layer(tmp_path / f"{name}.geojson", features, crs)
        status, out, err = dmatwin("build-model", tmp_path, "--output", tmp_path / "m.inp", *options)
        return (read_network(tmp_path / "m.inp"), out) if status == 0 else (None, err)

    return run


@pytest.mark.parametrize(
    ("keys", "options", "is_assumed"),
    [
        ({"diameter": 6}, [], True),
        ({"DIAM": 0.1524}, [], True),
        ({"dn": "152,4"}, [], True),
        ({"size": '6"'}, [], False),
        ({"diameter_in": 6}, [], False),
        ({"bore": 15.24}, ["--field", "pipes.diameter=bore", "--unit", "diameter=cm"], False),
    ],
)
def test_a_diameters_unit_is_stated_or_reported(build, keys, options, is_assumed):
    network, out = build(*options, pipes=[("LINESTRING Z (0 0 10, 1000 0 10)", keys)])
    assert network.diameter_mm == pytest.approx(152.4)
    assert ("--unit diameter" in out) == is_assumed


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", None, "+proj=utm +zone=30 +ellps=GRS80 +units=us-ft"])
def test_lengths_are_in_metres_in_any_system(build, layer, tmp_path, crs):
    is_feet = "us-ft" in str(crs)
    options = ["--unit", "elevation=m", "--crs", crs] if is_feet else []
    network, _ = build(*options, crs="EPSG:25830" if is_feet else crs)
    assert network.length_m[network.link_ids.index("P")] == pytest.approx(1000, rel=0.003)
    assert not is_feet or np.ptp(network.xy[:, 0]) == pytest.approx(3280.8, abs=0.1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"pipes": [("LINESTRING (0 0, 9 0)", {"diameter": 30})]}, "--unit diameter"),
        ({"pipes": [("LINESTRING (0 0, 9 0)", {"bore": 100})]}, "--field pipes.diameter"),
        ({"pipes": [("LINESTRING Z (0 0 0, 9 0 0)", {"dn": 100})]}, "No layer gives elevations"),
        ({"sources": [("POINT (0 0)", {"id": "R"})]}, "source R has no head"),
        ({"sources": [("POINT (0 900)", {"head": 5})]}, "No source or tank"),
        ({"prvs": [("POINT (9 0)", {"setting": 3.5})]}, "--unit pressure"),
        ({"pumps": [("POINT (9 0)", {"id": "B", "head": 30})]}, "pump B has no flow"),
    ],
)
def test_what_cannot_be_known_is_asked_for(build, tmp_path, given, message):
    assert message in build(**given)[1]
    assert not (tmp_path / "m.inp").exists()


def test_a_pump_faces_its_tank_and_valves_in_series_run(build, tmp_path):
    network, out = build(
        pipes=[
            ("LINESTRING Z (1000 0 10, 0 0 10)", {"dn": 100}),
            ("LINESTRING Z (500 900 10, 500 0 10)", {"dn": None}),
        ],
        pumps=[("POINT (100 0)", {"id": "B", "flow_lps": 5, "head": 40})],
        tanks=[("POLYGON ((1000 5, 1010 5, 1010 15, 1000 5))", {"id": "T", "cota": 90, "volume": 314.16, "level": 2})],
        prvs=[
            ("LINESTRING (500 310, 500 300)", {"id": "first", "setting": 50}),
            ("LINESTRING (500 310, 500 320)", {"id": "second", "setting": 30}),
        ],
        hydrants=[("POINT (505 800)", {"id": "H 1"})],
    )
    assert "turned round: 1 (first)" in out
    model = wntr.network.WaterNetworkModel(str(tmp_path / "m.inp"))
    assert model.get_node("T").diameter == pytest.approx(10, abs=0.001)
    results = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    assert results.node["pressure"]["H_1"].iloc[0] == pytest.approx(30, abs=0.05)
    assert results.node["demand"]["T"].iloc[0] > 0
    assert network.diameter_mm[network.is_pipe] == pytest.approx(100)


def test_material_and_year_give_the_roughness_and_the_tag(build, tmp_path):
    year = date.today().year - 20
    keys = {"id": "P", "dn": 100, "material": "Cast iron", "install_date": f"{year}-05-01"}
    build(pipes=[("LINESTRING Z (0 0 10, 1000 0 10)", keys)])
    pipe = wntr.network.WaterNetworkModel(str(tmp_path / "m.inp")).get_link("P")
    assert pipe.tag == f"CI_{year}" and 89 <= pipe.roughness <= 100  # the published range at 20 years
    names = "Fundición dúctil", "acero galvanizado", "uPVC", "PE-100", "Asbestos cement", "wood"
    assert [meaning(name, MATERIAL_WORDS) for name in names] == ["DI", "GI", "PVC", "PE", "AC", None]
    assert hazen_williams_c("steel", np.nan) == 100


def test_ids_are_legal_and_unique():
    assert unique_ids(["a b", "a;b", "a_b_2", "=ñ", "", "x" * 40]) == [
        "a_b",
        "a_b_3",
        "a_b_2",
        "n",
        "unnamed",
        "x" * 31,
    ]


@pytest.mark.parametrize("name", ["pipes.gpkg", "pipes.shp", "pipes.geojson", "pipes.vrt", "pipes.zip"])
def test_another_format_never_reaches_gdal(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "pyogrio", None)
    (tmp_path / name).write_text("<OGRVRTDataSource></OGRVRTDataSource>")
    status, _, err = dmatwin("build-model", "--pipes", tmp_path / name, "--output", tmp_path / "m.inp")
    assert status == 1 and name in err


def test_too_many_features_are_refused(build, monkeypatch):
    monkeypatch.setattr(files, "MAX_FEATURES", 0)
    assert "Export a part" in build()[1]


@pytest.mark.parametrize(("position", "is_cut"), [("Cerrada", True), ("Parcialmente cerrada", False)])
def test_a_valve_in_service_may_be_closed(build, position, is_cut):
    _, out = build(valves=[("POINT (500 0)", {"estado": "En servicio", "posición": position})])
    assert ("behind closed" in out) == is_cut
    assert ("partly closed" in out) != is_cut


def test_only_an_earlier_build_is_replaced(build, tmp_path):
    assert build()[0] and build()[0]
    (tmp_path / "m.inp").write_text("[TITLE]\nmine")
    assert "would be lost" in build()[1]
