"""Tables of where each leak alert's leak is thought to be, day by day."""

from schemas.tables.base import DAY, DISTRICT, Column, Table, count, number, text

RIVALS = ("sensor", "setting", "valve", "leak", "repair")

_ALERT_ID = Column("alert_id", "VARCHAR", "Of a `burst` or `rising_leakage` in `alerts`.", required=True)
_DAY = Column("day", "DATE", "A day on which the alert was open. The estimate uses no later data.", required=True)

LEAK_LOCATIONS = Table(
    "leak_locations",
    "leak alert, day of the estimate, and pipe",
    (
        _ALERT_ID,
        _DAY,
        count("rank", "1 is the best place to send a crew. The other pipes follow by probability."),
        text("pipe", "The pipe's id in that day's network model."),
        number(
            "probability",
            "That the leak is on this pipe. The least likely pipes, which hold under 1% together, are left out, unless "
            "the search area is the whole district.",
        ),
    ),
    split_by="day",
    derived_by="alerts",
)
LEAK_ESTIMATES = Table(
    "leak_estimates",
    "leak alert and day of the estimate",
    (
        _ALERT_ID,
        _DAY,
        DISTRICT,
        Column("located", "BOOLEAN", "The loggers could tell where it is. If not, the search area is the district."),
        text("best_pipe", "The pipe with the most probability within 300 m along the mains: rank 1."),
        count("area_pipes", "The pipes of the search area, which holds the leak with 90% probability."),
        number("area_km", "Their length."),
        number("area_share", "That length as a share of the district's mains, from 0 to 1."),
        number("excess_m3_per_h", "The leak's mean flow over a day, as it was known on that day."),
        Column(
            "rival",
            "VARCHAR",
            "What else probably moved the loggers, and was allowed for: a sensor's jump, a new setting, a valve that "
            "was moved, another leak or a repair.",
            allowed=RIVALS,
        ),
        text("rival_subject", "The sensor's tag, or the id of the reservoir or the link."),
        Column("revised_on", "DATE", "The last day whose data changed the probabilities."),
    ),
    split_by="day",
    derived_by="alerts",
)

# The tracker's memory after each day, from which a run takes up where the evidence first changed.
FOLLOWED_LEAKS = Table(
    "followed_leaks",
    "leak that is followed by pressure, and day",
    (
        DISTRICT,
        text("name", "Among its district's leaks."),
        DAY,
        text("state", "The tracker's leak and the state of its alert, as JSON."),
        *(
            column
            for column in LEAK_ESTIMATES.columns
            if column.name not in ("alert_id", "day", "district", "revised_on")
        ),
        count("listed_pipes", "How many of `pipes` are in `leak_locations`."),
        text(
            "pipes", "One a line, by rank. It is null, like the rest of the search area, on a day that left it alone."
        ),
        Column("probability", "DOUBLE[]", "Of each of those pipes."),
    ),
    split_by="day",
    public=False,
    derived_by="alerts",
)
FOLLOWED_INPUTS = Table(
    "followed_inputs",
    "DMA that is watched by pressure, and day",
    (DISTRICT, DAY, text("inputs", "A fingerprint of what its leaks were followed from on that day.")),
    split_by="day",
    public=False,
    derived_by="alerts",
)
