import csv
import html
import io
import re
from datetime import date, datetime, timedelta
from urllib.parse import parse_qs, urlsplit

import pytest

from pipeline.daily.periods.sums import district_balances
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.support import copy_site
from tests.web import PHONE, client_on, serving, tab_on

CLOCK_CHANGE = {"from": "2025-03-30", "to": "2025-03-30"}  # in Madrid it has 23 hours


def stored(folder, sql):
    with read_lake(open_site(folder)) as lake:
        return lake.rows(re.sub(r"{(\w+)}", lambda name: lake.table(name[1]), sql))


def link_to(page, name):
    return html.unescape(re.search(rf'class="csv" href="([^"]*)" title="[^:]*: {re.escape(name)}', page.text)[1])


def download(client, page, name, delimiter=","):
    answer = client.get(link_to(page, name))
    assert answer.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig")), delimiter=delimiter))


def test_the_day_of_a_clock_change_has_its_true_hours_and_the_lakes_samples(client, demo):
    page = client.get("/district", params={"name": "lower", **CLOCK_CHANGE})
    hours = download(client, page, "Inflow by hour")
    assert len(hours) == 23
    assert [row["Time"] for row in hours[1:3]] == ["2025-03-30T01:00:00+01:00", "2025-03-30T03:00:00+02:00"]
    ((supplied_m3,),) = stored(
        demo, "SELECT supplied_m3 FROM {balance} WHERE district = 'lower' AND day = '2025-03-30'"
    )
    assert sum(float(row["Supply (m³/h)"]) for row in hours) == pytest.approx(supplied_m3, rel=0.01)  # reconciled
    samples = stored(demo, "SELECT value FROM {scada} WHERE sensor = 'FT2' AND time::DATE = '2025-03-30' ORDER BY time")
    assert [(float(row["Value used (m³/h)"]),) for row in download(client, page, "FT2")] == samples
    assert len(set(re.findall(r'data-range="(\S+ \S+) [^"]*" data-zone', page.text))) == 1


@pytest.mark.parametrize("period", [{}, {"from": "2025-03-10", "to": "2025-03-20"}])
def test_the_balance_is_that_of_the_period(client, demo, period):
    first, last = (date.fromisoformat(day) for day in period.values() or ("2025-03-03", "2025-04-06"))
    site = open_site(demo)
    with read_lake(site) as lake:
        balance = district_balances(site, lake, first, last)["upper"]
    page = client.get("/district", params={"name": "upper", **period})
    assert f"{balance.supplied_m3:,.0f}\xa0±" in page.text
    days = download(client, page, "Real losses by day")
    assert (days[0]["Day"], days[-1]["Day"]) == (str(first), str(last))
    assert sum(float(row["Real losses (m³/day)"]) for row in days) == pytest.approx(balance.real_losses_m3)


def test_a_long_period_keeps_the_highest_sample_and_marks_what_was_estimated(client, demo):
    page = client.get("/series", params={"kind": "sensor", "id": "FT2", "from": "2024-01-01", "to": "2025-12-31"})
    days = download(client, page, "Flow")
    highest = max(float(row["Lowest to highest sample, upper (m³/h)"] or "-inf") for row in days)
    assert [(highest,)] == stored(demo, "SELECT max(value) FROM {scada} WHERE sensor = 'FT2'")
    assert set(days[0].values()) == {"2024-01-01", ""}
    assert 'class="mark estimated"' in page.text


def test_a_meter_a_node_and_a_link_have_their_series(client, demo):
    def column(kind, subject, title, name):
        page = client.get("/series", params={"kind": kind, "id": subject, "district": "upper", **CLOCK_CHANGE})
        return [float(row[name]) for row in download(client, page, title)]

    def hours(table, value, where):
        sql = f"SELECT {value} FROM {{{table}}} WHERE {where} AND time::DATE = '2025-03-30' ORDER BY time"
        return [value for (value,) in stored(demo, sql)]

    used = column("meter", "0000002", "Consumption", "Consumption (m³/h)")
    assert used == hours("consumption", "volume_m3", "meter_id = '0000002'")
    pressure = column("node", "J1-9", "Modelled pressure", "Pressure (m)")
    assert pressure == hours("node_results", "pressure_m", "node = 'J1-9'")
    flow = column("link", "INLET1", "Modelled flow", "Flow (m³/h)")
    assert flow == pytest.approx(hours("modelled_hours", "value", "sensor = 'FT1'"), rel=0.01)


@pytest.mark.parametrize(
    ("address", "status", "words"),
    [
        ("/district?name=nowhere", 404, "no DMA called"),
        ("/district?name=upper&from=2025-03-10&to=2025-03-09", 400, "ends before it starts"),
        ("/district?name=upper&from=1950-01-01", 400, "up to 30 years"),
        ("/district?name=upper&from=spring", 400, "is not a day"),
        ("/district?name=upper&from=2020-01-01&to=2020-01-05", 200, "No day of this period"),
        ("/district?name=upper&from=2026-01-01", 200, "No day of this period"),
        ("/series?kind=sensor&id=FT9", 404, "no sensor called"),
        ("/series?kind=meter&id=o'clock", 404, "no customer meter called"),
        ("/series?kind=node&id=<b>", 200, "no data for &lt;b&gt;"),
        ("/series?kind=sensor&id=FT1&csv=0", 404, "has changed since"),
    ],
)
def test_an_address_that_shows_nothing_says_why(client, address, status, words):
    answer = client.get(address)
    assert (answer.status_code, words in answer.text) == (status, True)


def test_events_are_marked_and_a_download_outlasts_a_new_block(demo, tmp_path):
    folder = copy_site(demo, tmp_path / "demo")
    with serving(folder) as address, client_on(address) as client:
        period = {"name": "lower", "from": "2025-03-15", "to": "2025-03-20"}
        before = client.get("/district", params=period)
        table = client.get(link_to(before, "Month by month")).content
        with (folder / "dmatwin.toml").open("a", encoding="utf-8") as settings:
            settings.write("""
                [[planned_work]]
                district = "lower"
                kind = "flushing"
                from = 2025-03-16T22:00:00
                until = 2025-03-17T02:00:00
                note = "<b>"
                [[sensor.FT2.change]]
                from = 2025-03-15
                scale = 1.01""")
        page = client.get("/district", params=period)
        assert client.get(link_to(before, "Month by month")).content == table
        change, work = download(client, page, "Events marked")
        assert (change["From"], "FT2.scale" in change["Detail"]) == ("2025-03-15", True)
        assert (work["From"], work["To"]) == ("2025-03-16T22:00:00+01:00", "2025-03-17T02:00:00+01:00")
        assert "<b>" in work["Detail"]
        # It starts 46 hours into 144, and lasts 4.
        assert 'class="mark work" data-style="left:31.94%;width:2.78%"' in page.text


def period_of(tab):
    query = parse_qs(urlsplit(tab.url).query)
    return [datetime.fromisoformat(query[key][0]) for key in ("from", "to")]


def drag(tab, start, end):
    plot = tab.locator(".plot[data-zone]").first
    plot.evaluate("plot => plot.scrollIntoView({block: 'center'})")
    box, before = plot.bounding_box(), tab.locator(".zoom b").inner_text()
    tab.mouse.move(box["x"] + start * box["width"], box["y"] + 50)
    tab.mouse.down()
    tab.mouse.move(box["x"] + end * box["width"], box["y"] + 50)
    tab.mouse.up()
    tab.locator(".zoom b", has_not_text=before).wait_for()
    assert plot.bounding_box()["y"] == pytest.approx(box["y"], abs=2)


def test_dragging_zooms_every_chart_down_to_samples_and_back_zooms_out(tab):
    tab.goto("/district?name=lower&from=2025-03-11&to=2025-03-20")
    drag(tab, 0.55, 0.15)
    assert period_of(tab) == [datetime(2025, 3, 12), datetime(2025, 3, 16)]
    drag(tab, 0.3, 0.4)
    for found, wanted in zip(period_of(tab), ("2025-03-13T12:00+01:00", "2025-03-14T00:00+01:00"), strict=True):
        assert abs(found - datetime.fromisoformat(wanted)) < timedelta(minutes=15)
    tab.locator("figure", has_text="Interpolated or estimated").filter(has_text="Value used").first.hover()
    assert tab.locator(".cursor").count() == tab.locator(".plot[data-zone]").count() > 4
    tab.go_back()
    tab.locator(".zoom b", has_text="12 Mar 2025 – 16 Mar 2025").wait_for()
    tab.keyboard.press(".")
    tab.locator(".zoom b", has_text="17 Mar 2025 – 21 Mar 2025").wait_for()


def test_a_finger_zooms_on_a_phone(browser, demo_address):
    with tab_on(browser, demo_address, PHONE) as tab:
        tab.goto("/series?kind=sensor&id=FT1&from=2025-03-11&to=2025-03-20")
        assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        box, touch = tab.locator(".plot").bounding_box(), tab.context.new_cdp_session(tab)
        for kind, shares in (("Start", [0.15]), ("Move", [0.35]), ("Move", [0.55]), ("End", [])):
            points = [{"x": box["x"] + share * box["width"], "y": box["y"] + 50} for share in shares]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        tab.wait_for_url("**from=2025-03-12&to=2025-03-16")
