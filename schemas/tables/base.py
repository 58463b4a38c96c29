"""How a table is declared, and the columns that many tables share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pyarrow as pa

SqlType = Literal["VARCHAR", "DOUBLE", "BIGINT", "BOOLEAN", "DATE", "TIMESTAMPTZ", "DOUBLE[]"]
# The steps that make tables from others, in their order. `inputs` makes the lists of files and meter ids.
Derivation = Literal["inputs", "scada", "consumption", "series", "results", "alerts"]


@dataclass(frozen=True)
class Column:
    name: str
    type: SqlType
    description: str
    required: bool = False
    minimum: float | None = None
    maximum: float | None = None
    allowed: tuple[str, ...] = ()
    public: bool = True  # if its table is; otherwise users' queries do not see it


@dataclass(frozen=True)
class Table:
    name: str
    row: str  # what one row stands for
    columns: tuple[Column, ...]
    split_by: str | None = None  # the DATE or TIMESTAMPTZ column whose local day picks a row's file
    public: bool = True  # users may query it, and so it is permanent
    view: bool = False  # computed from other tables on each query
    by_meter: bool = False  # its files are in the order of meter and time, to be read a block of meters at a time
    # The step that can make it again. With None nothing can, so the lake keeps spare copies and holds replaced files.
    derived_by: Derivation | None = None
    frozen: bool = False  # closing a month keeps a copy of its rows, which reports and queries show from then on
    shows_closed: bool = False  # queries add the column CLOSED, which is never stored

    @property
    def shown_columns(self) -> tuple[Column, ...]:
        """As users see them."""
        shown = tuple(column for column in self.columns if column.public)
        return (*shown, CLOSED) if self.shows_closed else shown

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def arrow_schema(self) -> pa.Schema:
        import pyarrow as pa

        types = {
            "VARCHAR": pa.string(),
            "DOUBLE": pa.float64(),
            "BIGINT": pa.int64(),
            "BOOLEAN": pa.bool_(),
            "DATE": pa.date32(),
            "TIMESTAMPTZ": pa.timestamp("us", "UTC"),
            "DOUBLE[]": pa.list_(pa.float64()),
        }
        return pa.schema([(column.name, types[column.type]) for column in self.columns])


def number(name: str, description: str) -> Column:
    return Column(name, "DOUBLE", description)


def count(name: str, description: str) -> Column:
    return Column(name, "BIGINT", description)


def text(name: str, description: str) -> Column:
    return Column(name, "VARCHAR", description)


ORIGINS = ("measured", "interpolated", "estimated")

TIME = Column("time", "TIMESTAMPTZ", "The start of the interval.", required=True)
END_TIME = Column("end_time", "TIMESTAMPTZ", "The end of the interval.")
DAY = Column("day", "DATE", "The site's calendar day.", required=True)
DISTRICT = Column("district", "VARCHAR", "The name of the district metered area (DMA) in the site file.", required=True)
SENSOR = Column("sensor", "VARCHAR", "The sensor's tag.", required=True)
METER_ID = Column("meter_id", "VARCHAR", "The customer meter's id.", required=True)
CLOSED = Column("closed", "BOOLEAN", "Its month is closed, so these figures no longer change.")
NODE = text("node", "The node's id in the network model.")
ORIGIN = Column("origin", "VARCHAR", "Where the value comes from.", required=True, allowed=ORIGINS)
