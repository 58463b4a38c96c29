"""Acknowledging alerts, adding a note, and reporting from the field: for one alert, or those ticked in the list."""

from pipeline.alerts.history import just_noted
from pipeline.alerts.life_cycle import annotate
from pipeline.alerts.listing import known_ids
from pipeline.alerts.notify import send_test_to_all
from pipeline.alerts.repairs.entering import set_field_state
from pipeline.alerts.selection import NOT_REPORTED, already
from pipeline.lake import Lake, LakeWriter
from pipeline.web.routes.routing import Done
from pipeline.web.views.act.alert_list import list_values
from pipeline.web.views.act.shared import alert_address, named_alert, typed_note
from pipeline.web.visits.visit import Visit, address
from schemas.errors import SettingsError
from schemas.tables.alerts import FIELD_STATES


def acknowledge(visit: Visit) -> Done:
    with visit.writing() as lake:
        ids = _ticked(visit, lake)
        done_before = already(lake, "acknowledged")
        if new := [one for one in ids if one not in done_before]:
            annotate(visit.site.settings, lake, new, True, None, visit.user.name)
        _add_any_note(visit, lake, ids)
        return _done(visit, lake, ids, "acknowledged")


def add_note(visit: Visit) -> Done:
    if not typed_note(visit):
        raise SettingsError(visit.locale.text("act.no_note"))
    with visit.writing() as lake:
        ids = _ticked(visit, lake)
        _add_any_note(visit, lake, ids)
        return _done(visit, lake, ids, "noted")


def report_field_state(visit: Visit) -> Done:
    if not visit.text("report"):
        raise SettingsError(visit.locale.text("act.no_report"))
    state = visit.choice("report", (*FIELD_STATES, NOT_REPORTED))
    with visit.writing() as lake:
        ids = _ticked(visit, lake)
        _add_any_note(visit, lake, ids)
        done_before = already(lake, state)
        if new := [one for one in ids if one not in done_before]:
            set_field_state(visit.site, lake, new, state, visit.user.name)
        return _done(visit, lake, ids, state)


def send_test(visit: Visit) -> Done:
    send_test_to_all(visit.site)
    return Done(visit.locale.text("alerts.test_sent"), "/alerts")


def _ticked(visit: Visit, lake: Lake) -> list[str]:
    if not (typed := visit.values.getlist("id")):
        raise SettingsError(visit.locale.text("act.none_ticked"))
    return known_ids(lake, typed)


def _add_any_note(visit: Visit, lake: LakeWriter, ids: list[str]) -> None:
    """What was typed is kept, whichever button of its form was pressed."""
    if note := typed_note(visit):
        done_before = just_noted(lake, ids, note, visit.user.name)
        if new := [one for one in ids if one not in done_before]:
            annotate(visit.site.settings, lake, new, False, note, visit.user.name)


def _done(visit: Visit, lake: Lake, ids: list[str], what: str) -> Done:
    locale = visit.locale
    which = ids[0] if len(ids) == 1 else locale.text("act.several", count=locale.count(len(ids)))
    if visit.text("from") == "list":
        back = address("/alerts", **list_values(visit))
    else:
        back = alert_address(named_alert(visit, lake, ids[0]))
    return Done(locale.text(f"alert_done.{what}", which=which), back, " ".join([what, *ids]))
