"""Names what moved a night's flow, where that was no leak."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.detection.changes import Change
from twin.detection.nights import NIGHT, Nights
from twin.detection.robust import SD_PER_MAD, mean, median
from twin.detection.view import SETTLING_NIGHTS, View


class Explanation(NamedTuple):
    cause: str
    m3_per_h: float
    neighbour: str | None = None


def explain(view: View, window: Nights, changes: Sequence[Change]) -> Explanation | None:
    """The largest cause. One that is too small to have passed for a burst is left out."""
    found = [
        Explanation(change.kind, change.m3_per_h, change.neighbour)
        for change in changes
        if change.kind in ("boundary_valve", "unmetered_use") and view.night - change.found_night < SETTLING_NIGHTS
    ]
    if abs(effect := float(view.net.pressure_effect_m3_per_h[-1, NIGHT].mean())) > view.detectable_m3_per_h / 2:
        found.append(Explanation("pressure", effect))
    if view.net.metered:
        use = mean(window.metered_m3_per_h[:, NIGHT].T)
        extra = float(use[-1] - np.fmax(median(use), median(use[-8::-7])))  # over most nights, and over its weekday
        if extra > max(view.detectable_m3_per_h, 5 * SD_PER_MAD * float(median(np.abs(use[7:] - use[:-7])))):
            found.append(Explanation("metered_use", extra))
    return max(found, key=lambda explanation: abs(explanation.m3_per_h), default=None)
