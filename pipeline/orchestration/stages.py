"""A day's whole way, from the inbox to the report: `run_site`, and then each stage in the order in which it runs.

The scheduler calls the same stages, one to a task. Each does only what is out of date, so any can be run again safely.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from os import PathLike
from time import time
from typing import TYPE_CHECKING

from pipeline.alerts.notify import send_notifications
from pipeline.alerts.repairs.update import update_repairs
from pipeline.alerts.update import update_alerts
from pipeline.console import begin_stage, log
from pipeline.daily.bursts import follow_bursts
from pipeline.daily.calibration_basis import follow_loggers, outdated_calibrations
from pipeline.daily.facts import model_failures, refresh_facts
from pipeline.daily.parallel import jobs_for, solve_jobs
from pipeline.daily.plan import Job, Solved, plan_jobs
from pipeline.daily.publish import clear_staged, publish_staged
from pipeline.daily.refresh import refresh_series
from pipeline.daily.renames import follow_renames
from pipeline.daily.restatement.history import explain_history, keeping_months
from pipeline.daily.restatement.message import Message, describe
from pipeline.daily.restatement.noting import (
    drop_followed,
    known_contents,
    note_files,
    note_settings,
    noting_lists,
    noting_upgrade,
)
from pipeline.daily.unconfirmed_use import update_unconfirmed_use
from pipeline.diagnosis.update import update_diagnoses
from pipeline.forecast.update import update_forecasts
from pipeline.ingest.arrivals import watch_arrivals
from pipeline.ingest.fault_warnings import warn_of_new_faults
from pipeline.ingest.intake import Ingested
from pipeline.ingest.known_volumes import update_known_volumes
from pipeline.ingest.metering.update import update_consumption
from pipeline.ingest.register import update_register
from pipeline.ingest.repair_log import update_repair_log
from pipeline.ingest.scada import update_scada
from pipeline.ingest.sources import ingest_sources
from pipeline.ingest.timezone_change import follow_timezone
from pipeline.ingest.weather import update_weather
from pipeline.lake import Lake, LakeWriter, read_lake, write_lake
from pipeline.lake.derivations import follow_upgrade
from pipeline.lake.staged import StagedParts
from pipeline.report.latest import write_latest
from pipeline.report.leak_search.brief import leak_briefs
from pipeline.site.folder import Site, open_site
from schemas.errors import SettingsError

if TYPE_CHECKING:
    from pipeline.site.layout import Layouts

_NOTES_SHOWN = 5
# The locator works on the twin without located leaks, so one round is the rule. They can still move the twin's pressure
# in a neighbour that has no logger, and with it the size of that neighbour's own leak.
_LOCATING_ROUNDS = 3


@dataclass(frozen=True)
class RunResult:
    files: int  # newly ingested
    days: tuple[date, ...]  # published or restated
    failures: tuple[str, ...]  # files, district-days and locations that failed; all else was published


@dataclass(frozen=True)
class Summed:
    failures: list[str]  # models that give no twin, for as long as they do not
    warnings: list[str]
    layout: Layouts | None  # if it had to be worked out, which spares the solve stage from reading the models again


def run_site(
    folder: str | PathLike[str], first: date | None = None, last: date | None = None, *, workers: int = 1
) -> RunResult:
    """Do what `dmatwin run` does. With `workers` above 1, a script needs the guard `if __name__ == "__main__"`."""
    return run_opened(open_site(folder), first, last, workers)


def run_opened(site: Site, first: date | None, last: date | None, workers: int) -> RunResult:
    if first and last and first > last:
        raise SettingsError(f"The first day, {first}, is after the last, {last}. Swap them.")
    begin_stage("ingest")
    ingested = ingest(site)
    begin_stage("sum_districts")
    summed = sum_districts(site, last, workers)
    begin_stage("solve")
    publish(site)  # what an interrupted run had solved
    solved = Solved()

    def solve_stale_days() -> None:
        # A second round, in order, mends days that took a tank's level from a day that another job was solving.
        for most_jobs in (jobs_for(workers), 1):
            if not (jobs := plan(site, first, last, most_jobs)):
                break
            solved.add(solve(site, jobs, summed.layout, workers))
            publish(site)

    solve_stale_days()
    begin_stage("locate")
    unlocated = locate(site, solve_stale_days)
    _warn(summed, solved)
    explain(site)
    begin_stage("alert")
    unlocated += alert(site)
    begin_stage("report")
    report(site)
    failures = dict.fromkeys([*ingested.failures, *summed.failures, *solved.failures, *unlocated])
    return RunResult(ingested.files, tuple(sorted(solved.days)), tuple(failures))


def run_alerts(site: Site) -> RunResult:
    """The light run, for the hours between full ones: `ingest`, and then `watch_samples`."""
    begin_stage("ingest")
    ingested = ingest(site)
    begin_stage("alert")
    return RunResult(ingested.files, (), (*ingested.failures, *watch_samples(site)))


def ingest(site: Site, forget: Sequence[str] = (), stored_ids: Sequence[int] = ()) -> Ingested:
    """Store what is new as raw readings, and validate them into `scada` and `consumption`.

    It takes what workers have staged, and does the rest itself. `stored_ids` are the files that `store` took for it.
    """
    with write_lake(site) as lake:
        ingested = _store(site, lake, forget)
        ingested.file_ids[:0] = stored_ids
        watch_arrivals(lake, time())
        update_consumption(lake)
        StagedParts(site.lake, "meters").clear()
        warn_of_new_faults(site, lake, ingested.file_ids)
    return ingested


def store(site: Site) -> Ingested:
    """`ingest` up to the validation of meter reads, which workers can then share."""
    with write_lake(site) as lake:
        return _store(site, lake)


def _store(site: Site, lake: LakeWriter, forget: Sequence[str] = ()) -> Ingested:
    follow_timezone(lake)
    with noting_upgrade(lake):
        follow_upgrade(lake)
    follow_renames(site, lake)
    known = known_contents(lake)
    ingested = ingest_sources(site, lake, forget)
    StagedParts(site.lake, "files").clear()
    note_files(lake, ingested.file_ids, known)
    with noting_lists(site, lake):
        ingested.failures += update_register(site, lake) + update_known_volumes(site, lake)
    ingested.failures += update_repair_log(site, lake) + update_weather(site, lake)
    update_scada(site, lake)
    return ingested


def sum_districts(site: Site, last: date | None = None, workers: int = 1) -> Summed:
    """Place sensors and meters in their districts, and add them up to each district's hourly supply and consumption.

    Those series are then searched for faults of the inputs, as a day in doubt is solved with its suspicions. They
    also give the forecasts.
    """
    with write_lake(site) as lake:
        update_consumption(lake)  # of reads that another run has stored, and whose workers are still validating
        layout = refresh_facts(site, lake)
        refresh_series(site, lake, last)
        update_unconfirmed_use(lake)
        update_forecasts(site, lake, last)
        update_diagnoses(site, lake, last, workers)
        note_settings(site, lake, last)
        follow_loggers(site, lake)
        return Summed(model_failures(lake), outdated_calibrations(site, lake), layout)


def plan(site: Site, first: date | None, last: date | None, most_jobs: int) -> list[Job]:
    """Find the days whose inputs differ from those that were published, and share them into jobs."""
    with read_lake(site) as lake:
        return plan_jobs(lake, first, last, most_jobs)


def solve(site: Site, jobs: Sequence[Job], layout: Layouts | None = None, workers: int = 1) -> Solved:
    """Work out each day's minimum night flow, water balance and twin, and stage the results for `publish`.

    The balance and the twin need each other, so they are solved together. The twin is loaded with the balance's real
    losses, and the balance scales night leakage up to a day with the twin's average zone pressure.
    """
    return solve_jobs(site, jobs, layout, workers)


def publish(site: Site) -> None:
    """Move the staged results into the tables, all in one commit, and add up the months that they change."""
    with write_lake(site) as lake:
        with keeping_months(lake):
            folders = publish_staged(site, lake)
        lake.commit()
        clear_staged(site, folders)


def locate(site: Site, solve_stale_days: Callable[[], object]) -> list[str]:
    """Find and locate leaks, and have the days after them solved with those leaks in the twin. Nothing is sent.

    Gives the locator's failures.
    """
    failures: list[str] = []
    for _ in range(_LOCATING_ROUNDS):
        with write_lake(site) as lake:
            judged = update_alerts(site, lake, may_hold=True)
        failures += judged.failures
        if not judged.is_held:
            break
        solve_stale_days()
    return failures


def explain(site: Site) -> str:
    """Say which final days moved since this was last done, and why. Gives what was said of users' own edits."""
    message = find_restated(site)
    tell(message)
    return "\n\n".join(message.warnings)


def find_restated(site: Site, *, is_trial: bool = False) -> Message:
    with write_lake(site) as lake:
        message = describe(lake, explain_history(lake), is_trial=is_trial)
        drop_followed(lake)
    return message


def tell(message: Message) -> None:
    for note in message.notes:
        log.info("%s", note)
    for warning in message.warnings:
        log.warning("%s", warning)


def alert(site: Site) -> list[str]:
    """Raise, update and clear alerts, and send the notifications. Gives the locator's failures."""
    with write_lake(site) as lake:
        judged = update_alerts(site, lake)
        follow_bursts(site, lake)
        update_repairs(site, lake)
    send_notifications(site, leak_briefs)
    return list(judged.failures)


def watch_samples(site: Site) -> list[str]:
    """Judge all that has arrived, notify, and rewrite the pages of districts with news. No day is solved or published.

    Gives the locator's failures.
    """
    with write_lake(site) as lake:
        before = _alert_states(lake)
        refresh_facts(site, lake)
        refresh_series(site, lake)
        update_forecasts(site, lake)
        judged = update_alerts(site, lake)
        news = {district for district, *_ in before ^ _alert_states(lake)}
    send_notifications(site, leak_briefs)
    if news:
        from pipeline.report.news import write_news

        write_news(site, news)
    return list(judged.failures)


def _alert_states(lake: Lake) -> set[tuple[str | None, ...]]:
    return set(lake.rows(f"SELECT district, alert_id, kind, state FROM {lake.table('alerts')}"))


def report(site: Site) -> None:
    """Bring the site's pages up to date."""
    write_latest(site)


def _warn(summed: Summed, solved: Solved) -> None:
    for warning in summed.warnings:
        log.warning("%s", warning)
    for note, days in solved.notes.most_common(_NOTES_SHOWN):
        log.warning("%s%s", note, f" ({days} days)" * (days > 1))
    if len(solved.notes) > _NOTES_SHOWN:
        log.warning("The twin left %d more notes in the table twin_days.", len(solved.notes) - _NOTES_SHOWN)
