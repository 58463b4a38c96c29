"""Streams a query's rows as arrays, in batches that never split a meter or sensor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.lake import Lake

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Batch:
    ids: pa.Array
    subject: Ints  # each row's place in `ids`
    columns: dict[str, NDArray[Any]]


def by_subject(lake: Lake, sql: str) -> Iterator[Batch]:
    """`sql` is ordered by its first column, the subject's id, and gives no nulls."""
    with lake.con.cursor() as cursor:
        held = None
        for rows in cursor.sql(sql).to_arrow_reader(_BATCH_ROWS):
            table = pa.Table.from_batches([rows])
            table = table if held is None else pa.concat_tables([held, table])
            starts = _starts(table)
            if len(starts) > 1:
                yield _batch(table.slice(0, starts[-1]), starts[:-1])
            held = table.slice(starts[-1])
        if held is not None:
            yield _batch(held, _starts(held))


def labels(ids: pa.Array | list[str] | tuple[str, ...], places: NDArray[Any]) -> pa.DictionaryArray:
    """`ids[places]`, without copying the text."""
    return pa.DictionaryArray.from_arrays(places.astype(np.int32), pa.array(ids, pa.string()))


def instants(times_s: NDArray[Any]) -> pa.Array:
    return pa.array(times_s.astype(np.int64) * 1_000_000, pa.timestamp("us", "UTC"))


def spans_of(flags: Flags) -> tuple[Ints, Ints]:
    """The start and the end, exclusive, of each run of True."""
    edges = np.diff(flags.astype(np.int8), prepend=0, append=0)
    return np.flatnonzero(edges == 1), np.flatnonzero(edges == -1)


def expand(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The ranges `start .. start + count - 1` laid end to end: which range each item is from, and the items."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]


def cut(start_s: Ints, end_s: Ints, edges_s: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The parts of intervals between edges: the interval, the cell, and the part's start and end."""
    first = np.maximum(np.searchsorted(edges_s, start_s, "right") - 1, 0)
    past = np.minimum(np.searchsorted(edges_s, end_s), len(edges_s) - 1)
    owner, cell = expand(first, np.maximum(past - first, 0) * (end_s > start_s))
    return owner, cell, np.maximum(start_s[owner], edges_s[cell]), np.minimum(end_s[owner], edges_s[cell + 1])


def _starts(table: pa.Table) -> Ints:
    ids = table.column(0)
    changes = pc.not_equal(ids.slice(1), ids.slice(0, len(ids) - 1)).to_numpy()
    return np.append(0, np.flatnonzero(changes) + 1)


def _batch(table: pa.Table, starts: Ints) -> Batch:
    return Batch(
        table.column(0).take(starts).combine_chunks(),
        np.repeat(np.arange(len(starts)), np.diff(starts, append=len(table))),
        {name: table[name].to_numpy() for name in table.column_names[1:]},
    )
