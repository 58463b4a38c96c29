"""Files that are read in pieces. The limits are lowered, so that a few thousand rows make many pieces."""

import gzip
import io
import tracemalloc
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from pipeline.ingest.intervals import add_spans
from pipeline.readers import size_caps
from pipeline.readers.formats import delimited
from pipeline.readers.readings import read_rows
from pipeline.readers.rows import temp_tables
from schemas.errors import InputError
from schemas.settings.source import Source

MADRID = "Europe/Madrid"
HEADER = "meter_id,time,reading"
VOLUMES = {"reading": "volume"}


def lower_limits(monkeypatch, piece_bytes=25_000):
    monkeypatch.setattr(size_caps, "WHOLE_LOAD_BYTES", 0)
    monkeypatch.setattr(size_caps, "PIECE_LOAD_BYTES", piece_bytes)
    monkeypatch.setattr(size_caps, "BLOCK_ROWS", 500)


def hourly(row, hours=60, meters=20, start=datetime(2025, 3, 10)):
    """`row` gives a line from a meter's number, a time and the count of hours so far."""
    return [row(meter, start + timedelta(hours=hour), hour) for hour in range(hours) for meter in range(meters)]


def plain(meter, time, hour):
    return f"M{meter},{time:%Y-%m-%d %H:%M},{hour + meter}.5"


def text(lines, header=HEADER, end="\n"):
    return end.join([header, *lines, ""])


def untidy(seed):
    """Titles, a footer, and every kind of bad row, with cells of several lines wherever a piece may end."""
    rng = np.random.default_rng(seed)
    forms = [
        "{},",
        '{},"two\nlines"',
        '{},"open',
        "{},x,1,2",
        "",
        "M1,never,4,",
        ",2025-03-10 00:00,4,",
        "M1,2025",
        "Note",
    ]
    chosen = rng.choice(len(forms), 1200, p=[0.6 + 0.33 * (seed % 2), 0.33 * (1 - seed % 2), *[0.01] * 7])
    lines = [forms[form].format(line) for form, line in zip(chosen, hourly(plain), strict=True)]
    return "Export of reads\n\n" + text([*lines, "Total,,99,"], HEADER + ",remark")


def autumn(meter, time, hour):
    local = time.replace(tzinfo=UTC).astimezone(ZoneInfo(MADRID))
    return f"M{meter},{local:%Y-%m-%d %H:%M},{hour}"


def zipped(*members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for number, member in enumerate(members):
            archive.writestr(f"{number}.csv", member)
    return packed.getvalue()


def with_totals():
    days = [f"M{meter},2025-03-{day} 00:00,{48 + 9 * (meter == 7)},day" for day in (10, 11) for meter in range(20)]
    return text(hourly(lambda m, t, _: f"M{m},{t:%Y-%m-%d %H:%M},2,hour") + days, "meter_id,time,volume,period")


FRAME = pd.read_csv(io.StringIO(text(hourly(plain))))
LATE_PROOF = hourly(lambda m, t, h: f"M{m};{t:%Y-%m-%d %H:%M};{1 + h}.{100 + m}{',5' * (h > 55)}")
FILES = {
    **{f"untidy {seed}": (untidy(seed), {}) for seed in range(4)},
    "Windows": (text(hourly(plain), end="\r\n").encode("utf-16"), {}),
    "old Mac": (text(hourly(plain), end="\r"), {}),
    "spaces": (text(hourly(plain)).replace(",", "  "), {}),
    "gzip": (gzip.compress(text(hourly(plain)).encode()), {}),
    "zip": (zipped(text(hourly(plain)), "Read me", text(hourly(plain, start=datetime(2025, 4, 1)))), {}),
    "Parquet": (FRAME.set_axis(FRAME.index * 2 % 2399).to_parquet(row_group_size=500), {}),
    "only the last day shows the order": (text(hourly(lambda m, t, h: f"M{m},{t:%m/%d/%Y %H:%M},{h}", 75)), {}),
    "only the last rows show the mark": (text(LATE_PROOF, "meter_id;time;reading"), {"unit": "L"}),
    "only the first rows show what the flags mean": (
        text(hourly(lambda m, t, h: f"{plain(m, t, h)},{192 * (h < 5)}"), HEADER + ",quality"),
        {},
    ),
    "no reading for a long while": (text(hourly(lambda m, t, h: plain(m, t, h) + " m" * (h < 40))), {}),
    "the repeated hour": (text(hourly(autumn, 8, 150, datetime(2025, 10, 25, 21))), {}),
    "no summer time": (text(hourly(plain, start=datetime(2025, 3, 29, 20))), {}),
    "totals at the end": (with_totals(), VOLUMES),
    "where": (
        text(hourly(lambda m, t, h: f"{plain(m, t, h)},{'AB'[h > 30]}"), HEADER + ",zone"),
        {"where": {"zone": "B"}},
    ),
    "wide": (text(hourly(lambda _, t, h: f"{t:%Y-%m-%d %H:%M},{h}.5,,{h}", 900, 1), "time,M1,M2,M3"), {}),
    "a column for each date": (
        text([f"M{m},{m},{m + 1},{m + 2}" for m in range(900)], "meter,2025-03-01,2025-03-02,2025-03-03"),
        {},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_pieces_give_what_the_whole_file_does(read, monkeypatch, name):
    content, keys = FILES[name]
    whole = read(content, zone=MADRID, **keys)
    lower_limits(monkeypatch)
    assert whole.rows
    assert vars(read(content, zone=MADRID, **keys)) == vars(whole)


def test_lines_and_times_are_those_of_the_file(read, monkeypatch):
    lower_limits(monkeypatch)
    lines = hourly(autumn, 8, 150, datetime(2025, 10, 25, 21))
    lines[1100] = "M50,never,7"
    found = read(text(lines), zone=MADRID)
    assert found.rejected == [("M50", None, 1102, "bad_time", "never")]
    assert found.lines == [line for line in range(2, 1202) if line != 1102]
    hours = (pd.to_datetime(found.times) - datetime(2025, 10, 25, 21)) / timedelta(hours=1)
    assert hours.tolist() == found.values


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (lambda m, t, h: f"M{m},{t:{'%d/%m' if h < 30 else '%m/%d'}/%Y %H:%M},{h}", "line 602.*is not day first"),
        (lambda m, t, h: plain(m, t, h) + " m3", "line 2.*is not a number, nor is any other cell"),
    ],
)
def test_a_refusal_is_of_the_whole_file(read, monkeypatch, row, message):
    lower_limits(monkeypatch)
    with pytest.raises(InputError, match=message):
        read(text(hourly(row, 59, start=datetime(2025, 3, 20))))


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_the_size_cap_holds_for_json_and_not_for_text(read, monkeypatch, packed):
    lower_limits(monkeypatch)
    monkeypatch.setattr(size_caps, "MAX_BYTES", 20_000)
    assert len(read(packed(text(hourly(plain)).encode())).rows) == 1200
    with pytest.raises(InputError, match="the size cap"):
        read(packed(FRAME.to_json(orient="records", lines=True).encode()))


def test_intervals_by_blocks_of_meters_take_the_step_of_the_whole_file(con, monkeypatch):
    lower_limits(monkeypatch)
    con.execute("""CREATE OR REPLACE TEMP TABLE readings AS
        SELECT if(n < 1200, 'A' || n % 7, 'B' || n) AS id, to_timestamp(1741000000 + n // 7 * 900) AS time,
            1.0 AS value, n AS line FROM range(2500) AS numbers(n)""")
    add_spans(con, "a.csv", Source(files="*", kind="amr", reading="volume", unit="L"), "UTC", None)
    assert con.execute("SELECT span_s, count(DISTINCT line), count(*) FROM readings GROUP BY 1").fetchall() == [
        (900, 2500, 2500)
    ]


def test_many_readings_are_left_in_the_order_of_their_ids(read, con, monkeypatch):
    content = text(hourly(plain))
    in_file_order = read(content)
    monkeypatch.setattr(temp_tables, "_MOST_UNSORTED_ROWS", 30)
    assert vars(read(content)) == vars(in_file_order)
    rows = con.execute("SELECT id, line FROM readings").fetchall()
    assert rows == sorted(rows) != sorted(rows, key=lambda row: row[1])


def test_memory_stays_flat_as_the_file_grows(monkeypatch, tmp_path):
    lower_limits(monkeypatch, piece_bytes=200_000)
    source, path = Source(files="*", kind="amr", reading="register", unit="m3"), tmp_path / "reads.csv"

    def peak_bytes(hours):
        path.write_text(text(hourly(plain, hours, 300, datetime(2025, 5, 1))))
        tracemalloc.start()  # it sees NumPy's arrays, which hold the rows
        try:
            assert read_rows(path, source, MADRID, [], tuple)[0].row_count == hours * 300
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(size_caps, "MAX_LINE_BYTES", 2**14)  # the text is scanned in blocks of this size
    monkeypatch.setattr(delimited, "_SAMPLE_BYTES", 2**14)
    assert peak_bytes(80) < 1.3 * peak_bytes(20)
