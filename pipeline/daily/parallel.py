"""Solves jobs in this process, or in several where the work is worth it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import as_completed
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING

from pipeline.console import progress
from pipeline.daily.facts import layout_key
from pipeline.daily.plan import Job, Solved
from pipeline.lake import read_lake
from pipeline.site.folder import Site
from pipeline.workers import worker_pool
from schemas.errors import LakeError

if TYPE_CHECKING:
    from pipeline.site.layout import LaidStretch, Layouts

_WORTH_A_PROCESS = 60_000  # node-days; starting one costs about as much as a tenth of this
_JOBS_PER_WORKER = 4  # enough for an even load and a moving progress bar


def jobs_for(workers: int) -> int:
    return _JOBS_PER_WORKER * workers if workers > 1 else 1


def solve_jobs(site: Site, jobs: Sequence[Job], layouts: Layouts | None, workers: int) -> Solved:
    """With no `layouts`, the models are read here."""
    solved, total = Solved(), sum(job.node_days for job in jobs)
    workers = min(workers, len(jobs))
    with progress("Solving days", total) as advance:
        if workers == 1 or total < _WORTH_A_PROCESS:
            layouts = layouts or planned_layouts(site)
            for job in jobs:
                solved.add(_solve_job(site, job, _part_of(layouts, job), advance))
            return solved
        with worker_pool(workers) as pool:
            for _ in range(workers):
                pool.submit(_start_worker)  # while the models are read here
            layouts = layouts or planned_layouts(site)
            futures = {pool.submit(_solve_job, site, job, _part_of(layouts, job)): job for job in jobs}
            for future in as_completed(futures):
                solved.add(future.result())
                advance(futures[future].node_days)
    return solved


def planned_layouts(site: Site) -> Layouts:
    """The layouts that the jobs were planned on. Raises LakeError if the site's files no longer give them."""
    from pipeline.site.layout import Layouts

    with read_lake(site) as lake:
        if layout_key(site, lake) != lake.state.layout_key:
            raise LakeError(f"{site.folder}: the settings or a model changed during the run. Run again.")
    return Layouts(site, None)  # each job reads its own customers from the lake


def _solve_job(
    site: Site, job: Job, stretches: Sequence[LaidStretch], advance: Callable[[int], None] | None = None
) -> Solved:
    from pipeline.daily.solve import solve_job  # EPANET and scipy, which only the process that solves must wait for

    return solve_job(site, job, stretches, advance)


def _start_worker() -> None:
    import_module("pipeline.daily.solve")


def _part_of(layouts: Layouts, job: Job) -> list[LaidStretch]:
    """No more than the job needs, as it may be sent to another process."""
    parts = []
    for stretch in layouts.stretches(job.first, job.last):
        layout = stretch.layout
        plans = {name: layout.plans[name] for name in job.groups if name in layout.plans}
        parts.append(stretch._replace(layout=replace(layout, plans=plans, territories=[])))
    return parts
