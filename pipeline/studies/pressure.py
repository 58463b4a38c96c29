"""`study pressure`."""

from typing import cast, get_args

import numpy as np

from pipeline.console import progress
from pipeline.studies.clock import finite
from pipeline.studies.findings import Findings
from pipeline.studies.pressure_report import Question, Report
from pipeline.studies.subject import Subject
from schemas.errors import SettingsError, suggestion
from twin.hydraulics.solver import Solver, solve
from twin.network.districts import listed
from twin.studies.constraints import Constraint, Tolerated
from twin.studies.day import solved
from twin.studies.edits import pipe_index, with_new_valve
from twin.studies.pressure import MODES, Options, PressureStudy, UnreachableError


def study_pressure(subject: Subject, question: Question) -> Findings:
    subject, names = _with_valves(subject, question)
    constraint = _constraint(subject, question)
    with Solver(subject.network) as solver, progress("Designing", len(MODES)) as advance:
        study = PressureStudy(solver, solved(solver.solve(subject.scenario)), [*names], constraint, question.options)
        designs = []
        for mode in MODES:
            try:
                designs.append(study.design(mode))
            except UnreachableError as error:
                raise SettingsError(_unreachable(subject, question, error, listed(names.values()))) from None
            advance(1)
    findings = subject.findings("Pressure management", "-".join(["pressure", *names.values()]))
    Report(subject, question, study, names, findings).write(designs)
    return findings


def _with_valves(subject: Subject, question: Question) -> tuple[Subject, dict[str, str]]:
    """The subject with its new valves, and what the user calls each valve, by its id."""
    network = subject.network
    if not question.valves and not question.new_valves:
        known = listed(np.array(network.link_ids)[network.link_kinds == "prv"].tolist(), 12) or "none"
        raise SettingsError(f"Name a PRV with --valve, or a pipe with --new-valve. {network.name}'s PRVs: {known}.")
    for valve in question.valves:
        if (kind := network.link_kinds[network.link(valve)]) != "prv":
            cure = "Put a new PRV on it with --new-valve." if kind in ("pipe", "cv") else "Name a PRV."
            raise SettingsError(f"{network.name}: '{valve}' is a {kind}, not a PRV. {cure}")
    names, scenario = {valve: valve for valve in question.valves}, subject.scenario
    if pipes := {pipe: pipe_index(network, pipe) for pipe in question.new_valves}:
        real = solved(solve(scenario))
        for pipe, link in pipes.items():
            if abs(volume_m3 := real.volume_m3(real.flow_m3_per_h[:, link])) < 0.01:
                raise SettingsError(f"No water flows through '{pipe}' on this day. Name a pipe that feeds the zone.")
            if pipe in scenario.flows_m3_per_h:
                raise SettingsError(f"The flow through '{pipe}' is set by its meter. Name the pipe next to it.")
            scenario, valve = with_new_valve(scenario, pipe, bool(volume_m3 > 0))
            names[valve] = pipe
    return subject.on(scenario), names


def _constraint(subject: Subject, question: Question) -> Constraint:
    service_m = subject.service_m(question.service_m)
    customers = (
        subject.scenario.reference_m3_per_h.sum(axis=0) if np.isnan(subject.customers).any() else subject.customers
    )
    if question.tolerate is None:
        return Constraint(service_m, customers)
    kind, _, text = question.tolerate.partition("=")
    try:
        if kind not in get_args(Tolerated):
            raise ValueError(f"'{kind}' cannot be tolerated. {suggestion(kind, get_args(Tolerated))}")
        if not 0 < (percent := finite(text.removesuffix("%"))) < 100:
            raise ValueError("the share must be above 0 and below 100.")
        if kind == "volume" and all(demand.curve.law == "fixed" for demand in subject.scenario.demands):
            raise ValueError("demand that is `fixed` has no deficit. Choose another demand_law.")
    except ValueError as error:
        raise SettingsError(f"--tolerate takes a kind and a percentage, as in customers=5: {error}") from None
    if kind == "volume" and question.service_m is None:
        service_m = np.zeros_like(service_m)
    return Constraint(service_m, customers, cast(Tolerated, kind), percent / 100)


def _unreachable(subject: Subject, question: Question, error: UnreachableError, valves: str) -> str:
    target = (
        "The reference pressure" if question.service_m is None else f"A service pressure of {question.service_m:g} m"
    )
    target += f", with {question.tolerate} tolerated," if question.tolerate else ""
    state = "wide open" if question.options.max_setting_m == Options.max_setting_m else "at --max-setting"
    cure = "Ask for a lower --service-pressure, or use --tolerate."
    if error.behind:
        cure = f"It lies behind {listed(error.behind)}: add that with --valve, or ask for a lower --service-pressure."
    return (
        f"{target} cannot be reached. With {valves} {state}, the node '{error.node}' gets only "
        f"{error.pressure_m:.1f} m at {subject.clock.label(error.time_s)}. {cure}"
    )
