"""One alert a leak: whether a followed leak is an alert, whose figures it has, and when it is over.

The night flow measures a district's only leak best. The loggers tell leaks apart, and see those that it misses.
"""

from collections.abc import Sequence

from pipeline.alerts.location.followed import Followed
from pipeline.alerts.location.night_flow import NightFlow
from twin.arrays import Floats
from twin.constants import Z95
from twin.location.history import HISTORY_DAYS
from twin.location.leaks import FlowLeak, Leak

# Judgement, all of these.
_SAME_SIZE_RATIO = 1.5  # Within this ratio, the night flow and the loggers measure the same leak.
_SAME_START_DAYS = 3  # A step that is this near to a leak's start began with it,
_EXPLAINED_SHARE = 0.5  # and explains it if it has this share of its size.
_WAITING_DAYS = 2  # after a start, within which the night flow names a boundary valve or a customer's draw
_SETTLING_DAYS = 7  # after a repair, within which the night flow shows its fall


def give_back(followed: Sequence[Followed], flow: NightFlow, today: int, is_searched: bool) -> None:
    """Undo the matches that the tracker made today, where a new flow leak must have an alert of its own."""
    for one in followed:
        leak = one.leak
        if today in leak.flow_leaks and today in flow.open_leaks and leak.found_day < today:
            new = flow.open_leaks[today]
            came_after = new.is_burst and one.cleared_day is not None and new.start_day >= one.cleared_day - 1
            if came_after or not is_searched:
                leak.flow_leaks.remove(today)


def unplaced(flow_leak: FlowLeak, prior: Floats, today: int) -> Leak:
    """A flow leak of which the loggers have said nothing yet."""
    leak = Leak(flow_leak.district, today, flow_leak.growth(today), prior / prior.sum(), flow_leak.start_day - 1)
    leak.flow_leaks.append(flow_leak.found_day)
    return leak


def merge(followed: Sequence[Followed], flow: NightFlow, today: int, has_tracker: bool) -> None:
    """Bring the alerts of one district's leaks up to this day. One that is cleared never changes again."""
    lately = [one for one in followed if one.cleared_day is None or today - one.cleared_day <= _SETTLING_DAYS]
    for one in (one for one in lately if one.cleared_day is None):
        leak = one.leak
        if not (one.is_searched and leak.is_seen) and leak.flow_leaks:
            one.flow_night = leak.flow_leaks[0]
            is_over = one.flow_night not in flow.open_leaks
        else:
            _note_explanations(one, followed, flow)
            is_over = _is_over(one, flow, today, is_alone=len(lately) == 1, has_tracker=has_tracker)
        if one.flow_night is None:
            one.m3_per_h = leak.growth.m3_per_h
        elif not is_over:
            one.m3_per_h = flow.open_leaks[one.flow_night].m3_per_h
        _raise_or_withdraw(one, today, is_over)
        if is_over:
            one.cleared_day, leak.cleared_day = today, leak.cleared_day or today


def release(one: Followed, flow: NightFlow, today: int) -> None:
    """Without loggers, only the night flow can see it end. Its other flow leaks get their own alerts back."""
    one.is_released = True
    if one.cleared_day is None and one.flow_night is None:
        still_open = [night for night in one.leak.flow_leaks if night in flow.open_leaks]
        one.leak.flow_leaks = [night for night in one.leak.flow_leaks if night not in still_open[1:]]
        if still_open:
            one.flow_night = still_open[0]
        else:
            one.cleared_day = today


def still_matters(one: Followed, flow: NightFlow, today: int) -> bool:
    """While the tracker may compare a day on which it ran, or it stands for a flow leak that is still open."""
    return (one.cleared_day or today) > today - HISTORY_DAYS or not flow.open_leaks.keys().isdisjoint(
        one.leak.flow_leaks
    )


def _note_explanations(one: Followed, followed: Sequence[Followed], flow: NightFlow) -> None:
    """An outflow that is no leak is followed all the same, as it would otherwise hide or mislead the next search."""
    leak = one.leak
    if flow.withdrawn.intersection(leak.flow_leaks):
        leak.flow_leaks = [night for night in leak.flow_leaks if night not in flow.withdrawn]
        one.flow_night, one.explained_m3_per_h = None, max(one.explained_m3_per_h, leak.growth.m3_per_h)
    for step in flow.explained:
        began_with_it = -_SAME_START_DAYS <= step.start_day - leak.growth.start_day <= _SAME_START_DAYS
        # The night flow takes a burst for a recovery if it did not know that the fall before it was a repair.
        follows_repair = step.cause == "recovery" and any(
            other.cleared_day is not None and -1 <= step.start_day - other.cleared_day <= _SETTLING_DAYS
            for other in followed
        )
        if began_with_it and not follows_repair:
            one.explained_m3_per_h = max(one.explained_m3_per_h, step.m3_per_h)


def _is_over(one: Followed, flow: NightFlow, today: int, *, is_alone: bool, has_tracker: bool) -> bool:
    """For a leak that the loggers show. This also settles whose figures it has."""
    leak = one.leak
    showing = [flow.open_leaks[night] for night in leak.flow_leaks if night in flow.open_leaks]
    is_repaired = leak.cleared_day is not None
    if one.flow_night is not None and one.flow_night not in flow.open_leaks:
        # Among several leaks, the night flow can only guess by their sizes which one ended.
        if is_alone or is_repaired or not has_tracker:
            return True
        one.flow_night = None
    elif len(showing) == len(leak.flow_leaks) == 1 and _is_same_size(showing[0], leak, is_alone):
        may_yet_show_its_fall = is_alone and today - (leak.cleared_day or today) < _SETTLING_DAYS
        if not is_repaired or may_yet_show_its_fall:
            one.flow_night = showing[0].found_day
            return False
    one.flow_night = None
    return is_repaired or (not has_tracker and bool(leak.flow_leaks) and not showing)


def _is_same_size(by_flow: FlowLeak, leak: Leak, is_alone: bool) -> bool:
    """Water that the inflow meter shows beyond the loggers' figure is this leak's too, unless there is another."""
    smaller, larger = sorted((by_flow.m3_per_h, leak.growth.m3_per_h))
    is_near = larger <= max(_SAME_SIZE_RATIO * smaller, smaller + Z95 * leak.sd_m3_per_h)
    return is_near or (is_alone and by_flow.m3_per_h == larger)


def _raise_or_withdraw(one: Followed, today: int, is_over: bool) -> None:
    growth = one.leak.growth
    is_in_flow = bool(one.leak.flow_leaks)
    if not is_in_flow and one.explained_m3_per_h >= _EXPLAINED_SHARE * growth.m3_per_h:
        one.raised_day = None
    elif one.raised_day is None and not is_over and (is_in_flow or today - growth.start_day >= _WAITING_DAYS):
        one.raised_day, one.first_start_day = today, growth.start_day
