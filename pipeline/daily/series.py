"""Adds sensors and meters up to hourly series per district and node, and fingerprints each group's day."""

from datetime import date

import numpy as np
import pyarrow as pa

from pipeline.daily.consumption import ESTIMATED, INTERPOLATED, UNBILLED, Consumption, sum_consumption
from pipeline.daily.sensors import SensorHours
from pipeline.days import day_edges_s, hour_starts_s
from pipeline.lake import LakeWriter, literal
from pipeline.lake.columns import instants, labels
from pipeline.site.folder import Site
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints, expand

# Two digits are enough for a confidence limit, and spare the other districts a restatement for each late read.
_UNPLACED_DIGITS = 2


def update_series(site: Site, lake: LakeWriter, days: list[date]) -> None:
    """`days` are consecutive."""
    names = list(site.settings.district)
    edges_s = day_edges_s(days[0], days[-1], lake.timezone)
    day_edges_h = (edges_s - edges_s[0]) // HOUR_S
    consumption = sum_consumption(lake, names, days[0], days[-1])
    lake.replace_days("district_hours", days, _district_hours(site, lake, days, consumption))
    lake.replace_days("node_use", days, _node_use(names, days, day_edges_h, consumption))
    lake.replace_days("completeness", days, _completeness(lake, days))
    daily_m3 = np.add.reduceat(consumption.volume_m3.sum(axis=(1, 2)), day_edges_h[:-1], axis=1)
    _store_group_inputs(site, lake, days, unplaced_m3=daily_m3[-1], placed_m3=daily_m3[:-1].sum(axis=0))


def _district_hours(site: Site, lake: LakeWriter, days: list[date], consumption: Consumption) -> pa.Table:
    settings, facts = site.settings, lake.state.districts
    hours_s = hour_starts_s(days[0], days[-1], lake.timezone)
    sensors = SensorHours(lake, settings, list(settings.sensor), days[0], days[-1])
    supplied, measured_share, pressure_m = np.full((3, len(settings.district), len(hours_s)), np.nan)
    for n, name in enumerate(settings.district):
        if bulk := sensors.bulk(name, facts[name], slice(None)):
            supplied[n] = np.sum([sensor.sign * sensor.flow_m3_per_h for sensor in bulk], axis=0)
            measured_share[n] = 1 - np.max([sensor.estimated_share for sensor in bulk], axis=0)
        if (logged_m := sensors.logger_pressure_m(name, slice(None))) is not None:
            pressure_m[n] = logged_m
    meters_by_origin = consumption.meters[:-1].sum(axis=1)
    meters = meters_by_origin.sum(axis=1)
    # With no meter in an hour, its consumption is unknown rather than zero.
    volume_m3 = np.where(meters[:, None, None] > 0, consumption.volume_m3[:-1], np.nan)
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


def _node_use(names: list[str], days: list[date], day_edges_h: Ints, consumption: Consumption) -> pa.Table:
    """A row for each node on each day on which its district has consumption."""
    district_has_reads = np.add.reduceat(consumption.meters.sum(axis=(1, 2)), day_edges_h[:-1], axis=1) > 0
    node, day = np.nonzero(district_has_reads[consumption.node_district])
    day_hours = np.diff(day_edges_h)[day]
    row, hour = expand(day_edges_h[day], day_hours)
    offsets = pa.array(np.r_[0, np.cumsum(day_hours)], pa.int32())
    return pa.table(
        {
            "district": labels(names, consumption.node_district[node]),
            "node": consumption.node_ids.take(node),
            "day": pa.array(days).take(day),
            "use_m3_per_h": pa.ListArray.from_arrays(offsets, consumption.node_volume_m3[node[row], hour]),
        }
    )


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

    members = pa.Table.from_pylist(
        [
            {"group_name": group, "kind": kind, "name": name}
            for group, facts in lake.state.groups.items()
            for kind, names in (("districts", facts["districts"]), ("sensors", facts["sensors"]))
            for name in names
        ]
    )
    # The placed volume matters only for sharing out the unplaced one, so otherwise it stays out of the fingerprint.
    placed_m3 = placed_m3 * (unplaced_m3 > 0)
    unplaced = pa.table({"day": days, "unplaced_m3": rounded(unplaced_m3), "placed_m3": rounded(placed_m3)})
    drivers = ", ".join(["NULL", *(literal(tag) for tag, sensor in site.settings.sensor.items() if sensor.drives)])
    sql = f"""
        WITH hashes AS (
            SELECT 'districts' AS kind, district AS name, time::DATE AS day, hash(t) AS one
            FROM {table("district_hours")} t
            UNION ALL SELECT 'districts', district, day, hash(t) FROM {table("node_use")} t
            UNION ALL SELECT 'districts', district, day, hash(t) FROM {table("known_volumes")} t
            UNION ALL SELECT 'sensors', sensor, time::DATE, hash(t) FROM {table("sensor_hours")} t
            UNION ALL SELECT 'sensors', sensor, time::DATE, hash(t) FROM {table("scada")} t WHERE sensor IN ({drivers})
        )
        SELECT group_name, day, hex(sum(hash(one)) + hash(unplaced_m3, placed_m3)) AS digest, unplaced_m3, placed_m3
        FROM hashes JOIN members USING (kind, name) JOIN unplaced USING (day)
        GROUP BY group_name, day, unplaced_m3, placed_m3"""
    with lake.attached("members", members), lake.attached("unplaced", unplaced):
        lake.replace_days("group_inputs", days, sql)
