"""The daily run on sites small enough to work out by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site, run_site
from pipeline.daily.periods.sums import district_balances, uncertainty_ranking, utility_balance
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.sites import (
    AMR,
    DAY_L,
    FLOW,
    PLAIN,
    SCADA,
    assert_same_tables,
    file_states,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import copy_site, dmatwin

DAYS = 10
FIRST, LAST = date(2025, 1, 6), date(2025, 1, 15)
USE = np.tile(DAY_L, DAYS) / 10  # m3/h; 36 m3 a day at each meter
CASCADE = f"""{AMR}{SCADA}{FLOW}{FLOW.replace("Q", "R")}{PLAIN}pressure_m = 50
[district.up]
inflows = ["Q"]
outflows = ["R"]
mains_km = 2
production_cost_per_m3 = 0.5
[district.down]
inflows = ["R"]
mains_km = 1
"""


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """`up` loses 1 m3/h and `down` 2. Each has two meters, and one of `down`'s is not billed."""
    folder = write_settings(tmp_path_factory.mktemp("cascade"), CASCADE, top='meters = "meters.csv"')
    write_file(folder, "meters.csv", "meter_id,district,billed\na,up,yes\nb,up,yes\nc,down,yes\nd,down,no\n")
    rows = pd.concat(reads(meter, register_l(DAYS, scale=100)) for meter in "abcd")
    late = (rows["meter_id"] == "c") & rows["time"].between("2025-01-09 05:00Z", "2025-01-09 20:00Z")
    write_file(folder, "inbox/amr/a.csv", rows[~late])
    write_file(folder, "late.csv", rows[late].assign(reading=rows[late]["reading"] - 150))
    write_file(folder, "inbox/scada/a.csv", samples("1h", Q=4 * USE + 3, R=2 * USE + 2))
    assert dmatwin("run", folder).status == 0
    return folder


@pytest.fixture
def site(published, tmp_path):
    return copy_site(published, tmp_path / "it's [a] sité")


def edit(site, old, new):
    path = site / "dmatwin.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_cascade_balance(published):
    rows = query_site(published, "FROM balance WHERE day = '2025-01-07' ORDER BY district").set_index("district")
    columns = [
        "system_input_m3",
        "exported_m3",
        "supplied_m3",
        "billed_metered_m3",
        "unbilled_metered_m3",
        "real_losses_m3",
        "non_revenue_m3",
    ]
    assert rows.loc["up", columns].tolist() == pytest.approx([216, 120, 96, 72, 0, 24, 24])
    assert rows.loc["down", columns].tolist() == pytest.approx([120, 0, 120, 36, 36, 48, 84])
    night = query_site(published, "FROM night_flow WHERE day = '2025-01-07' AND district = 'down'").iloc[0, 2:6]
    assert night.tolist() == pytest.approx([2.4, 0.4, 2, 24])


def test_month_and_indicators(published):
    month = query_site(published, "FROM balance_monthly WHERE district = 'up'").iloc[0]
    assert (month["days"], month["missing_days"], month["status"]) == (10, 21, "provisional")
    uarl_m3 = 10 * (18 * 2 + 0.8 * 2) * 50 / 1000
    wanted = {
        "real_losses_m3": 240,
        "uarl_m3": uarl_m3,
        "ili": 240 / uarl_m3,
        "real_losses_m3_per_km_day": 12,
        "real_losses_cost": 120,
    }
    assert month[list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-3)
    assert (month["ili_valid"], month["ili_band"]) == (False, "D")


def test_bias_adds_up_over_days_and_a_shared_meter_cancels(published):
    site = open_site(published)
    with read_lake(site) as lake:
        districts = district_balances(site, lake, FIRST, LAST)
        whole = utility_balance(site, lake, FIRST, LAST)
        ranking = uncertainty_ranking(lake, FIRST, LAST)
    # R is shared, so reconciliation leaves it and its 2% as they are.
    assert districts["down"].terms["supplied"].limit95_m3 == pytest.approx(0.02 * 1200)
    assert tuple(whole.terms[term].volume_m3 for term in ("system_input", "exported", "real_losses")) == pytest.approx(
        (2160, 0, 720), abs=1
    )
    assert whole.terms["exported"].limit95_m3 == 0
    assert whole.terms["supplied"].limit95_m3 < districts["up"].terms["supplied"].limit95_m3
    up = ranking[ranking["district"] == "up"]
    assert np.linalg.norm(up["limit95_m3"]) == pytest.approx(districts["up"].terms["real_losses"].limit95_m3)


def test_nothing_new_changes_no_file(published):
    before = file_states(published)
    outcome = dmatwin("run", published)
    assert (outcome.status, file_states(published)) == (0, before)


def test_late_reads_restate_no_earlier_day_and_keep_the_old_figures(site):
    before = query_site(site, "FROM balance WHERE day = '2025-01-09' AND district = 'down'")
    write_file(site, "inbox/amr/late.csv", (site / "late.csv").read_text())
    assert run_site(site).days == tuple(date(2025, 1, day) for day in range(9, 16))  # all whose windows hold it
    history = query_site(site, "FROM balance_history ORDER BY day")
    assert set(history["district"]) == {"down"}
    columns = before.columns.drop("closed")
    pd.testing.assert_frame_equal(history.loc[:0, columns], before[columns])


def test_changed_settings_restate_the_district_they_touch(site):
    edit(site, "production_cost_per_m3 = 0.5", "production_cost_per_m3 = 1")
    assert run_site(site).days == ()
    assert query_site(site, "SELECT sum(real_losses_cost) FROM balance_monthly").iloc[0, 0] == pytest.approx(
        240, rel=1e-3
    )
    edit(site, "[district.down]", "[district.down]\nmeter_under_registration_pct = 10")
    run_site(site)
    assert query_site(site, "SELECT district, count(*) FROM balance_history GROUP BY 1").to_numpy().tolist() == [
        ["down", 10]
    ]


@pytest.mark.parametrize(
    "change",
    [
        ('"UTC"', '"America/Lima"'),
        ('unit = "m3/h"', 'unit = "L/s"'),
        ('[district.down]\ninflows = ["R"]', "[district.down]"),
    ],
)
def test_a_changed_site_ends_as_a_fresh_one_would(site, tmp_path, change):
    edit(site, *change)
    fresh = copy_site(site, tmp_path / "fresh")
    (fresh / "lake").rename(fresh / "old")
    assert dmatwin("run", site).status == dmatwin("run", fresh).status == 0
    assert_same_tables(tables(site), tables(fresh))


def test_a_renamed_district_leaves_no_rows_behind(site):
    edit(site, "[district.down]", "[district.low]")
    (site / "meters.csv").write_text((site / "meters.csv").read_text().replace("down", "low"))
    run_site(site)
    for table in ("balance", "balance_monthly", "night_flow"):
        assert set(query_site(site, f"FROM {table}")["district"]) == {"up", "low"}


def test_a_broken_register_leaves_the_last_good_one_in_use(site):
    before = tables(site, ())
    (site / "meters.csv").write_text("nothing,useful\n1,2\n")
    outcome = dmatwin("run", site)
    assert (outcome.status, "meters.csv" in outcome.err) == (1, True)
    assert_same_tables(tables(site, ()), before)


def test_from_and_to_are_inclusive(site):
    (site / "lake").rename(site / "old")
    assert run_site(site, date(2025, 1, 7), date(2025, 1, 8)).days == (date(2025, 1, 7), date(2025, 1, 8))
    assert len(run_site(site).days) == DAYS - 2


def test_known_volumes_come_out_of_the_losses(site):
    edit(site, 'meters = "meters.csv"', 'meters = "meters.csv"\nknown_volumes = "known.csv"')
    write_file(
        site, "known.csv", "district;first_day;last_day;kind;volume_m3\nup;13/01/2025;14/01/2025;flushing;10,0\n"
    )
    assert run_site(site).days == (date(2025, 1, 13), date(2025, 1, 14), LAST)
    terms = query_site(site, "FROM balance_terms WHERE district = 'up' AND day = '2025-01-13'").set_index("term")
    assert terms.loc["unbilled_unmetered", "measured_m3"] == 5
    row = query_site(site, "FROM balance WHERE district = 'up' AND day = '2025-01-13'").iloc[0]
    assert (row["real_losses_top_down_m3"], row["gap_m3"]) == pytest.approx((19, -5))
    write_file(site, "known.csv", "district,day,kind,volume_m3\nupp,2025-01-13,flushing,10\n")
    outcome = dmatwin("run", site)
    assert (outcome.status, "line 2" in outcome.err, "'up'" in outcome.err) == (1, True, True)


@pytest.mark.parametrize(("hours", "status"), [(25, "final"), (24, "provisional")])
def test_a_tank_with_no_model_and_its_closing_level_due(tmp_path, hours, status):
    body = SCADA + FLOW + '[sensor.L]\nmeasures = "level"\nunit = "m"\narea_m2 = 100\n'
    write_settings(tmp_path, body + '[district.d]\ninflows = ["Q"]\ntanks = ["L"]\nnight_use_m3_per_h = 1')
    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", Q=[10.0] * hours, L=1 + 0.04 * np.arange(hours)))
    dmatwin("run", tmp_path)
    row = query_site(tmp_path, "FROM balance ORDER BY day").iloc[0]
    assert row[["system_input_m3", "storage_change_m3", "supplied_m3", "real_losses_m3"]].tolist() == pytest.approx(
        [240, 96, 144, 120]
    )
    assert row["status"] == status


TANK_MODEL = """[JUNCTIONS]\nA 0 0\nB 0 0\nC 0 1\n[TANKS]\nT 40 5 0 10 20 0\n[PIPES]
P1 T A 10 200 130\nP2 A B 10 200 130\nP3 B C 100 200 130\n[OPTIONS]\nUnits CMH\n[END]\n"""


def test_a_tank_with_no_sensor_carries_its_level_and_a_restatement_along(tmp_path):
    write_settings(tmp_path, SCADA + FLOW + 'link = "P2"\n[district.d]\ninflows = ["Q"]', top='network = "n.inp"')
    write_file(tmp_path, "n.inp", TANK_MODEL)
    drop_m = 24 * 10 / (np.pi * 100)

    def pressures_at_midnight():
        return query_site(tmp_path, "FROM node_results WHERE node = 'C' AND hour(time) = 0 ORDER BY time")[
            "pressure_m"
        ].tolist()

    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", Q=[10.0] * 72))
    assert dmatwin("run", tmp_path).status == 0
    assert pressures_at_midnight() == pytest.approx([45, 45 - drop_m, 45 - 2 * drop_m], abs=0.02)
    write_file(tmp_path, "inbox/scada/b.csv", samples("1h", Q=[20.0] * 24))
    assert len(run_site(tmp_path).days) == 3
    assert pressures_at_midnight()[1:] == pytest.approx([45 - 2 * drop_m, 45 - 3 * drop_m], abs=0.02)


def test_a_broken_model_fails_the_run_but_not_the_balance(tmp_path):
    write_settings(tmp_path, SCADA + FLOW + 'link = "P2"\n[district.d]\ninflows = ["Q"]', top='network = "n.inp"')
    write_file(tmp_path, "n.inp", TANK_MODEL.replace("P3 B C", "P3 B X"))
    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", Q=[10.0] * 24))
    for _ in range(2):
        outcome = dmatwin("run", tmp_path)
        assert (outcome.status, "n.inp" in outcome.err) == (1, True)
    assert query_site(tmp_path, "FROM balance")["supplied_m3"].tolist() == [240]
    assert query_site(tmp_path, "FROM node_results").empty


@pytest.mark.parametrize(("old", "new"), [('"L"', '"m3"'), ('"register"', '"volume"'), ('"m3/h"', '"L/s"')])
def test_a_wrong_unit_or_reading_is_not_final_and_is_warned_of(site, old, new):
    edit(site, old, new)
    assert "is implausible. Check `unit` and `reading`" in dmatwin("run", site).err
    assert set(query_site(site, "FROM balance")["status"]) == {"provisional"}
    assert "does not fit the supply" in (site / "reports/index.html").read_text(encoding="utf-8")


def test_a_mistyped_tag_and_a_wrong_unit_of_pressure_are_warned_of(tmp_path):
    logger = '[sensor.P]\nmeasures = "pressure"\nunit = "bar"\n'
    write_settings(tmp_path, SCADA + FLOW + logger + '[district.d]\ninflows = ["Q"]')
    write_file(tmp_path, "inbox/scada/a.csv", samples("1h", Q1=np.r_[USE, 1], P=np.r_[USE + 70, 71]))
    assert "out of range. Check its unit" in dmatwin("check", tmp_path).err
    err = dmatwin("run", tmp_path).err
    assert "no usable value of Q" in err and "values of P are out of range" in err
    assert set(query_site(tmp_path, "FROM alerts WHERE cleared_on IS NULL")["subject"]) == {"P", "Q"}
