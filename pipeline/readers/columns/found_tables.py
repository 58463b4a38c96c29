"""Which of a file's tables hold readings, each with its header and its layout."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from pipeline.readers.columns.date_columns import under_date_header, unpivot_dates
from pipeline.readers.columns.fields import Tags
from pipeline.readers.columns.header import split_header
from pipeline.readers.columns.layout import Layout, fields_of, find_layout, header_score
from pipeline.readers.columns.named_ids import RegisteredIds
from pipeline.readers.columns.row_filter import filter_rows
from pipeline.readers.columns.split_times import join_split_times
from pipeline.readers.grid import Column, Grid, NoTableError
from pipeline.readers.notation.date_order import ORDER_NAMES
from pipeline.readers.notation.numbers import MARK_NAMES
from schemas.errors import InputError, abridged
from schemas.settings.source import Source


@dataclass(frozen=True)
class FoundTable:
    grid: Grid
    header_line: int | None
    layout: Layout

    def describe(self, mark: str | None, order: str | None) -> str:
        grid, layout = self.grid, self.layout
        form = [grid.format]
        form += [f"decimal {MARK_NAMES[mark]}"] if mark else []
        form += [f"header on line {self.header_line}"] if self.header_line else []
        columns = [layout.shape]
        if layout.channels:
            when = " and ".join(map(str, layout.channels[0].when.fields))
            columns.append(f"time in {when}" + (f", {ORDER_NAMES[order]}" if order else ""))
        used = layout.used
        if ignored := [item for item in fields_of(grid) if item.index not in used]:
            columns.append(f"ignores {abridged(ignored)}")
        return f"{', '.join(form)}\n{'; '.join(columns)}"


class TableFinder:
    """Takes a file's tables in turn. Notes and lists beside the readings in a workbook or archive are passed over."""

    def __init__(self, source: Source, tags: Tags, registered: RegisteredIds) -> None:
        self._source, self._tags, self._registered = source, tags, registered
        self._warnings: list[str] = []
        self._passed: list[NoTableError] = []
        self._has_header = False

    def find(self, pieces: Iterable[Grid]) -> FoundTable | None:
        """A table by the first of its pieces that has any of the rows wanted. None if it holds no readings."""
        none_left: list[str] = []
        try:
            for grid, line, is_named in self._under_header(pieces):
                if not any(item.sample for item in fields_of(grid)):
                    self._has_header |= is_named
                    continue
                grid, warnings = self._wanted_rows(grid)
                if not warnings:
                    table = FoundTable(grid, line, find_layout(grid, self._source, self._tags, self._registered))
                    self._warnings += table.layout.warnings
                    return table
                none_left = none_left or warnings
        except NoTableError as error:
            self._passed.append(error)
            return None
        self._warnings += none_left
        self._has_header |= bool(none_left)
        return None

    def rows_of(self, pieces: Iterable[Grid]) -> Iterator[Grid]:
        """Each piece of a table that has rows, in the form in which `find` gave one of them."""
        for grid, _, _ in self._under_header(pieces):
            if len(grid.lines):
                grid, none_left = self._wanted_rows(grid)
                if not none_left:
                    yield grid

    def chosen(self, found: list[FoundTable], label: str) -> tuple[list[FoundTable], list[str]]:
        """Those to read of all that were found, and warnings. Raises InputError if the file has no table."""
        if not found and not self._has_header:
            raise self._passed[0] if self._passed else InputError(f"{label} is empty. Export it again, or remove it.")
        warnings = self._warnings + [f"passed over: {error}" for error in self._passed]
        has_named_values = any(table.layout.channels and not table.layout.guessed for table in found)
        if has_named_values and self._source.kind == "amr":
            others = [table for table in found if table.layout.guessed and table.grid.sheet]
            warnings += [f"passed over: {table.grid.label} has no column named like readings." for table in others]
            found = [table for table in found if not any(table is other for other in others)]
        return sorted(found, key=lambda table: not table.layout.channels), warnings

    def _under_header(self, pieces: Iterable[Grid]) -> Iterator[tuple[Grid, int | None, bool]]:
        """Each piece with the names that the first one gives, the header's line, and whether there are any names."""
        score = partial(header_score, source=self._source, tags=self._tags)
        for piece in pieces:
            if piece.is_start:
                dated = under_date_header(piece)
                grid, line = dated or split_header(piece, score, lambda name: self._tags.of_header(name) is not None)
                headed = replace(grid, columns=[], lines=grid.lines[:0].copy(), field_counts=None)
                width, is_named = len(grid.columns), line is not None or piece.names is not None
            else:
                empty = Column(pa.chunked_array([pa.nulls(len(piece.lines), pa.string())]))
                columns = piece.columns + [empty] * (width - len(piece.columns))
                grid = replace(piece, columns=columns, names=headed.names, titles=headed.titles, heading=headed.heading)
            yield unpivot_dates(grid) if dated else grid, line, is_named

    def _wanted_rows(self, grid: Grid) -> tuple[Grid, list[str]]:
        """With a warning if the source's `where` leaves none."""
        grid, none_left = filter_rows(grid, self._source.where) if self._source.where else (grid, [])
        return (grid if none_left else join_split_times(grid)), none_left
