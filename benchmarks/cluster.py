"""Times one ingest on a local Celery cluster with one worker and with two, and compares the tables with the command's.

    python -m benchmarks.cluster METERS DAYS [--reading mixed] [--reads-per-task N]

Each worker, and the command, is held to one core. Airflow's own servers use whichever is free, so on a machine of two
cores they take some time from two workers. It needs Linux, PostgreSQL and Redis.
"""

import argparse
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import psycopg

from benchmarks.city import READ_EVERY_DAYS, write_city
from benchmarks.measure import dmatwin, show
from tests.deploy.cluster import start_cluster, tables_that_differ
from tests.deploy.servers import Servers, log_in
from tests.postgres import postgres_server

METERS_PER_DISTRICT, NODES_PER_DISTRICT = 1075, 300  # as in the benchmark city
PATIENCE_S = 7200
TASKS = ("share_files", "read_files", "store", "validate_meters", "ingest")


@contextmanager
def held_to(core: int) -> Iterator[None]:
    """Processes that are started within it stay on that core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def time_ingest(servers: Any, api: Any, database: psycopg.Connection[Any], dag: str) -> tuple[float, str]:
    """The seconds from the first task's start to the end of `ingest`, and those of each kind of task."""
    servers.wait_for(dag, lambda: api.get(f"dags/{dag}").is_success)
    api.post(f"dags/{dag}/dagRuns", json={"logical_date": None}).raise_for_status()
    ended = "SELECT state FROM dag_run WHERE dag_id = %s AND state IN ('success', 'failed')"
    if servers.wait_for(dag, lambda: database.execute(ended, [dag]).fetchone()) != ("success",):
        raise SystemExit(f"{dag} failed:\n{servers.log('worker-1')[-4000:]}")
    spans: list[tuple[str, int, datetime, datetime]] = database.execute(
        """SELECT task_id, count(*), min(start_date), max(end_date) FROM task_instance
        WHERE dag_id = %s AND task_id = ANY(%s) AND state = 'success' GROUP BY 1 ORDER BY 3""",
        [dag, list(TASKS)],
    ).fetchall()
    parts = (f"{count} {task} {(end - start).total_seconds():.1f} s" for task, count, start, end in spans)
    return (spans[-1][3] - spans[0][2]).total_seconds(), ", ".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("meters", type=int)
    parser.add_argument("days", type=int, help="each is one file of reads")
    parser.add_argument("--reading", choices=list(READ_EVERY_DAYS), default="hourly")
    parser.add_argument("--reads-per-task", default="", help="DMATWIN_READS_PER_TASK")
    options = parser.parse_args()
    if len(cores := sorted(os.sched_getaffinity(0))[:2]) < 2:
        raise SystemExit("This needs two cores.")
    with tempfile.TemporaryDirectory(prefix="dmatwin-cluster-") as name:
        folder, districts = Path(name), max(options.meters // METERS_PER_DISTRICT, 1)
        by_command, sites = folder / "by_command", [folder / "sites" / "one", folder / "sites" / "two"]
        nodes = districts * NODES_PER_DISTRICT
        write_city(by_command, options.meters, districts, nodes, days=options.days, reading=options.reading)
        for site in sites:
            shutil.copytree(by_command, site, copy_function=os.link)
        write_city(folder / "sites" / "warm_up", meters=10, districts=1, nodes=20)
        with held_to(cores[0]):
            command_s = dmatwin("ingest", by_command).wall_s
        with postgres_server() as url, Servers(folder, PATIENCE_S) as servers, psycopg.connect(url) as database:
            database.autocommit = True
            variables = {"DMATWIN_READS_PER_TASK": options.reads_per_task}
            port, password, _, start_worker = start_cluster(servers, folder / "sites", url, variables)
            api = log_in(servers, port, password)
            times_s = []
            for count, (site, core) in enumerate(zip(sites, cores, strict=True), 1):
                with held_to(core):
                    start_worker(worker := f"worker-{count}")
                servers.wait_for(worker, lambda worker=worker: " ready." in servers.log(worker))
                if count == 1:  # Airflow's first task waits seconds for its servers, which would flatter two workers
                    time_ingest(servers, api, database, "dmatwin_warm_up_ingest")
                ingest_s, parts = time_ingest(servers, api, database, f"dmatwin_{site.name}_ingest")
                show(f"ingest with {count} worker{'s' * (count > 1)}", ingest_s, "`dmatwin ingest`", command_s, parts)
                times_s.append(ingest_s)
        show("ingest with 2 workers", times_s[1], "1 worker", times_s[0])
        if differing := {site.name: names for site in sites if (names := tables_that_differ(site, by_command))}:
            raise SystemExit(f"These tables differ from the command's: {differing}")
        print("All tables equal the command's, bit for bit.")


if __name__ == "__main__":
    main()
