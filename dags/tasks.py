"""The tasks. Each is one call into `pipeline.orchestration.scheduled`."""

import inspect
from collections.abc import Callable
from datetime import timedelta
from functools import partial, wraps
from typing import Any

from airflow.sdk import Asset, Context, conf, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from dags.run_days import Run
from dags.sites import ListedSite, reads_per_task
from pipeline.orchestration import scheduled
from pipeline.orchestration.scheduled import MeterJob, NamedJob, PartlyFailed
from schemas.errors import DmatwinError, SettingsError

_LONGEST_LABEL = 60


def _site_task(hours: float, **options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Makes a function of a site into a task that times out after `hours` and runs even after a failure before it.

    The site is bound outside Airflow's arguments, which are templates: a folder's name must stay text.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def bind(site: ListedSite, **overrides: Any) -> Any:
            @wraps(function)
            def call(**arguments: Any) -> Any:
                try:
                    return function(site, **arguments)
                except (PartlyFailed, SettingsError) as error:  # a retry would change nothing, or hide the failure
                    raise AirflowFailException(str(error)) from None

            # Airflow reads the signature to learn the task's arguments, so the site is left out of it.
            _, *others = inspect.signature(function).parameters.values()
            call.__signature__ = inspect.Signature(others)  # type: ignore[attr-defined]
            shared = {
                "trigger_rule": "all_done",
                "execution_timeout": timedelta(hours=hours),
                "on_failure_callback": partial(_tell_failure, site.folder),
                "doc_md": function.__doc__,
            }
            return task(call, **(shared | options | overrides))

        return bind

    return decorate


def _tell_failure(folder: str, context: Context) -> None:
    error, instance = context.get("exception"), context["ti"]
    place = f"{instance.task_id} in {instance.dag_id}"
    if isinstance(error, AirflowFailException | DmatwinError):
        body = str(error)
    else:  # the text of another library's error may hold a password
        cause = type(error).__name__ if isinstance(error, BaseException) else "a lost worker"
        body = f"The task {place} was stopped by {cause}. Read its log in Airflow."
    scheduled.tell_failure(folder, f"{place} failed", body)


def _current_run(site: ListedSite) -> Run:
    if site.fault:  # its zone is unknown
        raise SettingsError(site.fault)
    run = get_current_context()["dag_run"]
    return Run(run.run_type, run.logical_date, run.run_after, run.conf or {}, site.timezone)


def _days(site: ListedSite) -> tuple[str | None, str]:
    first, last = _current_run(site).days_to_publish()
    return (str(first) if first else None), str(last)


def site_asset(site: ListedSite, what: str) -> Asset:
    return Asset(name=f"dmatwin_{site.name}_{what}", uri=f"dmatwin://sites/{site.name}/{what}")


def _most_jobs() -> int:
    return conf.getint("core", "max_active_tasks_per_dag")


@_site_task(hours=0.25)
def share_files(site: ListedSite) -> list[list[str]]:
    """Shares the large new files into jobs. If little is new, it skips all tasks before `ingest`."""
    if (jobs := scheduled.share_files(site.folder, _most_jobs(), reads_per_task())) is None:
        raise AirflowSkipException("Too little is new to be worth sharing.")
    return jobs


@_site_task(hours=3, trigger_rule="all_success", map_index_template="{{ label }}")
def read_files(site: ListedSite, names: list[str]) -> int:
    """Reads and checks some files, and stages their rows."""
    get_current_context()["label"] = ", ".join(names)[:_LONGEST_LABEL]  # type: ignore[typeddict-unknown-key]
    return scheduled.read_files(site.folder, names)


@_site_task(hours=3, trigger_rule="none_failed_min_one_success")
def store(site: ListedSite) -> list[MeterJob]:
    """Stores all that is new as raw readings, validates the samples, and shares the meters into jobs."""
    get_current_context()["ti"].xcom_push("file_ids", scheduled.store(site.folder))
    return scheduled.share_meters(site.folder, _most_jobs(), reads_per_task())


@_site_task(hours=3, trigger_rule="all_success")
def validate_meters(site: ListedSite, job: MeterJob) -> int:
    """Works out hourly consumption from the regular reads of some blocks of meters, and stages it."""
    return scheduled.validate_meters(site.folder, job)


@_site_task(hours=3)
def ingest(site: ListedSite) -> int:
    """Reads and validates new files and database rows. Fails while a file is refused, after taking the others."""
    context = get_current_context()
    is_shared = "store" in context["dag"].task_ids
    stored_ids = context["ti"].xcom_pull("store", key="file_ids") if is_shared else None
    try:
        return scheduled.ingest(site.folder, stored_ids or ())
    except PartlyFailed as error:
        get_current_context()["ti"].xcom_push("return_value", error.files)
        raise


@_site_task(hours=0.25)
def announce(_: ListedSite) -> None:
    """Updates the lake's asset if new data arrived."""
    if not get_current_context()["ti"].xcom_pull("ingest"):
        raise AirflowSkipException("Nothing new arrived.")


@_site_task(hours=3)
def plan(site: ListedSite) -> list[NamedJob]:
    """Adds up the districts' series, and shares the days that are out of date into jobs."""
    return scheduled.plan(site.folder, *_days(site), _most_jobs())


@_site_task(hours=0.25, trigger_rule="all_success")
def check_models(site: ListedSite) -> None:
    """Fails while a model gives no twin. Its districts still get their balances."""
    scheduled.check_models(site.folder)


@_site_task(hours=12, trigger_rule="all_success", map_index_template="{{ label }}")
def solve(site: ListedSite, job: NamedJob) -> int:
    """Works out the balances and the twin for some groups of districts, and stages them."""
    label = f"{', '.join(job['districts'])[:_LONGEST_LABEL]}, from {job['first']}"
    get_current_context()["label"] = label  # type: ignore[typeddict-unknown-key]
    return scheduled.solve(site.folder, job)


@_site_task(hours=3)
def publish(site: ListedSite) -> None:
    """Moves all that was staged into the lake's tables, in one commit."""
    scheduled.publish(site.folder)


@_site_task(hours=12)
def catch_up(site: ListedSite) -> int:
    """Locates leaks, and solves what is still out of date: the days after them, or after a tank's level changed."""
    return scheduled.catch_up(site.folder, *_days(site))


@_site_task(hours=1)
def alert(site: ListedSite) -> None:
    """Raises and clears alerts, and sends their notifications and any notice of restated figures."""
    scheduled.alert(site.folder)


@_site_task(hours=1)
def watch_samples(site: ListedSite) -> None:
    """Judges the newest samples for bursts, sends the notifications, and rewrites the pages that have news."""
    scheduled.watch_samples(site.folder)


@_site_task(hours=1)
def watch_night(site: ListedSite) -> None:
    """Judges last night's flows, raises an alert for missing telemetry, and sends the notifications."""
    scheduled.watch_night(site.folder, str(_current_run(site).day_of_night(site.night_hour)))


@_site_task(hours=1)
def report(site: ListedSite) -> None:
    """Brings the site's pages up to date."""
    scheduled.report(site.folder)


@_site_task(hours=0.25)
def watch_drift(site: ListedSite) -> None:
    """Updates the drift asset, which starts a calibration, if a model has drifted since the last one."""
    if _current_run(site).kind == "backfill" or not scheduled.new_drift(site.folder):
        raise AirflowSkipException("No new drift.")


@_site_task(hours=12)
def calibrate(site: ListedSite) -> int:
    """Fits the models to the latest three weeks. The next daily run restates those weeks where a model changed."""
    return scheduled.recalibrate(site.folder, str(_current_run(site).last_day()))


@_site_task(hours=1)
def report_month(site: ListedSite) -> list[str]:
    """Writes a month's workbook and print page."""
    return scheduled.report_month(site.folder, str(_current_run(site).day_of_month()))
