"""Seeded leaks whose pressures come from plain EPANET, in a network that differs from the model.

| the model has | the truth |
|---|---|
| a roughness for each pipe | is off by 15% in each pipe, and by 8% in all together |
| a demand at each node, or none | is off by 30% at each node, and by 15% in all together |
| patterns, or none | starts on any weekday, and varies by day, by step and from one neighbourhood to the next |
| no leak | has two older leaks, and the new one at any point of a pipe, which is split there |
| no loggers | has them at random junctions, with offsets, noise and drift, rounded to a centimetre |
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from epanet_plus import EpanetConstants as EN

from benchmarks.utility import DEMAND_FACTORS, LEAKAGE_PER_USE, write_utility
from schemas.units import DAY_S, HOUR_S
from tests.epanet_models import M3_PER_H, plain_epanet
from tests.support import SHARED_DATA
from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.topology import components

Call = Callable[..., Any]  # of EPANET's toolkit, which counts from 1


class Town(NamedTuple):
    model: Path
    leak_m3_per_h: tuple[float, float]  # the least and the most
    unmodelled_m3_per_h: float = 0.0  # the true demand of a model that has none


TOWNS = {
    "L-Town": Town(SHARED_DATA / "ltown/L-TOWN.inp", (3, 30)),  # three PRVs, a pump and a tank; a week of patterns
    "Modena": Town(SHARED_DATA / "networks/MOD.inp", (5, 50)),  # loops between four sources; a snapshot
    "Riverside": Town(SHARED_DATA / "riverside/network.inp", (2, 20), 60.0),  # two zones in cascade; no demands
    "C-Town": Town(SHARED_DATA / "networks/CTOWN.INP", (4, 40)),  # branched, with eleven pumps and seven tanks
}
EVENTS = ("logger drifts", "logger jumps", "valve shut", "pump switched", "PRV reset")
LOGGER_COUNTS = (5, 10, 20, 30)
STEP_S, NEIGHBOURHOODS, OLDER_LEAKS = 1800, 16, 2


@dataclass(frozen=True)
class Case:
    model: Path
    before: pd.DataFrame
    during: pd.DataFrame
    pipe: str | None  # None where there is no new leak
    m3_per_h: float


network_of = cache(read_network)


def seeded_case(town: Town, seed: int, event: str = "", has_leak: bool = True) -> Case:
    """A day before and a day during. The leak and any of `EVENTS` begin between the two."""
    network, rng = network_of(town.model), np.random.default_rng([seed, len(town.model.name)])
    pipe = draw_pipe(network, rng)
    m3_per_h = _log_uniform(rng, *town.leak_m3_per_h) * has_leak
    older = rng.choice(np.flatnonzero(network.is_junction), OLDER_LEAKS, replace=False)

    def prepare(call: Call) -> None:
        _set_times(call, 2 * DAY_S, STEP_S)
        _make_untrue(call, town, rng)
        split_pipe(call, network.link_ids[pipe], rng.uniform(0.05, 0.95))

    starts = {
        0: lambda call: [open_leak(call, network.node_ids[node], town.leak_m3_per_h[0]) for node in older],
        DAY_S: lambda call: [open_leak(call, "LEAK", m3_per_h), _operate(call, network, event, rng)],
    }
    pressure_m = _run(town.model, prepare, starts).loc[np.arange(0, 2 * DAY_S, STEP_S)]
    served = [node for node in np.array(network.node_ids)[network.is_junction] if pressure_m[node].median() > 10]
    read_m = _logged(pressure_m[rng.choice(served, LOGGER_COUNTS[seed % 4], replace=False)], event, rng)
    read_m.index = pd.Timestamp("2025-06-02") + pd.to_timedelta(read_m.index + network.times.clock_start_s, unit="s")
    half = len(read_m) // 2
    return Case(town.model, read_m[:half], read_m[half:], network.link_ids[pipe] if has_leak else None, m3_per_h)


def utility_cases(folder: Path, count: int, seed: int, size: int, m3_per_h: float = 10.8) -> list[Case]:
    """The loggers of benchmarks/utility.py on two days running, with a leak's effect added to the second.

    The effect comes from a network with that utility's true valves and zones' outflows, and with rougher pipes.
    """
    utility, rng = write_utility(folder, size, 7, seed), np.random.default_rng(seed)
    model, nodes = folder / "network.inp", utility.loggers | {"PS0": "S0", "PS1": "S1", "PV2": "B3"}
    network = network_of(model)
    read_m = pd.read_csv(folder / "inbox/scada.csv", index_col=0, parse_dates=True)[list(nodes)].rename(columns=nodes)
    days = [day for _, day in read_m.groupby(pd.DatetimeIndex(read_m.index).date)]
    roughness = network.roughness * rng.lognormal(-0.25, 0.2, len(network.link_ids))
    outflow_factors = DEMAND_FACTORS * (1 + LEAKAGE_PER_USE)

    def pressure_m(pipe: int, leak_m3_per_h: float) -> Floats:
        def prepare(call: Call) -> None:
            _set_roughness(call, network, roughness)
            for name, zone in utility.zone_of.items():
                node = network.node(name) + 1
                call("setbasedemand", node, 1, call("getbasedemand", node, 1) * outflow_factors[zone])
            for valve, loss in (utility.valve_losses | dict.fromkeys(utility.opened, 0.0001)).items():
                call("setlinkvalue", network.link(valve) + 1, EN.EN_INITSETTING, loss)
            for valve in utility.shut:
                call("setlinkvalue", network.link(valve) + 1, EN.EN_INITSTATUS, 0)
            split_pipe(call, network.link_ids[pipe], 0.5)

        run = _run(model, prepare, {0: lambda call: open_leak(call, "LEAK", leak_m3_per_h)})
        return np.asarray(run.loc[np.arange(0, DAY_S, 900), read_m.columns])

    cases, usual_m = [], pressure_m(draw_pipe(network, rng), 0.0)
    is_working = ((read_m.std() > 1e-6) & (read_m.median() > 1)).to_numpy()  # not stuck, nor off its hydrant
    for number in range(count):
        pipe, day = draw_pipe(network, rng), number % (len(days) - 1)
        effect_m = (pressure_m(pipe, m3_per_h) - usual_m) * is_working
        cases.append(Case(model, days[day], days[day + 1] + effect_m, network.link_ids[pipe], m3_per_h))
    return cases


def ltown_cases() -> list[Case]:
    """The leaks of over 15 m3/h in ltown-loggers: the day before each began, and the day after it reached its size."""
    site = SHARED_DATA / "ltown-loggers"
    read_m = pd.read_csv(site / "inbox/scada.csv.gz", index_col=0, parse_dates=True).filter(regex=r"^n\d")
    leaks = pd.read_csv(site / "truth/leaks.csv", parse_dates=["start", "peak"]).query("peak_m3_per_h > 15")
    day = pd.Timedelta(days=1)
    return [
        Case(site / "L-TOWN.inp", read_m.loc[[*_day(start - day)]], read_m.loc[[*_day(peak + day)]], pipe, size)
        for pipe, start, peak, size in leaks[["pipe", "start", "peak", "peak_m3_per_h"]].itertuples(index=False)
    ]


def _day(time: pd.Timestamp) -> pd.DatetimeIndex:
    return pd.date_range(time.normalize(), periods=96, freq="15min")


def draw_pipe(network: Network, rng: np.random.Generator) -> int:
    """By length, among the open pipes between two junctions."""
    is_main = network.is_junction[network.start_node] & network.is_junction[network.end_node]
    weights = network.length_m * (is_main & (network.link_kinds == "pipe") & ~network.closed)
    return int(rng.choice(len(weights), p=weights / weights.sum()))


def split_pipe(call: Call, pipe: str, share: float) -> None:
    """Puts the junction LEAK at this share of the pipe's length."""
    leak, link = call("addnode", "LEAK", EN.EN_JUNCTION), call("getlinkindex", pipe)
    start, end = call("getlinknodes", link)
    length, diameter, roughness = (
        call("getlinkvalue", link, c) for c in (EN.EN_LENGTH, EN.EN_DIAMETER, EN.EN_ROUGHNESS)
    )
    ground = [call("getnodevalue", node, EN.EN_ELEVATION) for node in (start, end)]
    call("setnodevalue", leak, EN.EN_ELEVATION, float(np.interp(share, [0, 1], ground)))
    rest = call("addlink", "REST", EN.EN_PIPE, "LEAK", call("getnodeid", end))
    call("setpipedata", rest, length * (1 - share), diameter, roughness, 0.0)
    call("setlinknodes", link, start, leak)
    call("setlinkvalue", link, EN.EN_LENGTH, length * share)


def open_leak(call: Call, node: str, m3_per_h: float) -> None:
    """An emitter that loses so much at the node's present pressure."""
    index = call("getnodeindex", node)
    pressure = max(call("getnodevalue", index, EN.EN_PRESSURE), 5.0)
    flow = m3_per_h / M3_PER_H[call("getflowunits")]
    call("setnodevalue", index, EN.EN_EMITTER, flow / pressure ** call("getoption", EN.EN_EMITEXPON))


def _run(model: Path, prepare: Callable[[Call], None], starts: dict[int, Callable[[Call], object]]) -> pd.DataFrame:
    """Pressures by time and node. Each of `starts` changes the network once, at its time."""

    def each_step(call: Call) -> bool:
        start = starts.pop(call("gettimeparam", EN.EN_HTIME), None)
        if start:
            start(call)
        return start is not None

    with TemporaryDirectory() as scratch:
        copy = Path(scratch, "truth.inp")
        copy.write_bytes(model.read_bytes().replace(b"\0", b""))
        return pd.DataFrame(plain_epanet(copy, prepare, each_step).pressure)


def _set_times(call: Call, duration_s: int, step_s: int) -> None:
    call("settimeparam", EN.EN_DURATION, duration_s)
    call("settimeparam", EN.EN_PATTERNSTART, 0)
    for code in (EN.EN_PATTERNSTEP, EN.EN_REPORTSTEP, EN.EN_HYDSTEP):
        call("settimeparam", code, step_s)


def _make_untrue(call: Call, town: Town, rng: np.random.Generator) -> None:
    """Other roughness and other demands than the model's."""
    network = network_of(town.model)
    _set_roughness(
        call, network, network.roughness * rng.lognormal(rng.normal(-0.05, 0.08), 0.15, len(network.link_ids))
    )
    junctions = np.flatnonzero(network.is_junction)
    for node in junctions.tolist():
        for category in range(call("getnumdemands", node + 1)):
            call("setbasedemand", node + 1, category + 1, 0.0)
    call("setoption", EN.EN_DEMANDMULT, 1.0)
    kinds = [(kind.nodes, kind.base_m3_per_h, kind.factors) for kind in network.demands if kind.base_m3_per_h.any()]
    if town.unmodelled_m3_per_h:
        kinds = [(junctions, rng.dirichlet(np.full(len(junctions), 2.0)) * town.unmodelled_m3_per_h, np.ones(1))]
    centres = network.xy[rng.choice(junctions, NEIGHBOURHOODS, replace=False)]
    neighbourhood = np.linalg.norm(network.xy[:, None] - centres, axis=2).argmin(axis=1)
    times_s = np.arange(0, 2 * DAY_S, STEP_S) + rng.integers(7) * DAY_S
    by_node = rng.lognormal(rng.normal(-0.05, 0.15), 0.3, len(network.node_ids)) / M3_PER_H[call("getflowunits")]
    for number, (nodes, base_m3_per_h, factors) in enumerate(kinds):
        shape = factors[times_s // network.times.pattern_step_s % len(factors)]
        shape = shape * (_daily_shape(times_s) if np.ptp(factors) == 0 else 1.0) * _variation(rng, 0.05, 0.04)
        for area in range(NEIGHBOURHOODS):
            call("addpattern", name := f"true{number}_{area}")
            pattern = (shape * _variation(rng, 0.03, 0.08)).tolist()
            call("setpattern", call("getpatternindex", name), pattern, len(pattern))
        for node, base in zip(nodes.tolist(), base_m3_per_h * by_node[nodes], strict=True):
            call("adddemand", node + 1, base, f"true{number}_{neighbourhood[node]}", "")


def _set_roughness(call: Call, network: Network, roughness: Floats) -> None:
    for pipe in np.flatnonzero(network.is_pipe).tolist():
        call("setlinkvalue", pipe + 1, EN.EN_ROUGHNESS, roughness[pipe])


def _daily_shape(times_s: Ints) -> Floats:
    """For a snapshot, whose demands are taken to be those of a busy hour."""
    angle = 2 * np.pi * np.asarray(times_s) / HOUR_S / 24
    return np.asarray(0.7 - 0.35 * np.cos(angle - 0.9) - 0.15 * np.cos(2 * angle - 1.0))


def _variation(rng: np.random.Generator, by_day: float, by_step: float) -> Floats:
    steps = DAY_S // STEP_S
    return np.asarray(np.exp(np.repeat(rng.normal(0, by_day, 2), steps) + rng.normal(0, by_step, 2 * steps)))


def _operate(call: Call, network: Network, event: str, rng: np.random.Generator) -> None:
    if event == "PRV reset":
        valve = int(rng.choice(np.flatnonzero(network.link_kinds == "prv")))
        call("setlinkvalue", valve + 1, EN.EN_SETTING, network.setting[valve] + _either_way(rng, 0.3, 3))
    elif event == "pump switched":
        for control in range(call("getcount", EN.EN_CONTROLCOUNT), 0, -1):
            call("deletecontrol", control)
        pump = int(rng.choice(np.flatnonzero(network.link_kinds == "pump"))) + 1
        call("setlinkvalue", pump, EN.EN_STATUS, 1 - call("getlinkvalue", pump, EN.EN_STATUS))
    elif event == "valve shut":  # drawn by its flow, among those that cut nobody off
        links = np.arange(len(network.link_ids))
        flow = np.abs(call("getlinkvalues", EN.EN_FLOW))[links] * (network.link_kinds == "pipe")
        is_open = network.is_pipe & ~network.closed
        for pipe in rng.choice(links, 50, p=flow / flow.sum()).tolist():
            if components(network, is_open & (links != pipe)).max() == components(network, is_open).max():
                call("setlinkvalue", pipe + 1, EN.EN_STATUS, 0)
                return


def _logged(pressure_m: pd.DataFrame, event: str, rng: np.random.Generator) -> pd.DataFrame:
    """Each logger wanders by 30% of its noise in a day, and drifts steadily by 15% of it."""
    noise_m, (samples, loggers) = _log_uniform(rng, 0.01, 0.1), pressure_m.shape
    days = pressure_m.index.to_numpy() / DAY_S
    error_m = rng.normal(0, noise_m, (samples, loggers)) + rng.normal(0, 0.5, loggers)
    error_m += rng.normal(0, 0.3 * noise_m * np.sqrt(STEP_S / DAY_S), (samples, loggers)).cumsum(axis=0)
    error_m += np.outer(days, rng.normal(0, 0.15 * noise_m, loggers))
    if event == "logger drifts":
        error_m[:, 0] += _either_way(rng, 0.1, 1) * days
    elif event == "logger jumps":
        error_m[:, 0] += _either_way(rng, 0.1, 2) * (days >= rng.uniform(0.8, 1.3))
    return (pressure_m + error_m).round(2)


def _log_uniform(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def _either_way(rng: np.random.Generator, least: float, most: float) -> float:
    return _log_uniform(rng, least, most) * float(rng.choice([-1, 1]))
