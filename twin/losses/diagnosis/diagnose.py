"""One day's diagnosis of a whole site, from its districts' trailing windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from twin.losses.diagnosis.boundaries import Transfer, transfers
from twin.losses.diagnosis.clocks import clock_offset
from twin.losses.diagnosis.meters import LargeMeters, misplaced_meters
from twin.losses.diagnosis.suspects import DistrictWeeks, Suspicion, corrected
from twin.losses.diagnosis.volumes import day_residuals, lasting_causes


@dataclass(frozen=True)
class Diagnosis:
    suspicions: list[Suspicion]
    transfers: list[Transfer]


def diagnose(districts: Sequence[DistrictWeeks], meters: LargeMeters) -> Diagnosis:
    """The sharpest tests come first, and their faults are taken out, so that none is named again as another kind."""
    by_name = {one.name: one for one in districts}
    suspicions = [found for one in districts if (found := clock_offset(one))]
    for found in suspicions:
        _correct(by_name, found, meters)

    # With a wrong clock the large meters would match nothing, and a zone holds its districts' meters too.
    mistimed = {found.district for found in suspicions}
    for found in misplaced_meters([one for one in districts if one.name not in mistimed and not one.is_zone], meters):
        _correct(by_name, found, meters)
        suspicions.append(found)

    lasting = lasting_causes([residuals for one in by_name.values() if (residuals := day_residuals(one))])
    for found in lasting:
        _correct(by_name, found, meters)
    return Diagnosis(suspicions + lasting, transfers(list(by_name.values())))


def _correct(by_name: dict[str, DistrictWeeks], suspicion: Suspicion, meters: LargeMeters) -> None:
    if not suspicion.is_likeliest:
        return
    district, series = by_name[suspicion.district], None
    if suspicion.kind == "misplaced_meter":
        series = meters.series(suspicion.subject, len(district.window.day))
    by_name[district.name] = replace(district, window=corrected(district.window, suspicion, series))
