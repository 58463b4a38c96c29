"""A table's cells before anything is known of their meaning. Every format is read into this."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from decimal import Decimal
from functools import cached_property
from itertools import islice, zip_longest
from typing import Any
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.readers import size_caps
from schemas.errors import InputError
from twin.arrays import Flags, Floats, Ints

NarrowInts = NDArray[np.integer[Any]]  # of any width: a number for each row of a large file is held in 32 bits

BROKEN_QUOTES = -1  # in place of a row's count of fields
ROUNDED_ID = r"^\d[.,]\d+[eE]\+\d\d$"  # 1.23457E+11, which stands for a million ids
NO_ID_WORDS = ["", "NULL", "null", "None", "NaN", "nan", "N/A", "n/a", "#N/A", "-", "\\N"]
EXACT_FLOAT = 2**53  # from here on, a float cannot hold every whole number
_BATCH_ROWS = 50_000  # converted at a time, to bound Python's own memory
_BATCH_COLUMNS = 20  # a table several times wider has as many times fewer rows in a batch
_FEWEST_BATCH_ROWS = 100  # also the first batch, which shows the width
_SPARSE_SAMPLE_ROWS = 10_000  # how far a nearly empty column is searched for a sample
_SPACES = " \t\r\n\xa0\u202f\u2009\u3000\u200b\ufeff"


class NoTableError(InputError):
    """Not the kind of table that is looked for. Other sheets or members of the file may be."""


@dataclass(frozen=True)
class Outline:
    """What a whole column is like. Each of its pieces shows this too, so that all are understood alike."""

    sample: list[str]
    texts: pa.Array  # its first different ones


@dataclass(frozen=True)
class Column:
    cells: pa.ChunkedArray  # text, or the type that Parquet gives
    stored: Floats | None = None  # cells that the file holds as numbers, so that no decimal mark is in doubt
    outline: Outline | None = None  # where the cells are a piece of a longer column

    def text(self) -> pa.ChunkedArray:
        return _trimmed(self.cells)

    def at(self, rows: Ints) -> pa.ChunkedArray:
        """The text of some rows, which are in rising order."""
        if len(rows) and rows[-1] < size_caps.HEAD_ROWS:
            return _trimmed(self.cells.slice(0, size_caps.HEAD_ROWS).take(rows))
        chosen = np.zeros(len(self.cells), bool)
        chosen[rows] = True
        return _trimmed(self.cells.filter(chosen))  # `take` would first copy the whole column into one piece

    def take(self, rows: Ints) -> "Column":
        return Column(self.cells.take(rows), None if self.stored is None else self.stored[rows])

    @cached_property
    def distinct(self) -> tuple[pa.Array, NarrowInts]:
        """The different texts, and for each row which one it has. Some of a piece's texts may be in no row of it."""
        if self.outline is not None:
            own, codes = Column(self.cells).distinct
            texts = pc.unique(pa.concat_arrays([self.outline.texts, own]))
            return texts, pc.index_in(own, texts).to_numpy()[codes]
        if not len(self.cells):
            return pa.array([], pa.string()), np.empty(0, np.int32)
        cells = self.cells.cast(pa.string()) if pa.types.is_null(self.cells.type) else self.cells
        chunks = cells.dictionary_encode(null_encoding="encode").chunks
        return _trimmed(chunks[-1].dictionary), np.concatenate([chunk.indices.to_numpy() for chunk in chunks])

    def sample(self, count: int = 60) -> list[str]:
        """Cells that are not empty, from four places along the column."""
        if self.outline is not None:
            return self.outline.sample
        size = len(self.cells)
        starts = range(0, size, max(count // 4, size // 4 + 1))
        parts = [chunk for start in starts for chunk in self.cells.slice(start, count // 4).chunks]
        found = [cell for cell in _trimmed(pa.chunked_array(parts, self.cells.type)).to_pylist() if cell]
        if not found and self.cells.null_count < size:
            text = _trimmed(self.cells.drop_null().slice(0, _SPARSE_SAMPLE_ROWS))
            found = text.filter(pc.not_equal(text, "")).slice(0, count).to_pylist()
        return found


@dataclass(frozen=True)
class Grid:
    label: str  # names the table in messages
    format: str
    columns: list[Column]
    lines: NarrowInts
    names: list[str] | None = None  # where the format keeps them apart from the rows
    separator: str | None = None
    field_counts: NarrowInts | None = None  # of each row of delimited text
    heading: list[list[str]] = field(default_factory=list, kw_only=True)  # the rows down to the header
    titles: list[str] = field(default_factory=list)  # names of the file and sheet, and text above the header
    sheet: str | None = None
    file_name: str = ""  # its own, also within an archive
    folder: str = ""  # the name of the one that the file is in
    reading: str | None = None  # register, volume or flow, where the format says which
    is_start: bool = True  # these two are false for a piece of a table that has others above it, or below it
    is_end: bool = True

    def rows(self, rows: Ints) -> list[list[str]]:
        return [list(row) for row in zip(*(column.at(rows).to_pylist() for column in self.columns), strict=True)]

    def head(self) -> list[list[str]]:
        return self.rows(np.arange(min(len(self.lines), size_caps.HEAD_ROWS)))

    def take(self, rows: Ints) -> "Grid":
        counts = None if self.field_counts is None else self.field_counts[rows]
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], field_counts=counts)

    def below(self, count: int) -> "Grid":
        """Without its first rows."""
        columns = [
            Column(column.cells.slice(count), None if column.stored is None else column.stored[count:])
            for column in self.columns
        ]
        counts = None if self.field_counts is None else self.field_counts[count:]
        return replace(self, columns=columns, lines=self.lines[count:], field_counts=counts)


@dataclass(frozen=True)
class LongGrid:
    """A table that need not fit in memory."""

    load_bytes: float  # as `size_caps.load_bytes` gives it
    pieces: Callable[[], Iterator[Grid]]  # reads it from its start, each time. There is at least one


def mask(flags: pa.Array | pa.ChunkedArray) -> Flags:
    """Arrow's flags as NumPy's, with null as False."""
    return np.array(flags.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def clean_ids(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Ids without what spreadsheets add: 2296.0, ="007" and '007."""
    odd = pc.match_substring_regex(text, r"""^[=']|[.,]0+$|[^ -~]""")
    if not pc.any(odd).as_py():
        return text
    text = pc.replace_substring_regex(text, r"""^(?:="(.*)"|'(\d+)|(\d+)[.,]00?)$""", r"\1\2\3")
    return pa.array([normalize("NFC", cell) for cell in text.to_pylist()], pa.string())


def columns_of(rows: Iterable[Sequence[Any]], label: str, typed: bool = True) -> list[Column]:
    """Columns from rows of any length. Typed rows hold numbers and dates as well as text."""
    batches: list[list[tuple[pa.Array, Floats | None]]] = []
    sizes: list[int] = []
    width = 0
    remaining = iter(rows)
    batch_rows = _FEWEST_BATCH_ROWS
    while batch := list(islice(remaining, batch_rows)):
        sizes.append(len(batch))
        width = max(width, *map(len, batch))
        batch_rows = max(_FEWEST_BATCH_ROWS, _BATCH_ROWS // max(1, width // _BATCH_COLUMNS))
        size_caps.check_shape(label, sum(sizes), width)
        batches.append(
            [_typed(cells) if typed else (pa.array(cells, pa.string()), None) for cells in zip_longest(*batch)]
        )
    columns = []
    for index in range(width):
        parts = [
            parsed[index] if index < len(parsed) else (pa.nulls(size, pa.string()), None)
            for parsed, size in zip(batches, sizes, strict=True)
        ]
        stored = None
        if any(numbers is not None for _, numbers in parts):
            stored = np.concatenate([np.full(len(text), np.nan) if part is None else part for text, part in parts])
        columns.append(Column(pa.chunked_array([text for text, _ in parts], pa.string()), stored))
    return columns


def _typed(cells: Sequence[Any]) -> tuple[pa.Array, Floats | None]:
    kinds = set(map(type, cells)) - {type(None)}
    text = cells if kinds <= {str} else [_cell_text(cell) for cell in cells]
    try:
        array = pa.array(text, pa.string())
    except UnicodeEncodeError:  # JSON can hold half a character
        array = pa.array([cell and cell.encode(errors="replace") for cell in text], pa.string())
    if not kinds & {float, Decimal}:
        return array, None
    return array, np.array([float(cell) if isinstance(cell, float | Decimal) else np.nan for cell in cells])


def _cell_text(cell: Any) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < EXACT_FLOAT:
        return str(int(cell))
    if isinstance(cell, timedelta):  # how a spreadsheet holds 24:00
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def _trimmed(cells: Any) -> Any:
    if pa.types.is_floating(cells.type):  # Arrow would write a long id or an epoch time as 1.7e+12
        whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), float(EXACT_FLOAT)))
        cells = pc.if_else(whole, cells.cast(pa.int64(), safe=False).cast(pa.string()), cells.cast(pa.string()))
    return pc.utf8_trim(cells.cast(pa.string()).fill_null(""), _SPACES)
