"""Finds the groups and days whose inputs differ from those that were published, and shares them into jobs."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date
from importlib.metadata import version
from typing import NamedTuple

from pipeline.daily.calibrations import calibration_spans
from pipeline.daily.located import held_leaks_sql
from pipeline.days import shift
from pipeline.lake import Lake, LakeWriter, digest, literal
from pipeline.lake.state import GroupFacts
from twin.losses.weeks import WINDOW_DAYS

LEAKS_MARK = " with leaks "  # in a fingerprint, between that of all else and that of the located leaks
# The tables that `day_states` reads for a day, beside the window of `group_inputs`.
_READ_ON_THE_DAY = ("district_days", "doubts", "unconfirmed_use", "published")
_READ_ON_ITS_EVE = ("leak_estimates", "leak_locations", "published")
_NODES_PER_BALANCE = 20  # a district's balance takes about as long as solving this many nodes


@dataclass(frozen=True)
class Job:
    """Groups to solve, on those of the days from `first` to `last` that are out of date."""

    groups: tuple[str, ...]
    first: date
    last: date
    node_days: int  # how much work it is


class StaleDay(NamedTuple):
    group: str
    day: date
    is_published: bool  # from other inputs


@dataclass
class Solved:
    """What came of some jobs."""

    days: set[date] = field(default_factory=set)
    district_days: int = 0
    failures: list[str] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)  # the twin's, and on how many days

    def add(self, other: Solved) -> None:
        self.days |= other.days
        self.district_days += other.district_days
        self.failures += other.failures
        self.notes.update(other.notes)


def day_states(lake: Lake, first: date | None = None, last: date | None = None) -> str:
    """SQL for each group's day: the fingerprint of its `inputs`, what was published, and whether that is `stale`.

    A day's losses are estimated over the window of days that ends on it, so its fingerprint covers their inputs too.
    It also covers the suspicions and the reads that widen its bounds, and the located leaks that its twin holds.
    """
    since = first and shift(first, 1 - WINDOW_DAYS)
    spans = spans_sql(_settings_spans(lake))
    published = lake.table("published", first and shift(first, -1), last)
    return f"""(
        WITH customers AS (
            SELECT group_name, day, hex(sum(hash(customers))) AS register
            FROM {lake.table("district_days", first, last)} GROUP BY ALL
        ), doubts AS (
            SELECT group_name, day, hex(sum(hash(hash(
                customers, kind, size, size_limit95, first_day, likeliest, rivals, meter_m3_per_h)))) AS suspicions
            FROM {lake.table("doubts", first, last)} JOIN {lake.table("district_days", first, last)}
            USING (district, day) GROUP BY ALL
        ), high_reads AS (
            SELECT group_name, day, hex(sum(hash(hash(customers, volume_m3)))) AS unconfirmed
            FROM {lake.table("unconfirmed_use", first, last)} JOIN {lake.table("district_days", first, last)}
            USING (district, day) GROUP BY ALL
        ), leaks AS (
            SELECT group_name, day, hex(sum(hash(hash(alert_id, m3_per_h, pipes, probabilities)))) AS located
            FROM {held_leaks_sql(lake, first, last)} JOIN {lake.table("district_days", first, last)}
            USING (district, day) GROUP BY ALL
        ), now AS (
            SELECT data.group_name, data.day, unplaced_m3, placed_m3,
                concat_ws('/', '{digest(version("dmatwin"))}', spans.value, coalesce(register, ''),
                    coalesce(calibrations.value, ''), suspicions, unconfirmed,
                    hex(sum(hash(data.day, spans.value, digest)) OVER weeks))
                    || coalesce('{LEAKS_MARK}' || located, '') AS inputs
            FROM {lake.table("group_inputs", since, last)} AS data LEFT JOIN customers USING (group_name, day)
            LEFT JOIN doubts USING (group_name, day) LEFT JOIN leaks USING (group_name, day)
            LEFT JOIN high_reads USING (group_name, day)
            JOIN {spans} AS spans
                ON spans.group_name = data.group_name AND data.day BETWEEN spans.first_day AND spans.last_day
            LEFT JOIN {spans_sql(calibration_spans(lake))} AS calibrations ON calibrations.group_name = data.group_name
                AND data.day BETWEEN calibrations.first_day AND calibrations.last_day
            WINDOW weeks AS (
                PARTITION BY data.group_name ORDER BY data.day RANGE INTERVAL {WINDOW_DAYS - 1} DAYS PRECEDING)
            QUALIFY data.day >= DATE '{first or date.min}'
        )
        SELECT now.group_name, now.day, now.inputs, old.inputs AS published_inputs, old.start_levels,
            old.end_levels, coalesce(before.end_levels, '{{}}') AS carried_levels, unplaced_m3, placed_m3,
            old.inputs IS DISTINCT FROM now.inputs OR coalesce(old.start_levels <> carried_levels, false) AS stale
        FROM now LEFT JOIN {published} AS old ON old.group_name = now.group_name AND old.day = now.day
        LEFT JOIN {published} AS before ON before.group_name = now.group_name AND before.day = now.day - 1)"""


def stale_days(lake: Lake, first: date | None = None, last: date | None = None) -> list[StaleDay]:
    """Each group and day that is out of date, in order. The days that are settled are not read."""
    return _stale_among(lake, [day for day in _unsettled(lake) if (first or day) <= day <= (last or day)])


def note_settled(lake: LakeWriter) -> None:
    """Remember the days on which no group is out of date, so that a plan takes no longer for years of them."""
    unsettled = _unsettled(lake)
    stale = {one.day for one in _stale_among(lake, list(unsettled))}
    kept = {str(day): lake.state.settled_keys.get(str(day)) for day in lake.days("group_inputs")}
    kept |= {str(day): None if day in stale else key for day, key in unsettled.items()}
    lake.state.settled_keys = {day: key for day, key in kept.items() if key}


def _unsettled(lake: Lake) -> dict[date, str]:
    """The days that are not as they were when last found up to date, each with a digest of all that its states read."""
    shared = digest(version("dmatwin"), _settings_spans(lake), calibration_spans(lake))
    data = lake.digests("group_inputs")
    of_day, of_eve = ([lake.digests(name) for name in names] for names in (_READ_ON_THE_DAY, _READ_ON_ITS_EVE))
    days = [f"{day} {data[day]}" for day in sorted(data)]
    keys = {}
    for n, day in enumerate(sorted(data)):
        eve = str(shift(date.fromisoformat(day), -1))
        window = days[max(n + 1 - WINDOW_DAYS, 0) : n + 1]  # it reaches further back where days are missing
        keys[day] = digest(shared, window, [one.get(day) for one in of_day], [one.get(eve) for one in of_eve])
    return {date.fromisoformat(day): key for day, key in keys.items() if lake.state.settled_keys.get(day) != key}


def _stale_among(lake: Lake, days: list[date]) -> list[StaleDay]:
    if not days:
        return []
    sql = f"""SELECT group_name, day, published_inputs NOT NULL FROM {day_states(lake, min(days), max(days))}
        WHERE stale ORDER BY ALL"""
    return [StaleDay(*row) for row in lake.rows(sql)]


def _settings_spans(lake: Lake) -> list[tuple[str, str, str, str]]:
    return [
        (name, span["first"], span["last"], f"{span['key']}/{span['model']}")
        for name, own in sorted(lake.state.group_spans.items())
        for span in own
    ]


def spans_sql(rows: Iterable[tuple[str, object, object, str]]) -> str:
    """SQL for a table of `group_name`, `first_day`, `last_day` and a `value` that holds on those days."""
    columns = list(zip(*rows, strict=True)) or [()] * 4
    types = {"group_name": "VARCHAR", "first_day": "DATE", "last_day": "DATE", "value": "VARCHAR"}
    lists = (
        f"unnest([{', '.join(map(literal, column))}]::{kind}[]) AS {name}"
        for (name, kind), column in zip(types.items(), columns, strict=True)
    )
    return f"(SELECT {', '.join(lists)})"


def work_of(group: GroupFacts) -> int:
    """The work in one day of a group, in node-days."""
    return group["nodes"] + _NODES_PER_BALANCE * len(group["districts"])


def plan_jobs(lake: Lake, first: date | None, last: date | None, most_jobs: int) -> list[Job]:
    """Jobs of about equal size that can run side by side."""
    groups, pieces = lake.state.groups, []
    stale: dict[str, list[date]] = defaultdict(list)
    for name, day, _ in stale_days(lake, first, last):
        stale[name].append(day)
    if not stale:
        return []
    end = min(last or date.max, lake.days("group_inputs")[-1])
    for name, days in stale.items():
        size = work_of(groups[name])
        # A restated day may leave a tank at another level, and so restate the days after it.
        is_chained = any(span["free_tanks"] for span in lake.state.group_spans[name])
        parts = 1 if is_chained else min(max(most_jobs // len(stale), 1), len(days))
        for n in range(parts):
            own = days[n * len(days) // parts : (n + 1) * len(days) // parts]
            pieces.append(Job((name,), own[0], end if n == parts - 1 else own[-1], size * len(own)))
    return pieces if len(pieces) <= most_jobs else _packed(pieces, most_jobs, end)


def _packed(pieces: list[Job], most_jobs: int, end: date) -> list[Job]:
    """The largest piece first, each to the job that has the least work so far."""
    jobs = [Job((), end, end, 0)] * most_jobs
    for piece in sorted(pieces, key=lambda piece: -piece.node_days):
        n, job = min(enumerate(jobs), key=lambda item: item[1].node_days)
        jobs[n] = Job(job.groups + piece.groups, min(job.first, piece.first), end, job.node_days + piece.node_days)
    return jobs
