"""The site file as a whole, with its sensors and district metered areas (DMAs)."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from schemas.errors import suggestion
from schemas.settings.alerts import Alerts
from schemas.settings.base import Identifier, Section, ZoneName
from schemas.settings.hydraulics import DistrictHydraulics
from schemas.settings.report import Report
from schemas.settings.source import Source
from schemas.units import FACTORS, Quantity, unit_factor

LONGEST_HOLD_DAYS = 31  # bounds how far from a day its samples are looked for


class Sensor(Section):
    measures: Literal["flow", "pressure", "level"]
    """What the sensor measures."""
    unit: str
    """The unit of its values in the files."""
    reading: Literal["flow", "register", "volume"] = "flow"
    """What a flow meter reports: a flow, a running total (a totaliser), or a volume per interval. The last two take
    a unit of volume."""
    hold_hours: float | None = Field(None, ge=0, le=LONGEST_HOLD_DAYS * 24)
    """For a historian that logs on change or with a deadband: the longest silence through which a value holds. A
    longer one is missing data. 0 says that values never hold. By default the samples decide."""
    link: Identifier | None = None
    """A flow meter's link. Flow is positive in the link's direction."""
    node: Identifier | None = None
    """A pressure logger's node, or a level sensor's tank."""
    elevation_m: float | None = None
    """The logger's own elevation, where it differs from the node's."""
    drives: Identifier | None = None
    """The reservoir, pressure-reducing valve (PRV), pump or boundary valve that the twin sets from this sensor's
    values. The sensor is then a boundary condition, not a check."""
    accuracy_pct: float = Field(2.0, ge=0, le=100)
    """The 95% confidence limit of a flow meter's bias, as a percentage of its reading."""
    area_m2: float | None = Field(None, gt=0)
    """A tank's plan area, for a level sensor whose tank is in no network."""
    minimum: float | None = None
    """Values below this, in the sensor's unit, are rejected."""
    maximum: float | None = None
    """Values above this, in the sensor's unit, are rejected."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = []
        if self.reading != "flow" and self.measures != "flow":
            problems.append(f"'reading' is for flow meters, not for a {self.measures} sensor. Remove it.")
        if self.reading == "volume" and self.hold_hours:
            problems.append("a volume per interval cannot hold. Remove 'hold_hours'.")
        try:
            self.factor()
        except ValueError as error:
            cure = ""
            if self.reading != "flow":
                cure = f' A meter with reading = "{self.reading}" takes a unit such as m3.'
            elif self.measures == "flow" and self.unit.casefold() in map(str.casefold, FACTORS["volume"]):
                cure = ' For a totaliser add reading = "register", or for volumes per interval reading = "volume".'
            problems.append(f"unit: {error}{cure}")
        if self.measures == "flow" and self.node is not None:
            problems.append("a flow meter sits on a 'link', not a 'node'.")
        if self.measures != "flow" and self.link is not None:
            problems.append(f"a {self.measures} sensor sits on a 'node', not a 'link'.")
        if problems:
            raise ValueError("\n".join(problems))
        return self

    def quantity(self) -> Quantity:
        """What the sensor's unit is a unit of."""
        if self.measures != "flow":
            return "head"
        return "flow" if self.reading == "flow" else "volume"

    def factor(self) -> float:
        """From the sensor's unit to m3/h, m3 or m."""
        return unit_factor(self.unit, self.quantity())


class District(DistrictHydraulics):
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


class Settings(Section):
    name: str
    """The site's name in reports."""
    timezone: ZoneName
    """An IANA zone, such as `Europe/Madrid`. A day is a calendar day in it."""
    network: str | None = None
    """The EPANET file."""
    meters: str | None = None
    """The customer register."""
    known_volumes: str | None = None
    """A table of authorised consumption that no meter sees."""
    source: tuple[Source, ...] = ()
    sensor: dict[str, Sensor] = Field(default_factory=dict)
    defaults: District = District()
    district: dict[str, District] = Field(default_factory=dict)
    alerts: Alerts = Alerts()
    report: Report = Report()

    @model_validator(mode="before")
    @classmethod
    def _apply_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        defaults, districts = given.get("defaults"), given.get("district")
        if not isinstance(defaults, dict) or not isinstance(districts, dict):
            return given
        merged = {name: defaults | keys if isinstance(keys, dict) else keys for name, keys in districts.items()}
        return given | {"district": merged}

    @model_validator(mode="after")
    def _references(self) -> Self:
        problems = []
        roles = {"inflows": "flow", "outflows": "flow", "tanks": "level", "loggers": "pressure"}
        owners: dict[tuple[str, str], str] = {}
        for name, district in self.district.items():
            for key, measures in roles.items():
                for tag in getattr(district, key):
                    where = f"district.{name}.{key}"
                    if tag not in self.sensor:
                        problems.append(f"{where}: no [sensor] is named '{tag}'. {suggestion(tag, self.sensor)}")
                    elif self.sensor[tag].measures != measures:
                        problems.append(f"{where}: '{tag}' measures {self.sensor[tag].measures}, not {measures}.")
                    elif key != "loggers" and (key, tag) in owners:
                        problems.append(
                            f"{where}: '{tag}' is already in district.{owners[key, tag]}.{key}, so its water "
                            "would count twice. Remove one."
                        )
                    owners[key, tag] = name
            if both := set(district.inflows) & set(district.outflows):
                problems.append(f"district.{name}: '{min(both)}' is in both inflows and outflows. Remove one.")
        if problems:
            raise ValueError("\n".join(problems))
        return self
