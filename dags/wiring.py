"""A site's five DAGs: their schedules, and the order of their tasks."""

import os
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, AssetOrTimeSchedule, CronDataIntervalTimetable, CronTriggerTimetable, Param

from dags import tasks
from dags.sites import ListedSite
from schemas.errors import SettingsError

_RETRIES = {"retries": 3, "retry_delay": timedelta(seconds=20), "retry_exponential_backoff": 3.0}
_DAILY_TIME = time(7)
_NIGHT_HOURS_READ = 3  # the detectors read flows up to this many hours after the start of `night_hour`
_TELEMETRY_DELAY_MIN = 15  # Judgement: time for the last of those flows to arrive
_REPORT_DAY = 5  # of the month after, so that late reads are in
_ALERT_PRIORITY = 1000  # above any other task's, which is the number of tasks after it


def site_dags(site: ListedSite) -> list[DAG]:
    return [_ingest(site), _night(site), _daily(site), _calibrate(site), _monthly(site)]


def _ingest(site: ListedSite) -> DAG:
    schedule = CronTriggerTimetable("45 * * * *", timezone=site.timezone)
    with _dag(site, "ingest", "Reads new data, and judges them for bursts.", schedule, takes_day=False) as dag:
        _in_order(dag, _shared_ingestion(site), tasks.watch_samples(site, **_alert_options())())
    return dag


def _night(site: ListedSite) -> DAG:
    at = _clock("DMATWIN_NIGHT_TIME", time((site.night_hour + _NIGHT_HOURS_READ) % 24, _TELEMETRY_DELAY_MIN))
    schedule = CronTriggerTimetable(f"{at.minute} {at.hour} * * *", timezone=site.timezone)
    with _dag(site, "night", "Alerts on last night's flows and missing telemetry.", schedule) as dag:
        dag.default_args |= _alert_options()
        # Its ingest is one task, as shares of it would wait for the few slots of alerts, or behind a backlog.
        # The report lets other sites' alerts pass. It keeps their pool, as the next night's run waits for its end.
        _in_order(dag, _ingestion(site), tasks.watch_night(site)(), tasks.report(site, priority_weight=1)())
    return dag


def _daily(site: ListedSite) -> DAG:
    at = _clock("DMATWIN_DAILY_TIME", _DAILY_TIME)
    # With an interval, a run's logical date falls on the day that it publishes, which is what a backfill names.
    schedule = CronDataIntervalTimetable(f"{at.minute} {at.hour} * * *", timezone=site.timezone)
    with _dag(site, "daily", "Publishes yesterday, and each earlier day whose inputs changed.", schedule) as dag:
        ingested = _shared_ingestion(site)
        jobs = tasks.plan(site)()
        jobs >> tasks.check_models(site)()
        alerted = tasks.alert(site, **_alert_options())()
        alerted >> tasks.watch_drift(site, outlets=[tasks.site_asset(site, "drift")])()
        solved, published = tasks.solve(site).expand(job=jobs), tasks.publish(site)()
        _in_order(dag, ingested, jobs, solved, published, tasks.catch_up(site)(), alerted, tasks.report(site)())
    return dag


def _calibrate(site: ListedSite) -> DAG:
    weekly = CronTriggerTimetable("0 12 * * 0", timezone=site.timezone)
    schedule = AssetOrTimeSchedule(timetable=weekly, assets=tasks.site_asset(site, "drift"))
    with _dag(site, "calibrate", "Fits the models again, weekly or on drift.", schedule) as dag:
        _in_order(dag, tasks.calibrate(site)(), tasks.report(site)())
    return dag


def _monthly(site: ListedSite) -> DAG:
    schedule = CronDataIntervalTimetable(f"0 12 {_REPORT_DAY} * *", timezone=site.timezone)
    with _dag(site, "monthly", "Writes last month's workbook and print page.", schedule) as dag:
        _in_order(dag, tasks.report_month(site)(), tasks.report(site)())
    return dag


def _dag(site: ListedSite, job: str, description: str, schedule: Any, *, takes_day: bool = True) -> DAG:
    day = Param(None, type=["null", "string"], format="date", description="Leave it empty for the run's own day.")
    return DAG(
        f"dmatwin_{site.name}_{job}",
        description=site.fault or description,
        schedule=schedule,
        catchup=False,  # the next run does all that is out of date
        max_active_runs=1,
        default_args=dict(_RETRIES),
        params={"day": day} if takes_day else None,
        tags={"dmatwin", site.name[:100], *(["broken settings"] if site.fault else [])},
    )


def _alert_options() -> dict[str, Any]:
    """Puts a task ahead of any backlog.

    The deployment names the pool and the queue, because Airflow never starts a task whose pool does not exist, or
    whose queue no worker takes from.
    """
    named = {"pool": os.environ.get("DMATWIN_ALERT_POOL", ""), "queue": os.environ.get("DMATWIN_ALERT_QUEUE", "")}
    first = {"priority_weight": _ALERT_PRIORITY, "weight_rule": "absolute"}
    return first | {option: name.strip() for option, name in named.items() if name.strip()}


def _ingestion(site: ListedSite) -> Any:
    ingested, announced = tasks.ingest(site)(), tasks.announce(site, outlets=[tasks.site_asset(site, "lake")])()
    ingested >> announced
    return ingested


def _shared_ingestion(site: ListedSite) -> Any:
    """On a large site, workers stage what they can before `ingest`."""
    ingested = _ingestion(site)
    if site.is_large:
        file_jobs, meter_jobs = tasks.share_files(site)(), tasks.store(site)()
        meter_jobs.set_upstream([file_jobs, tasks.read_files(site).expand(names=file_jobs)])
        tasks.validate_meters(site).expand(job=meter_jobs) >> ingested
    return ingested


def _in_order(dag: DAG, *steps: Any) -> None:
    """Chains the steps, and ends with a task that fails the run if any other failed.

    Airflow judges a run by its last tasks alone, and ours run even after a failure before them.
    """
    for before, after in pairwise(steps):
        if after.operator.task_id not in before.operator.downstream_task_ids:
            before >> after
    others = dag.tasks
    EmptyOperator(task_id="all_well", trigger_rule="none_failed").set_upstream(others)


def _clock(variable: str, default: time) -> time:
    text = os.environ.get(variable, "").strip()
    try:
        return datetime.strptime(text, "%H:%M").time() if text else default
    except ValueError:
        raise SettingsError(f"{variable}: '{text}' is not a time of day. Write it as 06:30.") from None
