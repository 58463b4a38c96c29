"""The IWA balance as a vector of terms, with its errors traced to the inputs that cause them.

    supplied = system input - exported - rise in storage = authorised use + apparent losses + real losses

Errors are 95% confidence limits. Independent ones add in quadrature; one input may move several terms at once.
"""

from dataclasses import dataclass, field

import numpy as np

from schemas.tables.results import TERMS
from twin.arrays import Floats

# The other two terms, supplied and non-revenue, follow from these.
BASE_TERMS = tuple(term for term in TERMS if term not in ("supplied", "non_revenue"))
# SIGNS @ volumes is the reconciliation residual: the system input that no other term accounts for.
SIGNS = np.array([1.0 if term == "system_input" else -1.0 for term in BASE_TERMS])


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
    """One input's error, independent of all others."""

    source: str  # as in `balance_errors`
    effect_m3: Floats  # on each base term, when the input is off by its 95% confidence limit
    systematic: bool = False  # the same on every day, like a meter's bias
    held: bool = False  # another district shares this input, so reconciliation must leave it as it is


def nonzero_errors(*errors: Error) -> list[Error]:
    """Those that move some term. The others would only fill `balance_errors` with zeros."""
    return [error for error in errors if error.effect_m3.any()]


@dataclass(frozen=True)
class Ledger:
    """A balance, or a part of one. Parts are put together with `+`."""

    volumes_m3: Floats  # of BASE_TERMS
    errors: list[Error] = field(default_factory=list)

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(self.volumes_m3 + other.volumes_m3, self.errors + other.errors)

    def volume_m3(self, base_term: str) -> float:
        return float(self.volumes_m3[BASE_TERMS.index(base_term)])

    def limit95_m3(self, base_term: str) -> float:
        index = BASE_TERMS.index(base_term)
        return float(np.linalg.norm([error.effect_m3[index] for error in self.errors]))

    @property
    def residual_m3(self) -> float:
        """The reconciliation residual, which is zero once the balance is closed."""
        return float(SIGNS @ self.volumes_m3)

    def effects_m3(self, *, with_held: bool = True) -> Floats:
        """A row for each error, and a column for each base term."""
        chosen = [error.effect_m3 for error in self.errors if with_held or not error.held]
        return np.array(chosen).reshape(-1, len(BASE_TERMS))

    def limits95_m3(self) -> Floats:
        """The 95% confidence limit of each of TERMS: the root of the sum of the squared effects on it."""
        limits: Floats = np.linalg.norm(all_terms(self.effects_m3()), axis=0)
        return limits

    def residual_limit95_m3(self) -> float:
        return float(np.linalg.norm(self.effects_m3() @ SIGNS))


def meter_error_m3(registered_m3: float, under_registration_pct: float) -> float:
    """What customer meters miss: registered x u / (100 - u), for u below 100%.

    The share u is of the true volume, so 1,000 m3 registered at 2% misses 20.408 m3.
    """
    return registered_m3 * under_registration_pct / (100 - under_registration_pct)
