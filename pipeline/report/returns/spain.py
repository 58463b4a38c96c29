"""The fields of annex X of Spain's Royal Decree 3/2023. They are always metric."""

import math
from dataclasses import replace

from pipeline.daily.periods.balance import Term
from pipeline.report.locale import Locale
from pipeline.report.returns.system import Field, System, mains_basis, ratio
from pipeline.report.sections.balance import ili_remark


def fields(locale: Locale, system: System) -> list[Field]:
    """Part D.1, which identifies the system, and then its figures."""

    def field(key: str, value: float | str, *needs: str) -> Field:
        return Field(locale.text(f"annex.{key}"), value, "", locale.text(f"basis.{key}"), needs, is_checked=True)

    return [
        field("management_unit", system.name),
        field("supply_zones", system.supply_zones, "supply_zone"),
        field("population", _whole_number(system.population), "population"),
        *figures(locale, system),
    ]


def figures(locale: Locale, system: System) -> list[Field]:
    """The decree nets exports from neither the water that enters nor the water that is metered."""
    whole = system.balance

    def field(key: str, value: float, unit: str, basis: str, *needs: str) -> Field:
        return Field(locale.text(f"annex.{key}"), value, unit, locale.text(f"basis.{basis}"), needs)

    def volume(key: str, term: Term, basis: str, *needs: str) -> Field:
        return replace(field(key, term.volume_m3, "m³", basis, *needs), limit95=term.limit95_m3)

    def checked(one: Field) -> Field:
        return replace(one, is_checked=True)

    metered = system.term("metered")
    if system.has_exports:
        exported = system.term("exported")
        metered = Term(metered.volume_m3 + exported.volume_m3, math.hypot(metered.limit95_m3, exported.limit95_m3))
    metered_pct = 100 * ratio(metered.volume_m3, system.entered.volume_m3)
    apparent = system.term("apparent_losses")
    sizes_basis = "given" if system.is_audit else "sizes"
    # A site weights its DMAs' lengths by their connections.
    length_needs = ["connection_length_m"] if system.is_audit else ["connections", "connection_length_m"]
    ili = field("ili", whole.ili, "", "ili", "mains_km", "connections", "pressure_m")
    return [
        checked(volume("supplied", system.entered, "supplied")),
        checked(volume("metered", metered, "metered", "reads")),
        volume("unmetered", system.term("unmetered"), "unmetered", "reads"),
        volume("real", system.term("real_losses"), "balance"),
        *(field(f"real_{place}", math.nan, "m³", "unsplit") for place in ("mains", "tanks", "services", "private")),
        volume("apparent", apparent, "balance", "apparent_losses"),
        field("fraud", system.fraud_m3, "m³", "fraud", "fraud"),
        field("reading", apparent.volume_m3 - system.fraud_m3, "m³", "reading", "fraud"),
        checked(Field(locale.text("annex.mains"), whole.mains_km, "km", mains_basis(locale, system), ["mains_km"])),
        field("connections", _whole_number(whole.connections), "", sizes_basis, "connections"),
        checked(field("service_length", system.connection_length_m, "m", "service_length", *length_needs)),
        field("pressure", whole.pressure_m, "m", "given" if system.is_audit else "pressure", "pressure_m"),
        volume("unregistered", system.term("unregistered"), "unregistered", "reads"),
        field("unregistered_share", 100 - metered_pct, "%", "unregistered_share", "reads"),
        field("efficiency", metered_pct, "%", "efficiency", "reads"),
        replace(ili, basis=f"{ili.basis} ILI: {ili_remark(locale, whole).rstrip('.')}."),
    ]


def _whole_number(count: float) -> float:
    return count if math.isnan(count) else round(count)
