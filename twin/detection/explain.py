"""Names what moved a night's flow, where that was no leak."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twin.arrays import median
from twin.constants import SD_PER_MAD, WEEK
from twin.detection.assessment import SETTLING_NIGHTS, Assessment
from twin.detection.changes import Change
from twin.detection.nights import HOURS, NIGHT, WINDOW_NIGHTS, Nights
from twin.detection.robust import mean

_MIN_EFFECT = 0.5  # Judgement: of the smallest detectable burst. Less would hardly have raised an alert.
_UNUSUAL_CONSUMPTION_SDS = 5  # Judgement: of the change from week to week. Night consumption has a long upper tail.


class Explanation(NamedTuple):
    cause: str
    m3_per_h: float
    neighbour: str | None = None


def explain(assessment: Assessment, window: Nights, changes: Sequence[Change]) -> Explanation | None:
    """The largest cause. One that is too small to have passed for a burst is left out."""
    causes = [
        Explanation(change.kind, change.m3_per_h, change.neighbour)
        for change in changes
        if change.kind in ("boundary_valve", "metered_use", "unmetered_use")
        and assessment.night - change.found_night < SETTLING_NIGHTS
        and (change.is_running_draw or not change.is_draw)
    ]
    causes += [
        Explanation("site_change", splice.night_m3_per_h)
        for splice in assessment.splices
        if WINDOW_NIGHTS - splice.hour // HOURS <= SETTLING_NIGHTS
        and abs(splice.night_m3_per_h) > _MIN_EFFECT * assessment.detectable_m3_per_h
    ]
    pressure_effect_m3_per_h = float(assessment.net.pressure_effect_m3_per_h[-1, NIGHT].mean())
    if abs(pressure_effect_m3_per_h) > _MIN_EFFECT * assessment.detectable_m3_per_h:
        causes.append(Explanation("pressure", pressure_effect_m3_per_h))
    if assessment.net.metered:
        consumption = mean(window.metered_m3_per_h[:, NIGHT].T)
        same_weekday = consumption[-1 - WEEK :: -WEEK]
        extra_m3_per_h = float(consumption[-1] - np.fmax(median(consumption), median(same_weekday)))
        weekly_change = float(median(np.abs(consumption[WEEK:] - consumption[:-WEEK])))
        if extra_m3_per_h > max(assessment.detectable_m3_per_h, _UNUSUAL_CONSUMPTION_SDS * SD_PER_MAD * weekly_change):
            causes.append(Explanation("metered_use", extra_m3_per_h))
    return max(causes, key=lambda cause: abs(cause.m3_per_h), default=None)
