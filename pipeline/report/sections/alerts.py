"""Alerts on a page."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby

from markupsafe import Markup

from pipeline.alerts.estimates import estimate_on
from pipeline.alerts.evidence import worded
from pipeline.lake import Lake
from pipeline.report.drawing.markup import part
from pipeline.report.drawing.page import Figure, Page
from pipeline.report.figures.recent import Row, grouped
from pipeline.report.leak_search.wording import place_line
from pipeline.report.locale import Locale
from schemas.settings.report import Report
from schemas.tables.alerts import KINDS, LEAK_KINDS

_MOST_ALERTS = 15  # Judgement: more would push the charts off the screen


def read_alerts(lake: Lake, since: date, report: Report) -> dict[str | None, list[Row]]:
    """By district: the open ones, leaks and large flows first, then those cleared since that day.

    Each has also its `estimate`, which is None for all but open leaks that have one.
    """
    by_district = grouped(
        lake,
        f"""SELECT * EXCLUDE (acknowledged_at) FROM {lake.table("alerts")}
        LEFT JOIN {lake.table("alert_facts")} USING (alert_id)
        WHERE cleared_on IS NULL OR cleared_on >= '{since}'
        ORDER BY cleared_on NOT NULL, kind = 'customer_leak', list_position({list(KINDS)}, kind), kind,
            cleared_on DESC, excess_m3_per_h DESC NULLS LAST, alert_id""",
    )
    has_estimates = bool(lake.digests("leak_estimates"))
    for alert in (alert for alerts in by_district.values() for alert in alerts):
        alert["evidence"] = worded(alert["facts"] or alert["evidence"] or "", report)  # no run may have reworded it yet
        is_open_leak = alert["kind"] in LEAK_KINDS and alert["cleared_on"] is None
        alert["estimate"] = estimate_on(lake, alert["alert_id"]) if has_estimates and is_open_leak else None
    return by_district


def still_open(alerts: Sequence[Row]) -> list[Row]:
    return [alert for alert in alerts if alert["cleared_on"] is None]


def is_past(alert: Row) -> bool:
    return alert["state"] in ("cleared", "withdrawn")


def leaks(alerts: Sequence[Row]) -> list[Row]:
    return [alert for alert in alerts if alert["kind"] in LEAK_KINDS]


def alerts_figure(locale: Locale, alerts: Sequence[Row]) -> Figure:
    current = still_open(alerts)
    remark = locale.text("figure.leak_alerts", count=locale.count(len(leaks(current))))
    return Figure(locale.text("figure.open_alerts"), locale.count(len(current)), "", remark)


def reasons(locale: Locale, alerts: Sequence[Row]) -> list[str]:
    """A line for each open leak, and one for each other kind."""
    lines: list[str] = []
    for kind, found in groupby(still_open(alerts), lambda alert: alert["kind"]):
        group = list(found)
        if len(group) > 1 and kind not in LEAK_KINDS:
            lines.append(
                part(
                    "reason", kind_chip(locale, group[0]), locale.text("alert.several", count=locale.count(len(group)))
                )
            )
            continue
        for alert in group:
            since = locale.text("alert.since", day=locale.day(alert["started_on"]))
            state = [locale.text("state.acknowledged")] * (alert["state"] == "acknowledged")
            facts = [_sensor_or_meter(alert), _flow(locale, alert), since, _cost(locale, alert), *state]
            facts.append(_field_state(locale, alert))
            lines.append(
                part("reason", kind_chip(locale, alert), " · ".join(filter(None, facts)), _place(locale, alert))
            )
    return lines


def add_alerts(page: Page, locale: Locale, alerts: Sequence[Row]) -> None:
    """The open ones, and under them the cleared ones, folded away."""
    if current := still_open(alerts):
        page.add(_cards(page, locale, current))
    if cleared := [alert for alert in alerts if alert["cleared_on"]]:
        page.add(
            part("folded", locale.text("alert.folded", count=locale.count(len(cleared))), _cards(page, locale, cleared))
        )


def _cards(page: Page, locale: Locale, alerts: Sequence[Row]) -> Markup:
    cards = []
    for alert in alerts[:_MOST_ALERTS]:
        texts = [alert["evidence"], *(alert["notes"] or "").splitlines()]
        link = page.linked(alert["alert_id"], page.alert_address(alert["alert_id"]))
        cards.append((kind_chip(locale, alert), facts_line(locale, alert), link, filter(None, texts)))
    key = "alert.more_served" if page.alert_address(alerts[0]["alert_id"]) else "common.more"
    more = locale.text(key, count=locale.count(len(alerts) - len(cards)), table="alerts")
    return part("alerts", cards, more * (len(alerts) > len(cards)))


def facts_line(locale: Locale, alert: Row) -> str:
    """Its meter or sensor, size, days, cost and state."""
    start, end = alert["started_on"], alert["cleared_on"]
    facts = [
        _sensor_or_meter(alert),
        _flow(locale, alert),
        locale.span(start, end) if end else locale.text("alert.since", day=locale.day(start)),
    ]
    if growth := alert["growth_m3_per_h_per_day"]:
        facts.append(locale.text("alert.growth", flow=locale.amount(growth, "flow")))
    if lost_m3 := alert["lost_m3"]:
        key = "alert.unserved" if alert["kind"] == "low_pressure" else "alert.lost"
        facts.append(locale.text(key, volume=locale.amount(lost_m3, "volume")))
    facts += [_cost(locale, alert), locale.code("state", alert["state"]), _field_state(locale, alert)]
    return " · ".join(filter(None, facts))


def kind_chip(locale: Locale, alert: Row) -> Markup:
    tone = "past" if is_past(alert) else "urgent" if alert["kind"] in LEAK_KINDS else "minor"
    return part("chip", locale.code("kind", alert["kind"]), tone)


def _place(locale: Locale, alert: Row) -> str | None:
    return place_line(locale, alert["estimate"]) if alert["estimate"] else None


def _field_state(locale: Locale, alert: Row) -> str | None:
    return locale.code("field_state", alert["field_state"]) if alert["field_state"] else None


def _sensor_or_meter(alert: Row) -> str | None:
    """None for an alert about the DMA as a whole."""
    return None if alert["subject"] == alert["district"] else str(alert["subject"] or "")


def _flow(locale: Locale, alert: Row) -> str | None:
    flow = alert["excess_m3_per_h"]
    return None if flow is None else locale.amount(flow, "flow", alert["excess_limit95_m3_per_h"])


def _cost(locale: Locale, alert: Row) -> str | None:
    return (
        None
        if alert["cost_per_day"] is None
        else locale.text("alert.cost", cost=locale.amount(alert["cost_per_day"], "cost"))
    )
