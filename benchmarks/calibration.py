"""Calibrates a made-up utility whose faults are known, and times that against a daily run of the same week.

    python -m benchmarks.calibration [SEED ...]

The streets are those of the benchmark network Net6, which WNTR ships. Its pumps and tanks become pipes and junctions,
and it is cut into five districts: one with two sources, and four behind PRVs. The truth differs from the model in each
pipe's roughness, each node's demand and leakage, and three partly closed valves. A third of the loggers are at
fault.
"""

import sys
import tempfile
import time
from dataclasses import dataclass, replace
from datetime import date
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from pipeline.days import shift
from pipeline.orchestration import stages
from pipeline.orchestration.calibrate import calibrate_site
from pipeline.orchestration.stages import run_site
from pipeline.site.folder import SETTINGS_FILE, open_site
from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.calibration.head_loss import velocity_head_m
from twin.hydraulics.demand import FIXED, Demand
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network import Network, read_network
from twin.hydraulics.patterns import mean_model_demand
from twin.hydraulics.scenario import Scenario, Schedule, model_scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import solve
from twin.hydraulics.topology import to_ends

FIRST = date(2025, 6, 2)
DISTRICTS, CHECK_LOGGERS = 5, 24
SOURCE_HEAD_M, PRV_DROP_M = 150.0, 22.0
USE_M3_PER_H_PER_NODE, LEAKAGE_PER_USE = 0.25, 0.3
PATTERN = np.array([4, 3, 2, 2, 2, 4, 9, 16, 17, 14, 12, 12, 13, 13, 11, 10, 10, 12, 14, 16, 15, 12, 9, 6]) / 9.917
TRUE_FACTORS = {"CI": 0.7, "AC": 0.85, "PVC": 1.0}
SIZES_MM = np.array([80, 100, 150, 200, 250, 300, 400, 500, 600])
OFFSETS_M = {"L1": 1.5, "L2": -3.0, "L3": 0.8, "PV2": 2.0}
FAR_M = {"L4": 20.0, "L5": -20.0}
SILENT, STUCK, VENTED, DRIFTING = "L6", "L7", "L8", "L9"


@dataclass(frozen=True)
class Utility:
    folder: Path
    last: date
    truth: Solution
    valve_losses: dict[str, float]


@dataclass
class _Streets:
    source: Network
    ends: Ints  # links by 2
    length_m: Floats
    diameter_mm: Floats
    material: list[str]
    kind: list[str]  # pipe, valve, closed, boundary or inlet
    district: Ints  # by node
    depth: Ints  # by district: the PRVs between it and the sources
    feeds: list[int]  # the nodes that the two sources feed


def write_utility(folder: Path, seed: int = 1, days: int = 7, streets_of: str = "Net6") -> Utility:
    rng = np.random.default_rng(seed)
    path = distribution("wntr").locate_file(f"wntr/library/networks/{streets_of}.inp")
    streets = _lay_out(read_network(str(path)), rng)
    (folder / "inbox").mkdir(parents=True)
    for _ in range(4):
        # The pipes were sized for other sources, so those that now carry too much are widened.
        network = _write_model(folder, streets)
        peak = solve(model_scenario(network, duration_s=0).with_demand_scaled(2 / PATTERN[0])).flow_m3_per_h[0]
        flows = np.abs(peak[[network.link(f"P{n}") for n in range(len(streets.ends))]])
        needed = np.searchsorted(SIZES_MM[:-1], 1000 * np.sqrt(flows / 3600 / 0.7 * 4 / np.pi))
        streets.diameter_mm = np.maximum(streets.diameter_mm, SIZES_MM[needed])
    network = _write_model(folder, streets)
    nodes = [f"J{n}" for n in rng.choice(len(streets.district), CHECK_LOGGERS, replace=False)]
    loggers = {f"L{n}": node for n, node in enumerate(nodes, 1)}
    sound = [network.node(node) for node in nodes[9:]]
    truth, valve_losses = _with_partly_closed_valves(_true_scenario(network, streets, days, rng), sound, rng)
    _write_sensors(folder, streets, truth, loggers, rng)
    return Utility(folder, shift(FIRST, days - 1), truth, valve_losses)


def _lay_out(source: Network, rng: np.random.Generator) -> _Streets:
    size = len(source.node_ids)
    ends, links = np.unique(np.sort([source.start_node, source.end_node], axis=0).T, axis=0, return_index=True)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (size, size)).tocsr()
    tries = (dijkstra(graph, False, rng.choice(size, DISTRICTS, replace=False)).argmin(axis=0) for _ in range(30))
    district = max(tries, key=lambda labels: np.bincount(labels, minlength=DISTRICTS).min())
    diameter_mm = SIZES_MM[np.searchsorted(SIZES_MM[:-1], 0.45 * source.diameter_mm[links])].astype(float)
    kind = np.where(rng.random(len(ends)) < 0.1, "valve", "pipe").astype(object)
    cut = np.flatnonzero(np.ptp(district[ends], axis=1))
    kind[cut] = "closed"
    touching = coo_array((np.ones(len(cut)), tuple(district[ends[cut]].T.astype(np.int32))), (DISTRICTS,) * 2).tocsr()
    order, parents = breadth_first_order(touching, int(np.diff((touching + touching.T).indptr).argmax()), False)
    depth = np.zeros(DISTRICTS, dtype=np.int64)
    for child in order[1:]:
        between = [n for n in cut if set(district[ends[n]]) == {child, parents[child]}]
        inlet = max(between, key=lambda n: diameter_mm[n])
        kind[inlet], depth[child] = "inlet", depth[parents[child]] + 1
        ends[inlet] = ends[inlet] if district[ends[inlet, 1]] == child else ends[inlet, ::-1]
    kind[rng.permutation(np.flatnonzero(kind == "closed"))[:3]] = "boundary"
    top = np.flatnonzero(district == order[0])
    feeds = [int(top[side(source.xy[top].sum(axis=1))]) for side in (np.argmin, np.argmax)]
    material = rng.choice(list(TRUE_FACTORS), len(ends)).tolist()
    length_m = np.clip(source.length_m[links], 10, 600)
    return _Streets(source, ends, length_m, diameter_mm, material, kind.tolist(), district, depth, feeds)


def _write_model(folder: Path, streets: _Streets) -> Network:
    source = streets.source
    elevation_m = 30 * (source.elevation_m - source.elevation_m.min()) / np.ptp(source.elevation_m)
    use = np.sqrt(np.maximum(mean_model_demand(source), 0))
    use *= USE_M3_PER_H_PER_NODE / use.mean()
    junctions = [f"J{n} {z:.2f} {q:.4f} day" for n, (z, q) in enumerate(zip(elevation_m, use, strict=True))]
    places = [f"J{n} {x} {y}" for n, (x, y) in enumerate(source.xy)]
    pipes, valves, tags = [], [], []
    for n, ((a, b), kind) in enumerate(zip(streets.ends, streets.kind, strict=True)):
        size, start = streets.diameter_mm[n], f"J{a}"
        if kind == "inlet":
            zone, start = streets.district[b], f"B{streets.district[b]}"
            junctions += [f"{node}{zone} {elevation_m[b]:.2f} 0" for node in "AB"]
            setting_m = SOURCE_HEAD_M - PRV_DROP_M * streets.depth[zone] - elevation_m[b]
            pipes.append(f"U{zone} J{a} A{zone} 5 {size} 130 0 Open")
            valves.append(f"PRV{zone} A{zone} B{zone} {size} PRV {setting_m:.1f} 0")
        if kind in ("valve", "boundary"):
            valves.append(f"P{n} {start} J{b} {size} TCV 0.0001 0")
        else:
            state = "Closed" if kind == "closed" else "Open"
            pipes.append(f"P{n} {start} J{b} {streets.length_m[n]:.1f} {size} 135 0 {state}")
            tags.append(f"LINK P{n} {streets.material[n]}")
    for n, node in enumerate(streets.feeds):
        junctions.append(f"S{n} {elevation_m[node]:.2f} 0")
        pipes += [f"OUT{n} R{n} S{n} 5 600 130 0 Open", f"FEED{n} S{n} J{node} 300 500 130 0 Open"]
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": [f"R{n} {SOURCE_HEAD_M}" for n in (0, 1)],
        "PIPES": pipes,
        "VALVES": valves,
        "TAGS": tags,
        "STATUS": [f"P{n} Closed" for n, kind in enumerate(streets.kind) if kind == "boundary"],
        "PATTERNS": [f"day {factor:.4f}" for factor in PATTERN],
        "OPTIONS": ["Units CMH"],
        "COORDINATES": places,
    }
    (folder / "network.inp").write_text("".join(f"[{k}]\n" + "\n".join(v) + "\n" for k, v in sections.items()))
    return read_network(folder / "network.inp")


def _true_scenario(network: Network, streets: _Streets, days: int, rng: np.random.Generator) -> Scenario:
    hours, size = 24 * days, len(network.node_ids)
    angle = 2 * np.pi * np.arange(hours) / 24
    use = np.outer(np.tile(PATTERN, days), mean_model_demand(network) * rng.lognormal(-0.045, 0.3, size))
    use *= rng.normal(1, 0.03, (hours, 1)) * rng.lognormal(-0.02, 0.2, use.shape)
    leaks = to_ends(network, network.length_m, network.is_junction) * rng.gamma(0.5, 2, size)
    leaks *= LEAKAGE_PER_USE * use.sum() / hours / (leaks.sum() * 110**1.15)
    factors = np.array([TRUE_FACTORS.get(network.link_tags.get(name, ""), 1) for name in network.link_ids])
    prvs = (name for name in network.link_ids if name.startswith("PRV"))
    return Scenario(
        network,
        hours * HOUR_S,
        HOUR_S,
        (Demand(FIXED, use),),
        (Leak(leaks, 1.15),),
        settings={v: Schedule.of(network.setting[network.link(v)] - 1 - 2 * np.cos(angle - 0.8)) for v in prvs},
        heads_m={f"R{n}": Schedule.of(SOURCE_HEAD_M + 1 + 0.6 * np.sin(angle + n)) for n in (0, 1)},
        flows_m3_per_h={
            f"P{n}": Schedule.of(5 * np.sin(angle + n)) for n, kind in enumerate(streets.kind) if kind == "boundary"
        },
        roughness_factor=np.where(network.is_pipe, factors * rng.lognormal(0, 0.08, len(factors)), 1.0),
    )


def _with_partly_closed_valves(
    scenario: Scenario, loggers: list[int], rng: np.random.Generator
) -> tuple[Solution, dict[str, float]]:
    """Partly closes two valves and a pipe, each of which costs some sound logger 1.5 m or more at the peak."""
    network, losses = scenario.network, np.zeros(len(scenario.network.link_ids))
    peak = scenario.window(8 * HOUR_S)
    for kind in ("tcv", "tcv", "pipe"):
        before = solve(replace(peak, extra_minor_loss=losses.copy()))
        velocity_m = np.abs(velocity_head_m(network, before.flow_m3_per_h[0]))
        for link in rng.permutation(
            np.flatnonzero((network.link_kinds == kind) & (velocity_m > 0.004) & (losses == 0))
        ):
            trial = losses + (np.arange(len(losses)) == link) * round(4 / velocity_m[link])
            if np.abs(solve(replace(peak, extra_minor_loss=trial)).head_m - before.head_m)[0, loggers].max() > 1.5:
                losses = trial
                break
    valve_losses = {network.link_ids[link]: float(losses[link]) for link in np.flatnonzero(losses)}
    return solve(replace(scenario, extra_minor_loss=losses)), valve_losses


def _write_sensors(
    folder: Path, streets: _Streets, truth: Solution, loggers: dict[str, str], rng: np.random.Generator
) -> None:
    network = truth.scenario.network
    meters = {f"FEED{n}": (None, streets.district[node]) for n, node in enumerate(streets.feeds)}
    drives, loggers = {f"PS{n}": f"R{n}" for n in (0, 1)}, loggers | {f"PS{n}": f"S{n}" for n in (0, 1)}
    for n, kind in enumerate(streets.kind):
        if kind in ("inlet", "boundary"):
            meters[f"P{n}"] = tuple(streets.district[streets.ends[n]])
        if kind == "boundary":
            drives[f"P{n}"] = f"P{n}"
    for number, n in enumerate((n for n, kind in enumerate(streets.kind) if kind == "inlet"), 1):
        node = streets.ends[n, 1]
        # The first logger is a pipe's length below its valve.
        loggers[f"PV{number}"] = f"J{node}" if number == 1 else f"B{streets.district[node]}"
        drives[f"PV{number}"] = f"PRV{streets.district[node]}"
    text = (
        'name = "Utility"\ntimezone = "UTC"\nnetwork = "network.inp"\n[[source]]\nkind = "scada"\nfiles = "inbox/*"\n'
    )
    series, count = {}, 4 * len(truth.time_s)
    for tag in (*meters, *loggers):
        if tag in meters:
            text += f'[sensor.{tag}]\nmeasures = "flow"\nunit = "m3/h"\nlink = "{tag}"\n'
            flow = np.repeat(truth.flow_m3_per_h[:, network.link(tag)], 4)
            series[tag] = flow * rng.normal(rng.normal(1, 0.005), 0.01, count)
        else:
            text += f'[sensor.{tag}]\nmeasures = "pressure"\nunit = "m"\nnode = "{loggers[tag]}"\n'
            offset_m = (OFFSETS_M | FAR_M).get(tag, rng.normal(0, 0.05))
            series[tag] = np.repeat(truth.pressure_m[:, network.node(loggers[tag])], 4) + rng.normal(
                offset_m, 0.1, count
            )
        text += f'drives = "{drives[tag]}"\n' if tag in drives else ""
    for zone in range(DISTRICTS):
        outflows, inflows = ([tag for tag, sides in meters.items() if sides[side] == zone] for side in (0, 1))
        text += f"[district.D{zone}]\ninflows = {inflows}\noutflows = {outflows}\n"
    series[SILENT][:] = np.nan
    series[STUCK][:] = series[STUCK][0]
    series[VENTED] = np.abs(rng.normal(0.2, 0.05, count))
    series[DRIFTING] += np.arange(count) / 96 + np.cumsum(rng.normal(0, 0.15, count))
    times = pd.date_range(FIRST, periods=count, freq="15min", name="time")
    pd.DataFrame(series, times).round(3).to_csv(folder / "inbox" / "scada.csv")
    (folder / SETTINGS_FILE).write_text(text)


def node_errors_m(utility: Utility) -> Floats:
    """Published less true pressure, at every junction and hour."""
    from pipeline import query_site

    network = utility.truth.scenario.network
    rows = query_site(utility.folder, "SELECT node, epoch(time) AS time_s, pressure_m FROM node_results")
    hours = ((rows["time_s"] - rows["time_s"].min()) // HOUR_S).astype(int)
    return np.asarray(rows["pressure_m"] - utility.truth.pressure_m[hours, rows["node"].map(network.node_index)])


def main(seeds: list[int]) -> None:
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            utility = write_utility(Path(scratch), seed)
            site = open_site(scratch)
            stages.ingest(site)
            start_s = time.process_time()
            run_site(scratch)
            run_s, before_m = time.process_time() - start_s, node_errors_m(utility)
            start_s = time.process_time()
            (outcome,) = calibrate_site(site, FIRST, utility.last).outcomes
            calibrate_s = time.process_time() - start_s
            run_site(scratch)
            held, after_m = outcome.held_out, node_errors_m(utility)
        print(f"Seed {seed}: {calibrate_s:.0f} CPU s, {calibrate_s / run_s:.0f} times the daily run of the week")
        print(f"  held-out RMSE at the loggers: {held.rmse_m(held.before):.2f} to {held.rmse_m(held.after):.2f} m")
        print(
            "  RMSE against the truth, all nodes: {:.2f} to {:.2f} m".format(
                *np.sqrt(np.mean(np.square([before_m, after_m]), axis=1))
            )
        )
        print(f"  true partly closed valves: {utility.valve_losses}")
        for finding in outcome.of("throttle", "offset_m", "excluded_sensor"):
            print(f"  {finding.kind} {finding.subject} {finding.value:.2f} applied={finding.applied} {finding.note}")


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or [1, 2, 3])
