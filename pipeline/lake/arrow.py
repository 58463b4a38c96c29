"""Writes rows that are already in memory to Parquet, with a third of the processor time that DuckDB takes."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipeline.days import batches, day_start_s, shift
from pipeline.lake.sql import split_by_time
from schemas.tables.base import Table

_MOST_GROUP_ROWS = 200_000


def write_rows(path: Path, table: Table, pieces: Iterable[pa.Table]) -> None:
    """Each chunk becomes a row group, so that a reader can take one block of meters at a time."""
    declared = table.arrow_schema()
    # Text is handed over as codes, which spares the writer from hashing it again.
    schema = pa.schema(f.with_type(pa.dictionary(pa.int32(), f.type)) if f.type == pa.string() else f for f in declared)
    options = {"compression": "zstd", "compression_level": 1, "dictionary_pagesize_limit": 2**18, "store_schema": False}
    with pa.OSFile(str(path), "wb") as file, pq.ParquetWriter(file, schema, **options) as writer:
        for piece in pieces:
            for batch in piece.select(table.names).to_batches(_MOST_GROUP_ROWS):
                if len(batch):
                    writer.write_batch(pa.record_batch(list(map(_typed, batch.columns, declared.types)), schema))


def rows_on(rows: pa.Table, table: Table, days: Sequence[date], timezone: str) -> Iterator[pa.Table]:
    """The rows that belong to `days`."""
    runs = [(run[0], shift(run[-1], 1)) for run in batches(days, 0, {})]
    by_time = split_by_time(table)
    for batch in rows.to_batches():
        values = batch[table.split_by].cast(pa.timestamp("us", "UTC") if by_time else pa.date32())
        chosen = pa.scalar(False)
        for run in runs:
            low, past = (pa.scalar(day_start_s(d, timezone) * 10**6 if by_time else d, values.type) for d in run)
            chosen = pc.or_(chosen, pc.and_(pc.greater_equal(values, low), pc.less(values, past)))
        yield pa.Table.from_batches([batch.filter(chosen)])


def _typed(column: pa.Array, declared: pa.DataType) -> pa.Array:
    if declared == pa.string():
        # The whole dictionary would be stored, used or not.
        if pa.types.is_dictionary(column.type) and len(column.dictionary) <= len(column):
            return column.cast(pa.dictionary(pa.int32(), declared))
        return column.cast(declared).dictionary_encode()
    column = column.cast(declared)
    if declared == pa.float64() and pc.any(unknown := pc.is_nan(column)).as_py():
        return pc.if_else(unknown, None, column)
    return column
