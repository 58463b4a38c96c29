"""Starts servers on loopback, talks to Airflow's API, and leaves no process behind."""

import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import psutil
import yaml

from tests.support import ROOT

DEPLOY = ROOT / "deploy"
_PATIENCE_S = 600  # for a machine that is busy with other work


def make_env(sites_folder, scratch):
    """Run make_env.py in a copy of deploy/, and give the outcome."""
    scratch.mkdir(exist_ok=True)
    script = shutil.copy(DEPLOY / "make_env.py", scratch)
    return subprocess.run([sys.executable, script, sites_folder], capture_output=True, text=True)


def read_env(scratch):
    return dict(re.findall(r"(?m)^(\w+)='(.*)'$", (scratch / ".env").read_text(encoding="utf-8")))


def compose_services(values, name="compose.yaml"):
    """The file's services, with its variables filled in as Compose does."""
    text = (DEPLOY / name).read_text(encoding="utf-8")
    filled = re.sub(r"\$\$|\$\{(\w+):\?[^}]*\}", lambda match: values[match[1]] if match[1] else "$", text)
    return yaml.safe_load(filled)["services"]


class Servers:
    def __init__(self, folder, patience_s=_PATIENCE_S):
        self.folder, self.running = folder, {}
        self.deadline = time.monotonic() + patience_s

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in list(self.running):
            self.kill(name)

    def start(self, name, command, environment):
        with (self.folder / f"{name}.log").open("wb") as log:
            self.running[name] = psutil.Popen(
                command, cwd=self.folder, env=environment, stdout=log, stderr=log, start_new_session=True
            )

    def family(self, name):
        with suppress(psutil.NoSuchProcess):
            return [self.running[name], *self.running[name].children(recursive=True)]
        return []

    def signal_all(self, name, method):
        for process in self.family(name):
            with suppress(psutil.NoSuchProcess):
                getattr(process, method)()

    def kill(self, name):
        self.signal_all(name, "suspend")  # so that none starts another meanwhile
        self.signal_all(name, "kill")
        self.running.pop(name).wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for(self, what, probe, every_s=1.0):
        while not (found := probe()):
            for name, process in self.running.items():
                assert process.poll() is None, f"{name} stopped:\n{self.log(name)[-4000:]}"
            assert time.monotonic() < self.deadline, f"gave up waiting for {what}; the logs are in {self.folder}"
            time.sleep(every_s)
        return found

    def listening(self):
        addresses = set()
        for name in self.running:
            for process in self.family(name):
                with suppress(psutil.NoSuchProcess):
                    addresses |= {tuple(c.laddr) for c in process.net_connections() if c.status == psutil.CONN_LISTEN}
        return addresses


def log_in(servers, port, password):
    """A client of Airflow's API, which must refuse one without the password."""
    client = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)
    client.headers["Connection"] = "close"

    def answer():
        with suppress(httpx.TransportError):
            return client.get("/api/v2/dags")

    assert servers.wait_for("the API server", answer).status_code == 401
    assert client.post("/auth/token", json={"username": "admin", "password": "admin"}).status_code == 401
    token = client.post("/auth/token", json={"username": "admin", "password": password}).json()["access_token"]
    client.headers["Authorization"] = f"Bearer {token}"
    client.base_url = client.base_url.join("/api/v2")
    return client
