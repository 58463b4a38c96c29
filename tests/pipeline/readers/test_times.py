"""Notations of time, the order of day and month, and clock changes. Expected instants come from `zoneinfo`."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from pipeline.readers.readings import read_readings
from schemas.errors import InputError
from schemas.settings.source import Source

MADRID = "Europe/Madrid"
SPRING, AUTUMN = datetime(2025, 3, 30, 1, tzinfo=UTC), datetime(2025, 10, 26, 1, tzinfo=UTC)


def table(times, header="time"):
    return "\n".join([f"meter;{header};reading", *(f"1;{time};{n}" for n, time in enumerate(times))])


def around(change, minutes=60, hours=6):
    return [change + timedelta(minutes=m) for m in range(-60 * hours, 60 * hours, minutes)]


def clock(instants, zone="UTC"):
    return [f"{instant.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for instant in instants]


@pytest.mark.parametrize(
    "text",
    """2025-03-14 15:05|2025/3/14 15:05:00.000|2025-03-14T14:05:00Z|2025-03-14 09:05:00-0500|2025-03-14T19:35+05:30|
    2025-03-14 14:05 UTC|2025-03-14 15:05:00+01|14.03.2025 15:05 MEZ|14/03/2025 15:05|14/3/25 15:5|14.03.25 15.05.00|
    3/14/2025 3:05 PM|03/14/25 03:05:00 p. m.|3/14/2025, 3:05\u202fpm|14-Mar-25 15:05|14 mars 2025 15h05|
    14. März 2025 15:05 Uhr|14 de marzo de 2025 15:05|March 14, 2025 3:05 PM|Fri, 14 Mar 2025 14:05:00 GMT|
    15:05 14/03/2025|20250314150500|202503141505|20250314T140500Z|45730.628472222|45730,6285|1741961100|
    1741961100000|1741961100.0|1741961100000000000""".replace("\n    ", "").split("|"),
)
def test_notations(read, text):
    assert read(table([text]), zone=MADRID).times == ["2025-03-14 14:05"]


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("time", "31/03/2025 24:00", "2025-04-01 00:00"),
        ("time", "3/14/2025 12:30 AM", "2025-03-14 00:30"),
        ("time", "3/14/2025 12:30 PM", "2025-03-14 12:30"),
        ("date", "20250314", "2025-03-14 00:00"),
        ("Fecha;Hora", "14/03/2025;7:30", "2025-03-14 07:30"),
        ("Uhrzeit;Datum", "24:00:00;14.03.2025", "2025-03-15 00:00"),
        ("date;time", "2025-03-14 00:00:00;1899-12-30 07:30:00", "2025-03-14 07:30"),
        ("date;time", "45730;0.3125", "2025-03-14 07:30"),
        ("date;time", "20250314;730", "2025-03-14 07:30"),
        ("date;hour", "2025-03-14;7", "2025-03-14 07:00"),
        ("year;month;day;hour;minute", "2025;3;4;7;5", "2025-03-04 07:05"),
        ("date;time;AM/PM", "2025-03-14;7:30;PM", "2025-03-14 19:30"),
        ("time", "2025-03-14T07:30-05:00", "2025-03-14 12:30"),
        ("time", "2025-03-14_07-30-00", "2025-03-14 07:30"),
        ("time;tz", "2025-03-14 07:30;+02:00", "2025-03-14 05:30"),
        ("Time (GMT-05:00)", "2025-03-14 07:30", "2025-03-14 12:30"),
        ("Date (MM/DD/YYYY)", "03/04/2025", "2025-03-04 00:00"),
    ],
)
def test_clocks_and_columns(read, header, cells, expected):
    assert read(table([cells], header)).times == [expected]


@pytest.mark.parametrize(
    ("header", "cells"), [("date;time", "2025-03-14;23:00-00:00"), ("time", "14/03/2025 23:00 - 00:00")]
)
def test_stamp_picks_one_end_of_a_span(read, header, cells):
    assert read(table([cells], header)).times == ["2025-03-14 23:00"]
    assert read(table([cells], header), stamp="end").times == ["2025-03-15 00:00"]


def test_a_header_may_say_utc(read):
    assert read(table(["2025-03-14 07:30"], "time_utc"), zone=MADRID).times == ["2025-03-14 07:30"]


def test_impossible_times_are_rejected(read):
    bad = ["2025-02-29 10:00", "2025-03-14 24:01", "2025-03-14 10:60", "2025-13-01", "0001-01-01", "1899-12-30", "7"]
    result = read(table(["2025-03-14 10:00", *bad]))
    assert len(result.rows) == 1 and [row[3:] for row in result.rejected] == [("bad_time", text) for text in bad]


def test_an_empty_clock_is_not_midnight(read):
    assert read(table(["2025-03-14;10:00", "2025-03-14;"], "date;time")).rejected[0][3] == "bad_time"


DAY = ["03/04/2025 10:00", "03/04/2025 11:00"]


@pytest.mark.parametrize(
    ("times", "keys", "first"),
    [
        ([*DAY * 500, "13/04/2025 10:00"], {}, "2025-04-03"),
        ([*DAY, "03/13/2025 10:00"], {}, "2025-03-04"),
        ([*DAY, "04/04/2025 10:00", "04/04/2025 11:00"], {}, "2025-04-03"),
        ([*DAY, "03/05/2025 10:00", "03/05/2025 11:00"], {}, "2025-03-04"),
        (DAY, {"name": "reads_20250404.csv"}, "2025-04-03"),
        (DAY, {"name": "reads_2025-03.csv"}, "2025-03-04"),
        (DAY, {"date_order": "Month first"}, "2025-03-04"),
        (["03.04.2025"], {}, "2025-04-03"),
        (["04/04/2025"], {}, "2025-04-04"),
        (["25/03/14 10:00", "25/03/14 11:00", "25/03/15 10:00", "25/03/15 11:00"], {}, "2025-03-14"),
        ([f"24/02/25 {hour}:00" for hour in range(20)] + ["31/02/25 0:00"], {}, "2025-02-24"),
    ],
)
def test_the_order_comes_from_what_the_file_shows(read, times, keys, first):
    assert read(table(times), **keys).times[0][:10] == first


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        (DAY, {}, "line 2: '03/04/2025 10:00' may be 2025-04-03 or 2025-03-04.*date_order"),
        (["01/01/2025", "01/02/2025", "01/03/2025"], {}, "date_order"),  # monthly or daily
        (["13/04/2025", "04/14/2025"], {}, "line 3.*one order"),
        (["13/04/2025"], {"date_order": "mdy"}, "is not month first, as 'date_order' says"),
        (["2025-01-03", "2025-11-03", "2025-12-03", "13/03/2025"], {}, "swapped by a spreadsheet"),
    ],
)
def test_an_order_in_doubt_is_refused(read, times, keys, message):
    with pytest.raises(InputError, match=message):
        read(table(times), **keys)


def test_settings_are_taken_in_any_usual_spelling():
    def source(**keys):
        return Source(kind="scada", files="*", **keys)

    for spelling in ("dmy", "DMY", "day-first", "dayfirst", "Day First", "dd/mm/yyyy", "%d.%m.%Y", "day-month-year"):
        assert source(date_order=spelling).date_order == "dmy"
    assert (source(date_order="ISO").date_order, source(decimal="comma").decimal) == ("ymd", ",")
    for keys in ({"date_order": "dym"}, {"timezone": "UTC+25"}, {"timezone": "Europe"}, {"decimal": ";"}):
        with pytest.raises(ValidationError):
            source(**keys)


CHANGES = [(MADRID, SPRING), (MADRID, AUTUMN), ("Europe/Dublin", AUTUMN)]
CHANGES += [("America/New_York", datetime(2025, 11, 2, 6, tzinfo=UTC))]
CHANGES += [("America/Santiago", datetime(2025, 4, 6, 3, tzinfo=UTC))]  # at midnight


@given(
    st.sampled_from(CHANGES),
    st.sampled_from([5, 15, 60]),
    st.integers(0, 4),
    st.sampled_from(["by time", "by meter", "newest first", "by text", "twice", "shuffled"]),
    st.sampled_from(["register", "volume"]),
    st.randoms(use_true_random=False),
)
def test_local_times_come_back_through_both_changes(read, change, minutes, late, order, reading, random):
    zone, instant = change
    instants = around(instant + timedelta(minutes=late), minutes)
    truth = [(meter, time, 1000 + n) for n, time in enumerate(clock(instants)) for meter in "AB"]
    rows = [(meter, time, 1000 + n) for n, time in enumerate(clock(instants, zone)) for meter in "AB"]
    if order == "shuffled":
        random.shuffle(rows)
        reading = "register"  # nothing else can show which hour is which
    rows = {
        "by meter": sorted(rows, key=lambda row: row[0]),
        "newest first": rows[::-1],
        "by text": sorted(rows, key=lambda row: row[1]),
        "twice": rows + rows,
    }.get(order, rows)
    result = read(
        "\n".join(["meter,time,value", *(",".join(map(str, row)) for row in rows)]), zone=zone, reading=reading
    )
    assert (sorted(set(result.rows)), result.warnings) == (sorted(truth), [])


def test_an_hourly_meter_that_drifts_by_a_minute(read):
    times = [f"2025-10-26 {time}" for time in ("00:08", "01:08", "02:08", "02:09", "03:09", "04:09")]
    assert [time[11:] for time in read(table(times), zone=MADRID).times][2:4] == ["00:08", "01:09"]


def test_an_empty_cell_keeps_its_place_in_the_repeated_hour(read):
    text = "time,FT1\n2025-10-26 01:00,1\n2025-10-26 02:00,\n2025-10-26 02:00,3\n2025-10-26 03:00,4"
    assert read(text, zone=MADRID, kind="scada").times == ["2025-10-25 23:00", "2025-10-26 01:00", "2025-10-26 02:00"]


def test_unsorted_volumes_in_the_repeated_hour_are_warned_of(read):
    times = clock(around(AUTUMN, 15), MADRID)
    shuffled = [times[n * 29 % len(times)] for n in range(len(times))]
    result = read(table(shuffled), zone=MADRID, reading="volume")
    assert result.times == clock(around(AUTUMN, 15)) and "may be swapped" in result.warnings[0]


@pytest.mark.parametrize("change", [SPRING, AUTUMN])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_logger_that_ignores_summer_time(read, change, minutes):
    instants = around(change, minutes)
    text = table(clock(instants, "Etc/GMT-1"))
    found = read(text, zone=MADRID)
    assert found.times == clock(instants) and 'timezone = "UTC+1"' in found.warnings[0]
    for offset in ("UTC+1", "+01:00"):
        declared = read(text, zone=MADRID, timezone=offset)
        assert (declared.times, declared.warnings) == (clock(instants), [])


def test_loggers_of_both_kinds_in_one_file(read):
    instants = around(SPRING)
    rows = [f"{m},{time},1" for m, zone in (("A", MADRID), ("B", "Etc/GMT-1")) for time in clock(instants, zone)]
    result = read("\n".join(["meter,time,reading", *rows]), zone=MADRID)
    assert result.times == clock(instants) * 2 and "1 of its series" in result.warnings[0]


def test_a_lost_autumn_hour_is_a_gap_where_the_clock_is_known_to_change(read):
    autumn = [instant for instant in around(AUTUMN) if instant != AUTUMN]
    for instants, keys in ((around(SPRING) + autumn, {}), (autumn, {"timezone": MADRID})):
        result = read(table(clock(instants, MADRID)), zone=MADRID, **keys)
        assert (result.times, result.warnings) == (clock(instants), [])


def test_an_empty_row_for_the_skipped_hour_proves_nothing(read):
    text = "time,FT1\n2025-03-30 01:00,1\n2025-03-30 02:00,\n2025-03-30 03:00,3"
    result = read(text, zone=MADRID, kind="scada")
    assert (result.times, result.warnings) == (["2025-03-30 00:00", "2025-03-30 01:00"], [])


def test_real_exports_through_clock_changes(read, con, shared_data):
    tags = [f"DMA {n} (L/s)" for n in (1, 3, 5, 7, 9)]
    italy = read(shared_data / "italy/inbox/InflowData.xlsx", zone="Europe/Rome", kind="scada", sensors=tags)
    assert {(tags[0], "2021-10-31 00:00", 6.55), (tags[0], "2021-10-31 01:00", 6.4825)} <= set(italy.rows)
    source = Source(kind="amr", files="*", reading="register", unit="L")
    alicante = read_readings(shared_data / "alicante/inbox/swm_trialA.zip", source, MADRID, [], con)
    # Its 78 repeated rows are all in the repeated hour.
    assert con.sql("SELECT count(DISTINCT (id, time)) FROM readings").fetchall() == [(674_019,)]
    assert italy.warnings == alicante.warnings == []
