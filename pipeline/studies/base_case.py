"""The base case that a study changes: a site's loaded or forecast day, or the first day of a model on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path

import numpy as np

from pipeline.daily.calibrations import term_on
from pipeline.daily.loaded import current_layout, open_day
from pipeline.daily.twin_day import TwinDay
from pipeline.days import clock_hours, hour_starts_s
from pipeline.forecast.twin_days import ForecastTwin, first_forecast_day
from pipeline.lake import Lake, read_lake
from pipeline.site.asking import check_district
from pipeline.site.built_model import stated_crs, valves_beside
from pipeline.site.folder import Site, open_site
from pipeline.site.layout import Group, Layout
from pipeline.studies.clock import Clock
from pipeline.studies.findings import Findings
from schemas.errors import SettingsError, suggestion
from schemas.units import DAY_S, HOUR_S
from twin.arrays import Flags, Floats
from twin.hydraulics.demand import FIXED, DemandCurve
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import Scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.hydraulics.topology import to_ends
from twin.network.districts import listed
from twin.studies.bare_model import study_day
from twin.studies.day import emptied_tanks, peak_hour, solved
from twin.studies.service import reference_pressure_m, unsupplied


@dataclass(frozen=True, eq=False)
class BaseCase:
    """A day's scenario, with what is known of its customers and districts. Arrays are by node of its network."""

    scenario: Scenario
    clock: Clock
    source: Path
    customers: Floats  # NaN where nothing counts them
    districts: Mapping[str, Flags] = field(default_factory=dict)
    site: Site | None = None  # as it stood on the day; None for a model on its own, as is `loaded`
    loaded: TwinDay | None = None
    notes: list[str] = field(default_factory=list)  # for the user; `solve` adds to them
    forecast_day: date | None = None  # if the day is a forecast. `loaded` is then its like day

    @property
    def network(self) -> Network:
        return self.scenario.network

    @property
    def day(self) -> date | None:
        return self.forecast_day or (None if self.loaded is None else self.loaded.day)

    @property
    def day_name(self) -> str:
        """What a study calls the unchanged day."""
        return "forecast day" if self.forecast_day else "real day"

    @property
    def when(self) -> str:
        """For a page's subtitle and file name."""
        return f"forecast for {self.day}" if self.forecast_day else str(self.day)

    @property
    def crs(self) -> str | None:
        return self.site.settings.crs if self.site else stated_crs(self.network)

    @property
    def valves_file(self) -> Path | None:
        if self.site is None:
            return valves_beside(self.source)
        return self.site.path(self.site.settings.valves) if self.site.settings.valves else None

    def findings(self, title: str, name: str) -> Findings:
        """Empty findings for a study of this case. `name` goes into the file name of their page."""
        if self.site is None:
            page = self.source.with_name(f"{self.source.stem}-{_slug(name)}.html")
            findings = Findings(title, self.source.name, page, self.notes)
        else:
            findings = site_findings(self.site, title, name, self.when, self.notes)
        findings.network, findings.crs = self.network, self.crs
        return findings

    def solve(self, solver: Solver, until_s: int | None = None) -> Solution:
        """The unchanged day, which must solve throughout or up to `until_s`. Its faults go into later `findings`."""
        day = solved(solver.solve(self.scenario), until_s=until_s)
        faults = [note for note in day.notes if not any(note in told for told in self.notes)]
        if emptied := emptied_tanks(day):
            times = (f"'{name}' at {self.clock.label(time_s)}" for name, time_s in emptied.items())
            faults.append(f"Tanks run empty: {', '.join(times)}.")
        if (dry := unsupplied(day)).any():
            nodes = listed(self.network.node_ids[node] for node in np.flatnonzero(dry.any(axis=0)))
            steps = dry.any(axis=1)
            faults.append(
                f"There is no water, or no pressure, at {nodes} for {day.duration_s @ steps / HOUR_S:.1f} hours, first "
                f"at {self.clock.label(int(day.time_s[steps][0]))}. No change can be blamed for that."
            )
        self.notes.extend(f"On the unchanged day: {fault}" for fault in faults)
        return day

    def service_m(self, given_m: float | None) -> Floats:
        """The pressure that each node should have: as given, else its reference pressure."""
        return reference_pressure_m(self.scenario) if given_m is None else np.full(len(self.customers), given_m)

    def hour(self, clock_hour: int | None) -> int:
        """The hour of the run at that hour of the clock; by default the hour of most demand."""
        return peak_hour(self.scenario) if clock_hour is None else self.clock.hour(clock_hour)

    def inside(self, district: str | None) -> Flags:
        """Flags the district's nodes, or all nodes for None."""
        if district is None:
            return np.ones(len(self.customers), dtype=bool)
        if district not in self.districts:
            raise SettingsError(
                f"{self.network.name} has no district '{district}'. {suggestion(district, self.districts)}"
            )
        return self.districts[district]

    def pressure_weights(self) -> Floats:
        """Each node's weight in the average zone pressure: its customers, or else its length of mains."""
        if np.nan_to_num(self.customers).any():
            return np.nan_to_num(self.customers)
        return to_ends(self.network, self.network.length_m, self.network.is_junction)

    def on(self, scenario: Scenario) -> "BaseCase":
        """The same case on an edited network, whose new nodes have no customers and are in no district."""
        old = np.array([self.network.node_index.get(name, -1) for name in scenario.network.node_ids])
        nobody = np.nan if np.isnan(self.customers).all() else 0.0
        return replace(
            self,
            scenario=scenario,
            customers=np.where(old >= 0, self.customers[old], nobody),
            districts={name: (old >= 0) & inside[old] for name, inside in self.districts.items()},
        )


def site_findings(site: Site, title: str, name: str, when: str, notes: Sequence[str] = ()) -> Findings:
    path = site.reports / "studies" / f"{_slug(name)}-{when.replace(' ', '-')}.html"
    findings = Findings(title, f"{site.settings.name}, {when}", path, notes)
    findings.crs, findings.inputs = site.settings.crs, [site.path(file) for file in site.named_files().values()]
    return findings


def _slug(name: str) -> str:
    """Ids may hold any character, and a file's name may not."""
    return "".join(char if char.isalnum() else "-" for char in name)[:60]


def open_base_case(
    source: Path,
    day: date | None,
    district: str | None = None,
    *,
    links: Sequence[str] = (),
    short_below_m: float | None = None,
) -> BaseCase:
    """Opens a site's day or an .inp file. Of several networks, takes the district's or the one with all the `links`.

    With `short_below_m`, a bare model of fixed demands delivers less below that pressure, on Wagner's curve.
    """
    if source.suffix.lower() != ".inp":
        site = open_site(source)
        if day is None:
            raise SettingsError("A study of a site starts from a real day. Name one, as in --day 2025-03-30.")
        return site_base_case(site, day, district, links)
    if day is not None or district is not None:
        raise SettingsError(f"{source} is a model on its own, with no days or districts. Drop --day and --district.")
    network = read_network(source)
    curve = None if short_below_m is None or network.pressure_driven else DemandCurve("wagner", 0.0, short_below_m)
    clock = Clock((network.times.clock_start_s + np.arange(0, DAY_S, HOUR_S)) % DAY_S)
    scenario, notes = study_day(network, curve)
    return BaseCase(scenario, clock, source, np.full(len(network.node_ids), np.nan), notes=notes)


def full_service_m(given_m: float | None) -> float:
    """The pressure below which a bare model delivers less: the service pressure if given, or else the default."""
    return given_m or float(FIXED.reference_pressure_m)


def site_base_case(site: Site, day: date, district: str | None, links: Sequence[str] = ()) -> BaseCase:
    """A day after the data's end is a forecast."""
    if district is not None:
        check_district(site, district, day)
    with read_lake(site) as lake:
        group = choose_group(site, current_layout(site, lake, day), district, links)
        if day >= (first_forecast_day(lake) or date.max) and not _has_twin(lake, group, day):
            return _forecast_case(site, lake, group, day)
    ((_, loaded),) = open_day(site, day, [group.name])
    with read_lake(site) as lake:
        return replace(loaded_case(site, loaded), notes=twin_notes(lake, group, loaded))


def _has_twin(lake: Lake, group: Group, day: date) -> bool:
    """As a day may have, on estimated inflows, after the last that were measured."""
    solved = lake.rows(f"SELECT district FROM {lake.table('twin_days', day, day)} WHERE solved_hours > 0")
    return any(name in group.districts for (name,) in solved)


def _forecast_case(site: Site, lake: Lake, group: Group, day: date) -> BaseCase:
    twin = ForecastTwin(site, lake, group, day)
    ahead = twin.last_day()
    told = (
        f"{day:%A} {day} is a forecast, from the data before {twin.first}. Leakage, the spread of demand and what "
        f"sensors drive are as on {ahead.like.day:%A} {ahead.like.day}."
    )
    notes = [told, *twin.notes, *twin_notes(lake, group, ahead.like, is_like_day=True)]
    return replace(loaded_case(site, ahead.like, day), scenario=ahead.solution.scenario, notes=notes)


def twin_notes(lake: Lake, group: Group, loaded: TwinDay, is_like_day: bool = False) -> list[str]:
    lead = f"On the like day, {loaded.day}: " if is_like_day else ""
    notes = [lead + note for note in (*loaded.problems.values(), *loaded.notes)]
    if term_on(lake, group.name, loaded.day) is None:
        notes.append("The twin is not calibrated, so its head losses are the model's own. See `dmatwin calibrate`.")
    return notes


def loaded_case(site: Site, loaded: TwinDay, forecast_day: date | None = None) -> BaseCase:
    """With a `forecast_day`, it has that day's settings and clock, and still the scenario of the like day, `loaded`."""
    day = forecast_day or loaded.day
    site = site.on(day)
    scenario, size = loaded.scenario, len(loaded.plan.network.node_ids)
    customers, districts = np.zeros(size), {}
    demand_m3 = scenario.reference_m3_per_h.sum(axis=0)
    for name, members in loaded.plan.members.items():
        districts[name] = np.isin(np.arange(size), members)
        laws = loaded.loading.districts[name].laws
        # With no register on the nodes, the district's connections are spread like its demand.
        connections_per_m3 = (site.settings.district[name].connections or np.nan) / max(
            demand_m3[laws.nodes].sum(), 1e-9
        )
        customers[laws.nodes] = (
            laws.connections if laws.connections.any() else connections_per_m3 * demand_m3[laws.nodes]
        )
    if np.isnan(customers).any():
        customers[:] = np.nan
    timezone = site.settings.timezone
    clock = Clock(clock_hours(hour_starts_s(day, day, timezone), timezone) * HOUR_S)
    return BaseCase(scenario, clock, site.folder, customers, districts, site, loaded, forecast_day=forecast_day)


def choose_group(site: Site, layout: Layout, district: str | None, links: Sequence[str] = ()) -> Group:
    groups = [group for group in layout.groups if group.network]
    if district is not None:
        groups = [group for group in groups if district in group.districts]
    if not groups:
        whose = "no district has a network" if district is None else f"the district '{district}' has no network"
        raise SettingsError(f"{site.folder}: {whose}. Name a model with the key `network`.")
    if len(groups) > 1 and links:
        known = {name: plan.network.link_index.keys() for name, plan in layout.plans.items()}
        for link in links:
            if not any(link in ids for ids in known.values()):
                every = (name for ids in known.values() for name in ids)
                raise SettingsError(f"No model of {site.folder} has a link '{link}'. {suggestion(link, every)}")
        groups = [group for group in groups if group.name in known and known[group.name] >= set(links)] or groups
    if len(groups) > 1:
        names = listed(name for group in groups for name in group.districts)
        raise SettingsError(f"{site.folder} has several networks. Choose one with --district: {names}.")
    return groups[0]
