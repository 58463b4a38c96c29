"""Changes to a network's structure. Each returns the scenario on the edited network."""

from collections.abc import Container, Mapping
from itertools import count

import numpy as np

from schemas.errors import SettingsError
from twin.hydraulics.network import Network
from twin.hydraulics.scenario import OPEN, Scenario
from twin.hydraulics.toolkit import EN, Project

STUB_M = 0.1  # of pipe after a new valve, as EPANET lets no PRV touch a tank or another valve


def pipe_index(network: Network, name: str) -> int:
    link = network.link(name)
    if not network.is_pipe[link]:
        raise SettingsError(f"{network.name}: '{name}' is a {network.link_kinds[link]}. Name a pipe.")
    return link


def with_new_valve(scenario: Scenario, pipe: str, forward: bool) -> tuple[Scenario, str]:
    """An open PRV where the water leaves the pipe, and its id. `forward` is the pipe's own direction."""
    network = scenario.network
    link = pipe_index(network, pipe)
    outlet = (network.end_node if forward else network.start_node)[link]
    before, after = (_unused(stem, network.node_index) for stem in ("prv_in", "prv_out"))
    valve, stub = (_unused(stem, network.link_index) for stem in ("prv", "prv_stub"))

    def edit(project: Project) -> None:
        inlet = _add_junction(project, before, network.elevation_m[outlet], *network.xy[outlet])
        _add_junction(project, after, network.elevation_m[outlet], *network.xy[outlet])
        start, end = project.call("getlinknodes", link + 1)
        _add_pipe(project, network, link, stub, after, project.call("getnodeid", end if forward else start), STUB_M)
        project.call("setlinknodes", link + 1, *((start, inlet) if forward else (inlet, end)))
        added = project.call("addlink", valve, EN.EN_PRV, before, after)
        project.call("setlinkvalue", added, EN.EN_DIAMETER, network.diameter_mm[link])

    return scenario.on(network.edited(edit)).with_setting(valve, OPEN), valve


def with_split_pipe(scenario: Scenario, pipe: str, distance_m: float) -> tuple[Scenario, str]:
    """A junction at a distance from the pipe's first node, and its id. The ground is taken to slope evenly."""
    network = scenario.network
    link = pipe_index(network, pipe)
    length_m, ends = network.length_m[link], np.array([network.start_node[link], network.end_node[link]])
    if not 0 < distance_m < length_m:
        raise SettingsError(f"'{pipe}' is {length_m:g} m long. Give a distance between 0 and that, not {distance_m:g}.")
    shares = np.array([1 - distance_m / length_m, distance_m / length_m])
    # A reservoir's elevation is its water level, which says nothing of the ground.
    ground = shares * (network.node_kinds[ends] != "reservoir")
    elevation_m = np.average(network.elevation_m[ends], weights=ground if ground.any() else shares)
    node, rest = _unused("split", network.node_index), _unused("split", network.link_index)

    def edit(project: Project) -> None:
        middle = _add_junction(project, node, elevation_m, *(shares @ network.xy[ends]))
        start, end = project.call("getlinknodes", link + 1)
        _add_pipe(project, network, link, rest, node, project.call("getnodeid", end), length_m - distance_m)
        project.call("setlinknodes", link + 1, start, middle)
        project.call("setlinkvalue", link + 1, EN.EN_LENGTH, distance_m)

    split = scenario.on(network.edited(edit))
    if split.roughness_factor is not None:
        split.roughness_factor[split.network.link(rest)] = split.roughness_factor[split.network.link(pipe)]
    return split, node


def with_diameters(scenario: Scenario, diameters_mm: Mapping[str, float]) -> Scenario:
    links = {pipe_index(scenario.network, pipe) + 1: diameter_mm for pipe, diameter_mm in diameters_mm.items()}

    def edit(project: Project) -> None:
        for link, diameter_mm in links.items():
            project.call("setlinkvalue", link, EN.EN_DIAMETER, diameter_mm)

    return scenario.on(scenario.network.edited(edit))


def _add_junction(project: Project, name: str, elevation_m: float, x: float, y: float) -> int:
    node: int = project.call("addnode", name, EN.EN_JUNCTION)
    project.call("setnodevalue", node, EN.EN_ELEVATION, elevation_m)
    if np.isfinite(x):
        project.call("setcoord", node, x, y)
    return node


def _add_pipe(project: Project, network: Network, like: int, name: str, start: str, end: str, length_m: float) -> None:
    link = project.call("addlink", name, EN.EN_PIPE, start, end)
    project.call("setpipedata", link, length_m, network.diameter_mm[like], network.roughness[like], 0.0)


def _unused(stem: str, taken: Container[str]) -> str:
    return next(name for n in count(1) if (name := f"new_{stem}_{n}") not in taken)
