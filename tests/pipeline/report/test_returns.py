"""The regulators' returns, against figures worked by hand."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pipeline import run_site
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.sites import AMR, DAY_L, FLOW, PLAIN, SCADA, reads, register_l, samples, write_file, write_settings
from tests.support import copy_site, dmatwin

GAL_PER_M3 = 264.172052
ALL = '[report]\nreturns = ["es", "it", "uk", "us"]\n'
METERS = "".join(f'[sensor.{tag}]\nmeasures = "flow"\nunit = "m3/h"\n' for tag in ("IN", "A", "B", "OUT"))
TOWN = f"""{SCADA}{AMR}{METERS}{PLAIN}
pressure_m = 50
production_cost_per_m3 = 2
supply_pipe_l_per_connection_day = 10
[district.town]
inflows = ["IN"]
outflows = ["OUT"]
contains = ["a", "b"]
mains_km = 4
[district.a]
inflows = ["A"]
mains_km = 0.5
population = 30
supply_zone = "North"
connection_length_m = 4
service_length_m = 1
[district.b]
inflows = ["B"]
mains_km = 0.5
population = 20
supply_zone = "=South"
connection_length_m = 6
[[district.b.change]]
from = 2025-01-09
connection_length_m = 14
{ALL}"""


def returns_of(path, sheet, system=None):
    rows = [row for row in sheet_rows(path, sheet)[0] if row.get("System") == system]
    return {row["Field"]: row["Value"] for row in rows}, {row["Field"]: row["Basis"] for row in rows}


def assert_values(found, expected, rel=1e-3):
    assert {field: found[field] for field in expected} == pytest.approx(expected, rel=rel, abs=1e-6)


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    """A day: 48 m3 enter, 19.2 are exported, 20 homes use 7.2, `a` leaks 2.4, `b` 12, and the trunk mains 7.2."""
    folder = write_settings(tmp_path_factory.mktemp("returns") / "site", TOWN, top='meters = "meters.csv"')
    use = np.repeat(np.tile(DAY_L, 4), 4) / 100
    write_file(folder, "inbox/scada/a.csv", samples(IN=2 * use + 1.7, A=use + 0.1, B=use + 0.5, OUT=0 * use + 0.8))
    meters = pd.DataFrame({"meter_id": [f"m{n}" for n in range(20)], "district": ["a", "b"] * 10})
    write_file(folder, "meters.csv", meters)
    write_file(folder, "inbox/amr/a.csv", pd.concat(reads(meter, register_l(4)) for meter in meters["meter_id"]))
    assert not run_site(folder).failures
    assert dmatwin("report", folder, "--from", "2025-01-06", "--to", "2025-01-09").status == 0
    return folder / "reports/balance-2025-01-06_2025-01-09.xlsx"


def test_spain_counts_exports_trunk_mains_and_whole_connections(town):
    values, bases = returns_of(town, "Annex X")
    expected = {"Water supplied": 192, "Metered water": 4 * (7.2 + 19.2), "Unregistered water": 86.4, "Efficiency": 55}
    expected |= {"Real losses": 86.4, "Length of mains": 4, "Service connections": 20, "D.1 Population supplied": 50}
    # `b` has 6 m on three days and 14 m on one, so 8 m, and `a` has 4 m.
    assert_values(values, expected | {"Mean length of a connection": 6})
    assert (values["D.1 Management unit"], values["D.1 Supply zones"]) == ("Test", "=South; North")
    assert "Trunk mains inside the zone are included" in bases["Length of mains"]
    checked = {row["Field"]: row["Checked against the regulator's text"] for row in sheet_rows(town, "Annex X")[0]}
    assert (checked["Water supplied"], checked["Efficiency"]) == ("yes", "not checked")


def test_italy_uk_and_us_from_a_site(town):
    assert_values(returns_of(town, "Italy")[0], {"M1a, linear losses": 21.6 / 4, "M1b, percentage losses": 45})
    values, bases = returns_of(town, "UK")
    expected = {"Distribution input": 0.0288, "Real losses": 0.0216, "Supply pipe leakage": 0.0002}
    assert_values(values, expected | {"Total leakage": 0.0218, "Operability": 100})
    assert values["Total leakage, three-year mean"] is None
    assert "not a whole year" in bases["Total leakage, three-year mean"]
    values, bases = returns_of(town, "US")
    assert_values(values, {"Unit real losses": 21.6 / 20 * GAL_PER_M3, "Cost of real losses": 2 * 86.4})
    assert values["Cost of apparent losses"] is None and "set tariff_per_m3" in bases["Cost of apparent losses"]
    assert "M1a" in text_of(town.with_suffix(".html"))


def report_with(folder, settings):
    with (folder / "dmatwin.toml").open("a") as file:
        file.write(settings)
    assert dmatwin("report", folder, "--from", "2025-01-06", "--to", "2025-01-15").status == 0
    return folder / "reports/balance-2025-01-06_2025-01-15.xlsx"


def test_with_no_choice_the_workbook_keeps_its_sheets_rows_and_columns(cascade):
    path = report_with(cascade, "")
    assert openpyxl.load_workbook(path).sheetnames[6:] == ["Notes", "Annex X", "What to measure next"]
    rows, _ = sheet_rows(path, "Annex X")
    assert len(rows) == 19 and list(rows[0]) == ["Field", "Value", "95% limit", "Unit", "Basis"]
    without = openpyxl.load_workbook(report_with(cascade, "[report]\nreturns = []\n"))
    assert without.sheetnames[6:] == ["Notes", "What to measure next"]


def test_the_sheets_of_meters_and_assumptions_follow_the_day(cascade):
    changes = '[[district."<b>".change]]\nfrom = 2025-01-12\nproduction_cost_per_m3 = 3\n'
    path = report_with(cascade, f"{changes}[[sensor.Q1.change]]\nfrom = 2025-01-14\naccuracy_pct = 1\n")
    prices = [row for row in sheet_rows(path, "Assumptions")[0] if row["Assumption"].startswith("Production")]
    assert [(row["District"], row["Value"]) for row in prices] == [("=1+1", 2), ("<b>", 2), ("<b>", 3)]
    assert prices[-1]["Origin"].split() == ["settings,", "from", "12", "Jan", "2025"]
    meters, _ = sheet_rows(path, "Bulk meters")
    assert [(row["Sensor"], row["Accuracy (%)"]) for row in meters] == [
        ("Q1", 2),
        ("Q1", 1),
        ("<i>Q2", 2),
        ("<i>Q2", 2),
    ]
    assert meters[1]["Volume (m³)"] == pytest.approx(2 * 21.6, rel=1e-3)


def test_missing_days_and_settings_are_never_zero(cascade):
    """The 8th has no flows. Private pipe is not the length of a connection, and a transfer is not an export."""
    path = report_with(cascade, f"service_length_m = 3\npopulation = 25\n{ALL}")
    values, bases = returns_of(path, "Annex X")
    assert_values(values, {"Water supplied": 9 * 21.6, "Metered water": 9 * 7.2})
    assert "declare a zone" in bases["Length of mains"]
    for field, setting in [
        ("Mean length of a connection", "connection_length_m"),
        ("D.1 Population supplied", "population"),
    ]:
        assert values[field] is None and f"set {setting}" in bases[field]
    assert_values(returns_of(path, "Italy")[0], {"M1a, linear losses": 14.4})
    values, bases = returns_of(path, "UK")
    assert_values(values, {"Real losses": 0.0144, "Operability": 90, "Operability: <b>": 90})
    assert values["Total leakage"] is None and "supply_pipe_l_per_connection_day" in bases["Total leakage"]


@pytest.fixture(scope="module")
def _three_years(tmp_path_factory):
    """One DMA a year, so that each year has one week to solve. Their night flows are 1, 2 and 6 m3/h."""
    districts = "".join(
        f'[district.d{year}]\ninflows = ["Q"]\nfrom = {year}-03-01\nuntil = {year}-03-07\n'
        for year in (2022, 2023, 2024)
    )
    defaults = "connections = 100\nnight_use_m3_per_h = 0\npressure_m = 50\nsupply_pipe_l_per_connection_day = 120\n"
    folder = write_settings(
        tmp_path_factory.mktemp("returns") / "site", SCADA + FLOW + PLAIN + defaults + districts + ALL
    )
    for year, leak in [(2022, 1), (2023, 2), (2024, 6)]:
        flow = np.tile(DAY_L - 2, 8)[: 7 * 24 + 1] + leak
        week = samples("15min", pd.Timestamp(year, 3, 1, tz="UTC"), Q=np.repeat(flow, 4))
        write_file(folder, f"inbox/scada/{year}.csv", week)
    assert not run_site(folder).failures
    return folder


def test_the_three_year_mean_and_that_a_closed_year_does_not_move(_three_years, tmp_path, monkeypatch):
    folder = copy_site(_three_years, tmp_path / "site")
    path, mean = folder / "reports/balance-2024.xlsx", "Total leakage, three-year mean"

    def report():
        assert dmatwin("report", folder, "--period", "2024").status == 0
        return [returns_of(path, sheet) for sheet in ("UK", "Annex X", "Italy", "US")]

    values, bases = report()[0]
    assert values[mean] is None and "too few days" in bases[mean]
    monkeypatch.setattr("pipeline.report.returns.from_site._LEAST_SHARE_OF_YEAR", 0.01)  # let a week stand for a year
    years_ml_per_day = [(24 * leak + 12) / 1000 for leak in (1, 2, 6)]  # 12 m3 a day leak from supply pipes
    as_filed = report()
    assert_values(as_filed[0][0], {"Total leakage": years_ml_per_day[2], mean: np.mean(years_ml_per_day)}, rel=0.01)
    assert dmatwin("close", folder, "--period", "2024").status == 0
    assert report() == as_filed
    # Another [report] has the closed year's workbook worked out again.
    settings = folder / "dmatwin.toml"
    settings.write_text(settings.read_text() + 'units = "us"\n')
    values, bases = report()[0]
    assert values[mean] is None and "Close the two years before" in bases[mean]
    for year in ("2022", "2023"):
        assert dmatwin("close", folder, "--period", year).status == 0
    edited = "= 500\npopulation = 9\nconnection_length_m = 5\ntariff_per_m3 = 1\nmains_km = 3\n"
    settings.write_text(settings.read_text().replace("= 120\n", edited))
    assert not run_site(folder).failures
    assert report() == as_filed


TOTALS = """name,year,system_input_m3,exported_m3,billed_metered_m3,apparent_losses_m3,real_losses_m3,mains_km,\
connections,pressure_m,production_cost_per_m3,tariff_per_kgal,supply_pipe_l_per_connection_day,supply_zone
Town,2023,1095000,0,730000,0,,100,5000,50,,,20,
Town,2024,1460000,0,730000,0,,100,5000,50,,,20,
Town,2025,2000000,175000,657000,73000,1040250,100,5000,50,0.5,3,20,Centre
Bare,,100,,80,,,,,,,,,
"""


def test_returns_from_an_audit(tmp_path):
    """In 2025 Town loses 3,000 m3 a day in leaks, and 200 in apparent losses, of the 5,000 supplied."""
    path = tmp_path / "out.xlsx"
    outcome = dmatwin("audit", write_file(tmp_path, "in.csv", TOTALS), "--output", path, "--returns", "es,it,UK,us")
    assert outcome.status == 0 and "several rows" not in outcome.err
    spain, italy, uk, us = (returns_of(path, sheet, "Town, 2025")[0] for sheet in ("Annex X", "Italy", "UK", "US"))
    assert_values(spain, {"Water supplied": 2e6, "Metered water": 832_000, "Efficiency": 41.6})
    assert spain["D.1 Supply zones"] == "Centre" and spain["Apparent losses by fraud"] is None
    assert_values(italy, {"M1a, linear losses": 32, "M1b, percentage losses": 58.4})
    expected = {"Total leakage": 3.1, "Total leakage, three-year mean": 2.1, "Real losses, three-year mean": 2}
    assert_values(uk, expected | {"Water balance gap": 0.15, "Water balance gap, share of input": 3})
    expected = {"Unit real losses": 0.6 * GAL_PER_M3, "Unit apparent losses": 0.04 * GAL_PER_M3}
    assert_values(us, expected | {"Cost of real losses": 547_500, "Cost of apparent losses": 73 * GAL_PER_M3 * 3})
    assert returns_of(path, "UK", "Town, 2024")[0]["Real losses, three-year mean"] is None
    values, bases = returns_of(path, "US", "Bare")
    assert values["Apparent losses"] is None and "real losses include them" in bases["Warning"]
    assert values["Unit real losses"] is None and "give connections" in bases["Unit real losses"]


@pytest.mark.parametrize(("output", "returns", "cure"), [("out.csv", "it", ".xlsx"), ("out.xlsx", "fr", "es, it, uk")])
def test_a_wrong_choice_for_an_audit_is_explained(tmp_path, output, returns, cure):
    outcome = dmatwin(
        "audit", write_file(tmp_path, "in.csv", TOTALS), "--output", tmp_path / output, "--returns", returns
    )
    assert outcome.status == 2 and cure in outcome.err and not (tmp_path / output).exists()


def test_an_audit_without_returns_leaves_their_columns_unread(tmp_path):
    totals = write_file(tmp_path, "in.csv", "name,year,system_input_m3,billed_metered_m3\nA,FY 24/25,100,80\n")
    assert dmatwin("audit", totals, "--output", tmp_path / "out.csv").status == 0


def test_the_us_return_reproduces_georgias_audits(shared_data, tmp_path):
    path = tmp_path / "out.xlsx"
    assert dmatwin("audit", shared_data / "audits/georgia.csv", "--output", path, "--returns", "us").status == 0
    rows = pd.read_excel(path, "US", header=3, engine="openpyxl").query("Field != 'Warning'")
    ours = pd.DataFrame({field: own["Value"].to_numpy() for field, own in rows.groupby("Field")})
    given, published = (pd.read_csv(shared_data / f"audits/{name}.csv") for name in ("georgia", "georgia_published"))
    assert ours["Real losses"].to_numpy() == pytest.approx(published["real_losses_mgal"], abs=0.01)
    unit_gal = 1e6 * published["real_losses_mgal"] / given["connections"].where(given["connections"] > 0) / 365
    assert ours["Unit real losses"].to_numpy() == pytest.approx(unit_gal, abs=0.01, nan_ok=True)
    # Some audits state a UARL that their published sizes do not give.
    assert ((ours["Unavoidable real losses (UARL)"] / published["uarl_mgal"] - 1).abs() <= 0.001).sum() >= 1670
    assert ((ours["Leakage index (ILI)"] / published["ili"] - 1).abs() <= 0.001).sum() >= 1560
