"""The two temporary tables that every reader leaves."""

from collections.abc import Iterator
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps
from pipeline.readers.notation.timestamps import NO_TIME
from pipeline.readers.rows.pieces import Pieces, Rows
from twin.arrays import Ints

_TIME = pa.timestamp("us", "UTC")
_BATCH_ROWS = 2**18
_MOST_UNSORTED_ROWS = 100_000  # so few stay in the file's order
_ROW_BITS = 32
_LARGE_FILE_MEMORY = "900MB"  # DuckDB spills beyond it, which leaves room within 2 GB for a piece and the libraries
_READINGS = pa.schema({"id": pa.string(), "time": _TIME, "value": pa.float64(), "line": pa.int64()})
_REJECTED = pa.schema(
    {"id": pa.string(), "time": _TIME, "line": pa.int64(), "reason": pa.string(), "text": pa.string()}
)


def write_tables(con: duckdb.DuckDBPyConnection, pieces: Pieces) -> None:
    """`readings` has the further column `stated_span_s` if the file says how long its values cover.

    A file in pieces would fill whatever memory `con` may take, so that is lowered for the rest of its life.
    """
    if pieces.only is None:
        con.execute(f"SET memory_limit = '{_LARGE_FILE_MEMORY}'")
    for number, rows in enumerate(pieces):
        if pieces.has_spans and rows.spans_s is None:
            rows = replace(rows, spans_s=np.full(len(rows.values), np.nan))
        create_table(con, "readings", readings_of(rows), append=number > 0)
        create_table(con, "rejected", rejected_of(rows), append=number > 0)


def is_in_order_of_id(pieces: Pieces) -> bool:
    """Whether `write_tables` leaves `readings` so."""
    return pieces.only is not None and pieces.row_count > _MOST_UNSORTED_ROWS


def readings_of(rows: Rows) -> pa.RecordBatchReader:
    schema = _READINGS if rows.spans_s is None else _READINGS.append(pa.field("stated_span_s", pa.float64()))
    return pa.RecordBatchReader.from_batches(schema, _batches(rows, schema))


def rejected_of(rows: Rows) -> pa.Table:
    rejected = [_REJECTED.empty_table()]
    for fault in rows.faults:
        ids, micros = rows.ids[fault.rows], rows.micros[fault.rows]
        unsure = fault.reason == "malformed_row"  # its cells may have shifted
        columns = [
            rows.names.take(pa.array(ids, mask=(ids < 0) | unsure)),
            pa.array(micros, _TIME, mask=(micros == NO_TIME) | unsure),
            rows.lines[fault.rows],
            pa.repeat(fault.reason, len(ids)),
            pc.utf8_slice_codeunits(fault.text, 0, size_caps.MAX_QUOTED_LENGTH),
        ]
        rejected.append(pa.table(columns, _REJECTED.names).cast(_REJECTED))
    return pa.concat_tables(rejected).sort_by("line")


def _batches(rows: Rows, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """A few at a time, as ids written out are larger than all the rest."""
    order = _in_order_of_id(rows, np.flatnonzero(~np.isnan(rows.values)))
    for start in range(0, len(order), _BATCH_ROWS):
        good = order[start : start + _BATCH_ROWS]
        columns = [rows.names.take(rows.ids[good]), rows.micros[good], rows.values[good], rows.lines[good]]
        columns += [] if rows.spans_s is None else [rows.spans_s[good]]
        yield pa.record_batch(columns, schema.names).cast(schema)


def _in_order_of_id(rows: Rows, chosen: Ints) -> Ints:
    """The lake keeps reads by meter. Sorting them here, where ids are numbers, takes a quarter of DuckDB's time."""
    if len(rows.values) > _MOST_UNSORTED_ROWS:
        rank = np.argsort(pc.sort_indices(rows.names).to_numpy()) << _ROW_BITS
        chosen |= rank[rows.ids[chosen]]  # one number for an id and a row sorts far quicker than two
        chosen.sort()
        chosen &= 2**_ROW_BITS - 1
    return chosen


def create_table(
    con: duckdb.DuckDBPyConnection, name: str, rows: pa.Table | pa.RecordBatchReader, *, append: bool = False
) -> None:
    """With `append`, the rows join those that the table has."""
    con.register("reader_rows", rows)
    try:
        statement = f"INSERT INTO {name}" if append else f"CREATE OR REPLACE TEMP TABLE {name} AS"
        con.execute(f"{statement} FROM reader_rows")
    finally:
        con.unregister("reader_rows")
