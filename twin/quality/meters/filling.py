"""Third pass: spreads each interval over its days, and each day's part over its hours, as the peers consumed.

    volume of a part = volume of the interval × weight of the part / weight of the interval    where that is known
    volume of a part = level × weight of the part                                              where it is not

Running totals are rounded, not the parts, so that the parts add up to the millilitre.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schemas.units import HOUR_S
from twin.arrays import Floats, Ints, cut
from twin.quality.meters.history import Intervals
from twin.quality.meters.peers import WEIGHT_PER_ML, Peers, is_long
from twin.quality.meters.reads import preceding
from twin.quality.meters.spreading import HourRuns, consumed_until_ml
from twin.quality.rows import Rows

_PEER_LEVEL = 1 / WEIGHT_PER_ML  # of a meter that consumes just what its peers do


@dataclass(frozen=True)
class WeightedIntervals(Intervals):
    weight: Ints  # the peers' over the interval, where the volume is known
    level: Floats  # where it is not; NaN if the meter has no history


@dataclass(frozen=True)
class CategoryDays(Rows):
    """Regular consumption, summed by category and day."""

    category: NDArray[np.object_]
    day: Ints  # from the first day being filled
    volume_ml: Floats
    hours: Ints


@dataclass(frozen=True)
class KnownUse:
    """What the meters with a history consumed, and their peers' weight in that time. Both are categories by days."""

    volume_ml: Floats
    weight: Floats

    def __add__(self, other: "KnownUse") -> "KnownUse":
        return KnownUse(self.volume_ml + other.volume_ml, self.weight + other.weight)

    def levels(self) -> Floats:
        """The mean level of each category on each day; else that of all meters, else a home's."""
        with np.errstate(invalid="ignore"):
            own, of_all = self.volume_ml / self.weight, self.volume_ml.sum(axis=0) / self.weight.sum(axis=0)
        return np.where(np.isnan(own), np.where(np.isnan(of_all), _PEER_LEVEL, of_all), own)


@dataclass(frozen=True)
class FilledHours(Rows):
    meter: Ints
    time_s: Ints
    volume_ml: Floats
    origin: Ints


@dataclass(frozen=True)
class _DayParts(Rows):
    """Intervals, cut at midnight."""

    meter: Ints
    peer_row: Ints
    day: Ints
    start_s: Ints
    end_s: Ints
    weight: Ints
    volume_ml: Floats
    origin: Ints


@dataclass(frozen=True)
class Filler:
    peers: Peers
    categories: list[str]
    category: Ints  # by meter, an index into `categories`
    days_with_readings: Collection[date]  # time outside a meter's reads is estimated on these alone
    site_end_s: int  # and up to this time

    def fill(
        self, intervals: WeightedIntervals, days: list[date], known: KnownUse | None
    ) -> tuple[FilledHours, HourRuns]:
        """Over consecutive `days`: the hours within which an interval starts or ends, and the runs of hours between.

        `known` is that of all meters, and is needed only if some meter has no history.
        """
        parts = self._day_parts(intervals, days)
        if known is not None:
            by_category_ml = np.rint(known.levels()[self.category[parts.meter], parts.day] * parts.weight)
            parts = replace(parts, volume_ml=np.where(np.isnan(parts.volume_ml), by_category_ml, parts.volume_ml))
        return self._split(parts, self._edges_s(days))

    def use_in_intervals(self, intervals: WeightedIntervals, days: list[date]) -> KnownUse:
        parts = self._day_parts(intervals, days)
        parts = parts[~np.isnan(parts.volume_ml)]
        return self._summed(self.category[parts.meter], parts.day, parts.volume_ml, parts.weight, len(days))

    def regular_use(self, regular: CategoryDays, days: list[date]) -> KnownUse:
        edges_s = self._edges_s(days)
        start_s, end_s = edges_s[regular.day], edges_s[regular.day + 1]
        whole_day_weight = self.peers.weight(self.peers.row_of(regular.category), start_s, end_s)
        weight = np.rint(whole_day_weight * (regular.hours * HOUR_S / (end_s - start_s)))
        category = pd.Index(self.categories).get_indexer(regular.category)
        return self._summed(category, regular.day, regular.volume_ml, weight, len(days))

    def _summed(self, category: Ints, day: Ints, volume_ml: Floats, weight: NDArray[Any], day_count: int) -> KnownUse:
        sums = np.zeros((2, len(self.categories) + 1, day_count))  # a category that no meter has now comes last
        np.add.at(sums[0], (category, day), volume_ml)
        np.add.at(sums[1], (category, day), weight)
        return KnownUse(*sums)

    def _edges_s(self, days: list[date]) -> Ints:
        first = (days[0] - self.peers.days[0]).days
        return self.peers.day_edges_s[first : first + len(days) + 1]

    def _day_parts(self, intervals: WeightedIntervals, days: list[date]) -> _DayParts:
        peers, edges_s = self.peers, self._edges_s(days)
        has_readings = np.array([day in self.days_with_readings for day in days])
        is_known = intervals.volume_ml >= 0
        is_open_ended = (intervals.start_s < peers.day_edges_s[0]) | (intervals.end_s > self.site_end_s)
        is_outside_reads = ~is_known & (is_open_ended | np.isnan(intervals.level))
        until_s = np.where(is_known, intervals.end_s, np.minimum(intervals.end_s, self.site_end_s))
        interval, day, start_s, end_s = cut(intervals.start_s, until_s, edges_s)
        is_wanted = ~is_outside_reads[interval] | has_readings[day]
        interval, day, start_s, end_s = interval[is_wanted], day[is_wanted], start_s[is_wanted], end_s[is_wanted]

        whole, is_known = intervals[interval], is_known[interval]
        row = peers.row_of(self.categories)[self.category[whole.meter]]
        weight = np.maximum(peers.weight(row, start_s, end_s), 1)

        def volume_until_ml(time_s: Ints) -> Floats:
            since_s = np.where(is_known, whole.start_s, time_s)
            weight_so_far = peers.weight(row, since_s, time_s, coarse=is_long(whole.start_s, whole.end_s))
            share = np.where(time_s == whole.end_s, 1, weight_so_far / np.maximum(whole.weight, 1))
            return np.asarray(np.rint(whole.volume_ml * share))

        volume_ml = np.where(is_known, volume_until_ml(end_s) - volume_until_ml(start_s), np.rint(whole.level * weight))
        return _DayParts(whole.meter, row, day, start_s, end_s, weight, volume_ml, whole.origin)

    def _split(self, parts: _DayParts, day_edges_s: Ints) -> tuple[FilledHours, HourRuns]:
        """A part is a piece of an hour, a run of whole hours, and another piece. Any of them may be empty."""
        day_start_s, volume_ml = day_edges_s[parts.day], parts.volume_ml.astype(np.int64)
        first_hour, past_hour = -((day_start_s - parts.start_s) // HOUR_S), (parts.end_s - day_start_s) // HOUR_S
        run_start_s = np.minimum(day_start_s + first_hour * HOUR_S, parts.end_s)
        run_end_s = np.maximum(day_start_s + past_hour * HOUR_S, run_start_s)
        weight_before = self.peers.weight(parts.peer_row, day_start_s, parts.start_s)
        runs = HourRuns(
            meter=parts.meter,
            day=parts.day,
            first_hour=first_hour,
            past_hour=past_hour,
            peer_row=parts.peer_row,
            weight_before=weight_before,
            weight=parts.weight,
            volume_ml=volume_ml,
            origin=parts.origin,
        )
        before_run_ml, until_run_end_ml = (
            consumed_until_ml(volume_ml, self.peers.weight(parts.peer_row, parts.start_s, time_s), parts.weight)
            for time_s in (run_start_s, run_end_s)
        )
        pieces = FilledHours(
            meter=parts.meter.repeat(2),
            time_s=np.column_stack([day_start_s + (first_hour - 1) * HOUR_S, run_end_s]).ravel(),
            volume_ml=np.column_stack([before_run_ml, volume_ml - until_run_end_ml]).ravel(),
            origin=parts.origin.repeat(2),
        )
        has_piece = np.column_stack([parts.start_s < run_start_s, run_end_s < parts.end_s]).ravel()
        return _whole_hours(pieces[has_piece]), runs[first_hour < past_hour]


def _whole_hours(pieces: FilledHours) -> FilledHours:
    """Several intervals may share one hour of a meter. They are neighbours, and the least certain names its origin."""
    is_new = (pieces.meter != preceding(pieces.meter, -1)) | (pieces.time_s != preceding(pieces.time_s, -1))
    first = np.flatnonzero(is_new)
    volume_ml, origin = np.add.reduceat(pieces.volume_ml, first), np.maximum.reduceat(pieces.origin, first)
    return FilledHours(pieces.meter[first], pieces.time_s[first], volume_ml, origin)
