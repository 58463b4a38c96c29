"""Takes metered consumption and the effect of pressure out of a district's supply."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, median
from twin.constants import SD_PER_MAD, WEEK
from twin.detection.nights import HOURS, MIN_HISTORY_NIGHTS, NIGHT, Nights
from twin.detection.robust import filled, mean

_MAX_LATE_SHARE = 0.5  # Judgement: a night counts as read while most hourly meters are in, to stand for the rest.
_UNREAD_HOUR_SHARE = 0.9  # Judgement: with this share of the meters unread, an hour's consumption is only a guess.
_HAND_READ_QUANTILE = 0.25  # Judgement: in the best quarter of the hours, only the hand-read meters are unread.
# Judgement: with more meters filled in than read, the filling adds more chance swings than the reads take away.
_MOST_FILLED_SHARE = 0.5
PRESSURE_EFFECT_CV = 0.4  # Judgement: neither N1 nor the share of night flow that leaks is known better (one sd).
_MIN_PRESSURE_M = 5.0  # Judgement: below it the zone is draining or the logger is dry, and no leak law holds.


@dataclass(frozen=True)
class NetFlow:
    measured_m3_per_h: Floats  # supply less metered consumption, by night and hour
    m3_per_h: Floats  # the same, scaled so that a leak adds its flow at the usual night pressure to every hour
    late_sd_m3_per_h: Floats  # what late meter reads add to its error
    pressure_effect_m3_per_h: Floats  # what unusual pressure added to leakage
    leak_shape: Floats  # a leak's usual flow in each hour, as a multiple of its night flow
    night_pressure_m: float  # the usual one; NaN if unknown
    metered: bool  # metered consumption was taken out
    reads_due: bool  # it will be, once the last night's reads have come
    pressure_factor: Floats  # a leak's flow, as a multiple of its usual flow in that hour

    def day_ratio(self, since_hour: int) -> float:
        """A leak's mean flow over a day, at the pressures since this hour, over its flow at the usual night pressure.

        A burst lowers the pressure, so it loses less than it would at the usual one.
        """
        return float(self.leak_shape.mean() * self.pressure_factor.ravel()[since_hour:].mean())


def net_flow(nights: Nights, leak_exponent: float) -> NetFlow:
    """Net flow in m3/h, by night and hour. Leakage follows the power law of pressure, with N1 = `leak_exponent`:

        net = (supply − metered consumption) / s − L·((P/P₀)^N1 − 1),    s = (P₀/P₀ at night)^N1

    P is the hour's pressure, and P₀ its median over the window. L is leakage at the usual night pressure, for which
    the night's own net flow stands. With no pressure data, nothing is corrected.
    """
    is_read_hour, hand_read_share = _hand_read_share(nights)
    consumption_m3_per_h = _consumption_m3_per_h(nights, is_read_hour, hand_read_share)
    late_share, late_sd = _late_reads(nights, consumption_m3_per_h, is_read_hour, hand_read_share)
    is_read = late_share[:, NIGHT].mean(axis=1) < _MAX_LATE_SHARE
    # Until the last night's reads have come, supply is compared with earlier supply, so that all rows are alike.
    metered = bool(is_read[-1] and is_read.sum() > MIN_HISTORY_NIGHTS)
    reads_due = bool(is_read[-WEEK - 1 :].any() and not is_read[-1])
    measured = nights.supplied_m3_per_h
    if metered:
        measured = np.where(late_share > _UNREAD_HOUR_SHARE, np.nan, measured - consumption_m3_per_h)

    pressure_factor, leak_shape, night_pressure_m = _pressure_factors(nights.pressure_m, leak_exponent)
    leakage = median((measured / pressure_factor / leak_shape)[:, NIGHT].T)
    leakage = np.maximum(filled(filled(leakage, median(leakage))), 0)  # an unmeasured night takes the others' median
    pressure_effect = leakage[:, None] * (pressure_factor - 1)
    return NetFlow(
        measured_m3_per_h=measured,
        m3_per_h=measured / leak_shape - pressure_effect,
        late_sd_m3_per_h=metered * late_sd / leak_shape,
        pressure_effect_m3_per_h=pressure_effect,
        leak_shape=leak_shape,
        night_pressure_m=night_pressure_m,
        metered=metered,
        reads_due=reads_due,
        pressure_factor=pressure_factor,
    )


def _pressure_factors(logged_m: Floats, leak_exponent: float) -> tuple[Floats, Floats, float]:
    """(P/P₀)^N1 by night and hour, s by hour, and the usual night pressure in m."""
    logged_m = np.where(logged_m >= _MIN_PRESSURE_M, logged_m, np.nan)
    if np.isnan(logged_m).all():
        return np.ones(logged_m.shape[1:]), np.ones(HOURS), np.nan
    usual_m = median(logged_m.swapaxes(0, 1))  # by logger and hour
    night_m = mean(usual_m[:, NIGHT].T)  # by logger
    # Each logger is compared with its own usual value, so that losing one changes nothing.
    logged_ratio = median(logged_m / usual_m[:, None]).ravel()
    # While no logger reports, the pressure is taken to stay as it was last logged.
    last_logged = np.maximum.accumulate(np.where(np.isnan(logged_ratio), 0, np.arange(len(logged_ratio))))
    ratio_to_usual = filled(logged_ratio[last_logged], 1.0).reshape(-1, HOURS)
    ratio_to_night = filled(mean(usual_m / night_m[:, None]), 1.0)
    return ratio_to_usual**leak_exponent, ratio_to_night**leak_exponent, float(mean(night_m))


def _hand_read_share(nights: Nights) -> tuple[Flags, float]:
    """The hours in which some meters were read, and the share of the meters that never is in any."""
    is_read = ~np.isnan(nights.metered_m3_per_h) & (nights.unread_share < _UNREAD_HOUR_SHARE)
    return is_read, float(np.quantile(nights.unread_share[is_read], _HAND_READ_QUANTILE)) if is_read.any() else 1.0


def _consumption_m3_per_h(nights: Nights, is_read: Flags, hand_read_share: float) -> Floats:
    """Metered consumption, but only the hourly meters' own where they are a sample.

    The other meters' hours are filled in from the sample, whose chance swings they would repeat many times over.
    """
    is_sample = is_read.any() and hand_read_share > _MOST_FILLED_SHARE
    if not is_sample or nights.interpolated_m3_per_h is None or nights.estimated_m3_per_h is None:
        return nights.metered_m3_per_h
    # What was filled in for hourly meters whose reads are late stays.
    of_hand_read = hand_read_share / np.maximum(nights.unread_share, hand_read_share)
    return nights.metered_m3_per_h - of_hand_read * (nights.interpolated_m3_per_h + nights.estimated_m3_per_h)


def _late_reads(
    nights: Nights, consumption_m3_per_h: Floats, is_read: Flags, hand_read_share: float
) -> tuple[Floats, Floats]:
    """The share u of the hourly meters that is unread, and the sd of their consumption, √u × the sd of the total.

    Meters that are only read by hand say nothing about any one night, so a district of those is always late.
    """
    if not is_read.any():
        return np.ones(is_read.shape), np.zeros(is_read.shape)
    late_share = np.where(is_read, np.maximum(nights.unread_share - hand_read_share, 0) / (1 - hand_read_share), 1)
    consumption = np.where(is_read, consumption_m3_per_h, np.nan)
    total_sd = filled(SD_PER_MAD * median(np.abs(consumption - median(consumption))))
    return late_share, np.sqrt(late_share) * total_sd
