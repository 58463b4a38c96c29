"""A table that is too large for memory, read in pieces that are all understood as the whole would be.

It is read twice. The survey gathers what only the whole can show: the order of its dates, its decimal marks, and the
flags, periods, units and zones that occur in it. Each piece is then read with those, and with one layout.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers.columns.fields import Field
from pipeline.readers.columns.found_tables import FoundTable
from pipeline.readers.columns.layout import Channel
from pipeline.readers.columns.time_columns import TimeColumns
from pipeline.readers.grid import Column, Grid, Outline
from pipeline.readers.notation.date_order import Dates, condensed
from pipeline.readers.notation.numbers import MarkEvidence, mark_evidence
from pipeline.readers.rows.extract import read_dates
from schemas.errors import InputError
from schemas.settings.source import Source

_Role = TypeVar("_Role")  # a Field, or what may stand in its place
_NO_TEXTS = pa.array([], pa.string())
_OUTLINE_TEXTS = 3000  # more than any column of flags, periods, units, zones or months is taken to have
_OUTLINED_COLUMNS = 50  # as far as such columns are searched for, beside those in use


class SurveyedTable:
    """`first` is the piece that showed the layout, and `pieces` gives them all."""

    def __init__(self, first: FoundTable, pieces: Callable[[], Iterator[Grid]], source: Source) -> None:
        self._pieces = pieces
        self._outlines: dict[int, Outline] = {}
        self.found = _on(first, _without_rows(first.grid))
        self.dates: dict[object, Dates] = {}
        self.marks: list[MarkEvidence] = []  # of each channel
        self._source = source

    def survey(self) -> None:
        channels = self.found.layout.channels
        for grid in self._pieces() if channels else ():
            self._add_to_outlines(grid)
            piece = self._understood(grid)
            for key, dates in read_dates(piece.grid, piece.layout, self._source).items():
                self.dates[key] = condensed([self.dates[key], dates] if key in self.dates else [dates])
            marks = [mark_evidence(grid.columns[channel.value.index]) for channel in channels]
            self.marks = [a + b for a, b in zip(self.marks, marks, strict=True)] if self.marks else marks

    def pieces(self) -> Iterator[FoundTable]:
        return map(self._understood, self._pieces())

    def _add_to_outlines(self, grid: Grid) -> None:
        layout = self.found.layout
        own = {item.index for one in layout.channels for item in (one.id, one.value) if isinstance(item, Field)}
        for index in (layout.used | set(range(min(len(grid.columns), _OUTLINED_COLUMNS)))) - own:
            column = grid.columns[index]
            known = self._outlines.get(index, Outline([], _NO_TEXTS))
            if len(known.texts) < _OUTLINE_TEXTS:
                texts = pc.unique(pa.concat_arrays([known.texts, column.distinct[0]]))
                texts = texts.take(np.arange(min(len(texts), _OUTLINE_TEXTS)))  # a slice would keep them all
                self._outlines[index] = Outline(known.sample or column.sample(), texts)

    def _understood(self, grid: Grid) -> FoundTable:
        if grid.names != self.found.grid.names:
            raise InputError(
                f"{grid.label}, from line {grid.lines[0]}: its columns hold other things than in the rest of the "
                "table. Put each table in a file of its own."
            )
        columns = [replace(column, outline=self._outlines.get(index)) for index, column in enumerate(grid.columns)]
        return _on(self.found, replace(grid, columns=columns))


def _without_rows(grid: Grid) -> Grid:
    """It still shows which of its columns are empty."""
    columns = [
        Column(pa.chunked_array([], one.cells.type), outline=Outline(one.sample(), _NO_TEXTS)) for one in grid.columns
    ]
    return replace(grid, columns=columns, lines=np.empty(0, np.int64), field_counts=None)


def _on(table: FoundTable, grid: Grid) -> FoundTable:
    """The same layout on other rows."""
    moved: dict[int, Field] = {}

    def own(item: _Role) -> _Role:
        if not isinstance(item, Field):
            return item
        return cast("_Role", moved.setdefault(item.index, replace(item, column=grid.columns[item.index])))

    def channel(one: Channel) -> Channel:
        when = TimeColumns(own(one.when.date), own(one.when.clock), own(one.when.zone))
        return Channel(when, own(one.id), own(one.value), own(one.quality))

    return replace(table, grid=grid, layout=replace(table.layout, channels=list(map(channel, table.layout.channels))))
