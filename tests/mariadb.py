"""A real, throw-away MariaDB on loopback."""

import os
import secrets
import shutil
import subprocess
import time

import pymysql
import pytest

from tests.postgres import free_port

_PATIENCE_S = 180  # for a machine that is busy with other work


@pytest.fixture(scope="module")
def mariadb_url(tmp_path_factory):
    """`mariadb://dmatwin:PASSWORD@127.0.0.1:PORT/scada`. Import it into a test module to use it."""
    path = f"{os.environ['PATH']}{os.pathsep}/usr/sbin"
    install, server = (shutil.which(program, path=path) for program in ("mariadb-install-db", "mariadbd"))
    if not install or not server:
        pytest.skip("MariaDB's server programs (mariadb-install-db, mariadbd) are not installed")
    folder, password, port = tmp_path_factory.mktemp("mariadb"), secrets.token_hex(12), free_port()
    options = ["--no-defaults", f"--datadir={folder / 'data'}", "--innodb-log-file-size=4M", "--skip-name-resolve"]
    options += ["--user=root"] * (os.geteuid() == 0)
    subprocess.run([install, *options, "--skip-test-db"], check=True, capture_output=True, timeout=_PATIENCE_S)
    (folder / "init.sql").write_text(
        f"CREATE DATABASE scada;\nCREATE USER dmatwin@'127.0.0.1' IDENTIFIED BY '{password}';\n"
        "GRANT ALL ON scada.* TO dmatwin@'127.0.0.1';\n"
    )
    options += ["--bind-address=127.0.0.1", f"--port={port}", "--socket=socket", f"--init-file={folder / 'init.sql'}"]
    with (folder / "log").open("wb") as log, subprocess.Popen([server, *options], stdout=log, stderr=log) as process:
        try:
            deadline = time.monotonic() + _PATIENCE_S
            while not _answers(port, password):
                assert process.poll() is None and time.monotonic() < deadline, (folder / "log").read_text()
                time.sleep(0.1)
            yield f"mariadb://dmatwin:{password}@127.0.0.1:{port}/scada"
        finally:
            process.kill()


def _answers(port, password):
    try:
        pymysql.connect(host="127.0.0.1", port=port, user="dmatwin", password=password).close()
    except pymysql.OperationalError:
        return False
    return True
