"""Tables of readings: as reported, as validated, and what was rejected on the way."""

from schemas.tables.base import DAY, END_TIME, METER_ID, NODE, ORIGIN, SENSOR, TIME, Column, Table, count, number, text

FILE = text("file", "The file, relative to the site folder, or the database source.")
FILE_ID = Column("file_id", "BIGINT", "Identifies a file's content and the way it was read.")
LINE = count("line", "The line or row in the file.")
CATEGORY = text("category", "From the register; empty for a meter that is not in it.")
VOLUME = number("volume_m3", "Water that the meter registered.")
MEASURED_SHARE = number("measured_share", "The share that was measured, from 0 to 1.")
INTERPOLATED_SHARE = number("interpolated_share", "The share that was interpolated between good values.")

FILES = Table(
    "files",
    "ingested file",
    (
        FILE_ID,
        FILE,
        text("kind", "`scada` or `amr`."),
        count("rows", "Rows taken."),
        count("rank", "Where two files give the same reading, the higher rank wins."),
        text("refusal", "Why it could not be read."),
    ),
    public=False,
    derived_by="inputs",
)

# The raw readings: every value as it was reported, repeats included. All else can be rebuilt from these two.
SAMPLES = Table(
    "samples",
    "reported sample",
    (SENSOR, TIME, Column("value", "DOUBLE", "In the sensor's unit.", required=True), FILE_ID, LINE),
    split_by="time",
    public=False,
)
READS = Table(
    "reads",
    "reported meter read",
    (
        METER_ID,
        TIME,
        Column("value_m3", "DOUBLE", "The register or the volume.", required=True, minimum=0, maximum=1e10),
        Column("span_s", "BIGINT", "The time that a volume covers; 0 for a register.", required=True, minimum=0),
        number("unit_m3", "The register's own unit, which tells where it rolls over."),
        FILE_ID,
        LINE,
    ),
    split_by="time",
    public=False,
    by_meter=True,
)

SCADA = Table(
    "scada",
    "sample",
    (
        SENSOR,
        TIME,
        number("value", "The value used, in m3/h or m. Null where a rejected sample could not be replaced."),
        number("reported_value", "The value in the file, in the same unit. Null for missing data."),
        ORIGIN,
    ),
    split_by="time",
    derived_by="scada",
)
SENSOR_HOURS = Table(
    "sensor_hours",
    "sensor and hour",
    (
        SENSOR,
        TIME,
        number("value", "The time-weighted mean."),
        number("start_value", "A level at the start of the hour."),
        number("end_value", "A level at the end of the hour."),
        MEASURED_SHARE,
        INTERPOLATED_SHARE,
        number("dry_share", "Of an inflow meter's hour, the share in which its DMA was shut off."),
        number("disturbed_share", "The share in which its DMA, or one within it, was shut off or refilling."),
        number("usual_dry_share", "The mean `dry_share` of the fortnight up to this hour."),
        number("spread_share", "The part of its estimated share that is spread from a totaliser's known volume."),
    ),
    split_by="time",
    public=False,
    derived_by="scada",
    frozen=True,
)
SENSOR_HABITS = Table(
    "sensor_habits",
    "sensor and day on which its value varied",
    (
        SENSOR,
        DAY,
        number("longest_run_s", "The longest time that the value stood still."),
        number("usual_run_s", "The fifth longest time that it stood still."),
        number("lowest", "The lowest value."),
        number("highest", "The highest value."),
    ),
    split_by="day",
    public=False,
    derived_by="scada",
)

_USE = (METER_ID, TIME, VOLUME, ORIGIN)
CONSUMPTION = Table("consumption", "meter and hour", _USE, view=True)
# Consumption is kept in layers, so that a late read rewrites only the small ones, which win over the first.
CONSUMPTION_LAYERS = ("use_read", "use_filled", "use_spread")
USE_READ = Table(
    "use_read",
    "meter and hour within a run of regular reads",
    _USE,
    "time",
    public=False,
    by_meter=True,
    derived_by="consumption",
)
# In a lake of format 1 it has the hours of `use_spread` too, until the first run.
USE_FILLED = Table(
    "use_filled",
    "meter and hour within which one of its intervals starts or ends",
    _USE,
    "time",
    public=False,
    by_meter=True,
    derived_by="consumption",
)
_PEER_ROW = count("peer_row", "Which peers give the shape: 0 for the homes, or else a category with its own.")
USE_SPREAD = Table(
    "use_spread",
    "meter, day and interval, for the whole hours of the interval on that day",
    (
        METER_ID,
        DAY,
        count("first_hour", "Counted from the day's start."),
        count("past_hour", "The hour after the last."),
        _PEER_ROW,
        count("weight_before", "The peers' consumption from the day's start until the interval's."),
        count("weight", "The peers' consumption over the interval's part of the day."),
        count("volume_ml", "The meter's consumption over that part, with any pieces of hours at its ends."),
        ORIGIN,
    ),
    split_by="day",
    public=False,
    by_meter=True,
    derived_by="consumption",
)
PEER_WEIGHTS = Table(
    "peer_weights",
    "set of peers and hour",
    (
        _PEER_ROW,
        DAY,
        count("hour", "Counted from the day's start."),
        TIME,
        count("start_weight", "The peers' consumption from the day's start until the hour's."),
        count("end_weight", "The same until the hour's end."),
    ),
    split_by="day",
    public=False,
    derived_by="consumption",
)
METER_DAYS = Table(
    "meter_days",
    "meter and day with regular reads",
    (
        METER_ID,
        DAY,
        VOLUME,
        count("hours", "Hours within runs of regular reads."),
        number("lowest_m3_per_h", "The least consumption in one of those hours."),
    ),
    split_by="day",
    public=False,
    by_meter=True,
    derived_by="consumption",
)
PEER_HOURS = Table(
    "peer_hours",
    "category and hour",
    (
        CATEGORY,
        TIME,
        count("volume_ml", "Their consumption, each capped."),
        count("meters", "Meters that were read in the hour."),
    ),
    split_by="time",
    public=False,
    derived_by="consumption",
)
KEY_READS = Table(
    "key_reads",
    "anchor read: an irregular read or the end of a run of regular reads, judged with the meter's whole history",
    (
        METER_ID,
        TIME,
        count("value_ml", "The register; for interval reads, the volume up to the next row, or -1 if unknown."),
        count("span_s", "The time that an interval read covers; 0 for a register."),
        Column("covered", "BOOLEAN", "The time up to the next row is a run of regular reads."),
        number("unit_m3", "The register's own unit."),
        FILE_ID,
        LINE,
    ),
    split_by="time",
    public=False,
    by_meter=True,
    derived_by="consumption",
)
SETTLED_READS = Table(
    "settled_reads",
    "anchor read of some months ago or more that a meter's history still needs",
    (
        *KEY_READS.columns,
        count("step_count", "How many steps between anchor reads the time up to the next row stands for."),
        count("largest_ml", "The largest of them, if there are several."),
    ),
    public=False,
    derived_by="consumption",
)
METER_GAPS = Table(
    "meter_gaps",
    "interval of a meter that is filled, other than a plain step that another follows",
    (
        METER_ID,
        CATEGORY,
        count("start_s", "Seconds since the epoch."),
        count("end_s", "Far in the future while no later read has come."),
        count("volume_ml", "-1 where the reads do not tell it."),
        ORIGIN,
        count("weight", "The peers' consumption over the interval, where the volume is known."),
        count("seen_ml", "Where it is not: the meter's regular consumption on the nearest days, or -1."),
        count("seen_weight", "The peers' consumption in those same hours."),
        number("level", "The meter's consumption over its peers', divided by 1,000. Null where it has no history."),
    ),
    public=False,
    derived_by="consumption",
)
METER_IDS = Table(
    "meter_ids",
    "meter id as files spell it",
    (
        text("reported_id", "As in the files."),
        METER_ID,
        CATEGORY,
        Column("first_day", "DATE", "The day of its first read."),
        Column("last_day", "DATE", "The day of its last read."),
    ),
    public=False,
    derived_by="inputs",
)
_CUSTOMER = (
    CATEGORY,
    Column("billed", "BOOLEAN", "Whether its consumption is billed."),
    number("floors", "The floors of the building."),
    Column("boosted", "BOOLEAN", "Whether a booster set feeds it."),
    Column("installed", "DATE", "Its first day in service."),
    Column("removed", "DATE", "Its last day in service."),
)
REGISTER = Table(
    "register",
    "row of the last customer register that could be read",
    (
        METER_ID,
        NODE,
        number("x", "In the model's coordinates."),
        number("y", "In the model's coordinates."),
        text("district", "As the register gives it."),
        *_CUSTOMER,
        LINE,
        Column("first_day", "DATE", "The first day on which the row holds. Null if it always did."),
        Column("last_day", "DATE", "The last day on which the row holds. Null if it still does."),
    ),
    public=False,
)
METER_PLACES = Table(
    "meter_places",
    "row of the register, and run of days on which it lies in one place",
    (
        METER_ID,
        text("district", "The innermost, by its name on those days. Null where it lies in none."),
        NODE,
        *_CUSTOMER,
        Column("first_day", "DATE", "The first of those days; 0001-01-01 if there is none."),
        Column("last_day", "DATE", "The last of them; 9999-12-31 if there is none."),
    ),
    public=False,
    derived_by="series",
)

_FAULT = (
    text("reason", "Why it was rejected; see the page on validation."),
    text("subject", "The sensor or meter, where known."),
    LINE,
    Column("time", "TIMESTAMPTZ", "When it starts, where known."),
    END_TIME,
    count("rows", "How many rows it covers; 0 for missing data."),
    text("detail", "The offending value, and what was done about it."),
)
QUARANTINE = Table("quarantine", "rejected row or run of rows", (FILE, *_FAULT), view=True)
FILE_FAULTS = Table("file_faults", "run of rows rejected on reading", (FILE_ID, *_FAULT), public=False)
SENSOR_FAULTS = Table(
    "sensor_faults", "fault of a sensor, cut at midnight", (FILE_ID, *_FAULT), "time", public=False, derived_by="scada"
)
SUPERSEDED_READS = Table(
    "superseded_reads", "read that another replaced", (FILE_ID, *_FAULT), "time", public=False, derived_by="consumption"
)
METER_FAULTS = Table("meter_faults", "fault of a meter", (FILE_ID, *_FAULT), public=False, derived_by="consumption")

# What `ingest --forget` has set aside. Like the raw readings, these cannot be derived again.
_FORGETTING = count("number", "Counts the times that something was forgotten.")
FORGOTTEN_FILES = Table(
    "forgotten_files",
    "version of a file, each time that it or some of its days were forgotten",
    (
        _FORGETTING,
        FILE,
        FILE_ID,
        Column("is_period", "BOOLEAN", "Only some days were forgotten."),
        text("entry", "What the manifest said of the file, as JSON."),
    ),
    public=False,
)
FORGOTTEN_SAMPLES = Table("forgotten_samples", "forgotten sample", (*SAMPLES.columns, _FORGETTING), public=False)
FORGOTTEN_READS = Table("forgotten_reads", "forgotten meter read", (*READS.columns, _FORGETTING), public=False)
FORGOTTEN_FAULTS = Table(
    "forgotten_faults", "run of rejected rows of a forgotten file", (*FILE_FAULTS.columns, _FORGETTING), public=False
)
REPEATED_ROWS = Table(
    "repeated_rows",
    "run of raw readings that a version of a file took over from an earlier one",
    (
        FILE_ID,
        count("earlier", "The file id of the earlier version."),
        text("subject", "The sensor or meter."),
        Column("time", "TIMESTAMPTZ", "The first of the readings."),
        Column("end_time", "TIMESTAMPTZ", "The last of them."),
        Column("day", "DATE", "The last day of the later version."),
    ),
    split_by="day",
    public=False,
)

_CHECK = (
    text("suite", "The rows of a file, or its summary by sensor or meter."),
    text("expectation", "What Great Expectations checked."),
    Column("success", "BOOLEAN", "Whether the file met it."),
    text("detail", "What failed."),
)
VALIDATION = Table("validation", "file and expectation", (FILE, *_CHECK), view=True)
FILE_CHECKS = Table("file_checks", "file and expectation", (FILE_ID, *_CHECK), public=False)

COMPLETENESS = Table(
    "completeness",
    "day and sensor, DMA's supply, or DMA's meters",
    (
        Column(
            "kind",
            "VARCHAR",
            "What the shares describe: a sensor, a DMA's supply, or a DMA's customer meters.",
            allowed=("sensor", "supply", "meters"),
        ),
        text("subject", "The sensor's tag or the DMA's name."),
        DAY,
        MEASURED_SHARE,
        INTERPOLATED_SHARE,
        number("estimated_share", "The share that was estimated."),
        number("missing_share", "The share that is unknown."),
    ),
    split_by="day",
    derived_by="series",
)
