"""One day's diagnosis of a whole site, from its districts' trailing windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from twin.losses.diagnosis.boundaries import Transfer, transfers
from twin.losses.diagnosis.clocks import clock_offset
from twin.losses.diagnosis.meters import LargeMeters, MeterSearch
from twin.losses.diagnosis.suspects import DistrictWeeks, Suspicion, corrected
from twin.losses.diagnosis.volumes import DayResiduals, day_residuals, lasting_causes
from twin.losses.weeks.threads import one_thread


@dataclass(frozen=True)
class Diagnosis:
    suspicions: list[Suspicion]
    transfers: list[Transfer]
    judged: list[str]  # the districts with enough supply and reads for a lasting fault to show


def diagnose(districts: Sequence[DistrictWeeks], meters: LargeMeters) -> Diagnosis:
    """The sharpest tests come first, and their faults are taken out, so that none is named again as another kind."""
    with one_thread():
        return _diagnose([one for one in districts if one.window.bulk], meters)


def _diagnose(districts: Sequence[DistrictWeeks], meters: LargeMeters) -> Diagnosis:
    clocks = [found for one in districts if (found := clock_offset(one))]
    districts = _without(clocks, districts, meters)

    # With a wrong clock the large meters would match nothing, and a zone holds its districts' meters too.
    searched = [one for one in districts if not one.is_zone and all(one.name != found.district for found in clocks)]
    search = MeterSearch(searched, meters)
    misplaced = search.misplaced()
    residuals = _residuals(_without(misplaced, districts, meters))
    lasting = lasting_causes(residuals)
    if troubled := {found.district for found in lasting}:
        # The search ignores how much water is missing. A meter that also accounts for just that needs less evidence.
        likely = search.misplaced(troubled)
        if {found.subject for found in likely} - {found.subject for found in misplaced}:
            left = lasting_causes(_residuals(_without(likely, districts, meters)))
            if {found.district for found in left}.isdisjoint(found.district for found in likely):
                misplaced, lasting = likely, left
    districts = _without(misplaced + lasting, districts, meters)
    return Diagnosis(clocks + misplaced + lasting, transfers(districts), [one.district.name for one in residuals])


def _residuals(districts: Sequence[DistrictWeeks]) -> list[DayResiduals]:
    return [residuals for one in districts if (residuals := day_residuals(one))]


def _without(
    faults: Sequence[Suspicion], districts: Sequence[DistrictWeeks], meters: LargeMeters
) -> list[DistrictWeeks]:
    """The districts as they would be if the likeliest of these suspicions were right."""
    windows = {one.name: one.window for one in districts}
    for fault in (fault for fault in faults if fault.is_likeliest):
        window = windows[fault.district]
        series = meters.series(fault.subject, len(window.day)) if fault.kind == "misplaced_meter" else None
        windows[fault.district] = corrected(window, fault, series)
    return [replace(one, window=windows[one.name]) for one in districts]
