"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps
from pipeline.readers.formats.archives import Member
from pipeline.readers.grid import Column, Grid, LongGrid
from schemas.errors import InputError

_LEAST_NUMERIC_DATE = 19_000_101  # as year, month and day; epoch numbers are greater still
_CELL_BYTES = 12  # Judgement: of a usual id or number in memory, however well the file packs it
_BUFFER_BYTES = 2**16  # for each column, so that a row group is never held whole


def is_parquet(start: bytes) -> bool:
    """A text file may also start with these letters, as in the tag PAR12."""
    return start.startswith(b"PAR1") and not start[4:5].isalnum()


def read_parquet(member: Member) -> Grid:
    with _opened(member) as file:
        size_caps.check_shape(member.label, file.metadata.num_rows, file.metadata.num_columns)
        size_caps.check_size(f"{member.label}, unpacked,", _unpacked_bytes(file), size_caps.MAX_BYTES)
        table = file.read().flatten()
        return _grid(member, table, _kept_columns(table), 0)


def long_parquet(member: Member) -> LongGrid:
    """`read_parquet` in pieces."""
    with _opened(member) as file:
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        size_caps.check_shape(member.label, 1, columns)
        load_bytes = size_caps.load_bytes(max(_unpacked_bytes(file), _CELL_BYTES * rows * columns), rows, columns)

    def pieces() -> Iterator[Grid]:
        if not rows:
            yield read_parquet(member)
            return
        piece_rows = ceil(rows / ceil(load_bytes / size_caps.PIECE_LOAD_BYTES))
        kept, before = None, 0
        with _opened(member, buffer_size=_BUFFER_BYTES, pre_buffer=False) as file:
            for batch in file.iter_batches(piece_rows):
                table = pa.Table.from_batches([batch]).flatten()
                kept = _kept_columns(table) if kept is None else kept
                grid = _grid(member, table, kept, before)
                yield replace(grid, is_start=not before, is_end=before + len(table) == rows)
                before += len(table)

    return LongGrid(load_bytes, pieces)


@contextmanager
def _opened(member: Member, **options: object) -> Iterator[Any]:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(member.path, **options) as file:
            yield file
    except pa.ArrowException as error:
        raise InputError(
            f"{member.label}: the Parquet file is damaged or still being copied ({error}). Copy it again."
        ) from None


def _unpacked_bytes(file: Any) -> int:
    return sum(file.metadata.row_group(group).total_byte_size for group in range(file.metadata.num_row_groups))


def _kept_columns(table: pa.Table) -> list[int]:
    return [
        index
        for index, field in enumerate(table.schema)
        if not pa.types.is_nested(field.type) and not _holds_row_numbers(field.name, table.column(index))
    ]


def _grid(member: Member, table: pa.Table, kept: list[int], rows_before: int) -> Grid:
    columns = [Column(_plain(table.column(index))) for index in kept]
    names = [table.column_names[index] for index in kept]
    return Grid(member.label, "Parquet", columns, np.arange(1, table.num_rows + 1) + rows_before, names=names)


def _holds_row_numbers(name: str, cells: pa.ChunkedArray) -> bool:
    """pandas stores those of a frame that was filtered or sorted. An index of times or repeated ids is data."""
    if name != "__index_level_0__" or not pa.types.is_integer(cells.type):
        return False
    return len(cells.unique()) == len(cells) and (pc.max(cells).as_py() or 0) < _LEAST_NUMERIC_DATE


def _plain(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """In one of the few types that the readers handle."""
    kind = cells.type
    if pa.types.is_timestamp(kind):
        return cells.cast(pa.timestamp("us", "UTC" if kind.tz else None), safe=False)
    if pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_date32(kind):
        return cells
    if pa.types.is_floating(kind) or (pa.types.is_decimal(kind) and kind.scale > 0):
        return cells.cast(pa.string()).cast(pa.float64())  # through text, so that 3.7 does not become 3.70000005
    try:
        return cells.cast(pa.string())
    except pa.ArrowException:  # such as a geometry
        return pa.chunked_array([pa.nulls(len(cells), pa.string())])
