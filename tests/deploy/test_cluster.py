"""The cluster of compose.yaml under a backlog, with a lost worker, and sharing an ingest."""

import fcntl
import shutil
from contextlib import suppress
from datetime import date

import psutil
import psycopg
import pytest

from benchmarks.city import write_city
from pipeline import query_site
from pipeline.lake.locks import READERS
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from tests.deploy.cluster import start_cluster, tables_that_differ
from tests.deploy.servers import Servers, log_in
from tests.postgres import postgres_url  # noqa: F401
from tests.sites import FLOW, SCADA, assert_same_tables, samples, tables, write_file, write_settings
from tests.support import copy_site, dmatwin

DAG = "dmatwin_town_daily"
NIGHT_DAG = "dmatwin_village_night"
CITY_DAG = "dmatwin_city_ingest"
WORKERS = ("worker-1", "worker-2")
FOR_THE_TEST = {
    "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "30",  # in place of five minutes
    "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": "2",
    "AIRFLOW__CORE__DEFAULT_POOL_TASK_SLOT_COUNT": "3",  # so that the backfill's three runs fill it
    "DMATWIN_READS_PER_TASK": "90000",  # a day of the city
}


def judge_a_night_behind_a_backlog(servers, api, database):
    """No ordinary worker takes a task yet, as when all are busy with long ones."""

    def states(dag, task):
        rows = database.execute("SELECT state FROM task_instance WHERE dag_id = %s AND task_id = %s", (dag, task))
        return [state for (state,) in rows]

    servers.wait_for("the backlog", lambda: states(DAG, "ingest") == ["queued"] * 3, every_s=0.2)
    api.post(f"dags/{NIGHT_DAG}/dagRuns", json={"logical_date": "2025-03-29T12:00:00Z"}).raise_for_status()
    servers.wait_for("the night's alerts", lambda: states(NIGHT_DAG, "watch_night") == ["success"], every_s=0.2)
    assert states(DAG, "ingest") == ["queued"] * 3


def kill_a_solving_worker(servers, database):
    """Gives the id of the task that it was running, with the lake open."""
    solving = "SELECT pid, run_id, map_index FROM task_instance WHERE task_id = 'solve' AND state = 'running'"
    for pid, *task in database.execute(solving).fetchall():
        for name in WORKERS:
            if pid not in [process.pid for process in servers.family(name)]:
                continue
            servers.signal_all(name, "suspend")
            with suppress(psutil.NoSuchProcess):
                if any(file.path.endswith(".readers") for file in psutil.Process(pid).open_files()):
                    servers.kill(name)
                    return tuple(task)
            servers.signal_all(name, "resume")
    return None


def share_an_ingest(servers, api, database, city):
    """A worker takes one task at a time, so two tasks that run at once are on two workers."""

    def states(task):
        own = "SELECT state FROM task_instance WHERE dag_id = %s AND task_id = %s"
        return [state for (state,) in database.execute(own, (CITY_DAG, task))]

    (city / "lake").mkdir()
    with (city / "lake" / READERS).open("w") as readers:
        api.post(f"dags/{CITY_DAG}/dagRuns", json={"logical_date": None, "dag_run_id": "shared"}).raise_for_status()
        servers.wait_for("the files' jobs", lambda: states("share_files") == ["success"], every_s=0.02)
        fcntl.flock(readers, fcntl.LOCK_EX)  # holds the first task back until the other worker is free
        servers.wait_for("two workers reading", lambda: states("read_files") == ["running"] * 2, every_s=0.1)


def assert_ingest_was_shared(api):
    def result(task, **options):
        own = f"dags/{CITY_DAG}/dagRuns/shared/taskInstances/{task}"
        return int(api.get(f"{own}/xcomEntries/return_value", params=options).json()["value"])

    assert [result("read_files", map_index=n) for n in (0, 1)] == [1, 1]
    assert [result("validate_meters", map_index=n) for n in (0, 1)] == [1, 1]
    assert "staged 2 of 2 blocks" in api.get(f"dags/{CITY_DAG}/dagRuns/shared/taskInstances/ingest/logs/1").text
    assert result("ingest") == 4  # files, for which `announce` updates the asset


@pytest.mark.servers
def test_a_backfill_delays_no_alert_and_survives_the_loss_of_a_worker_and_an_ingest_is_shared(tmp_path, postgres_url):  # noqa: F811
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    site = tmp_path / "sites" / "town"
    write_site(site, Plan(first_day=date(2025, 3, 28), days=5, homes=20, separate_networks=3))
    other = copy_site(site, tmp_path / "by_command")
    village = write_settings(site.parent / "village", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    write_file(village, "inbox/scada/q.csv", samples("1h", "2025-03-27", Q=[10 + n % 7 for n in range(24)]))
    city = site.parent / "city"
    write_city(city, meters=32_000, districts=2, nodes=40, days=2, reading="mixed")  # two blocks of meters
    other_city = copy_site(city, tmp_path / "city_by_command")

    with Servers(tmp_path) as servers, psycopg.connect(postgres_url, autocommit=True) as database:
        port, password, ports, start_worker = start_cluster(servers, site.parent, postgres_url, FOR_THE_TEST)
        api = log_in(servers, port, password)
        servers.wait_for("the DAG", lambda: api.get(f"dags/{DAG}").is_success)
        days = {"from_date": "2025-03-29T00:00:00+01:00", "to_date": "2025-03-31T23:59:00+02:00"}
        api.post("backfills", json={"dag_id": DAG, "max_active_runs": 3, **days}).raise_for_status()
        judge_a_night_behind_a_backlog(servers, api, database)
        assert query_site(village, "SELECT kind, subject FROM alerts").to_numpy().tolist() == [["sensor_fault", "Q"]]
        for name in WORKERS:
            start_worker(name)
        servers.wait_for("the workers", lambda: all(" ready." in servers.log(name) for name in WORKERS))
        assert servers.listening() == ports

        killed = servers.wait_for("a solve to kill", lambda: kill_a_solving_worker(servers, database), every_s=0.05)
        # The rest is done while Airflow waits to hear from the lost worker.
        start_worker("replacement")
        assert dmatwin("ingest", other_city).status == 0
        share_an_ingest(servers, api, database, city)

        def run_states():
            states = [state for (state,) in database.execute("SELECT state FROM dag_run")]
            return states if {"queued", "running"}.isdisjoint(states) else None

        assert servers.wait_for("the backfill", run_states) == ["success"] * 5
        tries = "SELECT try_number FROM task_instance WHERE task_id = 'solve' AND run_id = %s AND map_index = %s"
        assert database.execute(tries, killed).fetchone()[0] >= 2
        # The web page shows a log although no worker serves it.
        assert "3 jobs for the days" in api.get(f"dags/{DAG}/dagRuns/{killed[0]}/taskInstances/plan/logs/1").text
        assert_ingest_was_shared(api)

    assert tables_that_differ(city, other_city) == []
    assert dmatwin("run", other, "--from", "2025-03-29", "--to", "2025-03-31").status == 0
    assert query_site(site, "SELECT count(*) FROM balance").iloc[0, 0] == 3 * 3
    assert_same_tables(tables(site), tables(other))
