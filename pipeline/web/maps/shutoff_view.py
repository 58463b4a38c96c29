"""The shut-off for a pipe, as the map's panel and the printable page both tell it."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from pipeline.location.shutoff import meters_in_service, open_segments, shutoff
from pipeline.report.leak_search import wording
from pipeline.report.leak_search.search import Isolation
from pipeline.report.locale import Locale
from pipeline.web.maps.district_model import DistrictModel, kept_for_settings
from pipeline.web.visits.visit import Visit
from schemas.errors import InputError, SettingsError
from twin.network.segments import Segments


@dataclass(frozen=True)
class PipeShutoff:
    model: DistrictModel
    isolation: Isolation
    dry_outlets: list[str]  # bulk meters that lose their water, and supply what is not on the model
    valve_warnings: list[str]  # on the table of valves

    def marks(self) -> dict[str, Any]:
        """For static/map_canvas.js, by the network's indices. Valves are numbered in this order."""
        plan, network = self.isolation.shutoff, self.model.network
        links, nodes = network.link_index, network.node_index
        is_dry = np.isin(network.node_ids, list(plan.nodes))
        return {
            "segment": [links[name] for name in plan.links],
            "behind": np.flatnonzero(is_dry[network.start_node] & is_dry[network.end_node]).tolist(),
            "nodes": np.flatnonzero(is_dry).tolist(),
            "valves": [{"link": links[valve.link], "node": nodes[valve.node]} for valve in plan.valves],
        }

    def extent(self, locale: Locale) -> str:
        network, links = self.model.network, self.isolation.shutoff.links
        length = locale.amount(network.length_m[[network.link_index[name] for name in links]].sum(), "length")
        return locale.text("shutoff.segment", length=length, count=locale.count(len(links)))

    def customers(self, locale: Locale) -> str:
        return wording.customers_text(locale, self.isolation)

    def warnings(self, locale: Locale) -> list[str]:
        """What makes the real shut-off larger than this one."""
        sources = self.isolation.shutoff.sources
        return [
            *[locale.text("search.assumed")] * self.isolation.is_assumed,
            *[locale.text("search.shut_source", sources=", ".join(sources))] * bool(sources),
            *(locale.text("shutoff.feeds", tag=tag) for tag in self.dry_outlets),
        ]


def pipe_shutoff(visit: Visit, model: DistrictModel, pipe: str, day: date) -> PipeShutoff:
    """Raises SettingsError for an unknown pipe, or a table of valves that cannot be used."""
    site, network = visit.site, model.network

    def segments_of_model() -> tuple[Segments, list[str]]:
        valves_file = site.path(site.settings.valves) if site.settings.valves else None
        try:
            return open_segments(network, valves_file, site.settings.crs)
        except (InputError, SettingsError) as error:
            raise SettingsError(visit.locale.text("shutoff.bad_valves", reason=error)) from None

    segments, warnings = kept_for_settings(visit, day, ("segments", model.file.group), segments_of_model)
    meters = meters_in_service(visit.lake, day, model.file.districts)
    plan = shutoff(segments, pipe, meters)
    unplaced = 0 if meters is None else int((~meters["node"].isin(network.node_ids)).sum())
    isolation = Isolation(plan, bool(segments.assumed), unplaced)
    return PipeShutoff(model, isolation, _dry_outlets(model, isolation), [] if segments.assumed else warnings)


def _dry_outlets(model: DistrictModel, isolation: Isolation) -> list[str]:
    """One with no link may be anywhere in its district, so it counts as soon as any of that district's nodes does."""
    districts, network, plan = model.layout.site.settings.district, model.network, isolation.shutoff
    inlets = {tag for name in model.file.districts for tag in districts[name].inflows}
    dry_districts = {model.node_districts[network.node_index[node]] for node in plan.nodes}

    def is_dry(district: str, tag: str) -> bool:
        if tag not in model.sensors:
            return district in dry_districts
        link = model.sensors[tag].index
        ends = (network.node_ids[node] for node in (network.start_node[link], network.end_node[link]))
        return network.link_ids[link] in plan.links or any(node in plan.nodes for node in ends)

    outlets = ((name, tag) for name in model.file.districts for tag in districts[name].outflows if tag not in inlets)
    return [tag for name, tag in outlets if is_dry(name, tag)]
