"""EPANET's head-loss laws and their derivatives. Arrays are steps by links, in m and m3/h."""

from typing import NamedTuple

import numpy as np

from twin.arrays import Floats
from twin.constants import EPANET_GRAVITY_M_PER_S2, EPANET_VISCOSITY_M2_PER_S
from twin.hydraulics.network import Network, Pump
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import ACTIVE

LAMINAR_REYNOLDS = 2000  # below this, EPANET takes the flow as laminar
LEAST_GRADIENT = 1e-6  # m per m3/h; a link with no flow or no loss would otherwise conduct without bound


class LinkSlopes(NamedTuple):
    conductance: Floats  # dQ/dh; 0 where the link is closed, or a valve holds a head or a flow
    by_roughness: Floats  # dh/d(ln roughness)
    by_minor_loss: Floats  # dh/dK


def velocity_head_m(network: Network, flow_m3_per_h: Floats) -> Floats:
    """v·|v|/2g, with the sign of the flow; 0 in pumps."""
    area_m2 = np.where(network.link_kinds == "pump", np.inf, np.pi * (network.diameter_mm / 2000) ** 2)
    velocity = flow_m3_per_h / 3600 / area_m2
    return np.asarray(velocity * np.abs(velocity) / (2 * EPANET_GRAVITY_M_PER_S2))


def friction(
    network: Network, roughness: Floats, flow_m3_per_h: Floats
) -> tuple[Floats, Floats | float, Floats | float]:
    """The friction loss h, and its elasticities d ln h/d ln Q and d ln h/d ln roughness.

    Hazen-Williams: h = 10.667·L·Q^1.852/(C^1.852·D^4.871).  Manning: h = 10.29·n²·L·Q²/D^5.333.
    Darcy-Weisbach: h = f·(L/D)·v²/2g, with f = 64/Re or Swamee and Jain's 0.25/log10(ε/3.7D + 5.74/Re^0.9)².

    In the equations Q is in m3/s, and h, L, D and ε are in m; `roughness` gives ε in mm. EPANET interpolates f between
    Re 2,000 and 4,000 and this does not, so slopes there are approximate.
    """
    flow = np.maximum(np.abs(flow_m3_per_h) / 3600, 1e-12)
    diameter_m = np.where(network.is_pipe, network.diameter_mm / 1000, 1.0)
    roughness = np.where(network.is_pipe, roughness, 1.0)
    if network.headloss == "H-W":
        return 10.667 * network.length_m / diameter_m**4.871 * (flow / roughness) ** 1.852, 1.852, -1.852
    if network.headloss == "C-M":
        return 10.29 * network.length_m / diameter_m**5.333 * (flow * roughness) ** 2, 2.0, 2.0
    reynolds = 4 * flow / (np.pi * diameter_m * EPANET_VISCOSITY_M2_PER_S)
    laminar = reynolds < LAMINAR_REYNOLDS
    rough, smooth = roughness / 1000 / (3.7 * diameter_m), 5.74 / np.maximum(reynolds, LAMINAR_REYNOLDS) ** 0.9
    factor = np.where(laminar, 64 / reynolds, 0.25 / np.log10(rough + smooth) ** 2)
    slope = -2 / (np.log(rough + smooth) * (rough + smooth))
    loss_m = factor * network.length_m / diameter_m * np.abs(velocity_head_m(network, flow * 3600))
    return loss_m, np.where(laminar, 1.0, 2 - 0.9 * smooth * slope), np.where(laminar, 0.0, rough * slope)


def link_slopes(solution: Solution) -> LinkSlopes:
    """Linearises each link about its solved flow. For a pipe, dh/dQ = (m·h_friction + 2·K·v²/2g)/Q.

    m is the friction law's exponent of flow. A valve's loss is taken as quadratic, and a pump follows its curve.
    """
    scenario = solution.scenario
    network = scenario.network
    flow = np.nan_to_num(solution.flow_m3_per_h)
    abs_flow = np.maximum(np.abs(flow), 1e-9)
    drop_m = solution.head_m[:, network.start_node] - solution.head_m[:, network.end_node]
    roughness = network.roughness * (1.0 if scenario.roughness_factor is None else scenario.roughness_factor)
    minor_loss = network.minor_loss + (0.0 if scenario.extra_minor_loss is None else scenario.extra_minor_loss)
    friction_m, by_flow, by_roughness = friction(network, roughness, flow)
    velocity_m = velocity_head_m(network, flow)
    # A valve's loss coefficient may be a control's or a curve's, so it is read off the solved heads.
    gradient = np.where(network.is_pipe, by_flow * friction_m + 2 * minor_loss * np.abs(velocity_m), 2 * np.abs(drop_m))
    gradient /= abs_flow
    for name, pump in network.pumps.items():
        link = network.link_index[name]
        gradient[:, link] = _pump_gradient(pump, abs_flow[:, link], np.abs(drop_m[:, link]))
    active = solution.status == ACTIVE
    gradient[active & (network.link_kinds == "pbv")] = 0.0
    is_open = (solution.status > 0) & np.isfinite(drop_m)
    is_regulating = active & np.isin(network.link_kinds, ("prv", "psv", "fcv"))
    conducts = is_open & ~is_regulating
    conductance = np.where(conducts, 1 / np.fmax(gradient, LEAST_GRADIENT), 0.0)
    return LinkSlopes(conductance, np.sign(flow) * friction_m * by_roughness, velocity_m)


def _pump_gradient(pump: Pump, flow_m3_per_h: Floats, lift_m: Floats) -> Floats:
    """The fall in lift per m3/h, at full speed, on the curve that EPANET makes of one, three or more points."""
    flows, heads = pump.flows_m3_per_h, pump.heads_m
    if not len(flows):  # constant power: H ~ 1/Q
        return lift_m / flow_m3_per_h
    if len(flows) == 1:  # H = H1·(4 − (Q/Q1)²)/3
        return np.asarray(2 / 3 * heads[0] * flow_m3_per_h / flows[0] ** 2)
    if len(flows) == 3 and flows[0] == 0:  # H = H0 − (H0 − H1)·(Q/Q1)^power
        power = np.log((heads[0] - heads[2]) / (heads[0] - heads[1])) / np.log(flows[2] / flows[1])
        return np.asarray(power * (heads[0] - heads[1]) * (flow_m3_per_h / flows[1]) ** power / flow_m3_per_h)
    return np.asarray(-(np.diff(heads) / np.diff(flows))[np.searchsorted(flows[1:-1], flow_m3_per_h)])
