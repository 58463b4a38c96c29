"""One system's balance and indicators, from the totals that its row gives."""

import math
from typing import Any

import numpy as np
import pandas as pd

from schemas.settings.district import District
from schemas.tables.results import TERMS
from twin.losses.audit import audit_balance, has_two_estimates
from twin.losses.indicators import ili_band, ili_is_valid, uarl_m3_per_day
from twin.losses.ledger import SIGNS, Ledger, all_terms, terms

# Judgement: two statements of one quantity may each be rounded, so they agree if they are within this share.
AGREEMENT_SHARE = 1e-3
_DEFAULT_DAYS = 365.0
GIVEN_TERMS = tuple(term for term in TERMS if term != "non_revenue")
_AUTHORISED = ("billed_metered", "billed_unmetered", "unbilled_metered", "unbilled_unmetered")
SIZES = ("mains_km", "connections", "pressure_m")
_LEAST_LIMIT95_PCT = 0.2  # Judgement: the best bulk meters reach this on a test rig
WARNINGS = {
    "billed_metered_blank": "billed metered consumption is blank, and is taken as none",
    "apparent_losses_blank": "apparent losses are blank, so real losses include them",
    "limits_partial": "some volumes have no confidence limit and count as exact, so the result's limits are too narrow",
    "limit_implausible": "system input's confidence limit is too narrow for any meter. For 2%, write 2: a cell that a "
    "spreadsheet shows as 2% holds 0.02",
    "real_losses_not_weighed": "the real losses given are left aside, as they or system input have no confidence limit",
    "negative_losses": "real losses are negative, so some input is wrong",
}


class BadRowError(Exception):
    """Says what is wrong and its cure; the caller adds the place."""


def row_balance(given: dict[str, float]) -> tuple[dict[str, Any], Ledger]:
    """One row of the output, with the sizes that its indicators need, and the closed balance behind it."""
    volumes_m3 = {term: given[term] for term in GIVEN_TERMS if term in given}
    limits_pct = {term: given[f"{term}_limit95_pct"] for term in GIVEN_TERMS if f"{term}_limit95_pct" in given}
    _supplied_to_input(volumes_m3, limits_pct)
    if volumes_m3.keys().isdisjoint(_AUTHORISED):
        raise BadRowError(
            "all four parts of authorised consumption are blank. Give billed metered, or 0 if there was none."
        )
    ledger = audit_balance(volumes_m3, limits_pct)
    is_weighed = has_two_estimates(volumes_m3, limits_pct)
    final = dict(zip(TERMS, all_terms(ledger.volumes_m3), strict=True))
    limits_m3 = ledger.limits95_m3() if ledger.errors else np.full(len(TERMS), np.nan)
    second_estimate_m3 = volumes_m3.pop("real_losses", np.nan)
    top_down_m3 = SIGNS @ terms(**volumes_m3)
    estimates_differ = abs(second_estimate_m3 - top_down_m3) > AGREEMENT_SHARE * abs(top_down_m3)
    some_count_as_exact = any(volume_m3 and term not in limits_pct for term, volume_m3 in volumes_m3.items())
    notes = {
        "billed_metered_blank": "billed_metered" not in volumes_m3,
        "apparent_losses_blank": "apparent_losses" not in volumes_m3,
        "limits_partial": bool(ledger.errors) and some_count_as_exact,
        "limit_implausible": 0 < limits_pct.get("system_input", 0) < _LEAST_LIMIT95_PCT,
        "real_losses_not_weighed": estimates_differ and not is_weighed,
        "negative_losses": round(final["real_losses"], 3) < 0,
    }
    return {
        "days": given.get("days", _DEFAULT_DAYS),
        **{f"{term}_m3": volume_m3 for term, volume_m3 in final.items()},
        **{f"{term}_limit95_m3": limit_m3 for term, limit_m3 in zip(TERMS, limits_m3, strict=True)},
        "real_losses_top_down_m3": top_down_m3,
        "real_losses_night_flow_m3": second_estimate_m3,
        "gap_m3": top_down_m3 - second_estimate_m3,
        "largest_uncertainty": _largest_uncertainty(ledger),
        **{name: given.get(name, np.nan) for name in SIZES},
        "service_length_m": given.get("service_length_m", 0.0),
        "notes": " ".join(note for note, holds in notes.items() if holds),
    }, ledger


def _largest_uncertainty(ledger: Ledger) -> str | None:
    """The input that adds most to the confidence limit of real losses."""
    if not ledger.errors:
        return None
    return max(ledger.errors, key=lambda error: abs(error.effect_m3 @ terms(real_losses=1))).source


def _supplied_to_input(volumes_m3: dict[str, float], limits_pct: dict[str, float]) -> None:
    """Supplied water stands for system input where that is blank, and is checked against it otherwise."""
    supplied_m3, supplied_limit_pct = volumes_m3.pop("supplied", None), limits_pct.pop("supplied", None)
    passed_on_m3 = volumes_m3.get("exported", 0) + volumes_m3.get("storage_change", 0)
    if "system_input" not in volumes_m3:
        if supplied_m3 is None or passed_on_m3:
            raise BadRowError("system input is blank. Give it.")
        volumes_m3["system_input"] = supplied_m3
    left_m3 = volumes_m3["system_input"] - passed_on_m3
    if supplied_m3 is not None and not math.isclose(supplied_m3, left_m3, rel_tol=AGREEMENT_SHARE):
        raise BadRowError("supplied is not system input less exports and the rise in storage. Leave it blank.")
    if left_m3 <= 0:
        raise BadRowError("system input less exports and the rise in storage is not above 0. Correct them.")
    if supplied_limit_pct is not None and "system_input" not in limits_pct:
        if passed_on_m3:
            raise BadRowError(
                "with exports or storage, supplied has no confidence limit of its own. Give that of system input."
            )
        limits_pct["system_input"] = supplied_limit_pct


def with_indicators(rows: pd.DataFrame) -> pd.DataFrame:
    defaults = District()
    mains_km, connections, pressure_m = (rows[name] for name in SIZES)
    uarl_m3 = rows["days"] * uarl_m3_per_day(mains_km, connections, rows["service_length_m"], pressure_m)

    def per(column: str, amount: pd.Series) -> pd.Series:
        return rows[column] / amount.where(amount > 0)

    ili = per("real_losses_m3", uarl_m3)
    valid = ili_is_valid(mains_km, connections, pressure_m, defaults.ili_least_size, defaults.ili_least_pressure_m)
    return rows.drop(columns=[*SIZES, "service_length_m", "notes"]).assign(
        uarl_m3=uarl_m3,
        ili=ili,
        ili_valid=ili.notna() & valid,
        ili_band=ili_band(ili.where(ili >= 0), defaults.ili_band_a_limit),
        real_losses_l_per_connection_day=1000 * per("real_losses_m3", connections * rows["days"]),
        real_losses_m3_per_km_day=per("real_losses_m3", mains_km * rows["days"]),
        apparent_losses_l_per_connection_day=1000 * per("apparent_losses_m3", connections * rows["days"]),
        non_revenue_pct=100 * per("non_revenue_m3", rows["supplied_m3"]),
        notes=rows["notes"],
    )
