"""From a file of any format to its tables."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from pipeline.readers import size_caps
from pipeline.readers.archives import Member, Unpacker, first_bytes
from pipeline.readers.delimited import read_delimited
from pipeline.readers.encoding import as_utf8
from pipeline.readers.grid import Column, Grid
from pipeline.readers.json_tables import is_json, read_json
from pipeline.readers.workbooks import read_workbook
from schemas.errors import InputError


def read_grids(path: Path, sheet: str | None = None, expected: Collection[str] = ()) -> list[Grid]:
    """Every table in a file. `expected` words help to tell its encoding."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file. Check the path in dmatwin.toml or in the call.")
        with TemporaryDirectory(prefix="dmatwin-") as folder:
            unpacker = Unpacker(path, Path(folder))
            return [
                replace(grid, titles=[*grid.titles, *dict.fromkeys([member.name, path.name])])
                for member in unpacker.members()
                for grid in _grids(member, unpacker, Path(folder), sheet, expected)
            ]
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. "
            "Check that it is whole and readable, and that the folder for temporary files has room."
        ) from None


def _grids(
    member: Member, unpacker: Unpacker, scratch: Path, sheet: str | None, expected: Collection[str]
) -> list[Grid]:
    start = first_bytes(member.path)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return list(read_workbook(member, unpacker, sheet))
    if start.startswith(b"PAR1") and not start[4:5].isalnum():
        return [_read_parquet(member)]
    text, encoding = as_utf8(member.path, member.label, scratch, expected)
    opening = first_bytes(text).decode("utf-8-sig", "ignore").lstrip()
    if opening.lower().startswith(("<?xml", "<html", "<!doctype", "<table")):
        raise InputError(f"{member.label} is a web page or XML. Open it in a spreadsheet and save it as xlsx or CSV.")
    if is_json(opening):
        return [read_json(text, member.label, encoding)]
    return [read_delimited(text, member.label, encoding)]


def _read_parquet(member: Member) -> Grid:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(member.path) as file:
            about = file.metadata
            size_caps.check_shape(member.label, about.num_rows, about.num_columns)
            size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            size_caps.check_size(f"{member.label}, unpacked,", size, size_caps.MAX_BYTES)
            table = file.read().flatten()
        kept = [index for index, kind in enumerate(table.schema.types) if not pa.types.is_nested(kind)]
        columns = [Column(_plain(table.column(index))) for index in kept]
    except pa.ArrowException as error:
        raise InputError(
            f"{member.label}: the Parquet file is damaged or still being copied ({error}). Copy it again."
        ) from None
    names = [table.column_names[index] for index in kept]
    return Grid(member.label, "Parquet", columns, np.arange(1, table.num_rows + 1), names=names)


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
