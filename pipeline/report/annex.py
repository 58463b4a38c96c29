"""The fields of annex X of Spain's Royal Decree 3/2023, for the whole utility."""

import numpy as np

from pipeline.report.balance_view import ili_remark
from pipeline.report.balances import Balances
from pipeline.report.locale import Locale
from pipeline.site.folder import Site


def annex_table(site: Site, locale: Locale, balances: Balances) -> tuple[list[str], list[list[object]]]:
    """Always metric. What the data cannot tell is left blank, with the reason."""
    whole = balances.whole
    districts = [(site.settings.district[name], row) for name, row in balances.districts.items() if row.days]
    supplied_m3 = whole.supplied_m3 or np.nan
    # With no reads, the balance books metered customers' consumption as unmetered, which a regulator must not be told.
    has_reads = "no_meter_reads" not in balances.note_days[None]
    fraud_m3 = sum(row.terms["billed"].volume_m3 * district.unauthorised_use_pct / 100 for district, row in districts)
    pipe_m = sum(
        row.connections * district.service_length_m if "service_length_m" in district.model_fields_set else np.nan
        for district, row in districts
    )

    def field(
        key: str, value: float, unit: str, basis: str, limit: float = np.nan, *, known: bool = True
    ) -> list[object]:
        if not known:
            return [locale.text(f"annex.{key}"), np.nan, np.nan, unit, locale.text("basis.no_reads")]
        remark = f" ILI: {ili_remark(locale, whole).rstrip('.')}." if key == "ili" else ""
        return [locale.text(f"annex.{key}"), value, limit, unit, locale.text(f"basis.{basis}") + remark]

    def term(key: str, name: str, basis: str, *, known: bool = True) -> list[object]:
        return field(key, whole.terms[name].volume_m3, "m³", basis, whole.terms[name].limit95_m3, known=known)

    metered_pct = 100 * whole.terms["metered"].volume_m3 / supplied_m3
    header = [
        locale.text(key) for key in ("annex.field", "common.value", "balance.limit", "common.unit", "annex.basis")
    ]
    return header, [
        term("supplied", "supplied", "supplied"),
        term("metered", "metered", "metered", known=has_reads),
        term("unmetered", "unmetered", "unmetered", known=has_reads),
        term("real", "real_losses", "balance"),
        *(field(f"real_{place}", np.nan, "m³", "unsplit") for place in ("mains", "tanks", "services", "private")),
        term("apparent", "apparent_losses", "balance"),
        field("fraud", fraud_m3, "m³", "fraud"),
        field("reading", whole.terms["apparent_losses"].volume_m3 - fraud_m3, "m³", "reading"),
        field("mains", whole.mains_km, "km", "sizes"),
        field("connections", np.nan if np.isnan(whole.connections) else round(whole.connections), "", "sizes"),
        field("service_length", pipe_m / (whole.connections or np.nan), "m", "service_length"),
        field("pressure", whole.pressure_m, "m", "pressure"),
        term("unregistered", "unregistered", "unregistered", known=has_reads),
        field("unregistered_share", 100 - metered_pct, "%", "unregistered_share", known=has_reads),
        field("efficiency", metered_pct, "%", "efficiency", known=has_reads),
        field("ili", whole.ili, "", "ili"),
    ]
