"""Closed forms of the pulse model while pulses start at a steady rate ν. Open taps are then an M/G/∞ queue."""

import math
from dataclasses import dataclass
from typing import overload

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincc

from twin.household.model import PUBLISHED, PulseModel


@dataclass(frozen=True)
class FlowMoments:
    """Of the flow at an instant."""

    open_taps: float
    mean_l_per_s: float
    sd_l_per_s: float
    dry_probability: float


@dataclass(frozen=True)
class VolumeMoments:
    """Of the volume in an interval."""

    mean_l: float
    sd_l: float
    dry_probability: float
    lag1_correlation: float


def flow_moments(model: PulseModel, pulses_per_h: float) -> FlowMoments:
    """With ρ = ν·E[T] taps open on average: mean ρ·E[I], variance ρ·E[I²], P(no flow) = exp(−ρ)."""
    taps = pulses_per_h / 3600 * model.duration_s
    return FlowMoments(taps, taps * model.flow_moment(1), math.sqrt(taps * model.flow_moment(2)), math.exp(-taps))


def volume_moments(model: PulseModel, pulses_per_h: float, step_s: float) -> VolumeMoments:
    """In Δ seconds: mean ν·Δ·E[T]·E[I], variance ν·E[I²]·S(Δ), P(zero) = exp(−ν·(Δ + E[T])).

    Two neighbours add up to an interval of 2Δ, so their correlation is S(2Δ)/(2·S(Δ)) − 1.
    """
    rate_per_s = pulses_per_h / 3600
    overlap_s3 = _squared_overlap_s3(model, step_s)
    return VolumeMoments(
        mean_l=rate_per_s * step_s * model.pulse_volume_l,
        sd_l=math.sqrt(rate_per_s * model.flow_moment(2) * overlap_s3),
        dry_probability=math.exp(-rate_per_s * (step_s + model.duration_s)),
        lag1_correlation=_squared_overlap_s3(model, 2 * step_s) / (2 * overlap_s3) - 1,
    )


def _squared_overlap_s3(model: PulseModel, step_s: float) -> float:
    """S(Δ): the squared time that a pulse shares with an interval, summed over its starts and averaged over T.

    S = E[Δ·T² − T³/3; T < Δ] + E[Δ²·T − Δ³/3; T ≥ Δ]. For exponential T it is 2·(x − 1 + e^−x)/α³ with x = α·Δ,
    and for long intervals it tends to Δ·E[T²].
    """
    shape = model.duration_shape
    scale_s = model.duration_s / shape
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
    one_pulse = volume_moments(model, pulses_per_h=1, step_s=3600)
    variance_per_mean_m3 = one_pulse.sd_l**2 / one_pulse.mean_l / 1000
    sd_m3_per_h: float | NDArray[np.float64] = np.sqrt(np.maximum(mean_m3_per_h, 0) * variance_per_mean_m3)
    return sd_m3_per_h
