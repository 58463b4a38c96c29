"""An edit changes what it names, in the file's own units, and nothing else."""

import numpy as np
import pytest
from pytest import approx

from twin.hydraulics.inp import model_text
from twin.hydraulics.network_reader import parse_network
from twin.hydraulics.solver import solve
from twin.studies.day import model_day
from twin.studies.edits import with_diameters, with_new_valve, with_split_pipes, with_tanks_held

# With ids that need quotes or are not ASCII, a rule that EPANET's writer spoils, and rows after the end.
MODEL = """
[JUNCTIONS]
D 10 0
"Mill End" 20 40
Peña 30 5
[RESERVOIRS]
R 10
[TANKS]
T 150 3 0 6 80 0 shape
[PIPES]
"Long Main" D "Mill End" 900 {size} 110 2 OPEN ; relined
Caño "Mill End" Peña 300 {size} 110
UP Peña T 100 {size} 110
[PUMPS]
U R D HEAD h
[CURVES]
h 50 150
shape 0 0
shape 6 90000
[RULES]
RULE 1
IF TANK T DRAINTIME < 20
THEN PUMP U STATUS IS OPEN
[COORDINATES]
D 0 0
"Mill End" 10 10
[VERTICES]
"Long Main" 10 0
[TIMES]
Duration 24
[OPTIONS]
{units}
[END]
[PIPES]
"Long Main" D R 1 1 1
"""


@pytest.fixture(params=[("Units LPS", 250), ("Units GPM", 4), ("", 4)], ids=["SI", "US", "default"])
def day(request):
    units, size = request.param
    return model_day(parse_network(model_text(MODEL.format(units=units, size=size), "model")))


def heads_m(scenario, names):
    run = solve(scenario)
    return run.head_m[run.first_steps()][:, [scenario.network.node(name) for name in names]]


def test_split_pipes_keep_the_heads_and_follow_the_ground_and_the_bends(day):
    old = day.network
    length_m = old.length_m[old.link("Long Main")]
    places = [("Long Main", 0.75 * length_m), ("Caño", 5.0), ("Long Main", 0.25 * length_m)]
    split, nodes = with_split_pipes(day, places)
    new, far = split.network, split.network.node(nodes[places[0]])
    assert heads_m(split, old.node_ids) == approx(heads_m(day, old.node_ids), abs=0.002)
    assert (new.length_m.sum(), new.length_m[new.link("Long Main")]) == approx((old.length_m.sum(), length_m / 4))
    assert new.elevation_m[far] == approx(1.75 * old.elevation_m[old.node("D")])
    assert new.xy[far] == approx([10, 5])


@pytest.mark.parametrize("pipe", ["Long Main", "Caño"])
def test_an_open_new_valve_keeps_the_heads(day, pipe):
    edited, valve = with_new_valve(day, pipe, forward=pipe == "Long Main")
    assert heads_m(edited, day.network.node_ids) == approx(heads_m(day, day.network.node_ids), abs=0.01)
    assert edited.network.diameter_mm[edited.network.link(valve)] == approx(day.network.diameter_mm[0])


def test_a_new_diameter_is_in_millimetres(day):
    old, new = day.network, with_diameters(day, {"Long Main": 123.0}).network
    assert new.diameter_mm == approx([123, *old.diameter_mm[1:]])
    assert (new.length_m, new.minor_loss) == (approx(old.length_m), approx(old.minor_loss))


def test_a_held_tank_keeps_its_level(day):
    levels_m = [np.ptp(heads_m(each, ["T"])) for each in (day, model_day(with_tanks_held(day.network)))]
    assert levels_m[1] < 1e-3 < 0.01 < levels_m[0]
