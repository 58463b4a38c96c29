"""The small TOML files that describe a scenario or a rising main."""

from datetime import time
from pathlib import Path
from typing import Annotated, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from pipeline.site.toml_files import read_toml
from pipeline.studies.clock import clock_s
from schemas.errors import SettingsError
from schemas.settings.base import Identifier, Section
from schemas.units import DAY_S

File = TypeVar("File", bound=Section)
MAX_CHANGES = 200  # of each kind

TimeOfDay = Annotated[int, BeforeValidator(lambda t: clock_s(f"{t:%H:%M}" if isinstance(t, time) else str(t)))]
Ids = Annotated[tuple[Identifier, ...], BeforeValidator(lambda ids: [ids] if isinstance(ids, str | int) else ids)]
Positive = Annotated[float, Field(ge=1e-3, le=1e7)]
Money = Annotated[float, Field(ge=0, le=1e15)]


def read_file(path: Path, model: type[File]) -> File:
    if not path.is_file():
        raise SettingsError(f"{path} does not exist. Name a TOML file; docs/studies.md has examples.")
    return read_toml(path, model)


class Timed(Section):
    """A change that ends before it starts spans midnight: it holds in the day's first and last hours."""

    start: TimeOfDay = 0
    end: TimeOfDay = DAY_S

    @model_validator(mode="after")
    def _lasts(self) -> Self:
        if self.start in (self.end, DAY_S):
            raise ValueError("it lasts no time. Change `start` or `end`, or leave both out for the whole day.")
        return self


class Switch(Timed):
    links: Ids = Field(min_length=1)


class Setting(Timed):
    link: Identifier
    value: float | None = Field(None, ge=0, le=1e7)
    change: float | None = Field(None, ge=-1e7, le=1e7)

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.value is None) == (self.change is None):
            raise ValueError("give one of `value` and `change`.")
        return self


class Head(Timed):
    node: Identifier
    head_m: float | None = Field(None, ge=-1e4, le=1e4)
    change_m: float | None = Field(None, ge=-1e3, le=1e3)

    @model_validator(mode="after")
    def _one(self) -> Self:
        if (self.head_m is None) == (self.change_m is None):
            raise ValueError("give one of head_m and change_m.")
        return self


class Placed(Timed):
    """Everywhere by default."""

    district: Identifier | None = None
    nodes: Ids | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _one(self) -> Self:
        if self.district is not None and self.nodes is not None:
            raise ValueError("give `district` or `nodes`, not both.")
        return self


class Demand(Placed):
    factor: float = Field(ge=0, le=100)


class Drought(Placed):
    cut_pct: float = Field(gt=0, le=100)


class Burst(Timed):
    node: Identifier
    flow_m3_per_h: Positive


class Resize(Section):
    links: Ids = Field(min_length=1)
    diameter_mm: float = Field(ge=10, le=1e4)


class ScenarioFile(Section):
    name: str | None = None
    close: tuple[Switch, ...] = Field((), max_length=MAX_CHANGES)
    open: tuple[Switch, ...] = Field((), max_length=MAX_CHANGES)
    setting: tuple[Setting, ...] = Field((), max_length=MAX_CHANGES)
    head: tuple[Head, ...] = Field((), max_length=MAX_CHANGES)
    demand: tuple[Demand, ...] = Field((), max_length=MAX_CHANGES)
    drought: tuple[Drought, ...] = Field((), max_length=MAX_CHANGES)
    burst: tuple[Burst, ...] = Field((), max_length=MAX_CHANGES)
    resize: tuple[Resize, ...] = Field((), max_length=MAX_CHANGES)

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not any(value for key, value in self if key != "name"):
            raise ValueError('the scenario changes nothing. Add a table such as [[close]] with links = ["P12"].')
        return self


class Pipe(Section):
    diameter_mm: float = Field(ge=10, le=1e4)
    price_per_m: Money


class RisingMainFile(Section):
    flow_m3_per_h: Positive
    length_m: Positive
    lift_m: float = Field(ge=0, le=5000)
    energy_price_per_kwh: Money
    pipe: tuple[Pipe, ...] = Field(min_length=1, max_length=MAX_CHANGES)
    hours_per_day: float = Field(24.0, gt=0, le=24)
    roughness_mm: float = Field(0.05, ge=0, le=10)
    efficiency_pct: float = Field(75.0, ge=1, le=100)
    pump_cost_per_kw: Money = 720.0
    storage_cost: Money = 0.0
    interest_pct: float = Field(4.0, ge=0, le=100)
    years: int = Field(30, ge=1, le=200)
