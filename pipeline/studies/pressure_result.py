"""All that the page of a pressure study shows, in metric units. It can be stored, and drawn later in any language."""

from datetime import date, datetime
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field


class _Stored(BaseModel):
    model_config = ConfigDict(ser_json_inf_nan="constants")  # NaN is an unknown value


class Course(_Stored):
    """One run of the day, step by step."""

    times: list[Annotated[float | datetime, Field(union_mode="left_to_right")]]  # local, or hours into a model's run
    outlet_m: dict[str, list[float]]  # by each zone's first valve
    lowest_m: list[float]
    leakage_m3_per_h: list[float]


class ZoneSetPoints(_Stored):
    """The curve that flow control follows."""

    valve: str
    flow_m3_per_h: list[float]
    setting_m: list[float]


class ZoneMap(_Stored):
    """The model as it was then, and each node's pressure under remote control."""

    xy: list[list[float]]
    segments: list[list[float]]
    marks: dict[str, int]  # a node's index by its label
    lowest_m: list[float]
    cut_m: list[float]


class PressureResult(_Stored):
    day: date | None  # None for a model on its own
    is_forecast: bool
    valves: list[str]
    nodes_fed: int
    leakage_m3: float  # of the whole network on the unchanged day
    unchanged: dict[str, Any]  # the service on that day, with the keys of `modes`
    modes: list[dict[str, Any]]  # as `--format json` gives them
    saving_bounds_m3: dict[str, tuple[float, float]]  # of the day's leakage saved, by mode
    warnings: list[str]
    courses: dict[str, Course]  # by mode, and "unchanged"
    zones: list[ZoneSetPoints]
    map: ZoneMap
