"""A record of pulses, and the volumes that a meter would see of it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schemas.errors import SettingsError

MAX_VOLUMES = 50_000_000  # the size cap of one call: 400 MB of volumes


@dataclass(frozen=True)
class Pulses:
    """Rectangles of use, one array entry each. Time counts from the record's first midnight."""

    unit: NDArray[np.int64]
    start_s: NDArray[np.float64]
    duration_s: NDArray[np.float64]
    flow_l_per_s: NDArray[np.float64]
    units: int
    record_s: float

    def volumes_l(self, step_s: float) -> NDArray[np.float64]:
        """The volume of each unit (rows) in each step (columns). What flows after the record's end is left out."""
        if not step_s > 0 or self.record_s % step_s:
            raise SettingsError(f"step_s must divide the record of {self.record_s:g} s, and {step_s:g} does not.")
        steps = round(self.record_s / step_s)
        if self.units * steps > MAX_VOLUMES:
            raise SettingsError(
                f"That passes the size cap of {MAX_VOLUMES:,} volumes. Pool the units or take longer steps."
            )
        # Times in steps. Each unit has one spare cell, for pulses that run to the end.
        start, end = self.start_s / step_s, np.minimum((self.start_s + self.duration_s) / step_s, steps)
        first, last = start.astype(np.int64), end.astype(np.int64)
        full_step_l = self.flow_l_per_s * step_s
        row = self.unit * (steps + 1)

        def tally(cells: NDArray[np.int64], litres: NDArray[np.float64]) -> NDArray[np.float64]:
            return np.bincount(cells, litres, self.units * (steps + 1)).astype(float, copy=False)

        # Each pulse adds to its first step, and a long one also to its last.
        volumes = tally(row + first, full_step_l * (np.minimum(end, first + 1) - start))
        long = np.flatnonzero(last > first)
        row, first, last, full_step_l = row[long], first[long], last[long], full_step_l[long]
        volumes += tally(row + last, full_step_l * (end[long] - last))
        # The whole steps in between are a running sum. Rounding it keeps dry steps at exactly zero.
        volumes += np.cumsum(tally(row + first + 1, full_step_l) - tally(row + last, full_step_l)).round(8)
        return volumes.reshape(self.units, steps + 1)[:, :steps]

    def pooled(self) -> "Pulses":
        """All units as one, as the main that feeds them sees it."""
        return replace(self, unit=np.zeros_like(self.unit), units=1)
