"""Finds the day on which a boundary valve was opened or shut: one district gains the flow that its neighbour loses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, median
from twin.losses.diagnosis.suspects import SD_PER_MEDIAN_STEP, DistrictWeeks
from twin.losses.weeks.window import Cells

NIGHTS_AFTER = 4  # Judgement: a valve that is open for less is an operation, and no lasting fault
_NIGHTS_BEFORE = 7
_FEWEST_NIGHTS = 3  # known on each side
# Judgement: each district's step in standard deviations of one night. With two of them, chance is out of the question.
_LEAST_STEP_SDS = 3.0
# Judgement: of the larger step. Leakage and the meters' errors make the two differ a little.
_MOST_MISMATCH = 0.35

Step = tuple[float, float]  # in a district's night flow, and the scatter of one night; both in m3/h


@dataclass(frozen=True)
class Transfer:
    """A change of the unmetered flow from one district into another, NIGHTS_AFTER - 1 nights before the last."""

    source: str
    receiver: str
    m3_per_h: float
    limit95_m3_per_h: float
    score: float


def night_step(district: DistrictWeeks) -> Step | None:
    """Only one night is tried, so each change is found on one day alone, and it stands until another undoes it.

    A boundary that has been open since before the data began shows no step, and its steady flow looks like leakage.
    """
    return _step(_nights_m3_per_h(district)) if district.neighbours else None


def transfers(steps: Mapping[str, Step], neighbours: Mapping[str, Collection[str]]) -> list[Transfer]:
    """Both are by district. `steps` has those that show one."""
    return [
        transfer
        for name in steps
        for other in neighbours[name]
        if (transfer := _transfer(name, other, steps)) is not None
    ]


def _transfer(source: str, receiver: str, steps: Mapping[str, Step]) -> Transfer | None:
    if source not in steps or receiver not in steps:
        return None
    (rise_m3_per_h, rise_sd), (fall_m3_per_h, fall_sd) = steps[source], steps[receiver]
    are_opposite = rise_m3_per_h > 0 > fall_m3_per_h
    mismatch_m3_per_h = abs(rise_m3_per_h + fall_m3_per_h)
    if not are_opposite or mismatch_m3_per_h > _MOST_MISMATCH * max(rise_m3_per_h, -fall_m3_per_h):
        return None
    m3_per_h, sd_m3_per_h = (rise_m3_per_h - fall_m3_per_h) / 2, float(np.hypot(rise_sd, fall_sd)) / 2
    return Transfer(source, receiver, m3_per_h, mismatch_m3_per_h / 2 + 2 * sd_m3_per_h, m3_per_h / sd_m3_per_h)


def _nights_m3_per_h(district: DistrictWeeks) -> Floats:
    """Each night's supply less what hourly meters read; NaN where the supply was not measured."""
    window = district.window
    cells = Cells(window, district.today.settings.night_hour)
    read_m3_per_h = np.nan_to_num(window.reads.metered_m3_per_h)
    return cells.table(cells.mean(window.supplied_m3_per_h - read_m3_per_h))[:, cells.night_block]


def _step(nights_m3_per_h: Floats) -> Step | None:
    """The step into the tried night, if that night is the first at a new level."""
    before, after = nights_m3_per_h[:-NIGHTS_AFTER][-_NIGHTS_BEFORE:], nights_m3_per_h[-NIGHTS_AFTER:]
    first_m3_per_h = after[0]
    before, after = before[np.isfinite(before)], after[np.isfinite(after)]
    if min(len(before), len(after)) < _FEWEST_NIGHTS:
        return None
    known = nights_m3_per_h[np.isfinite(nights_m3_per_h)]
    sd_m3_per_h = max(SD_PER_MEDIAN_STEP * float(median(np.abs(np.diff(known)))), 1e-9)
    old_m3_per_h, step_m3_per_h = median(before), float(median(after) - median(before))
    if abs(step_m3_per_h) < _LEAST_STEP_SDS * sd_m3_per_h:
        return None
    is_first = (before[-1] - old_m3_per_h) / step_m3_per_h < 0.5 < (first_m3_per_h - old_m3_per_h) / step_m3_per_h
    return (step_m3_per_h, sd_m3_per_h) if is_first else None
