"""Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps
from pipeline.readers.formats.archives import Member
from pipeline.readers.grid import Column, Grid
from schemas.errors import InputError

_LEAST_NUMERIC_DATE = 19_000_101  # as year, month and day; epoch numbers are greater still


def is_parquet(start: bytes) -> bool:
    """A text file may also start with these letters, as in the tag PAR12."""
    return start.startswith(b"PAR1") and not start[4:5].isalnum()


def read_parquet(member: Member) -> Grid:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(member.path) as file:
            about = file.metadata
            size_caps.check_shape(member.label, about.num_rows, about.num_columns)
            size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            size_caps.check_size(f"{member.label}, unpacked,", size, size_caps.MAX_BYTES)
            table = file.read().flatten()
        kept = [
            index
            for index, field in enumerate(table.schema)
            if not pa.types.is_nested(field.type) and not _holds_row_numbers(field.name, table.column(index))
        ]
        columns = [Column(_plain(table.column(index))) for index in kept]
    except pa.ArrowException as error:
        raise InputError(
            f"{member.label}: the Parquet file is damaged or still being copied ({error}). Copy it again."
        ) from None
    names = [table.column_names[index] for index in kept]
    return Grid(member.label, "Parquet", columns, np.arange(1, table.num_rows + 1), names=names)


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
