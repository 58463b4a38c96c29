"""A change in a district's flow. A district's list of these is all that the watch carries from night to night."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.detection.nights import HOURS, WINDOW_NIGHTS

Kind = Literal["burst", "rising_leakage", "repair", "fall", "recovery", "unmetered_use", "boundary_valve"]

_BIAS_LIMIT95 = 0.05
_WINDOW_HOURS = np.arange(WINDOW_NIGHTS * HOURS).reshape(-1, HOURS)


@dataclass
class Change:
    """Nights count from any fixed day. Hour 24·n is the first of night n's row."""

    kind: Kind
    start_hour: int
    found_night: int
    m3_per_h: float  # at the usual night pressure
    sd_m3_per_h: float
    score: float  # how many standard deviations it stood out by when it was found
    neighbour: str | None = None  # on the other side of a boundary valve

    # The rest is for leaks.
    before_m3_per_h: float = 0.0  # night flow before it, without other open bursts
    pressure_m: float = 0.0  # the usual night pressure then; 0 if unknown
    metered: bool = False  # metered use was taken out
    unconfirmed: bool = False  # the meter reads of the night that raised it have not come
    growth_m3_per_h_per_day: float = 0.0
    grown_night: int | None = None  # when growth stopped
    day_ratio: float = 1.0  # its mean flow over a day, against that at night pressure
    lost_m3: float = 0.0
    end_hour: int | None = None
    cleared_night: int | None = None

    @property
    def limit95_m3_per_h(self) -> float:
        """Its scatter, and a share for the bias of meters and of the leak law, which no number of nights reduces."""
        return float(np.hypot(1.96 * self.sd_m3_per_h, _BIAS_LIMIT95 * self.m3_per_h))

    @property
    def is_leak(self) -> bool:
        return self.kind in ("burst", "rising_leakage")

    @property
    def is_open(self) -> bool:
        return self.is_leak and self.cleared_night is None

    @property
    def is_step(self) -> bool:
        return self.kind != "rising_leakage"

    @property
    def is_growing(self) -> bool:
        return not self.is_step and self.grown_night is None

    def matters_on(self, night: int) -> bool:
        """Whether it is open, or moves the flow within this night's window."""
        last_hour = self.start_hour if self.is_step else (self.grown_night or night) * HOURS
        return self.is_open or last_hour > first_hour(night)


def first_hour(night: int) -> int:
    """Of the window that ends with this night."""
    return (night + 1 - WINDOW_NIGHTS) * HOURS


def stepped_m3_per_h(changes: Iterable[Change], night: int) -> Floats:
    """What the steps among these changes add to each hour of the window."""
    total = np.zeros(_WINDOW_HOURS.shape)
    for change in changes:
        if change.is_step:
            total += change.m3_per_h * (change.start_hour - first_hour(night) <= _WINDOW_HOURS)
    return total
