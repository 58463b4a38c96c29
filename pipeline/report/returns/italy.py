"""The indicators of water losses of Italy's regulator, ARERA.

total losses = water that entered - exports - authorised consumption = apparent + real losses
M1a = total losses / (km of mains x days)
M1b = total losses / water that entered
"""

import math

from pipeline.daily.periods.balance import Term
from pipeline.report.locale import Locale
from pipeline.report.returns.system import Field, System, mains_basis, ratio


def fields(locale: Locale, system: System) -> list[Field]:
    def field(key: str, value: float, unit: str, *needs: str, limit: float = math.nan) -> Field:
        return Field(locale.text(f"it.{key}"), value, unit, locale.text(f"it.{key}_basis"), needs, limit)

    def volume(key: str, term: Term, *needs: str) -> Field:
        return field(key, term.volume_m3, "m³", *needs, limit=term.limit95_m3)

    losses, km_days = system.term("water_losses"), system.mains_km_days
    m1a, m1a_limit = ratio(losses.volume_m3, km_days), ratio(losses.limit95_m3, km_days)
    return [
        field("m1a", m1a, f"m³/km/{locale.text('unit.day')}", "reads", "mains_km", limit=m1a_limit),
        field("m1b", 100 * ratio(losses.volume_m3, system.entered.volume_m3), "%", "reads"),
        volume("input", system.entered),
        volume("exported", system.term("exported")),
        volume("authorised", system.term("authorised"), "reads"),
        volume("losses", losses, "reads"),
        Field(locale.text("annex.mains"), system.balance.mains_km, "km", mains_basis(locale, system), ["mains_km"]),
    ]
