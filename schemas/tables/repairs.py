"""Tables of repairs to the network, of what they saved, and of how fast leakage returns."""

from dataclasses import replace

from schemas.tables.alerts import ENTERED_BY
from schemas.tables.base import DISTRICT, Column, Table, count, number, text

MATCHES = ("id", "place", "dates", "ambiguous", "none")
NO_SAVING = ("no_district", "not_watched", "too_few_nights", "other_event", "within_scatter", "together")
NO_INTERVAL = ("short_history", "no_clear_rise", "no_survey_cost", "no_water_cost")

_REPAIR_ID = Column("repair_id", "VARCHAR", "Names the repair.", required=True)
_RECORD = (
    _REPAIR_ID,
    Column("day", "DATE", "The day of the repair.", required=True),
    text("district", "As given, or that of its pipe or alert. Null if nothing places it in one."),
    text("pipe", "As given, or the model's pipe that is nearest to its coordinates."),
    number("x", "In the model's coordinates."),
    number("y", "In the model's coordinates."),
    text("kind", "What was repaired, in the utility's words."),
    number("cost", "Of the repair."),
    text("alert_id", "The alert that it belongs to."),
    text("note", "The user's words."),
)
_LINE = count("line", "Its line in the repair log. Null if it was only entered on its alert.")
_PLACED = (
    *_RECORD,
    _LINE,
    Column("entered", "BOOLEAN", "It was entered on its alert, in the browser or with `dmatwin alerts`."),
    text("problem", "Why its district, pipe, coordinates or alert could not be used."),
)
_SAVING = (
    number("saving_m3_per_h", "The fall in night flow at the usual pressure, as a mean over the day."),
    number("saving_limit95_m3_per_h", "Its 95% confidence limit. It is also given for a fall `within_scatter`."),
    Column("unmeasured", "VARCHAR", "Why the saving is null.", allowed=NO_SAVING),
)
_TOGETHER = (
    DISTRICT,
    Column("first_day", "DATE", "Of the first repair.", required=True),
    Column("last_day", "DATE", "Of the last repair.", required=True),
)
_SAVED = (
    number("saved_m3", "What the leaks would have lost from the repair to the newest night, for at most 365 days."),
    number("saved_limit95_m3", "Its 95% confidence limit."),
)

LISTED_REPAIRS = Table("listed_repairs", "line of the last good repair log", (*_RECORD, _LINE), public=False)
ENTERED_REPAIRS = Table(
    "entered_repairs",
    "repair that was entered on its alert",
    (
        *_RECORD,
        Column("entered_at", "TIMESTAMPTZ", "When it was entered."),
        Column("undone_at", "TIMESTAMPTZ", "When it was taken back as a mistake."),
        ENTERED_BY,
    ),
    public=False,
)
# These two spare a daily run from opening the models, and from measuring old repairs again.
PLACED_REPAIRS = Table("placed_repairs", "repair, with its place", _PLACED, public=False, derived_by="alerts")
REPAIR_FALLS = Table(
    "repair_falls",
    "measurement of a fall in night flow",
    (text("inputs", "A fingerprint of all that it was measured from."), *_SAVING),
    public=False,
    derived_by="alerts",
)

REPAIRS = Table(
    "repairs",
    "repair to the network, from the repair log or entered on its alert",
    (
        *_PLACED,
        Column("matched_by", "VARCHAR", "What ties it to its alert, or why it has none.", allowed=MATCHES),
        text("candidates", "The alerts that an `ambiguous` repair may belong to, separated by spaces."),
        count("awareness_days", "From the start of the leak to its alert."),
        count("repair_days", "From the alert to the repair. Null if the repair came first."),
        text("estimated_pipe", "The locator's best place, on the eve of the repair. Null if it could not tell."),
        number("miss_m", "Along the mains, from the middle of that pipe to the middle of the repaired one."),
        *_SAVING,
    ),
    derived_by="alerts",
)
REPAIR_SAVINGS = Table(
    "repair_savings",
    "repair, or run of repairs in one district that are too close in time to be measured apart",
    (
        *_TOGETHER,
        count("repairs", "How many."),
        *_SAVING,
        count("saved_days", "The horizon of `saved_m3`."),
        *_SAVED,
        number("saved_cost", "That volume at the production cost on the day of the last repair."),
    ),
    derived_by="alerts",
)
REPAIR_SUMMARY = Table(
    "repair_summary",
    "district with a repair or a leak alert, and one for the whole site",
    (
        replace(DISTRICT, description="Null for the whole site.", required=False),
        count("repairs", "In all."),
        count("measured_repairs", "Those whose saving was measured, alone or with others."),
        number("repair_cost", "Of the repairs that have a cost."),
        *_SAVED,
        count("leak_alerts", "In all, with the withdrawn ones that a crew has answered."),
        count("settled_alerts", "Those confirmed, marked `nothing_found`, or cleared since the first repair."),
        count("confirmed_alerts", "Those that have a repair, or are marked `found`."),
        number("confirmed_share", "Confirmed alerts over settled ones."),
        number("awareness_days", "The median time from the start of a leak to its alert."),
        number("repair_days", "The median time from an alert to its last repair."),
        count("located_repairs", "Those that have a `miss_m`."),
        number("miss_m", "Its median."),
    ),
    derived_by="alerts",
)
RATE_OF_RISE = Table(
    "rate_of_rise",
    "district",
    (
        DISTRICT,
        count("weeks", "The weeks of night flow that could be used."),
        number("rise_m3_per_day_per_year", "The natural rate of rise: what unreported leakage gains in a year."),
        number("rise_limit95_m3_per_day_per_year", "Its 95% confidence limit."),
        number("survey_interval_days", "The economic interval between leak surveys."),
        number("survey_interval_low95_days", "The interval at the highest likely rate of rise."),
        number("survey_interval_high95_days", "The interval at the lowest. Null if that is no rise."),
        Column("no_interval", "VARCHAR", "Why the interval is null.", allowed=NO_INTERVAL),
    ),
    derived_by="alerts",
)
