"""A file's rows as arrays: in memory while they are one piece, and in a temporary file once they are more."""

import pickle
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import ceil
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import pyarrow as pa

from pipeline.readers import size_caps
from pipeline.readers.rows.extract import Fault, Part
from twin.arrays import Floats, Ints

_NO_NAMES = pa.array([], pa.string())


@dataclass(frozen=True)
class Rows(Part):
    """Parts of a file, end to end."""

    names: pa.Array  # of the ids
    spans_s: Floats | None = None  # how long each value covers, or NaN; None where the file does not say

    def take(self, rows: Ints) -> "Rows":
        """`rows` are in rising order."""
        faults = []
        for fault in self.faults:
            if (is_taken := np.isin(fault.rows, rows)).any():
                places = np.searchsorted(rows, fault.rows[is_taken])
                faults.append(Fault(fault.reason, places, fault.text.filter(is_taken)))
        arrays = {name: values[rows] for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return replace(self, **arrays, faults=faults)


def joined(parts: Sequence[Part], names: pa.Array, spans_s: Sequence[Floats | None] = ()) -> Rows:
    """`spans_s` has those of each part."""

    def whole(name: str, kind: type) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays or [np.empty(0, kind)])

    starts = accumulate((len(part.values) for part in parts), initial=0)
    faults = [replace(f, rows=f.rows + start) for part, start in zip(parts, starts, strict=False) for f in part.faults]
    kinds = {"ids": np.int32, "micros": np.int64, "zoned": bool, "values": float, "lines": np.int64}
    rows = Rows(**{name: whole(name, kind) for name, kind in kinds.items()}, faults=faults, names=names)
    if all(own is None for own in spans_s):
        return rows
    stated = [
        np.full(len(part.values), np.nan) if own is None else own for part, own in zip(parts, spans_s, strict=True)
    ]
    return replace(rows, spans_s=np.concatenate(stated))


class Pieces:
    """Rows that need not fit in memory. Each piece knows the ids of those before it, and may add to them."""

    def __init__(self, pieces: Iterable[Rows]) -> None:
        self.row_count = 0
        self.has_spans = False
        self.is_empty = True  # with neither a reading nor a fault
        self._names = _NO_NAMES
        self._only: Rows | None = None
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []
        for piece in pieces:
            self._add(piece)

    @property
    def only(self) -> Rows | None:
        """All the rows, if they are one piece."""
        return self._only

    def __iter__(self) -> Iterator[Rows]:
        return iter([self._only]) if self._only else map(self._load, self._offsets)

    def whole(self) -> Rows:
        return self._only or self._joined(list(self))

    def by_id(self) -> Iterator[Rows]:
        """The same rows in blocks that each have all those of their ids, in the file's order."""
        count = ceil(self.row_count / size_caps.BLOCK_ROWS)
        if count <= 1:
            yield self.whole()
            return
        shares = Pieces(share for piece in self for share in _shared_out(piece, count))
        for block in range(count):
            yield self._joined([shares._load(offset) for offset in shares._offsets[block::count]])

    def _joined(self, pieces: list[Rows]) -> Rows:
        return joined(pieces, self._names, [piece.spans_s for piece in pieces])

    def _add(self, piece: Rows) -> None:
        self.row_count += len(piece.values)
        self.has_spans |= piece.spans_s is not None
        self.is_empty = self.is_empty and not piece.faults and not piece.has_readings
        self._names = piece.names
        if self._only is None and self._file is None:
            self._only = piece
            return
        if self._file is None:
            self._file = TemporaryFile(prefix="dmatwin-")  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        for unsaved in filter(None, (self._only, piece)):
            self._offsets.append(self._file.tell())
            pickle.dump(replace(unsaved, names=_NO_NAMES), self._file, pickle.HIGHEST_PROTOCOL)
        self._only = None

    def _load(self, offset: int) -> Rows:
        assert self._file is not None
        self._file.seek(offset)
        piece: Rows = pickle.load(self._file)  # the file has no name, so nothing else can have written it
        return replace(piece, names=self._names)


def _shared_out(piece: Rows, count: int) -> Iterator[Rows]:
    """Each block's share of a piece. Rows with no known id may go to any."""
    blocks = np.where(piece.ids < 0, piece.lines, piece.ids) % count
    order = np.argsort(blocks, kind="stable")
    return map(piece.take, np.split(order, np.searchsorted(blocks[order], np.arange(1, count))))
