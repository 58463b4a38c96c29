"""Judges the site on each of some days, from the weeks up to that day, and stores what it suspects."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from datetime import date
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.alerts.places import DatedPlaces
from pipeline.daily.evidence import EvidenceReader
from pipeline.days import day_range, shift
from pipeline.diagnosis.candidates import Candidates
from pipeline.diagnosis.screenings import Screened, ScreeningKeys, from_json, stored_screenings, to_json
from pipeline.lake import Lake, LakeWriter
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.tables.diagnoses import SCREENINGS, VERDICTS
from twin.arrays import Floats
from twin.losses.diagnosis.boundaries import NIGHTS_AFTER, Transfer
from twin.losses.diagnosis.diagnose import Diagnosis, Screening, diagnose, screen
from twin.losses.diagnosis.meters import LargeMeters
from twin.losses.diagnosis.suspects import DistrictWeeks, Suspicion

_DECIMALS = 5  # so that the last bits of a sum never restate a day
_TROUGH_SHARE = 0.15  # Judgement: of the usual day's range. The hours within it of the lowest are the night's trough.

_Row = dict[str, Any]


def store_verdicts(
    site: Site, lake: LakeWriter, places: DatedPlaces | None, days: list[date], helpers: Sequence[Executor]
) -> None:
    """`days` are consecutive. Each of the `helpers` judges a share of them while this process judges another."""
    shares: list[tuple[list[_Row], list[_Row]]] = []
    candidates = Candidates(lake, days[0], days[-1])
    for first, last, then in site.stretches(days[0], days[-1]):
        if not then.settings.district:
            continue
        judge = _Judge(lake, then.settings, places.on(first)["neighbours"] if places else {}, candidates, first, last)
        stretch, count = day_range(first, last), 1 + len(helpers)
        own, *others = (stretch[n::count] for n in range(count))
        futures = [helper.submit(judge.rows, share) for helper, share in zip(helpers, others, strict=True) if share]
        shares += [judge.rows(own), *(future.result() for future in futures)]
    for n, table in enumerate((SCREENINGS, VERDICTS)):
        rows = sorted((row for share in shares for row in share[n]), key=lambda row: row["day"])
        lake.replace_days(table.name, days, pa.Table.from_pylist(rows, table.arrow_schema()))


class _Judge:
    """Holds what the days of one stretch are judged from, and no lake, so that another process can be given it."""

    def __init__(
        self,
        lake: Lake,
        settings: Settings,
        neighbours: Mapping[str, list[str]],
        candidates: Candidates,
        first: date,
        last: date,
    ) -> None:
        self._names, self._candidates = sorted(settings.district), candidates
        self._reader = EvidenceReader(lake, settings, self._names, first, last)
        self._beside = {
            name: [other for other in neighbours.get(name, ()) if _lie_apart(settings, name, other)]
            for name in self._names
        }
        self._keys, self._stored = ScreeningKeys(lake, settings, first, last), stored_screenings(lake, first, last)

    def rows(self, days: Sequence[date]) -> tuple[list[_Row], list[_Row]]:
        """Of `screenings` and of `verdicts`."""
        screened: list[_Row] = []
        verdicts: list[_Row] = []
        for day in days:
            meters, weeks_of = self._candidates.on(day), cache(partial(self._weeks, day))
            screenings: dict[str, Screening] = {}
            for name in self._names:
                kept, screening = self._screened(name, day, weeks_of, meters.of(name))
                screened.append({"district": name, "day": day, **kept._asdict()})
                screenings |= {name: screening} if screening else {}
            verdicts += _day_rows(diagnose(screenings, weeks_of, meters), weeks_of, self._names, day)
        return screened, verdicts

    def _screened(
        self, name: str, day: date, weeks_of: Callable[[str], DistrictWeeks], meters: LargeMeters
    ) -> tuple[Screened, Screening | None]:
        """Every test assumes a continuous supply, so a district that was shut off has no screening."""
        today = self._reader.evidence(name, day)
        inputs = self._keys.of(name, day, today, self._beside[name], meters)
        if (kept := self._stored.get((name, day))) and kept.inputs == inputs:
            return kept, from_json(kept.screening)
        screening = screen(weeks_of(name), meters) if today.bulk and not today.is_intermittent else None
        return Screened(inputs, to_json(screening)), screening

    def _weeks(self, day: date, name: str) -> DistrictWeeks:
        reader = self._reader
        is_zone = bool(reader.settings.districts_within[name])
        return DistrictWeeks(name, reader.evidence(name, day), reader.window(name, day), self._beside[name], is_zone)


def _lie_apart(settings: Settings, name: str, other: str) -> bool:
    within = settings.districts_within
    return other in within and other not in within[name] and name not in within[other]


def _day_rows(
    found: Diagnosis, weeks_of: Callable[[str], DistrictWeeks], names: Sequence[str], day: date
) -> list[_Row]:
    return [
        *(_suspicion_row(one, weeks_of, day) for one in found.suspicions),
        *(row for one in found.transfers for row in _transfer_rows(one, day)),
        *({"district": name, "day": day} for name in sorted(set(names).difference(found.judged))),
    ]


def _suspicion_row(found: Suspicion, weeks_of: Callable[[str], DistrictWeeks], day: date) -> _Row:
    return {
        "district": found.district,
        "day": day,
        "kind": found.kind,
        "subject": found.subject,
        "size": round(found.size, _DECIMALS),
        "size_limit95": round(found.size_limit95, _DECIMALS),
        "first_day": shift(day, -found.first_days_ago),
        "last_day": shift(day, -found.last_days_ago),
        "likeliest": bool(found.is_likeliest),
        "rivals": json.dumps(sorted(found.rivals)),
        "score": round(found.score, 2),
        "is_step": False,
        "reads_off_h": _reads_off_h(weeks_of(found.district)) if found.kind == "clock_offset" else None,
        "seen_m3_per_h": found.seen_m3_per_h.round(_DECIMALS),
        "expected_m3_per_h": found.expected_m3_per_h.round(_DECIMALS),
    }


def _transfer_rows(found: Transfer, day: date) -> Iterator[_Row]:
    for district, neighbour, sign in ((found.source, found.receiver, 1), (found.receiver, found.source, -1)):
        yield {
            "district": district,
            "day": day,
            "kind": "open_boundary",
            "subject": neighbour,
            "size": round(sign * found.m3_per_h, _DECIMALS),
            "size_limit95": round(found.limit95_m3_per_h, _DECIMALS),
            "first_day": shift(day, 1 - NIGHTS_AFTER),
            "last_day": day,
            "likeliest": True,
            "rivals": "[]",
            "score": round(found.score, 2),
            "is_step": True,
            "seen_m3_per_h": [],
            "expected_m3_per_h": [],
        }


def _reads_off_h(district: DistrictWeeks) -> float:
    """The two clocks differ. The one by which customers sleep at the night hour is likelier to be right."""
    window, night_hour = district.window, district.today.settings.night_hour
    counted = window.supply_is_measured & window.has_reads
    reads_h, supply_h = (
        _trough_from_h(window.usual_day(hourly, counted), night_hour)
        for hourly in (window.reads.metered_m3_per_h, window.supplied_m3_per_h)
    )
    return round(reads_h - supply_h, 2)


def _trough_from_h(usual_m3_per_h: Floats, night_hour: int) -> float:
    """How far the centre of the day's trough is from the night hour, around the clock."""
    depth = np.maximum(usual_m3_per_h.min() + _TROUGH_SHARE * np.ptp(usual_m3_per_h) - usual_m3_per_h, 0)
    centre = depth @ np.exp(2j * np.pi * (np.arange(24) - night_hour) / 24)
    return float(abs(np.angle(centre)) * 24 / (2 * np.pi))
