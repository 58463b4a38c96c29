"""`study pressure`: checks the request, and designs each mode of PRV control."""

from typing import cast, get_args

import numpy as np

from pipeline.console import progress
from pipeline.studies.base_case import BaseCase
from pipeline.studies.clock import finite
from pipeline.studies.findings import Findings
from pipeline.studies.pressure_page import pressure_page
from pipeline.studies.pressure_report import PressureRequest, Report
from pipeline.studies.pressure_result import PressureResult
from schemas.errors import SettingsError, suggestion
from twin.hydraulics.solver import Solver, solve
from twin.network.districts import listed
from twin.studies.constraints import Constraint, Tolerated
from twin.studies.day import solved
from twin.studies.edits import pipe_index, with_new_valve
from twin.studies.pressure import MODES, Options, PressureStudy, UnreachableError

_LEAST_DAY_VOLUME_M3 = 0.01  # less through a pipe is numerical noise, and shows no direction for a new valve


def study_pressure(base: BaseCase, request: PressureRequest) -> tuple[Findings, PressureResult]:
    base, names = _with_valves(base, request)
    constraint = _constraint(base, request)
    with Solver(base.network) as solver, progress("Designing", len(MODES)) as advance:
        study = PressureStudy(solver, base.solve(solver), [*names], constraint, request.options)
        designs = []
        for mode in MODES:
            try:
                designs.append(study.design(mode))
            except UnreachableError as error:
                raise SettingsError(_unreachable(base, request, error, listed(names.values()))) from None
            advance(1)
    findings = base.findings("Pressure management", "-".join(["pressure", *names.values()]))
    result = Report(base, request, study, names, findings).write(designs)
    findings.page = pressure_page(result, base.site.settings if base.site else None, base.source.name)
    return findings, result


def _with_valves(base: BaseCase, request: PressureRequest) -> tuple[BaseCase, dict[str, str]]:
    """The base case with its new valves, and what the user calls each valve, by its id."""
    network = base.network
    if not request.valves and not request.new_valves:
        known = listed(np.array(network.link_ids)[network.link_kinds == "prv"].tolist(), 12) or "none"
        raise SettingsError(f"Name a PRV with --valve, or a pipe with --new-valve. {network.name}'s PRVs: {known}.")
    for valve in request.valves:
        if (kind := network.link_kinds[network.link(valve)]) != "prv":
            cure = "Put a new PRV on it with --new-valve." if kind in ("pipe", "cv") else "Name a PRV."
            raise SettingsError(f"{network.name}: '{valve}' is a {kind}, not a PRV. {cure}")
    names, scenario = {valve: valve for valve in request.valves}, base.scenario
    if pipes := {pipe: pipe_index(network, pipe) for pipe in request.new_valves}:
        real = solved(solve(scenario))
        for pipe, link in pipes.items():
            if abs(volume_m3 := real.volume_m3(real.flow_m3_per_h[:, link])) < _LEAST_DAY_VOLUME_M3:
                raise SettingsError(f"No water flows through '{pipe}' on this day. Name a pipe that feeds the zone.")
            if pipe in scenario.flows_m3_per_h:
                raise SettingsError(f"The flow through '{pipe}' is set by its meter. Name the pipe next to it.")
            scenario, valve = with_new_valve(scenario, pipe, bool(volume_m3 > 0))
            names[valve] = pipe
    return base.on(scenario), names


def _constraint(base: BaseCase, request: PressureRequest) -> Constraint:
    service_m = base.service_m(request.service_m)
    # Where customers are unknown, each node's demand stands for them.
    customers = base.scenario.reference_m3_per_h.sum(axis=0) if np.isnan(base.customers).any() else base.customers
    if request.tolerate is None:
        return Constraint(service_m, customers)
    kind, _, text = request.tolerate.partition("=")
    try:
        if kind not in get_args(Tolerated):
            raise ValueError(f"'{kind}' cannot be tolerated. {suggestion(kind, get_args(Tolerated))}")
        if not 0 < (percent := finite(text.removesuffix("%"))) < 100:
            raise ValueError("the share must be above 0 and below 100.")
        if kind == "volume" and all(demand.curve.law == "fixed" for demand in base.scenario.demands):
            raise ValueError("demand that is `fixed` has no deficit. Choose another demand_law.")
    except ValueError as error:
        raise SettingsError(f"--tolerate takes a kind and a percentage, as in customers=5: {error}") from None
    if kind == "volume" and request.service_m is None:
        service_m = np.zeros_like(service_m)
    return Constraint(service_m, customers, cast(Tolerated, kind), percent / 100)


def _unreachable(base: BaseCase, request: PressureRequest, error: UnreachableError, valves: str) -> str:
    target = "The reference pressure" if request.service_m is None else f"A service pressure of {request.service_m:g} m"
    target += f", with {request.tolerate} tolerated," if request.tolerate else ""
    state = "wide open" if request.options.max_setting_m == Options.max_setting_m else "at --max-setting"
    cure = "Ask for a lower --service-pressure, or use --tolerate."
    if error.behind:
        cure = f"It lies behind {listed(error.behind)}: add that with --valve, or ask for a lower --service-pressure."
    return (
        f"{target} cannot be reached. With {valves} {state}, the node '{error.node}' gets only "
        f"{error.pressure_m:.1f} m at {base.clock.label(error.time_s)}. {cure}"
    )
