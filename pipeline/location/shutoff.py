"""Which valves to shut and which customers to warn for work on a link, by their ids. Nothing here solves or prints."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pipeline.daily.customers import SERVES_FROM, SERVES_UNTIL
from pipeline.lake import Lake
from pipeline.site.valve_places import placed_valves
from twin.hydraulics.network import Network
from twin.network.segments import Segments, Supply


class ValveToShut(NamedTuple):
    valve: str | None  # None where one is only assumed
    kind: str  # `valve` for a listed or assumed one, else the kind of link that it is
    link: str
    node: str  # at whose end of the link it is
    side: str  # `supply`, `cut_off` or `closed`


@dataclass(frozen=True)
class Shutoff:
    links: list[str]  # of the segment
    valves: list[ValveToShut]
    sources: list[str]  # inside the segment, so that no known valve shuts them off
    nodes: dict[str, str]  # those that lose their water, and why: `segment` or `cut_off`
    meters: dict[str, str] | None  # the node of each meter on them; None with no register


def open_segments(
    network: Network,
    valves_file: Path | None = None,
    crs: str | None = None,
    supply: Supply | None = None,
) -> tuple[Segments, list[str]]:
    """A model's segments, and warnings."""
    valves, warnings = placed_valves(valves_file, network, crs) if valves_file else ([], [])
    segments = Segments(network, valves, supply)
    if segments.assumed:
        has = (
            f"only {segments.line_valves:,} valves that could isolate"
            if segments.line_valves
            else "no isolation valves"
        )
        warnings.append(
            f"{network.name} has {has}, so one is assumed at each end of each pipe. Real shut-offs are larger. List "
            "the real valves in a file, for --valves or the setting `valves`."
        )
    return segments, warnings


def meters_in_service(lake: Lake, day: date, districts: Collection[str]) -> pd.DataFrame | None:
    """`meter_id`, `district` and `node`, which is null for a meter that is on none. None with no register."""
    if not lake.digests("register"):
        return None
    sql = f"""SELECT meter_id, district, node FROM {lake.table("meter_places")}
        WHERE DATE '{day}' BETWEEN {SERVES_FROM} AND {SERVES_UNTIL}
        AND (district IS NULL OR list_contains(?::VARCHAR[], district)) ORDER BY meter_id"""
    return lake.frame(sql, [list(districts)])


def shutoff(segments: Segments, link_id: str, meters: pd.DataFrame | None = None) -> Shutoff:
    """Raises SettingsError for an unknown link. Takes milliseconds, so keep `segments` for the next question."""
    network = segments.network
    found = segments.isolation(network.link(link_id))
    valves = []
    for name, link, node, side in found.shut:
        own_id = network.link_ids[link]
        is_the_link = name == own_id and not network.is_pipe[link]
        kind = str(network.link_kinds[link]) if is_the_link else "valve"
        valves.append(ValveToShut(name, kind, own_id, network.node_ids[node], side))
    nodes = {
        network.node_ids[node]: reason
        for reason, own in (("segment", found.nodes), ("cut_off", found.cut_off))
        for node in own[network.is_junction[own]]
    }
    on_them = None if meters is None else meters[meters["node"].isin(list(nodes))]
    return Shutoff(
        links=[network.link_ids[link] for link in found.links],
        valves=sorted(valves, key=lambda valve: ("supply", "cut_off", "closed").index(valve.side)),
        sources=[network.node_ids[node] for node in found.nodes if segments.supply.sources[node]],
        nodes=nodes,
        meters=None if on_them is None else dict(zip(on_them["meter_id"], on_them["node"], strict=True)),
    )
