"""What a scheduler's tasks call. Only names, ISO days and counts go in and out, so each can run on another machine.

A step that did part of its work raises PartlyFailed after storing that part. This module is imported whenever the
schedule is read, so the heavy libraries are imported inside the functions.
"""

from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import TypedDict

from pipeline.console import log
from pipeline.site.folder import Site, open_site
from schemas.errors import DmatwinError, SettingsError
from schemas.settings.site import Settings

CALIBRATION_DAYS = 21  # two weeks to fit and one held out
_WORTH_A_TASK = 120_000  # node-days; a task starts a process and opens the site's models
_FAILURES_SHOWN = 20


class NamedJob(TypedDict):
    groups: list[str]
    districts: list[str]  # in those groups, by which people know them
    first: str
    last: str


class MeterJob(TypedDict):
    number: int  # from 0
    count: int  # of jobs


class PartlyFailed(DmatwinError):
    """All else was done, so trying again at once would only hide the failures."""

    def __init__(self, failures: Sequence[str], files: int = 0) -> None:
        distinct = list(dict.fromkeys(failures))
        lines = distinct[:_FAILURES_SHOWN]
        if more := len(distinct) - len(lines):
            lines.append(f"{more:,} more failures are in the tables quarantine and twin_days.")
        super().__init__("\n".join(lines))
        self.files = files  # ingested in spite of them


def share_files(folder: str, most_jobs: int, reads_per_job: int) -> list[list[str]] | None:
    """The names of each job's files, or None if this ingest is not worth sharing."""
    from pipeline.orchestration import shared_ingest

    return shared_ingest.share_files(open_site(folder), most_jobs, reads_per_job)


def read_files(folder: str, names: Sequence[str]) -> int:
    """Gives the number of files that it staged."""
    from pipeline.ingest.staged_files import stage_files

    return stage_files(open_site(folder), set(names))


def store(folder: str) -> list[int]:
    """Gives the ids of the new files. Whatever is refused is tried again by `ingest`, which reports it."""
    from pipeline.orchestration import stages

    stored = stages.store(open_site(folder))
    log.info("Stored %d readings from %d new files.", stored.rows, stored.files)
    return stored.file_ids


def share_meters(folder: str, most_jobs: int, reads_per_job: int) -> list[MeterJob]:
    from pipeline.orchestration import shared_ingest

    count = shared_ingest.share_meters(open_site(folder), most_jobs, reads_per_job)
    return [MeterJob(number=number, count=count) for number in range(count)]


def validate_meters(folder: str, job: MeterJob) -> int:
    """Gives the number of blocks of meters that it staged."""
    from pipeline.orchestration import shared_ingest

    return shared_ingest.stage_meters(open_site(folder), job["number"], job["count"])


def ingest(folder: str, stored_ids: Sequence[int] = ()) -> int:
    """Gives the number of new files and database polls that brought rows, with those that `store` took."""
    from pipeline.orchestration import stages

    ingested = stages.ingest(open_site(folder), stored_ids=stored_ids)
    log.info("Ingested %d readings from %d new files.", ingested.rows, ingested.files - len(stored_ids))
    if ingested.failures:
        raise PartlyFailed(ingested.failures, ingested.files)
    return ingested.files


def plan(folder: str, first: str | None, last: str, most_jobs: int) -> list[NamedJob]:
    """Sums the districts, and gives a job for each group that is out of date, or more where its days are many."""
    from pipeline.lake import read_lake
    from pipeline.orchestration import stages

    site, span = open_site(folder), (date.fromisoformat(first) if first else None, date.fromisoformat(last))
    stages.sum_districts(site, span[1])
    stages.publish(site)  # what an interrupted run had solved
    if jobs := stages.plan(site, *span, 1):
        count = max(len(jobs[0].groups), jobs[0].node_days // _WORTH_A_TASK)
        jobs = stages.plan(site, *span, min(count, most_jobs))
    with read_lake(site) as lake:
        groups = lake.state.groups
    log.info("%d jobs for the days from %s to %s.", len(jobs), first or "the first", last)
    return [
        NamedJob(
            groups=list(job.groups),
            districts=sorted(name for group in job.groups for name in groups[group]["districts"]),
            first=str(job.first),
            last=str(job.last),
        )
        for job in jobs
    ]


def check_models(folder: str) -> None:
    """Fails for as long as a model gives no twin, as the last `plan` found."""
    from pipeline.daily.facts import model_failures
    from pipeline.lake import read_lake

    with read_lake(open_site(folder)) as lake:
        failures = model_failures(lake)
    if failures:
        raise PartlyFailed(failures)


def solve(folder: str, job: NamedJob) -> int:
    """Gives the number of district-days that it staged."""
    from pipeline.daily.plan import Job, Solved
    from pipeline.orchestration import stages

    site, first, last = open_site(folder), date.fromisoformat(job["first"]), date.fromisoformat(job["last"])
    try:
        parts = [stages.solve(site, [Job(tuple(job["groups"]), first, last, 0)])]
    except (DmatwinError, OSError, MemoryError):
        raise
    except Exception:  # whatever stops one group must not stop those that share its job
        if len(job["groups"]) == 1:
            raise
        parts = []
        for group in job["groups"]:
            try:
                parts.append(stages.solve(site, [Job((group,), first, last, 0)]))
            except Exception as error:
                log.exception("%s failed.", group)
                parts.append(Solved(failures=[f"{group} failed unexpectedly: {error!r}"]))
    for part in parts:
        for note, days in part.notes.items():
            log.warning("%s%s", note, f" ({days} days)" * (days > 1))
    if failures := [failure for part in parts for failure in part.failures]:
        raise PartlyFailed(failures)
    return sum(part.district_days for part in parts)


def publish(folder: str) -> None:
    from pipeline.orchestration import stages

    stages.publish(open_site(folder))


def catch_up(folder: str, first: str | None, last: str) -> int:
    """The command's later rounds. Gives the number of district-days that they staged.

    They solve the days that took a tank's level from another job's day, and those that follow a newly located leak.
    """
    from pipeline.orchestration import stages

    staged: list[int] = []
    failures: list[str] = []

    def solve_stale_days() -> None:
        for job in plan(folder, first, last, 1):
            try:
                staged.append(solve(folder, job))
            except PartlyFailed as error:
                failures.append(str(error))
            finally:
                publish(folder)

    solve_stale_days()
    unlocated = stages.locate(open_site(folder), solve_stale_days)
    if failures or unlocated:
        raise PartlyFailed([*failures, *unlocated])
    return sum(staged)


def alert(folder: str) -> None:
    """Also tells of published figures that an edit has restated, as nobody reads a scheduled run's log."""
    from pipeline.alerts.notify import notify_failure
    from pipeline.orchestration import stages

    site = open_site(folder)
    if restated := stages.explain(site):
        notify_failure(site, "published figures were restated", restated)
    if failures := stages.alert(site):
        raise PartlyFailed(failures)


def watch_samples(folder: str) -> None:
    from pipeline.orchestration import stages

    if failures := stages.watch_samples(open_site(folder)):
        raise PartlyFailed(failures)


def watch_night(folder: str, day: str) -> None:
    """Judge the nights up to that of `day`, which is over, from what has arrived. No day is solved or published."""
    from pipeline.alerts.notify import send_notifications
    from pipeline.alerts.update import missing_telemetry
    from pipeline.daily.facts import refresh_facts
    from pipeline.daily.refresh import refresh_series
    from pipeline.forecast.update import update_forecasts
    from pipeline.lake import write_lake
    from pipeline.report.leak_search.brief import leak_briefs

    site = open_site(folder)
    with write_lake(site) as lake:
        refresh_facts(site, lake)
        refresh_series(site, lake)
        update_forecasts(site, lake)
        judged = missing_telemetry(site, lake, date.fromisoformat(day))
    send_notifications(site, leak_briefs)
    if judged.failures:
        raise PartlyFailed(judged.failures)


def report(folder: str) -> None:
    from pipeline.orchestration import stages

    stages.report(open_site(folder))


def new_drift(folder: str) -> int:
    """The open `model_drift` alerts that no calibration has seen. So each asks for one calibration, not one a day."""
    from pipeline.lake import read_lake

    with read_lake(open_site(folder)) as lake:
        count: int = lake.rows(f"""
            SELECT count(*) FROM {lake.table("alerts")} WHERE kind = 'model_drift' AND cleared_on IS NULL
                AND raised_on > ALL (SELECT last_day FROM {lake.table("calibrations")})""")[0][0]
    return count


def recalibrate(folder: str, last: str) -> int:
    """Fit the latest days with data up to `last`, for those days and later ones. Gives the number of models changed."""
    from pipeline.ingest.site_span import reading_days
    from pipeline.lake import read_lake
    from pipeline.orchestration.calibrate import NothingToCalibrateError, calibrate_site

    site = open_site(folder)
    with read_lake(site) as lake:
        days = [day for day in reading_days(lake, "samples") if day <= date.fromisoformat(last)]
    days = [day for day in days if day > days[-1] - timedelta(CALIBRATION_DAYS)]
    if len(days) < 2:
        log.info("Nothing to calibrate: there are fewer than two days of telemetry up to %s.", last)
        return 0
    try:
        result = calibrate_site(site, days[0], days[-1], dated=True)
    except NothingToCalibrateError as error:
        log.info("Nothing to calibrate: %s", error)
        return 0
    for line in (*(f"{outcome.group}: {outcome.verdict}" for outcome in result.outcomes), *result.skipped):
        log.info("%s", line)
    if result.failures:
        raise PartlyFailed(result.failures)
    return sum(outcome.changed for outcome in result.outcomes)


def report_month(folder: str, day: str) -> list[str]:
    """Write the reports of the month that holds `day`, and give their names."""
    from pipeline.report.periods.period import write_period
    from pipeline.report.periods.period_names import parse_period

    site = open_site(folder)
    month = parse_period(day[:7], site.settings.report.fiscal_year_start_month)
    return [path.name for path in write_period(site, *month)]


def tell_failure(folder: str, title: str, body: str) -> None:
    """Send a failure notice, unless the same `body` went out within a day: a bad file fails every hourly run."""
    from pipeline.alerts.notify import notify_failure

    try:
        site = open_site(folder)
    except (SettingsError, OSError):
        site = Site(Path(folder), Settings(name=Path(folder).name, timezone="UTC"))
    notify_failure(site, title, body)
