"""Finds a step in the newest nights, and checks hour by hour that it looks like a leak."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats, median
from twin.detection.levels import Levels
from twin.detection.nights import HOURS, RECENCY, WINDOW_NIGHTS
from twin.detection.robust import TINY_SQUARE, filled, mean, robust_sd
from twin.detection.trend import RAMPS, STEPS, Estimate, Trend

RISE, FALL = 1, -1
BASELINE_NIGHTS = 5  # Judgement: the flow before a change is the median of this many nights, so two may be odd.
_SEARCHED_NIGHTS = 5  # Judgement: a step that has not shown after this long is lost in the walk of the levels.
HOLDING_SHARE = 0.5  # a flow nearer to the step's level than to the old one counts as stepped

# Judgement, all three: one night is often odd, through a fire, a flushing or the filling of a pool.
_ONE_NIGHT_SCORE_FACTOR = 1.5  # so it needs this many times the score,
_ONE_NIGHT_MIN_HOURS = 3  # the step must have run this long,
_ONE_NIGHT_SHARE = 0.7  # and its last two hours must reach this share of it, while no earlier draw does

_MAX_HOUR_SHARE = 1.5  # Judgement: in timing the start, no hour counts for more than this many times the step.
_BLOCK_HOURS = 4  # Judgement: the parts of the day are about as long as a night's irrigation.
_SHORTFALL_SDS = 2  # a part of the day lacks the step if it falls short with about 95% confidence
_RIVAL_RAMP_NIGHTS = (3, 14)  # Judgement: a ramp of 3 nights or fewer is a step, and one over 14 looks nothing like it.


@dataclass(frozen=True)
class Step:
    hour: int  # of its start, from the window's first
    flow: Estimate  # m3/h; negative for a fall
    score: float  # positive for a fall too
    nights: int  # measured since it began
    round_the_clock: bool  # it shows in every part of the day, as a leak does


def find_step(
    levels: Levels, trend: Trend, sign: int, min_score: float, earliest_row: int, margin_m3_per_h: float = 0
) -> Step | None:
    """The likeliest RISE or FALL from `earliest_row` on, if it is significant and still holds.

    Each of the newest nights is tried as its first. It is significant if (size − margin)/sd ≥ `min_score`.
    """
    is_seen = ~np.isnan(levels.level_m3_per_h)
    rows = np.arange(max(WINDOW_NIGHTS - _SEARCHED_NIGHTS, earliest_row), WINDOW_NIGHTS)
    rows = rows[is_seen[rows]]  # a step during missing data is tested from the first night after them
    if not is_seen[-1] or not len(rows):
        return None
    sizes, sds = trend.sizes(STEPS[rows])
    scores = sign * sizes / sds
    best = int(scores.argmax())
    row, score = int(rows[best]), float(scores[best])
    nights = int(is_seen[row:].sum())
    needed_score = min_score * (_ONE_NIGHT_SCORE_FACTOR if nights == 1 else 1)
    if score - margin_m3_per_h / sds[best] < needed_score:
        return None

    # Time its start to the hour, and size it again from there. `sign` turns a fall into a rise for the checks below.
    baseline_rows = np.flatnonzero(is_seen[:row])[-BASELINE_NIGHTS:]
    excess = sign * (levels.hourly_m3_per_h - median(levels.hourly_m3_per_h[baseline_rows]))
    hour = _start_hour(excess, levels.hourly_sd_m3_per_h, max(row - 1, earliest_row), row, abs(sizes[best]), nights)
    flow = trend.size(step_shape(hour, levels))
    size = sign * flow.size
    if size <= 0:
        return None

    excess_since = np.where(np.arange(excess.size).reshape(excess.shape) >= hour, excess, np.nan)
    round_the_clock = _is_round_the_clock(excess_since, levels, size)
    if nights == 1:
        holds = round_the_clock and _is_more_than_a_draw(excess_since, sign * levels.errors_m3_per_h, size)
    else:
        level_excess = sign * (levels.level_m3_per_h - median(levels.level_m3_per_h[baseline_rows]))
        holds = not _has_lapsed(level_excess[row:], size)
    return Step(hour, flow, score, nights, round_the_clock) if holds else None


def step_shape(hour: int, levels: Levels) -> Floats:
    """How much of a step that starts at this hour of the window shows in each night's level."""
    row, column = divmod(hour, HOURS)
    shape: Floats = STEPS[row].copy()
    shape[row] = levels.weights[row, column:].sum()
    return shape


def ramp_gain(trend: Trend, step: Step) -> float:
    """The χ² by which growth over more nights than a rise has lasted explains the levels better than the rise does.

    A burst shows in only a part of its first night, which looks like growth unless the step is timed to the hour.
    """
    shortest, longest = _RIVAL_RAMP_NIGHTS
    sizes, sds = trend.sizes(RAMPS[WINDOW_NIGHTS - longest : WINDOW_NIGHTS - max(step.nights, shortest)])
    return float(max((sizes / sds).max(), 0) ** 2 - max(step.score, step.flow.score) ** 2)


def _start_hour(excess: Floats, sd: Floats, first_row: int, last_row: int, size: float, nights: int) -> int:
    """The hour of the window, within these rows, with the greatest likelihood of being the start. The latest of equals.

    With w = 1/sd² and sums from the start on, that maximises Σw·(excess − size/2). A single night's level understates
    a step that began late in its row, so there the size is left free, which maximises Σw·excess/√Σw.
    """
    excess = excess[first_row : last_row + 1]
    weights = np.where(np.isnan(excess), 0, sd**-2.0).ravel()
    if nights == 1:
        total = _sums_to_end(weights * filled(excess).ravel())
        fit = total / np.sqrt(np.maximum(_sums_to_end(weights), TINY_SQUARE))
    else:
        # The clip is even about size/2, so that one wild hour in either direction cannot move the start far.
        clipped = np.clip(excess, (1 - _MAX_HOUR_SHARE) * size, _MAX_HOUR_SHARE * size)
        fit = _sums_to_end(weights * filled(clipped - size / 2).ravel())
    return first_row * HOURS + len(fit) - 1 - int(fit[::-1].argmax())


def _sums_to_end(values: Floats) -> Floats:
    return values[::-1].cumsum()[::-1]


def _has_lapsed(level_excess: Floats, size: float) -> bool:
    """Whether the levels from the step's first night on fall short of it. The first alone may, as it is only a part."""
    needed = HOLDING_SHARE * size
    return bool(np.nanmin(level_excess[1:]) < needed or np.nanmedian(level_excess) < needed)


def _is_round_the_clock(excess_since: Floats, levels: Levels, size: float) -> bool:
    """False if some part of the day clearly lacks the step."""

    def block_means(hours: Floats) -> Floats:
        return mean(hours.reshape(-1, _BLOCK_HOURS).T).reshape(len(hours), -1)

    blocks = block_means(excess_since)
    nights = np.maximum((~np.isnan(blocks)).sum(axis=0), 1)
    # Judgement: half of a block's variance lasts from night to night, and only the other half averages out.
    sd = robust_sd(block_means(levels.errors_m3_per_h), RECENCY) * np.sqrt(0.5 + 0.5 / nights)
    lacks_step = mean(blocks) + _SHORTFALL_SDS * sd < HOLDING_SHARE * size
    return not lacks_step.any()


def _is_more_than_a_draw(excess_since: Floats, errors: Floats, size: float) -> bool:
    """Whether a step of one night still runs, and holds more water than any earlier stretch of as many hours."""
    hourly = excess_since[~np.isnan(excess_since)]
    hours = len(hourly)
    if hours < _ONE_NIGHT_MIN_HOURS:
        return False
    has_stopped = hourly[-1] < HOLDING_SHARE * size or hourly[-2:].mean() < _ONE_NIGHT_SHARE * size
    if has_stopped:
        return False
    cumulative_m3 = np.r_[0, filled(errors).cumsum()]
    largest_earlier_draw_m3 = (cumulative_m3[hours:] - cumulative_m3[:-hours]).max()
    return bool(largest_earlier_draw_m3 < _ONE_NIGHT_SHARE * hourly.sum())
