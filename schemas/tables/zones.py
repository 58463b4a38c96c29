"""Tables that the balances of periods add to the daily ones."""

from schemas.tables.base import DAY, DISTRICT, Column, Table, number
from schemas.tables.results import BOUNDS

TRUNK_BALANCE = Table(
    "trunk_balance",
    "zone and day on which it and all its districts have a balance: the zone's trunk mains and tanks",
    (
        Column("district", "VARCHAR", "The zone: a district that `contains` others.", required=True),
        DAY,
        number("supplied_m3", "Water supplied to the zone, less that supplied to the districts directly inside it."),
        number("supplied_limit95_m3", "Its 95% confidence limit. The error of a meter that they share cancels."),
        number("real_losses_m3", "The zone's real losses less its districts'."),
        number("real_losses_limit95_m3", "The larger distance from them to one of their 95% bounds."),
        *BOUNDS,
    ),
    split_by="day",
    derived_by="results",
    frozen=True,
)
BALANCE_BOUNDS = Table(
    "balance_bounds",
    "DMA and day with a balance: what the bounds of a period's real losses need besides `balance_errors`",
    (
        DISTRICT,
        DAY,
        number("most_m3", "The most real losses that the flows allow."),
        number("below_m3", "What diagnoses add to the confidence limit, downwards."),
        number("above_m3", "What they and unconfirmed reads add upwards."),
        Column("between_districts", "BOOLEAN", "The suspected faults only book one DMA's water to another."),
    ),
    split_by="day",
    public=False,
    derived_by="results",
    frozen=True,
)
UNCONFIRMED_USE = Table(
    "unconfirmed_use",
    "innermost DMA and day with consumption from last reads that are far above the usual",
    (DISTRICT, DAY, number("volume_m3", "All that those meters show, spread evenly over their days.")),
    split_by="day",
    public=False,
    derived_by="series",
)
BURST_DAYS = Table(
    "burst_days",
    "DMA and day on which a detected burst ran",
    (DISTRICT, DAY, number("volume_m3", "The day's share of what its bursts lost.")),
    split_by="day",
    public=False,
    derived_by="alerts",
    frozen=True,
)
