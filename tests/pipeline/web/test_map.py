import csv
import io
import json
import re
from datetime import date
from html import unescape
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

from pipeline import query_site
from pipeline.web.maps.choice import hours_of
from tests.support import copy_site
from tests.web import PHONE, client_on, serving, tab_on

DAY = "2025-04-05"
UPPER = {"district": "upper", "day": DAY}
A_TILE = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'


def rows(site, sql):
    return list(query_site(site, sql).itertuples(index=False))


def text_of(response):
    assert response.status_code == 200
    return " ".join(unescape(re.sub("<[^>]+>", " ", response.text)).split())


def bounds(label):
    numbers = [float(text) for text in re.findall(r"-?[\d.]+", label.replace("−", "-"))]
    return {"<": (-np.inf, numbers[0]), "≥": (numbers[0], np.inf)}.get(label[0], numbers)


def by_hour(response):
    return [json.loads(text) for text in re.findall("data-by-hour='(.*?)'", response.text)]


@pytest.fixture(scope="module")
def leak(demo):
    return rows(demo, "FROM leak_estimates WHERE located ORDER BY day DESC LIMIT 1")[0]


@pytest.fixture(scope="module")
def edited(demo, tmp_path_factory):
    """The demo with its inlet pipe narrowed, its coordinates gone and an awkward id, and no run since."""
    site = copy_site(demo, tmp_path_factory.mktemp("map") / "demo")
    model = (site / "network.inp").read_text()
    model = re.sub(r"(?s)\[(COORDINATES|VERTICES)\][^\[]*", "", model)
    model = re.sub(r"(?m)^(INLET1\s+\S+\s+\S+\s+\S+\s+)\S+", r"\g<1>60", model)
    (site / "network.inp").write_text(re.sub(r"\bP1-5\b", "<b>/x?y", model))
    with serving(site) as address, client_on(address) as client:
        yield client


@pytest.mark.parametrize(
    ("day", "around_two"),
    [
        (date(2025, 3, 30), [("1", "01:00 CET"), ("3", "03:00 CEST"), ("4", "04:00 CEST")]),
        (date(2025, 10, 26), [("1", "01:00 CEST"), ("2", "02:00 CEST"), ("2b", "02:00 CET")]),
        (date(2025, 6, 1), [("1", "01:00"), ("2", "02:00"), ("3", "03:00")]),
    ],
)
def test_each_hour_has_a_key_of_its_own_when_the_clocks_change(day, around_two):
    hours = hours_of(day, "Europe/Madrid")
    assert hours[1:4] == around_two
    assert hours[-1].key == "23"


@pytest.mark.parametrize(
    ("layer", "column", "units", "factor"),
    [
        ("pressure", "pressure_m", "metric", 1),
        ("pressure", "pressure_m", "us", 1.42233),
        ("leakage", "leakage_m3_per_h", "us", 4.40287),
    ],
)
def test_each_node_is_in_the_class_of_its_published_value_on_a_short_day(client, demo, layer, column, units, factor):
    client.cookies.set("dmatwin_units", units)
    chosen = {"district": "upper", "day": "2025-03-30"}
    ids = client.get("/map/shapes", params=chosen).json()["nodes"]["ids"]
    found = client.get("/map/layer", params=chosen | {"layer": layer}).json()
    assert len(found["classes"]) == 23
    sql = f"SELECT node, {column} FROM node_results WHERE district = 'upper' AND time = '2025-03-30 08:00+02'"
    published = dict(rows(demo, sql))
    assert len(published) > 50
    for node, letter in zip(ids, found["classes"][7], strict=True):
        if node in published:
            low, high = bounds(found["legend"][ord(letter) - ord("a")]["label"])
            assert low <= published[node] * factor < high
        else:
            assert letter == "`"


def test_the_inlets_flow_is_its_meters_and_runs_into_the_district(client, demo):
    ((measured,),) = rows(
        demo, f"SELECT avg(value) FROM scada WHERE sensor = 'FT1' AND date_trunc('hour', time) = '{DAY} 08:00+02'"
    )
    links = client.get("/map/shapes", params=UPPER).json()["links"]
    layer = client.get("/map/layer", params=UPPER | {"layer": "flow"}).json()
    low, high = bounds(layer["legend"][ord(layer["classes"][8][links["ids"].index("INLET1")]) - ord("a")]["label"])
    assert low <= measured < high
    assert "solved again" in layer["remark"]
    assert not layer["warning"]
    (flows,) = by_hour(client.get("/map/series", params=UPPER | {"select": "pipe:INLET1"}))
    assert float(flows[8].split()[0]) == pytest.approx(measured, rel=0.01)
    assert "towards J1-" in flows[8]


def test_flows_from_a_model_that_has_changed_since_the_run_say_so(edited):
    layer = edited.get("/map/layer", params=UPPER | {"layer": "flow"}).json()
    assert "not the published twin's flows" in layer["warning"]
    assert "match" not in layer["remark"]
    assert "not the published twin's" in text_of(edited.get("/map/series", params=UPPER | {"select": "pipe:INLET1"}))


def test_the_errors_of_a_day_average_to_the_published_bias(client, demo):
    tags = [sensor["id"] for sensor in client.get("/map/shapes", params=UPPER).json()["sensors"]]
    labels = client.get("/map/layer", params=UPPER | {"layer": "error"}).json()["labels"]
    ((bias,),) = rows(demo, f"SELECT bias FROM model_fit WHERE sensor = 'PT1N' AND day = '{DAY}'")
    errors = [float(hour[tags.index("PT1N")].replace("−", "-")) for hour in labels if hour[tags.index("PT1N")] != "–"]
    assert np.mean(errors) == pytest.approx(bias, abs=0.005)
    assert {hour[tags.index("PT1")] for hour in labels} == {""}  # the twin follows it


@pytest.mark.parametrize("layer", ["pressure", "flow", "leakage", "error"])
def test_a_day_with_no_results_has_no_values(client, layer):
    found = client.get("/map/layer", params={"district": "upper", "day": "2020-01-01", "layer": layer}).json()
    assert "no results" in found["warning"]
    assert not found["classes"]


def test_the_search_layer_holds_the_alerts_area(client, leak):
    layer = client.get(
        "/map/layer", params={"district": leak.district, "layer": "search", "alert": leak.alert_id}
    ).json()
    assert len(layer["classes"][0].replace("`", "")) == leak.area_pipes
    assert f"Start at pipe {leak.best_pipe}." in layer["captions"][0]


@pytest.mark.parametrize(("text", "first"), [("j2-28", "node:J2-28"), ("inlet2", "pipe:INLET2"), ("pt2", "logger:PT2")])
def test_search_leads_to_the_district_that_holds_an_id(client, text, first):
    found = client.get("/map/found", params=UPPER | {"q": text})
    query = parse_qs(urlsplit(unescape(re.search('href="(.*?)"', found.text)[1])).query)
    assert query["select"] == [first]
    assert query["district"] == (["upper"] if first == "logger:PT2" else ["lower"])  # its node is above the meter


def test_a_model_with_no_coordinates_says_so_and_can_still_be_searched(edited):
    assert "gives its nodes no coordinates" in text_of(edited.get("/map"))
    for path, values in (
        ("/map/found", {"q": "/X?"}),
        ("/map/panel", {"select": "pipe:<b>/x?y"}),
        ("/shutoff", {"pipe": "<b>/x?y"}),
    ):
        response = edited.get(path, params=UPPER | values)
        assert "<b>/x?y" in text_of(response)
        assert "<b>/x?y" not in response.text


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("district=nowhere", 404),
        ("alert=L-0", 404),
        ("hour=24", 400),
        ("select=J1", 400),
        ("layer=search", 400),
        ("day=x", 400),
    ],
)
def test_a_wrong_address_is_refused(client, query, status):
    assert client.get(f"/map?{query}").status_code == status


def test_shutting_the_lower_inlet_lists_all_its_meters(client, demo):
    with (demo / "meters.csv").open() as file:
        lower = {row["meter_id"] for row in csv.DictReader(file) if row["node"].startswith("J2-")}
    page = client.get("/shutoff", params={"district": "lower", "pipe": "INLET2"})
    assert f"Customers left without water: {len(lower)} " in text_of(page)
    assert "These valves are assumed" in text_of(page)
    valves, customers = (
        list(csv.reader(io.StringIO(client.get(unescape(link)).content.decode("utf-8-sig"))))[1:]
        for link in re.findall('class="csv" href="(.*?)"', page.text)
    )
    assert {(row[2], row[4]) for row in valves} == {
        ("Shut", "B2"),
        ("Shut, to keep the mains beyond from draining", "J2-28"),
    }
    assert {row[0] for row in customers} == lower


def test_a_crew_goes_by_keyboard_from_an_alert_to_the_valves_and_the_repair(browser, demo_address, leak):
    with tab_on(browser, demo_address, PHONE) as tab:
        tab.goto(f"/map?alert={leak.alert_id}")
        tab.get_by_text(f"Start at pipe {leak.best_pipe}").wait_for()
        tab.get_by_role("searchbox").fill(leak.best_pipe)
        tab.keyboard.press("Enter")
        tab.get_by_role("heading", name=f"To isolate {leak.best_pipe}").wait_for()
        tab.keyboard.press("Tab")
        tab.keyboard.press("Tab")
        assert (
            tab.evaluate("document.activeElement.getAttribute('href')")
            == f"/alert?id={leak.alert_id}&pipe={leak.best_pipe}"
        )
        tab.locator(".map-series figure").wait_for()
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_a_click_the_hour_and_the_view_are_kept_in_the_address(tab, client, demo):
    nodes = client.get("/map/shapes", params=UPPER).json()["nodes"]
    latitude, longitude = nodes["points"][nodes["ids"].index("J1-34")]
    tab.goto(f"/map?district=upper&day={DAY}&view={latitude},{longitude},18")
    tab.get_by_text("Lowest at a node").wait_for()
    tab.locator(".map-box").click()
    tab.get_by_role("slider").fill("3")
    tab.wait_for_url(re.compile("hour=3&select=node%3AJ1-34&view="))
    tab.reload()
    ((pressure_m,),) = rows(
        demo, f"SELECT pressure_m FROM node_results WHERE node = 'J1-34' AND time = '{DAY} 03:00+02'"
    )
    assert tab.locator("[data-by-hour]:not(:empty)").first.inner_text() == f"{pressure_m:.1f}\xa0m"


def test_streets_are_asked_for_only_once_the_user_turns_them_on(tab, demo_address):
    referrers = []

    def answer_here(route):
        referrers.append(route.request.headers.get("referer"))
        route.fulfill(body=A_TILE, content_type="image/svg+xml")

    tab.route("https://tile.openstreetmap.org/**", answer_here)
    assert "openstreetmap" not in tab.goto("/map").headers["content-security-policy"]
    tab.get_by_text("Lowest at a node").wait_for()
    assert referrers == []
    tab.get_by_label("Show streets").click()
    tab.locator(".leaflet-tile-loaded").first.wait_for()
    tab.get_by_role("link", name="OpenStreetMap contributors").wait_for()
    assert set(referrers) == {f"{demo_address}/"}
    assert "openstreetmap" not in tab.request.get("/alerts").headers["content-security-policy"]
