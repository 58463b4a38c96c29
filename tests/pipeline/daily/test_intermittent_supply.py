"""Districts that are shut off for hours, from their files to their indicators, against the simulation's truth."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from pipeline import query_site, run_site
from pipeline.daily.periods.sums import district_balances
from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.intermittent_town import METERS, STEPS_A_DAY, on_change, simulate, timetable
from tests.sites import AMR, PLAIN, SCADA, START, assert_same_tables, tables, write_file, write_settings

DAYS = 24
NIGHTLY = timetable(DAYS, *((day, 22 + day % 3 / 3, 8) for day in range(-1, DAYS)))
BY_DAY = timetable(DAYS, *((day, 9.5, 7) for day in range(DAYS)))
TWICE_A_WEEK = timetable(DAYS, *((day, 8, 10) for day in range(DAYS) if day % 7 in (1, 4)))
ALTERNATE_DAYS = timetable(DAYS, *((day, 18, 36) for day in range(0, DAYS, 2)))
ONCE, NEVER = timetable(DAYS, (15, 20, 14)), timetable(DAYS)
DEAD = slice(15 * STEPS_A_DAY + 120, 16 * STEPS_A_DAY + 60)  # the hours of ONCE
DATED = "change = [{from = 2025-01-21, supply_hours = 17}, {from = 2025-01-23, supply_hours = 24}]"
# By district: its timetable, its logger, the hours between its reads, and other settings.
CASES = {
    "nightly": (NIGHTLY, "listed", 1, ""),
    "habit": (BY_DAY, None, 1, ""),
    "historian": (NIGHTLY, "listed", 1, ""),
    "silent": (NIGHTLY, "listed", 1, ""),
    "totaliser": (NIGHTLY, None, 1, ""),
    "declared": (TWICE_A_WEEK, None, 1, "supply_hours = 21\npressure_m = 40"),
    "alternate": (ALTERNATE_DAYS, "listed", 8 * 24, ""),
    "unread": (NIGHTLY, "listed", None, ""),
    "once": (timetable(DAYS, (12, 20, 14)), "unlisted", 1, ""),
    "drought": (timetable(DAYS, *((day, 22, 8) for day in range(14, 20))), "listed", 1, ""),
    "dated": (ONCE, None, 1, DATED),
    "dead": (NEVER, "listed", 1, ""),
    "dead_unlogged": (NEVER, None, 1, ""),
    "dead_by_day": (NIGHTLY, "listed", 1, ""),
    "dead_in_habit": (NIGHTLY, None, 1, ""),
    "daily_total": (NIGHTLY, None, 1, "supply_hours = 16"),
    "denied": (ONCE, "listed", 1, "supply_hours = 24"),
}
SHUT_OFF = [
    "nightly",
    "habit",
    "historian",
    "silent",
    "totaliser",
    "declared",
    "alternate",
    "unread",
    "once",
    "drought",
    "dated",
]
TOWNS = {name: simulate(case[0], seed) for seed, (name, case) in enumerate(CASES.items())}


def logged(name):
    town = TOWNS[name]
    flow, pressure_m = town.flow_m3_per_h.copy(), town.pressure_m
    if name == "historian":
        flow, pressure_m = on_change(flow, 0.1), on_change(pressure_m, 0.2)
    elif name == "silent":  # as a magnetic meter in an empty pipe
        flow[~town.is_open] = np.nan
    elif name == "totaliser":
        flow = (5000 + np.cumsum(flow) / 6 - flow / 6).round(2)
    elif name == "habit":  # its zero drifts
        flow[~town.is_open] = np.random.default_rng(1).normal(0, 0.03, (~town.is_open).sum()).round(2)
    elif name == "daily_total":
        flow = np.where(
            np.arange(len(flow)) % STEPS_A_DAY, np.nan, np.repeat(town.daily(flow) / STEPS_A_DAY, STEPS_A_DAY)
        )
    elif name in ("dead_by_day", "dead_in_habit"):
        flow[15 * STEPS_A_DAY + 60 : 15 * STEPS_A_DAY + 102] = 0
    elif name.startswith("dead"):
        flow[DEAD] = 0
    return {f"Q_{name}": flow} | ({f"P_{name}": pressure_m} if CASES[name][1] else {})


def write_site(folder, names):
    body, register = SCADA + AMR + PLAIN, ["meter_id,district"]
    for name in names:
        _, logger, every_h, keys = CASES[name]
        reading = 'unit = "m3"\nreading = "register"' if name == "totaliser" else 'unit = "m3/h"'
        body += f'[sensor.Q_{name}]\nmeasures = "flow"\n{reading}\n'
        body += f'[sensor.P_{name}]\nmeasures = "pressure"\nunit = "m"\n' * bool(logger)
        body += f'[district.{name}]\ninflows = ["Q_{name}"]\nmains_km = 5\nconnections = {METERS}\n{keys}\n'
        body += f'loggers = ["P_{name}"]\n' * (logger == "listed")
        register += [f"{name}{n},{name}" for n in range(METERS) if every_h]
    write_settings(folder, body, top='meters = "meters.csv"')
    write_file(folder, "meters.csv", "\n".join(register))
    write_file(
        folder, "inbox/amr/a.csv", pd.concat(TOWNS[one].reads(one, CASES[one][2]) for one in names if CASES[one][2])
    )
    series = {tag: values for name in names for tag, values in logged(name).items()}
    return pd.DataFrame({"time": TOWNS[names[0]].times, **series})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("intermittent")
    write_file(folder, "inbox/scada/a.csv", write_site(folder, list(CASES)))
    assert not run_site(folder).failures
    return folder


def balance(site, name):
    return query_site(site, f"FROM balance WHERE district = '{name}' ORDER BY day").iloc[:DAYS]


def true_losses_m3(name):
    return TOWNS[name].daily(TOWNS[name].lost_m3).round(3)


@pytest.mark.parametrize("name", SHUT_OFF)
def test_a_shut_off_is_no_fault_no_alert_and_no_flow(site, name):
    town = TOWNS[name]
    faults = query_site(site, f"FROM quarantine WHERE subject IN ('Q_{name}', 'P_{name}') AND reason <> 'gap'")
    assert faults.empty, faults
    alerts = query_site(site, f"FROM alerts WHERE kind <> 'customer_leak' AND subject LIKE '%{name}'")
    assert alerts.empty, alerts
    hours = query_site(site, f"FROM district_hours WHERE district = '{name}' ORDER BY time").iloc[: 24 * DAYS]
    is_dry = ~town.is_open.reshape(-1, 6).any(axis=1)
    assert hours["supplied_m3_per_h"][is_dry][:-1].abs().max(skipna=False) < 0.1
    assert balance(site, name)["hours_under_pressure"][:-1].to_numpy() == approx(
        town.daily(town.is_open)[:-1] / 6, abs=0.4
    )


@pytest.mark.parametrize("name", ["nightly", "habit", "historian", "silent", "totaliser", "declared"])
def test_losses_are_top_down_and_within_their_limits(site, name):
    days, true_m3 = balance(site, name)[:-1], true_losses_m3(name)[:-1]
    assert days["notes"].str.contains("intermittent_supply").all()
    assert (days["status"] == "final").all()
    assert days["real_losses_m3"].to_numpy() == approx(days["real_losses_top_down_m3"].to_numpy())
    assert (abs(days["real_losses_m3"] - true_m3) <= days["real_losses_limit95_m3"]).all()
    assert days["real_losses_m3"].sum() == approx(true_m3.sum(), rel=0.08)  # the meters' errors are 2% of the supply
    assert query_site(site, f"FROM night_flow WHERE district = '{name}'").empty


def period(site, name, first, last):
    with read_lake(opened := open_site(site)) as lake:
        return district_balances(opened, lake, START.date() + timedelta(first), START.date() + timedelta(last))[name]


def is_within_bounds(days, true_m3):
    return (days["real_losses_low95_m3"] <= true_m3) & (true_m3 <= days["real_losses_high95_m3"])


def test_distant_reads_leave_a_day_in_doubt_but_not_the_period(site):
    days, true_m3 = balance(site, "alternate"), true_losses_m3("alternate")
    assert is_within_bounds(days, true_m3)[7:].all()
    assert not days["notes"].str.contains("use_implausible").any()
    row = period(site, "alternate", 16, 23)
    meter_errors_m3 = 0.01 * (row.supplied_m3 + row.terms["billed_metered"].volume_m3)  # which it cannot know of
    assert row.real_losses_m3 == approx(true_m3[16:].sum() + meter_errors_m3, rel=0.03)
    assert abs(row.real_losses_m3 - true_m3[16:].sum()) < row.real_losses_limit95_m3
    assert period(site, "alternate", 16, 16).largest_uncertainty == "use_timing"
    assert row.largest_uncertainty != "use_timing"


@pytest.mark.xfail(strict=True, reason="the usual hours of supply are not yet known in a site's first week")
def test_distant_reads_have_honest_bounds_from_the_first_day(site):
    assert is_within_bounds(balance(site, "alternate"), true_losses_m3("alternate"))[:7].all()


def test_without_reads_losses_are_unknown(site):
    days = balance(site, "unread")[:-1]
    assert set(days["status"]) == {"incomplete"}
    assert set(days["notes"]) == {"intermittent_supply losses_unknown"}
    assert days["real_losses_m3"].isna().all()


def test_indicators_are_for_the_time_under_pressure(site):
    town, steps = TOWNS["nightly"], slice(0, 21 * STEPS_A_DAY)
    row = period(site, "nightly", 0, 20)
    pressurised_days = town.is_open[steps].sum() / STEPS_A_DAY
    pressure_m = town.true_pressure_m[steps][town.is_open[steps]].mean()
    assert row.hours_under_pressure == approx(24 * pressurised_days / 21, abs=0.05)
    assert row.pressure_m == approx(pressure_m, rel=0.02)
    assert row.uarl_m3 == approx((18 * 5 + 0.8 * METERS) * pressure_m * pressurised_days / 1000, rel=0.02)
    assert row.ili == approx(row.real_losses_m3 / row.uarl_m3)
    assert row.real_losses_l_per_connection_day == approx(
        1000 * row.real_losses_m3 / METERS / pressurised_days, rel=0.01
    )


def test_one_shut_off_leaves_later_days_alone(site):
    days, true_m3 = balance(site, "once"), true_losses_m3("once")
    assert list(np.flatnonzero(days["notes"].str.contains("intermittent_supply"))) == [12, 13, 14]
    assert days["real_losses_m3"][15:].to_numpy() == approx(true_m3[15:], rel=0.05)
    assert not days["notes"][15:].str.contains("leakage_changed").any()


@pytest.mark.parametrize("name", ["dead", "dead_unlogged", "dead_by_day", "denied"])
def test_a_dead_meter_is_still_a_fault(site, name):
    alerts = query_site(site, f"SELECT kind, started_on FROM alerts WHERE subject = 'Q_{name}'")
    assert alerts.values.tolist() == [["sensor_fault", pd.Timestamp("2025-01-21")]]
    day = balance(site, name).iloc[15]
    assert "supply_estimated" in day["notes"]
    assert day["hours_under_pressure"] == approx(16 if name == "dead_by_day" else 24, abs=0.7)


def test_a_daily_total_takes_its_hours_from_the_settings(site):
    days = balance(site, "daily_total")[1:-1]
    assert set(days["hours_under_pressure"]) == {16}
    assert is_within_bounds(days, true_losses_m3("daily_total")[1:-1]).all()


def test_reads_reveal_a_dead_meter_that_passed_for_a_shut_off(site):
    days = balance(site, "dead_in_habit")
    assert list(np.flatnonzero(days["notes"].str.contains("use_while_shut_off"))) == [15]
    assert days["status"][15] == "provisional"


def test_files_in_any_order_give_the_same_tables(tmp_path):
    names = ["habit", "historian"]
    at_once, in_parts = tmp_path / "at_once", tmp_path / "in_parts"
    scada, _ = write_site(at_once, names), write_site(in_parts, names)
    # One part ends in the middle of a shut-off, and one comes late.
    parts = dict(enumerate([scada[:2450], scada[2450:3040], scada[3040:]]))
    for n, part in parts.items():
        write_file(at_once, f"inbox/scada/{n}.csv", part)
    run_site(at_once)
    for arriving in ([0, 2], [1]):
        for n in arriving:
            write_file(in_parts, f"inbox/scada/{n}.csv", parts[n])
        run_site(in_parts)
    leave_out = ("balance_history", "balance_monthly_history", "alert_log", "files", "alerts")
    assert_same_tables(tables(at_once, leave_out), tables(in_parts, leave_out))
