"""Indicators of real losses. Each takes numbers or arrays, and gives NaN where an input is unknown."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from twin.arrays import Floats

# Background leakage by the pipes' condition, as a multiple of that in good condition.
_BACKGROUND_FACTORS = {"good": 1, "average": 2, "poor": 3}


def uarl_m3_per_day(
    mains_km: ArrayLike, connections: ArrayLike, service_length_m: ArrayLike, pressure_m: ArrayLike
) -> Floats:
    """The IWA's unavoidable annual real losses (UARL), as a daily rate.

        UARL in L/day = (18 x mains km + 0.8 x connections + 25 x private pipe km) x average pressure in m

    `service_length_m` is the mean private pipe from the property line to the meter. The infrastructure leakage index
    (ILI) is current annual real losses (CARL) over UARL, and `ili_is_valid` gives the range in which it holds.
    """
    private_km = np.multiply(connections, service_length_m) / 1000
    l_per_day_per_m = np.multiply(18, mains_km) + np.multiply(0.8, connections) + 25 * private_km
    l_per_day: Floats = l_per_day_per_m * np.asarray(pressure_m)
    return l_per_day / 1000


def ili_is_valid(
    mains_km: ArrayLike,
    connections: ArrayLike,
    pressure_m: ArrayLike,
    least_size: ArrayLike,
    least_pressure_m: ArrayLike,
) -> NDArray[np.bool_]:
    """UARL was fitted to large systems at ordinary pressures. Size is connections + 20 x mains km."""
    is_large: NDArray[np.bool_] = np.add(connections, np.multiply(20, mains_km)) > least_size
    return is_large & np.greater(pressure_m, least_pressure_m)


def ili_band(ili: ArrayLike, band_a_limit: ArrayLike) -> NDArray[np.object_]:
    """A to D; each band ends at twice the ILI of the one before. None where ILI is unknown or negative."""
    values = np.asarray(ili, float) / np.asarray(band_a_limit)
    bands = np.array(["A", "B", "C", "D"], object)[np.searchsorted([1, 2, 4], values, "right")]
    return np.where(values >= 0, bands, np.array(None))


def background_leakage_m3_per_h(
    mains_km: ArrayLike, connections: ArrayLike, pressure_m: ArrayLike, condition: ArrayLike
) -> Floats:
    """Leaks too small to find (UK practice, 1994): in good condition 20 L/h a km and 2 L/h a connection at 50 m.

    Average and poor condition double and treble it. The pressure factor is (0.5 P + 0.0042 P^2) / 35.5.
    """
    pressure = np.asarray(pressure_m, float)
    factor = np.vectorize(_BACKGROUND_FACTORS.__getitem__, otypes=[float])(condition)
    at_50_m = factor * (np.multiply(20, mains_km) + np.multiply(2, connections)) / 1000
    leakage: Floats = at_50_m * (0.5 * pressure + 0.0042 * pressure**2) / 35.5
    return leakage
