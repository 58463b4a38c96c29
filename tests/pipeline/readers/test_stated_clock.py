"""Zones that a file states, numbers since 1970, years of two digits, and months."""

from datetime import UTC, date, datetime, timedelta

import pytest

from schemas.errors import InputError

MADRID, NOON = "Europe/Madrid", "2025-07-14 12:00"


@pytest.mark.parametrize(
    ("text", "hour"),
    [
        (f"time (GMT),FT1\n{NOON},1", 12),
        (f"time (America/New_York),FT1\n{NOON},1", 16),
        (f"time (EDT),FT1\n{NOON},1", 16),
        (f"time (Pacific Time),FT1\n{NOON},1", 19),
        (f"time (CET/CEST),FT1\n{NOON},1", 10),
        (f"time (+01:00),FT1\n{NOON},1", 11),
        (f"time,FT1\nUTC,\n{NOON},1", 12),
        (f"Time zone: UTC\ntime,FT1\n{NOON},1", 12),
        (f"# All times are in UTC-03:00\ntime,FT1\n{NOON},1", 15),
        (f"Zona horaria,Atlantic/Canary\n\ntime,FT1\n{NOON},1", 11),
        (f'"Time zone: (UTC+01:00) Brussels, Madrid, Paris"\ntime,FT1\n{NOON},1', 10),
        (f"time,FT1,timezone\n{NOON},1,America/Denver", 18),
        (f"time,FT1,tz\n{NOON},1,CDT", 17),
        (f"time,FT1,utc_offset\n{NOON},1,1", 11),
        (f"time,FT1,UTC offset (min)\n{NOON},1,-300", 17),
        ("time,FT1,timezone\n1752494400,1,UTC", 12),
        # None of these is about the readings' times.
        (f"Printed 2025-07-15 08:00 UTC\ntime,FT1\n{NOON},1", 10),
        (f"WEST ZONE inlet\ntime,FT1,zone\n{NOON},1,West", 10),
        (f"Central station\ntime,FT1\n{NOON},1", 10),
        (f"Central\ntime,FT1\n{NOON},1", 10),
        (f"Time series WEST\nPT-101 time,FT1\n{NOON},1", 10),
        (f"GMT Metering Ltd\ntime (PT),FT1\n{NOON},1", 10),
        (f"Server: UTC\nlocal time,FT1\n{NOON},1", 10),
    ],
)
def test_a_stated_zone_is_followed(read, text, hour):
    result = read(text, kind="scada", zone=MADRID)
    assert (result.times, result.warnings) == ([f"2025-07-14 {hour}:00"], [])


def test_winter_time_stated_in_summer_needs_the_setting(read):
    text = f"time (CET),FT1\n{NOON},1"
    assert '"UTC+1" if it does not' in read(text, kind="scada", zone=MADRID).warnings[0]
    for timezone, hour in (("UTC+1", 11), (MADRID, 10)):
        result = read(text, kind="scada", zone=MADRID, timezone=timezone)
        assert (result.times, result.warnings) == ([f"2025-07-14 {hour}:00"], [])


def test_a_source_that_contradicts_the_file_is_warned_of(read):
    result = read(f"Time zone: UTC\ntime,FT1\n{NOON},1", kind="scada", timezone=MADRID)
    assert result.times == ["2025-07-14 10:00"]
    assert "in 'UTC', but they are read in Europe/Madrid" in result.warnings[0]


def test_a_name_that_several_zones_share(read):
    text = f"time (Eastern Time),FT1\n{NOON},1"
    assert read(text, kind="scada", zone="America/Chicago").warnings == []
    assert "names several zones" in read(text, kind="scada", zone="Australia/Sydney").warnings[0]


def test_rows_in_several_named_zones_are_refused(read):
    with pytest.raises(InputError, match="'Europe/Lisbon' and 'Europe/Madrid'"):
        read(f"tag,time,value,tz\nFT1,{NOON},1,Europe/Lisbon\nPT1,{NOON},1,Europe/Madrid", kind="scada")


def epochs(day, hours, name="time"):
    start_s = int(datetime.fromisoformat(day).replace(tzinfo=UTC).timestamp())
    return "\n".join([f"{name},FT1", *(f"{start_s + 3600 * hour},{n}" for n, hour in enumerate(hours))])


@pytest.mark.parametrize(
    ("day", "hours", "first"),
    [
        ("2025-03-30", [0, 1, *range(3, 24)], "2025-03-29 23:00"),
        ("2025-10-26", [0, 1, 2, *range(2, 24)], "2025-10-25 22:00"),
    ],
)
def test_epoch_numbers_that_follow_the_clock_change_are_local(read, day, hours, first):
    result = read(epochs(day, hours), kind="scada", zone=MADRID)
    start = datetime.fromisoformat(first)
    assert result.times == [f"{start + timedelta(hours=n):%Y-%m-%d %H:%M}" for n in range(len(hours))]
    assert 'epoch = "local"' in result.warnings[0]


@pytest.mark.parametrize("hours", [range(24), range(1, 24, 2), [0, 1, 3, 4, 6, 7, 8, 10, 11]])
def test_other_epoch_numbers_stay_utc(read, hours):
    result = read(epochs("2025-03-30", hours), kind="scada", zone=MADRID)
    assert (result.times, result.warnings) == ([f"2025-03-30 {hour:02}:00" for hour in hours], [])


def test_epoch_numbers_beside_a_timezone_need_the_setting(read):
    text = epochs("2025-07-14", [12])
    assert "epoch = " in read(text, kind="scada", timezone=MADRID).warnings[0]
    for epoch, hour in (("utc", 12), ("local", 10)):
        result = read(text, kind="scada", timezone=MADRID, epoch=epoch)
        assert (result.times, result.warnings) == ([f"2025-07-14 {hour}:00"], [])
    assert read(epochs("2025-07-14", [12], "local_time"), kind="scada", zone=MADRID).times == ["2025-07-14 10:00"]


@pytest.mark.parametrize("cell", ["25-5-3 7:00", "25/05/03 07:00", "25.5.3 07:00", "250503 0700", "25-05-03T07:00"])
def test_two_digit_years_first(read, cell):
    assert read(f"time,FT1\n{cell},1", kind="scada", date_order="ymd").times == ["2025-05-03 07:00"]


def test_a_year_has_more_than_one_digit(read):
    assert read("time,FT1\n25-5-3 7:00,1", kind="scada").times == ["2025-05-03 07:00"]
    with pytest.raises(InputError, match='"ymd" fits'):
        read("time,FT1\n25-5-3 7:00,1", kind="scada", date_order="dmy")


@pytest.mark.parametrize(
    ("cell", "orders"),
    [
        ("21-05-14", '"dmy" or "ymd"'),
        ("10-05-12", '"dmy" or "mdy" or "ymd"'),
        ("10/05/2012", '"dmy" or "mdy"'),
        (f"{date.today():%y}/01/02", '"dmy" or "ymd"'),
    ],
)
def test_a_refusal_offers_every_order_that_fits(read, cell, orders):
    with pytest.raises(InputError, match=f"date_order = {orders} in"):
        read(f"time,FT1\n{cell} 07:00,1", kind="scada")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("month", ["2024-12", "2025-01"]),
        ("period", ["12/2024", "1/2025"]),
        ("Monat", ["12.2024", "01.2025"]),
        ("billing period", ["202412", "202501"]),
        ("date", ["Dec-24", "Jan-25"]),
        ("mes", ["diciembre de 2024", "enero de 2025"]),
        ("year,month", ["2024,12", "2025,1"]),
        ("year,month", ["2024,December", "2025,January"]),
    ],
)
def test_months(read, name, cells):
    text = "\n".join([f"meter,{name},volume", *(f"A,{cell},9" for cell in cells)])
    assert read(text, reading="volume").times == ["2024-12-01 00:00", "2025-01-01 00:00"]
    assert read(text, reading="volume", stamp="end").times == ["2025-01-01 00:00", "2025-02-01 00:00"]


def test_a_register_with_months_needs_stamp(read):
    text = "meter,month,reading\nA,2025-01,9"
    assert "stamp = " in read(text).warnings[0]
    assert read(text, stamp="start").warnings == []


def test_what_only_looks_like_a_month(read):
    with pytest.raises(InputError, match="is not a date"):
        read("meter,date,reading\nA,Mar-13,1\nA,Mar-14,2")
    cut_off = read("meter,reading,date\nA,1,2025-03-13\nA,2,2025-03-14\nA,3,2025-03")
    assert [row[3] for row in cut_off.rejected] == ["bad_time"]
    assert read("meter,period,date,reading\nA,2025-03,2025-03-14,1").times == ["2025-03-14 00:00"]
