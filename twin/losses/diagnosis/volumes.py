"""Finds the cause of a lasting reconciliation residual: a bulk meter's bias, worn customer meters or an open boundary.

A district's residual is its top-down less its night-flow losses, as a mean flow. An input that reads too high by a
share adds that share of its own swing, which is its daily mean less its night. The districts are judged together: a
meter between two moves them oppositely, whereas worn customer meters move all of them alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from twin.arrays import Floats, median
from twin.constants import Z95
from twin.losses import uncertainty
from twin.losses.diagnosis.suspects import (
    FEWEST_TESTED_DAYS,
    SD_PER_MEDIAN_STEP,
    TESTED_DAYS,
    DistrictWeeks,
    Kind,
    Suspicion,
    faulty_days,
)
from twin.losses.weeks import errors
from twin.losses.weeks.first_guess import first_guess
from twin.losses.weeks.residual import residual_of
from twin.losses.weeks.window import Cells, Window, mean_logger_ratio

# The chance of any diagnosis at a site whose inputs are within their stated errors. Those errors last, so it is not
# taken anew each day.
_FALSE_ALARM_CHANCE = 0.025
# A cause is a rival if its squared score is within this of the best one's, which is odds of about 1 to 7.
_RIVAL_SQUARED_SCORE = 4.0
# Judgement: a utility's meters are of much the same age everywhere, so wear in one district alone is less likely.
_ONE_DISTRICT_HANDICAP = 3.0
# Judgement: of the tested days, those that must show half of the residual. A week of irrigation is no fault.
_LEAST_LASTING_SHARE = 0.8
# Judgement: a meter's error explains a residual only if it has the residual's shape, leaving at most this share of it.
_MOST_SHAPE_LEFT = 0.35
_LEAST_READ_SHARE = 0.5  # Judgement: with fewer hourly meters, the residual's shape is mostly that of the first guess
_MEDIAN_ERROR = 1.25  # the standard error of a median, over that of a mean
# Judgement: loggers' mean swing is within half of the district's, and several give leakage to this share.
_LOGGERS_SWING_LIMIT95 = 0.5
_SEVERAL_LOGGERS_LIMIT95 = 0.02
_LEAST_PRESSURE_M = 1.0
_ROUNDING_SHARE = 1e-10  # a variance under this share of another is lost in their sum
_LEAST_TRUE_SHARE = 0.05  # a meter that would have to read twenty times too high or too low is no longer merely biased


@dataclass(frozen=True)
class DayResiduals:
    """A district's daily residuals, and what each input's error would add to them. Flows are in m3/h."""

    name: str
    neighbours: list[str]
    night_hour: int
    by_day: Floats  # NaN where unknown
    m3_per_h: float  # the median of the tested days
    chance_variance: float  # of that median
    own_variance: float  # with all errors that no other district shares
    shared_sds: dict[str, float]  # by the source of the error
    marks: dict[tuple[Kind, str], Floats]  # by cause and clock hour: what an error of 100% would add to the residual
    swings: dict[tuple[Kind, str], float]  # and what it would add to `m3_per_h`
    seen_m3_per_h: Floats  # by clock hour, above the night's leakage
    shape_is_known: bool


@dataclass(frozen=True)
class _Cause:
    kind: Kind
    subjects: dict[int, str]  # by the index of each district that it touches
    swings: Floats  # by district
    handicap: float = 0.0  # in squared score, for a cause that is less likely before the data


class _Fitted(NamedTuple):
    cause: _Cause
    size: float
    score: float


def day_residuals(district: DistrictWeeks) -> DayResiduals | None:
    """None unless enough of the tested days have both their supply and their reads."""
    today, window = district.today, district.window
    # An estimated day has no volume of its own, and would only repeat the reference period.
    estimated_m3, metered_m3 = (
        window.by_day(one) for one in (window.reads.estimated_m3_per_h, window.reads.metered_m3_per_h)
    )
    is_usable = (window.by_day(~(window.supply_is_measured & window.has_reads)) == 0) & (estimated_m3 < metered_m3 / 2)
    is_tested = is_usable & (np.arange(window.days) >= window.days - TESTED_DAYS)
    if is_tested.sum() < FEWEST_TESTED_DAYS or not window.is_long_enough:
        return None
    cells = Cells(window, today.settings.night_hour)
    relative, day_factor_limit95 = _relative_leakage(window, cells, today.settings.leak_exponent)
    guess = first_guess(today, window, cells, relative)
    residual = residual_of(window, cells, guess, relative)

    # Days by cells: a day's mean, less its night times the day's mean relative leakage.
    in_day = (cells.day == np.arange(window.days)[:, None]) * cells.hours
    mean_of_day = in_day / in_day.sum(axis=1, keepdims=True)
    night_of_day = (in_day > 0) * (cells.block == cells.night_block) / residual.relative_leakage
    swing_of_day = mean_of_day - night_of_day * (mean_of_day @ residual.relative_leakage)[:, None]
    swing = swing_of_day[is_tested].mean(axis=0)
    by_day = np.where(is_usable, swing_of_day @ residual.m3_per_h, np.nan)
    night_by_day = np.where(is_usable, night_of_day @ residual.m3_per_h, np.nan)

    sds = {
        one.source: swing @ one.residual_m3_per_h / Z95 for one in errors.input_errors(today, window, guess, residual)
    }
    shared_sds = {source: sd for source, sd in sds.items() if source.startswith("meter:")}
    # The setting is seldom measured district by district, so half of its variance is taken as shared by all.
    shared_sds["under_registration"] = sds["under_registration"] = sds["under_registration"] / np.sqrt(2)
    day_sd = SD_PER_MEDIAN_STEP * median(np.abs(np.diff(by_day[is_usable])))
    chance_variance = float((_MEDIAN_ERROR * day_sd) ** 2 / is_tested.sum())
    own_variance = (
        chance_variance
        + sum(sd**2 for source, sd in sds.items() if not source.startswith("meter:"))
        + swing @ errors.night_consumption_covariance(window, guess, residual) @ swing
        + swing @ errors.scatter_covariance(window, residual) @ swing
        + (day_factor_limit95 * residual.leakage_m3_per_h / Z95) ** 2
    )
    m3_per_h = float(median(by_day[is_tested]))
    shape_is_known = bool(window.reads.read_share[is_tested[window.day]].mean() >= _LEAST_READ_SHARE)
    if (by_day[is_tested] * np.sign(m3_per_h) > abs(m3_per_h) / 2).mean() < _LEAST_LASTING_SHARE:
        own_variance += m3_per_h**2
    elif m3_per_h < 0 and not shape_is_known:
        # Unread customers may well draw more at night than was assumed, up to the whole night flow.
        own_variance += min(-m3_per_h, max(float(median(night_by_day[is_tested])), 0)) ** 2 / Z95**2
    marks: dict[tuple[Kind, str], Floats] = {
        ("bulk_meter_bias", one.tag): one.sign * np.nan_to_num(one.flow_m3_per_h)
        for one in window.bulk
        if one.term != "storage_change"
    }
    marks["under_registration", ""] = guess.m3_per_h
    above_leakage = window.supplied_m3_per_h - guess.m3_per_h - np.nan_to_num(night_by_day)[window.day] * relative
    is_tested_hour = np.asarray(np.take(is_tested, window.day), bool)
    return DayResiduals(
        name=district.name,
        neighbours=list(district.neighbours),
        night_hour=today.settings.night_hour,
        by_day=by_day,
        m3_per_h=m3_per_h,
        chance_variance=chance_variance,
        own_variance=float(own_variance),
        shared_sds=shared_sds,
        marks={cause: window.usual_day(mark, is_tested_hour) for cause, mark in marks.items()},
        swings={cause: float(swing @ cells.mean(mark)) for cause, mark in marks.items()},
        seen_m3_per_h=window.usual_day(above_leakage, is_tested_hour),
        shape_is_known=shape_is_known,
    )


def _relative_leakage(window: Window, cells: Cells, leak_exponent: float) -> tuple[Floats, float]:
    """Each hour's leakage over its own night's, from the loggers, and the 95% confidence limit of its daily mean."""
    pressures_m = np.array(window.logger_pressures_m).reshape(-1, len(window.day))
    pressures_m = np.where(window.supply_is_measured, pressures_m, np.nan)
    night_hours = np.maximum(window.by_day(cells.is_night_hour), 1)
    nights_m = np.array([window.by_day(np.where(cells.is_night_hour, one, 0)) / night_hours for one in pressures_m])
    nights_m = nights_m.reshape(-1, window.days)[:, window.day]
    is_sound = (nights_m > _LEAST_PRESSURE_M) & (pressures_m > _LEAST_PRESSURE_M)
    is_known = np.asarray(is_sound.any(axis=0))
    if is_known.mean() < 0.5:
        return np.ones(len(window.day)), uncertainty.DAY_FACTOR_WITHOUT_PRESSURE
    ratios = np.divide(pressures_m, nights_m, out=np.zeros_like(pressures_m), where=is_sound)
    relative = mean_logger_ratio(ratios, is_sound) ** leak_exponent
    relative = np.where(is_known, relative, 1 + window.usual_day(relative - 1, is_known)[window.clock_hours])
    least_limit95 = _SEVERAL_LOGGERS_LIMIT95 if len(pressures_m) > 1 else uncertainty.DAY_FACTOR_FROM_LOGGERS
    return relative, float(np.hypot(least_limit95, _LOGGERS_SWING_LIMIT95 * (relative.mean() - 1)))


def lasting_causes(residuals: Sequence[DayResiduals]) -> list[Suspicion]:
    """The cause with the best score is named, with its rivals, and taken out. Then the next is sought.

    With residuals y, their covariance C from the inputs' stated errors, and a cause's swings x:

        size = x' C^-1 y / x' C^-1 x,    score = size x sqrt(x' C^-1 x)
    """
    residuals = [one for one in residuals if _can_be_weighed(one)]
    if not residuals:
        return []
    causes = _causes(residuals)
    sources = sorted({source for one in residuals for source in one.shared_sds})
    shared = np.array([[one.shared_sds.get(source, 0) for source in sources] for one in residuals])
    covariance = np.diag([one.own_variance for one in residuals]) + shared @ shared.T
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    left = whitening @ np.array([one.m3_per_h for one in residuals])
    marks = np.array([cause.swings for cause in causes]) @ whitening.T
    # Rival causes are nearly one test, so it is the districts that are counted (Bonferroni).
    least_score = -ndtri(_FALSE_ALARM_CHANCE / (2 * len(residuals)))
    handicaps = np.array([cause.handicap for cause in causes])
    first_strength = np.einsum("ij,ij->i", marks, marks)

    suspicions: list[Suspicion] = []
    for _ in residuals:
        strength = np.einsum("ij,ij->i", marks, marks)
        # A cause that those already named have taken over cannot be judged.
        scores = np.where(strength > 0.05 * first_strength, marks @ left / np.sqrt(strength + 1e-18), 0)
        if np.abs(scores).max() < least_score:
            break
        merit = np.where(np.abs(scores) > Z95, scores**2 - handicaps, -np.inf)
        ranked = np.argsort(-merit, kind="stable")
        best = ranked[0]
        rivals = [
            _Fitted(causes[n], float(scores[n] / np.sqrt(strength[n])), float(abs(scores[n])))
            for n in ranked
            if merit[n] > merit[best] - _RIVAL_SQUARED_SCORE
        ]
        suspicions += _named(residuals, rivals)
        direction = marks[best] / np.sqrt(strength[best])
        left = left - (left @ direction) * direction
        marks = marks - np.outer(marks @ direction, direction)
    return suspicions


def _can_be_weighed(one: DayResiduals) -> bool:
    """Only degenerate flows leave a district no error of its own. It names no cause, and must not stop the others."""
    return one.own_variance > _ROUNDING_SHARE * sum(sd**2 for sd in one.shared_sds.values())


def _causes(residuals: Sequence[DayResiduals]) -> list[_Cause]:
    """Each bulk meter; customer meters in each district, and in all; and each boundary that no meter crosses."""
    touched: dict[tuple[Kind, str], list[int]] = {}
    for n, one in enumerate(residuals):
        for key in one.swings:
            touched.setdefault(key, []).append(n)

    def cause(key: tuple[Kind, str], districts: Sequence[int]) -> _Cause:
        swings = np.zeros(len(residuals))
        swings[districts] = [residuals[n].swings[key] for n in districts]
        return _Cause(key[0], dict.fromkeys(districts, key[1]), swings)

    causes = [cause(key, districts) for key, districts in touched.items()]
    if len(residuals) > 1:
        alone = (cause(("under_registration", ""), [n]) for n in range(len(residuals)))
        causes += [replace(one, handicap=_ONE_DISTRICT_HANDICAP) for one in alone]
    index = {one.name: n for n, one in enumerate(residuals)}
    for n, one in enumerate(residuals):
        for other in (index[name] for name in one.neighbours if index.get(name, -1) > n):
            if len(one.swings.keys() & residuals[other].swings.keys()) == 1:  # under-registration, and no shared meter
                swings = np.zeros(len(residuals))
                swings[[n, other]] = 1, -1
                causes.append(_Cause("open_boundary", {n: residuals[other].name, other: one.name}, swings))
    return causes


def _named(residuals: Sequence[DayResiduals], rivals: Sequence[_Fitted]) -> list[Suspicion]:
    """A suspicion for each of these causes, best first, in each district that it touches.

    If none of them has the shape of the residual, that residual is unexplained.
    """
    fitting = [rival for rival in rivals if _has_the_shape(residuals, rival.cause, rival.size)]
    if not fitting:
        return _unexplained(residuals, rivals[0])
    found: dict[tuple[int, Kind, str], Suspicion] = {}
    for rank, (cause, size, score) in enumerate(fitting):
        first, last = _days(residuals, cause, size)
        for n, subject in cause.subjects.items():
            own_size = size * cause.swings[n] if cause.kind == "open_boundary" else size
            if cause.kind == "bulk_meter_bias":  # a meter that reads 1 + b times the truth has b / (1 + b) too much
                own_size = size / (1 - size)
            suspicion = Suspicion(
                district=residuals[n].name,
                kind=cause.kind,
                subject=subject,
                size=own_size,
                size_limit95=abs(own_size) * Z95 / score,
                score=score,
                first_days_ago=first,
                last_days_ago=last,
                is_likeliest=rank == 0,
                seen_m3_per_h=residuals[n].seen_m3_per_h,
                expected_m3_per_h=_expected_m3_per_h(residuals[n], cause.kind, subject, size),
            )
            found.setdefault((n, cause.kind, subject), suspicion)
    return [
        replace(suspicion, rivals=tuple(other[1:] for other in found if other[0] == key[0] and other != key))
        for key, suspicion in found.items()
    ]


def _unexplained(residuals: Sequence[DayResiduals], best: _Fitted) -> list[Suspicion]:
    first, last = _days(residuals, best.cause, best.size)
    return [
        Suspicion(
            one.name,
            "unexplained",
            "",
            one.m3_per_h,
            limit95_m3_per_h,
            best.score,
            first,
            last,
            seen_m3_per_h=one.seen_m3_per_h,
        )
        for one in (residuals[n] for n in best.cause.subjects)
        if abs(one.m3_per_h) > (limit95_m3_per_h := Z95 * float(np.sqrt(one.own_variance)))
    ]


def _has_the_shape(residuals: Sequence[DayResiduals], cause: _Cause, size: float) -> bool:
    if cause.kind == "open_boundary":
        one, other = (residuals[n] for n in cause.subjects)
        pairs = [(one.seen_m3_per_h, -other.seen_m3_per_h)] if one.shape_is_known and other.shape_is_known else []
    else:
        true_share = 1 - size if cause.kind == "bulk_meter_bias" else 1 + size
        if not _LEAST_TRUE_SHARE < true_share < 1 / _LEAST_TRUE_SHARE:
            return False
        pairs = [
            (residuals[n].seen_m3_per_h, _expected_m3_per_h(residuals[n], cause.kind, subject, size))
            for n, subject in cause.subjects.items()
            if residuals[n].shape_is_known
        ]
    # Single hours are smeared by the reads, so the shape is judged over three.
    seen, expected = np.array(pairs).reshape(-1, 2, 8, 3).mean(axis=3).transpose(1, 0, 2)
    return bool(((seen - expected) ** 2).sum() <= _MOST_SHAPE_LEFT * (seen**2).sum())


def _expected_m3_per_h(one: DayResiduals, kind: Kind, subject: str, size: float) -> Floats:
    """By clock hour, above the night hour. An open boundary has no known shape."""
    if (mark := one.marks.get((kind, subject))) is None:
        return np.zeros(0)
    usual_m3_per_h = size * mark
    return np.asarray(usual_m3_per_h - usual_m3_per_h[one.night_hour])


def _days(residuals: Sequence[DayResiduals], cause: _Cause, size: float) -> tuple[int, int]:
    """Dated by the district that shows the fault most clearly."""
    n = max(cause.subjects, key=lambda n: cause.swings[n] ** 2 / max(residuals[n].chance_variance, 1e-18))
    return faulty_days(residuals[n].by_day / (size * cause.swings[n]))
