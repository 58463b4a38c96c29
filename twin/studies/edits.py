"""Changes to a network's structure, each of which gives an edited copy."""

from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import count

import numpy as np

from schemas.errors import SettingsError
from twin.arrays import Floats
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import edited_network
from twin.hydraulics.scenario import OPEN, Scenario
from twin.hydraulics.toolkit import EN, Project

STUB_M = 0.1  # of pipe after a new valve, as EPANET lets no PRV touch a tank or another valve
BOUNDLESS_TANK_M = 100_000.0  # a diameter at which no day's flow moves the level by a millimetre

PipePlace = tuple[str, float]  # a pipe, and metres from its first node


def pipe_index(network: Network, name: str) -> int:
    link = network.link(name)
    if not network.is_pipe[link]:
        raise SettingsError(f"{network.name}: '{name}' is a {network.link_kinds[link]}. Name a pipe.")
    return link


def check_place(network: Network, pipe: str, distance_m: float) -> None:
    if not 0 < distance_m < (length_m := network.length_m[pipe_index(network, pipe)]):
        raise SettingsError(f"'{pipe}' is {length_m:g} m long. Give a distance between 0 and that, not {distance_m:g}.")


def with_new_valve(scenario: Scenario, pipe: str, forward: bool) -> tuple[Scenario, str]:
    """An open PRV where the water leaves the pipe, and its id. `forward` is the pipe's own direction."""
    network = scenario.network
    link = pipe_index(network, pipe)
    outlet = (network.end_node if forward else network.start_node)[link]
    before, after = (next(_unused(stem, network.node_index)) for stem in ("prv_in", "prv_out"))
    valve, stub = (next(_unused(stem, network.link_index)) for stem in ("prv", "prv_stub"))

    def edit(project: Project) -> None:
        inlet = _add_junction(project, before, network.elevation_m[outlet], *network.xy[outlet])
        _add_junction(project, after, network.elevation_m[outlet], *network.xy[outlet])
        start, end = project.call("getlinknodes", link + 1)
        _add_pipe(project, network, link, stub, after, project.call("getnodeid", end if forward else start), STUB_M)
        project.call("setlinknodes", link + 1, *((start, inlet) if forward else (inlet, end)))
        added = project.call("addlink", valve, EN.EN_PRV, before, after)
        project.call("setlinkvalue", added, EN.EN_DIAMETER, network.diameter_mm[link])

    return scenario.on(edited_network(network, edit)).with_setting(valve, OPEN), valve


def with_split_pipes(scenario: Scenario, places: Iterable[PipePlace]) -> tuple[Scenario, dict[PipePlace, str]]:
    """A junction at each place, and their ids. A pipe's id, minor loss and status stay with its first part."""
    network = scenario.network
    distances_m: dict[str, list[float]] = {}
    for pipe, distance_m in sorted(set(places)):
        check_place(network, pipe, distance_m)
        distances_m.setdefault(pipe, []).append(distance_m)
    if not distances_m:
        return scenario, {}
    node_names, link_names = _unused("split", network.node_index), _unused("split", network.link_index)
    nodes = {(pipe, cut_m): next(node_names) for pipe, cuts_m in distances_m.items() for cut_m in cuts_m}
    parts = {place: next(link_names) for place in nodes}  # each runs on from its place

    def edit(project: Project) -> None:
        for pipe, cuts_m in distances_m.items():
            link = network.link(pipe)
            length_m = network.length_m[link]
            for cut_m in reversed(cuts_m):  # each cut shortens what is left of the pipe
                node, share = nodes[pipe, cut_m], cut_m / network.length_m[link]
                joint = _add_junction(project, node, _ground_m(network, link, share), *_xy_along(network, link, share))
                start, end = project.call("getlinknodes", link + 1)
                _add_pipe(
                    project, network, link, parts[pipe, cut_m], node, project.call("getnodeid", end), length_m - cut_m
                )
                project.call("setlinknodes", link + 1, start, joint)
                length_m = cut_m
            project.call("setlinkvalue", link + 1, EN.EN_LENGTH, length_m)

    split = scenario.on(edited_network(network, edit))
    if split.roughness_factor is not None:
        for (pipe, _), part in parts.items():
            split.roughness_factor[split.network.link(part)] = split.roughness_factor[split.network.link(pipe)]
    return split, nodes


def with_diameters(scenario: Scenario, diameters_mm: Mapping[str, float]) -> Scenario:
    links = {pipe_index(scenario.network, pipe) + 1: diameter_mm for pipe, diameter_mm in diameters_mm.items()}

    def edit(project: Project) -> None:
        for link, diameter_mm in links.items():
            project.call("setlinkvalue", link, EN.EN_DIAMETER, diameter_mm)

    return scenario.on(edited_network(scenario.network, edit))


def with_tanks_held(network: Network) -> Network:
    """Each tank keeps its initial level, as in a snapshot. It stays a tank, so that controls on its level still act."""

    def edit(project: Project) -> None:
        for name in network.tanks:
            project.call("setnodevalue", network.node(name) + 1, EN.EN_TANKDIAM, BOUNDLESS_TANK_M)

    return edited_network(network, edit)


def _add_junction(project: Project, name: str, elevation_m: float, x: float, y: float) -> int:
    node: int = project.call("addnode", name, EN.EN_JUNCTION)
    project.call("setnodevalue", node, EN.EN_ELEVATION, elevation_m)
    if np.isfinite(x):
        project.call("setcoord", node, x, y)
    return node


def _add_pipe(project: Project, network: Network, like: int, name: str, start: str, end: str, length_m: float) -> None:
    link = project.call("addlink", name, EN.EN_PIPE, start, end)
    project.call("setpipedata", link, length_m, network.diameter_mm[like], network.roughness[like], 0.0)


def _ground_m(network: Network, link: int, share: float) -> float:
    """The ground is taken to slope evenly. A reservoir's elevation is its water level, which says nothing of it."""
    ends, weights = [network.start_node[link], network.end_node[link]], np.array([1 - share, share])
    on_ground = weights * (network.node_kinds[ends] != "reservoir")
    return float(np.average(network.elevation_m[ends], weights=on_ground if on_ground.any() else weights))


def _xy_along(network: Network, link: int, share: float) -> Floats:
    start, end = network.xy[[network.start_node[link], network.end_node[link]]]
    line = np.vstack([start, *network.vertices.get(link, ()), end])
    along = np.concatenate([[0.0], np.hypot(*np.diff(line, axis=0).T).cumsum()])
    return np.array([np.interp(share * along[-1], along, axis) for axis in line.T])


def _unused(stem: str, taken: Container[str]) -> Iterator[str]:
    return (name for n in count(1) if (name := f"new_{stem}_{n}") not in taken)
