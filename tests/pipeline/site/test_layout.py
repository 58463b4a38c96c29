import pickle
import re
from datetime import date
from itertools import combinations

import numpy as np
import pytest

from pipeline.days import hour_starts_s
from pipeline.site import layout as layouts
from schemas.errors import SettingsError
from tests.epanet_models import write_inp
from tests.twin_sites import CASCADE, cascade_settings, lay_out, sensor
from twin.hydraulics.network_reader import read_network


def members(layout, group=0):
    plan = layout.plans[layout.groups[group].name]
    return {name: "".join(sorted(plan.network.node_ids[n] for n in nodes)) for name, nodes in plan.members.items()}


def places(layout):
    return (layout.meters["district"].fillna("-") + " " + layout.meters["node"].fillna("-")).tolist()


def with_pipes(extra="", old="", new="", **sections):
    return CASCADE | {"pipes": CASCADE["pipes"].replace(old, new) + "|" + extra} | sections


def test_districts_are_cut_at_their_meters(tmp_path):
    _, layout = lay_out(tmp_path, cascade_settings(), with_pipes("X G F 300 80 120 0 CLOSED"))
    layout = pickle.loads(pickle.dumps(layout))
    assert members(layout) == {"high": "ABCDG", "low": "EF"}
    assert [layout.districts[name].mains_km for name in ("high", "low")] == pytest.approx([1.45, 0.75])
    assert (layout.warnings, layout.failures) == ([], {})
    assert (layout.groups[0].name, layout.groups[0].sensors) == ("model", ("Q1", "Q2"))


def test_an_open_boundary_is_traced(tmp_path):
    _, layout = lay_out(tmp_path, cascade_settings(), with_pipes("X G F 300 80 120"), "meter_id,district|1,low")
    assert (
        "not closed: water can pass round the meter 'Q2' through the links 'CD', 'CG', 'X', 'EF'"
        in layout.failures["model"]
    )
    assert layout.plans == {}
    assert places(layout) == ["low -"]


def test_an_unmetered_source_is_named(tmp_path):
    _, layout = lay_out(tmp_path, cascade_settings(), with_pipes("X S F 300 80 120", reservoirs="R 90|S 50"))
    assert re.search("district.low: the boundary is not closed: the reservoir 'S'", layout.failures["model"])


@pytest.mark.parametrize(("tag", "old", "new"), [("Q1", "IN R A", "IN A R"), ("Q2", "MID D E", "MID E D")])
def test_a_link_drawn_against_its_meter_is_found_and_turned(tmp_path, tag, old, new):
    _, layout = lay_out(tmp_path, cascade_settings(), with_pipes(old=old, new=new))
    (warning,) = layout.warnings
    assert warning.startswith(f"sensor.{tag}.link: the meter points the wrong way")
    assert members(layout) == {"high": "ABCDG", "low": "EF"}


def test_one_of_two_inlets_drawn_backwards(tmp_path):
    settings = cascade_settings(sensors=sensor("Q3", link="X")).replace('["Q1"]', '["Q1", "Q3"]')
    _, layout = lay_out(tmp_path, settings, with_pipes("X G S 10 100 120", reservoirs="R 90|S 60"))
    assert "sensor.Q3.link: the meter points the wrong way" in layout.warnings[0]
    assert members(layout)["high"] == "ABCDG"


def test_a_meter_listed_the_wrong_way(tmp_path):
    meters = sensor("Q1", link="IN") + sensor("Q2", link="MID")
    _, layout = lay_out(
        tmp_path, meters + '[district.a]\ninflows = ["Q1", "Q2"]\n[district.b]\noutflows = ["Q2"]', CASCADE
    )
    assert "listed the wrong way" in layout.failures["model"]


def test_cut_off_nodes_are_named_and_stay_in_their_district(tmp_path):
    _, layout = lay_out(tmp_path, cascade_settings(), CASCADE | {"status": "CG CLOSED"})
    assert re.search("1 nodes are cut off.*'G'", layout.warnings[0])
    assert members(layout)["high"] == "ABCDG"


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        (sensor("X", link="MIDD"), "sensor.X.link: .* no link 'MIDD'. Did you mean 'MID'"),
        (sensor("X", "pressure", node="g"), "sensor.X.node: .* Did you mean 'G'"),
        (sensor("X", "pressure", node="B", drives="V1"), "sensor.X.drives: .* Did you mean 'V'"),
        (sensor("X", "pressure", node="B", drives="BC"), "sensor.X.drives: .* PRV or PSV 'BC'"),
        (sensor("X", link="BC", drives="BCC"), "sensor.X.drives: .* Did you mean 'BC'"),
        (sensor("X", "pressure", node="R", drives="R"), "sensor.X: .* Give elevation_m"),
        (sensor("X", "level", node="B"), "sensor.X.node: 'B' is a junction"),
        (sensor("X", "pressure", drives="V") + sensor("Y", "pressure", drives="V"), "sensor.X already drives 'V'"),
    ],
)
def test_dangling_references_name_the_key(tmp_path, sensors, message):
    with pytest.raises(SettingsError, match="dmatwin.toml: .*" + message):
        lay_out(tmp_path, cascade_settings(sensors=sensors), CASCADE)


def test_a_logger_upstream_cannot_drive_its_valve(tmp_path):
    _, layout = lay_out(tmp_path, cascade_settings(sensors=sensor("P", "pressure", node="A", drives="V")), CASCADE)
    assert "same pressure zone" in layout.failures["model"]


def test_meters_by_node_by_place_and_by_district(tmp_path):
    rows = "1,C,,,|2,,1180,30,|3,,1180,30,high|4,,520,150,|5,,,,low|6,Z,,,|7,F,,,high|8,,5e6,4e6,|9,,,,lwo"
    _, layout = lay_out(tmp_path, cascade_settings(), CASCADE, "meter_id,node,x,y,district|" + rows)
    assert places(layout) == ["high C", "low E", "high D", "high G", "low -", "- -", "high -", "- -", "- -"]
    told = "\n".join(layout.warnings)
    for problem in ("Did you mean 'low'", "such as 'Z'", "far from every pipe", "outside the district", "3 meters"):
        assert problem in told


def test_the_nearest_pipe_is_not_the_nearest_node(tmp_path):
    # G is the nearest node to the first point, but its pipe is not. EF bends round to pass the second.
    model = CASCADE | {"vertices": "EF 1200 400|EF 1700 400"}
    _, layout = lay_out(tmp_path, cascade_settings(), model, "meter_id,x,y|1,690,150|2,1500,390")
    assert places(layout) == ["high C", "low F"]


def own_models(folder, upper_pipes):
    write_inp(folder, "up.inp", junctions="1 0 1|2 0 1|3 0|4 0|5 0|6 0|7 0|8 0", reservoirs="R 50", pipes=upper_pipes)
    write_inp(folder, "down.inp", junctions="1 0 1|2 0 1", reservoirs="R 30", pipes="M R 1 9 99 99|P 1 2 9 99 99")
    settings = cascade_settings(
        'network = "up.inp"', 'network = "down.inp"\nloggers = ["P"]', sensor("P", "pressure", node=2)
    )
    return settings.replace("'MID'", "'M'") + "[district.far]\n"


CHAIN = "IN R 1 9 99 99|" + "|".join(f"{n}x {n} {n + 1} 9 99 99" for n in range(1, 8))


@pytest.mark.parametrize(
    ("pipes", "upper", "placed"),
    [
        (CHAIN.replace("7x", "M"), "1234567", True),
        (CHAIN, "12345678", False),
        (CHAIN.replace("4x", "M"), "12345678", False),  # just another pipe with the meter's id
    ],
)
def test_a_model_for_each_district(tmp_path, pipes, upper, placed):
    settings = own_models(tmp_path, pipes)
    _, layout = lay_out(tmp_path, settings, meters="meter_id,node,district|a,1,high|b,1,low|c,1,|d,4,|e,1,far")
    assert [(g.name, g.districts) for g in layout.groups] == [
        ("up", ("high",)),
        ("down", ("low",)),
        ("no_network", ("far",)),
    ]
    assert (members(layout, 0), members(layout, 1)) == ({"high": upper}, {"low": "12"})
    assert ("Q2" in layout.plans["up"].sensors) == placed
    assert (layout.plans["up"].judged, layout.plans["down"].judged) == (("Q1",), ("Q2", "P"))
    assert places(layout) == ["high 1", "low 1", "- -", "high 4", "far -"]


def test_a_broken_model_fails_only_its_group(tmp_path):
    _, layout = lay_out(tmp_path, own_models(tmp_path, CHAIN + "|bad 1 9 9 9 9"))
    assert re.search(r"up\.inp, line \d+", layout.failures["up"])
    assert list(layout.plans) == ["down"]
    assert layout.districts["high"].mains_km is None


def test_tank_volumes_cover_any_level(tmp_path):
    model = with_pipes("T F T 10 100 120", tanks="T 40 1 0 4 1 0 shape", curves="shape 0 0|shape 2 20|shape 4 100")
    sensors = sensor("L", "level", node="T") + sensor("M", "level", area_m2=7)
    _, layout = lay_out(tmp_path, cascade_settings(low='tanks = ["L", "M"]', sensors=sensors), model)
    volumes = layout.districts["low"].tank_volumes
    assert np.interp([-1, 1, 3, 5], *volumes["L"]) == pytest.approx([-10, 10, 60, 140])
    assert np.interp(12, *volumes["M"]) == pytest.approx(84)


def test_a_tank_of_unknown_size_is_refused(tmp_path):
    with pytest.raises(SettingsError, match=r"sensor\.L: .*area_m2"):
        lay_out(tmp_path, sensor("L", "level") + '[district.a]\ntanks = ["L"]')


def test_weekly_patterns_lie_on_the_local_clock(tmp_path):
    week = "|".join(f"week {hour}" for hour in range(168))
    model = CASCADE | {"demands": "E 1 week|F 3", "patterns": week, "times": "START CLOCKTIME 6 AM"}
    settings = '[defaults]\npattern_start_day = "saturday"\n' + cascade_settings()
    facts = lay_out(tmp_path, settings, model)[1].districts["low"]
    day = date(2025, 3, 30)  # a Sunday with no 02:00
    when = (day, hour_starts_s(day, day, "Europe/Madrid"), "Europe/Madrid")
    expected = np.array([18, 19, *range(21, 42)])
    assert facts.model_use_by_pattern(*when)["week"] == pytest.approx(expected)
    assert facts.model_use_m3_per_h(*when) == pytest.approx(expected + 3)


def plan_facts(plan):
    members = {name: nodes.tolist() for name, nodes in plan.members.items()}
    return members, list(plan.sensors.items()), plan.judged, repr(plan.outsides), plan.unforced, plan.loop_meters


@pytest.mark.parametrize("pipes", [CHAIN.replace("7x", "M"), CHAIN, CHAIN.replace("4x", "M"), CHAIN + "|bad 1 9 9 9 9"])
def test_some_groups_are_laid_out_as_in_the_whole_site_without_the_other_models(tmp_path, monkeypatch, pipes):
    """Node 1 is in every model, so the whole layout leaves its logger out. Node 8 and node Z are in one each."""
    write_inp(tmp_path, "apart.inp", junctions="1 0 1|Z 0 1", reservoirs="R 30", pipes="N R 1 9 99 99|Y 1 Z 9 99 99")
    apart = '[district.apart]\nnetwork = "apart.inp"\ninflows = ["Q3"]\n' + sensor("Q3", link="N")
    loggers = "".join(sensor(f"P{node}", "pressure", node=node) for node in "18Z")
    site, whole = lay_out(tmp_path, own_models(tmp_path, pipes) + apart + loggers)
    assert set(whole.plans["apart"].sensors) == {"Q3", "PZ"}
    read = []
    monkeypatch.setattr(layouts, "read_network", lambda path: read.append(path.stem) or read_network(path))
    needs = {"up": {"up", "down"}, "down": {"up", "down"}, "apart": {"apart"}, "no_network": set()}
    for groups in (some for count in range(1, 5) for some in combinations(whole.groups, count)):
        read.clear()
        part, names = layouts.Layouts(site, None).for_solving(site, groups), {group.name for group in groups}
        assert sorted(read) == sorted(set().union(*(needs[name] for name in names)))
        assert part.groups == list(groups)
        assert part.failures == {name: why for name, why in whole.failures.items() if name in names}
        wanted = {name: plan_facts(plan) for name, plan in whole.plans.items() if name in names}
        assert {name: plan_facts(plan) for name, plan in part.plans.items()} == wanted
        for name in (name for group in groups for name in group.districts):
            assert repr(part.districts[name].pattern_use_m3_per_h) == repr(whole.districts[name].pattern_use_m3_per_h)
