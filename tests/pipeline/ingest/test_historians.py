"""Totalisers, historians that log on change, and real stops, against a known flow of which the product is not told."""

import numpy as np
import pandas as pd
import pytest

from pipeline import query_site
from pipeline.lake import read_lake
from pipeline.orchestration.stages import ingest
from pipeline.site.folder import open_site
from tests.sites import DAY_L, SCADA, START, write_file, write_settings
from tests.support import dmatwin

DAYS, PER_DAY = 27, 96
SLOT = np.arange(DAYS * PER_DAY + 1)
HOUR = SLOT / 4
CLOCK = HOUR % 24
RANDOM = np.random.default_rng(13)
DEMAND = (np.interp(CLOCK, np.arange(24), DAY_L, period=24) + 5) * RANDOM.normal(1, 0.03, len(SLOT))
QUIET_NIGHTS = np.where(CLOCK < 5, RANDOM.normal(7, 0.03, len(SLOT)), DEMAND + 3)
STEADY = RANDOM.normal(60, 0.5, len(SLOT))
PUMP = np.where((CLOCK >= 7) & (CLOCK < 19), STEADY, 0)
EVENT = 21 * 24  # late enough that a run does not start again from the site's first day


def during(from_h, to_h):
    return (EVENT + from_h <= HOUR) & (EVENT + to_h > HOUR)


def total(flow, start=431_000.0):
    return start + np.r_[0, np.cumsum(flow[:-1] / 4)]


def without(values, chosen):
    return np.where(chosen, np.nan, values)


def stored(values, deadband, heartbeat_slots=10**6):
    kept, last = np.full(len(values), np.nan), 0
    for slot, value in enumerate(values):
        if slot == 0 or abs(value - values[last]) > deadband or slot - last >= heartbeat_slots:
            kept[slot], last = value, slot
    return kept


TOTAL = total(DEMAND)
AT_EVENT = TOTAL[4 * (EVENT + 10)]
WEEKEND_OFF = np.where(during(0, 48), 0, PUMP)
WEEK_OFF = np.where(during(-96, 96), 0, PUMP)
ONE_STOP = np.where(during(9, 15), 0, STEADY)
BURST = DEMAND + 200 * during(2, 5)
BACKFLOW = np.where(during(2, 4), -6, DEMAND)
IDLE = np.where(during(0, 96), 0, STEADY)
DRIFT = np.where(during(0, 96), -RANDOM.uniform(0.1, 0.6, len(SLOT)), STEADY)
REGISTER, FLOW = 'reading = "register"\nunit = "m3"', 'unit = "m3/h"'
# By tag: its settings, what it reports, the true flow, the faults to list, and the error allowed in a day, in m3.
SENSORS = {
    "plain": (REGISTER, TOTAL, DEMAND, [], 1e-3),
    "litres": ('reading = "register"\nunit = "L"', TOTAL * 1000, DEMAND, [], 1e-3),
    "rolls": (REGISTER, (TOTAL - AT_EVENT - 1) % 100_000, DEMAND, ["rollover"], 1e-3),
    "rolls_16_bits": (REGISTER, (TOTAL - AT_EVENT - 2) % 2**16, DEMAND, ["rollover"], 1e-3),
    "swapped": (REGISTER, np.where(TOTAL > AT_EVENT, TOTAL - AT_EVENT + 12, TOTAL), DEMAND, ["swap_or_reset"], 1),
    "preset": (REGISTER, TOTAL + 50_000 * (TOTAL > AT_EVENT), DEMAND, ["jump"], 1),
    "daily_reset": (REGISTER, TOTAL - TOTAL[SLOT // 96 * 96], DEMAND, ["swap_or_reset"], 1),
    "zeros": (REGISTER, np.where(during(8, 13), 0, TOTAL), DEMAND, ["wild_read"], 1e-3),
    "wild": (REGISTER, np.where(during(8, 8.25) | during(9, 9.5), 8e6, TOTAL), DEMAND, ["wild_read"], 1e-3),
    "stuck": (REGISTER, np.where(during(10, 17), AT_EVENT, TOTAL), DEMAND, ["stuck"], 1e-3),
    "pulses": (REGISTER, TOTAL // 10 * 10, DEMAND, [], 10),
    "refreshed_hourly": (REGISTER, TOTAL[SLOT // 4 * 4], DEMAND, [], 1e-3),
    "misses_hours": (REGISTER, without(TOTAL, during(7, 22)), DEMAND, ["gap"], 1e-3),
    "misses_a_night": (REGISTER, without(TOTAL, during(17, 29)), DEMAND, ["gap"], 4),
    "misses_days": (REGISTER, without(TOTAL, during(-47.9, 96)), DEMAND, ["gap"], 10),
    "pumped_total": (REGISTER, stored(total(PUMP), 0, 47), PUMP, None, 1e-3),
    "burst_total": (REGISTER, total(BURST), BURST, [], 1e-3),
    "net_total": (REGISTER, total(BACKFLOW), BACKFLOW, [], 1e-3),
    "volumes": ('reading = "volume"\nunit = "L"', DEMAND * 250, DEMAND, [], 1e-3),
    "pulse_counts": ('reading = "volume"\nunit = "m3"', np.diff(TOTAL // 2 * 2, append=TOTAL[-1]), DEMAND, [], 2),
    "deadband": (FLOW, stored(QUIET_NIGHTS, 0.8), QUIET_NIGHTS, [], 5),
    "heartbeat": (FLOW, stored(QUIET_NIGHTS, 0.8, 4), QUIET_NIGHTS, [], 5),
    "deadband_outage": (FLOW, without(stored(QUIET_NIGHTS, 0.8), during(9, 17)), QUIET_NIGHTS, ["gap"], 10),
    "pump": (FLOW, stored(WEEKEND_OFF, 0), WEEKEND_OFF, [], 1e-3),
    "pump_outage": (FLOW, without(stored(PUMP, 0), during(10, 15)), PUMP, ["gap"], 5),
    "two_rows_a_day": (FLOW, stored(60.0 * (PUMP > 0), 0), 60.0 * (PUMP > 0), [], 1e-3),
    "declared": (FLOW + "\nhold_hours = 240", stored(WEEK_OFF, 0), WEEK_OFF, [], 1e-3),
    "sleeps": (FLOW, without(DEMAND, (CLOCK < 4) & (HOUR > EVENT)), DEMAND, ["gap"], 5),
    "lossy": (FLOW, without(DEMAND, (RANDOM.random(len(SLOT)) < 0.2) | during(1, 9)), DEMAND, ["gap"], 10),
    "one_stop": (FLOW, ONE_STOP, ONE_STOP, [], 1e-3),
    "drift": (FLOW, DRIFT, IDLE, [], 1e-3),
    "drift_below_minimum": (FLOW + "\nminimum = 0", DRIFT, IDLE, [], 1e-3),
    "backflow": (FLOW, BACKFLOW, BACKFLOW, [], 1e-3),
}
MISDECLARED = {
    "total": TOTAL,
    "new_total": TOTAL - TOTAL[0],
    "todays_total": TOTAL - TOTAL[SLOT // 96 * 96],
    "idle_total": total(WEEK_OFF),
    "faulty_total": np.where(during(8, 8.25), 0, TOTAL // 10 * 10),
    "daily_total": without(TOTAL, CLOCK != 0),
}


def write_site(folder):
    keys = {tag: case[0] for tag, case in SENSORS.items()} | dict.fromkeys(MISDECLARED, FLOW)
    body = [f'[sensor.{t}]\nmeasures = "flow"\n{own}\n[district.{t}]\ninflows = ["{t}"]\n' for t, own in keys.items()]
    return write_settings(folder, SCADA + "".join(body))


def write_days(folder, first, past, tags):
    reported = {tag: case[1] for tag, case in SENSORS.items()} | MISDECLARED
    wide = pd.DataFrame({"time": START + pd.to_timedelta(HOUR, "h")} | {tag: reported[tag] for tag in tags})
    rows = wide[first * PER_DAY : past * PER_DAY].melt("time", var_name="tag").dropna()
    write_file(folder, f"inbox/scada/{first:02}.csv", rows)


def hourly(folder):
    with read_lake(open_site(folder)) as lake:
        return lake.frame(f"FROM {lake.table('sensor_hours')} ORDER BY sensor, time")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = write_site(tmp_path_factory.mktemp("historians"))
    write_days(folder, 0, DAYS + 1, [*SENSORS, *MISDECLARED])
    ingest(open_site(folder))
    return folder


@pytest.fixture(scope="module")
def hours(site):
    return dict(list(hourly(site).groupby("sensor")))


@pytest.fixture(scope="module")
def faults(site):
    return query_site(site, "SELECT DISTINCT subject, reason FROM quarantine")


@pytest.mark.parametrize("tag", SENSORS)
def test_daily_volumes_and_faults(hours, faults, tag):
    _, _, true, reasons, allowed_m3 = SENSORS[tag]
    daily_m3 = hours[tag]["value"].to_numpy()[: 24 * DAYS].reshape(DAYS, 24).sum(axis=1)
    assert daily_m3 == pytest.approx(true[:-1].reshape(DAYS, PER_DAY).sum(axis=1) / 4, abs=allowed_m3)
    if reasons is not None:
        assert faults["reason"][faults["subject"] == tag].tolist() == reasons


@pytest.mark.parametrize("tag", ["misses_a_night", "misses_days"])
def test_a_register_keeps_the_volume_across_missing_data_but_its_night_is_an_estimate(hours, tag):
    assert hours[tag]["value"][: 24 * DAYS].sum() == pytest.approx(TOTAL[-1] - TOTAL[0])
    night = hours[tag].iloc[EVENT + 27]
    assert night["measured_share"] + night["interpolated_share"] == 0


@pytest.mark.parametrize(("tag", "measured"), [("deadband", 1), ("pump", 1), ("sleeps", 0)])
def test_a_held_night_is_measured_and_a_silent_one_is_not(hours, tag, measured):
    assert hours[tag]["measured_share"].iloc[EVENT + 74] == measured


def test_coarse_pulses_give_a_night_flow(hours):
    assert hours["pulses"]["value"][3::24].to_numpy()[:DAYS] == pytest.approx(7, abs=2)


@pytest.mark.parametrize("tag", MISDECLARED)
def test_a_totaliser_declared_as_a_flow_gives_no_value(hours, tag):
    assert hours[tag]["value"].isna().all()


def test_any_order_and_batching_give_the_same_tables(tmp_path):
    tags = list(SENSORS)
    whole, parts = write_site(tmp_path / "whole"), write_site(tmp_path / "parts")
    spans = [(0, 20), (20, 22), (22, 23), (25, 26), (23, 25), (26, 28)]
    for span in spans:
        write_days(whole, *span, tags)
        write_days(parts, *span, tags)
        ingest(open_site(parts))
    ingest(open_site(whole))
    pd.testing.assert_frame_equal(hourly(parts), hourly(whole))
    for name in ("scada", "quarantine"):
        pd.testing.assert_frame_equal(*(query_site(f, f"FROM {name} ORDER BY ALL") for f in (parts, whole)))


def test_the_warnings_name_the_sensor_and_a_cure_that_works(tmp_path):
    def run(total_keys, pump_keys):
        body = f'[sensor.FQ]\nmeasures = "flow"\n{total_keys}\n[sensor.P]\nmeasures = "flow"\n{pump_keys}\n'
        write_settings(tmp_path, SCADA + body + '[district.a]\ninflows = ["FQ"]\n[district.b]\ninflows = ["P"]')
        result = dmatwin("run", tmp_path)
        days = query_site(tmp_path, "SELECT supplied_m3 FROM balance WHERE day = '2025-01-07' ORDER BY district")
        return result, days["supplied_m3"].tolist()

    hour = np.arange(73)
    pump = without(np.where(hour == 30, 0, 50.0), (hour > 30) & (hour < 46))
    rows = pd.DataFrame({"time": START + pd.to_timedelta(hour, "h"), "FQ": 8000 + 12.5 * hour, "P": pump})
    write_file(tmp_path, "inbox/scada/a.csv", rows)
    result, supplied_m3 = run(FLOW, FLOW)
    assert 'In [sensor.FQ], set reading = "register"' in result.err
    assert "silences of P were taken for missing data" in result.err
    assert np.isnan(supplied_m3).all()
    assert run(REGISTER, FLOW + "\nhold_hours = 24")[1] == pytest.approx([24 * 12.5, 8 * 50])
