"""Judges one night in all districts: repairs first, then new steps and what they are, then slow growth."""

from collections.abc import Mapping, Sequence

import numpy as np

from twin.detection.changes import Change, Kind
from twin.detection.leaks import close_faded, close_repaired, follow_growth, open_leak, part_of_growth, take_stock
from twin.detection.nights import HOURS, Nights
from twin.detection.steps import Step, find_step, ramp_fits_better, step_shape
from twin.detection.view import District, Sensitivity, View, view_of

SENSITIVITIES = {"low": Sensitivity(4.5, 0.04), "normal": Sensitivity(3.5, 0.02), "high": Sensitivity(2.8, 0.01)}
_FORESEEN_SCORE = 2.5  # enough for a change that was looked for: a repair, or the other side of a valve
_LONGEST_DIP_HOURS = 7 * HOURS


def judge_night(
    night: int,
    windows: Mapping[str, Nights],
    districts: Mapping[str, District],
    changes: Mapping[str, list[Change]],
    sensitivity: Sensitivity,
) -> dict[str, View | None]:
    """Bring each district's `changes` up to date, in place. A district with too little history has no view."""
    views = {}
    for name, window in windows.items():
        changes[name][:] = [change for change in changes[name] if change.matters_on(night)]
        views[name] = view_of(night, window, districts[name], changes[name], sensitivity)
    # A view is out of date once its district has a new step, so each district takes one step a night at most.
    fresh = {name: view for name, view in views.items() if view and view.seen and not _repair(view, changes[name])}
    steps = {name: step for name, view in fresh.items() if (step := _new_step(view, changes[name]))}
    for name, step in steps.items():
        if name in fresh and (other := _other_side(step, districts[name], fresh)):
            for here, there in ((name, other), (other, name)):
                _record_transfer(fresh.pop(here), step, there, changes[here])
    for name, view in fresh.items():
        if name in steps:
            _record_step(view, steps[name], changes[name])
        else:
            follow_growth(view, changes[name])
            close_faded(view, changes[name])
    for name in views:
        take_stock(night, changes[name])
    return views


def _earliest_row(view: View, changes: Sequence[Change]) -> int:
    """A new step starts after the night in which the last one did."""
    last = max([view.first_hour, *(change.start_hour for change in changes if change.is_step)])
    return (last - view.first_hour) // HOURS + 1


def _repair(view: View, changes: list[Change]) -> bool:
    if not (leaks := sum(change.is_open for change in changes)):
        return False
    fall = find_step(view.levels, view.trend, -1, _FORESEEN_SCORE, _earliest_row(view, changes))
    # One night tells the size too poorly to choose among leaks.
    if fall is None or not fall.steady or (fall.nights == 1 and leaks > 1) or not close_repaired(view, fall, changes):
        return False
    changes.append(_change("repair", view, fall))
    return True


def _new_step(view: View, changes: Sequence[Change]) -> Step | None:
    row = _earliest_row(view, changes)
    rise = find_step(view.levels, view.trend, 1, view.least_score, row, view.margin_m3_per_h)
    if rise and not ramp_fits_better(view.trend, rise) and not part_of_growth(rise, changes):
        return rise
    fall = find_step(view.levels, view.trend, -1, view.least_score, row, view.margin_m3_per_h)
    return fall if fall and fall.nights > 1 else None


def _other_side(step: Step, district: District, views: Mapping[str, View]) -> str | None:
    """A neighbour that took the opposite step at the same time."""
    sign = 1 if step.flow.size < 0 else -1
    for name in (*district.neighbours, *district.possible_neighbours):
        if (view := views.get(name)) is None:
            continue
        flow = view.trend.size(step_shape(step.hour, view.levels))
        allowed = min(2 * np.hypot(flow.sd, step.flow.sd) + 0.15 * abs(step.flow.size), abs(step.flow.size) / 2)
        if sign * flow.score < _FORESEEN_SCORE or abs(flow.size + step.flow.size) > allowed:
            continue
        if name in district.neighbours:
            return name
        # A real burst must not be lost to a chance match, so a district that may be far away has to agree to the hour.
        own = find_step(view.levels, view.trend, sign, view.least_score, 0)
        if own and abs(own.hour - step.hour) <= 2:
            return name
    return None


def _change(kind: Kind, view: View, step: Step) -> Change:
    return Change(kind, view.first_hour + step.hour, view.night, step.flow.size, step.flow.sd, step.score)


def _record_transfer(view: View, step: Step, neighbour: str, changes: list[Change]) -> None:
    flow = view.trend.size(step_shape(step.hour, view.levels))
    for change in changes:
        change.before_m3_per_h += flow.size * change.is_open
    start_hour = view.first_hour + step.hour
    changes.append(Change("boundary_valve", start_hour, view.night, flow.size, flow.sd, abs(flow.score), neighbour))


def _record_step(view: View, step: Step, changes: list[Change]) -> None:
    change = _change("burst", view, step)
    recent = (other for other in changes if change.start_hour - other.start_hour < _LONGEST_DIP_HOURS)
    dip = -sum(other.m3_per_h for other in recent if other.kind in ("fall", "recovery"))
    if not step.steady:
        change.kind = "unmetered_use"
    elif step.flow.size < 0:
        change.kind = "fall"
    elif dip > 0 and step.flow.size < 1.2 * dip + _FORESEEN_SCORE * step.flow.sd:
        change.kind = "recovery"  # from a shut-off, a works holiday or a stalled meter
    else:
        open_leak(change, view)
    changes.append(change)
