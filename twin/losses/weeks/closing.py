"""Closes a day's balance around the real losses that the weeks give."""

from dataclasses import replace

import numpy as np

from twin.losses.evidence import Evidence
from twin.losses.ledger import Error, Ledger, nonzero_errors, terms
from twin.losses.reconcile import close_on, reconcile_others
from twin.losses.residual import CAUSE_PER_EXCESS
from twin.losses.weeks.estimate import WeeksEstimate

_REAL = terms(real_losses=1)
_LEAST_EFFECT_M3 = 1e-9  # anything smaller is rounding


def close_around(measured: Ledger, day: Evidence, weeks: WeeksEstimate) -> Ledger:
    """Real losses become the estimate over weeks, and the other terms share what is then left by their errors.

    Each systematic error keeps its effects on the other terms, and takes its effect on real losses from the weeks. So
    a meter's bias is still one error, which periods add up day by day.
    """
    effects_m3 = {source: m3 for source, m3 in weeks.systematic_m3.items() if abs(m3) > _LEAST_EFFECT_M3}
    if day.reads is None:  # the unknown level of consumption then matters only through the night's share of it
        night_m3 = np.hypot(effects_m3.pop("unread_meters", 0), effects_m3.get("night_use", 0))
        effects_m3["night_use"] = float(night_m3)
    errors = []
    for error in measured.errors:
        real_m3 = effects_m3.pop(error.source, 0) if error.systematic else 0
        errors.append(replace(error, effect_m3=error.effect_m3 * (1 - _REAL) + real_m3 * _REAL))
    errors += [Error(source, real_m3 * _REAL, systematic=True) for source, real_m3 in effects_m3.items()]
    errors.append(Error("leakage_changed", weeks.random_limit95_m3 * _REAL))
    ledger = Ledger(measured.volumes_m3 * (1 - _REAL) + weeks.real_losses_m3 * _REAL, nonzero_errors(*errors))
    if day.reads is None:
        return close_on(ledger, "billed_unmetered")
    # What the other terms' errors cannot take passed no customer meter, and must not stretch the bulk meters' volumes.
    others = Ledger(ledger.volumes_m3, [replace(one, effect_m3=one.effect_m3 * (1 - _REAL)) for one in ledger.errors])
    excess_m3 = np.sqrt(max(ledger.residual_m3**2 - others.residual_limit95_m3() ** 2, 0))
    unregistered = Error("unregistered_use", terms(apparent_losses=CAUSE_PER_EXCESS * excess_m3))
    return reconcile_others(ledger + Ledger(terms(), nonzero_errors(unregistered)), "real_losses")


def notes_of(weeks: WeeksEstimate) -> list[str]:
    found = {
        "leakage_changed": weeks.leakage_changed,
        "unregistered_use": weeks.unregistered_use,
        "gap_unexplained": weeks.mistimed_use,
    }
    return [note for note, is_found in found.items() if is_found]
