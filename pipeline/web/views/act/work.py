"""`/work`: planned work, which raises no alerts."""

from collections import defaultdict
from datetime import datetime
from typing import get_args
from zoneinfo import ZoneInfo

from markupsafe import Markup

from pipeline.alerts.entering_work import record_work, undo_work
from pipeline.alerts.history import entered_by, is_taken_back
from pipeline.daily.planned_work import Work, declared_work
from pipeline.web.pages.paging import paging
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done
from pipeline.web.views.act.shared import ASSETS, RefusedForm, district_link, typed_note
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError
from schemas.settings.planned_work import LONGEST_WORK_DAYS, WorkKind


def show(visit: Visit) -> WebPage:
    locale = visit.locale
    page = WebPage(visit, locale.text("nav.work"), locale.text("work.purpose"), section="work")
    page.uses(*ASSETS)
    if visit.user.may_act:
        page.add(_form(visit))
    by_id: dict[str, list[Work]] = defaultdict(list)
    for work in declared_work(visit.site.settings, visit.lake):
        by_id[work.work_id].append(work)
    page.heading(locale.text("work.declared"))
    if not by_id:
        page.paragraph(locale.text("work.none"))
        return page
    (on_page, links), users = paging(visit, len(by_id)), entered_by(visit.lake, "work")
    shown = [*reversed(by_id.values())][on_page]
    page.add(part("act.records", [_record(visit, parts, users) for parts in shown]))
    header = [*map(locale.text, ("work.id", "common.district", "repairs.kind", "work.from", "work.until", "act.note"))]
    rows = [
        (one.work_id, one.district, locale.code("work_kind", one.kind), *_period(visit, one), one.note)
        for parts in by_id.values()
        for one in parts
    ]
    page.offer(header, rows)
    page.add(links)
    return page


def record(visit: Visit) -> Done | WebPage:
    locale, districts = visit.locale, visit.values.getlist("district")
    kind, start, until = map(visit.text, ("kind", "from", "until"))
    try:
        if not (districts and kind and start and until):
            raise SettingsError(locale.text("work.incomplete"))
        with visit.writing() as lake:
            note = typed_note(visit)
            work_id = record_work(visit.site.settings, lake, districts, kind, start, until, note, visit.user.name)
    except SettingsError as error:
        page = RefusedForm(visit, locale.text("work.refused"), "", error, section="work")
        page.add(_form(visit))
        return page
    return Done(locale.text("work.recorded", id=work_id), "/work", " ".join([work_id, kind, start, until, *districts]))


def undo(visit: Visit) -> Done:
    work_id = visit.text("id").upper()
    with visit.writing() as lake:
        # The same work may stand in the settings too, and `undo_work` then says so.
        stands = any(work.work_id == work_id for work in declared_work(visit.site.settings, lake))
        if stands or not is_taken_back(lake, "work", work_id):
            undo_work(visit.site.settings, lake, work_id)
    return Done(visit.locale.text("work.undone", id=work_id), "/work", work_id)


def _form(visit: Visit) -> Markup:
    locale, settings, ticked = visit.locale, visit.site.settings, visit.values.getlist("district")
    names = sorted(settings.district.keys() - settings.present_names.keys())
    districts = [(name, name in ticked or len(names) == 1) for name in names]
    kinds = {"": ""} | {kind: locale.code("work_kind", kind) for kind in get_args(WorkKind)}
    typed = {key: visit.text(key) for key in ("kind", "from", "until", "note")}
    hint = locale.text("work.hint", zone=settings.timezone, days=LONGEST_WORK_DAYS)
    return part("act.work_form", locale, districts, kinds, typed, hint)


def _period(visit: Visit, work: Work) -> list[datetime]:
    zone = ZoneInfo(visit.site.settings.timezone)
    return [datetime.fromtimestamp(time_s, zone) for time_s in (work.start_s, work.end_s)]


def _record(visit: Visit, parts: list[Work], users: dict[str, str | None]) -> dict[str, object]:
    locale, work = visit.locale, parts[0]
    period = " – ".join(f"{locale.day(time)}\xa0{time:%H:%M}" for time in _period(visit, work))
    undo, source = Markup(), locale.text("work.in_settings")
    if work.work_id in users:
        source = locale.text("work.by", who=users[work.work_id] or locale.text("act.command"))
        if visit.user.may_act:
            question = locale.text("work.confirm_undo", period=period)
            undo = part("act.undo", locale, "/work/undo", {"id": work.work_id}, question)
    districts = Markup(", ").join(district_link(visit, one.district) for one in parts)
    title = Markup("{} · {}").format(locale.code("work_kind", work.kind), districts)
    return {"title": title, "lines": [period, work.note], "source": f"{work.work_id} · {source}", "undo": undo}
