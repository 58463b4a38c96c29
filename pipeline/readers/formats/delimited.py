"""CSV and other delimited text. Arrow reads regular text quickly, and the rest is read row by row."""

import csv
import re
from array import array
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv

from pipeline.readers import size_caps
from pipeline.readers.formats.encoding import blocks, check_line_length
from pipeline.readers.formats.spaced import is_spaced, read_spaced
from pipeline.readers.grid import BROKEN_QUOTES, Column, Grid, NarrowInts, columns_of

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_MAX_RAGGED_ROWS = 2000  # more than these are quicker read row by row
_SAMPLE_BYTES = 2**20  # the separator and the width are judged from the start of the file
_SEPARATOR_LINES = 20  # from each end of the sample, as its start may be all titles
_SEPARATOR_LINE_LENGTH = 2000  # characters of each such line
_MAX_CELL_LINES = 50  # Judgement: a quote that stays open for longer is a stray one
_NUMBER = re.compile(r"[-+]?[\d. ']*\d,\d+|[-+]?\d{1,3}(,\d{3})+(\.\d+)?")
_Cells = tuple[list[Column], NarrowInts, NarrowInts]  # columns, lines and field counts


def read_delimited(path: Path, label: str, encoding: str) -> Grid:
    """`path` is UTF-8."""
    check_line_length(path, label)
    with path.open(encoding="utf-8-sig") as stream:
        sample = list(islice(stream.readlines(_SAMPLE_BYTES), size_caps.HEAD_ROWS))
    if is_spaced(sample):
        return read_spaced(path, label, encoding, sample)
    separator = _separator(sample)
    counts = [len(row) for _, row, _ in _records(sample, separator)]
    usual = Counter(count for count in reversed(counts) if count > 1).most_common(1)
    width = max(counts, default=0)
    size_caps.check_shape(label, 1, width)
    cells = None
    has_space_before_quotes = any(f'{separator} "' in line for line in sample)  # Arrow would keep those quotes
    if usual and not has_space_before_quotes:
        cells = _read_with_arrow(path, label, separator, usual[0][0], width, regular=len(set(counts) - {0}) == 1)
    columns, lines, field_counts = cells or _read_by_row(path, label, separator, width)
    form = f"{encoding} text separated by {SEPARATORS[separator]}"
    return Grid(label, form, columns, lines, separator=separator, field_counts=field_counts)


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


def _read_by_row(path: Path, label: str, separator: str, width: int) -> _Cells:
    lines, field_counts = array("i"), array("i")

    def rows(stream: Iterable[str]) -> Iterator[list[str | None]]:
        for line, row, count in _records(stream, separator):
            lines.append(line)
            field_counts.append(count)
            yield [cell or None for cell in _folded(row, width, separator)]

    with path.open(encoding="utf-8-sig") as stream:
        columns = columns_of(rows(stream), label, typed=False)
    return columns, np.array(lines, np.int32), np.array(field_counts, np.int32)


def _records(stream: Iterable[str], separator: str) -> Iterator[tuple[int, list[str], int]]:
    """Each row's first line, cells and count of fields. A stray quote costs its own line and no other."""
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
