"""Draws pulses from a model."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from schemas.errors import SettingsError
from schemas.units import DAY_S, HOUR_S
from twin.household.model import PulseModel
from twin.household.pulses import Pulses

MAX_DRAWS = 20_000_000  # the size cap of one call, which bounds its memory


def draw_pulses(
    model: PulseModel, *, units: int = 1, days: int = 1, seed: int = 0, as_published: bool = False
) -> Pulses:
    """Independent units over days of 24 hours, with the model's daily volume on average.

    `as_published` follows García Carrasco (2003), and gives the statistics printed there:
    the hourly rate is max(0, C·g + Normal(0, σr)), and pulses are cut at midnight.
    The clipping adds up to a quarter to the volume.
    """
    _check_size(model, units, days)
    rng = np.random.default_rng(seed)
    shares = np.broadcast_to(np.tile(model.hourly_shares, days), (units, 24 * days))
    day_of_hour = np.arange(24 * days) // 24
    if not as_published:
        return draw_on_calendar(model, shares, day_of_hour, rng)
    rates = rng.normal(_daily_counts(model, (units, days), rng)[:, day_of_hour] * shares, model.rate_sd_per_h)
    pulses = _pulses_at(model, np.maximum(rates, 0), rng)
    return replace(pulses, duration_s=np.minimum(pulses.duration_s, DAY_S - pulses.start_s % DAY_S))


def draw_on_calendar(
    model: PulseModel, shares: NDArray[np.float64], day_of_hour: NDArray[np.int64], rng: np.random.Generator
) -> Pulses:
    """Pulses where `shares[unit, hour]` of the model's mean day is expected, for weekends and clock changes.

    The hourly rate is ν = C·g·Gamma(k, 1/k), whose noise has mean 1 and so adds no water.
    """
    rates = _daily_counts(model, (len(shares), day_of_hour[-1] + 1), rng)[:, day_of_hour] * shares
    if math.isfinite(shape := rate_shape(model)):
        rates *= rng.gamma(shape, 1 / shape, rates.shape)
    return _pulses_at(model, rates, rng)


def rate_shape(model: PulseModel) -> float:
    """k = E[C²]·mean(g²)/(σr² − E[C]/24). Infinite, for no noise, where Poisson scatter alone explains σr."""
    count = model.pulses_per_day
    excess_variance = model.rate_sd_per_h**2 - count / 24
    if excess_variance <= 0:
        return math.inf
    mean_square_count = count**2 * (1 + (model.daily_volume_sd_l / model.daily_volume_l) ** 2)
    return mean_square_count * float(np.mean(np.square(model.hourly_shares))) / excess_variance


def _daily_counts(model: PulseModel, size: tuple[int, int], rng: np.random.Generator) -> NDArray[np.float64]:
    """C = V/(E[T]·E[I]), where ln V has variance s² = ln(1 + σ²/μ²) and mean ln μ − s²/2."""
    log_variance = math.log1p((model.daily_volume_sd_l / model.daily_volume_l) ** 2)
    return model.pulses_per_day * rng.lognormal(-log_variance / 2, math.sqrt(log_variance), size)


def _pulses_at(model: PulseModel, rates_per_h: NDArray[np.float64], rng: np.random.Generator) -> Pulses:
    units, hours = rates_per_h.shape
    unit, hour = np.divmod(np.repeat(np.arange(units * hours), rng.poisson(rates_per_h).ravel()), hours)
    return Pulses(
        unit=unit,
        start_s=(hour + rng.random(hour.size)) * HOUR_S,
        duration_s=rng.gamma(model.duration_shape, model.duration_s / model.duration_shape, hour.size),
        flow_l_per_s=model.flow_scale_l_per_s * rng.weibull(model.flow_shape, hour.size),
        units=units,
        record_s=hours * HOUR_S,
    )


def _check_size(model: PulseModel, units: int, days: int) -> None:
    if units < 1 or days < 1:
        raise SettingsError(f"units and days must be 1 or more, not {units} and {days}.")
    if units * days * max(model.pulses_per_day, 24) > MAX_DRAWS:
        raise SettingsError(
            f"{units:,} units over {days:,} days pass the size cap of {MAX_DRAWS:,} pulses a call. "
            "Draw them in parts, each with its own seed."
        )
