"""The water balance of a period, as `sums.py` hands it to the reports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from schemas.tables.results import TERMS


@dataclass(frozen=True)
class Term:
    """One term of the IWA balance, summed over the period."""

    volume_m3: float = math.nan  # after reconciliation
    limit95_m3: float = math.nan  # its 95% confidence limit; with bounds, the larger distance to one
    measured_m3: float = math.nan  # before reconciliation
    bounds_m3: tuple[float, float] | None = None  # at 95%, for real losses and the terms that follow from them

    @property
    def spread_m3(self) -> float | tuple[float, float]:
        """Its bounds where it has them, and else its confidence limit."""
        return self.bounds_m3 or self.limit95_m3


@dataclass(frozen=True, kw_only=True)
class PeriodBalance:
    """The balance of one district metered area (DMA), or of the whole utility.

    Volumes are sums over the days that have a balance, and are never scaled up. An unknown number is NaN, so the
    defaults describe a period with no balance at all. Fields mean what the columns of `balance_monthly` do.
    """

    district: str | None  # None for the whole utility
    zone: str | None = None  # the zone directly around it, on its last day in the period
    # For the whole utility: the share of the period's days for which each DMA stands in the total.
    shares: Mapping[str, float] = field(default_factory=dict)
    days: int = 0  # with a balance
    missing_days: int  # for the whole utility, summed over its outermost DMAs
    status: str = "incomplete"
    notes: str = ""
    terms: Mapping[str, Term] = field(default_factory=lambda: dict.fromkeys(TERMS, Term()))

    real_losses_top_down_m3: float = math.nan
    real_losses_night_flow_m3: float = math.nan
    gap_m3: float = math.nan  # the reconciliation residual: the first of these two estimates less the second
    largest_uncertainty: str | None = None
    real_losses_low95_m3: float = math.nan
    real_losses_high95_m3: float = math.nan
    doubt_below_m3: float = 0.0  # what diagnoses add to the confidence limit of real losses, downwards
    doubt_above_m3: float = 0.0

    pressure_m: float = math.nan  # average zone pressure (AZP), while under pressure
    hours_under_pressure: float = math.nan  # a day
    mains_km: float = math.nan
    connections: float = math.nan

    uarl_m3: float = math.nan
    ili: float = math.nan
    ili_valid: bool = False
    ili_band: str | None = None
    real_losses_l_per_connection_day: float = math.nan
    real_losses_m3_per_km_day: float = math.nan
    apparent_losses_l_per_connection_day: float = math.nan
    non_revenue_pct: float = math.nan
    background_losses_m3: float = math.nan
    recoverable_losses_m3: float = math.nan
    real_losses_cost: float = math.nan
    apparent_losses_cost: float = math.nan

    @property
    def supplied_m3(self) -> float:
        return self.terms["supplied"].volume_m3

    @property
    def real_losses_m3(self) -> float:
        return self.terms["real_losses"].volume_m3

    @property
    def real_losses_limit95_m3(self) -> float:
        return self.terms["real_losses"].limit95_m3

    @property
    def non_revenue_m3(self) -> float:
        return self.terms["non_revenue"].volume_m3
