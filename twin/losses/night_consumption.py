"""Legitimate night consumption: the part of the minimum night flow (MNF) that is not leakage."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.constants import Z95
from twin.losses import uncertainty
from twin.losses.evidence import LEAST_PEER_SHARE, Evidence, MeterReads
from twin.losses.ledger import Error, nonzero_errors, terms
from twin.losses.night_flow import (
    closest_shape,
    least_misfit,
    night_leakage_by_shape,
    night_use_allowance_m3_per_h,
    night_use_limit95_m3_per_h,
)
from twin.losses.pressure import LeakageProfile

# Below, r is night consumption over mean consumption, and k is mean leakage over night leakage.
# Judgement: the r of a district of homes, for when nothing at all is known of its customers.
TYPICAL_RATIO = 0.2
# Judgement: leakage is divided by 1 - r k, so a flatter pattern than this cannot tell consumption from leakage.
LARGEST_RATIO = 0.6
_FITTED_LEVELS = 2  # of leakage and of consumption, when the model's pattern is fitted to the supply


@dataclass(frozen=True)
class NightConsumption:
    m3_per_h: float
    scatter_limit95_m3_per_h: float  # differs from night to night
    bias_limit95_m3_per_h: float  # the same on every night
    notes: list[str]  # the method, unless it is hourly meters

    def errors(self, day_factor_h: float) -> list[Error]:
        return nonzero_errors(
            Error("night_use_scatter", terms(real_losses=self.scatter_limit95_m3_per_h * day_factor_h)),
            Error("night_use", terms(real_losses=self.bias_limit95_m3_per_h * day_factor_h), systematic=True),
        )


def night_consumption(day: Evidence, consumption_m3_per_h: Floats, profile: LeakageProfile) -> NightConsumption:
    """From the first of: hourly meters, a survey, the model's demand pattern, allowances, and a typical ratio."""
    if day.reads is not None and day.at_night(day.reads.read_share) >= LEAST_PEER_SHARE:
        return _from_hourly_meters(day, day.reads, consumption_m3_per_h)

    scatter_m3_per_h = max(
        night_use_limit95_m3_per_h(day.households or 0), uncertainty.LEAST_NIGHT_SCATTER * day.night_flow_m3_per_h
    )
    if (surveyed_m3_per_h := day.settings.night_use_m3_per_h) is not None:
        bias_m3_per_h = uncertainty.SURVEYED_NIGHT_CONSUMPTION * surveyed_m3_per_h
        return NightConsumption(surveyed_m3_per_h, scatter_m3_per_h, bias_m3_per_h, ["night_use_survey"])

    pattern = _model_pattern(day, profile)
    allowance_m3_per_h = night_use_allowance_m3_per_h(day.households, day.settings.population, day.businesses)
    # A pattern is fitted to the whole day's supply, whereas an allowance needs only the night.
    prefers_allowance = allowance_m3_per_h is not None and np.isnan(day.supplied_m3_per_h).any()
    if pattern is not None and not prefers_allowance:
        ratio = day.at_night(pattern)
        ratio_limit95 = uncertainty.MODEL_RATIO_ABSOLUTE + uncertainty.MODEL_RATIO_RELATIVE * ratio
        m3_per_h, bias_m3_per_h = _from_ratio(day, consumption_m3_per_h, profile, ratio, ratio_limit95)
        bias_m3_per_h = float(np.hypot(bias_m3_per_h, _misfit_limit95_m3_per_h(day, profile, pattern)))
        return NightConsumption(m3_per_h, scatter_m3_per_h, bias_m3_per_h, ["night_use_model_shape"])

    if allowance_m3_per_h is not None:
        note = "night_use_allowance"
        m3_per_h, bias_m3_per_h = allowance_m3_per_h, uncertainty.NIGHT_ALLOWANCE * allowance_m3_per_h
    else:
        note = "night_use_typical"
        m3_per_h, bias_m3_per_h = _from_ratio(
            day, consumption_m3_per_h, profile, TYPICAL_RATIO, uncertainty.TYPICAL_RATIO_ABSOLUTE
        )
    unknown_m3_per_h = uncertainty.UNKNOWN_NIGHT_CONSUMPTION * abs(day.night_flow_m3_per_h)
    return NightConsumption(m3_per_h, scatter_m3_per_h, max(bias_m3_per_h, unknown_m3_per_h), [note])


def _from_hourly_meters(day: Evidence, reads: MeterReads, consumption_m3_per_h: Floats) -> NightConsumption:
    m3_per_h = day.at_night(consumption_m3_per_h)
    unread_homes = day.at_night(reads.unread_meters)
    read_homes = day.at_night(reads.meters) - unread_homes
    unseen_homes = unread_homes + day.unlisted_customers + uncertainty.READ_HOME_VARIANCE_SHARE * read_homes
    scatter_m3_per_h = np.hypot(night_use_limit95_m3_per_h(unseen_homes), uncertainty.METERED_NIGHT_SCATTER * m3_per_h)
    bias_m3_per_h = uncertainty.UNREAD_NIGHT_CONSUMPTION * day.at_night(reads.unread_m3_per_h)
    return NightConsumption(m3_per_h, scatter_m3_per_h, bias_m3_per_h, [])


def _from_ratio(
    day: Evidence, consumption_m3_per_h: Floats, profile: LeakageProfile, ratio: float, ratio_limit95: float
) -> tuple[float, float]:
    """Night consumption and its 95% confidence limit in m3/h, from r and the confidence limit of r.

    With reads it is r x mean consumption. Without them mean consumption is unknown too, and `night_leakage_by_shape`
    solves for both. The derivative of its result by r is -(mean consumption) / (1 - r k).
    """
    if day.reads is not None:
        mean_m3_per_h = float(consumption_m3_per_h.mean())
        return ratio * mean_m3_per_h, ratio_limit95 * mean_m3_per_h
    mean_flow_m3_per_h = float(day.supplied_m3_per_h.mean())
    mean_relative = min(profile.mean_relative, LARGEST_RATIO / max(ratio, 1e-9))  # k, capped with r k
    leakage_m3_per_h = night_leakage_by_shape(day.night_flow_m3_per_h, mean_flow_m3_per_h, ratio, mean_relative)
    mean_m3_per_h = mean_flow_m3_per_h - leakage_m3_per_h * mean_relative
    limit95_m3_per_h = ratio_limit95 * abs(mean_m3_per_h) / (1 - ratio * mean_relative)
    return day.night_flow_m3_per_h - leakage_m3_per_h, limit95_m3_per_h


def _model_pattern(day: Evidence, profile: LeakageProfile) -> Floats | None:
    """The model's hourly demand over its mean, or None if it has no demand or too little of a dip at night."""
    if not (candidates := [demand for demand in day.model_use_m3_per_h if demand.mean() > 0]):
        return None
    demand_m3_per_h = closest_shape(candidates, day.supplied_m3_per_h)
    pattern: Floats = demand_m3_per_h / demand_m3_per_h.mean()
    dips_at_night = day.at_night(pattern) * max(profile.mean_relative, 1) <= LARGEST_RATIO
    return pattern if dips_at_night else None


def _misfit_limit95_m3_per_h(day: Evidence, profile: LeakageProfile, pattern: Floats) -> float:
    """The night is as likely to stray from the pattern as the day's hours are seen to: 1.96 x their sd / (1 - r).

    A wrong pattern is wrong on every day, so this is a systematic error and not the scatter of the nights.
    """
    sum_of_squares = least_misfit(day.supplied_m3_per_h, profile.relative, pattern[None])
    sd_m3_per_h = np.sqrt(sum_of_squares / (day.hours - _FITTED_LEVELS))
    return float(Z95 * sd_m3_per_h / (1 - day.at_night(pattern)))
