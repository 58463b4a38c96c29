"""Any model on its own, with a choice of laws, as data frames."""

import tempfile
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import isfinite
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from schemas.errors import SettingsError, suggestion
from schemas.units import HOUR_S
from twin.arrays import Floats
from twin.hydraulics.demand import PARAMETERS, Demand, DemandCurve
from twin.hydraulics.errors import NotSolvedError
from twin.hydraulics.inp import read_model_text
from twin.hydraulics.leakage import Leak
from twin.hydraulics.network import Network
from twin.hydraulics.network_reader import parse_network, read_network
from twin.hydraulics.patterns import mean_model_demand
from twin.hydraulics.scenario import model_curve, model_scenario
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import solve
from twin.hydraulics.topology import to_ends
from twin.network.water_age import SETTLED_INITIAL_SHARE, Ages, mixing_notes
from twin.network.water_age import water_age as ages_of

__all__ = ["DemandCurve", "Leakage", "Results", "simulate"]

Law = str | DemandCurve

SHARE_TOLERANCE = 1e-3  # of the sum of the laws' shares, so that thirds may be written as 0.3333
MIN_LEAK_EXPONENT, MAX_LEAK_EXPONENT = 0.3, 3  # just outside the field values of N1, which run from 0.4 to 2.9


@dataclass(frozen=True)
class Leakage:
    """Leakage of K·p^exponent m3/h at each junction, with p in metres, on top of the model's own.

    `coefficient` is K by node id, or the network's total K, spread by pipe `length`, by `demand`, or `equal`ly over
    the nodes with demand.
    """

    coefficient: float | Mapping[str, float]
    exponent: float = 1.15
    distribution: str = "length"


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Frames with a row for each of the model's reporting times, `time_s`, and a column for each node or link.

    Times with no solution are left out. A node that is cut off has a NaN head and pressure, and no outflow.
    """

    pressure_m: pd.DataFrame  # junctions
    head_m: pd.DataFrame  # all nodes
    demand_m3_per_h: pd.DataFrame  # delivered; an injection is negative
    leakage_m3_per_h: pd.DataFrame
    deficit_m3_per_h: pd.DataFrame  # reference demand that is not delivered
    surplus_m3_per_h: pd.DataFrame  # consumption above the reference demand
    flow_m3_per_h: pd.DataFrame  # links
    unsolved_s: tuple[int, ...]  # the times of all steps with no solution
    notes: tuple[str, ...]
    velocity_m_per_s: pd.DataFrame = field(default_factory=pd.DataFrame)  # links, without a sign; NaN in pumps
    level_m: pd.DataFrame = field(default_factory=pd.DataFrame)  # tanks
    age_h: pd.DataFrame | None = None  # all nodes, if water age was asked for

    def __repr__(self) -> str:
        times, junctions = self.pressure_m.shape
        return "\n".join([f"<Results: {junctions} junctions at {times} times>", *self.notes])


def simulate(
    model: str | PathLike[str] | Any,
    *,
    hours: float | None = None,
    law: Law | Mapping[Law, float] | None = None,
    node_laws: Mapping[str, Law] | None = None,
    leakage: Leakage | Sequence[Leakage] = (),
    water_age: bool = False,
) -> Results:
    """Solve an EPANET .inp file or a WNTR `WaterNetworkModel`, whose demands are taken as reference demands.

    `hours` and `law` default to the model's own duration and demand model. `law` is a name, a DemandCurve, or the
    share of demand that follows each of several. `node_laws` takes its place at some nodes. `water_age` also
    works out the age of the water, from 0 at the start. Raises a DmatwinError for a model or an argument that cannot
    be used, and if no time has a solution.
    """
    if hours is not None and not (isfinite(hours) and hours >= 0):
        raise SettingsError(f"The hours to simulate must be 0 or more, not {hours}.")
    network, notes = read_model(model)
    scenario = model_scenario(network, duration_s=None if hours is None else round(hours * HOUR_S))
    if water_age and not scenario.duration_s:
        raise SettingsError(
            f"{network.name}: water age needs a run that lasts. Give the hours to simulate, such as 240."
        )
    reference = scenario.demands[0].reference_m3_per_h
    curves = _curves(network, model_curve(network) if law is None else law, node_laws or {})
    added = [leakage] if isinstance(leakage, Leakage) else leakage
    solution = solve(
        replace(
            scenario,
            demands=tuple(Demand(curve, reference * share) for curve, share in curves),
            leaks=(*scenario.leaks, *(_leak(network, each) for each in added)),
        )
    )
    if not solution.solved.any():
        raise NotSolvedError(
            f"{network.name}: no time has a hydraulic solution. Check that the model runs in EPANET, and that its "
            f"sources can meet its demands and take its injections. {' '.join(solution.notes)}"
        )
    return _results(solution, notes, ages_of(solution) if water_age else None)


def read_model(model: Any) -> tuple[Network, list[str]]:
    """An .inp path or a WNTR model as a network, with a note on what was left out."""
    if isinstance(model, str | PathLike):
        return read_network(model), []
    if isinstance(model, Network):
        return model, []
    import wntr

    if not isinstance(model, wntr.network.WaterNetworkModel):
        raise SettingsError(
            f"The model must be an .inp path or a WNTR WaterNetworkModel, not a {type(model).__name__}."
        )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.inp")
        wntr.network.write_inpfile(model, str(path))
        text = replace(read_model_text(path), name=model.name or "The WNTR model")
    leaking = any(node.leak_area for _, node in (*model.junctions(), *model.tanks()))
    notes = ["Leaks made with WNTR's add_leak are left out. Give them as a Leakage with the exponent 0.5."] * leaking
    return parse_network(text), notes


def _curve(law: Law) -> DemandCurve:
    return law if isinstance(law, DemandCurve) else DemandCurve(law)


def _curves(
    network: Network, law: Law | Mapping[Law, float], node_laws: Mapping[str, Law]
) -> list[tuple[DemandCurve, Floats]]:
    """Each curve with its share of each node's demand."""
    mix = law if isinstance(law, Mapping) else {law: 1.0}
    if not abs(sum(mix.values()) - 1) <= SHARE_TOLERANCE or min(mix.values()) < 0:
        raise SettingsError("The shares of the demand laws must be positive and add up to 1.")
    size = len(network.node_ids)
    by_law: dict[str, dict[int, DemandCurve]] = defaultdict(dict)
    for name, own in node_laws.items():
        by_law[_curve(own).law][_junction(network, name)] = _curve(own)
    curves, others = [], np.ones(size)
    for name, by_node in by_law.items():
        nodes, share = list(by_node), np.zeros(size)
        share[nodes], others[nodes] = 1.0, 0.0
        parameters = {key: np.full(size, getattr(DemandCurve(), key)) for key in PARAMETERS}
        for key, values in parameters.items():
            values[nodes] = [getattr(curve, key) for curve in by_node.values()]
        curves.append((DemandCurve(name, **parameters), share))
    return curves + [(_curve(each), others * part / sum(mix.values())) for each, part in mix.items()]


def _junction(network: Network, name: str) -> int:
    node = network.node(str(name))
    if not network.is_junction[node]:
        raise SettingsError(f"'{name}' is a {network.node_kinds[node]}. Only a junction has an outflow.")
    return node


def _leak(network: Network, leakage: Leakage) -> Leak:
    coefficient = np.zeros(len(network.node_ids))
    if isinstance(leakage.coefficient, Mapping | pd.Series):
        for name, value in leakage.coefficient.items():
            coefficient[_junction(network, name)] = value
    else:
        demand = np.maximum(mean_model_demand(network), 0.0)
        length_m = to_ends(network, network.length_m, network.is_junction)
        weights = {"length": length_m, "demand": demand, "equal": (demand > 0) * 1.0}
        if (name := leakage.distribution) not in weights:
            raise SettingsError(f"'{name}' is not a leak distribution of a bare model. {suggestion(name, weights)}")
        if not weights[name].any():
            raise SettingsError(
                f"{network.name} has nothing to spread leakage by '{name}'. Choose another distribution."
            )
        coefficient = leakage.coefficient * weights[name] / weights[name].sum()
    has_valid_coefficients = np.isfinite(coefficient).all() and coefficient.min() >= 0
    if not (has_valid_coefficients and MIN_LEAK_EXPONENT <= leakage.exponent <= MAX_LEAK_EXPONENT):
        raise SettingsError(
            f"Leakage needs coefficients of 0 or more, and an exponent from {MIN_LEAK_EXPONENT} to {MAX_LEAK_EXPONENT}."
        )
    return Leak(coefficient, leakage.exponent)


def _age_notes(solution: Solution, ages: Ages) -> list[str]:
    notes = mixing_notes(solution.scenario.network)
    if ages.end is None:
        return [*notes, "Water age is unknown after the first time with no solution."]
    has_demand = solution.scenario.reference_m3_per_h.any(axis=0)
    if unsettled := int((ages.initial_share[-1, has_demand] >= SETTLED_INITIAL_SHARE).sum()):
        notes.append(
            f"At the end, {unsettled:,} of {has_demand.sum():,} demand nodes still get water that was in the network "
            "at the start, so their water age is too low. Simulate more hours."
        )
    return notes


def _results(solution: Solution, notes: list[str], ages: Ages | None) -> Results:
    network = solution.scenario.network
    reported = (solution.time_s % network.times.report_step_s == 0) | (solution.duration_s == 0)
    steps = np.flatnonzero(reported & solution.solved)
    index = pd.Index(solution.time_s[steps], name="time_s")
    nodes = pd.Index(network.node_ids, name="node")
    junctions = nodes[network.is_junction]

    def frame(values: Floats, columns: pd.Index = junctions) -> pd.DataFrame:
        return pd.DataFrame(values[steps, : len(columns)], index, columns)

    if cut_off := int(np.isnan(solution.head_m[steps]).any(axis=0).sum()):
        notes.append(
            f"{cut_off} nodes are at times cut off from every source, and then have no supply and no pressure."
        )
    links, is_tank = pd.Index(network.link_ids, name="link"), network.node_kinds == "tank"
    area_m2 = np.where(network.link_kinds == "pump", np.nan, np.pi * (network.diameter_mm / 2000) ** 2)
    age_h = None
    if ages is not None:
        age_h = frame(np.where(np.isnan(solution.head_m), np.nan, ages.age_h), nodes)
        notes += _age_notes(solution, ages)
    return Results(
        pressure_m=frame(solution.pressure_m),
        head_m=frame(solution.head_m, nodes),
        demand_m3_per_h=frame(solution.demand_m3_per_h),
        leakage_m3_per_h=frame(solution.leakage_m3_per_h),
        deficit_m3_per_h=frame(solution.deficit_m3_per_h),
        surplus_m3_per_h=frame(solution.surplus_m3_per_h),
        flow_m3_per_h=frame(solution.flow_m3_per_h, links),
        unsolved_s=tuple(solution.time_s[~solution.solved].tolist()),
        notes=(*network.warnings, *solution.notes, *notes),
        velocity_m_per_s=frame(np.abs(solution.flow_m3_per_h) / HOUR_S / area_m2, links),
        level_m=frame(solution.pressure_m[:, is_tank], nodes[is_tank].rename("tank")),
        age_h=age_h,
    )
