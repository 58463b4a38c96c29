"""Where a table starts, and which of its rows are no data."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import size_caps, words
from pipeline.readers.grid import BROKEN_QUOTES, Grid, NarrowInts, mask
from pipeline.readers.notation.numbers import is_number
from pipeline.readers.notation.timestamps import is_date
from schemas.errors import InputError
from twin.arrays import Flags

_NEAR_ROWS = 3  # Judgement: a header of several rows has tags, names and units within this many
LEADING_CELLS = 8  # Judgement: a row's date and first value are within this many cells
_SURE_SCORE = 2  # what a name for the time, or one that the settings give, scores alone
_MOST_SHARE = 0.5  # a fault in more of the rows than this is the table's, and not the row's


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
    names = _names(head, at, is_tag)
    titles = [*grid.titles, *(" ".join(filter(None, row)) for row in head[:at] if any(row))]
    return replace(grid.below(at + 1), names=names, titles=titles, heading=head[: at + 1]), int(grid.lines[at])


def _names(head: list[list[str]], at: int, is_tag: Callable[[str], bool]) -> list[str]:
    """The header's cells. If the sensors' tags are in a row just above or below it, they take their places."""
    names = list(head[at])
    if any(map(is_tag, names)):
        return names
    above = [row for row in head[max(0, at - _NEAR_ROWS) : at] if not _is_data(row)]
    below = takewhile(_is_all_words, head[at + 1 : at + 1 + _NEAR_ROWS])
    for row in [*reversed(above), *below]:
        tags = sum(map(is_tag, row))
        if tags > 1 or (tags and not row[0]):  # in 'Sensor: FT1' above the table, the tag is no column's name
            return [cell if index and cell else names[index] for index, cell in enumerate(row)]
    return names


def _is_all_words(row: list[str]) -> bool:
    return any(row) and not any(is_date(cell) or is_number(cell) for cell in row)


def _header_row(head: list[list[str]], score: Callable[[list[str]], int]) -> int | None:
    """The row with most known names, and of those the fullest. Rows under the first data never count."""
    best, best_merit, data_since = None, (0, 0), False
    for index, row in enumerate(head):
        if not any(row):
            continue
        known = 0 if any(is_date(cell) for cell in row[:LEADING_CELLS]) else score(row)
        has_sure_header = best_merit[0] >= _SURE_SCORE
        if known < _SURE_SCORE and _is_data(row) and not _heads_dates(row, head[index + 1 : index + 3]):
            if has_sure_header:
                break
            data_since = True
            continue
        filled = sum(map(bool, row))
        may_be_header = known > 0 or (not data_since and filled > 1)
        if not may_be_header:
            continue
        merit = (known, filled)
        is_as_good_and_nearer = merit == best_merit and known > 0 and not data_since
        if merit > best_merit or is_as_good_and_nearer:
            best, best_merit, data_since = index, merit, False
        elif has_sure_header and not known:
            data_since = True
    return best


def _is_data(row: list[str]) -> bool:
    """A number beside a date or another number."""
    cells = [cell for cell in row if cell][:LEADING_CELLS]
    numbers = sum(is_number(cell) and not is_date(cell) for cell in cells)
    return numbers > 0 and numbers + sum(map(is_date, cells)) > 1


def _heads_dates(row: list[str], below: list[list[str]]) -> bool:
    """Meters' numbers make a header look like data, but for the name above the dates."""
    named = not any(map(is_date, row[:LEADING_CELLS])) and not is_number(row[0])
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
    if malformed.sum() > max(1, _MOST_SHARE * len(malformed)):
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
    return filled & ~is_note if filled.mean() < _MOST_SHARE else filled


def row_text(grid: Grid, row: list[str]) -> str:
    separator = grid.separator or ","
    return re.sub(r"\s*\n\s*", " ", separator.join(row).rstrip(separator))[: size_caps.MAX_QUOTED_LENGTH]
