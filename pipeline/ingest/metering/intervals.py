"""The intervals that no run of regular reads covers: those in `meter_gaps`, and the plain steps that it leaves out.

Nearly every step of a daily-read meter is plain. Its two anchor reads tell all of it, so it is not stored again.
"""

from collections.abc import Sequence
from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.days import batches, day_range, day_start_s, shift
from pipeline.ingest.metering.blocks import MeterRows, Meters
from pipeline.lake import Lake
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


class KnownIntervals:
    """Those whose volume the reads tell, of at least all that touch the days from `first` to `last`."""

    def __init__(self, lake: Lake, meters: Meters, first: date, last: date) -> None:
        self._stored = stored_intervals(lake, meters, INTERVAL_COLUMNS)
        self._plain = PlainSteps(lake, day_range(first, last))
        self.blocks = meters.blocks(self._stored.rows + self._plain.rows)

    def of(self, ids: pa.Array) -> Intervals:
        """`ids` are those of a block, or some of them. The stored intervals come first, and then the plain steps."""
        stored = Intervals(**self._stored.read(ids))
        return Intervals.joined([stored[stored.volume_ml >= 0], self._plain.beside(stored, ids)])
