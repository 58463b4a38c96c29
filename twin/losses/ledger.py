"""The IWA balance as a vector of terms, with its errors traced to the inputs that cause them.

    supplied = system input - exported - rise in storage = authorised use + apparent losses + real losses

Errors are 95% limits. Independent ones add in quadrature; one input may move several terms at once.
"""

from dataclasses import dataclass, field

import numpy as np

from schemas.tables.results import TERMS
from twin.arrays import Floats

# The other two terms, supplied and non-revenue, follow from these.
BASE_TERMS = tuple(term for term in TERMS if term not in ("supplied", "non_revenue"))
SIGNS = np.array([1.0 if term == "system_input" else -1.0 for term in BASE_TERMS])  # SIGNS @ volumes is the gap


def terms(**volumes_m3: float) -> Floats:
    """A vector over BASE_TERMS; those not named are zero."""
    vector = np.zeros(len(BASE_TERMS))
    for term, volume_m3 in volumes_m3.items():
        vector[BASE_TERMS.index(term)] = volume_m3
    return vector


_SUPPLIED = terms(system_input=1, exported=-1, storage_change=-1)
_DERIVED = {"supplied": _SUPPLIED, "non_revenue": _SUPPLIED - terms(billed_metered=1, billed_unmetered=1)}
_ALL_TERMS = np.array([_DERIVED[term] if term in _DERIVED else terms(**{term: 1}) for term in TERMS])


def all_terms(base: Floats) -> Floats:
    """From BASE_TERMS to TERMS, along the last axis. Holds for volumes and for errors' effects alike."""
    return base @ _ALL_TERMS.T


@dataclass(frozen=True)
class Error:
    source: str
    effect_m3: Floats  # on each base term, when the input is off by its 95% limit
    systematic: bool = False  # the same on every day, like a meter's bias
    held: bool = False  # another district shares this input, so reconciliation must leave it as it is


@dataclass(frozen=True)
class Ledger:
    volumes_m3: Floats
    errors: list[Error] = field(default_factory=list)

    @property
    def gap_m3(self) -> float:
        return float(SIGNS @ self.volumes_m3)

    def effects_m3(self, *, with_held: bool = True) -> Floats:
        """Errors by base terms."""
        chosen = [error.effect_m3 for error in self.errors if with_held or not error.held]
        return np.array(chosen).reshape(-1, len(BASE_TERMS))

    def limits95_m3(self) -> Floats:
        """Of TERMS."""
        limits: Floats = np.linalg.norm(all_terms(self.effects_m3()), axis=0)
        return limits

    def gap_limit95_m3(self) -> float:
        return float(np.linalg.norm(self.effects_m3() @ SIGNS))


def meter_error_m3(registered_m3: float, under_registration_pct: float) -> float:
    """What meters miss. The share is of the true volume, so 1,000 registered at 2% misses 20.408."""
    return registered_m3 * under_registration_pct / (100 - under_registration_pct)
