"""Joins the daily verdicts into episodes: each is one fault in one district, from its first day to its last."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from itertools import groupby
from statistics import median
from typing import NamedTuple

from pipeline.daily.doubts import stored_rivals
from pipeline.daily.facts import groups_on
from pipeline.daily.sensors import numbered
from pipeline.days import shift
from pipeline.lake import Lake
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from twin.losses.diagnosis.boundaries import NIGHTS_AFTER
from twin.losses.diagnosis.suspects import TESTED_DAYS, Kind

# Judgement: a burst or a week of irrigation hides a fault's mark for a while, so it stands through this many judged
# days without it.
LAPSE_DAYS = 10
_FEWEST_VERDICTS = 3  # Judgement: a fault that shows in fewer days' windows may be chance, or a day that was unfinished
_UNDONE_SHARE = 0.5  # Judgement: a step back that leaves less than this share of a boundary's flow has shut it
_RECENT_VERDICTS = 14  # an episode is described by these, and a meter that drifts is followed in such steps

Cause = tuple[Kind, str]  # with its subject


class Verdict(NamedTuple):
    """A row of `verdicts`. Only an episode's last has its plot."""

    district: str
    day: date
    kind: Kind
    subject: str
    size: float
    size_limit95: float
    first_day: date
    last_day: date
    score: float = 0
    likeliest: bool = True
    is_step: bool = False
    reads_off_h: float | None = None
    rivals: tuple[Cause, ...] = ()
    seen_m3_per_h: Sequence[float] = ()
    expected_m3_per_h: Sequence[float] = ()


@dataclass(frozen=True)
class Episode:
    verdicts: Sequence[Verdict]  # in order of their days
    last_day: date
    is_standing: bool

    @property
    def district(self) -> str:
        return self.verdicts[0].district

    @property
    def cause(self) -> Cause:
        return self.verdicts[0].kind, self.verdicts[0].subject

    @property
    def first_day(self) -> date:
        """As the first verdict dates it, which has the most days before the fault in its window."""
        return self.verdicts[0].first_day

    @property
    def is_step(self) -> bool:
        return self.verdicts[0].is_step

    @property
    def recent(self) -> Sequence[Verdict]:
        """A step stands for the whole flow from then on, so only the last counts."""
        return self.verdicts[-1 if self.is_step else -_RECENT_VERDICTS :]

    @cached_property
    def size(self) -> float:
        """As it last stood."""
        if self.cause[0] in ("bulk_meter_bias", "under_registration"):
            return list(self.sizes().values())[-1]
        return median(one.size for one in self.recent)

    def sizes(self) -> dict[date, float]:
        """From each day on. A new size begins only where the fault has drifted beyond its confidence limit."""
        first_day = self.first_day
        runs = {first_day: sorted(one.size for one in self.verdicts[:_RECENT_VERDICTS])}  # kept sorted, for its median
        for start in range(_RECENT_VERDICTS, len(self.verdicts), _RECENT_VERDICTS):
            piece = self.verdicts[start : start + _RECENT_VERDICTS]
            drift = median(one.size for one in piece) - median(runs[first_day])
            begins = shift(piece[0].day, -TESTED_DAYS // 2)  # a verdict's size is that of the middle of its days
            is_clear = len(piece) >= _FEWEST_VERDICTS and abs(drift) > median(one.size_limit95 for one in piece)
            if is_clear and begins <= self.last_day:
                first_day = begins
            runs[first_day] = sorted([*runs.get(first_day, ()), *(one.size for one in piece)])
        return {day: median(run) for day, run in runs.items()}

    def verdict_for(self, day: date) -> Verdict:
        """The latest up to that day, or else the first. A new day therefore changes nothing for earlier ones."""
        count = bisect_right(self.verdicts, day, key=lambda one: one.first_day if one.is_step else one.day)
        return self.verdicts[max(count - 1, 0)]

    def overlaps(self, other: "Episode") -> bool:
        return self.first_day <= other.last_day and other.first_day <= self.last_day


@dataclass(frozen=True)
class Calendar:
    """One district's days."""

    judged: Sequence[date]  # on which a fault would have shown
    last_day: date
    new_boundaries: Sequence[date] = ()  # on which the settings give it other bulk meters or nodes


def read_episodes(site: Site, lake: Lake) -> list[Episode]:
    table = lake.table("verdicts")
    # A run that ends early leaves later verdicts as they were, and the settings may have dropped what they name.
    tags = numbered(list(site.settings.sensor), "tag")
    rows = lake.rows(f"""
        SELECT rivals, district, day, kind, subject, size, size_limit95, first_day, last_day, score, likeliest,
            is_step, reads_off_h
        FROM {table} SEMI JOIN {lake.table("district_days")} USING (district, day)
        WHERE kind <> 'bulk_meter_bias' OR subject IN (SELECT tag FROM {tags})""")
    rivals_of = cache(stored_rivals)  # a standing fault has the same ones day after day
    verdicts = [Verdict._make((*row, rivals_of(rivals), (), ())) for rivals, *row in rows]
    if not verdicts:
        return []
    newest, calendars = date.fromisoformat(max(lake.state.verdict_keys)), {}
    for name, last_day, judged in lake.rows(f"""
        SELECT district, max(day), list(day ORDER BY day) FILTER (unjudged.day IS NULL)
        FROM {lake.table("district_days", None, newest)}
        LEFT JOIN (FROM {table} WHERE kind IS NULL) AS unjudged USING (district, day)
        WHERE district IN (SELECT district FROM {table} WHERE kind NOT NULL) GROUP BY district"""):
        calendars[name] = Calendar(judged or [], last_day, _new_boundaries(lake, name))
    episodes = _with_plots(lake, find_episodes(verdicts, calendars, newest))
    return [*episodes, *_across_bulk_meters(site.settings, episodes)]


def _with_plots(lake: Lake, episodes: Sequence[Episode]) -> list[Episode]:
    """The plots are most of the table, so they are read only for the days that show them."""
    days = ", ".join(f"DATE '{day}'" for day in {one.verdicts[-1].day for one in episodes})
    rows = lake.rows(f"""SELECT district, day, kind, subject, score, seen_m3_per_h, expected_m3_per_h
        FROM {lake.table("verdicts")} WHERE day IN ({days or "NULL"})""")
    plots = {tuple(key): {"seen_m3_per_h": seen, "expected_m3_per_h": expected} for *key, seen, expected in rows}

    def with_plot(one: Verdict) -> Verdict:
        return one._replace(**plots[one.district, one.day, one.kind, one.subject, one.score])

    return [replace(one, verdicts=[*one.verdicts[:-1], with_plot(one.verdicts[-1])]) for one in episodes]


def find_episodes(verdicts: Sequence[Verdict], calendars: Mapping[str, Calendar], newest: date) -> list[Episode]:
    """`newest` is the site's last day."""
    alike: dict[tuple[str, Kind, str, bool], list[Verdict]] = defaultdict(list)
    for one in sorted(verdicts, key=lambda one: one.day):
        alike[one.district, one.kind, one.subject, one.is_step].append(one)
    by_district: dict[str, list[Episode]] = defaultdict(list)
    for (district, _, _, is_step), own in sorted(alike.items()):
        by_district[district] += (_between_steps if is_step else _lasting)(own, calendars[district], newest)
    return [one for own in by_district.values() for one in own if not _is_superseded(one, by_district)]


def _lasting(verdicts: Sequence[Verdict], calendar: Calendar, newest: date) -> Iterator[Episode]:
    def has_lapsed(since: date, until: date) -> bool:
        return bisect_right(calendar.judged, until) - bisect_right(calendar.judged, since) > LAPSE_DAYS

    runs: list[list[Verdict]] = []
    for _, same_sign in groupby(verdicts, lambda one: one.size > 0):
        run: list[Verdict] = []
        for one in same_sign:
            # A verdict that dates its fault back to the lapse shows that it never ended.
            if run and has_lapsed(run[-1].day, shift(one.day, -1)) and one.first_day > shift(run[-1].last_day, 1):
                runs.append(run)
                run = []
            run.append(one)
        runs.append(run)
    runs = [run for run in runs if len(run) >= _FEWEST_VERDICTS]
    for n, run in enumerate(runs):
        latest = run[-1]
        if n + 1 < len(runs):
            last_day = min(latest.last_day, shift(runs[n + 1][0].first_day, -1))
            if last_day >= run[0].first_day:
                yield Episode(run, last_day, is_standing=False)
        elif latest.last_day < latest.day or has_lapsed(latest.day, calendar.last_day):
            yield Episode(run, max(latest.last_day, run[0].first_day), is_standing=False)
        else:
            yield Episode(run, calendar.last_day, calendar.last_day == newest)


def _between_steps(steps: Sequence[Verdict], calendar: Calendar, newest: date) -> Iterator[Episode]:
    """A boundary is open from one step until another undoes it, or until the settings move the district's boundary."""

    def open_until(run: Sequence[Verdict]) -> date:
        return min([calendar.last_day, *(shift(day, -1) for day in calendar.new_boundaries if day > run[0].first_day)])

    run: list[Verdict] = []
    for step in steps:
        if run and step.first_day > open_until(run):
            yield Episode(run, open_until(run), is_standing=False)
            run = []
        if not run:
            run = [step]
        elif abs(flow_m3_per_h := run[-1].size + step.size) < _UNDONE_SHARE * abs(run[-1].size):
            yield Episode(run, shift(step.first_day, -1), is_standing=False)
            run = []
        else:
            run.append(step._replace(size=flow_m3_per_h, size_limit95=run[-1].size_limit95 + step.size_limit95))
    if run:
        yield Episode(run, open_until(run), open_until(run) == newest)


def _is_superseded(episode: Episode, by_district: Mapping[str, Sequence[Episode]]) -> bool:
    """Whether the same days have a better explanation, which took longer to show."""
    others = [other for other in by_district[episode.district] if other is not episode and other.overlaps(episode)]
    kind, subject = episode.cause
    if episode.is_step:  # a meter between the two that goes wrong, or a customer who is moved, makes such a step too
        beyond = {other.cause for other in by_district.get(subject, ())}
        return any(
            other.cause[0] in ("bulk_meter_bias", "misplaced_meter")
            and other.cause in beyond
            and abs((other.first_day - episode.first_day).days) < NIGHTS_AFTER
            for other in others
        )
    if kind == "open_boundary" and any(other.is_step and other.cause == episode.cause for other in others):
        return True
    # One that was named early, and dropped once another cause was found for all of its days.
    ended = episode.verdicts[-1].day
    return kind not in ("misplaced_meter", "clock_offset") and any(
        other.first_day <= shift(episode.first_day, NIGHTS_AFTER)
        and not other.is_step
        and (other.verdicts[0].day > episode.verdicts[0].day or other.cause in episode.verdicts[-1].rivals)
        and sum(one.day > ended for one in other.verdicts) > LAPSE_DAYS
        for other in others
    )


def _across_bulk_meters(settings: Settings, episodes: Sequence[Episode]) -> list[Episode]:
    """A biased meter is as wrong for a district on its other side that could not show it, as for want of reads."""
    added: list[Episode] = []
    for episode in (one for one in episodes if one.cause[0] == "bulk_meter_bias"):
        alike = [one for one in (*episodes, *added) if one.cause == episode.cause and one.overlaps(episode)]
        for name, district in settings.on(episode.last_day).district.items():
            if episode.cause[1] in (*district.inflows, *district.outflows) and all(o.district != name for o in alike):
                own = [one._replace(district=name, seen_m3_per_h=(), expected_m3_per_h=()) for one in episode.verdicts]
                added.append(replace(episode, verdicts=own))
    return added


def _new_boundaries(lake: Lake, name: str) -> list[date]:
    starts = sorted({date.fromisoformat(span["first"]) for own in lake.state.group_spans.values() for span in own})

    def boundary(day: date) -> list[str]:
        return [span["boundaries"][name] for span in groups_on(lake, day).values() if name in span["boundaries"]]

    return [day for day in starts[1:] if boundary(day) != boundary(shift(day, -1))]
