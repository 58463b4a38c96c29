import time
from datetime import UTC, datetime

import pytest
from filelock import FileLock

from pipeline.console import begin_stage, log, progress
from pipeline.web.jobs import starting
from pipeline.web.jobs.process import carry_out
from pipeline.web.jobs.records import FOLDER, Job, Outcome, prune, read_job, recent_jobs, record_path, write_job
from pipeline.web.jobs.tasks import Run
from pipeline.web.jobs.wording import for_pages
from schemas.errors import SettingsError
from tests.web import TOKEN, client_on, serving, tab_on


def a_job(folder, number=0, **values):
    (folder / FOLDER).mkdir(exist_ok=True)
    made = {"kind": "run", "fingerprint": "", "started_by": "<b>ana", "started_at": datetime.now(UTC)}
    job = Job(id=f"20250101-000000-{number:06x}", stages=list(Run.stages), **made | values)
    write_job(folder, job)
    return job


def wait_until(is_so):
    deadline = time.monotonic() + 120
    while not is_so():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_run_waits_for_the_lake_is_joined_and_outlives_the_server(own_demo, browser):
    with FileLock(own_demo / "lake" / ".writer") as other_run:
        with serving(own_demo) as address, client_on(address) as client:
            assert "is writing the site" in client.get("/runs").text
            assert not (own_demo / FOLDER).exists()
            first, second = (client.post("/runs/start", data={"kind": "run"}) for _ in range(2))
            assert 'data-state="running"' in first.text and "had already started this" in second.text
            assert client.post("/runs/start", data={"kind": "repair"}).status_code == 400
        (job,) = recent_jobs(own_demo)
        with serving(own_demo) as address, tab_on(browser, address) as tab:
            tab.goto(job.address)
            assert "Read and validate" in tab.inner_text("[aria-current=step]")
            other_run.release()
            tab.wait_for_selector(".job[data-state=done]", timeout=120_000)
            assert "New files read: 0." in tab.inner_text(".outcome")
            assert tab.get_attribute(".outcome a", "href") == "/"


def test_a_killed_run_shows_as_failed_and_is_not_joined(own_demo, monkeypatch):
    processes, detached = [], starting._detached_process
    monkeypatch.setattr(starting, "_detached_process", lambda: processes.append(detached()) or processes[-1])
    with FileLock(own_demo / "lake" / ".writer"), serving(own_demo) as address, client_on(address) as client:
        for _ in range(2):
            page = client.post("/runs/start", data={"kind": "alerts"})
            assert 'data-state="running"' in page.text
            processes[-1].kill()
            wait_until(lambda: recent_jobs(own_demo)[0].state == "killed")
            assert "Failed: interrupted" in client.get(page.url).text
    assert len(recent_jobs(own_demo)) == 2


def test_progress_is_recorded_as_it_is_made(tmp_path):
    job, seen = a_job(tmp_path), []

    def work():
        begin_stage("solve")
        with progress("Solving days", 8) as advance:
            time.sleep(0.6)
            advance(2)
            seen.append(read_job(tmp_path, job.id))
        log.warning("Mind the %s.", "valve")
        return Outcome(failures=[f"file {n}" for n in range(53)])

    carry_out(tmp_path, job, work)
    assert (seen[0].stage, seen[0].step, seen[0].share) == ("solve", "Solving days", 0.25)
    ended = read_job(tmp_path, job.id)
    assert (ended.state, ended.warnings) == ("flawed", ["Mind the valve."])
    assert (len(ended.outcome.failures), ended.left_out) == (50, 3)


@pytest.mark.parametrize("error", [SettingsError, RuntimeError, OSError])
def test_an_error_fails_the_job_and_no_secret_reaches_its_record(tmp_path, monkeypatch, error):
    monkeypatch.setenv("DMATWIN_NOTIFY", "mailto://ana:tr0ub%40dor@example.org")
    job = a_job(tmp_path)

    def work():
        raise error("mailto://ana:tr0ub%40dor@example.org refused tr0ub@dor")

    carry_out(tmp_path, job, work)
    ended = read_job(tmp_path, job.id)
    assert ended.state == "failed" and "*** refused ***" in ended.outcome.failures[0]
    assert "tr0ub" not in record_path(tmp_path, job.id).read_text(encoding="utf-8")


def test_old_records_are_pruned_unless_they_are_running(tmp_path):
    jobs = [a_job(tmp_path, number) for number in range(63)]
    with FileLock(tmp_path / FOLDER / f"{jobs[0].id}.lock"):
        prune(tmp_path)
    assert {job.id for job in recent_jobs(tmp_path)} == {job.id for job in [jobs[0], *jobs[3:]]}


def test_a_job_shows_without_settings_and_a_damaged_or_unknown_one_is_not_found(tmp_path):
    sound, damaged = a_job(tmp_path, state="failed", warnings=["<i>P1"]), a_job(tmp_path, 1)
    record_path(tmp_path, damaged.id).write_bytes(b'{"id": ')
    with serving(tmp_path) as address, client_on(address) as client:
        page = client.get(sound.address).text
        assert "&lt;b&gt;ana" in page and "&lt;i&gt;P1" in page
        for job_id in (damaged.id, "", f"../{FOLDER}/{sound.id}"):
            assert client.get("/run", params={"id": job_id}).status_code == 404


def test_a_running_jobs_page_reloads_itself_without_a_script(tmp_path, browser):
    job = a_job(tmp_path)
    with serving(tmp_path) as address, browser.new_context(base_url=address, java_script_enabled=False) as context:
        tab = context.new_page()
        with FileLock(tmp_path / FOLDER / f"{job.id}.lock"):
            tab.goto(f"{job.address}&token={TOKEN}")
            assert "Under way" in tab.content()
        tab.wait_for_selector(".job[data-state=killed]")


def test_a_cure_names_the_page_in_place_of_the_command(tmp_path):
    message = f"It has changed. Run `dmatwin run {tmp_path}` first. Run `dmatwin calibrate {tmp_path}` again."
    expected = "It has changed. Start a run on the page Runs first. Calibrate it on the page Studies again."
    assert for_pages(message, tmp_path) == expected
