"""Reduces each night's 24 hours to one level, which a steady leak raises by its flow and consumption moves least.

The level is a weighted mean, with the weights of generalised least squares: w = C⁻¹·1/(1ᵀ·C⁻¹·1), where C is the
covariance of the district's own hourly errors. The weights add up to 1. Quiet hours count most, and busy hours may
count negatively, because they show how much of a rise at night is only higher consumption.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints, median
from twin.constants import HOLIDAY, SATURDAY, SD_PER_MAD, SUNDAY, TINY, WEEK
from twin.detection.net_flow import PRESSURE_EFFECT_CV, NetFlow
from twin.detection.nights import HELD_BACK_NIGHTS, HOURS, MIN_HISTORY_NIGHTS, NIGHT, RECENCY, ROWS, WINDOW_NIGHTS
from twin.detection.robust import OUTLIER_SDS, filled, mean, robust_sd
from twin.household.moments import hourly_sd_m3_per_h

_PROFILE_NIGHTS = 2 * WEEK + HELD_BACK_NIGHTS  # Judgement: the usual day is that of the last two weeks learnt from.
_CLIP_SDS = 4  # Judgement: an hour further out, such as a fire, is clipped before it enters a mean.
_MIN_KNOWN_HOURS = 4  # Judgement: a row with fewer has no level.
_MIN_SD_M3_PER_H = 1e-3  # keeps an hour that never varies from taking all the weight
_DAILY_CONSUMPTION_CV = 0.03  # Judgement: the weather moves a whole day's consumption by this share (one sd).
_PRIOR_NIGHTS = 48  # Judgement: C has 300 terms to learn from few nights, so a simple model weighs as this many.
_PERSISTENCE_RANGE = (-0.4, 0.8)  # Judgement: bounds on that model's hour-to-hour correlation keep C well conditioned.
_NEGLIGIBLE_VARIANCE_SHARE = 0.01  # less added variance than this is not worth a night's own solve
_STEADY_SHARE = 0.3  # Judgement: this share of a level's variance is the same on calm and on restless days.
_UNEVEN_STEP_SHARE = 0.1  # Judgement: of a step's χ², left by its start within an hour and by changing pressure
_SD_OF_UNIT_CONSUMPTION = hourly_sd_m3_per_h(1.0)  # the sd grows with the root of consumption

# Weights for `mean`: row n picks the nights that night n is compared with.
_NIGHTS_APART = ROWS[:, None] - ROWS
_WEEK_BEFORE = ((_NIGHTS_APART >= 1) & (_NIGHTS_APART <= WEEK)).astype(float)
_SAME_WEEKDAY = ((_NIGHTS_APART % WEEK == 0) & (_NIGHTS_APART != 0)).astype(float)
_WEEKS_AROUND = ((np.abs(_NIGHTS_APART) <= WEEK) & (_NIGHTS_APART != 0)).astype(float)
_OTHER_NIGHTS = (_NIGHTS_APART != 0).astype(float)
# Column n lists the seven rows around row n, shifted where need be to leave out the held-back ones.
_WEEK_AROUND = np.clip(ROWS - WEEK // 2, 0, WINDOW_NIGHTS - HELD_BACK_NIGHTS - WEEK) + np.arange(WEEK)[:, None]
_DIAGONAL = np.arange(HOURS)
_STEPS_IN_ROW = (_DIAGONAL[:, None] >= _DIAGONAL).astype(float)  # column n is 0 before hour n, and then 1
_HOURS_APART = np.abs(_DIAGONAL[:, None] - _DIAGONAL)


@dataclass(frozen=True)
class Levels:
    hourly_m3_per_h: Floats  # net flow without the known steps and the weekly pattern, by night and hour
    errors_m3_per_h: Floats  # each hour less its mean over the week before, on the nights that were learnt from
    hourly_sd_m3_per_h: Floats  # of those errors, by hour
    weights: Floats  # of each hour in its night's level
    level_m3_per_h: Floats  # by night, about an arbitrary zero
    relative_variance: Floats  # of each level; 1 for a whole ordinary night
    correction_covariance: Floats  # between levels, in (m3/h)², from estimated reads and the pressure correction
    min_sd_m3_per_h: float  # of a level, from the chance timing of household consumption and from rounding alone


def night_levels(
    flow: NetFlow,
    known_steps_m3_per_h: Floats,
    day_type: Ints,
    night_consumption_m3_per_h: float,
    rounding_sd_m3_per_h: float = 0.0,
) -> Levels | None:
    """The levels of the net flow, less the steps already found. None while there is too little history.

    `night_consumption_m3_per_h` is the legitimate night consumption that is still in the net flow.
    """
    net = flow.m3_per_h - known_steps_m3_per_h
    earlier_nights = (~np.isnan(net[:-1, NIGHT])).any(axis=1).sum()
    if earlier_nights < MIN_HISTORY_NIGHTS:
        return None
    is_learnt_from = (RECENCY > 0)[:, None] & (day_type != HOLIDAY)
    hourly = net - _weekly_pattern(np.where(is_learnt_from, net, np.nan), day_type)
    history = np.where(is_learnt_from, hourly, np.nan)
    usual_day = filled(median(history[-_PROFILE_NIGHTS:]), median(history))
    errors = _errors_from_week_before(history)
    has_history = (~np.isnan(errors)).sum(axis=0) >= MIN_HISTORY_NIGHTS / 2  # by hour
    if not has_history.any():
        return None
    hourly = np.where(has_history, hourly, np.nan)

    # However steady the last weeks were, an hour scatters at least as much as taps and rounding make it.
    consumption = filled(usual_day - np.nanmin(usual_day)) + night_consumption_m3_per_h
    min_sd = np.hypot(_SD_OF_UNIT_CONSUMPTION * np.sqrt(consumption), rounding_sd_m3_per_h)
    min_sd = np.maximum(min_sd, _MIN_SD_M3_PER_H)
    sd = np.fmax(robust_sd(errors, RECENCY), min_sd)
    # A holiday is only roughly a Sunday, so its variance is doubled.
    added_variance = flow.late_sd_m3_per_h**2 + np.where(day_type == HOLIDAY, sd**2, 0)
    weights, relative_variance = _hour_weights(errors, sd, consumption, ~np.isnan(hourly), added_variance)
    relative_variance *= _unrest(hourly - mean(history, _WEEKS_AROUND), sd)
    level = (weights * filled(hourly - usual_day)).sum(axis=1)
    return Levels(
        hourly_m3_per_h=hourly,
        errors_m3_per_h=errors,
        hourly_sd_m3_per_h=sd,
        weights=weights,
        level_m3_per_h=np.where(np.isfinite(relative_variance), level, np.nan),
        relative_variance=relative_variance,
        correction_covariance=_correction_covariance(flow, weights),
        min_sd_m3_per_h=float((min_sd**-2).sum() ** -0.5),
    )


def _errors_from_week_before(history: Floats) -> Floats:
    """Each hour less the mean of the same hour on the seven nights before."""
    usual = median(history)
    clip_at = _CLIP_SDS * SD_PER_MAD * median(np.abs(history - usual))
    errors: Floats = history - mean(np.clip(history, usual - clip_at, usual + clip_at), _WEEK_BEFORE)
    return errors


def _unrest(departures: Floats, sd: Floats) -> Floats:
    """What each level's variance is multiplied by, for how far its hours stray from the usual day. Usually near 1.

    A leak lifts every hour alike from its start on, so the row's mean and its best step are taken out first. What is
    left is consumption, and a day that has much of it in odd hours has a less certain level too.
    """
    weights, departures = np.where(np.isnan(departures), 0, sd**-2.0), filled(departures)
    total = np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    departures = departures - (weights * departures).sum(axis=1, keepdims=True) / total
    later = weights @ _STEPS_IN_ROW
    explained = ((weights * departures) @ _STEPS_IN_ROW) ** 2 / np.maximum(later * (1 - later / total), TINY)
    freedom = np.count_nonzero(weights, axis=1) - 3  # the mean, and the step's start and size
    left = ((weights * departures**2).sum(axis=1) - explained.max(axis=1)) / np.where(freedom > 0, freedom, np.nan)
    usual = np.fmax(median(left[RECENCY > 0]), TINY)
    # A large step's own unevenness is no unrest, or a burst would hide itself.
    of_step = _UNEVEN_STEP_SHARE * explained.max(axis=1) / np.maximum(freedom, 1)
    left = np.maximum(left - of_step, np.minimum(left, usual))
    return _STEADY_SHARE + (1 - _STEADY_SHARE) * filled(left / usual, 1.0)


def _correction_covariance(flow: NetFlow, weights: Floats) -> Floats:
    # Judgement: an error in estimated consumption lasts for hours, so a night's hours share half of its variance.
    late_variance = (weights * flow.late_sd_m3_per_h).sum(axis=1) ** 2 / 2
    # An error in the leak law is the same on every night, so it is fully correlated between nights.
    pressure_sd = PRESSURE_EFFECT_CV * (weights * flow.pressure_effect_m3_per_h).sum(axis=1)
    covariance: Floats = np.diag(late_variance) + np.outer(pressure_sd, pressure_sd)
    return covariance


def _weekly_pattern(history: Floats, day_type: Ints) -> Floats:
    """What the type of day adds to each hour, in m3/h: a weekend or workday term, plus the weekday's own term.

    Each night's terms come from the other nights alone, or its error would look smaller than a new night's. A holiday
    takes the mean of the Sundays.
    """
    departure = history - median(history[_WEEK_AROUND])
    is_weekend = day_type >= SATURDAY

    def split(values: Floats) -> tuple[Floats, Floats]:
        return np.where(is_weekend, values, np.nan), np.where(is_weekend, np.nan, values)

    weekends, workdays = split(departure)
    centre = np.where(is_weekend, median(weekends), median(workdays))
    sd = np.fmax(robust_sd(departure - centre, np.ones(WINDOW_NIGHTS)), _MIN_SD_M3_PER_H)
    departure = np.clip(departure, centre - _CLIP_SDS * sd, centre + _CLIP_SDS * sd)

    weekends, workdays = split(departure)
    class_term = filled(np.where(is_weekend, mean(weekends, _OTHER_NIGHTS), mean(workdays, _OTHER_NIGHTS)))
    weekday_term = filled(mean(departure, _SAME_WEEKDAY) - class_term)
    # The weekday's term rests on five nights at most. It is scaled by how well it predicts the nights left out of it.
    agreement = np.sum(filled((departure - class_term) * weekday_term / sd**2))
    slope = agreement / (np.sum((weekday_term / sd) ** 2) + TINY)
    sunday = filled(mean(np.where(day_type == SUNDAY, departure, np.nan)))
    return np.where(day_type == HOLIDAY, sunday, class_term + np.clip(slope, 0, 1) * weekday_term)


def _hour_weights(
    errors: Floats, sd: Floats, consumption: Floats, is_known: Flags, added_variance: Floats
) -> tuple[Floats, Floats]:
    """Each night's weights, and the variance of its level relative to a whole night's: infinite with too few hours.

    In units of each hour's sd, C = a·(sample covariance) + (1 − a)·ρ^(hours apart) + v·vᵀ. The share a grows with the
    nights seen, ρ is the correlation of neighbouring hours, and v is the weather's effect on each hour.
    """
    scores = filled(np.clip(errors / sd, -OUTLIER_SDS, OUTLIER_SDS))
    recency = RECENCY * scores.any(axis=1)
    nights = np.count_nonzero(recency)
    scores *= np.sqrt(recency / max(recency.sum(), TINY))[:, None]
    sample = scores.T @ scores
    sample_share = nights / (nights + _PRIOR_NIGHTS)
    persistence = np.clip(np.trace(sample, 1) / (HOURS - 1), *_PERSISTENCE_RANGE)
    weather = _DAILY_CONSUMPTION_CV * consumption / sd
    covariance = sample_share * sample + (1 - sample_share) * persistence**_HOURS_APART + np.outer(weather, weather)

    # A night is left out of its own covariance, or its level would look steadier than a new night's.
    # For a whole night, the Sherman-Morrison formula does that with one inverse for all.
    inverse = np.linalg.inv(covariance)
    common_weights, solved_scores = inverse @ (1 / sd), scores @ inverse
    leverage = sample_share * (solved_scores * scores).sum(axis=1)
    weights = common_weights + solved_scores * (sample_share * (scores @ common_weights) / (1 - leverage))[:, None]
    # A night with missing or less certain hours needs a solve of its own.
    irregular = (~is_known | (added_variance > _NEGLIGIBLE_VARIANCE_SHARE * sd**2)).any(axis=1)
    if irregular.any():
        by_night = covariance - sample_share * scores[irregular, :, None] * scores[irregular, None, :]
        by_night *= is_known[irregular, :, None] & is_known[irregular, None, :]
        by_night[:, _DIAGONAL, _DIAGONAL] += np.where(is_known, added_variance / sd**2, 1)[irregular]
        weights[irregular] = np.linalg.solve(by_night, (is_known / sd)[irregular, :, None])[:, :, 0]
    weights /= sd

    # 1ᵀ·C⁻¹·1 is one over the variance of the level.
    has_level = is_known.sum(axis=1) >= _MIN_KNOWN_HOURS
    information = np.where(has_level, weights.sum(axis=1), 1)
    whole_night_information = common_weights @ (1 / sd)
    relative_variance = np.where(has_level, np.maximum(whole_night_information / information, 1), np.inf)
    return weights / information[:, None], relative_variance
