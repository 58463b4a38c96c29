from datetime import date

import numpy as np
import pytest

from pipeline.readers.register import read_register
from pipeline.site.folder import open_site
from pipeline.site.meter_places import MeterPlacer, Territory
from tests.epanet_models import write_inp
from tests.sites import write_file, write_settings
from tests.twin_sites import CASCADE
from twin.hydraulics.network_reader import read_network

MAY, JUNE = date(2025, 5, 31), date(2025, 6, 1)
CARVED = "[district.high]\n[district.low]\nfrom = 2025-06-01\n"
WHOLE, DIVIDED = {"high": "ABCDGEF"}, {"high": "ABCDG", "low": "EF"}


def place(folder, districts, rows, before, after, header="meter_id,district,node"):
    """`before` and `after` give each district's nodes up to May and from June."""
    write_inp(folder, **CASCADE)
    network = read_network(folder / "model.inp")
    register = read_register(write_file(folder, "m.csv", "\n".join([header, *rows])))
    placer = MeterPlacer(register, open_site(write_settings(folder, districts)).settings)
    for first, nodes in ((date.min, before), (JUNE, after)):
        members = {name: np.array([network.node_ids.index(node) for node in own]) for name, own in nodes.items()}
        placer.place(first, [Territory(network, members)], True)
    return placer


def places(placer, day):
    rows = placer.meters_on(day).sort_values("meter_id")
    return (rows["district"].fillna("-") + " " + rows["node"].fillna("-")).tolist()


def test_meters_follow_their_nodes_into_a_district_that_is_carved_out(tmp_path):
    placer = place(tmp_path, CARVED, ["1,,E", "2,high,E", "3,low,E", "4,high,C", "5,high,"], WHOLE, DIVIDED)
    assert places(placer, MAY) == ["high E", "high E", "high E", "high C", "high -"]
    assert places(placer, JUNE) == ["low E", "low E", "low E", "high C", "high -"]
    assert (placer.warnings, len(placer.rows())) == ([], 8)


def test_so_do_meters_with_coordinates(tmp_path):
    rows = ["1,,1690,5", "2,high,1690,5", "3,high,490,5"]
    placer = place(tmp_path, CARVED, rows, WHOLE, DIVIDED, "meter_id,district,x,y")
    assert places(placer, MAY) == ["high F", "high F", "high C"]
    assert places(placer, JUNE) == ["low F", "low F", "high C"]


def test_a_district_that_ended_hands_its_meters_on(tmp_path):
    districts = "[district.all]\nuntil = 2025-05-31\n" + CARVED.replace("high]", "high]\nfrom = 2025-06-01")
    placer = place(tmp_path, districts, ["1,all,C", "2,ALL,F"], {"all": "ABCDGEF"}, DIVIDED)
    assert (places(placer, MAY), places(placer, JUNE)) == (["all C", "all F"], ["high C", "low F"])


def test_a_district_that_never_held_the_node_prevails(tmp_path):
    rows = ["1,high,E,,2025-06-09", "1,low,C,2025-06-10,", "2,high,E,2025-06-01,"]
    placer = place(tmp_path, CARVED, rows, WHOLE, DIVIDED, "meter_id,district,node,from,until")
    assert places(placer, MAY) == ["high E"]
    assert places(placer, JUNE) == ["low E", "high -"]
    assert places(placer, date(2025, 6, 10)) == ["low -", "high -"]
    (warning,) = placer.warnings
    assert "from 2025-06-01, 2 meters" in warning and "The district is used" in warning


def test_a_former_name_still_matches(tmp_path):
    placer = place(tmp_path, '[district.high]\nformerly = "old"\n', ["1,Old,", "2,old,C"], WHOLE, WHOLE)
    assert (places(placer, MAY), placer.warnings) == (["high -", "high C"], [])


@pytest.mark.parametrize("zone_nodes", ["ABCDG", "ABCDGEF"])
def test_a_meter_belongs_to_the_innermost_district(tmp_path, zone_nodes):
    nodes, districts = {"low": "EF", "high": zone_nodes}, '[district.low]\n[district.high]\ncontains = ["low"]\n'
    placer = place(tmp_path, districts, ["1,,E", "2,high,E", "3,high,C", "4,high,"], nodes, nodes)
    assert (places(placer, MAY), placer.warnings) == (["low E", "low E", "high C", "high -"], [])
