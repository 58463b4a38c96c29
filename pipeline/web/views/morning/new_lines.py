"""What is new, as lines that each lead to their own view."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from markupsafe import Markup

from pipeline.report.drawing.markup import part as report_part
from pipeline.report.figures.recent import Row
from pipeline.report.locale import Locale
from pipeline.report.sections.alerts import kind_chip, reasons
from pipeline.report.sections.diagnoses import diagnosis_summary, distinct_faults, is_cured_in_settings
from pipeline.web.views.morning.whats_new import ChangedAlert, Unresolved, WhatsNew
from pipeline.web.visits.visit import address
from schemas.tables.alerts import FIELD_STATES

Item = TypeVar("Item")

_MOST_LINES = 100  # Judgement: of one kind. Nobody reads more, and the kind's own view has them all
_MOST_CAUSES = 3  # Judgement: about a line


class Line(NamedTuple):
    label: str
    address: str
    text: str
    remarks: Sequence[str] = ()
    links: Sequence[tuple[str, str]] = ()  # further labels and addresses


class Group(NamedTuple):
    title: str
    total: int
    lines: list[Line]
    address: str  # of the view that has them all


def new_groups(locale: Locale, new: WhatsNew) -> list[Group]:
    groups = [
        _group(locale, "raised", new.raised, _raised, "/alerts"),
        _group(locale, "changed", new.changed, _changed, "/alerts"),
        _group(locale, "cleared", new.cleared, _cleared, "/alerts"),
        _group(locale, "diagnoses", distinct_faults(new.diagnoses), _diagnosis, "#ranking"),
        _group(locale, "files", new.files, _file, "/data"),
        _group(locale, "restated", new.restated, _restated, "/months"),
    ]
    return [group for group in groups if group.total]


def unresolved_groups(locale: Locale, unresolved: Unresolved) -> list[Group]:
    groups = [
        _group(locale, "diagnoses", distinct_faults(unresolved.diagnoses), _diagnosis, "#ranking"),
        _group(locale, "files", unresolved.files, _file, "/data"),
    ]
    return [group for group in groups if group.total]


def _group(locale: Locale, kind: str, items: Sequence[Item], line: Callable[[Locale, Item], Line], view: str) -> Group:
    return Group(locale.text(f"morning.{kind}"), len(items), [line(locale, one) for one in items[:_MOST_LINES]], view)


def _alert_line(alert: Row, text: str, remarks: Sequence[str] = ()) -> Line:
    return Line(alert["district"] or alert["subject"], address("/alert", id=alert["alert_id"]), text, remarks)


def _about(locale: Locale, alert: Row, facts: Sequence[str]) -> Markup:
    subject = [alert["subject"]] if alert["district"] not in (None, alert["subject"]) else []
    return report_part("reason", kind_chip(locale, alert), " · ".join([*subject, *facts]))


def _raised(locale: Locale, alert: Row) -> Line:
    return _alert_line(alert, reasons(locale, [alert])[0])


def _cleared(locale: Locale, alert: Row) -> Line:
    facts = [locale.span(alert["started_on"], alert["cleared_on"])]
    if alert["lost_m3"] and alert["kind"] != "low_pressure":
        facts.append(locale.text("alert.lost", volume=locale.amount(alert["lost_m3"], "volume")))
    return _alert_line(alert, _about(locale, alert, facts))


def _changed(locale: Locale, changed: ChangedAlert) -> Line:
    actions = dict.fromkeys(reversed([entry["action"] for entry in changed.entries]))  # each at its latest turn
    facts = [locale.code("field_state" if one in FIELD_STATES else "morning_action", one) for one in reversed(actions)]
    if estimate := changed.estimate:
        old, new = estimate["old_pipe"], estimate["new_pipe"]
        if old != new:
            key = "moved" if old and new else "located" if new else "unlocated"
            facts.append(locale.text(f"morning.{key}", old=old, new=new))
        if estimate["has_flow_moved"]:
            old, new = (locale.amount(estimate[f"{side}_m3_per_h"], "flow") for side in ("old", "new"))
            facts.append(locale.text("morning.flow_moved", old=old, new=new))
    last_note = [entry["note"] for entry in changed.entries if entry["note"]][-1:]
    return _alert_line(changed.alert, _about(locale, changed.alert, facts), last_note)


def _diagnosis(locale: Locale, row: Row) -> Line:
    summary = diagnosis_summary(locale, row)
    text = report_part("reason", summary["chip"], f"{summary['days']} · {summary['finding']}")
    links = [(locale.text("morning.edit_settings"), "/setup")] * is_cured_in_settings(row)
    return Line(row["district"], address("/district", name=row["district"]), text, links=links)


def _file(locale: Locale, file: Row) -> Line:
    view = address("/file", id=file["file_id"])
    if file["refusal"]:
        reason = file["refusal"].removeprefix(f"{file['file']}: ")
        return Line(file["file"], view, locale.text("morning.file_refused"), [reason])
    key = "morning.file_failed_checks" if file["rows"] else "morning.file_empty"
    return Line(file["file"], view, locale.text(key, count=file["failed_checks"]))


def _restated(locale: Locale, row: Row) -> Line:
    days = locale.text("morning.restated_days", count=locale.count(row["days"]))
    old, new = (locale.amount(row[f"{side}_m3"], "volume") for side in ("old", "new"))
    is_comparable = row["old_m3"] is not None and row["new_m3"] is not None
    change = locale.text("morning.restated_losses" if is_comparable else "morning.restated_away", old=old, new=new)
    causes = list(dict.fromkeys(cause for of_day in row["causes"] for cause in of_day.split("; ")))
    why = locale.abridged(causes, _MOST_CAUSES, "; ")
    facts = [locale.span(row["first"], row["last"]), *[days] * (row["days"] > 1), change]
    view = address("/district", name=row["district"], from_=row["first"], to=row["last"])
    return Line(row["district"], view, " · ".join(facts), [why])
