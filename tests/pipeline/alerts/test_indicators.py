"""The alerts that come from the twin's tables, and the calendar."""

from datetime import date, timedelta

import pandas as pd
import pytest

from pipeline.alerts.update import update_alerts
from pipeline.daily.day_types import day_types
from pipeline.days import day_number
from pipeline.lake import write_lake
from pipeline.site.folder import SETTINGS_FILE, open_site
from schemas.settings.site import Settings
from schemas.tables import TABLES
from twin.constants import HOLIDAY

DAYS = [date(2025, 3, 17) + timedelta(n) for n in range(20)]


def raised_by(folder, table, kind, **columns):
    site = open_site(folder)
    with write_lake(site) as lake:
        lake.replace_days(table, DAYS, pd.DataFrame(dict.fromkeys(TABLES[table].names) | {"day": DAYS} | columns))
        update_alerts(site, lake)
        found = f"SELECT district, started_on, raised_on, cleared_on, lost_m3, evidence FROM {lake.table('alerts')}"
        return lake.rows(f"{found} WHERE kind = '{kind}'")


def test_a_service_deficit_is_low_pressure(burst_morning):
    deficit_m3 = [0.1] * 5 + [10, 0.1, 20] + [0.1] * 12  # of about 230 m3 a day
    columns = {"district": "north", "solved_hours": 24, "lowest_pressure_m": 12.0, "deficit_m3": deficit_m3}
    (alert,) = raised_by(burst_morning, "twin_days", "low_pressure", **columns)
    assert alert[:5] == ("north", DAYS[5], DAYS[5], DAYS[10], 30)
    assert "down to 12.0 m" in alert[5]


@pytest.mark.parametrize(
    ("deficit_m3", "calibration", "keys", "raised"),
    [
        ([20, 24, 17, 22] * 5, None, "", []),  # the model has always been below the default 28 m
        ([20, 24, 17, 22] * 5, None, "reference_pressure_m = 25", [DAYS[0]]),
        ([20] * 14 + [45] * 6, None, "", [DAYS[14]]),
        ([0] * 10 + [20] * 10, ["a"] * 10 + ["b"] * 10, "", []),
        ([0] * 10 + [20] * 7 + [45] * 3, [None] * 10 + ["b"] * 10, "", [DAYS[17]]),
    ],
)
def test_low_pressure_is_a_fall_or_below_a_set_service_pressure(burst_morning, deficit_m3, calibration, keys, raised):
    columns = {"district": "north", "solved_hours": 24, "lowest_pressure_m": 12.0, "deficit_m3": deficit_m3}
    raised_by(burst_morning, "twin_days", "low_pressure", calibration=calibration, **columns)
    settings = burst_morning / SETTINGS_FILE
    settings.write_text(settings.read_text().replace("[district.north]", f"[district.north]\n{keys}"))
    found = raised_by(burst_morning, "twin_days", "low_pressure", calibration=calibration, **columns)
    assert [alert[2] for alert in found] == raised


def test_a_new_network_file_is_no_fall_of_pressure(burst_morning):
    with write_lake(open_site(burst_morning)) as lake:
        renamed = f"SELECT * REPLACE ('new.inp' AS group_name) FROM {lake.table('district_days', DAYS[10], DAYS[-1])}"
        lake.replace_days("district_days", DAYS[10:], renamed)
    columns = {"district": "north", "solved_hours": 24, "lowest_pressure_m": 12.0, "deficit_m3": [0] * 10 + [20] * 10}
    assert not raised_by(burst_morning, "twin_days", "low_pressure", **columns)


@pytest.mark.parametrize(
    ("role", "mae", "count"),
    [
        ("check", [1.0] * 16 + [3.0] * 4, 1),
        ("boundary", [1.0] * 16 + [3.0] * 4, 0),
        ("check", [3.0] * 20, 0),  # poor from the start
        ("check", [0.01] * 16 + [0.1] * 4, 0),  # worse, and still very good
    ],
)
def test_a_fit_that_decays_is_model_drift(burst_morning, role, mae, count):
    found = raised_by(burst_morning, "model_fit", "model_drift", sensor="Q", role=role, mae=mae)
    assert [alert[:4] for alert in found] == [("north", DAYS[16], DAYS[18], None)] * count
    assert all("4 days: Q is off by 3.00 m3/h on average, against 1.00 on good days." in alert[5] for alert in found)


@pytest.mark.parametrize(
    ("timezone", "alerts", "free"),
    [
        ("Europe/Madrid", {}, [12]),
        ("Europe/Madrid", {"holidays": "ES-VC"}, [9, 12]),
        ("Europe/Madrid", {"holidays": "none", "extra_holidays": ["2026-10-08"]}, [8]),
        ("UTC", {}, []),
    ],
)
def test_holidays(timezone, alerts, free):
    settings = Settings(name="Test", timezone=timezone, alerts=alerts)
    types = day_types(settings, day_number(date(2026, 10, 5)), day_number(date(2026, 10, 13)))
    assert types.tolist() == [HOLIDAY if day in free else (day - 5) % 7 for day in range(5, 14)]


def test_the_twin_raises_nothing_on_days_of_planned_work(burst_morning):
    with (burst_morning / SETTINGS_FILE).open("a") as settings:
        settings.write(f'[[planned_work]]\ndistrict = "north"\nkind = "other"\nfrom = {DAYS[16]}\nuntil = {DAYS[17]}\n')
    assert not raised_by(burst_morning, "model_fit", "model_drift", sensor="Q", role="check", mae=[1] * 16 + [3] * 4)
    columns = {"district": "north", "solved_hours": 24, "lowest_pressure_m": 12.0, "deficit_m3": [0] * 16 + [20] * 4}
    assert [alert[1] for alert in raised_by(burst_morning, "twin_days", "low_pressure", **columns)] == [DAYS[18]]
