"""What a fit found, each value with its confidence interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twin.arrays import Floats
from twin.calibration.loggers import LEAST_OFFSET_M, doubted_offsets
from twin.calibration.partly_closed_valves import Verdict, mean_flow_m3_per_h
from twin.calibration.roughness import FACTOR_BOUNDS
from twin.calibration.state import LEAST_OFFSET_ERROR_M, State
from twin.constants import Z95
from twin.loading.adjustments import Calibration
from twin.network.districts import listed

Kind = Literal[
    "throttle",  # the stored name of a partly closed valve
    "link_status",
    "valve_setting_m",
    "demand_factor",
    "leak_factor",
    "roughness_factor",
    "offset_m",
    "excluded_sensor",
    "leak_exponent",
    "demand_beta",
    "leakage_m3_per_day",
    "unregistered_use_pct",
    "distribution_rmse_m",
]
# Judgement: a roughness factor is determined if the fit cuts its standard deviation to this share of the prior's.
DETERMINED_SHARE = 0.6
SURE_EFFECT = 2.5  # Judgement: a valve is doubtful below this many times the least effect, so 1.5 m at a logger.
SHUT_FLOW_SHARE = 0.1  # Judgement: a link that passes less of what it would when open is as good as closed.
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


def findings_of(state: State, judged: Sequence[Verdict], calibration: Calibration) -> list[Finding]:
    return [
        *(finding for number, verdict in enumerate(judged) for finding in _valve(state, number, verdict)),
        *_prv_settings(state, calibration),
        *_roughness(state),
        *_demands(state),
        *_offsets(state),
    ]


def _interval(state: State, parameter: int) -> tuple[float, float, float]:
    """The parameter's value, and its lower and upper 95% confidence limits."""
    value, half = state.current.values[parameter], Z95 * state.standard_errors[parameter]
    return float(value), float(value - half), float(value + half)


def _valve(state: State, number: int, verdict: Verdict) -> list[Finding]:
    problem, ids = state.problem, state.problem.network.link_ids
    link, parameter = state.valve_links[number], problem.first_valve + number
    loss, low, high = np.exp(np.minimum(_interval(state, parameter), 50)).tolist()  # the cap avoids overflow
    notes = [f"seen by {listed(problem.sensors[n].tag for n in verdict.seen_by)}"] if verdict.seen_by else []
    if len(verdict.seen_by) == 1:
        notes[0] += " alone, so a fault of that sensor would look the same"
    if verdict.effect < SURE_EFFECT:
        notes.append("doubtful: its effect is small, and a rough main or a leak could have the same")
    elif not verdict.is_clear:
        notes.append("doubtful: demand or leakage that lies elsewhere than in the model fits nearly as well")
    if problem.opens(link, loss):
        was = f"a loss coefficient of {problem.model_loss[link]:.0f}" if problem.model_loss[link] else "it closed"
        notes.insert(0, f"open or partly open, where the model has {was}")
        notes.append(f"applied with a loss coefficient of {loss:.0f}, which stands for the pipes beside it too")
        return [Finding("link_status", ids[link], 1.0, applied=True, note="; ".join(notes))]
    loss, low, high = (max(each - problem.model_loss[link], 0.0) for each in (loss, low, high))
    if state.standard_errors[parameter] > MOST_LN_LOSS_ERROR:
        low, high = np.nan, np.nan
        notes.append("the data do not determine how far it is shut")
    if verdict.alternatives:
        notes.append(f"it would fit as well on {listed(ids[link] for link in verdict.alternatives)}")
    found = [Finding("throttle", ids[link], loss, low, high, True, "; ".join(notes))]
    if mean_flow_m3_per_h(state, link) < SHUT_FLOW_SHARE * verdict.model_flow_m3_per_h:
        note = "as good as closed, where the model has it open; applied as its loss coefficient"
        found.append(Finding("link_status", ids[link], 0.0, applied=True, note=note))
    return found


def _combined(state: State, part: slice, weights: Floats) -> tuple[float, float]:
    """A weighted sum of some parameters, and its standard error."""
    return float(weights @ state.values[part]), float(np.sqrt(weights @ state.covariance[part, part] @ weights))


def _prv_settings(state: State, calibration: Calibration) -> list[Finding]:
    """The value is the mean setting over the hours that were fitted."""
    problem, network, findings = state.problem, state.problem.network, []
    hours = np.concatenate([day.hours for day in state.observed])
    for name, points in calibration.prv_curve.items():
        valve = network.link(name)
        solutions = (day.solution for day in state.observed)
        flow = np.nan_to_num(np.concatenate([s.by_period(s.flow_m3_per_h[:, valve]) for s in solutions]))
        weights = np.array([term.shape(flow, hours).mean() * (term.valve == valve) for term in problem.prv_terms])
        change_m, error_m = _combined(state, problem.prv_part, weights)
        mean_m, half_m = network.setting[valve] + change_m, Z95 * np.hypot(error_m, LEAST_OFFSET_ERROR_M)
        notes = [f"the model has {network.setting[valve]:.1f} m"]
        if len(points) > 1:
            notes.append("it follows its flow: " + ", ".join(f"{m:.1f} m at {q:.1f} m3/h" for q, m in points))
        for term, m in zip(problem.prv_terms, state.values[problem.prv_part], strict=True):
            if term.valve == valve and term.hours:
                period = "from {:02}:00 to {:02}:00".format(*term.hours)
                notes.append(f"it is {abs(m):.1f} m {'higher' if m > 0 else 'lower'} {period}")
        findings.append(
            Finding("valve_setting_m", name, mean_m, mean_m - half_m, mean_m + half_m, True, "; ".join(notes))
        )
    return findings


def _demands(state: State) -> list[Finding]:
    """The groups whose demand or leakage clearly differs from the model's. The others' factors are applied too."""
    if not (departures := state.problem.departures):
        return []
    demand, leak, _ = departures.split(np.asarray(departures.basis))
    prior_demand, prior_leak = departures.prior_variances()
    kinds: list[tuple[Kind, Floats, Floats]] = [
        ("demand_factor", demand.mean(axis=1), prior_demand),
        ("leak_factor", leak, prior_leak),
    ]
    findings = []
    for kind, weights, prior_variance in kinds:
        for n, name in enumerate(departures.groups.names):
            ln_factor, error = _combined(state, state.problem.departure_part, weights[:, n])
            # What lies outside the fitted combinations is as uncertain as before.
            half = Z95 * np.sqrt(error**2 + max(prior_variance[n] - weights[:, n] @ weights[:, n], 0.0))
            if abs(ln_factor) > half:
                factor, low, high = np.exp([ln_factor, ln_factor - half, ln_factor + half]).tolist()
                note = f"{departures.groups.members[n].sum()} nodes"
                findings.append(Finding(kind, name, factor, low, high, True, note))
    return findings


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
