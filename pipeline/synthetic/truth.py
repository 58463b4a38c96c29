"""What truly flows: plain EPANET with fixed demands and emitters. Nothing of the twin is used, so it can test it."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from epanet_plus import EpanetAPI
from epanet_plus import EpanetConstants as EN

from pipeline.synthetic.plan import Burst, Event, GrowingLeak, OpenBoundaryValve, Plan, RaisedPressure
from pipeline.synthetic.streets import BOUNDARY_VALVE, BOUNDARY_VALVE_MM
from pipeline.synthetic.town import District, TrueEvent, active_steps, day_span, random_stream, step_starts_s
from schemas.errors import SettingsError
from twin.arrays import Floats
from twin.hydraulics.scratch import epanet_folder

LEAK_EXPONENT = 1.15  # N1
LEAKAGE_M3_PER_H_PER_HOME = 0.0035  # background leakage at static pressure: 84 L a day
DISTRICT_LEAKAGE_FACTORS = (0.7, 1.3)  # the range of a district's own factor on that
JUNCTION_LEAKAGE_SD = 0.5  # of the logarithm of a junction's factor, so that leakage is not exactly by length
PRV_WANDER_M = 0.1  # standard deviation about the setting
GRAVITY_M_PER_S2 = 9.81


class Leak(NamedTuple):
    event: Burst | GrowingLeak
    junction: int
    coefficient: Floats
    """C in q = C·p^N1, in each step."""


@dataclass(frozen=True)
class Flows:
    """A district's state in each step."""

    inlet_m3_per_h: Floats
    supplied_m3_per_h: Floats
    """All that enters less all that leaves, by the boundary valve too."""
    leakage_m3_per_h: Floats
    prv_pressure_m: Floats
    pressure_m: Floats
    """By junction (rows)."""


def solve_truth(
    plan: Plan, cascade: Sequence[District], network_text: str, demands_m3_per_h: Mapping[str, Floats]
) -> tuple[dict[str, Flows], list[TrueEvent]]:
    """Solve one network, step by step, given each district's demand by junction (rows) and step (columns)."""
    steps = len(step_starts_s(plan))
    leaks = {district.name: _leaks(plan, district) for district in cascade}
    with _opened(network_text) as epanet:
        nodes = {d.name: [epanet.getnodeindex(name) - 1 for name in d.streets.junctions] for d in cascade}
        demand, emitter, pressure, leakage = np.zeros((4, steps, epanet.getcount(EN.EN_NODECOUNT)))
        flow = np.zeros((steps, epanet.getcount(EN.EN_LINKCOUNT)))
        settings = {}
        for district in cascade:
            demand[:, nodes[district.name]] = demands_m3_per_h[district.name].T
            emitter[:, nodes[district.name]] = _emitters(plan, district, leaks[district.name])
            settings[epanet.getlinkindex(f"PRV{district.streets.number}")] = _prv_settings_m(plan, district)
        if len(cascade) > 1:
            settings[epanet.getlinkindex(BOUNDARY_VALVE)] = _valve_loss_coefficients(plan, cascade)

        for step in range(steps):
            epanet.setnodevalues(EN.EN_BASEDEMAND, demand[step].tolist())
            if step == 0 or (emitter[step] != emitter[step - 1]).any():
                epanet.setnodevalues(EN.EN_EMITTER, emitter[step].tolist())
            for link, setting in settings.items():
                if math.isinf(setting[step]):
                    epanet.setlinkvalue(link, EN.EN_STATUS, 0)
                else:
                    epanet.setlinkvalue(link, EN.EN_SETTING, float(setting[step]))
            epanet.runH()
            pressure[step] = epanet.getnodevalues(EN.EN_PRESSURE)
            leakage[step] = epanet.getnodevalues(EN.EN_EMITTERFLOW)
            flow[step] = epanet.getlinkvalues(EN.EN_FLOW)

        inlets = [flow[:, epanet.getlinkindex(f"INLET{d.streets.number}") - 1] for d in cascade]
        supplied, bypass = inlets, np.zeros(steps)
        if len(cascade) > 1:
            bypass = flow[:, epanet.getlinkindex(BOUNDARY_VALVE) - 1]
            supplied = [inlets[0] - inlets[1] - bypass, inlets[1] + bypass]
        flows = {
            district.name: Flows(
                inlet_m3_per_h=inlets[n],
                supplied_m3_per_h=supplied[n],
                leakage_m3_per_h=leakage[:, nodes[district.name]].sum(axis=1),
                prv_pressure_m=pressure[:, epanet.getnodeindex(f"B{district.streets.number}") - 1],
                pressure_m=pressure[:, nodes[district.name]].T,
            )
            for n, district in enumerate(cascade)
        }
    for name, state in flows.items():
        if state.pressure_m.min() <= 0:
            raise SettingsError(f"The mains of '{name}' cannot carry the plan's events. Lower their flow or add homes.")
    true_events = [row for d in cascade for row in _true_events(plan, d, leaks[d.name], flows[d.name], bypass)]
    return flows, true_events


@contextmanager
def _opened(network_text: str) -> Iterator[Any]:
    # Warning 6, negative pressures, is checked on the results, where the district can be named.
    epanet = EpanetAPI(use_project=True, ignore_error_codes=[6])
    with epanet_folder() as scratch:
        model = Path(scratch, "truth.inp")
        model.write_text(network_text, encoding="ascii")
        epanet.createproject()
        try:
            epanet.open(str(model), os.devnull, "")
            epanet.setoption(EN.EN_EMITEXPON, LEAK_EXPONENT)
            epanet.setoption(EN.EN_ACCURACY, 1e-5)
            epanet.openH()
            epanet.initH(0)
            yield epanet
        finally:
            epanet.deleteproject()


def _leaks(plan: Plan, district: District) -> list[Leak]:
    streets = district.streets
    rng = random_stream(plan, "leaks", district.name)
    leaks = []
    for event in plan.events:
        if event.district == district.name and isinstance(event, Burst | GrowingLeak):
            junction, active = int(rng.integers(len(streets.xy_m))), active_steps(plan, event)
            size = active * (1.0 if isinstance(event, Burst) else active.cumsum() / active.sum())
            static_m = streets.head_m - streets.elevation_m[junction]
            leaks.append(Leak(event, junction, size * event.flow_m3_per_h / static_m**LEAK_EXPONENT))
    return leaks


def _emitters(plan: Plan, district: District, leaks: Sequence[Leak]) -> Floats:
    """C by step (rows) and junction: background leakage, roughly by length of main, and the plan's leaks."""
    streets = district.streets
    rng = random_stream(plan, "background", district.name)
    shares = streets.length_shares() * rng.lognormal(0, JUNCTION_LEAKAGE_SD, len(streets.xy_m))
    district_factor = rng.uniform(*DISTRICT_LEAKAGE_FACTORS)
    static_m3_per_h = plan.homes * LEAKAGE_M3_PER_H_PER_HOME * district_factor * shares / shares.sum()
    background = static_m3_per_h / (streets.head_m - streets.elevation_m) ** LEAK_EXPONENT
    coefficients = np.tile(background, (len(step_starts_s(plan)), 1))
    for leak in leaks:
        coefficients[:, leak.junction] += leak.coefficient
    return coefficients


def _prv_settings_m(plan: Plan, district: District) -> Floats:
    # A real valve wanders a little about its setting, which gives its logger something to tell the twin.
    steps = len(step_starts_s(plan))
    settings_m = district.streets.setting_m + random_stream(plan, "prv", district.name).normal(0, PRV_WANDER_M, steps)
    for event in plan.events:
        if event.district == district.name and isinstance(event, RaisedPressure):
            settings_m[active_steps(plan, event)] += event.rise_m
    return settings_m


def _valve_loss_coefficients(plan: Plan, cascade: Sequence[District]) -> Floats:
    """K = 2·g·Δh/v² of the boundary valve in each step. Infinite while it is shut."""
    upper, lower = (district.streets for district in cascade)
    drop_m = upper.head_m - lower.head_m
    coefficients = np.full(len(step_starts_s(plan)), np.inf)
    for event in plan.events:
        if isinstance(event, OpenBoundaryValve):
            velocity_m_per_s = event.flow_m3_per_h / 3600 / (math.pi / 4 * (BOUNDARY_VALVE_MM / 1000) ** 2)
            coefficients[active_steps(plan, event)] = 2 * GRAVITY_M_PER_S2 * drop_m / velocity_m_per_s**2
    return coefficients


def _true_events(
    plan: Plan, district: District, leaks: Sequence[Leak], state: Flows, bypass_m3_per_h: Floats
) -> Iterator[TrueEvent]:
    """The district's events on the mains, each with the mean flow that EPANET gave it."""

    def row(kind: str, event: Event, where: str, flow_m3_per_h: Floats | None) -> TrueEvent:
        active = active_steps(plan, event)
        mean_m3_per_h = None if flow_m3_per_h is None else round(float(flow_m3_per_h[active].mean()), 3)
        return TrueEvent(kind, district.name, where, *day_span(plan, active), mean_m3_per_h)

    for leak in leaks:
        # A growing leak is listed at the size it reaches.
        flow_m3_per_h = leak.coefficient.max() * state.pressure_m[leak.junction] ** LEAK_EXPONENT
        kind = "burst" if isinstance(leak.event, Burst) else "growing_leak"
        yield row(kind, leak.event, district.streets.junctions[leak.junction], flow_m3_per_h)
    for event in plan.events:
        if event.district == district.name and isinstance(event, RaisedPressure):
            yield row("pressure_raised", event, f"PRV{district.streets.number}", None)
        elif event.district == district.name and isinstance(event, OpenBoundaryValve):
            yield row("boundary_valve", event, BOUNDARY_VALVE, bypass_m3_per_h)
