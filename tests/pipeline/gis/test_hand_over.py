"""From layers to a site and its studies, and places that are given in degrees."""

import json

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer

from pipeline.gis.materials import MATERIAL_WORDS
from pipeline.gis.vocabulary import meaning
from pipeline.site.folder import open_site
from pipeline.site.territories import Nodes, Territory
from pipeline.site.valve_places import placed_valves
from pipeline.studies.hydrants import listed_hydrants
from tests.epanet_models import write_inp
from tests.pipeline.gis.conftest import ORIGIN, write_layer
from tests.support import dmatwin
from twin.hydraulics.network_reader import read_network

SITE = '[sensor.F]\nmeasures = "flow"\nunit = "L/s"\nlink = "R_outlet"\n[district.d]\ninflows = ["F"]\n'


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    main = {"NOM_DIAM": 100, "LIFECYCLE": "In service", "OWNER": "us"}
    pipes = [("LINESTRING (0 0, 200 0)", {"id": "A", **main}), ("LINESTRING (200 0, 400 0)", {"id": "B", **main})]
    pipes += [("LINESTRING (200 0, 200 90)", {"id": "OLD", **main, "LIFECYCLE": "Abandoned"})]
    write_layer(folder / "mains.shp", pipes)
    write_layer(folder / "valves.shp", [("POINT (200 0)", {"id": "V", "NORM_POS": "Open"})])
    write_layer(folder / "feed.shp", [("POINT (-5 0)", {"id": "R", "head": 90})])
    write_layer(folder / "heights.shp", [("POINT (0 9)", {"z": 50})])
    model = tmp_path_factory.mktemp("built") / "town.inp"
    refused = dmatwin("build-model", folder, "--output", model)
    return model, refused, dmatwin("build-model", folder, "--sources", "feed", "--output", model)


def test_abbreviated_attributes_are_read_and_the_others_named(built):
    model, refused, outcome = built
    assert "No layer of sources" in refused.err
    assert "feed" in refused.err
    assert "position from 'NORM_POS'" in outcome.out
    assert "Not read (--field): 'OWNER'." in outcome.out
    assert "OLD" not in read_network(model).link_index
    assert meaning("C.I.", MATERIAL_WORDS) == "CI"


def test_a_study_of_a_built_model_knows_its_valves_and_its_place(built):
    found = json.loads(dmatwin("study", "isolate", built[0], "B", "--format", "json").out)
    assert [valve["valve"] for valve in found["valves"]] == ["V"]
    features = json.loads(dmatwin("study", "criticality", built[0], "--format", "geojson").out)["features"]
    assert np.reshape(features[0]["geometry"]["coordinates"], (-1, 2))[0] == pytest.approx([-3.7, 40.4], abs=0.05)


def test_init_takes_the_crs_and_the_valves_and_check_places_them(built, tmp_path):
    assert dmatwin("init", tmp_path, "--network", built[0]).status == 0
    settings = open_site(tmp_path).settings
    assert (settings.crs, settings.valves) == ("EPSG:25830", "valves.csv")
    (tmp_path / "dmatwin.toml").write_text((tmp_path / "dmatwin.toml").read_text() + SITE)

    to_degrees = Transformer.from_crs(25830, 4326, always_xy=True).transform
    near, far = (to_degrees(*(ORIGIN + xy).tolist()) for xy in ((210, 2), (210, 40)))
    rows = f"valve,longitude,latitude\nnear,{near[0]},{near[1]}\nfar,{far[0]},{far[1]}\n"
    (tmp_path / "valves.csv").write_text(rows)
    assert "the valve 'far' is left out" in dmatwin("check", tmp_path).err
    network = read_network(built[0])
    (valve,), _ = placed_valves(tmp_path / "valves.csv", network, settings.crs)
    assert network.link_ids[valve.link] == "B"
    assert network.xy[valve.node] - ORIGIN == pytest.approx([200, 0])

    (tmp_path / "valves.csv").write_text("valve,pipe,node\nV,B,R\n")
    outcome = dmatwin("check", tmp_path)
    assert (outcome.status, "not to 'R'" in outcome.err) == (1, True)


def test_init_refuses_another_crs_than_the_models_and_keeps_other_valves(built, tmp_path):
    outcome = dmatwin("init", tmp_path, "--network", built[0], "--crs", "25831")
    assert (outcome.status, "is in EPSG:25830" in outcome.err, list(tmp_path.iterdir())) == (2, True, [])
    (tmp_path / "valves.csv").write_text("mine")
    assert "so neither is used" in dmatwin("init", tmp_path, "--network", built[0], "--crs", "25830").out
    assert (open_site(tmp_path).settings.valves, (tmp_path / "valves.csv").read_text()) == (None, "mine")


def test_the_nearest_pipe_to_a_point_in_degrees_is_the_nearest_on_the_ground(tmp_path):
    """At 60 degrees north, the point is 6.7 m east of one pipe and 8.9 m north of the other."""
    sections = {"junctions": "N 0|O 0|E 0", "reservoirs": "R 50"}
    sections["pipes"] = "north O N 33 100 120|east O E 17 100 120|feed R O 17 100 120"
    sections["coordinates"] = "O 10 60|N 10 60.00015|E 10.0003 60|R 9.9997 60"
    network = read_network(write_inp(tmp_path, **sections))
    meter = pd.DataFrame({"x": [10.00012], "y": [60.00008]})
    nodes = Nodes([Territory(network, {})], {})
    assert nodes.ids[nodes.by_place(meter, None, "EPSG:4326")].tolist() == ["N"]
    (path := tmp_path / "points.csv").write_text("id,longitude,latitude\nX,10.00012,60.00008\n")
    assert network.link_ids[placed_valves(path, network, "EPSG:4326")[0][0].link] == "north"
    assert listed_hydrants(network, path, "EPSG:4326")[0].where.startswith("north@")


def test_loggers_name_nodes_other_nodes_keep_their_ids_and_flow_meters_are_no_customers(tmp_path):
    ends = {"A": "0 0, 200 0", "B": "200 0, 400 0"}
    write_layer(tmp_path / "mains.geojson", [(f"LINESTRING ({xy})", {"id": n, "dn": 100}) for n, xy in ends.items()])
    write_layer(tmp_path / "sources.geojson", [("POINT (-5 0)", {"id": "R", "head": 90})])
    write_layer(tmp_path / "valves.geojson", [("POINT (100 0)", {"id": "V", "type": "PRV", "setting": 30})])
    write_layer(tmp_path / "heights.geojson", [("POINT (0 9)", {"z": 50})])

    def build():
        outcome = dmatwin("build-model", *tmp_path.glob("*.geojson"), "--output", tmp_path / "m.inp")
        network = read_network(tmp_path / "m.inp")
        return outcome.out, dict(zip(network.node_ids, (network.xy - ORIGIN).round().tolist(), strict=True))

    _, before = build()
    loggers = {"PT1": "0 3", "PT2": "300 8", "PT3": "100 0"}
    write_layer(tmp_path / "pressure_loggers.geojson", [(f"POINT ({xy})", {"TAG": n}) for n, xy in loggers.items()])
    write_layer(tmp_path / "flow_meters.geojson", [("POINT (50 0)", {"id": "FM1"})])
    out, after = build()
    assert (after["PT1"], after["PT2"]) == ([0, 0], [300, 0])
    kept = before.keys() & after.keys()
    assert len(kept) > 2 and all(before[name] == after[name] for name in kept)
    network = read_network(tmp_path / "m.inp")
    assert network.node_ids[network.end_node[network.link("V")]] == "PT3"
    assert "other side: 1 (PT3 at the outlet of V)" in out
    assert "customers:" not in out and "flow_meters.geojson. To use it" in out
