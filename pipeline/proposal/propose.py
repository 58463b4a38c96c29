"""The settings that a site lacks, as data. Nothing is written or printed here."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from pipeline.proposal.inbox import Inbox, Series, survey_inbox
from pipeline.proposal.likeness import ModelDay, has_us_units
from pipeline.proposal.places import Place, Placer, Signal, is_unnamed_inlet, new_signal
from pipeline.proposal.sensors import driven_by, flow_signs, is_unlike, placed_sensor, unplaced_sensor
from pipeline.proposal.tables import Proposed
from pipeline.proposal.tag_names import tag_words
from pipeline.site.folder import Site
from schemas.errors import listed
from schemas.settings.site import Settings
from twin.hydraulics.network import Network
from twin.hydraulics.topology import may_open
from twin.network.metered_areas import Area, Zoning

_MOST_NAMED = 12


@dataclass
class Zone:
    """A pressure zone with customers, by the model's ids."""

    name: str
    junctions: int
    inlets: list[str]
    outlets: list[str]
    tanks: list[str]


@dataclass
class Proposal:
    register: str | None = None
    sources: list[Proposed] = field(default_factory=list)
    sensors: list[Proposed] = field(default_factory=list)  # the tags that the settings lack
    districts: list[Proposed] = field(default_factory=list)  # all that the meters close, whatever the settings have
    parts: dict[str, list[str]] = field(default_factory=dict)  # the ids of the model's sources, PRVs, pumps and tanks
    zones: list[Zone] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)  # what only the engineer can settle
    series: dict[str, Series] = field(default_factory=dict, repr=False, compare=False)  # each tag's latest samples


def propose(site: Site, network: Network | None, most_bytes: int | None = None) -> Proposal:
    """The site's own sources and sensors are taken as they stand, and help to propose the rest.

    With `most_bytes`, only so much of the newest files of its sources is read.
    """
    settings = site.settings
    is_us = network is not None and has_us_units(network)
    inbox = survey_inbox(site, is_us=is_us, most_bytes=most_bytes)
    problems = (str(error) for error in inbox.problems if error.trial.keys().isdisjoint({"id_column", "meter_id"}))
    proposal = Proposal(inbox.register, inbox.sources, advice=list(dict.fromkeys(problems)), series=inbox.series)
    signals = [new_signal(tag, series) for tag, series in inbox.series.items() if tag not in settings.sensor]
    if network is None:
        proposal.sensors = [unplaced_sensor(signal, has_model=False) for signal in signals]
        _add_districts_by_name(proposal, settings)
        return proposal
    units: dict[str, list[str]] = defaultdict(list)
    for sensor in settings.sensor.values():
        units[sensor.measures].append(sensor.unit)
    _OnModel(proposal, settings, inbox, Placer(ModelDay(network), units, is_us=is_us)).fill(signals)
    return proposal


def _add_districts_by_name(proposal: Proposal, settings: Settings) -> None:
    """With no model, only a tag such as 'DMA3.inlet.flow' tells of a district, unless the site has just one."""
    new = {one.name: one for one in proposal.sensors if not one.obstacle and one.keys["measures"] == "flow"}
    given = [tag for tag, sensor in settings.sensor.items() if sensor.measures == "flow" and not sensor.exclude]
    tags = [*new] if settings.district else [*given, *new]
    inflows, guess = defaultdict(list), "by the tags alone. Add any other inflows, and the outflows"
    for tag in tags:
        if name := tag_words(tag).inlet_of:
            inflows[name].append(tag)
    if tags and not inflows and not settings.district:
        if own := tags if len(tags) == 1 else [tag for tag in tags if tag_words(tag).inlet_of is not None]:
            inflows[settings.name] = own
            guess = "no tag names a district, so the site is taken to be one. Add any other inflows, and the outflows"
        else:
            proposal.advice.append(
                "No tag says which district it feeds. Give each district, or the whole utility as one, its inflows "
                f"and outflows from among {listed(tags, _MOST_NAMED)}."
            )
    for tag in (tag for own in inflows.values() for tag in own if tag in new):
        new[tag].keys["guessed"] = True
    proposal.districts = [Proposed(name, {"inflows": own}, {"inflows": guess}) for name, own in inflows.items()]


class _OnModel:
    """Places the signals, then closes districts with them."""

    def __init__(self, proposal: Proposal, settings: Settings, inbox: Inbox, placer: Placer) -> None:
        self.proposal, self.placer, self.network = proposal, placer, placer.network
        self.zoning = Zoning(self.network)
        self.meters: dict[int, str] = {}  # the tag on each link
        self.directions: dict[int, int] = {}  # in which its positive readings run, once any scale has turned them
        self.levels: dict[int, str] = {}  # the tag at each tank
        self.driven: set[str | None] = set()
        self.new: dict[str, Proposed] = {}
        self._take_given(settings, inbox)

    def fill(self, signals: list[Signal]) -> None:
        proposal, network = self.proposal, self.network
        self._place([signal for signal in signals if not signal.obstacle])
        areas = self.zoning.districts(self.directions, self.levels)
        names = _distinct(self._district_name(area) for area in areas)
        proposal.districts = [self._district(name, area) for name, area in zip(names, areas, strict=True)]
        self._finish_sensors(signals, areas)
        proposal.sensors = [self.new.get(one.tag) or unplaced_sensor(one, has_model=True) for one in signals]
        proposal.parts = {
            "sources": self._nodes(np.flatnonzero(self.zoning.is_source)),
            "PRVs": self._links(np.flatnonzero(network.link_kinds == "prv")),
            "pumps": list(network.pumps),
            "tanks": list(network.tanks),
        }
        zones = self.zoning.zones
        proposal.zones = [
            Zone(
                name,
                int(network.is_junction[zone.nodes].sum()),
                self._links(zone.inlets),
                self._links(zone.outlets),
                self._nodes(self._tanks(zone)),
            )
            for name, zone in zip(_distinct(map(self._inlet_name, zones)), zones, strict=True)
        ]
        if self.meters:
            proposal.advice += self._advice(dict(zip(names, areas, strict=True)))

    def _take_given(self, settings: Settings, inbox: Inbox) -> None:
        network = self.network
        for tag, dated in settings.sensor.items():
            sensor = dated.on(max(dated.change_days)) if dated.change else dated
            self.driven.add(sensor.drives)
            if (
                sensor.measures == "flow"
                and (link := network.link_index.get(sensor.link or sensor.drives or "")) is not None
            ):
                sign = way = 1
                if tag in inbox.series:
                    sign, way = flow_signs(Signal(tag, inbox.series[tag]), link, self.placer)
                if not sensor.exclude and self.meters.setdefault(link, tag) == tag:
                    self.directions[link] = way * sign * (1 if sensor.scale > 0 else -1)
            elif sensor.measures == "level" and (tank := sensor.node or sensor.drives or "") in network.tanks:
                self.levels.setdefault(network.node(tank), tag)

    def _place(self, signals: list[Signal]) -> None:
        self.placer.place_by_name(signals)
        # Of two tags on one link, the surer bounds the district.
        for signal in sorted(signals, key=lambda one: (bool(one.place and one.place.doubt), one.reading != "flow")):
            self._add(signal)
        unnamed = [one for one in signals if not one.place and is_unnamed_inlet(one, needs_word=bool(self.meters))]
        inlets = [link for zone in self.zoning.missing_meters(self.meters) for link in zone.inlets]
        self.placer.place_by_size(unnamed, inlets)
        for signal in unnamed:
            self._add(signal)

    def _add(self, signal: Signal) -> None:
        if (place := signal.place) is None:
            return
        self.new[signal.tag] = placed_sensor(signal, place, self.placer)
        if place.measures == "flow" and place.index not in self.meters:
            self.meters[place.index] = signal.tag
            self.directions[place.index] = flow_signs(signal, place.index, self.placer)[1]
        elif place.measures == "level" and self.network.node_kinds[place.index] == "tank":
            self.levels.setdefault(place.index, signal.tag)

    def _finish_sensors(self, signals: list[Signal], areas: list[Area]) -> None:
        """Signs and drives depend on which meters bound a district."""
        network = self.network
        bounding = {self.meters[link] for area in areas for link in (*area.inlets, *area.outlets)}
        exports = {link for area in areas for link in area.outlets if not network.is_junction[self._downstream(link)]}
        for signal, place in ((one, one.place) for one in signals if one.place):
            sensor = self.new[signal.tag]
            driven = driven_by(network, place)
            if place.measures == "flow":
                self._orient(sensor, signal, place, is_bounding=signal.tag in bounding)
                if place.index in exports and network.node_kinds[self._downstream(place.index)] == "reservoir":
                    driven = network.link_ids[place.index]
                is_idle = not may_open(network)[place.index] and not signal.flows.any()
                driven = None if is_idle or self.meters[place.index] != signal.tag else driven
            elif is_unlike(signal, place, self.placer):
                driven = None  # a logger that may be elsewhere must not steer the twin
            # A node and a link may share an id, and a pressure or level then drives the node.
            is_shadowed = (
                place.measures == "pressure" and not network.is_junction[network.node_index.get(driven or "", 0)]
            )
            key = f"{driven} " if place.measures == "level" and driven in network.link_index else driven
            if driven and key not in self.driven and not is_shadowed:
                sensor.keys["drives"] = driven
                self.driven.add(key)
            if sensor.guesses and (place.measures != "pressure" or "drives" in sensor.keys):
                sensor.keys["guessed"] = True

    def _orient(self, sensor: Proposed, signal: Signal, place: Place, *, is_bounding: bool) -> None:
        """A district's meter must read positive the way that it is listed, and any other along its link."""
        sign, way = flow_signs(signal, place.index, self.placer)
        if (sign if is_bounding else sign * way) < 0:
            sensor.keys["scale"] = -sensor.keys.get("scale", 1)
        if sign != way:
            key = "scale" if sensor.keys.get("scale", 1) < 0 else "link"
            sensor.guesses.setdefault(key, "its sign is against the model's flow, whose direction is taken to be right")

    def _downstream(self, link: int) -> int:
        return int((self.network.end_node if self.directions[link] > 0 else self.network.start_node)[link])

    def _district(self, name: str, area: Area) -> Proposed:
        keys = {
            "inflows": [self.meters[link] for link in area.inlets],
            "outflows": [self.meters[link] for link in area.outlets],
            "tanks": [self.levels[tank] for tank in self._tanks(area) if tank in self.levels],
        }
        return Proposed(name, {key: tags for key, tags in keys.items() if tags})

    def _district_name(self, area: Area) -> str:
        """The name in its only inlet's tag, else that of its first inlet."""
        sensor = self.new.get(self.meters[area.inlets[0]])
        is_named_for_district = sensor and "link" in sensor.guesses and tag_words(sensor.name).inlet_of
        return is_named_for_district or self._inlet_name(area)

    def _inlet_name(self, area: Area) -> str:
        first = self._links(area.inlets[:1]) or self._nodes(area.nodes[:1])
        return "zone_" + re.sub(r"[^\w-]+", "_", first[0]).strip("_")

    def _advice(self, districts: Mapping[str, Area]) -> Iterator[str]:
        owners = {node: name for name, area in districts.items() for node in area.nodes.tolist()}
        for zone in self.zoning.missing_meters(self.meters):
            inlets, size = listed(self._links(zone.inlets), _MOST_NAMED), len(zone.nodes)
            if owner := owners.get(int(zone.nodes[0])):
                yield f"district.{owner} takes in a zone of {size:,} nodes. To part them, meter {inlets}."
            else:
                yield f"A zone of {size:,} nodes is in no district, as its supply is not all metered. Meter {inlets}."
        for name, area in districts.items():
            if blind := [tank for tank in self._tanks(area) if tank not in self.levels]:
                yield (
                    f"district.{name} has no level sensor for {listed(self._nodes(blind))}, so water that is stored "
                    "there counts as supplied, also at night."
                )

    def _tanks(self, area: Area) -> list[int]:
        return [int(node) for node in area.nodes[self.network.node_kinds[area.nodes] == "tank"]]

    def _links(self, links: Iterable[int]) -> list[str]:
        return [self.network.link_ids[link] for link in links]

    def _nodes(self, nodes: Iterable[int]) -> list[str]:
        return [self.network.node_ids[node] for node in nodes]


def _distinct(names: Iterable[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        found[f"{name}_{len(found) + 1}" if name in found else name] = None
    return list(found)
