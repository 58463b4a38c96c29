"""Supply less the first guess of consumption, cell by cell, and how much it scatters from one day to the next."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, median
from twin.constants import TINY
from twin.losses.weeks.first_guess import FirstGuess
from twin.losses.weeks.window import Cells, Window

# --- The scatter that is expected before the district's own days are seen. They soon outweigh it.
# Customers draw water in separate events, so a volume's variance is that volume times the size of an event. Judgement:
# 60 L at a time of mean consumption, as for a shower, and at least 12 L, as for a toilet at night.
_EVENT_M3 = 0.06
_LEAST_EVENT_M3 = 0.012
_READ_VARIANCE_SHARE = 0.3  # of an hour's variance, which reads at each meter's own minute put in the wrong hour
_WEATHER_SD = 0.03  # Judgement: of unread consumption, shared by all customers
_BULK_METER_SD = 0.01  # Judgement: of a block's supply
_READ_DAY_SD = 0.005  # Judgement: of a day's consumption, even if every meter is read
_EXPECTED_WEIGHT_DAYS = 4  # Judgement: the expected scatter counts as much as this many observed days
# A difference counts as 2.5 standard deviations at most, so that bursts add little. That takes 3% off a variance.
_LARGEST_SQUARE = 2.5**2
_KEPT_VARIANCE = 0.97
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_LEAST_SHAPE = 0.02
_FEWEST_SPELL_DAYS = 7
_LEAST_SWING_SHARE = 0.5  # Judgement: of mean consumption. A flatter day's swing would only magnify its scatter.
# Judgement: changes of leakage are sized by the leakage itself, or by this share of consumption in a tight district.
_LEAST_LEAKAGE_SHARE = 0.1


@dataclass(frozen=True)
class Residual:
    """Flows are in m3/h, and by cell unless marked."""

    cells: Cells
    m3_per_h: Floats
    relative_leakage: Floats
    read_m3_per_h: Floats
    unread_m3_per_h: Floats
    shape: Floats  # by block: usual consumption over its daily mean
    consumption_m3_per_h: float  # that daily mean
    leakage_m3_per_h: float  # a rough figure at night pressure, by which errors and changes are sized
    block_variance: Floats  # of chance swings
    day_sd_m3_per_h: Floats  # by day: of the chance error in the day's mean
    spell_sd_m3_per_h: float  # of consumption that the reads miss for days on end, as in holidays

    @property
    def leakage_scale_m3_per_h(self) -> float:
        return max(self.leakage_m3_per_h, _LEAST_LEAKAGE_SHARE * self.consumption_m3_per_h)

    @property
    def usual_unread_m3_per_h(self) -> float:
        return max(float(self.cells.day_mean(self.cells.usual(self.unread_m3_per_h))), TINY)


def residual_of(window: Window, cells: Cells, guess: FirstGuess, relative_leakage: Floats) -> Residual:
    m3_per_h = cells.mean(window.supplied_m3_per_h - guess.m3_per_h)
    read_m3_per_h, unread_m3_per_h = cells.mean(guess.read_m3_per_h), cells.mean(guess.unread_m3_per_h)
    as_measured = cells.mean(relative_leakage)
    is_night = cells.is_measured & (cells.block == cells.night_block)
    leakage_m3_per_h = max(float(median(m3_per_h[is_night] / as_measured[is_night])), 0)
    # Pressure dips whenever customers draw more, so a fit to those dips would take their swings for less leakage. The
    # dips' small effect is taken out beforehand, and the fit sees each day's night pressure and the usual profile.
    of_night = np.ones(cells.days)
    of_night[cells.day[cells.block == cells.night_block]] = as_measured[cells.block == cells.night_block]
    relative = of_night[cells.day] * cells.usual(as_measured / of_night[cells.day])[cells.block]
    m3_per_h -= leakage_m3_per_h * (as_measured - relative)

    usual_m3_per_h = cells.usual(read_m3_per_h + unread_m3_per_h)
    consumption_m3_per_h = max(float(cells.day_mean(usual_m3_per_h)), TINY)
    shape = np.maximum(usual_m3_per_h / consumption_m3_per_h, _LEAST_SHAPE)

    event_m3 = np.maximum(_EVENT_M3 * shape, _LEAST_EVENT_M3)[cells.block]
    expected_block_variance = (
        event_m3 * (unread_m3_per_h + _READ_VARIANCE_SHARE * np.abs(read_m3_per_h) / cells.hours) / cells.hours
        + (_WEATHER_SD * unread_m3_per_h) ** 2
        + (_BULK_METER_SD * cells.mean(window.supplied_m3_per_h)) ** 2
        + TINY
    )
    unread_by_day_m3_per_h = window.by_day(guess.unread_m3_per_h) / 24
    expected_day_variance = (
        _EVENT_M3 * unread_by_day_m3_per_h / 24
        + (_WEATHER_SD * unread_by_day_m3_per_h) ** 2
        + (_READ_DAY_SD * consumption_m3_per_h) ** 2
        + TINY
    )

    table = cells.table(m3_per_h)
    day_means = cells.day_mean(table)
    # A block is judged apart from the day's mean. The night is judged as it is, as that mean hardly touches it.
    own_swings = table - np.outer(day_means, shape)
    own_swings[:, cells.night_block] = table[:, cells.night_block]
    is_like_yesterday = window.is_weekend[1:] == window.is_weekend[:-1]
    factors = variance_factors(
        np.column_stack([own_swings, day_means]),
        np.column_stack([cells.table(expected_block_variance), expected_day_variance]),
        is_like_yesterday,
    )
    return Residual(
        cells=cells,
        m3_per_h=m3_per_h,
        relative_leakage=relative,
        read_m3_per_h=read_m3_per_h,
        unread_m3_per_h=unread_m3_per_h,
        shape=shape,
        consumption_m3_per_h=consumption_m3_per_h,
        leakage_m3_per_h=leakage_m3_per_h,
        block_variance=expected_block_variance * factors[cells.block],
        day_sd_m3_per_h=np.sqrt(expected_day_variance * factors[-1]),
        spell_sd_m3_per_h=_spell_sd_m3_per_h(window, cells, table / cells.table(relative), shape),
    )


def _spell_sd_m3_per_h(window: Window, cells: Cells, table: Floats, shape: Floats) -> float:
    """How far consumption strays from the reads for days on end. `table` is the residual over the relative leakage.

    Reads that are weeks apart spread a holiday's consumption over the weeks around it. Such a spell moves both the
    day's mean and its swing, whereas leakage moves only the mean, and irrigation between daily reads only the swing.
    """
    # The quieter of two blocks stands for the night, so that irrigation in one of them is no spell.
    is_quiet = shape <= np.sort(shape)[1]
    above_night = table - (table[:, is_quiet] - median(table[:, is_quiet])).min(axis=1, keepdims=True)
    swing_share = max(1 - shape[is_quiet].mean(), _LEAST_SWING_SHARE)
    swings_m3_per_h = above_night[:, ~is_quiet] @ cells.block_hours[~is_quiet] / 24 / swing_share
    variances = (_lasting_variance(window, one) for one in (swings_m3_per_h, cells.day_mean(table)))
    return float(np.sqrt(min(variances)))


def _lasting_variance(window: Window, by_day: Floats) -> float:
    """Of the known days around their usual working day or weekend day, beyond their scatter from one to the next."""
    is_known = np.isfinite(by_day)
    if is_known.sum() < _FEWEST_SPELL_DAYS:
        return 0.0
    values, kind = by_day[is_known], window.is_weekend[is_known].astype(int)
    values = values - (np.bincount(kind, values) / np.maximum(np.bincount(kind), 1))[kind]
    scatter = median(np.diff(values) ** 2) / 2 / _MEDIAN_SQUARE
    # The median of three days leaves out the single day on which a burst begins.
    return max(float(median(np.array([values[:-2], values[1:-1], values[2:]])).var() - scatter), 0)


def variance_factors(values: Floats, expected_variance: Floats, is_like_yesterday: Flags) -> Floats:
    """For each column of days, its observed variance over the expected one.

    The variance is taken from differences between like days, which a step in leakage disturbs only once.
    """
    squares = (np.diff(values, axis=0) ** 2 / (expected_variance[1:] + expected_variance[:-1]))[is_like_yesterday]
    is_known = np.isfinite(squares)
    counts = is_known.sum(axis=0)
    # Unknown squares sort last, so each column's median is at half its count. The added row serves an empty column.
    ordered = np.sort(np.vstack([np.where(is_known, squares, np.inf), np.full(len(counts), np.inf)]), axis=0)
    medians = np.where(counts > 0, ordered[counts // 2, np.arange(len(counts))], 0)
    weights = _EXPECTED_WEIGHT_DAYS + counts
    factors = (_EXPECTED_WEIGHT_DAYS + counts * medians / _MEDIAN_SQUARE) / weights
    for _ in range(2):
        capped = np.where(is_known, np.minimum(squares, _LARGEST_SQUARE * factors), 0)
        factors = (_EXPECTED_WEIGHT_DAYS + capped.sum(axis=0) / _KEPT_VARIANCE) / weights
    return np.asarray(factors)
