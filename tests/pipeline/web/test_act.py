"""Alerts, repairs and planned work in the browser. The tests share one copy of the demo, each with its own entries."""

import csv
import html
import io
import json
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from xml.etree import ElementTree

import pytest

from pipeline.alerts.history import successors
from pipeline.alerts.life_cycle import StoredAlert
from pipeline.lake import read_lake, write_lake
from pipeline.site.folder import open_site
from pipeline.web.visits.access import ACTORS, READERS, read_access
from tests.support import copy_site, dmatwin
from tests.web import PHONE, client_on, serving, tab_on

CUSTOMERS = 120
PASSWORD = "a-password-for-the-tests"


def rows(folder, table, columns, where="true"):
    with read_lake(open_site(folder)) as lake:
        return lake.rows(f"SELECT {columns} FROM {lake.table(table)} WHERE {where} ORDER BY ALL")


def text(answer):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", answer.text)).split())


def listed(answer):
    return re.findall(r"<code>(\S+)</code></a>", answer.text)


@pytest.fixture(scope="module")
def town(demo, tmp_path_factory):
    """With many customers' leaks, and two withdrawn leaks: one that began with the burst, and one long before it."""
    folder = copy_site(demo, tmp_path_factory.mktemp("act") / "town")
    with write_lake(open_site(folder)) as lake:
        alerts = lake.table("alerts")
        lake.replace(
            "alerts",
            f"""FROM {alerts} UNION ALL SELECT a.* REPLACE (printf('C-%08d', n) AS alert_id, 'lower' AS district,
                '<b>' || n AS subject, 10.0 + n AS excess_m3_per_h)
            FROM {alerts} AS a, range({CUSTOMERS}) AS numbers(n) WHERE kind = 'customer_leak'""",
        )
        lake.replace(
            "withdrawn_alerts",
            f"""SELECT a.* REPLACE (id AS alert_id, started_on - days AS started_on, raised_on - days AS raised_on)
            FROM {alerts} AS a, (VALUES ('L-MERGED', 1), ('L-GONE', 20)) AS old(id, days) WHERE kind = 'burst'""",
        )
    return folder


@pytest.fixture(scope="module")
def burst(town):
    """Its id, first day and best pipe."""
    ((alert_id, started_on),) = rows(town, "alerts", "alert_id, started_on", "kind = 'burst'")
    return alert_id, started_on, rows(town, "leak_estimates", "day, best_pipe", f"alert_id = '{alert_id}'")[-1][1]


@pytest.fixture(scope="module")
def address(town):
    with serving(town) as address:
        yield address


@pytest.fixture(scope="module")
def client(address):
    with client_on(address) as client:
        yield client


def test_the_list_has_the_burst_first_and_each_current_alert_on_one_page(client, town, burst):
    pages = [listed(client.get("/alerts", params={"page": number})) for number in (1, 2, 3, 99)]
    assert pages[0][:2] == [burst[0], f"C-{CUSTOMERS - 1:08d}"]
    assert pages[3] == pages[2]
    shown = [one for page in pages[:3] for one in page]
    assert sorted(shown) == [one for (one,) in rows(town, "alerts", "alert_id", "cleared_on IS NULL")]


def test_a_leak_warns_of_a_bulk_meter_that_began_to_read_wrong_with_it(client, town, burst):
    assert "read wrong" not in text(client.get("/alert", params={"id": burst[0]}))
    with write_lake(open_site(town)) as lake:
        lake.replace(
            "diagnoses",
            f"""FROM {lake.table("diagnoses")} UNION ALL BY NAME
            SELECT district, 'bulk_meter_bias' AS kind, tag AS subject, started_on - days AS first_day,
                started_on AS last_day
            FROM {lake.table("alerts")}, (VALUES ('NEAR', 3), ('EARLIER', 4)) AS faults(tag, days)
            WHERE alert_id = '{burst[0]}'""",
        )
    page = text(client.get("/alert", params={"id": burst[0]}))
    with write_lake(open_site(town)) as lake:
        lake.replace("diagnoses", f"FROM {lake.table('diagnoses')} WHERE finding NOT NULL")
    assert "Bulk meter NEAR seems to have read wrong" in page and "EARLIER" not in page


def test_the_download_holds_every_page(client):
    content = client.get("/alerts.csv?kind=customer_leak&district=lower&page=2").content.decode("utf-8-sig")
    flows = [float(row["Size (m³/h)"]) for row in csv.DictReader(io.StringIO(content))]
    assert flows == [10.0 + n for n in reversed(range(CUSTOMERS))]


def test_filters(client, town):
    def chosen(**values):
        return sorted(listed(client.get("/alerts", params=values)))

    assert chosen(state="withdrawn") == ["L-GONE", "L-MERGED"]
    assert chosen(find="<B>117") == ["C-00000117"]
    assert "<b>117" not in client.get("/alerts?find=117").text
    expected = rows(town, "alerts", "alert_id", "kind = 'sensor_fault' AND district = 'upper'")
    assert chosen(state="all", kind="sensor_fault", district="upper") == [one for (one,) in expected] != []
    assert chosen(district="o'\0") == chosen(field="nothing_found", kind="sensor_fault") == []
    assert client.get("/alerts?state=odd").status_code == 400
    assert client.get("/alert", params={"id": "'\0"}).status_code == 404


def test_a_form_sent_twice_at_once_acknowledges_once_and_leads_back_to_the_list(client, town):
    ids = ["C-00000001", "C-00000002"]
    form = {"id": ids, "note": "Letter <sent>", "from": "list", "kind": "customer_leak", "page": "3"}
    with ThreadPoolExecutor(2) as pool:
        answers = list(pool.map(lambda _: client.post("/alerts/acknowledge", data=form), range(2)))
    for answer in answers:
        assert "Acknowledged: 2 alerts." in text(answer)
        assert (answer.url.params["kind"], answer.url.params["page"]) == ("customer_leak", "3")
    assert rows(town, "alert_log", "alert_id, action, note", f"alert_id IN {ids}") == [
        (one, *entry) for one in ids for entry in [("acknowledged", None), ("noted", "Letter <sent>")]
    ]
    assert sorted(listed(client.get("/alerts?state=acknowledged&kind=customer_leak"))) == ids


def test_a_field_state_is_recorded_whenever_it_changes(client, town):
    for state in ("searching", "searching", "none", "searching"):
        client.post("/alerts/field-state", data={"id": "C-00000005", "report": state}).raise_for_status()
    actions = [action for _, action in rows(town, "alert_log", "epoch(time), action", "alert_id = 'C-00000005'")]
    assert actions == ["searching", "field_state_removed", "searching"]
    assert listed(client.get("/alerts?field=searching&kind=customer_leak")) == ["C-00000005"]


@pytest.mark.parametrize(
    ("path", "form", "reason"),
    [
        ("/alerts/acknowledge", {}, "No alert is ticked"),
        ("/alerts/acknowledge", {"id": ["C-00000009", "C-NONE"]}, "No alert has the id 'C-NONE'"),
        ("/alerts/note", {"id": "C-00000009", "note": " "}, "The note is empty"),
        ("/alerts/acknowledge", {"id": "C-00000009", "note": "x" * 2001}, "over 2,000 characters"),
        ("/repairs/record", {"id": "C-00000009", "day": "2001-01-01"}, "Give a day from"),
        ("/repairs/record", {"id": "C-00000009", "day": "2025-04-05", "latitude": "39"}, "both of its coordinates"),
        ("/repairs/record", {"id": "C-00000009", "day": "2025-04-05", "pipe": "P1-1"}, "lies in upper, not in lower"),
        ("/repairs/undo", {"id": "R-1"}, "No entered repair has the id 'R-1'"),
        ("/work/record", {"kind": "other", "from": "2025-04-01", "until": "2025-04-01"}, "Tick at least one DMA"),
        ("/work/undo", {"id": "W-1"}, "No planned work has the id 'W-1'"),
    ],
)
def test_a_refusal_says_why_and_changes_nothing(client, town, path, form, reason):
    before = (town / "lake" / "manifest.json").read_bytes()
    answer = client.post(path, data=form)
    assert answer.status_code == 400 and reason in text(answer)
    assert (town / "lake" / "manifest.json").read_bytes() == before


def test_a_refused_repair_keeps_what_was_typed(client, burst):
    answer = client.post("/repairs/record", data={"id": burst[0], "day": burst[1], "pipe": '"><i>', "note": "Clamp"})
    assert answer.status_code == 400
    assert 'value="&#34;&gt;&lt;i&gt;"' in answer.text and "Clamp</textarea>" in answer.text


def test_a_repair_is_recorded_once_corrected_and_taken_back(client, town):
    form, own = {"id": "C-00000007", "day": "2025-04-05", "kind": "service", "cost": "120"}, "alert_id = 'C-00000007'"
    for cost in ("120", "120", "150"):
        client.post("/repairs/record", data=form | {"cost": cost}).raise_for_status()
    assert rows(town, "entered_repairs", "cost, undone_at IS NULL", own) == [(120, False), (150, True)]
    ((repair_id,),) = rows(town, "repairs", "repair_id", own)
    assert f'value="{repair_id}"' in client.get("/repairs").text
    for _ in range(2):
        answer = client.post("/repairs/undo", data={"id": repair_id, "alert": "C-00000007"})
        assert f"The entry {repair_id} was taken back." in text(answer)
    assert re.findall("Repair (taken back|corrected|recorded)", text(answer)) == ["taken back", "corrected", "recorded"]
    assert rows(town, "repairs", "repair_id", own) == []


def test_planned_work_is_what_the_command_lists(client, town):
    form = {"district": ["lower", "upper"], "kind": "flushing", "from": "2025-03-30T01:00", "until": "2025-03-30T04:00"}
    for _ in range(2):
        answer = client.post("/work/record", data=form | {"note": "<order 7>"})
    assert text(answer).count("30 Mar 2025 01:00 – 30 Mar 2025 04:00 <order 7>") == 1
    # The clocks went forward that night.
    (work_id, hours), _ = rows(town, "entered_work", "work_id, (epoch(end_time) - epoch(time)) / 3600")
    assert hours == 2 and dmatwin("work", town).out.count(work_id) == 2
    for _ in range(2):
        assert "No planned work is declared." in text(client.post("/work/undo", data={"id": work_id}))


def test_entries_show_their_user_and_a_reader_gets_no_form(town, burst):
    access = read_access({ACTORS: f"crew:{PASSWORD}", READERS: f"auditor:{PASSWORD}"}, "127.0.0.1")
    with serving(town, access) as address, client_on(address) as client:
        answer = client.post("/alerts/note", data={"id": "C-00000011", "note": "Called"}, auth=("crew", PASSWORD))
        assert "Note · crew Called" in text(answer)
        for path in ("/alerts", f"/alert?id={burst[0]}", "/repairs", "/work"):
            page = client.get(path, auth=("auditor", PASSWORD)).raise_for_status().text
            assert re.findall('method="post" action="(.*?)"', page) == ["/preferences"]
    assert "noted by crew: Called" in dmatwin("alerts", town, "C-00000011").out


def test_the_districts_page_links_its_alerts_here(client, burst):
    assert f'href="/alert?id={burst[0]}"' in client.get("/district?name=lower").text


def test_an_old_link_leads_to_the_alert_of_the_same_event_and_to_no_other(client, burst):
    answer = client.get("/alert?id=l-merged&pipe=P2-1")
    assert (answer.url.params["id"], answer.url.params["pipe"]) == (burst[0], "P2-1")
    assert "Your link was to L-MERGED" in text(answer)
    assert f"See {burst[0]}" in text(client.get("/alert?id=L-MERGED&withdrawn=yes"))
    gone = text(client.get("/alert?id=L-GONE"))
    assert "This alert was withdrawn" in gone and burst[0] not in gone and "Valves to shut" not in gone


def test_an_alert_that_only_overlaps_a_withdrawn_one_is_not_taken_for_it(town, burst):
    long_one = StoredAlert("burst", "L-OLD", date(2025, 3, 1), date(2025, 3, 2), date(2025, 4, 5), True)
    with read_lake(open_site(town)) as lake:
        assert successors(lake, long_one, "lower") == (None, [burst[0]])
        assert successors(lake, long_one, "upper") == (None, [])


def test_the_crews_page_is_in_the_browsers_language_and_units_with_files_for_a_phone(address, town, burst):
    ((m3_per_h,),) = rows(town, "alerts", "excess_m3_per_h", "kind = 'burst'")
    with client_on(address) as client:
        client.cookies.update({"dmatwin_language": "es", "dmatwin_units": "us"})
        answer = client.get("/alert", params={"id": burst[0]})
        kml, geojson = (
            client.get(html.unescape(one)) for one in re.findall('href="(/alert[^"]*file=.*?)"', answer.text)
        )
    page = text(answer)
    assert f"Caudal {4.40287 * m3_per_h:.2f} gpm".replace(".", ",") in page
    assert f"Empiece por la tubería {burst[2]}" in page and "Válvulas que cerrar: en " in page
    assert "Caudal mínimo nocturno" in page
    assert not re.search("m3/h|m³|dmatwin study", page)
    assert f"/map?district=lower&amp;alert={burst[0]}" in answer.text
    assert ElementTree.fromstring(kml.content).find(".//{*}Placemark/{*}name").text == f"Mejor punto: {burst[2]}"
    assert geojson.json()["features"][0]["properties"]["pipe"] == burst[2]


def test_a_crew_goes_from_the_list_to_a_repair_at_its_phones_position(browser, address, client, town, burst):
    alert_id, _, best_pipe = burst
    area = json.loads(client.get("/alert", params={"id": alert_id, "file": "geojson"}).text)
    longitude, latitude = area["features"][0]["geometry"]["coordinates"]
    with tab_on(browser, address, PHONE) as tab:
        tab.context.grant_permissions(["geolocation"])
        tab.context.set_geolocation({"longitude": longitude, "latitude": latitude, "accuracy": 8})
        tab.goto("/alerts?kind=burst")
        tab.get_by_label("Tick all on this page").check()
        tab.get_by_role("button", name="Acknowledge").dblclick()
        tab.get_by_text(f"Acknowledged: {alert_id}.").wait_for()
        tab.locator(".alert-row a").click()
        tab.get_by_text("Record a repair").click()
        tab.get_by_role("button", name="Use my position").click()
        tab.get_by_text("within 8 m").wait_for()
        assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        tab.get_by_role("button", name="Record the repair").click()
        tab.get_by_text(f"was recorded on pipe {best_pipe}.").wait_for()
        assert tab.get_by_role("button", name="Found", pressed=True).count() == 1
        assert rows(town, "repairs", "pipe, miss_m", f"alert_id = '{alert_id}'") == [(best_pipe, 0)]
        tab.on("dialog", lambda dialog: dialog.accept())
        tab.get_by_role("button", name="Take back").click()
        tab.get_by_text("Repair taken back").wait_for()
