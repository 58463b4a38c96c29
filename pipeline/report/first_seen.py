"""The day, by the clock, on which a run first showed each alert, diagnosis and unreadable file.

The lake dates a finding by the data that gave it, so that a backfill gives what daily runs would. After a missed run or
a late file, that day has long passed when the finding first appears. This record tells that it is new all the same.
It lies with the pages, and may be lost with them: findings then have the days of their data alone.
"""

import json
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path

from pipeline.lake import Lake
from pipeline.report.files import write_whole
from pipeline.report.latest import STATE_FOLDER
from pipeline.report.recent import Row
from pipeline.site.folder import Site


def alert_key(alert: Row) -> str:
    """An alert is seen once when it is raised, and again when it is cleared."""
    return f"{'cleared' if alert['cleared_on'] else 'raised'} {alert['alert_id']}"


def diagnosis_key(row: Row) -> str:
    """The first day is left out, as more data can move it."""
    return f"{row['kind']} {row['district']} {row['subject']} {'standing' if row['standing'] else row['last_day']}"


def file_key(file: Row) -> str:
    return f"refused {file['file_id']}"


def read_refused(lake: Lake) -> list[Row]:
    return lake.records(
        f"SELECT file_id, file, refusal FROM {lake.table('files')} WHERE refusal NOT NULL ORDER BY file"
    )


def first_seen_path(site: Site) -> Path:
    return site.reports / STATE_FOLDER / "first-seen.json"


def read_first_seen(site: Site) -> dict[str, date] | None:
    """By key. None if there is no sound record."""
    try:
        return {key: date.fromisoformat(day) for key, day in json.loads(first_seen_path(site).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def note_first_seen(site: Site, lake: Lake, alerts: Iterable[Row], diagnoses: Sequence[Row], today: date) -> None:
    """Keeps only what the pages still show. The history that a first run finds is not new, but what needs mending is."""
    history = [*map(alert_key, alerts), *(diagnosis_key(row) for row in diagnoses if not row["standing"])]
    to_mend = [*map(file_key, read_refused(lake)), *(diagnosis_key(row) for row in diagnoses if row["standing"])]
    if (known := read_first_seen(site)) is None:
        known = dict.fromkeys(history, date.min)
    days = {key: str(known.get(key, today)) for key in (*history, *to_mend)}
    write_whole(first_seen_path(site), json.dumps(days, sort_keys=True))
