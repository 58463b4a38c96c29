"""The formulas of the minimum night flow (MNF) method: night consumption, night leakage and the night-day factor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats, Ints
from twin.constants import Z95
from twin.losses import uncertainty

# Legitimate night consumption in UK practice (Managing Leakage, 1994). The values were not checked against that report.
HOUSEHOLD_M3_PER_H = 1.7e-3
PERSON_M3_PER_H = 0.6e-3
BUSINESS_M3_PER_H = 8e-3


def night_hours(clock_hours: NDArray[np.int64], night_hour: int) -> NDArray[np.bool_]:
    """Both passes of an hour that the clocks repeat, and the next hour for one that they skip."""
    night: NDArray[np.bool_] = clock_hours == night_hour
    return night if night.any() else clock_hours == night_hour + 1


def relative_leakage(pressure_m: Floats, night: NDArray[np.bool_], leak_exponent: float) -> Floats:
    """Each hour's leakage over the night's, (P / P_night)^N1. Their sum is the night-day factor in hours.

    This is the power law of leakage, with N1 from about 0.5 to 1.5. Pressure must be above zero at night, and a
    negative one by day leaks nothing.
    """
    leakage = np.maximum(pressure_m, 0) ** leak_exponent
    relative: Floats = leakage / leakage[night].mean()
    return relative


def night_use_allowance_m3_per_h(households: float | None, population: float | None, businesses: float) -> float | None:
    """1.7 L/h a household, or else 0.6 L/h a person, plus 8 L/h a business. None if nothing is counted."""
    if households:
        return households * HOUSEHOLD_M3_PER_H + businesses * BUSINESS_M3_PER_H
    if population:
        return population * PERSON_M3_PER_H + businesses * BUSINESS_M3_PER_H
    return businesses * BUSINESS_M3_PER_H or None


def night_use_limit95_m3_per_h(households: float) -> float:
    """The 95% confidence limit of one night's consumption by n independent homes: 1.96 x 3.8 L/h x sqrt(n)."""
    return float(Z95 * uncertainty.HOME_NIGHT_SD_M3_PER_H * np.sqrt(households))


def closest_shape(shapes: Sequence[Floats], supplied_m3_per_h: Floats) -> Floats:
    """Of several days of a model's demand, the one that correlates best with the supply, whatever the leakage."""
    if len(shapes) == 1 or np.isnan(supplied_m3_per_h).any():
        mean: Floats = np.mean(shapes, axis=0)
        return mean
    (row,) = closest_shapes(np.array(shapes), supplied_m3_per_h, np.zeros(len(supplied_m3_per_h), np.int64))
    return shapes[int(row)]


def closest_shapes(shapes: Floats, supplied_m3_per_h: Floats, day: Ints) -> Ints:
    """For each day, the row of `shapes` that correlates best with its supply. `day` numbers the hours' days from 0."""
    hours = np.bincount(day)
    centred = [shape - (np.bincount(day, shape) / hours)[day] for shape in shapes]
    fits = [np.bincount(day, one * supplied_m3_per_h) / np.sqrt(np.bincount(day, one**2) + 1e-12) for one in centred]
    return np.asarray(np.argmax(fits, axis=0))


def night_leakage_by_shape(night_m3_per_h: float, mean_m3_per_h: float, use_ratio: float, mean_leakage: float) -> float:
    """Night leakage L in m3/h, where the pattern of consumption is known but its mean C is not.

        night flow = L + r C  and  mean flow = k L + C,  so  L = (night flow - r x mean flow) / (1 - r k)

    r, `use_ratio`, is night consumption over mean consumption. k, `mean_leakage`, is mean leakage over night leakage:
    the night-day factor over the day's length. It needs r k < 1, and magnifies every error as r k nears 1.
    """
    return (night_m3_per_h - use_ratio * mean_m3_per_h) / (1 - use_ratio * mean_leakage)


def least_misfit(flow_m3_per_h: Floats, leakage: Floats, shapes: Floats) -> float:
    """The least sum of squares, in (m3/h)^2, left by fitting a x `leakage` + b x one row of `shapes` to a flow.

    All are by hour. Taking the part along `leakage` out of the flow and the shapes first leaves a fit of b alone, which
    is done for all rows at once.
    """
    direction = leakage / np.linalg.norm(leakage)
    flow_left = flow_m3_per_h - (flow_m3_per_h @ direction) * direction
    shapes_left = shapes - np.outer(shapes @ direction, direction)
    explained = (shapes_left @ flow_left) ** 2 / np.maximum((shapes_left**2).sum(axis=1), 1e-9)
    return max(float(flow_left @ flow_left - explained.max()), 0.0)
