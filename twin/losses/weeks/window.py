"""One district's hourly series over the days up to the one whose losses are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats, Ints, expand
from twin.constants import SATURDAY
from twin.losses.evidence import BulkSensor, MeterReads, disturbed_hours
from twin.losses.night_flow import closest_shapes

# Judgement: with fewer whole days than this there is no scatter to learn from, and a day is judged alone.
FEWEST_DAYS = 4
# Judgement: an hour of supply that is estimated beyond this share is a copy of other days, and no evidence.
_MOST_ESTIMATED_SHARE = 0.25
# The night block is the night hour and one on each side. The others are short enough to follow the day's peaks.
_NIGHT_MARGIN_H = 1
_BLOCK_H = 4


@dataclass(frozen=True)
class Window:
    """Consecutive days on which the district had the same boundary. Series are by hour, in m3/h, unless marked."""

    day: Ints  # from 0
    clock_hours: Ints
    weekdays: Ints  # by day; 0 is Monday, and a public holiday counts as a Sunday
    bulk: Sequence[BulkSensor]
    reads: MeterReads  # NaN in hours that the meters do not cover
    flat_rate_m3: Floats  # by day: known volumes of customers who are billed without a meter
    other_known_m3: Floats  # by day: the other known volumes, such as flushing
    known_limit95_m3: Floats  # by day: of both together
    model_use_m3_per_h: Floats | None = None  # only its pattern counts
    logger_pressures_m: Sequence[Floats] = field(default_factory=tuple)  # of each logger in the district

    @property
    def days(self) -> int:
        return len(self.weekdays)

    @cached_property
    def first_hours(self) -> Ints:
        """By day."""
        return np.searchsorted(self.day, np.arange(self.days))

    @cached_property
    def is_last_day(self) -> Flags:
        return np.asarray(self.day == self.days - 1)

    @cached_property
    def is_weekend(self) -> Flags:
        """By day."""
        return self.weekdays >= SATURDAY

    @cached_property
    def supply_is_measured(self) -> Flags:
        """A shut-off and the refilling after it are left out too, as they say nothing of other days."""
        is_known = [
            np.isfinite(sensor.flow_m3_per_h) & (sensor.estimated_share <= _MOST_ESTIMATED_SHARE)
            for sensor in self.bulk
        ]
        if not is_known:
            return np.zeros(len(self.day), bool)
        return np.asarray(np.all(is_known, axis=0) & ~disturbed_hours(self.bulk, len(self.day)))

    @cached_property
    def supplied_m3_per_h(self) -> Floats:
        """Zero where it is unknown. `supply_is_measured` keeps those hours out of every estimate."""
        return np.asarray(np.nan_to_num(sum(sensor.sign * sensor.flow_m3_per_h for sensor in self.bulk)))

    @cached_property
    def has_reads(self) -> Flags:
        """The hours of days that the meters cover whole."""
        return np.asarray(self.by_day(np.isnan(self.reads.metered_m3_per_h)) == 0)[self.day]

    @cached_property
    def is_long_enough(self) -> bool:
        """Enough days are measured throughout, hour by hour and not as one daily total."""
        if not self.bulk:
            return False
        is_whole = self.by_day(~self.supply_is_measured) == 0
        is_hourly = self.by_day(np.sum([sensor.measured_share for sensor in self.bulk], axis=0)) > 0
        return bool((is_whole & is_hourly).sum() >= FEWEST_DAYS)

    def with_model(self, week_m3_per_h: Floats, first_row: int | None) -> "Window":
        """With the model's demand, from its seven days by the 24 hours of the clock.

        `first_row` is the model's day for the window's first. If it is not known, each day takes the one whose pattern
        correlates best with its supply.
        """
        shapes = week_m3_per_h[:, self.clock_hours]
        if first_row is None:
            rows = closest_shapes(shapes, self.supplied_m3_per_h, self.day)
        else:
            rows = (first_row + np.arange(self.days)) % 7
        return replace(self, model_use_m3_per_h=shapes[rows[self.day], np.arange(len(self.day))])

    def by_day(self, hourly: Floats | Flags) -> Floats:
        """Each day's sum."""
        return np.asarray(np.bincount(self.day, hourly, self.days), float)

    def usual_day(self, hourly: Floats, counted: Flags) -> Floats:
        """The mean of the counted hours, for each of the 24 hours of the clock."""
        hours = self.clock_hours[counted]
        return np.asarray(np.bincount(hours, hourly[counted], 24) / np.maximum(np.bincount(hours, minlength=24), 1))


def mean_logger_ratio(ratios: Floats, is_sound: Flags) -> Floats:
    """By hour, the mean of the loggers' sound ratios of pressure. It is 1 where no logger has one."""
    return np.asarray(1 + np.where(is_sound, ratios - 1, 0).sum(axis=0) / np.maximum(is_sound.sum(axis=0), 1))


class Cells:
    """The window cut into cells. A cell is one block of clock hours on one day."""

    def __init__(self, window: Window, night_hour: int) -> None:
        night_ends = night_hour + _NIGHT_MARGIN_H + 1
        starts = [
            night_hour - _NIGHT_MARGIN_H,
            night_ends,
            *range(night_ends + _BLOCK_H - 1, night_ends + 20, _BLOCK_H),
        ]
        block_starts = sorted({0, *(hour % 24 for hour in starts)})
        block_of_clock_hour = np.searchsorted(block_starts, np.arange(24), "right") - 1

        self.blocks = len(block_starts)
        self.block_hours: Floats = np.bincount(block_of_clock_hour).astype(float)
        self.night_block = int(block_of_clock_hour[night_hour])
        block_of_hour = block_of_clock_hour[window.clock_hours]
        self.is_night_hour: Flags = block_of_hour == self.night_block
        cell_key = window.day * self.blocks + block_of_hour
        is_first_hour = np.concatenate([[True], cell_key[1:] != cell_key[:-1]])
        self._first_hour = np.flatnonzero(is_first_hour)
        self.of_hour: Ints = np.cumsum(is_first_hour) - 1
        # The rest are by cell.
        self.day: Ints = window.day[self._first_hour]
        self.block: Ints = block_of_hour[self._first_hour]
        self.hours: Floats = np.bincount(self.of_hour).astype(float)
        self.is_measured: Flags = np.bincount(self.of_hour, ~window.supply_is_measured) == 0
        self.days = window.days
        self._measured_block = self.block[self.is_measured]
        self._measured_days = np.maximum(np.bincount(self._measured_block, minlength=self.blocks), 1)  # by block

    def __len__(self) -> int:
        return len(self.day)

    def mean(self, hourly: Floats) -> Floats:
        return np.asarray(np.add.reduceat(hourly, self._first_hour) / self.hours)

    def usual(self, by_cell: Floats) -> Floats:
        """Each block's mean over the measured days."""
        total = np.bincount(self._measured_block, by_cell[self.is_measured], self.blocks)
        return np.asarray(total / self._measured_days)

    def day_mean(self, by_block: Floats) -> Floats:
        """The mean over a day's hours, along the last axis."""
        return np.asarray(by_block @ self.block_hours / 24)

    def table(self, by_cell: Floats) -> Floats:
        """Days by blocks, with NaN where the supply was not measured."""
        table = np.full((self.days, self.blocks), np.nan)
        table[self.day, self.block] = np.where(self.is_measured, by_cell, np.nan)
        return table

    def covariance(self, *terms: tuple[Floats, Floats]) -> Floats:
        """Between cells, as a sum of terms that are each a covariance between days times one between blocks."""
        by_days, by_blocks = (np.array(matrices).reshape(len(terms), -1) for matrices in zip(*terms, strict=True))
        return np.asarray((by_days.T @ by_blocks).take(self._pair_index))

    @property
    def pairs_of_a_day(self) -> tuple[Ints, Ints]:
        """Every cell with each cell of its day, itself too."""
        counts = np.bincount(self.day)
        return expand((np.cumsum(counts) - counts)[self.day], counts[self.day])

    @cached_property
    def _pair_index(self) -> Ints:
        """For each pair of cells, its place among all pairs of days by all pairs of blocks."""
        first = self.day * self.days * self.blocks**2 + self.block * self.blocks
        return np.asarray(np.add.outer(first, self.day * self.blocks**2 + self.block))
