"""Closes a balance by sharing its reconciliation residual among the terms, and carries the errors through."""

from dataclasses import replace
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.losses.ledger import SIGNS, Ledger, terms


def reconcile(ledger: Ledger, method: Literal["least_squares", "uk"]) -> Ledger:
    """Close the balance: each term becomes volume - share x residual.

    With least squares, share = cov(term, residual) / var(residual). For independent terms that is the term's part of
    the total variance. The UK industry's rule shares in proportion to each term's 95% confidence limit in m3.
    Errors that are `held` earn no share. If no error can take the residual, real losses do.
    """
    effects_m3 = ledger.effects_m3(with_held=False)
    if method == "uk":
        weights = SIGNS * np.linalg.norm(effects_m3, axis=0)
    else:
        effects_on_residual_m3 = effects_m3 @ SIGNS
        weights = effects_on_residual_m3 @ effects_m3
    total = SIGNS @ weights
    return _closed(ledger, weights / total) if total > 0 else close_on(ledger, "real_losses")


def reconcile_others(ledger: Ledger, fixed_term: str) -> Ledger:
    """Close the balance by least squares, leaving one term as it is. If no error can, apparent losses take the rest."""
    effects_m3 = ledger.effects_m3(with_held=False) * (1 - terms(**{fixed_term: 1}))
    weights = (effects_m3 @ SIGNS) @ effects_m3
    total = SIGNS @ weights
    return _closed(ledger, weights / total) if total > 0 else close_on(ledger, "apparent_losses")


def close_on(ledger: Ledger, term: str) -> Ledger:
    """Make one term, other than system input, the remainder of all the others."""
    return _closed(ledger, terms(**{term: -1}))


def _closed(ledger: Ledger, shares: Floats) -> Ledger:
    """Each error changes the residual too, so its effects are shared out in the same way as the volumes."""
    return Ledger(
        ledger.volumes_m3 - shares * ledger.residual_m3,
        [replace(error, effect_m3=error.effect_m3 - shares * (SIGNS @ error.effect_m3)) for error in ledger.errors],
    )
