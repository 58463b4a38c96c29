"""Reads the tables of meters as arrays, one block of meters at a time, so that memory is bounded and cores share it.

These tables are stored in the order of their ids, so a block takes only a few row groups of each file. That is for
speed alone: any order gives the same rows.
"""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pipeline.ingest.register import registered_meters
from pipeline.lake import Lake
from pipeline.lake.columns import instants, labels
from schemas.errors import LakeError
from schemas.tables import TABLES
from twin.arrays import Flags, Ints
from twin.quality.meters.reads import ML_PER_M3, NEVER_S, UNKNOWN, ordering
from twin.quality.rows import Rows

_ROWS_AT_ONCE = 750_000
_METERS_AT_ONCE = 30_000
_TEXTS = ("meter_id", "category", "origin")


@dataclass(frozen=True)
class Meters:
    """Meters that have reads or are in the register, in the order of their ids."""

    ids: pa.Array
    category: Ints  # an index into `categories`
    registered: Flags
    installed_s: Ints
    removed_s: Ints
    categories: list[str]
    first: int = 0  # in a block, the index of its first meter among all

    def __len__(self) -> int:
        return len(self.ids)

    def blocks(self, rows: int) -> list["Meters"]:
        """Parts small enough to hold their share of `rows`."""
        size = self.block_size(rows)
        return [self._part(slice(n, n + size)) for n in range(0, len(self), size)]

    def block_size(self, rows: int) -> int:
        return min(max(len(self) * _ROWS_AT_ONCE // max(rows, 1), 1), _METERS_AT_ONCE)

    def table_of(self, rows: Rows, replaced: Mapping[str, pa.Array] | None = None) -> pa.Table:
        """`rows` as the lake stores them, with `meter_id` for `meter` and `time` for `time_s`."""
        columns = rows.columns()
        keys = {"meter_id": labels(self.ids, columns.pop("meter"))}
        if "time_s" in columns:
            keys["time"] = instants(columns.pop("time_s"))
        return pa.table({**keys, **columns, **(replaced or {})})

    def _part(self, own: slice) -> "Meters":
        arrays = {name: value[own] for name, value in vars(self).items() if name not in ("categories", "first")}
        return replace(self, **arrays, first=own.start)


def load_meters(lake: Lake) -> Meters:
    """A meter with several rows is in service from the start of its first to the end of its last."""
    rows = lake.arrow(f"""
        SELECT meter_id, coalesce(category, '') AS category, register.meter_id NOT NULL AS registered,
            greatest(epoch(installed::TIMESTAMPTZ)::BIGINT, 0) AS installed_s,
            least(epoch((removed + 1)::TIMESTAMPTZ)::BIGINT, {NEVER_S}) AS removed_s
        FROM {registered_meters(lake)} AS register
        FULL JOIN (SELECT meter_id FROM {lake.table("meter_ids")} WHERE category = '') USING (meter_id)
        ORDER BY meter_id""")
    categories = sorted(pc.unique(rows["category"]).to_pylist())
    return Meters(
        rows["meter_id"].combine_chunks(),
        pc.index_in(rows["category"], pa.array(categories, pa.string())).to_numpy().astype(np.int64),
        rows["registered"].to_numpy(),
        rows["installed_s"].to_numpy(),
        rows["removed_s"].to_numpy(),
        categories,
    )


class MeterRows:
    """Files of the table `name`. `words` lists the values of each other column of text, which is read as indices."""

    def __init__(
        self, name: str, paths: Sequence[Path], columns: Sequence[str], words: Mapping[str, Sequence[str]] | None = None
    ) -> None:
        self._empty = TABLES[name].arrow_schema().empty_table().select(["meter_id", *columns])
        self._words = {column: pa.array(values, pa.string()) for column, values in (words or {}).items()}
        self._files = [_File(path) for path in paths]
        self.rows = sum(file.metadata.num_rows for file in self._files)

    def read(self, ids: pa.Array, within_s: tuple[int, int] | None = None) -> dict[str, NDArray[Any]]:
        """The rows of the sorted `ids`, with their indices as `meter`. `within_s` also puts them in order of time.

        Times are `time_s`, days are numbers, volumes and registers are in mL, and null is NaN or UNKNOWN. These are
        the names and units of the types in `twin.quality.meters`, so that `Reads(**rows.read(ids))` builds one.
        """
        names, holds_any = self._empty.column_names, cache(partial(_holds_any, ids))
        groups = [group for file in self._files for group in file.read(holds_any, names)] or [self._empty]
        meter = _indices([group["meter_id"] for group in groups], ids)
        arrays = {"meter": meter} | dict(self._array(name, [group[name] for group in groups]) for name in names[1:])
        if within_s is None:
            return _chosen_rows(arrays, meter >= 0)
        time_s = arrays["time_s"]
        chosen = np.flatnonzero((meter >= 0) & (time_s >= within_s[0]) & (time_s <= within_s[1]))
        return _chosen_rows(arrays, chosen[np.argsort(ordering(meter, time_s)[chosen], kind="stable")])

    def _array(self, name: str, parts: list[pa.ChunkedArray]) -> tuple[str, NDArray[Any]]:
        if name in self._words:
            return name, _indices(parts, self._words[name])
        column = pa.chunked_array([chunk for part in parts for chunk in part.chunks], parts[0].type)
        if name == "time":
            return "time_s", column.cast(pa.int64()).to_numpy() // 1_000_000
        if name in ("value_m3", "volume_m3"):  # whole numbers add up the same in any order
            return name.replace("m3", "ml"), np.rint(column.to_numpy() * ML_PER_M3).astype(np.int64)
        if name == "day":
            return name, column.cast(pa.int32()).to_numpy().astype(np.int64)
        return name, (column.fill_null(UNKNOWN) if column.type == pa.int64() else column).to_numpy()


class _File:
    """A Parquet file, with the range of ids in each row group and whether its texts are stored as codes."""

    def __init__(self, path: Path) -> None:
        self._path = str(path)
        try:
            with pa.OSFile(self._path) as file:
                self.metadata = pq.read_metadata(file)
        except (OSError, pa.ArrowInvalid):
            raise LakeError(f"{path} is missing or damaged. Restore the lake from a backup, and run again.") from None
        self._groups: list[tuple[bytes, bytes, bool]] = []
        for n in range(self.metadata.num_row_groups):
            group = self.metadata.row_group(n)
            ids, *others = map(group.column, range(group.num_columns))
            known = ids.statistics is not None and ids.statistics.has_min_max
            low, high = (ids.statistics.min_raw, ids.statistics.max_raw) if known else (b"", b"\xff")
            coded = all(text.has_dictionary_page for text in (ids, *others) if text.path_in_schema in _TEXTS)
            self._groups.append((low, high, coded))

    def read(self, is_wanted: Callable[[bytes, bytes], bool], columns: list[str]) -> list[pa.Table]:
        """The row groups that are wanted, judging by their first and last id."""
        tables, texts = [], [name for name in columns if name in _TEXTS]
        for coded in (True, False):
            chosen = [
                n
                for n, (first_id, last_id, is_coded) in enumerate(self._groups)
                if is_coded == coded and is_wanted(first_id, last_id)
            ]
            if chosen:
                with pa.OSFile(self._path) as file:
                    parquet = pq.ParquetFile(file, metadata=self.metadata, read_dictionary=texts * coded)
                    tables += [parquet.read_row_group(n, columns, use_threads=False) for n in chosen]
        return tables


def _holds_any(ids: pa.Array, low: bytes, high: bytes) -> bool:
    """Whether one of the sorted `ids` lies from `low` to `high`."""
    n = bisect_left(ids, low, key=lambda one: one.as_py().encode())
    return n < len(ids) and bool(ids[n].as_py().encode() <= high)


def _chosen_rows(columns: dict[str, NDArray[Any]], rows: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {name: values[rows] for name, values in columns.items()}


def _indices(columns: list[pa.ChunkedArray], values: pa.Array) -> Ints:
    """The index of each text among `values`, or -1. Where texts are stored as codes, each is looked up once."""
    chunks = [chunk for column in columns for chunk in column.chunks]
    texts = [chunk.dictionary if pa.types.is_dictionary(chunk.type) else chunk for chunk in chunks]
    found = pc.index_in(pa.chunked_array(texts, pa.string()), values).fill_null(-1).to_numpy().astype(np.int64)
    parts = np.split(found, np.cumsum([len(text) for text in texts], dtype=np.int64))
    indices = (
        part if text is chunk else part[chunk.indices.to_numpy()]
        for chunk, text, part in zip(chunks, texts, parts, strict=False)
    )
    return np.concatenate([found[:0], *indices])
