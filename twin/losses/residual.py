"""What to make of a reconciliation residual that the inputs' errors cannot account for.

The residual is top-down less night-flow losses. Sharing out a large one would give a figure that fits neither estimate.
"""

import numpy as np

from twin.arrays import Floats
from twin.losses.evidence import Evidence
from twin.losses.ledger import Error, Ledger, terms
from twin.losses.night_flow import least_misfit

# Judgement: with fewer of the meters read hourly, the hourly losses mostly show how the others were filled in.
_LEAST_READ_SHARE = 0.5
# Judgement: an error of this multiple of the excess has 16 times its variance, and so takes nearly all the residual.
CAUSE_PER_EXCESS = 4
# Judgement: if consumption is nearly flat it looks like leakage. The cap keeps an error that can close the balance.
_MOST_SEEN_AT_NIGHT = 0.5


def residual_is_large(ledger: Ledger, day: Evidence) -> bool:
    return abs(ledger.residual_m3) > day.settings.gap_flag_pct / 100 * abs(ledger.volume_m3("system_input"))


def explain_residual(
    ledger: Ledger, day: Evidence, consumption_m3_per_h: Floats, relative_leakage: Floats, *, may_be_burst: bool = True
) -> tuple[Ledger, list[str]]:
    """The ledger with errors added that take up such a residual, and a note of its cause.

    The excess is sqrt(residual^2 - its 95% confidence limit^2). Hourly losses, which are supply less consumption, tell
    its cause. A burst or a repair shows in them as a step that the night missed, so top-down is right. Unregistered
    consumption follows demand, so night flow is right. The closer the two fit, the more of the excess stays in doubt
    between real and apparent losses. `relative_leakage` is each hour's leakage over the night hour's. A
    residual that earlier days had too is no burst, and `may_be_burst` is then false.
    """
    excess_m3 = float(np.sqrt(max(ledger.residual_m3**2 - ledger.residual_limit95_m3() ** 2, 0)))
    if not excess_m3:
        return ledger, []
    is_read_hourly = day.reads is not None and day.reads.read_share.mean() >= _LEAST_READ_SHARE
    if not (is_read_hourly and consumption_m3_per_h.sum() > 0):
        return ledger + Ledger(terms(), [_unexplained(excess_m3)]), ["gap_unexplained"]

    losses_m3_per_h = day.supplied_m3_per_h - consumption_m3_per_h
    step_misfit = least_misfit(losses_m3_per_h, relative_leakage, _leakage_steps(relative_leakage))
    demand_misfit = least_misfit(losses_m3_per_h, relative_leakage, consumption_m3_per_h[None])
    size_m3 = CAUSE_PER_EXCESS * excess_m3
    if may_be_burst and step_misfit <= demand_misfit:
        cause = Error("leakage_changed", terms(real_losses=size_m3))
    else:
        # The share of such consumption that the night flow has booked as leakage.
        seen_at_night = day.at_night(consumption_m3_per_h) * relative_leakage.sum() / consumption_m3_per_h.sum()
        real_m3 = -size_m3 * min(seen_at_night, _MOST_SEEN_AT_NIGHT)
        cause = Error("unregistered_use", terms(apparent_losses=size_m3, real_losses=real_m3))
    doubt = min(step_misfit, demand_misfit) / max(step_misfit, demand_misfit, 1e-12)
    return ledger + Ledger(terms(), [cause, _unexplained(doubt * excess_m3)]), [cause.source]


def _unexplained(volume_m3: float) -> Error:
    """A volume that may be real or apparent losses. It widens both confidence limits, and moves neither term."""
    return Error("gap_unexplained", terms(real_losses=volume_m3, apparent_losses=-volume_m3), systematic=True)


def _leakage_steps(relative_leakage: Floats) -> Floats:
    """A row for each run of hours in the day: the shape of a leak that runs in just those hours."""
    hour = np.arange(len(relative_leakage))
    start, end = np.triu_indices(len(relative_leakage) + 1, 1)
    steps: Floats = relative_leakage * ((hour >= start[:, None]) & (hour < end[:, None]))
    return steps
