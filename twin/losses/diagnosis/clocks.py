"""Finds meter reads that are stamped on another clock than the supply."""

import numpy as np

from twin.arrays import Flags, Floats, median
from twin.losses.diagnosis.suspects import (
    FEWEST_TESTED_DAYS,
    TESTED_DAYS,
    DistrictWeeks,
    Suspicion,
    earlier,
    faulty_days,
    hourly_read_days,
    less_day_mean,
)
from twin.losses.weeks.window import Window

_SHIFTS_H = np.arange(-12, 13)
# Judgement: a smaller sample of hourly meters may keep other hours than the district as a whole.
_LEAST_READ_SHARE = 0.1
# Judgement: the shift must leave at most this share of the misfit, on the median day.
_MOST_MISFIT_LEFT = 0.6
# Judgement: standard errors by which customers' chance swings must line up better with the supply's after the shift.
_LEAST_SCORE = 3.0
_HIGHEST_CORRELATION = 0.999  # keeps the transform of a perfect one finite


def clock_offset(district: DistrictWeeks) -> Suspicion | None:
    """The shift of the reads that leaves the least of the supply unexplained, if it is clearly better than none.

    The daily shape alone could mislead, as unread customers may rise later than the read ones. So the swings around
    that shape must line up after the shift too.
    """
    window = district.window
    is_usable = hourly_read_days(window, _LEAST_READ_SHARE)
    is_tested = is_usable & (np.arange(window.days) >= window.days - TESTED_DAYS)
    if is_tested.sum() < FEWEST_TESTED_DAYS:
        return None
    metered_m3_per_h = np.nan_to_num(window.reads.metered_m3_per_h)
    supplied = less_day_mean(window, window.supplied_m3_per_h)
    shifted = less_day_mean(window, earlier(metered_m3_per_h, _SHIFTS_H))
    misfits = _misfits(window, supplied, shifted)
    unshifted = int(np.flatnonzero(_SHIFTS_H == 0)[0])
    share_left = median((misfits[:, is_tested] / misfits[unshifted, is_tested]).T)
    best = int(np.argmin(share_left))
    if share_left[best] > _MOST_MISFIT_LEFT:
        return None

    hours = is_tested[window.day]
    correlations = [_correlation(window, hours, supplied, shifted[shift]) for shift in (best, unshifted)]
    # Fisher's transform gives each a standard error of about 1 / sqrt(hours), however high it is.
    after, before = np.arctanh(np.clip(correlations, -_HIGHEST_CORRELATION, _HIGHEST_CORRELATION))
    score = (after - before) * np.sqrt(hours.sum() / 2)
    if score < _LEAST_SCORE:
        return None
    first, last = faulty_days(np.where(is_usable, misfits[best] < misfits[unshifted], np.nan))
    return Suspicion(
        district.name,
        "clock_offset",
        subject="",
        size=float(_SHIFTS_H[best]),
        size_limit95=0.5,
        score=float(score),
        first_days_ago=first,
        last_days_ago=last,
        seen_m3_per_h=window.usual_day(supplied - shifted[unshifted], hours),
        expected_m3_per_h=window.usual_day(shifted[best] - shifted[unshifted], hours),
    )


def _misfits(window: Window, supplied: Floats, shifted: Floats) -> Floats:
    """Shifts by days: the sum of squares that a positive multiple of the reads leaves, so that no scale matters."""
    products, squares = (np.add.reduceat(shifted * other, window.first_hours, axis=1) for other in (supplied, shifted))
    explained = np.maximum(products, 0) ** 2 / np.maximum(squares, 1e-12)
    return np.asarray(np.maximum(window.by_day(supplied**2) - explained, 1e-12))


def _correlation(window: Window, hours: Flags, one: Floats, other: Floats) -> float:
    """Of two series' departures from their usual working day or weekend day."""
    is_weekend = window.is_weekend[window.day]

    def departures(hourly: Floats) -> Floats:
        weekend, working = (window.usual_day(hourly, hours & kind) for kind in (is_weekend, ~is_weekend))
        return np.asarray(hourly - np.where(is_weekend, weekend[window.clock_hours], working[window.clock_hours]))[
            hours
        ]

    one, other = departures(one), departures(other)
    return float(one @ other / (np.linalg.norm(one) * np.linalg.norm(other) + 1e-12))
