"""Brings the alerts up to date, from the first day whose inputs changed."""

import json
from collections.abc import Iterable, Mapping
from datetime import date
from importlib.metadata import version

from pipeline.alerts.finding import Finding
from pipeline.alerts.indicators import RULES, Scope
from pipeline.alerts.places import find_places
from pipeline.days import day_range
from pipeline.ingest.site_span import last_sample_s, metered_days
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.state import AlertInputs, Places
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.tables.alerts import LEAK_KINDS

_LEAK_INPUTS = ("district_hours", "sensor_hours", "zone_hours")
_EPISODE_INPUTS = ("meter_days", "sensor_hours", "sensor_faults", "twin_days", "balance", "model_fit")
# The settings of a district that the detectors read.
_DISTRICT_KEYS = {
    *("inflows", "outflows", "tanks", "night_hour", "leak_exponent", "meter_under_registration_pct"),
    *("unauthorised_use_pct", "households", "population", "night_use_m3_per_h"),
}
_LONG_AGO = date(1900, 1, 2)


def update_alerts(site: Site, lake: LakeWriter) -> None:
    """Raise, update and clear alerts, and queue their notifications. With no changed input it changes nothing."""
    settings, places = site.settings, find_places(site, lake)
    due = date.fromisoformat(lake.state.night_due) if lake.state.night_due else None
    days = _days(lake, due)
    before, now = lake.state.alert_inputs, _inputs(settings, lake, places, days, due)
    if now == before:
        return
    from pipeline.alerts.life_cycle import publish_findings
    from pipeline.alerts.outbox import queue_notifications

    judged = before if before and before["rules"] == now["rules"] else None  # under other rules, all is judged again
    findings: list[Finding] = []
    judged_from: dict[str, date] = {}
    if first := _first_change(judged["leaks"], now["leaks"]) if judged else _LONG_AGO:
        from pipeline.alerts.leak_watch import watch_leaks

        findings += watch_leaks(settings, lake, places, first)
        judged_from |= dict.fromkeys(LEAK_KINDS, first)
    if first := _first_change(judged["spells"], now["spells"]) if judged else _LONG_AGO:
        from pipeline.alerts.episode_watch import watch_episodes

        scope = Scope(settings, lake, places, first, max(days, default=first), last_sample_s(lake), due)
        findings += watch_episodes(lake, scope, days)
        judged_from |= dict.fromkeys(RULES, first)
    publish_findings(settings, lake, findings, judged_from)
    newest_before = date.fromisoformat(before["newest"]) if before and before["spells"] else None
    queue_notifications(lake, date.fromisoformat(now["newest"]), newest_before)
    lake.state.alert_inputs = now


def missing_telemetry(site: Site, lake: LakeWriter, day: date) -> None:
    """`update_alerts` once the night of `day` is over: an inflow meter with no data for it is a `sensor_fault`."""
    if str(day) > (lake.state.night_due or ""):
        lake.state.night_due = str(day)
    update_alerts(site, lake)


def _inputs(settings: Settings, lake: Lake, places: Places, days: list[date], due: date | None) -> AlertInputs:
    """Digests of all that the alerts depend on."""
    sampled, districts = lake.days("sensor_hours"), settings.district.items()
    overdue = [day for day in days if due and max(sampled[-1:], default=date.min) <= day <= due]
    # The same data mean something else on the latest day and on an overdue one, so that is in their digests.
    marks = dict.fromkeys(sampled[-1:], "latest") | dict.fromkeys(overdue, "due")
    return {
        "rules": digest(
            version("dmatwin"),
            settings.timezone,
            settings.alerts.model_dump(),
            sorted(settings.sensor),
            [(name, district.model_dump(include=_DISTRICT_KEYS)) for name, district in districts],
            json.dumps(places, sort_keys=True),
        ),
        "prices": digest([(district.production_cost_per_m3, district.tariff_per_m3) for _, district in districts]),
        "leaks": _daily_digests(lake, _LEAK_INPUTS, lake.days("district_hours"), {}),
        "spells": _daily_digests(lake, _EPISODE_INPUTS, days, marks),
        "newest": str(max(sampled or days, default=_LONG_AGO)),
    }


def _days(lake: Lake, due: date | None) -> list[date]:
    """The days to judge. A run with `--to` stops where its districts' series do."""
    summed, sampled = lake.days("district_hours"), lake.days("sensor_hours")
    days = {*sampled, *metered_days(lake).intersection(lake.days("meter_days"))}
    if sampled and lake.state.districts and summed[-1:] != sampled[-1:]:
        return sorted(day for day in days if summed and day <= summed[-1])
    if due:
        days.update(day_range(max(sampled, default=due), due))
    return sorted(days)


def _daily_digests(
    lake: Lake, tables: Iterable[str], days: Iterable[date], marks: Mapping[date, str]
) -> dict[str, str]:
    sources = [lake.digests(name) for name in tables]
    return {str(day): digest([source.get(str(day)) for source in sources], marks.get(day)) for day in days}


def _first_change(before: Mapping[str, str], now: Mapping[str, str]) -> date | None:
    changed = [day for day in before.keys() | now.keys() if before.get(day) != now.get(day)]
    return date.fromisoformat(min(changed)) if changed else None
