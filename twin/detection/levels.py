"""Sums up each night's 24 hours in one level, which a steady leak raises by its flow and ordinary use moves least.

The hours are weighted by generalised least squares, w = C⁻¹·1/(1ᵀ·C⁻¹·1), with C the covariance of the district's own
hourly errors. Quiet hours count most, and busy hours tell how much of a rise at night is only higher use.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints
from twin.detection.net_flow import LEAST_NIGHTS, NetFlow
from twin.detection.nights import HOLIDAY, HOURS, NIGHT, SUNDAY, WINDOW_NIGHTS
from twin.detection.robust import SD_PER_MAD, filled, mean, median, spread
from twin.household.moments import hourly_sd_m3_per_h

HELD_BACK = 3  # the newest nights may hold a leak, so nothing is learnt from them
_ROWS = np.arange(WINDOW_NIGHTS)
_LAG = _ROWS[:, None] - _ROWS
RECENCY = np.where(_ROWS < WINDOW_NIGHTS - HELD_BACK, 0.5 ** (_ROWS[::-1] / 14), 0)
_WEEK_BEFORE = ((_LAG >= 1) & (_LAG <= 7)).astype(float)
_WEEK_AROUND = np.clip(_ROWS - 3, 0, WINDOW_NIGHTS - HELD_BACK - 7) + np.arange(7)[:, None]
_SAME_WEEKDAY = ((_LAG % 7 == 0) & (_LAG != 0)).astype(float)
_OTHERS = (_LAG != 0).astype(float)
_DIAGONAL = np.arange(HOURS)
_HOUR_LAG = np.abs(_DIAGONAL[:, None] - _DIAGONAL)
_SD_OF_UNIT_USE = hourly_sd_m3_per_h(1.0)  # it goes with the root of use
_USE_SWING = 0.03  # sd of a day's use as a whole, with the weather
_PRESSURE_DOUBT = 0.4  # of the correction: neither N1 nor the share of night flow that leaks is known better
_PRIOR_NIGHTS = 48  # the covariance has 300 terms, so a simple one weighs as much as this many nights
_LEAST_SD_M3_PER_H = 1e-3


@dataclass(frozen=True)
class Levels:
    hourly_m3_per_h: Floats  # net flow without its weekly rhythm, by night and hour
    errors_m3_per_h: Floats  # of each hour against the week before, on the nights that were learnt from
    hourly_sd_m3_per_h: Floats
    weights: Floats  # of each hour in its night's level
    level_m3_per_h: Floats  # by night, about an arbitrary zero
    relative_variance: Floats  # of each level; 1 for a whole ordinary night
    doubt: Floats  # the covariance between levels that late reads and unusual pressure add
    least_sd_m3_per_h: float  # of a level, from the chance timing of household use alone


def night_levels(flow: NetFlow, known_m3_per_h: Floats, day_type: Ints, night_use_m3_per_h: float) -> Levels | None:
    """Of the net flow less the steps already known. None while there is too little history.

    `night_use_m3_per_h` is the use that is still in the net flow at night.
    """
    net, late_sd = flow.m3_per_h - known_m3_per_h, flow.late_sd_m3_per_h
    learnt = (RECENCY > 0)[:, None] & (day_type != HOLIDAY)
    if (~np.isnan(net[:-1, NIGHT])).any(axis=1).sum() < LEAST_NIGHTS:
        return None
    hourly = net - _weekly_rhythm(np.where(learnt, net, np.nan), day_type)
    history = np.where(learnt, hourly, np.nan)
    profile = median(history[-17:])
    profile = filled(profile, median(history))
    usual = median(history)
    reach = 4 * SD_PER_MAD * median(np.abs(history - usual))
    errors = history - mean(np.clip(history, usual - reach, usual + reach), _WEEK_BEFORE)
    usable = (~np.isnan(errors)).sum(axis=0) >= LEAST_NIGHTS / 2
    if not usable.any():
        return None
    use = filled(profile - np.nanmin(profile)) + night_use_m3_per_h
    least_sd = np.maximum(_SD_OF_UNIT_USE * np.sqrt(use), _LEAST_SD_M3_PER_H)
    sd = np.fmax(spread(errors, RECENCY), least_sd)
    hourly = np.where(usable, hourly, np.nan)

    known = ~np.isnan(hourly)
    extra = late_sd**2 + np.where(day_type == HOLIDAY, sd**2, 0)
    weights, relative_variance = _weights(errors, sd, use, known, extra)
    level = np.where(np.isfinite(relative_variance), (weights * filled(hourly - profile)).sum(axis=1), np.nan)
    # An error in estimated use lasts for hours, so half of its variance is taken to be shared by a night's hours.
    # An error in the leak law is the same on every night.
    pressure_sd = _PRESSURE_DOUBT * (weights * flow.pressure_effect_m3_per_h).sum(axis=1)
    doubt = np.diag((weights * late_sd).sum(axis=1) ** 2 / 2) + np.outer(pressure_sd, pressure_sd)
    return Levels(hourly, errors, sd, weights, level, relative_variance, doubt, float((least_sd**-2).sum() ** -0.5))


def _weekly_rhythm(history: Floats, day_type: Ints) -> Floats:
    """What each hour's weekday adds, from the other nights alone, so that the errors left over are honest."""
    away = history - median(history[_WEEK_AROUND])
    weekend = day_type >= SUNDAY - 1
    centre = np.where(weekend, median(np.where(weekend, away, np.nan)), median(np.where(weekend, np.nan, away)))
    sd = np.fmax(spread(away - centre, np.ones(WINDOW_NIGHTS)), _LEAST_SD_M3_PER_H)
    away = np.clip(away, centre - 4 * sd, centre + 4 * sd)
    at_weekends, at_work = (mean(np.where(chosen, away, np.nan), _OTHERS) for chosen in (weekend, ~weekend))
    by_class = filled(np.where(weekend, at_weekends, at_work))
    by_weekday = filled(mean(away, _SAME_WEEKDAY) - by_class)
    # A weekday's own habit counts as far as it foretold the other weeks.
    trust = np.sum(filled((away - by_class) * by_weekday / sd**2)) / (np.sum((by_weekday / sd) ** 2) + 1e-9)
    sunday = filled(mean(np.where(day_type == SUNDAY, away, np.nan)))
    return np.where(day_type == HOLIDAY, sunday, by_class + np.clip(trust, 0, 1) * by_weekday)


def _weights(errors: Floats, sd: Floats, use: Floats, known: Flags, extra: Floats) -> tuple[Floats, Floats]:
    """Each night's weights, and the variance of its level relative to a whole night's."""
    scores = filled(np.clip(errors / sd, -3, 3))
    recency = RECENCY * scores.any(axis=1)
    nights = np.count_nonzero(recency)
    scores *= np.sqrt(recency / max(recency.sum(), 1e-9))[:, None]
    sample = scores.T @ scores
    persistence = np.clip(np.trace(sample, 1) / (HOURS - 1), -0.4, 0.8)
    share = nights / (nights + _PRIOR_NIGHTS)
    swing = _USE_SWING * use / sd
    correlation = share * sample + (1 - share) * persistence**_HOUR_LAG + np.outer(swing, swing)
    # A night is left out of its own covariance, or its level would look steadier than a new night's.
    # For a whole night the Sherman-Morrison formula does that; the others need a solve of their own.
    inverse = np.linalg.inv(correlation)
    plain, own = inverse @ (1 / sd), scores @ inverse
    weights = plain + own * (share * (scores @ plain) / (1 - share * (own * scores).sum(axis=1)))[:, None]
    odd = (~known | (extra > 0.01 * sd**2)).any(axis=1)
    if odd.any():
        each = correlation - share * scores[odd, :, None] * scores[odd, None, :]
        each *= known[odd, :, None] & known[odd, None, :]
        each[:, _DIAGONAL, _DIAGONAL] += np.where(known, extra / sd**2, 1)[odd]
        weights[odd] = np.linalg.solve(each, (known / sd)[odd, :, None])[:, :, 0]
    weights /= sd
    information, whole = weights.sum(axis=1), plain @ (1 / sd)
    enough = known.sum(axis=1) >= 4
    information = np.where(enough, information, 1)
    return weights / information[:, None], np.where(enough, np.maximum(whole / information, 1), np.inf)
