"""The grid of `calibration_sites` with a burst. Its pipes are rougher than its model's, and its demand is noisy."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from tests.calibration_sites import LOGGERS, grid_scenario, grid_text, made_true
from tests.sites import SCADA, START, samples, write_file, write_settings
from tests.twin_sites import sensor
from twin.hydraulics.demand import FIXED, Demand
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.solver import solve

NODES = LOGGERS | {"G": "J24", "H": "J42"}
BURST_NODE, BURST_PIPES = "J33", {"H32", "H33", "V23", "V33"}
BURST_M3_PER_H = 8.0


def day(number):
    return START.date() + timedelta(number)


def burst_site(folder, days, burst_day, edit=lambda readings: None, more=""):
    """`edit` changes the hourly readings, by tag, in place. `more` follows the last logger's settings, those of H."""
    network = read_network(write_file(folder, "town.inp", grid_text()))
    rng, ids = np.random.default_rng(3), np.array(network.node_ids)
    scenario = made_true(grid_scenario(network, days), loss=0.0, factor=0.9)
    use = scenario.demands[0].reference_m3_per_h
    use = use * rng.uniform(0.85, 1.15, len(ids)) * rng.normal(1, 0.05, use.shape)
    use[24 * burst_day :, ids == BURST_NODE] += BURST_M3_PER_H
    background = Leak(0.003 * np.char.startswith(ids, "J"), 1.15)
    truth = solve(replace(scenario, demands=(Demand(FIXED, use),), leaks=(background,)))
    readings = {"Q": truth.flow_m3_per_h[:, network.link("IN")]}
    for tag, node in NODES.items():
        readings[tag] = truth.pressure_m[:, network.node(node)] + rng.normal(rng.normal(0, 0.1), 0.01, 24 * days)
    edit(readings)
    sensors = sensor("Q", link="IN") + "".join(sensor(tag, "pressure", node=node) for tag, node in NODES.items())
    write_settings(folder, f'{SCADA}[district.town]\nnetwork = "town.inp"\ninflows = ["Q"]\n{sensors}{more}')
    write_file(folder, "inbox/scada/a.csv", samples("1h", **readings))
    return folder
