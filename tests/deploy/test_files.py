"""What can be checked of the deployment files without Docker or a running systemd."""

import re
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.deploy.servers import DEPLOY, compose_services, make_env, read_env
from tests.sites import write_settings
from tests.support import ROOT, dmatwin

SECRETS = ("FERNET_KEY", "JWT_SECRET", "API_SECRET", "ADMIN_PASSWORD", "POSTGRES_PASSWORD", "REDIS_PASSWORD")


@pytest.fixture
def sites(tmp_path):
    for name in ("north", "Río Alto"):
        write_settings(tmp_path / "sites" / name, "")
    return tmp_path / "sites"


def test_secrets_are_new_private_and_never_overwritten(sites, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    outputs = [make_env(sites, scratch).stdout for scratch in (one, two)]
    values = read_env(one)
    assert len({read_env(scratch)[name] for scratch in (one, two) for name in SECRETS}) == 2 * len(SECRETS)
    assert not any(values[name] in outputs[0] for name in SECRETS)
    assert (one / ".env").stat().st_mode & 0o077 == 0
    assert values["DMATWIN_SITES"] == "/sites/Río Alto:/sites/north"
    assert values["OWNER_UID"] != "0"
    assert make_env(sites, one).returncode == 2
    assert read_env(one) == values


def test_compose_has_no_default_secret_no_root_and_one_port_on_loopback(sites, tmp_path):
    text = (DEPLOY / "compose.yaml").read_text()
    assert set(re.findall(r"\$\{\w+(..)", text)) == {":?"}  # Compose stops without a value
    make_env(sites, tmp_path)
    values = read_env(tmp_path)
    services = compose_services(values)
    for service in services.values():
        for name, value in service["environment"].items():
            if re.search("PASSWORD|SECRET|KEY|_AUTH$|_CONN$|BROKER|BACKEND", name):
                assert any(values[secret] in value for secret in SECRETS), name
        assert service["image"] == services["migrate"]["image"] or service["user"] in ("postgres", "redis")
    assert re.findall(r"(?m)^USER (.*)", (DEPLOY / "Dockerfile").read_text()) == ["dmatwin"]
    assert [port for service in services.values() for port in service.get("ports", ())] == ["127.0.0.1:8080:8080"]


def test_the_web_service_sees_one_site_no_secret_of_airflow_and_only_loopback():
    web = compose_services({"SITES_FOLDER": "/srv", "WEB_SITE": "north"}, "compose.web.yaml")["web"]
    assert [(volume["source"], volume["target"]) for volume in web["volumes"]] == [("/srv/north", "/sites/north")]
    assert web["ports"] == ["127.0.0.1:8150:8150"]
    assert ".env" not in web["env_file"] and set(web["env_file"]) <= set((DEPLOY / ".gitignore").read_text().split())
    refused = dmatwin(*web["command"][1:])  # as no logins are given
    assert refused.status == 2 and "list the users" in refused.err


def test_a_backlog_that_fills_the_default_pool_leaves_room_for_alerts(sites, tmp_path):
    make_env(sites, tmp_path)
    services = compose_services(read_env(tmp_path))
    alert_slots = int(re.search(r"pools set alerts (\d+)", services["migrate"]["command"][-1])[1])
    assert services["alert-worker"]["command"][-2:] == ["--concurrency", str(alert_slots)]
    airflows_default_pool_slots = 128  # which a database from before an upgrade keeps
    parallelism = int(services["scheduler"]["environment"]["AIRFLOW__CORE__PARALLELISM"])
    assert parallelism >= airflows_default_pool_slots + alert_slots


def test_the_image_is_built_from_all_that_the_package_needs():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needed = {"pyproject.toml", "constraints.txt", project["project"]["readme"]}
    needed.update(project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"])
    lines = re.findall(r"(?m)^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text())
    assert set(" ".join(lines).split()) == needed
    assert set(re.findall(r"(?m)^!(.*)", (ROOT / ".dockerignore").read_text())) == needed


def test_systemd_accepts_the_units(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/dmatwin/bin/dmatwin", sys.executable)  # it must exist
        (tmp_path / unit.name.replace("@", "@town")).write_text(text)
    done = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "dmatwin" not in done.stderr
