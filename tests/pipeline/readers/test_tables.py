"""The register, and the general table under it."""

import pandas as pd
import pytest

from pipeline.readers.register import read_register
from pipeline.readers.tables import read_table
from schemas.errors import InputError


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "meters.csv").write_bytes(text.encode(encoding))
        return tmp_path / "meters.csv"

    return write


def test_a_register_as_a_spanish_spreadsheet_saves_it(file):
    text = (
        "Padrón de contadores;;\r\n\r\n"
        "Nº Contador;Nodo;UTM X;UTM Y;Sector;Categoría;Facturado;Plantas;Grupo de presión;"
        "Fecha alta;Fecha baja;Calle\r\n"
        "0000021;Peña;;;;Doméstico;Sí;3;no;03/04/2020;25/12/2024;Mayor, 3\r\n"
        ";;;;;;;;;;;\r\n"
        "2296,0;;720.100,5;4.100.200;;COMERCIAL ;NO;;;;;\r\n"
        "A7;;;;12.0\r\n"
        "Total;3\r\n"
    )
    register = read_register(file(text, "cp1252"))
    day = pd.Timestamp
    assert register.astype(object).where(register.notna(), None).to_dict("list") == {
        "meter_id": ["0000021", "2296", "A7"],
        "node": ["Peña", None, None],
        "x": [None, 720100.5, None],
        "y": [None, 4100200, None],
        "district": [None, None, "12"],
        "category": ["residential", "comercial", "residential"],
        "billed": [True, False, True],
        "floors": [3, None, None],
        "boosted": [False, None, None],
        "installed": [day("2020-04-03"), None, None],
        "removed": [day("2024-12-25"), None, None],
        "line": [4, 6, 7],
        "first_day": [None] * 3,
        "last_day": [None] * 3,
    }


@pytest.mark.parametrize("rows", ["", "1,J1\n"])
def test_absent_columns_have_their_types(file, rows):
    register = read_register(file(f"meter_id,node\n{rows}"))
    assert "".join(kind.kind for kind in register.dtypes) == "OOffOObfbMMiMM"


def test_a_workbook_keeps_its_numbers_and_dates(tmp_path):
    given = {"meter_id": [2296, "007"], "x": [1.234, 2.0], "y": [5, 6], "installed": pd.to_datetime(["2020-04-03"] * 2)}
    with pd.ExcelWriter(tmp_path / "meters.xlsx") as book:
        pd.DataFrame({"about": ["the register"], "by": ["billing"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame(given).to_excel(book, sheet_name="Meters", index=False)
    register = read_register(tmp_path / "meters.xlsx")
    assert (list(register.meter_id), list(register.x)) == (["2296", "007"], [1.234, 2])
    assert register.installed[0] == pd.Timestamp("2020-04-03")


def test_a_line_appended_in_another_encoding(tmp_path):
    (tmp_path / "meters.csv").write_bytes("meter_id,node\n1,Peña\n2,Río\n3,Açúcar\n".encode() + b"4,Pe\xf1a\n")
    assert list(read_register(tmp_path / "meters.csv").node) == ["Peña", "Río", "Açúcar", "Peña"]


def test_a_row_given_twice_counts_once(file):
    assert list(read_register(file("meter_id,node\n1,J1\n1,J1\n2,J1")).line) == [2, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("metre_id,node\n1,J1", "no column 'meter_id'.*Did you mean 'metre_id'"),
        ("meter_id,x\n1,2", "no column gives the meters' place"),
        ("meter_id,node\n1,J1\n\n1,J2", "line 4: meter '1' is also on line 2"),
        ("meter_id,node,x,y\n1,J1,,\n2,,5,", "line 3, meter 2: the meter has no place"),
        ("meter_id,node\n1,J1\nA 7,", "line 3, meter A 7: the meter has no place"),
        ("meter_id,node\n,J1", "line 2: the row has no meter_id"),
        ("meter_id,node\n1.23457E+11,J1", "rounded the id"),
        ("meter_id,node,billed\n1,J1,maybe", "line 2: 'maybe' in 'billed' is not yes or no"),
        ("meter_id,node,installed\n1,J1,03/04/2020", "line 2: .* may be 2020-04-03 or 2020-03-04"),
        ("meter_id,node,installed,removed\n1,J1,2020-01-02,2020-01-01", "removed before"),
        ("meter_id,x,y\n1,2,3\n2,4,5\n3,4,5,6", "line 4: '3,4,5,6' has a stray quote or more cells"),
        ('{"id": 1, "node": 2}\n{"id": 2, "node": 2}\n{"id": 3, "no', "line 3"),
    ],
)
def test_faults_name_their_line(file, text, message):
    with pytest.raises(InputError, match=rf"meters\.csv.*{message}"):
        read_register(file(text))


def test_problems_are_given_by_row_and_the_rest_is_kept(file):
    text = "Name;Volumen (m³);Km;Other\nA;1.234;2,5;x\nB;lots;;\nMedia 2019;;;"
    table = read_table(file(text), {"name": [], "volume_m3": ["volumen"], "km": [], "days": []}, ["name"])
    volumes = table.numbers("volume_m3")
    assert list(table.frame.name) == ["A", "B", "Media 2019"] and table.ignored == ["Other"]
    assert volumes.values[0] == 1234 and volumes.values[1:].isna().all()
    assert list(volumes.problems) == [1] and "line 3: 'lots' in 'Volumen (m³)'" in volumes.problems[1]
    assert table.numbers("days").strict().isna().all()
