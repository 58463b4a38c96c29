"""Reads `consumption` as arrays by meter and hour, a block of meters at a time."""

from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.days import day_edges_s, day_number
from pipeline.ingest.metering.blocks import MeterRows
from pipeline.ingest.metering.peers import load_day_weights
from pipeline.lake import Lake
from schemas.tables import TABLES
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.quality.meters.spreading import HourRuns, spread_hours
from twin.quality.origins import MEASURED

NO_VALUE = len(ORIGINS)  # in place of an origin, for an hour in which a meter has no consumption, even an estimate


class MeterHours:
    def __init__(self, lake: Lake, first: date, last: date) -> None:
        def layer(name: str, columns: list[str]) -> MeterRows:
            return MeterRows(name, lake.paths(name, first, last), columns, {"origin": ORIGINS})

        self._read = layer("use_read", ["time", "volume_m3"])
        self._filled = layer("use_filled", ["time", "volume_m3", "origin"])
        self._spread = layer("use_spread", TABLES["use_spread"].names[1:])
        self._first, self._edges_s = first, day_edges_s(first, last, lake.timezone)
        self._day_weights = load_day_weights(lake, first, last)

    def of(self, ids: pa.Array) -> tuple[Floats, Ints]:
        """Each meter's volume in mL and its origin, by hour. The filled layers are written last, as they win."""
        edges_h = (self._edges_s - self._edges_s[0]) // HOUR_S
        # The files may hold other days too. A spare column at each end takes those, which is quicker than a filter.
        width = edges_h[-1] + 2
        volume_ml = np.zeros((len(ids), width))
        origin = np.full((len(ids), width), NO_VALUE, np.int8)
        for rows in (self._read.read(ids), self._filled.read(ids)):
            cell = rows["meter"] * width + np.clip((rows["time_s"] - self._edges_s[0]) // HOUR_S + 1, 0, width - 1)
            volume_ml.ravel()[cell] = rows["volume_ml"]
            # An hour within a run of regular reads is close to what was used, even where one read was missed.
            origin.ravel()[cell] = rows.get("origin", MEASURED)

        runs = HourRuns(**self._spread.read(ids))
        runs.day[:] -= day_number(self._first)
        runs = runs[(runs.day >= 0) & (runs.day < len(edges_h) - 1)]
        run, hour, spread_ml = spread_hours(runs, self._day_weights)
        cell = (runs.meter * width + edges_h[runs.day] + 1)[run] + hour
        volume_ml.ravel()[cell], origin.ravel()[cell] = spread_ml, runs.origin[run]
        return volume_ml[:, 1:-1], origin[:, 1:-1].astype(np.int64)
