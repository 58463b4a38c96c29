"""The unit losses and costs of a US water audit. It has no percentages, which the AWWA discourages."""

import math

from pipeline.report.locale import Locale
from pipeline.report.returns.system import Field, System, ratio
from schemas.units import KM_PER_MILE, M3_PER_GAL, M_PER_PSI
from twin.losses.audit import us_uarl_gal_per_day

_GAL_PER_MGAL = 1e6
_SIZES = ("mains_km", "connections", "pressure_m")


def fields(locale: Locale, system: System) -> list[Field]:
    def field(key: str, value: float, unit: str, *needs: str, limit: float = math.nan) -> Field:
        return Field(locale.text(f"us.{key}"), value, unit, locale.text(f"us.{key}_basis"), needs, limit)

    def gallons(key: str, name: str, divisor: float, unit: str, *needs: str) -> Field:
        term = system.term(name)
        value, limit = (ratio(m3 / M3_PER_GAL, divisor) for m3 in (term.volume_m3, term.limit95_m3))
        return field(key, value, unit, *needs, limit=limit)

    whole, connection_days, mile_days = system.balance, system.connection_days, system.mains_km_days / KM_PER_MILE
    day = locale.text("unit.day")
    per_connection = f"gal/{locale.text('unit.connection')}/{day}"
    # UARL is linear in the sizes, so sizes times days give the period's volume.
    pressurised_share = whole.hours_under_pressure / 24 if whole.hours_under_pressure < 24 else 1  # an audit has none
    uarl_gal = pressurised_share * us_uarl_gal_per_day(
        mile_days, connection_days, system.private_pipe_km_days / KM_PER_MILE, whole.pressure_m / M_PER_PSI
    )
    total_cost = whole.real_losses_cost + whole.apparent_losses_cost
    return [
        gallons("unit_real", "real_losses", connection_days, per_connection, "connections"),
        gallons("unit_apparent", "apparent_losses", connection_days, per_connection, "apparent_losses", "connections"),
        gallons("unit_total", "water_losses", connection_days, per_connection, "connections"),
        gallons("real_per_mile", "real_losses", mile_days, f"gal/mi/{day}", "mains_km"),
        field("real_cost", whole.real_losses_cost, system.currency, "production_cost_per_m3"),
        field("apparent_cost", whole.apparent_losses_cost, system.currency, "apparent_losses", "tariff_per_m3"),
        field("total_cost", total_cost, system.currency, "apparent_losses", "production_cost_per_m3", "tariff_per_m3"),
        gallons("supplied", "supplied", _GAL_PER_MGAL, "Mgal"),
        gallons("real", "real_losses", _GAL_PER_MGAL, "Mgal"),
        gallons("apparent", "apparent_losses", _GAL_PER_MGAL, "Mgal", "apparent_losses"),
        gallons("non_revenue", "non_revenue", _GAL_PER_MGAL, "Mgal"),
        field("uarl", uarl_gal / _GAL_PER_MGAL, "Mgal", *_SIZES),
        field("ili", ratio(whole.real_losses_m3 / M3_PER_GAL, uarl_gal), "", *_SIZES),
    ]
