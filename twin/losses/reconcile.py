"""Closes a balance by sharing its gap among the terms, and carries the errors through."""

from dataclasses import replace
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.losses.ledger import SIGNS, Ledger, terms


def reconcile(ledger: Ledger, method: Literal["least_squares", "uk"]) -> Ledger:
    """Least squares moves each term by its covariance with the gap, which for independent terms is its variance.

    The UK industry's rule moves each by its volume times its relative 95% limit.
    """
    effects_m3 = ledger.effects_m3(with_held=False)
    shares = SIGNS * np.linalg.norm(effects_m3, axis=0) if method == "uk" else (effects_m3 @ SIGNS) @ effects_m3
    total = SIGNS @ shares
    return _closed(ledger, shares / total) if total > 0 else close_on(ledger, "real_losses")


def close_on(ledger: Ledger, term: str) -> Ledger:
    """Make one term, other than system input, the remainder of all the others."""
    return _closed(ledger, terms(**{term: -1}))


def _closed(ledger: Ledger, shares: Floats) -> Ledger:
    return Ledger(
        ledger.volumes_m3 - shares * ledger.gap_m3,
        [replace(error, effect_m3=error.effect_m3 - shares * (SIGNS @ error.effect_m3)) for error in ledger.errors],
    )
