"""Between the lake's columns and arrays: rows in batches that never split a meter or sensor, ids and instants."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pipeline.lake import Lake
from twin.arrays import Ints

_BATCH_ROWS = 250_000


@dataclass(frozen=True)
class Batch:
    ids: pa.Array
    id_index: Ints  # of each row, in `ids`
    columns: dict[str, NDArray[Any]]


def batches_by_id(lake: Lake, sql: str) -> Iterator[Batch]:
    """`sql` is ordered by its first column, a sensor or meter id, and gives no nulls."""
    held = None  # the last id's rows, which the next batch may add to
    for rows in lake.stream(sql, _BATCH_ROWS):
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
