"""The 95% bounds of real losses: their confidence limits, cut to what is physically possible."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twin.losses.evidence import Evidence
from twin.losses.ledger import Ledger
from twin.losses.pressure import LeakageProfile
from twin.losses.status import night_flow_is_measured
from twin.losses.supply import supply_ledger

_SUPPLIED = ("system_input", "exported", "storage_change")


@dataclass(frozen=True)
class Doubt:
    """How far beyond the confidence limits the losses may lie if a suspected fault of the inputs is real."""

    below_m3: float = 0.0
    above_m3: float = 0.0
    between_districts: bool = False  # the fault only books one district's water to another


NO_DOUBT = Doubt()


@dataclass(frozen=True)
class Bounds:
    low95_m3: float = np.nan
    high95_m3: float = np.nan
    most_m3: float = np.nan  # that the flows allow, whatever customers drew
    doubt: Doubt = NO_DOUBT

    def limit95_m3(self, losses_m3: float) -> float:
        """The larger distance from the estimate to a bound."""
        return max(losses_m3 - self.low95_m3, self.high95_m3 - losses_m3)


def loss_bounds(losses_m3: float, limit95_m3: float, most_m3: float, doubt: Doubt = NO_DOUBT) -> Bounds:
    """Losses ± their confidence limit and any doubt, within 0 and `most_m3`. This holds for a day and for a period.

    A negative estimate is published as it is, because it shows that an input is wrong. The true losses are not
    negative, so its bounds start at 0. If even its upper limit is negative, only the flows still bound them.
    """
    most_m3 = max(most_m3, losses_m3, 0)
    upper_m3 = max(losses_m3, 0) + limit95_m3 + doubt.above_m3
    high95_m3 = most_m3 if losses_m3 + limit95_m3 <= 0 else min(upper_m3, most_m3)
    return Bounds(max(losses_m3 - limit95_m3 - doubt.below_m3, 0), high95_m3, most_m3, doubt)


def doubt_to_cover(ends_m3: Sequence[float], losses_m3: float, limit95_m3: float, *, between_districts: bool) -> Doubt:
    """What takes the bounds out to `ends_m3`, the limits of the losses on other readings of the data.

    The ends must not be cut at 0. A period's limits are narrower than its days', so a shift that a day's own limit
    hides can matter to the month.
    """
    below_m3 = losses_m3 - limit95_m3 - min(ends_m3)
    above_m3 = max(ends_m3) - max(losses_m3, 0) - limit95_m3
    return Doubt(max(below_m3, 0), max(above_m3, 0), between_districts)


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


def night_leakage_limit95_m3_per_h(day: Evidence, leakage_m3_per_h: float, limit95_m3_per_h: float) -> float:
    """The larger distance to a bound of night leakage, which lies between 0 and the MNF plus the meters' error."""
    if leakage_m3_per_h < 0 or limit95_m3_per_h <= leakage_m3_per_h or np.isnan(limit95_m3_per_h):
        return limit95_m3_per_h
    most_m3_per_h = day.night_flow_m3_per_h + supply_ledger(day, day_factor_h=1.0).limit95_m3("real_losses")
    return loss_bounds(leakage_m3_per_h, limit95_m3_per_h, most_m3_per_h).limit95_m3(leakage_m3_per_h)


def day_bounds(day: Evidence, profile: LeakageProfile, reconciled: Ledger, *, leakage_changed: bool) -> Bounds:
    losses_m3 = reconciled.volume_m3("real_losses")
    most_m3 = most_losses_m3(day, profile, losses_m3, leakage_changed=leakage_changed)
    return loss_bounds(losses_m3, reconciled.limit95_m3("real_losses"), most_m3)
