"""Runs many `airflow` commands in one process of their own, as starting Airflow takes longer than most of them."""

import json
import os
import select
import sqlite3
import subprocess
import sys
import traceback
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
_LONGEST_COMMAND_S = 400


def airflow_environment(home):
    """Nothing of the caller's Airflow or notification addresses gets through."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("AIRFLOW", "DMATWIN"))}
    return kept | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "AIRFLOW_HOME": str(home),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "dags"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }


@dataclass
class Tested:
    __test__ = False
    succeeded: bool
    states: dict  # by task, or by the label of a mapped task
    xcoms: list  # task and value
    assets: list  # the names of those updated
    log: str


class Airflow:
    def __init__(self, home, process, replies):
        self.home, self.process, self.replies = home, process, replies

    def command(self, *arguments, **variables):
        log = self.home / "commands.log"
        start = log.stat().st_size
        print(json.dumps([arguments, variables], default=str), file=self.process.stdin, flush=True)
        answered = select.select([self.replies], [], [], _LONGEST_COMMAND_S)[0]
        reply = self.replies.readline() if answered else ""
        text = log.read_bytes()[start:].decode(errors="replace")
        if not reply:
            self.process.kill()
            raise RuntimeError(f"airflow {arguments} did not end:\n{text[:20_000]}")
        return json.loads(reply), text

    def test(self, site, job, *arguments, **variables):
        succeeded, log = self.command(
            "dags", "test", f"dmatwin_{site.name}_{job}", *arguments, DMATWIN_SITES=site, **variables
        )
        with closing(sqlite3.connect(self.home / "airflow.db")) as db:
            run = db.execute("SELECT dag_id, run_id FROM dag_run ORDER BY id DESC LIMIT 1").fetchone()
            assert run and run[0] == f"dmatwin_{site.name}_{job}", log
            own = "WHERE dag_id = ? AND run_id = ?"
            states = db.execute(f"SELECT coalesce(rendered_map_index, task_id), state FROM task_instance {own}", run)
            xcoms = db.execute(f"SELECT task_id, value FROM xcom {own} ORDER BY task_id, map_index", run)
            assets = db.execute(
                "SELECT name FROM asset_event JOIN asset ON asset.id = asset_id "
                "WHERE source_dag_id = ? AND source_run_id = ?",
                run,
            )
            values = [(task, json.loads(str(value))) for task, value in xcoms]
            return Tested(succeeded, dict(states), values, [name for (name,) in assets], log)


@contextmanager
def airflow_commands(home):
    read, write = os.pipe()
    with (home / "commands.log").open("wb") as log, os.fdopen(read) as replies:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(write)],
            cwd=home,
            env=airflow_environment(home),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[write],
            text=True,
        )
        os.close(write)
        with process:
            try:
                airflow = Airflow(home, process, replies)
                succeeded, text = airflow.command("db", "migrate")
                assert succeeded, text
                yield airflow
            finally:
                process.kill()


def _serve(replies):
    from airflow.__main__ import main

    for line in sys.stdin:
        arguments, variables = json.loads(line)
        sys.argv = ["airflow", *arguments]
        os.environ.update(variables)
        try:
            main()
            succeeded = True
        except SystemExit as stop:
            succeeded = not stop.code
        except Exception:
            traceback.print_exc()
            succeeded = False
        for name in variables:
            del os.environ[name]
        sys.stdout.flush()
        print(json.dumps(succeeded), file=replies, flush=True)


if __name__ == "__main__":
    _serve(os.fdopen(int(sys.argv[1]), "w"))
