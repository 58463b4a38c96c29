"""What a run has to tell: its remedies, and the warnings that EPANET gives of a solved step.

The warnings are read from the accepted state of each step, so the solves that led to it give none.
"""

from collections import defaultdict

import numpy as np

from schemas.errors import listed
from twin.arrays import Flags, Floats, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.solution import Solution
from twin.hydraulics.toolkit import EN, SHORT_OF_FLOW, SHORT_OF_PRESSURE, SHUT_BY_TANK

MOST_NAMED = 5  # links or causes in one note
STALLED_M3_PER_H = 0.01  # Judgement: no pump runs on so little, and at constant power its head P/(ρ·g·Q) runs away
NEGLIGIBLE_M = 0.005  # a pressure nearer to 0 than this rounds to 0.00
UNSOLVED = "No hydraulic solution was found"
_WATCHED_KINDS = ("pump", "prv", "psv", "fcv")
_WARNING_BY_STATE = {
    EN.EN_PUMP_XHEAD: "Pumps cannot deliver the head, and are closed",
    EN.EN_PUMP_XFLOW: "Pumps run beyond the highest flow of their curve",
    SHORT_OF_FLOW: "FCVs are open but cannot deliver their flow",
    SHORT_OF_PRESSURE: "Valves are open but cannot deliver their pressure",
}


class Events:
    """The times at which each thing happened, folded into one note."""

    def __init__(self) -> None:
        self._times_s: dict[str, list[int]] = defaultdict(list)
        self._causes: dict[str, list[int]] = defaultdict(list)

    def add(self, event: str, time_s: int) -> None:
        if time_s not in self._times_s[event][-1:]:
            self._times_s[event].append(time_s)

    def add_unsolved(self, cause: str, time_s: int) -> None:
        self.add(UNSOLVED, time_s)
        self._causes[cause].append(time_s)

    def notes(self) -> list[str]:
        notes = {event: f"{event} {when(times_s)}." for event, times_s in self._times_s.items()}
        causes = list(self._causes.items())
        for cause, times_s in causes[:MOST_NAMED]:
            times = when(times_s)
            notes[UNSOLVED] += f" {cause}." if len(causes) == 1 else f" {times.capitalize()}: {cause}."
        if causes[MOST_NAMED:]:
            notes[UNSOLVED] += f" There are {len(causes) - MOST_NAMED} more causes."
        return list(notes.values())


def watched_links(network: Network) -> Ints:
    """Those that EPANET can warn of."""
    return np.array([k for k in np.flatnonzero(~network.is_pipe) if network.link_kinds[k] in _WATCHED_KINDS], np.int64)


def link_warnings(solution: Solution, links: Ints, states: Floats) -> list[str]:
    """`states` are EPANET's, as steps by `links`."""
    network = solution.scenario.network
    has_water = np.isfinite(solution.head_m[:, network.start_node[links]])  # else the step is unsolved, or cut off
    found = {warning: (states == state) & has_water for state, warning in _WARNING_BY_STATE.items()}
    notes = []
    for warning, applies in found.items():
        columns = np.flatnonzero(applies.any(axis=0)).tolist()
        named = [f"'{network.link_ids[links[n]]}' {when(solution.time_s[applies[:, n]])}" for n in columns[:MOST_NAMED]]
        if named:
            more = [f"and {len(columns) - MOST_NAMED} more"] * (len(columns) > MOST_NAMED)
            notes.append(f"{warning}: {'; '.join(named + more)}.")
    for name, pump in network.pumps.items():
        if pump.power_kw:
            link = network.link_index[name]
            is_on = solution.status[:, link] > 0
            if network.is_junction[[network.start_node[link], network.end_node[link]]].all():
                # EPANET gives a stalled pump the state of one that a full or empty tank has shut.
                column = links.searchsorted(link)
                is_on |= (states[:, column] == SHUT_BY_TANK) & has_water[:, column]
            stalled = is_on & (np.abs(solution.flow_m3_per_h[:, link]) < STALLED_M3_PER_H)
            if stalled.any():
                notes.append(f"{stall(name)} {when(solution.time_s[stalled])}.")
    return notes


def stall(pump: str) -> str:
    return f"The constant-power pump '{pump}' stalled, with doubtful heads near it,"


def node_warnings(solution: Solution) -> list[str]:
    """As in EPANET, a node that is cut off or has a negative pressure counts only if it has a demand."""
    network, head_m = solution.scenario.network, solution.head_m
    least_m = np.where(network.is_junction, network.elevation_m - NEGLIGIBLE_M, -np.inf)
    if (head_m.min(axis=0) > least_m).all():  # as in most runs
        return []
    lacking = ~(head_m > least_m) & solution.solved[:, None]

    def where_and_when(applies: Flags) -> str:
        return f"{nodes_named(network, np.asarray(applies.any(axis=0)))} {when(solution.time_s[applies.any(axis=1)])}"

    notes = []
    headless = lacking & np.isnan(head_m)
    if (cut_off := headless & (solution.reference_m3_per_h > 0)).any():
        between = headless[:, network.start_node] != headless[:, network.end_node]
        closed = np.flatnonzero(between[cut_off.any(axis=1)].any(axis=0))
        cause = f" The closed links around them are {listed(network.link_ids[link] for link in closed)}."
        notes.append(f"No source reaches the demand at {where_and_when(cut_off)}.{cause * bool(closed.size)}")
    if (negative := lacking & (solution.demand_m3_per_h > 0)).any():
        pressure_m = np.where(negative, head_m - network.elevation_m, 0.0).min(axis=0)
        lowest = f"{pressure_m.min():.2f} m, at '{network.node_ids[pressure_m.argmin()]}'"
        notes.append(f"Demand is drawn at a negative pressure at {where_and_when(negative)}. The lowest is {lowest}.")
    if (drawing_in := lacking & (solution.leakage_m3_per_h < 0)).any():
        notes.append(
            f"Water flows in through the emitters at {where_and_when(drawing_in)}, as in EPANET. "
            "To stop that, write BACKFLOW ALLOWED NO in [OPTIONS]."
        )
    return notes


def nodes_named(network: Network, nodes: Flags) -> str:
    return listed(network.node_ids[node] for node in np.flatnonzero(nodes))


def clock(time_s: int) -> str:
    return f"{time_s // 3600}:{time_s % 3600 // 60:02d}"


def when(times_s: list[int] | Ints) -> str:
    if len(times_s) == 1:
        return f"at {clock(times_s[0])}"
    return f"in {len(times_s)} steps from {clock(times_s[0])} to {clock(times_s[-1])}"
