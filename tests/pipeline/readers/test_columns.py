"""Which column is which, how numbers are written, and quality flags."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.errors import InputError

T1, T2 = "2025-03-14 10:00", "2025-03-14 11:00"


def column(cells, separator=";", header=("meter_id", "time", "reading")):
    rows = [f'1{separator}2025-03-14 {n // 60:02}:{n % 60:02}{separator}"{cell}"' for n, cell in enumerate(cells)]
    return "\n".join([separator.join(header), *rows])


@pytest.mark.parametrize(
    "header",
    [
        "Meter Number;Read Date;Meter Reading",
        "Nº CONTADOR;FECHA LECTURA;LECTURA (m³)",
        "Hidrômetro;Data/Hora;Leitura",
        "Matricola;Data e ora;Lettura",
        "N° compteur;Horodatage;Relevé",
        "Zählernummer;Zeitstempel;Zählerstand",
        "deviceId;readAt;value",
        "vesimittari;aika;lukema",
    ],
)
def test_headers_in_any_language(read, header):
    assert read(f"{header}\nA5;{T1};3\nA5;{T2};4").rows == [("A5", T1, 3), ("A5", T2, 4)]


def test_the_right_columns_among_many(read):
    text = (
        "row id,account,meter type,meter,installed,read date,received at,previous reading,reading,consumption\n"
        f"1,900,A,5,2019-01-20,{T1},{T2},10,12,2"
    )
    assert read(text).rows == [("5", T1, 12)]
    assert read(text, reading="volume").values == [2]
    assert read(text, id_column="Account", value_column="previous_reading", time_column="received at").rows == [
        ("900", T2, 10)
    ]


def test_row_numbers_are_neither_registers_nor_ids(read):
    assert read(f"index,meter,time,value\n0,7,{T1},5\n1,7,{T2},6").values == [5, 6]
    with pytest.raises(InputError, match=r"'id', 'customer'. Set 'id_column'"):
        read(f"id,customer,time,value\n1,7,{T1},5\n2,7,{T2},6")


def test_stamp_chooses_between_start_and_end(read):
    text = f"meter,from,to,volume\n5,{T1},{T2},2"
    assert (read(text).times, read(text, stamp="end").times) == ([T1], [T2])


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (f"meter,time,a,b\n5,{T1},1,2", {}, "'a', 'b'. Set 'value_column'"),
        (f"meter,time 1,time 2,value\n5,{T1},{T2},2", {}, "Set 'time_column'"),
        (f"time,reading\n{T1},2\n{T2},3", {}, "'id_column', or 'meter_id'"),
        (f"meter,time,reading\n5,{T1},2", {"value_column": "readng"}, "Did you mean 'reading'"),
        ("meter,time,reading\n5,noon,2", {}, "line 2: 'noon' in 'time' is not a date"),
        (f"meter,time,reading\n5,{T1},2 m3", {}, "line 2: '2 m3' in 'reading' is not a number"),
        (f"meter,time,reading,unit\n5,{T1},2,m3\n6,{T1},2,L", {}, "line 3: the unit is 'L'"),
        (f"time,FT1 (min),FT1 (max)\n{T1},1,2", {"kind": "scada"}, "are all sensor 'FT1'"),
    ],
)
def test_doubt_is_refused_with_its_cure(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)


def test_a_header_in_another_unit_is_warned_of(read):
    assert "'index_l', but is read in 'm3'" in read(f"meter,time,index_l\n5,{T1},2").warnings[0]


def test_a_register_read_as_volumes_is_warned_of(read):
    assert "is read as a volume" in read(f"meter,time,cumulative\n5,{T1},2", reading="volume").warnings[0]


def test_values_that_only_an_ignored_column_tells_apart(read):
    periods = [f"2025-03-14,{n},{n}" for n in range(48)]
    with pytest.raises(InputError, match="no column gives their time of day"):
        read("\n".join(["date,period,FT1", *periods]), kind="scada")
    both_ways = [f"7,2025-03-14 {n // 2}:00,{'in' if n % 2 else 'out'},{n}" for n in range(48)]
    assert "tells them apart" in read("\n".join(["meter,time,direction,value", *both_ways])).warnings[0]


def test_wide_sensors_match_loosely_and_others_are_reported(read):
    result = read(f"Time, ft1 (L/s) ,2296.0,FT9,note\n{T1},1,,3,x\n{T2},,2,3,y", kind="scada", sensors=["FT1", "2296"])
    assert result.rows == [("2296", T2, 2), ("FT1", T1, 1)]
    assert result.unknown_ids == ["FT9"]
    assert "wide" in result.description and "ignores 'FT9', 'note'" in result.description


def test_long_sensors_are_found_by_their_tags(read):
    result = read(f"name,what,time,value\nInlet,ft1,{T1},1\nOther,FT9,{T1},x", kind="scada")
    assert (result.rows, result.unknown_ids, result.rejected) == ([("FT1", T1, 1)], ["FT9"], [])


def test_a_file_with_none_of_the_sensors(read):
    result = read(f"time,FT9\n{T1},1", name="FT1.csv", kind="scada")
    assert (result.rows, result.unknown_ids) == ([], ["FT9"]) and result.warnings


@pytest.mark.parametrize(
    "text",
    [
        f",FT1,PT1\nTime,L/s,bar\n{T1},1,2",
        f"Time,Flow,Pressure\n,FT1,PT1\n{T1},1,2",
        f"FT1 Time;FT1 ValueY;PT1 Time;PT1 ValueY\n{T1};1;{T1};2",
        f'{{"FT1": [["{T1}", 1]], "PT1": [["{T1}", 2]]}}',
        f"FT1,{T1},1\nPT1,{T1},2",
    ],
)
def test_other_layouts_of_sensors(read, text):
    assert read(text, kind="scada").rows == [("FT1", T1, 1), ("PT1", T1, 2)]


def test_each_sensor_keeps_its_own_times(read):
    assert read(f"Time,FT1,Time,PT1\n{T1},1,{T2},2", kind="scada").rows == [("FT1", T1, 1), ("PT1", T2, 2)]


def test_one_sensor_named_by_the_title_or_the_file(read):
    assert read(f"Sensor:,PT1\n\nTime,Value\n{T1},1", kind="scada").rows == [("PT1", T1, 1)]
    assert read(f"Time,Flow\n{T1},1", name="ft1_march.csv", kind="scada").rows == [("FT1", T1, 1)]


def test_meters_wide_alone_and_by_hour(read):
    assert read(f"time,007,2296.0,Total\n{T1},1,2,3").rows == [("007", T1, 1), ("2296", T1, 2)]
    assert read(f"time,litres\n{T1},1", meter_id="007").rows == [("007", T1, 1)]
    assert read("meter,date,10:00,11:00\n7,2025-03-14,1,2").rows == [("7", T1, 1), ("7", T2, 2)]


def test_meter_id_does_not_merge_the_meters_of_a_file(read):
    assert read(f"meter,time,reading\n1,{T1},5\n2,{T1},6", meter_id="9").rows == [("1", T1, 5), ("2", T1, 6)]


def test_ids_that_a_spreadsheet_rounded_are_rejected(read):
    result = read(f"meter,time,reading\n1.23457E+11,{T1},5\n7,{T1},6")
    assert result.values == [6] and result.rejected[0][3] == "missing_id" and "rounded" in result.warnings[0]


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["1.234,5", "1.234"], ";", [1234.5, 1234]),
        (["1,234.5", "1,234"], ";", [1234.5, 1234]),
        (["1 234,5", "1'234.5", "1\u202f234"], ";", [1234.5, 1234.5, 1234]),
        (["−2", "2-", "(2)", "+2", "2e-1", ".5"], ",", [-2, -2, -2, 2, 0.2, 0.5]),
        (["261,016", "278,237"], ";", [261.016, 278.237]),
        (["261.016", "278.237"], ",", [261.016, 278.237]),
        (["261.016", "0.237"], ";", [261.016, 0.237]),
        (["987", "1,020"], ";", [987, 1020]),
        (["1.234.567", "261.016"], ",", [1234567, 261016]),
        (["1.234"] * 400 + ["1.234,5"], ",", [1234] * 400 + [1234.5]),
    ],
)
def test_notations(read, cells, separator, values):
    assert read(column(cells, separator)).values == values


@pytest.mark.parametrize(
    ("cells", "separator", "unit"),
    [
        (["261,016"], ",", "m3"),
        (["261.016"], ";", "m3"),
        (["261.016"], "\t", "L"),
        (["1.234", "1,5", "2.5"], ";", "m3"),
    ],
)
def test_a_mark_in_doubt_needs_the_setting(read, cells, separator, unit):
    with pytest.raises(InputError, match=r"line 2: .* may be \d+\.\d+ or \d+, .*decimal = "):
        read(column(cells, separator), unit=unit)
    digits = int(cells[0].replace(",", "").replace(".", ""))
    for decimal in ".,":
        value = read(column(cells, separator), unit=unit, decimal=decimal).values[0]
        assert value == (digits / 1000 if decimal in cells[0] else digits)


@given(
    st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=8),
    st.sampled_from([0, 1, 2, 4]),
    st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
)
def test_numbers_come_back_as_written(read, units, places, marks):
    values = [unit / 10**places for unit in [*units, 12_345_678]]
    cells = [f"{value:,.{places}f}".translate(dict(zip(map(ord, ",."), marks, strict=True))) for value in values]
    assert read(column(cells)).values == values


def test_missing_is_absent_and_nonsense_is_rejected(read):
    result = read(column(["", "NaN", "#N/A", "---", "s/d", "k.A.", "NULL", "0", "inf", "1e999", "1.2.3", "<5", "1_0"]))
    assert result.values == [0]
    assert [row[3:] for row in result.rejected] == [("bad_value", c) for c in ("inf", "1e999", "1.2.3", "<5", "1_0")]


@pytest.mark.parametrize(
    ("name", "flags", "kept", "warned"),
    [
        ("Quality", ["Good", "Bad (comm failure)", "Uncertain", ""], [0, 3], False),
        ("Calidad", ["Válido", "No válido", "Estimada", "Sin error"], [0, 3], False),
        ("quality", ["192", "0", "64", "216"], [0, 3], False),
        ("ReadType", ["Actual", "Estimated", "Manual"], [0, 2], False),
        ("valid", ["1", "0", "TRUE", "false"], [0, 2], False),
        ("error", ["0", "1", "17", "no"], [0, 3], False),
        ("status", ["0", "1"], [0, 1], True),
    ],
)
def test_quality_flags(read, name, flags, kept, warned):
    rows = [f"FT1,2025-03-14 0{n}:00,{n},{flag}" for n, flag in enumerate(flags)]
    result = read("\n".join([f"tag,time,value,{name}", *rows]), kind="scada")
    assert (result.values, bool(result.warnings)) == (kept, warned)
    assert [row[3:] for row in result.rejected] == [("bad_quality", f) for n, f in enumerate(flags) if n not in kept]


@pytest.mark.parametrize("header", ["time,FT1,FT1_quality,PT1,PT1_quality", "time,FT1,Status,PT1,Status"])
def test_a_flag_beside_each_sensor(read, header):
    result = read(f"{header}\n{T1},1,bad,2,good", kind="scada")
    assert (result.rows, result.rejected) == ([("PT1", T1, 2)], [("FT1", T1, 2, "bad_quality", "bad")])
