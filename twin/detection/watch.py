"""Judges one night in all districts: repairs first, then new steps and what they are, then rising leakage."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from twin.constants import WEEK
from twin.detection.assessment import Assessment, District, Sensitivity, assess_night
from twin.detection.changes import Change, Kind
from twin.detection.draws import ended_draw, kind_of_draw, mark_as_draw, withdraw_draw
from twin.detection.growth import follow_growth, follow_growth_beside, is_growth, join_staircase
from twin.detection.leaks import carry_over_splices, close_faded, close_repaired, open_leak, update_lost_volumes
from twin.detection.meter_bias import note_meter_bias
from twin.detection.nights import HOURS, Nights
from twin.detection.steps import FALL, RISE, Step, find_step, step_shape

# Judgement: docs/alerts.md gives the leaks found and the false alerts of each. A bulk meter is good to about 2%.
SENSITIVITIES = {
    "low": Sensitivity(score=4.5, margin=0.04),
    "normal": Sensitivity(score=3.5, margin=0.02),
    "high": Sensitivity(score=2.8, margin=0.01),
}
_EXPECTED_STEP_SCORE = 2.5  # Judgement: enough for a step that is looked for, such as a repair or a valve's other side.

# Judgement, all four: how well the opposite steps on the two sides of a boundary valve must agree.
_TRANSFER_TOLERANCE_SDS = 2  # Their sizes may differ by this many sd,
_TRANSFER_TOLERANCE_SHARE = 0.15  # plus this share of the step, for two sets of meters and two pressures,
_MAX_TRANSFER_MISMATCH = 0.5  # but never by more than this share.
_MAX_TRANSFER_LAG_HOURS = 2  # Where the districts are not known to touch, their starts must be this close too.

_MAX_DIP_HOURS = WEEK * HOURS  # Judgement: a shut-off, a works holiday or a stalled meter is over within a week.
_MAX_RECOVERY_RATIO = 1.2  # Judgement: a rise up to this many times the dip, and its own scatter, only undoes it.


def judge_night(
    night: int,
    windows: Mapping[str, Nights],
    districts: Mapping[str, District],
    changes: Mapping[str, list[Change]],
    sensitivity: Sensitivity,
    unchanged: Collection[str] = (),
) -> dict[str, Assessment | None]:
    """Bring each district's `changes` up to date, in place. A district with too little history has no assessment.

    The `unchanged` districts were judged on this night before, from the same window and changes and with no regard to
    a neighbour. They are left out, and their changes are left as they are, unless a neighbour now has a step.
    """
    assessments: dict[str, Assessment | None] = {}
    # An assessment is out of date once its district has a new step, so the district then leaves `undecided`.
    undecided: dict[str, Assessment] = {}
    steps: dict[str, Step] = {}

    def examine(names: Iterable[str]) -> None:
        for name in names:
            own = changes[name]
            own[:] = [change for change in own if change.matters_on(night)]
            assessments[name] = assessment = assess_night(night, windows[name], districts[name], own, sensitivity)
            if assessment and _is_undecided(assessment, windows[name], own):
                undecided[name] = assessment
                if step := _new_step(assessment, own):
                    steps[name] = step

    examine(name for name in windows if name not in unchanged)
    beside_steps = {other for name in steps for other in districts[name].beside}
    examine([name for name in windows if name in beside_steps and name not in assessments])

    for name, step in steps.items():
        if name in undecided and districts[name].beside:
            assessments[name] = replace(undecided[name], rests_on_neighbours=True)
            if neighbour := _neighbour_with_opposite_step(step, districts[name], undecided):
                assessments[neighbour] = replace(undecided[neighbour], rests_on_neighbours=True)
                _record_transfer(undecided.pop(name), step, neighbour, changes[name])
                _record_transfer(undecided.pop(neighbour), step, name, changes[neighbour])

    for name, assessment in undecided.items():
        if name in steps:
            _record_step(assessment, steps[name], windows[name], changes[name])
        elif not join_staircase(assessment, None, changes[name]):
            follow_growth(assessment, changes[name])
            close_faded(assessment, changes[name])

    for name, judged in assessments.items():
        if judged and judged.is_measured:
            note_meter_bias(judged, windows[name], changes[name])
        update_lost_volumes(night, changes[name])
    return assessments


def _is_undecided(assessment: Assessment, window: Nights, changes: list[Change]) -> bool:
    """Record what the night does to the known changes. False if that accounts for it, or if it was not measured."""
    carry_over_splices(assessment, changes)
    return assessment.is_measured and not (
        withdraw_draw(assessment, window, changes)
        or _record_end_of_draw(assessment, changes)
        or _record_repair(assessment, changes)
    )


def _earliest_row(assessment: Assessment, changes: Sequence[Change]) -> int:
    """A new step starts after the night in which the last one did, or in which the site changed."""
    steps = (change.start_hour - assessment.first_hour for change in changes if change.is_step)
    return max([0, *steps, *(splice.hour for splice in assessment.splices)]) // HOURS + 1


def _record_end_of_draw(assessment: Assessment, changes: list[Change]) -> bool:
    """Before it can pass for the repair of an open leak, or for a fall that the next burst would only undo."""
    if not any(change.is_running_draw for change in changes):
        return False
    fall = find_step(
        assessment.levels, assessment.trend, FALL, _EXPECTED_STEP_SCORE, _earliest_row(assessment, changes)
    )
    if fall is None or (draw := ended_draw(fall, changes)) is None:
        return False
    draw.cleared_night = assessment.night
    changes.append(_change("fall", assessment, fall))
    mark_as_draw(changes[-1], draw.kind, changes)
    return True


def _record_repair(assessment: Assessment, changes: list[Change]) -> bool:
    """Close the leaks that a fall accounts for. True if there were any."""
    open_leaks = sum(change.is_open for change in changes)
    if not open_leaks:
        return False
    row = _earliest_row(assessment, changes)
    fall = find_step(assessment.levels, assessment.trend, FALL, _EXPECTED_STEP_SCORE, row)
    if fall is None or not fall.round_the_clock:
        return False
    is_ambiguous = fall.nights == 1 and open_leaks > 1  # one night gives the size too poorly to choose among leaks
    if is_ambiguous or not close_repaired(assessment, fall, changes):
        return False
    changes.append(_change("repair", assessment, fall))
    return True


def _new_step(assessment: Assessment, changes: Sequence[Change]) -> Step | None:
    """A rise that growth does not explain, or else a fall. A fall is not urgent, so it waits for a second night."""
    levels, trend, row = assessment.levels, assessment.trend, _earliest_row(assessment, changes)
    rise = find_step(levels, trend, RISE, assessment.min_score, row, assessment.margin_m3_per_h)
    if rise and not is_growth(assessment, rise, changes):
        return rise
    fall = find_step(levels, trend, FALL, assessment.min_score, row, assessment.margin_m3_per_h)
    return fall if fall and fall.nights > 1 else None


def _neighbour_with_opposite_step(step: Step, district: District, assessments: Mapping[str, Assessment]) -> str | None:
    """The district that lost what this one gained, or the reverse, at the same time."""
    opposite = RISE if step.flow.size < 0 else FALL
    size = abs(step.flow.size)
    for name in district.beside:
        if (other := assessments.get(name)) is None:
            continue
        flow = other.trend.size(step_shape(step.hour, other.levels))
        tolerance = _TRANSFER_TOLERANCE_SDS * np.hypot(flow.sd, step.flow.sd) + _TRANSFER_TOLERANCE_SHARE * size
        sizes_differ = abs(flow.size + step.flow.size) > min(tolerance, _MAX_TRANSFER_MISMATCH * size)
        if opposite * flow.score < _EXPECTED_STEP_SCORE or sizes_differ:
            continue
        if name in district.neighbours:
            return name
        # A real burst must not be lost to a chance match, so a district not known to touch must show the step unaided.
        its_step = find_step(other.levels, other.trend, opposite, other.min_score, earliest_row=0)
        if its_step and abs(its_step.hour - step.hour) <= _MAX_TRANSFER_LAG_HOURS:
            return name
    return None


def _record_transfer(assessment: Assessment, step: Step, neighbour: str, changes: list[Change]) -> None:
    """Record one side of a boundary valve, with the size that this district's own levels give."""
    flow = assessment.trend.size(step_shape(step.hour, assessment.levels))
    for change in changes:
        change.before_m3_per_h += flow.size * change.is_open  # or the transfer would pass for growth or for fading
    start_hour, night = assessment.first_hour + step.hour, assessment.night
    changes.append(Change("boundary_valve", start_hour, night, flow.size, flow.sd, abs(flow.score), neighbour))


def _record_step(assessment: Assessment, step: Step, window: Nights, changes: list[Change]) -> None:
    """A step is a burst unless it shows in some hours only, is a fall, undoes a recent fall, is a draw or is growth."""
    change = _change("burst", assessment, step)
    recent = (other for other in changes if change.start_hour - other.start_hour < _MAX_DIP_HOURS)
    dip_m3_per_h = -sum(other.m3_per_h for other in recent if other.kind in ("fall", "recovery"))
    largest_recovery_m3_per_h = _MAX_RECOVERY_RATIO * dip_m3_per_h + _EXPECTED_STEP_SCORE * step.flow.sd
    if not step.round_the_clock:
        change.kind = "unmetered_use"
    elif step.flow.size < 0:
        change.kind = "fall"
    elif dip_m3_per_h > 0 and step.flow.size < largest_recovery_m3_per_h:
        change.kind = "recovery"
    elif kind := kind_of_draw(change, assessment, window, changes):
        mark_as_draw(change, kind, changes)
    elif join_staircase(assessment, step, changes):
        return
    else:
        open_leak(change, assessment)
    changes.append(change)
    follow_growth_beside(change, assessment, changes)


def _change(kind: Kind, assessment: Assessment, step: Step) -> Change:
    sd_m3_per_h = assessment.trend.widest_sd(step_shape(step.hour, assessment.levels))
    return Change(kind, assessment.first_hour + step.hour, assessment.night, step.flow.size, sd_m3_per_h, step.score)
