"""Takes metered use and the effect of pressure out of a district's supply."""

from dataclasses import dataclass

import numpy as np

from twin.losses.detectors.nights import HOURS, NIGHT, Nights
from twin.losses.detectors.robust import SD_PER_MAD, Flags, Floats, filled, mean, median

LEAST_NIGHTS = 10  # of history, before a night is judged
_LEAST_PRESSURE_M = 5.0  # below it the zone is draining or the logger is dry, and no leak law holds


@dataclass(frozen=True)
class NetFlow:
    measured_m3_per_h: Floats  # supply less metered use, by night and hour
    m3_per_h: Floats  # the same, scaled so that a leak adds its flow at the usual night pressure to every hour
    late_share: Floats  # of the use that is usually read by the hour
    late_sd_m3_per_h: Floats  # what that adds to the error
    pressure_effect_m3_per_h: Floats  # what unusual pressure added to leakage
    leak_shape: Floats  # a leak's usual flow in each hour, as a multiple of its night flow
    night_pressure_m: float  # the usual one; NaN if unknown
    metered: bool


def net_flow(nights: Nights, leak_exponent: float) -> NetFlow:
    """Leakage follows L·(P/P₀)^N1, with P₀ the hour's usual pressure and the night's net flow standing for L."""
    measured = nights.supplied_m3_per_h
    late = late_sd = np.zeros_like(measured)
    read = (~np.isnan(nights.metered_m3_per_h) & (nights.unread_share < 0.9)).sum(axis=1) > HOURS / 2
    # Meters that are only read by hand say nothing about any one night.
    metered = bool(read[-3 * LEAST_NIGHTS :].sum() > LEAST_NIGHTS)
    if metered:
        use, late, late_sd = _metered_use(nights, read)
        measured = measured - use

    relative, shape, night_pressure_m = _pressure(nights.pressure_m, leak_exponent)
    leakage = median((measured / relative / shape)[:, NIGHT].T)
    effect = np.maximum(filled(filled(leakage, median(leakage))), 0)[:, None] * (relative - 1)
    return NetFlow(measured, measured / shape - effect, late, late_sd / shape, effect, shape, night_pressure_m, metered)


def _pressure(logged_m: Floats, leak_exponent: float) -> tuple[Floats, Floats, float]:
    """Leakage against that at the hour's usual pressure, the usual shape of leakage, and the usual night pressure."""
    logged_m = np.where(logged_m >= _LEAST_PRESSURE_M, logged_m, np.nan)
    if np.isnan(logged_m).all():
        return np.ones(logged_m.shape[1:]), np.ones(HOURS), np.nan
    usual_m = median(logged_m.swapaxes(0, 1))
    night_m = mean(usual_m[:, NIGHT].T)
    # Each logger is set against its own usual value, so that one falling silent changes nothing.
    relative = median(logged_m / usual_m[:, None]).ravel()
    # While all are silent, the pressure is taken to stay as it was last seen.
    last_seen = np.maximum.accumulate(np.where(np.isnan(relative), 0, np.arange(len(relative))))
    relative = filled(relative[last_seen], 1.0).reshape(-1, HOURS)
    shape = filled(mean(usual_m / night_m[:, None]), 1.0)
    return relative**leak_exponent, shape**leak_exponent, float(mean(night_m))


def _metered_use(nights: Nights, read: Flags) -> tuple[Floats, Floats, Floats]:
    """Use, its late share and its sd. With a share u of the meters late, u of the variance of their total is unexplained."""
    history = nights.metered_m3_per_h[read]
    usual = median(history)
    usual_unread = median(nights.unread_share[read])
    late = np.clip(filled((nights.unread_share - usual_unread) / np.maximum(1 - usual_unread, 0.1), 1.0), 0, 1)
    sd = filled(SD_PER_MAD * median(np.abs(history - usual)))
    # Estimates follow the meters that were read. With hardly any, the usual use is the safer guess.
    use = np.where(late > 0.9, np.nan, nights.metered_m3_per_h)
    return filled(use, usual), late, np.sqrt(late) * sd
