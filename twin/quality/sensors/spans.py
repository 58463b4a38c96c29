"""The times in which a district was shut off, and what they mean for its sensors' samples and hours."""

from dataclasses import dataclass, replace

import numpy as np

from schemas.settings.sensor import Sensor
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.quality.rows import Rows
from twin.quality.sensors.conversion import Converted
from twin.quality.sensors.faults import GOOD, OUT_OF_RANGE, SENTINEL
from twin.quality.sensors.series import COARSE_S, sample_ends

# Judgement: draining and the rush of refilling swing flow and pressure for about this long on either side.
TRANSIENT_S = HOUR_S
# Judgement: customers' tanks refill from the little that the mains have to spare, but within a day's cycle.
_REFILL_PER_DRY, _LONGEST_REFILL_S = 6, DAY_S
USUAL_DAYS = 14  # a whole number of turns, whether a district is supplied by weekday or on alternate days


@dataclass(frozen=True)
class Spans(Rows):
    """In order, and apart."""

    from_s: Ints
    to_s: Ints

    @classmethod
    def none(cls) -> "Spans":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def united(self, *others: "Spans") -> "Spans":
        """Their union. These and the others may overlap, and be in any order."""
        spans = Spans.joined([self, *others])
        spans = spans[spans.to_s > spans.from_s]
        if not len(spans):
            return spans
        spans = spans[np.argsort(spans.from_s)]
        reached_s = np.maximum.accumulate(spans.to_s)
        is_first = np.r_[True, spans.from_s[1:] > reached_s[:-1]]
        return Spans(spans.from_s[is_first], reached_s[np.r_[is_first[1:], True]])

    def within(self, from_s: int, to_s: int) -> "Spans":
        return Spans(np.maximum(self.from_s, from_s), np.minimum(self.to_s, to_s)).united()

    def widened(self, by_s: int) -> "Spans":
        return Spans(self.from_s - by_s, self.to_s + by_s).united()

    def with_refilling(self) -> "Spans":
        refill_s = np.minimum(_REFILL_PER_DRY * (self.to_s - self.from_s), _LONGEST_REFILL_S)
        return Spans(self.from_s, self.to_s + refill_s).united()

    def end_s(self, time_s: Ints) -> Ints:
        """Of the span that holds each time; 0 where none does."""
        to_s = np.append(self.to_s, 0)[np.searchsorted(self.from_s, time_s, "right") - 1]
        return np.asarray(to_s * (time_s < to_s))

    def hold(self, time_s: Ints) -> Flags:
        return self.end_s(time_s) > 0

    def share(self, from_s: Ints, to_s: Ints) -> Floats:
        """Of each interval, the part that they cover."""
        if not len(self):
            return np.zeros(len(from_s))
        edges_s = np.column_stack([self.from_s, self.to_s]).ravel()
        covered_s = np.r_[0, np.repeat(np.cumsum(self.to_s - self.from_s), 2)[:-1]]
        seconds = np.interp(to_s, edges_s, covered_s) - np.interp(from_s, edges_s, covered_s)
        return np.asarray(seconds / np.maximum(to_s - from_s, 1)).round(9)

    def usual_share(self, until_s: Ints, site_start_s: int) -> Floats:
        """Of the fortnight up to each time, or as much of it as the site has."""
        return self.share(np.maximum(until_s - USUAL_DAYS * DAY_S, site_start_s), until_s)


def is_daily_total(rows: Converted) -> bool:
    """The samples are so far apart that they are means over wet and dry hours alike."""
    return len(rows) > 1 and not rows.is_on_change.any() and bool(np.median(np.diff(rows.time_s)) > COARSE_S)


def through_shut_offs(rows: Converted, sensor: Sensor, shut_offs: Spans) -> tuple[Converted, Ints]:
    """The rows with no flow missing while the mains were dry, and the index of each among those given, or -1.

    Historians then have no change to log, and a meter in an empty pipe may send an error code or nothing at all.
    """
    index = np.arange(len(rows))
    if not len(shut_offs) or not len(rows) or sensor.reading != "flow" or is_daily_total(rows):
        return rows, index
    end_s = np.where(rows.until_s > 0, rows.until_s, sample_ends(rows.time_s, is_frequent=True))
    is_flow = sensor.measures == "flow"
    if is_flow:
        before = np.searchsorted(rows.time_s, shut_offs.from_s, "right") - 1
        added_s = shut_offs.from_s[(before < 0) | (rows.time_s[before] < shut_offs.from_s)]
        nothing, never = np.full(len(added_s), np.nan), np.zeros(len(added_s), bool)
        added = Converted(added_s, nothing, nothing, np.full(len(added_s), GOOD), added_s, never, never, never)
        order = np.argsort(np.r_[rows.time_s, added_s])
        rows, end_s = Converted.joined([rows, added])[order], np.r_[end_s, added_s][order]
        index = np.r_[index, np.full(len(added_s), -1)][order]

    dry_until_s = shut_offs.end_s(rows.time_s)
    is_dry, next_s = dry_until_s > 0, np.append(rows.time_s[1:], np.iinfo(np.int64).max)
    is_back = ~is_flow & (next_s <= dry_until_s + TRANSIENT_S)  # pressure returns a little after the flow
    end_s = np.where(is_dry, np.where(is_back, next_s, np.maximum(end_s, dry_until_s)), end_s)
    is_excused = is_dry & np.isin(rows.reason, (GOOD, SENTINEL, OUT_OF_RANGE))
    return replace(
        rows,
        value=np.where(is_excused & is_flow & np.isnan(rows.value), 0.0, rows.value),
        reason=np.where(is_excused, GOOD, rows.reason),
        until_s=np.where(is_dry | (rows.until_s > 0), np.minimum(end_s, next_s), 0),
        is_on_change=rows.is_on_change | is_dry,
    ), index
