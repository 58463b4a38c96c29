"""Shows what an edit would change and restate, and saves it."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from pipeline.daily.restatement.message import DATING_LEAD
from pipeline.lake import read_lake
from pipeline.orchestration.editing.drafts import Draft, Verdict
from pipeline.orchestration.editing.toml_text import without_addresses
from pipeline.web.jobs.records import Job, Outcome, read_job
from pipeline.web.jobs.starting import start_job
from pipeline.web.jobs.tasks import Task
from pipeline.web.pages.forms import action_form, hidden
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup.common import setup_page
from pipeline.web.visits.visit import NotFoundError, Visit, address

_MOST_LINES = 400
_MOST_WARNINGS = 8


@dataclass(frozen=True)
class Preview(Task):
    kind = "preview"
    draft: str

    def do(self, folder: Path) -> Outcome:
        Draft(folder, self.draft).try_out()
        return Outcome(onward={"setup.review": address("/setup/review", draft=self.draft)})


def submit(visit: Visit, draft: Draft, onward: str = "/setup", saved: str = "") -> Done:
    """Until a day is published an edit can restate nothing, so it is checked and saved at once."""
    try:
        with read_lake(draft.site()) as lake:
            needs_review = draft.about.is_earlier_version or bool(draft.difference() and lake.days("balance"))
        if needs_review:
            job, _ = start_job(visit, Preview(draft.name))
            return Done("", address("/setup/review", draft=draft.name, job=job.id), draft.about.subject)
        warnings = draft.check().warnings
        draft.save()
    except Exception:
        draft.discard()
        raise
    return Done(
        "\n".join([saved or visit.locale.text("setup.saved"), *warnings[:_MOST_WARNINGS]]), onward, draft.about.subject
    )


def show(visit: Visit) -> WebPage:
    draft, text = _draft(visit), visit.locale.text
    job, verdict = read_job(visit.served.folder, visit.text("job")), draft.verdict
    page = setup_page(visit, text("setup.review"), text("setup.not_saved"))
    page.heading(text("setup.difference"))
    for name, lines in draft.difference().items():
        page.add(part("setup.difference", name, lines[:_MOST_LINES]))
        if len(lines) > _MOST_LINES:
            page.paragraph(text("setup.more_lines", count=len(lines) - _MOST_LINES))
    page.bullets([text("setup.moves", name=name, target=target) for name, target in draft.about.moves.items()])
    page.heading(text("setup.restates"))
    is_outdated, is_tried = draft.is_outdated, verdict is not None and verdict.restated is not None
    if is_outdated:
        page.note(text("setup.outdated"))
    else:
        _add_verdict(page, verdict, job)
    chosen, forms = hidden(draft=draft.name), []
    if verdict and not verdict.problems and not is_outdated:
        forms.append(
            action_form(visit, "/setup/save", text("setup.save" if is_tried else "setup.save_untried"), chosen)
        )
    page.add(part("setup.choices", [*forms, action_form(visit, "/setup/discard", text("setup.discard"), chosen)]))
    return page


def _add_verdict(page: WebPage, verdict: Verdict | None, job: Job | None) -> None:
    locale = page.visit.locale
    if verdict and verdict.problems:
        page.note(locale.text("setup.invalid"))
        page.bullets([without_addresses(line) for line in verdict.problems])
        return
    if verdict and verdict.restated is not None:
        # The lines of TOML that would date the edit are for a terminal. Here the edit's form does that.
        moves = [message.partition(f"\n{DATING_LEAD}")[0] for message in verdict.restated]
        page.add(part("setup.restated", moves or [locale.text("setup.nothing_moves")]))
        page.paragraph(locale.text("setup.only_final"))
        if moves != verdict.restated:
            page.paragraph(locale.text("setup.date_it"))
        if verdict.first_day_tried:
            page.paragraph(locale.text("setup.tried_from", day=locale.day(date.fromisoformat(verdict.first_day_tried))))
    elif job and job.state == "running":
        page.add(part("setup.waiting", locale.text("setup.trying" if verdict else "setup.checking")))
    else:
        page.note(" ".join([locale.text("setup.not_tried"), *(job.outcome.failures if job else ())]))
    for warning in verdict.warnings[:_MOST_WARNINGS] if verdict else ():
        page.note(without_addresses(warning))


def save(visit: Visit) -> Done:
    draft = _draft(visit)
    draft.save()
    return Done(visit.locale.text("setup.saved_run"), "/setup", draft.about.subject)


def discard(visit: Visit) -> Done:
    draft = _draft(visit)
    draft.discard()
    return Done(visit.locale.text("setup.discarded"), "/setup", draft.about.subject)


def _draft(visit: Visit) -> Draft:
    if visit.text("draft") not in Draft.names(visit.served.folder):
        raise NotFoundError(visit.locale.text("setup.no_draft"))
    return Draft(visit.served.folder, visit.text("draft"))


ROUTES = [view("/setup/review", show, needs_site=False), action("/setup/save", save), action("/setup/discard", discard)]
