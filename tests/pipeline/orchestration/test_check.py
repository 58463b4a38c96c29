"""What `check` says of volumes and of missing settings."""

import pytest

from tests.sites import FLOW, samples, write_file, write_settings
from tests.support import dmatwin

HEAD = 'name = "Town"\ntimezone = "UTC"\n'
SCADA = '[[source]]\nkind = "scada"\nfiles = "scada*"\n'
DISTRICT = '[district.north]\ninflows = ["FT1"]\nconnections = 1000\n'


def check(folder, settings, **files):
    (folder / "dmatwin.toml").write_text(HEAD + settings)
    for name, rows in files.items():
        (folder / f"{name}.csv").write_text("\n".join(rows))
    return dmatwin("check", folder)


def hourly(header, cells, hours):
    return [header, *(f"2025-05-{13 + hour // 24} {hour % 24:02}:00,{cells(hour)}" for hour in hours)]


def amr(reading, unit):
    return f'[[source]]\nkind = "amr"\nfiles = "amr*"\nreading = "{reading}"\nunit = "{unit}"\n'


def sensor(unit, reading="flow"):
    return f'[sensor.FT1]\nmeasures = "flow"\nunit = "{unit}"\nreading = "{reading}"\n'


@pytest.mark.parametrize(
    ("reading", "unit", "cells", "count"),
    [
        ("register", "L", lambda hour: f"{500 + 10 * hour},{30 * hour}", 49),
        ("volume", "L", lambda hour: "10,30", 48),
        ("flow", "L/h", lambda hour: "10,30", 48),
    ],
)
def test_meters_in_overlapping_files_count_once(tmp_path, reading, unit, cells, count):
    first, second = (hourly("time,M1,M2", cells, hours) for hours in (range(30), range(20, count)))
    outcome = check(tmp_path, amr(reading, unit), amr1=first, amr2=second)
    assert "amr*: 1.92 m3 in 2.0 days, a mean of 0.96 m3 a day, 480 litres per connection a day." in outcome.out
    assert outcome.err == ""


def test_a_wild_read_does_not_swell_the_volumes(tmp_path):
    rows = ["meter,date,reading", *(f"A,2025-05-{day},{99999 if day == 20 else 300 * day}" for day in range(13, 26))]
    assert "300 litres per connection a day" in check(tmp_path, amr("register", "L"), amr=rows).out


def test_litres_read_as_cubic_metres_are_questioned(tmp_path):
    outcome = check(tmp_path, amr("volume", "m3"), amr=hourly("time,M1,M2", lambda hour: "10,30", range(48)))
    assert "480,000 litres a day, which is implausible" in outcome.err
    assert outcome.status == 0


@pytest.mark.parametrize(
    ("table", "cells", "count"),
    [
        (sensor("L/s"), lambda hour: 5, 48),
        (sensor("m3", "volume"), lambda hour: 18, 48),
        (sensor("m3", "register"), lambda hour: 7000 + 18 * hour, 49),
    ],
)
def test_a_districts_supply(tmp_path, table, cells, count):
    outcome = check(tmp_path, SCADA + table + DISTRICT, scada=hourly("time,FT1", cells, range(count)))
    assert "scada*: 864 m3 in 2.0 days, a mean of 432 m3 a day" in outcome.out
    assert "north is supplied 432 m3 a day, 432 litres per connection a day" in outcome.out
    assert outcome.err == ""


@pytest.mark.parametrize(
    ("unit", "value", "doubt"),
    [("m3/s", 5, "432,000 litres per"), ("L/h", 5, "0.12 litres per"), ("L/s", -5, "more water leaves")],
)
def test_an_absurd_supply_is_questioned(tmp_path, unit, value, doubt):
    outcome = check(tmp_path, SCADA + sensor(unit) + DISTRICT, scada=hourly("time,FT1", lambda hour: value, range(48)))
    assert doubt in outcome.err


def test_all_keys_that_a_file_needs_are_named_at_once(tmp_path):
    rows = ["meter;date;time1 date;volume", "A;03/04/2025;05/06/2025;1.234"]
    outcome = check(tmp_path, amr("volume", "L"), amr=rows)
    assert outcome.status == 1
    assert all(key in outcome.err for key in ("time_column", "date_order", "decimal", "interval_minutes"))


def test_all_faults_of_the_settings_are_named_at_once(tmp_path):
    outcome = check(tmp_path, '[[source]]\nkind = "amr"\nfile = "a"\nsheeet = "b"\n[sensor.FT1]\nlnk = "1"\n')
    wanted = ["'file'", "'sheeet'", "give either 'files'", "needs 'reading'", "'lnk'", "FT1.measures", "FT1.unit"]
    assert [text for text in wanted if text not in outcome.err] == []


def test_time_column_is_not_advised_where_no_column_has_times(tmp_path):
    outcome = check(tmp_path, amr("volume", "L"), amr=["meter,volume", "A,1", "B,2"])
    assert "no column of dates" in outcome.err
    assert "'time_column'" not in outcome.err


def test_a_loggers_code_for_no_value_is_not_added_to_the_volume(tmp_path):
    write_settings(tmp_path, f'{SCADA}{FLOW}[district.north]\ninflows = ["Q"]\n')
    write_file(tmp_path, "scada.csv", samples("1h", Q=[10.0] * 20 + [-9999] + [10.0] * 27))
    checked = dmatwin("check", tmp_path)
    assert "district north is supplied 240 m3 a day" in checked.out and "more water leaves" not in checked.err
