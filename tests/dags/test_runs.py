"""`airflow dags test` against the command."""

import json
import shutil
import threading
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from pipeline import query_site
from pipeline.synthetic.plan import Plan
from pipeline.synthetic.site import write_site
from tests.dags.commands import airflow_commands
from tests.sites import (
    AMR,
    FLOW,
    SCADA,
    assert_same_tables,
    reads,
    register_l,
    samples,
    tables,
    write_file,
    write_settings,
)
from tests.support import copy_site, dmatwin


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    with airflow_commands(tmp_path_factory.mktemp("airflow")) as commands:
        yield commands


@pytest.fixture
def inbox():
    """The Apprise address of a server on loopback, and what it has received."""
    received = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"json://127.0.0.1:{server.server_port}", received
        server.shutdown()


def values(site, sql):
    return query_site(site, sql).iloc[:, 0].tolist()


def published_days(site):
    return values(site, "SELECT DISTINCT day::VARCHAR FROM balance ORDER BY 1")


def test_the_demo_equals_the_command_on_the_spring_clock_change_and_as_a_whole(airflow, tmp_path):
    site = tmp_path / "demo"
    write_site(site)
    other = copy_site(site, tmp_path / "by_command")

    run = airflow.test(site, "daily", "--conf", '{"day": "2025-03-30"}')
    assert run.succeeded, run.log
    assert dmatwin("run", other, "--from", "2025-03-30", "--to", "2025-03-30").status == 0
    assert published_days(site) == ["2025-03-30"]
    assert values(site, "SELECT count(DISTINCT time) FROM node_results") == [23]
    assert_same_tables(tables(site), tables(other))
    assert run.assets == ["dmatwin_demo_lake"]

    run = airflow.test(site, "daily")
    assert run.succeeded, run.log
    assert dmatwin("run", other).status == 0
    assert len(published_days(site)) == 35
    assert_same_tables(tables(site), tables(other))
    assert "burst" in values(site, "SELECT kind FROM alerts")
    assert (site / "reports" / "index.html").is_file()
    assert run.assets == []  # no file was new
    [job] = dict(run.xcoms)["plan"]
    assert job == {"groups": ["network"], "districts": ["lower", "upper"], "first": "2025-03-03", "last": "2025-04-06"}
    # Each day that follows a day with a located leak is solved again, with that leak in the twin.
    [days_after] = values(site, "SELECT count(DISTINCT day) FROM leak_estimates WHERE located AND day < '2025-04-06'")
    assert days_after > 0
    assert [(task, value) for task, value in run.xcoms if task != "plan"] == [
        ("catch_up", 2 * days_after),
        ("ingest", 0),
        ("solve", 2 * 34),
    ]


def test_a_bad_file_and_a_broken_model_fail_each_run_and_hold_back_nothing(airflow, tmp_path, inbox):
    address, received = inbox
    site = tmp_path / "town"
    write_site(site, Plan(first_day=date(2025, 10, 25), days=3, homes=10, separate_networks=3))
    (site / "networks" / "d2.inp").write_text("[PIPES]\nP1 nowhere else 100 100 100\n")
    write_file(site, "inbox/scada/scada_broken.csv", "this is,no export\nof any,kind\n")
    assert dmatwin("run", site, "--to", "2025-10-26").status == 1
    by_command = tables(site)
    for made in ("lake", "reports"):
        shutil.rmtree(site / made)

    run = airflow.test(site, "daily", "2025-10-26", DMATWIN_NOTIFY=address)
    assert not run.succeeded
    assert {task: state for task, state in run.states.items() if state != "success"} == {
        "ingest": "failed",
        "check_models": "failed",
        "watch_drift": "skipped",
        "all_well": "upstream_failed",
    }
    assert {f"{district}, from 2025-10-25" for district in ("d1", "d2", "d3")} <= set(run.states)
    assert run.assets == ["dmatwin_town_lake"]
    assert_same_tables(tables(site), by_command)
    hours = "SELECT district || ' ' || count(DISTINCT time) FROM node_results WHERE time::DATE = '2025-10-26'"
    assert values(site, f"{hours} GROUP BY district ORDER BY 1") == ["d1 25", "d3 25"]
    assert (site / "reports" / "index.html").is_file()
    notices = [notice["message"] for notice in received if notice["title"].endswith("failed")]
    assert len(notices) == 2
    assert "scada_broken.csv" in notices[0]
    assert "d2.inp" in notices[1]

    received.clear()
    assert not airflow.test(site, "ingest", DMATWIN_NOTIFY=address).succeeded
    assert received == []  # it was told today


def test_a_site_with_only_an_inlet_meter_runs_every_dag(airflow, tmp_path):
    site = write_settings(tmp_path / "inlet", f'{SCADA}{FLOW}[district."{{{{ a }}}}"]\ninflows = ["Q"]\n')
    write_file(site, "inbox/scada/q.csv", samples(Q=[10 + n % 7 for n in range(96 * 3)]))  # 6 to 8 January

    run = airflow.test(site, "daily")
    assert run.succeeded, run.log
    assert run.states["{{ a }}, from 2025-01-06"] == "success"  # a name is no template
    run = airflow.test(site, "daily")
    assert run.succeeded, run.log
    assert run.states["solve"] == "skipped"

    assert airflow.test(site, "calibrate").succeeded
    run = airflow.test(site, "monthly", "--conf", '{"day": "2025-01-20"}')
    assert run.xcoms == [("report_month", ["balance-2025-01.xlsx", "balance-2025-01.html"])]

    assert values(site, "SELECT kind FROM alerts") == []
    assert airflow.test(site, "night", "--conf", '{"day": "2025-01-09"}').succeeded
    assert values(site, "SELECT concat_ws(' ', kind, subject, raised_on) FROM alerts") == ["sensor_fault Q 2025-01-09"]


def test_a_large_site_with_little_new_skips_the_sharing_and_still_ingests(airflow, tmp_path):
    site = write_settings(tmp_path / "large", f"{AMR}[district.a]\n", top='meters = "meters.csv"')
    write_file(site, "meters.csv", "meter_id,district\n" + "".join(f"m{n},a\n" for n in range(100)))
    write_file(site, "inbox/amr/a.csv", reads("m1", register_l(1)))
    run = airflow.test(site, "ingest", DMATWIN_READS_PER_TASK="1000")
    assert run.succeeded, run.log
    skipped = {task for task, state in run.states.items() if state != "success"}
    assert skipped == {"share_files", "read_files", "store", "validate_meters"}
    assert run.assets == ["dmatwin_large_lake"]

    # One file is not worth a task of its own, but is stored first, in case its meters are.
    write_file(site, "inbox/amr/b.csv", reads("m2", register_l(60)))
    run = airflow.test(site, "ingest", DMATWIN_READS_PER_TASK="1000")
    assert run.succeeded, run.log
    assert {task for task, state in run.states.items() if state != "success"} == {"read_files", "validate_meters"}
    assert run.assets == ["dmatwin_large_lake"]
    measured = "SELECT round(sum(volume_m3), 2) FROM consumption WHERE origin = 'measured' GROUP BY meter_id ORDER BY 1"
    assert values(site, measured) == [0.36, 21.6]


def test_a_site_with_broken_settings_fails_at_once_and_says_why(airflow, tmp_path, inbox):
    address, received = inbox
    site = write_settings(tmp_path / "broken", "", timezone="Europe/Madird")
    run = airflow.test(site, "night", DMATWIN_NOTIFY=address)
    assert not run.succeeded
    assert "up_for_retry" not in run.log
    assert ["Europe/Madrid" in notice["message"] for notice in received] == [True]
