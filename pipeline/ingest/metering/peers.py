"""The shape of peers' use, by category and hour, which gaps are filled with."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pipeline.days import clock_hours, day_edges_s, day_range, hour_starts_s
from pipeline.lake import Lake, digest
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints, spans_of
from twin.quality.meters.reads import ML_PER_M3

HOMES = ("residential", "")  # meters that are in no register count as homes
_PEER_CAP_ML = ML_PER_M3
_FEWEST_PEERS = 10  # a smaller category takes the homes' shape
_DAY_STEP = 1.02
_LONG_GAP_S = 72 * HOUR_S
_SCALE = 1000  # weights are whole microlitres an hour, so that their sums are exact

# A home's use in L/h, for sites with no hourly meter: 340 L a day, with the usual night allowance of 1.7 L/h.
_HOME_L_PER_H = np.array([7, 4, 2, 1.7, 2, 4, 12, 24, 25, 21, 18, 17, 17, 18, 16, 14, 14, 16, 19, 21, 21, 19, 16, 11.3])


@dataclass(frozen=True)
class Peers:
    """Row 0 is the homes, or all meters if none is a home. `rows` gives the categories with a shape of their own."""

    rows: dict[str, int]
    days: list[date]
    day_edges_s: Ints
    # Running totals at each hour's edge. `fine` is the peers' mean use. `coarse` has their daily totals in steps of
    # 2% and a fixed shape within the day. It shares long gaps among days, so that one late read of a peer does not
    # restate every day of every billing period around it.
    fine: Ints
    coarse: Ints

    def row_of(self, categories: Iterable[str]) -> Ints:
        return np.array([self.rows.get(category, 0) for category in categories], np.int64)

    def weight(self, row: Ints, start_s: Ints, end_s: Ints, coarse: Flags | bool = False) -> Ints:
        """The peers' use between two times."""
        totals, hours = np.stack([self.fine, self.coarse]).ravel(), self.fine.shape[1]
        first = (row + coarse * len(self.fine)) * hours

        def total(time_s: Ints) -> Ints:
            since_s = time_s - self.day_edges_s[0]
            hour = np.clip(since_s // HOUR_S, 0, hours - 2)
            before = totals[first + hour]
            result: Ints = before + (totals[first + hour + 1] - before) * (since_s - hour * HOUR_S) // HOUR_S
            return result

        return total(end_s) - total(start_s)

    def day_weights(self) -> Ints:
        """Coarse totals, rows by days."""
        return np.diff(self.coarse[:, (self.day_edges_s - self.day_edges_s[0]) // HOUR_S], axis=1)

    def day_digests(self) -> dict[date, str]:
        edges = (self.day_edges_s - self.day_edges_s[0]) // HOUR_S
        hourly = np.diff(self.fine, axis=1)
        return {day: digest(self.rows, hourly[:, edges[n] : edges[n + 1]].tobytes()) for n, day in enumerate(self.days)}


def as_peers(volume_ml: Ints, full: Flags, homes: Flags, day_edges: Ints) -> Ints:
    """What each meter and hour adds to its category's volume, and to its count.

    A large customer must not shape everyone's gaps: its hours are capped, and among homes its day is left out.
    """
    large = np.maximum.reduceat(volume_ml, day_edges[:-1], axis=1) > _PEER_CAP_ML
    counted = full & ~np.repeat(large & homes[:, None], np.diff(day_edges), axis=1)
    return np.stack([np.minimum(volume_ml, _PEER_CAP_ML) * counted, counted])


def is_long(start_s: Ints, end_s: Ints) -> Flags:
    return end_s - start_s > _LONG_GAP_S


def load_peers(lake: Lake, first: date, last: date) -> Peers:
    hours_s = hour_starts_s(first, last, lake.timezone)
    clock = clock_hours(hours_s, lake.timezone)
    days = day_range(first, last)
    edges_s = day_edges_s(first, last, lake.timezone)
    read = lake.frame(
        f"SELECT category, epoch(time)::BIGINT time_s, volume_ml, meters FROM {lake.table('peer_hours', first, last)}"
    )

    def mean_ml(rows: pd.DataFrame, fewest: int) -> Floats:
        sums = rows.groupby("time_s")[["volume_ml", "meters"]].sum().reindex(hours_s, fill_value=0)
        return _mean_use(sums["volume_ml"].to_numpy(), sums["meters"].to_numpy(), clock, fewest)

    homes = read[read["category"].isin(HOMES)]
    everyone = mean_ml(homes if len(homes) else read, 1)
    means, rows = [np.where(np.isnan(everyone), 1000 * _HOME_L_PER_H[clock], everyone)], {}
    for category, own in read.groupby("category"):
        if category and not np.isnan(mean := mean_ml(own, _FEWEST_PEERS)).any():
            rows[category] = len(means)
            means.append(mean)
    # The floor keeps a gap's weight above zero, however short it is and however idle the peers.
    fine = np.maximum(np.rint(np.array(means) * _SCALE), HOUR_S)
    starts = (edges_s[:-1] - edges_s[0]) // HOUR_S
    totals = _DAY_STEP ** np.rint(np.log(np.add.reduceat(fine, starts, axis=1)) / np.log(_DAY_STEP))
    shape = _HOME_L_PER_H[clock]
    coarse = np.repeat(totals / np.add.reduceat(shape, starts), np.diff(edges_s) // HOUR_S, axis=1) * shape
    return Peers(rows, days, edges_s, _running(fine), _running(coarse))


def _mean_use(volume_ml: Ints, meters: Ints, clock: Ints, fewest: int) -> Floats:
    """Mean use by hour. Hours in which most of the peers are silent take the same hour of the nearest days."""
    usual = pd.Series(meters).rolling(7 * 24, min_periods=1).max().to_numpy()
    good = (meters >= fewest) & (meters >= 0.2 * usual)
    for start, end in zip(*spans_of(good & (volume_ml == 0) & (meters >= 5)), strict=True):
        good[start:end] = end - start < 12  # all registers standing still is a fault of the collector
    mean = pd.Series(volume_ml / np.maximum(meters, 1)).where(good)
    recent = mean.groupby(clock).transform(lambda hour: _recent_mean(hour.to_numpy()))
    filled: Floats = mean.fillna(recent).groupby(clock).bfill().to_numpy()
    return filled


def _recent_mean(values: Floats) -> Floats:
    """The mean of the last seven known values up to each place."""
    known = ~np.isnan(values)
    totals = np.r_[0, np.cumsum(np.rint(values[known] * _SCALE).astype(np.int64))]
    seen = np.cumsum(known)
    since = np.maximum(seen - 7, 0)
    mean: Floats = (totals[seen] - totals[since]) / np.where(seen > 0, _SCALE * (seen - since), np.nan)
    return mean


def _running(hourly: NDArray[np.floating]) -> Ints:
    return np.pad(np.cumsum(np.rint(hourly).astype(np.int64), axis=1), ((0, 0), (1, 0)))
