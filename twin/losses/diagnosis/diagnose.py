"""One day's diagnosis of a whole site, from its districts' trailing windows.

It has two steps. `screen` does all that needs only one district's window, which is most of the work, and its result
holds for as long as that window does. `diagnose` then weighs the districts together.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from twin.losses.diagnosis.boundaries import Step, Transfer, night_step, transfers
from twin.losses.diagnosis.clocks import clock_offset
from twin.losses.diagnosis.meters import LargeMeters, MeterSearch, OwnFit, own_fit
from twin.losses.diagnosis.suspects import DistrictWeeks, Suspicion, corrected
from twin.losses.diagnosis.volumes import DayResiduals, day_residuals, lasting_causes
from twin.losses.weeks.threads import one_thread


@dataclass(frozen=True)
class Screening:
    """What a district's window shows by itself, once a wrong clock is taken out."""

    has_wrong_clock: bool
    is_searched: bool  # for misplaced meters
    own_fit: OwnFit | None
    residuals: DayResiduals | None
    step: Step | None


@dataclass(frozen=True)
class Diagnosis:
    suspicions: list[Suspicion]
    transfers: list[Transfer]
    judged: list[str]  # the districts with enough supply and reads for a lasting fault to show


def screen(district: DistrictWeeks, own_meters: LargeMeters) -> Screening:
    """The district must have a bulk sensor."""
    with one_thread():
        if clock := clock_offset(district):
            district = _without([clock], district, own_meters)
        # With a wrong clock the large meters would match nothing, and a zone holds its districts' meters too.
        is_searched = not clock and not district.is_zone
        fit = own_fit(district, own_meters) if is_searched else None
        return Screening(bool(clock), is_searched, fit, day_residuals(district), night_step(district))


def diagnose(
    screenings: Mapping[str, Screening], weeks_of: Callable[[str], DistrictWeeks], meters: LargeMeters
) -> Diagnosis:
    """The sharpest tests come first, and their faults are taken out, so that none is named again as another kind.

    `screenings` is by district. A district's window is asked for only if something is suspected there.
    """
    with one_thread():
        return _diagnose(screenings, weeks_of, meters)


def _diagnose(
    screenings: Mapping[str, Screening], weeks_of: Callable[[str], DistrictWeeks], meters: LargeMeters
) -> Diagnosis:
    clocks = [
        found for name, one in screenings.items() if one.has_wrong_clock and (found := clock_offset(weeks_of(name)))
    ]

    def changed_by(faults: Sequence[Suspicion]) -> dict[str, DistrictWeeks]:
        """The districts that these faults concern, as they would be without them and with their clocks right."""
        by_district: dict[str, list[Suspicion]] = defaultdict(list)
        for fault in (*clocks, *faults):
            by_district[fault.district].append(fault)
        names = {fault.district for fault in faults}
        return {name: _without(by_district[name], weeks_of(name), meters) for name in names}

    def residuals_without(faults: Sequence[Suspicion]) -> list[DayResiduals]:
        changed = changed_by(faults)
        found = (day_residuals(changed[name]) if name in changed else one.residuals for name, one in screenings.items())
        return [one for one in found if one]

    search = MeterSearch({name: one.own_fit for name, one in screenings.items() if one.is_searched}, weeks_of, meters)
    misplaced = search.misplaced()
    residuals = residuals_without(misplaced)
    lasting = lasting_causes(residuals)
    if troubled := {found.district for found in lasting}:
        # The search ignores how much water is missing. A meter that also accounts for just that needs less evidence.
        likely = search.misplaced(troubled)
        if {found.subject for found in likely} - {found.subject for found in misplaced}:
            left = lasting_causes(residuals_without(likely))
            if {found.district for found in left}.isdisjoint(found.district for found in likely):
                misplaced, lasting = likely, left
    changed = changed_by(misplaced + lasting)
    found_steps = {name: night_step(changed[name]) if name in changed else one.step for name, one in screenings.items()}
    steps = {name: step for name, step in found_steps.items() if step}
    moved = transfers(steps, {name: weeks_of(name).neighbours for name in steps})
    return Diagnosis(clocks + misplaced + lasting, moved, [one.name for one in residuals])


def _without(faults: Sequence[Suspicion], district: DistrictWeeks, meters: LargeMeters) -> DistrictWeeks:
    """The district as it would be if the likeliest of these suspicions of it were right."""
    window = district.window
    for fault in (fault for fault in faults if fault.is_likeliest):
        series = meters.series(fault.subject, len(window.day)) if fault.kind == "misplaced_meter" else None
        window = corrected(window, fault, series)
    return replace(district, window=window)
