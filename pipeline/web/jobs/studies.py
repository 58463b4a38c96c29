"""The pressure study and calibration as jobs, and the files in which a study's result outlasts the log of jobs."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from pathlib import Path

from pydantic import BaseModel, ValidationError

from pipeline.console import begin_stage, log
from pipeline.report.output.files import write_whole
from pipeline.site.folder import Site, open_site
from pipeline.studies.pressure_report import PressureRequest
from pipeline.studies.pressure_result import PressureResult
from pipeline.web.jobs.records import ID, Outcome, Sentence, new_id
from pipeline.web.jobs.tasks import Task
from pipeline.web.visits.visit import address
from pipeline.workers import default_workers

_MOST_LISTED = 50
_MOST_MODELS_TOLD = 5  # of a calibration; each has its page


class StudyHead(BaseModel):
    """The first line of a study's file, which is all that a list reads. The second is the result."""

    id: str
    done_at: datetime
    done_by: str
    district: str
    day: date
    request: PressureRequest


@dataclass(frozen=True)
class StudyPressure(Task):
    kind = "pressure"
    stages = ("load_day", "design")

    district: str
    day: date
    request: PressureRequest
    by: str = field(repr=False)  # so that a colleague's click joins it too

    @property
    def subject(self) -> str:
        return self.district

    def do(self, folder: Path) -> Outcome:
        from pipeline.studies.base_case import site_base_case
        from pipeline.studies.pressure import study_pressure

        site, now = open_site(folder), datetime.now(UTC)
        base = site_base_case(site, self.day, self.district, [*self.request.valves, *self.request.new_valves])
        begin_stage("design")
        findings, result = study_pressure(base, self.request)
        head = StudyHead(
            id=new_id(now), done_at=now, done_by=self.by, district=self.district, day=self.day, request=self.request
        )
        write_whole(_folder(site) / f"{head.id}.jsonl", f"{head.model_dump_json()}\n{result.model_dump_json()}\n")
        if findings.path:
            findings.page.write(findings.path)
        return Outcome(onward={"studies.open": address("/study", id=head.id)})


@dataclass(frozen=True)
class Calibrate(Task):
    kind = "calibrate"

    first: date
    last: date
    is_dated: bool

    @property
    def subject(self) -> str:
        return f"{self.first} – {self.last}"

    def do(self, folder: Path) -> Outcome:
        from pipeline.calibration.summary import headline
        from pipeline.orchestration.calibrate import calibrate_site

        site = open_site(folder)
        result = calibrate_site(site, self.first, self.last, dated=self.is_dated, workers=default_workers())
        for outcome in result.outcomes[:_MOST_MODELS_TOLD]:
            log.info("%s %s", headline(outcome), outcome.verdict)
        for reason in result.skipped:
            log.warning("%s", reason)
        summary = [
            Sentence(key="studies.fitted", values={"count": len(result.outcomes)}),
            Sentence(key="studies.changed" if result.changed else "studies.unchanged"),
        ]
        onward = {"job.start_run": "/runs"} if result.changed else {}
        if pages := [outcome.page.name for outcome in result.outcomes]:
            onward["studies.open"] = address("/report", name=pages[0] if len(pages) == 1 else None)
        failures = result.failures or (() if result.outcomes else result.skipped[:1])
        return Outcome(summary=summary, failures=list(failures), onward=onward)


def recent_studies(site: Site) -> list[StudyHead]:
    """The newest first. A damaged file is left out."""
    heads = []
    for path in sorted(_folder(site).glob("*.jsonl"), reverse=True)[:_MOST_LISTED]:
        with suppress(ValidationError, FileNotFoundError), path.open("rb") as file:
            heads.append(StudyHead.model_validate_json(file.readline()))
    return heads


def read_study(site: Site, study_id: str) -> tuple[StudyHead, PressureResult] | None:
    if ID.fullmatch(study_id):
        with suppress(ValidationError, FileNotFoundError), (_folder(site) / f"{study_id}.jsonl").open("rb") as file:
            return StudyHead.model_validate_json(file.readline()), PressureResult.model_validate_json(file.readline())
    return None


def _folder(site: Site) -> Path:
    return site.reports / "studies" / ".results"
