"""Tables of results: hourly series per district metered area (DMA), balances, minimum night flow and the twin."""

from dataclasses import replace

from schemas.tables.base import DAY, DISTRICT, NODE, ORIGIN, SENSOR, TIME, Column, Table, count, number, text

# The terms of the IWA balance. Each is a column with the suffix `_m3`.
TERMS = {
    "system_input": "System input volume: water that entered the DMA.",
    "exported": "Water passed on to other DMAs or utilities.",
    "storage_change": "The rise in the volume held in tanks.",
    "supplied": "System input less exports and the rise in storage.",
    "billed_metered": "Registered by billed meters, read or estimated.",
    "billed_unmetered": "Billed consumption that no meter read shows. With no reads at all, all inferred consumption.",
    "unbilled_metered": "Registered by meters that are not billed.",
    "unbilled_unmetered": "Flushing, fire fighting and the like.",
    "apparent_losses": "Unauthorised consumption, customer meter error and data-handling error.",
    "real_losses": "Leakage. Over a year, these are the current annual real losses (CARL).",
    "non_revenue": "Non-revenue water (NRW): water supplied less billed consumption.",
}
_VOLUMES = tuple(number(f"{term}_m3", description) for term, description in TERMS.items())
STATUS = Column("status", "VARCHAR", "How far to rely on it.", allowed=("final", "provisional", "incomplete"))
PRESSURE = number("pressure_m", "Average zone pressure (AZP).")
_BALANCE = (
    *_VOLUMES[:-1],
    number("real_losses_limit95_m3", "The larger distance from real losses to one of their 95% bounds."),
    number(
        "real_losses_top_down_m3",
        "Supplied less consumption and apparent losses, as measured. Null without meter reads.",
    ),
    number(
        "real_losses_night_flow_m3", "Real losses from minimum night flow: night leakage times the night-day factor."
    ),
    _VOLUMES[-1],
    STATUS,
    number("gap_m3", "The reconciliation residual: top-down real losses less those from minimum night flow."),
    PRESSURE,
    text("notes", "Codes of what was assumed or flagged, separated by spaces; see the page on the balance."),
)
BOUNDS = (
    number("real_losses_low95_m3", "The lower 95% bound of real losses. It is never below 0."),
    number("real_losses_high95_m3", "The upper 95% bound of real losses. It is never above what the flows allow."),
)
# These follow all the first release's columns in each table, as a program may read `SELECT *` by position.
_ADDED = (
    number("hours_under_pressure", "Hours a day, out of 24, in which the DMA was not shut off. AZP is for those."),
    *BOUNDS,
)
_RESTATED_AT = Column("restated_at", "TIMESTAMPTZ", "When other figures replaced these.")
_CAUSE = text("cause", "Why: the keys, files or meters that changed, new data, a calibration or an upgrade.")

BALANCE = Table(
    "balance",
    "DMA and day",
    (DISTRICT, DAY, *_BALANCE, *_ADDED),
    split_by="day",
    derived_by="results",
    frozen=True,
    shows_closed=True,
)
BALANCE_HISTORY = Table(
    "balance_history",
    "published balance that was later restated",
    (DISTRICT, DAY, *_BALANCE, _RESTATED_AT, *_ADDED, _CAUSE),
    split_by="day",
    frozen=True,
)
BALANCE_TERMS = Table(
    "balance_terms",
    "DMA, day and term of the balance",
    (
        DISTRICT,
        DAY,
        Column("term", "VARCHAR", "The column of `balance`, without `_m3`.", allowed=tuple(TERMS)),
        number("measured_m3", "Before reconciliation."),
        number("reconciled_m3", "As in `balance`."),
        number("limit95_m3", "The term's 95% confidence limit, from its errors alone. See `balance` for bounds."),
        replace(ORIGIN, allowed=("measured", "estimated", "assumed", "derived")),
    ),
    split_by="day",
    derived_by="results",
    frozen=True,
)
BALANCE_ERRORS = Table(
    "balance_errors",
    "DMA, day and source of error, with its effect on each term at its 95% confidence limit",
    (
        DISTRICT,
        DAY,
        text("source", "The uncertain input. A bulk meter is `meter:TAG`."),
        Column("systematic", "BOOLEAN", "The same error every day and in every DMA, so it adds up linearly."),
        *_VOLUMES,
    ),
    split_by="day",
    public=False,
    derived_by="results",
    frozen=True,
)
BALANCE_MONTHLY = Table(
    "balance_monthly",
    "DMA and month",
    (
        DISTRICT,
        Column("month", "DATE", "The month's first day."),
        *_BALANCE,
        count("days", "Days with a balance. Volumes are sums over these alone."),
        count("missing_days", "The period's other days on which the DMA existed."),
        text("largest_uncertainty", "The input that adds most to the 95% confidence limit of real losses."),
        number("mains_km", "Length of mains, as a mean over the days."),
        number("connections", "Service connections, as a mean over the days."),
        number(
            "uarl_m3", "Unavoidable annual real losses (UARL), for the time under pressure on the days with a balance."
        ),
        number("ili", "Infrastructure leakage index (ILI): CARL over UARL, both for these days."),
        Column(
            "ili_valid",
            "BOOLEAN",
            "The system is large enough, and its pressure high enough, for ILI, and that is not negative.",
        ),
        text("ili_band", "The ILI's band, from A, the best, to D. Null for negative losses."),
        number("real_losses_l_per_connection_day", "Real losses per connection and 24 hours under pressure."),
        number("real_losses_m3_per_km_day", "Real losses per km of mains and 24 hours under pressure."),
        number("apparent_losses_l_per_connection_day", "Apparent losses per connection."),
        number("non_revenue_pct", "NRW as a percentage of water supplied."),
        number("background_losses_m3", "Background leakage: the part of real losses in leaks too small to find."),
        number(
            "recoverable_losses_m3",
            "Real losses less background leakage, and no less than detected bursts lost, up to all real losses.",
        ),
        number("real_losses_cost", "Real losses at production cost."),
        number("apparent_losses_cost", "Apparent losses at tariff."),
        *_ADDED,
    ),
    split_by="month",
    derived_by="results",
    frozen=True,
    shows_closed=True,
)
BALANCE_MONTHLY_HISTORY = Table(
    "balance_monthly_history",
    "published month that was later restated, with its indicators",
    (*BALANCE_MONTHLY.columns, _RESTATED_AT, _CAUSE),
    split_by="month",
    frozen=True,
)
NIGHT_FLOW = Table(
    "night_flow",
    "DMA and night",
    (
        DISTRICT,
        DAY,
        number(
            "night_flow_m3_per_h", "Minimum night flow (MNF): the mean supply over the hour that `night_hour` sets."
        ),
        number("night_use_m3_per_h", "Legitimate night consumption in that hour, with what meters miss."),
        number("night_leakage_m3_per_h", "MNF less legitimate night consumption."),
        number(
            "night_day_factor_h",
            "The night-day factor: the hours by which night leakage is multiplied to give the day's volume.",
        ),
        number(
            "night_leakage_limit95_m3_per_h",
            "Its 95% confidence limit: the larger distance to a bound, which lies between 0 and the MNF.",
        ),
        number("lowest_flow_m3_per_h", "The lowest supply in any clock hour of the day."),
    ),
    split_by="day",
    derived_by="results",
    frozen=True,
)

DISTRICT_HOURS = Table(
    "district_hours",
    "DMA and hour",
    (
        DISTRICT,
        TIME,
        number("supplied_m3_per_h", "Inflow less exports and the rise in storage, as measured. Null if unknown."),
        number("measured_share", "The least share of the hour that any of its bulk sensors measured or interpolated."),
        number("metered_m3_per_h", "Registered by its customers' meters, read or not. Null without meter reads."),
        number("unbilled_m3_per_h", "The part of that at unbilled meters."),
        number("interpolated_m3_per_h", "The part spread between reads that are hours to months apart."),
        number("estimated_m3_per_h", "The part that no read confirms yet."),
        count("meters", "Meters in service."),
        count("interpolated_meters", "Meters whose volume is interpolated between distant reads."),
        count("estimated_meters", "Meters whose volume is estimated."),
        number("logger_pressure_m", "The mean of its pressure loggers."),
    ),
    split_by="time",
    derived_by="series",
)
DISTRICT_USE = Table(
    "district_use",
    "DMA and day",
    (
        text("district", "Null for the meters that lie in none. A zone's row leaves out the DMAs within it."),
        DAY,
        count("sources", "A fingerprint of all that the row was summed from."),
        Column("volume_ml", "DOUBLE[]", "Registered consumption by billing, origin and hour."),
        Column("meters", "DOUBLE[]", "How many meters each of those sums is over."),
    ),
    split_by="day",
    public=False,
    derived_by="series",
)
NODE_USE = Table(
    "node_use",
    "node and day",
    (DISTRICT, NODE, DAY, Column("use_m3_per_h", "DOUBLE[]", "Registered consumption in each hour of the day.")),
    split_by="day",
    public=False,
    derived_by="series",
)
KNOWN_VOLUMES = Table(
    "known_volumes",
    "DMA, day and term that the file of known volumes adds to",
    (
        DISTRICT,
        DAY,
        text("term", "The column of `balance`, without `_m3`."),
        number("volume_m3", "The day's share."),
        number("limit95_m3", "Its 95% confidence limit."),
    ),
    split_by="day",
    public=False,
)
TRANSFERS = Table(
    "transfers",
    "DMA, day and meter that it shares with another DMA",
    (DISTRICT, DAY, SENSOR, number("volume_m3", "Through the meter.")),
    split_by="day",
    public=False,
    derived_by="results",
    frozen=True,
)
_GROUP = text("group_name", "DMAs that are solved together.")
DISTRICT_DAYS = Table(
    "district_days",
    "DMA and day of its life. A zone's figures include the DMAs within it",
    (
        DISTRICT,
        DAY,
        _GROUP,
        text("boundary", "A fingerprint of the meters around it and the nodes within them."),
        count("connections", "From the settings, else its meters. Null if unknown."),
        count("households", "From the settings, else its residential meters. Null if unknown."),
        count("businesses", "Its other meters."),
        count("meters", "Meters in service."),
        number("mains_km", "From the settings, else from the model. Null if unknown."),
        text("customers", "A fingerprint of all that its balance and its twin take from the register."),
    ),
    split_by="day",
    public=False,
    derived_by="series",
    frozen=True,
)
GROUP_INPUTS = Table(
    "group_inputs",
    "group of DMAs and day",
    (
        _GROUP,
        DAY,
        text("digest", "A digest of the data that its results are computed from."),
        number("unplaced_m3", "The site's consumption at meters in no DMA."),
        number("placed_m3", "The site's other consumption, where some meters are in no DMA."),
    ),
    split_by="day",
    public=False,
    derived_by="series",
)
RESIDUALS = Table(
    "residuals",
    "group of DMAs, day, and sensor or metered zone",
    (
        _GROUP,
        DAY,
        Column("kind", "VARCHAR", "What the subject is.", required=True, allowed=("sensor", "zone")),
        text("subject", "The sensor's tag, or a key that changes with the zone's nodes."),
        Column(
            "hourly",
            "DOUBLE[]",
            "The reading less the twin's baseline, or the zone's net inflow less its metered consumption. NaN where it "
            "was not measured.",
        ),
    ),
    split_by="day",
    public=False,
    derived_by="results",
)
PUBLISHED = Table(
    "published",
    "group of DMAs and day",
    (
        _GROUP,
        DAY,
        text("inputs", "A fingerprint of data, settings, model, calibration and version."),
        text("start_levels", "The tank levels taken from the day before, as JSON. Null where sensors gave all."),
        text("end_levels", "Where the twin left each tank, and any water's age, as JSON."),
    ),
    split_by="day",
    public=False,
    derived_by="results",
)

NODE_RESULTS = Table(
    "node_results",
    "node and hour",
    (
        DISTRICT,
        NODE,
        TIME,
        number("pressure_m", "At the start of the hour, under its mean flows. Null at a node that is cut off."),
        number("metered_m3_per_h", "Consumption that meters registered."),
        number("unmetered_m3_per_h", "All other consumption. Noise can make it slightly negative."),
        number("leakage_m3_per_h", "The node's share of real losses."),
        number("reference_demand_m3_per_h", "What customers would draw at their reference pressure."),
    ),
    split_by="time",
    derived_by="results",
)
WATER_AGE = Table(
    "water_age",
    "node and fully solved day, in the DMAs that set `water_age`",
    (
        DISTRICT,
        NODE,
        DAY,
        number("mean_age_h", "The time since the water entered the model, as a mean over the day."),
        number("max_age_h", "The highest of the day."),
        number(
            "initial_water_pct",
            "The share of the water that was already in the network on the first day, when its age was taken as 0.",
        ),
        Column("settled", "BOOLEAN", "That share is under 5%. Until then the ages are too low."),
    ),
    split_by="day",
    derived_by="results",
)
ZONE_HOURS = Table(
    "zone_hours", "DMA and solved hour", (DISTRICT, TIME, PRESSURE), split_by="time", public=False, derived_by="results"
)
MODELLED_HOURS = Table(
    "modelled_hours",
    "sensor and solved hour",
    (SENSOR, TIME, number("value", "The twin's value at the sensor.")),
    "time",
    public=False,
    derived_by="results",
)
MODEL_FIT = Table(
    "model_fit",
    "sensor and day",
    (
        SENSOR,
        DAY,
        Column(
            "role",
            "VARCHAR",
            "A `boundary` sensor is an input of the twin, so only a `check` sensor tests it.",
            allowed=("boundary", "check"),
        ),
        number("bias", "Mean of modelled less measured, in m3/h or m."),
        number("mae", "Mean absolute error."),
        number("rmse", "Root mean square error."),
    ),
    split_by="day",
    derived_by="results",
)
TWIN_DAYS = Table(
    "twin_days",
    "DMA with a network, and day",
    (
        DISTRICT,
        DAY,
        count("solved_hours", "Hours with rows in `node_results`."),
        number("lowest_pressure_m", "At any demand node and hour."),
        number("deficit_m3", "The service deficit: demand that low pressure left unserved."),
        number("surplus_m3", "Consumption above the reference demand."),
        text("calibration", "The calibration used, if any."),
        text("notes", "What the twin assumed, or why it has no results."),
    ),
    split_by="day",
    derived_by="results",
)
