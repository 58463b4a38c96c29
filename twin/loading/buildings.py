"""The demand curve of a building, from a published table or from a model of its floors."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from schemas.settings.hydraulics import Building
from twin.arrays import Floats
from twin.hydraulics.demand import DemandCurve, ddp3, ddp3_constants

# With these, the model of floors comes within 0.05 of the table's α for buildings of 2, 3 and 4 floors.
FLOOR_M = 3.5  # the height of one floor
BUILDING_LOSS_M = 4.0  # head lost between the street and the highest tap, as allowed for in p_ref
TAP_PRESSURE_M = 9.0  # that a tap or shower needs at its design flow
CISTERN_PRESSURE_M = 2.0  # that a cistern or machine needs
PIPE_LOSS_M = 2.0  # head lost in the model of floors, at any flow
MAX_FLOORS = 60  # Judgement: no street feeds more directly, and a slip in the register must not make the model huge
LOW_PRESSURE_WEIGHT = 0.5  # in the fit of α, of the lower half of the curve, where a network seldom runs
# A booster set feeds its floors in full while the street has 10 m. The last metre is a ramp, so that it has a slope.
BOOSTER = DemandCurve("fujiwara", 9.0, 10.0)

# α by Conejos and Martínez, at each of these β, for each of these shares of consumption regulated by hand.
_HAND_SHARES = (0.3, 0.7)
_BETAS = (1.01, 1.03, 1.05, 1.10)
_ALPHAS: dict[Building, tuple[tuple[float, ...], ...]] = {
    "1_to_2_floors": ((0.959, 1.013, 1.045, 1.099), (0.933, 1.000, 1.037, 1.099)),
    "3_floors": ((0.916, 0.990, 1.032, 1.099), (0.873, 0.965, 1.018, 1.099)),
    "4_or_more_floors": ((0.868, 0.950, 1.004, 1.090), (0.808, 0.899, 0.965, 1.069)),
    "boosted_from_floor_4": ((0.980, 1.020, 1.049, 1.099),),
    "boosted_from_floor_5": ((0.940, 1.000, 1.039, 1.099),),
    "boosted_from_floor_6": ((0.950, 1.010, 1.040, 1.099),),
    "zone_tall_half_boosted": ((0.99, 1.029, 1.049, 1.099),),
    "zone_mostly_houses": ((0.96, 1.015, 1.048, 1.099),),
    "zone_3_and_5_floors": ((0.81, 0.90, 0.96, 1.08),),
    "zone_mostly_4_to_6_floors": ((0.72, 0.83, 0.89, 1.014),),
}
# The highest floor that the street feeds directly, where the type tells.
DIRECT_FLOORS: dict[Building, int] = {
    "1_to_2_floors": 2,
    "3_floors": 3,
    "4_or_more_floors": 5,
    "boosted_from_floor_4": 3,
    "boosted_from_floor_5": 4,
    "boosted_from_floor_6": 5,
    "zone_3_and_5_floors": 5,
    "zone_mostly_4_to_6_floors": 6,
}


def reference_pressure_m(highest_tap_m: float) -> float:
    """p_ref = the height of the highest tap fed directly + the losses in the building + the pressure at the tap."""
    return highest_tap_m + BUILDING_LOSS_M + TAP_PRESSURE_M


def table_alpha(building: Building, beta: float, hand_share: float) -> float:
    """α of DDP3, interpolated in the table: β from 1.01 to 1.10, and held outside shares of 0.3 to 0.7."""
    by_share = [np.interp(beta, _BETAS, row) for row in _ALPHAS[building]]
    return float(np.interp(hand_share, _HAND_SHARES, (by_share[0], by_share[-1])))


def supplied_share(street_m: Floats, floor_shares: Sequence[float], hand_share: float) -> Floats:
    """The share of design flow that a building gets, given the share of its use on each floor from the ground up.

    Each floor has a hand-regulated and a fixed outlet. Each is an orifice, capped at its design flow.
    On floor k, counted from 0, with h the hand-regulated share and each root held between 0 and 1:

        p_k = street − PIPE_LOSS_M − k·FLOOR_M
        share_k = h·√(p_k/TAP_PRESSURE_M) + (1 − h)·√(p_k/CISTERN_PRESSURE_M)
    """
    at_floor_m = street_m[:, None] - PIPE_LOSS_M - FLOOR_M * np.arange(len(floor_shares))
    taps, cisterns = (np.sqrt(np.clip(at_floor_m / need_m, 0, 1)) for need_m in (TAP_PRESSURE_M, CISTERN_PRESSURE_M))
    return np.asarray((hand_share * taps + (1 - hand_share) * cisterns) @ np.asarray(floor_shares))


@lru_cache(maxsize=4096)
def fitted_alpha(floor_shares: tuple[float, ...], beta: float, hand_share: float) -> float:
    """α of DDP3 by least squares on the building model over 0 < x < 1, with half weight below 0.5.

    x is 1 where the top floor's taps first get their design flow, and 0 where the ground floor's run dry.
    """
    x = np.linspace(0.01, 0.99, 50)
    span_m = FLOOR_M * (len(floor_shares) - 1) + TAP_PRESSURE_M
    wanted = supplied_share(PIPE_LOSS_M + x * span_m, floor_shares, hand_share)
    alphas = np.linspace(0.3, beta - 0.001, 400)[:, None]  # a grid search, in steps of about 0.002
    curves, _ = ddp3(x, alphas, ddp3_constants(alphas, beta))
    errors = (curves - wanted) ** 2 @ np.where(x < 0.5, LOW_PRESSURE_WEIGHT, 1.0)
    return float(alphas[errors.argmin(), 0])


def floor_shares(floors: Floats) -> tuple[float, ...]:
    """The share of use on each floor, for customers spread evenly over the floors of their buildings."""
    counts = np.clip(floors, 1, MAX_FLOORS).astype(np.int64)
    # A customer in a building of n floors puts 1/n on each, so a floor sums over the buildings that reach it.
    by_height = np.bincount(counts, 1 / counts)[1:]
    on_floor = np.cumsum(by_height[::-1])[::-1] / len(counts)
    return tuple(np.round(on_floor, 3).tolist())
