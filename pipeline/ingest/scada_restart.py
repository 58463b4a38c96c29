"""From which day the sensors must be validated again, when a new sample can change the meaning of much earlier ones."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date

from pipeline.days import shift
from pipeline.lake import Lake, literal
from pipeline.site.sensor_stretches import SensorStretch, overlapping
from twin.quality.sensors.conversion import REACH_DAYS
from twin.quality.sensors.holds import LONGEST_STOP_DAYS


def unsettled_since(lake: Lake, sensors: Mapping[str, Sequence[SensorStretch]], day: date) -> date:
    """The first day of any silence, or register's standstill, that still lasts on `day`; else `day` itself.

    How such a stretch ends decides whether its value held, or what volume it passed.
    """
    reach_from = shift(day, -REACH_DAYS)
    recent = [(tag, one.sensor) for tag, own in sensors.items() for one in overlapping(own, reach_from, day)]
    registers = [tag for tag, sensor in recent if sensor.reading == "register"]
    far_reaching = [tag for tag, sensor in recent if sensor.reading != "flow" or sensor.hold_hours]
    return min(
        _earliest_last_day(lake, lake.table("samples", shift(day, -LONGEST_STOP_DAYS), day), sensors) or day,
        _earliest_last_day(lake, lake.table("samples", reach_from, day), far_reaching) or day,
        _earliest_last_day(lake, _advancing_hours(lake, reach_from, day), registers) or day,
    )


def totalisers_taken_for_flows(lake: Lake, since: date | None = None) -> list[str]:
    faults = lake.table("sensor_faults", since)
    return [tag for (tag,) in lake.rows(f"SELECT DISTINCT subject FROM {faults} WHERE reason = 'totaliser' ORDER BY 1")]


def _advancing_hours(lake: Lake, first: date, last: date) -> str:
    """SQL for the hours in which a sensor had a flow. One with none counts from `first`."""
    return f"""(SELECT sensor, if(value != 0 AND measured_share > 0, time, DATE '{first}'::TIMESTAMPTZ) AS time
        FROM {lake.table("sensor_hours", first, last)})"""


def _earliest_last_day(lake: Lake, rows: str, tags: Iterable[str]) -> date | None:
    if not (listed := ", ".join(map(literal, tags))):
        return None
    day: date | None = lake.rows(f"""SELECT min(last)::DATE
        FROM (SELECT max(time) AS last FROM {rows} WHERE sensor IN ({listed}) GROUP BY sensor)""")[0][0]
    return day
