"""Finds a step in the newest nights, and checks hour by hour that it looks like a leak."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.detection.levels import RECENCY, Levels
from twin.detection.nights import HOURS, WINDOW_NIGHTS
from twin.detection.robust import filled, mean, median, spread
from twin.detection.trend import RAMPS, STEPS, Estimate, Trend

LONGEST_WAIT = 5  # nights over which the evidence for a step is gathered
_ONE_NIGHT = 1.5  # times the score is asked of a single night, as single nights are often odd
_LEAST_HOURS = 3
_BLOCK_HOURS = 4


@dataclass(frozen=True)
class Step:
    hour: int  # of its start, from the window's first
    flow: Estimate  # m3/h
    score: float
    nights: int
    steady: bool  # it shows round the clock, as a leak does


def step_shape(hour: int, levels: Levels) -> Floats:
    """How much of a step that starts at this hour of the window shows in each night's level."""
    row, into = divmod(hour, HOURS)
    shape: Floats = STEPS[row].copy()
    shape[row] = levels.weights[row, into:].sum()
    return shape


def find_step(
    levels: Levels, trend: Trend, sign: int, least_score: float, earliest_row: int, margin_m3_per_h: float = 0
) -> Step | None:
    """The best rise (`sign` 1) or fall (−1) from `earliest_row` on, if it exceeds the margin and still holds."""
    rows = np.arange(max(WINDOW_NIGHTS - LONGEST_WAIT, earliest_row), WINDOW_NIGHTS)
    seen = ~np.isnan(levels.level_m3_per_h)
    if not seen[-1]:
        return None
    # A step in a gap is tested from the first night after it.
    rows = rows[seen[rows]]
    if not len(rows):
        return None
    sizes, sds = trend.sizes(STEPS[rows])
    scores = sign * sizes / sds
    best = int(scores.argmax())
    row, score = int(rows[best]), float(scores[best])
    nights = int(seen[row:].sum())
    if score - margin_m3_per_h / sds[best] < least_score * (_ONE_NIGHT if nights == 1 else 1):
        return None

    before = np.flatnonzero(seen[:row])[-5:]
    excess = sign * (levels.hourly_m3_per_h - median(levels.hourly_m3_per_h[before]))
    rise = sign * (levels.level_m3_per_h - median(levels.level_m3_per_h[before]))
    hour = _start_hour(excess, levels.hourly_sd_m3_per_h, max(row - 1, earliest_row), row, abs(sizes[best]), nights)
    flow = trend.size(step_shape(hour, levels))
    size = sign * flow.size
    if size <= 0:
        return None
    since = np.where(np.arange(excess.size).reshape(excess.shape) >= hour, excess, np.nan)
    steady = _round_the_clock(since, levels, size)
    if nights == 1:
        if not steady or not _beyond_passing_draws(since, sign * levels.errors_m3_per_h, size):
            return None
    elif np.nanmin(rise[row + 1 :]) < size / 2 or np.nanmedian(rise[row:]) < size / 2:
        return None
    return Step(hour, flow, score, nights, steady)


def ramp_fits_better(trend: Trend, step: Step) -> bool:
    """Whether growth over more nights than the step has lasted explains the levels as well."""
    sizes, sds = trend.sizes(RAMPS[WINDOW_NIGHTS - 14 : WINDOW_NIGHTS - max(step.nights, 3)])
    return bool((sizes / sds).max() >= step.score)


def _start_hour(excess: Floats, sd: Floats, first_row: int, row: int, size: float, nights: int) -> int:
    """The most likely start. A single night's level understates a late start, so there the size is left free."""
    excess = excess[first_row : row + 1]
    weights = np.where(np.isnan(excess), 0, sd**-2.0).ravel()
    if nights == 1:
        total = (weights * filled(excess).ravel())[::-1].cumsum()[::-1]
        gain = total / np.sqrt(np.maximum(weights[::-1].cumsum()[::-1], 1e-12))
    else:
        gain = (weights * filled(np.clip(excess, -size / 2, 1.5 * size) - size / 2).ravel())[::-1].cumsum()[::-1]
    return first_row * HOURS + len(gain) - 1 - int(gain[::-1].argmax())


def _round_the_clock(since: Floats, levels: Levels, size: float) -> bool:
    """False if some part of the day clearly lacks half of the step."""

    def blocks(hours: Floats) -> Floats:
        return mean(hours.reshape(-1, _BLOCK_HOURS).T).reshape(len(hours), -1)

    seen = blocks(since)
    nights = np.maximum((~np.isnan(seen)).sum(axis=0), 1)
    sd = spread(blocks(levels.errors_m3_per_h), RECENCY) * np.sqrt(0.5 + 0.5 / nights)
    return not (mean(seen) + 2 * sd < size / 2).any()


def _beyond_passing_draws(since: Floats, errors: Floats, size: float) -> bool:
    """A first night counts if the step still runs, and no recent draw as long and as large has come and gone."""
    hours = since[~np.isnan(since)]
    if len(hours) < _LEAST_HOURS or hours[-1] < size / 2 or hours[-2:].mean() < 0.7 * size:
        return False
    totals = np.r_[0, filled(errors).cumsum()]
    return bool((totals[len(hours) :] - totals[: -len(hours)]).max() < 0.7 * hours.sum())
