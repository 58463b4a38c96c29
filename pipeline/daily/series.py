"""Adds sensors and meters up to hourly series per district and node, and fingerprints each group's day."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.daily.sensors import SensorHours, numbered
from pipeline.days import day_edges_s, hour_starts_s
from pipeline.ingest.metering.blocks import MeterRows, Meters, load_meters
from pipeline.lake import LakeWriter, literal
from pipeline.lake.columns import instants, labels
from pipeline.site.folder import Site
from pipeline.workers import threaded
from schemas.tables.base import ORIGINS
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints, expand
from twin.quality.meters.reads import ML_PER_M3

_READ, _INTERPOLATED, _ESTIMATED = range(len(ORIGINS))


@dataclass(frozen=True)
class _Use:
    district: Ints  # of each place; the last district stands for none
    node: pa.Array
    by_place_m3: Floats  # places by hours
    by_kind_m3: Floats  # districts by billed or not by origin by hours
    meters: Floats  # likewise


def update_series(site: Site, lake: LakeWriter, days: list[date]) -> None:
    """`days` are consecutive."""
    names = list(site.settings.district)
    edges_s = day_edges_s(days[0], days[-1], lake.timezone)
    use = _sum_use(lake, names, days, edges_s)
    lake.replace_days("district_hours", days, _district_hours(site, lake, days, use))
    lake.replace_days("node_use", days, _node_use(names, days, edges_s, use))
    lake.replace_days("completeness", days, _completeness(lake, days))
    by_day_m3 = np.add.reduceat(use.by_kind_m3.sum(axis=(1, 2)), (edges_s[:-1] - edges_s[0]) // HOUR_S, axis=1)
    _store_group_inputs(site, lake, days, by_day_m3[-1], by_day_m3[:-1].sum(axis=0))


def _sum_use(lake: LakeWriter, names: list[str], days: list[date], edges_s: Ints) -> _Use:
    hours, everyone = int(edges_s[-1] - edges_s[0]) // HOUR_S, load_meters(lake)
    placed = lake.arrow(f"""
        SELECT meter_id, place AS district, coalesce(node, '') AS node, (NOT billed)::INT AS unbilled,
            dense_rank() OVER (ORDER BY place, coalesce(node, '')) AS spot
        FROM {lake.table("meter_places")} JOIN {numbered(names, "district")} USING (district)""")
    spots = placed.take(np.unique(placed["spot"].to_numpy(), return_index=True)[1])
    district = np.r_[len(names), spots["district"].to_numpy()].astype(np.int64)
    row = pc.index_in(everyone.ids, placed["meter_id"].combine_chunks())
    spot, unbilled = (placed[name].take(row).fill_null(0).to_numpy() for name in ("spot", "unbilled"))
    kind = district[spot] * 6 + unbilled * 3
    read = MeterRows("use_read", lake.paths("use_read", days[0], days[-1]), ("time", "volume_m3"))
    columns = ("time", "volume_m3", "origin")
    filled = MeterRows("use_filled", lake.paths("use_filled", days[0], days[-1]), columns, {"origin": ORIGINS})

    def hourly(block: Meters) -> tuple[Ints, Ints, Floats]:
        volume_ml, origin = np.zeros((len(block), hours + 2)), np.full((len(block), hours + 2), -1, np.int8)
        for rows in (read.read(block.ids), filled.read(block.ids)):
            # The first and last columns take the other days in the files.
            cell = rows["meter"] * (hours + 2) + np.clip((rows["time_s"] - edges_s[0]) // HOUR_S + 1, 0, hours + 1)
            # An hour within a run of ordinary reads is close to what was used, even where one read was missed.
            volume_ml.ravel()[cell], origin.ravel()[cell] = rows["volume_ml"], rows.get("origin", _READ)
        own, hour = slice(block.first, block.first + len(block)), np.arange(hours)
        known = origin[:, 1:-1] >= 0
        by_kind = (kind[own, None] + origin[:, 1:-1]) * hours + hour
        return (spot[own, None] * hours + hour)[known], by_kind[known], volume_ml[:, 1:-1][known]

    by_place_ml = np.zeros(len(district) * hours)
    by_kind_ml, meters = np.zeros((2, (len(names) + 1) * 6 * hours))
    for by_place, by_kind, volume_ml in threaded(hourly, everyone.blocks(len(everyone) * hours)):
        np.add.at(by_place_ml, by_place, volume_ml)
        by_kind_ml += np.bincount(by_kind, volume_ml, len(by_kind_ml))
        meters += np.bincount(by_kind, minlength=len(meters))
    shape = len(names) + 1, 2, 3, hours
    by_place_m3 = by_place_ml.reshape(-1, hours)[1:] / ML_PER_M3
    return _Use(
        district[1:],
        spots["node"].combine_chunks(),
        by_place_m3,
        by_kind_ml.reshape(shape) / ML_PER_M3,
        meters.reshape(shape),
    )


def _district_hours(site: Site, lake: LakeWriter, days: list[date], use: _Use) -> pa.Table:
    settings, facts = site.settings, lake.state.districts
    hours_s = hour_starts_s(days[0], days[-1], lake.timezone)
    sensors = SensorHours(lake, settings, list(settings.sensor), days[0], days[-1])
    supplied, known, pressure = np.full((3, len(settings.district), len(hours_s)), np.nan)
    for n, name in enumerate(settings.district):
        if bulk := sensors.bulk(name, facts[name], slice(None)):
            supplied[n] = np.sum([sensor.sign * sensor.flow_m3_per_h for sensor in bulk], axis=0)
            known[n] = 1 - np.max([sensor.estimated_share for sensor in bulk], axis=0)
        if (logged := sensors.logger_pressure_m(name, slice(None))) is not None:
            pressure[n] = logged
    meters = use.meters[:-1].sum(axis=1)
    volume_m3 = use.by_kind_m3[:-1] * np.where(meters.sum(axis=1) > 0, 1, np.nan)[:, None, None]
    columns = {
        "supplied_m3_per_h": supplied,
        "measured_share": np.nan_to_num(known).round(9),
        "metered_m3_per_h": volume_m3.sum(axis=(1, 2)),
        "unbilled_m3_per_h": volume_m3[:, 1].sum(axis=1),
        "interpolated_m3_per_h": volume_m3[:, :, _INTERPOLATED].sum(axis=1),
        "estimated_m3_per_h": volume_m3[:, :, _ESTIMATED].sum(axis=1),
        "meters": meters.sum(axis=1),
        "interpolated_meters": meters[:, _INTERPOLATED],
        "estimated_meters": meters[:, _ESTIMATED],
        "logger_pressure_m": pressure,
    }
    district, hour = np.indices(supplied.shape).reshape(2, -1)
    keys = {"district": labels(list(settings.district), district), "time": instants(hours_s[hour])}
    return pa.table(keys | {name: values.ravel() for name, values in columns.items()})


def _node_use(names: list[str], days: list[date], edges_s: Ints, use: _Use) -> pa.Table:
    edges = (edges_s - edges_s[0]) // HOUR_S
    has_reads = np.add.reduceat(use.meters.sum(axis=(1, 2)), edges[:-1], axis=1) > 0
    place, day = np.nonzero(has_reads[use.district])
    lengths = np.diff(edges)[day]
    owner, hour = expand(edges[day], lengths)
    offsets = pa.array(np.r_[0, np.cumsum(lengths)], pa.int32())
    return pa.table(
        {
            "district": labels(names, use.district[place]),
            "node": use.node.take(place),
            "day": pa.array(days).take(day),
            "use_m3_per_h": pa.ListArray.from_arrays(offsets, use.by_place_m3[place[owner], hour]),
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
    def table(name: str) -> str:
        return lake.table(name, days[0], days[-1])

    members = [
        (group, kind, name)
        for group, facts in lake.state.groups.items()
        for kind in ("districts", "sensors")
        for name in facts[kind]
    ]
    member_rows = pa.table(dict(zip(("group_name", "kind", "name"), zip(*members, strict=True), strict=True)))
    # Two digits are enough for a limit, and spare the other districts a restatement for each late read.
    rounded = [[float(f"{m3:.2g}") for m3 in volumes] for volumes in (unplaced_m3, placed_m3 * (unplaced_m3 > 0))]
    unplaced = pa.table({"day": days, "unplaced_m3": rounded[0], "placed_m3": rounded[1]})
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
    with lake.attached("members", member_rows), lake.attached("unplaced", unplaced):
        lake.replace_days("group_inputs", days, sql)
