"""Keeps `meter_gaps`, the intervals that no run of ordinary reads covers, and `meter_faults`."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.days import day_of, day_start_s
from pipeline.ingest.metering.blocks import Columns, MeterRows, Meters, chosen_rows
from pipeline.ingest.metering.estimates import (
    BEFORE,
    NEVER_READ,
    Unknown,
    levels,
    seen_use,
    service_start_s,
    unknown_gaps,
)
from pipeline.ingest.metering.peers import Peers, is_long
from pipeline.lake import Lake, LakeWriter, empty, literal
from pipeline.lake.columns import labels
from pipeline.workers import threaded
from schemas.tables import TABLES
from schemas.tables.base import ORIGINS
from schemas.units import DAY_S
from twin.arrays import Ints
from twin.quality.meters.history import REASONS, read_history
from twin.quality.meters.reads import ML_PER_M3, NEVER_S, UNKNOWN, Points, ordering

_COMPARED = ("category", "start_s", "volume_ml", "origin", "weight", "level")


def stored_gaps(lake: Lake, meters: Meters, columns: list[str]) -> MeterRows:
    return MeterRows(
        "meter_gaps", lake.paths("meter_gaps"), columns, {"category": meters.categories, "origin": ORIGINS}
    )


def update_gaps(lake: LakeWriter, meters: Meters, peers: Peers, frontier_s: int, first_changed: date) -> set[date]:
    """Rebuild both tables from all key reads. Gives the days of the gaps that changed.

    Use and peers before `first_changed` are as they were, so the history looked up for old gaps is kept.
    """
    work = _Work(lake, meters, peers, frontier_s, day_start_s(first_changed, lake.timezone))
    touched, faults, old_rows = np.zeros(len(peers.days), bool), [], []

    def gaps() -> Iterator[pa.Table]:
        for block in threaded(work.block, meters.blocks(work.keys.rows + work.old.rows)):
            touched[block.changed_days] = True
            faults.append(block.faults)
            old_rows.append(block.old_rows)
            yield block.gaps

    lake.replace_pieces("meter_gaps", gaps())
    _store_faults(lake, faults)
    if sum(old_rows) < work.old.rows:  # some meter has left the register
        touched[:] = True
    return {peers.days[n] for n in np.flatnonzero(touched)}


@dataclass(frozen=True)
class _Block:
    gaps: pa.Table
    faults: pa.Table
    changed_days: Ints
    old_rows: int


class _Work:
    def __init__(self, lake: Lake, meters: Meters, peers: Peers, frontier_s: int, changed_s: int) -> None:
        self.peers, self.frontier_s, self.changed_s, self.timezone = peers, frontier_s, changed_s, lake.timezone
        self.keys = MeterRows("key_reads", lake.paths("key_reads"), TABLES["key_reads"].names[1:])
        self.old = stored_gaps(lake, meters, TABLES["meter_gaps"].names[1:])
        self.meter_days = cache(
            lambda first, last: MeterRows(
                "meter_days", lake.paths("meter_days", first, last), ("day", "volume_m3", "hours")
            )
        )

    def block(self, meters: Meters) -> _Block:
        peers = self.peers
        history = read_history(Points(**self.keys.read(meters.ids, (0, NEVER_S))), len(meters))
        known = chosen_rows(history.gaps, history.gaps["volume_ml"] != UNKNOWN)
        row, start_s, end_s = peers.row_of(meters.categories)[meters.category[known["meter"]]], *_times(known)
        known["weight"] = peers.weight(row, start_s, end_s, is_long(start_s, end_s))
        old = self.old.read(meters.ids)
        unknown = unknown_gaps(meters, history, int(peers.day_edges_s[0]), self.frontier_s)
        seen_ml, seen_weight = self._seen(meters, unknown, old)
        level = levels(unknown, seen_ml, seen_weight, known)
        estimated = {
            "meter": unknown.meter,
            "start_s": service_start_s(unknown, level, peers),
            "end_s": unknown.end_s,
            "origin": np.full(len(level), ORIGINS.index("estimated")),
            "seen_ml": seen_ml,
            "seen_weight": seen_weight,
            "level": level,
        }
        new = {name: np.concatenate([_column(known, name), _column(estimated, name)]) for name in {*known, *estimated}}
        new = chosen_rows(new, np.argsort(ordering(new["meter"], new["end_s"]), kind="stable"))
        new["category"] = meters.category[new["meter"]]
        words = {"category": labels(meters.categories, new["category"]), "origin": labels(ORIGINS, new["origin"])}
        gaps, faults = _table(meters, new | words), _table(meters, history.faults)
        return _Block(gaps, faults, self._changed_days(old, new), len(old["meter"]))

    def _seen(self, meters: Meters, unknown: Unknown, old: Columns) -> tuple[Ints, Ints]:
        before = chosen_rows(_with_blank(old), _matches(old, unknown.meter, unknown.end_s))
        kept = (before["volume_ml"] == UNKNOWN) & (before["category"] == meters.category[unknown.meter])
        kept &= (before["start_s"] == unknown.start_s) | (unknown.side == BEFORE)
        kept &= unknown.to_s + DAY_S < self.changed_s
        seen_ml, seen_weight = (np.where(kept, before[name], UNKNOWN) for name in ("seen_ml", "seen_weight"))
        if (wanted := ~kept & (unknown.side != NEVER_READ)).any():
            from_s, to_s = unknown.from_s[wanted], unknown.to_s[wanted]
            days = self.meter_days(day_of(from_s.min(), self.timezone), day_of(to_s.max(), self.timezone))
            found = seen_use(meters, days, self.peers, unknown.meter[wanted], from_s, to_s)
            seen_ml[wanted], seen_weight[wanted] = found
        return seen_ml, seen_weight

    def _changed_days(self, old: Columns, new: Columns) -> Ints:
        match, before = _matches(old, new["meter"], new["end_s"]), _with_blank(old)
        same = np.ones(len(match), bool)
        for name in _COMPARED:
            was, now = before[name][match], new[name]
            same &= (was == now) | (np.isnan(was) & np.isnan(now))
        gone = np.ones(len(old["meter"]), bool)
        gone[match[same]] = False
        start_s, end_s = (np.r_[was[gone], now[~same]] for was, now in zip(_times(old), _times(new), strict=True))
        edges_s, days = self.peers.day_edges_s, len(self.peers.days)
        opened, closed = (
            np.bincount(np.clip(day, 0, days), minlength=days + 1)
            for day in (np.searchsorted(edges_s, start_s, "right") - 1, np.searchsorted(edges_s, end_s))
        )
        return np.flatnonzero(np.cumsum(opened - closed)[:-1])


def _matches(old: Columns, meter: Ints, end_s: Ints) -> Ints:
    """The old gap of each meter that has that end, or -1. Gaps are stored in that order."""
    keys, wanted = ordering(old["meter"], old["end_s"]), ordering(meter, end_s)
    place = np.searchsorted(keys, wanted)
    return np.where(np.append(keys, -1)[place] == wanted, place, -1)


def _with_blank(columns: Columns) -> Columns:
    """With a last row, for the place -1, that equals no gap."""
    return {name: np.append(values, UNKNOWN) for name, values in columns.items()}


def _column(columns: Columns, name: str) -> NDArray[Any]:
    return columns[name] if name in columns else np.full(len(columns["meter"]), np.nan if name == "level" else UNKNOWN)


def _times(gaps: Columns) -> tuple[Ints, Ints]:
    return gaps["start_s"], gaps["end_s"]


def _table(meters: Meters, columns: Columns) -> pa.Table:
    others = {name: values for name, values in columns.items() if name != "meter"}
    return pa.table({"meter_id": labels(meters.ids, columns["meter"])} | others)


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
