"""A balance from a period's totals, with no telemetry."""

from collections.abc import Mapping

from twin.losses.ledger import Error, Ledger, terms
from twin.losses.reconcile import close_on, reconcile


def audit_balance(volumes_m3: Mapping[str, float], limits95_pct: Mapping[str, float]) -> Ledger:
    """Close a balance of base terms whose errors are independent. A term with no confidence limit counts as exact.

    Real losses are what the other terms leave. Where they are given too, with a confidence limit, they are a second
    estimate, and least squares shares out the reconciliation residual.
    """
    errors = [
        Error(term, terms(**{term: volumes_m3[term] * limit_pct / 100}))
        for term, limit_pct in limits95_pct.items()
        if term in volumes_m3
    ]
    ledger = Ledger(terms(**volumes_m3), errors)
    if has_two_estimates(volumes_m3, limits95_pct):
        return reconcile(ledger, "least_squares")
    return close_on(ledger, "real_losses")


def has_two_estimates(volumes_m3: Mapping[str, float], limits95_pct: Mapping[str, float]) -> bool:
    """Weighing them takes a confidence limit on each side."""
    return "real_losses" in volumes_m3 and {"real_losses", "system_input"} <= limits95_pct.keys()


def us_uarl_gal_per_day(
    mains_miles: float, connections: float, private_pipe_miles: float, pressure_psi: float
) -> float:
    """Unavoidable annual real losses (UARL) as US audits round the IWA's formula, which gives up to 1% less."""
    return (5.41 * mains_miles + 0.15 * connections + 7.5 * private_pipe_miles) * pressure_psi
