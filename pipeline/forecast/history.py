"""The hours that a forecast may learn from: measured, ordinary, and owing nothing to a later day."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

import numpy as np

from pipeline.daily.facts import groups_on
from pipeline.daily.planned_work import rezonings, work_hours
from pipeline.daily.sensors import numbered
from pipeline.days import clock_hours, day_edges_s, day_of, day_start_s, hour_starts_s
from pipeline.lake import Lake
from pipeline.lake.views import MEASURED_HOUR_SHARE
from pipeline.site.folder import Site
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Flags, Floats, Ints
from twin.constants import WEEK
from twin.detection.forecast.windows import lagged, recent_median
from twin.detection.nights import HOURS
from twin.quality.sensors.filling import WHOLLY_MEASURED_SHARE

_ROUTINE_DRY_SHARE = 0.1  # Judgement: a district that is shut off for more of the time has a timetable, to be forecast


def local_hours(first: date, last: date, timezone: str) -> tuple[Ints, Ints, Ints]:
    """Of each hour from `first` to `last`: its start, its day counted from `first`, and its hour on the clock."""
    time_s = hour_starts_s(first, last, timezone)
    day = np.searchsorted(day_edges_s(first, last, timezone), time_s, "right") - 1
    return time_s, day, clock_hours(time_s, timezone)


def measured_supply(site: Site, lake: Lake, names: Sequence[str], first: date, last: date) -> Floats:
    """By district, day and hour of the clock, in m3/h. NaN for an hour that is not to be learnt from."""
    time_s, day, hour = local_hours(first, last, lake.timezone)
    rows = lake.arrays(f"""
        SELECT place::INT AS place, ((epoch_us(time) // 1000000 - {time_s[0]}) // {HOUR_S})::INT AS hour,
            supplied_m3_per_h AS flow
        FROM {lake.table("district_hours", first, last)} JOIN {numbered(names, "district")} USING (district)
        WHERE flow NOT NULL AND measured_share >= {MEASURED_HOUR_SHARE}""")
    hourly = np.full((len(names), len(time_s)), np.nan)
    hourly[rows["place"], rows["hour"]] = rows["flow"]
    is_filled, is_shut_off = _sensor_flags(site, lake, names, first, last)
    hourly[is_shut_off | work_hours(site.settings, lake, names, first, last)] = np.nan

    flow = np.full((len(names), day[-1] + 1, HOURS), np.nan)
    flow[:, day, hour] = hourly
    # An hour that is partly interpolated may draw on the next day, unless a wholly measured one follows it that day.
    is_whole = np.zeros(flow.shape, bool)
    is_whole[:, day, hour] = ~is_filled & ~np.isnan(hourly)
    ends_late = np.zeros(flow.shape[:2], bool)
    for since, until, then in site.stretches(first, last):
        late = [n for n, name in enumerate(names) if _needs_next_reading(then.settings, name)]
        ends_late[late, (since - first).days : (until - first).days + 1] = True
    is_whole[ends_late, -1] = False
    usual_change = lagged(recent_median((flow[..., -1] - flow[..., -2]).T, WEEK), 1).T
    flow[~np.logical_or.accumulate(is_whole[..., ::-1], axis=-1)[..., ::-1]] = np.nan
    flow[ends_late, -1] = (flow[..., -2] + usual_change)[ends_late]
    return flow


def _needs_next_reading(settings: Settings, name: str) -> bool:
    """Whether a day's last hour takes a level or a register from the next day. It is then estimated from the others."""
    if (district := settings.district.get(name)) is None:
        return False
    meters = (*district.inflows, *district.outflows)
    return bool(district.tanks) or any(settings.sensor[tag].reading == "register" for tag in meters)


def _sensor_flags(site: Site, lake: Lake, names: Sequence[str], first: date, last: date) -> tuple[Flags, Flags]:
    """By district and hour: a bulk sensor's value is partly filled in; the district is shut off out of turn."""
    start_s = day_start_s(first, lake.timezone)
    odd = lake.frame(f"""
        SELECT sensor, (epoch_us(time) // 1000000 - {start_s}) // {HOUR_S} AS hour,
            measured_share <= {WHOLLY_MEASURED_SHARE} AS is_filled,
            coalesce(disturbed_share > 0 AND usual_dry_share < {_ROUTINE_DRY_SHARE}, false) AS is_shut_off
        FROM {lake.table("sensor_hours", first, last)} WHERE (is_filled AND value NOT NULL) OR is_shut_off""")
    by_sensor, hour = odd.groupby("sensor").indices, odd["hour"].to_numpy()
    marks = odd[["is_filled", "is_shut_off"]].to_numpy(bool).T
    flags = np.zeros((2, len(names), len(hour_starts_s(first, last, lake.timezone))), bool)
    for since, until, then in site.stretches(first, last):
        edges_h = (day_edges_s(since, until, lake.timezone) - start_s) // HOUR_S
        for n, name in enumerate(names):
            district = then.settings.district.get(name)
            for tag in by_sensor.keys() & {*district.inflows, *district.outflows, *district.tanks} if district else ():
                own = by_sensor[tag][(hour[by_sensor[tag]] >= edges_h[0]) & (hour[by_sensor[tag]] < edges_h[-1])]
                flags[:, n, hour[own]] |= marks[:, own]
    return flags[0], flags[1]


def boundary_changes(site: Site, lake: Lake, first: date, last: date) -> dict[str, set[date]]:
    """By district, the days after `first` and up to `last` from which it had other bulk meters or other streets."""
    changes = defaultdict(set)
    boundaries = [
        (
            one.first,
            {name: key for span in groups_on(lake, one.first).values() for name, key in span["boundaries"].items()},
        )
        for one in site.stretches(first, last)
    ]
    for (_, before), (day, after) in pairwise(boundaries):
        for name in before.keys() & after.keys():
            if before[name] != after[name]:
                changes[name].add(day)
    for work in rezonings(site.settings, lake):
        if first < (day := day_of(work.end_s, lake.timezone)) <= last:
            changes[work.district].add(day)
    return changes
