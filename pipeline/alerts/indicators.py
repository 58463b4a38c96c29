"""The daily signs of trouble other than leaks on the mains.

Each function gives SQL with `subject, day, size, detail`. A size above zero is a bad day, zero a good one, and null or
no row an unknown one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from pipeline.alerts.places import bulk_sensors
from pipeline.days import shift
from pipeline.lake import Lake, literal
from pipeline.lake.state import Places
from schemas.settings.site import Settings

_LEAST_HOURS_READ = 20
_LEAST_STEADY_SHARE = 0.25  # of a meter's day. A block of flats never stops either, but its night is far quieter.
_LEAST_FAULT_H = 2  # a shorter hole is interpolated with little harm
_LEAST_DEFICIT_SHARE = 0.01
_FIT_MEMORY_DAYS, _LEAST_FIT_DAYS = 180, 14
_LEAST_DECAY_M, _LEAST_DECAY_SHARE = 0.5, 0.05


@dataclass(frozen=True)
class Scope:
    settings: Settings
    lake: Lake
    places: Places
    first: date
    last: date
    frontier_s: float | None  # the latest sample
    due: date | None  # the last day whose night should have arrived

    def table(self, name: str) -> str:
        return self.lake.table(name, self.first, self.last)

    @property
    def days(self) -> str:
        return f"(SELECT DATE '{self.first}' + n::INT AS day FROM range({(self.last - self.first).days + 1}) AS t(n))"


@dataclass(frozen=True)
class Rule:
    signs: Callable[[Scope], str]
    days_to_raise: int
    days_to_clear: int


def _texts(values: list[str]) -> str:
    return f"unnest([{', '.join(map(literal, values))}]::VARCHAR[])"


def _continuous_flow(scope: Scope) -> str:
    """The size is the meter's lowest hourly flow. A leak is over once it is below half of the threshold."""
    least = scope.settings.alerts.customer_leak_l_per_h / 1000
    return f"""
        SELECT meter_id AS subject, day, NULL AS detail, CASE
            WHEN lowest_m3_per_h < {least / 2} THEN 0
            WHEN lowest_m3_per_h >= greatest({least}, {_LEAST_STEADY_SHARE} * volume_m3 / hours)
                AND hours >= {_LEAST_HOURS_READ} THEN lowest_m3_per_h END AS size
        FROM {scope.table("meter_days")}
        UNION ALL SELECT meter_id, day, NULL, 0
        FROM (SELECT meter_id, day FROM {scope.lake.table("register")}, {scope.days} WHERE day > removed) AS retired
        ANTI JOIN {scope.table("meter_days")} AS seen USING (meter_id, day)"""


def _faulty_hours(scope: Scope) -> str:
    """The size is the hours without a usable value."""
    settings = scope.settings
    bulk = sorted({tag for _, tag in bulk_sensors(settings)})
    frontier = f"to_timestamp({'NULL' if scope.frontier_s is None else scope.frontier_s})"
    inflows = [(tag, district.night_hour) for district in settings.district.values() for tag in district.inflows]
    # A logger may send its day in one piece, so its gap on the latest day is no fault yet.
    return f"""
        WITH faults AS (
            SELECT subject, time::DATE AS day, reason, sum(epoch(end_time - time)) / 3600 AS hours
            FROM {scope.table("sensor_faults")} WHERE reason <> 'superseded' GROUP BY ALL
        ), overdue AS (
            SELECT subject, day, 'no telemetry for the night' AS reason,
                greatest(night_hour + 1, {_LEAST_FAULT_H}) AS hours
            FROM (SELECT {_texts([tag for tag, _ in inflows])} AS subject,
                unnest({[hour for _, hour in inflows]}::INT[]) AS night_hour), {scope.days}
            WHERE day <= DATE '{scope.due or date.min}'
                AND coalesce({frontier} < (day + to_hours(night_hour))::TIMESTAMPTZ, true)
        ), days AS (
            SELECT subject, day, sum(hours) AS hours, first(reason ORDER BY hours DESC, reason) AS reason
            FROM (FROM faults UNION ALL FROM overdue) GROUP BY ALL
        ), heard AS (
            SELECT DISTINCT sensor AS subject, time::DATE AS day, true AS heard
            FROM {scope.table("sensor_hours")} WHERE time::DATE = {frontier}::DATE AND measured_share > 0
        )
        SELECT subject, day, reason AS detail, CASE
            WHEN day >= {frontier}::DATE AND reason = 'gap' AND subject NOT IN (SELECT {_texts(bulk)}) THEN NULL
            WHEN hours >= {_LEAST_FAULT_H} THEN hours
            WHEN day < {frontier}::DATE OR (heard AND hours IS NULL) THEN 0 END AS size
        FROM (FROM (SELECT {_texts(list(settings.sensor))} AS subject), {scope.days})
        LEFT JOIN days USING (subject, day) LEFT JOIN heard USING (subject, day)"""


def _service_deficit(scope: Scope) -> str:
    """The size is the demand that went unserved."""
    return f"""
        SELECT district AS subject, day,
            CASE WHEN deficit_m3 >= {_LEAST_DEFICIT_SHARE} * supplied_m3 AND supplied_m3 > 0 THEN deficit_m3
                WHEN deficit_m3 < {_LEAST_DEFICIT_SHARE / 2} * supplied_m3 THEN 0 END AS size,
            printf('%.1f%% of the day''s supply, with pressure down to %.1f m', 100 * deficit_m3 / supplied_m3,
                lowest_pressure_m) AS detail
        FROM {scope.table("twin_days")} AS twin JOIN {scope.table("balance")} AS balance
        USING (district, day) WHERE solved_hours > 0"""


def _decayed_fit(scope: Scope) -> str:
    """The size is the worst check sensor's error over its allowance, which is at least twice that of good days."""
    placed, sensors = scope.places["district"], scope.settings.sensor
    units = ["m3/h" if sensors[tag].measures == "flow" else "m" for tag in placed]
    flows = [tag for tag in placed if sensors[tag].measures == "flow"]
    return f"""
        WITH fits AS (
            SELECT sensor, day, mae, quantile_cont(mae, 0.25) OVER earlier AS good, count(*) OVER earlier AS days
            FROM {scope.lake.table("model_fit", shift(scope.first, -_FIT_MEMORY_DAYS), scope.last)} WHERE role = 'check'
            WINDOW earlier AS (PARTITION BY sensor ORDER BY day
                RANGE BETWEEN INTERVAL {_FIT_MEMORY_DAYS} DAYS PRECEDING AND INTERVAL 1 DAY PRECEDING)
        ), flows AS (
            SELECT sensor, time::DATE AS day, {_LEAST_DECAY_SHARE} * avg(abs(value)) + 0.1 AS least
            FROM {scope.table("sensor_hours")} WHERE sensor IN (SELECT {_texts(flows)}) GROUP BY ALL
        ), judged AS (
            SELECT district, day, mae / greatest(2 * good, good + coalesce(least, {_LEAST_DECAY_M})) AS ratio,
                printf('%s is off by %.2f %s on average, against %.2f on good days', sensor, mae, unit, good) AS detail
            FROM fits LEFT JOIN flows USING (sensor, day) JOIN (SELECT {_texts(list(placed))} AS sensor,
                {_texts(list(placed.values()))} AS district, {_texts(units)} AS unit) USING (sensor)
            WHERE days >= {_LEAST_FIT_DAYS} AND day >= DATE '{scope.first}'
        )
        SELECT district AS subject, day, if(max(ratio) > 1, max(ratio), 0) AS size,
            first(detail ORDER BY ratio DESC, detail) AS detail FROM judged GROUP BY ALL"""


RULES = {
    "customer_leak": Rule(_continuous_flow, 3, 2),
    "sensor_fault": Rule(_faulty_hours, 1, 1),
    "low_pressure": Rule(_service_deficit, 1, 3),
    "model_drift": Rule(_decayed_fit, 3, 3),
}
