"""A `[[source]]` table: where readings come from and how to read them."""

import re
from contextlib import suppress
from datetime import date, timedelta, timezone, tzinfo
from typing import Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from schemas.errors import suggestion
from schemas.settings.base import Identifier, Section
from schemas.settings.dated import Day
from schemas.units import unit_factor

_MOST_SHIFT_H = 24  # no two zones are much further apart, and a wrong date is not a wrong clock


def parse_zone(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset east of Greenwich such as `UTC+1` or `-03:00`. Raises ValueError."""
    if offset := re.fullmatch(r"(?:UTC|GMT)? ?([-+]) ?(0?\d|1[0-4])(?::?([0-5]\d))?", name.strip(), re.IGNORECASE):
        span = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-span if offset[1] == "-" else span)
    try:
        return ZoneInfo("UTC" if name.upper() in ("UTC", "GMT", "Z") else name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f"'{name}' is not a time zone or an offset such as UTC+1. {suggestion(name, available_timezones())}"
        ) from None


class Source(Section):
    kind: Literal["scada", "amr"]
    """`scada` for sensor samples, or `amr` for customer meter reads."""
    files: str | None = None
    """A pattern of file names, such as `inbox/scada/*`, relative to the site folder."""
    url_env: str | None = None
    """In place of `files`: the environment variable that holds a database URL."""
    query: str | None = None
    """With `url_env`: the SELECT that gives the readings."""
    overlap_days: float = Field(3.0, ge=0, le=36500)
    """With `url_env`: how far before its newest row the database is read again, for late and corrected rows."""
    reading: Literal["register", "volume", "flow"] | None = None
    """For `amr`: a cumulative register, a volume per interval, or a flow."""
    unit: str | None = None
    """For `amr`: the unit of the values."""
    scale: float = Field(1.0, gt=0)
    """Multiplies each value: for a count of pulses of 10 litres, `unit = "L"` and `scale = 10`."""
    interval_minutes: float | None = Field(None, gt=0)
    """For `volume` and `flow` reads: the time one value covers, where a file does not show it."""
    time_column: str | None = None
    """The column of times, where the file is ambiguous."""
    id_column: str | None = None
    """The column of meter ids or sensor tags, where the file is ambiguous. `file name` takes each file's name."""
    value_column: str | None = None
    """The column of values, where the file is ambiguous."""
    sheet: str | None = None
    """The workbook sheet, where several hold readings."""
    where: dict[str, tuple[str, ...]] | None = None
    """Reads only the rows that have one of these values in each column named, as in
    `{ channel = "forward", type = ["actual", "manual"] }`. Letter case does not count."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """Day, month or year first, where the dates fit more than one."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where every number is written like 1.234 or 1,234."""
    timezone: str | None = None
    """The zone of times that state no offset; the site's by default. For a logger that ignores summer time, its
    offset, such as `UTC+1`."""
    shift_hours: float | dict[Day, float] = 0.0
    """Added to every time, even one that states its zone, to correct a clock that is wrong: `-2` where times are two
    hours late. For a clock that went wrong on a day, give the hours from each day on, as in `{ 2025-03-30 = -1 }`."""
    epoch: Literal["utc", "local"] | None = None
    """For times written as seconds since 1970: whether they count UTC, as is usual, or the local clock."""
    meter_id: Identifier | None = None
    """For a file that holds one meter, or one sensor, and no id column."""
    stamp: Literal["start", "end"] = "start"
    """Whether a value's time marks the start or the end of its interval."""
    guessed: bool = False
    """`init` sets it where it had to guess the unit or the kind of reading. Balances stay provisional until it is
    removed."""

    @field_validator("date_order", mode="before")
    @classmethod
    def _order(cls, given: Any) -> Any:
        """Also DMY, day-first, dayfirst, dd/mm/yyyy, %d.%m.%Y and ISO."""
        if not isinstance(given, str):
            return given
        letters = re.sub(r"[^a-z]|first", "", given.lower())
        for word in ("day", "month", "year"):
            letters = letters.replace(word, word[0])
        letters = re.sub(r"(.)\1+", r"\1", letters)
        order = {"d": "dmy", "dm": "dmy", "m": "mdy", "md": "mdy", "y": "ymd", "iso": "ymd"}.get(letters, letters)
        if order not in ("dmy", "mdy", "ymd"):
            raise ValueError(f"'{given}' is not a date order. Use dmy (day first), mdy (month first) or ymd.")
        return order

    @field_validator("where", mode="before")
    @classmethod
    def _wanted_cells(cls, given: Any) -> Any:
        """One value stands for a list of one, and a number for its text."""
        if given is None:
            return None
        if not isinstance(given, dict):
            raise ValueError('give columns and their values, as in where = { channel = "forward" }.')
        lists = {name: cells if isinstance(cells, list | tuple) else [cells] for name, cells in sorted(given.items())}
        if not all(cells and all(isinstance(cell, str | int | float) for cell in cells) for cells in lists.values()):
            raise ValueError('give each column a value or a list of values, as in { type = ["actual", "manual"] }.')
        return {name: tuple(map(str, cells)) for name, cells in lists.items()} or None

    @field_validator("shift_hours", mode="wrap")
    @classmethod
    def _hours(cls, given: Any, read: ValidatorFunctionWrapHandler) -> Any:
        """One message, in place of one for each form that it could have had."""
        with suppress(ValidationError):
            shifts_h = read(given)
            hours = shifts_h.values() if isinstance(shifts_h, dict) else [shifts_h]
            if all(abs(one) <= _MOST_SHIFT_H for one in hours):
                return shifts_h
        raise ValueError(
            f"give hours from -{_MOST_SHIFT_H} to {_MOST_SHIFT_H}, as in -2, or with their first days, as in "
            "{ 2025-03-30 = -1 }."
        )

    def __hash__(self) -> int:
        """Sources are keys of dictionaries, which are asked for each file. `where` has no hash of its own."""
        return hash((self.kind, self.files, self.url_env))

    @field_validator("decimal", mode="before")
    @classmethod
    def _mark(cls, given: Any) -> Any:
        return {"point": ".", "dot": ".", "comma": ","}.get(given.lower(), given) if isinstance(given, str) else given

    @field_validator("timezone")
    @classmethod
    def _zone(cls, given: str | None) -> str | None:
        if given is not None:
            parse_zone(given)
        return given

    @model_validator(mode="after")
    def _complete(self) -> Self:
        problems = []
        if (self.files is None) == (self.url_env is None):
            problems.append("give either 'files', or 'url_env' and 'query'.")
        if (self.url_env is None) != (self.query is None):
            problems.append("'url_env' and 'query' go together.")
        if self.kind == "scada" and (self.reading or self.unit):
            problems.append("'reading' and 'unit' are for amr sources. Give each sensor's own in [sensor.TAG].")
        if self.kind == "amr" and (self.reading is None or self.unit is None):
            problems.append("an amr source needs 'reading' (register, volume or flow) and 'unit'.")
        elif self.kind == "amr":
            try:
                self.factor()
            except ValueError as error:
                problems.append(f"unit: {error}")
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def name(self) -> str:
        """As messages and tables call it."""
        return self.files or f"database:{self.url_env}"

    @property
    def shifts_h(self) -> dict[date, float]:
        """`shift_hours` from each day on, in order. It is empty where times stand as they are."""
        if isinstance(self.shift_hours, dict):
            return dict(sorted(self.shift_hours.items()))
        return {date.min: self.shift_hours} if self.shift_hours else {}

    def shift_h_on(self, day: date) -> float:
        return next((hours for first, hours in reversed(self.shifts_h.items()) if first <= day), 0.0)

    def factor(self) -> float:
        """From an amr source's unit to m3, or to m3/h for flows. `scale` is not in it."""
        return unit_factor(self.unit or "", "flow" if self.reading == "flow" else "volume")
