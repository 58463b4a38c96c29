"""What a synthetic site holds. Days in events count from 0, the plan's first day."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

from pipeline.days import shift
from schemas.errors import SettingsError, suggestion

MIN_HOMES = 10


@dataclass(frozen=True, kw_only=True)
class Event:
    district: str
    day: int
    hour: int = 0
    """The hours from midnight to its start."""
    days: int | None = None
    """It ends, or is repaired, this many days later at the same hour. By default it never does."""


@dataclass(frozen=True, kw_only=True)
class Burst(Event):
    flow_m3_per_h: float
    """At static pressure. Head loss takes a little off; truth/events.csv has the true mean."""


@dataclass(frozen=True, kw_only=True)
class GrowingLeak(Event):
    flow_m3_per_h: float
    """Reached at its end, in a straight line from nothing."""


@dataclass(frozen=True, kw_only=True)
class CustomerLeak(Event):
    """A steady flow through one hourly meter."""

    flow_m3_per_h: float


@dataclass(frozen=True, kw_only=True)
class NightIrrigation(Event):
    """Consumption from 01:00 to 05:00 through the district's commercial meter, which is read hourly."""

    flow_m3_per_h: float


@dataclass(frozen=True, kw_only=True)
class MisplacedBusiness(Event):
    """The district's commercial meter draws more in working hours, and the register puts it in `lower`."""

    district: str = "upper"
    flow_m3_per_h: float


@dataclass(frozen=True, kw_only=True)
class RaisedPressure(Event):
    """A higher setting of the district's PRV."""

    rise_m: float


@dataclass(frozen=True, kw_only=True)
class OpenBoundaryValve(Event):
    """Water passes unmetered from `upper` to `lower`."""

    district: str = "lower"
    flow_m3_per_h: float
    """At static pressures."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    seed: int = 1
    first_day: date = date(2025, 3, 3)
    days: int = 35
    timezone: str = "Europe/Madrid"
    homes: int = 300
    """Meters in each district. The first of them is a business."""
    hand_read_share: float = 0.1
    events: tuple[Event, ...] = ()
    data_faults: bool = False
    separate_networks: int = 0
    """So many districts, `d1`, `d2`, ..., each with its own model, in place of `upper` feeding `lower` in one."""
    corner_loggers: Literal[2, 4] = 2
    """In each district: at the two corners far from its inlet, or at all four."""
    is_on_earth: bool = False
    """The site has a `crs`, and its models lie in it."""

    @property
    def last_day(self) -> date:
        return shift(self.first_day, self.days - 1)

    @property
    def districts(self) -> tuple[str, ...]:
        return tuple(f"d{n + 1}" for n in range(self.separate_networks)) or ("upper", "lower")

    @property
    def hourly_meters(self) -> int:
        """In each district. They come before those read by hand."""
        return self.homes - round(self.homes * self.hand_read_share)

    def __post_init__(self) -> None:
        if self.days < 1 or self.homes < MIN_HOMES or not 0 <= self.hand_read_share <= 1 or self.separate_networks < 0:
            raise SettingsError(
                f"A plan needs days >= 1, homes >= {MIN_HOMES}, hand_read_share from 0 to 1 and separate_networks >= 0."
            )
        for event in self.events:
            if event.district not in self.districts:
                raise SettingsError(f"{event}: no such district. {suggestion(event.district, self.districts)}")
            day_hours = 24 if event.day < self.days - 1 else 23  # the last day may lose an hour to summer time
            if not (0 <= event.day < self.days and 0 <= event.hour < day_hours):
                raise SettingsError(f"{event} starts outside the plan's {self.days} days. Move it or leave it out.")
            if event.days is not None and event.days < 1:
                raise SettingsError(f"{event} must last a day or more.")
            if isinstance(event, OpenBoundaryValve) and event.district != "lower":
                raise SettingsError(f"{event}: the only boundary valve leads into 'lower', in the cascade.")
        on_meters = sum(isinstance(event, MeterEvent) for event in self.events)
        if on_meters and on_meters >= self.hourly_meters:
            raise SettingsError("The plan has too few hourly meters for its events. Lower hand_read_share.")


MeterEvent = CustomerLeak | NightIrrigation | MisplacedBusiness


DEMO = Plan(
    events=(
        MisplacedBusiness(day=14, flow_m3_per_h=0.8),
        CustomerLeak(district="upper", day=22, hour=9, flow_m3_per_h=0.06),
        Burst(district="lower", day=29, hour=14, flow_m3_per_h=1.5),
    ),
    data_faults=True,
    corner_loggers=4,
    is_on_earth=True,
)
