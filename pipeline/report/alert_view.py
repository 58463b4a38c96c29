"""Alerts on a page."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby

from markupsafe import Markup

from pipeline.lake import Lake
from pipeline.report.balances import Row
from pipeline.report.locale import Locale
from pipeline.report.markup import part
from pipeline.report.page import Figure, Page
from pipeline.report.recent import grouped
from schemas.tables.alerts import KINDS, LEAK_KINDS

_SHOWN = 15


def read_alerts(lake: Lake, since: date) -> dict[str | None, list[Row]]:
    """By district: the open ones, leaks and large flows first, then those cleared since that day."""
    return grouped(
        lake,
        f"""SELECT * EXCLUDE (acknowledged_at) FROM {lake.table("alerts")}
        WHERE cleared_on IS NULL OR cleared_on >= '{since}'
        ORDER BY cleared_on NOT NULL, kind = 'customer_leak', list_position({list(KINDS)}, kind), kind,
            cleared_on DESC, excess_m3_per_h DESC NULLS LAST, alert_id""",
    )


def still_open(alerts: Sequence[Row]) -> list[Row]:
    return [alert for alert in alerts if alert["cleared_on"] is None]


def leaks(alerts: Sequence[Row]) -> list[Row]:
    return [alert for alert in alerts if alert["kind"] in LEAK_KINDS]


def alerts_figure(say: Locale, alerts: Sequence[Row]) -> Figure:
    current = still_open(alerts)
    remark = say("figure.leak_alerts", count=say.count(len(leaks(current))))
    return Figure(say("figure.open_alerts"), say.count(len(current)), "", remark)


def reasons(say: Locale, alerts: Sequence[Row]) -> list[str]:
    """A line for each open leak, and one for each other kind."""
    lines: list[str] = []
    for kind, found in groupby(still_open(alerts), lambda alert: alert["kind"]):
        group = list(found)
        if len(group) > 1 and kind not in LEAK_KINDS:
            lines.append(part("reason", _chip(say, group[0]), say("alert.several", count=say.count(len(group)))))
            continue
        for alert in group:
            since = say("alert.since", day=say.day(alert["started_on"]))
            state = [say("state.acknowledged")] * (alert["state"] == "acknowledged")
            facts = [_subject(alert), _flow(say, alert), since, _cost(say, alert), *state]
            lines.append(part("reason", _chip(say, alert), " · ".join(filter(None, facts))))
    return lines


def add_alerts(page: Page, say: Locale, alerts: Sequence[Row]) -> None:
    cards = []
    for alert in alerts[:_SHOWN]:
        start, end = alert["started_on"], alert["cleared_on"]
        facts = [
            _subject(alert),
            _flow(say, alert),
            say.span(start, end) if end else say("alert.since", day=say.day(start)),
        ]
        if growth := alert["growth_m3_per_h_per_day"]:
            facts.append(say("alert.growth", flow=say.amount(growth, "flow")))
        if lost_m3 := alert["lost_m3"]:
            key = "alert.unserved" if alert["kind"] == "low_pressure" else "alert.lost"
            facts.append(say(key, volume=say.amount(lost_m3, "volume")))
        facts += [_cost(say, alert), say.code("state", alert["state"])]
        texts = [alert["evidence"], *(alert["notes"] or "").splitlines()]
        cards.append((_chip(say, alert), " · ".join(filter(None, facts)), alert["alert_id"], filter(None, texts)))
    page.add(part("alerts", cards))
    if len(alerts) > _SHOWN:
        page.paragraph(say("common.more", count=say.count(len(alerts) - _SHOWN), table="alerts"))


def _chip(say: Locale, alert: Row) -> Markup:
    tone = "past" if alert["cleared_on"] else "urgent" if alert["kind"] in LEAK_KINDS else "minor"
    return part("chip", say.code("kind", alert["kind"]), tone)


def _subject(alert: Row) -> str | None:
    return None if alert["subject"] == alert["district"] else str(alert["subject"] or "")


def _flow(say: Locale, alert: Row) -> str | None:
    flow = alert["excess_m3_per_h"]
    return None if flow is None else say.amount(flow, "flow", alert["excess_limit95_m3_per_h"])


def _cost(say: Locale, alert: Row) -> str | None:
    return None if alert["cost_per_day"] is None else say("alert.cost", cost=say.amount(alert["cost_per_day"], "cost"))
