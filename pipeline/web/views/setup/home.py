"""The set-up's first page, which says what comes next, and the edits that concern the whole site."""

import re
from functools import cache
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from markupsafe import Markup
from starlette.responses import FileResponse, Response

from pipeline.orchestration.editing import uploads, versions
from pipeline.orchestration.editing.drafts import draft_of_version
from pipeline.orchestration.editing.editor import cure_keys, first_draft
from pipeline.orchestration.editing.toml_text import without_addresses
from pipeline.readers.size_caps import size_text
from pipeline.site.unused_sensors import has_model, unused_sensors
from pipeline.web.jobs.starting import start
from pipeline.web.jobs.tasks import Run
from pipeline.web.pages.forms import Field, action_form
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done, action, view
from pipeline.web.views.setup import keys
from pipeline.web.views.setup.common import edit_form, editor, setup_page
from pipeline.web.views.setup.files import USES, waiting_groups
from pipeline.web.views.setup.review import submit
from pipeline.web.visits.visit import NotFoundError, Visit, address
from schemas.errors import DmatwinError, SettingsError, abridged

_MOST_VERSIONS = 10
_DOWNLOADS = ("meters", *versions.SHEET_KEYS)


def show(visit: Visit) -> WebPage:
    text = visit.locale.text
    if not visit.has_settings:
        return _welcome(visit)
    page = setup_page(visit, text("nav.setup"))
    try:
        settings = visit.site.settings
    except DmatwinError as error:
        page.note(text("setup.broken"))
        page.bullets(without_addresses(str(error)).splitlines())
        _add_versions(page, is_broken=True)
        return page
    if visit.lake.days("balance"):
        page.add(_cards(visit))
        page.add(action_form(visit, "/setup/run", text("setup.run_again")))
        _add_cures(page)
    else:
        _add_steps(page)
        if settings.sensor:
            page.add(_cards(visit))
    for measures, tags in unused_sensors(settings).items():
        cure = "node" if measures == "pressure" and has_model(settings) else "list"
        page.note(text(f"setup.unused_{cure}", tags=abridged(tags)))
    _add_uploads(page)
    if settings.source or visit.site.named_files():
        _add_files_in_use(page)
    page.heading(text("setup.site"))
    report = keys.fields(visit, keys.REPORT.values(), settings.report.model_dump())
    own = keys.fields(visit, keys.SITE.values(), {key: getattr(settings, key) for key in keys.SITE})
    page.add(edit_form(visit, "/setup/site", "setup.change", [*own, *report, _zones()]))
    _add_versions(page)
    return page


def _welcome(visit: Visit) -> WebPage:
    text = visit.locale.text
    page = setup_page(visit, text("setup.welcome"), text("setup.welcome_lead"))
    _add_uploads(page)
    page.heading(text("setup.site"))
    name = keys.field(visit, keys.SITE["name"], visit.served.folder.name, is_required=True)
    zone = keys.field(visit, keys.SITE["timezone"], None, hint=text("setup.zone_proposed"), is_required=True)
    page.add(edit_form(visit, "/setup/begin", "setup.continue", [name, zone, _zones()]))
    _add_versions(page)
    return page


def _add_steps(page: WebPage) -> None:
    visit = page.visit
    settings, groups = visit.site.settings, waiting_groups(visit)
    has_flows = any(sensor.measures == "flow" for sensor in settings.sensor.values())
    has_samples = any(source.kind == "scada" for source in settings.source)
    has_size = bool(settings.meters) or all(one.connections is not None for one in settings.district.values())
    steps = [
        ("files", address("/setup/file", name=groups[0][0]) if groups else "#uploads", has_samples and not groups),
        ("tags", "/setup/tags", has_flows),
        ("boundaries", "/setup/districts" if settings.district else "/setup/boundaries", bool(settings.district)),
        ("facts", "/setup/facts", bool(settings.district) and has_size),
    ]
    run = action_form(visit, "/setup/run", visit.locale.text("setup.run_first")) if settings.district else Markup()
    page.add(
        part("setup.steps", visit.locale, steps, next((name for name, _, is_done in steps if not is_done), ""), run)
    )


def _cards(visit: Visit) -> Markup:
    settings, locale = visit.site.settings, visit.locale
    return part(
        "frame.buttons",
        [
            (f"{locale.text('setup.districts')} ({locale.count(len(settings.district))})", "/setup/districts"),
            (f"{locale.text('setup.sensors')} ({locale.count(len(settings.sensor))})", "/setup/sensors"),
            (locale.text("setup.new_district"), "/setup/district"),
            (locale.text("setup_step.tags_new"), "/setup/tags"),
        ],
    )


def _add_uploads(page: WebPage) -> None:
    visit, text = page.visit, page.visit.locale.text
    page.add(part("setup.drop", visit.locale, visit.user.may_act, uploads.MOST_BYTES, size_text(uploads.MOST_BYTES)))
    rows = []
    for names in waiting_groups(visit):
        title = names[0] if len(names) == 1 else text("setup.and_alike", name=names[0], count=len(names) - 1)
        rows.append((title, address("/setup/file", name=names[0]) if visit.has_settings else ""))
    page.add(part("setup.waiting_files", visit.locale, rows))


def _add_files_in_use(page: WebPage) -> None:
    visit, text = page.visit, page.visit.locale.text
    settings, rows = visit.site.settings, []
    for number, source in enumerate(settings.source):
        link = part("frame.link", source.files, address("/setup/source", number=number))
        rows.append([text(f"setup_use.{source.kind}"), link if source.files else text("setup.database")])
    for key in (key for key in USES if getattr(settings, key, None)):
        name = getattr(settings, key)
        link = part("frame.link", name, address("/setup/download", key=key))
        rows.append([text(f"setup_use.{key}"), link if key in _DOWNLOADS and visit.user.may_act else name])
    for change in settings.change:
        rows.append([f"{text('setup_use.network')}, {visit.locale.day(change.first_day)}", change.keys["network"]])
    page.heading(text("setup.in_use"))
    page.add(part("setup.table", [text("setup.holds"), text("setup.files")], rows))


def _curable(visit: Visit) -> list[dict[str, Any]]:
    found = visit.lake.records(f"FROM {visit.lake.table('diagnoses')} ORDER BY last_day DESC, district, kind, subject")
    return [row for row in found if cure_keys(row["cure"] or "")]


def _cure_id(row: dict[str, Any]) -> str:
    return " ".join(str(row[key]) for key in ("kind", "district", "subject", "first_day"))


def _add_cures(page: WebPage) -> None:
    visit = page.visit
    is_misplaced = visit.lake.rows(
        f"SELECT 1 FROM {visit.lake.table('diagnoses')} WHERE kind = 'misplaced_meter' LIMIT 1"
    )
    if (rows := _curable(visit)) or is_misplaced:
        page.add(Markup('<h2 id="cures">{}</h2>').format(visit.locale.text("setup.cures")))
    if is_misplaced:
        page.paragraph(visit.locale.text("setup.cure_in_register"))
    if rows:
        page.paragraph(visit.locale.text("setup.cures_lead"))
        form = edit_form(visit, "/setup/cure", "setup.apply_cure", [part("setup.cures", visit.locale, rows, _cure_id)])
        page.add(form)


def _add_versions(page: WebPage, *, is_broken: bool = False) -> None:
    visit, folder, text = page.visit, page.visit.served.folder, page.visit.locale.text
    present, zone = versions.present_files(folder), "UTC"
    zone = visit.site.settings.timezone if present and not is_broken else zone
    options = {}
    for name, kept_at in list(versions.kept_versions(folder).items())[: _MOST_VERSIONS + 1]:
        if versions.files_in(folder / versions.HISTORY / name) != present:
            then = kept_at.astimezone(ZoneInfo(zone))
            options[name] = f"{visit.locale.day(then.date())} {then:%H:%M:%S %Z}"
    if options:
        page.heading(text("setup.versions"))
        choice = part("forms.input", Field("earlier", text("setup.version_kept"), options=options))
        page.add(edit_form(visit, "/setup/restore", "setup.restore", [choice]))
    elif is_broken:
        page.paragraph(text("setup.no_versions"))


@cache
def _zones() -> Markup:
    return part("setup.suggestions", "zones", sorted(available_timezones()))


def begin(visit: Visit) -> Done:
    own = keys.changed(visit, [keys.SITE["name"], keys.SITE["timezone"]], {})
    report = visit.locale.settings.model_dump(exclude_defaults=True)  # the language and units that this browser chose
    groups = waiting_groups(visit)
    onward = address("/setup/file", name=groups[0][0]) if groups else "/setup"
    return submit(visit, first_draft(visit.served.folder, own, report), onward, visit.locale.text("setup.begun"))


def change_site(visit: Visit) -> Done:
    edit, settings = editor(visit, "site"), visit.site.settings
    own = keys.changed(visit, keys.SITE.values(), {key: getattr(settings, key) for key in keys.SITE})
    if own.get("crs") and not re.fullmatch(r"(?i)((EPSG|ESRI):)?\d{4,6}", own["crs"]):  # PROJ's own texts name files
        raise SettingsError(visit.locale.text("setup.bad_crs"))
    edit.text.set((), own)
    if report := keys.changed(visit, keys.REPORT.values(), settings.report.model_dump()):
        edit.text.set(("report",), report)
    return submit(visit, edit.draft())


def apply_cure(visit: Visit) -> Done:
    row = next((row for row in _curable(visit) if _cure_id(row) == visit.values.get("diagnosis")), None)
    if row is None:
        raise NotFoundError(visit.locale.text("setup.no_cure"))
    edit = editor(visit, f"cure {_cure_id(row)}")
    edit.apply_cure(row["cure"], row["subject"])
    return submit(visit, edit.draft())


def restore(visit: Visit) -> Done:
    folder = visit.served.folder
    if visit.text("earlier") not in versions.kept_versions(folder):
        raise NotFoundError(visit.locale.text("setup.no_versions"))
    return submit(visit, draft_of_version(folder, visit.text("earlier"), visit.text("version")))


def download(visit: Visit) -> Response:
    """For changing in a spreadsheet. A register may name customers, so it is not for those who only read."""
    name = getattr(visit.site.settings, visit.choice("key", _DOWNLOADS))
    if name is None or not visit.user.may_act:
        raise NotFoundError(visit.locale.text("setup.no_file"))
    path = visit.site.path(name)
    return FileResponse(path, filename=path.name, media_type="application/octet-stream")


ROUTES = [
    view("/setup", show, needs_site=False),
    view("/setup/download", download),
    action("/setup/begin", begin),
    action("/setup/site", change_site),
    action("/setup/cure", apply_cure),
    action("/setup/restore", restore),
    action("/setup/run", lambda visit: start(visit, Run())),
]
