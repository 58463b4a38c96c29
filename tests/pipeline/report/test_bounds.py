"""The bounds of real losses, from the days' tables to the pages."""

import re
from datetime import date

import numpy as np
import pytest
from pytest import approx

from pipeline import query_site, run_site
from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.daily.periods.sums import district_balances, utility_balance
from pipeline.lake import write_lake
from pipeline.lake.published import read_published
from pipeline.report.figures.term_bounds import bounded
from pipeline.report.locale import Locale
from pipeline.report.output.page_names import page_name
from pipeline.site.folder import open_site
from schemas.settings.report import Report
from schemas.tables.results import TERMS
from tests.pipeline.report.pages import sheet_rows, text_of
from tests.sites import FLOW, SCADA, START, samples, write_file, write_settings
from tests.support import dmatwin

FIRST, LAST = date(2025, 1, 6), date(2025, 1, 15)
DAYS = 9  # of the cascade, with a balance


@pytest.mark.parametrize(
    ("settings", "value", "bounds", "expected"),
    [
        (Report(), 306, (0, 730), "306 (0 to 730)"),
        (Report(), 306, (286.2, 326.1), "306 ± 20"),
        (Report(), -2.5, (0, 5), "−2.50 (0 to 5.00)"),
        (Report(), 306, (None, None), "306"),
        (Report(language="es"), 30.6, (1.24, 73), "30,6 (1,2 a 73,0)"),
        (Report(units="us"), 378.54, (0, 757.08), "100.0 ± 100.0"),
    ],
)
def test_bounds_are_written_as_a_range_unless_they_are_symmetric(settings, value, bounds, expected):
    assert Locale(settings).number(value, "volume", bounds).split() == expected.split()


def test_terms_that_follow_from_real_losses_keep_to_their_bounds():
    terms = dict.fromkeys(TERMS, Term(0, 0)) | {
        "supplied": Term(3000, 60),
        "billed_unmetered": Term(2674, 1580),
        "apparent_losses": Term(20, 10),
        "real_losses": Term(306, 424),
    }
    row = PeriodBalance(district="a", missing_days=0, terms=terms, real_losses_low95_m3=0, real_losses_high95_m3=730)
    assert bounded(Term(326, 1579), ("apparent_losses", "real_losses"), row).bounds_m3 == (10, 730 + 30)
    assert bounded(terms["billed_unmetered"], ("billed_unmetered",), row).bounds_m3 == (2940 - 730 - 30, 3060 - 10)


def period_bounds(folder):
    with read_published(open_site(folder)) as (site, lake):
        rows = district_balances(site, lake, FIRST, LAST) | {"all": utility_balance(site, lake, FIRST, LAST)}
    return {name: np.array([row.real_losses_low95_m3, row.real_losses_high95_m3]) for name, row in rows.items()}


def set_reach(folder, columns):
    with write_lake(open_site(folder)) as lake:
        rows = f"SELECT * REPLACE ({columns}) FROM {lake.table('balance_bounds')}"
        lake.replace_days("balance_bounds", lake.days("balance_bounds"), rows)


@pytest.mark.parametrize(("between_districts", "total_m3"), [(False, (-1.0, 0.75)), (True, (-0.25, 0))])
def test_doubt_adds_up_over_days_and_cancels_between_districts(cascade, between_districts, total_m3):
    set_reach(cascade, "1000.0 AS most_m3")
    before = period_bounds(cascade)
    doubt = "if(district = '<b>', 1.0, 0) AS below_m3, if(district = '<b>', 0, 0.75) AS above_m3"
    set_reach(cascade, f"{doubt}, {between_districts} AS between_districts")
    moved = {name: (bounds - before[name]) / DAYS for name, bounds in period_bounds(cascade).items()}
    assert moved == {"<b>": approx([-1, 0]), "=1+1": approx([0, 0.75]), "all": approx(total_m3)}


def test_a_period_is_cut_to_its_days_flows_and_closing_freezes_it(cascade):
    set_reach(cascade, "13.0 AS most_m3, 50.0 AS below_m3, 50.0 AS above_m3")
    expected = {"<b>": approx([0, 13 * DAYS]), "=1+1": approx([0, 13 * DAYS]), "all": approx([0, 26 * DAYS])}
    assert period_bounds(cascade) == expected
    assert dmatwin("close", cascade, "--period", "2025-01").status == 0
    set_reach(cascade, "0.0 AS below_m3, 0.0 AS above_m3")
    assert period_bounds(cascade) == expected


def test_a_wide_allowance_leaves_no_impossible_range_in_any_table_page_or_workbook(tmp_path):
    """An allowance of 15 m3/h is as uncertain as it is large, but the night flow of 20 m3/h allows 480 m3 a day."""
    folder = write_settings(tmp_path, f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\nhouseholds = 9000')
    write_file(folder, "inbox/scada/a.csv", samples("1h", START, Q=60 - 40 * np.cos((np.arange(96) - 3) * np.pi / 12)))
    assert not run_site(folder).failures
    for table, days in (("balance", 1), ("balance_monthly", 4)):
        for row in query_site(folder, f"FROM {table}").itertuples():
            assert row.real_losses_low95_m3 == 0
            assert row.real_losses_m3 < row.real_losses_high95_m3 <= 1.25 * 480 * days  # the night-day factor's 20%
            distances_m3 = row.real_losses_m3, row.real_losses_high95_m3 - row.real_losses_m3
            assert row.real_losses_limit95_m3 == approx(max(distances_m3))
    nights = query_site(folder, "FROM night_flow")
    assert (nights["night_leakage_m3_per_h"] + nights["night_leakage_limit95_m3_per_h"] <= 1.03 * 20).all()

    dmatwin("report", folder, "--period", "2025-01")
    for name in ("index.html", page_name("a"), "balance-2025-01.html"):
        text = text_of(folder / "reports" / name).replace(",", "")
        assert re.search(r"Real losses \d+ \(0 to \d+\)", text)
        for term in ("Water losses", "Billed unmetered", r"Non-revenue water \(NRW\)"):
            low, high = re.search(rf"{term} \d+ \((\d+) to (\d+)\) m³", text).groups()
            assert int(low) < int(high) <= 1.021 * 4 * 24 * 60  # the supply, with its meter's 2%
        assert not re.search(r"−\d+00", text)  # as a tick of an axis would be
    whole = sheet_rows(folder / "reports/balance-2025-01.xlsx", "Balance")[0][0]
    assert list(whole.values())[-2:] == approx([0, row.real_losses_high95_m3])
