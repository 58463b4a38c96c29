"""Finds the groups and days whose inputs differ from those that were published, and shares them into jobs."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from datetime import date

from pipeline.calibration.store import current_calibrations
from pipeline.console import progress
from pipeline.days import batches, site_days
from pipeline.lake import Lake, LakeWriter, digest, literal
from pipeline.site import Site
from pipeline.site_cache import GroupFacts, district_facts, group_facts

_SERIES = ("district_hours", "node_use", "completeness", "group_inputs")
_SERIES_FROM = ("sensor_hours", "scada", "use_read", "use_filled", "known_volumes")
_CELLS_AT_ONCE = 100_000_000  # a rough bound on the numbers in memory


@dataclass(frozen=True)
class Job:
    """Groups to solve, on those of the days from `first` to `last` that are out of date."""

    groups: tuple[str, ...]
    first: date
    last: date
    node_days: int  # how much work it is


def refresh_series(site: Site, lake: LakeWriter, last: date | None = None) -> None:
    """Bring the hourly series per district up to date, up to the day `last`."""
    days = site_days(lake.days("samples")) if site.settings.sensor else []
    for name in _SERIES:
        lake.replace_days(name, set(lake.days(name)).difference(days), None)
    facts, sources = district_facts(lake), [lake.digests(name) for name in _SERIES_FROM]
    shape = digest(
        lake.digests("meter_places"),
        [
            (n, d.inflows, d.outflows, d.tanks, d.loggers, facts[n]["tank_volumes"])
            for n, d in site.settings.district.items()
        ],
        sorted((name, group["districts"], group["sensors"]) for name, group in group_facts(lake).items()),
    )
    now = {str(day): digest(shape, [source.get(str(day)) for source in sources]) for day in days}
    done = {day: key for day, key in lake.state.get("series", {}).items() if day in now}
    stale = [day for day in days if done.get(str(day)) != now[str(day)] and day <= (last or date.max)]
    if stale:
        from pipeline.daily.series import update_series

        cells = 72 * sum(district["meters"] for district in facts.values()) + 2000 * len(site.settings.sensor)
        with progress("Adding up districts", len(stale)) as advance:
            for batch in batches(stale, _CELLS_AT_ONCE, dict.fromkeys(stale, cells)):
                update_series(site, lake, batch)
                done |= {str(day): now[str(day)] for day in batch}
                advance(len(batch))
    lake.state["series"] = done


def day_states(lake: Lake, first: date | None = None, last: date | None = None) -> str:
    """SQL for each group's day: the fingerprint of its `inputs`, what was published, and whether that is `stale`."""
    calibrations = current_calibrations(lake)
    keys = [
        (name, digest(facts["key"], name in calibrations and calibrations[name]["name"]))
        for name, facts in group_facts(lake).items()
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
    """The work in one day of a group, in node-days. A district's balance costs about as much as 20 nodes."""
    return group["nodes"] + 20 * len(group["districts"])


def plan_jobs(lake: Lake, first: date | None, last: date | None, most_jobs: int) -> list[Job]:
    """Jobs of about equal size that can run side by side."""
    groups, pieces = group_facts(lake), []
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
    if len(pieces) <= most_jobs:
        return pieces
    jobs = [Job((), end, end, 0)] * most_jobs
    for piece in sorted(pieces, key=lambda piece: -piece.node_days):
        n, job = min(enumerate(jobs), key=lambda item: item[1].node_days)
        jobs[n] = Job(job.groups + piece.groups, min(job.first, piece.first), end, job.node_days + piece.node_days)
    return jobs
