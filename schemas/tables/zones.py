"""Tables that the balances of periods add to the daily ones."""

from schemas.tables.base import DAY, DISTRICT, Column, Table, number

TRUNK_BALANCE = Table(
    "trunk_balance",
    "zone and day on which it and all its districts have a balance: the zone's trunk mains and tanks",
    (
        Column("district", "VARCHAR", "The zone: a district that `contains` others.", required=True),
        DAY,
        number("supplied_m3", "Water supplied to the zone, less that supplied to the districts directly inside it."),
        number("supplied_limit95_m3", "Its 95% confidence limit. The error of a meter that they share cancels."),
        number("real_losses_m3", "The zone's real losses less its districts'."),
        number("real_losses_limit95_m3", "Their 95% confidence limit."),
    ),
    split_by="day",
    derived_by="results",
    frozen=True,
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
