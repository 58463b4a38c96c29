"""Takes metered use and the effect of pressure out of a district's supply."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.detection.nights import HOURS, NIGHT, Nights
from twin.detection.robust import SD_PER_MAD, filled, mean, median

LEAST_NIGHTS = 10  # of history, before a night is judged
_MOST_LATE = 0.5  # of the hourly meters, for the others to stand for them
_LEAST_PRESSURE_M = 5.0  # below it the zone is draining or the logger is dry, and no leak law holds


@dataclass(frozen=True)
class NetFlow:
    measured_m3_per_h: Floats  # supply less metered use, by night and hour
    m3_per_h: Floats  # the same, scaled so that a leak adds its flow at the usual night pressure to every hour
    late_sd_m3_per_h: Floats  # what late meter reads add to its error
    pressure_effect_m3_per_h: Floats  # what unusual pressure added to leakage
    leak_shape: Floats  # a leak's usual flow in each hour, as a multiple of its night flow
    night_pressure_m: float  # the usual one; NaN if unknown
    metered: bool  # metered use was taken out
    reads_due: bool  # it will be, once the last night's reads have come


def net_flow(nights: Nights, leak_exponent: float) -> NetFlow:
    """Leakage follows L·(P/P₀)^N1, with P₀ the hour's usual pressure and the night's net flow standing for L."""
    late, late_sd = _late_reads(nights)
    read = late[:, NIGHT].mean(axis=1) < _MOST_LATE
    # Until the last night's reads have come, supply is set against earlier supply.
    metered = bool(read[-1] and read.sum() > LEAST_NIGHTS)
    measured = nights.supplied_m3_per_h
    if metered:
        measured = np.where(late > 0.9, np.nan, measured - nights.metered_m3_per_h)

    relative, shape, night_pressure_m = _pressure(nights.pressure_m, leak_exponent)
    leakage = median((measured / relative / shape)[:, NIGHT].T)
    effect = np.maximum(filled(filled(leakage, median(leakage))), 0)[:, None] * (relative - 1)
    net, reads_due = measured / shape - effect, bool(read[-8:].any() and not read[-1])
    return NetFlow(measured, net, metered * late_sd / shape, effect, shape, night_pressure_m, metered, reads_due)


def _pressure(logged_m: Floats, leak_exponent: float) -> tuple[Floats, Floats, float]:
    """Leakage against that at the hour's usual pressure, its usual shape, and the usual night pressure."""
    logged_m = np.where(logged_m >= _LEAST_PRESSURE_M, logged_m, np.nan)
    if np.isnan(logged_m).all():
        return np.ones(logged_m.shape[1:]), np.ones(HOURS), np.nan
    usual_m = median(logged_m.swapaxes(0, 1))
    night_m = mean(usual_m[:, NIGHT].T)
    # Each logger is set against its own usual value, so that one falling silent changes nothing.
    seen = median(logged_m / usual_m[:, None]).ravel()
    # While all are silent, the pressure is taken to stay as it was last seen.
    last_seen = np.maximum.accumulate(np.where(np.isnan(seen), 0, np.arange(len(seen))))
    relative = filled(seen[last_seen], 1.0).reshape(-1, HOURS)
    shape = filled(mean(usual_m / night_m[:, None]), 1.0)
    return relative**leak_exponent, shape**leak_exponent, float(mean(night_m))


def _late_reads(nights: Nights) -> tuple[Floats, Floats]:
    """The share u of the hourly meters that is unread, and the sd of their use: u of the variance of the total.

    Meters that are only read by hand say nothing about any one night, so a district of those is always late.
    """
    read = ~np.isnan(nights.metered_m3_per_h) & (nights.unread_share < 0.9)
    if not read.any():
        return np.ones(read.shape), np.zeros(read.shape)
    by_hand = np.quantile(nights.unread_share[read], 0.25)
    late = np.where(read, np.maximum(nights.unread_share - by_hand, 0) / (1 - by_hand), 1)
    history = np.where(read, nights.metered_m3_per_h, np.nan)
    return late, np.sqrt(late) * filled(SD_PER_MAD * median(np.abs(history - median(history))))
