"""compose.yaml's own commands and variables, run as processes on loopback."""

import json
import shutil
import subprocess
from contextlib import suppress
from datetime import date
from urllib.parse import urlsplit

import psutil
import psycopg
import pytest

from pipeline import query_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from tests.dags.commands import airflow_environment
from tests.deploy.servers import Servers, compose_services, log_in, make_env, read_env
from tests.postgres import free_port, postgres_url  # noqa: F401
from tests.sites import FLOW, SCADA, assert_same_tables, samples, tables, write_file, write_settings
from tests.support import copy_site, dmatwin

DAG = "dmatwin_town_daily"
NIGHT_DAG = "dmatwin_village_night"
WORKERS = ("worker-1", "worker-2")
FOR_THE_TEST = {
    "AIRFLOW__API__HOST": "127.0.0.1",
    "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "False",  # a scheduled run would leave the backfill nothing to do
    "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT": "30",  # in place of five minutes
    "AIRFLOW__SCHEDULER__TASK_INSTANCE_HEARTBEAT_TIMEOUT_DETECTION_INTERVAL": "2",
    "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "600",
    "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "120",
    "AIRFLOW__CELERY__OPERATION_TIMEOUT": "30",
    "AIRFLOW__CORE__DEFAULT_POOL_TASK_SLOT_COUNT": "3",  # so that the backfill's three runs fill it
}
# A task is forked from its worker, and imports for longer than it works on a site this small, unless the worker has.
IMPORTED_BY_WORKERS = [
    "dags.wiring",
    "pipeline.orchestration.stages",
    "pipeline.daily.solve",
    "pipeline.report.site_pages",
]


def start_cluster(servers, sites_folder, database_url):
    """Gives the API's port, the password, all ports that should be open, and a function that starts a worker."""
    assert make_env(sites_folder, servers.folder / "deploy").returncode == 0
    database, api_port, redis_port = urlsplit(database_url), free_port(), free_port()
    values = read_env(servers.folder / "deploy") | {"POSTGRES_PASSWORD": database.password}
    services = compose_services(values)
    places = {
        "@postgres:5432": f"@127.0.0.1:{database.port}",
        "@redis:6379": f"@127.0.0.1:{redis_port}",
        "//api-server:8080": f"//127.0.0.1:{api_port}",
        "/sites/": f"{sites_folder}/",
        "redis-server -": f"redis-server - --bind 127.0.0.1 --port {redis_port}",
    }

    def here(text):
        for there, place in places.items():
            text = text.replace(there, place)
        return text

    def of(service, *options):
        variables = {name: here(value) for name, value in services[service]["environment"].items()}
        own = FOR_THE_TEST | {"AIRFLOW__API__PORT": str(api_port)}
        command = [*map(here, services[service]["command"]), *options]
        return command, airflow_environment(servers.folder) | variables | own

    servers.start("redis", *of("redis"))
    command, environment = of("migrate")
    migrated = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert migrated.returncode == 0, migrated.stdout + migrated.stderr
    for service in ("api-server", "dag-processor", "scheduler"):
        servers.start(service, *of(service))

    def start_worker(name, service="worker"):
        command, environment = of(service, "--celery-hostname", name, "--pid", str(servers.folder / f"{name}.pid"))
        if service == "worker":
            environment["AIRFLOW__CELERY__EXTRA_CELERY_CONFIG"] = json.dumps({"imports": IMPORTED_BY_WORKERS})
        servers.start(name, command, environment)

    start_worker("alert-worker", "alert-worker")
    return api_port, values["ADMIN_PASSWORD"], {("127.0.0.1", api_port), ("127.0.0.1", redis_port)}, start_worker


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


@pytest.mark.servers
def test_a_backfill_delays_no_alert_and_survives_the_loss_of_a_worker(tmp_path, postgres_url):  # noqa: F811
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    site = tmp_path / "sites" / "town"
    write_site(site, Plan(first_day=date(2025, 3, 28), days=5, homes=20, separate_networks=3))
    other = copy_site(site, tmp_path / "by_command")
    village = write_settings(site.parent / "village", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    write_file(village, "inbox/scada/q.csv", samples("1h", "2025-03-27", Q=[10 + n % 7 for n in range(24)]))

    with Servers(tmp_path) as servers, psycopg.connect(postgres_url, autocommit=True) as database:
        port, password, ports, start_worker = start_cluster(servers, site.parent, postgres_url)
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

        def run_states():
            states = [state for (state,) in database.execute("SELECT state FROM dag_run")]
            return states if {"queued", "running"}.isdisjoint(states) else None

        assert servers.wait_for("the backfill", run_states) == ["success"] * 4
        tries = "SELECT try_number FROM task_instance WHERE task_id = 'solve' AND run_id = %s AND map_index = %s"
        assert database.execute(tries, killed).fetchone()[0] >= 2
        # The web page shows a log although no worker serves it.
        assert "3 jobs for the days" in api.get(f"dags/{DAG}/dagRuns/{killed[0]}/taskInstances/plan/logs/1").text

    assert dmatwin("run", other, "--from", "2025-03-29", "--to", "2025-03-31").status == 0
    assert query_site(site, "SELECT count(*) FROM balance").iloc[0, 0] == 3 * 3
    assert_same_tables(tables(site), tables(other))
