"""Nested zones, and indicators that follow the day. Every flow is steady, so the answers can be worked by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pipeline import query_site, run_site
from pipeline.daily.bursts import follow_bursts
from pipeline.lake import read_lake, write_lake
from pipeline.report.figures.balances import read_balances, with_details
from pipeline.site.folder import open_site
from pipeline.site.layout import site_layout
from tests.sites import PLAIN, SCADA, samples, write_file, write_settings

FIRST, LAST = date(2025, 1, 6), date(2025, 1, 11)
# The town holds the zone east, which holds a and b. On 9 January b is split into c and d.
FLOWS_M3_PER_H = {"T": 20, "E": 17, "A": 10, "B": 6, "C": 4, "D": 2}
DISTRICTS = """
[district.town]
inflows = ["T"]
contains = ["east"]
night_use_m3_per_h = 12
[district.east]
inflows = ["E"]
contains = ["a", "b", "c", "d"]
night_use_m3_per_h = 12
[district.a]
inflows = ["A"]
night_use_m3_per_h = 9
connections = 1000
mains_km = 10
pressure_m = 50
production_cost_per_m3 = 1
[[district.a.change]]
from = 2025-01-10
connections = 4000
production_cost_per_m3 = 2
[district.b]
inflows = ["B"]
until = 2025-01-08
night_use_m3_per_h = 7
connections = 5000
mains_km = 6
pressure_m = 50
""" + "".join(
    f'[district.{name}]\ninflows = ["{name.upper()}"]\nfrom = 2025-01-09\nnight_use_m3_per_h = 1\n'
    "connections = 2500\nmains_km = 3\npressure_m = 50\n"
    for name in "cd"
)


def meters(**links):
    return "".join(
        f'[sensor.{tag}]\nmeasures = "flow"\nunit = "m3/h"\n' + f'link = "{link}"\n' * bool(link)
        for tag, link in links.items()
    )


@pytest.fixture(scope="module")
def nested(tmp_path_factory):
    body = SCADA + meters(**dict.fromkeys(FLOWS_M3_PER_H, "")) + PLAIN + DISTRICTS
    folder = write_settings(tmp_path_factory.mktemp("nested"), body)
    hours = np.arange(6 * 24)
    # A ripple with no volume, and none in the night hour, keeps the meters from looking frozen.
    ripple = 0.01 * np.sin(2 * np.pi * (hours - 3) / 24)
    flows = samples("1h", **{tag: flow + ripple for tag, flow in FLOWS_M3_PER_H.items()})
    write_file(folder, "inbox/scada/flows.csv", flows)
    assert not run_site(folder).failures
    return folder


def balances_of(folder):
    site = open_site(folder)
    with read_lake(site) as lake:
        return with_details(lake, read_balances(site, lake, FIRST, LAST))


def test_the_total_counts_water_sizes_and_errors_once(nested):
    balances = balances_of(nested)
    whole = balances.whole
    assert (whole.supplied_m3, whole.real_losses_m3) == approx((144 * 20, 144 * 8), rel=1e-3)
    assert whole.terms["supplied"].limit95_m3 == approx(0.02 * 144 * 20, rel=1e-2)
    assert whole.terms["authorised"].limit95_m3 == approx(balances.districts["town"].terms["authorised"].limit95_m3)
    assert (whole.connections, whole.mains_km, whole.pressure_m, whole.missing_days) == approx((7000, 16, 50, 0))
    assert balances.per_day(whole, "supplied_m3") == approx(480, rel=1e-3)


def test_each_level_leaves_its_trunk_mains(nested):
    days = query_site(nested, "FROM trunk_balance ORDER BY district, day")
    assert days["supplied_m3"].tolist() == approx([24] * 6 + [72] * 6, abs=0.1)
    trunk = balances_of(nested).trunks["town"]
    assert (trunk.days, trunk.supplied_m3) == approx((6, 432), abs=0.5)
    assert trunk.supplied_limit95_m3 == approx(0.02 * 144 * np.hypot(20, 17), rel=1e-2)
    page = (nested / "reports/index.html").read_text(encoding="utf-8")
    # The night consumption of east is set lower than its districts' together.
    assert "mains of east seem to lose more" in page and "mains of town seem" not in page


def test_indicators_follow_the_day_and_a_district_misses_no_day_outside_its_life(nested):
    rows = balances_of(nested).districts
    assert {name: (row.days, row.missing_days) for name, row in rows.items() if name in "bc"} == {
        "b": (3, 0),
        "c": (3, 0),
    }
    connection_days = 4 * 1000 + 2 * 4000
    assert rows["a"].uarl_m3 == approx((18 * 10 * 6 + 0.8 * connection_days) * 50 / 1000)
    assert rows["a"].real_losses_cost == approx(24 * (4 * 1 + 2 * 2), rel=1e-2)
    months = query_site(nested, "FROM balance_monthly").set_index("district")
    assert months["missing_days"][["a", "b", "c"]].tolist() == [25, 5, 20]


def test_a_zone_takes_the_pressure_of_districts_that_are_published_with_it(tmp_path):
    """Known and unknown pressures then share a staged file, whose statistics do not show its NaNs."""
    body = (
        meters(P="L1", Q="L3") + '[district.top]\ninflows = ["P"]\noutflows = ["Q"]\n[district.end]\ninflows = ["Q"]\n'
    )
    body += '[district.zone]\ninflows = ["P"]\ncontains = ["top", "end"]\n[defaults]\nnight_use_m3_per_h = 1\n'
    write_file(write_settings(tmp_path, SCADA + body, top='network = "line.inp"'), "line.inp", LINE)
    ripple = 0.01 * np.sin(np.arange(48))
    write_file(tmp_path, "inbox/scada/flows.csv", samples("1h", P=4 + ripple, Q=2 + ripple))
    assert not run_site(tmp_path).failures
    unknown = query_site(tmp_path, "SELECT DISTINCT district FROM balance WHERE pressure_m IS NULL")
    assert unknown["district"].tolist() == ["zone"]
    assert query_site(tmp_path, "FROM balance_monthly")["pressure_m"].tolist() == approx([50] * 3, abs=0.1)


def test_negative_losses_have_no_band(nested):
    month = query_site(nested, "FROM balance_monthly WHERE district = 'b'").iloc[0]
    assert month["ili"] < 0 and not month["ili_valid"] and pd.isna(month["ili_band"])


def test_a_burst_is_recoverable_below_the_background_allowance(nested):
    site, sql = open_site(nested), "SELECT recoverable_losses_m3 FROM {} WHERE district IN ('a', 'east')"
    with write_lake(site) as lake:
        alerts = lake.table("alerts")
        assert lake.rows(sql.format(lake.table("balance_monthly"))) == [(0,), (0,)]
        burst = """SELECT 'x' AS alert_id, 'a' AS district, 'burst' AS kind, DATE '2025-01-07' AS started_on,
            started_on AS raised_on, 1.0 AS excess_m3_per_h, 60.0 AS lost_m3"""
        for rows, wanted_m3 in ((f"FROM {alerts} UNION ALL BY NAME {burst}", 60), (f"FROM {alerts}", 0)):
            lake.replace("alerts", rows)
            follow_bursts(site, lake)
            assert lake.rows(sql.format(lake.table("balance_monthly"))) == [(wanted_m3,), (wanted_m3,)]


LINE = """[JUNCTIONS]\nN1 0 1\nN2 0 1\nN3 0 1\nN4 0 1\n[RESERVOIRS]\nR 50\n[PIPES]
L1 R N1 100 150 100\nL2 N1 N2 200 150 100\nL3 N2 N3 400 150 100\nL4 N3 N4 800 150 100\n[OPTIONS]\nUnits LPS\n[END]\n"""


def on_line(folder, top_keys):
    body = meters(P="L1", Q="L3") + f'[district.top]\ninflows = ["P"]\n{top_keys}\n[district.end]\ninflows = ["Q"]\n'
    write_file(write_settings(folder, body, top='network = "line.inp"'), "line.inp", LINE)
    return site_layout(open_site(folder), None)


def test_the_model_shows_an_outflow_that_is_not_listed(tmp_path):
    (warning,) = on_line(tmp_path, "").warnings
    assert warning.startswith("district.top.outflows lacks 'Q'")
    assert on_line(tmp_path, 'outflows = ["Q"]').warnings == []
    zoned = on_line(tmp_path, 'contains = ["end"]')
    assert zoned.warnings == []
    assert (zoned.districts["top"].mains_km, zoned.districts["end"].mains_km) == approx((0.3, 1.2))


def test_shared_tags_show_an_outflow_that_a_zone_lacks(tmp_path):
    body = """[district.zone]\ninflows = ["P"]\ncontains = ["inner"]
[district.inner]\ninflows = ["P"]\noutflows = ["Q"]\n[district.next]\ninflows = ["Q"]\n"""
    (warning,) = site_layout(open_site(write_settings(tmp_path, meters(P="", Q="") + body)), None).warnings
    assert warning.startswith("district.zone.outflows lacks 'Q'")
