"""Solves jobs in this process, or in several where the work is worth it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from importlib import import_module
from typing import TYPE_CHECKING

from pipeline.console import progress
from pipeline.daily.plan import Job, Solved
from pipeline.site.folder import Site
from pipeline.workers import worker_pool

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
            for job, stretches in list(_laid_out(site, jobs, layouts)):  # before a model can be edited
                solved.add(_solve_job(site, job, stretches, advance))
            return solved
        with worker_pool(workers) as pool:
            for _ in range(workers):
                pool.submit(_start_worker)  # while the models are read here
            futures = {pool.submit(_solve_job, site, job, part): job for job, part in _laid_out(site, jobs, layouts)}
            for future in as_completed(futures):
                solved.add(future.result())
                advance(futures[future].node_days)
    return solved


def _laid_out(site: Site, jobs: Sequence[Job], layouts: Layouts | None) -> Iterator[tuple[Job, list[LaidStretch]]]:
    from pipeline.daily.job_layouts import laid_out_jobs  # EPANET, which a run with nothing new does without

    return laid_out_jobs(site, jobs, layouts)


def _solve_job(
    site: Site, job: Job, stretches: Sequence[LaidStretch], advance: Callable[[int], None] | None = None
) -> Solved:
    from pipeline.daily.solve import solve_job  # EPANET and scipy, which only the process that solves must wait for

    return solve_job(site, job, stretches, advance)


def _start_worker() -> None:
    import_module("pipeline.daily.solve")
