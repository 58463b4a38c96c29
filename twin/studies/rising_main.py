"""A pumped main: the yearly cost of each diameter, and the surge when its pumps trip.

The methods and default rates are from García Alcaraz (Universidad Politécnica de Cartagena, 2006).
"""

from math import log10, pi, sqrt
from typing import NamedTuple

from twin.constants import GRAVITY_M_PER_S2, VISCOSITY_M2_PER_S

VELOCITY_RANGE_M_PER_S = (0.5, 2.5)
LAYING_FACTOR = 1.2  # the cost of a laid pipe over its price
PIPE_UPKEEP, WORKS_UPKEEP = 0.01, 0.03  # a year, of the cost; works are pumps and storage
PUMP_LIFE_YEARS = 15
# The k of the wave speed: 10¹⁰ over the modulus of elasticity in kgf/m².
WALL_FACTORS = {"steel": 0.5, "ductile-iron": 0.6, "cast-iron": 1.0, "concrete": 5.0, "pvc": 33.3, "pe": 111.1}


class YearlyCost(NamedTuple):
    """Per metre of main."""

    pipe: float
    storage: float
    pumps: float
    energy: float


class Surge(NamedTuple):
    velocity_m_per_s: float
    wave_speed_m_per_s: float
    stop_time_s: float
    return_time_s: float
    fast_stop: bool
    surge_m: float
    length_at_full_surge_m: float


def velocity_m_per_s(flow_m3_per_h: float, diameter_mm: float) -> float:
    return flow_m3_per_h / 3600 / (pi * (diameter_mm / 1000) ** 2 / 4)


def friction_m(flow_m3_per_h: float, diameter_mm: float, length_m: float, roughness_mm: float) -> float:
    """Darcy-Weisbach's head loss, h = f·(L/D)·v²/2g, for a flow above zero.

    f = 64/Re below Re 2,000, and otherwise Swamee and Jain's 0.25/log10(ε/3.7D + 5.74/Re^0.9)², which is only
    approximate below Re 4,000.
    """
    velocity, diameter_m = velocity_m_per_s(flow_m3_per_h, diameter_mm), diameter_mm / 1000
    reynolds = velocity * diameter_m / VISCOSITY_M2_PER_S
    f = 64 / reynolds if reynolds < 2000 else 0.25 / log10(roughness_mm / diameter_mm / 3.7 + 5.74 / reynolds**0.9) ** 2
    return f * length_m / diameter_m * velocity**2 / (2 * GRAVITY_M_PER_S2)


def annuity(interest: float, years: int) -> float:
    """The yearly payment on a loan of 1: r·(1 + r)^t / ((1 + r)^t − 1)."""
    return interest / (1 - (1 + interest) ** -years) if interest > 1e-9 else 1 / years


def yearly_cost(
    length_m: float,
    price_per_m: float,
    storage_cost: float,
    pumps_cost: float,
    energy_cost_per_day: float,
    interest: float,
    years: int,
) -> YearlyCost:
    """Each part's capital cost times (annuity + upkeep), and a year's energy, per metre of main.

    `interest` is a share a year. Capital is paid off over `years`, in which the pumps are bought again every
    PUMP_LIFE_YEARS; those purchases are discounted to the present.
    """
    repayment_share = annuity(interest, years)
    purchases = sum((1 + interest) ** -year for year in range(0, years, PUMP_LIFE_YEARS))
    return YearlyCost(
        LAYING_FACTOR * price_per_m * (repayment_share + PIPE_UPKEEP),
        storage_cost / length_m * (repayment_share + WORKS_UPKEEP),
        pumps_cost / length_m * (purchases * repayment_share + WORKS_UPKEEP),
        energy_cost_per_day * 365 / length_m,
    )


def pump_trip(
    flow_m3_per_h: float,
    head_m: float,
    length_m: float,
    diameter_mm: float,
    wall_mm: float,
    material: str,
    stop_time_s: float | None = None,
) -> Surge:
    """Wave speed a = 9900/√(48.3 + k·D/e), and by default Mendiluce's stopping time τ = 1 + L·v/(g·H).

    If τ < 2L/a the surge is a·v/g (Allievi), and otherwise 2·L·v/(g·τ) (Michaud).
    """
    velocity = velocity_m_per_s(flow_m3_per_h, diameter_mm)
    speed = 9900 / sqrt(48.3 + WALL_FACTORS[material] * diameter_mm / wall_mm)
    stop_s = stop_time_s or 1 + length_m * velocity / (GRAVITY_M_PER_S2 * head_m)
    return_s = 2 * length_m / speed
    surge_m = speed * velocity / GRAVITY_M_PER_S2 * min(return_s / stop_s, 1.0)
    return Surge(velocity, speed, stop_s, return_s, stop_s < return_s, surge_m, max(length_m - speed * stop_s / 2, 0.0))
