"""What the returns know of a water system over a period, and the fields that they are made of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pipeline.daily.periods.balance import PeriodBalance, Term
from pipeline.report.locale import Locale


class Year(NamedTuple):
    """One of the years before the period, for a mean over several."""

    real_losses_m3_per_day: float = math.nan
    supply_pipes_m3_per_day: float = math.nan


@dataclass(frozen=True, kw_only=True)
class System:
    """An unknown number is NaN. Sums run over the days with a balance, and daily rates are means over those days."""

    name: str
    balance: PeriodBalance  # its terms include the SUBTOTALS
    currency: str
    connection_days: float
    mains_km_days: float
    private_pipe_km_days: float  # from the property line to the meter
    connection_length_m: float  # from the main to the meter
    fraud_m3: float
    population: float
    supply_zones: str
    supplied_m3_per_day: float
    real_losses_m3_per_day: float
    supply_pipes_m3_per_day: float
    gap_share: float  # the reconciliation residual over water supplied
    operability_pct: float = math.nan
    district_operability_pct: Mapping[str, float] = field(default_factory=dict)
    earlier_years: Sequence[Year] = (Year(), Year())  # the latest first
    is_audit: bool = False
    lacks_trunk_mains: bool = False  # no one zone holds all DMAs, so mains between them may be in none
    # For an input that is missing for another reason than an unset setting: the key of the words that say why.
    reasons: Mapping[str, str] = field(default_factory=dict)

    def term(self, name: str) -> Term:
        return self.balance.terms[name]

    @property
    def has_exports(self) -> bool:
        """Transfers between DMAs cancel only to rounding, so under a litre is none."""
        return round(self.term("exported").volume_m3, 3) != 0

    @property
    def entered(self) -> Term:
        """System input less the rise in storage: water supplied, with exports left in."""
        if not self.has_exports:
            return self.term("supplied")
        entered, stored = self.term("system_input"), self.term("storage_change")
        return Term(entered.volume_m3 - stored.volume_m3, math.hypot(entered.limit95_m3, stored.limit95_m3))

    def lacking(self, locale: Locale, needs: Sequence[str]) -> str:
        """Why a field that needs these inputs must stay empty. It is blank if they are all known."""
        values = {
            "mains_km": self.mains_km_days or math.nan,
            "connections": self.connection_days or math.nan,
            "pressure_m": self.balance.pressure_m,
            "production_cost_per_m3": self.balance.real_losses_cost,
            "tariff_per_m3": self.balance.apparent_losses_cost,
            "connection_length_m": self.connection_length_m,
            "population": self.population,
            "supply_zone": 1.0 if self.supply_zones else math.nan,
            "supply_pipe_l_per_connection_day": self.supply_pipes_m3_per_day,
        }
        if reasons := [self.reasons[need] for need in needs if need in self.reasons]:
            return locale.text(reasons[0])
        unset = [need for need in needs if math.isnan(values.get(need, 0))]
        earlier = [year for back, year in enumerate(self.earlier_years, 1) if f"supply_pipes_{back}" in needs]
        if not unset and any(math.isnan(year.supply_pipes_m3_per_day) for year in earlier):
            return locale.text("lacks.earlier_supply_pipes")
        key = "lacks.column" if self.is_audit else "lacks.setting"
        return locale.text(key, keys=", ".join(unset)) if unset else ""


@dataclass(frozen=True)
class Field:
    label: str
    value: float | str
    unit: str
    basis: str
    needs: Sequence[str] = ()  # the inputs without which it stays empty: settings, or keys of `System.reasons`
    limit95: float = math.nan
    is_checked: bool = False  # its definition, against the regulator's own text


def ratio(amount: float, divisor: float) -> float:
    return amount / divisor if divisor > 0 else math.nan


def mains_basis(locale: Locale, system: System) -> str:
    """Regulators count trunk mains, which a site measures only inside a zone."""
    if system.is_audit:
        return locale.text("basis.mains_given")
    scope = "basis.no_trunk_mains" if system.lacks_trunk_mains else "basis.trunk_mains"
    return f"{locale.text('basis.sizes')} {locale.text(scope)}"
