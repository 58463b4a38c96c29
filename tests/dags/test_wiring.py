"""The DAG folder as Airflow reads it, in a process of its own."""

import json
import os
import subprocess
import sys
from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from dags.run_days import Run
from pipeline.days import day_range
from tests.dags.commands import airflow_environment
from tests.sites import write_file, write_settings

ZONES = {
    "madrid": "Europe/Madrid",
    "denver": "America/Denver",
    "sydney": "Australia/Sydney",
    "chile": "America/Santiago",
}
JOBS = ("ingest", "night", "daily", "calibrate", "monthly")
READ = """
import json, sys
import pendulum
from airflow.dag_processing.dagbag import DagBag
from airflow.serialization.serialized_objects import DagSerialization

before = set(sys.modules)
bag = DagBag()
found = {"errors": bag.import_errors, "imported": sorted(set(sys.modules) - before), "dags": {}}
for name, dag in bag.dags.items():
    stored = DagSerialization.deserialize_dag(DagSerialization.serialize_dag(dag))
    runs = stored.iter_dagrun_infos_between(pendulum.datetime(2024, 12, 1), pendulum.datetime(2026, 1, 3))
    found["dags"][name] = {
        "description": dag.description,
        "runs": [] if name.endswith("ingest") else [(str(run.logical_date), str(run.run_after)) for run in runs],
        "timetable": stored.timetable.serialize(),
        "guarded": {
            t.task_id: bool(t.retries and t.execution_timeout and t.on_failure_callback) for t in dag.tasks
        },
        "places": sorted({(t.pool, t.queue) for t in dag.tasks}),
        "outlets": {t.task_id: t.outlets[0].name for t in dag.tasks if t.outlets},
        "last": [t.task_id for t in dag.leaves],
        "watched": sorted(dag.leaves[0].upstream_task_ids),
    }
with open(sys.argv[1], "w") as file:
    json.dump(found, file)
"""


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    home = tmp_path_factory.mktemp("airflow")
    folders = [write_settings(home / "broken", "[[["), home / "absent"]
    folders += [write_settings(home / name, "", zone) for name, zone in ZONES.items()]
    folders.append(write_settings(home / "city", "", top='meters = "meters.csv"'))
    write_file(home / "city", "meters.csv", "meter_id,node\n" + "".join(f"{n:08},J{n}\n" for n in range(100_000)))
    # Clocks skip and repeat this time in Madrid and Sydney.
    own = {"DMATWIN_SITES": os.pathsep.join(map(str, folders)), "DMATWIN_DAILY_TIME": "02:30"}
    command = [sys.executable, "-c", READ, home / "found.json"]
    done = subprocess.run(command, cwd=home, env=airflow_environment(home) | own, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((home / "found.json").read_text())


def scheduled_runs(found, site, job):
    times = found["dags"][f"dmatwin_{site}_{job}"]["runs"]
    return [Run("scheduled", *map(datetime.fromisoformat, pair), {}, ZONES[site]) for pair in times]


def test_broken_sites_hide_no_dag(found):
    assert found["errors"] == {}
    sites = (*ZONES, "city", "broken", "absent")
    assert set(found["dags"]) == {f"dmatwin_{site}_{job}" for site in sites for job in JOBS}
    assert "does not exist" in found["dags"]["dmatwin_absent_daily"]["description"]


def test_parsing_imports_nothing_heavy(found):
    assert "pipeline.orchestration.scheduled" in found["imported"]
    assert not {"twin", "duckdb", "pandas", "scipy", "pyarrow", "great_expectations", "plotly"} & set(found["imported"])


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("site", ["madrid", "city"])
def test_every_task_is_guarded_and_counts_for_the_run(found, site, job):
    dag = found["dags"][f"dmatwin_{site}_{job}"]
    assert dag["last"] == ["all_well"]
    assert dag["watched"] == sorted(set(dag["guarded"]) - {"all_well"})
    assert all(dag["guarded"][task] for task in dag["watched"])


@pytest.mark.parametrize("job", JOBS)
def test_only_a_large_site_has_tasks_that_share_an_ingest_and_never_at_night(found, job):
    small, large = (set(found["dags"][f"dmatwin_{site}_{job}"]["guarded"]) for site in ("madrid", "city"))
    sharing = {"share_files", "read_files", "store", "validate_meters"}
    assert small.isdisjoint(sharing)
    assert large == small | (sharing if job in ("ingest", "daily") else set())


def test_no_task_needs_a_pool_or_queue_that_the_deployment_did_not_name(found):
    assert all(dag["places"] == [["default_pool", "default"]] for dag in found["dags"].values())


def test_drift_starts_a_calibration(found):
    asset = found["dags"]["dmatwin_madrid_daily"]["outlets"]["watch_drift"]
    assert f'"{asset}"' in json.dumps(found["dags"]["dmatwin_madrid_calibrate"]["timetable"])


@pytest.mark.parametrize("site", ZONES)
def test_a_year_of_runs_has_each_day_night_and_month_once(found, site):
    year, zone = day_range(date(2025, 1, 1), date(2025, 12, 31)), ZoneInfo(ZONES[site])
    daily = [run for run in scheduled_runs(found, site, "daily") if run.last_day().year == 2025]
    assert [run.last_day() for run in daily] == year
    assert {(run.run_after.astimezone(zone).date() - run.last_day()).days for run in daily} == {1}
    nights = [run for run in scheduled_runs(found, site, "night") if run.day_of_night(3).year == 2025]
    assert [run.day_of_night(3) for run in nights] == year
    assert [f"{run.run_after.astimezone(zone):%F %R}" for run in nights] == [f"{day} 06:15" for day in year]
    months = [run.day_of_month() for run in scheduled_runs(found, site, "monthly")]
    assert [day.month for day in months if day.year == 2025] == list(range(1, 13))
