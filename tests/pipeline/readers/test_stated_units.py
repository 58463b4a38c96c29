"""Units that a file states, against those in the settings."""

import pytest

from schemas.errors import InputError
from schemas.settings.sensor import Sensor

T1, T2 = "2025-05-13 00:00", "2025-05-13 00:15"
SENSORS = {"FT1": Sensor(measures="flow", unit="m3/h"), "PT1": Sensor(measures="pressure", unit="m")}
RIGHT = {"FT1": Sensor(measures="flow", unit="L/s"), "PT1": Sensor(measures="pressure", unit="m")}


@pytest.mark.parametrize(
    "text",
    [
        f"time,FT1 (L/s),PT1 (m)\n{T1},1,2",
        f"time,PT1 [mca],FT1 [l/sec]\n{T1},2,1",
        f"time,FT1,PT1\n,L/s,m\n{T1},1,2",
        f"time,FT1,PT1\nUnits,(lps),(m)\n,Avg,Smp\n{T1},1,2",
        f",FT1,PT1\ntime,L/s,m\n{T1},1,2",
        f"Unit,L/s,m\ntime,FT1,PT1\n{T1},1,2",
        f"Units: L/s\ntime,FT1,PT1\n{T1},1,2",
        f"time,FT1,unit,PT1,unit\n{T1},1,L/s,2,m",
        f"time,FT1,PT1,PT1 unit,FT1 unit\n{T1},1,2,m,L/s",
        f"tag,time,value,EngUnits\nPT1,{T1},2,m\nFT1,{T1},1,L/s",
        f"tag;fecha;valor;Unidad de medida\nPT1;{T1};2;m\nFT1;{T1};1;l/s",
        f"tag,time,value,x\nPT1,{T1},2,m\nFT1,{T1},1,L/s",
    ],
)
def test_a_sensors_stated_unit_must_be_its_own(read, text):
    with pytest.raises(InputError, match=r"FT1 is read in 'm3/h'. Correct 'unit' in \[sensor.FT1\]") as refusal:
        read(text, kind="scada", sensors=SENSORS)
    assert "PT1 is read" not in str(refusal.value)
    result = read(text, kind="scada", sensors=RIGHT)
    assert (result.values, result.warnings) == ([1, 2], [])


def test_all_contradicted_sensors_are_named_at_once(read):
    with pytest.raises(InputError, match=r"(?s)sensor.FT1.*sensor.PT1"):
        read(f"time,FT1 (gpm),PT1 (psi)\n{T1},1,2", kind="scada", sensors=SENSORS)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *(
            (f"meter,time,reading,{name}\n5,{T1},2,CCF", "HCF")
            for name in ("UOM", "unit_of_measure", "Maßeinheit", "Unità di misura", "U.M.", "ReadUnits", "billed in")
        ),
        (f"meter,time,Usage (100 cu ft)\n5,{T1},2", "CCF"),
        (f"meter,time,reading [gallons]\n5,{T1},2", "imp gal"),
        (f"meter,time,Lectura en litros\n5,{T1},2", "L"),
        (f"meter,time,reading (MGAL)\n5,{T1},2", "kgal"),
        (f"meter,time,reading\n,,kgal\n5,{T1},2", "kgal"),
        (f"Unit of measure,Gallons\n\nmeter,time,reading\n5,{T1},2", "gal"),
        (f"time,1001 (L),1002 (L)\n{T1},2,", "L"),
        (f"meter,time,reading,reading unit,flow,flow unit\n5,{T1},2,L,1,m3/h", "L"),
    ],
)
def test_a_meters_stated_unit_must_be_the_sources(read, text, unit):
    with pytest.raises(InputError, match="is read in 'm3'"):
        read(text)
    result = read(text, unit=unit)
    assert (result.values, result.warnings) == ([2], [])


def test_a_stated_multiple_needs_scale(read):
    text = f"meter,time,reading (x10 L)\n5,{T1},2"
    with pytest.raises(InputError, match="x10 L"):
        read(text, unit="L")
    assert read(text, unit="L", scale=10).warnings == []


def test_rows_in_several_units_are_refused(read):
    with pytest.raises(InputError, match=r"line 3: the unit is 'kWh'.*several units"):
        read(f"meter,time,reading,unit\n5,{T1},2,m3\n6,{T1},2,kWh")


@pytest.mark.parametrize(
    "text",
    [
        f"meter,time,reading,unit\n5,{T1},2,4B\n6,{T1},2,L\n7,{T1},2,12",
        f"meter,time,reading,size\n5,{T1},2,L\n6,{T1},2,M",
        f"meter,time,reading (m3),billing unit\n5,{T1},2,CCF",
        f"meter,time,reading,temperature,unit\n5,{T1},2,11,°C",
        f"meter,time,reading,unit\n5,{T1},2,m3\n6,{T1},,L",
        f"Tank of 500 litres\nmeter,time,reading\n5,{T1},2",
        f"Volumes in litres\nmeter,time,reading (kL)\n5,{T1},2",
        f"time,Flat 1 L,Flat 1 R\n{T1},2,3",
    ],
)
def test_what_only_looks_like_the_values_unit_is_left_alone(read, text):
    assert read(text).warnings == []


@pytest.mark.parametrize("name", ["ReadingLiters", "reading_gallons", "Reading CCF", "value_ft3"])
def test_a_unit_that_is_only_part_of_a_name_is_a_warning(read, name):
    assert f"named '{name}', but is read in 'm3'" in read(f"meter,time,{name}\n5,{T1},2").warnings[0]


def test_a_doubtful_statement_is_a_warning(read):
    assert "its title says" in read(f"All values in gallons\nmeter,time,reading\n5,{T1},2").warnings[0]
    level = {"PT1": Sensor(measures="level", unit="m")}
    assert "another quantity" in read(f"time,PT1 (%)\n{T1},80", kind="scada", sensors=level).warnings[0]


def test_a_volume_is_a_flow_only_over_its_own_step(read):
    assert read(f"time,FT1 (m3)\n{T1},1\n2025-05-13 01:00,1", kind="scada", sensors=SENSORS).warnings == []
    assert "another quantity" in read(f"time,FT1 (m3)\n{T1},1\n{T2},1", kind="scada", sensors=SENSORS).warnings[0]
    daily = "meter,date,use (L/day)\n5,2025-05-13,300\n5,2025-05-14,300"
    assert read(daily, reading="volume", unit="L").warnings == []


def test_repeats_are_found_in_any_column(read):
    rows = [f"2025-03-14 {n // 2}:00,,{n}" for n in range(48)]
    assert "tells them apart" in read("\n".join(["time,FT1,PT1", *rows]), kind="scada").warnings[0]
