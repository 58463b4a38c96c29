"""A change in a district's flow. A district's list of these is all that the detectors carry from night to night."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.constants import Z95
from twin.detection.net_flow import PRESSURE_EFFECT_CV
from twin.detection.nights import HOURS, WINDOW_NIGHTS, first_hour

Kind = Literal[
    "burst",
    "rising_leakage",
    "repair",
    "fall",
    "recovery",
    "metered_use",
    "unmetered_use",
    "boundary_valve",
    "part_of_growth",
]

# Judgement: the share of a leak's flow by which meters, and the loggers' view of its pressure, may be biased (95%).
_BIAS_LIMIT95 = 0.05
_WINDOW_HOURS = np.arange(WINDOW_NIGHTS * HOURS).reshape(-1, HOURS)


@dataclass
class Change:
    """A step in net flow or, for `rising_leakage`, a ramp. Hours and nights are numbered as in `nights`.

    The lake stores these fields as JSON, so their names and order are part of its format.
    """

    kind: Kind
    start_hour: int
    found_night: int
    m3_per_h: float  # its size at the usual night pressure; negative for a drop
    sd_m3_per_h: float
    score: float  # how many standard deviations it stood out by when it was found
    neighbour: str | None = None  # on the other side of a boundary valve

    # The rest is for leaks.
    before_m3_per_h: float = 0.0  # night flow before it, without other open bursts; NaN if unknown
    pressure_m: float = 0.0  # the usual night pressure then; 0 if unknown
    metered: bool = False  # metered consumption was taken out
    unconfirmed: bool = False  # the meter reads of the night that raised it have not come
    growth_m3_per_h_per_day: float = 0.0
    grown_night: int | None = None  # when growth stopped
    day_ratio: float = 1.0  # its mean flow over a day, divided by that at the usual night pressure
    lost_m3: float = 0.0
    end_hour: int | None = None
    cleared_night: int | None = None
    spliced_hour: int = 0  # of the last change of the site that `before_m3_per_h` allows for
    spliced_m3_per_h: float = 0.0  # what it allows for that one
    misread_share: float = 0.0  # by which the meters may read its flow otherwise since

    is_draw: bool = False  # it passed for a burst until whole days showed a customer's draw, or it is the end of one
    bias_share: float = 0.0  # of supply, if it follows the flow as a bulk meter's bias does, and not as a burst

    @property
    def limit95_m3_per_h(self) -> float:
        """Its size's 95% confidence limit: √(scatter² + bias² + leak law²). More nights reduce only the scatter."""
        leak_law_sd = PRESSURE_EFFECT_CV * np.log(self.day_ratio) * self.m3_per_h
        return float(np.hypot(Z95 * np.hypot(self.sd_m3_per_h, leak_law_sd), _BIAS_LIMIT95 * self.m3_per_h))

    @property
    def is_leak(self) -> bool:
        return self.kind in ("burst", "rising_leakage")

    @property
    def is_open(self) -> bool:
        return self.is_leak and self.cleared_night is None

    @property
    def is_running_draw(self) -> bool:
        return self.is_draw and self.m3_per_h > 0 and self.cleared_night is None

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


def stepped_m3_per_h(changes: Iterable[Change], night: int) -> Floats:
    """What the steps among these changes add to each hour of the window."""
    total = np.zeros(_WINDOW_HOURS.shape)
    for change in changes:
        if change.is_step:
            total += change.m3_per_h * (change.start_hour - first_hour(night) <= _WINDOW_HOURS)
    return total
