"""The model on which a district lies on a day. No other model is read for it."""

from bisect import bisect_right
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pipeline.daily.facts import groups_on
from pipeline.site.groups import network_files
from pipeline.site.layout import Layout
from pipeline.site.one_model import one_model_layout
from pipeline.web.visits.visit import NotFoundError, Visit
from twin.arrays import Flags
from twin.hydraulics.network import Network
from twin.network.sensors import PlacedSensor

Value = TypeVar("Value")


class ModelFile(NamedTuple):
    group: str
    path: Path
    districts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class DistrictModel:
    file: ModelFile
    layout: Layout  # of this model alone

    @property
    def network(self) -> Network:
        return self.layout.territories[0].network

    @property
    def failure(self) -> str:
        """Why it has no twin, if so."""
        return "\n".join(self.layout.failures.values())

    @cached_property
    def sensors(self) -> Mapping[str, PlacedSensor]:
        return {tag: sensor for plan in self.layout.plans.values() for tag, sensor in plan.sensors.items()}

    @cached_property
    def node_districts(self) -> NDArray[np.object_]:
        """None for a node that lies in none."""
        names = np.full(len(self.network.node_ids), None, dtype=object)
        for name, nodes in self.layout.territories[0].members.items():
            names[nodes] = name
        return names

    def link_district(self, link: int) -> str | None:
        """That of its end, or else of its start."""
        names: list[str | None] = list(
            self.node_districts[[self.network.end_node[link], self.network.start_node[link]]]
        )
        return names[0] or names[1]

    def nodes_of(self, district: str) -> Flags:
        """All of them where the district's boundary cannot be found."""
        is_own: Flags = self.node_districts == district
        return is_own if is_own.any() else ~is_own

    def links_of(self, district: str) -> Flags:
        is_own = self.nodes_of(district)
        return is_own[self.network.start_node] | is_own[self.network.end_node]


def kept_for_settings(visit: Visit, day: date, key: Hashable, make: Callable[[], Value]) -> Value:
    """As `Visit.kept`, for what depends only on a day's settings and the files that they name. It outlasts a run."""
    return visit.served.kept((key, bisect_right(visit.site.settings.change_days, day)), visit.site_stamp, make)


def model_files(visit: Visit, day: date) -> dict[str, ModelFile]:
    """Of each district that has a model on the day."""

    def make() -> dict[str, ModelFile]:
        paths, districts_of = network_files(visit.site.on(day), [])
        files = (ModelFile(group, path, districts_of[group]) for group, path in paths.items())
        return {name: file for file in files for name in file.districts}

    return kept_for_settings(visit, day, "model files", make)


def district_model(visit: Visit, district: str, day: date) -> DistrictModel:
    """Raises NotFoundError if it has none on the day, and ModelError or SettingsError if that cannot be used."""
    if (file := model_files(visit, day).get(district)) is None:
        raise NotFoundError(visit.locale.text("twin.no_model"))
    span = groups_on(visit.lake, day).get(file.group)
    tags = tuple(span["sensors"]) if span else None

    def make() -> DistrictModel:
        return DistrictModel(file, one_model_layout(visit.site.on(day), file.path, file.districts, tags))

    return kept_for_settings(visit, day, ("model", file.group, tags), make)
