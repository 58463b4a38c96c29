"""The intervals that no run of regular reads covers: those in `meter_gaps`, and the plain steps that it leaves out.

Nearly every step of a daily-read meter is plain. Its two anchor reads tell all of it, so it is not stored again.
"""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.days import batches, day_range, day_start_s, shift
from pipeline.ingest.metering.blocks import MeterRows, Meters, load_meters
from pipeline.lake import Lake
from pipeline.lake.sql import parquet_scan
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import DAY_S
from twin.quality.meters.abridging import LONGEST_PLAIN_STEP_S, plain_steps
from twin.quality.meters.history import Intervals
from twin.quality.meters.reads import Reads, ordering
from twin.quality.origins import INTERPOLATED

PLAIN_STEP_DAYS = -(-LONGEST_PLAIN_STEP_S // DAY_S)  # a plain step reaches no further from the day of either read
INTERVAL_COLUMNS = ("start_s", "end_s", "volume_ml", "origin")


def stored_intervals(lake: Lake, meters: Meters, columns: Sequence[str]) -> MeterRows:
    words = {"category": meters.categories, "origin": ORIGINS}
    return MeterRows("meter_gaps", lake.paths("meter_gaps"), columns, words)


class PlainSteps:
    """Those that touch `days`, which are in order. Of the days between them, some steps may be lacking or false."""

    def __init__(self, lake: Lake, days: Sequence[date]) -> None:
        near = [(shift(run[0], -PLAIN_STEP_DAYS), shift(run[-1], PLAIN_STEP_DAYS)) for run in batches(days, 0, {})]
        paths = sorted({path for first, last in near for path in lake.paths("key_reads", first, last)})
        self._anchors = MeterRows("key_reads", paths, ("time", "value_ml", "span_s", "covered"))
        self._start_s, self._end_s = day_start_s(days[0], lake.timezone), day_start_s(shift(days[-1], 1), lake.timezone)
        self.rows = self._anchors.rows

    def beside(self, stored: Intervals, ids: pa.Array) -> Intervals:
        """Of the meters `ids`, wherever none of their `stored` intervals lies."""
        columns = self._anchors.read(ids, (self._start_s - LONGEST_PLAIN_STEP_S, self._end_s + LONGEST_PLAIN_STEP_S))
        unused = np.zeros(len(columns["meter"]), np.int64)
        reads = Reads(**columns, unit_m3=unused.astype(float), file_id=unused, line=unused)
        steps = reads.steps()
        end_s = reads.time_s + steps.duration_s
        found = Intervals(reads.meter, reads.time_s, end_s, steps.volume_ml, np.full(len(reads), INTERPOLATED))
        found = found[plain_steps(reads, steps) & (end_s > self._start_s) & (reads.time_s < self._end_s)]
        begun = np.searchsorted(ordering(stored.meter, stored.start_s), ordering(found.meter, found.end_s))
        ended = np.searchsorted(ordering(stored.meter, stored.end_s), ordering(found.meter, found.start_s), "right")
        return found[begun == ended]


def known_intervals(lake: Lake, first: date, last: date) -> str:
    """SQL for a FROM clause: `meter_id`, `start_s`, `end_s` and `volume_ml`, of at least all that touch these days."""
    names, meters = ["meter_id", "start_s", "end_s", "volume_ml"], load_meters(lake)
    stored, plain = stored_intervals(lake, meters, INTERVAL_COLUMNS), PlainSteps(lake, day_range(first, last))

    def write(block: Meters) -> Path:
        path = lake.scratch / f"plain_steps{block.first}.parquet"
        steps = plain.beside(Intervals(**stored.read(block.ids)), block.ids)
        pq.write_table(block.table_of(steps).select(names), path, use_dictionary=["meter_id"], compression="none")
        return path

    paths = list(threaded(write, meters.blocks(stored.rows + plain.rows)))
    rows = f"SELECT {', '.join(names)} FROM {lake.table('meter_gaps')} WHERE volume_ml >= 0"
    return f"({rows} UNION ALL FROM {parquet_scan(paths)})" if paths else f"({rows})"
