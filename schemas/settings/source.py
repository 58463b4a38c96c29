"""A `[[source]]` table: where readings come from and how to read them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from schemas.settings.base import Identifier, Section, ZoneName
from schemas.units import unit_factor


class Source(Section):
    kind: Literal["scada", "amr"]
    """Sensor samples, or customer meter reads."""
    files: str | None = None
    """A glob, relative to the site folder."""
    url_env: str | None = None
    """In place of `files`: the environment variable that holds a database URL."""
    query: str | None = None
    """With `url_env`: the SELECT that gives the readings."""
    reading: Literal["register", "volume", "flow"] | None = None
    """For `amr`: a cumulative register, a volume per interval, or a flow."""
    unit: str | None = None
    """For `amr`: the unit of the values."""
    interval_minutes: float | None = Field(None, gt=0)
    """For `volume` and `flow` reads: the time one value covers, where a file does not show it."""
    time_column: str | None = None
    """The column of times, where the file is ambiguous."""
    id_column: str | None = None
    """The column of meter ids or sensor tags, where the file is ambiguous."""
    value_column: str | None = None
    """The column of values, where the file is ambiguous."""
    sheet: str | None = None
    """The workbook sheet, where several hold readings."""
    date_order: str | None = None
    """`dmy`, `mdy` or `ymd`, where the dates fit more than one."""
    timezone: ZoneName | None = None
    """The zone of times that state no offset; the site's by default."""
    meter_id: Identifier | None = None
    """For a file that holds one meter and no id column."""
    stamp: Literal["start", "end"] = "start"
    """Which end of its interval a value is stamped with."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.files is None) == (self.url_env is None):
            raise ValueError("give either 'files', or 'url_env' and 'query'.")
        if (self.url_env is None) != (self.query is None):
            raise ValueError("'url_env' and 'query' go together.")
        if self.kind == "scada" and (self.reading or self.unit):
            raise ValueError("'reading' and 'unit' are for amr sources. Give each sensor's unit in [sensor.TAG].")
        if self.kind == "amr":
            if self.reading is None or self.unit is None:
                raise ValueError("an amr source needs 'reading' (register, volume or flow) and 'unit'.")
            try:
                self.factor()
            except ValueError as error:
                raise ValueError(f"unit: {error}") from None
        return self

    def factor(self) -> float:
        """From an amr source's unit to m3, or to m3/h for flows."""
        return unit_factor(self.unit or "", "flow" if self.reading == "flow" else "volume")
