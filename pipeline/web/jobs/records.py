"""The log of jobs: one small file for each, in the site. Nothing depends on it, so any may be deleted."""

import re
import secrets
from datetime import date, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, JsonValue, ValidationError

from pipeline.lake.files import patiently
from pipeline.lake.locks import is_held

FOLDER = ".jobs"
ID = re.compile(r"[0-9]{8}-[0-9]{6}-[0-9a-f]{6}")  # the start in UTC, and a random part
_MOST_KEPT = 60  # Judgement: some weeks of runs by hand

# "flawed" ended with some parts failed, "failed" gave nothing, and "killed" was stopped from outside.
State = Literal["running", "done", "flawed", "failed", "killed"]


class Sentence(BaseModel):
    """It is put into words when it is shown, in the reader's language."""

    key: str
    values: dict[str, int | str] = {}
    days: dict[str, date] = {}


class Outcome(BaseModel):
    summary: list[Sentence] = []
    failures: list[str] = []
    onward: dict[str, str] = {}  # addresses by the key of their label, the main one first
    data: dict[str, JsonValue] = {}  # for a view that shows the outcome itself


class Job(BaseModel):
    id: str
    kind: str
    subject: str = ""  # such as a district or a period
    fingerprint: str  # of the task's values
    started_by: str
    started_at: datetime
    ended_at: datetime | None = None
    state: State = "running"
    stages: list[str] = []
    stage: str = ""
    step: str = ""
    share: float | None = None  # of the step, that is done
    notes: list[str] = []
    warnings: list[str] = []
    left_out: int = 0  # messages beyond those that are kept
    outcome: Outcome = Outcome()

    @property
    def address(self) -> str:
        return f"/run?id={self.id}"


def new_id(now: datetime) -> str:
    return f"{now:%Y%m%d-%H%M%S}-{secrets.token_hex(3)}"


def record_path(folder: Path, job_id: str) -> Path:
    return folder / FOLDER / f"{job_id}.json"


def lock_path(folder: Path, job_id: str) -> Path:
    """The job's process holds it from before its first record until after its last. The system frees a dead one's."""
    return folder / FOLDER / f"{job_id}.lock"


def read_job(folder: Path, job_id: str) -> Job | None:
    """None if the site has no such record, or only a damaged one."""
    job = _read(folder, job_id)
    if job and job.state == "running" and not is_held(lock_path(folder, job_id)):
        job = _read(folder, job_id)  # it may have ended since the first reading
        if job and job.state == "running":
            job.state = "killed"
    return job


def recent_jobs(folder: Path) -> list[Job]:
    """The newest first."""
    jobs = (read_job(folder, path.stem) for path in (folder / FOLDER).glob("*.json"))
    return sorted(filter(None, jobs), key=lambda job: job.started_at, reverse=True)


def prune(folder: Path) -> None:
    ids = sorted(path.stem for path in (folder / FOLDER).glob("*.json") if ID.fullmatch(path.stem))
    for job_id in ids[:-_MOST_KEPT]:
        if not is_held(lock_path(folder, job_id)):
            for path in (folder / FOLDER).glob(f"{job_id}.*"):
                path.unlink(missing_ok=True)


def write_job(folder: Path, job: Job) -> None:
    path = record_path(folder, job.id)
    pending = path.with_suffix(".tmp")
    pending.write_bytes(job.model_dump_json().encode())
    patiently(lambda: pending.replace(path))


def _read(folder: Path, job_id: str) -> Job | None:
    if not ID.fullmatch(job_id):
        return None
    try:
        return Job.model_validate_json(patiently(record_path(folder, job_id).read_bytes))
    except (FileNotFoundError, ValidationError):
        return None
