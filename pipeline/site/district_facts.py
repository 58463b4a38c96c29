"""What a model tells the balance about a district: its mains, its tanks' shapes and its own demands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import get_args

import numpy as np

from pipeline.days import clock_hours
from schemas.errors import SettingsError
from schemas.settings.hydraulics import Weekday
from schemas.settings.site import Settings
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network, Times
from twin.hydraulics.patterns import mean_factors, model_midnight_s
from twin.network.districts import listed
from twin.network.sensors import PlacedSensor

LEVEL_RANGE_M = 1e4  # tank shapes are extended this far, so that any reading has a volume


@dataclass(frozen=True)
class ModelClock:
    """Lays the model's run on the calendar."""

    times: Times
    start_weekday: int  # 0 is Monday

    def midnight_s(self, day: date) -> int:
        return model_midnight_s(self.times, (day.weekday() - self.start_weekday) % 7)

    def hour_starts_s(self, day: date, hour_starts_s: Ints, timezone: str) -> Ints:
        """The time in the model's run of each hour of the day, by the local clock."""
        return self.midnight_s(day) + clock_hours(hour_starts_s, timezone) * HOUR_S


@dataclass(frozen=True, eq=False)
class DistrictFacts:
    mains_km: float | None = None  # from the model
    tank_volumes: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)  # levels_m, volumes_m3 by tag
    clock: ModelClock | None = None
    pattern_use_m3_per_h: Mapping[str, Floats] = field(default_factory=dict)  # by pattern id and its own steps

    def model_use_by_pattern(self, day: date, hour_starts_s: Ints, timezone: str) -> dict[str, Floats]:
        """The model's hourly demand in the district, by pattern id; "" is demand with no pattern."""
        if self.clock is None:
            return {}
        starts_s = self.clock.hour_starts_s(day, hour_starts_s, timezone)
        patterns = self.pattern_use_m3_per_h.items()
        return {name: mean_factors(self.clock.times, flows, starts_s, HOUR_S) for name, flows in patterns}

    def model_use_m3_per_h(self, day: date, hour_starts_s: Ints, timezone: str) -> Floats | None:
        """None where there is no model, or it has no demand in the district."""
        parts = list(self.model_use_by_pattern(day, hour_starts_s, timezone).values())
        return np.sum(parts, axis=0) if parts else None


def model_clock(settings: Settings, districts: Sequence[str], network: Network) -> ModelClock:
    days = {settings.district[name].pattern_start_day for name in districts} or {"monday"}
    if len(days) > 1:
        raise SettingsError(
            f"pattern_start_day differs among {listed(districts)}, which share a model. Set it in [defaults]."
        )
    return ModelClock(network.times, get_args(Weekday).index(days.pop()))


def pattern_use(network: Network, nodes: Ints) -> dict[str, Floats]:
    """The model's demand at these nodes in m3/h, without injections, by pattern id and the pattern's own steps."""
    use: dict[str, Floats] = {}
    for demand in network.demands:
        if base := np.maximum(demand.base_m3_per_h, 0.0)[np.isin(demand.nodes, nodes)].sum():
            use[demand.pattern] = use.get(demand.pattern, 0.0) + base * demand.factors
    return use


def tank_volumes(
    settings: Settings, tags: Sequence[str], network: Network | None, placed: Mapping[str, PlacedSensor], failed: bool
) -> dict[str, tuple[Floats, Floats]]:
    """The levels in m and volumes in m3 of some tanks, by level sensor: from the model, else from `area_m2`.

    A tank of unknown size raises SettingsError, unless the group's model has `failed`, which is the fault to report.
    """
    volumes = {}
    for tag in tags:
        sensor, area_m2 = placed.get(tag), settings.sensor[tag].area_m2
        if network is not None and sensor is not None and (tank := network.tanks.get(network.node_ids[sensor.index])):
            levels_m = tank.levels_m + network.elevation_m[sensor.index] - sensor.datum_m
            volumes[tag] = _extended(levels_m, tank.volumes_m3)
        elif area_m2 is not None:
            volumes[tag] = _extended(np.array([0.0, 1.0]), np.array([0.0, area_m2]))
        elif not failed:
            raise SettingsError(
                f"sensor.{tag}: the size of its tank is unknown. Give area_m2, or the tank as its node."
            )
    return volumes


def _extended(levels_m: Floats, volumes_m3: Floats) -> tuple[Floats, Floats]:
    """A tank's shape with its lowest and highest plan areas continued below and above it."""
    areas_m2 = np.diff(volumes_m3) / np.diff(levels_m) if len(levels_m) > 1 else np.zeros(1)
    below_m3, above_m3 = volumes_m3[0] - areas_m2[0] * LEVEL_RANGE_M, volumes_m3[-1] + areas_m2[-1] * LEVEL_RANGE_M
    below_m, above_m = levels_m[0] - LEVEL_RANGE_M, levels_m[-1] + LEVEL_RANGE_M
    return np.concatenate([[below_m], levels_m, [above_m]]), np.concatenate([[below_m3], volumes_m3, [above_m3]])
