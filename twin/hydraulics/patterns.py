"""The model's own demands over time."""

import numpy as np

from schemas.units import DAY_S
from twin.arrays import Floats, Ints
from twin.hydraulics.network import Network, Times


def mean_factors(times: Times, factors: Floats, starts_s: Ints, period_s: int) -> Floats:
    """A pattern's mean over periods that start at these times of the model's run.

    The mean is (I(t + period) − I(t))/period, where I is the integral of the repeating pattern.
    """
    step_s = times.pattern_step_s
    totals = np.concatenate([[0.0], np.cumsum(factors)])

    def integral(times_s: Ints) -> Floats:
        steps, rest_s = np.divmod(times_s + times.pattern_start_s, step_s)
        cycles, index = np.divmod(steps, len(factors))
        return np.asarray((cycles * totals[-1] + totals[index]) * step_s + factors[index] * rest_s)

    return (integral(starts_s + period_s) - integral(starts_s)) / period_s


def model_demands(network: Network, starts_s: Ints, period_s: int) -> tuple[Floats, Floats]:
    """Consumption and injection in m3/h, each as periods by nodes and not negative."""
    use, injection = np.zeros((2, len(starts_s), len(network.node_ids)))
    for demand in network.demands:
        flows = np.outer(mean_factors(network.times, demand.factors, starts_s, period_s), demand.base_m3_per_h)
        use[:, demand.nodes] += np.maximum(flows, 0.0)
        injection[:, demand.nodes] -= np.minimum(flows, 0.0)
    return use, injection


def mean_model_demand(network: Network, category: str | None = None) -> Floats:
    """Each node's mean net demand in m3/h, of one category or of all."""
    mean = np.zeros(len(network.node_ids))
    for demand in network.demands:
        if category is None or demand.category.lower() == category:
            mean[demand.nodes] += demand.base_m3_per_h * demand.factors.mean()
    return mean


def model_midnight_s(times: Times, days_since_start: int) -> int:
    """The time in the model's first week at which the day starts that comes so many days after its first."""
    return (days_since_start * DAY_S - times.clock_start_s) % (7 * DAY_S)
