"""The whole fit of one model: roughness, partly closed valves and offsets, each with its confidence interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from twin.calibration.loggers import LEAST_OFFSET_M, doubted_offsets, faulty
from twin.calibration.partly_closed_valves import Verdict, relocated, verdicts, with_partly_closed_valves, without_valve
from twin.calibration.problem import Problem, State
from twin.calibration.roughness import FACTOR_BOUNDS
from twin.loading.adjustments import Calibration
from twin.network.districts import listed

Kind = Literal[
    "throttle",  # the stored name of a partly closed valve
    "roughness_factor",
    "offset_m",
    "excluded_sensor",
    "leak_exponent",
    "demand_beta",
    "leakage_m3_per_day",
    "unregistered_use_pct",
    "distribution_rmse_m",
]
Z_95 = 1.96  # standard errors in a 95% confidence limit
# Judgement: a roughness factor is determined if the fit cuts its standard deviation to this share of the prior's.
DETERMINED_SHARE = 0.6
SURE_EFFECT = 2.5  # Judgement: a valve is doubtful below this many times the least effect, so 1.5 m at a logger.
MOST_LN_LOSS_ERROR = 1.0  # Judgement: past this standard error of ln K, a factor of 7 each way, no interval is given.


@dataclass(frozen=True)
class Finding:
    """One row of `calibration_findings`. NaN is a value or a 95% confidence limit that the data do not give."""

    kind: Kind
    subject: str  # as the released column: the link, pipe group, sensor or district
    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    applied: bool = False  # it is part of the calibration
    note: str = ""


@dataclass(frozen=True, eq=False)
class Fit:
    calibration: Calibration
    findings: list[Finding]
    state: State


def fit(problem: Problem, search_days: Sequence[int]) -> Fit:
    """Seeks partly closed valves on `search_days` only, as that takes many loadings, then fits on all the days."""
    state = replace(problem, days=search_days).start().refined(steps=8)
    state = with_partly_closed_valves(state)
    state, excluded = _without_faulty_loggers(state)
    state, judged = _reviewed_valves(state)
    # A driver's offset that is too small to keep is fixed at zero, so that the rest are fitted without it.
    values = state.values.copy()
    has_offset = np.abs(values[problem.driver_part]) >= LEAST_OFFSET_M
    values[problem.driver_part] *= has_offset
    on_all_days = replace(state.problem, days=problem.days, free_drivers=has_offset)
    state = on_all_days.state(state.valve_links, values).refined(steps=10, least_gain=0.1)
    state, excluded_later = _without_faulty_loggers(state)
    excluded |= excluded_later
    calibration = problem.calibration(state.valve_links, state.values)
    offsets = list(_offsets(state))
    findings = [
        *(_partly_closed_valve(state, number, verdict) for number, verdict in enumerate(judged)),
        *_roughness(state),
        *offsets,
        *(Finding("excluded_sensor", problem.sensors[n].tag, note=reason) for n, reason in excluded.items()),
    ]
    offsets_m = {offset.subject: round(offset.value, 3) for offset in offsets if offset.applied}
    return Fit(replace(calibration, offset_m=offsets_m), findings, state)


def _without_faulty_loggers(state: State) -> tuple[State, dict[int, str]]:
    """The state fitted again without them, and the reason for each, by sensor index."""
    if not (excluded := faulty(state)):
        return state, {}
    return state.without_sensors(np.isin(np.arange(len(state.problem.sensors)), list(excluded))).refined(3), excluded


def _reviewed_valves(state: State) -> tuple[State, list[Verdict]]:
    """Each valve was placed before the later ones were known, so it may now fit better elsewhere or be needless."""
    for link in state.valve_links[:-1]:
        state = relocated(state, state.valve_links.index(link))
    while state.valve_links:
        judged = verdicts(state)
        needless = [number for number, verdict in enumerate(judged) if not verdict.needed]
        if not needless:
            return state, judged
        state = state.problem.state(*without_valve(state, needless[-1])).refined(4)
    return state, []


def _interval(state: State, parameter: int) -> tuple[float, float, float]:
    """The parameter's value, and its lower and upper 95% confidence limits."""
    value, half = state.current.values[parameter], Z_95 * state.standard_errors[parameter]
    return float(value), float(value - half), float(value + half)


def _partly_closed_valve(state: State, number: int, verdict: Verdict) -> Finding:
    problem, ids = state.problem, state.problem.network.link_ids
    parameter = problem.driver_part.stop + number
    loss, low, high = np.exp(np.minimum(_interval(state, parameter), 50)).tolist()  # the cap avoids overflow
    notes = [f"seen by {listed(problem.sensors[n].tag for n in verdict.seen_by)}"] if verdict.seen_by else []
    if len(verdict.seen_by) == 1:
        notes[0] += " alone, so a fault of that sensor would look the same"
    if verdict.effect < SURE_EFFECT:
        notes.append("doubtful: its effect is small, and a rough main or a leak could have the same")
    if state.standard_errors[parameter] > MOST_LN_LOSS_ERROR:
        low, high = np.nan, np.nan
        notes.append("the data do not determine how far it is shut")
    if verdict.alternatives:
        notes.append(f"it would fit as well on {listed(ids[link] for link in verdict.alternatives)}")
    return Finding("throttle", ids[state.valve_links[number]], loss, low, high, True, "; ".join(notes))


def _roughness(state: State) -> list[Finding]:
    network, groups = state.problem.network, state.problem.groups
    count = len(groups.names)
    # The prior variance of each group given all the others: what would be known of it if no logger saw it.
    variance_given_others = 1 / np.diag(np.linalg.inv(groups.covariance))
    findings = []
    for n, name in enumerate(groups.names):
        factor, low, high = np.exp(_interval(state, n)).tolist()
        note = f"{network.length_m[groups.of_link == n].sum() / 1000:.1f} km"
        if state.covariance[n, n] > DETERMINED_SHARE**2 * groups.covariance[n, n]:
            note += "; not determined: these pipes lose too little head on the way to the loggers"
        elif count > 1 and state.covariance[n, n] > variance_given_others[n]:
            note += "; not determined on its own: it follows the other groups"
        if np.isclose(factor, FACTOR_BOUNDS[network.headloss], rtol=1e-3).any():
            note += "; at its bound, so check these pipes' diameters"
        findings.append(Finding("roughness_factor", name, factor, low, high, True, note))
    return findings


def _offsets(state: State) -> list[Finding]:
    problem, doubts = state.problem, doubted_offsets(state)
    findings = [
        Finding("offset_m", driver.tag, *_interval(state, parameter), True, f"it drives {driver.driven}")
        for parameter, driver in enumerate(problem.drivers, problem.driver_part.start)
        if state.values[parameter]
    ]
    for n in np.flatnonzero(np.abs(state.offsets_m) >= LEAST_OFFSET_M).tolist():
        interval = _interval(state, len(state.values) + n)
        findings.append(Finding("offset_m", problem.sensors[n].tag, *interval, n not in doubts, doubts.get(n, "")))
    return findings
