"""Carries a source's new `shift_hours` to the rows of its files that are gone, and so cannot be read again."""

from collections import defaultdict
from datetime import date

from pipeline.ingest.inbox import source_of, stored_shifts
from pipeline.ingest.intake import Intake
from pipeline.ingest.row_rules import RAW_TABLES, shifted_time


def shift_stored_rows(intake: Intake) -> bool:
    """After a commit, by which the files that are still there have been read again. True if any row was staged."""
    lake, alike = intake.lake, defaultdict(list)
    for key, entry in intake.ingested.items():
        source = source_of(intake.site, entry) if entry["days"] and _may_differ(intake, key) else None
        if source and entry.get("shifts_h", {}) != stored_shifts(source):
            alike[source, tuple(entry.get("shifts_h", {}).items())].append(key)
    for (source, applied), keys in alike.items():
        days = sorted(date.fromisoformat(day) for key in keys for day in intake.ingested[key]["days"])
        rows = lake.table(RAW_TABLES[source.kind].name, days[0], days[-1])
        lake.temp_table("unshifted", f"FROM {rows} WHERE file_id IN ({', '.join(keys)})")
        written = shifted_time({date.fromisoformat(day): hours for day, hours in applied}, lake.timezone, undo=True)
        shifted = f"""(SELECT * REPLACE ({shifted_time(source.shifts_h, lake.timezone)} AS time)
            FROM (SELECT * REPLACE ({written} AS time) FROM unshifted))"""
        for number, first, last in lake.rows(
            f"SELECT file_id, min(time)::DATE, max(time)::DATE FROM {shifted} GROUP BY 1"
        ):
            intake.ingested[str(number)]["days"] = [str(first), str(last)]
        for key in keys:
            intake.ingested[key]["shifts_h"] = stored_shifts(source)
        intake.staging.take_out(source.kind, "unshifted")
        intake.staging.put(source.kind, shifted)
        intake.staging.flush()
    return bool(alike)


def _may_differ(intake: Intake, key: str) -> bool:
    """Spares most sites the matching of every file with its source."""
    return bool(intake.ingested[key].get("shifts_h")) or any(source.shifts_h for source in intake.reading_keys)
