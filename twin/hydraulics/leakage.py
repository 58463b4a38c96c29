"""Leak laws. Each is a sum of powers of pressure, and zero at p ≤ 0."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats

# 0.6·√(2g), from mm² and m to m3/h. 0.6 is the discharge coefficient that EPANET uses.
ORIFICE_M3_PER_H = 0.6 * np.sqrt(2 * 9.81456) * 1e-6 * 3600


@dataclass(frozen=True, eq=False)
class Leak:
    """The power law q = K·p^N1, with q in m3/h and p in m. It also serves for a burst or an open hydrant."""

    coefficient: Floats  # K, by node, or periods by nodes
    exponent: float


def power_law(pressure_m: Floats, exponent: float) -> tuple[Floats, Floats]:
    """p^N1 and its slope N1·p^(N1 − 1)."""
    positive = np.maximum(pressure_m, 0.0)
    value = positive**exponent
    return value, exponent * value / np.maximum(positive, 1e-9)


def favad_leaks(area_mm2: Floats, expansion_mm2_per_m: Floats) -> tuple[Leak, Leak]:
    """Fixed and variable area discharges: q = 0.6·√(2g)·(A0·p^0.5 + m·p^1.5)."""
    return Leak(ORIFICE_M3_PER_H * area_mm2, 0.5), Leak(ORIFICE_M3_PER_H * expansion_mm2_per_m, 1.5)


def favad_shares(exponent: float) -> dict[float, float]:
    """The shares of leakage with exponents 0.5 and 1.5 that together act as N1, which lies between them.

    d ln q / d ln p = 0.5·(fixed share) + 1.5·(variable share).
    """
    return {0.5: 1.5 - exponent, 1.5: exponent - 0.5}


def pipe_weights(length_m: Floats, diameter_mm: Floats | None, age_years: Floats, growth_per_year: float) -> Floats:
    """L·D^d·e^(a·age). d is 1 up to 125 mm and −1 above, with D as a multiple of 125 mm so that the two meet."""
    weights: Floats = length_m * np.exp(growth_per_year * age_years)
    if diameter_mm is None:
        return weights
    relative = np.maximum(diameter_mm, 1.0) / 125
    return weights * np.minimum(relative, 1 / relative)


def step_test_weights(
    night_flow_m3_per_h: Floats, night_use_m3_per_h: Floats, pressure_m: Floats, exponent: float
) -> Floats:
    """Each sub-zone's share of the leak coefficient: (Q − night use)/P^N1, normalised."""
    weights = (night_flow_m3_per_h - night_use_m3_per_h) / pressure_m**exponent
    return np.asarray(weights / weights.sum())
