"""A small looped district whose truth is known: rough pipes, and perhaps a partly closed valve."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tests.sites import DAY_L, SCADA, samples, write_file, write_settings
from twin.hydraulics.demand import FIXED, Demand
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import Scenario, Schedule
from twin.hydraulics.solver import solve

LOGGERS = {"A": "J04", "B": "J22", "C": "J40", "D": "J44", "E": "J13", "F": "J31"}
PARTLY_CLOSED = "H01"
TRUE_FACTOR = 0.8
SHAPE = DAY_L / DAY_L.mean()


def grid_text(headloss="H-W", roughness=130, more=""):
    """Five streets by five, fed at a corner through a PRV. H is along a street and V across."""
    places = [(r, c) for r in range(5) for c in range(5)]
    along = [f"H{r}{c} J{r}{c} J{r}{c + 1} 200 {100 if r == 0 else 80} {roughness}" for r, c in places if c < 4]
    across = [f"V{r}{c} J{r}{c} J{r + 1}{c} 200 {100 if c == 0 else 80} {roughness}" for r, c in places if r < 4]
    sections = {
        "JUNCTIONS": [*(f"J{r}{c} {r + c} 1.6 day" for r, c in places), "UP 0", "DOWN 0"],
        "RESERVOIRS": ["R 90"],
        "PIPES": [*along, *across, f"FEED R UP 300 200 {roughness}", f"IN DOWN J00 100 150 {roughness}"],
        "VALVES": ["PRV UP DOWN 150 PRV 50"],
        "PATTERNS": [f"day {factor}" for factor in SHAPE],
        "OPTIONS": ["Units CMH", f"Headloss {headloss}", "Accuracy 0.00001"],
        "COORDINATES": [f"J{r}{c} {200 * c} {200 * r}" for r, c in places],
    }
    return "".join(f"[{name}]\n" + "\n".join(rows) + "\n" for name, rows in sections.items()) + more


def grid_scenario(network, days=1):
    use = np.outer(np.tile(SHAPE, days), [1.6 * name.startswith("J") for name in network.node_ids])
    return Scenario(network, days * 86400, 3600, (Demand(FIXED, use),))


def made_true(scenario, loss=300.0, factor=TRUE_FACTOR):
    network = scenario.network
    losses = loss * (np.array(network.link_ids) == PARTLY_CLOSED)
    return replace(scenario, roughness_factor=np.where(network.is_pipe, factor, 1.0), extra_minor_loss=losses)


def district_files(folder, name, settings_m, prefix="", loss=300.0, factor=TRUE_FACTOR, more=""):
    """Writes a district's model. Gives its settings and its readings, with the PRV at one setting a day."""
    network = read_network(write_file(folder, f"{name}.inp", grid_text(more=more)))
    leaks = Leak(np.array([0.005 * node.startswith("J") for node in network.node_ids]), 1.15)
    scenario = made_true(grid_scenario(network, len(settings_m)), loss, factor)
    truth = solve(replace(scenario, leaks=(leaks,), settings={"PRV": Schedule.of(np.repeat(settings_m, 24))}))
    text = f'[district.{name}]\nnetwork = "{name}.inp"\ninflows = ["{prefix}Q"]\nleak_distribution = "equal"\n'
    nodes = LOGGERS | {"P": "DOWN"}
    text += f"loggers = {[prefix + tag for tag in nodes]}\n"
    text += f'[sensor.{prefix}Q]\nmeasures = "flow"\nunit = "m3/h"\nlink = "IN"\n'
    rng = np.random.default_rng(1)
    series = {"Q": truth.flow_m3_per_h[:, network.link("IN")] * rng.normal(1, 0.002, len(truth.time_s))}
    series |= {tank: truth.pressure_m[:, network.node(tank)] for tank in network.tanks}
    for tag, node in nodes.items():
        text += f'[sensor.{prefix}{tag}]\nmeasures = "pressure"\nunit = "m"\nnode = "{node}"\n'
        series[tag] = truth.pressure_m[:, network.node(node)] + rng.normal(0, 0.02, len(truth.time_s))
    return text + 'drives = "PRV"\n', samples("1h", **{prefix + tag: values for tag, values in series.items()})


def write_site(folder, *districts):
    write_settings(folder, SCADA + "".join(text for text, _ in districts))
    write_file(
        folder, "inbox/scada/a.csv", pd.concat([rows.set_index("time") for _, rows in districts], axis=1).reset_index()
    )
    return folder
