"""What the lake knows about one day of one group of districts: all that its twin is loaded from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats


@dataclass(frozen=True)
class SensorDay:
    """A sensor's validated values, in m3/h or m. NaN is unknown."""

    hourly: Floats  # time-weighted means, gaps filled where they can be
    measured_share: Floats  # of each hour, from 0 to 1
    start_value: float  # at the day's first instant
    sample_times_s: NDArray[np.int64]  # since the epoch; only for sensors that drive something
    sample_values: Floats


@dataclass(frozen=True)
class DistrictDay:
    supplied_m3_per_h: Floats  # inflow less exports and the rise in storage, by hour
    # The day's reconciled real losses, given the hourly average zone pressure (None before a first solve).
    # The two depend on each other through the night-day factor. May be negative.
    real_losses_m3: Callable[[Floats | None], float]
    # Registered use, measured or estimated, of the district's meters: nodes by hours. Meters that the register
    # gives no node are summed under the id "". No rows where the day has no consumption.
    use_nodes: list[str]
    use_m3_per_h: Floats


@dataclass(frozen=True)
class DayInputs:
    day: date
    hour_starts_s: NDArray[np.int64]  # since the epoch; 23, 24 or 25 of them
    sensors: Mapping[str, SensorDay]  # the group's sensors; one with no data at all that day is absent
    districts: Mapping[str, DistrictDay]  # a district whose supply is unknown is absent
    tank_levels_m: Mapping[str, float] = field(default_factory=dict)  # where yesterday's twin left each tank
