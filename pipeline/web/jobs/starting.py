"""Starts a job's process, or finds the one that is already doing the same work."""

import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from filelock import FileLock

from pipeline.lake import digest
from pipeline.web.jobs.records import FOLDER, Job, new_id, prune, read_job, recent_jobs
from pipeline.web.jobs.tasks import Task
from pipeline.web.routes.routing import Done
from pipeline.web.visits.visit import Visit
from schemas.errors import DmatwinError

_MOST_AT_ONCE = 3  # Judgement: a run, a study and one more. Each may need as much memory as a run.
# With -P, no file of the folder in which the server was started can stand in for a module.
_COMMAND = (sys.executable, "-P", "-m", "pipeline.web.jobs.process")


def start(visit: Visit, task: Task) -> Done:
    """An action's result, which leads to the job's page."""
    job, is_new = start_job(visit, task)
    message = "" if is_new else visit.locale.text("job.joined", name=job.started_by)
    return Done(message, job.address, " ".join(filter(None, [job.kind, job.subject, job.id])))


def start_job(visit: Visit, task: Task) -> tuple[Job, bool]:
    """Also gives False if an equal task was under way, whose job this then is."""
    folder, fingerprint = visit.served.folder, digest(repr(task))
    (folder / FOLDER).mkdir(parents=True, exist_ok=True)
    with FileLock(folder / FOLDER / "starting"):
        running = [job for job in recent_jobs(folder) if job.state == "running"]
        if same := next((job for job in running if job.fingerprint == fingerprint), None):
            return same, False
        if len(running) >= _MOST_AT_ONCE:
            raise DmatwinError(visit.locale.text("job.too_many", count=len(running)))
        now = datetime.now(UTC)
        job = Job(
            id=new_id(now),
            kind=task.kind,
            subject=task.subject,
            fingerprint=fingerprint,
            started_by=visit.user.name,
            started_at=now,
            stages=list(task.stages),
        )
        _launch(folder, job, task)
        if read_job(folder, job.id) is None:
            raise DmatwinError(visit.locale.text("job.not_started"))
        prune(folder)
    return job, True


def _launch(folder: Path, job: Job, task: Task) -> None:
    """Returns when the process has its lock and has written its first record, or has died."""
    process = _detached_process()
    assert process.stdin and process.stdout
    with suppress(BrokenPipeError), process.stdin:
        pickle.dump((folder, job, pickle.dumps(task)), process.stdin)
    with process.stdout:
        process.stdout.readline()
    threading.Thread(target=process.wait, daemon=True).start()  # or it would stay among the system's processes


def _detached_process() -> subprocess.Popen[bytes]:
    """Neither Ctrl+C in the server's terminal nor the closing of that terminal reaches it."""
    pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
    if sys.platform == "win32":
        # A hidden console of its own, which its workers share. With none, each of them would open a window.
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        return subprocess.Popen(_COMMAND, stdin=pipe, stdout=pipe, stderr=nowhere, creationflags=flags)
    return subprocess.Popen(_COMMAND, stdin=pipe, stdout=pipe, stderr=nowhere, start_new_session=True)
