"""Tables of alerts, of the nightly watch behind them, and of what was done about them."""

from schemas.tables.base import DAY, DISTRICT, Column, Table, count, number, text

KINDS = ("burst", "rising_leakage", "customer_leak", "sensor_fault", "low_pressure", "model_drift")
LEAK_KINDS = ("burst", "rising_leakage")
EXPLANATIONS = (
    "metered_use",
    "pressure",
    "boundary_valve",
    "unmetered_use",
    "sensor_fault",
    "site_change",
    "planned_work",
)
FIELD_STATES = ("searching", "found", "nothing_found")
NO_FIELD_STATE = "field_state_removed"
ACTIONS = ("acknowledged", "noted", "withdrawn", *FIELD_STATES, NO_FIELD_STATE)

ENTERED_BY = text("entered_by", "The user of the web application who entered it. Null for a command or a run.")
_ALERT_ID = Column("alert_id", "VARCHAR", "Stays the same when days are restated.", required=True)

ALERTS = Table(
    "alerts",
    "alert",
    (
        _ALERT_ID,
        text("district", "Null for a sensor or meter that lies in none."),
        Column("kind", "VARCHAR", "What was found.", required=True, allowed=KINDS),
        text("subject", "The meter of a `customer_leak`, the sensor or source of a `sensor_fault`, else the district."),
        Column("started_on", "DATE", "The day on which it most likely began.", required=True),
        Column("raised_on", "DATE", "The day whose data raised it.", required=True),
        Column("cleared_on", "DATE", "The day whose data showed that it was over. Null while it lasts."),
        number("excess_m3_per_h", "A leak's mean flow over a day; for `rising_leakage`, what it has grown to."),
        number("excess_limit95_m3_per_h", "The 95% confidence limit of that flow: half its interval's width."),
        number("growth_m3_per_h_per_day", "The rate of `rising_leakage`."),
        number("cost_per_day", "Of a leak, at production cost; of a `customer_leak`, at tariff. Null with no price."),
        number("lost_m3", "What a leak has lost so far, or the demand that `low_pressure` left unserved."),
        Column("state", "VARCHAR", "Its place in the life cycle.", allowed=("open", "acknowledged", "cleared")),
        text("evidence", "Why it was raised, in the language and units of `[report]`."),
        Column("acknowledged_at", "TIMESTAMPTZ", "When it was acknowledged."),
        text("notes", "Users' notes, one a line."),
        Column("field_state", "VARCHAR", "What the crew last reported. Null if nothing.", allowed=FIELD_STATES),
        Column("raised_at", "TIMESTAMPTZ", "The instant by which the data sufficed. It lies within `raised_on`."),
    ),
)
LEAK_WATCH = Table(
    "leak_watch",
    "district and night",
    (
        DISTRICT,
        DAY,
        number(
            "night_level_m3_per_h",
            "Night supply less metered consumption, which stays in it with no reads. For a zone, less its districts' "
            "supply too.",
        ),
        number("expected_m3_per_h", "What that level would be with no new leak, at the night's pressure."),
        number("expected_limit95_m3_per_h", "Half the width of the band that holds 95% of ordinary nights."),
        number("detectable_m3_per_h", "The smallest burst that would be raised within three nights, 9 times in 10."),
        Column("explanation", "VARCHAR", "Why night flow moved, where that was no leak.", allowed=EXPLANATIONS),
        text("explained_by", "The meter, the neighbouring district, the sensor or the kind of planned work."),
        number("explained_m3_per_h", "The change in night flow that it explains."),
        Column("inputs", "VARCHAR", "A fingerprint of all that it was judged from, if that is its own.", public=False),
    ),
    split_by="day",
    derived_by="alerts",
)
ALERT_LOG = Table(
    "alert_log",
    "acknowledgement, note, field state or withdrawal of an alert",
    (
        _ALERT_ID,
        Column("time", "TIMESTAMPTZ", "When it was recorded.", required=True),
        Column("action", "VARCHAR", "An alert is `withdrawn` when restated data no longer raise it.", allowed=ACTIONS),
        text("note", "The user's words, or why it was withdrawn."),
        ENTERED_BY,
    ),
)
WITHDRAWN_ALERTS = Table("withdrawn_alerts", "alert that restated data no longer raise", ALERTS.columns, public=False)
PLACE_EVENTS = ("located", "moved", "unlocated")  # of a leak that was raised before
_NEWS = ("raised", "cleared", "withdrawn", "reminder", *PLACE_EVENTS)
OUTBOX = Table(
    "outbox",
    "notification about an alert",
    (
        count("number", "Its place in the order of all notifications."),
        _ALERT_ID,
        Column("news", "VARCHAR", "What happened to it.", allowed=_NEWS),
        Column("time", "TIMESTAMPTZ", "When it was queued."),
        text("sent_to", "Receipts, separated by spaces. They name recipients and addresses by fingerprints."),
        text("best_pipe", "A leak's best place at that time, if the loggers could tell."),
        Column("estimated_on", "DATE", "The day of that estimate."),
        Column("sent_at", "TIMESTAMPTZ", "When it first reached somebody."),
    ),
    public=False,
)

# The detectors' memory after each day, from which a run takes up where the inputs first changed.
WATCH_STATES = Table(
    "watch_states",
    "district and night with a known change in its flow",
    (DISTRICT, DAY, text("changes", "The steps and ramps found so far, as JSON.")),
    split_by="day",
    public=False,
    derived_by="alerts",
)
SPELL_DAYS = Table(
    "spell_days",
    "day of an episode of trouble other than a leak on the mains",
    (
        text("kind", "Of the alert that it may raise."),
        text("subject", "The meter, sensor or district."),
        DAY,
        count("started", "In days since 1970."),
        count("raised", "In days since 1970; far in the past until it is raised."),
        Column("cleared", "BOOLEAN", "On this day."),
        count("bad_days", "So far."),
        count("good_days", "In a row."),
        number("size", "On its last bad day."),
        number("total", "Of its bad days' sizes."),
        text("detail", "What was seen on its last bad day, in words."),
    ),
    split_by="day",
    public=False,
    derived_by="alerts",
)
