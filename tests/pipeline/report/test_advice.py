import pytest

from pipeline import run_site
from pipeline.report.output.page_names import page_name
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.pipeline.report.test_returns import report_with

TESTED = "\n[[sensor.Q1.change]]\nfrom = 2025-01-12\naccuracy_pct = 1\n"


def test_the_workbook_and_the_page_offer_what_applies_with_its_worth(cascade):
    rows, _ = sheet_rows(report_with(cascade, ""), "What to measure next")
    own = {row["Measurement"]: row for row in rows if row["District"] == "=1+1"}
    # Its meters are hourly, so neither a survey nor a sample would be used.
    assert own.keys() == {
        *("Test the bulk meter Q1 to ±1%", "Test the bulk meter <i>Q2 to ±1%"),
        *("Test a sample of customer meters", "Log pressure at the average zone point"),
    }
    row = own["Test the bulk meter Q1 to ±1%"]
    low, high, new_low, new_high = (
        row[f"{end} bound {when} (m³/day)"] for when in ("now", "afterwards") for end in ("Lower", "Upper")
    )
    assert low < new_low < 2.4 < new_high < high
    narrowed = row["Narrower by (m³/day)"]
    assert narrowed == pytest.approx(high - low - (new_high - new_low), abs=1e-5)
    worth = next(value for key, value in row.items() if key.startswith("Worth a year"))
    assert worth == pytest.approx(narrowed * 365 * 2, rel=1e-3)
    assert "accuracy_pct" in row["Setting that takes the result"]
    page = cascade / "reports" / page_name("=1+1")
    assert "Test the bulk meter <i>Q2 to ±1%" in text_of(page) and "<i>Q2" not in page.read_text(encoding="utf-8")


def test_a_dated_test_narrows_the_bounds_and_is_not_offered_again(cascade):
    rows, _ = sheet_rows(report_with(cascade, ""), "What to measure next")
    (before,) = (row for row in rows if "Q1" in row["Measurement"])
    settings = cascade / "dmatwin.toml"
    text = settings.read_text(encoding="utf-8").replace("production_cost_per_m3 = 2", "")
    settings.write_text(f'{text}{TESTED}[report]\nlanguage = "es"\n', encoding="utf-8")
    assert not run_site(cascade).failures
    rows, _ = sheet_rows(report_with(cascade, ""), "Qué medir a continuación")
    (after,) = (row for row in rows if "Q1" in row["Medición"])
    assert after["Medición"] == "Verificar el caudalímetro Q1 a ±0,5 %" and after["Basado en"].startswith("12")
    width = after["Límite superior actual (m³/día)"] - after["Límite inferior actual (m³/día)"]
    assert width < before["Upper bound now (m³/day)"] - before["Lower bound now (m³/day)"]
    assert [value for key, value in after.items() if key.startswith("Valor anual")] == [None]
    page = text_of(cascade / "reports" / page_name("=1+1"))
    assert "Qué medir a continuación" in page and "Valor anual" not in page
