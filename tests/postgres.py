"""A real, throw-away PostgreSQL on loopback."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


def _binaries():
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    initdb = installed[-1] if installed else shutil.which("initdb")
    if initdb is None:
        pytest.skip("PostgreSQL's server programs (initdb, pg_ctl) are not installed")
    return Path(initdb).resolve().parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def postgres_server():
    """Yields a superuser's URL, `postgresql://dmatwin:PASSWORD@127.0.0.1:PORT/postgres`. Skips without PostgreSQL."""
    binaries = _binaries()
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    owner = {"user": "postgres", "group": "postgres", "extra_groups": []} if as_root else {}  # it refuses root
    password, port = secrets.token_hex(12), free_port()
    # Not under pytest's tmp_path, which another user cannot enter.
    with tempfile.TemporaryDirectory(prefix="dmatwin-postgres-") as name:
        folder = Path(name)
        data, log, password_file = folder / "data", folder / "log", folder / "password"
        password_file.write_text(password)
        if as_root:
            for path in (folder, password_file):
                shutil.chown(path, "postgres", "postgres")

        def run(program, *arguments):
            command = [binaries / program, "--pgdata", data, *arguments]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=180, **owner)
            if done.returncode:
                raise RuntimeError(f"{program} failed: {done.stderr}{log.read_text() if log.exists() else ''}")

        login = ["--username=dmatwin", f"--pwfile={password_file}", "--auth=scram-sha-256"]
        run("initdb", *login, "--encoding=UTF8", "--no-locale", "--no-sync")
        with (data / "postgresql.conf").open("a") as settings:
            settings.write(
                f"listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''\nfsync = off\n"
            )
        try:
            run("pg_ctl", "--log", log, "--wait", "start")
            yield f"postgresql://dmatwin:{password}@127.0.0.1:{port}/postgres"
        finally:
            if (data / "postmaster.pid").exists():
                run("pg_ctl", "--mode=immediate", "--wait", "stop")


@pytest.fixture(scope="module")
def postgres_url():
    """Import it into a test module to use it."""
    with postgres_server() as url:
        yield url
