"""The table of a district metered area (DMA) in the site file, and what it takes from `[defaults]`."""

from datetime import date, timedelta
from typing import Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from schemas.settings.base import Identifier
from schemas.settings.dated import Dated, Day
from schemas.settings.hydraulics import DistrictHydraulics


class Defaults(DistrictHydraulics, Dated):
    """The keys that `[defaults]` takes too."""

    inflows: tuple[Identifier, ...] = ()
    """Tags of the flow meters that feed the DMA."""
    outflows: tuple[Identifier, ...] = ()
    """Tags of the flow meters through which the DMA exports water."""
    tanks: tuple[Identifier, ...] = ()
    """Tags of the level sensors of the DMA's tanks."""
    loggers: tuple[Identifier, ...] = ()
    """Tags of pressure loggers that stand for the average zone pressure (AZP), where no network places them."""
    connections: int | None = Field(None, ge=0)
    """The number of service connections; the count of the DMA's customer meters by default."""
    households: int | None = Field(None, ge=0)
    """The number of homes; the count of the DMA's residential meters by default."""
    population: int | None = Field(None, ge=0)
    """The number of residents. It sets the allowance for legitimate night consumption where homes are not counted."""
    mains_km: float | None = Field(None, ge=0)
    """Length of mains; from the network by default."""
    service_length_m: float = Field(0.0, ge=0)
    """Mean length of private pipe from the property line to the meter."""
    pressure_m: float | None = Field(None, gt=0)
    """Average zone pressure (AZP), where no twin gives it. It replaces the loggers' mean; they still give the daily
    swing."""
    meter_under_registration_pct: float = Field(0.0, gt=-50, lt=90)
    """The share of true consumption that customer meters miss."""
    unauthorised_use_pct: float = Field(0.25, ge=0, le=500)
    """Unauthorised consumption, as a share of billed consumption."""
    data_handling_error_pct: float = Field(0.25, ge=0, le=100)
    """Consumption lost in billing, as a share of billed consumption."""
    unbilled_unmetered_pct: float = Field(0.25, ge=0, le=100)
    """Unbilled consumption that neither a meter nor `known_volumes` shows, as a share of billed consumption."""
    night_hour: int = Field(3, ge=0, le=23)
    """The local time, in hours, at which the hour taken for minimum night flow (MNF) starts."""
    night_use_m3_per_h: float | None = Field(None, ge=0)
    """Legitimate night consumption from a survey, for days without hourly meter reads."""
    supply_hours: float | None = Field(None, gt=0, le=24)
    """The hours a day for which the DMA is under pressure, on average. 24 says that it is never shut off. Less says
    that its supply is intermittent. By default the samples decide."""
    reconciliation: Literal["least_squares", "uk"] = "least_squares"
    """How the reconciliation residual, top-down real losses less those from MNF, is shared among the terms."""
    gap_flag_pct: float = Field(5.0, gt=0)
    """A reconciliation residual above this share of system input is flagged."""
    condition: Literal["good", "average", "poor"] = "average"
    """The condition of the DMA's pipes, which sets background leakage."""
    ili_band_a_limit: float = Field(2.0, gt=0)
    """The infrastructure leakage index (ILI) at which band A ends; 4 is usual outside high-income countries. Each
    further band doubles it."""
    ili_least_size: float = Field(3000.0, ge=0)
    """ILI is valid where connections plus 20 per km of mains exceed this."""
    ili_least_pressure_m: float = Field(25.0, ge=0)
    """ILI is valid where AZP is above this."""
    production_cost_per_m3: float | None = Field(None, ge=0)
    """The cost of producing 1 m³, at which real losses are valued."""
    tariff_per_m3: float | None = Field(None, ge=0)
    """The price of 1 m³ to customers, at which apparent losses are valued."""
    survey_cost: float | None = Field(None, gt=0)
    """The cost of one leak survey of the whole DMA, without repairs. It sets the economic survey interval."""
    connection_length_m: float | None = Field(None, ge=0)
    """Mean length of a service connection from the main to the meter, for Spain's return."""
    supply_zone: str | None = None
    """The registered supply zone (zona de abastecimiento) in which the DMA lies, for Spain's return."""
    supply_pipe_l_per_connection_day: float | None = Field(None, ge=0)
    """Leakage from customers' supply pipes that the balance counts as consumption, for the UK's return."""


class District(Defaults):
    DATE_KEYS: ClassVar[frozenset[str]] = frozenset({"change", "first_day", "until"})
    FIXED_KEYS: ClassVar[frozenset[str]] = frozenset({"formerly"})

    contains: tuple[Identifier, ...] = ()
    """The DMAs nested directly inside this one, which makes it a zone."""
    formerly: Identifier | None = None
    """Its earlier name, whose history and alerts it keeps."""
    first_day: Day | None = Field(None, alias="from")
    """Its first day, if it has not always existed."""
    until: Day | None = None
    """Its last day, if it has been split, merged or given up."""

    @model_validator(mode="after")
    def _dates_are_in_order(self) -> Self:
        if self.first_day and self.until and self.until < self.first_day:
            raise ValueError(f"its last day, until = {self.until}, is before its first, from = {self.first_day}.")
        return self

    def exists_on(self, day: date) -> bool:
        return (self.first_day or date.min) <= day <= (self.until or date.max)

    @property
    def lifetime_edges(self) -> list[date]:
        """Its first day, and the day after its last."""
        after = self.until + timedelta(days=1) if self.until and self.until < date.max else None
        return [day for day in (self.first_day, after) if day]


def with_defaults(own: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A district's own value wins from the day on which it sets one, also over a later change of the default."""
    own_changes, default_changes = own.get("change", []), defaults.get("change")
    if not (default_changes and _are_tables(own_changes) and _are_tables(default_changes)):
        return defaults | own

    def is_own(key: str, day: object) -> bool:
        return key in own or any(key in change and str(change.get("from")) <= str(day) for change in own_changes)

    inherited = [
        {key: value for key, value in change.items() if key == "from" or not is_own(key, change.get("from"))}
        for change in default_changes
    ]
    return defaults | own | {"change": [*(change for change in inherited if change.keys() - {"from"}), *own_changes]}


def _are_tables(given: object) -> bool:
    return isinstance(given, list) and all(isinstance(one, dict) for one in given)
