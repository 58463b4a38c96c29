"""A model as a utility keeps one, built on the benchmark EXN, with a day of readings from plain EPANET.

Two districts of over 3,000 nodes in all, 600 open valves with next to no loss, two sources and four PRVs driven by
loggers, two boundary valves with measured two-way flow, and 30 check loggers of which some are faulty.
"""

from types import SimpleNamespace

import numpy as np

from tests.epanet_models import plain_epanet, write_inp
from tests.twin_sites import day_inputs, district_day, lay_out, sensor
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.topology import components

HOURS = np.arange(24)
DEAD, OFFSET_M = ("L0", "L1"), {"L2": 3.0, "L3": 20.0}


def _halves(exn):
    """Each node's district: the largest joined part of the west is one, and of the rest the other."""
    start, end, usable = exn.start_node, exn.end_node, exn.is_junction
    side = np.full(len(usable), "", dtype=object)
    for name, wanted in (("west", exn.xy[:, 0] < np.median(exn.xy[:, 0])), ("east", usable)):
        free = wanted & usable & (side == "")
        labels = components(exn, free[start] & free[end] & (exn.diameter_mm > 1))
        side[labels == np.bincount(labels[free]).argmax()] = name
    return side


def _model(exn, side, random):
    ids, start, end = exn.node_ids, exn.start_node, exn.end_node
    elevation = 0.3 * exn.elevation_m
    junctions = {ids[n]: (elevation[n], side[n]) for n in np.flatnonzero(side != "")}
    pipes, valves, status = [], [], []
    kept = np.flatnonzero((side[start] != "") & (side[end] != "") & (exn.diameter_mm > 1))  # the rest are planned pipes
    crossing = [k for k in kept[np.argsort(-exn.diameter_mm[kept], kind="stable")] if side[start[k]] != side[end[k]]]
    valved = set(random.choice(np.setdiff1d(kept, crossing), 600, replace=False))
    for k in kept:
        first, last, size = ids[start[k]], ids[end[k]], exn.diameter_mm[k]
        if k in crossing[:2]:
            valves.append(f"BV{crossing.index(k)} {first} {last} {size} TCV 400")
            continue
        if k in valved:
            junctions[f"a{k}"] = junctions[f"b{k}"] = junctions[first]
            pipes.append(f"s{k} {first} a{k} 1 {size} 130")
            valves.append(f"v{k} a{k} b{k} {size} TCV 0.0001 0.0001")
            status += [f"v{k} OPEN"] * int(k % 2)
            first = f"b{k}"
        pipes.append(
            f"p{k} {first} {last} {max(exn.length_m[k], 1)} {size} 110 0 {'CLOSED' if k in crossing else 'OPEN'}"
        )
    for number, name in enumerate(("west", "west", "east", "east")):
        mains = [start[k] for k in kept if side[start[k]] == name and exn.diameter_mm[k] >= 250]
        node = sorted(mains, key=lambda n: exn.xy[n, 1])[(1 + 4 * (number % 2)) * len(mains) // 6]
        junctions[f"up{number}"] = junctions[f"down{number}"] = (elevation[node], name)
        pipes += [
            f"in{number} R{number % 2} up{number} 900 400 120",
            f"out{number} down{number} {ids[node]} 300 300 120",
        ]
        valves.append(f"PRV{number} up{number} down{number} 300 PRV 45")
    sections = {"reservoirs": "R0 100|R1 100", "pipes": "|".join(pipes), "valves": "|".join(valves)}
    sections["junctions"] = "|".join(f"{name} {height:.3f}" for name, (height, _) in junctions.items())
    return sections | {"status": "|".join(status)}, junctions, [side[start[k]] for k in crossing[:2]]


def utility_case(shared_data, folder, night=0.15):
    """`night` is the lowest hour's use as a share of the mean."""
    random = np.random.default_rng(4)
    exn = read_network(shared_data / "networks" / "EXN.inp")
    model, junctions, boundary_starts = _model(exn, _halves(exn), random)
    nodes = {name: [n for n, (_, side) in junctions.items() if side == name] for name in ("west", "east")}
    homes = [name for name in junctions if name in exn.node_index]
    # The districts peak at different hours and their PRVs swing, so that the boundary flows turn round.
    patterns = {name: 1 + (1 - night) * np.sin((HOURS - lag) * np.pi / 12) for name, lag in (("west", 8), ("east", 11))}
    patterns |= {"R0": 1 + 0.03 * np.cos(HOURS / 3), "R1": 0.95 + 0.02 * np.sin(HOURS / 4)}
    heads_m = {n: 62 + (1.5 if n < 2 else -1.5) * np.sin(HOURS * np.pi / 6) + 0.1 * (n % 2) for n in range(4)}
    truth = model | {
        "reservoirs": "R0 100 R0|R1 100 R1",
        "valves": model["valves"].replace("0.0001", "0.1"),
        "demands": "|".join(f"{name} {random.uniform(0, 0.8):.4f} {junctions[name][1]}" for name in homes),
        "emitters": "|".join(f"{name} 0.001" for name in homes),
        "patterns": "|".join(f"{name} " + " ".join(f"{f:.5f}" for f in factors) for name, factors in patterns.items()),
        "controls": "|".join(
            f"LINK PRV{n} {head - junctions[f'down{n}'][0]:.4f} AT TIME {hour}"
            for n, heads in heads_m.items()
            for hour, head in enumerate(heads)
        ),
        "options": "EMITTER EXPONENT 1.15|ACCURACY 0.0001",
        "times": "DURATION 23",
    }
    run = plain_epanet(write_inp(folder, "truth.inp", **truth))
    assert run.codes.tolist() == [0] * 24
    sensors, readings = "", {}
    for n in range(4):
        sensors += sensor(f"Q{n}", link=f"in{n}") + sensor(f"P{n}", "pressure", node=f"down{n}", drives=f"PRV{n}")
        readings |= {f"Q{n}": run.flow[f"in{n}"], f"P{n}": run.pressure[f"down{n}"]}
    for n in range(2):
        sensors += sensor(f"B{n}", link=f"BV{n}", drives=f"BV{n}") + sensor(
            f"H{n}", "level", drives=f"R{n}", elevation_m=90
        )
        readings |= {f"B{n}": run.flow[f"BV{n}"], f"H{n}": run.head[f"R{n}"] - 90}
    for n, node in enumerate(random.choice(homes, 30, replace=False).tolist()):
        sensors += sensor(f"L{n}", "pressure", node=node)
        if f"L{n}" not in DEAD:
            readings[f"L{n}"] = run.pressure[node] + OFFSET_M.get(f"L{n}", 0)
    districts, use = {}, run.outflow - run.emitted
    for name, inlets in (("west", ["Q0", "Q1"]), ("east", ["Q2", "Q3"])):
        out = [f"B{n}" for n in range(2) if boundary_starts[n] == name]
        sensors += f"[district.{name}]\ninflows = {inlets + sorted({'B0', 'B1'} - set(out))}\noutflows = {out}\n"
        metered = 0.97 * use[[node for node in nodes[name] if node in exn.node_index]]
        districts[name] = district_day(
            run.outflow[nodes[name]].sum(axis=1), run.emitted[nodes[name]].sum().sum(), **metered
        )
    # The utility does not know how far its boundary valves are open.
    model["valves"] = model["valves"].replace("TCV 400", "TCV 0.0001")
    meters = "meter_id,node|" + "|".join(f"m{name},{name}" for name in homes)
    site, layout = lay_out(folder, '[defaults]\nleak_distribution = "consumers"\n' + sensors, model, meters)
    return SimpleNamespace(site=site, layout=layout, inputs=day_inputs(districts, readings), truth=run)
