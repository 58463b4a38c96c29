"""All that is known of one district's day, as the balance takes it. Series are by hour, in m3/h."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schemas.settings.site import District
from twin.arrays import Floats
from twin.losses.night_flow import night_hours


@dataclass(frozen=True)
class BulkSensor:
    """A flow meter at the district's boundary, or the level sensor of one of its tanks."""

    tag: str
    term: str  # system_input, exported or storage_change
    flow_m3_per_h: Floats  # NaN where unknown
    measured_share: Floats
    interpolated_share: Floats
    accuracy_pct: float
    shared: bool = False  # it also bounds another district
    area_m2: float = 0.0

    @property
    def sign(self) -> int:
        """Its effect on supply."""
        return 1 if self.term == "system_input" else -1

    @property
    def estimated_share(self) -> Floats:
        return np.maximum(1 - self.measured_share - self.interpolated_share, 0)


@dataclass(frozen=True)
class MeterReads:
    """The fields are those of the table `district_hours`."""

    metered_m3_per_h: Floats
    unbilled_m3_per_h: Floats
    interpolated_m3_per_h: Floats
    estimated_m3_per_h: Floats
    meters: Floats
    interpolated_meters: Floats
    estimated_meters: Floats

    @property
    def unread_m3_per_h(self) -> Floats:
        return self.interpolated_m3_per_h + self.estimated_m3_per_h

    @property
    def read_share(self) -> Floats:
        """Of the meters, those read around each hour."""
        return (self.meters - self.interpolated_meters - self.estimated_meters) / np.maximum(self.meters, 1)


@dataclass(frozen=True)
class Evidence:
    settings: District
    clock_hours: NDArray[np.int64]
    bulk: Sequence[BulkSensor]
    reads: MeterReads | None = None
    known_m3: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by term: volume and 95% limit
    model_use_m3_per_h: Sequence[Floats] = ()  # on each day of the model's week that this may be; for its shape
    logger_pressure_m: Floats | None = None
    households: float | None = None
    businesses: float = 0
    unlisted_customers: float = 0  # connections or homes beyond the meters in the register
    unplaced_m3: float = 0  # how much use at meters in no district may belong here
    reads_due: bool = False  # the site has meter reads, but none for this district and day

    @cached_property
    def night(self) -> NDArray[np.bool_]:
        return night_hours(self.clock_hours, self.settings.night_hour)

    @cached_property
    def supplied_m3_per_h(self) -> Floats:
        if not self.bulk:
            return np.full(len(self.clock_hours), np.nan)
        supplied: Floats = np.sum([sensor.sign * sensor.flow_m3_per_h for sensor in self.bulk], axis=0)
        return supplied

    def at_night(self, hourly: Floats) -> float:
        return float(hourly[self.night].mean())
