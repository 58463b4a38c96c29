"""Closed forms of the pulse model while pulses start at a steady rate ν. Open taps are then an M/G/∞ queue.

T is a pulse's duration in s, I its flow in L/s, and E[·] a mean over pulses.
"""

import math
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc

from schemas.errors import SettingsError
from twin.household.model import PUBLISHED, PulseModel


@dataclass(frozen=True)
class FlowMoments:
    mean_l_per_s: float
    sd_l_per_s: float
    dry_probability: float
    lag1_correlation: float
    """Between one step and the next."""


def flow_moments(model: PulseModel, pulses_per_h: float, step_s: float = 0) -> FlowMoments:
    """Of the flow averaged over Δ = `step_s`, or at an instant. Rates add over homes.

    The mean is ν·E[T]·E[I] and P(no flow) = exp(−ν·(Δ + E[T])). The variance is ν·E[I²]·S(Δ)/Δ², which is ν·E[I²]·E[T]
    at an instant.
    """
    if not (0 <= pulses_per_h < math.inf and 0 <= step_s < math.inf):
        raise SettingsError(f"pulses_per_h and step_s must be zero or more, not {pulses_per_h} and {step_s}.")
    rate_per_s = pulses_per_h / 3600
    memory_s = _squared_overlap_s3(model, step_s) / step_s**2 if step_s else model.duration_s
    return FlowMoments(
        mean_l_per_s=rate_per_s * model.pulse_volume_l,
        sd_l_per_s=math.sqrt(rate_per_s * model.flow_moment(2) * memory_s),
        dry_probability=math.exp(-rate_per_s * (step_s + model.duration_s)),
        lag1_correlation=correlation(model, step_s, lag=1) if step_s else 1.0,
    )


def correlation(model: PulseModel, step_s: float, lag: int) -> float:
    """Between volumes k steps apart: (S((k + 1)·Δ) − 2·S(k·Δ) + S((k − 1)·Δ))/(2·S(Δ))."""
    before, at, after = (_squared_overlap_s3(model, k * step_s) for k in (lag - 1, lag, lag + 1))
    return (after - 2 * at + before) / (2 * _squared_overlap_s3(model, step_s))


def _squared_overlap_s3(model: PulseModel, step_s: float) -> float:
    """S(Δ): the squared time that a pulse shares with an interval, summed over its starts and averaged over T.

    S = E[Δ·T² − T³/3; T < Δ] + E[Δ²·T − Δ³/3; T ≥ Δ]. For exponential T it is 2·(x − 1 + e^−x)/α³ with x = α·Δ,
    and for long intervals it tends to Δ·E[T²].
    """
    shape = model.duration_shape
    scale_s = model.duration_s / shape
    # E[T^k] of the Gamma law for k = 0 to 3, and the part of it that comes from T ≥ Δ.
    whole = [scale_s**order * math.prod(shape + n for n in range(order)) for order in range(4)]
    above = [whole[order] * float(gammaincc(shape + order, step_s / scale_s)) for order in range(4)]
    short = step_s * (whole[2] - above[2]) - (whole[3] - above[3]) / 3
    return short + step_s**2 * above[1] - step_s**3 * above[0] / 3


@overload
def hourly_sd_m3_per_h(mean_m3_per_h: float, model: PulseModel = ...) -> float: ...
@overload
def hourly_sd_m3_per_h(mean_m3_per_h: NDArray[np.float64], model: PulseModel = ...) -> NDArray[np.float64]: ...
def hourly_sd_m3_per_h(
    mean_m3_per_h: float | NDArray[np.float64], model: PulseModel = PUBLISHED["V7"]
) -> float | NDArray[np.float64]:
    """The least standard deviation of an hour's household use that has this mean, for any number of homes.

    variance ≈ mean·E[T²]·E[I²]/(E[T]·E[I]). Only the chance timing and size of pulses is counted, so weather and
    habit add to it. Pass use, not inflow: leakage is steady. A negative mean counts as no use; NaN stays NaN.
    The default pulses give 4.3·√homes L/h at 1.7 L/h a home, near the UK night-use figure of 3.8·√homes.
    """
    hourly = flow_moments(model, pulses_per_h=1, step_s=3600)
    variance_per_mean = 3.6 * hourly.sd_l_per_s**2 / hourly.mean_l_per_s  # 1 L/s is 3.6 m3/h
    sd_m3_per_h: float | NDArray[np.float64] = np.sqrt(np.maximum(mean_m3_per_h, 0) * variance_per_mean)
    return sd_m3_per_h
