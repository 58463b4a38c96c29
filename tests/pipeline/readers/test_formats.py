"""One small table, saved in every format and dialect, gives the same readings."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile
from datetime import UTC, date, datetime, time
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from pipeline.readers import size_caps
from pipeline.readers.formats.detect import read_grids
from schemas.errors import InputError

HEADER = ["meter_id", "time", "reading"]
ROWS = [("007", "2025-03-14 10:00", 1.5), ("007", "2025-03-14 11:00", 261.016), ("2296", "2025-03-14 10:00", 1200.0)]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
CSV = "meter_id,time,reading\n" + "".join(f"{meter},{when},{value}\n" for meter, when, value in ROWS)
TYPED = [HEADER, *([int(m) if m == "2296" else m, datetime.fromisoformat(t), v] for m, t, v in ROWS)]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        entry = tarfile.TarInfo("reads.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def xlsx(hidden=(), **sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def xls():
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet, dated = book.add_sheet("Reads"), xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm")
    for r, row in enumerate(TYPED):
        for c, cell in enumerate(row):
            sheet.write(r, c, cell, *([dated] if isinstance(cell, datetime) else []))
    book.save(buffer)
    return buffer.getvalue()


def parquet(time_type, value_type, value=float):
    buffer = io.BytesIO()
    times = pa.array([row[1].replace(tzinfo=UTC) for row in TYPED[1:]], pa.timestamp("us", "UTC")).cast(time_type)
    ids = pa.array([row[0] for row in ROWS]).dictionary_encode()
    pq.write_table(pa.table([ids, times, pa.array([value(str(row[2])) for row in ROWS], value_type)], HEADER), buffer)
    return buffer.getvalue()


def by_meter(meter):
    return [{"time": when, "reading": value} for owner, when, value in ROWS if owner == meter]


FORMS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "windows-1252": CSV.replace("meter_id", "Zähler").encode("cp1252"),
    "dos code page": CSV.replace("meter_id", "Zähler").encode("cp850"),
    "carriage returns": CSV.replace("\n", "\r"),
    "mixed line ends": CSV.replace("\n", "\r\n", 2).rstrip(),
    "padded with NUL": CSV + "\x1a" + "\0" * 40,
    "semicolons": CSV.replace(",", ";").replace(".", ","),
    "bars": CSV.replace(",", "|"),
    "separator line": "sep=;\n" + CSV.replace(",", ";"),
    "quoted with spaces": "\n".join('"' + line.replace(",", '", "') + '"' for line in CSV.splitlines()),
    "trailing separators": CSV.replace("\n", ",\n") + ",,,\n",
    "titles and footers": f"Meter report, north\nDate:,2025-03-15\nMeters:,2\n\n{CSV}\nTotal,,1462.516\nEnd of report",
    "row of units": CSV.replace("\n", "\n,,m3\n", 1),
    "joined exports": CSV.replace("2296", "meter_id,time,reading\n\n2296"),
    "a note of two lines": CSV.replace("reading", "reading,note").replace("1.5", '1.5,"lid\nstuck"'),
    "spreadsheet ids": CSV.replace("2296", "2296.0").replace("007", '="007"'),
    "gzip under another name": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "tar.gz": tarred(CSV.encode()),
    "zip with litter": zipped({"a/r.csv": CSV, "__MACOSX/a/._r.csv": b"\0\5\x16\7", "Thumbs.db": b"\1", "a.pdf": "%"}),
    "zip of two tables": zipped({"a.json": json.dumps(RECORDS[:1]), "b.xlsx": xlsx(S=[TYPED[0], *TYPED[2:]])}),
    "xlsx": xlsx(Reads=[["Report"], [], *([None, *row] for row in TYPED)]),
    "xlsx in two sheets": xlsx(["Old"], One=TYPED[:2], Two=[HEADER, *TYPED[2:]], Old=[HEADER, [1, date.min, 5]]),
    "xls": xls(),
    "parquet": parquet(pa.timestamp("ns", "Europe/Madrid"), pa.float32()),
    "parquet with decimals": parquet(pa.timestamp("ms"), pa.decimal128(12, 3), Decimal),
    "json": json.dumps(RECORDS, indent=1),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json in a wrapper": json.dumps({"status": "ok", "page": {"size": 3}, "data": RECORDS}),
    "json by meter": json.dumps([{"meter": {"id": m}, "reads": by_meter(m)} for m in ("007", "2296")]),
    "json keyed by meter": json.dumps({m: by_meter(m) for m in ("007", "2296")}),
    "json rows": json.dumps([HEADER, *ROWS]),
    "json columns": json.dumps(pd.DataFrame(RECORDS).to_dict("list")),
    **{f"pandas {o}": pd.DataFrame(RECORDS).to_json(orient=o) for o in ("columns", "split", "table", "index")},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings(read, form):
    result = read(FORMS[form])
    assert (result.rows, result.rejected, result.warnings) == (ROWS, [], [])


def test_tables_have_their_declared_types_even_when_empty(read, con):
    result = read("meter_id,time,reading\n")
    assert result.rows == [] and "no readings" in result.warnings[0]
    zoned = "TIMESTAMP WITH TIME ZONE"
    assert con.table("readings").types == ["VARCHAR", zoned, "DOUBLE", "BIGINT"]
    assert con.table("rejected").types == ["VARCHAR", zoned, "BIGINT", "VARCHAR", "VARCHAR"]


def test_reading_leaves_the_folder_alone(read, tmp_path):
    path = tmp_path / "it's [1].zip"
    path.write_bytes(zipped({"../out.csv": CSV.encode("utf-16")}))
    assert read(path).rows == ROWS
    assert list(tmp_path.iterdir()) == [path] and not (tmp_path.parent / "out.csv").exists()


def test_each_bad_row_is_rejected_with_its_line_and_the_rest_is_read(read):
    lines = ["Title", "", "meter_id,time,reading", "1,2025-03-14 10:00,5", "", "1,2025-03-14 11:00,5,7"]
    lines += ['1,2025-03-14 12:00,"6', "1,2025-02-30 13:00,7", ",2025-03-14 14:00,8", "1,2025-03-14 15:00,n/a"]
    lines += [f"1,2025-03-14 16:00,{'x' * 300}", "1,2025-03-14 17:00,9", "1,2025-03-14 1"]
    result = read("\n".join(lines))
    assert (result.values, result.lines) == ([5, 9], [4, 12])
    assert result.rejected == [
        (None, None, 6, "malformed_row", "1,2025-03-14 11:00,5,7"),
        (None, None, 7, "malformed_row", '1,2025-03-14 12:00,"6'),
        ("1", None, 8, "bad_time", "2025-02-30 13:00"),
        (None, "2025-03-14 14:00", 9, "missing_id", "8"),
        ("1", "2025-03-14 16:00", 11, "bad_value", "x" * 200),
        (None, None, 13, "malformed_row", "1,2025-03-14 1"),
    ]


@given(st.lists(st.sampled_from(["good", "good", "blank", "long", "short", "quote"]), max_size=12), st.booleans())
def test_no_row_is_lost_or_misplaced_among_damaged_ones(read, kinds, windows):
    kinds = ["good"] * 12 + kinds
    forms = {"good": "1,{},{}", "blank": "", "long": "1,{},{},5", "short": "1,2025-0", "quote": '1,{},"{}'}
    lines = [forms[kind].format(f"2025-03-14 {n:02}:00", n + 2) for n, kind in enumerate(kinds)]
    result = read(("\r\n" if windows else "\n").join(["meter_id,time,reading", *lines]))
    assert result.values == result.lines == [n + 2 for n, kind in enumerate(kinds) if kind == "good"]
    assert [row[2] for row in result.rejected] == [n + 2 for n, k in enumerate(kinds) if k not in ("good", "blank")]


def test_long_numeric_ids_keep_their_digits_in_json_lines(read):
    meters = [7, 8934076100001234567]
    lines = [json.dumps({"meter": meter, "time": "2025-03-14T10:00+01:00", "value": 1.234}) for meter in meters]
    assert read("\n".join(lines)).rows == [(str(meter), "2025-03-14 09:00", 1.234) for meter in meters]


def test_a_broken_json_line_is_rejected(read):
    result = read(FORMS["json lines"] + '\n{"meter_id": "007", "ti')
    assert result.rows == ROWS and [row[2:4] for row in result.rejected] == [(4, "malformed_row")]


def test_date_and_time_cells_in_a_workbook(read):
    rows = [["Data", "Ora", "FT1"], [date(2025, 3, 4), time(0, 0), 1.234], [datetime(2025, 3, 4), time(0, 15), "2,5"]]
    assert read(xlsx(S=rows), kind="scada").rows == [
        ("FT1", "2025-03-04 00:00", 1.234),
        ("FT1", "2025-03-04 00:15", 2.5),
    ]


def test_sheets_that_disagree_need_the_sheet_named(read):
    book = xlsx(Raw=TYPED, Litres=[HEADER, *([m, t, v * 1000] for m, t, v in TYPED[1:])])
    with pytest.raises(InputError, match=r"'Raw', 'Litres' give different values.*'sheet'"):
        read(book)
    assert read(book, sheet="raw").rows == ROWS
    with pytest.raises(InputError, match="Did you mean 'Litres'"):
        read(book, sheet="liters")


def test_other_sheets_are_passed_over_with_a_word(read):
    meters = [["meter_id", "date", "dn"], ["007", date(2020, 1, 1), 15]]
    result = read(xlsx(Notes=[["Made by", "billing"], ["Area", "north"]], Reads=TYPED, Meters=meters))
    assert result.rows == ROWS
    assert len(result.warnings) == 2 and "'Notes'" in result.warnings[0] and "'Meters'" in result.warnings[1]


def test_a_sheet_for_each_sensor(read):
    sheet = [["Time", "Value"], [datetime(2025, 3, 4), 2]]
    assert [row[0] for row in read(xlsx(FT1=sheet, pt1=sheet), kind="scada").rows] == ["FT1", "PT1"]


def far_cell():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["XFD1048576"] = "time", "x"
    book.save(buffer)
    return buffer.getvalue()


REFUSED = {
    "is empty": b"",
    "is not a table": bytes(range(256)) * 4,
    "web page": "<html><table></table></html>",
    "damaged or still being copied": gzip.compress(CSV.encode())[:-12],
    "archive is damaged": FORMS["xlsx"][:900],
    "workbook is damaged": FORMS["xls"][:900],
    "Parquet file is damaged": FORMS["parquet"][:-9],
    "line 8, character": FORMS["json"][:90],
    "do not fit the header's 3 columns": CSV.replace(".", ","),
    "line 5: a second table": CSV + "reading,time,meter_id\n5,2025-03-14 10:00,7\n",
    "expands past the size cap": gzip.compress(b"0" * (size_caps.FREE_EXPANSION_BYTES + 1)),
    "nested past the size cap of 3": zipped({"a": zipped({"b": zipped({"c": zipped({"d.csv": CSV})})})}),
    "size cap of 10,000 files": zipped({f"{n}.csv": "" for n in range(size_caps.MAX_MEMBERS + 1)}),
    "size cap of 20 levels": '{"a":' * 30 + "[]" + "}" * 30,
    "nested past the size cap of 20": "[" * 100_000,
    "size cap of 20,000 columns": "time" + ",x" * size_caps.MAX_COLUMNS,
    "line over the size cap of 4 MiB": CSV + "x" * (size_caps.MAX_LINE_BYTES + 1),
    "size cap of 30,000,000 cells": far_cell(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_file_and_the_cause(read, message):
    with pytest.raises(InputError, match=rf"export\.csv.*{message}"):
        read(REFUSED[message])


def test_a_file_that_is_read_whole_is_refused_past_the_size_limit(read, monkeypatch, tmp_path):
    monkeypatch.setattr(size_caps, "MAX_BYTES", len(CSV) - 1)
    (tmp_path / "meters.csv").write_text(CSV)
    with pytest.raises(InputError, match="over the size cap"):
        read_grids(tmp_path / "meters.csv")
    with pytest.raises(InputError, match="over the size cap"):
        read(FORMS["json"])


def test_row_numbers_that_pandas_stored_are_no_meter_but_its_times_are_kept(read):
    times = pd.date_range("2025-03-01", periods=4, freq="h", tz="UTC")
    frame = pd.DataFrame({"M1": [1.5, 2.5, 3.5, 4.5], "M2": [7.5, 8.5, 9.5, 9.75]})
    wanted = read(frame.assign(time=times).to_parquet()).rows
    assert len(wanted) == 8
    assert read(frame.assign(time=times).set_axis([0, 2, 3, 9]).to_parquet()).rows == wanted
    assert read(frame.set_axis(times).to_parquet()).rows == wanted
