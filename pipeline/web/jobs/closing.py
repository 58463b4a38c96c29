"""Closing and reopening are jobs, as both write all of the site's pages again."""

from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from pipeline.orchestration.closing import close_period, reopen_period
from pipeline.site.folder import open_site
from pipeline.web.jobs.records import Outcome, Sentence
from pipeline.web.jobs.tasks import Task


@dataclass(frozen=True)
class _PeriodTask(Task):
    period: str
    first: date
    last: date
    by: str = field(repr=False)  # so that a colleague's click joins it too

    @property
    def subject(self) -> str:
        return self.period

    def _outcome(self, key: str) -> Outcome:
        summary = [Sentence(key=key, values={"period": self.period})]
        return Outcome(summary=summary, onward={"months.back": f"/months?year={self.last.year}"})


class Close(_PeriodTask):
    kind = "close"
    stages = ("freeze", "report")

    def do(self, folder: Path) -> Outcome:
        close_period(open_site(folder), self.first, self.last, self.by)
        return self._outcome("months.is_closed")


class Reopen(_PeriodTask):
    kind = "reopen"
    stages = ("unfreeze", "report")

    def do(self, folder: Path) -> Outcome:
        _, *still_closed = reopen_period(open_site(folder), self.first, self.last, self.by)
        return self._outcome("months.is_partly_reopened" if still_closed else "months.is_reopened")
