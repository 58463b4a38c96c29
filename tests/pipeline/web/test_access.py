"""Refusals, on every address that the application has."""

import csv
import os
import re
import signal
import subprocess
import sys

import httpx
import pytest
from starlette.routing import Route

from pipeline.lake import write_lake
from pipeline.site.folder import open_site
from pipeline.web.app import build_app
from pipeline.web.routes.action_log import append_action, latest_actions
from pipeline.web.visits.access import ACTORS, ADDRESS, PROXY_SECRET, READERS, Access, read_access
from schemas.errors import SettingsError
from tests.support import ROOT, copy_site, dmatwin
from tests.web import TOKEN, serving

PASSWORD, OTHER_PASSWORD, SECRET = "an-actors-password", "a-readers-pässword", "the-proxys-own-secret"
PUBLIC = "https://water.example.invalid"
ENVIRONMENT = {
    ACTORS: f"engineer:{PASSWORD} chief",
    READERS: f"auditor:{OTHER_PASSWORD} *",
    PROXY_SECRET: SECRET,
    ADDRESS: f"{PUBLIC}:443/",
}
ROUTES = [route for route in build_app(ROOT, Access()).routes if isinstance(route, Route)]
VIEWS = [route.path for route in ROUTES if "GET" in route.methods]
ACTIONS = [(method, route.path) for route in ROUTES for method in route.methods - {"GET", "HEAD"}]
EVERY_REQUEST = [*(("GET", path) for path in [*VIEWS, "/static/app.js", "/nowhere"]), *ACTIONS]


def stranger(address, **options):
    return httpx.Client(base_url=address, trust_env=False, **options)


def contents(folder):
    return {path: (path.stat().st_size, path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def test_every_request_needs_the_token(demo_address):
    cookie = f"dmatwin_token_{httpx.URL(demo_address).port}"
    for cookies, params in [({}, {}), ({cookie: "guess"}, {"token": "guess"}), ({cookie: ""}, {"token": ""})]:
        with stranger(demo_address, cookies=cookies, params=params, headers={"Origin": demo_address}) as client:
            for method, path in EVERY_REQUEST:
                answer = client.request(method, path)
                assert (answer.status_code, "set-cookie" in answer.headers) == (403, False), path
                assert "dmatwin serve" in answer.text and "Demo town" not in answer.text


def test_the_token_becomes_a_cookie_and_leaves_the_address(demo_address):
    with stranger(demo_address) as client:
        answer = client.get("/actions", params={"a": "1", "token": TOKEN})
        assert answer.headers["location"] == "/actions?a=1"
        assert re.search("HttpOnly.*SameSite=lax", answer.headers["set-cookie"])
        assert client.get("/actions").status_code == 200
        assert client.get(f"{demo_address}//example.invalid/?token={TOKEN}").headers["location"] == "/example.invalid/"


@pytest.mark.parametrize("host", ["example.invalid", "127.0.0.1.example.invalid", "a@127.0.0.1", "127.0.0.1/a", ""])
def test_another_host_is_refused_even_with_the_token(client, host):
    assert client.get("/actions", params={"token": TOKEN}, headers={"Host": host}).status_code == 400


@pytest.mark.parametrize("origin", ["http://example.invalid", "http://127.0.0.1:1", "null", None])
def test_no_action_comes_from_another_origin(client, origin):
    del client.headers["Origin"]
    for method, path in ACTIONS:
        answer = client.request(method, path, headers={"Origin": origin} if origin else {})
        assert answer.status_code == 403 and "another site" in answer.text, path


def test_another_sites_page_may_link_to_a_view_but_not_fetch_it(client):
    del client.headers["Origin"]
    for use, status in {"document": 200, "image": 403, "script": 403, "iframe": 403}.items():
        headers = {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": use}
        assert client.get("/actions", headers=headers).status_code == status


def test_views_change_nothing_hold_no_lock_and_have_a_strict_policy(client, demo):
    before = contents(demo)
    for path in [*VIEWS, *(path for _, path in ACTIONS)]:
        answer = client.get(path, params={"name": "lower", "district": "lower"})
        policy = answer.headers["content-security-policy"]
        assert answer.status_code < 500, path
        assert "default-src 'none'" in policy and not re.search(r"unsafe|\*|http", policy), path
    assert contents(demo) == before
    with write_lake(open_site(demo), most_wait_s=0.1) as lake:
        assert lake.days("balance")


def test_a_form_past_the_cap_is_refused(client):
    answer = client.post("/preferences", data={"back": "x" * 2_100_000})
    assert answer.status_code == 413 and "too large" in answer.text


@pytest.fixture(scope="module")
def office(demo, tmp_path_factory):
    """The folder and the address of a site that is served to listed users."""
    folder = copy_site(demo, tmp_path_factory.mktemp("office") / "demo")
    with serving(folder, read_access(ENVIRONMENT, "0.0.0.0")) as address:
        yield folder, address


def from_proxy(name, secret=SECRET):
    return {"X-Forwarded-User": name, "X-Dmatwin-Proxy-Secret": secret, "Host": PUBLIC.removeprefix("https://")}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"params": {"token": ""}},
        {"auth": ("engineer", OTHER_PASSWORD)},
        {"auth": ("chief", "")},
        {"auth": ("*", "")},
        {"headers": {"Authorization": "Basic ???"}},
        {"headers": from_proxy("chief", "a guess")},
        {"headers": from_proxy("")},
    ],
)
def test_a_wrong_login_is_refused(office, options):
    with stranger(office[1], **options) as client:
        assert client.get("/actions").status_code == 401


@pytest.mark.parametrize("options", [{"auth": ("auditor", OTHER_PASSWORD)}, {"headers": from_proxy("anyone")}])
def test_a_reader_reads_and_cannot_act(office, options):
    folder, address = office
    before = contents(folder)
    with stranger(address, **options) as client:
        assert "may only read" in client.get("/actions").text
        for method, path in set(ACTIONS) - {("POST", "/preferences")}:
            assert client.request(method, path, headers={"Origin": PUBLIC}).status_code == 403, path
    assert contents(folder) == before


def test_only_those_who_may_act_get_the_file_with_customers_addresses(office):
    for login, status in {("auditor", OTHER_PASSWORD): 404, ("engineer", PASSWORD): 200}.items():
        with stranger(office[1], auth=login) as client:
            assert client.get("/report", params={"name": "customer-leaks.csv"}).status_code == status


@pytest.mark.parametrize(
    ("environment", "host", "problem"),
    [
        ({}, "0.0.0.0", "list the users"),
        ({ADDRESS: PUBLIC}, "127.0.0.1", "list the users"),
        ({ACTORS: "engineer:short-one"}, "0.0.0.0", "entry 1: the password is too short"),
        ({ACTORS: f"engineer:{PASSWORD} short-one"}, "0.0.0.0", "entry 2: write it as name:password"),
        ({ACTORS: f"a:{PASSWORD}", READERS: f"a:{PASSWORD}"}, "0.0.0.0", "already listed"),
        ({ACTORS: "a", PROXY_SECRET: "short-one"}, "0.0.0.0", "too short"),
        (ENVIRONMENT | {ADDRESS: f"{PUBLIC}/dmatwin"}, "0.0.0.0", "no path"),
    ],
)
def test_unsafe_access_is_refused_and_no_secret_is_repeated(environment, host, problem):
    with pytest.raises(SettingsError, match=problem) as raised:
        read_access(environment, host)
    assert PASSWORD not in str(raised.value) and "short-one" not in str(raised.value)


def test_the_record_of_actions_keeps_users_text_as_text(tmp_path):
    append_action(tmp_path, "=1+1", "/first", 'a,"b"\nc')
    append_action(tmp_path, "Begoña", "/second", "")
    rows = list(csv.reader((tmp_path / "actions.csv").read_text("utf-8-sig").splitlines()))
    assert [row[1:] for row in rows] == [
        ["user", "action", "subject"],
        ["'=1+1", "/first", 'a,"b" c'],
        ["Begoña", "/second", ""],
    ]
    assert [action.action for action in latest_actions(tmp_path, 1)] == ["/second"]


def test_the_command_prints_its_address_and_stops_quietly(tmp_path):
    command = [sys.executable, "-c", "from pipeline.cli.main import main; main()", "serve", tmp_path, "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, **pipes) as server:
        try:
            address = server.stdout.readline().strip()
            port, token = re.fullmatch(r"http://127\.0\.0\.1:(\d+)/\?token=([\w-]{32})", address).groups()
            with stranger("", follow_redirects=True) as client:
                assert client.get(address.replace("/?", "/actions?")).status_code == 200
            taken = dmatwin("serve", tmp_path, "--port", port)
        finally:
            server.send_signal(signal.SIGINT)
        logged = server.stderr.read()
    assert server.returncode == 0 and token not in logged and "Traceback" not in logged
    assert taken.status == 2 and "Give another --port" in taken.err
    assert list(tmp_path.iterdir()) == []
