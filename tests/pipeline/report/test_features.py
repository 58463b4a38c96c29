import json

import numpy as np
import pyogrio
import pytest
import shapely
from pydantic import ValidationError

from pipeline.report.output.features import Feature, write_features
from schemas.errors import InputError
from schemas.settings.site import Settings

# A projection's origin is in its definition: UTM zone 30 has 3° W at an easting of 500 km, and New York Long Island
# has 74° W, 40° 10' N at 300 km, which is 984,250 US feet.
ORIGINS = [("EPSG:32630", [500_000, 0], [-3, 0]), ("EPSG:2263", [984_250, 0], [-74, 40 + 1 / 6])]
POINT, LINE = np.array([440_000.0, 4_474_000]), np.array([[440_000.0, 4_474_000], [440_100, 4_474_000]])


@pytest.mark.parametrize(("crs", "xy", "lon_lat"), [*ORIGINS, ("EPSG:4258", [-3.7, 40.4], [-3.7, 40.4])])
def test_geojson_is_in_longitude_and_latitude(tmp_path, crs, xy, lon_lat):
    write_features(tmp_path / "a.geojson", {"nodes": [Feature(np.array(xy, float), {"p": np.nan})]}, crs)
    layer = json.loads((tmp_path / "a.geojson").read_text())
    assert "crs" not in layer
    assert layer["features"][0]["geometry"]["coordinates"] == pytest.approx(lon_lat, abs=2e-5)
    assert layer["features"][0]["properties"] == {"p": None}


@pytest.mark.parametrize("crs", ["EPSG:25830", None])
def test_a_geopackage_keeps_layers_types_and_coordinates(tmp_path, crs):
    nodes = [
        Feature(POINT, {"node": "007", "p": np.float64(1.5), "none": None}),
        Feature(POINT * np.nan, {"node": "ñ"}),
    ]
    for _ in range(2):  # the second replaces the first
        write_features(tmp_path / "a.gpkg", {"nodes": nodes, "parts": [Feature([LINE, LINE + 5], {})], "no": []}, crs)
    meta, table = pyogrio.read_arrow(tmp_path / "a.gpkg", layer="nodes")
    assert crs is None or meta["crs"] == crs
    assert table.select(["node", "p"]).to_pydict() == {"node": ["007", "ñ"], "p": [1.5, None]}
    assert list(shapely.from_wkb(table["geom"])) == [shapely.Point(POINT), None]
    assert shapely.from_wkb(pyogrio.read_arrow(tmp_path / "a.gpkg", layer="parts")[1]["geom"])[0].length == 200


@pytest.mark.parametrize(
    ("crs", "xy"), [("EPSG:25830", [[0, 0], [900, 50]]), ("EPSG:4326", LINE), ("EPSG:32630", [[-3, 40], [-3.1, 40]])]
)
def test_coordinates_that_cannot_be_in_the_system_are_refused(tmp_path, crs, xy):
    with pytest.raises(InputError, match="cannot be in"):
        write_features(tmp_path / "a.geojson", {"links": [Feature(np.array(xy, float), {})]}, crs)
    assert not list(tmp_path.iterdir())


def test_a_stray_point_loses_only_its_own_geometry(tmp_path):
    write_features(tmp_path / "a.geojson", {"all": [Feature(POINT * 0, {}), Feature(LINE, {})]}, "EPSG:25830")
    stray, line = json.loads((tmp_path / "a.geojson").read_text())["features"]
    assert (stray["geometry"], line["geometry"]["type"]) == (None, "LineString")


def test_the_setting_takes_codes_and_no_loose_words():
    assert Settings(name="a", timezone="UTC", crs=25830).crs == "EPSG:25830"
    for wrong in ("foo", "EPSG:1", "EPSG:5703"):  # the last is one of heights
        with pytest.raises(ValidationError, match="Give"):
            Settings(name="a", timezone="UTC", crs=wrong)
