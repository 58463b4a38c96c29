"""What has happened from the start of a day on: to alerts, diagnoses, files and published figures.

A finding is new if the data that gave it are of that day or later, or if a run first showed it then or later.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from typing import NamedTuple

from pipeline.daily.restatement.history import LEAST_MOVE
from pipeline.days import day_start_s, shift
from pipeline.lake import Lake
from pipeline.report.daily.first_seen import alert_key, diagnosis_key, file_key, read_failed_files
from pipeline.report.figures.recent import Row
from schemas.tables.alerts import KINDS, LEAK_KINDS
from schemas.tables.results import TERMS

_ESTIMATE_GAP_DAYS = 7  # Judgement: a leak has an estimate each day, but for those on which its loggers are silent
_ALERT_COLUMNS = "alert_id, district, kind, subject, excess_m3_per_h"


class ChangedAlert(NamedTuple):
    alert: Row
    entries: list[Row]  # of users, and withdrawals: `action` and `note`, the oldest first
    estimate: Row | None  # its `old_` and `new_` pipe and flow, if either has changed


class WhatsNew(NamedTuple):
    raised: list[Row]
    changed: list[ChangedAlert]
    cleared: list[Row]
    diagnoses: list[Row]
    files: list[Row]
    restated: list[Row]


class Unresolved(NamedTuple):
    """Faults that are not new, and still wait to be mended."""

    diagnoses: list[Row]
    files: list[Row]


def read_whats_new(
    lake: Lake, since: date, alerts: Sequence[Row], diagnoses: Sequence[Row], first_seen: Mapping[str, date]
) -> tuple[WhatsNew, Unresolved]:
    """`alerts` and `diagnoses` must hold all that were open, or standing, on any day from `since` on."""

    def is_new(key: str, data_day: date = date.min) -> bool:
        return max(data_day, first_seen.get(key, date.min)) >= since

    def is_new_diagnosis(row: Row) -> bool:
        return is_new(diagnosis_key(row), row["first_day" if row["standing"] else "last_day"])

    new = [one for one in alerts if is_new(alert_key(one), one["cleared_on"] or one["raised_on"])]
    new.sort(key=_urgency)
    files = read_failed_files(lake)
    whats_new = WhatsNew(
        raised=[one for one in new if not one["cleared_on"]],
        changed=_changed_alerts(lake, since, {one["alert_id"] for one in new}),
        cleared=[one for one in new if one["cleared_on"]],
        diagnoses=list(filter(is_new_diagnosis, diagnoses)),
        files=[file for file in files if is_new(file_key(file))],
        restated=_restated(lake, since),
    )
    return whats_new, Unresolved(
        diagnoses=[row for row in diagnoses if row["standing"] and not is_new_diagnosis(row)],
        files=[file for file in files if file["refusal"] and not is_new(file_key(file))],
    )


def _urgency(alert: Row) -> tuple[object, ...]:
    """Leaks on the mains first and customers' last, each by flow."""
    kind = alert["kind"]
    place = 0 if kind in LEAK_KINDS else KINDS.index(kind)
    return kind == "customer_leak", place, -(alert["excess_m3_per_h"] or 0), alert["alert_id"]


def _changed_alerts(lake: Lake, since: date, new_ids: set[str]) -> list[ChangedAlert]:
    """An alert that is itself new is listed with its present estimate, so only what users did to it is a change."""
    start = f"to_timestamp({day_start_s(since, lake.timezone)})"
    entries = defaultdict(list)
    for entry in lake.records(f"""
        SELECT alert_id, action, note FROM (
            SELECT alert_id, time, action, if(action = 'withdrawn', NULL, note) AS note FROM {lake.table("alert_log")}
            WHERE action <> 'withdrawn' OR alert_id NOT IN (SELECT alert_id FROM {lake.table("alerts")})
            UNION ALL SELECT alert_id, entered_at, 'repaired', note FROM {lake.table("entered_repairs")}
            WHERE undone_at IS NULL
        ) WHERE time >= {start} ORDER BY time"""):
        entries[entry["alert_id"]].append(entry)
    estimates = {row["alert_id"]: row for row in _changed_estimates(lake, since) if row["alert_id"] not in new_ids}
    if not entries and not estimates:
        return []
    alerts = lake.records(f"""SELECT {_ALERT_COLUMNS}, state FROM {lake.table("alerts")}
        UNION ALL SELECT {_ALERT_COLUMNS}, 'withdrawn' FROM {lake.table("withdrawn_alerts")}""")
    changed = sorted(
        (one for one in alerts if one["alert_id"] in entries or one["alert_id"] in estimates), key=_urgency
    )
    return [ChangedAlert(one, entries[one["alert_id"]], estimates.get(one["alert_id"])) for one in changed]


def _changed_estimates(lake: Lake, since: date) -> list[Row]:
    """Open leaks whose best place is another, or whose flow has moved by more than its 95% confidence limit."""

    def latest(value: str, name: str) -> str:
        return f"""arg_max_null({value}, day) FILTER (day < DATE '{since}') AS old_{name},
            arg_max_null({value}, day) AS new_{name}"""

    return lake.records(f"""
        SELECT alert_id, old_pipe, new_pipe, old_m3_per_h, new_m3_per_h,
            coalesce(abs(new_m3_per_h - old_m3_per_h) > excess_limit95_m3_per_h, false) AS has_flow_moved
        FROM (
            SELECT alert_id, {latest("if(located, best_pipe, NULL)", "pipe")}, {latest("excess_m3_per_h", "m3_per_h")}
            FROM {lake.table("leak_estimates", shift(since, -_ESTIMATE_GAP_DAYS))}
            GROUP BY alert_id HAVING min(day) < DATE '{since}'
        ) JOIN {lake.table("alerts")} USING (alert_id)
        WHERE cleared_on IS NULL AND (old_pipe IS DISTINCT FROM new_pipe OR has_flow_moved)""")


def _restated(lake: Lake, since: date) -> list[Row]:
    """For each DMA, the days that were final and have moved, the largest change of real losses first.

    A provisional day is expected to move, and a closed one stays as it was published. A sum is null if any of its days
    has no balance, as the two sums would then be over different days.
    """
    replaced = f"""(FROM {lake.table("balance_history")}
        WHERE status = 'final' AND restated_at >= to_timestamp({day_start_s(since, lake.timezone)}))"""
    ((first, last),) = lake.rows(f"SELECT min(day), max(day) FROM {replaced}")
    if first is None:
        return []
    has_moved = " OR ".join(
        f"coalesce(abs(new.{column} - old.{column}) > {LEAST_MOVE}, (new.{column} IS NULL) <> (old.{column} IS NULL))"
        for column in (f"{term}_m3" for term in TERMS)
    )

    def total(side: str) -> str:
        return f"if(count({side}.real_losses_m3) = count(*), sum({side}.real_losses_m3), NULL) AS {side}_m3"

    return lake.records(f"""
        SELECT district, count(*) AS days, min(day) AS first, max(day) AS last, {total("old")}, {total("new")},
            list_sort(list_distinct(flatten(list(causes)))) AS causes
        FROM (
            SELECT *, list(cause) OVER (PARTITION BY district, day) AS causes FROM {replaced}
            QUALIFY row_number() OVER (PARTITION BY district, day ORDER BY restated_at) = 1
        ) AS old LEFT JOIN {lake.table("balance", first, last)} AS new USING (district, day)
        WHERE new.closed IS NOT true AND ({has_moved})
        GROUP BY district ORDER BY abs(new_m3 - old_m3) DESC NULLS FIRST, district""")
