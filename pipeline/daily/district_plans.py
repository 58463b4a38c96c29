"""A district's part of its model, for which no other model is read. A city's models take seconds to read."""

from datetime import date

from pipeline.daily.facts import groups_on
from pipeline.lake import Lake
from pipeline.site.folder import Site
from pipeline.site.groups import network_files
from pipeline.site.one_model import one_model_layout
from pipeline.site.plans import Plan
from schemas.errors import SettingsError
from twin.hydraulics.errors import ModelError


class DistrictPlans:
    """Of the settings that hold on one day. Each model is read once."""

    def __init__(self, site: Site, lake: Lake, day: date) -> None:
        self._site, self._groups = site.on(day), groups_on(lake, day)
        self._paths, self._districts = network_files(self._site, [])
        self._group_of = {name: group for group, names in self._districts.items() for name in names}
        self._plans: dict[str, Plan | None] = {}

    def of(self, district: str | None) -> Plan | None:
        """None for a zone, and for a district whose model is missing or cannot be used."""
        if (group := self._group_of.get(district or "")) is None:
            return None
        if group not in self._plans:
            tags = self._groups[group]["sensors"] if group in self._groups else None
            try:
                layout = one_model_layout(self._site, self._paths[group], self._districts[group], tags)
                self._plans[group] = layout.plans.get(group)
            except (ModelError, SettingsError):
                self._plans[group] = None
        return self._plans[group]
