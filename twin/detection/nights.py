"""A district's hours, folded into one row a night.

A row holds the 24 clock hours that end three hours after the night-flow hour starts: 06:00 to 06:00 by default. So a
morning run sees the same row as any later run.

Nights are numbered from any fixed day, and hour 24·n is the first of night n's row. A `row` counts from the oldest
night of a window instead, so the night being judged is always the last row.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints

HOURS = 24
WINDOW_NIGHTS = 42  # Judgement: six weeks show each weekday often enough, and stay within one season.
MIN_HISTORY_NIGHTS = 10  # Judgement: fewer nights do not show the usual scatter, so nothing is judged before.
HELD_BACK_NIGHTS = 3  # Judgement: the newest nights may hold a leak not yet found, so nothing is learnt from them.
_HALF_LIFE_NIGHTS = 14  # Judgement: scatter changes with the season, so a night this old counts half.
_HOURS_TO_ROW_END = 3  # from the start of the hour of minimum night flow (MNF)

NIGHT = slice(HOURS - 5, HOURS - 1)  # the columns of the MNF hour, the two hours before it and the one after

ROWS = np.arange(WINDOW_NIGHTS)
# The weight of each row in learning what is ordinary.
RECENCY = np.where(ROWS < WINDOW_NIGHTS - HELD_BACK_NIGHTS, 0.5 ** (ROWS[::-1] / _HALF_LIFE_NIGHTS), 0)


@dataclass(frozen=True)
class Nights:
    """Arrays of nights by hours. NaN is unknown."""

    supplied_m3_per_h: Floats
    metered_m3_per_h: Floats  # true consumption at customers' meters, read or estimated
    unread_share: Floats  # of the meters, which no hourly read confirms
    pressure_m: Floats  # by logger, night and hour
    day_type: Ints  # of the hour's calendar day: Monday is 0, and HOLIDAY overrides the weekday
    is_changed: Flags | None = None  # the first hour after each known change of meter, boundary or register
    passed_on_m3_per_h: Floats | None = None  # by a zone to its districts; the other flows are then those of the rest
    interpolated_m3_per_h: Floats | None = None  # the part of metered consumption that is spread between distant reads
    estimated_m3_per_h: Floats | None = None  # the part that no read confirms yet

    def window(self, last: int) -> "Nights":
        """The WINDOW_NIGHTS rows that end with row `last`."""
        rows = slice(last + 1 - WINDOW_NIGHTS, last + 1)
        return Nights(**{name: values[..., rows, :] for name, values in vars(self).items() if values is not None})


def first_hour(night: int) -> int:
    """The first hour of the window that ends with this night."""
    return (night + 1 - WINDOW_NIGHTS) * HOURS


def end_hour(night_hour: int) -> int:
    """The clock hour at which a night's row ends."""
    return min(night_hour + _HOURS_TO_ROW_END, HOURS)


def fold(clock_hour: Ints, values: Floats, first_hour: int, nights: int) -> Floats:
    """Rows of 24 hours from `first_hour` on. Hours count on the local clock from any midnight.

    An hour that the clocks repeat is averaged, and one that they skip is unknown.
    """
    cell = clock_hour - first_hour
    kept = (cell >= 0) & (cell < nights * HOURS) & ~np.isnan(values)
    counts = np.bincount(cell[kept], minlength=nights * HOURS)
    sums = np.bincount(cell[kept], values[kept], nights * HOURS)
    return (sums / np.where(counts, counts, np.nan)).reshape(nights, HOURS)
