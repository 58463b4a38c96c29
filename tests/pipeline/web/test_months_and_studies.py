import csv
import html
import io
import re

import pytest
from openpyxl import load_workbook
from pytest import approx

from pipeline import query_site
from pipeline.orchestration import closing
from pipeline.site.folder import open_site
from pipeline.web.jobs import starting
from pipeline.web.jobs.process import carry_out
from pipeline.web.jobs.records import recent_jobs
from pipeline.web.jobs.studies import read_study, recent_studies
from tests.pipeline.studies.asking import ask
from tests.support import copy_site
from tests.web import client_on, serving

M_PER_PSI, KGAL_PER_M3 = 0.70307, 0.264172


@pytest.fixture(scope="module")
def served(demo, tmp_path_factory):
    """A copy of the demo, whose jobs are done within the request. test_runs.py has those in real processes."""
    folder = copy_site(demo, tmp_path_factory.mktemp("months") / "demo")
    with pytest.MonkeyPatch.context() as patch, serving(folder) as address:
        patch.setattr(starting, "_launch", lambda folder, job, task: carry_out(folder, job, lambda: task.do(folder)))
        yield folder, address


@pytest.fixture
def site(served):
    return served[0]


@pytest.fixture
def client(served):
    with client_on(served[1]) as client:
        yield client


def csv_rows(client, page, index=0):
    link = html.unescape(re.findall(r'class="csv" href="([^"]+)"', page.text)[index])
    return list(csv.DictReader(io.StringIO(client.get(link).content.decode("utf-8-sig"))))


def test_a_month_shows_the_sum_of_its_days(client, site):
    march = next(row for row in csv_rows(client, client.get("/months")) if "Mar" in row["Period"])
    sums = query_site(site, "SELECT sum(supplied_m3) AS m3 FROM balance WHERE month(day) = 3")
    supplied = next(value for key, value in march.items() if "supplied" in key.lower())
    assert float(supplied) == approx(sums["m3"][0], rel=1e-5)


def test_closing_warns_first_names_the_user_and_keeps_the_workbook(client, site, monkeypatch):
    monkeypatch.setattr(closing, "write_latest", lambda site: None)  # the daily pages, which are slow to write
    # The demo's two DMAs begin on 3 March.
    asked = client.get("/month", params={"period": "2025-03"}).text
    assert "DMA-days with no balance: 4." in asked and "as it stands" in asked
    closed = client.post("/months/close", data={"period": "2025-03"}).text
    assert 'data-state="done"' in closed and "District-days with no balance: 4." in closed and "--reopen" not in closed
    assert list(query_site(site, "SELECT done_by FROM closings")["done_by"]) == [recent_jobs(site)[0].started_by]
    assert "Reopen…" in client.get("/months").text
    filed = client.get("/months/workbook", params={"period": "2025-03"}).content
    assert filed == (site / "reports" / "balance-2025-03.xlsx").read_bytes()
    assert "is open again" in client.post("/months/reopen", data={"period": "2025-03"}).text
    assert "2025-03 is not closed" in client.post("/months/reopen", data={"period": "2025-03"}).text
    assert "Reopen…" not in client.get("/months").text


def test_a_workbook_is_in_the_users_language_and_units_and_writes_nothing(client, site):
    before = set((site / "reports").rglob("*"))
    client.cookies.update({"dmatwin_language": "es", "dmatwin_units": "us"})
    book = load_workbook(io.BytesIO(client.get("/months/workbook", params={"period": "2025", "returns": "us"}).content))
    cells = " ".join(str(cell) for sheet in book for row in sheet.values for cell in row)
    assert "Pérdidas reales" in cells and "kgal" in cells and "EE. UU." in book.sheetnames
    assert set((site / "reports").rglob("*")) == before


@pytest.mark.parametrize("period", ["", "2025-13", "2019-01", "../x"])
def test_a_period_with_no_balance_has_no_workbook(client, period):
    assert client.get("/months/workbook", params={"period": period}).status_code == 404


def test_a_study_in_us_units_gives_the_commands_result_and_keeps_its_address(client, site):
    form = client.get("/studies", params={"district": "lower"}).text
    assert re.findall('name="valve:([^"]+)"', form) == ["PRV2"]
    upper = client.get("/studies", params={"district": "upper"}).text
    assert re.findall('name="valve:([^"]+)" value="yes" checked', upper) == ["PRV1"]
    day = re.search('name="day" value="([^"]+)"', form)[1]
    client.cookies.set("dmatwin_units", "us")
    values = {"district": "lower", "day": day, "valve:PRV2": "yes", "service": "25", "cost": "2"}
    assert 'data-state="done"' in client.post("/studies/pressure", data=values).text
    options = ("--service-pressure", 25 * M_PER_PSI, "--production-cost", 2 * KGAL_PER_M3)
    expected = ask("pressure", site, "--day", day, "--valve", "PRV2", *options)
    (head,) = recent_studies(open_site(site))
    for record in (site / ".jobs").glob("*.json"):
        record.unlink()
    page = client.get("/study", params={"id": head.id})
    assert "25.0\xa0psi" in page.text and "2.00 EUR/kgal" in page.text
    by_day, by_year = csv_rows(client, page)[1:], csv_rows(client, page, 1)
    saved = [float(row["Leakage saved (kgal)"]) for row in by_day]
    assert saved == approx([row["leakage_saved_m3"] * KGAL_PER_M3 for row in expected], rel=1e-3)
    assert [float(row["Lowest pressure (psi)"]) for row in by_day] == approx([25] * 4, abs=0.1)
    assert float(by_year[0]["Cost saved (EUR)"]) == approx(expected[0]["cost_saved_per_year"], rel=1e-3)

    (balance,) = query_site(site, f"FROM balance WHERE district = 'lower' AND day = '{day}'").to_dict("records")
    shares = [balance[f"real_losses_{end}95_m3"] / balance["real_losses_m3"] for end in ("low", "high")]
    bounds_m3 = read_study(open_site(site), head.id)[1].saving_bounds_m3["remote"]
    assert bounds_m3 == approx([share * expected[-1]["leakage_saved_m3"] for share in shares], rel=0.02)


@pytest.mark.parametrize(
    ("values", "told"),
    [
        ({"valve:PRV2": None}, "Tick a PRV"),
        ({"service": "-1"}, "Service pressure: give a number"),
        ({"periods": "2.5"}, "whole number"),
        ({"lowest": "30", "highest": "20"}, "Highest setting"),
        ({"share": "5"}, "choose its kind"),
        ({"day": ""}, "is not a day"),
    ],
)
def test_a_wrong_form_starts_no_study(client, values, told):
    given = {"district": "lower", "day": "2025-03-30", "valve:PRV2": "yes"} | values
    answer = client.post("/studies/pressure", data={key: value for key, value in given.items() if value is not None})
    assert answer.status_code == 400 and told in answer.text


def test_reports_come_only_from_the_listing_and_pages_are_sandboxed(client, site, tmp_path):
    (tmp_path / "outside.html").write_text("private", encoding="utf-8")
    (site / "reports" / "link.html").symlink_to(tmp_path / "outside.html")
    (site / "reports" / "folder").symlink_to(tmp_path)
    (site / "reports" / "año #1.html").write_text("<p>Own", encoding="utf-8")
    listing = client.get("/report").text
    assert "año #1.html" in listing and "link.html" not in listing and "outside" not in listing
    for name in ("link.html", "folder/outside.html", "../meters.csv", str(site / "meters.csv"), ".state/pages.json"):
        assert client.get("/report", params={"name": name}).status_code == 404
    page = client.get("/report", params={"name": "año #1.html"})
    policy = page.headers["content-security-policy"]
    assert page.text == "<p>Own" and policy.startswith("sandbox") and "allow-same-origin" not in policy
    download = client.get("/report", params={"name": "año #1.html", "download": "yes"})
    assert download.headers["content-disposition"] == "attachment; filename*=utf-8''a%C3%B1o%20%231.html"
