"""Runs the second pass over the anchor reads, and stores `meter_gaps`, `meter_faults` and `settled_reads`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.feather

from pipeline.days import day_number, day_of
from pipeline.ingest.metering.anchors import Anchors
from pipeline.ingest.metering.blocks import MeterRows, Meters
from pipeline.ingest.metering.intervals import stored_intervals
from pipeline.lake import Lake, LakeWriter, empty, literal
from pipeline.lake.columns import labels
from pipeline.workers import threaded
from schemas.tables import TABLES
from schemas.tables.base import ORIGINS
from schemas.units import DAY_S
from twin.arrays import Ints
from twin.quality.meters.estimates import (
    BEFORE_READS,
    NEVER_READ,
    MeterDays,
    MissingData,
    Reference,
    Service,
    levels,
    missing_data,
    regular_reference,
    service_start_s,
)
from twin.quality.meters.filling import WeightedIntervals
from twin.quality.meters.history import REASONS, Intervals
from twin.quality.meters.peers import Peers, is_long
from twin.quality.meters.reads import ML_PER_M3, UNKNOWN, ordering
from twin.quality.meters.settling import judge_meters
from twin.quality.origins import ESTIMATED


@dataclass(frozen=True)
class _Stored(WeightedIntervals):
    """Rows of `meter_gaps`, in the order of meter and end."""

    category: Ints
    seen_ml: Ints  # with `seen_weight`, the Reference of an estimate, kept so that it need not be looked up again
    seen_weight: Ints

    def index_of(self, meter: Ints, end_s: Ints) -> Ints:
        """The row of each meter that has that end, or -1."""
        keys, wanted = ordering(self.meter, self.end_s), ordering(meter, end_s)
        index = np.searchsorted(keys, wanted)
        return np.where(np.append(keys, -1)[index] == wanted, index, -1)

    def rows_or_blank(self, index: Ints) -> "_Stored":
        """The index -1 gives a row that equals no interval."""
        return _Stored(**{name: np.append(column, UNKNOWN)[index] for name, column in self.columns().items()})


@dataclass(frozen=True)
class Times:
    site_start_s: int
    site_end_s: int
    changed_s: int  # earlier consumption and peers are as they were, so the references of older estimates are kept
    settled_s: int  # earlier anchor reads are stored in their short form


def second_pass(lake: LakeWriter, meters: Meters, anchors: Anchors, peers: Peers, times: Times) -> set[date]:
    """Rebuild the three tables. Gives the days of the stored intervals that changed."""
    work = _Work(lake, meters, anchors, peers, times)
    is_changed, faults, old_rows, settled = np.zeros(len(peers.days), bool), [], [], []

    def intervals() -> Iterator[pa.Table]:
        for block in threaded(work.block, meters.blocks(work.anchors.rows + work.old.rows)):
            is_changed[block.changed_days] = True
            faults.append(block.faults)
            old_rows.append(block.old_rows)
            settled.append(block.settled)
            yield block.intervals

    lake.replace_pieces("meter_gaps", intervals())
    lake.replace_pieces("settled_reads", (pyarrow.feather.read_table(path, memory_map=False) for path in settled))
    _store_faults(lake, faults)
    if sum(old_rows) < work.old.rows:  # some meter has left the register
        is_changed[:] = True
    return {peers.days[n] for n in np.flatnonzero(is_changed)}


@dataclass(frozen=True)
class _Block:
    intervals: pa.Table
    faults: pa.Table
    changed_days: Ints
    old_rows: int
    settled: Path  # its rows of `settled_reads`, which wait on disk


class _Work:
    def __init__(self, lake: Lake, meters: Meters, anchors: Anchors, peers: Peers, times: Times) -> None:
        self.anchors, self.peers, self.times = anchors, peers, times
        self.timezone, self.scratch = lake.timezone, lake.scratch
        self.old = stored_intervals(lake, meters, TABLES["meter_gaps"].names[1:])
        self.meter_days = cache(
            lambda first, last: MeterRows(
                "meter_days", lake.paths("meter_days", first, last), ("day", "volume_m3", "hours")
            )
        )

    def block(self, meters: Meters) -> _Block:
        peers, times, old = self.peers, self.times, _Stored(**self.old.read(meters.ids))
        peer_row = peers.row_of(meters.categories)[meters.category]
        service = Service(meters.registered, meters.installed_s, meters.removed_s)
        judged = judge_meters(
            self.anchors.of(meters),
            len(meters),
            settled_s=times.settled_s,
            within_s=(peers.day_edges_s[0], peers.day_edges_s[-1]),
            find_missing=partial(missing_data, service, site_start_s=times.site_start_s, site_end_s=times.site_end_s),
            load_whole=partial(self.anchors.whole, meters),
        )
        history, missing = judged.history, judged.missing
        settled = self.scratch / f"settled{meters.first}.arrow"
        pyarrow.feather.write_feather(meters.table_of(judged.reads[judged.reads.time_s < times.settled_s]), settled)

        known = _cut_to(history.intervals[history.intervals.volume_ml != UNKNOWN], *peers.day_edges_s[[0, -1]])
        is_as_read, is_merged = judged.compare_with_steps(known)
        is_coarse = is_long(known.start_s, known.end_s) & ~is_merged
        weight = peers.weight(peer_row[known.meter], known.start_s, known.end_s, is_coarse)
        from_reads = _Stored(
            **known.columns(),
            weight=weight,
            level=np.full(len(known), np.nan),
            category=meters.category[known.meter],
            seen_ml=np.full(len(known), UNKNOWN),
            seen_weight=np.full(len(known), UNKNOWN),
        )

        reference = self._reference(meters, missing, old, peer_row)
        level = levels(missing, reference, known, weight)
        estimated = _Stored(
            meter=missing.meter,
            start_s=service_start_s(missing, level, peers),
            end_s=missing.end_s,
            volume_ml=np.full(len(missing), UNKNOWN),
            origin=np.full(len(missing), ESTIMATED),
            weight=np.full(len(missing), UNKNOWN),
            level=level,
            category=meters.category[missing.meter],
            seen_ml=reference.volume_ml,
            seen_weight=reference.weight,
        )

        new = _Stored.joined([from_reads[~is_as_read], estimated])
        new = new[np.argsort(ordering(new.meter, new.end_s), kind="stable")]
        words = {"category": labels(meters.categories, new.category), "origin": labels(ORIGINS, new.origin)}
        changed_days = _changed_days(old, new, peers.day_edges_s)
        return _Block(meters.table_of(new, words), meters.table_of(history.faults), changed_days, len(old), settled)

    def _reference(self, meters: Meters, missing: MissingData, old: _Stored, peer_row: Ints) -> Reference:
        """The stored one where it still holds, and else from `meter_days`."""
        before = old.rows_or_blank(old.index_of(missing.meter, missing.end_s))
        was_estimated_alike = (before.volume_ml == UNKNOWN) & (before.category == meters.category[missing.meter])
        has_same_period = (before.start_s == missing.start_s) | (missing.side == BEFORE_READS)
        is_before_changes = missing.reference_end_s + DAY_S < self.times.changed_s
        still_holds = was_estimated_alike & has_same_period & is_before_changes
        volume_ml, weight = (np.where(still_holds, kept, UNKNOWN) for kept in (before.seen_ml, before.seen_weight))
        if (is_wanted := ~still_holds & (missing.side != NEVER_READ)).any():
            wanted = missing[is_wanted]
            first = day_of(wanted.reference_start_s.min(), self.timezone)
            last = day_of(wanted.reference_end_s.max(), self.timezone)
            days = MeterDays(**self.meter_days(first, last).read(meters.ids))
            days.day[:] -= day_number(self.peers.days[0])
            volume_ml[is_wanted], weight[is_wanted] = regular_reference(wanted, days, self.peers, peer_row)
        return Reference(volume_ml, weight)


def _cut_to(known: Intervals, first_s: int, past_s: int) -> Intervals:
    """An interval from a stray read that is out of reach keeps the share of its volume that falls in these times."""
    if not ((known.start_s < first_s) | (known.end_s > past_s)).any():
        return known
    start_s, end_s = np.maximum(known.start_s, first_s), np.minimum(known.end_s, past_s)
    volume_ml = np.rint(known.volume_ml * ((end_s - start_s) / (known.end_s - known.start_s))).astype(np.int64)
    return replace(known, start_s=start_s, end_s=end_s, volume_ml=volume_ml)[start_s < end_s]


def _changed_days(old: _Stored, new: _Stored, day_edges_s: Ints) -> Ints:
    """The days that an interval touches which is new, gone, or to be filled differently."""
    match = old.index_of(new.meter, new.end_s)
    is_same = np.ones(len(new), bool)
    for name in ("category", "start_s", "volume_ml", "origin", "weight", "level"):
        was, now = np.append(getattr(old, name), UNKNOWN)[match], getattr(new, name)
        is_same &= (was == now) | (np.isnan(was) & np.isnan(now))
    is_gone = np.ones(len(old), bool)
    is_gone[match[is_same]] = False
    changed, day_count = _Stored.joined([old[is_gone], new[~is_same]]), len(day_edges_s) - 1
    first_day = np.searchsorted(day_edges_s, changed.start_s, "right") - 1
    past_day = np.searchsorted(day_edges_s, changed.end_s)
    opened, closed = (np.bincount(np.clip(day, 0, day_count), minlength=day_count + 1) for day in (first_day, past_day))
    return np.flatnonzero(np.cumsum(opened - closed)[:-1])


def _store_faults(lake: LakeWriter, faults: list[pa.Table]) -> None:
    if not faults:
        lake.replace("meter_faults", f"FROM {empty('meter_faults')}")
        return
    with lake.attached("faults", pa.concat_tables(faults)):
        details = ", ".join(map(literal, REASONS.values()))
        lake.replace(
            "meter_faults",
            f"""SELECT file_id, {list(REASONS)}[reason + 1] AS reason, meter_id AS subject, line,
                to_timestamp(start_s) AS time, to_timestamp(end_s) AS end_time, nullif("rows", {UNKNOWN}) AS "rows",
                'read ' || (value_ml / {ML_PER_M3}) || ' m3: ' || [{details}][reason + 1] AS detail FROM faults""",
        )
