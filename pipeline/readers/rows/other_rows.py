"""Rows among the readings that are something else: notes, totals, a repeated header, or a row cut short."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers.columns.fields import folded
from pipeline.readers.columns.header import LEADING_CELLS, is_total
from pipeline.readers.columns.layout import Layout
from pipeline.readers.grid import Grid
from pipeline.readers.notation.numbers import is_number
from schemas.errors import InputError
from twin.arrays import Flags

_EDGE_ROWS = 30  # Judgement: notes stand within this many rows of the header or of the end
# Judgement: where more rows than both of these are short, the exporting program leaves empty cells off.
_MOST_SHORT_ROWS = 2
_MOST_SHORT_SHARE = 0.05


def cut_short(grid: Grid, layout: Layout, timed: Flags) -> Flags:
    """Rows that lack a field in use. Some programs leave empty cells off the end of every row, which is no fault."""
    if grid.field_counts is None or grid.separator is None:
        return np.zeros(len(timed), bool)
    short: Flags = (grid.field_counts <= max(layout.used)) & (grid.field_counts > 0)
    if (short & timed).sum() > max(_MOST_SHORT_ROWS, _MOST_SHORT_SHARE * len(short)):
        return np.zeros(len(timed), bool)
    if (rows := np.flatnonzero(short)).size:
        short[rows] = [any(row) for row in grid.rows(rows)]
    return short


def notes_and_headers(grid: Grid, layout: Layout, timed: Flags, valued: Flags) -> Flags:
    """Rows of units, totals and footnotes, comments, and the header again where exports were joined."""
    skipped = np.zeros(len(timed), bool)
    rows = np.flatnonzero(~timed)
    if not rows.size:
        return skipped
    first, last = (int(timed.argmax()), len(timed) - 1 - int(timed[::-1].argmax())) if timed.any() else (0, -1)
    names = [folded(name) for name in grid.names or []]
    used = sorted(layout.used)
    date_index = layout.channels[0].when.date.index
    texts = pa.table({str(index): column.at(rows) for index, column in enumerate(grid.columns)})
    worded = np.any(
        [pc.match_substring_regex(texts[i], r"\pL|^[#`(\[%=*-]").to_numpy() for i in {0, *used[:LEADING_CELLS]}], axis=0
    )
    for row, cells in zip(rows[worded].tolist(), grid.rows(rows[worded]), strict=True):
        header = [folded(cell) for cell in cells]
        if names[date_index] and names[date_index] in header:
            if [header[index] for index in used] != [names[index] for index in used]:
                raise InputError(
                    f"{grid.label}, line {grid.lines[row]}: a second table starts here, with other columns. "
                    "Put each table in a file of its own."
                )
            skipped[row] = True
        elif is_total(cells) or cells[0].startswith("#"):
            has_date = bool(re.search(r"\d", cells[date_index])) and not is_total([cells[date_index]])
            skipped[row] = not (valued[row] and has_date)
        elif not valued[row] and not is_number(cells[date_index][:1]) and not cells[0].startswith(("{", '"')):
            is_above = grid.is_start and row < min(first, _EDGE_ROWS)
            is_below = grid.is_end and row > max(last, len(timed) - _EDGE_ROWS)
            skipped[row] = is_above or is_below
    return skipped
