"""What cells say of their column, whatever its name: an id repeats and tells rows apart, and a register rises."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.columns.fields import Field, id_rank
from pipeline.readers.columns.time_columns import TimeColumns, read_stamps
from pipeline.readers.grid import Column, Grid
from pipeline.readers.notation.numbers import read_numbers
from pipeline.readers.notation.timestamps import NO_TIME, ORDERS
from twin.arrays import Floats, Ints

# Judgement, all of these.
_SAMPLE_ROWS = 20_000  # enough to judge by, and quick however large the file is
_SAMPLE_IDS = 200  # of a larger file, whose rows are followed through it
_SHARED_TIMES_SHARE = 0.25  # of rows; fewer that repeat an id and time are corrections, or autumn's repeated hour
_STRAY_FALL_SHARE = 0.1  # of a register's changes; swaps, rollovers and misreads are rarer
_FALL_SHARE = 0.25  # of changes; volumes, flows and mixed registers fall more often than this
_ROWS_PER_ID = 1.5  # midway between a number for each row and ids that each come twice
_FEWEST_ROWS = 4
_FEWEST_FALLS = 3
_FEWEST_RISES = 20  # so many with no fall are no chance
_AGREEING_SHARE = 0.9  # of the steps of a register, which a column of volumes must equal
_CHANNEL = words.word_set("channel canal kanal variable direction obis")


@dataclass(frozen=True)
class Steps:
    """A column's changes from each row to the next of the same id."""

    before: Floats
    after: Floats

    @property
    def rises(self) -> int:
        return int((self.after > self.before).sum())

    @property
    def falls(self) -> int:
        return int((self.after < self.before).sum())

    @property
    def like_register(self) -> bool:
        return self.rises > 0 and self.falls <= _STRAY_FALL_SHARE * (self.rises + self.falls)

    @property
    def surely_register(self) -> bool:
        return self.rises >= _FEWEST_RISES and not self.falls

    @property
    def unlike_register(self) -> bool:
        return self.falls >= max(_FEWEST_FALLS, _FALL_SHARE * (self.rises + self.falls))

    def are_given_by(self, volumes: "Steps") -> bool:
        """Whether the other column holds this one's differences, at either end of each step."""
        rise = self.after - self.before
        ends = (volumes.before, volumes.after)
        return len(rise) == len(volumes.after) and any(
            np.isclose(rise, end, rtol=0.01).mean() >= _AGREEING_SHARE for end in ends
        )


class Contents:
    """A sample of a table's rows, in order of time. In a large table it has the rows of the first few `ids`."""

    def __init__(self, grid: Grid, when: TimeColumns, ids: Field | None) -> None:
        self._grid = grid
        self._rows: Ints = np.arange(min(len(grid.lines), _SAMPLE_ROWS))
        if ids is not None and len(grid.lines) > _SAMPLE_ROWS:
            self._rows = np.flatnonzero(ids.column.distinct[1] < _SAMPLE_IDS)[:_SAMPLE_ROWS]
        self._columns: dict[int, Column] = {}
        times = self._times(when)
        self._order = np.flatnonzero(times != NO_TIME)
        self._order = self._order[np.argsort(times[self._order], kind="stable")]
        self._time_codes = np.unique(times[self._order], return_inverse=True)[1]

    def _column(self, item: Field) -> Column:
        if item.index not in self._columns:
            stored = item.column.stored
            self._columns[item.index] = Column(
                item.column.at(self._rows), None if stored is None else stored[self._rows]
            )
        return self._columns[item.index]

    def _times(self, when: TimeColumns) -> Ints:
        """The order of day and month is not decided yet. The one that reads most dates, closest together, will do."""

        def sampled(item: Field) -> Field:
            return replace(item, column=self._column(item))

        clock = sampled(when.clock) if isinstance(when.clock, Field) else when.clock
        stamps, codes = read_stamps(TimeColumns(sampled(when.date), clock), "start")

        def misfit(micros: Ints) -> tuple[int, int]:
            read = micros[micros != NO_TIME]
            return -len(read), int(np.ptp(read)) if len(read) else 0

        return min((stamps.micros(order) for order in ORDERS), key=misfit)[codes]

    def _codes(self, ids: Field | None) -> Ints:
        if ids is None:
            return np.zeros(len(self._order), np.int64)
        return self._column(ids).distinct[1][self._order].astype(np.int64)

    def count(self, ids: Field | None) -> int:
        return len(pc.unique(self._codes(ids)))

    def tells_apart(self, ids: Field | None) -> bool:
        """Whether rows seldom share an id and a time. With no ids, whether they seldom share a time."""
        pairs = len(pc.unique(self._codes(ids) * len(self._order) + self._time_codes))
        return len(self._order) - pairs <= _SHARED_TIMES_SHARE * len(self._order)

    def repeats(self, ids: Field) -> bool:
        """Whether its cells come again as ids do. In a table of one time, they cannot."""
        if not self._time_codes.any():
            return len(self._order) > 1 and not ids.counts_rows
        return len(self._order) >= max(_FEWEST_ROWS, _ROWS_PER_ID * self.count(ids))

    def steps(self, item: Field, ids: Field | None) -> Steps:
        # The decimal mark is not decided yet. It matters only to cells such as 1,234, and seldom to their order.
        grid = replace(self._grid, columns=[self._column(item)], lines=self._grid.lines[self._rows])
        values = read_numbers(grid, [0], ".", "")[0][0].values[self._order]
        codes = self._codes(ids)
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.argsort(codes[rows], kind="stable")]
        follows = (np.diff(codes[rows]) == 0) & (np.diff(self._time_codes[rows]) > 0)
        return Steps(values[rows[:-1][follows]], values[rows[1:][follows]])


def may_hold_ids(item: Field) -> bool:
    """Ids have digits and no fractions, and their column is not named for something else."""
    is_named_otherwise = not id_rank(item.name) and item.named(words.SECONDARY | words.VALUE | words.TIME)
    if is_named_otherwise or item.named(_CHANNEL) or item.holds_flags or item.holds_clocks or words.is_unit(item.name):
        return False
    has_fractions = any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", cell) for cell in item.sample)
    return has_digits(item) and not has_fractions


def has_digits(item: Field) -> bool:
    return item.mostly(lambda cell: re.search(r"\d", re.sub(r"(?i)^(m|ft)3(/\w+)?$", "", cell)))
