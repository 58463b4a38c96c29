"""The whole fit of one model: roughness, throttles and offsets, with what can be said of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from twin.calibration.loggers import LEAST_OFFSET_M, doubted_offsets, faulty
from twin.calibration.partly_closed_valves import Verdict, relocated, verdicts, with_throttles, without
from twin.calibration.problem import Problem, State
from twin.calibration.roughness import FACTOR_BOUNDS
from twin.loading.adjustments import Calibration
from twin.network.districts import listed

Kind = Literal[
    "throttle",
    "roughness_factor",
    "offset_m",
    "excluded_sensor",
    "leak_exponent",
    "demand_beta",
    "leakage_m3_per_day",
    "unregistered_use_pct",
    "distribution_rmse_m",
]
Z_95 = 1.96
DETERMINED_SHARE = 0.6  # of a group's own prior spread, below which the data have said something of it
SURE_EFFECT = 2.5  # times the least effect that counts: 1.5 m at a logger
OPEN_ENDED = 1.0  # in ln K: past this standard error, no interval is worth giving


@dataclass(frozen=True)
class Finding:
    """NaN is a value or a 95% limit that the data do not give."""

    kind: Kind
    subject: str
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
    """Throttles are sought on `search_days`, which takes many loadings. All values are then fitted on all the days."""
    state = with_throttles(replace(problem, days=search_days).start().refined(8))
    state, excluded = _screened(state)
    state, judged = _settled(state)
    values = state.values.copy()
    values[problem.driver_part] *= (kept := np.abs(values[problem.driver_part]) >= LEAST_OFFSET_M)
    state = replace(state.problem, days=problem.days, free_drivers=kept).state(state.throttles, values).refined(10, 0.1)
    state, more = _screened(state)
    excluded |= more
    calibration = problem.calibration(state.throttles, state.values)
    offsets = list(_offsets(state))
    findings = [
        *(_throttle(state, number, verdict) for number, verdict in enumerate(judged)),
        *_roughness(state),
        *offsets,
        *(Finding("excluded_sensor", problem.sensors[n].tag, note=reason) for n, reason in excluded.items()),
    ]
    offsets_m = {offset.subject: round(offset.value, 3) for offset in offsets if offset.applied}
    return Fit(replace(calibration, offset_m=offsets_m), findings, state)


def _screened(state: State) -> tuple[State, dict[int, str]]:
    if not (excluded := faulty(state)):
        return state, {}
    return state.without_sensors(np.isin(np.arange(len(state.problem.sensors)), list(excluded))).refined(3), excluded


def _settled(state: State) -> tuple[State, list[Verdict]]:
    """Each throttle was placed before the later ones were known, and may since have moved or become needless."""
    for link in state.throttles[:-1]:
        state = relocated(state, state.throttles.index(link))
    while state.throttles:
        judged = verdicts(state)
        needless = [number for number, verdict in enumerate(judged) if not verdict.needed]
        if not needless:
            return state, judged
        state = state.problem.state(*without(state, needless[-1])).refined(4)
    return state, []


def _interval(state: State, place: int) -> tuple[float, float, float]:
    value, half = state.here.values[place], Z_95 * state.errors[place]
    return float(value), float(value - half), float(value + half)


def _throttle(state: State, number: int, verdict: Verdict) -> Finding:
    problem, ids = state.problem, state.problem.network.link_ids
    place = problem.driver_part.stop + number
    loss, low, high = np.exp(np.minimum(_interval(state, place), 50)).tolist()
    notes = [f"seen by {listed(problem.sensors[n].tag for n in verdict.seen_by)}"] if verdict.seen_by else []
    if len(verdict.seen_by) == 1:
        notes[0] += " alone, so a fault of that sensor would look the same"
    if verdict.effect < SURE_EFFECT:
        notes.append("doubtful: its effect is small, and a rough main or a leak could have the same")
    if state.errors[place] > OPEN_ENDED:
        low, high = np.nan, np.nan
        notes.append("the data do not determine how far it is shut")
    if verdict.alternatives:
        notes.append(f"it would fit as well on {listed(ids[link] for link in verdict.alternatives)}")
    return Finding("throttle", ids[state.throttles[number]], loss, low, high, True, "; ".join(notes))


def _roughness(state: State) -> list[Finding]:
    network, groups = state.problem.network, state.problem.groups
    count = len(groups.names)
    # What would be known of a group if all the others were known exactly, and no logger saw it.
    unseen = 1 / np.diag(np.linalg.inv(groups.covariance))
    findings = []
    for n, name in enumerate(groups.names):
        factor, low, high = np.exp(_interval(state, n)).tolist()
        note = f"{network.length_m[groups.of_link == n].sum() / 1000:.1f} km"
        if state.covariance[n, n] > DETERMINED_SHARE**2 * groups.covariance[n, n]:
            note += "; not determined: these pipes lose too little head on the way to the loggers"
        elif count > 1 and state.covariance[n, n] > unseen[n]:
            note += "; not determined on its own: it follows the other groups"
        if np.isclose(factor, FACTOR_BOUNDS[network.headloss], rtol=1e-3).any():
            note += "; at its bound, so check these pipes' diameters"
        findings.append(Finding("roughness_factor", name, factor, low, high, True, note))
    return findings


def _offsets(state: State) -> list[Finding]:
    problem, doubts = state.problem, doubted_offsets(state)
    findings = [
        Finding("offset_m", driver.tag, *_interval(state, place), True, f"it drives {driver.driven}")
        for place, driver in enumerate(problem.drivers, problem.driver_part.start)
        if state.values[place]
    ]
    for n in np.flatnonzero(np.abs(state.offsets_m) >= LEAST_OFFSET_M).tolist():
        interval = _interval(state, len(state.values) + n)
        findings.append(Finding("offset_m", problem.sensors[n].tag, *interval, n not in doubts, doubts.get(n, "")))
    return findings
