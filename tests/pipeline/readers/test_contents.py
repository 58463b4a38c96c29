"""Columns that are chosen by what they hold, against their names or without any."""

import pytest

from schemas.errors import InputError


def table(header, row, meters=3, hours=6, apart_minutes=0):
    """`row` gets the meter's number, the hour and the time."""
    lines = [
        row(meter, hour, f"2025-05-13 {hour:02}:{meter * apart_minutes:02}")
        for hour in range(hours)
        for meter in range(1, meters + 1)
    ]
    return "\n".join([header, *lines])


def last_values(result):
    return {meter: value for meter, _, value in result.rows}


@pytest.mark.parametrize("apart_minutes", [0, 7])
@pytest.mark.parametrize("header", ["F1;F2;F3;F4", "Field1;Field2;Field3;Field4", "", "kod;czas;stan;roznica"])
@pytest.mark.parametrize("prefix", ["ab-", "7700"])
def test_ids_and_registers_under_names_that_say_nothing(read, header, prefix, apart_minutes):
    text = table(header, lambda m, h, t: f"{prefix}{m};{t};{900 - 100 * m + 4 * h};4", apart_minutes=apart_minutes)
    assert last_values(read(text)) == {f"{prefix}1": 820, f"{prefix}2": 720, f"{prefix}3": 620}


@pytest.mark.parametrize("apart_minutes", [0, 7])
@pytest.mark.parametrize("model", ["aquax", "flowmax21"])
@pytest.mark.parametrize("name", ["id", "adr"])
def test_a_models_name_is_no_id_and_a_peak_flow_no_register(read, model, name, apart_minutes):
    header = f"meter,{name},total_m3,target_m3,max_flow_m3h,timestamp"
    text = table(header, lambda m, h, t: f"{model},880{m},{10 * m + h}.5,9,{h % 2},{t}", apart_minutes=apart_minutes)
    assert last_values(read(text)) == {"8801": 15.5, "8802": 25.5, "8803": 35.5}


def test_an_idle_register_is_still_the_register(read):
    assert set(read(table("meter,time,reading,uptime", lambda m, h, t: f"{m},{t},50,{h}")).values) == {50}
    assert set(read(table("meter,time,total_m3,max_flow", lambda m, h, t: f"{m},{t},50,0")).values) == {50}


def test_a_register_and_its_differences_under_each_others_names(read):
    def row(meter, hour, time):
        return f"{meter},{time},{1 + hour % 2},{100 + hour + (hour + 1) // 2}"

    text = table("meter,time,reading,consumption", row, hours=12)
    as_register = read(text)
    assert as_register.values[:4] == [100, 102, 103, 105] and "falls too often" in as_register.warnings[0]
    assert read(text, reading="volume").values[:4] == [1, 2, 1, 2]


def test_a_register_that_keeps_falling_is_questioned(read):
    assert "a register rises" in read(table("meter,time,value", lambda m, h, t: f"{m},{t},{h % 2}")).warnings[0]


def test_meter_id_does_not_merge_meters_under_an_unknown_name(read):
    text = table("mittari,time,reading", lambda m, h, t: f"K-10{m},{t},{m + h}")
    assert last_values(read(text, meter_id="9")) == {"K-101": 6, "K-102": 7, "K-103": 8}


def test_channels_are_not_taken_for_meters(read):
    result = read(table("meter,channel,time,value", lambda m, h, t: f"A7,100{m},{t},{10 * m + h}", hours=9))
    assert set(last_values(result)) == {"A7"} and "tells them apart" in " ".join(result.warnings)


def test_a_wide_table_with_a_label_stays_wide(read):
    text = table("time,area,1001,1002", lambda m, h, t: f"{t},DMA7,{h},{2 * h}", meters=1)
    assert last_values(read(text)) == {"1001": 5, "1002": 10}


def test_two_unknown_columns_that_could_each_be_the_ids(read):
    with pytest.raises(InputError, match=r"'a', 'b'. Set 'id_column'"):
        read(table("a,b,time,reading", lambda m, h, t: f"x{m},y{m},{t},{h}"))


CHANNELS = table(
    "meter,Channel,time,value", lambda m, h, t: f"A7,{['', 'Forward', 'reverse', '03'][m]},{t},{m}", hours=2
)


def test_where_keeps_rows_with_their_lines(read):
    assert read(CHANNELS, where={"channel": "forward"}).lines == [2, 5]
    assert read(CHANNELS, where={"channel": ["forward", 3], "meter": "a7"}).lines == [2, 4, 5, 7]


def test_where_that_fits_nothing_says_what_is_there(read):
    result = read(CHANNELS, where={"channel": "fwd"})
    assert result.rows == [] and "'Forward', 'reverse'" in result.warnings[0]
    with pytest.raises(InputError, match=r"where: there is no column 'chanel'. Did you mean 'Channel'"):
        read(CHANNELS, where={"chanel": "forward"})


def test_a_district_is_not_taken_for_the_missing_ids(read):
    with pytest.raises(InputError, match="no column of ids"):
        read(table("area,time,reading", lambda m, h, t: f"{'north' if m < 3 else 'south'},{t},{m + h}"))
