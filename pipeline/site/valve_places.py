"""Puts each row of the table of isolation valves at one end of a link of the model."""

from collections import defaultdict
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely

from pipeline.coordinates import convert, x_scale
from pipeline.readers.valves import read_valves
from schemas.crs import WGS84
from schemas.errors import InputError
from twin.arrays import Floats
from twin.hydraulics.network import Network
from twin.network.segments import Valve

REACH_M = 10.0  # Judgement: a valve further than this from every pipe is on a main that the model does not have.


class _NotPlacedError(Exception):
    """Why a valve is left out. That only makes its segment larger, so it is safe, and is a warning."""


def placed_valves(path: Path, network: Network, crs: str | None) -> tuple[list[Valve], list[str]]:
    """The valves that are on the model, and warnings about the others. Raises InputError if none is."""
    rows = read_valves(path)
    xy, lon_lat = rows[["x", "y"]].to_numpy(float, copy=True), rows[["longitude", "latitude"]].to_numpy(float)
    in_degrees = np.isnan(xy).any(axis=1) & (rows["pipe"].isna() | rows["node"].isna()).to_numpy()
    if (in_degrees := in_degrees & np.isfinite(lon_lat).all(axis=1)).any():
        if crs is None:
            raise InputError(
                f"{path} places valves by longitude and latitude. Name the model's coordinate system, with the "
                "setting `crs` or with --crs."
            )
        xy[in_degrees] = convert(lon_lat[in_degrees], WGS84, crs)
    scale = np.array([x_scale(network.xy, crs), 1.0])
    placer, valves, left_out = _Placer(network, scale), [], defaultdict(list)
    texts = rows[["valve", "pipe", "node", "place"]].fillna("").itertuples(index=False)
    for (name, pipe, node, place), point in zip(texts, xy * scale, strict=True):
        try:
            valves.append(Valve(name, *placer.link_and_node(pipe, node, point, place)))
        except _NotPlacedError as reason:
            left_out[str(reason)].append(f"{place}: the valve '{name}'")
    warnings = [
        f"{found[0]} is left out{f', with {len(found) - 1:,} more like it' * (len(found) > 1)}. {reason}"
        for reason, found in left_out.items()
    ]
    if not valves:
        raise InputError(f"No valve is on {network.name}. {' '.join(warnings)}")
    return valves, warnings


class _Placer:
    def __init__(self, network: Network, scale: Floats) -> None:
        """`scale` multiplies the model's x and y, so that both are in one unit of length. Points come so scaled."""
        self.network, self._scale = network, scale
        self.ends: list[list[int]] = np.stack([network.start_node, network.end_node], axis=1).tolist()
        self.links_at = defaultdict(list)
        for link, ends in enumerate(self.ends):
            for node in ends:
                self.links_at[node].append(link)

    def link_and_node(self, pipe: str, node_id: str, xy: Floats, place: str) -> tuple[int, int]:
        network = self.network
        if (pipe and pipe not in network.link_index) or (node_id and node_id not in network.node_index):
            raise _NotPlacedError(f"Its pipe or node is not in {network.name}.")
        if pipe and node_id:
            link, node = network.link_index[pipe], network.node_index[node_id]
            if node not in self.ends[link]:
                start, end = (network.node_ids[each] for each in self.ends[link])
                raise InputError(
                    f"{place}: '{pipe}' runs from '{start}' to '{end}', not to '{node_id}'. Name one of those."
                )
            return link, node
        if node_id:
            node = network.node_index[node_id]
            links = self.links_at[node]
            if len(links) > 2 and np.isfinite(xy).all():
                links = [link for link in self._nearest(xy) if link in links] or links
            return self._only(links), node
        link = network.link_index[pipe] if pipe else self._only(self._nearest(xy))
        if self._lines[link] is None or not np.isfinite(xy).all():
            raise _NotPlacedError("Its pipe is not drawn, or its coordinates cannot be used. Give its node.")
        along = shapely.line_locate_point(self._lines[link], shapely.Point(xy), normalized=True)
        return link, self.ends[link][int(along > 0.5)]

    def _only(self, links: list[int]) -> int:
        """A valve between two pipes in line is on either."""
        if len(links) == 1 or (
            len(links) == 2 and any(self.links_at[node] == sorted(links) for node in self.ends[links[0]])
        ):
            return min(links)
        raise _NotPlacedError("It could be on any of several pipes. Give its pipe and node.")

    def _nearest(self, xy: Floats) -> list[int]:
        tree, reach = self._pipes
        found = tree.query_nearest(shapely.Point(xy), max_distance=reach).tolist() if np.isfinite(xy).all() else []
        if not found:
            raise _NotPlacedError(
                f"No pipe is drawn within {REACH_M:g} m of it. Check its coordinates, or give its pipe and node."
            )
        return found

    @cached_property
    def _lines(self) -> list[shapely.LineString | None]:
        drawn = (self.network.link_line(link) for link in range(len(self.ends)))
        return [shapely.LineString(line * self._scale) if np.isfinite(line).all() else None for line in drawn]

    @cached_property
    def _pipes(self) -> tuple[shapely.STRtree, float]:
        """Their tree, and REACH_M in the units of the drawing, which the pipes' lengths tell."""
        lines = [line if is_pipe else None for line, is_pipe in zip(self._lines, self.network.is_pipe, strict=True)]
        drawn_length = shapely.length(lines)
        is_drawn = drawn_length > 0
        units_per_m = np.median(drawn_length[is_drawn] / self.network.length_m[is_drawn]) if is_drawn.any() else 1.0
        return shapely.STRtree(lines), REACH_M * float(units_per_m)
