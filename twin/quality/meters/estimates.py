"""The time for which a meter's reads give no volume, and the level of consumption to estimate it at.

    level = the meter's consumption over a reference period / its peers' weight over that period
    estimate = level × the peers' weight over the missing time

A level is in mL per unit of weight, so a meter that consumes just what its peers do has 1 / WEIGHT_PER_ML.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints, expand
from twin.quality.meters.history import History, Intervals
from twin.quality.meters.peers import Peers, in_steps
from twin.quality.meters.reads import UNKNOWN, ordering
from twin.quality.rows import Rows

REFERENCE_DAYS = 14  # Judgement: recent, with each day of the week twice
STUB_REFERENCE_DAYS = 1
HAND_READ_REFERENCE_DAYS = 100  # Judgement: a little over a quarterly billing period
_STUB_S = 3 * HOUR_S  # Judgement: so little at either end of the site's data needs only one day as its reference
_LEVEL_STEP = 1.01  # Judgement: so that a slight change in the reference does not restate the whole estimate
_SERVICE_MARGIN = 2  # Judgement: a new meter may have consumed at only half its later rate

AFTER_READS, BEFORE_READS, NEVER_READ = range(3)  # where missing data lie, seen from the reads that estimate them


@dataclass(frozen=True)
class Service(Rows):
    """What the register of customer meters says, by meter."""

    registered: Flags
    installed_s: Ints
    removed_s: Ints


@dataclass(frozen=True)
class MissingData(Rows):
    """Intervals of unknown volume, each with its reference period."""

    meter: Ints
    start_s: Ints
    end_s: Ints
    side: Ints
    first_ml: Ints  # for BEFORE_READS, the register at the first read; else UNKNOWN
    reference_start_s: Ints
    reference_end_s: Ints


@dataclass(frozen=True)
class MeterDays(Rows):
    """Regular consumption, by meter and day."""

    meter: Ints
    day: Ints  # an index into `Peers.days`; it may lie outside them
    volume_ml: Ints
    hours: Ints


class Reference(NamedTuple):
    """Regular consumption in each reference period, and the peers' weight in as many hours. UNKNOWN with none."""

    volume_ml: Ints
    weight: Ints


def missing_data(service: Service, history: History, site_start_s: int, site_end_s: int) -> MissingData:
    """The intervals of swaps, jumps and absent interval reads; and a registered meter's time outside its reads."""
    unknown = history.intervals[history.intervals.volume_ml == UNKNOWN]
    read = history.periods[service.registered[history.periods.meter]]
    unread = np.flatnonzero(service.registered & (np.bincount(read.meter, minlength=len(service)) == 0))
    # A meter that was read on the day of its change hands over at that read, or the day would count twice.
    installed_s, removed_s = service.installed_s[read.meter], service.removed_s[read.meter]
    installed_s = np.where(read.first_s < installed_s + DAY_S, read.first_s, installed_s)
    removed_s = np.where(read.last_s > removed_s - DAY_S, read.last_s, removed_s)

    def with_reference(meter: Ints, start_s: Ints, end_s: Ints, side: int, first_ml: Ints | int) -> MissingData:
        is_brief = np.minimum(end_s, site_end_s) - np.maximum(start_s, site_start_s) <= _STUB_S
        is_stub = is_brief & ((end_s >= site_end_s) | (start_s <= site_start_s))
        reference_s = DAY_S * np.where(is_stub, STUB_REFERENCE_DAYS, REFERENCE_DAYS)
        from_s = start_s - reference_s if side == AFTER_READS else end_s
        sides, firsts_ml = np.full(len(meter), side), np.full(len(meter), first_ml)
        return MissingData(meter, start_s, end_s, sides, firsts_ml, from_s, from_s + reference_s)

    missing = MissingData.joined(
        [
            with_reference(unknown.meter, unknown.start_s, unknown.end_s, AFTER_READS, UNKNOWN),
            with_reference(read.meter, read.last_s, removed_s, AFTER_READS, UNKNOWN),
            with_reference(read.meter, installed_s, read.first_s, BEFORE_READS, read.first_ml),
            with_reference(unread, service.installed_s[unread], service.removed_s[unread], NEVER_READ, UNKNOWN),
        ]
    )
    was_new = missing.first_ml == 0  # nothing passed before a first read of zero
    return missing[(missing.start_s < missing.end_s) & (missing.end_s > site_start_s) & ~was_new]


def regular_reference(missing: MissingData, days: MeterDays, peers: Peers, peer_row: Ints) -> Reference:
    """Sums over the whole days that each reference period touches. `peer_row` is by meter."""
    first_day = np.maximum(np.searchsorted(peers.day_edges_s, missing.reference_start_s, "right") - 1, 0)
    past_day = np.minimum(np.searchsorted(peers.day_edges_s, missing.reference_end_s), len(peers.days))
    earliest_day = np.full(len(peer_row), len(peers.days))
    np.minimum.at(earliest_day, missing.meter, first_day)
    needed = np.flatnonzero((days.day >= earliest_day[days.meter]) & (days.day < len(peers.days)))
    days = days[needed[np.argsort(ordering(days.meter[needed], days.day[needed]), kind="stable")]]

    whole_day_weight = peers.day_weights()[peer_row[days.meter], days.day]
    weight = whole_day_weight * days.hours * HOUR_S // np.diff(peers.day_edges_s)[days.day]
    keys = ordering(days.meter, days.day)
    first, past = (np.searchsorted(keys, ordering(missing.meter, day)) for day in (first_day, past_day))
    totals = np.pad(np.cumsum([days.volume_ml, weight], axis=1), ((0, 0), (1, 0)))
    return Reference(*np.where(past > first, totals[:, past] - totals[:, first], UNKNOWN))


def levels(missing: MissingData, regular: Reference, known: Intervals, known_weight: Ints) -> Floats:
    """From the regular consumption in each reference period and its share of the `known` intervals. NaN with none."""
    is_read_by_hand = (missing.side == AFTER_READS) & (regular.volume_ml == UNKNOWN)
    to_s = missing.reference_end_s
    from_s = np.where(is_read_by_hand, to_s - HAND_READ_REFERENCE_DAYS * DAY_S, missing.reference_start_s)
    first = np.searchsorted(ordering(known.meter, known.end_s), ordering(missing.meter, from_s), "right")
    past = np.searchsorted(ordering(known.meter, known.start_s), ordering(missing.meter, to_s))
    period, interval = expand(first, np.maximum(past - first, 0))
    start_s, end_s = known.start_s[interval], known.end_s[interval]
    share = (np.minimum(end_s, to_s[period]) - np.maximum(start_s, from_s[period])) / (end_s - start_s)

    def total(of_regular: Ints, of_known: Ints) -> Floats:
        shared = np.bincount(period, np.rint(of_known[interval] * share), len(missing))
        return np.asarray(np.maximum(of_regular, 0) + shared)

    volume_ml, weight = total(regular.volume_ml, known.volume_ml), total(regular.weight, known_weight)
    return in_steps(volume_ml / np.where(weight > 0, weight, np.nan), _LEVEL_STEP)


def service_start_s(missing: MissingData, level: Floats, peers: Peers) -> Ints:
    """When each estimate starts. A meter whose first read shows little cannot have been in service for long:

    time in service before the first read ≤ _SERVICE_MARGIN × first read / the meter's mean flow
    """
    is_bounded = (missing.first_ml > 0) & (level > 0)
    rate_ml_per_s = np.where(is_bounded, level, 1) * (peers.day_weights()[0, 0] / DAY_S)
    longest_s = np.rint(np.clip(_SERVICE_MARGIN * missing.first_ml / rate_ml_per_s, 1, missing.end_s)).astype(np.int64)
    return np.where(is_bounded, np.maximum(missing.start_s, missing.end_s - longest_s), missing.start_s)
