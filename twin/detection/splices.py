"""Makes the nights before a known change of the site comparable with those after it.

A new meter, a correction or a new boundary moves net flow by an unknown amount, which is partly steady and partly
follows consumption. The first day after the change shows both parts:

    net flow − its usual value before = steady + share × usual supply before

Other customers also have another daily curve. A leak adds the same to every hour, so that curve can be learnt from all
the days since the change.

The earlier nights are moved by as much. What was learnt from them therefore still holds, and the district is watched
again after one day. The fit is only as good as that day, so the trend leaves a step at each splice free.
"""

from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats, Ints, median
from twin.constants import SATURDAY, TINY, WEEK
from twin.detection.nights import HOURS, NIGHT, RECENCY
from twin.detection.robust import filled, mean, robust_sd

_USUAL_NIGHTS = 2 * WEEK  # Judgement: enough to hold two weekends
_MIN_EARLIER_HOURS = 3 * HOURS  # Judgement: fewer show no usual day, and are left out
_MIN_SD_SHARE = 0.3  # Judgement: of the median hour's sd, so that no hour that happened to be steady decides the fit
_WEEKEND_SHARE = 0.1  # Judgement: of the supply gained or lost, by which its weekend nights may differ (one sd)
_SUPPLY_RATIO_RANGE = (0.01, 100)  # keeps a day with no supply from wiping out the scatter


class Splice(NamedTuple):
    hour: int  # of the change, from the window's first
    night_m3_per_h: float  # what the change added to net flow in the NIGHT hours
    supply_ratio: float  # after it, to before
    weekend_sd_m3_per_h: Floats  # by night: an error that the weekend nights since the change have in common


class Spliced(NamedTuple):
    net_m3_per_h: Floats
    supply_m3_per_h: Floats
    splices: list[Splice]


def spliced(net_m3_per_h: Floats, supply_m3_per_h: Floats, day_type: Ints, is_changed: Flags) -> Spliced:
    """All by night and hour. The hours after a change are unknown until a day's worth of them has been measured."""
    net, supply, splices = net_m3_per_h.copy(), supply_m3_per_h.copy(), []
    hour = np.arange(net.size).reshape(net.shape)
    starts = np.flatnonzero(is_changed)
    for start, end in zip(starts, [*starts[1:], net.size], strict=False):
        is_known, is_before = ~np.isnan(net), hour < start
        is_after = is_known & ~is_before & (hour < end)
        if (is_known & is_before).sum() < _MIN_EARLIER_HOURS:
            net[is_before] = supply[is_before] = np.nan
        elif is_after.sum() < HOURS:
            net[is_after] = supply[is_after] = np.nan
        else:
            net, supply, splice = _joined(net, supply, day_type >= SATURDAY, is_before, is_after)
            splices.append(splice)
    return Spliced(net, supply, splices)


def _joined(
    net: Floats, supply: Floats, is_weekend: Flags, is_before: Flags, is_after: Flags
) -> tuple[Floats, Floats, Splice]:
    """Net flow and supply, with the hours before a change moved to match those after."""
    usual_net, usual_supply = (_usual(np.where(is_before, flow, np.nan), is_weekend) for flow in (net, supply))
    scatter = np.where(is_before, net - usual_net, np.nan)
    sd = robust_sd(scatter, np.ones(len(net)))
    sd = np.broadcast_to(np.fmax(sd, _MIN_SD_SHARE * median(sd) + TINY), net.shape)
    start, is_first_day = int(is_before.sum()), _first_day(is_after)
    is_fitted = is_first_day & ~np.isnan(usual_net + usual_supply)
    if not is_fitted.any():  # the two sides have no hour of the day in common
        return np.where(is_before, np.nan, net), supply, Splice(start, 0.0, 1.0, np.zeros(len(net)))
    mean_supply = usual_supply[is_fitted].mean()
    terms = np.stack([np.ones(net.shape), usual_supply - mean_supply], axis=-1)
    weights = 1 / sd[is_fitted]
    fit = np.linalg.lstsq(terms[is_fitted] * weights[:, None], (net - usual_net)[is_fitted] * weights)[0]
    added = terms @ fit
    # The newest nights may hold a step not yet found, so only the first workday and weekend day count.
    is_learnt_from = is_after & (RECENCY > 0)[:, None]
    is_learnt_from |= _first_day(is_after & is_weekend) | _first_day(is_after & ~is_weekend)
    rest = np.where(is_learnt_from, net - usual_net - added, np.nan)
    added += filled(_usual(rest - median(rest.T)[:, None], is_weekend))
    added += np.average((net - usual_net - added)[is_fitted], weights=weights**2)

    # The weather's scatter grows with the supply, and that of taps with its root. The larger is the safer.
    ratio = np.clip(np.abs(supply[is_fitted].mean()) / (abs(mean_supply) + TINY), *_SUPPLY_RATIO_RANGE)
    moved = usual_net + added + max(ratio, np.sqrt(ratio)) * scatter
    weekend_sd = _WEEKEND_SHARE * abs((ratio - 1) * mean_supply) * (is_weekend & is_after)[:, NIGHT].mean(axis=1)
    splice = Splice(start, float(filled(mean(added[:, NIGHT].ravel()))), float(ratio), weekend_sd)
    return np.where(is_before, moved, net), np.where(is_before, ratio * supply, supply), splice


def _first_day(chosen: Flags) -> Flags:
    """The first 24 of the chosen hours."""
    is_first: Flags = chosen & (chosen.cumsum().reshape(chosen.shape) <= HOURS)
    return is_first


def _usual(flow: Floats, is_weekend: Flags) -> Floats:
    """For every night and hour, the median of that hour on the last known days of its type."""
    rows = np.flatnonzero(~np.isnan(flow).all(axis=1))[-_USUAL_NIGHTS:]
    recent, at_weekend = flow[rows], is_weekend[rows]
    weekends, workdays = median(np.where(at_weekend, recent, np.nan)), median(np.where(at_weekend, np.nan, recent))
    return filled(np.where(is_weekend, weekends, workdays), median(recent))
