"""A year of a small town, with and without the things that happen at a utility. None of dmatwin's code makes it.

    R -TRUNK- T -NORTH- n1 - n2 -EAST- e1 - e2
              T -SOUTH- s1 - s2 -WEST- w1 - w2

The product is not told that the pipes are rougher than in its model, that leakage is uneven and follows pressure^0.8,
that customers' meters miss 2%, or that each bulk meter and the logger have a bias and noise.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.epanet_models import hazen_williams_m, inp
from tests.sites import DAY_L

ZONE = "Europe/Madrid"
HOURS = pd.date_range("2025-01-01", "2026-01-01", freq="h", tz=ZONE, inclusive="left")
HEAD_M = 70
# Each node's elevation in m and leakage in m3/h at 50 m, and the pipe that feeds it: id, upper node, length, diameter.
NODES = {
    "T": (25, 0.30, "TRUNK", "R", 50, 150),
    "n1": (28, 0.15, "NORTH", "T", 200, 80),
    "n2": (12, 0.55, "N12", "n1", 900, 65),
    "e1": (15, 0.45, "EAST", "n2", 200, 65),
    "e2": (20, 0.20, "E12", "e1", 700, 50),
    "s1": (22, 0.50, "SOUTH", "T", 200, 80),
    "s2": (18, 0.15, "S12", "s1", 800, 65),
    "w1": (10, 0.10, "WEST", "s2", 200, 65),
    "w2": (14, 0.50, "W12", "w1", 600, 50),
}
METERS = {f"{node}-{n}": node for node in NODES if node != "T" for n in range(4)}  # each is a block of flats
AREAS = {
    "north": ["n1", "n2"],
    "riverside": ["e1", "e2"],
    "hill": ["s1", "s2"],
    "west": ["w1", "w2"],
    "south": ["s1", "s2", "w1", "w2"],
    "town": list(NODES),
}
MOVED, REMOVED = "n2-0", ["s1-0", "s1-1", "s2-0", "w1-0"]
BURST_M3_PER_H, BURST = 1.0, ("2025-08-20 14:00", "2025-09-22 10:00")


class Year(NamedTuple):
    samples: pd.DataFrame  # by hour and tag, as the historian reports them
    registers_l: pd.DataFrame  # by meter, at the end of each hour
    truth: pd.DataFrame  # `supplied_m3` and `real_losses_m3` by district and day


def model(relaid=False):
    """What the utility believes. From December, one main is wider."""
    pipes = (
        f"{pipe} {upper} {node} {length} {100 if relaid and pipe == 'N12' else diameter} 130"
        for node, (_, _, pipe, upper, length, diameter) in NODES.items()
    )
    junctions = (f"{node} {elevation} {int(node != 'T')}" for node, (elevation, *_) in NODES.items())
    return inp(junctions="|".join(junctions), reservoirs=f"R {HEAD_M}", pipes="|".join(pipes))


def simulate(eventful):
    """Both years have the same burst, and draw the same random numbers."""
    random = np.random.default_rng(7)

    def since(day):
        return (pd.Timestamp(day, tz=ZONE) <= HOURS) & eventful

    season = 1 + 0.15 * np.sin((HOURS.day_of_year.to_numpy() - 110) * 2 * np.pi / 365)
    usual_m3 = DAY_L[HOURS.hour] / 1000 * season * np.where(HOURS.day_of_week >= 5, 1.1, 1)
    use = {name: usual_m3 * random.uniform(12, 25) * random.gamma(12, 1 / 12, len(HOURS)) for name in METERS}
    for name in REMOVED:
        use[name] = use[name] * ~since("2025-06-11")
    node_use = {node: sum(use[name] for name in METERS if METERS[name] == node) for node in NODES}
    moved_m3 = use[MOVED] * since("2025-04-09")
    node_use["n2"], node_use["e1"] = node_use["n2"] - moved_m3, node_use["e1"] + moved_m3
    flow, pressure, leakage = _hydraulics(node_use, since("2025-12-02"))

    def metered(node, bias_pct):
        return flow[node] * (1 + bias_pct / 100 + random.normal(0, 0.004, len(HOURS)))

    north = metered("n1", np.where(pd.Timestamp("2025-02-12", tz=ZONE) <= HOURS, 0.9, -0.4))
    logged_m = np.where(since("2025-03-18"), pressure["n2"], pressure["n1"]) + random.normal(1.5, 0.1, len(HOURS))
    samples = {
        "N1": np.where(since("2025-02-12"), np.nan, north),
        "N2": np.where(since("2025-02-12"), north, np.nan),
        "E": metered("e1", 0.5) / np.where(since("2025-07-15"), 3.6, 1),
        "S": metered("s1", -0.3) * np.where(since("2025-05-01") & ~since("2025-05-31"), 1.05, 1),
        "W": np.where(since("2025-10-07") | (not eventful), metered("w1", 0.4), np.nan),
        "Z": np.where(since("2025-11-04") | (not eventful), metered("T", 0.2), np.nan),
        "P": logged_m - 20 * (since("2025-07-03") & ~since("2025-07-09")),
    }
    registers_l = pd.DataFrame({name: np.floor(50_000 + 980 * np.cumsum(m3)) for name, m3 in use.items()}, HOURS)
    registers_l.loc[since("2025-06-11"), REMOVED] = np.nan
    truth = {
        name: pd.DataFrame(
            {
                "supplied_m3": sum(node_use[node] + leakage[node] for node in nodes),
                "real_losses_m3": sum(leakage[node] for node in nodes),
            }
        )
        .groupby(HOURS.tz_localize(None).normalize())
        .sum()
        for name, nodes in AREAS.items()
    }
    return Year(pd.DataFrame(samples, HOURS), registers_l, pd.concat(truth, names=["district", "day"]))


def _hydraulics(node_use, is_relaid):
    """In a tree, flows add up towards the source and heads fall away from it. Leakage settles in a few rounds."""
    pressure = {node: np.full(len(HOURS), 50.0) for node in NODES}
    is_burst = (pd.Timestamp(BURST[0], tz=ZONE) <= HOURS) & (pd.Timestamp(BURST[1], tz=ZONE) > HOURS)
    for _ in range(8):
        leakage = {
            node: (rate + BURST_M3_PER_H * (is_burst & (node == "e1"))) * (pressure[node] / 50) ** 0.8
            for node, (_, rate, *_) in NODES.items()
        }
        flow = {node: node_use[node] + leakage[node] for node in NODES}
        for node, (*_, upper, _, _) in list(NODES.items())[:0:-1]:
            flow[upper] = flow[upper] + flow[node]
        head = {"R": HEAD_M}
        for node, (elevation, _, pipe, upper, length, diameter) in NODES.items():
            diameter_mm = np.where(is_relaid & (pipe == "N12"), 100, diameter)
            head[node] = head[upper] - hazen_williams_m(flow[node], length, diameter_mm, 110)
            pressure[node] = head[node] - elevation
    return flow, pressure, leakage
