"""The findings of leaks, with those that the loggers follow put in the place of the night flow's."""

from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from pipeline.alerts.evidence import fact
from pipeline.alerts.finding import Finding
from pipeline.alerts.location.followed import Followed, last_states
from pipeline.days import day_number, numbered_day
from pipeline.lake import Lake
from twin.constants import Z95
from twin.detection.nights import HOURS


class Merged(NamedTuple):
    findings: list[Finding]
    followed: list[tuple[Followed, Finding]]  # those of them that have estimates


def merged_findings(lake: Lake, by_flow: Mapping[tuple[str, int], Finding], first: date) -> Merged:
    """Those that were not cleared before `first`. `by_flow` has the night flow's, by district and raising night."""
    findings, followed = dict(by_flow), []
    states = last_states(lake)
    for _, one in states:
        for night in set(one.leak.flow_leaks) - {one.flow_night} if one.is_searched else ():
            findings.pop((one.leak.district, night), None)
    by_pressure = []
    for last_day, one in states:
        if one.raised_day is None:
            continue
        if one.flow_night is None and (one.cleared_day is None or one.cleared_day >= day_number(first)):
            by_pressure.append((one, _by_pressure(one, one.raised_day, day_number(last_day))))
        elif one.flow_night is not None and (flow := by_flow.get(key := (one.leak.district, one.flow_night))):
            raised_on = min(flow.raised_on, numbered_day(one.raised_day))
            findings[key] = flow._replace(raised_on=raised_on, evidence=flow.evidence + _beside_flow(one))
            followed.append((one, key))
    pairs = [(one, findings[key]) for one, key in followed] + by_pressure
    return Merged([*findings.values(), *(finding for _, finding in by_pressure)], pairs)


def _beside_flow(one: Followed) -> str:
    if one.has_failed and not one.leak.is_seen:
        return fact("locator_failed")
    return _where(one)


def _where(one: Followed) -> str:
    assert one.place is not None
    place, rival = one.place, one.leak.rival
    if place.located:
        facts = fact("placed", pipe=place.best_pipe, area=place.area_km, share=max(place.area_share, 0.01))
    else:
        facts = fact("not_placed")
    return facts + (fact(f"rival_{rival.kind}", subject=rival.subject) if rival else "")


def _by_pressure(one: Followed, raised_day: int, last_day: int) -> Finding:
    leak, growth = one.leak, one.leak.growth
    started_on, limit95 = numbered_day(min(growth.start_day, raised_day)), Z95 * leak.sd_m3_per_h
    key = "loggers_burst" if growth.is_burst else "loggers_growth"
    evidence = fact(key, size=growth.m3_per_h, limit=limit95, day=started_on)
    evidence += fact("night_flow_too" if leak.flow_leaks else "night_flow_silent") + _where(one)
    if leak.cleared_day is not None:
        evidence += fact("had_ended", day=numbered_day(leak.cleared_day))
    elif one.is_released:
        evidence += fact("no_loggers_left", district=leak.district, day=numbered_day(last_day))
    days = np.arange(growth.start_day, last_day + 1 if one.cleared_day is None else one.cleared_day)
    return Finding(
        district=leak.district,
        kind="burst" if growth.is_burst else "rising_leakage",
        subject=leak.district,
        started_on=started_on,
        raised_on=numbered_day(raised_day),
        cleared_on=None if one.cleared_day is None else numbered_day(one.cleared_day),
        evidence=evidence,
        excess_m3_per_h=growth.m3_per_h,
        excess_limit95_m3_per_h=limit95,
        growth_m3_per_h_per_day=None if growth.is_burst else growth.last_m3_per_h_per_day,
        lost_m3=HOURS * float(leak.m3_per_h_on(days).sum()),
    )
