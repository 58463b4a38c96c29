"""The array types that all engineering shares, a quick median, and operations on runs and intervals."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def median(values: Floats) -> Floats:
    """Along the first axis, without NaN. On small arrays `np.nanmedian` takes twenty times as long."""
    ordered = np.sort(values, axis=0)  # NaN sorts last
    if values.ndim == 1:  # the commonest case, in which plain numbers index several times as fast as arrays
        count = np.count_nonzero(ordered == ordered)
        single: Floats = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
        return single
    ordered = ordered.reshape(len(values), -1)
    known = (ordered == ordered).sum(axis=0)
    columns = np.arange(ordered.shape[1])
    middle: Floats = (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2
    return middle.reshape(values.shape[1:])


def spans_of(flags: Flags) -> tuple[Ints, Ints]:
    """The start and the end, exclusive, of each run of True. [F, T, T, F, T] gives [1, 4] and [3, 5]."""
    edges = np.diff(flags.astype(np.int8), prepend=0, append=0)
    return np.flatnonzero(edges == 1), np.flatnonzero(edges == -1)


def expand(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """The ranges `start .. start + count - 1` laid end to end: which range each item is from, and the items.

    Starts [5, 9] and counts [2, 1] give [0, 0, 1] and [5, 6, 9].
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - starts)[owner]


def cut(start_s: Ints, end_s: Ints, edges_s: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The parts of intervals between edges: the interval, the cell, and the part's start and end.

    Cell k lies between edges k and k + 1, which must rise. What lies outside the edges is dropped. The interval from
    5 to 25, with edges [0, 10, 20], gives [0, 0], [0, 1], [5, 10] and [10, 20].
    """
    first = np.maximum(np.searchsorted(edges_s, start_s, "right") - 1, 0)
    past = np.minimum(np.searchsorted(edges_s, end_s), len(edges_s) - 1)
    owner, cell = expand(first, np.maximum(past - first, 0) * (end_s > start_s))
    return owner, cell, np.maximum(start_s[owner], edges_s[cell]), np.minimum(end_s[owner], edges_s[cell + 1])
