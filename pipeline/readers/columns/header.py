"""Where a table starts, and which of its rows are no data."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.grid import BROKEN_QUOTES, Grid, NarrowInts, mask
from pipeline.readers.notation.numbers import is_number
from pipeline.readers.notation.timestamps import is_date
from schemas.errors import InputError
from twin.arrays import Flags

_NEAR_ROWS = 3  # a header of several rows has tags, names and units within this many


def split_header(
    grid: Grid, score: Callable[[list[str]], int], is_tag: Callable[[str], bool] = lambda _: False
) -> tuple[Grid, int | None]:
    """The rows under the header, with their names, and the header's line. `score` counts the known names in a row."""
    if grid.names is not None:
        return grid, None
    head = grid.head()
    at = _header_row(head, score)
    if at is None:
        return replace(grid, names=[f"column {number + 1}" for number in range(len(grid.columns))]), None
    names = list(head[at])
    above = [row for row in head[max(0, at - _NEAR_ROWS) : at] if not _is_data(row)]
    below = 0
    for row in head[at + 1 : at + 1 + _NEAR_ROWS]:
        if not any(row) or any(is_date(cell) or is_number(cell) for cell in row):
            break
        below += 1
    if not any(map(is_tag, names)):
        for row in [*reversed(above), *head[at + 1 : at + 1 + below]]:
            # In 'Sensor: FT1' above the table, the tag is no column's name.
            if sum(map(is_tag, row)) > 1 or (any(map(is_tag, row)) and not row[0]):
                names = [cell if index and cell else names[index] for index, cell in enumerate(row)]
                break
    titles = [*grid.titles, *(" ".join(filter(None, row)) for row in head[:at] if any(row))]
    return replace(grid.below(at + 1), names=names, titles=titles), int(grid.lines[at])


def _header_row(head: list[list[str]], score: Callable[[list[str]], int]) -> int | None:
    """The row with most known names, and of those the fullest. Rows under the first data never count."""
    best, best_key, data_since = None, (0, 0), False
    for index, row in enumerate(head):
        if not any(row):
            continue
        known = 0 if any(is_date(cell) for cell in row[:8]) else score(row)
        if known < 2 and _is_data(row) and not _heads_dates(row, head[index + 1 : index + 3]):
            if best_key[0] >= 2:
                break
            data_since = True
            continue
        key = (known, sum(map(bool, row)))
        if known or (not data_since and key[1] > 1):
            if key > best_key or (key == best_key and known and not data_since):
                best, best_key, data_since = index, key, False
            elif best_key[0] >= 2 and not known:
                data_since = True
    return best


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell][:8]
    numbers = sum(is_number(cell) and not is_date(cell) for cell in cells)
    return numbers > 0 and numbers + sum(map(is_date, cells)) > 1


def _heads_dates(row: list[str], below: list[list[str]]) -> bool:
    """Meters' numbers make a header look like data, but for the name above the dates."""
    named = not any(map(is_date, row[:8])) and not is_number(row[0])
    return named and bool(below) and all(is_date(other[0]) for other in below)


def is_total(row: list[str]) -> bool:
    first = words.plain(next(filter(None, row), "")).split()
    return bool(first) and (first[0] in words.TOTALS or first[-1] == "total")


def malformed_rows(grid: Grid) -> Flags:
    """Rows of delimited text with a stray quote or with more fields than the header, whose cells may have shifted."""
    if grid.field_counts is None or grid.names is None:
        return np.zeros(len(grid.lines), bool)
    malformed: Flags = grid.field_counts == BROKEN_QUOTES
    width = max((index + 1 for index, name in enumerate(grid.names) if name), default=0)
    for column in grid.columns[width:]:
        if column.cells.null_count < len(column.cells):
            malformed |= _spilled(column.text(), grid.field_counts)
    if malformed.sum() > max(1, len(malformed) / 2):
        row = int(malformed.argmax())
        raise InputError(
            f"{grid.label}, line {grid.lines[row]}: '{row_text(grid, grid.rows(np.array([row]))[0])}' and most other "
            f"rows do not fit the header's {width} columns. Name every column, and put quotes round cells that hold "
            "the separator, such as numbers with a decimal comma."
        )
    return malformed


def _spilled(text: pa.ChunkedArray, field_counts: NarrowInts) -> Flags:
    """A note beside the table, in a row as long as all others, has shifted nothing."""
    filled = mask(pc.not_equal(text, ""))
    is_note = ~mask(pc.match_substring_regex(text, r"^\d")) & (field_counts == np.median(field_counts))
    return filled & ~is_note if filled.mean() < 0.5 else filled


def row_text(grid: Grid, row: list[str]) -> str:
    separator = grid.separator or ","
    return re.sub(r"\s*\n\s*", " ", separator.join(row).rstrip(separator))[:200]
