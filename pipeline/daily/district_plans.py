"""A district's part of its model, for which no other model is read. A city's models take seconds to read."""

from collections.abc import Collection, Iterator
from datetime import date
from pathlib import Path

from pipeline.daily.facts import groups_on
from pipeline.lake import Lake
from pipeline.site.folder import Site
from pipeline.site.groups import network_files
from pipeline.site.one_model import one_model_layout
from pipeline.site.plans import Plan
from schemas.errors import SettingsError
from twin.hydraulics.errors import ModelError
from twin.hydraulics.inp import read_model_text


class DistrictPlans:
    """Of the settings that hold on one day. Each model is read once."""

    def __init__(self, site: Site, lake: Lake, day: date) -> None:
        self._site, self._groups = site.on(day), groups_on(lake, day)
        self._paths, self._districts = network_files(self._site, [])
        self._group_of = {name: group for group, names in self._districts.items() for name in names}
        self._plans: dict[str, Plan | None] = {}

    def of(self, district: str | None) -> Plan | None:
        """None for a zone, and for a district whose model is missing or cannot be used."""
        group = self._group_of.get(district or "")
        return None if group is None else self._of_group(group)

    def every(self) -> Iterator[Plan]:
        """Those that can be used, each read as it is asked for."""
        return filter(None, map(self._of_group, self._paths))

    def naming(self, ids: Collection[str]) -> list[Plan]:
        """Those whose file has one of these ids anywhere. Searching a file is far quicker than opening its model."""
        groups = (group for group, path in self._paths.items() if _mentions(path, ids))
        return list(filter(None, map(self._of_group, groups)))

    def _of_group(self, group: str) -> Plan | None:
        if group not in self._plans:
            tags = self._groups[group]["sensors"] if group in self._groups else None
            try:
                layout = one_model_layout(self._site, self._paths[group], self._districts[group], tags)
                self._plans[group] = layout.plans.get(group)
            except (ModelError, SettingsError):
                self._plans[group] = None
        return self._plans[group]


def _mentions(path: Path, ids: Collection[str]) -> bool:
    try:
        model = read_model_text(path)
    except ModelError:
        return False
    text = model.restore(model.ascii)
    return any(one in text for one in ids)
