"""What is known of one district on one night: its window of levels, their noise, and the band of ordinary nights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from twin.arrays import Floats
from twin.detection.changes import Change, first_hour, stepped_m3_per_h
from twin.detection.levels import HELD_BACK, RECENCY, Levels, night_levels
from twin.detection.net_flow import NetFlow, net_flow
from twin.detection.nights import HOURS, NIGHT, WINDOW_NIGHTS, Nights
from twin.detection.robust import filled, mean, median, spread
from twin.detection.steps import step_shape
from twin.detection.trend import ROWS, Trend, fit_trend

SETTLING_NIGHTS = 7  # over which a step's size is refined
_REPEATABILITY = 0.004  # of supply: how well a bulk meter repeats itself from day to day
_SCORE_FOR_9_IN_10 = 2.0  # 1.28 if the noise were known exactly


class Sensitivity(NamedTuple):
    """A step is raised once it exceeds `margin` × mean supply by `score` standard deviations.

    However quiet the last weeks were, use and meters wander for days on end. A bulk meter is good to about 2%.
    """

    score: float
    margin: float


@dataclass(frozen=True)
class District:
    leak_exponent: float = 1.15
    night_use_m3_per_h: float = 0.0  # of all its customers
    neighbours: Sequence[str] = field(default=())
    possible_neighbours: Sequence[str] = field(default=())  # where nothing says which districts touch


@dataclass(frozen=True)
class View:
    night: int
    net: NetFlow
    levels: Levels
    trend: Trend
    least_score: float
    margin_m3_per_h: float
    night_flows_m3_per_h: Floats  # net, without the open bursts and the weekly rhythm
    excess_m3_per_h: float  # of the last night over an ordinary one with no open leak

    @property
    def first_hour(self) -> int:
        return first_hour(self.night)

    @property
    def seen(self) -> bool:
        """Whether enough of the last night was measured to judge it."""
        return not np.isnan(self.levels.level_m3_per_h[-1])

    @property
    def night_level_m3_per_h(self) -> float:
        return float(mean(self.net.measured_m3_per_h[-1, NIGHT]))

    @property
    def limit95_m3_per_h(self) -> float:
        """Half the width of the band that holds 95% of ordinary nights."""
        sd = np.fmax(spread(mean(self.levels.errors_m3_per_h[:, NIGHT].T), RECENCY), self.levels.least_sd_m3_per_h)
        return 1.96 * float(np.sqrt(sd**2 + self.levels.doubt[-1, -1]))

    @property
    def detectable_m3_per_h(self) -> float:
        """A step that passes the test within three nights, 9 times in 10."""
        return self.margin_m3_per_h + (self.least_score + _SCORE_FOR_9_IN_10) * self.trend.detectable_sd_m3_per_h


def view_of(
    night: int, window: Nights, district: District, changes: Sequence[Change], sensitivity: Sensitivity
) -> View | None:
    """None with too little history. It also refines the sizes of the newest steps among `changes`."""
    net = net_flow(window, district.leak_exponent)
    unread = float(filled(median(window.unread_share[:, NIGHT.start]), 1.0)) if net.metered else 1.0
    levels = night_levels(net, stepped_m3_per_h(changes, night), window.day_type, unread * district.night_use_m3_per_h)
    if levels is None:
        return None
    start = first_hour(night)
    steps = [change for change in changes if change.is_step and change.start_hour > start]
    shapes = [step_shape(change.start_hour - start, levels) for change in steps]
    shapes += [_ramp_shape(change, night) for change in changes if not change.is_step]
    supply = float(mean(np.abs(window.supplied_m3_per_h[:-HELD_BACK]).ravel()))
    least_sd = float(np.hypot(levels.least_sd_m3_per_h, _REPEATABILITY * supply))
    trend = fit_trend(levels, np.reshape(shapes, (-1, WINDOW_NIGHTS)), least_sd)
    if trend is None:
        return None

    settled = stepped_m3_per_h((change for change in changes if not change.is_open), night)
    flows = mean((levels.hourly_m3_per_h + settled)[:, NIGHT].T)
    left = mean(levels.hourly_m3_per_h[:, NIGHT].T)
    excess = float(left[-1] - last_median(left[:-1], 7)) + sum(change.m3_per_h for change in changes if change.is_open)
    for change, rest in zip(steps, trend.known, strict=False):
        young = night - change.start_hour // HOURS < SETTLING_NIGHTS and change.cleared_night is None
        # The last night alone may show a repair, which must not be averaged into the size.
        moved = abs(left[-1] - last_median(left[:-1], 3))
        if young and moved < abs(change.m3_per_h) / 2 and abs(rest.size) < abs(change.m3_per_h) / 2:
            change.m3_per_h += rest.size
            change.sd_m3_per_h = rest.sd
    score = sensitivity.score
    # Student's t allows for a noise that is known from few nights. A full window asks for `score` itself.
    least_score = score * float(stdtrit(trend.nights + 5, ndtr(score)) / stdtrit(WINDOW_NIGHTS + 1, ndtr(score)))
    return View(night, net, levels, trend, least_score, sensitivity.margin * supply, flows, excess)


def last_median(values: Floats, count: int) -> float:
    """Of the last `count` that are known."""
    known = values[~np.isnan(values)][-count:]
    return float(median(known)) if len(known) else np.nan


def _ramp_shape(change: Change, night: int) -> Floats:
    nights = ROWS + night + 1 - WINDOW_NIGHTS
    ramp: Floats = np.clip(nights, change.start_hour // HOURS - 1, change.grown_night or night).astype(float)
    return ramp - float(ramp.min())
