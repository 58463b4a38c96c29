"""All that may be wrong with the residual, as covariances between its cells, in (m3/h)^2.

An error's pattern in time is what lets the estimate tell it from leakage. A meter's bias follows its flow, a wrong
daily shape recurs every day and adds up to nothing, and chance swings average out.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, median
from twin.constants import TINY, Z95
from twin.losses import uncertainty
from twin.losses.consumption import allowances
from twin.losses.evidence import Evidence
from twin.losses.weeks.first_guess import FirstGuess, flat_rate_series_m3_per_h
from twin.losses.weeks.residual import Residual
from twin.losses.weeks.window import Cells, Window

# All of the following are standard deviations, and judgement.

# --- The first guess's daily shape.
_UNREAD_SHAPE_SD = 0.35  # of a block's unread consumption. It is wide, so that the supply decides the shape.
_READ_SHAPE_SD = 0.04  # of a block's read consumption, for what the meters' clocks and pulses put in another block
_SMEAR_SD = 0.3  # of the smearing by reads at each meter's own minute
_LEAST_BLOCK_SHARE = 0.3  # of the mean: a quiet block by day may be as wrong as one with this much consumption
_WEEKEND_SD = 0.25  # of a block's unread consumption, between weekends and working days
_LEAST_WEEKEND_SHARE = 0.4  # as _LEAST_BLOCK_SHARE. Late nights at weekends can double the night's consumption.
_WEEKEND_VOLUME_DAY_SDS = 2  # the weekend's daily volume, as a multiple of the scatter of days
_WEEKDAY_VARIANCE_SHARE = 0.05  # of the weekend's, for each day of the week on its own
_SEASON_SD = 0.15  # of a block's unread consumption, as habits drift
_SEASON_DAYS = 30
# --- The error in a day's volume, as variances relative to its scatter from day to day.
_WEATHER_VARIANCE = 0.5  # runs of hot or wet days, which only reads that are far apart miss
_WEATHER_DAYS = 7
_LASTING_VARIANCE = 0.1  # what does not cancel within the window, such as the season in a long billing period
_LASTING_SPELL_VARIANCE = 1.0  # relative to a spell's own: the reads' error over the window is about as large
_UNCANCELLED_VARIANCE = 0.02  # of a block's chance swing; the rest is cancelled by the day's other blocks
# --- Leakage between its steps, as shares of itself.
_WANDER_SD_PER_ROOT_DAY = 0.004
_TREND_SD_PER_DAY_PER_ROOT_DAY = 0.0006
_DAY_SD = 0.006  # pressures differ a little from day to day
_UNKNOWN_LEVEL_FLOWS = 3  # leakage's level is left free by giving it a standard deviation of this many times the supply


@dataclass(frozen=True)
class SystematicError:
    """A systematic error of one input, at its 95% confidence limit, named and signed as in the day's ledger."""

    source: str
    residual_m3_per_h: Floats  # by cell
    losses_m3: float = 0.0  # what it does to the last day's true losses, if it is an error in the leakage's own profile

    def usual_m3_per_h(self, cells: Cells) -> Floats:
        """Its effect without chance swings, in the cells that it touches.

        A meter's flow holds the very swings that the residual does, so a fit to them would find a bias in any meter.
        """
        is_touched = self.residual_m3_per_h != 0
        share_touched = cells.usual(is_touched.astype(float))
        return np.asarray(is_touched * (cells.usual(self.residual_m3_per_h) / (share_touched + TINY))[cells.block])


def input_errors(today: Evidence, window: Window, guess: FirstGuess, residual: Residual) -> list[SystematicError]:
    """The errors that the day's ledger has too, here with their course through the window."""
    cells, has_reads = residual.cells, window.has_reads
    metered = cells.mean(np.where(has_reads, window.reads.metered_m3_per_h, 0))
    errors = [
        SystematicError(
            f"meter:{one.tag}", one.sign * one.accuracy_pct / 100 * cells.mean(np.nan_to_num(one.flow_m3_per_h))
        )
        for one in window.bulk
    ]
    errors += [SystematicError(one.source, -one.limit95_m3 * metered) for one in allowances(today.settings, 1, 1)]

    has_peers = today.reads is not None and today.reads.has_hourly_peers
    bias = uncertainty.ESTIMATED_METERS_WITH_PEERS if has_peers else uncertainty.ESTIMATED_METERS_WITHOUT_PEERS
    # A day without reads is estimated from the days that have them. If none has, the size of the day's swing is
    # unknown, whereas the night's consumption has its own confidence limit.
    night_m3_per_h = guess.unread_m3_per_h[window.clock_hours == today.settings.night_hour].mean()
    without_reads = bias * guess.unread_m3_per_h if has_reads.any() else guess.unread_m3_per_h - night_m3_per_h
    estimated = np.where(has_reads, bias * window.reads.estimated_m3_per_h, without_reads)
    errors.append(SystematicError("unread_meters", -cells.mean(estimated)))

    shape = residual.shape[cells.block] * (cells.mean(has_reads.astype(float)) > 0)
    unlisted = flat_rate_series_m3_per_h(today, window) * (window.flat_rate_m3 == 0)[window.day]
    return [
        *errors,
        SystematicError("unlisted_customers", -uncertainty.UNLISTED_CUSTOMERS * cells.mean(unlisted)),
        SystematicError("unplaced_meters", -today.unplaced_m3 / 24 * shape),
        SystematicError("known_volumes", -window.known_limit95_m3[cells.day] / 24 * shape),
    ]


def day_factor_error(residual: Residual, day_factor_h: float, day_factor_limit95: float) -> SystematicError:
    """Leakage by day may be less than its profile says, most of all where consumption is highest."""
    losses_m3 = -day_factor_limit95 * residual.leakage_m3_per_h * day_factor_h
    return SystematicError("night_day_factor", losses_m3 / 24 * _swing(residual)[residual.cells.block], losses_m3)


def night_consumption_covariance(window: Window, guess: FirstGuess, residual: Residual) -> Floats:
    """The lasting error of the first guess's daily shape.

    Its main part is a steady consumption, which no flow can tell from leakage. With no reads, only the night's own
    confidence limit bounds it. Reads hold its volume, which the first guess has then put into the day's swing.
    """
    cells, night = residual.cells, residual.cells.night_block
    relative = cells.usual(residual.relative_leakage)
    steady = (relative - window.has_reads.any() * cells.day_mean(relative) * _swing(residual)) / relative[night]
    unread = cells.usual(residual.unread_m3_per_h)
    shape_sd = _UNREAD_SHAPE_SD * np.maximum(unread, _LEAST_BLOCK_SHARE * residual.usual_unread_m3_per_h)
    shape_sd[night] = 0
    of_unread = moving_no_volume(cells, shape_sd) + _square(steady * guess.night_limit95_m3_per_h / Z95)
    of_read = moving_no_volume(cells, _read_shape_sd(residual))
    covariance = cells.covariance((_square(_unread_scale(residual)), of_unread), (_every_day(cells), of_read))
    return covariance + _square(_SMEAR_SD * cells.mean(guess.smear_m3_per_h))


def scatter_covariance(window: Window, residual: Residual) -> Floats:
    """Chance swings of blocks and days, the week's rhythm, and the drift of habits."""
    cells = residual.cells
    days = np.arange(cells.days)
    days_apart = np.abs(days[:, None] - days)

    # A day's volume has an error of its own, which daily reads make small.
    unread_share = residual.usual_unread_m3_per_h / residual.consumption_m3_per_h
    runs = np.exp(-days_apart / _WEATHER_DAYS)
    weather = _WEATHER_VARIANCE * unread_share * runs
    volumes = _square(residual.day_sd_m3_per_h) * (np.eye(cells.days) + weather + _LASTING_VARIANCE)
    volumes += (unread_share * residual.spell_sd_m3_per_h) ** 2 * (runs + _LASTING_SPELL_VARIANCE)

    unread = cells.usual(residual.unread_m3_per_h)
    weekend_sd = _WEEKEND_SD * np.maximum(unread, _LEAST_WEEKEND_SHARE * residual.usual_unread_m3_per_h)
    weekend_volume_sd = _WEEKEND_VOLUME_DAY_SDS * median(residual.day_sd_m3_per_h) * residual.shape
    weekend = moving_no_volume(cells, np.hypot(weekend_sd, _read_shape_sd(residual))) + _square(weekend_volume_sd)
    is_same_weekday = window.weekdays[:, None] == window.weekdays
    week = _square(window.is_weekend.astype(float)) + _WEEKDAY_VARIANCE_SHARE * is_same_weekday
    season = np.exp(-days_apart / _SEASON_DAYS)
    # The usual day is the window's mean, so these are departures from that mean.
    departure = np.diag(_unread_scale(residual)) @ (np.eye(cells.days) - 1 / cells.days)
    covariance = cells.covariance(
        (volumes, _square(residual.shape)),
        (departure @ week @ departure.T, weekend),
        (departure @ season @ departure.T, moving_no_volume(cells, _SEASON_SD * unread)),
    )

    # Blocks also swing by chance, in such a way that their day's volume stays.
    volume_variance = residual.block_variance * cells.hours
    of_day = np.bincount(cells.day, volume_variance * cells.hours)
    cell, other = cells.pairs_of_a_day
    covariance[cell, other] -= volume_variance[cell] * volume_variance[other] / of_day[cells.day[cell]]
    covariance[np.diag_indices_from(covariance)] += (1 + _UNCANCELLED_VARIANCE) * residual.block_variance
    return covariance


def wander_covariance(residual: Residual) -> Floats:
    """How leakage on earlier days differs from the last day's: a random walk of its level, and another of its trend."""
    cells = residual.cells
    age_days = np.arange(cells.days)[::-1].astype(float)
    younger, older = np.minimum.outer(age_days, age_days), np.maximum.outer(age_days, age_days)
    by_days = (
        _WANDER_SD_PER_ROOT_DAY**2 * younger
        + _TREND_SD_PER_DAY_PER_ROOT_DAY**2 * (younger**2 * older / 2 - younger**3 / 6)
        + _DAY_SD**2 * (np.diag(age_days > 0) + 1.0 * (younger > 0))
    )
    leakage_m3_per_h = residual.leakage_scale_m3_per_h * residual.relative_leakage
    return np.asarray(_square(leakage_m3_per_h) * by_days.take(cells.day, axis=1).take(cells.day, axis=0))


def unknown_level_sd_m3_per_h(residual: Residual) -> float:
    return _UNKNOWN_LEVEL_FLOWS * (residual.consumption_m3_per_h + float(np.abs(residual.m3_per_h).mean()))


def _swing(residual: Residual) -> Floats:
    """By block: consumption above the night's, with a daily mean of 1. A flat day swings evenly outside the night."""
    swing = np.maximum(residual.shape - residual.shape[residual.cells.night_block], 0) + 1e-3
    swing[residual.cells.night_block] = 0
    return np.asarray(swing / residual.cells.day_mean(swing))


def _read_shape_sd(residual: Residual) -> Floats:
    cells = residual.cells
    read = np.abs(cells.usual(residual.read_m3_per_h))
    least = np.where(np.arange(cells.blocks) == cells.night_block, 0, _LEAST_BLOCK_SHARE * cells.day_mean(read))
    return np.asarray(_READ_SHAPE_SD * np.maximum(read, least))


def _unread_scale(residual: Residual) -> Floats:
    """By day. Errors of the usual unread day grow when more is unread, as in an outage of the hourly meters."""
    cells = residual.cells
    by_day = np.bincount(cells.day, residual.unread_m3_per_h * cells.hours) / np.bincount(cells.day, cells.hours)
    return np.asarray(by_day / residual.usual_unread_m3_per_h)


def moving_no_volume(cells: Cells, sd_m3_per_h: Floats) -> Floats:
    """The covariance of independent errors in the blocks, given that they add up to nothing over the day."""
    volume_variance = sd_m3_per_h**2 * cells.block_hours
    total = volume_variance @ cells.block_hours + TINY**2
    return np.asarray(np.diag(sd_m3_per_h**2) - np.outer(volume_variance, volume_variance) / total)


def _square(sds: Floats) -> Floats:
    """The covariance of one error that has these effects."""
    return sds[:, None] * sds


def _every_day(cells: Cells) -> Floats:
    return np.ones((cells.days, cells.days))
