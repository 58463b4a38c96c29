"""Adds sensors and meters up to hourly series per district and node, and fingerprints each group's day."""

from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.daily.day_types import day_types
from pipeline.daily.district_use import DistrictUse, UseUpdate
from pipeline.daily.facts import groups_on
from pipeline.daily.placed_meters import UNBILLED, PlacedMeters
from pipeline.daily.sensors import SensorHours
from pipeline.days import day_edges_s, day_number, day_range, hour_starts_s
from pipeline.lake import LakeWriter
from pipeline.lake.columns import instants, labels
from pipeline.lake.sql import quoted
from pipeline.site.folder import Site
from schemas.settings.references import zones_around
from schemas.settings.site import Settings
from schemas.tables import TABLES
from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.quality.origins import ESTIMATED, INTERPOLATED

# Two digits are enough for a confidence limit, and spare the other districts a restatement for each late read.
_UNPLACED_DIGITS = 2


def update_series(site: Site, lake: LakeWriter, meters: PlacedMeters, days: list[date]) -> None:
    """`days` are consecutive."""
    hours, use = [], UseUpdate(lake, meters)
    daily_m3 = np.zeros((2, len(days)))  # the consumption in no district, and in any
    for first, last, then in site.stretches(days[0], days[-1]):
        if not (names := list(then.settings.district)):
            continue
        own, edges_s = day_range(first, last), day_edges_s(first, last, lake.timezone)
        consumption = use.add(names, zones_around(then.settings.district), first, last)
        hours.append(_district_hours(then.settings, lake, own, consumption))
        hourly_m3 = consumption.volume_m3[-1].sum(axis=(0, 1)), consumption.placed_m3
        start = days.index(first)
        daily_m3[:, start : start + len(own)] = np.add.reduceat(
            hourly_m3, (edges_s[:-1] - edges_s[0]) // HOUR_S, axis=1
        )
    use.store(days)
    lake.replace_days("district_hours", days, pa.concat_tables(hours) if hours else None)
    lake.replace_days("completeness", days, lake.arrow(_completeness(lake, days)))
    _store_group_inputs(site, lake, days, *daily_m3)


def _district_hours(settings: Settings, lake: LakeWriter, days: list[date], consumption: DistrictUse) -> pa.Table:
    groups = groups_on(lake, days[0]).values()
    tank_volumes = {name: group["tank_volumes"] for group in groups for name in group["districts"]}
    hours_s = hour_starts_s(days[0], days[-1], lake.timezone)
    sensors = SensorHours(lake, settings, list(settings.sensor), days[0], days[-1])
    supplied, measured_share, pressure_m = np.full((3, len(settings.district), len(hours_s)), np.nan)
    for n, name in enumerate(settings.district):
        if bulk := sensors.bulk(name, tank_volumes[name], slice(None)):
            supplied[n] = np.sum([sensor.sign * sensor.flow_m3_per_h for sensor in bulk], axis=0)
            measured_share[n] = 1 - np.max([sensor.estimated_share for sensor in bulk], axis=0)
        if (logged_m := sensors.logger_pressure_m(name, slice(None))) is not None:
            pressure_m[n] = logged_m
    meters_by_origin = consumption.meters[:-1].sum(axis=1)
    meters = meters_by_origin.sum(axis=1)
    # With no meter in an hour, its consumption is unknown rather than zero, and so is that of the zones around it.
    has_meters = dict(zip(settings.district, meters > 0, strict=True))
    is_known = [
        np.all([has_meters[one] for one in (name, *within)], axis=0)
        for name, within in settings.districts_within.items()
    ]
    volume_m3 = np.where(np.array(is_known)[:, None, None], consumption.volume_m3[:-1], np.nan)
    columns = {
        "supplied_m3_per_h": supplied,
        "measured_share": np.nan_to_num(measured_share).round(9),
        "metered_m3_per_h": volume_m3.sum(axis=(1, 2)),
        "unbilled_m3_per_h": volume_m3[:, UNBILLED].sum(axis=1),
        "interpolated_m3_per_h": volume_m3[:, :, INTERPOLATED].sum(axis=1),
        "estimated_m3_per_h": volume_m3[:, :, ESTIMATED].sum(axis=1),
        "meters": meters,
        "interpolated_meters": meters_by_origin[:, INTERPOLATED],
        "estimated_meters": meters_by_origin[:, ESTIMATED],
        "logger_pressure_m": pressure_m,
    }
    district, hour = np.indices(supplied.shape).reshape(2, -1)
    keys = {"district": labels(list(settings.district), district), "time": instants(hours_s[hour])}
    return pa.table(keys | {name: values.ravel() for name, values in columns.items()})


def _completeness(lake: LakeWriter, days: list[date]) -> str:
    sensors, districts = (lake.table(name, days[0], days[-1]) for name in ("sensor_hours", "district_hours"))
    return f"""
        WITH hours AS (
            SELECT 'sensor' AS kind, sensor AS subject, time, measured_share AS measured,
                interpolated_share AS interpolated, value IS NOT NULL AS known FROM {sensors}
            UNION ALL SELECT 'supply', district, time, measured_share, 0, supplied_m3_per_h IS NOT NULL FROM {districts}
            UNION ALL SELECT 'meters', district, time, 1 - (interpolated_meters + estimated_meters) / meters,
                interpolated_meters / meters, true FROM {districts} WHERE meters > 0
        )
        SELECT kind, subject, time::DATE AS day, avg(measured).round(6) AS measured_share,
            avg(interpolated).round(6) AS interpolated_share,
            avg(known::INT * (1 - measured - interpolated)).round(6).abs() AS estimated_share,
            avg((NOT known)::INT * (1 - measured - interpolated)).round(6).abs() AS missing_share
        FROM hours GROUP BY ALL"""


def _store_group_inputs(site: Site, lake: LakeWriter, days: list[date], unplaced_m3: Floats, placed_m3: Floats) -> None:
    """Fingerprint all the data of each group's day. `unplaced_m3` is each day's consumption in no district."""

    def table(name: str) -> str:
        return lake.table(name, days[0], days[-1])

    def rounded(volumes_m3: Floats) -> list[float]:
        return [float(f"{volume_m3:.{_UNPLACED_DIGITS}g}") for volume_m3 in volumes_m3]

    members = _members(site, lake, days)
    # The placed volume matters only for sharing out the unplaced one, so otherwise it stays out of the fingerprint.
    placed_m3 = placed_m3 * (unplaced_m3 > 0)
    types = day_types(site.settings, day_number(days[0]), day_number(days[-1]))
    unplaced = pa.table(
        {"day": days, "day_type": types, "unplaced_m3": rounded(unplaced_m3), "placed_m3": rounded(placed_m3)}
    )
    sql = f"""
        WITH hashes AS (
            SELECT 'district' AS kind, district AS name, time::DATE AS day, {_row_hash("district_hours")} AS one
            FROM {table("district_hours")}
            UNION ALL SELECT 'district', district, day, {_row_hash("node_use")} FROM {table("node_use")}
            UNION ALL SELECT 'known', district, day, {_row_hash("known_volumes")} FROM {table("known_volumes")}
            UNION ALL SELECT 'sensor', sensor, time::DATE, hash(t) FROM {table("sensor_hours")} t
            WHERE coalesce(value, start_value, end_value) IS NOT NULL
            UNION ALL SELECT 'driver', sensor, time::DATE, hash(t) FROM {table("scada")} t
            WHERE sensor IN (SELECT name FROM members WHERE kind = 'driver')
        ), sums AS (SELECT kind, name, day, sum(hash(one)) AS total FROM hashes GROUP BY ALL)
        SELECT group_name, day, hex(sum(hash(hash(total, salt))) + hash(unplaced_m3, placed_m3, day_type)) AS digest,
            unplaced_m3, placed_m3
        FROM sums JOIN members USING (kind, name) JOIN unplaced USING (day) WHERE day BETWEEN first_day AND last_day
        GROUP BY group_name, day, unplaced_m3, placed_m3, day_type"""
    with lake.attached("members", members), lake.attached("unplaced", unplaced):
        lake.replace_days("group_inputs", days, lake.arrow(sql) if len(members) else None)


def _members(site: Site, lake: LakeWriter, days: list[date]) -> pa.Table:
    """Whose data each group is computed from, and when. `salt` goes into the fingerprint together with those data."""
    rows, first_names = [], site.settings.first_names
    for first, last, then in site.stretches(days[0], days[-1]):
        settings = then.settings
        for group, span in groups_on(lake, first).items():
            within = [inner for name in span["districts"] for inner in settings.districts_within[name]]
            members = [("district", name, first_names[name]) for name in span["districts"]]
            members += [("known", name, first_names[name]) for name in span["districts"] + within]
            members += [("sensor", tag, span["watching"].get(tag, "")) for tag in span["sensors"]]
            members += [("driver", tag, "") for tag in span["sensors"] if settings.sensor[tag].drives]
            rows += [
                {"group_name": group, "kind": kind, "name": name, "salt": salt, "first_day": first, "last_day": last}
                for kind, name, salt in members
            ]
    return pa.Table.from_pylist(rows)


def _row_hash(table: str) -> str:
    """It leaves out the district's name, so that a rename changes no fingerprint."""
    return f"hash({', '.join(quoted(column) for column in TABLES[table].names if column != 'district')})"
