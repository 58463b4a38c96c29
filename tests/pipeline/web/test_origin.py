"""The pages on where a figure comes from, and on the files. Expected volumes are worked out by hand."""

import csv
import html
import io
import re
from datetime import date
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.alerts.customer_leaks import CustomerLeak
from pipeline.lake import write_lake
from pipeline.orchestration.closing import close_period
from pipeline.report.sections.balance import BLOCKS
from pipeline.site.folder import open_site
from pipeline.web.visits.access import Access, Login
from tests.sites import AMR, DAY_L, SCADA, reads, register_l, samples, write_file, write_settings
from tests.support import copy_site
from tests.web import client_on, serving, tab_on

START = pd.Timestamp("2025-01-27", tz="UTC")
PERIOD = {"from": "2025-01-27", "to": "2025-02-02"}  # the flows end with it
A, B = "a/b?c", "<b>"
SETTINGS = f"""{SCADA}{AMR}
[sensor]
QZ = {{ measures = "flow", unit = "m3", reading = "register" }}
QA = {{ measures = "flow", unit = "m3/h" }}
QA2 = {{ measures = "flow", unit = "m3/h", scale = 2, offset = 0.1, accuracy_pct = 5 }}
QB = {{ measures = "flow", unit = "m3/h" }}
QC = {{ measures = "flow", unit = "m3/h" }}
L = {{ measures = "level", unit = "m", area_m2 = 10 }}
[defaults]
pressure_m = 50
[district.Z]
inflows = ["QZ"]
outflows = ["QC"]
tanks = ["L"]
contains = ["{A}", "{B}"]
[district."{A}"]
inflows = ["QA"]
meter_under_registration_pct = 4
[[district."{A}".change]]
from = 2025-01-30
inflows = ["QA2"]
unauthorised_use_pct = 2
[district."{B}"]
inflows = ["QB"]
connections = 8
[district.C]
inflows = ["QC"]
households = 10
"""
REGISTER = f"""meter_id,district,billed,from,until,address
a1,{A},yes,,,1 Mill Lane
a2,{A},yes,,,
slow,{A},yes,,,
park,{A},no,,,
moved,{A},yes,,2025-01-28,
moved,{B},yes,2025-01-29,,
b1,{B},yes,,,
b2,{B},yes,,,
=b3,{B},yes,,,
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Each home draws 0.36 m3 a day, and `a1` twice that. The zone Z feeds C, which has no meters."""
    top = 'meters = "meters.csv"\nknown_volumes = "known.csv"'
    folder = write_settings(tmp_path_factory.mktemp("origin") / "site", SETTINGS, top=top)
    home = np.repeat(np.tile(DAY_L, 7), 4) / 1000
    a, b, c = 6 * home + 0.1, 8 * home + 0.2, 10 * home + 0.3
    flows = samples(start=START, QA=a, QA2=(a - 0.1) / 2, QB=b, QC=c)
    write_file(folder, "inbox/scada/flows.csv", flows)
    totals = 1000 + np.r_[0, np.cumsum(a + b + c + 0.06) / 4]
    write_file(folder, "inbox/scada/zone.csv", samples(start=START, QZ=totals, L=np.linspace(2, 2.168, len(totals))))
    write_file(folder, "inbox/scada/broken.csv", "time,QB\n2025-01-27 00:00,oops\n2025-01-27 00:15,oops\n")
    write_file(folder, "meters.csv", REGISTER)
    write_file(folder, "known.csv", f"district,day,kind,volume_m3\n{A},2025-01-28,flushing,0.5\n")
    hourly = [reads(meter, register_l(7), start=START) for meter in ("a2", "park", "moved", "b1")]
    stuck_l = register_l(7)
    stuck_l[78:130] = stuck_l[78]  # it then catches up, so its regular reads of zero are replaced
    hourly.append(reads("b2", stuck_l, start=START))
    stopped = reads("=b3", register_l(5), start=START)
    text = pd.concat([reads("a1", register_l(7, scale=2), start=START), *hourly, stopped]).to_csv(index=False)
    write_file(folder, "inbox/amr/reads.csv", text + "a2,2025-01-28 10:30:00+00:00,oops\n")
    write_file(folder, "inbox/amr/slow.csv", reads("slow", [0, 2520], "7D", START))
    assert len(run_site(folder).failures) == 1
    return folder


@pytest.fixture(scope="module")
def site_client(folder):
    with serving(folder) as address, client_on(address) as client:
        yield client


def page(client, path="/origin", **values):
    response = client.get(path, params=PERIOD | values)
    assert response.status_code == 200, response.text
    return response.text


def table(text, heading):
    """The cells of the first table under a heading, as text."""
    section = re.search(rf"<h2>(?:<span[^>]*>)?{heading}<.*?<tbody>(.*?)</tbody>", text, re.DOTALL)[1]
    section = section.replace("\xa0", " ").replace("−", "-")
    return [
        [html.unescape(re.sub("<[^>]*>", "", cell)) for cell in re.split("<td[^>]*>", row)[1:]]
        for row in section.split("<tr>")[1:]
    ]


def parts(text):
    return {label: float(volume.replace(",", "")) for label, volume in table(text, "What it is made of")}


def part(text, beginning):
    return [volume for label, volume in parts(text).items() if label.startswith(beginning)]


def assert_adds_up(text, published_m3):
    *others, total = parts(text).values()
    assert not part(text, "Remainder")
    assert total == pytest.approx(published_m3, abs=0.006)
    assert sum(others) == pytest.approx(total, abs=0.005 * (len(others) + 1))
    assert float(table(text, "Day by day")[-1][-1].replace(",", "")) == total


STORED = [block for block in BLOCKS if block.endswith("metered")]
STORED += ["system_input", "exported", "storage_change", "apparent_losses", "real_losses"]


@pytest.mark.parametrize("name", ["Z", A, B, "C", ""])
def test_the_parts_of_each_term_add_up_to_the_published_table(site_client, folder, name):
    balance = query_site(folder, "FROM balance")
    own = balance[balance["district"].isin([name] if name else ["Z", "C"])]
    between_m3 = 0 if name else 7 * (3.6 + 7.2)  # through QC
    for term in STORED:
        published_m3 = own[f"{term}_m3"].sum() - between_m3 * (term in ("system_input", "exported"))
        assert_adds_up(page(site_client, name=name, term=term), published_m3)


def test_a_dated_change_of_inlet_gives_each_meter_its_own_days(site_client):
    text = page(site_client, name=A, term="system_input")
    new, old, _ = table(text, "Bulk meters")
    assert old[:6] == ["QA flow, m3/h", "13.68", "27 Jan 2025 – 29 Jan 2025", "1", "0", "± 2 % default"]
    assert new[:6] == ["QA2 flow, m3/h", "18.24", "30 Jan 2025 – 2 Feb 2025", "2", "0.1", "± 5 %"]


def test_a_zone_shows_its_totaliser_its_tank_and_the_meters_within_it(site_client):
    ((name, volume, *_), _) = table(page(site_client, name="Z", term="system_input"), "Bulk meters")
    assert (name, volume) == ("QZ totaliser, m3", f"{7 * (24 * 0.36 + 24 * 0.66):.2f}")
    assert table(page(site_client, name="Z", term="storage_change"), "Tanks")[0][1] == "1.68"
    meters = table(page(site_client, name="Z", term="billed_metered"), "Customer meters")
    assert {row[-1]: row[1] for row in meters if row[0] == "moved"} == {A: "0.72", B: "1.80"}
    assert meters[0][:2] == ["a1", "5.04"]


def test_water_between_districts_is_no_input_of_the_utility(site_client):
    text = page(site_client, term="system_input")
    assert [row[0].split()[0] for row in table(text, "Bulk meters")] == ["QZ", "All"]
    assert table(text, "By DMA")[-2] == ["Less water that passed between DMAs", "-75.60", "-75.60"]
    assert "QC" not in str(table(text, "95% confidence limit"))


def test_reads_are_told_from_interpolation_and_estimates(site_client, folder):
    assert part(page(site_client, name=A, term="billed_metered"), "Customer meters") == [8.28, 2.52, 0]
    found = page(site_client, name=B, term="billed_metered", meters_find="=B")
    (name, _, read, interpolated, estimated, *_), _ = table(found, "Customer meters")
    assert (name, read, interpolated) == ("=b3", "1.80", "0.00")
    sql = (
        "SELECT sum(volume_m3) FROM consumption WHERE meter_id = '=b3' AND origin = 'estimated' AND time < '2025-02-03'"
    )
    assert estimated == f"{query_site(folder, sql).iloc[0, 0]:.2f}" != "0.00"  # its reads stopped two days early
    assert "<td><b>" not in found


def test_hours_that_were_read_and_then_replaced_count_once(site_client):
    (_, volume, _, interpolated, *_), _ = table(
        page(site_client, name=B, term="billed_metered", meters_find="b2"), "Customer meters"
    )
    assert volume == "2.52"
    assert float(interpolated) > 2 * 0.36


def test_consumption_that_is_ahead_of_the_balance_leaves_a_named_remainder(folder, tmp_path):
    folder = copy_site(folder, tmp_path / "site")
    with write_lake(open_site(folder)) as lake:
        day = START.date()
        hour = "SELECT 'a2', TIMESTAMPTZ '2025-01-27 07:00:00+00', 1.03, 'interpolated'"  # in place of 30 litres
        lake.replace_days("use_filled", [day], f"FROM {lake.table('use_filled', day, day)} UNION ALL {hour}")
        lake.commit()
    with serving(folder) as address, client_on(address) as client:
        text = page(client, name=A, term="billed_metered")
    assert part(text, "Remainder") == [-1]
    assert "The next run restates it" in text


def test_allowances_show_their_base_and_say_which_are_defaults(site_client):
    text = page(site_client, name=A, term="apparent_losses")
    assert part(text, "Under-registration of customer meters 13.32 m³") == [pytest.approx(13.32 * 4 / 96, abs=0.006)]
    assert [row[1:] for row in table(text, "Settings that it rests on") if "unauthorised" in row[0]] == [
        ["0.25 default", "27 Jan 2025 – 29 Jan 2025"],
        ["2 set for this site", "30 Jan 2025 – 2 Feb 2025"],
    ]
    assert part(page(site_client, name="Z", term="unbilled_unmetered"), "Known volumes") == [0.5]
    # Five connections have no meter for two days, and four for five days.
    assert part(page(site_client, name=B, term="billed_unmetered"), "Allowance") == [pytest.approx(30 * 0.36, rel=0.01)]


def test_the_sources_of_error_make_the_published_limit(site_client, folder):
    text = page(site_client, name=B, term="supplied", to="2025-01-27")
    sql = f"SELECT limit95_m3 FROM balance_terms WHERE district = '{B}' AND term = 'supplied' ORDER BY day"
    assert f"squares below: ± {query_site(folder, sql).iloc[0, 0]:.2f}" in text


def test_a_closed_month_names_what_changed_since(folder, tmp_path):
    folder = copy_site(folder, tmp_path / "site")
    close_period(open_site(folder), date(2025, 1, 1), date(2025, 1, 31))
    write_file(folder, "inbox/amr/t-corrected.csv", reads("a2", register_l(7, scale=3), start=START))
    run_site(folder)
    with serving(folder) as address, client_on(address) as client:
        text = page(client, name=A, term="billed_metered", to="2025-01-31")
        assert "would move this figure in 2025-01" in text
        assert part(text, "Remainder") == [pytest.approx(-5 * 0.72, rel=0.01)]
        assert not part(page(client, name=A, term="system_input"), "Remainder")
        files = table(page(client, "/origin/readings", kind="meter", id="a2"), "Files")
        assert [row[:3] for row in files] == [
            ["inbox/amr/reads.csv", "169", "169"],
            ["inbox/amr/t-corrected.csv", "169", "0"],
        ]
        assert "edited since the last run" not in text
        write_file(folder, "dmatwin.toml", (folder / "dmatwin.toml").read_text().replace("scale = 2", "scale = 3"))
        assert "edited since the last run" in page(client, name=A)


def test_a_meter_opens_to_the_lines_of_its_files(site_client):
    day = {"from": "2025-01-29", "to": "2025-01-29"}
    assert table(page(site_client, "/origin/readings", id="QB", **day), "Files")[0][:5] == [
        *("inbox/scada/flows.csv", "96", "0", "194", "289")
    ]
    slow = table(page(site_client, "/origin/readings", kind="meter", id="slow", **day), "Readings")
    assert [(row[1], row[4]) for row in slow] == [("0", "2"), ("2.52", "3")]


def test_a_long_list_is_paged_and_downloads_whole(site_client):
    text = page(site_client, "/origin/readings", id="QB", readings_page=99)
    assert [row[4] for row in table(text, "Readings")] == [str(line) for line in range(652, 674)]
    download = page(site_client, "/origin/readings", id="QB", csv="readings")
    assert len(list(csv.reader(io.StringIO(download)))) == 1 + 7 * 96


def test_failed_files_come_first_and_a_file_shows_its_quarantined_rows(site_client):
    text = page(site_client, "/data")
    assert table(text, "Files")[0][0].startswith("inbox/scada/broken.csv")
    addresses = {name: address for address, name in re.findall(r'href="(/file[^"]*)">([^<]*)', text)}
    assert "Every run tries it again" in site_client.get(addresses["inbox/scada/broken.csv"]).text
    assert "QZ" in str(table(site_client.get(addresses["inbox/scada/zone.csv"]).text, "What it gave"))
    faults = table(site_client.get(addresses["inbox/amr/reads.csv"]).text, "Quarantine")
    assert [f"{6 * 169 + 121 + 2:,}", "Not a number"] in [row[:2] for row in faults]


@pytest.mark.parametrize(
    ("address", "status"),
    [
        ("/origin?name=nowhere", 404),
        ("/origin?term=leaks", 400),
        ("/origin?from=2025-02-02&to=2025-01-01", 400),
        ("/origin?from=2020-01-01&to=2020-01-31&name=C", 200),
        ("/origin/readings?kind=meter&id=it's", 404),
        ("/file?id=9999999999999999999", 404),
        ("/file?id=flows.csv", 404),
        ("/data?from=2020-01-01&to=2020-01-31", 200),
        ("/customer-leaks", 200),
    ],
)
def test_odd_addresses(site_client, address, status):
    assert site_client.get(address).status_code == status


def test_the_sums_have_pages_too_in_spanish_and_us_units(folder, site_client):
    with client_on(str(site_client.base_url).rstrip("/")) as client:
        client.post("/preferences", data={"language": "es", "units": "us", "back": "/origin"})
        for block in {*BLOCKS} - {*STORED} | {"apparent_losses"}:
            assert "Publicado (kgal)" in page(client, name="Z", term=block)
    assert "/origin" not in (folder / "reports/index.html").read_text()


def test_a_block_of_the_balance_leads_to_a_file_in_a_browser(browser, site_client):
    with tab_on(browser, str(site_client.base_url).rstrip("/")) as tab:
        tab.goto("/district?name=Z&from=2025-01-27&to=2025-02-02")
        tab.click(".iwa .billed", position={"x": 5, "y": 5})
        tab.click(".equation a:has-text('Billed metered')")
        tab.click("a[href*='kind=meter']")
        tab.click("a[href^='/file']")
        assert tab.inner_text("h1") == "inbox/amr/reads.csv"


def test_contacts_are_only_for_those_who_may_act(folder, monkeypatch):
    leak = CustomerLeak("a1", A, date(2025, 1, 28), 0.02, 2.4, None)
    monkeypatch.setattr("pipeline.report.daily.customer_list.customer_leaks", lambda *_: [leak])
    logins = {"actor": Login(True, "a long enough password"), "reader": Login(False, "another long password")}
    with serving(folder, Access(logins=logins)) as address, client_on(address) as client:
        for name, login in logins.items():
            for path in ("/customer-leaks", "/customer-leaks.csv"):
                text = client.get(path, auth=(name, login.password)).text
                assert "a1" in text
                assert ("1 Mill Lane" in text) == login.may_act


def test_a_lake_of_the_first_release_adds_up_before_it_is_run_again(tmp_path):
    with ZipFile(Path(__file__).parents[2] / "lakes/format-1.zip") as archive:
        archive.extractall(tmp_path)
    with serving(tmp_path) as address, client_on(address) as client:
        text = client.get("/origin?name=lower&term=billed_metered").text
    assert len(table(text, "Customer meters")) == 20 + 1
    assert not part(text, "Remainder")
