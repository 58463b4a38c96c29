"""What is known of one district on one night: its window of levels, their noise, and the band of ordinary nights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from twin.arrays import Floats, median
from twin.constants import WEEK, Z95
from twin.detection.changes import Change, stepped_m3_per_h
from twin.detection.levels import Levels, night_levels
from twin.detection.net_flow import NetFlow, net_flow
from twin.detection.nights import HELD_BACK_NIGHTS, HOURS, NIGHT, RECENCY, ROWS, WINDOW_NIGHTS, Nights, first_hour
from twin.detection.robust import filled, last_median, mean, robust_sd
from twin.detection.rounding import rounding_sd_m3_per_h
from twin.detection.splices import Splice, spliced
from twin.detection.steps import step_shape
from twin.detection.trend import Estimate, Trend, fit_trend

SETTLING_NIGHTS = WEEK  # Judgement: a step's size is refined until every weekday has shown it.
LATEST_NIGHTS = 3  # the present night flow is the median of this many: the fewest of which one may be odd
_MAX_REFINEMENT_SHARE = 0.5  # Judgement: a move of this share of a step is a new event, and no error in its size.
REPEATABILITY = 0.004  # Judgement: the share of supply to which a bulk meter repeats itself from day to day (one sd).
_SCORE_FOR_9_IN_10 = 2.0  # Judgement: it would be 1.28, the normal 90th percentile, if the noise were known exactly.
_PRIOR_DEGREES_OF_FREEDOM = 5  # Judgement: the floors under the noise tell as much about it as this many nights.
_FULL_DEGREES_OF_FREEDOM = WINDOW_NIGHTS - HELD_BACK_NIGHTS - 1 + _PRIOR_DEGREES_OF_FREEDOM


class Sensitivity(NamedTuple):
    """A step is raised once it exceeds `margin` × mean supply by `score` standard deviations.

    The margin is there because consumption and meters wander for days on end, however quiet the last weeks were.
    """

    score: float
    margin: float


@dataclass(frozen=True)
class District:
    leak_exponent: float = 1.15  # N1
    night_use_m3_per_h: float = 0.0  # the legitimate night consumption of all its customers
    neighbours: Sequence[str] = ()
    possible_neighbours: Sequence[str] = ()  # where nothing says which districts touch

    @property
    def beside(self) -> tuple[str, ...]:
        """Those on the other side of a boundary valve, if a step should be one."""
        return (*self.neighbours, *self.possible_neighbours)


@dataclass(frozen=True)
class Assessment:
    night: int
    net: NetFlow
    levels: Levels
    trend: Trend
    min_score: float  # that a new step or ramp needs
    margin_m3_per_h: float
    night_flows_m3_per_h: Floats  # by row: net flow in the NIGHT hours, without the open bursts and the weekly pattern
    excess_m3_per_h: float  # of the last night over an ordinary one with no open leak
    splices: Sequence[Splice] = ()
    rests_on_neighbours: bool = False  # what its night came to depends on their nights too

    @property
    def first_hour(self) -> int:
        return first_hour(self.night)

    @property
    def is_measured(self) -> bool:
        """Whether enough of the last night was measured to judge it."""
        return not np.isnan(self.levels.level_m3_per_h[-1])

    @property
    def night_level_m3_per_h(self) -> float:
        """Supply less metered consumption in the last night's NIGHT hours, with no correction."""
        return float(mean(self.net.measured_m3_per_h[-1, NIGHT]))

    @property
    def limit95_m3_per_h(self) -> float:
        """Half the width of the band that holds 95% of ordinary nights."""
        sd = np.fmax(robust_sd(mean(self.levels.errors_m3_per_h[:, NIGHT].T), RECENCY), self.levels.min_sd_m3_per_h)
        return Z95 * float(np.sqrt(sd**2 + self.levels.correction_covariance[-1, -1]))

    @property
    def detectable_m3_per_h(self) -> float:
        """The size of a step that passes the test within three nights, 9 times in 10."""
        return self.margin_m3_per_h + (self.min_score + _SCORE_FOR_9_IN_10) * self.trend.detectable_sd_m3_per_h


def assess_night(
    night: int, window: Nights, district: District, changes: Sequence[Change], sensitivity: Sensitivity
) -> Assessment | None:
    """None with too little history. It also refines the sizes of the newest steps among `changes`, in place."""
    net = net_flow(window, district.leak_exponent)
    unread_share = float(filled(median(window.unread_share[:, NIGHT.start]), 1.0)) if net.metered else 1.0
    night_consumption_m3_per_h = unread_share * district.night_use_m3_per_h
    known_steps, supply = stepped_m3_per_h(changes, night), window.supplied_m3_per_h
    if window.passed_on_m3_per_h is not None:  # the meters of a zone err by a share of all that they pass
        supply = supply + window.passed_on_m3_per_h
    splices: list[Splice] = []
    if window.is_changed is not None and window.is_changed.any():
        flow, supply, splices = spliced(net.m3_per_h - known_steps, supply, window.day_type, window.is_changed)
        net = replace(net, m3_per_h=flow + known_steps)
    rounding_sd = rounding_sd_m3_per_h(window.supplied_m3_per_h)
    levels = night_levels(net, known_steps, window.day_type, night_consumption_m3_per_h, rounding_sd)
    if levels is None:
        return None
    for splice in splices:
        doubt = np.outer(splice.weekend_sd_m3_per_h, splice.weekend_sd_m3_per_h)
        levels = replace(levels, correction_covariance=levels.correction_covariance + doubt)

    supply_m3_per_h = float(mean(np.abs(supply[:-HELD_BACK_NIGHTS]).ravel()))
    min_sd_m3_per_h = float(np.hypot(levels.min_sd_m3_per_h, REPEATABILITY * supply_m3_per_h))
    trend = fit_trend(levels, known_shapes(changes, splices, levels, night), min_sd_m3_per_h)
    if trend is None:
        return None

    # The levels have every known step taken out. All but the open bursts go back in to give the night flows.
    other_steps = stepped_m3_per_h((change for change in changes if not change.is_open), night)
    flows_without_steps = mean(levels.hourly_m3_per_h[:, NIGHT].T)
    open_leaks_m3_per_h = sum(change.m3_per_h for change in changes if change.is_open)
    excess_m3_per_h = _rise_of_last_night(flows_without_steps, WEEK) + open_leaks_m3_per_h
    for step, remainder in zip(_steps_in_window(changes, night), trend.known_sizes, strict=False):
        _refine_size(step, remainder, night, _rise_of_last_night(flows_without_steps, LATEST_NIGHTS), net)
    return Assessment(
        night=night,
        net=net,
        levels=levels,
        trend=trend,
        min_score=_widened_score(sensitivity.score, trend.nights),
        margin_m3_per_h=sensitivity.margin * supply_m3_per_h,
        night_flows_m3_per_h=mean((levels.hourly_m3_per_h + other_steps)[:, NIGHT].T),
        excess_m3_per_h=excess_m3_per_h,
        splices=splices,
    )


def known_shapes(changes: Sequence[Change], splices: Sequence[Splice], levels: Levels, night: int) -> Floats:
    """A row for each change that moves the window's levels. The steps come first."""
    shapes = [step_shape(step.start_hour - first_hour(night), levels) for step in _steps_in_window(changes, night)]
    shapes += [_ramp_shape(change, night) for change in changes if not change.is_step]
    shapes += [step_shape(splice.hour, levels) for splice in splices]
    return np.reshape(shapes, (-1, WINDOW_NIGHTS))


def _steps_in_window(changes: Sequence[Change], night: int) -> list[Change]:
    return [change for change in changes if change.is_step and change.start_hour > first_hour(night)]


def _rise_of_last_night(flows_m3_per_h: Floats, nights_before: int) -> float:
    return float(flows_m3_per_h[-1] - last_median(flows_m3_per_h[:-1], nights_before))


def _refine_size(step: Change, remainder: Estimate, night: int, last_rise_m3_per_h: float, net: NetFlow) -> None:
    """Add to a new step what the levels still hold of it."""
    is_settling = night - step.start_hour // HOURS < SETTLING_NIGHTS and step.cleared_night is None
    largest_m3_per_h = _MAX_REFINEMENT_SHARE * abs(step.m3_per_h)
    # The last night alone may show a repair, which must not be averaged into the size.
    last_night_agrees = abs(last_rise_m3_per_h) < largest_m3_per_h
    if is_settling and last_night_agrees and abs(remainder.size) < largest_m3_per_h:
        step.m3_per_h += remainder.size
        step.sd_m3_per_h = remainder.sd
        step.day_ratio = net.day_ratio(step.start_hour - first_hour(night))


def _widened_score(score: float, fitted_nights: int) -> float:
    """The score to ask for when the noise is known from few nights, by Student's t. A full window leaves it alone."""
    probability = ndtr(score)
    quantile = stdtrit(fitted_nights + _PRIOR_DEGREES_OF_FREEDOM, probability)
    return score * float(quantile / stdtrit(_FULL_DEGREES_OF_FREEDOM, probability))


def _ramp_shape(leak: Change, night: int) -> Floats:
    """For each row, the nights for which this leak has grown within the window."""
    nights = ROWS + night + 1 - WINDOW_NIGHTS
    ramp: Floats = np.clip(nights, leak.start_hour // HOURS - 1, leak.grown_night or night).astype(float)
    return ramp - float(ramp.min())
