"""When a site's time zone changes its days do, so the raw readings are cut into days again and all else rebuilt."""

from pipeline.days import batches, shift
from pipeline.ingest.raw_readings import mark_stale
from pipeline.lake import LakeWriter
from schemas.tables import TABLES
from schemas.tables.readings import READS, SAMPLES

_ROWS_AT_ONCE = 20_000_000  # bounds memory
_SHIFT_DAYS = 2  # zones lie up to 26 hours apart, so a row's day moves by no more than this
_ALSO_CUT_INTO_DAYS = (  # beside the tables by time
    *("meter_days", "use_spread", "peer_weights", "meter_gaps", "settled_reads"),
    *("sensor_habits", "published"),
)


def follow_timezone(lake: LakeWriter) -> None:
    if lake.state.timezone == lake.timezone:
        return
    for kind, name in (("scada", SAMPLES.name), ("amr", READS.name)):
        counts, rows = lake.row_counts(name), lake.table(name)
        lake.clear(name)
        new_days = {shift(day, by) for day in counts for by in range(-_SHIFT_DAYS, _SHIFT_DAYS + 1)}
        for days in batches(new_days, _ROWS_AT_ONCE, counts):
            mark_stale(lake, kind, lake.replace_days(name, days, f"FROM {rows}"))
    for table in TABLES.values():
        if table.split_by == "time" and table not in (SAMPLES, READS):
            lake.clear(table.name)
    for name in _ALSO_CUT_INTO_DAYS:
        lake.clear(name)
    lake.state.filled_meters, lake.state.series_keys = None, {}
    lake.state.timezone = lake.timezone
