"""Hourly consumption over the window, from whatever reads there are. The estimate then allows for its errors.

Each kind of read is used for what it knows. Hourly reads give the hours. Daily and monthly reads give the volumes, and
the supply itself shows how these are spread over the day. Only the night's share must come from elsewhere, because a
steady consumption looks like leakage.
"""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Flags, Floats, Ints, median
from twin.constants import SD_PER_MAD, TINY, Z95
from twin.losses import uncertainty
from twin.losses.consumption import allowances
from twin.losses.evidence import LEAST_PEER_SHARE, Evidence
from twin.losses.night_consumption import LARGEST_RATIO, TYPICAL_RATIO
from twin.losses.night_flow import least_misfit, night_use_allowance_m3_per_h
from twin.losses.weeks.window import Cells, Window

_LEAST_SHAPE = 1e-3  # of the mean: every hour keeps a little consumption, so that volumes can be spread over it
# Reads at each meter's own minute smear an hour over its neighbours, by 1/6 of the second difference. Reads on the hour
# do not. The usual day shows what share of that effect there is, and before it does this share is expected.
_EXPECTED_SMEAR_SHARE = 0.6
# Judgement: the standard deviation of the share of a swing that the supply confirms, before the data are seen.
_CONFIRMED_SHARE_SD = 0.4
_ROBUST_PASSES = 3
# Judgement: no home's mean consumption exceeds its night's by more than this. Beyond it, other customers are at work.
_MOST_HOME_SWING_M3_PER_H = 0.025
# Judgement: with no reads, a night flow above this for each home may be a large customer as well as heavy leakage.
_MOST_HOME_NIGHT_M3_PER_H = 0.015
_PERSONS_PER_HOME = 2.5
# Judgement: a pattern that leaves under this share of the night flow to leakage was probably drawn from the inflow.
_LEAST_LEAKAGE_SHARE = 0.1


@dataclass(frozen=True)
class FirstGuess:
    """By hour, in m3/h, with under-registration and the other allowances included."""

    read_m3_per_h: Floats  # by hourly meters
    unread_m3_per_h: Floats
    smear_m3_per_h: Floats  # what reads at each meter's own minute would add to the residual
    smear_share: float  # of that, which the supply confirms
    night_limit95_m3_per_h: float  # of unread consumption in the usual night

    @property
    def m3_per_h(self) -> Floats:
        return self.read_m3_per_h + self.unread_m3_per_h + self.smear_share * self.smear_m3_per_h


def first_guess(today: Evidence, window: Window, cells: Cells, relative_leakage: Floats) -> FirstGuess:
    """`relative_leakage` is each hour's leakage over that of today's night, for an unchanged network."""
    read_m3_per_h, unread_m3_per_h = _reported(today, window)
    is_measured, has_reads, clock = window.supply_is_measured, window.has_reads, window.clock_hours
    usual = _UsualDay(
        night_hour=today.settings.night_hour,
        supplied_m3_per_h=window.usual_day(window.supplied_m3_per_h, is_measured),
        relative_leakage=window.usual_day(relative_leakage, is_measured),
        read_m3_per_h=window.usual_day(read_m3_per_h, has_reads),
        unread_m3_per_h=window.usual_day(unread_m3_per_h, has_reads),
        has_reads=bool(has_reads.any()),
    )
    night_m3_per_h, night_limit95_m3_per_h = _night_consumption(today, window, usual)
    usual_m3_per_h = usual.consumption_m3_per_h(night_m3_per_h)
    if not usual.has_reads:
        none = np.zeros(len(clock))
        return FirstGuess(none, usual_m3_per_h[clock], none, 0.0, night_limit95_m3_per_h)

    usual_unread_m3_per_h = _usual_unread_m3_per_h(usual, usual_m3_per_h)
    shaped_m3_per_h = _with_confirmed_swings(
        window, cells, usual, usual_unread_m3_per_h, read_m3_per_h, unread_m3_per_h
    )
    other_known_m3_per_h = _spread(window, window.other_known_m3, usual_m3_per_h)
    without_reads_m3_per_h = (usual_unread_m3_per_h + usual.read_m3_per_h)[clock]
    smear = smear_m3_per_h(read_m3_per_h + usual.read_share * unread_m3_per_h, has_reads)
    left_m3_per_h = window.supplied_m3_per_h - read_m3_per_h - shaped_m3_per_h
    # Second differences leave out leakage and whatever else is smooth.
    usual_smear, usual_left = (
        np.diff(window.usual_day(one, has_reads & is_measured), 2) for one in (smear, left_m3_per_h)
    )
    return FirstGuess(
        read_m3_per_h=read_m3_per_h,
        unread_m3_per_h=np.where(has_reads, shaped_m3_per_h + other_known_m3_per_h, without_reads_m3_per_h),
        smear_m3_per_h=smear,
        smear_share=confirmed_share(usual_smear, usual_left, _EXPECTED_SMEAR_SHARE),
        night_limit95_m3_per_h=night_limit95_m3_per_h,
    )


@dataclass(frozen=True)
class _UsualDay:
    """Means over the window, for each hour of the clock."""

    night_hour: int
    supplied_m3_per_h: Floats
    relative_leakage: Floats
    read_m3_per_h: Floats
    unread_m3_per_h: Floats  # in the shape of the hourly meters, or else of a typical home
    has_reads: bool

    @property
    def night_flow_m3_per_h(self) -> float:
        return float(self.supplied_m3_per_h[self.night_hour])

    @property
    def reported_m3_per_h(self) -> Floats:
        return self.read_m3_per_h + self.unread_m3_per_h

    @property
    def read_share(self) -> float:
        """Of the volume."""
        return float(self.read_m3_per_h.sum() / max(self.reported_m3_per_h.sum(), TINY))

    @property
    def day_factor(self) -> float:
        """Mean leakage over night leakage, k."""
        return float(self.relative_leakage.mean() / self.relative_leakage[self.night_hour])

    def consumption_m3_per_h(self, night_m3_per_h: float) -> Floats:
        """What the supply leaves to customers, if they draw `night_m3_per_h` in the night hour."""
        leakage_m3_per_h = (self.night_flow_m3_per_h - night_m3_per_h) / self.relative_leakage[self.night_hour]
        least_m3_per_h = _LEAST_SHAPE * np.abs(self.supplied_m3_per_h).mean() + TINY
        return np.asarray(np.maximum(self.supplied_m3_per_h - leakage_m3_per_h * self.relative_leakage, least_m3_per_h))

    def from_ratio(self, ratio: float, ratio_limit95: float) -> tuple[float, float]:
        """Night consumption and its 95% confidence limit, from r = night consumption / mean consumption.

        With no reads, mean consumption is (mean flow - k x night flow) / (1 - r k).
        """
        if self.has_reads:
            mean_m3_per_h = float(self.reported_m3_per_h.mean())
            return ratio * mean_m3_per_h, ratio_limit95 * mean_m3_per_h
        divisor = 1 - min(ratio * self.day_factor, LARGEST_RATIO)
        mean_m3_per_h = abs(self.supplied_m3_per_h.mean() - self.day_factor * self.night_flow_m3_per_h) / divisor
        return ratio * mean_m3_per_h, ratio_limit95 * mean_m3_per_h / divisor


def _reported(today: Evidence, window: Window) -> tuple[Floats, Floats]:
    """Consumption that hourly meters read, and the rest. Both are zero on days without reads."""
    metered_m3_per_h, unread_m3_per_h = (
        np.where(window.has_reads, series, 0)
        for series in (window.reads.metered_m3_per_h, window.reads.unread_m3_per_h)
    )
    flat_rate_m3_per_h = flat_rate_series_m3_per_h(today, window)
    per_metered = 1 + sum(one.volume_m3 for one in allowances(today.settings, 1, 1))
    per_flat_rate = 1 + sum(one.volume_m3 for one in allowances(today.settings, 0, 1))
    return (
        per_metered * (metered_m3_per_h - unread_m3_per_h),
        per_metered * unread_m3_per_h + per_flat_rate * flat_rate_m3_per_h,
    )


def flat_rate_series_m3_per_h(today: Evidence, window: Window) -> Floats:
    """Customers without a meter, in step with those who have one: their known volume, or else the mean meter's."""
    metered_m3_per_h = np.where(window.has_reads, window.reads.metered_m3_per_h, 0)
    known_share = window.flat_rate_m3 / np.maximum(window.by_day(metered_m3_per_h), TINY)
    unlisted_share = today.unlisted_customers / np.fmax(window.reads.meters, 1)
    return np.asarray(metered_m3_per_h * np.where(known_share[window.day] > 0, known_share[window.day], unlisted_share))


def _night_consumption(today: Evidence, window: Window, usual: _UsualDay) -> tuple[float, float]:
    """Consumption in the usual night hour, and its 95% confidence limit, in m3/h.

    It comes from the first of: hourly meters, a survey, the model's pattern, allowances, and a typical ratio.
    """
    is_read_night = window.has_reads & (window.clock_hours == usual.night_hour)
    if is_read_night.any() and window.reads.read_share[is_read_night].mean() >= LEAST_PEER_SHARE:
        limit95_m3_per_h = (
            uncertainty.UNREAD_NIGHT_CONSUMPTION * usual.unread_m3_per_h[usual.night_hour]
            + uncertainty.UNREAD_RATIO_ABSOLUTE * usual.unread_m3_per_h.mean()
        )
        return float(usual.reported_m3_per_h[usual.night_hour]), float(limit95_m3_per_h)
    if (surveyed_m3_per_h := today.settings.night_use_m3_per_h) is not None:
        return surveyed_m3_per_h, uncertainty.SURVEYED_NIGHT_CONSUMPTION * surveyed_m3_per_h

    m3_per_h, limit95_m3_per_h = _from_pattern(window, usual) or _from_allowance(today, usual)
    # Reads measure what these can only assume, so the assumption must not pull the estimate away from them.
    return m3_per_h, limit95_m3_per_h * (uncertainty.ASSUMED_NIGHT_WITH_READS if usual.has_reads else 1)


def _from_pattern(window: Window, usual: _UsualDay) -> tuple[float, float] | None:
    """None if the model has no demand, or too little of a dip at night.

    The night is taken to stray from the pattern as far as the usual day's hours are seen to. That misfit recurs every
    day, so it is one systematic error.
    """
    if window.model_use_m3_per_h is None:
        return None
    pattern = window.usual_day(window.model_use_m3_per_h, window.supply_is_measured)
    if not pattern.mean() > 0:
        return None
    ratio = float(pattern[usual.night_hour] / pattern.mean())
    if ratio * max(usual.day_factor, 1) > LARGEST_RATIO:
        return None
    ratio_limit95 = uncertainty.MODEL_RATIO_ABSOLUTE + uncertainty.FITTING_MODEL_RATIO_RELATIVE * ratio
    m3_per_h, limit95_m3_per_h = usual.from_ratio(ratio, ratio_limit95)
    misfit_sd_m3_per_h = np.sqrt(least_misfit(usual.supplied_m3_per_h, usual.relative_leakage, pattern[None]) / 24)
    limit95_m3_per_h = float(np.hypot(limit95_m3_per_h, Z95 * misfit_sd_m3_per_h / (1 - ratio)))
    if m3_per_h > (1 - _LEAST_LEAKAGE_SHARE) * usual.night_flow_m3_per_h:
        limit95_m3_per_h = max(limit95_m3_per_h, abs(usual.night_flow_m3_per_h))
    return min(m3_per_h, max(usual.night_flow_m3_per_h, 0)), limit95_m3_per_h


def _from_allowance(today: Evidence, usual: _UsualDay) -> tuple[float, float]:
    """An allowance is trusted as far as the day's swing in the supply is that of the homes that it counts."""
    night_flow_m3_per_h = abs(usual.night_flow_m3_per_h)
    population = today.settings.population
    allowance_m3_per_h = night_use_allowance_m3_per_h(today.households, population, today.businesses)
    homes = today.households or (population or 0) / _PERSONS_PER_HOME
    if allowance_m3_per_h is None or not homes:
        typical_m3_per_h, limit95_m3_per_h = usual.from_ratio(TYPICAL_RATIO, uncertainty.TYPICAL_RATIO_ABSOLUTE)
        unknown_m3_per_h = uncertainty.UNKNOWN_NIGHT_CONSUMPTION * night_flow_m3_per_h
        return max(typical_m3_per_h, allowance_m3_per_h or 0), max(limit95_m3_per_h, unknown_m3_per_h)
    swing_m3_per_h = abs(usual.supplied_m3_per_h.mean() - usual.day_factor * usual.night_flow_m3_per_h)
    other_swing_m3_per_h = max(swing_m3_per_h - _MOST_HOME_SWING_M3_PER_H * homes, 0)
    beyond_homes_m3_per_h = 0 if usual.has_reads else max(night_flow_m3_per_h - _MOST_HOME_NIGHT_M3_PER_H * homes, 0)
    limits95_m3_per_h = (
        max(uncertainty.NIGHT_ALLOWANCE * allowance_m3_per_h, uncertainty.HOMES_NIGHT_PER_SWING * swing_m3_per_h),
        uncertainty.OTHERS_NIGHT_PER_SWING * other_swing_m3_per_h,
        uncertainty.STEADY_NIGHT_CONSUMPTION * night_flow_m3_per_h,
        uncertainty.UNKNOWN_NIGHT_CONSUMPTION * beyond_homes_m3_per_h,
    )
    return allowance_m3_per_h, float(np.linalg.norm(limits95_m3_per_h))


def _usual_unread_m3_per_h(usual: _UsualDay, consumption_m3_per_h: Floats) -> Floats:
    """The unread volume in the shape that the supply shows, blended with the hourly meters' by their share."""
    least_m3_per_h = _LEAST_SHAPE * consumption_m3_per_h
    shown_m3_per_h = np.maximum(consumption_m3_per_h - usual.read_m3_per_h, least_m3_per_h)
    night_m3_per_h, mean_m3_per_h = shown_m3_per_h[usual.night_hour], usual.unread_m3_per_h.mean()
    swing_m3_per_h = shown_m3_per_h - night_m3_per_h
    if swing_m3_per_h.mean() > TINY and mean_m3_per_h > night_m3_per_h:
        stretch = (mean_m3_per_h - night_m3_per_h) / swing_m3_per_h.mean()
        shown_m3_per_h = np.maximum(night_m3_per_h + stretch * swing_m3_per_h, least_m3_per_h)
    shown_m3_per_h *= mean_m3_per_h / shown_m3_per_h.mean()
    return np.asarray((1 - usual.read_share) * shown_m3_per_h + usual.read_share * usual.unread_m3_per_h)


def _with_confirmed_swings(
    window: Window,
    cells: Cells,
    usual: _UsualDay,
    usual_m3_per_h: Floats,
    read_m3_per_h: Floats,
    unread_m3_per_h: Floats,
) -> Floats:
    """The usual unread day, plus as much of its reported swings as the supply confirms.

    Unread meters are filled in from their hourly peers. A small sample adds its own chance swings, many times
    magnified, and would make the estimate worse than no sample. Daily reads' swings are real, and are kept.
    """
    volumes_m3 = window.by_day(unread_m3_per_h)
    by_day_m3_per_h = window.has_reads * (
        _spread(window, volumes_m3, usual_m3_per_h) - usual_m3_per_h[window.clock_hours]
    )
    by_hour_m3_per_h = window.has_reads * (unread_m3_per_h - _spread(window, volumes_m3, usual.unread_m3_per_h))
    block_of_day = window.day * cells.blocks + cells.block[cells.of_hour]
    is_usable = window.has_reads & window.supply_is_measured
    guess_m3_per_h = usual_m3_per_h[window.clock_hours]
    for swing_m3_per_h, expected_share, group, groups_per_day in (
        (by_day_m3_per_h, 1.0, window.day, 1),
        (by_hour_m3_per_h * cells.is_night_hour, usual.read_share, block_of_day, cells.blocks),
        (by_hour_m3_per_h * ~cells.is_night_hour, usual.read_share, block_of_day, cells.blocks),
    ):
        left_m3_per_h = np.where(is_usable, window.supplied_m3_per_h - read_m3_per_h - guess_m3_per_h, np.nan)
        swing_m3, left_m3 = (_since_yesterday(one, group, groups_per_day) for one in (swing_m3_per_h, left_m3_per_h))
        guess_m3_per_h = guess_m3_per_h + confirmed_share(swing_m3, left_m3, expected_share) * swing_m3_per_h
    return np.maximum(guess_m3_per_h, 0)


def _since_yesterday(hourly: Floats, group: Ints, groups_per_day: int) -> Floats:
    """Each group's volume less that of a day before, which leaves out leakage but for its few steps."""
    volumes_m3 = np.bincount(group, hourly)
    return np.asarray(volumes_m3[groups_per_day:] - volumes_m3[:-groups_per_day])


def confirmed_share(swing_m3: Floats, seen_m3: Floats, expected_share: float) -> float:
    """The slope of `seen_m3` on `swing_m3`, from 0 to 1, drawn towards `expected_share` where the data say little.

    Points are weighted by 1 / (1 + (error / 2 sd)^2), so that a burst does not move the slope.
    """
    is_usable = np.isfinite(seen_m3) & (np.abs(swing_m3) > TINY)
    swing_m3, seen_m3, share = swing_m3[is_usable], seen_m3[is_usable], expected_share
    expected_weight = 1 / _CONFIRMED_SHARE_SD**2
    for _ in range(_ROBUST_PASSES if len(swing_m3) > _ROBUST_PASSES else 0):
        error_m3 = seen_m3 - share * swing_m3
        sd_m3 = SD_PER_MAD * median(np.abs(error_m3)) + TINY
        weighted = swing_m3 / (sd_m3**2 + error_m3**2 / 4)
        slope = (weighted @ seen_m3 + expected_weight * expected_share) / (weighted @ swing_m3 + expected_weight)
        share = min(max(float(slope), 0.0), 1.0)
    return share


def _spread(window: Window, volumes_m3: Floats, usual_shape: Floats) -> Floats:
    """Each day's volume over its hours."""
    shape = usual_shape[window.clock_hours]
    return np.asarray(shape * (volumes_m3 / np.maximum(window.by_day(shape), TINY))[window.day])


def smear_m3_per_h(consumption_m3_per_h: Floats, has_reads: Flags) -> Floats:
    """True less read consumption, if every meter is read at its own minute."""
    has_neighbours = has_reads[:-2] & has_reads[1:-1] & has_reads[2:]
    return np.concatenate([[0.0], -np.diff(consumption_m3_per_h, 2) / 6 * has_neighbours, [0.0]])
