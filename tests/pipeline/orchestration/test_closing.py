"""Two districts from 29 January to 2 February 2025. Each has ten homes, which use 3.6 m3 a day between them.

`north` leaks 2.4 m3 a day and `south` 12, and water costs 2 a m3.
So January's real losses are 43.2 m3, and February's 28.8.
"""

import getpass
import hashlib
import json
import shutil
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.lake import derivations
from schemas.tables import TABLES
from schemas.tables.base import number
from schemas.tables.closing import frozen_copy
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.sites import AMR, DAY_L, PLAIN, SCADA, file_states, reads, register_l, samples, write_file, write_settings
from tests.support import copy_site, dmatwin

START = pd.Timestamp("2025-01-29", tz="UTC")
SOUTH = '[district.south]\ninflows = ["Q2"]\n'
SETTINGS = f"""{SCADA}{AMR}
[sensor.Q1]
measures = "flow"
unit = "m3/h"
[sensor.Q2]
measures = "flow"
unit = "m3/h"
{PLAIN}
mains_km = 0.5
pressure_m = 50
production_cost_per_m3 = 2
[district.north]
inflows = ["Q1"]
{SOUTH}"""


def write_flows(folder, name, north_leak_m3_per_h):
    use_m3_per_h = np.repeat(np.tile(DAY_L, 5), 4) / 100
    write_file(folder, name, samples(start=START, Q1=use_m3_per_h + north_leak_m3_per_h, Q2=use_m3_per_h + 0.5))


def edit(folder, old, new, name="dmatwin.toml"):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))


def january(folder):
    return {
        name: query_site(folder, f"FROM {name} WHERE {day} < '2025-02-01' ORDER BY ALL").to_csv()
        for name in ("balance", "balance_terms", "balance_monthly", "balance_history", "night_flow")
        for day in [TABLES[name].split_by]
    }


def report(folder, *options):
    """The rows of the sheets Balance and Indicators, by district."""
    outcome = dmatwin("report", folder, *options)
    assert outcome.status == 0, outcome.err
    path = outcome.out.splitlines()[0].removeprefix("Wrote ")
    pairs = zip(sheet_rows(path, "Balance")[0], sheet_rows(path, "Indicators")[0], strict=True)
    return {balance["District"]: balance | indicators for balance, indicators in pairs}


def cost(row):
    return next(value for header, value in row.items() if "cost" in header.lower() and "real" in header.lower())


@pytest.fixture(scope="module")
def _open(tmp_path_factory):
    folder = write_settings(tmp_path_factory.mktemp("closing") / "site", SETTINGS, top='meters = "meters.csv"')
    write_flows(folder, "inbox/scada/flows.csv", 0.1)
    meters = pd.DataFrame({"meter_id": [f"m{n}" for n in range(20)], "district": ["north", "south"] * 10})
    write_file(folder, "meters.csv", meters)
    all_reads = (reads(meter, register_l(5), start=START) for meter in meters["meter_id"])
    write_file(folder, "inbox/amr/reads.csv", pd.concat(all_reads))
    assert not run_site(folder).failures
    return folder


@pytest.fixture(scope="module")
def _closed(_open):
    folder = copy_site(_open, _open.with_name("closed"))
    outcome = dmatwin("close", folder, "--period", "2025-01")
    assert outcome.status == 0, outcome.err
    assert "District-days with no balance: 56." in outcome.err and "had not been run" not in outcome.err
    assert outcome.err.count(" 56") == 1
    return folder, january(folder), report(folder, "--from", "2025-01-29", "--to", "2025-01-31")


@pytest.fixture
def site(_open, tmp_path):
    return copy_site(_open, tmp_path / "site")


@pytest.fixture
def closed(_closed, tmp_path):
    return copy_site(_closed[0], tmp_path / "site")


def test_closing_changes_no_figure_and_logs_when_by_whom_and_on_what(_open, closed):
    for name in ("balance", "balance_monthly"):
        before, after = (query_site(folder, f"FROM {name} ORDER BY ALL") for folder in (_open, closed))
        assert not before.pop("closed").any()
        assert list(after.pop("closed")) == list(after[TABLES[name].split_by].dt.month == 1)
        pd.testing.assert_frame_equal(before, after)
    (row,) = query_site(closed, "FROM closings").itertuples()
    assert (row.period, row.action, row.done_by) == ("2025-01", "close", getpass.getuser())
    assert abs((datetime.now(UTC) - row.done_at).total_seconds()) < 3600
    flows = hashlib.sha256((closed / "inbox/scada/flows.csv").read_bytes()).hexdigest()[:32]
    assert json.loads(row.inputs)["readings"]["inbox/scada/flows.csv"] == [flows]
    assert query_site(closed, "FROM closed_changes").empty
    assert "2025-01 was closed on" in text_of(closed / "reports/balance-2025-01.html")
    assert "already closed" in dmatwin("close", closed, "--period", "2025-01").out
    states = file_states(closed)
    run_site(closed)
    assert file_states(closed).keys() == states.keys() and len(query_site(closed, "FROM closings")) == 1


def new_settings(folder, _):
    edit(folder, "production_cost_per_m3 = 2", "production_cost_per_m3 = 5\nili_band_a_limit = 50")
    edit(folder, "mains_km = 0.5", "mains_km = 9\nservice_length_m = 30")
    edit(folder, '"UTC"', '"America/Denver"')


def removed_district(folder, _):
    edit(folder, SOUTH, "[district.east]\ninflows = ['Q3']\n")
    edit(folder, "sensor.Q2", "sensor.Q3")


def forgotten_flows(folder, _):
    (folder / "inbox/scada/flows.csv").unlink()
    dmatwin("ingest", folder, "--forget", "inbox/scada/flows.csv")


def upgrade(_, monkeypatch):
    monkeypatch.setitem(derivations.VERSIONS, "results", 999)
    monkeypatch.setattr("pipeline.daily.results._DIGITS", 0)


@pytest.mark.parametrize("event", [new_settings, removed_district, forgotten_flows, upgrade])
def test_nothing_alters_a_closed_month(_closed, closed, event, monkeypatch):
    original, tables, figures = _closed
    event(closed, monkeypatch)
    run_site(closed)
    assert len(query_site(closed, "FROM closed_changes")), "the event would have changed nothing"
    assert january(closed) == tables
    assert report(closed, "--from", "2025-01-29", "--to", "2025-01-31") == figures
    shutil.rmtree(closed / "reports")
    report(closed, "--period", "2025-01")
    for name in ("reports/balance-2025-01.xlsx", "reports/balance-2025-01.html"):
        assert (closed / name).read_bytes() == (original / name).read_bytes()


def test_late_data_are_listed_and_not_published_until_reopening(_closed, closed):
    write_flows(closed, "inbox/scada/flows-corrected.csv", 0.2)  # north lost 4.8 m3 a day
    edit(closed, "production_cost_per_m3 = 2", "production_cost_per_m3 = 5")
    assert "closed_changes" in dmatwin("run", closed).err
    assert january(closed) == _closed[1]
    changes = query_site(closed, "FROM closed_changes WHERE figure = 'real_losses_m3'")
    assert list(changes["district"]) == ["north"]
    assert list(changes.iloc[0, 3:]) == pytest.approx([7.2, 14.4, 7.2], rel=1e-3)
    year = report(closed, "--period", "2025")["All districts"]
    assert year["Real losses (m³)"] == pytest.approx(43.2 + 33.6, rel=1e-3)
    assert cost(year) == pytest.approx(2 * 43.2 + 5 * 33.6, rel=1e-3)
    report(closed, "--period", "2025-02")
    listed, _ = sheet_rows(closed / "reports/balance-2025-02.xlsx", "Changes to closed months")
    (row,) = (row for row in listed if row["Figure"] == "Real losses (m³)")
    assert (row["Month"], row["District"], row["Change"]) == ("2025-01", "north", pytest.approx(7.2, rel=1e-3))
    assert "2025-01 north Real losses (m³) 7.20 14.40 7.20" in text_of(closed / "reports/index.html")
    assert not (closed / "reports/balance-2025-01.OUT-OF-DATE.txt").exists()

    assert dmatwin("close", closed, "--period", "2025-01", "--reopen").status == 0
    north = "WHERE district = 'north' AND day < '2025-02-01'"
    now = query_site(closed, f"FROM balance {north}")
    assert list(now["real_losses_m3"]) == pytest.approx([4.8] * 3, rel=1e-3) and not now["closed"].any()
    assert list(query_site(closed, f"FROM balance_history {north}")["real_losses_m3"]) == pytest.approx([2.4] * 3, 1e-3)
    assert list(query_site(closed, "FROM closings ORDER BY done_at")["action"]) == ["close", "reopen"]
    assert query_site(closed, "FROM closed_changes").empty
    assert (closed / "reports/balance-2025-01.OUT-OF-DATE.txt").exists()


def test_a_renamed_district_keeps_its_closed_figures_through_two_renames(closed):
    edit(closed, "[district.south]", '[district.lower]\nformerly = "south"')
    edit(closed, "south", "lower", "meters.csv")
    run_site(closed)
    edit(closed, '[district.lower]\nformerly = "south"', '[district.port]\nformerly = "lower"')
    edit(closed, "lower", "port", "meters.csv")
    run_site(closed)
    year = report(closed, "--period", "2025")
    assert list(year) == ["All districts", "north", "port"]
    assert year["port"]["Real losses (m³)"] == pytest.approx(60, rel=1e-3)
    assert query_site(closed, "FROM closed_changes").empty


def test_another_language_gives_the_closed_figures(closed):
    edit(closed, "production_cost_per_m3 = 2", "production_cost_per_m3 = 5")
    edit(closed, SOUTH, f'{SOUTH}[report]\nlanguage = "es"\n')
    write_flows(closed, "inbox/scada/flows-corrected.csv", 0.2)
    run_site(closed)

    def numbers():
        book = openpyxl.load_workbook(closed / "reports/balance-2025-01.xlsx")
        sheets = (sheet for sheet in book if sheet.title != "Cambios en meses cerrados")
        return [[cell.value for row in sheet for cell in row if cell.data_type == "n"] for sheet in sheets]

    filed = numbers()
    assert dmatwin("report", closed, "--period", "2025-01").status == 0
    assert "fue cerrado" in text_of(closed / "reports/balance-2025-01.html") and numbers() == filed


def test_repair_puts_frozen_rows_back_and_never_derives_them(_closed, closed):
    write_flows(closed, "inbox/scada/flows-corrected.csv", 0.2)
    run_site(closed)
    for name in ("balance", "closed_balance", "closed_settings"):
        shutil.rmtree(closed / "lake" / name)
    assert dmatwin("repair", closed).status == 0
    assert january(closed) == _closed[1]
    for path in list((closed / "lake").rglob("closed_balance/*.parquet")):
        path.unlink()
    outcome = dmatwin("repair", closed)
    assert outcome.status == 1 and "as it was closed" in outcome.err


def test_a_column_of_a_later_release_is_null_in_a_closed_month(closed, monkeypatch):
    wider = replace(TABLES["balance"], columns=(*TABLES["balance"].columns, number("later_m3", "")))
    monkeypatch.setitem(TABLES, "balance", wider)
    monkeypatch.setitem(TABLES, "closed_balance", frozen_copy(wider))
    found = query_site(closed, "SELECT count(later_m3), sum(real_losses_m3) FROM balance WHERE closed")
    assert list(found.iloc[0]) == pytest.approx([0, 43.2], rel=1e-3)


def test_a_month_stays_closed_while_any_closed_period_holds_it(closed):
    def closed_months():
        return list(
            query_site(closed, "SELECT DISTINCT month(month) AS n FROM balance_monthly WHERE closed ORDER BY n").n
        )

    assert dmatwin("close", closed, "--period", "2025").status == 0
    outcome = dmatwin("close", closed, "--period", "2025-01", "--reopen")
    assert outcome.status == 2 and "Reopen 2025 first" in outcome.err and closed_months() == [1, 2]
    assert (
        "stay closed until you reopen them too: 2025-01" in dmatwin("close", closed, "--period", "2025", "--reopen").out
    )
    assert closed_months() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["2024-12"], "nothing to close"),
        (["2150"], "is not over"),
        (["March"], "is not a period"),
        (["2025-02", "--reopen"], "2025-02 is not closed. These periods are: 2025-01."),
    ],
)
def test_refusals(closed, options, message):
    outcome = dmatwin("close", closed, "--period", *options)
    assert outcome.status == 2 and message in outcome.err
    assert len(query_site(closed, "FROM closings")) == 1


def test_closing_before_a_run_says_so_and_keeps_the_published_prices(site):
    write_flows(site, "inbox/scada/flows-corrected.csv", 0.2)
    edit(site, "production_cost_per_m3 = 2", "production_cost_per_m3 = 5")
    outcome = dmatwin("close", site, "--period", "2025-01")
    for text in (outcome.err, text_of(site / "reports/balance-2025-01.html")):
        assert "flows-corrected.csv" in text and "an edit of the settings" in text
    in_table = query_site(site, "SELECT sum(real_losses_cost) FROM balance_monthly WHERE closed").iloc[0, 0]
    assert [in_table, cost(report(site, "--period", "2025-01")["All districts"])] == pytest.approx([86.4] * 2, 1e-3)


def test_an_open_workbook_is_marked_when_its_own_figures_move(site):
    report(site, "--period", "2025-01")
    report(site, "--period", "2025-02")
    book, page = site / "reports/balance-2025-02.xlsx", site / "reports/balance-2025-02.html"
    written = book.read_bytes()
    late = samples(start=START + pd.Timedelta(days=4), Q1=np.repeat(DAY_L, 4) / 100 + 0.3)
    write_file(site, "inbox/scada/flows-corrected.csv", late)
    assert "marked as out of date: balance-2025-02." in dmatwin("run", site).err
    assert [path.name for path in site.glob("reports/*.txt")] == ["balance-2025-02.OUT-OF-DATE.txt"]
    for path in (page, site / "reports/index.html"):
        assert text_of(path).count("balance-2025-02 is out of date") == 1
    assert book.read_bytes() == written
    report(site, "--period", "2025-02")
    assert not list(site.glob("reports/*.txt"))
    assert "out of date" not in text_of(page) + text_of(site / "reports/index.html")
