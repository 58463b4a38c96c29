"""All that is known of one district's day, as the balance takes it. Series are by hour, in m3/h."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from schemas.settings.district import District
from twin.arrays import Flags, Floats
from twin.losses.night_flow import night_hours

# Judgement: with this share of a district's meters read hourly, they can stand as peers for the unread ones.
LEAST_PEER_SHARE = 0.05


@dataclass(frozen=True)
class BulkSensor:
    """A flow meter at the district's boundary, or the level sensor of one of its tanks."""

    tag: str
    term: str  # system_input, exported or storage_change
    flow_m3_per_h: Floats  # NaN where unknown
    measured_share: Floats  # of each hour
    interpolated_share: Floats  # of each hour; the rest of it is estimated
    accuracy_pct: float  # the 95% confidence limit of its bias
    shared: bool = False  # it also bounds another district
    area_m2: float = 0.0  # of a tank
    # The rest are of the district that an inflow meter feeds, by hour. None stands for a continuous supply.
    dry_share: Floats | None = None  # of each hour, in which the district was shut off
    disturbed_share: Floats | None = None  # in which it was shut off, or its mains and customers' tanks were refilling
    usual_dry_share: Floats | None = None  # of the fortnight up to the hour
    # Of each hour, the part of its estimated share that is spread from the volume between two reads of a totaliser.
    spread_share: Floats | float = 0.0

    @property
    def sign(self) -> int:
        """Its effect on supply."""
        return 1 if self.term == "system_input" else -1

    @property
    def estimated_share(self) -> Floats:
        return np.maximum(1 - self.measured_share - self.interpolated_share, 0)

    @property
    def copied_share(self) -> Floats:
        """Of each hour, the estimated part that no volume bears out, as it is taken from other days."""
        return np.maximum(self.estimated_share - self.spread_share, 0)


def disturbed_hours(bulk: Sequence[BulkSensor], hours: int) -> Flags:
    """Marks the hours of shut-offs and of the refilling after them, whose flow says nothing of the usual leakage."""
    return _of_all_inflows(bulk, "disturbed_share", hours) > 0


def _of_all_inflows(bulk: Sequence[BulkSensor], share: str, hours: int) -> Floats:
    """The least, as a meter may also feed another district, which is shut off when this one is not."""
    shares = [getattr(sensor, share) for sensor in bulk if sensor.term == "system_input"]
    if not shares or any(one is None for one in shares):
        return np.zeros(hours)
    return np.asarray(np.min(shares, axis=0))


@dataclass(frozen=True)
class MeterReads:
    """The district's customer meters, added up by hour. The fields are those of the table `district_hours`.

    `metered_m3_per_h` and `meters` are totals, and the other fields are parts of them. A meter's hour is interpolated
    if it lies between distant reads, and estimated if no pair of reads covers it.
    """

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
    def unread_meters(self) -> Floats:
        return self.interpolated_meters + self.estimated_meters

    @property
    def has_hourly_peers(self) -> bool:
        return bool(self.read_share.mean() >= LEAST_PEER_SHARE)

    @property
    def read_share(self) -> Floats:
        """Of the meters, those read around each hour."""
        return (self.meters - self.interpolated_meters - self.estimated_meters) / np.maximum(self.meters, 1)


@dataclass(frozen=True)
class Evidence:
    """One district on one local day. Every series has a value for each of `clock_hours`."""

    settings: District
    clock_hours: NDArray[np.int64]  # the local hour, 0 to 23; one is missing or repeated when the clocks change
    bulk: Sequence[BulkSensor]  # all that bound the district
    reads: MeterReads | None = None  # None unless they cover the whole day
    known_m3: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # by term: volume, confidence limit
    # The network model's demand on each day of its week that this day may be. Only its pattern counts, not its level.
    model_use_m3_per_h: Sequence[Floats] = ()
    logger_pressure_m: Floats | None = None  # the mean of the district's `loggers`; NaN where unknown
    twin_is_fitted: bool = True  # it is calibrated, or a logger drives the head that feeds the district
    check_pressure_m: Floats | None = (
        None  # the mean of the twin's check loggers in the district, if any has a whole day
    )
    households: float | None = None  # with `businesses`, for the night allowance and its scatter
    businesses: float = 0
    unlisted_customers: float = 0  # connections or homes beyond the meters in the register
    unplaced_m3: float = 0  # how much consumption at meters in no district may belong here
    unconfirmed_m3: float = 0  # the metered consumption that rests on last reads far above the usual
    reads_due: bool = False  # the site has meter reads, but none for this district and day
    settings_notes: Sequence[str] = ()  # what is wrong or only guessed in the settings behind these series

    @property
    def hours(self) -> int:
        return len(self.clock_hours)

    @property
    def flat_rate_m3(self) -> float:
        """The known volume of customers who are billed without a meter."""
        volume_m3, _ = self.known_m3.get("billed_unmetered", (0.0, 0.0))
        return volume_m3

    @cached_property
    def night(self) -> NDArray[np.bool_]:
        """Marks the hour of minimum night flow."""
        return night_hours(self.clock_hours, self.settings.night_hour)

    @cached_property
    def supplied_m3_per_h(self) -> Floats:
        if not self.bulk:
            return np.full(self.hours, np.nan)
        supplied: Floats = np.sum([sensor.sign * sensor.flow_m3_per_h for sensor in self.bulk], axis=0)
        return supplied

    @cached_property
    def night_flow_m3_per_h(self) -> float:
        """The minimum night flow (MNF): the supply in the set night hour, whether or not another hour is lower."""
        return self.at_night(self.supplied_m3_per_h)

    @cached_property
    def is_intermittent(self) -> bool:
        """The district was shut off on this day, or was still refilling after a shut-off."""
        return bool(disturbed_hours(self.bulk, self.hours).any())

    @cached_property
    def dry_share(self) -> Floats:
        """Of each hour, the time for which the district was shut off."""
        return _of_all_inflows(self.bulk, "dry_share", self.hours)

    @property
    def usual_dry_share(self) -> float:
        """The same share of the fortnight up to this day's end."""
        return float(_of_all_inflows(self.bulk, "usual_dry_share", self.hours)[-1])

    def at_night(self, hourly: Floats) -> float:
        return float(hourly[self.night].mean())
