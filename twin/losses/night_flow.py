"""Night use, night leakage and the night-day factor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats

# Allowances from UK practice (Managing Leakage, 1994), in m3/h.
HOUSEHOLD_M3_PER_H = 1.7e-3
PERSON_M3_PER_H = 0.6e-3
BUSINESS_M3_PER_H = 8e-3
_HOUSEHOLD_SD_M3_PER_H = 3.8e-3


def night_hours(clock_hours: NDArray[np.int64], night_hour: int) -> NDArray[np.bool_]:
    """Both passes of an hour that the clocks repeat, and the next hour for one that they skip."""
    night: NDArray[np.bool_] = clock_hours == night_hour
    return night if night.any() else clock_hours == night_hour + 1


def relative_leakage(pressure_m: Floats, night: NDArray[np.bool_], leak_exponent: float) -> Floats:
    """Each hour's leakage over the night's, (P / P_night)^N1. Their sum is the night-day factor in hours."""
    leakage = np.maximum(pressure_m, 0) ** leak_exponent
    relative: Floats = leakage / leakage[night].mean()
    return relative


def night_use_allowance_m3_per_h(households: float | None, population: float | None, businesses: float) -> float | None:
    if households:
        return households * HOUSEHOLD_M3_PER_H + businesses * BUSINESS_M3_PER_H
    if population:
        return population * PERSON_M3_PER_H + businesses * BUSINESS_M3_PER_H
    return businesses * BUSINESS_M3_PER_H or None


def night_use_limit95_m3_per_h(households: float) -> float:
    """The scatter of one night's use: 1.96 x 3.8 L/h x the root of the number of homes."""
    return float(1.96 * _HOUSEHOLD_SD_M3_PER_H * np.sqrt(households))


def closest_shape(shapes: Sequence[Floats], supplied_m3_per_h: Floats) -> Floats:
    """Of several days of a model's use, the one that correlates best with the supply, whatever the leakage."""
    if len(shapes) == 1 or np.isnan(supplied_m3_per_h).any():
        mean: Floats = np.mean(shapes, axis=0)
        return mean
    centred = np.array(shapes) - np.mean(shapes, axis=1, keepdims=True)
    return shapes[int(np.argmax(centred @ supplied_m3_per_h / np.maximum(np.linalg.norm(centred, axis=1), 1e-12)))]


def night_leakage_by_shape(night_m3_per_h: float, mean_m3_per_h: float, use_ratio: float, mean_leakage: float) -> float:
    """Night leakage in m3/h where only the shape of use is known: (night - r x mean) / (1 - r x k).

    r is night use over mean use, and k is mean leakage over night leakage.
    """
    return (night_m3_per_h - use_ratio * mean_m3_per_h) / (1 - use_ratio * mean_leakage)
