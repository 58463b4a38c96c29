"""Seeded daily reads with every kind of fault, alone and on top of each other."""

import numpy as np


def untidy_register_l(rng, days):
    """A read a day, in litres. NaN is a read that never came."""
    used = rng.gamma(2, rng.choice([20, 170, 170, 170, 3000, 40_000]), days)
    used *= 1 + rng.choice([0, 0, 5]) * (np.arange(days) > rng.integers(days))  # the usual flow may change
    limit = rng.choice([1e5, 1e6, 1e8])
    register, faults = rng.uniform(0, limit) + np.cumsum(used), rng.integers(9, size=rng.integers(7))
    spans = [slice(n := rng.integers(days), n + rng.choice([1, 1, 2, 6, 30, 150])) for _ in faults]
    for fault, span in zip(faults, spans, strict=True):
        later = slice(span.start, None)
        if fault == 0:  # a swap
            register[later] -= register[span.start] - rng.uniform(0, 500)
        elif fault == 1:  # a jump
            register[later] += rng.choice([5e3, 2e5, 5e7])
        elif fault == 2:  # reverse flow
            register[later] -= rng.uniform(0, 2500)
        elif fault == 3:  # a standstill that catches up
            register[span] = register[span.start]
        elif fault == 4:  # an offset that ends
            register[span] += rng.choice([-2e4, -900, 900, 2e4])
    register = np.maximum(register, 0) % limit
    for fault, span in zip(faults, spans, strict=True):
        if fault >= 5:
            register[span] = (0, 7e8, np.nan, np.nan)[fault - 5]
    register[rng.random(days) < rng.choice([0, 0, 0.05])] = np.nan
    register[: rng.choice([0, 0, 0, rng.integers(days)])] = np.nan
    register[rng.choice([days, days, days, rng.integers(days)]) :] = np.nan
    resolution = rng.choice([1, 1, 1, 1000])
    return register // resolution * resolution


def untidy_volumes_l(rng, days):
    """Each day's own volume."""
    used = np.rint(rng.gamma(2, 170, days))
    used[rng.integers(days, size=rng.integers(3))] = rng.choice([0, 65_535, 999_999, 4e5])
    used[slice(n := rng.integers(days), n + rng.choice([0, 1, 20, days]))] = np.nan
    return used
