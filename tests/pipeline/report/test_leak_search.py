"""Estimates written by hand into the demo's lake, on the pages and in the notifications."""

import base64
import json
import re
from dataclasses import replace
from datetime import date, timedelta
from xml.etree import ElementTree

import pyarrow as pa
import pyproj
import pytest
import wntr

from pipeline import query_site
from pipeline.alerts.moves import queue_moves
from pipeline.alerts.notify import send_notifications
from pipeline.alerts.outbox import queue_notifications
from pipeline.lake import read_lake, write_lake
from pipeline.report.latest import write_latest
from pipeline.report.leak_search.brief import leak_briefs
from pipeline.report.leak_search.phone_files import phone_files
from pipeline.report.leak_search.search import read_searches
from pipeline.report.locale import Locale
from pipeline.report.output.page_names import page_name
from pipeline.site.folder import open_site
from pipeline.synthetic.misses import leak_misses
from schemas.tables.locations import LEAK_ESTIMATES, LEAK_LOCATIONS
from tests.pipeline.alerts.conftest import webhook  # noqa: F401
from tests.pipeline.report.pages import text_of
from tests.support import copy_site, dmatwin

DAY = date(2025, 4, 6)
PIPES = {"P2-1": 0.55, "P2-2": 0.25, "P2-3": 0.12, "P2-4": 0.07}


@pytest.fixture
def site(demo, tmp_path):
    site = open_site(copy_site(demo, tmp_path / "site"))
    with write_lake(site) as lake:
        for table in ("leak_estimates", "leak_locations", "outbox"):
            lake.clear(table)
    return site


def estimate(site, pipes=PIPES, day=DAY, **changes):
    alert_id = query_site(site.folder, "FROM alerts WHERE kind = 'burst'")["alert_id"].item()
    key = {"alert_id": alert_id, "day": day}
    row = {"district": "lower", "located": True, "best_pipe": next(iter(pipes)), "area_pipes": min(len(pipes), 3)}
    row |= {"area_km": 0.25, "area_share": 0.04, "excess_m3_per_h": 1.4, "revised_on": day} | key | changes
    ranked = [{"rank": n, "pipe": pipe, "probability": pipes[pipe], **key} for n, pipe in enumerate(pipes, 1)]
    with write_lake(site) as lake:
        for table, rows in ((LEAK_ESTIMATES, [row]), (LEAK_LOCATIONS, ranked)):
            lake.replace_days(table.name, [day], pa.Table.from_pylist(rows, table.arrow_schema()))
    return alert_id


def test_the_page_and_its_files_agree_with_the_model_and_go_when_the_alert_ends(site):
    alert_id = estimate(site, rival="sensor", rival_subject="<b>PT")
    write_latest(site)
    page = text_of(site.reports / page_name("lower"))
    model = wntr.network.WaterNetworkModel(str(site.folder / "network.inp"))
    pipe = model.get_link("P2-1")
    x, y = ((a + b) / 2 for a, b in zip(pipe.start_node.coordinates, pipe.end_node.coordinates, strict=True))
    latitude, longitude = pyproj.Transformer.from_crs(25830, 4326).transform(x, y)
    for wanted in (f"{latitude:.5f}, {longitude:.5f}", f"on P2-1 at {pipe.end_node_name}", "assumed", "sensor <b>PT"):
        assert wanted in page
    assert "Start at pipe P2-1. Search area: 3 pipes" in text_of(site.reports / "index.html")
    assert "start at pipe P2-1" in dmatwin("alerts", site.folder, alert_id).out
    assert "Where to look" not in text_of(site.reports / page_name("upper"))
    features = json.loads((site.reports / f"districts/leak-{alert_id}.geojson").read_bytes())["features"]
    assert features[0]["geometry"]["coordinates"] == pytest.approx([longitude, latitude], abs=1e-6)
    assert [one["properties"]["probability"] for one in features[1:4]] == [0.55, 0.25, 0.12]
    point = ElementTree.parse(site.reports / f"districts/leak-{alert_id}.kml").findtext(".//{*}Point/{*}coordinates")
    assert [float(value) for value in point.split(",")] == pytest.approx([longitude, latitude], abs=1e-6)
    with write_lake(site) as lake:
        lake.replace("alerts", f"SELECT * REPLACE (DATE '{DAY}' AS cleared_on) FROM {lake.table('alerts')}")
    write_latest(site)
    assert not list(site.reports.glob("districts/leak-*"))


def test_a_leak_that_is_not_located_has_no_spot_in_spanish_and_us_units(site):
    settings = site.folder / "dmatwin.toml"
    settings.write_text(settings.read_text() + '\n[report]\nlanguage = "es"\nunits = "us"\n')
    pipes = re.findall(r"^P2-\d+", (site.folder / "network.inp").read_text(), re.M)
    whole = {"located": False, "area_pipes": len(pipes), "area_km": 8.04672, "area_share": 1.0}
    alert_id = estimate(site, dict.fromkeys(pipes, 1 / len(pipes)), **whole)
    write_latest(open_site(site.folder))
    path = site.reports / page_name("lower")
    assert "Step 1. Valves to shut: on " in dmatwin("alerts", site.folder, alert_id).out
    assert "Busque en todo el sector: 5,00 mi" in text_of(site.reports / "index.html")
    assert "no permiten localizar esta fuga" in text_of(path) and "Para acotar la búsqueda" in text_of(path)
    assert not re.search('Mejor punto|openstreetmap|class="(best|likely)', path.read_text(encoding="utf-8"))
    features = json.loads((site.reports / f"districts/leak-{alert_id}.geojson").read_bytes())["features"]
    assert [one["properties"]["kind"] for one in features] == ["pipe"] * len(pipes)


def test_the_demos_own_burst_is_located_within_a_crews_reach(demo):
    with read_lake(site := open_site(demo)) as lake:
        (miss,) = leak_misses(site, lake)
    assert miss.distance_m < 300
    assert f"Best place {miss.estimate.best_pipe}" in text_of(site.reports / page_name("lower"))


def test_a_tag_stays_text_in_kml(site):
    alert_id = estimate(site)
    with read_lake(site) as lake:
        search = read_searches(site, lake, [alert_id])[alert_id]
    search = replace(search, network=replace(search.network, link_tags={"P2-1": "<img>]]>&\x01"}))
    kml = ElementTree.fromstring(phone_files(Locale(site.settings.report), search)["kml"])
    assert kml.findtext(".//{*}Placemark/{*}description").startswith("&lt;img&gt;]]&gt;&amp;\ufffd")


def test_the_miss_from_a_pipe_that_meets_the_leak_is_half_its_length(site):
    node = re.search(r"burst,lower,([^,]+)", (site.folder / "truth/events.csv").read_text())[1]
    model = wntr.network.WaterNetworkModel(str(site.folder / "network.inp"))
    pipe = model.get_links_for_node(node)[0]
    estimate(site, {pipe: 1.0})
    with read_lake(site) as lake:
        (miss,) = leak_misses(site, lake)
    assert (miss.distance_m, miss.is_in_area) == (pytest.approx(model.get_link(pipe).length / 2), True)


def test_a_place_is_told_when_known_and_when_it_moves_far_but_not_every_day(site, webhook, monkeypatch):  # noqa: F811
    monkeypatch.setenv("DMATWIN_NOTIFY", webhook.address)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    told = []
    for n, pipe in enumerate([None, "P2-1", "P2-70", "P2-70", "P2-70", "P2-2", "P2-70", "P2-70"]):
        estimate(site, {pipe or "P2-1": 1.0}, DAY + timedelta(n), located=bool(pipe))
        with write_lake(site) as lake:
            queue_notifications(lake, date(2025, 4, 2), None)
            queue_moves(site, lake)
        webhook.refuses = lambda body, n=n: n > 1 and bool(body["attachments"])
        before = len(webhook.messages)
        send_notifications(site, leak_briefs)
        told += [(n, one) for one in webhook.messages[before:] if "burst" in one["title"]]
    titles = [(n, one["title"].partition(": ")[2]) for n, one in told]
    assert titles == [(0, "burst"), (1, "burst located"), (6, "burst now placed elsewhere")]
    (_, first), (_, located), (_, moved) = told
    assert "cannot tell" in first["message"] and not first["attachments"]
    assert re.search("Start at pipe P2-1.*openstreetmap.*Valves to shut.*assumed", located["message"], re.S)
    assert b"<name>P2-1</name>" in base64.b64decode(located["attachments"][0]["base64"])
    assert "Start at pipe P2-70" in moved["message"] and not moved["attachments"]
