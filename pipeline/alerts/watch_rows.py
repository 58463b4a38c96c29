"""The rows of `leak_watch`: each night's flow, its expected band, and what moved it where that was no leak."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import TypedDict
from zoneinfo import ZoneInfo

import numpy as np

from pipeline.alerts.places import bulk_sensors
from pipeline.daily.planned_work import Work, felt_work
from pipeline.days import shift
from pipeline.lake import Lake
from schemas.settings.site import Settings
from schemas.units import DAY_S
from twin.detection.assessment import SETTLING_NIGHTS, Assessment
from twin.detection.changes import Change
from twin.detection.explain import explain
from twin.detection.nights import HOURS, NIGHT, Nights, end_hour
from twin.detection.robust import mean

_MIN_METER_SHARE = 0.5  # Judgement: a meter is named if it alone drew this share of the extra water.


class WatchRow(TypedDict, total=False):
    """A column that is left out is null."""

    district: str
    day: date
    night_level_m3_per_h: float
    expected_m3_per_h: float
    expected_limit95_m3_per_h: float
    detectable_m3_per_h: float
    explanation: str
    explained_by: str | None
    explained_m3_per_h: float
    inputs: str


def watch_row(
    district: str, day: date, assessment: Assessment | None, window: Nights, changes: Sequence[Change]
) -> WatchRow:
    row = WatchRow(district=district, day=day)
    if assessment:
        row["night_level_m3_per_h"] = assessment.night_level_m3_per_h
        row["expected_m3_per_h"] = assessment.night_level_m3_per_h - assessment.excess_m3_per_h
        row["expected_limit95_m3_per_h"] = assessment.limit95_m3_per_h
        row["detectable_m3_per_h"] = assessment.detectable_m3_per_h
    if np.isnan(mean(window.supplied_m3_per_h[-1, NIGHT])):
        row["explanation"] = "sensor_fault"
    elif assessment and (cause := explain(assessment, window, changes)):
        row["explanation"] = cause.cause
        row["explained_by"] = cause.neighbour
        row["explained_m3_per_h"] = cause.m3_per_h
    return row


def name_causes(settings: Settings, lake: Lake, rows: Sequence[WatchRow]) -> None:
    """Fill in the work, sensor or meter behind each explanation. `rows` are in the order of their days."""
    _name_work(settings, lake, rows)
    if unmeasured := [row for row in rows if row.get("explanation") == "sensor_fault"]:
        _name_sensors(settings, lake, unmeasured)
    by_night: dict[tuple[date, int], list[WatchRow]] = defaultdict(list)
    for row in rows:
        if row.get("explanation") == "metered_use":
            by_night[row["day"], settings.district[row["district"]].night_hour].append(row)
    for (day, night_hour), same_night in by_night.items():
        _name_meters(lake, day, night_hour, same_night)


def _name_work(settings: Settings, lake: Lake, rows: Sequence[WatchRow]) -> None:
    """Work explains each night that holds some of its hours. A rezoning also explains the step that it leaves."""
    by_district: dict[str, list[Work]] = defaultdict(list)
    for work in felt_work(settings, lake):
        by_district[work.district].append(work)
    for row in (row for row in rows if row["district"] in by_district):
        clock = timedelta(hours=end_hour(settings.district[row["district"]].night_hour))
        end = datetime.combine(row["day"], time(), ZoneInfo(lake.timezone)) + clock
        start_s, end_s = (end - timedelta(1)).timestamp(), end.timestamp()
        for work in by_district[row["district"]]:
            is_settling = work.kind == "rezoning" and 0 <= end_s - work.end_s <= (SETTLING_NIGHTS + 1) * DAY_S
            is_its_step = is_settling and row.get("explanation") == "site_change"
            if is_its_step or (work.start_s < end_s and work.settled_s > start_s):
                row["explanation"], row["explained_by"] = "planned_work", work.kind
                if not is_its_step:
                    row.pop("explained_m3_per_h", None)
                break


def _name_sensors(settings: Settings, lake: Lake, rows: Sequence[WatchRow]) -> None:
    """Name the district's bulk sensor that was faulty for longest that day."""
    faults = lake.table("sensor_faults", rows[0]["day"], rows[-1]["day"])
    faulty_s = dict(lake.rows(f"SELECT (subject, time::DATE), sum(epoch(end_time - time)) FROM {faults} GROUP BY 1"))
    sensors: dict[str, list[str]] = defaultdict(list)
    for name, tag in bulk_sensors(settings):
        sensors[name].append(tag)
    for row in rows:
        longest_s, tag = max((faulty_s.get((tag, row["day"]), 0), tag) for tag in sensors[row["district"]])
        if longest_s:
            row["explained_by"] = tag
        else:
            del row["explanation"]  # no sensor has a fault, so the night has simply not arrived yet


def _name_meters(lake: Lake, day: date, night_hour: int, rows: Sequence[WatchRow]) -> None:
    """Name the district's meter that drew most in the night's hours, if it drew enough."""
    row_start_h = end_hour(night_hour) - HOURS  # from this day's midnight
    start, end = (
        f"(TIMESTAMP '{day}' + INTERVAL ({row_start_h + column}) HOUR)::TIMESTAMPTZ"
        for column in (NIGHT.start, NIGHT.stop)
    )
    first_day = shift(day, -1) if row_start_h + NIGHT.start < 0 else day
    largest = lake.rows(
        f"""SELECT district, max((m3_per_h, meter_id)) FROM (
            SELECT district, meter_id, avg(volume_m3) AS m3_per_h
            FROM {lake.table("consumption", first_day, day)} JOIN {lake.table("meter_places")} USING (meter_id)
            WHERE time >= {start} AND time < {end} AND list_contains(?, district)
                AND time::DATE BETWEEN first_day AND last_day GROUP BY ALL) GROUP BY ALL""",
        [[row["district"] for row in rows]],
    )
    by_district = dict(largest)
    for row in rows:
        m3_per_h, meter = by_district.get(row["district"], (0, None))
        row["explained_by"] = meter if m3_per_h >= _MIN_METER_SHARE * row["explained_m3_per_h"] else None
