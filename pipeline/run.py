"""The whole daily run on one machine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, partial
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING

from pipeline import stages
from pipeline.console import log, progress
from pipeline.daily.plan import Job
from pipeline.lake import read_lake
from pipeline.site import Site, open_site
from pipeline.site_cache import load_layout
from pipeline.workers import worker_pool
from schemas.errors import SettingsError

if TYPE_CHECKING:
    from pipeline.daily.solve import Solved
    from pipeline.layout.site import Layout

_WORTH_A_PROCESS = 60_000  # node-days; starting one costs about as much as a tenth of this
_JOBS_PER_WORKER = 4  # enough for an even load and a moving progress bar
_NOTES_SHOWN = 5


@dataclass(frozen=True)
class RunResult:
    files: int  # newly ingested
    days: tuple[date, ...]  # published or restated
    failures: tuple[str, ...]  # files and district-days that failed; all else was published


def run_site(
    folder: str | PathLike[str], first: date | None = None, last: date | None = None, *, workers: int = 1
) -> RunResult:
    """Do what `dmatwin run` does. With `workers` above 1, a script needs the guard `if __name__ == "__main__"`."""
    if first and last and first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    site = open_site(folder)
    ingested = stages.ingest(site)
    failures, days = list(ingested.failures), set()
    notes: Counter[str] = Counter()
    read_layout = cache(partial(_layout, site))
    # A second round, in order, mends days that took a tank's level from a day that another job was solving.
    for most_jobs in (_JOBS_PER_WORKER * workers if workers > 1 else 1, 1):
        planned = stages.plan(site, first, last, most_jobs)
        failures += planned.failures
        warnings = planned.warnings
        if not planned.jobs:
            break
        for solved in _solve(site, planned, read_layout, workers):
            failures += solved.failures
            days |= solved.days
            notes.update(solved.notes)
        stages.publish(site)
    for warning in warnings:
        log.warning("%s", warning)
    for note, count in notes.most_common(_NOTES_SHOWN):
        log.warning("%s%s", note, f" ({count} days)" * (count > 1))
    if len(notes) > _NOTES_SHOWN:
        log.warning("The twin left %d more notes in the table twin_days.", len(notes) - _NOTES_SHOWN)
    stages.alert(site)
    stages.report(site)
    return RunResult(ingested.files, tuple(sorted(days)), tuple(dict.fromkeys(failures)))


def _solve(site: Site, planned: stages.Planned, read_layout: Callable[[], Layout], workers: int) -> Iterator[Solved]:
    from pipeline.daily.solve import solve_job

    jobs = planned.jobs
    total = sum(job.node_days for job in jobs)
    with progress("Solving days", total) as advance:
        if workers == 1 or len(jobs) == 1 or total < _WORTH_A_PROCESS:
            layout = planned.layout or read_layout()
            for job in jobs:
                yield solve_job(site, job, layout, advance)
            return
        with worker_pool(workers := min(workers, len(jobs))) as pool:
            for _ in range(workers):
                pool.submit(_start_worker)  # while the models are read here
            layout = planned.layout or read_layout()
            futures = {pool.submit(solve_job, site, job, _part_of(layout, job)): job for job in jobs}
            for future in as_completed(futures):
                yield future.result()
                advance(futures[future].node_days)


def _layout(site: Site) -> Layout:
    with read_lake(site) as lake:
        return load_layout(site, lake)


def _start_worker() -> None:
    import_module("pipeline.daily.solve")


def _part_of(layout: Layout, job: Job) -> Layout:
    return replace(layout, meters=None, plans={name: layout.plans[name] for name in job.groups if name in layout.plans})
