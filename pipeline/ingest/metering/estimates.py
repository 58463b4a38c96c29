"""The time for which a meter's reads give no volume, and the level of use to estimate it at."""

from dataclasses import dataclass

import numpy as np

from pipeline.days import day_number
from pipeline.ingest.metering.blocks import Columns, MeterRows, Meters
from pipeline.ingest.metering.peers import Peers
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Floats, Ints, expand
from twin.quality.meters.history import History
from twin.quality.meters.reads import UNKNOWN, ordering

_HISTORY_DAYS = 14  # of a meter's own use, to estimate it by
_HAND_READ_HISTORY_DAYS = 100
_EDGE_S = 3 * HOUR_S  # the stub before a meter's first read or after its last needs only a day of history
_LEVEL_STEP = 1.01  # so that a slight change in the history does not restate the whole gap
AFTER, BEFORE, NEVER_READ = range(3)  # where a gap lies, seen from the reads that it is estimated by


@dataclass(frozen=True)
class Unknown:
    """Gaps, and the time of the meter's own use that each is estimated by."""

    meter: Ints
    start_s: Ints
    end_s: Ints
    side: Ints
    first_ml: Ints  # the register at the end of a gap before the first read
    from_s: Ints
    to_s: Ints


def unknown_gaps(meters: Meters, history: History, origin_s: int, frontier_s: int) -> Unknown:
    """Swaps and jumps, and for meters in the register all time outside their reads."""
    gaps, ends = history.gaps, history.ends
    broken = gaps["volume_ml"] == UNKNOWN
    listed = meters.registered[ends["meter"]]
    read = ends["meter"][listed]
    unread = np.flatnonzero(meters.registered & (np.bincount(read, minlength=len(meters)) == 0))
    # A meter that was read on the day of its change hands over at that read, or the day would count twice.
    first_s, last_s, installed_s, removed_s = (
        ends["first_s"][listed],
        ends["last_s"][listed],
        meters.installed_s[read],
        meters.removed_s[read],
    )
    installed_s = np.where(first_s < installed_s + DAY_S, first_s, installed_s)
    removed_s = np.where(last_s > removed_s - DAY_S, last_s, removed_s)
    kinds = (
        (gaps["meter"][broken], gaps["start_s"][broken], gaps["end_s"][broken], AFTER, UNKNOWN),
        (read, last_s, removed_s, AFTER, UNKNOWN),
        (read, installed_s, first_s, BEFORE, ends["first_ml"][listed]),
        (unread, meters.installed_s[unread], meters.removed_s[unread], NEVER_READ, UNKNOWN),
    )
    rows = np.hstack([np.stack(np.broadcast_arrays(*kind)) for kind in kinds])
    meter, start_s, end_s, side, first_ml = rows[:, (rows[1] < rows[2]) & (rows[2] > origin_s) & (rows[4] != 0)]
    stub = np.minimum(end_s, frontier_s) - np.maximum(start_s, origin_s) <= _EDGE_S
    history_s = DAY_S * np.where(stub & ((end_s >= frontier_s) | (start_s <= origin_s)), 1, _HISTORY_DAYS)
    from_s = np.where(side == AFTER, start_s - history_s, end_s)
    return Unknown(meter, start_s, end_s, side, first_ml, from_s, from_s + history_s)


def seen_use(meters: Meters, days: MeterRows, peers: Peers, meter: Ints, from_s: Ints, to_s: Ints) -> tuple[Ints, Ints]:
    """The ordinary use on the days that each time touches, and the peers' use in as many hours. UNKNOWN with none."""
    first = np.maximum(np.searchsorted(peers.day_edges_s, from_s, "right") - 1, 0)
    past = np.minimum(np.searchsorted(peers.day_edges_s, to_s), len(peers.days))
    earliest = np.full(len(meters), len(peers.days))
    np.minimum.at(earliest, meter, first)
    rows = days.read(meters.ids)
    rows["day"] -= day_number(peers.days[0])
    chosen = np.flatnonzero((rows["day"] >= earliest[rows["meter"]]) & (rows["day"] < len(peers.days)))
    chosen = chosen[np.argsort(ordering(rows["meter"][chosen], rows["day"][chosen]), kind="stable")]
    owner, day, volume_ml, hours = (rows[name][chosen] for name in ("meter", "day", "volume_ml", "hours"))
    day_weight = peers.day_weights()[peers.row_of(meters.categories)[meters.category[owner]], day]
    weight = day_weight * hours * HOUR_S // np.diff(peers.day_edges_s)[day]
    low, high = (np.searchsorted(ordering(owner, day), ordering(meter, edge)) for edge in (first, past))
    totals = np.pad(np.cumsum([volume_ml, weight], axis=1), ((0, 0), (1, 0)))
    seen_ml, seen_weight = np.where(high > low, totals[:, high] - totals[:, low], UNKNOWN)
    return seen_ml, seen_weight


def levels(unknown: Unknown, seen_ml: Ints, seen_weight: Ints, known: Columns) -> Floats:
    """Use as a multiple of the peers', from the ordinary use seen and the `known` gaps of that time. NaN with none."""
    by_hand = (unknown.side == AFTER) & (seen_ml == UNKNOWN)
    from_s = np.where(by_hand, unknown.to_s - _HAND_READ_HISTORY_DAYS * DAY_S, unknown.from_s)
    first = np.searchsorted(ordering(known["meter"], known["end_s"]), ordering(unknown.meter, from_s), "right")
    past = np.searchsorted(ordering(known["meter"], known["start_s"]), ordering(unknown.meter, unknown.to_s))
    gap, other = expand(first, np.maximum(past - first, 0))
    start_s, end_s = known["start_s"][other], known["end_s"][other]
    share = (np.minimum(end_s, unknown.to_s[gap]) - np.maximum(start_s, from_s[gap])) / (end_s - start_s)
    volume_ml, weight = (
        np.maximum(seen, 0) + np.bincount(gap, np.rint(known[name][other] * share), len(seen))
        for seen, name in ((seen_ml, "volume_ml"), (seen_weight, "weight"))
    )
    with np.errstate(divide="ignore"):
        steps = np.log(volume_ml / np.where(weight > 0, weight, np.nan)) / np.log(_LEVEL_STEP)
    return np.asarray(_LEVEL_STEP ** np.rint(steps))


def service_start_s(unknown: Unknown, level: Floats, peers: Peers) -> Ints:
    """A meter cannot have been in service for long if its register shows little."""
    shown = (unknown.first_ml > 0) & (level > 0)
    rate_ml_per_s = np.where(shown, level, 1) * (peers.day_weights()[0, 0] / DAY_S)
    longest_s = np.rint(np.clip(2 * unknown.first_ml / rate_ml_per_s, 1, unknown.end_s)).astype(np.int64)
    return np.where(shown, np.maximum(unknown.start_s, unknown.end_s - longest_s), unknown.start_s)
