"""Tables of the suspected faults of a site's inputs, and of the daily verdicts behind them."""

from schemas.tables.base import DAY, DISTRICT, METER_ID, Column, Table, count, number, text

KINDS = ("misplaced_meter", "bulk_meter_bias", "clock_offset", "under_registration", "open_boundary", "unexplained")

_LIKELIEST = Column("likeliest", "BOOLEAN", "No rival fits the data better.")
_SIZE_LIMIT = number("size_limit95", "The 95% confidence limit of that size.")
# For the pages' charts alone, by hour of the clock. Either is empty where it is unknown.
_PLOT = (
    Column("seen_m3_per_h", "DOUBLE[]", "The usual day's supply less consumption and leakage.", public=False),
    Column("expected_m3_per_h", "DOUBLE[]", "What this fault would make of it.", public=False),
)
DIAGNOSES = Table(
    "diagnoses",
    "suspected fault of the inputs, and DMA that it affects",
    (
        DISTRICT,
        Column("kind", "VARCHAR", "What is suspected.", required=True, allowed=KINDS),
        text("subject", "The meter, the sensor, the source or the neighbour. Empty where the kind has none."),
        Column("first_day", "DATE", "The first day that it puts in doubt.", required=True),
        Column("last_day", "DATE", "The last such day.", required=True),
        Column("standing", "BOOLEAN", "It still holds on the site's last day."),
        number("size", "How large it is; the page on diagnoses gives its sign for each kind."),
        _SIZE_LIMIT,
        Column("size_unit", "VARCHAR", "The unit of both.", allowed=("m3/h", "%", "h")),
        _LIKELIEST,
        text("rivals", "The other causes that the data cannot tell from it. Each has a row of its own."),
        text("finding", "What is suspected, in a sentence."),
        text("evidence", "Why."),
        text("cure", "What to do and, after an empty line, any lines for the settings or the register."),
        *_PLOT,
    ),
    derived_by="series",
)
LARGE_METERS = Table(
    "large_meters",
    "day of a meter that is then among the largest of its DMA",
    (
        text("district", "Null where it lies in none."),
        METER_ID,
        DAY,
        count("volume_ml", "The day's consumption."),
        Column("hourly", "BOOLEAN", "Most of its hours were read."),
        Column("use_m3_per_h", "DOUBLE[]", "In each hour of the day, read or filled."),
    ),
    split_by="day",
    public=False,
    derived_by="series",
)
SCREENINGS = Table(
    "screenings",
    "DMA and day: what the weeks up to that day show in that DMA alone",
    (
        DISTRICT,
        DAY,
        text("inputs", "A fingerprint of all that it was made from."),
        text("screening", "The fields of twin.losses.diagnosis.diagnose.Screening, as JSON."),
    ),
    split_by="day",
    public=False,
    derived_by="series",
)
_SUSPICION = (
    DISTRICT,
    DAY,
    text("kind", "As in `diagnoses`."),
    text("subject", "The meter, the sensor or the neighbour."),
    number("size", "As twin.losses.diagnosis.suspects defines it."),
    _SIZE_LIMIT,
    Column("first_day", "DATE", "When the fault began."),
    _LIKELIEST,
    text("rivals", "Their kinds and subjects, as JSON."),
)
VERDICTS = Table(
    "verdicts",
    "suspicion from the weeks up to a day; a row with no kind is a DMA that could not be judged",
    (
        *_SUSPICION,
        Column("last_day", "DATE", "When the fault last showed."),
        number("score", "The evidence, in standard errors."),
        Column("is_step", "BOOLEAN", "An open boundary's flow changed by `size` on the first day."),
        number("reads_off_h", "Of a clock offset: how much further from the night hour reads are lowest than supply."),
        *_PLOT,
    ),
    split_by="day",
    public=False,
    derived_by="series",
)
DOUBTS = Table(
    "doubts",
    "suspicion that a DMA's day is solved with",
    (*_SUSPICION, Column("meter_m3_per_h", "DOUBLE[]", "A misplaced meter's hours, through the day's window.")),
    split_by="day",
    public=False,
    derived_by="series",
)
