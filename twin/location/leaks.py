"""A leak that is followed from day to day. Days are numbered in any way that counts up by one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats, Ints
from twin.location.growth import Growth
from twin.location.rivals import Rival

# Judgement: odds of 400 to 1, which are enough for a leak that the night flow has already shown. They are higher than
# for one comparison on request, as tracking compares again every day.
SEEN_IN_TRACKING_LN_ODDS = 6.0


class FlowLeak(NamedTuple):
    """A leak that the night flow shows, as it is known on the day."""

    district: str
    found_day: int  # with the district, it names the leak
    start_day: int
    is_burst: bool
    m3_per_h: float

    def growth(self, today: int) -> Growth:
        return Growth(self.start_day, self.start_day if self.is_burst else today, self.m3_per_h)


@dataclass(eq=False)
class Leak:
    district: str
    found_day: int
    growth: Growth
    probability: Floats  # by link
    reference_day: int  # the last of the days with which it is compared
    sd_m3_per_h: float = 0.0
    gain: float = 1.0  # its size as the loggers alone give it, over its size in `growth`
    ln_odds: float = 0.0  # the greatest that the loggers have given it
    rival: Rival | None = None
    estimated_day: int = 0  # on which it was last looked at
    cleared_day: int | None = None
    flow_leaks: list[int] = field(default_factory=list)  # the `found_day` of those that are this leak

    @property
    def is_seen(self) -> bool:
        """Whether the loggers show it. If not, only the night flow can say how large it is, and when it ends."""
        return self.ln_odds >= SEEN_IN_TRACKING_LN_ODDS

    def m3_per_h_on(self, days: Ints) -> Floats:
        return self.growth.on(days) * (days < (np.inf if self.cleared_day is None else self.cleared_day))

    def mixed_days(self) -> list[int]:
        """On which it may have run for some hours only."""
        ends = [] if self.cleared_day is None else [self.cleared_day - 1, self.cleared_day]
        return [self.growth.start_day] * self.growth.is_burst + ends
