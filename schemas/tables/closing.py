"""Tables of closed periods. Nothing can derive the stored ones again, so none has `derived_by`."""

from schemas.tables.base import DISTRICT, Column, Table, number, text

_FIRST_DAY = Column("first_day", "DATE", "The period's first day.")
_LAST_DAY = Column("last_day", "DATE", "Its last day.")
_MONTH = Column("month", "DATE", "The closed month's first day.")

CLOSINGS = Table(
    "closings",
    "closing or reopening of a period",
    (
        text("period", "Its name, such as `2025-03`, `2025` or `FY2025`."),
        _FIRST_DAY,
        _LAST_DAY,
        Column("action", "VARCHAR", "What was done.", allowed=("close", "reopen")),
        Column("done_at", "TIMESTAMPTZ", "When."),
        text("done_by", "The account that ran the command."),
        text("version", "The version of dmatwin."),
        text("inputs", "Of a closing, as JSON: the files with a hash of each, the databases and the calibrations."),
        text("warnings", "Of a closing: missing or provisional days, and changes not yet run. Null if none."),
    ),
)
CLOSED_CHANGES = Table(
    "closed_changes",
    "figure of a closed month that would be different if the month were open",
    (
        DISTRICT,
        _MONTH,
        text("figure", "The column of `balance_monthly`."),
        number("closed_value", "As it was closed, and as it stays published."),
        number("current_value", "From today's data, settings, calibrations and version."),
        number("change", "The current value less the closed one. Null if either is unknown."),
    ),
    view=True,
)
CLOSED_SETTINGS = Table(
    "closed_settings",
    "table of the settings, and stretch of a closed month. A month is closed while it has rows here",
    (
        _MONTH,
        Column("first_day", "DATE", "The stretch's first day."),
        Column("section", "VARCHAR", "The kind of table.", allowed=("defaults", "district", "sensor")),
        text("name", "The district or sensor."),
        text("keys", "The keys that were set, as JSON."),
    ),
    split_by="month",
    public=False,
)
CLOSED_REPORTS = Table(
    "closed_reports",
    "file of a closed period's report",
    (
        _FIRST_DAY,
        _LAST_DAY,
        text("report_settings", "The keys of `[report]` that it was written with, as JSON."),
        text("suffix", "The kind of file."),
        text("content", "Its bytes, in Base64."),
    ),
    split_by="first_day",
    public=False,
)


def frozen_copy(table: Table) -> Table:
    """Where a table's rows of closed months are kept. It has the table's columns, and so any that are added later."""
    # A day of its own, because the day of an instant would move with the site's time zone.
    day = Column("closed_day", "DATE", "The row's day when it was closed.")
    return Table(
        f"closed_{table.name}", f"{table.row}, as it was closed", (*table.columns, day), "closed_day", public=False
    )
