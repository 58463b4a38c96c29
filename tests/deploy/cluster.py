"""compose.yaml's own commands and variables, run as processes on loopback."""

import subprocess
from urllib.parse import urlsplit

from pipeline.lake import read_lake
from pipeline.site.folder import open_site
from tests.dags.commands import airflow_environment
from tests.deploy.servers import compose_services, make_env, read_env
from tests.postgres import free_port

_ON_ONE_MACHINE = {
    "AIRFLOW__API__HOST": "127.0.0.1",
    "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "False",  # a scheduled run would leave a triggered one nothing to do
    "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "600",
    "AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT": "120",
    "AIRFLOW__CELERY__OPERATION_TIMEOUT": "30",
}


def start_cluster(servers, sites_folder, database_url, own_variables):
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
        own = _ON_ONE_MACHINE | own_variables | {"AIRFLOW__API__PORT": str(api_port)}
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
        servers.start(name, command, environment)

    start_worker("alert-worker", "alert-worker")
    return api_port, values["ADMIN_PASSWORD"], {("127.0.0.1", api_port), ("127.0.0.1", redis_port)}, start_worker


def tables_that_differ(site, by_command):
    """Of those that `dmatwin ingest` filled. A digest covers every bit of a day's rows, and needs no memory."""
    with read_lake(open_site(site)) as ours, read_lake(open_site(by_command)) as theirs:
        names = {name for name, _ in theirs.parts()}
        assert {"reads", "key_reads", "scada"} <= names
        return sorted(name for name in names if ours.digests(name) != theirs.digests(name))
