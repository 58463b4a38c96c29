"""A district's hours, folded into one row a night.

A row holds the 24 clock hours that end three hours after the night-flow hour starts: 06:00 to 06:00 by default. So a
morning run sees the same row as any later run.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, Ints

HOURS = 24
WINDOW_NIGHTS = 42
NIGHT = slice(HOURS - 5, HOURS - 1)  # the night-flow hour, the two before it and the one after
SUNDAY, HOLIDAY = 6, 7


@dataclass(frozen=True)
class Nights:
    """Arrays of nights by hours. NaN is unknown."""

    supplied_m3_per_h: Floats
    metered_m3_per_h: Floats  # true use at customers' meters, read or estimated
    unread_share: Floats  # of that use, which no hourly read confirms
    pressure_m: Floats  # by logger, night and hour
    day_type: Ints  # of the hour's calendar day: Monday is 0, and HOLIDAY overrides the weekday

    def window(self, last: int) -> "Nights":
        """The WINDOW_NIGHTS rows that end with row `last`."""
        return Nights(*(values[..., last + 1 - WINDOW_NIGHTS : last + 1, :] for values in vars(self).values()))


def end_hour(night_hour: int) -> int:
    """The clock hour at which a night's row ends."""
    return min(night_hour + 3, HOURS)


def fold(clock_hour: Ints, values: Floats, first_hour: int, nights: int) -> Floats:
    """Rows of 24 hours from `first_hour` on. Hours count on the local clock from any midnight.

    An hour that the clocks repeat is averaged, and one that they skip is unknown.
    """
    cell = clock_hour - first_hour
    kept = (cell >= 0) & (cell < nights * HOURS) & ~np.isnan(values)
    counts = np.bincount(cell[kept], minlength=nights * HOURS)
    sums = np.bincount(cell[kept], values[kept], nights * HOURS)
    return (sums / np.where(counts, counts, np.nan)).reshape(nights, HOURS)
