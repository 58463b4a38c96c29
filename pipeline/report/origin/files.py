"""The files and databases that were read or refused, and what came of each."""

from datetime import date
from typing import Any, NamedTuple

from pipeline.lake import Lake

_FAULT_TABLES = ("file_faults", "sensor_faults", "superseded_reads", "meter_faults")


class FileRow(NamedTuple):
    file_id: int
    name: str
    kind: str | None
    rows: int
    refusal: str | None  # why it could not be read, with the cure
    failed_checks: int
    rejected_rows: int  # on reading
    days: tuple[date, date] | None  # of its first and last readings

    def touches(self, first: date, last: date) -> bool:
        """One that gave no reading belongs to no day, so it is in every period."""
        return self.days is None or (self.days[0] <= last and self.days[1] >= first)


def read_files(lake: Lake, file_id: int | None = None) -> list[FileRow]:
    """The refused ones first, then those that failed a check, and otherwise the latest first."""
    rows = lake.rows(
        f"""SELECT file_id, file, kind, "rows", refusal, coalesce(failed, 0), coalesce(rejected, 0)::BIGINT
        FROM {lake.table("files")}
        LEFT JOIN (SELECT file_id, count(*) AS failed FROM {lake.table("file_checks")} WHERE NOT success GROUP BY ALL)
            USING (file_id)
        LEFT JOIN (SELECT file_id, sum("rows") AS rejected FROM {lake.table("file_faults")} GROUP BY ALL)
            USING (file_id)
        WHERE file_id = coalesce(?, file_id) ORDER BY rank DESC, file""",
        [file_id],
    )

    def days(file_id: int) -> tuple[date, date] | None:
        entry = lake.state.ingested.get(str(file_id))
        if not entry or not entry["days"]:
            return None
        return date.fromisoformat(entry["days"][0]), date.fromisoformat(entry["days"][-1])

    files = [FileRow._make((*row, days(row[0]))) for row in rows]
    return sorted(
        files, key=lambda one: (bool(one.refusal), one.failed_checks > 0, one.days or (date.max,)), reverse=True
    )


def file_checks(lake: Lake, file: FileRow) -> list[tuple[str, bool, str | None]]:
    """Each expectation, whether the file met it, and what failed."""
    return lake.rows(f"""SELECT expectation, success, detail FROM {lake.table("file_checks")}
        WHERE file_id = {file.file_id} ORDER BY success, suite, expectation""")


def file_faults(lake: Lake, file: FileRow) -> str:
    """SQL for its quarantined rows, as in `quarantine` but that a sensor's faults are cut at midnight."""
    days = file.days or (date.max, date.max)
    tables = " UNION ALL BY NAME ".join(f"FROM {lake.table(name, *days)}" for name in _FAULT_TABLES)
    return f"(FROM ({tables}) WHERE file_id = {file.file_id})"


def file_sensors(lake: Lake, file: FileRow) -> list[tuple[Any, ...]]:
    """Each sensor's tag, its samples, its first and last times, and its lowest and highest values as reported."""
    if file.kind != "scada" or not file.days:
        return []
    return lake.rows(f"""
        SELECT sensor, count(*), min(time)::TIMESTAMP, max(time)::TIMESTAMP, min(value), max(value)
        FROM {lake.table("samples", *file.days)} WHERE file_id = {file.file_id} GROUP BY sensor ORDER BY sensor""")
