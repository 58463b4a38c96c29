"""An alert's estimate laid on its network model, with the valves and customers of the best place."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pipeline.alerts.estimates import Estimate, estimate_on
from pipeline.alerts.moves import network_of
from pipeline.console import log
from pipeline.coordinates import to_wgs84
from pipeline.daily.facts import groups_on
from pipeline.lake import Lake
from pipeline.location.shutoff import Shutoff, meters_in_service, open_segments, shutoff
from pipeline.location.step_test import district_step_test
from pipeline.site.folder import Site
from schemas.errors import InputError, SettingsError
from twin.arrays import Floats, Ints
from twin.hydraulics.errors import ModelError
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network
from twin.location.step_test import StepTest
from twin.network.segments import Segments


class Isolation(NamedTuple):
    """Of the best place."""

    shutoff: Shutoff
    is_assumed: bool  # no valves are known, so each pipe has one at each end
    unplaced_meters: int  # of the district, on no node


@dataclass(frozen=True, eq=False)
class LeakSearch:
    estimate: Estimate
    network: Network
    loggers: dict[str, int]  # the node of each of the district's
    crs: str | None  # None too where the model's coordinates cannot be in the site's
    isolation: Isolation | None  # None where the leak is not located, or the table of valves cannot be used
    step_test: StepTest | None = None  # None where the area is small

    @cached_property
    def ranked(self) -> Ints:
        """The estimate's pipes as links of the network, the best place first."""
        return np.array([self.network.link(pipe) for pipe in self.estimate.pipes])

    @cached_property
    def area(self) -> Ints:
        """The likeliest first."""
        return np.array([self.network.link(pipe) for pipe in self.estimate.search_area])

    @cached_property
    def probability(self) -> Floats:
        by_link = np.zeros(len(self.network.link_ids))
        by_link[self.ranked] = self.estimate.probability
        return by_link

    @cached_property
    def best_xy(self) -> Floats:
        """Halfway along the best pipe. NaN where it is not drawn, and where the loggers cannot tell."""
        return self.network.link_middle(self.ranked[0]) if self.estimate.located else np.full(2, np.nan)

    @cached_property
    def best_lon_lat(self) -> tuple[float, float] | None:
        if self.crs is None or np.isnan(self.best_xy).any():
            return None
        try:
            ((longitude, latitude),) = to_wgs84(self.best_xy, self.crs)
        except InputError:  # a stray point of a model whose others are in place
            return None
        return float(longitude), float(latitude)

    @property
    def map_link(self) -> str | None:
        if self.best_lon_lat is None:
            return None
        longitude, latitude = self.best_lon_lat
        return f"https://www.openstreetmap.org/?mlat={latitude:.5f}&mlon={longitude:.5f}&zoom=17"


def read_searches(
    site: Site, lake: Lake, alert_ids: Iterable[str], day: date | None = None, *, with_step_tests: bool = False
) -> dict[str, LeakSearch]:
    """Of those alerts that have an estimate by `day`, or at all. Only their own models are read, each once.

    A fault of a model, of the `crs` or of the table of valves is a warning, and takes away only what needs it.
    """
    read = cache(read_network)

    @cache
    def crs_of(network: Network) -> str | None:
        return _usable_crs(site.settings.crs, network)

    @cache
    def segments_of(network: Network) -> Segments | None:
        valves_file = site.path(site.settings.valves) if site.settings.valves else None
        try:
            return open_segments(network, valves_file, site.settings.crs)[0]
        except (InputError, SettingsError) as error:
            log.warning("The valves to shut for a leak are left out. %s", error)
            return None

    searches = {}
    for alert_id in alert_ids:
        if (estimate := estimate_on(lake, alert_id, day)) is None:
            continue
        try:
            network = network_of(site, estimate, read)
        except (ModelError, SettingsError) as error:
            log.warning("The search area of %s cannot be shown. %s", alert_id, error)
            continue
        segments = segments_of(network)
        isolation = _isolation(lake, estimate, segments) if segments and estimate.located else None
        loggers = _loggers(site, lake, estimate, network)
        search = LeakSearch(estimate, network, loggers, crs_of(network), isolation)
        if with_step_tests and segments:
            of_leak = (estimate.district, estimate.day, search.probability, estimate.excess_m3_per_h or 0.0)
            search = replace(search, step_test=district_step_test(site, lake, segments, *of_leak))
        searches[alert_id] = search
    return searches


def _usable_crs(crs: str | None, network: Network) -> str | None:
    if crs is None or np.isnan(network.xy).all():
        return None
    try:
        to_wgs84(network.xy, crs)
    except InputError as error:
        log.warning("Leaks get no coordinates and no files for a phone. %s", error)
        return None
    return crs


def _isolation(lake: Lake, estimate: Estimate, segments: Segments) -> Isolation:
    # A segment can cut off the districts that this one feeds.
    groups = groups_on(lake, estimate.day).values()
    on_model = next((one["districts"] for one in groups if estimate.district in one["districts"]), [estimate.district])
    meters = meters_in_service(lake, estimate.day, on_model)
    unplaced = 0 if meters is None else int(meters["node"].isna().sum())
    return Isolation(shutoff(segments, estimate.best_pipe, meters), bool(segments.assumed), unplaced)


def _loggers(site: Site, lake: Lake, estimate: Estimate, network: Network) -> dict[str, int]:
    sensors = site.on(estimate.day).settings.sensor
    tags = [
        tag
        for group in groups_on(lake, estimate.day).values()
        for by_district in (group["loggers"], group["outlets"])
        for tag in by_district.get(estimate.district, ())
    ]
    nodes = {tag: sensors[tag].node for tag in tags if tag in sensors}
    return {tag: network.node_index[node] for tag, node in nodes.items() if node in network.node_index}
