"""Runs the leak detectors over the lake's nights, and reports the leaks that they find."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from datetime import date, datetime, time, timedelta
from typing import cast
from zoneinfo import ZoneInfo

import pyarrow as pa

from pipeline.alerts.evidence import fact
from pipeline.alerts.finding import Finding
from pipeline.alerts.nights import load_nights
from pipeline.alerts.places import DatedPlaces
from pipeline.alerts.site_changes import watched_within
from pipeline.alerts.watch_rows import WatchRow, name_causes, watch_row
from pipeline.console import progress
from pipeline.days import batches, day_number, day_range, numbered_day
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.site.folder import Site, Stretch
from schemas.tables.alerts import LEAK_WATCH, WATCH_STATES
from twin.detection.assessment import District
from twin.detection.changes import Change
from twin.detection.leaks import close_unwatched
from twin.detection.nights import HOURS, WINDOW_NIGHTS, Nights, end_hour
from twin.detection.watch import SENSITIVITIES, judge_night
from twin.losses.night_flow import night_use_allowance_m3_per_h


def watch_leaks(
    site: Site, lake: LakeWriter, places: DatedPlaces, first: date, since: date, *, is_anew: bool
) -> dict[tuple[str, int], Finding]:
    """Judge the nights from `first` on. With `is_anew`, no earlier judgement of them is trusted.

    Gives every leak that was not cleared before the earlier day `since`, by its district and the night that raised it.
    """
    days = lake.days("district_hours")
    for table in (LEAK_WATCH, WATCH_STATES):
        lake.replace_days(table.name, set(lake.days(table.name)).difference(days), None)
    watch, earlier = _Watch(site, lake, places, is_anew), [day for day in days if day < first]
    if recalled := earlier[max(bisect_left(earlier, since) - 1, 0) :]:
        watch.recall(recalled)
    todo = [day for day in days if day >= first]
    with progress("Watching night flow", len(todo)) as advance:
        for batch in batches(todo, 0, {}):
            watch.judge(batch)
            advance(len(batch))
    zone = ZoneInfo(lake.timezone)
    return {
        (name, night): _finding(name, leak, site.on(numbered_day(night)).settings.district[name].night_hour, zone)
        for (name, night), leak in watch.leaks.items()
        if leak.is_leak  # still: a burst may since have proved to be a customer's draw
    }


class _Watch:
    """Carries the districts' changes from night to night.

    A row of `leak_watch` that follows from its district's own window and changes has a fingerprint of them. While that
    holds, the row and the changes after it are taken from the lake, so late data cost only the districts they concern.
    """

    def __init__(self, site: Site, lake: LakeWriter, places: DatedPlaces, is_anew: bool) -> None:
        self._site, self._lake, self._places, self._is_anew = site, lake, places, is_anew
        self._changes: dict[str, list[Change]] = defaultdict(list)
        # By district and the night that raised them. The detectors update a leak in place, so one that is noted while
        # open ends with its final figures.
        self.leaks: dict[tuple[str, int], Change] = {}

    def recall(self, days: Sequence[date]) -> None:
        """Go through nights that need no judging."""
        stored = _stored_states(self._lake, days[0], days[-1])
        for day in days:
            self._close_all_but(stored[day].keys(), day)
            self._take(stored[day])
            self._note_open_leaks()

    def judge(self, days: Sequence[date]) -> None:
        """`days` are consecutive."""
        rows: list[WatchRow] = []
        states: list[dict[str, object]] = []
        for stretch in self._site.stretches(days[0], days[-1]):
            judged: list[WatchRow] = []
            for day, of_night in self._nights(stretch):
                judged += of_night
                self._note_open_leaks()
                states += [
                    {"district": name, "day": day, "changes": _as_json(own)}
                    for name, own in self._changes.items()
                    if own
                ]
            name_causes(stretch.site.settings, self._lake, judged)
            for row in judged:
                if "explanation" in row:  # planned work, which is no part of the fingerprint
                    row.pop("inputs", None)
            rows += judged
        for table, made in ((LEAK_WATCH, rows), (WATCH_STATES, states)):
            self._lake.replace_days(table.name, days, pa.Table.from_pylist(made, table.arrow_schema()))

    def _nights(self, stretch: Stretch) -> Iterator[tuple[date, list[WatchRow]]]:
        """Each night's rows, with the changes brought up to that night."""
        lake, changes, first, last = self._lake, self._changes, stretch.first, stretch.last
        nights = load_nights(self._site, lake, self._places, first, last)
        self._close_all_but(nights.keys(), first)
        sensitivity = SENSITIVITIES[stretch.site.settings.alerts.sensitivity]
        old_rows = {} if self._is_anew else _fingerprinted_rows(lake, first, last)
        old_states = _stored_states(lake, first, last)
        for n, (day, districts) in enumerate(watched_districts(self._site, lake, self._places, first, last)):
            windows = {name: own.window(WINDOW_NIGHTS - 1 + n) for name, own in nights.items()}
            keys = {
                name: digest(sensitivity, districts[name], _as_json(changes[name]), *_contents(window))
                for name, window in windows.items()
            }
            rows = {name: row for name, key in keys.items() if (row := old_rows.get((name, day, key)))}
            assessments = judge_night(day_number(day), windows, districts, changes, sensitivity, rows.keys())
            self._take({name: old_states[day].get(name, "[]") for name in rows if name not in assessments})
            for name, assessment in assessments.items():
                rows[name] = watch_row(name, day, assessment, windows[name], changes[name])
                # An explanation may name a meter or a sensor, from data beyond the window.
                if "explanation" not in rows[name] and not (assessment and assessment.rests_on_neighbours):
                    rows[name]["inputs"] = keys[name]
            yield day, [rows[name] for name in nights]

    def _take(self, states: Mapping[str, str]) -> None:
        """Put these districts' changes as the lake has them after the next night."""
        for name, text in states.items():
            before, self._changes[name] = self._changes[name], [Change(**fields) for fields in json.loads(text)]
            # Of two changes from one night, the leak stands.
            after = {one.found_night: one for one in sorted(self._changes[name], key=lambda one: one.is_leak)}
            for leak in (one for one in before if self.leaks.get((name, one.found_night)) is one):
                if leak.found_night in after:
                    self.leaks[name, leak.found_night] = after[leak.found_night]
                elif leak.is_open:  # it proved to be a part of another leak's growth
                    del self.leaks[name, leak.found_night]

    def _close_all_but(self, watched: Set[str], day: date) -> None:
        for name in self._changes.keys() - watched:
            close_unwatched(day_number(day), self._changes.pop(name))

    def _note_open_leaks(self) -> None:
        self.leaks |= {
            (name, one.found_night): one for name, own in self._changes.items() for one in own if one.is_open
        }


def watched_districts(
    site: Site, lake: Lake, places: DatedPlaces, first: date, last: date
) -> Iterator[tuple[date, dict[str, District]]]:
    """On each of these days of one stretch, what the detectors need to know of each district with an inflow meter."""
    settings, touching = site.on(first).settings, places.on(first)
    within = {name: watched_within(settings, name) for name, district in settings.district.items() if district.inflows}
    sql = f"SELECT district, day, households, businesses FROM {lake.table('district_days', first, last)}"
    counts = {(name, day): (households, businesses or 0) for name, day, households, businesses in lake.rows(sql)}

    def night_use_m3_per_h(name: str, day: date) -> float:
        district, (households, businesses) = settings.district[name], counts.get((name, day), (None, 0))
        if district.night_use_m3_per_h is not None:
            return district.night_use_m3_per_h
        return night_use_allowance_m3_per_h(households, district.population, businesses) or 0.0

    def watched(name: str, day: date) -> District:
        return District(
            settings.district[name].leak_exponent,
            max(night_use_m3_per_h(name, day) - sum(night_use_m3_per_h(inner, day) for inner in within[name]), 0.0),
            touching["neighbours"][name],
            touching["possible_neighbours"][name],
        )

    return ((day, {name: watched(name, day) for name in within}) for day in day_range(first, last))


def _contents(window: Nights) -> Iterator[bytes | str]:
    """All that is in a window, for its fingerprint."""
    for name, values in vars(window).items():
        if values is not None:
            yield from (name, values.tobytes())


def _fingerprinted_rows(lake: Lake, first: date, last: date) -> dict[tuple[str, date, str], WatchRow]:
    """By district, day and fingerprint."""
    sql = f"""SELECT * EXCLUDE (explanation, explained_by, explained_m3_per_h)
        FROM {lake.table(LEAK_WATCH.name, first, last)} WHERE inputs NOT NULL"""
    return {(row["district"], row["day"], row["inputs"]): cast("WatchRow", row) for row in lake.records(sql)}


def _stored_states(lake: Lake, first: date, last: date) -> dict[date, dict[str, str]]:
    """By day and district, the changes as JSON."""
    states: dict[date, dict[str, str]] = defaultdict(dict)
    for name, day, text in lake.rows(
        f"SELECT district, day, changes FROM {lake.table(WATCH_STATES.name, first, last)}"
    ):
        states[day][name] = text
    return states


def _as_json(changes: Sequence[Change]) -> str:
    return json.dumps(list(map(vars, changes)))


def _finding(name: str, leak: Change, night_hour: int, zone: ZoneInfo) -> Finding:
    """The leak with dates, its evidence, and its flows as means over a day."""

    def moment(hour: int) -> tuple[date, int]:
        """The day and clock hour of one of the detectors' hours."""
        day, clock = divmod(hour + end_hour(night_hour) - HOURS, HOURS)
        return numbered_day(day), clock

    started_on, clock = moment(leak.start_hour)
    m3_per_h, limit95, growth = (
        leak.day_ratio * flow for flow in (leak.m3_per_h, leak.limit95_m3_per_h, leak.growth_m3_per_h_per_day)
    )
    figures = {
        "flow": fact("supply_less_metered" if leak.metered else "supply"),
        "score": fact("score_after_pressure" if leak.pressure_m else "score", score=leak.score),
    }
    if leak.kind == "burst":
        evidence = fact("stepped_up", size=m3_per_h, limit=limit95, day=started_on, hour=clock, **figures)
    else:
        evidence = fact("has_grown", size=m3_per_h, limit=limit95, day=started_on, growth=growth, **figures)
    if leak.kind == "burst" and leak.bias_share:
        evidence += fact("follows_flow", share=leak.bias_share)
    if leak.unconfirmed:
        evidence += fact("reads_due")
    if leak.end_hour is not None:
        evidence += fact("ended", day=moment(leak.end_hour)[0])
    elif leak.cleared_night is not None:
        evidence += fact("unwatched", district=name, day=numbered_day(leak.cleared_night))
    return Finding(
        district=name,
        kind=leak.kind,
        subject=name,
        started_on=started_on,
        raised_on=numbered_day(leak.found_night),
        cleared_on=None if leak.cleared_night is None else numbered_day(leak.cleared_night),
        evidence=evidence,
        excess_m3_per_h=m3_per_h,
        excess_limit95_m3_per_h=limit95,
        growth_m3_per_h_per_day=growth or None,
        lost_m3=leak.lost_m3,
        raised_at=datetime.combine(numbered_day(leak.found_night), time(), zone)
        + timedelta(hours=end_hour(night_hour)),
    )
