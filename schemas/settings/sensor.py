"""A sensor's table in the site file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from schemas.settings.base import Identifier
from schemas.settings.dated import Dated
from schemas.units import FACTORS, Quantity, unit_factor

LONGEST_HOLD_DAYS = 31  # bounds how far from a day its samples are looked for


class Sensor(Dated):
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
    scale: float = 1.0
    """Corrects its values: true value = `scale` × reported + `offset`."""
    offset: float = 0.0
    """See `scale`. It is in the sensor's unit."""
    exclude: bool = False
    """Sets its values aside, so that they count as missing data."""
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
    guessed: bool = False
    """`init` sets it where it had to guess the unit, the place or the direction. The balances that rest on the sensor
    stay provisional until it is removed."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = []
        if self.scale == 0:
            problems.append("a scale of 0 would turn every value into zero. To set values aside use exclude = true.")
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
