"""The 95% bounds of real losses: their confidence limits, cut to what is physically possible."""

from dataclasses import dataclass

import numpy as np

from twin.losses.evidence import Evidence
from twin.losses.ledger import Ledger
from twin.losses.pressure import LeakageProfile
from twin.losses.status import night_flow_is_measured
from twin.losses.supply import supply_ledger

_SUPPLIED = ("system_input", "exported", "storage_change")


@dataclass(frozen=True)
class Bounds:
    low95_m3: float = np.nan
    high95_m3: float = np.nan
    most_m3: float = np.nan  # that the flows allow, whatever customers drew


def loss_bounds(losses_m3: float, limit95_m3: float, most_m3: float) -> Bounds:
    """Losses ± their confidence limit, within 0 and `most_m3`. This holds for a day and for a period.

    A negative estimate is published as it is, because it shows that an input is wrong. The true losses are not
    negative, so its bounds start at 0. If even its upper limit is negative, only the flows still bound them.
    """
    most_m3 = max(most_m3, losses_m3, 0)
    high95_m3 = most_m3 if losses_m3 + limit95_m3 <= 0 else min(max(losses_m3, 0) + limit95_m3, most_m3)
    return Bounds(max(losses_m3 - limit95_m3, 0), high95_m3, most_m3)


def most_losses_m3(day: Evidence, profile: LeakageProfile, losses_m3: float, *, leakage_changed: bool) -> float:
    """MNF x night-day factor, as if no customer drew at night, plus the confidence limits of both.

    A burst that began after the night is not in the MNF. Then, or with no measured night, the bound is the supply.
    """
    supply = supply_ledger(day, profile.day_factor_h)
    all_supplied_m3 = day.supplied_m3_per_h.sum() + np.linalg.norm([supply.limit95_m3(term) for term in _SUPPLIED])
    if leakage_changed or not night_flow_is_measured(day):
        return float(all_supplied_m3)
    night_m3 = day.night_flow_m3_per_h * profile.day_factor_h
    all_night_m3 = night_m3 + np.hypot(supply.limit95_m3("real_losses"), profile.day_factor_limit95 * night_m3)
    return float(min(all_night_m3, all_supplied_m3) if losses_m3 <= all_night_m3 else all_supplied_m3)


def day_bounds(day: Evidence, profile: LeakageProfile, reconciled: Ledger, *, leakage_changed: bool) -> Bounds:
    losses_m3 = reconciled.volume_m3("real_losses")
    most_m3 = most_losses_m3(day, profile, losses_m3, leakage_changed=leakage_changed)
    return loss_bounds(losses_m3, reconciled.limit95_m3("real_losses"), most_m3)
