"""Text separated by spaces, a column for each date, and files named after their meter."""

import zipfile

import pytest

from pipeline.readers.readings import read_readings
from schemas.errors import InputError
from schemas.settings.source import Source

T1, T2 = "2025-03-14 10:00", "2025-03-14 11:00"


@pytest.mark.parametrize(
    "text",
    [
        f"meter time reading\nA5 {T1} 3.5\nA5 {T2} 4.5",
        f"meter date time reading\r\nA5 {T1} 3,5\r\nA5 {T2} 4,5\r\n",
        f"A5 {T1} 3.5\nA5 {T2} 4.5",
        f"# logger 12, firmware 3.1\n# meter time reading\nA5 {T1} 3.5\nA5 {T2} 4.5",
        f"Meter ID   Read time          Meter reading\n-----  ---- ---\nA5         {T1}   3.5\n A5   {T2}     4.5\n",
        f'Reads of March\n\n"meter id" "time" "reading"\n"A5" "{T1}" 3.5\n"A5" "{T2}" 4.5\n(2 rows)',
        "meter time reading (m3)\nA5 14 Mar 2025 10:00 AM 3.5\nA5 14 Mar 2025 11:00 AM 4.5",
        "meter time reading\nA5 1741946400 3.5\nA5 1741950000 4.5",
    ],
)
def test_text_separated_by_spaces(read, text):
    result = read(text)
    assert (result.rows, result.rejected) == ([("A5", T1, 3.5), ("A5", T2, 4.5)], [])
    assert "separated by spaces" in result.description


def test_an_empty_cell_between_spaces_does_not_shift_its_neighbour(read):
    result = read(f"time FT1 PT1\n{T1} 1 2\n{T2}   3\n2025-03-14 12:00 5 6", kind="scada")
    assert result.values == [1, 5, 2, 6] and result.rejected[0][2:4] == (3, "malformed_row")


def test_names_with_spaces_that_cannot_be_told_apart(read):
    with pytest.raises(InputError, match="separated by spaces"):
        read(f"Meter ID Read Date Time Last Reading\nA5 {T1} 3\nA5 {T2} 4")


def test_commas_beside_dates_with_spaces_still_separate(read):
    assert read("date,value\n14 Mar 2025,5\n15 Mar 2025,6", meter_id="1").values == [5, 6]


@pytest.mark.parametrize(
    ("names", "days"),
    [
        ("13/03/2025;14/03/2025", ("2025-03-13", "2025-03-14")),
        ("20250313;20250314", ("2025-03-13", "2025-03-14")),
        ("13 Mar 2025;14 Mar 2025", ("2025-03-13", "2025-03-14")),
        ("Use 2025-03-13 (m3);Use 2025-03-14 (m3)", ("2025-03-13", "2025-03-14")),
        ("2024-12;2025-01", ("2024-12-01", "2025-01-01")),
        ("dic-24;ene-25", ("2024-12-01", "2025-01-01")),
        ("consumo_202412;consumo_202501", ("2024-12-01", "2025-01-01")),
        ("12/2024;01/2025", ("2024-12-01", "2025-01-01")),
        ("January;February", ("2023-01-01", "2023-02-01")),
    ],
)
@pytest.mark.parametrize("id_name", ["meter", "premises"])
def test_a_column_for_each_date(read, names, days, id_name):
    text = (
        f"Billed in 2023\n{id_name};area;{names};Total\n07;north;1,5;2;3,5\n08;north;;x;\n"
        "09;north;3;4;7\nTotal;;4,5;6;10,5"
    )
    result = read(text, reading="volume")
    first, second = (f"{day} 00:00" for day in days)
    assert result.rows == [("07", first, 1.5), ("07", second, 2), ("09", first, 3), ("09", second, 4)]
    assert result.rejected == [("08", second, 4, "bad_value", "x")]


def test_months_take_their_year_from_a_column_or_are_refused(read):
    result = read("meter,year,Jan,Feb\n7,2024,1,2\n7,2025,3,4", reading="volume")
    assert [time[:7] for time in result.times] == ["2024-01", "2024-02", "2025-01", "2025-02"]
    with pytest.raises(InputError, match="months of no stated year"):
        read("meter,Dec,Jan\n7,1,2", name="use 2025.csv", reading="volume")


def test_months_end_where_the_source_stamps_ends(read):
    assert read("meter,2025-01,2025-02\n7,1,2", reading="volume", stamp="end").times == [
        "2025-02-01 00:00",
        "2025-03-01 00:00",
    ]


def test_a_reading_and_a_volume_for_each_month(read):
    text = "meter,Reading Jan 2025,Usage Jan 2025,Reading Feb 2025,Usage Feb 2025\n7,100,4,105,5"
    assert (read(text).values, read(text, reading="volume").values) == ([100, 105], [4, 5])


def test_meters_numbered_like_months_stay_meters(read):
    assert read(f"time,202501,202502\n{T1},1,2").rows == [("202501", T1, 1), ("202502", T1, 2)]


SERIES = f"time,reading\n{T1},1\n{T2},2"


@pytest.fixture
def ids_of(con, fetch, tmp_path):
    def ids_of(name, text=SERIES, **keys):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        if text is not None:
            path.write_text(text)
        source = Source(kind="amr", files="*", reading="register", unit="m3", **keys)
        result = fetch(read_readings(path, source, "UTC", [], con, lambda: ("Z-1", "Z-10", "Z-10-B", "2025", "14")))
        assert result.id_from_name
        return sorted({row[0] for row in result.rows})

    return ids_of


@pytest.mark.parametrize("name", ["Z-10.csv", "z_10.CSV", "log Z-10 2025-03-14.txt", "Z-10 (2).csv", "Z-10/march.csv"])
def test_a_file_named_after_a_meter_of_the_register(ids_of, name):
    assert ids_of(name) == ["Z-10"]


def test_a_title_or_a_member_of_an_archive_names_the_meter(ids_of, tmp_path):
    assert ids_of("a.csv", f"Meter: Z-10-B\n\n{SERIES}") == ["Z-10-B"]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("Z-1.csv", SERIES)
        archive.writestr("logs/Z-10.csv", SERIES)
    assert ids_of("all.zip", None) == ["Z-1", "Z-10"]


@pytest.mark.parametrize("name", ["export 2025-03-14.csv", "Z-1 and Z-10.csv", "Z-11.csv", "14/log.csv"])
def test_a_name_that_gives_no_one_meter_is_refused_with_its_cure(ids_of, name):
    with pytest.raises(InputError, match='id_column = "file name"'):
        ids_of(name)
    assert ids_of(name, id_column="file name") == [name.rpartition("/")[2].removesuffix(".csv")]


def test_json_lines_count_their_empty_lines(read):
    record = '{"meter": "7", "time": "%s", "reading": 1}\n'
    assert read(record % T1 + "\n" + record % T2).lines == [1, 3]
