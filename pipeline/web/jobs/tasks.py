"""The kinds of long work. Each calls what its command calls."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from pipeline.web.jobs.records import Outcome, Sentence


@dataclass(frozen=True)
class Task:
    """A kind is a frozen dataclass of checked values. They reach the process through a pipe, and are not logged.

    Tasks with the same `repr` are the same work, and one joins the other.
    """

    kind: ClassVar[str]  # its title is the word `job_kind.KIND`
    stages: ClassVar[tuple[str, ...]] = ()  # as `begin_stage` names them; each has the word `job_stage.NAME`

    @property
    def subject(self) -> str:
        return ""

    def do(self, folder: Path) -> Outcome:
        """Called in the job's process. What it logs is kept, and a DmatwinError is shown as the job's failure."""
        raise NotImplementedError


@dataclass(frozen=True)
class Run(Task):
    kind = "run"
    stages = ("ingest", "sum_districts", "solve", "locate", "alert", "report")

    on_one_core: bool = field(default=False, repr=False)

    def do(self, folder: Path) -> Outcome:
        from pipeline.lake import read_lake
        from pipeline.lake.published import PublishedLake
        from pipeline.orchestration.result_warnings import warn_of_results
        from pipeline.orchestration.stages import run_site
        from pipeline.site.folder import open_site
        from pipeline.workers import default_workers

        result = run_site(folder, workers=1 if self.on_one_core else default_workers())
        summary = [Sentence(key="job.files", values={"count": result.files})]
        if days := result.days:
            summary.append(
                Sentence(key="job.days", values={"count": len(days)}, days={"first": days[0], "last": days[-1]})
            )
        with read_lake(open_site(folder), PublishedLake) as lake:
            warn_of_results(lake, days)
            if not lake.days("balance"):
                summary.append(Sentence(key="job.no_balance"))
            elif not days:
                summary.append(Sentence(key="job.no_days"))
        return Outcome(summary=summary, failures=list(result.failures), onward={"job.to_morning": "/"})


@dataclass(frozen=True)
class AlertsRun(Task):
    kind = "alerts"
    stages = ("ingest", "alert")

    def do(self, folder: Path) -> Outcome:
        from pipeline.orchestration.stages import run_alerts
        from pipeline.site.folder import open_site

        result = run_alerts(open_site(folder))
        return Outcome(
            summary=[Sentence(key="job.files", values={"count": result.files}), Sentence(key="job.judged")],
            failures=list(result.failures),
            onward={"job.to_morning": "/", "nav.alerts": "/alerts"},
        )
