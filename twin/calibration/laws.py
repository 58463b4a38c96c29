"""The leak exponent N1 and the demand curve's β, from a change of pressure."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, stdtrit

from twin.arrays import Floats, Ints
from twin.hydraulics.demand import DemandCurve
from twin.loading.district_laws import ALPHA_BELOW_BETA

LEAST_CHANGE = 0.05  # in pressure, as a share
LEAST_NIGHTS, LEAST_WORKING_DAYS = 5, 6
LEAST_SCATTER = 0.005  # of night leakage, however steady the data look
WIDEST_EXPONENT, WIDEST_BETA = 1.0, 0.3  # intervals wider than these hold all the usual values
_EXPONENTS = np.arange(-1.0, 4.0, 0.02)
_BETAS = 1 + np.geomspace(0.002, 2, 150)


class Estimate(NamedTuple):
    """With its 95% interval. Where the data give none it is NaN, and the note says why."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan
    note: str = ""


def steady_pressure(pressure_m: Floats) -> str | None:
    """Why days at these pressures say nothing of a law, if so."""
    low, high = pressure_m.min(), pressure_m.max()
    if high > low * (1 + LEAST_CHANGE):
        return None
    return (
        f"pressure hardly varied, from {low:.1f} to {high:.1f} m. Include days before and after a change of 10% or more"
    )


def leak_exponent(leakage_m3_per_h: Floats, pressure_m: Floats, bias_share: float = 0.0) -> Estimate:
    """From successive nights: ln L = level + N1·ln P, where the level steps when a leak starts or is mended.

    The steps are found with N1, so a burst among the nights does not bend it. One that starts on the very night of the
    only change of pressure cannot be seen. `bias_share` is the 95% limit of an error common to all nights' leakage.
    """
    known = (leakage_m3_per_h > 0) & (pressure_m > 0)
    if known.sum() < LEAST_NIGHTS:
        return Estimate(note=f"{known.sum()} nights have a known leakage and pressure, and {LEAST_NIGHTS} are needed")
    if note := steady_pressure(pressure_m[known]):
        return Estimate(note=note)
    x, y = np.log(pressure_m[known]), np.log(leakage_m3_per_h[known])
    levels = y - _EXPONENTS[:, None] * x
    # From one night to the next, so that steps in the level hardly count: the median of |N(0, 2)| is 0.954.
    scatter = max(np.median(np.abs(np.diff(y - x))) / 0.954, LEAST_SCATTER)
    for _ in range(2):
        costs, spells = _best_spells(levels / scatter, 3 * np.log(len(x)) + 4)
        dx, dy = (values - (np.bincount(spells, values) / np.bincount(spells))[spells] for values in (x, y))
        freedom = len(x) - spells.max() - 2
        if freedom < 2 or np.ptp(dx) < np.log1p(LEAST_CHANGE) / 2:
            return Estimate(note="leakage changed for other reasons on the nights when pressure changed")
        exponent = float(dx @ dy / (dx @ dx))
        used, scatter = scatter, max(np.sqrt(np.sum((dy - exponent * dx) ** 2) / freedom), LEAST_SCATTER)
    t = stdtrit(freedom, 0.975)
    half = np.hypot(t * scatter / np.sqrt(dx @ dx), bias_share * exponent)
    # Other places for the steps may fit as well, with another exponent.
    plausible = _EXPONENTS[costs <= costs.min() + (t * scatter / used) ** 2]
    low, high = float(min(exponent - half, plausible[0])), float(max(exponent + half, plausible[-1]))
    if high - low > WIDEST_EXPONENT:
        return Estimate(
            note=f"night leakage is too uncertain for the change of pressure: it allows {low:.1f} to {high:.1f}"
        )
    if not 0.3 <= exponent <= 3:
        return Estimate(
            note=f"the nights give {exponent:.1f}, which no leak law does. Look for a burst or a meter fault"
        )
    steps = int(spells.max())
    note = f"{len(x)} nights at {np.exp(x.min()):.1f} to {np.exp(x.max()):.1f} m"
    return Estimate(exponent, low, high, note + f"; other changes in leakage allowed for: {steps}" * bool(steps))


def _best_spells(levels: Floats, penalty: float) -> tuple[Floats, Ints]:
    """Cuts each row into spells of one level, for the least sum of squares plus a penalty a cut (optimal partitioning).

    Gives each row's cost, and the spell of each column in the best row.
    """
    rows, count = levels.shape
    levels = levels - levels.mean(axis=1, keepdims=True)
    sums, squares = (np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0))) for values in (levels, levels**2))
    best, starts = np.zeros((rows, count + 1)), np.zeros((rows, count + 1), dtype=np.int64)
    for end in range(1, count + 1):
        within = squares[:, [end]] - squares[:, :end] - (sums[:, [end]] - sums[:, :end]) ** 2 / (end - np.arange(end))
        costs = best[:, :end] + within + penalty
        best[:, end], starts[:, end] = costs.min(axis=1), costs.argmin(axis=1)
    row, end, cuts = int(best[:, -1].argmin()), count, np.zeros(count, dtype=np.int64)
    while end := starts[row, end]:
        cuts[end] = 1
    return best[:, -1], np.cumsum(cuts)


def demand_beta(
    use: Floats, pressure_m: Floats, weights: Floats, curve: DemandCurve, control: Floats | None = None
) -> Estimate:
    """Fits ln(use/control) = c + ln Σ w·y(p; β) over working days, with DDP3's α just under β.

    `use` and `control` are the daily use of directly fed and of boosted customers, in any unit. `pressure_m` is days by
    nodes, `weights` the nodes' shares of use, and `curve` gives their minimum and reference pressures.
    """
    ratio = use if control is None else use / np.where(control > 0, control, np.nan)
    known = (ratio > 0) & np.isfinite(pressure_m).all(axis=1)
    if known.sum() < LEAST_WORKING_DAYS:
        return Estimate(note=f"{known.sum()} working days have hourly reads, and {LEAST_WORKING_DAYS} are needed")
    pressure_m, y = pressure_m[known], np.log(ratio[known])
    if note := steady_pressure(pressure_m @ weights / weights.sum()):
        return Estimate(note=note)
    curves = (
        DemandCurve("ddp3", curve.min_pressure_m, curve.reference_pressure_m, beta - ALPHA_BELOW_BETA, beta)
        for beta in _BETAS
    )
    errors = y - np.log([np.maximum(each(pressure_m)[0] @ weights, 1e-12) for each in curves])
    errors -= errors.mean(axis=1, keepdims=True)
    squares = np.sum(errors**2, axis=1) + 1e-12
    best = int(squares.argmin())
    # Weather lasts for days, so successive days tell less than as many separate ones would.
    persistence = np.clip(errors[best, 1:] @ errors[best, :-1] / squares[best], 0, 0.8)
    freedom = len(y) - 2
    limit = 1 + fdtri(1, freedom, 0.95) / freedom * (1 + persistence) / (1 - persistence)
    plausible = np.flatnonzero(squares <= squares[best] * limit)
    low, high = _BETAS[max(plausible[0] - 1, 0)], _BETAS[min(plausible[-1] + 1, len(_BETAS) - 1)]
    if high - low > WIDEST_BETA or best == len(_BETAS) - 1:
        return Estimate(note=f"use scatters too much for the change of pressure: it allows {low:.2f} to {high:.2f}")
    if low == _BETAS[0]:
        return Estimate(np.nan, 1.0, float(high), "use was not seen to follow pressure, which only bounds it")
    against = (
        "with no boosted customers to tell weather from pressure" if control is None else "against boosted customers"
    )
    return Estimate(float(_BETAS[best]), float(low), float(high), f"{len(y)} working days, {against}")
