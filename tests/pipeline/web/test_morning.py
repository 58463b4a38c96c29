import csv
import io
import json
import re
from datetime import UTC, date, datetime
from html import unescape

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from pipeline import query_site, run_site
from pipeline.lake import write_lake
from pipeline.orchestration.stages import ingest
from pipeline.report.daily import site_pages
from pipeline.report.latest import write_latest
from pipeline.report.locale import Locale
from pipeline.site.folder import open_site
from pipeline.web.maps.places import Place
from pipeline.web.views.morning import page as morning
from pipeline.web.views.morning.district_map import piled_up
from pipeline.web.views.morning.freshness import Freshness, stale_warning
from pipeline.web.visits.visit import web_words
from schemas.settings.report import Report
from schemas.tables.diagnoses import DIAGNOSES
from tests.pipeline.report.test_diagnoses import BIAS, PAST_METER
from tests.sites import AMR, DAY_L, PLAIN, SCADA, reads, register_l, samples, write_file, write_settings
from tests.support import dmatwin
from tests.web import client_on, serving, tab_on

# What each district leaks, in m3/h. The last has no meter with coordinates.
LEAKS = {"=1+1": 0.1, "DMA 9": 0.5, "DMA 10": 0.3, "<b>Ávila": 0.2}
DAYS = 34  # from 6 January to 8 February 2025


def at_noon(day):
    return lambda: datetime.fromisoformat(f"{day}T12:00").replace(tzinfo=UTC).timestamp()


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """Run on 2 February, and next on the 9th. That run finds a burst of 1 m3/h in DMA 10 from the 2nd, a file that
    cannot be read, and 1 m3/h more in DMA 9 through 10 January. `dark` never has a reading. Two diagnoses
    are written by hand."""
    names = [*LEAKS, "dark"]
    settings = "".join(f'[sensor.Q{n}]\nmeasures = "flow"\nunit = "m3/h"\n' for n in range(6))
    settings += f"{PLAIN}mains_km = 0.5\npressure_m = 50\n"
    settings += "".join(f'[district."{name}"]\ninflows = ["Q{n}"]\n' for n, name in enumerate(names))
    settings += '[district.zone]\ninflows = ["Q5"]\ncontains = ["=1+1", "DMA 9"]\n'
    folder = write_settings(tmp_path_factory.mktemp("morning"), SCADA + AMR + settings, top='meters = "meters.csv"')
    meters = pd.DataFrame(
        {
            "meter_id": f"m{n}{k}",
            "district": name,
            "x": 1000 * n + 200 * (k % 4) if n < 3 else None,
            "y": 300 * (k // 4),
        }
        for n, name in enumerate(LEAKS)
        for k in range(10)
    )
    meters.loc[meters["x"].isna(), "y"] = None
    meters.loc[0, "x"] = 900_000  # mistyped
    write_file(folder, "meters.csv", meters)
    write_file(folder, "inbox/amr/reads.csv", pd.concat(reads(one, register_l(DAYS)) for one in meters["meter_id"]))
    use_m3_per_h = np.tile(DAY_L, DAYS) / 100
    flows = samples("1h", **{f"Q{n}": use_m3_per_h + leak for n, leak in enumerate(LEAKS.values())})
    flows["Q5"] = flows["Q0"] + flows["Q1"] + 0.05
    is_late = flows["time"] >= "2025-02-02"
    flows.loc[is_late, "Q2"] += 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(site_pages, "time", at_noon("2025-02-02"))
        write_file(folder, "inbox/scada/a.csv", flows[~is_late])
        run_site(folder)
        patch.setattr(site_pages, "time", at_noon("2025-02-09"))
        write_file(folder, "inbox/scada/b.csv", flows[is_late])
        corrected = flows[flows["time"].dt.date == date(2025, 1, 10)]
        write_file(folder, "inbox/scada/c.csv", corrected.assign(Q1=corrected["Q1"] + 1, Q5=corrected["Q5"] + 1))
        write_file(folder, "inbox/scada/<i>.xlsx", "PK\x03\x04 cut short")
        write_file(folder, "inbox/scada/empty.csv", "time,Q0\n")
        run_site(folder)
        site, bias = open_site(folder), BIAS | {"district": "<b>Ávila"}
        with write_lake(site) as lake:
            lake.replace("diagnoses", pa.Table.from_pylist([bias, PAST_METER], DIAGNOSES.arrow_schema()))
        write_latest(site)
    return folder


@pytest.fixture(scope="module")
def town_address(town):
    with serving(town) as address:
        yield address


@pytest.fixture
def visit_on(town_address, monkeypatch):
    def get(day, path="/", **values):
        monkeypatch.setattr(morning, "time", at_noon(day))
        with client_on(town_address) as client:
            return client.get(path, params=values)

    return get


def plain(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", html)).split())


def new_and_older(response):
    section = re.search(r'<div class="new">(.*?)</section>', response.text, re.DOTALL)[1]
    new, _, older = section.partition('<div class="unresolved">')
    return new, older


def test_an_alert_of_the_days_that_a_run_missed_is_new_when_it_first_shows(town, visit_on):
    (burst,) = query_site(town, "SELECT alert_id, raised_on FROM alerts WHERE kind = 'burst'").itertuples()
    assert str(burst.raised_on) < "2025-02-07"
    response = visit_on("2025-02-09")
    new, older = new_and_older(response)
    assert "New since yesterday, 8 Feb 2025" in plain(response.text)
    assert 'class="note stale"' not in response.text
    assert f'<a href="/alert?id={burst.alert_id}">DMA 10</a>' in new
    assert re.search(r'<a href="/file\?id=\d+">inbox/scada/&lt;i&gt;.xlsx</a>', new)
    assert "empty.csv gave no readings" in plain(new)
    assert not older


def test_a_restated_day_gives_both_figures_and_its_cause(town, visit_on):
    new, _ = new_and_older(visit_on("2025-02-09"))
    assert "/district?name=DMA+9&amp;from=2025-01-10&amp;to=" in new
    before, now = re.search(r"DMA 9 10 Jan 2025.*? were ([\d.]+) m³, and are now ([\d.]+) m³", plain(new)).groups()
    assert float(now) - float(before) == pytest.approx(24, abs=1)
    assert "c.csv" in new


def test_a_diagnosis_leads_to_its_district_and_to_the_settings_if_they_cure_it(visit_on):
    response = visit_on("2025-02-09")
    cards = re.search(r'<div class="diagnoses">.*?<h2', response.text, re.DOTALL)[0]
    for html in (new_and_older(response)[0], cards):
        assert 'href="/district?name=%3Cb%3E%C3%81vila"' in html
        assert 'href="/district?name=%3D1%2B1"' in html
        assert html.count('href="/setup"') == 1
    new, older = new_and_older(visit_on("2025-02-12", since="2025-02-11"))
    assert "seems to read" in older
    assert "seems to read" not in new
    assert "%3D1%2B1" not in older


def test_a_leak_whose_best_place_moved_is_a_change(demo, client):
    places = query_site(demo, "SELECT day, best_pipe FROM leak_estimates WHERE located ORDER BY day")
    now = places["best_pipe"].iloc[-1]
    day, before = places[places["best_pipe"] != now].iloc[-1]
    new, _ = new_and_older(client.get("/", params={"since": (pd.Timestamp(day) + pd.Timedelta(days=1)).date()}))
    assert f"the best place is now pipe {now}, and was {before}" in plain(new)


def test_stale_figures_never_look_like_a_quiet_morning(visit_on):
    response = visit_on("2125-02-09", since="2125-02-08")
    new, older = new_and_older(response)
    assert "These figures are 36,525 days old: they end on 8 Feb 2025." in plain(response.text)
    assert "this does not mean that all is well" in new
    assert "&lt;i&gt;.xlsx" in older
    assert "empty.csv" not in older
    assert "New since 8 Feb 2025, the last day with figures" in plain(visit_on("2025-06-01").text)


@pytest.mark.parametrize(
    ("balance", "published", "sample", "expected"),
    [
        (9, 10, 10, "^$"),
        (8, 8, 8, "Yesterday has no balance yet.*Either no later readings"),
        (5, 5, 10, "5 days old.*up to 10.Mar.2025, but no run has published them"),
        (5, 9, 9, "5 days old.*too few for a balance"),
    ],
)
def test_the_warning_tells_a_missed_run_from_missing_readings(balance, published, sample, expected):
    freshness = Freshness(*(date(2025, 3, day) for day in (balance, published, sample)), None)
    assert re.search(expected, stale_warning(Locale(Report(), more_words=web_words()), freshness, date(2025, 3, 10)))


def test_the_demo_has_a_quiet_morning_and_an_earlier_start_shows_its_alerts(client, monkeypatch):
    monkeypatch.setattr(morning, "time", at_noon("2025-04-07"))
    assert "Nothing is new" in new_and_older(client.get("/?since=2025-04-07"))[0]
    new = plain(new_and_older(client.get("/?since=2025-03-10"))[0])
    assert re.search(
        "Alerts raised 2 lower Burst .* upper Customer leak .*Alerts cleared 1 lower Sensor fault FT2", new
    )


def test_what_a_user_did_to_an_alert_is_a_change(town, visit_on):
    alert_id = query_site(town, "SELECT alert_id FROM alerts WHERE kind = 'burst'")["alert_id"].item()
    assert dmatwin("alerts", town, "--ack", alert_id, "--note", "<u>Crew 2").status == 0
    new, _ = new_and_older(visit_on("2025-02-12", since="2025-02-11"))
    assert "Alerts changed 1 DMA 10 Burst acknowledged <u>Crew 2" in plain(new)
    assert "Alerts raised" not in new


@pytest.mark.parametrize("wrong", [{"since": "soon"}, {"since": "2025-02-10"}, {"sort": "x"}, {"layer": "x"}])
def test_a_wrong_address_is_refused(visit_on, wrong):
    assert visit_on("2025-02-09", **wrong).status_code == 400


def test_meters_place_the_districts_and_a_zone_covers_none(visit_on):
    data = json.loads(re.search("data-map='(.*?)'", visit_on("2025-02-09").text)[1])
    across = {place["name"]: [x for _, x in place["outline"]] for place in data["places"]}
    assert {name: (min(x), max(x)) for name, x in across.items()} == {
        "=1+1": (0, 600),
        "DMA 9": (1000, 1600),
        "DMA 10": (2000, 2600),
    }
    assert {why: [name for name, _ in tiles] for why, tiles in data["tiles"].items()} == {
        "unplaced": ["<b>Ávila", "dark"],
        "zones": ["zone"],
    }
    shades = {name: shade for name, (shade, _) in data["layers"]["losses"]["by_district"].items()}
    assert shades["dark"] == "unknown"
    assert shades["=1+1"] < shades["DMA 9"] < shades["DMA 10"]


def test_only_separate_models_on_top_of_one_another_are_piled_up():
    def square(x, size=10):
        return Place([size / 2, x + size / 2], [[0, x], [0, x + size], [size, x + size], [size, x]])

    places = {"a": square(0), "b": square(1), "next": square(10), "large": square(30), "enclave": square(31, 2)}
    assert piled_up(places, {name: name for name in places}) == {"a", "b"}
    assert piled_up(places, dict.fromkeys(places, "one.inp")) == set()
    mostly = {name: places[name] for name in ("a", "b", "large")}
    assert piled_up(mostly, {name: name for name in mostly}) == set(mostly)


def test_the_file_follows_the_order_and_the_search(visit_on):
    def rows(**values):
        content = visit_on("2025-02-09", "/ranking.csv", **values).content
        return {row["DMA"]: row for row in csv.DictReader(io.StringIO(content.decode("utf-8-sig")))}

    by_losses = rows(sort="real", order="asc")
    assert list(by_losses) == ["'=1+1", "<b>Ávila", "DMA 9", "zone", "DMA 10", "dark"]
    assert float(by_losses["DMA 9"]["Real losses (m³/day)"]) == pytest.approx(24 * 0.5, rel=0.02)
    assert by_losses["dark"]["Real losses (m³/day)"] == ""
    assert list(rows(sort="name", q="dma")) == ["DMA 9", "DMA 10"]
    assert list(rows(q="AVILA")) == ["<b>Ávila"]
    assert list(rows(q="burst")) == ["DMA 10"]


def test_sorting_searching_and_the_map_work_in_a_browser(browser, town_address):
    with tab_on(browser, town_address) as tab:
        names = tab.locator(".ranking td:first-child a:visible")
        tab.goto("/")
        assert names.first.inner_text() == "DMA 10"
        tab.get_by_role("button", name="Real losses (m³/day)").focus()
        tab.keyboard.press("Enter")
        tab.keyboard.press("Enter")
        assert names.all_inner_texts() == ["=1+1", "<b>Ávila", "DMA 9", "zone", "DMA 10", "dark"]
        tab.keyboard.press("/")
        tab.keyboard.type("dma")
        tab.get_by_role("button", name="Alerts", exact=True).click()
        assert tab.url.endswith("/?sort=real&order=asc&q=dma&layer=alerts")
        tab.reload()
        assert names.all_inner_texts() == ["DMA 9", "DMA 10"]
        assert "sort=real&order=asc&q=dma" in tab.locator(".ranked-list a.button").get_attribute("href")
        tab.get_by_role("searchbox").press("ArrowDown")
        assert tab.locator(":focus").inner_text() == "DMA 9"
        tab.route("**/district?*", lambda route: route.fulfill(body=""))
        tab.locator(".leaflet-tooltip", has_text="Burst").click()
        tab.wait_for_url("**/district?name=DMA+10")


def test_a_site_with_meter_reads_alone_shows_its_consumption(tmp_path):
    write_file(write_settings(tmp_path, AMR), "inbox/amr/reads.csv", reads("m", register_l(2)))
    ingest(open_site(tmp_path))
    with serving(tmp_path) as address, client_on(address) as client:
        text = plain(client.get("/").text)
        assert "There is no water balance yet" in text
        assert "0.360 m³/day" in text
        assert client.get("/ranking.csv").status_code == 404


@pytest.mark.parametrize(("districts", "expected"), [("", "/setup"), ('[district.a]\ninflows = ["Q"]', "/runs")])
def test_a_site_with_nothing_published_leads_on(tmp_path, districts, expected):
    write_settings(tmp_path, f'{SCADA}[sensor.Q]\nmeasures = "flow"\nunit = "m3/h"\n{districts}')
    with serving(tmp_path) as address, client_on(address) as client:
        assert client.get("/", follow_redirects=False).headers["location"] == expected
