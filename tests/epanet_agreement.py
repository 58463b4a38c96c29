"""Our solver beside EPANET's own pressure-driven run, with Wagner's curve from 0 to 20 m for a day."""

from dataclasses import replace

import numpy as np
import pandas as pd

from schemas.units import DAY_S
from tests.epanet_models import EN, plain_epanet
from twin import DemandCurve
from twin.hydraulics.demand import Demand
from twin.hydraulics.network_reader import read_network
from twin.hydraulics.scenario import model_scenario
from twin.hydraulics.solver import solve


def close_empty_tanks(call):
    """EPANET overlooks a tank with under half a second of water left, and draws on it for a whole step."""
    again = False
    nodes = call("getcount", EN.EN_NODECOUNT)
    for node in range(nodes - call("getcount", EN.EN_TANKCOUNT) + 1, nodes + 1):
        codes = (EN.EN_TANKVOLUME, EN.EN_MINVOLUME, EN.EN_DEMAND, EN.EN_MINLEVEL)
        volume, least, inflow, level = (call("getnodevalue", node, code) for code in codes)
        per_second = {EN.EN_GPM: 1 / 448.831, EN.EN_LPS: 1e-3, EN.EN_CMH: 1 / 3600}[call("getflowunits")]
        if call("getnodetype", node) == EN.EN_TANK and 1e-7 < volume - least < -inflow * per_second / 2:
            call("setnodevalue", node, EN.EN_TANKLEVEL, level)
            again = True
    return again


def agreement(path, folder, factor, each_step=close_empty_tanks):
    """The share of hourly junction pressures within 2 cm, over the steps that both solve and the nodes with supply."""
    network = read_network(path)
    copy = folder / "copy.inp"
    copy.write_text(network.text.ascii)

    def prepare(call):
        call("setoption", EN.EN_PRESS_UNITS, EN.EN_METERS)
        call("setdemandmodel", EN.EN_PDA, 0, 20, 0.5)
        call("setoption", EN.EN_DEMANDMULT, factor * call("getoption", EN.EN_DEMANDMULT))
        call("setoption", EN.EN_UNBALANCED, 10)
        call("setoption", EN.EN_ACCURACY, min(call("getoption", EN.EN_ACCURACY), 1e-3))
        call("settimeparam", EN.EN_DURATION, DAY_S)

    expected = plain_epanet(copy, prepare, each_step)
    scenario = model_scenario(network, DemandCurve("wagner", 0, 20), DAY_S)
    (demand,) = scenario.demands
    solution = solve(replace(scenario, demands=(Demand(demand.curve, factor * demand.reference_m3_per_h),)))
    ours = pd.DataFrame(solution.head_m, solution.time_s)[solution.solved & (solution.time_s % 3600 == 0)]
    times = ours.index.intersection(expected.head.index)
    gaps = np.abs(ours.loc[times].to_numpy() - expected.head.loc[times].to_numpy())[:, network.is_junction]
    return np.mean(gaps[np.isfinite(gaps)] < 0.02), solution, expected
