"""Third pass: spreads each interval over its days, and each day's part over its hours, as the peers consumed.

    volume of a part = volume of the interval × weight of the part / weight of the interval    where that is known
    volume of a part = level × weight of the part                                              where it is not

Running totals are rounded, not the parts, so that the parts add up to the millilitre.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints, cut
from twin.quality.meters.history import Intervals
from twin.quality.meters.peers import WEIGHT_PER_ML, Peers, is_long
from twin.quality.meters.reads import preceding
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

    def hours(
        self, intervals: WeightedIntervals, days: list[date], load_regular: Callable[[], CategoryDays]
    ) -> FilledHours:
        """Fill consecutive `days`. `load_regular` is called only if some meter has no history of its own."""
        first = self.peers.days.index(days[0])
        edges_s = self.peers.day_edges_s[first : first + len(days) + 1]
        parts = self._day_parts(intervals, edges_s, np.array([day in self.days_with_readings for day in days]))
        has_no_history = np.isnan(parts.volume_ml)
        if has_no_history.any():
            by_category_ml = np.rint(self._category_levels(parts, load_regular(), edges_s) * parts.weight)
            parts = replace(parts, volume_ml=np.where(has_no_history, by_category_ml, parts.volume_ml))
        return self._hours_of(parts, np.arange(edges_s[0], edges_s[-1] + 1, HOUR_S))

    def _day_parts(self, intervals: WeightedIntervals, edges_s: Ints, has_readings: Flags) -> _DayParts:
        peers = self.peers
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

    def _category_levels(self, parts: _DayParts, regular: CategoryDays, edges_s: Ints) -> Floats:
        """For each part, the mean level of its category on its day; else that of all meters, else a home's."""
        start_s, end_s = edges_s[regular.day], edges_s[regular.day + 1]
        whole_day_weight = self.peers.weight(self.peers.row_of(regular.category), start_s, end_s)
        regular_days = pd.DataFrame(
            {
                "category": pd.Index(self.categories).get_indexer(regular.category),
                "day": regular.day,
                "volume_ml": regular.volume_ml,
                "weight": np.rint(whole_day_weight * (regular.hours * HOUR_S / (end_s - start_s))),
            }
        )
        category = self.category[parts.meter]
        wanted = pd.DataFrame(
            {"category": category, "day": parts.day, "volume_ml": parts.volume_ml, "weight": parts.weight}
        )
        known = pd.concat([regular_days, wanted.dropna()])
        levels = pd.Series(np.nan, wanted.index)
        for keys in (["category", "day"], ["day"]):
            sums = known.groupby(keys)[["volume_ml", "weight"]].sum()
            levels = levels.fillna(wanted.join((sums["volume_ml"] / sums["weight"]).rename("level"), on=keys)["level"])
        result: Floats = levels.fillna(_PEER_LEVEL).to_numpy(float)
        return result

    def _hours_of(self, parts: _DayParts, hour_edges_s: Ints) -> FilledHours:
        part, hour, from_s, to_s = cut(parts.start_s, parts.end_s, hour_edges_s)
        share_so_far = self.peers.weight(parts.peer_row[part], parts.start_s[part], to_s) / parts.weight[part]
        running_ml = np.rint(parts.volume_ml[part] * np.where(to_s == parts.end_s[part], 1, share_so_far))
        continues_part = from_s != parts.start_s[part]
        volume_ml = running_ml - preceding(running_ml, 0) * continues_part

        # Several intervals may share one hour of a meter. They are neighbours, and the least certain names its origin.
        meter = parts.meter[part]
        first = np.flatnonzero(np.diff(meter * len(hour_edges_s) + hour, prepend=-1))
        return FilledHours(
            meter=meter[first],
            time_s=hour_edges_s[hour[first]],
            volume_ml=np.add.reduceat(volume_ml, first),
            origin=np.maximum.reduceat(parts.origin[part], first),
        )
