"""Lists a source's files, so that one that was given the wrong use or unit can be taken back."""

from dataclasses import dataclass
from pathlib import Path

from pipeline.orchestration.editing.taking_back import own_exports, take_back
from pipeline.site.folder import open_site
from pipeline.web.jobs.records import Outcome, Sentence
from pipeline.web.jobs.starting import start
from pipeline.web.jobs.tasks import Task
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action
from pipeline.web.views.setup.common import edit_form, one_page
from pipeline.web.visits.visit import NotFoundError, Visit
from schemas.errors import SettingsError, abridged
from schemas.settings.source import Source

_PAGE_SIZE = 100


@dataclass(frozen=True)
class TakeBack(Task):
    kind = "take_back"
    names: tuple[str, ...]

    @property
    def subject(self) -> str:
        return abridged(self.names, 3)

    def do(self, folder: Path) -> Outcome:
        take_back(open_site(folder), self.names)
        return Outcome(summary=[Sentence(key="setup.taken_back")], onward={"nav.setup": "/setup"})


def add_files_of(page: WebPage, source: Source) -> None:
    visit, text = page.visit, page.visit.locale.text
    if names := sorted(own_exports(visit.site, source), reverse=True):
        page.heading(text("setup.files"))
        page.paragraph(text("setup.take_back_lead"))
        ticks = part("setup.ticks", "file", one_page(page, names, _PAGE_SIZE))
        page.add(edit_form(visit, "/setup/source/take-back", "setup.take_back", [ticks]))


def start_taking_back(visit: Visit) -> Done:
    if not (names := set(visit.values.getlist("file"))):
        raise SettingsError(visit.locale.text("setup.none_ticked"))
    if not names <= own_exports(visit.site).keys():
        raise NotFoundError(visit.locale.text("setup.no_file"))
    return start(visit, TakeBack(tuple(sorted(names))))


ROUTES = [action("/setup/source/take-back", start_taking_back)]
