"""Each district's natural rate of rise and its economic survey interval: the rows of `rate_of_rise`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np

from pipeline.alerts.repairs.events import Event
from pipeline.alerts.repairs.record import Repair
from pipeline.alerts.site_changes import changed_settings
from pipeline.days import day_number, shift
from pipeline.lake import Lake
from pipeline.site.folder import Site
from schemas.settings.district import District
from twin.detection.nights import HOURS
from twin.losses.rate_of_rise import Rise, rate_of_rise, survey_interval_days

_HISTORY_DAYS = 2 * 52 * 7  # Judgement: two years, as older nights are of another network
_METERED_SHARE = 0.9  # Judgement: with this share of consumption read by the hour, its seasons do not pass for leakage


def rise_rows(
    site: Site, lake: Lake, repairs: Sequence[Repair], events: Mapping[str, Sequence[Event]]
) -> list[dict[str, object]]:
    """For the districts that have an inflow meter on the newest night."""
    if not (days := lake.days("night_flow")):
        return []
    first, last = shift(days[-1], 1 - _HISTORY_DAYS), days[-1]
    districts = {name: one for name, one in site.settings.on(last).district.items() if one.inflows}
    leakage_m3_per_day = {name: np.full(_HISTORY_DAYS, np.nan) for name in districts}
    for name, index, values in lake.rows(f"""
        SELECT district, list(day - DATE '{first}'), list(night_leakage_m3_per_h * night_day_factor_h)
        FROM {lake.table("night_flow", first, last)} GROUP BY district"""):
        if name in districts:
            leakage_m3_per_day[name][index] = np.array(values, float)
    metered = dict(
        lake.rows(f"""SELECT subject, avg(measured_share) >= {_METERED_SHARE}
            FROM {lake.table("completeness", first, last)} WHERE kind = 'meters' GROUP BY subject""")
    )
    nights = _event_nights(site, lake, repairs, events, first, last)
    rows = []
    for name, district in districts.items():
        # A zone's night flow holds that of its districts, and so their events.
        own = {night - day_number(first) for inner in _with_inner(site, name, last) for night in nights[inner]}
        rise = rate_of_rise(leakage_m3_per_day[name], own, is_metered=bool(metered.get(name)))
        rows.append({"district": name, "weeks": rise.weeks} | _with_interval(rise, district))
    return rows


def _event_nights(
    site: Site, lake: Lake, repairs: Sequence[Repair], events: Mapping[str, Sequence[Event]], first: date, last: date
) -> dict[str | None, set[int]]:
    """By district, the first nights after a step that is no natural rise. Steady growth is one, so it is not here."""
    nights: dict[str | None, set[int]] = defaultdict(set)
    for repair in repairs:
        nights[repair.district].add(day_number(repair.day) + 1)
    for name, own in events.items():
        nights[name].update(event.start_hour // HOURS for event in own if event.kind != "rising_leakage")
    for name, days in changed_settings(site.stretches(first, last), list(site.settings.district)).items():
        nights[name].update(map(day_number, days))
    for name, day in lake.rows(f"""SELECT district, day FROM {lake.table("leak_watch", first, last)}
        WHERE explanation IN ('pressure', 'site_change')"""):
        nights[name].add(day_number(day))
    return nights


def _with_inner(site: Site, name: str, day: date) -> list[str]:
    contained = site.settings.on(day).district[name].contains
    return [name, *(found for inner in contained for found in _with_inner(site, inner, day))]


def _with_interval(rise: Rise, district: District) -> dict[str, object]:
    if rise.m3_per_day_per_year is None:
        return {"no_interval": "short_history"}
    rate, limit95 = rise.m3_per_day_per_year
    row: dict[str, object] = {"rise_m3_per_day_per_year": rate, "rise_limit95_m3_per_day_per_year": limit95}
    survey_cost, water_cost = district.survey_cost, district.production_cost_per_m3
    if not survey_cost or not water_cost:
        return row | {"no_interval": "no_water_cost" if survey_cost else "no_survey_cost"}
    if rate + limit95 > 0:
        row["survey_interval_low95_days"] = survey_interval_days(survey_cost, water_cost, rate + limit95)
    if rate <= limit95:
        return row | {"no_interval": "no_clear_rise"}
    return row | {
        "survey_interval_days": survey_interval_days(survey_cost, water_cost, rate),
        "survey_interval_high95_days": survey_interval_days(survey_cost, water_cost, rate - limit95),
    }
