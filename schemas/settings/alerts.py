"""The `[alerts]` table."""

from datetime import date
from typing import Literal

from pydantic import Field, field_validator

from schemas.errors import suggestion
from schemas.settings.base import Identifier, Section


class Alerts(Section):
    sensitivity: Literal["low", "normal", "high"] = "normal"
    """`high` finds smaller leaks and raises more false alerts; `low` does the opposite."""
    holidays: str | None = None
    """The calendar of public holidays, such as `ES` or `ES-VC`, or `none`; the time zone's country by default."""
    extra_holidays: tuple[date, ...] = ()
    """Local holidays that the calendar lacks, such as `[2025-06-24]`."""
    neighbours: tuple[tuple[Identifier, ...], ...] = ()
    """Pairs of DMAs with a boundary valve that no model shows, such as `[["north", "port"]]`."""
    customer_leak_l_per_h: float = Field(10.0, gt=0)
    """The least continuous flow at a customer's meter that raises a `customer_leak` alert."""

    @field_validator("holidays")
    @classmethod
    def _known_calendar(cls, name: str | None) -> str | None:
        if name is None or name == "none":
            return name
        from holidays import list_supported_countries

        countries = list_supported_countries(include_aliases=False)
        known = [*countries, *(f"{country}-{region}" for country, regions in countries.items() for region in regions)]
        if name not in known:
            raise ValueError(f"'{name}' is not a calendar of holidays. {suggestion(name, known)}")
        return name

    @field_validator("neighbours")
    @classmethod
    def _pairs(cls, pairs: tuple[tuple[str, ...], ...]) -> tuple[tuple[str, ...], ...]:
        if any(len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
            raise ValueError('each entry names two different districts, as in [["north", "port"]].')
        return pairs
