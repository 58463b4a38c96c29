"""Makes a forecast day of a loaded day that was like it. The forecast says how much is used, and that day where."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from schemas.units import HOUR_S
from twin.arrays import Floats, Ints
from twin.hydraulics.demand import Demand
from twin.hydraulics.scenario import Scenario, Schedule
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import Solver
from twin.loading.district_pass import LoadedDistrict
from twin.loading.loaded_day import Loading

FILLING_M3_PER_H = 0.1  # Judgement: less than this into a tank is the solver's rounding


def forecast_scenario(like: Loading, supplied_m3_per_h: Mapping[str, Floats], clock_hours: Ints) -> Scenario:
    """`like` is a day of 24 hours. The forecast day has an hour for each of `clock_hours`, as has each supply.

    Pumps that the model controls are left to it, and tanks to their flows, but for the `replayed_tanks`.
    """
    day, network, replayed = like.boundaries, like.boundaries.network, replayed_tanks(like)
    controlled = {name for name in network.pumps if network.operated[network.link(name)]}
    boundaries = replace(
        day,
        duration_s=len(clock_hours) * HOUR_S,
        demands=tuple(Demand(demand.curve, demand.reference_m3_per_h[clock_hours]) for demand in day.demands),
        settings={link: _by_clock(own, clock_hours) for link, own in day.settings.items() if link not in controlled},
        heads_m={
            node: _by_clock(own, clock_hours)
            for node, own in day.heads_m.items()
            if node not in network.tanks or node in replayed
        },
        flows_m3_per_h={link: _by_clock(own, clock_hours) for link, own in day.flows_m3_per_h.items()},
    )
    districts = {name: _with_supply(own, supplied_m3_per_h[name], clock_hours) for name, own in like.districts.items()}
    return replace(like, boundaries=boundaries, districts=districts).scenario


def _with_supply(like: LoadedDistrict, supplied_m3_per_h: Floats, clock_hours: Ints) -> LoadedDistrict:
    """With the forecast supply Q, and the like day's leakage L, demand D and reference demands r, in hour t:

        q_ref_it = r_it · (Q_t − λ·L_t) / D_t

    So the district takes Q at the like day's pressures, and less at lower ones. λ is 1, unless the leakage would not
    fit the forecast, as after a repair. An hour in which the like day had no demand takes that day's mean spread.
    """
    supplied_m3_per_h = np.maximum(supplied_m3_per_h, 0.0)
    leakage, demand = (part.sum(axis=1)[clock_hours] for part in (like.shares.leakage, like.shares.demand))
    leak_factor = np.min(supplied_m3_per_h[leakage > 0] / leakage[leakage > 0], initial=1.0)
    reference, has_demand = like.reference_m3_per_h[clock_hours], demand > 0
    spread = np.tile(reference.sum(axis=0) / max(demand.sum(), np.finfo(float).tiny), (len(demand), 1))
    spread[has_demand] = reference[has_demand] / demand[has_demand, None]
    coefficients = [leak_factor * (k[clock_hours] if k.ndim == 2 else k) for k in like.shares.leak_coefficients]
    return replace(
        like,
        reference_m3_per_h=spread * np.maximum(supplied_m3_per_h - leak_factor * leakage, 0.0)[:, None],
        starved=like.starved[clock_hours],
        shares=like.shares._replace(leak_coefficients=coefficients),
    )


def _by_clock(schedule: Schedule, clock_hours: Ints) -> Schedule:
    """A schedule of a day of 24 hours, on a day whose clock may skip or repeat one."""
    times_s = np.union1d(schedule.times_s.clip(0), clock_hours * HOUR_S)
    hour, change = np.nonzero(clock_hours[:, None] == times_s // HOUR_S)
    return Schedule(hour * HOUR_S + times_s[change] % HOUR_S, schedule.at(times_s[change]))


def replayed_tanks(like: Loading) -> list[str]:
    """Those that a sensor drove and that nothing in the model filled. They stand for a source, and must not drain."""
    network, flow = like.boundaries.network, like.solution.flow_m3_per_h

    def is_filled(node: int) -> bool:
        inflow = np.hstack([flow[:, network.end_node == node], -flow[:, network.start_node == node]])
        return bool((inflow > FILLING_M3_PER_H).any())

    return [name for name in like.boundaries.heads_m if name in network.tanks and not is_filled(network.node(name))]


def solve_to_midnight(solver: Solver, day: Scenario) -> tuple[Solution, dict[str, float]]:
    """Also returns the settings in which the model's controls leave their links, for the next day to start from."""
    network, settings = day.network, dict[str, float]()
    driven = {*day.settings, *day.flows_m3_per_h}
    links = {network.link_ids[link]: link for link in np.flatnonzero(network.operated).tolist()}
    free = {name: link for name, link in links.items() if name not in driven}
    solution = solver.solve(day, lambda _: settings.update({name: solver.setting(k) for name, k in free.items()}))
    return solution, settings
