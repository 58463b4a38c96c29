"""Brings the alerts up to date, from the first day whose inputs changed."""

import json
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from importlib.metadata import version
from itertools import accumulate
from typing import NamedTuple

from pipeline.alerts.finding import Finding
from pipeline.alerts.indicators import RULES
from pipeline.alerts.places import DatedPlaces, find_places
from pipeline.alerts.prices import prices
from pipeline.alerts.site_changes import reading_of
from pipeline.daily.planned_work import declared_work
from pipeline.days import day_of, day_range, shift
from pipeline.ingest.site_span import metered_days
from pipeline.lake import Lake, LakeWriter, digest
from pipeline.lake.state import AlertInputs
from pipeline.site.folder import Site
from pipeline.site.sensor_stretches import district_stretches, sensor_stretches
from schemas.settings.site import Settings
from schemas.tables.alerts import LEAK_KINDS

_LEAK_INPUTS = ("district_hours", "district_days", "sensor_hours", "zone_hours", "residuals", "forecasts")
_PRESSURE_INPUTS = ("residuals", "watch_states")
_EPISODE_INPUTS = ("meter_days", "sensor_hours", "sensor_faults", "twin_days", "balance", "model_fit")
# The settings of a district that the detectors read.
_DISTRICT_KEYS = {
    *("inflows", "outflows", "tanks", "night_hour", "leak_exponent", "meter_under_registration_pct"),
    *("unauthorised_use_pct", "households", "population", "night_use_m3_per_h", "contains", "network"),
    "reference_pressure_m",
}
_LONG_AGO = date(1900, 1, 2)


class Judged(NamedTuple):
    failures: Sequence[str] = ()  # of the locator
    is_held: bool = False


def update_alerts(site: Site, lake: LakeWriter, *, may_hold: bool = False) -> Judged:
    """Raise, update and clear alerts, and queue their notifications. With no changed input it changes nothing.

    Located leaks go into the twin, and so bear on `model_drift`. If their estimates change, `may_hold` therefore leaves
    the other kinds of alert and all notifications to the next call, before which the twin is to be solved again.
    """
    settings, places = site.settings, find_places(site, lake)
    due = _last_due_day(lake)
    days, rules = _days(lake, due), _rules_by_day(settings, lake, places)
    before, now = lake.state.alert_inputs, _inputs(settings, lake, rules, days, due)
    if now == before:
        return Judged()
    from pipeline.alerts.life_cycle import publish_findings
    from pipeline.alerts.outbox import queue_notifications

    judged = before if before and before["rules"] == now["rules"] else None  # under other rules, all is judged again
    newest_before = date.fromisoformat(before["newest"]) if before and before["spells"] else None
    findings: list[Finding] = []
    judged_from: dict[str, date] = {}
    failures: list[str] = []
    if first := _first_change(judged["leaks"], now["leaks"]) if judged else _LONG_AGO:
        from pipeline.alerts.leak_watch import watch_leaks
        from pipeline.alerts.same_day.merging import join_steps, needed_from, published_from
        from pipeline.alerts.same_day.watch import watch_samples

        watch_samples(site, lake, places, first)
        by_flow = watch_leaks(site, lake, places, first, needed_from(first), is_anew=not judged)
        estimates = lake.digests("leak_estimates")
        failures = _follow_by_pressure(site, lake, rules, is_anew=not judged)
        if estimates or lake.digests("followed_leaks"):
            from pipeline.alerts.location.publishing import publish_leaks

            publish_leaks(settings, lake, by_flow, first)
        else:
            findings += join_steps(lake, list(by_flow.values()), first).findings
            judged_from |= dict.fromkeys(LEAK_KINDS, published_from(first))
        if may_hold and estimates != lake.digests("leak_estimates"):
            spells = judged["spells"] if judged else {str(_LONG_AGO): ""}
            newest = str(newest_before or now["newest"])
            lake.state.alert_inputs = {**now, "spells": spells, "newest": newest, "is_held": True}
            return Judged(failures, is_held=True)
    if first := _first_change(judged["spells"], now["spells"]) if judged else _LONG_AGO:
        from pipeline.alerts.episode_watch import watch_episodes

        first = shift(first, -1)  # a sensor that stopped late on that day may prove to be the first of an outage
        findings += watch_episodes(site, lake, places, days, first, due)
        judged_from |= dict.fromkeys(RULES, first)
    publish_findings(settings, lake, findings, judged_from)
    queue_notifications(lake, date.fromisoformat(now["newest"]), newest_before)
    if lake.digests("leak_estimates"):
        from pipeline.alerts.moves import queue_moves

        queue_moves(site, lake)
    lake.state.alert_inputs = now
    return Judged(failures)


def missing_telemetry(site: Site, lake: LakeWriter, day: date) -> Judged:
    """`update_alerts` once the night of `day` is over: an inflow meter with no data for it is a `sensor_fault`."""
    if str(day) > (lake.state.night_due or ""):
        lake.state.night_due = str(day)
    return update_alerts(site, lake)


def _follow_by_pressure(site: Site, lake: LakeWriter, rules: Mapping[date, str], *, is_anew: bool) -> list[str]:
    """From the first day whose residuals or flow leaks changed, if any did. Gives the locator's failures."""
    logged = [
        (group, span)
        for group, spans in lake.state.group_spans.items()
        for span in spans
        if span["nodes"] and any((*span["loggers"].values(), *span["outlets"].values()))
    ]
    keys = _daily_digests(lake, _PRESSURE_INPUTS, lake.days("district_hours"), rules, {}) if logged else {}
    first = _LONG_AGO if is_anew else _first_change(lake.state.followed_keys, keys)
    lake.state.followed_keys = keys
    if is_anew or not logged:
        lake.clear("followed_inputs")
    if first is None or not (logged or lake.digests("followed_leaks")):
        return []
    from pipeline.alerts.location.watch import follow_leaks

    days = [day for day in lake.days("district_hours") if day >= first]
    by_day = dict(zip(days, _daily_digests(lake, (), days, rules, {}).values(), strict=True))
    return follow_leaks(site, lake, logged, by_day, first)


def _inputs(
    settings: Settings, lake: Lake, rules: Mapping[date, str], days: list[date], due: date | None
) -> AlertInputs:
    """Digests of all that the alerts depend on."""
    sampled = lake.days("sensor_hours")
    overdue = [day for day in days if due and max(sampled[-1:], default=date.min) <= day <= due]
    # The same data mean something else on the latest day and on an overdue one, so that is in their digests.
    marks = dict.fromkeys(sampled[-1:], "latest") | dict.fromkeys(overdue, "due")
    if due and lake.state.silent_until_s:
        marks |= dict.fromkeys(overdue, "silent") | {due: str(lake.state.silent_until_s)}
    return {
        "rules": digest(version("dmatwin"), settings.timezone, settings.alerts.model_dump(), rules[date.min]),
        "prices": digest(prices(settings), settings.report.language, settings.report.units),  # which judge nothing
        "leaks": _daily_digests(lake, _LEAK_INPUTS, lake.days("district_hours"), rules, {}),
        "spells": _daily_digests(lake, _EPISODE_INPUTS, days, rules, marks),
        "newest": str(max(sampled or days, default=_LONG_AGO)),
    }


def _rules_by_day(settings: Settings, lake: Lake, places: DatedPlaces) -> dict[date, str]:
    """A digest of the settings that the detectors read, from the start and up to each change, in order."""
    rules: dict[date, list[object]] = defaultdict(list)
    rules[date.min] += [settings.network, json.dumps(places.first, sort_keys=True)]
    for iso_day, changed in places.changes.items():
        rules[date.fromisoformat(iso_day)].append(json.dumps(changed, sort_keys=True))
    for change in settings.change:
        rules[change.first_day].append(dict(change.keys))
    for name, district in settings.district.items():
        rules[date.min].append(district.formerly and (name, district.formerly))  # a new name holds for the past too
        for first, _, then in district_stretches(district):
            rules[first].append((name, then.model_dump(include=_DISTRICT_KEYS)))
        for day in district.lifetime_edges:
            rules[day].append(name)
    for tag, stretches in sensor_stretches(settings).items():
        for one in stretches:
            rules[one.first].append((tag, reading_of(one.sensor), one.in_service))
    for work in declared_work(settings, lake):
        rules[day_of(work.start_s, settings.timezone)].append(work._replace(note=None))
    days = sorted(rules)
    return dict(zip(days, accumulate((digest(rules[day]) for day in days), digest), strict=True))


def _last_due_day(lake: Lake) -> date | None:
    """On which there should be telemetry by now."""
    night_due, silent_until_s = lake.state.night_due, lake.state.silent_until_s
    if silent_until_s:
        return day_of(silent_until_s, lake.timezone)
    return date.fromisoformat(night_due) if night_due else None


def _days(lake: Lake, due: date | None) -> list[date]:
    """The days to judge. A run with `--to` stops where its districts' series do."""
    summed, sampled = lake.days("district_hours"), lake.days("sensor_hours")
    days = {*sampled, *metered_days(lake).intersection(lake.days("meter_days"))}
    if sampled and lake.days("district_days") and summed[-1:] != sampled[-1:]:
        return sorted(day for day in days if summed and day <= summed[-1])
    if due:
        days.update(day_range(max(sampled, default=due), due))
    return sorted(days)


def _daily_digests(
    lake: Lake, tables: Iterable[str], days: Iterable[date], rules: Mapping[date, str], marks: Mapping[date, str]
) -> dict[str, str]:
    sources = [lake.digests(name) for name in tables]
    changes = list(rules)
    return {
        str(day): digest(
            [source.get(str(day)) for source in sources], rules[changes[bisect_right(changes, day) - 1]], marks.get(day)
        )
        for day in days
    }


def _first_change(before: Mapping[str, str], now: Mapping[str, str]) -> date | None:
    changed = [day for day in before.keys() | now.keys() if before.get(day) != now.get(day)]
    return date.fromisoformat(min(changed)) if changed else None
