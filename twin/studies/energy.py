"""The energy that pumps use over a run, its cost, and the part that leaks away."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spsolve

from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.constants import GRAVITY_M_PER_S2
from twin.hydraulics.scenario import Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.toolkit import EN, Project
from twin.studies.service import delivered_m3_per_h

KW_PER_M3_PER_H_M = GRAVITY_M_PER_S2 / HOUR_S  # ρ·g: the hydraulic power of 1 m3/h lifted by 1 m
RUNNING_M3_PER_H = 1e-3  # EPANET leaves a trickle, less than this, in a stopped pump


class PumpEnergy(NamedTuple):
    pump: str
    hours_run: float
    volume_m3: float
    energy_kwh: float
    cost: float  # NaN with no price
    leaked_kwh: float
    leaked_cost: float
    power_kw: Floats  # by step


def power_kw(flow_m3_per_h: Floats | float, head_m: Floats | float, efficiency: Floats | float) -> Floats:
    """The power that a pump draws, P = ρ·g·Q·H/η, for an efficiency η above 0 and up to 1."""
    return np.asarray(KW_PER_M3_PER_H_M * flow_m3_per_h * head_m / efficiency)


def pump_energy(solution: Solution, prices_per_kwh: Schedule | None = None) -> list[PumpEnergy]:
    """Efficiencies, and prices unless they are given, come from the model's [ENERGY]."""
    network, hours = solution.scenario.network, solution.duration_s / HOUR_S
    leaked, found = leaked_share(solution), []
    with Project(network.text) as project:
        for name in network.pumps:
            link = network.link(name)
            flow = np.where(solution.flow_m3_per_h[:, link] > RUNNING_M3_PER_H, solution.flow_m3_per_h[:, link], 0.0)
            head_m = solution.head_m[:, network.end_node[link]] - solution.head_m[:, network.start_node[link]]
            speed = np.where(flow > 0, solution.pump_speed[name], 1.0)
            power = power_kw(flow, np.fmax(head_m, 0.0), _efficiency(project, link + 1, flow, speed))
            power *= project.call("getoption", EN.EN_SP_GRAVITY)
            prices = prices_per_kwh or _model_prices(project, link + 1, solution)
            # A price may change within a step.
            end_s = solution.scenario.duration_s
            times_s = np.union1d(solution.time_s, prices.times_s[(prices.times_s > 0) & (prices.times_s < end_s)])
            steps = solution.time_s.searchsorted(times_s, side="right") - 1
            cost = float((power[steps] * prices.at(times_s)) @ np.diff(times_s, append=end_s) / HOUR_S)
            energy_kwh, share = float(power @ hours), float(leaked[network.end_node[link]])
            totals = float(hours @ (flow > 0)), float(hours @ flow), energy_kwh, cost
            found.append(PumpEnergy(name, *totals, share * energy_kwh, share * cost, power))
    return found


def leaked_share(solution: Solution) -> Floats:
    """Of the water that passes each node over the run, the share that ends as leakage, there or further on.

    With full mixing at the nodes, the shares f solve f_i·(all that leaves i) = leakage_i + Σ_j V_ij·f_j, where V_ij is
    the volume that flows from i to j. Water that stays in a tank is given the same share as the water that left it.
    """
    network, size = solution.scenario.network, len(solution.scenario.network.node_ids)
    flow = solution.flow_m3_per_h
    volumes_m3 = np.concatenate([solution.volume_m3(np.maximum(way * flow, 0.0)) for way in (1, -1)])
    tails = np.concatenate([network.start_node, network.end_node])
    heads = np.concatenate([network.end_node, network.start_node])
    volumes_m3[network.node_kinds[tails] == "reservoir"] = 0.0
    leakage_m3 = solution.volume_m3(solution.leakage_m3_per_h)
    leaving_m3 = np.bincount(tails, volumes_m3, size) + leakage_m3 + solution.volume_m3(delivered_m3_per_h(solution))
    system = diags_array(leaving_m3 + 1e-9) - csc_array((volumes_m3, (tails, heads)), (size, size))
    return np.asarray(spsolve(system.tocsc(), leakage_m3))


def _efficiency(project: Project, link: int, flow_m3_per_h: Floats, speed: Floats) -> Floats:
    """As in EPANET, a curve η₁ is read at Q/n for the relative speed n, and η = 1 − (1 − η₁)·n^−0.1."""
    if curve := int(project.call("getlinkvalue", link, EN.EN_PUMP_ECURVE)):
        at_full_speed = np.interp(flow_m3_per_h / speed, *project.call("getcurve", curve))
        percent = 100 - (100 - at_full_speed) * speed**-0.1
    else:
        percent = project.call("getoption", EN.EN_GLOBALEFFIC)
    return np.asarray(np.clip(percent, 1, 100) / 100)


def _model_prices(project: Project, link: int, solution: Solution) -> Schedule:
    call, scenario = project.call, solution.scenario
    price = call("getlinkvalue", link, EN.EN_PUMP_ECOST) or call("getoption", EN.EN_GLOBALPRICE) or np.nan
    pattern = int(call("getlinkvalue", link, EN.EN_PUMP_EPAT) or call("getoption", EN.EN_GLOBALPATTERN))
    if not pattern:
        return Schedule.of(price)
    factors = np.array([call("getpatternvalue", pattern, n + 1) for n in range(call("getpatternlen", pattern))])
    step_s = scenario.network.times.pattern_step_s
    start_s = scenario.network.times.pattern_start_s + (scenario.model_start_s or 0)
    steps = np.arange(start_s // step_s, (start_s + scenario.duration_s) // step_s + 1)
    return Schedule(steps * step_s - start_s, price * factors[steps % len(factors)])
