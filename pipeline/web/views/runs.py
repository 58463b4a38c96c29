"""Starting a run, the recent jobs, and one job's progress and outcome."""

from contextlib import suppress
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from markupsafe import Markup

from pipeline.lake.files import MANIFEST
from pipeline.lake.locks import is_held
from pipeline.report.drawing.cells import Dated
from pipeline.report.drawing.formats import UNKNOWN
from pipeline.report.drawing.page import Numeric
from pipeline.report.locale import Locale
from pipeline.site.folder import SETTINGS_FILE
from pipeline.web.jobs.records import Job, Sentence, read_job, recent_jobs
from pipeline.web.jobs.starting import start
from pipeline.web.jobs.tasks import AlertsRun, Run
from pipeline.web.jobs.wording import for_pages
from pipeline.web.pages.forms import Field, action_form, hidden
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.visits.visit import NotFoundError, Visit
from schemas.errors import DmatwinError

_RUNS = (Run.kind, AlertsRun.kind)
_TONES = {"running": "working", "done": "past", "flawed": "minor", "failed": "urgent", "killed": "urgent"}


def show_runs(visit: Visit) -> WebPage:
    locale, lake = visit.locale, visit.site.lake
    page = WebPage(visit, locale.text("nav.runs"), _last_written(visit), section="runs")
    page.uses("runs.css")
    jobs = recent_jobs(visit.served.folder)
    if is_held(lake / ".writer") and not any(job.state == "running" for job in jobs):
        page.note(locale.text("job.held"))
    if visit.user.may_act:
        forms = [(_run_form(visit, kind), locale.text(f"job.about_{kind}")) for kind in _RUNS]
        page.add(part("runs.choices", forms))
    page.heading(locale.text("job.recent"))
    if jobs:
        _add_jobs(page, jobs)
    page.paragraph(locale.text("job.only_these"))
    return page


def _add_jobs(page: WebPage, jobs: list[Job]) -> None:
    visit, locale = page.visit, page.visit.locale
    page.table(
        [locale.text(f"job.{key}") for key in ("work", "state", "started", "by", "took")],
        [
            (
                part("frame.link", _title(locale, job), job.address),
                _state(locale, job),
                moment(visit, job.started_at),
                job.started_by,
                _duration(job),
            )
            for job in jobs
        ],
    )


def start_run(visit: Visit) -> Done:
    is_full = visit.choice("kind", _RUNS) == Run.kind
    return start(visit, Run(on_one_core=bool(visit.text("one_core"))) if is_full else AlertsRun())


def show_job(visit: Visit) -> WebPage:
    locale = visit.locale
    if (job := read_job(visit.served.folder, visit.text("id"))) is None:
        raise NotFoundError(locale.text("job.unknown"))
    started = locale.text("job.started_by", when=moment(visit, job.started_at), name=job.started_by)
    page = WebPage(visit, _title(locale, job), started, section="runs")
    page.uses("runs.css", "runs.js")
    page.add(part("runs.progress", locale, job, _state(locale, job), _duration(job), _stages(locale, job)))
    if job.state != "running":
        _add_outcome(page, job)
    for key, messages in {"failures": job.outcome.failures, "warnings": job.warnings, "notes": job.notes}.items():
        if messages:
            texts = [for_pages(message, visit.served.folder) for message in messages]
            page.add(part("runs.messages", locale.text(f"job.{key}"), key, texts))
    if job.left_out:
        page.paragraph(locale.text("job.left_out", count=locale.count(job.left_out)))
    return page


def _add_outcome(page: WebPage, job: Job) -> None:
    visit, locale = page.visit, page.visit.locale
    if job.state in ("killed", "failed"):
        page.note(locale.text(f"job.{job.state}_cure"))
    links = [(locale.text(key), address) for key, address in job.outcome.onward.items()]
    if job.outcome.failures and job.kind in _RUNS:
        links += [(locale.text("nav.data"), "/data"), (locale.text("nav.setup"), "/setup")]
    page.add(part("runs.outcome", [_said(locale, sentence) for sentence in job.outcome.summary], links))
    if job.kind in _RUNS:
        is_outdated = _settings_changed_since(visit, job) and job == recent_jobs(visit.served.folder)[0]
        if is_outdated:
            page.note(locale.text("job.settings_changed"))
        if is_outdated or job.state != "done":
            may_lack_memory = job.kind == Run.kind and job.state in ("failed", "killed")
            page.add(_run_form(visit, job.kind, offers_one_core=may_lack_memory))
    elif job.state in ("killed", "failed"):
        page.add(part("frame.ways_out", locale))  # back to the form, which still has its entries


def _settings_changed_since(visit: Visit, job: Job) -> bool:
    return visit.has_settings and (visit.served.folder / SETTINGS_FILE).stat().st_mtime > job.started_at.timestamp()


def _run_form(visit: Visit, kind: str, *, offers_one_core: bool = False) -> Markup:
    one_core = [Field("one_core", visit.locale.text("job.one_core"), "checkbox")] if offers_one_core else []
    return action_form(visit, "/runs/start", visit.locale.text(f"job.start_{kind}"), [*hidden(kind=kind), *one_core])


def _last_written(visit: Visit) -> str:
    try:
        written = datetime.fromtimestamp((visit.site.lake / MANIFEST).stat().st_mtime, UTC)
    except FileNotFoundError:
        return visit.locale.text("job.never_written")
    return visit.locale.text("job.last_written", when=moment(visit, written))


def moment(visit: Visit, instant: datetime) -> str:
    """On the site's clock, or in UTC while it has no sound settings."""
    zone = "UTC"
    with suppress(DmatwinError, OSError):
        zone = visit.site.settings.timezone
    local = instant.astimezone(ZoneInfo(zone))
    text = f"{visit.locale.day(local.date())} {local:%H:%M}" + " UTC" * (zone == "UTC")
    return Dated(text).standing_for(local.isoformat(timespec="seconds"))


def _title(locale: Locale, job: Job) -> str:
    return ": ".join(filter(None, [locale.code("job_kind", job.kind), job.subject]))


def _state(locale: Locale, job: Job) -> Markup:
    return part("parts.chip", locale.text(f"job_state.{job.state}"), _TONES[job.state])


def _duration(job: Job) -> Numeric:
    if job.state == "killed":
        return Numeric(UNKNOWN)
    taken_s = round(((job.ended_at or datetime.now(UTC)) - job.started_at).total_seconds())
    minutes, seconds = divmod(taken_s, 60)
    return Numeric(f"{minutes}\xa0min " * (minutes > 0) + f"{seconds}\xa0s").standing_for(taken_s, "s")


def _stages(locale: Locale, job: Job) -> list[tuple[str, str]]:
    """Each one's name, and whether it is done, under way, stopped or still to come."""
    reached = job.stages.index(job.stage) if job.stage in job.stages else 0
    if job.state in ("done", "flawed"):
        reached = len(job.stages)
    present = "running" if job.state == "running" else "stopped"
    return [
        (locale.code("job_stage", name), "done" if n < reached else present if n == reached else "waiting")
        for n, name in enumerate(job.stages)
    ]


def _said(locale: Locale, sentence: Sentence) -> str:
    values = {key: locale.count(value) if isinstance(value, int) else value for key, value in sentence.values.items()}
    return locale.text(sentence.key, **values, **{key: locale.day(day) for key, day in sentence.days.items()})


ROUTES = [view("/runs", show_runs), action("/runs/start", start_run), view("/run", show_job, needs_site=False)]
