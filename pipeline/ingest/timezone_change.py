"""When a site's time zone changes its days do, so the record is cut into days again and all else is rebuilt."""

from pipeline.days import batches, shift
from pipeline.ingest.raw_readings import mark_stale
from pipeline.lake import LakeWriter
from schemas.tables import TABLES
from schemas.tables.readings import READS, SAMPLES

_ROWS_AT_ONCE = 20_000_000


def follow_timezone(lake: LakeWriter) -> None:
    if lake.state.timezone == lake.timezone:
        return
    for kind, name in (("scada", SAMPLES.name), ("amr", READS.name)):
        counts, rows = lake.row_counts(name), lake.table(name)
        lake.clear(name)
        for days in batches({shift(day, n) for day in counts for n in range(-2, 3)}, _ROWS_AT_ONCE, counts):
            mark_stale(lake, kind, lake.replace_days(name, days, f"FROM {rows}"))
    for table in TABLES.values():
        if table.split_by == "time" and table not in (SAMPLES, READS):
            lake.clear(table.name)
    for name in ("meter_days", "sensor_habits", "meter_gaps", "published"):
        lake.clear(name)
    lake.state.filled_meters, lake.state.series_keys = None, {}
    lake.state.timezone = lake.timezone
