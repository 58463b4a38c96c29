"""The map of a site with a model for each district, no coordinate system, and meters and valves of its own."""

from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest

from benchmarks.city import write_city
from pipeline import run_site
from tests.web import client_on, serving
from twin.hydraulics.network_reader import read_network


def write_site(folder):
    write_city(folder, meters=40, districts=2, nodes=40)
    network = read_network(folder / "networks/d001.inp")
    meters = pd.read_csv(folder / "meters.csv", dtype=str)
    meters.loc[0, ["x", "y"]] = [12.0, 34.0]
    meters.to_csv(folder / "meters.csv", index=False)
    inlet = network.link("INLET1")
    (folder / "valves.csv").write_text(f"valve,pipe,node\nV-77,INLET1,{network.node_ids[network.start_node[inlet]]}\n")
    settings = (folder / "dmatwin.toml").read_text().replace('inflows = ["FT1"]', 'inflows = ["FT1"]\noutflows = ["X"]')
    more = '[district.bare]\ninflows = ["X"]\n[sensor.X]\nmeasures = "flow"\nunit = "m3/h"\n'
    (folder / "dmatwin.toml").write_text(f'valves = "valves.csv"\n{settings}\n{more}')
    return folder


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    site = write_site(tmp_path_factory.mktemp("models") / "site")
    run_site(site, workers=1)
    with serving(site) as address, client_on(address) as client:
        yield client


def test_with_several_models_the_user_chooses_and_search_covers_them_all(client):
    assert 'href="/map?district=d002"' in client.get("/map").text
    assert "district=d002&amp;day=2025-03-03&amp;select=pipe%3AINLET2" in client.get("/map?district=d001&q=inlet2").text
    assert "select=meter%3A00000040" in client.get("/map?q=00000040").text
    assert "has no network model" in client.get("/map?district=bare").text


def test_with_no_crs_the_models_coordinates_are_used_and_no_streets_are_offered(client):
    page = client.get(
        "/map?district=d001",
        headers={"Cookie": "; ".join([*map("=".join, client.cookies.items()), "dmatwin_streets=on"])},
    )
    assert "own coordinates" in page.text
    assert "openstreetmap" not in page.text + page.headers["content-security-policy"]
    assert client.get("/map/meters?district=d001").json() == {"ids": ["00000001"], "points": [[34.0, 12.0]]}


def test_a_shutoff_names_listed_valves_and_the_outlet_whose_customers_it_cannot_count(client):
    page = client.get("/shutoff?district=d001&pipe=INLET1").text
    assert "V-77" in page
    assert "are assumed" not in page
    assert "Customers left without water: 20 " in page
    assert "may also stop the water through X." in page


def test_a_site_that_was_never_run_shows_its_model_with_no_values(tmp_path):
    with serving(write_site(tmp_path / "site")) as address, client_on(address) as client:
        assert "map-network" in client.get("/map?district=d002").text
        assert len(client.get("/map/shapes?district=d002").json()["nodes"]["ids"]) == 20
        for layer in ("pressure", "flow", "error"):
            assert "no results" in client.get(f"/map/layer?district=d002&layer={layer}").json()["warning"]
        assert "J2-1" in client.get("/map/panel?district=d002&select=node:J2-1").text
        assert "the customers are unknown" in client.get("/shutoff?district=d001&pipe=INLET1").text


def test_a_day_with_no_twin_gives_the_reason(client):
    assert "The supply is unknown." in client.get("/map/layer?district=d001&layer=pressure").json()["warning"]


def test_a_lake_of_format_1_shows_its_pressures_and_counts_its_customers(tmp_path):
    with ZipFile(Path(__file__).parents[2] / "lakes" / "format-1.zip") as archive:
        archive.extractall(tmp_path)
    with serving(next(tmp_path.rglob("dmatwin.toml")).parent) as address, client_on(address) as client:
        assert len(client.get("/map/layer?district=upper&layer=pressure").json()["classes"]) == 24
        assert "after the next run" in client.get("/map/layer?district=upper&layer=flow").json()["warning"]
        assert "Customers left without water: 40 " in client.get("/shutoff?district=upper&pipe=INLET1").text
