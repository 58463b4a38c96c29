"""The parameters of the pulse model, and the published sets.

Use is a sum of rectangles whose starts, durations T and flows I are independent. The model and the sets are from
V. J. García Carrasco, PhD thesis, Universidad Politécnica de Valencia, 2003.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from schemas.errors import SettingsError


@dataclass(frozen=True, kw_only=True)
class PulseModel:
    """One unit: a home, or a block of homes fitted as a whole."""

    duration_s: float
    """The mean duration of a pulse, E[T] = 1/α."""
    duration_shape: float = 1.0
    """The shape η of the Gamma law of durations. 1 is the exponential law."""
    flow_scale_l_per_s: float
    """The scale λ of the Weibull law of flows."""
    flow_shape: float
    """The shape β of the Weibull law of flows."""
    daily_volume_l: float
    """The mean μ of the log-normal daily volume."""
    daily_volume_sd_l: float
    """Its standard deviation σ."""
    hourly_shares: tuple[float, ...]
    """The share g of a day's pulses that start in each clock hour, from 00:00-01:00 on. They add up to 1."""
    rate_sd_per_h: float
    """The standard deviation σr of an hour's count of pulses about its share of the day's count."""
    homes: int = 1
    """The number of homes in the unit."""

    def __post_init__(self) -> None:
        for name in ("duration_s", "duration_shape", "flow_scale_l_per_s", "flow_shape", "daily_volume_l", "homes"):
            if not 0 < getattr(self, name) < math.inf:
                raise SettingsError(f"{name} must be a number above zero, not {getattr(self, name)}.")
        for name in ("daily_volume_sd_l", "rate_sd_per_h"):
            if not 0 <= getattr(self, name) < math.inf:
                raise SettingsError(f"{name} must be zero or more, not {getattr(self, name)}.")
        shares = self.hourly_shares
        if len(shares) != 24 or min(shares) < 0 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
            raise SettingsError("hourly_shares must be 24 values, none negative, that add up to 1.")

    def flow_moment(self, order: int) -> float:
        """E[I^k] = λ^k·Γ(1 + k/β), with I in L/s."""
        return self.flow_scale_l_per_s**order * math.gamma(1 + order / self.flow_shape)

    @property
    def pulse_volume_l(self) -> float:
        """E[T]·E[I]."""
        return self.duration_s * self.flow_moment(1)

    @property
    def pulses_per_day(self) -> float:
        """E[C] = μ/(E[T]·E[I])."""
        return self.daily_volume_l / self.pulse_volume_l


def as_shares(weights: ArrayLike) -> tuple[float, ...]:
    values = np.asarray(weights, dtype=float)
    return tuple((values / values.sum()).tolist())


def cubic_shares(a1: float, a2: float, a3: float) -> tuple[float, ...]:
    """g(h) = (A3·h³ + A2·h² + A1·h + C0)/10000 for the hours that end at h = 1..24, with C0 such that Σg = 1."""
    cubic = np.polyval([a3, a2, a1, 0], np.arange(1, 25)) / 10_000
    return tuple((cubic - cubic.mean() + 1 / 24).tolist())


def _published(homes: int, *printed: float) -> PulseModel:
    """From the thesis's figures, in the order α (1/s), λ (L/s), β, μ (L), σ (L), A1, A2, A3, σr (pulses an hour)."""
    alpha, scale, shape, mean, sd, a1, a2, a3, rate_sd = printed
    return PulseModel(
        duration_s=1 / alpha,
        flow_scale_l_per_s=scale,
        flow_shape=shape,
        daily_volume_l=mean,
        daily_volume_sd_l=sd,
        hourly_shares=cubic_shares(a1, a2, a3),
        rate_sd_per_h=rate_sd,
        homes=homes,
    )


_V3 = _published(1, 0.0415, 0.1361, 2.3251, 499.7, 215.2, -113.2367, 15.5405, -0.4447, 6.6091)

# V is Valencia, C is Castellón, M is Milford (Ohio). Their nights are 4 to 8 times too wet: a cubic has no flat trough.
PUBLISHED: Mapping[str, PulseModel] = MappingProxyType(
    {
        "V3": _V3,
        "V3g": replace(_V3, duration_s=0.2913 / 0.0121, duration_shape=0.2913),
        "V7": _published(7, 0.0266, 0.1326, 2.2258, 3254.81, 669.92, 6.5896, 5.7680, -0.2303, 16.3748),
        "C3A": _published(1, 0.0213, 0.1206, 2.5245, 369.6, 224.7, 6.8061, 3.6932, -0.1182, 4.3635),
        "C8": _published(8, 0.0251, 0.1333, 2.4206, 3731.9, 422.35, 60.4870, -0.7857, -0.0356, 21.7150),
        "M8": _published(1, 0.0196, 0.1117, 1.2121, 696.9, 576.2, 15.1249, 3.0873, -0.1217, 3.3198),
        "M14": _published(14, 0.0198, 0.1097, 1.5357, 8443.0, 1662.1, -4.2142, 4.7617, -0.1780, 20.6710),
    }
)

# Litres in each clock hour of a weekday, 320 in all. The trough is the UK night-use allowance of 1.7 L/h a home; the
# morning and evening peaks are our own drawing.
_WEEKDAY_L = (6, 3, 1.7, 1.7, 1.7, 3.9, 12, 24, 24, 19, 16, 15, 15, 17, 17, 14, 12, 13, 16, 20, 22, 20, 16, 10)

# V7's pulses with V3g's spread of durations, and V3's day-to-day and hour-to-hour scatter in proportion.
TYPICAL_HOME = replace(
    PUBLISHED["V7"],
    duration_shape=0.2913,
    daily_volume_l=320,
    daily_volume_sd_l=138,
    hourly_shares=as_shares(_WEEKDAY_L),
    rate_sd_per_h=3.0,
    homes=1,
)
