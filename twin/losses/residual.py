"""What to make of a gap between top-down and night-flow losses that their errors cannot account for."""

import numpy as np

from twin.arrays import Floats
from twin.losses.evidence import Evidence
from twin.losses.ledger import Error, Ledger, terms

_FEWEST_READ = 0.5  # of the meters, for the hourly losses to have a shape worth reading


def explain_gap(ledger: Ledger, day: Evidence, use_m3_per_h: Floats, leakage: Floats) -> tuple[Ledger, list[str]]:
    """Add the error that takes up such a gap, and give a note on it. `leakage` is by hour, against the night's.

    A burst or a repair shows in the hourly losses as a step, which the night missed: top-down is right.
    Unregistered use follows demand: the night is right. The limit grows by as much as the shape leaves in doubt.
    """
    excess_m3 = float(np.sqrt(max(ledger.gap_m3**2 - ledger.gap_limit95_m3() ** 2, 0)))
    if not excess_m3:
        return ledger, []
    errors, doubt, note = [], 1.0, "gap_unexplained"
    if day.reads is not None and day.reads.read_share.mean() >= _FEWEST_READ and use_m3_per_h.sum() > 0:
        losses_m3_per_h = day.supplied_m3_per_h - use_m3_per_h
        hour = np.arange(len(leakage))
        start, end = np.triu_indices(len(leakage) + 1, 1)
        spells = leakage * ((hour >= start[:, None]) & (hour < end[:, None]))
        as_step, as_use = (
            least_misfit(losses_m3_per_h, leakage, spells),
            least_misfit(losses_m3_per_h, leakage, use_m3_per_h[None]),
        )
        doubt = min(as_step, as_use) / max(as_step, as_use, 1e-12)
        size_m3 = 4 * excess_m3  # so large that it takes nearly all of the gap
        if as_step <= as_use:
            note = "leakage_changed"
            errors.append(Error(note, terms(real_losses=size_m3)))
        else:
            note = "unregistered_use"
            night_share = day.at_night(use_m3_per_h) * leakage.sum() / use_m3_per_h.sum()
            errors.append(Error(note, terms(apparent_losses=size_m3, real_losses=-size_m3 * min(night_share, 0.5))))
    doubt_m3 = doubt * excess_m3
    errors.append(Error("gap_unexplained", terms(real_losses=doubt_m3, apparent_losses=-doubt_m3), systematic=True))
    return Ledger(ledger.volumes_m3, [*ledger.errors, *errors]), [note]


def least_misfit(losses: Floats, leakage: Floats, shapes: Floats) -> float:
    """The least sum of squares left by fitting steady leakage plus any one of `shapes`."""
    unit = leakage / np.linalg.norm(leakage)
    losses, shapes = losses - (losses @ unit) * unit, shapes - np.outer(shapes @ unit, unit)
    explained = (shapes @ losses) ** 2 / np.maximum((shapes**2).sum(axis=1), 1e-9)
    return max(float(losses @ losses - explained.max()), 0.0)
