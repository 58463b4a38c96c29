"""`/repairs`, and the forms that record a repair and take one back."""

from dataclasses import replace

from markupsafe import Markup

from pipeline.alerts.history import entered_by, is_taken_back
from pipeline.alerts.repairs.entering import record_repair, undo_repair, xy_of_degrees
from pipeline.alerts.repairs.record import Repair
from pipeline.days import today_in
from pipeline.report.daily.repairs_page import add_repairs_report, has_repairs_page
from pipeline.report.figures.recent import Row
from pipeline.web.pages.web_page import WebPage, part
from pipeline.web.routes.routing import Done
from pipeline.web.views.act.shared import ASSETS, RefusedForm, alert_address, named_alert, typed_note
from pipeline.web.visits.visit import Visit
from schemas.errors import SettingsError

_TYPED = ("pipe", "latitude", "longitude", "x", "y", "kind", "cost", "note")


def show(visit: Visit) -> WebPage:
    locale, lake = visit.locale, visit.lake
    page = WebPage(visit, locale.text("repairs.title"), section="repairs")
    page.uses(*ASSETS)
    if has_repairs_page(lake):
        users = entered_by(lake, "repair")

        def source(repair: Row) -> str:
            return part("act.source", repair_source(visit, repair, users), undo_button(visit, repair))

        add_repairs_report(page, lake, locale, [(locale.text("act.entered_by"), source)])
    else:
        page.paragraph(locale.text("repair.none"))
    page.paragraph(locale.text("repair.how"))
    page.add(part("frame.buttons", [(locale.text("nav.alerts"), "/alerts")]))
    return page


def repair_source(visit: Visit, repair: Row, users: dict[str, str | None]) -> str:
    """Who entered it, its line of the repair log, or both."""
    locale = visit.locale
    entered = repair["entered"] and (users.get(repair["repair_id"]) or locale.text("act.command"))
    listed = repair["line"] and locale.text("repair.line", line=repair["line"])
    return "; ".join(filter(None, (entered, listed)))


def undo_button(visit: Visit, repair: Row, alert_id: str = "") -> Markup:
    """It leads back to the alert, if one is given. A line of the repair log is taken out in that file."""
    if not (repair["entered"] and visit.user.may_act):
        return Markup()
    question = visit.locale.text("repair.confirm_undo", day=visit.locale.day(repair["day"]))
    return part("act.undo", visit.locale, "/repairs/undo", {"id": repair["repair_id"], "alert": alert_id}, question)


def repair_form(visit: Visit, alert: Row, likely_pipes: list[str]) -> Markup:
    """The likely pipes are only offered: a pipe that was filled in by default would flatter the estimate."""
    settings, today = visit.site.settings, today_in(visit.site.settings.timezone)
    typed = {key: visit.text(key) for key in _TYPED} | {"day": visit.text("day") or today}
    district = settings.district.get(alert["district"])
    has_model = bool(settings.network or (district and district.network))
    return part("act.repair_form", visit.locale, alert, typed, today, likely_pipes, has_model, bool(settings.crs))


def record(visit: Visit) -> Done | WebPage:
    locale, alert = visit.locale, named_alert(visit, visit.lake, visit.text("id"))
    try:
        repair = _typed_repair(visit, alert)
        with visit.writing() as lake:
            repair_id = record_repair(visit.site, lake, repair, visit.user.name)
            placed = lake.rows(f"SELECT pipe FROM {lake.table('repairs')} WHERE repair_id = ?", [repair_id])
    except SettingsError as error:
        page = RefusedForm(visit, locale.text("repair.refused"), alert["alert_id"], error, section="alerts")
        page.add(part("act.card", repair_form(visit, alert, [])))
        page.add(part("frame.buttons", [(locale.text("act.back_to_alert"), alert_address(alert))]))
        return page
    pipe = placed[0][0] if placed else None  # which the user has not seen yet, if they gave coordinates
    message = locale.text("repair.recorded_on" if pipe else "repair.recorded", day=locale.day(repair.day), pipe=pipe)
    return Done(message, alert_address(alert), f"{repair_id} {alert['alert_id']} {repair.day} {pipe or ''}".strip())


def undo(visit: Visit) -> Done:
    repair_id, alert_id = visit.text("id").upper(), visit.text("alert")
    with visit.writing() as lake:
        back = alert_address(named_alert(visit, lake, alert_id)) if alert_id else "/repairs"
        if not is_taken_back(lake, "repair", repair_id):
            undo_repair(visit.site, lake, repair_id)
    return Done(visit.locale.text("repair.undone", id=repair_id), back, repair_id)


def _typed_repair(visit: Visit, alert: Row) -> Repair:
    """The slips that a crew is likeliest to make are named here, in its language."""
    locale, day = visit.locale, visit.day("day")
    if day is None or not alert["started_on"] <= day <= today_in(visit.site.settings.timezone):
        raise SettingsError(locale.text("repair.wrong_day", first=locale.day(alert["started_on"])))
    x, y, longitude, latitude = map(visit.number, ("x", "y", "longitude", "latitude"))
    if (x is None) != (y is None) or (longitude is None) != (latitude is None):
        raise SettingsError(locale.text("repair.half_a_place"))
    if longitude is not None and latitude is not None:
        if x is not None:
            raise SettingsError(locale.text("repair.two_places"))
        x, y = xy_of_degrees(visit.site, longitude, latitude)
    repair = Repair(day, alert_id=alert["alert_id"], pipe=visit.text("pipe"), x=x, y=y)
    return replace(repair, kind=typed_note(visit, "kind"), cost=visit.number("cost"), note=typed_note(visit))
