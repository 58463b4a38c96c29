"""Reads meters' anchor reads: the settled ones in their short form from `settled_reads`, and the later ones in full."""

from datetime import date
from functools import cached_property

import numpy as np

from pipeline.days import day_start_s
from pipeline.ingest.metering.blocks import MeterRows, Meters
from pipeline.lake import Lake, digest
from schemas.tables import TABLES
from twin.arrays import Ints
from twin.quality.meters.abridging import AbridgedReads
from twin.quality.meters.reads import NEVER_S, Reads

_COLUMNS = TABLES["key_reads"].names[1:]


def settled_key(lake: Lake, until: date) -> list[str]:
    """The first day that is not settled, and a fingerprint of the earlier anchor reads and of their short form."""
    earlier = sorted((day, hashed) for day, hashed in lake.digests("key_reads").items() if day < str(until))
    return [str(until), digest(earlier, lake.digests("settled_reads"))]


def settled_until(lake: Lake, latest: date) -> date | None:
    """The day before which `settled_reads` still stands for the anchor reads, if that is no later than `latest`."""
    if not (key := lake.state.filled_meters and lake.state.filled_meters.get("settled")):
        return None
    until = date.fromisoformat(key[0])
    return until if until <= latest and key == settled_key(lake, until) else None


class Anchors:
    def __init__(self, lake: Lake, meters: Meters, until: date | None) -> None:
        """`until` is from `settled_until`."""
        self._lake, self._meters = lake, meters
        self._later_s = day_start_s(until, lake.timezone) if until else 0
        self._later = MeterRows("key_reads", lake.paths("key_reads", until), _COLUMNS)
        paths = lake.paths("settled_reads") if until else []
        self._settled = MeterRows("settled_reads", paths, TABLES["settled_reads"].names[1:])
        self.rows = self._later.rows + self._settled.rows

    def of(self, block: Meters) -> AbridgedReads:
        later = AbridgedReads.of(Reads(**self._later.read(block.ids, (self._later_s, NEVER_S))))
        if not self._settled.rows:
            return later
        joined = AbridgedReads.joined([AbridgedReads(**self._settled.read(block.ids)), later])
        return joined[np.argsort(joined.meter, kind="stable")]

    def whole(self, block: Meters, chosen: Ints) -> Reads:
        """Every anchor read of the `chosen` meters of a block. Only the files' parts that may hold them are read."""
        parts, size = [], self._meters.block_size(self._all.rows)
        for near in np.split(chosen, np.flatnonzero(np.diff(chosen // size)) + 1):
            columns = self._all.read(block.ids.take(near), (0, NEVER_S))
            parts.append(Reads(**columns | {"meter": near[columns["meter"]]}))
        return Reads.joined(parts)

    @cached_property
    def _all(self) -> MeterRows:
        return MeterRows("key_reads", self._lake.paths("key_reads"), _COLUMNS)
