"""The hourly shape of the consumption of a meter's peers, which its missing data are filled with.

The peers' mean consumption over some time, in whole microlitres, is that time's weight.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints, spans_of
from twin.quality.meters.reads import ML_PER_M3
from twin.quality.rows import Rows

HOMES = ("residential", "")  # meters that are in no register count as homes
WEIGHT_PER_ML = 1000  # weights are whole numbers, so that their sums are exact
_PEER_CAP_ML = ML_PER_M3  # Judgement: more in one hour marks a large customer
_FEWEST_PEERS = 10  # Judgement: a smaller category takes the homes' shape
_LONG_INTERVAL_S = 72 * HOUR_S  # Judgement: a longer interval is shared among its days by `Peers.coarse`
_DAY_STEP = 1.02  # Judgement: more than one late read usually moves the peers' daily mean
_REPORTING_SHARE = 0.2  # Judgement: of the week's highest count. Fewer peers do not stand for the rest.
_RECENT_DAYS = 7  # each day of the week once
# Judgement: five or more registers that all stand still for 12 hours show a fault of the collector.
_COLLECTOR_FAULT_METERS = 5
_COLLECTOR_FAULT_H = 12

# A home's consumption in L/h, for sites with no hourly meter: 340 L a day, with the usual night allowance of 1.7 L/h.
_HOME_L_PER_H = np.array([7, 4, 2, 1.7, 2, 4, 12, 24, 25, 21, 18, 17, 17, 18, 16, 14, 14, 16, 19, 21, 21, 19, 16, 11.3])


@dataclass(frozen=True)
class PeerHours(Rows):
    """Regular consumption, summed by category and hour."""

    category: NDArray[np.object_]
    time_s: Ints
    volume_ml: Ints
    meters: Ints


@dataclass(frozen=True)
class Peers:
    """Row 0 is the homes, or all meters if none is a home. `rows` gives the categories with a shape of their own."""

    rows: dict[str, int]
    days: list[date]
    day_edges_s: Ints
    # Running totals of weight at each hour's edge. `fine` is the peers' mean consumption. `coarse` has their daily
    # totals in steps of 2% and a fixed shape within the day. It shares long intervals among days, so that one late
    # read of a peer seldom restates every day of every billing period around it.
    fine: Ints
    coarse: Ints

    def row_of(self, categories: Iterable[str]) -> Ints:
        return np.array([self.rows.get(category, 0) for category in categories], np.int64)

    def weight(self, row: Ints, start_s: Ints, end_s: Ints, coarse: Flags | bool = False) -> Ints:
        """The peers' consumption between two times, taken as steady within each hour."""
        totals, edge_count = np.stack([self.fine, self.coarse]).ravel(), self.fine.shape[1]
        row_start = (row + coarse * len(self.fine)) * edge_count

        def total_at(time_s: Ints) -> Ints:
            since_s = time_s - self.day_edges_s[0]
            hour = np.clip(since_s // HOUR_S, 0, edge_count - 2)
            before, after = totals[row_start + hour], totals[row_start + hour + 1]
            total: Ints = before + (after - before) * (since_s - hour * HOUR_S) // HOUR_S
            return total

        return total_at(end_s) - total_at(start_s)

    def day_weights(self) -> Ints:
        """Coarse totals, rows by days."""
        return np.diff(self.coarse[:, (self.day_edges_s - self.day_edges_s[0]) // HOUR_S], axis=1)


def is_long(start_s: Ints, end_s: Ints) -> Flags:
    return end_s - start_s > _LONG_INTERVAL_S


def peer_contributions(volume_ml: Ints, full: Flags, is_home: Flags, day_edges_h: Ints) -> Ints:
    """What each meter and hour adds to its category's volume, and to its count of meters.

    A large customer must not shape everyone's missing data: its hours are capped, and among homes its day is left out.
    """
    is_large_day = np.maximum.reduceat(volume_ml, day_edges_h[:-1], axis=1) > _PEER_CAP_ML
    counts = full & ~np.repeat(is_large_day & is_home[:, None], np.diff(day_edges_h), axis=1)
    return np.stack([np.minimum(volume_ml, _PEER_CAP_ML) * counts, counts])


def peers_from(sums: PeerHours, days: list[date], day_edges_s: Ints, hours_s: Ints, clock: Ints) -> Peers:
    """`hours_s` and `clock` give the start of each hour of `days`, and its local hour of the day."""
    frame = pd.DataFrame(sums.columns())

    def mean_ml(rows: pd.DataFrame, fewest_meters: int) -> Floats:
        by_hour = rows.groupby("time_s")[["volume_ml", "meters"]].sum().reindex(hours_s, fill_value=0)
        return mean_consumption_ml(by_hour["volume_ml"].to_numpy(), by_hour["meters"].to_numpy(), clock, fewest_meters)

    homes = frame[frame["category"].isin(HOMES)]
    default_ml = mean_ml(homes if len(homes) else frame, 1)
    means_ml, rows = [np.where(np.isnan(default_ml), 1000 * _HOME_L_PER_H[clock], default_ml)], {}
    for category, own in frame.groupby("category"):
        if category and not np.isnan(own_ml := mean_ml(own, _FEWEST_PEERS)).any():
            rows[category] = len(means_ml)
            means_ml.append(own_ml)
    # A floor of 1 a second keeps an interval's weight above zero, however short it is and however idle the peers.
    fine = np.maximum(np.rint(np.array(means_ml) * WEIGHT_PER_ML), HOUR_S)

    day_starts_h = (day_edges_s[:-1] - day_edges_s[0]) // HOUR_S
    day_totals = in_steps(np.add.reduceat(fine, day_starts_h, axis=1), _DAY_STEP)
    shape = _HOME_L_PER_H[clock]
    day_scale = day_totals / np.add.reduceat(shape, day_starts_h)
    coarse = np.repeat(day_scale, np.diff(day_edges_s) // HOUR_S, axis=1) * shape
    return Peers(rows, days, day_edges_s, _running_totals(fine), _running_totals(coarse))


def mean_consumption_ml(volume_ml: Ints, meters: Ints, clock: Ints, fewest_meters: int) -> Floats:
    """Volume per meter, by hour. A doubtful hour takes the same hour of recent days, or else of the next day."""
    week_highest = pd.Series(meters).rolling(_RECENT_DAYS * 24, min_periods=1).max().to_numpy()
    is_trusted = (meters >= fewest_meters) & (meters >= _REPORTING_SHARE * week_highest)
    all_still = is_trusted & (volume_ml == 0) & (meters >= _COLLECTOR_FAULT_METERS)
    for start, end in zip(*spans_of(all_still), strict=True):
        is_trusted[start:end] = end - start < _COLLECTOR_FAULT_H
    mean_ml = pd.Series(volume_ml / np.maximum(meters, 1)).where(is_trusted)
    recent_ml = mean_ml.groupby(clock).transform(lambda hour: _recent_mean(hour.to_numpy()))
    filled_ml: Floats = mean_ml.fillna(recent_ml).groupby(clock).bfill().to_numpy()
    return filled_ml


def in_steps(values: Floats, step: float) -> Floats:
    """The nearest whole power of `step`, so that a slight change in a value seldom changes the result. 0 stays 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(step ** np.rint(np.log(values) / np.log(step)))


def _recent_mean(values_ml: Floats) -> Floats:
    """The mean of the last _RECENT_DAYS known values up to each index."""
    is_known = ~np.isnan(values_ml)
    totals = np.r_[0, np.cumsum(np.rint(values_ml[is_known] * WEIGHT_PER_ML).astype(np.int64))]
    past = np.cumsum(is_known)
    first = np.maximum(past - _RECENT_DAYS, 0)
    mean_ml: Floats = (totals[past] - totals[first]) / np.where(past > 0, WEIGHT_PER_ML * (past - first), np.nan)
    return mean_ml


def _running_totals(hourly: NDArray[np.floating]) -> Ints:
    return np.pad(np.cumsum(np.rint(hourly).astype(np.int64), axis=1), ((0, 0), (1, 0)))
