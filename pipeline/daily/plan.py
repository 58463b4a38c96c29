"""Finds the groups and days whose inputs differ from those that were published, and shares them into jobs."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date

from pipeline.lake import Lake, digest, literal
from pipeline.lake.state import GroupFacts

_NODES_PER_BALANCE = 20  # a district's balance takes about as long as solving this many nodes


@dataclass(frozen=True)
class Job:
    """Groups to solve, on those of the days from `first` to `last` that are out of date."""

    groups: tuple[str, ...]
    first: date
    last: date
    node_days: int  # how much work it is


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
    """SQL for each group's day: the fingerprint of its `inputs`, what was published, and whether that is `stale`."""
    calibrations = lake.state.calibrations
    keys = [
        (name, digest(facts["key"], name in calibrations and calibrations[name]["name"]))
        for name, facts in lake.state.groups.items()
    ]
    rows = ", ".join([*(f"({literal(name)}, '{key}')" for name, key in keys), "(NULL::VARCHAR, NULL::VARCHAR)"])
    published = lake.table("published")
    return f"""(
        SELECT now.group_name, now.day, key || digest AS inputs, old.inputs AS published_inputs, old.start_levels,
            old.end_levels, coalesce(before.end_levels, '{{}}') AS carried_levels, unplaced_m3, placed_m3,
            old.inputs IS DISTINCT FROM key || digest OR coalesce(old.start_levels <> carried_levels, false) AS stale
        FROM {lake.table("group_inputs", first, last)} AS now
        JOIN (VALUES {rows}) AS keys(group_name, key) USING (group_name)
        LEFT JOIN {published} AS old ON old.group_name = now.group_name AND old.day = now.day
        LEFT JOIN {published} AS before ON before.group_name = now.group_name AND before.day = now.day - 1)"""


def work_of(group: GroupFacts) -> int:
    """The work in one day of a group, in node-days."""
    return group["nodes"] + _NODES_PER_BALANCE * len(group["districts"])


def plan_jobs(lake: Lake, first: date | None, last: date | None, most_jobs: int) -> list[Job]:
    """Jobs of about equal size that can run side by side."""
    groups, pieces = lake.state.groups, []
    stale: dict[str, list[date]] = defaultdict(list)
    for name, day in lake.rows(f"SELECT group_name, day FROM {day_states(lake, first, last)} WHERE stale ORDER BY ALL"):
        stale[name].append(day)
    if not stale:
        return []
    end = min(last or date.max, lake.days("group_inputs")[-1])
    for name, days in stale.items():
        size = work_of(groups[name])
        # A restated day may leave a tank at another level, and so restate the days after it.
        parts = 1 if groups[name]["free_tanks"] else min(max(most_jobs // len(stale), 1), len(days))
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
