"""CSV and other delimited text. Arrow reads regular text quickly, and the rest is read row by row."""

import csv
import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from io import BytesIO, TextIOWrapper
from itertools import islice
from math import ceil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pipeline.readers import size_caps
from pipeline.readers.formats.encoding import blocks, check_line_length
from pipeline.readers.formats.spaced import is_spaced, read_spaced
from pipeline.readers.grid import BROKEN_QUOTES, Column, Grid, LongGrid, NarrowInts, columns_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_MAX_RAGGED_ROWS = 2000  # more than these are quicker read row by row
_SAMPLE_BYTES = 2**20  # the separator and the width are judged from the start of the file
_SEPARATOR_LINES = 20  # from each end of the sample, as its start may be all titles
_SEPARATOR_LINE_LENGTH = 2000  # characters of each such line
_MAX_CELL_LINES = 50  # Judgement: a quote that stays open for longer is a stray one
_NUMBER = re.compile(r"[-+]?[\d. ']*\d,\d+|[-+]?\d{1,3}(,\d{3})+(\.\d+)?")
_Cells = tuple[list[Column], NarrowInts, NarrowInts]  # columns, lines and field counts
_Record = tuple[int, list[str], int]  # a row's first line, cells and count of fields


@dataclass(frozen=True)
class _Form:
    """How a file is written, as its first lines show."""

    sample: list[str]
    separator: str  # a space where there is no other
    counts: list[int]  # of the fields in each row of the sample
    label: str
    encoding: str

    @property
    def width(self) -> int:
        return max(self.counts, default=0)

    def grid(self, cells: _Cells) -> Grid:
        columns, lines, field_counts = cells
        form = f"{self.encoding} text separated by {SEPARATORS[self.separator]}"
        return Grid(self.label, form, columns, lines, separator=self.separator, field_counts=field_counts)


def read_delimited(path: Path, label: str, encoding: str) -> Grid:
    """`path` is UTF-8."""
    check_line_length(path, label)
    form = _form_of(path, label, encoding)
    if grid := _read_by_line(path, form):
        return grid
    with path.open(encoding="utf-8-sig") as stream:
        return form.grid(_read_by_row(_records(stream, form.separator), form))


def long_delimited(path: Path, label: str, encoding: str, scratch: Path) -> LongGrid:
    """`read_delimited` in pieces."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        stream.seek(max(0, size - _SAMPLE_BYTES) // 2)
        middle = stream.read(_SAMPLE_BYTES)
    # Its separator is not known yet, so it is taken to be the commonest. Spaces count only where there is no other.
    rows = max(middle.count(b"\n"), middle.count(b"\r"), 1)
    separators = max(middle.count(one.encode()) for one in SEPARATORS) or len(middle.split())
    load_ratio = size_caps.load_bytes(len(middle), rows, round(separators / rows) + 1) / max(len(middle), 1)

    def pieces() -> Iterator[Grid]:
        check_line_length(path, label)
        count = max(1, ceil(size * load_ratio / size_caps.PIECE_LOAD_BYTES))
        yield from _pieces(path, _form_of(path, label, encoding), count, scratch / "piece")

    return LongGrid(size * load_ratio, pieces)


def _pieces(path: Path, form: _Form, count: int, piece: Path) -> Iterator[Grid]:
    """About `count` of one size. Each is copied to the file `piece`. None ends within a cell of several lines."""
    size, start, lines_before = path.stat().st_size, 0, 0
    for pieces_left in range(count, 0, -1):
        text = _whole_lines(path, start, (size - start) // pieces_left)
        is_end = start + len(text) >= size
        piece.write_bytes(text)
        if grid := _read_by_line(piece, form):
            taken_lines, taken_bytes = len(grid.lines), len(text)
        else:
            grid, taken_lines, taken_bytes = _read_whole_records(text, form, is_end)
        del text
        lines = grid.lines.astype(np.int64) + lines_before
        yield replace(grid, lines=lines, is_start=start == 0, is_end=is_end)
        if is_end:
            return
        start, lines_before = start + taken_bytes, lines_before + taken_lines


def _whole_lines(path: Path, start: int, size_bytes: int) -> bytes:
    """That many bytes from `start`, and then enough lines to hold a header and its titles, or several long cells."""
    with path.open("rb") as stream:
        stream.seek(start)
        text = stream.read(size_bytes)
        # Latin-1 gives a character for each byte, and the reader knows all three ends of a line.
        rest = TextIOWrapper(stream, "latin-1", newline="")
        is_short = len(list(islice(re.finditer(rb"\r\n?|\n", text), size_caps.HEAD_ROWS))) < size_caps.HEAD_ROWS
        return text + "".join(islice(rest, size_caps.HEAD_ROWS if is_short else 1)).encode("latin-1")


def _read_whole_records(text: bytes, form: _Form, is_end: bool) -> tuple[Grid, int, int]:
    """The rows, and their lines and bytes. A row among the last lines may run on, so it is left for the next piece."""
    lines = text.splitlines(keepends=True)
    taken = len(lines)

    def whole_records() -> Iterator[_Record]:
        nonlocal taken
        for record in _records(TextIOWrapper(BytesIO(text), "utf-8-sig"), form.separator):
            if not is_end and record[0] > len(lines) - _MAX_CELL_LINES:
                taken = record[0] - 1
                return
            yield record

    grid = form.grid(_read_by_row(whole_records(), form))
    return grid, taken, sum(map(len, lines[:taken]))


def _form_of(path: Path, label: str, encoding: str) -> _Form:
    with path.open(encoding="utf-8-sig") as stream:
        sample = list(islice(stream.readlines(_SAMPLE_BYTES), size_caps.HEAD_ROWS))
    if is_spaced(sample):
        return _Form(sample, " ", [], label, encoding)
    separator = _separator(sample)
    form = _Form(sample, separator, [len(row) for _, row, _ in _records(sample, separator)], label, encoding)
    size_caps.check_shape(label, 1, form.width)
    return form


def _read_by_line(path: Path, form: _Form) -> Grid | None:
    """A row for each line. None if the text must be read row by row."""
    if form.separator == " ":
        return read_spaced(path, form.label, form.encoding, form.sample)
    usual = Counter(count for count in reversed(form.counts) if count > 1).most_common(1)
    has_space_before_quotes = any(f'{form.separator} "' in line for line in form.sample)  # Arrow would keep them
    if not usual or has_space_before_quotes:
        return None
    regular = len(set(form.counts) - {0}) == 1
    cells = _read_with_arrow(path, form.label, form.separator, usual[0][0], form.width, regular)
    return form.grid(cells) if cells else None


def _separator(sample: list[str]) -> str:
    """The one that leaves most of the text in cells that hold no other."""
    if sample and (declared := re.fullmatch(r'"?sep=([\t;|,])"?\s*', sample[0], re.IGNORECASE)):
        return declared[1]
    ends = sample[:_SEPARATOR_LINES] + sample[_SEPARATOR_LINES:][-_SEPARATOR_LINES:]
    lines = [re.sub(r'"[^"]*"', "q", line[:_SEPARATOR_LINE_LENGTH]) for line in ends]  # quoted text shows nothing

    def clean_length(separator: str) -> int:
        cells = [cell.strip() for line in lines if separator in line for cell in line.split(separator)]
        return sum(len(cell) + 1 for cell in cells if not re.search(r"[\t;|]|,\S", cell) or _NUMBER.fullmatch(cell))

    present = [separator for separator in SEPARATORS if any(separator in line for line in lines)]
    return max(present, key=clean_length) if len(present) > 1 else (present or [","])[0]


def _read_with_arrow(path: Path, label: str, separator: str, usual: int, width: int, regular: bool) -> _Cells | None:
    """`usual` is the commonest count of fields, and `regular` says that all of the sample has it.

    Rows with another count are ragged: they are parsed apart and put back. None if the file must be read row by row.
    """
    ragged: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip" if len(ragged) <= _MAX_RAGGED_ROWS else "error"

    names = [str(index) for index in range(usual)]
    try:
        with pa.OSFile(str(path)) as stream:  # given a path, Arrow would unpack it by its name
            table = arrow_csv.read_csv(
                stream,
                # Threads do not tell the number of a ragged row.
                arrow_csv.ReadOptions(column_names=names, use_threads=regular, block_size=2 * size_caps.MAX_LINE_BYTES),
                arrow_csv.ParseOptions(
                    delimiter=separator, ignore_empty_lines=False, invalid_row_handler=None if regular else set_aside
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
    except pa.ArrowInvalid:
        return _read_with_arrow(path, label, separator, usual, width, regular=False) if regular else None
    size = table.num_rows + len(ragged)
    size_caps.check_shape(label, size, width)
    if any(b'"' in block for block in blocks(path)) and not _quotes_are_plain(path, size):
        return None
    field_counts = np.full(size, usual, np.int32)
    columns = table.columns
    if ragged:
        records = [next(_records([text], separator), (0, [], 0)) for text in ragged.values()]
        field_counts[list(ragged)] = [count for _, _, count in records]
        rows = [_folded(row, width, separator) for _, row, _ in records]
        columns += [pa.chunked_array([pa.nulls(table.num_rows, pa.string())])] * (max(map(len, rows)) - usual)
        columns = [
            _inserted(column, list(ragged), [(row[index] or None) if index < len(row) else None for row in rows])
            for index, column in enumerate(columns)
        ]
    return [Column(column) for column in columns], np.arange(1, size + 1, dtype=np.int32), field_counts


def _quotes_are_plain(path: Path, rows: int) -> bool:
    """Whether each line gave one row, and no quote was left open."""
    ends = quotes = 0
    last = b"\n"
    for block in blocks(path):
        ends += block.count(b"\n") - (last == b"\r" and block[:1] == b"\n")
        if b"\r" in block:
            ends += block.count(b"\r") - block.count(b"\r\n")
        quotes += block.count(b'"')
        last = block[-1:]
    return ends + (last not in b"\r\n") == rows and quotes % 2 == 0


def _inserted(column: pa.ChunkedArray, places: list[int], cells: list[str | None]) -> pa.ChunkedArray:
    """The column with `cells` put in, so that they end up at the rows `places`."""
    extra = pa.array(cells, pa.string())
    chunks, start = [], 0
    for number, place in enumerate(places):
        chunks += [*column.slice(start, place - number - start).chunks, extra.slice(number, 1)]
        start = place - number
    return pa.chunked_array(chunks + column.slice(start).chunks, pa.string())


def _folded(row: list[str], width: int, separator: str) -> list[str]:
    """A row's fields past the table's width are kept in one cell."""
    return row if len(row) <= width else [*row[:width], separator.join(row[width:]).rstrip(separator + " ")]


def _read_by_row(records: Iterable[_Record], form: _Form) -> _Cells:
    lines, field_counts = array("i"), array("i")

    def rows() -> Iterator[list[str | None]]:
        for line, row, count in records:
            lines.append(line)
            field_counts.append(count)
            yield [cell or None for cell in _folded(row, form.width, form.separator)]

    columns = columns_of(rows(), form.label, typed=False)
    return columns, np.array(lines, np.int32), np.array(field_counts, np.int32)


def _records(stream: Iterable[str], separator: str) -> Iterator[_Record]:
    """A stray quote costs its own line and no other."""
    numbered = enumerate(stream, 1)
    ahead: deque[tuple[int, str]] = deque()
    while item := (ahead.popleft() if ahead else next(numbered, None)):
        number, line = item
        if '"' not in line:
            cells = line.rstrip("\n").split(separator) if line.strip("\n") else []
            yield number, cells, len(cells)
            continue
        ahead.extend(islice(numbered, _MAX_CELL_LINES - len(ahead)))
        following = (text for _, text in ahead)
        reader = csv.reader(_lines(line, following, separator), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
        except csv.Error:
            cells = []
        # Two stray quotes would pass for one cell, with whole rows inside it.
        swallowed = reader.line_num > 1 and any(
            "\n" in cell and cell.count(separator) >= max(2, len(cells) - 1) * cell.count("\n") for cell in cells
        )
        if not cells or (swallowed and line.count(separator) >= len(cells) - 1):
            yield number, [line.rstrip("\n")], BROKEN_QUOTES
            continue
        for _ in range(reader.line_num - 1):
            ahead.popleft()
        yield number, cells, len(cells)


def _lines(first: str, following: Iterable[str], separator: str) -> Iterator[str]:
    yield re.sub(f'" +(?=[{separator}\n]|$)', '"', first) if '" ' in first else first
    yield from following
