"""Judges the site on each of some days, from the weeks up to that day, and stores what it suspects."""

import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.alerts.places import DatedPlaces
from pipeline.daily.evidence import EvidenceReader
from pipeline.days import day_range, shift
from pipeline.diagnosis.candidates import Candidates
from pipeline.lake import LakeWriter
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.tables.diagnoses import VERDICTS
from twin.arrays import Floats
from twin.losses.diagnosis.boundaries import NIGHTS_AFTER, Transfer
from twin.losses.diagnosis.diagnose import Diagnosis, diagnose
from twin.losses.diagnosis.suspects import DistrictWeeks, Suspicion

_DECIMALS = 5  # so that the last bits of a sum never restate a day
_TROUGH_SHARE = 0.15  # Judgement: of the usual day's range. The hours within it of the lowest are the night's trough.

_Row = dict[str, Any]


def store_verdicts(
    site: Site, lake: LakeWriter, places: DatedPlaces | None, days: list[date], helpers: Sequence[Executor]
) -> None:
    """`days` are consecutive. Each of the `helpers` judges one day while this process judges another."""
    rows: list[_Row] = []
    candidates = Candidates(lake, days[0], days[-1])
    for first, last, then in site.stretches(days[0], days[-1]):
        if not (names := sorted(then.settings.district)):
            continue
        reader = EvidenceReader(lake, then.settings, names, first, last)
        neighbours = places.on(first)["neighbours"] if places else {}
        stretch, at_once = day_range(first, last), 1 + len(helpers)
        for start in range(0, len(stretch), at_once):
            own, *others = stretch[start : start + at_once]
            districts = {day: list(_districts(reader, names, neighbours, day)) for day in (own, *others)}
            futures = {
                day: helper.submit(diagnose, districts[day], candidates.on(day))
                for day, helper in zip(others, helpers, strict=False)
            }
            rows += _day_rows(diagnose(districts[own], candidates.on(own)), districts[own], names, own)
            for day, future in futures.items():
                rows += _day_rows(future.result(), districts[day], names, day)
    lake.replace_days("verdicts", days, pa.Table.from_pylist(rows, VERDICTS.arrow_schema()))


def _districts(
    reader: EvidenceReader, names: Sequence[str], neighbours: Mapping[str, list[str]], day: date
) -> Iterator[DistrictWeeks]:
    """Every test assumes a continuous supply, so a district that was shut off is left out."""
    settings = reader.settings
    for name in names:
        today = reader.evidence(name, day)
        if today.bulk and not today.is_intermittent:
            beside = [other for other in neighbours.get(name, ()) if _lie_apart(settings, name, other)]
            yield DistrictWeeks(name, today, reader.window(name, day), beside, bool(settings.districts_within[name]))


def _lie_apart(settings: Settings, name: str, other: str) -> bool:
    within = settings.districts_within
    return other in within and other not in within[name] and name not in within[other]


def _day_rows(found: Diagnosis, districts: Sequence[DistrictWeeks], names: Sequence[str], day: date) -> list[_Row]:
    by_name = {one.name: one for one in districts}
    return [
        *(_suspicion_row(one, by_name[one.district], day) for one in found.suspicions),
        *(row for one in found.transfers for row in _transfer_rows(one, day)),
        *({"district": name, "day": day} for name in sorted(set(names).difference(found.judged))),
    ]


def _suspicion_row(found: Suspicion, district: DistrictWeeks, day: date) -> _Row:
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
        "reads_off_h": _reads_off_h(district) if found.kind == "clock_offset" else None,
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
