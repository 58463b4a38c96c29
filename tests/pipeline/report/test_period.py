import math
from dataclasses import replace
from datetime import date

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.lake import read_lake
from pipeline.report.figures.balances import Balances, read_balances, with_details
from pipeline.report.periods.period_names import latest_period, parse_period, period_name
from pipeline.site.folder import open_site
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.sites import file_states
from tests.support import dmatwin


def test_a_month_adds_up_by_hand_and_says_what_is_missing(cascade):
    outcome = dmatwin("report", cascade, "--period", "2025-01")
    assert outcome.status == 0 and "44 of 62" in outcome.err
    path = cascade / "reports/balance-2025-01.xlsx"
    rows, _ = sheet_rows(path, "Balance")
    assert [(row["District"], row["Missing days"]) for row in rows] == [
        ("All districts", 44),
        ("=1+1", 22),
        ("<b>", 22),
    ]
    assert [row["Real losses (m³)"] for row in rows] == pytest.approx([129.6, 21.6, 108], rel=1e-3)
    assert [row["Exported (m³)"] for row in rows] == pytest.approx([0, 140.4, 0], abs=0.1)
    for sheet in openpyxl.load_workbook(path):
        assert "44 of 62" in sheet["A2"].value
        assert all(cell.data_type != "f" for row in sheet for cell in row)
    meters, _ = sheet_rows(path, "Bulk meters")
    assert [row["Sensor"] for row in meters] == ["Q1", "<i>Q2", "<i>Q2"]
    page = text_of(path.with_suffix(".html"))
    assert "44 of 62" in page and "22 of 31" in page and "DMA <b>" in page


def test_annex_x_stays_metric_in_a_spanish_workbook_in_us_units(cascade):
    with (cascade / "dmatwin.toml").open("a") as settings:
        settings.write('[report]\nlanguage = "es"\nunits = "us"\n')
    assert dmatwin("report", cascade, "--from", "2025-01-09", "--to", "2025-01-13").status == 0
    path = cascade / "reports/balance-2025-01-09_2025-01-13.xlsx"
    rows, above = sheet_rows(path, "Balance")
    assert rows[0]["Pérdidas reales (kgal)"] == pytest.approx(72 * 0.264172, rel=1e-3)
    assert not any("Días-sector sin balance" in (line or "") for line in above)
    indicators = sheet_rows(path, "Indicadores")[0][2]
    assert indicators["Presión media (psi)"] == pytest.approx(71.12, abs=0.01)
    assert indicators["Pérdidas reales por longitud de red (gal/mi/día)"] == pytest.approx(
        24 * 264.172 * 1.609344, rel=1e-3
    )
    annex = {row["Campo"]: row["Valor"] for row in sheet_rows(path, "Anexo X")[0]}
    assert annex["Agua no registrada"] == pytest.approx(72, rel=1e-3)
    assert annex["Eficiencia de la red"] == pytest.approx(100 / 3, rel=1e-3)
    assert annex["Índice de fugas estructurales"] == pytest.approx(14_400 / ((18 + 16) * 50), rel=1e-3)
    assert annex["Pérdidas reales en depósitos"] is None and annex["Longitud media de acometida"] is None


def test_subtotals_have_the_limits_that_the_identities_demand(cascade):
    """Here all authorised use is billed, so water losses are non-revenue water, whose limit is found another way."""
    site = open_site(cascade)
    with read_lake(site) as lake:
        balances = with_details(lake, read_balances(site, lake, date(2025, 1, 6), date(2025, 1, 15)))
    for row in balances.rows():
        assert row.terms["water_losses"].limit95_m3 == pytest.approx(row.terms["non_revenue"].limit95_m3) != 0
        assert row.terms["authorised"].volume_m3 + row.terms["water_losses"].volume_m3 == pytest.approx(
            row.terms["supplied"].volume_m3
        )


def test_a_district_with_no_results_counts_as_missing(cascade):
    with (cascade / "dmatwin.toml").open("a") as settings:
        settings.write('[sensor.Q3]\nmeasures = "flow"\nunit = "m3/h"\n[district.new]\ninflows = ["Q3"]\n')
    outcome = dmatwin("report", cascade, "--from", "2025-01-09", "--to", "2025-01-13")
    assert outcome.status == 0 and "5 of 15" in outcome.err


def test_the_same_report_again_changes_no_file(cascade):
    dmatwin("report", cascade)
    before = file_states(cascade)
    assert dmatwin("report", cascade).status == 0
    assert file_states(cascade) == before
    assert "balance-2025-01-06_2025-01-15.xlsx" in text_of(cascade / "reports/index.html")


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (["--period", "2025-13"], 2, "not a period"),
        (["--period", "2025", "--to", "2025-01-01"], 2, "one or the other"),
        (["--from", "2025-01-09", "--to", "2025-01-08"], 2, "Swap them"),
        (["--period", "2024"], 1, "from 2025-01-06 to 2025-01-15"),
    ],
)
def test_a_wrong_period_is_explained(cascade, options, status, message):
    outcome = dmatwin("report", cascade, *options)
    assert outcome.status == status and message in outcome.err
    assert not list(cascade.glob("reports/*.xlsx"))


def test_periods_by_name():
    assert parse_period("2024-02", 7) == (date(2024, 2, 1), date(2024, 2, 29))
    assert parse_period("fy2025", 7) == (date(2024, 7, 1), date(2025, 6, 30))
    assert parse_period("FY2025", 1) == parse_period("2025", 7) == (date(2025, 1, 1), date(2025, 12, 31))
    assert latest_period(date(2025, 1, 6), date(2025, 3, 31)) == (date(2025, 3, 1), date(2025, 3, 31))
    assert latest_period(date(2025, 1, 6), date(2025, 3, 30)) == (date(2025, 2, 1), date(2025, 2, 28))


@given(st.integers(1990, 2100), st.integers(2, 12))
def test_a_period_keeps_its_name(year, month):
    for name in (f"{year}", f"FY{year}", f"{year}-{month:02}"):
        assert period_name(*parse_period(name, month), month) == name


def test_the_print_page_uses_the_fields_words_and_the_workbook_keeps_its_released_ones(cascade):
    assert dmatwin("report", cascade, "--period", "2025-01").status == 0
    path = cascade / "reports/balance-2025-01.xlsx"
    page = text_of(path.with_suffix(".html"))
    wanted = ["All DMAs", "(NRW)", "(AZP)", "(CARL)", "95% confidence limit", "reconciliation residual"]
    assert [words for words in wanted if words not in page] == []
    assert {"District", "95% limit: Non-revenue water (m³)", "Gap (m³)"} <= sheet_rows(path, "Balance")[0][0].keys()
    assert {"Leakage index (ILI)", "Mean pressure (m)"} <= sheet_rows(path, "Indicators")[0][0].keys()
    assert "Surveyed night use (m³/h)" in [row["Assumption"] for row in sheet_rows(path, "Assumptions")[0]]


def test_the_utilitys_daily_mean_counts_each_dma_for_its_own_days():
    def balance(name, days, supplied_m3, real_m3, limit_m3):
        terms = {"supplied": Term(supplied_m3), "real_losses": Term(real_m3, limit_m3)}
        return PeriodBalance(district=name, days=days, missing_days=10 - days, terms=terms)

    districts = {"a": balance("a", 10, 1000, 200, 30), "b": balance("b", 5, 500, 50, 10)}
    districts["new"] = PeriodBalance(district="new", missing_days=10)
    whole = replace(balance(None, 10, 1500, 250, 30), shares={"a": 1, "b": 1})
    balances = Balances(date(2025, 1, 1), date(2025, 1, 10), districts, whole)
    assert balances.per_day(balances.whole, "real_losses_m3") == 20 + 10
    assert balances.bounds_per_day(districts["b"], "real_losses") == (10 - 2, 10 + 2)
    # 1,500 m3 at 200 m3 a day is 7.5 days.
    assert balances.bounds_per_day(balances.whole, "real_losses") == (30 - 4, 30 + 4)
    assert math.isnan(balances.per_day(districts["new"], "real_losses_m3"))
