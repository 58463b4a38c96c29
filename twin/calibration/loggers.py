"""Which loggers to believe, and which of their offsets to keep."""

import numpy as np

from twin.arrays import Floats
from twin.calibration.problem import State
from twin.hydraulics.topology import components, may_open
from twin.network.districts import listed
from twin.network.sensors import PlacedSensor

LEAST_HOURS = 12
STUCK_RANGE_M = 0.005
MOST_OFFSET_M = 10.0  # more is a wrong zone or node, a wrong unit or a logger that is off the main
LEAST_OFFSET_M = 0.25  # less is within the accuracy of a logger and of a surveyed level
ERRATIC_M, ERRATIC_TIMES_USUAL = 0.5, 5.0


def dead(sensor: PlacedSensor, measured: Floats, modelled: Floats) -> str | None:
    """Why a sensor's hours, with NaN for none, cannot be fitted to."""
    known = np.isfinite(measured + modelled)
    if not np.isfinite(measured).any():
        return "it has no readings on these days"
    if known.sum() < LEAST_HOURS:
        return f"only {known.sum()} of its hours can be compared with the twin, and {LEAST_HOURS} are needed"
    if sensor.measures == "pressure" and np.ptp(measured[known]) < STUCK_RANGE_M < np.ptp(modelled[known]) / 100:
        return f"it is stuck at {measured[known][0]:.1f} m"
    return None


def faulty(state: State) -> dict[int, str]:
    """The loggers that the fitted model cannot explain, by number, with the reason."""
    loggers, scale = state.problem.loggers, state.here.weighed.scale
    found = {}
    for n in np.flatnonzero(loggers).tolist():
        others = np.delete(scale, n)[np.delete(loggers, n)]
        if abs(offset_m := state.offsets_m[n]) > MOST_OFFSET_M:
            found[n] = (
                f"it reads {abs(offset_m):.1f} m {'above' if offset_m > 0 else 'below'} the model. Check its node, "
                "its elevation_m, its unit and the head of its zone"
            )
        elif len(others) >= 2 and scale[n] > max(ERRATIC_M, ERRATIC_TIMES_USUAL * np.median(others)):
            found[n] = (
                f"it strays {scale[n]:.1f} m from the model, where the others stray {np.median(others):.2f} m. Check "
                "the logger, its clock and its node, and the model near it"
            )
    return found


def doubted_offsets(state: State) -> dict[int, str]:
    """Offsets large enough to keep that may be a fault of the model instead, by sensor, with the reason."""
    problem, offsets_m = state.problem, state.offsets_m
    errors_m = state.errors[len(state.values) :]
    zones = _zones(state)
    doubts = {}
    for n in np.flatnonzero(problem.loggers & (np.abs(offsets_m) >= LEAST_OFFSET_M)).tolist():
        zone = problem.loggers & (zones == zones[n])
        alike = zone & (np.abs(offsets_m - offsets_m[n]) < 0.3 * abs(offsets_m[n]))
        if abs(offsets_m[n]) < 2 * errors_m[n]:
            doubts[n] = "the data cannot tell it from a loss of head"
        elif _by_flow_m(state, n) / offsets_m[n] > 0.5:
            doubts[n] = "it grows with flow, so it is a loss of head that the model lacks"
        elif alike.sum() >= 2 and alike.sum() > 2 / 3 * zone.sum():
            tags = listed(problem.sensors[k].tag for k in np.flatnonzero(alike).tolist())
            doubts[n] = f"{tags} share it, so check the valve setting or the source head of their zone"
    return doubts


def _by_flow_m(state: State, sensor: int) -> float:
    """The part of a logger's mean reading less the model that goes with the square of the network's outflow."""
    solutions = (day.solution for day in state.observed)
    squared = np.concatenate([s.by_period(np.maximum(s.demand_m3_per_h, 0).sum(axis=1)) for s in solutions]) ** 2
    weights = state.here.weighed.weights[:, sensor]
    known = weights > 0
    mean = np.average(squared[known], weights=weights[known])
    centred = squared[known] - mean
    covariance = weights[known] @ (centred * -state.here.residuals[known, sensor])
    return float(mean * covariance / max(weights[known] @ centred**2, 1e-12))


def _zones(state: State) -> Floats:
    """The pressure zone of each logger."""
    network = state.problem.network
    zones = components(network, may_open(network) & ~np.isin(network.link_kinds, ("prv", "psv", "pump")))
    return np.array([-1 if sensor.measures == "flow" else zones[sensor.index] for sensor in state.problem.sensors])
