"""The day, by the clock, on which a run first showed each alert, diagnosis and failed file.

The lake dates a finding by the data that gave it, so that a backfill gives what daily runs would. After a missed run or
a late file, that day has long passed when the finding first appears. This record tells that it is new all the same.
It lies with the pages, and may be lost with them: findings then have the days of their data alone.
"""

import json
from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path

from pipeline.lake import Lake
from pipeline.report.figures.recent import Row
from pipeline.report.output.files import write_whole
from pipeline.report.output.page_names import STATE_FOLDER
from pipeline.site.folder import Site


def alert_key(alert: Row) -> str:
    """An alert is seen once when it is raised, and again when it is cleared."""
    return f"{'cleared' if alert['cleared_on'] else 'raised'} {alert['alert_id']}"


def diagnosis_key(row: Row) -> str:
    """The first day is left out, as more data can move it."""
    return f"{row['kind']} {row['district']} {row['subject']} {'standing' if row['standing'] else row['last_day']}"


def file_key(file: Row) -> str:
    return f"file {file['file_id']}"


def read_failed_files(lake: Lake) -> list[Row]:
    """Those that could not be read, which have a `refusal`; then those with no `rows`, or with `failed_checks`."""
    return lake.records(f"""
        SELECT file_id, file, refusal, "rows", failed_checks FROM {lake.table("files")} LEFT JOIN (
            SELECT file_id, count(*) AS failed_checks FROM {lake.table("file_checks")}
            WHERE NOT success GROUP BY file_id
        ) USING (file_id)
        WHERE refusal NOT NULL OR "rows" = 0 OR failed_checks > 0 ORDER BY refusal IS NULL, "rows" > 0, file DESC""")


def first_seen_path(site: Site) -> Path:
    return site.reports / STATE_FOLDER / "first-seen.json"


def read_first_seen(site: Site) -> dict[str, date] | None:
    """By key. None if there is no sound record."""
    try:
        return {key: date.fromisoformat(day) for key, day in json.loads(first_seen_path(site).read_bytes()).items()}
    except (OSError, ValueError, TypeError, AttributeError):
        return None


def note_first_seen(site: Site, lake: Lake, alerts: Iterable[Row], diagnoses: Sequence[Row], today: date) -> None:
    """Keeps only what the pages still show. The history that a first run finds is not new, but a fault to mend is."""
    files = read_failed_files(lake)
    history = [*map(alert_key, alerts), *(diagnosis_key(row) for row in diagnoses if not row["standing"])]
    history += [file_key(file) for file in files if not file["refusal"]]
    to_mend = [file_key(file) for file in files if file["refusal"]]
    to_mend += [diagnosis_key(row) for row in diagnoses if row["standing"]]
    if (known := read_first_seen(site)) is None:
        known = dict.fromkeys(history, date.min)
    days = {key: str(known.get(key, today)) for key in (*history, *to_mend)}
    write_whole(first_seen_path(site), json.dumps(days, sort_keys=True))
