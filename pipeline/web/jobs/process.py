"""A job's own process. It takes its task from the server through a pipe, and from then on only writes its record."""

import gc
import logging
import os
import pickle
import re
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import unquote

from filelock import FileLock

from pipeline.console import log, watched_by
from pipeline.site.folder import open_site
from pipeline.web.jobs.records import Job, Outcome, lock_path, write_job
from schemas.errors import DmatwinError

_WRITE_EVERY_S = 0.5  # within one step; the page asks once a second
_MOST_MESSAGES = 50  # of each sort. Judgement: more are not read, and the tables have them all
_MOST_CHARACTERS = 4000  # of a message
_SHORTEST_SECRET = 6  # a shorter value would blot out ordinary words and numbers
_PASSWORD_IN_ADDRESS = re.compile(r"://[^/\s:@]*:(\S+)@")


class Recorder(logging.Handler):
    """Keeps a job's record up to date with its stages, its steps and what it logs."""

    def __init__(self, folder: Path, job: Job) -> None:
        super().__init__(logging.INFO)
        self._folder, self._job, self._written_s = folder, job, 0.0
        self._secrets = _secrets(folder)
        self._writing = threading.Lock()  # a stage may log from several threads

    def stage(self, name: str) -> None:
        self._job.stage = name
        self._write()

    def step(self, description: str, share: float | None) -> None:
        is_news = description != self._job.step
        self._job.step, self._job.share = description, share
        if is_news or time.monotonic() - self._written_s > _WRITE_EVERY_S:
            self._write()

    def emit(self, record: logging.LogRecord) -> None:
        self._keep(self._job.notes if record.levelno < logging.WARNING else self._job.warnings, record.getMessage())
        self._write()

    def finish(self, outcome: Outcome, *, has_failed: bool) -> None:
        job = self._job
        job.outcome = outcome.model_copy(update={"failures": []})
        for failure in outcome.failures:
            self._keep(job.outcome.failures, failure)
        job.state = "failed" if has_failed else "flawed" if outcome.failures else "done"
        job.ended_at, job.step, job.share = datetime.now(UTC), "", None
        write_job(self._folder, job)

    def _keep(self, messages: list[str], text: str) -> None:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        text = text[:_MOST_CHARACTERS].encode(errors="replace").decode()  # a file's name may not be valid text
        if text in messages:
            return
        if len(messages) < _MOST_MESSAGES:
            messages.append(text)
        else:
            self._job.left_out += 1

    def _write(self) -> None:
        self._written_s = time.monotonic()
        with self._writing, suppress(OSError):  # the work matters more than the news of it
            write_job(self._folder, self._job)


def _secrets(folder: Path) -> list[str]:
    """The longest first. The product's own messages hold none, but a library's unexpected error might."""
    # DMATWIN_SITES is a folder, which messages must be able to name.
    names = {name for name in os.environ if name.startswith("DMATWIN_") and name != "DMATWIN_SITES"}
    with suppress(DmatwinError, OSError):
        settings = open_site(folder).settings
        names |= {source.url_env for source in settings.source if source.url_env}
        names |= {route.addresses_env for route in settings.notifications.route}
    values = {value for name in names for value in os.environ.get(name, "").split()}
    passwords = {password for value in values for password in _PASSWORD_IN_ADDRESS.findall(value)}
    found = values | passwords | set(map(unquote, passwords))
    return sorted((secret for secret in found if len(secret) >= _SHORTEST_SECRET), key=len, reverse=True)


def carry_out(folder: Path, job: Job, work: Callable[[], Outcome]) -> None:
    recorder = Recorder(folder, job)
    log.addHandler(recorder)
    try:
        with watched_by(recorder):
            recorder.finish(work(), has_failed=False)
    except Exception as error:
        recorder.finish(Outcome(failures=[_explained(error)]), has_failed=True)
    finally:
        log.removeHandler(recorder)


def _explained(error: Exception) -> str:
    if isinstance(error, DmatwinError):
        return str(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}. Check the path, its permissions and the free space."
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"dmatwin has a fault: {type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno}). "
        "Pass this message to whoever runs dmatwin for you."
    )


def main() -> None:
    gc.set_threshold(100_000, 20, 100)  # as the command does
    log.setLevel(logging.INFO)
    folder, job, task = pickle.load(sys.stdin.buffer)
    with FileLock(lock_path(folder, job.id)):
        write_job(folder, job)
        with suppress(OSError):
            os.write(sys.stdout.fileno(), b"started\n")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        # The task is unpacked only now, as its module may be slow to import, and the server was waiting.
        carry_out(folder, job, lambda: pickle.loads(task).do(folder))
    gc.freeze()


if __name__ == "__main__":
    main()
