import json
import socket
import subprocess

import psutil
import pytest

from tests.dags.commands import airflow_environment
from tests.deploy.servers import DEPLOY, Servers, log_in
from tests.postgres import free_port
from tests.sites import FLOW, SCADA, samples, tables, write_file, write_settings

SCRIPT = DEPLOY / "standalone.sh"


@pytest.mark.servers
def test_it_runs_a_site_on_loopback_with_a_login_and_stops_cleanly(tmp_path):
    site = write_settings(tmp_path / "Río Alto", f'{SCADA}{FLOW}[district.a]\ninflows = ["Q"]\n')
    write_file(site, "inbox/scada/q.csv", samples(Q=[10 + n % 7 for n in range(96 * 3)]))
    port, home = free_port(), tmp_path / "home"
    own = {"AIRFLOW__API__PORT": str(port), "AIRFLOW__SCHEDULER__USE_JOB_SCHEDULE": "False"}
    own["SPT_NOENV"] = "1"  # or the servers write their process titles over their environments
    with Servers(tmp_path) as servers:
        servers.start("script", [SCRIPT, site.name], airflow_environment(home) | own)
        servers.wait_for("the address", lambda: f"http://127.0.0.1:{port}" in servers.log("script"))
        api = log_in(servers, port, json.loads((home / "passwords.json").read_text())["admin"])
        servers.wait_for("five DAGs", lambda: api.get("dags").json()["total_entries"] == 5)
        pools = {pool["name"]: pool["slots"] for pool in api.get("pools").json()["pools"]}
        assert pools == {"default_pool": 2, "alerts": 1}
        assert servers.family("script")[1].environ()["AIRFLOW__CORE__PARALLELISM"] == "3"
        assert api.get("dags/dmatwin_Rio_Alto_night/tasks/watch_night").json()["pool"] == "alerts"
        runs = "dags/dmatwin_Rio_Alto_ingest/dagRuns"
        api.post(runs, json={"logical_date": None}).raise_for_status()
        servers.wait_for("the run", lambda: api.get(runs).json()["dag_runs"][0]["end_date"])
        assert api.get(runs).json()["dag_runs"][0]["state"] == "success"
        assert servers.listening() == {("127.0.0.1", port)}

        script, *others = servers.family("script")
        script.terminate()
        assert script.wait(180) == 0
        left = [p for p in psutil.wait_procs(others, timeout=10)[1] if p.status() != psutil.STATUS_ZOMBIE]
        for process in left:
            process.kill()
        assert left == []
    assert len(tables(site)["scada"]) == 96 * 3


def test_it_refuses_a_missing_site_and_a_port_in_use(tmp_path):
    def start(site, **variables):
        environment = airflow_environment(tmp_path / "home") | variables
        return subprocess.run([SCRIPT, site], env=environment, capture_output=True, text=True, timeout=60)

    refused = start(tmp_path / "nowhere")
    assert (refused.returncode, "nowhere/dmatwin.toml does not exist" in refused.stderr) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as other:
        refused = start(write_settings(tmp_path / "site", ""), AIRFLOW__API__PORT=str(other.getsockname()[1]))
    assert (refused.returncode, "is in use" in refused.stderr) == (2, True)
    assert not (tmp_path / "home").exists()
