"""A day's balance while an input is suspected: provisional, with bounds that cover both readings of the data."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.losses.bounds import doubt_to_cover, loss_bounds
from twin.losses.daily import DayBalance
from twin.losses.diagnosis.suspects import Suspicion, corrected
from twin.losses.evidence import Evidence
from twin.losses.pressure import LeakageProfile
from twin.losses.weeks.estimate import estimate_over_weeks
from twin.losses.weeks.window import Window

NOTE = "input_in_doubt"


def in_doubt(
    balance: DayBalance,
    today: Evidence,
    window: Window,
    profile: LeakageProfile,
    suspicions: Sequence[Suspicion],
    meters_m3_per_h: Mapping[str, Floats],
) -> DayBalance:
    """The published terms stay as the inputs give them. `meters_m3_per_h` has the misplaced meters' own consumption."""
    if not suspicions or balance.reconciled is None:
        return balance
    ends_m3 = []
    for reading in _readings(suspicions):
        ends_m3 += _bounds_if(reading, balance, today, window, profile, meters_m3_per_h)
    shared = {sensor.tag for sensor in today.bulk if sensor.shared}
    between_districts = all(
        one.kind in ("misplaced_meter", "open_boundary") or (one.kind == "bulk_meter_bias" and one.subject in shared)
        for one in suspicions
    )
    losses_m3, limit95_m3 = balance.real_losses_m3, balance.reconciled.limit95_m3("real_losses")
    doubt = doubt_to_cover(ends_m3, losses_m3, limit95_m3, between_districts=between_districts)
    most_m3 = balance.bounds.most_m3
    # The flows' own bound still holds, unless it is the flows that are in doubt.
    if any(one.kind in ("bulk_meter_bias", "open_boundary") for one in suspicions):
        most_m3 = max(most_m3, *ends_m3)
    bounds = loss_bounds(losses_m3, limit95_m3, most_m3, doubt)
    return replace(balance, status="provisional", notes=[*balance.notes, NOTE], bounds=bounds)


def _readings(suspicions: Sequence[Suspicion]) -> Iterator[list[Suspicion]]:
    """The likeliest faults together, and then each rival in the place of those that it rivals."""
    likeliest = [one for one in suspicions if one.is_likeliest]
    yield likeliest
    for rival in (one for one in suspicions if not one.is_likeliest):
        yield [*(one for one in likeliest if (one.kind, one.subject) not in rival.rivals), rival]


def _bounds_if(
    faults: Sequence[Suspicion],
    balance: DayBalance,
    today: Evidence,
    window: Window,
    profile: LeakageProfile,
    meters_m3_per_h: Mapping[str, Floats],
) -> list[float]:
    """The ends of the interval of real losses if all of `faults` are true."""
    assert balance.reconciled is not None
    losses_m3, limit95_m3 = balance.real_losses_m3, balance.reconciled.limit95_m3("real_losses")
    estimate = None
    if window.is_long_enough:
        for fault in faults:
            window = corrected(window, fault, meters_m3_per_h.get(fault.subject))
        try:
            estimate = estimate_over_weeks(today, window, profile)
        except np.linalg.LinAlgError:
            logging.getLogger("dmatwin").warning(
                "The weeks of the DMA with bulk meters %s could not be fitted with a suspected fault corrected, so a "
                "day's bounds are as wide as with no history. Cure the fault that the table `diagnoses` names.",
                ", ".join(sensor.tag for sensor in today.bulk),
            )
    if estimate is not None:
        # A fault's size is known only so well, and the correction with it.
        size_share = max((one.size_limit95 / abs(one.size) for one in faults if one.size), default=0)
        correction_m3, losses_m3 = estimate.real_losses_m3 - losses_m3, estimate.real_losses_m3
        limit95_m3 = float(np.hypot(estimate.limit95_m3, size_share * correction_m3))
    elif any(one.kind != "open_boundary" for one in faults):
        return [-limit95_m3, balance.bounds.most_m3 + limit95_m3]
    ends_m3 = [losses_m3 - limit95_m3, losses_m3 + limit95_m3]
    for fault in faults:
        if fault.kind == "open_boundary":  # what leaves for the neighbour was taken for leakage
            shifts_m3 = (today.hours * (fault.size + side * fault.size_limit95) for side in (1, -1))
            ends_m3 += [end_m3 - shift_m3 for end_m3, shift_m3 in zip(ends_m3[:2], shifts_m3, strict=True)]
        elif fault.kind == "unexplained":  # either the top-down or the night-flow estimate may be the right one
            own_m3 = [one for one in (balance.top_down_m3, balance.night_flow_m3) if np.isfinite(one)]
            ends_m3 += [one + side * limit95_m3 for one in own_m3 for side in (1, -1)]
    return ends_m3
