"""Leak laws. Each is a sum of powers of pressure, and zero at p ≤ 0 unless it has backflow."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.constants import EPANET_GRAVITY_M_PER_S2

# 0.6·√(2g), from mm² and m to m3/h. 0.6 is the discharge coefficient that EPANET uses.
ORIFICE_M3_PER_H = 0.6 * np.sqrt(2 * EPANET_GRAVITY_M_PER_S2) * 1e-6 * 3600
LEAKIEST_DIAMETER_MM = 125  # where the weight by diameter peaks


@dataclass(frozen=True, eq=False)
class Leak:
    """The power law q = K·p^N1, with q in m3/h and p in m. It also serves for a burst or an open hydrant."""

    coefficient: Floats  # K, by node, or periods by nodes
    exponent: float
    backflow: bool = False  # q = −K·|p|^N1 at p < 0, as at EPANET's emitters

    def power(self, pressure_m: Floats) -> Floats:
        """q/K = p^N1. Field values of N1 run from 0.4 to 2.9."""
        if self.backflow:
            return np.copysign(np.abs(pressure_m) ** self.exponent, pressure_m)
        return np.maximum(pressure_m, 0.0) ** self.exponent

    def slope(self, pressure_m: Floats, power: Floats) -> Floats:
        """N1·p^(N1 − 1), from the `power` at these pressures."""
        return self.exponent * np.abs(power) / np.maximum(np.abs(pressure_m), 1e-9)


def favad_leaks(area_mm2: Floats, expansion_mm2_per_m: Floats) -> tuple[Leak, Leak]:
    """Fixed and variable area discharges (FAVAD), as in EPANET 2.3: q = 0.6·√(2g)·(A0·p^0.5 + m·p^1.5).

    This is an orifice whose area A0 grows by m for each metre of pressure.
    """
    return Leak(ORIFICE_M3_PER_H * area_mm2, 0.5), Leak(ORIFICE_M3_PER_H * expansion_mm2_per_m, 1.5)


def favad_shares(exponent: float) -> dict[float, float]:
    """The shares of leakage with exponents 0.5 and 1.5 that together act as N1, which lies between them.

    d ln q / d ln p = 0.5·(fixed share) + 1.5·(variable share).
    """
    return {0.5: 1.5 - exponent, 1.5: exponent - 0.5}


def pipe_weights(length_m: Floats, diameter_mm: Floats | None, age_years: Floats, growth_per_year: float) -> Floats:
    """Each pipe's relative leakage, L·D^d·e^(a·age), where a is `growth_per_year`. Only their ratios have meaning.

    D is the diameter as a multiple of LEAKIEST_DIAMETER_MM, and d is 1 below that size and −1 above. With no
    diameters, the factor is left out.
    """
    weights: Floats = length_m * np.exp(growth_per_year * age_years)
    if diameter_mm is None:
        return weights
    relative = np.maximum(diameter_mm, 1.0) / LEAKIEST_DIAMETER_MM
    return weights * np.minimum(relative, 1 / relative)


def step_test_weights(
    night_flow_m3_per_h: Floats, night_use_m3_per_h: Floats, pressure_m: Floats, exponent: float
) -> Floats:
    """Each sub-zone's share of the leak coefficient: (Q − U)/P^N1, scaled to add up to 1.

    Q is the night flow that stopped when the sub-zone was shut off, U its legitimate night consumption, and P > 0 its
    pressure in the test.
    """
    weights = (night_flow_m3_per_h - night_use_m3_per_h) / pressure_m**exponent
    return np.asarray(weights / weights.sum())
