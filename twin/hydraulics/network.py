"""A model as arrays. Nodes and links keep EPANET's order: junctions come first."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import gcd
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from schemas.errors import SettingsError, suggestion
from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.inp import ModelText
from twin.hydraulics.leakage import Leak
from twin.hydraulics.toolkit import Control

NODE_KINDS = np.array(["junction", "reservoir", "tank"])
LINK_KINDS = np.array(["cv", "pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv"])


@dataclass(frozen=True)
class Tank:
    initial_level_m: float
    min_level_m: float
    max_level_m: float
    levels_m: Floats  # with volumes_m3, its shape
    volumes_m3: Floats


@dataclass(frozen=True)
class Pump:
    flows_m3_per_h: Floats  # with heads_m, its curve; empty at constant power
    heads_m: Floats
    power_kw: float  # 0 where it has a curve


@dataclass(frozen=True)
class ModelDemand:
    """The model's demands that share a pattern and a category."""

    pattern: str  # "" for none
    category: str
    factors: Floats
    nodes: Ints
    base_m3_per_h: Floats  # with the demand multiplier


class DemandPremise(NamedTuple):
    """A rule's test of a junction's demand, or of the system's. `rule` and `number` count from 1."""

    rule: int
    number: int
    node: int | None
    m3_per_h: float


@dataclass(frozen=True)
class Times:
    duration_s: int
    hydraulic_step_s: int
    pattern_step_s: int
    pattern_start_s: int
    report_step_s: int
    clock_start_s: int


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    text: ModelText
    node_ids: tuple[str, ...]
    node_kinds: NDArray[np.str_]  # of NODE_KINDS
    elevation_m: Floats  # a tank's floor; a reservoir's head
    xy: Floats  # nodes by 2; NaN where the model has none
    link_ids: tuple[str, ...]
    link_kinds: NDArray[np.str_]  # of LINK_KINDS; "cv" is a pipe with a check valve
    start_node: Ints
    end_node: Ints
    length_m: Floats  # 0 for pumps and valves
    diameter_mm: Floats
    roughness: Floats  # Hazen-Williams C, Darcy-Weisbach mm or Manning n
    minor_loss: Floats
    setting: Floats  # at the start: m, m3/h, a loss coefficient or a speed
    closed: Flags  # at the start
    operated: Flags  # by a control, a rule or a speed pattern
    link_tags: Mapping[str, str]
    vertices: Mapping[int, Floats]  # of the links that bend
    headloss: Literal["H-W", "D-W", "C-M"]
    tanks: Mapping[str, Tank]
    pumps: Mapping[str, Pump]
    demands: tuple[ModelDemand, ...]
    leaks: tuple[Leak, ...]  # its emitters and [LEAKAGE]
    pressure_driven: tuple[float, float, float] | None  # p_min, p_ref and exponent, if it asks for that analysis
    controls: Mapping[int, Control]  # the enabled ones, by EPANET's index
    rule_links: Mapping[int, frozenset[int]]  # what each enabled rule acts on
    head_patterns: Mapping[int, int]  # EPANET's pattern index by reservoir
    speed_patterns: Mapping[int, int]  # and by pump
    times: Times
    demand_premises: tuple[DemandPremise, ...] = ()

    @property
    def name(self) -> str:
        return self.text.name

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.node_ids)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.link_ids)}

    @cached_property
    def is_junction(self) -> Flags:
        return np.asarray(self.node_kinds == "junction")

    @cached_property
    def is_pipe(self) -> Flags:
        return np.isin(self.link_kinds, ("pipe", "cv"))

    @property
    def warnings(self) -> list[str]:
        """What in the file was read in a way that may surprise, and what EPANET may solve wrongly."""
        warnings = list(self.text.warnings)
        if rated := [f"'{name}'" for name, pump in self.pumps.items() if pump.power_kw]:
            warnings.append(
                f"{self.name}: {len(rated)} pumps, such as {rated[0]}, have a constant power. These can stall at zero "
                "flow with any head. Give them curves."
            )
        times = self.times
        if (
            times.duration_s
            and self.tanks
            and times.pattern_start_s % gcd(times.hydraulic_step_s, times.pattern_step_s)
        ):
            warnings.append(
                f"{self.name}: with this Pattern Start, patterns change between time steps. They are followed on "
                "time, where EPANET waits for its next step, so tank levels differ from EPANET's."
            )
        return warnings

    def node(self, name: str) -> int:
        """The index of a node. Raises SettingsError with the nearest id."""
        if name not in self.node_index:
            raise SettingsError(f"{self.name} has no node '{name}'. {suggestion(name, self.node_ids)}")
        return self.node_index[name]

    def link(self, name: str) -> int:
        """The index of a link. Raises SettingsError with the nearest id."""
        if name not in self.link_index:
            raise SettingsError(f"{self.name} has no link '{name}'. {suggestion(name, self.link_ids)}")
        return self.link_index[name]

    def link_line(self, link: int) -> Floats:
        """The points of a link as it is drawn, from its start node to its end node."""
        return np.vstack([self.xy[self.start_node[link]], *self.vertices.get(link, ()), self.xy[self.end_node[link]]])

    def link_middle(self, link: int) -> Floats:
        """Half way along its drawn line. NaN if it is not drawn."""
        line = self.link_line(link)
        along = np.r_[0, np.hypot(*np.diff(line, axis=0).T).cumsum()]
        if np.isnan(along[-1]):
            return np.full(2, np.nan)
        return np.array([np.interp(along[-1] / 2, along, values) for values in line.T])

    def __repr__(self) -> str:
        return f"<Network {self.name}: {len(self.node_ids)} nodes, {len(self.link_ids)} links>"
