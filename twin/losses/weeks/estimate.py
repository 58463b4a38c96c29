"""The last day's real losses from the whole window, with what each input's error does to them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from twin.arrays import Floats
from twin.constants import Z95
from twin.losses.evidence import Evidence
from twin.losses.pressure import LeakageProfile
from twin.losses.weeks import errors
from twin.losses.weeks.candidates import candidates_of
from twin.losses.weeks.changes import ChangeSearch
from twin.losses.weeks.first_guess import first_guess
from twin.losses.weeks.persistent import MedianDay
from twin.losses.weeks.residual import residual_of
from twin.losses.weeks.threads import one_thread
from twin.losses.weeks.window import Cells, Window, mean_logger_ratio

# Judgement: a logger that is beyond half or twice its last day's pressure is faulty, or its main is empty.
_LARGEST_PRESSURE_RATIO = 2.0
_LEAST_RELATIVE_LEAKAGE = 1e-3  # keeps an hour without pressure from dividing by zero
_ROUNDING_SHARE = 1e-10  # of the largest variance, added to each cell's so that rounding cannot make one negative


@dataclass(frozen=True)
class WeeksEstimate:
    real_losses_m3: float
    systematic_m3: dict[str, float]  # by source, as in `balance_errors`: its effect at its 95% confidence limit
    random_limit95_m3: float  # the doubt about recent changes of leakage, which differs from day to day
    leakage_changed: bool  # a step on this day is more likely than not
    unregistered_use: bool  # a persistent residual follows consumption
    mistimed_use: bool  # a persistent residual moves consumption to another time of day
    relative_leakage: Floats  # by clock hour: the profile that it was made with
    unseen_hours: Floats  # by clock hour: how much of that hour's leakage the estimate takes from the profile alone

    @property
    def limit95_m3(self) -> float:
        return float(np.linalg.norm([*self.systematic_m3.values(), self.random_limit95_m3]))

    def at_profile(self, today: Evidence, profile: LeakageProfile) -> "WeeksEstimate":
        """The estimate for slightly other pressures, to first order, which spares fitting the window again."""
        relative = _by_clock_hour(today, profile)
        night_leakage_m3_per_h = self.real_losses_m3 / self.relative_leakage[today.clock_hours].sum()
        change_m3 = night_leakage_m3_per_h * self.unseen_hours @ (relative - self.relative_leakage)
        return replace(self, real_losses_m3=self.real_losses_m3 + float(change_m3), relative_leakage=relative)


def estimate_over_weeks(today: Evidence, window: Window, profile: LeakageProfile) -> WeeksEstimate:
    """Generalised least squares for the last day's losses R, from the residual y of all the window's cells:

        R = c' K^-1 y,    variance = prior variance of R - c' K^-1 c

    K is the covariance of y, from its errors and from leakage of an unknown level, and c is its covariance with R.
    Steps and ramps that the data support are then added, so that a burst shows whole on its first day.

    `today` is the window's last day, and `profile` is how its leakage varies with pressure. The window must be long
    enough. The supply must be continuous, and the boundary the same throughout.
    """
    with one_thread():
        return _estimate(today, window, profile)


def _estimate(today: Evidence, window: Window, profile: LeakageProfile) -> WeeksEstimate:
    cells = Cells(window, today.settings.night_hour)
    relative = _relative_leakage(today, window, profile)
    guess = first_guess(today, window, cells, relative)
    residual = residual_of(window, cells, guess, relative)

    inputs = errors.input_errors(today, window, guess, residual)
    inputs.append(errors.day_factor_error(residual, profile.day_factor_h, profile.day_factor_limit95))
    input_sds = np.array([error.usual_m3_per_h(cells) for error in inputs]) / Z95
    lasting = {
        "night_use": errors.night_consumption_covariance(window, guess, residual),
        # Each day's estimate shares nearly all of its window with the next, and so its chance error too.
        "window_scatter": errors.scatter_covariance(window, residual),
    }
    covariance = input_sds.T @ input_sds + lasting["night_use"] + lasting["window_scatter"]
    median_day = MedianDay(residual, covariance)
    if persistent := median_day.persistent():
        lasting["gap_unexplained"] = persistent.covariance
        covariance += persistent.covariance

    level_sd_m3_per_h = errors.unknown_level_sd_m3_per_h(residual)
    level_sds = level_sd_m3_per_h * residual.relative_leakage
    whitening = _whitening(covariance + errors.wander_covariance(residual) + np.outer(level_sds, level_sds), cells)
    level_sd_m3 = level_sd_m3_per_h * relative[window.is_last_day].sum()
    input_sds_m3 = np.array([error.losses_m3 for error in inputs]) / Z95
    weights = whitening @ (level_sd_m3 * level_sds + input_sds_m3 @ input_sds)
    variance_m6 = level_sd_m3**2 + input_sds_m3 @ input_sds_m3 - weights @ weights
    candidates = candidates_of(window, residual, relative, whitening)
    # The level's standard deviation is wide but finite, so it is centred on the rough leakage, lest it pull towards 0.
    rough_m3 = residual.leakage_m3_per_h * float(relative[window.is_last_day].sum())
    left_m3_per_h = residual.m3_per_h - residual.leakage_m3_per_h * residual.relative_leakage
    losses = ChangeSearch(whitening @ left_m3_per_h, weights, variance_m6, candidates).losses()

    by_cell = losses.weights @ whitening
    systematic_m3 = {error.source: float(by_cell @ error.residual_m3_per_h - error.losses_m3) for error in inputs}
    systematic_m3 |= {source: Z95 * abs(float(by_cell @ part @ by_cell)) ** 0.5 for source, part in lasting.items()}
    random_m6 = Z95**2 * losses.variance_m6 - sum(effect_m3**2 for effect_m3 in systematic_m3.values())
    # A hint of a faulty meter widens the limit, and leaves the estimate as the settings have it.
    excess_pct = median_day.excess_bias_pct(window)
    for meter in (one for one in window.bulk if excess_pct.get(one.tag)):
        per_pct_m3 = meter.sign / 100 * by_cell @ cells.mean(np.nan_to_num(meter.flow_m3_per_h))
        systematic_m3[f"meter:{meter.tag}"] = float(per_pct_m3 * np.hypot(meter.accuracy_pct, excess_pct[meter.tag]))
    unseen_hours = window.is_last_day - (by_cell / cells.hours)[cells.of_hour]
    return WeeksEstimate(
        real_losses_m3=rough_m3 + losses.m3,
        systematic_m3=systematic_m3,
        random_limit95_m3=float(np.sqrt(max(random_m6, 0))),
        leakage_changed=losses.step_on_last_day > 0.5,
        unregistered_use=persistent is not None and persistent.is_volume,
        mistimed_use=persistent is not None and not persistent.is_volume,
        relative_leakage=_by_clock_hour(today, profile),
        unseen_hours=np.asarray(np.bincount(window.clock_hours, unseen_hours, 24), float),
    )


def _by_clock_hour(today: Evidence, profile: LeakageProfile) -> Floats:
    """An hour that the clocks skip takes the night's leakage."""
    relative = np.ones(24)
    relative[today.clock_hours] = np.maximum(profile.relative, _LEAST_RELATIVE_LEAKAGE)
    return relative


def _relative_leakage(today: Evidence, window: Window, profile: LeakageProfile) -> Floats:
    """Each hour's leakage over today's night's, if the leaks had not changed.

    Earlier days have today's profile, times (P / P today)^N1 for the loggers' mean ratio at that hour of the clock.
    Their own twins are not used, so that no day's result depends on another's.
    """
    relative = _by_clock_hour(today, profile)[window.clock_hours]
    if not len(window.logger_pressures_m):
        return relative
    pressures_m = np.array(window.logger_pressures_m)
    today_m = np.full((len(pressures_m), 24), np.nan)
    today_m[:, window.clock_hours[window.is_last_day]] = pressures_m[:, window.is_last_day]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = pressures_m / today_m[:, window.clock_hours]
    is_sound = (ratios > 1 / _LARGEST_PRESSURE_RATIO) & (ratios < _LARGEST_PRESSURE_RATIO)
    return np.asarray(relative * mean_logger_ratio(ratios, is_sound) ** today.settings.leak_exponent)


def _whitening(covariance: Floats, cells: Cells) -> Floats:
    """The inverse of the measured cells' Cholesky factor, with columns of zeros for the other cells.

    It may change `covariance`.
    """
    is_whole = cells.is_measured.all()
    measured = covariance if is_whole else covariance[np.ix_(cells.is_measured, cells.is_measured)]
    measured[np.diag_indices_from(measured)] += _ROUNDING_SHARE * measured.max()
    inverse: Floats = dtrtri(cholesky(measured, lower=True, check_finite=False), lower=True, overwrite_c=True)[0]
    if is_whole:
        return inverse
    whitening = np.zeros((len(measured), len(cells)))
    whitening[:, cells.is_measured] = inverse
    return whitening
