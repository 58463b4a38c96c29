"""Lays the episodes on their districts' days, where they enter each day's fingerprint and widen its bounds."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from functools import cache

import pyarrow as pa

from pipeline.days import day_range
from pipeline.diagnosis.candidates import MeterHours
from pipeline.diagnosis.episodes import Episode, Verdict
from pipeline.lake import LakeWriter
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.tables.diagnoses import DOUBTS

# Each of these would account for a district's whole lasting residual, so two of them are alternatives.
_OF_THE_RESIDUAL = ("bulk_meter_bias", "under_registration", "open_boundary", "unexplained")


def store_doubts(site: Site, lake: LakeWriter, episodes: Sequence[Episode]) -> None:
    by_day: dict[date, dict[str, list[Verdict]]] = defaultdict(lambda: defaultdict(list))
    for episode in episodes:
        for day in day_range(episode.first_day, episode.last_day):
            by_day[day][episode.district].append(episode.verdict_for(day)._replace(first_day=episode.first_day))
    misplaced = sorted({subject for kind, subject in (one.cause for one in episodes) if kind == "misplaced_meter"})
    hours = MeterHours(lake, misplaced, min(by_day), max(by_day)) if misplaced else None
    rows, as_json = [], cache(json.dumps)
    for day, districts in by_day.items():
        own = [one for verdicts in districts.values() for one in _as_readings(verdicts, day)]
        for one in (*own, *_of_zones(site.settings.on(day), own)):
            is_meter = one.kind == "misplaced_meter"
            meter_m3_per_h = hours.window_m3_per_h([one.subject], day)[0] if hours and is_meter else None
            rows.append(one._asdict() | {"day": day, "rivals": as_json(one.rivals), "meter_m3_per_h": meter_m3_per_h})
    lake.replace_days("doubts", [*by_day, *lake.days("doubts")], pa.Table.from_pylist(rows, DOUBTS.arrow_schema()))


def _as_readings(verdicts: Sequence[Verdict], day: date) -> Iterator[Verdict]:
    """Verdicts of different days may explain one residual twice. The nearest day's leads, and the rest rival it."""
    lasting = [one for one in verdicts if one.kind in _OF_THE_RESIDUAL and not one.is_step]
    nearest = min((one.day for one in lasting), key=lambda judged: (judged > day, abs(judged - day)), default=None)
    leading = [(one.kind, one.subject) for one in lasting if one.day == nearest]
    for one in verdicts:
        if one in lasting and one.day != nearest:
            yield one._replace(likeliest=False, rivals=tuple(sorted({*one.rivals, *leading})))
        else:
            yield one


def _of_zones(settings: Settings, verdicts: Sequence[Verdict]) -> Iterator[Verdict]:
    """A zone shares a misplaced meter or an open boundary of a district within it, unless it holds both sides.

    Its bulk meters and its reads are judged as its own.
    """
    for zone, within in settings.districts_within.items():
        if not within:
            continue
        inside = [one for one in verdicts if one.district in within]
        own = {(one.kind, one.subject) for one in verdicts if one.district == zone}
        for one in inside:
            if one.kind == "misplaced_meter":
                crosses = sum((other.kind, other.subject) == (one.kind, one.subject) for other in inside) == 1
            else:
                crosses = one.kind == "open_boundary" and one.subject not in within
            if crosses and (one.kind, one.subject) not in own:
                yield one._replace(district=zone)
