"""How a district's leakage varies over the day, from the best pressures that there are."""

from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.losses import uncertainty
from twin.losses.evidence import Evidence
from twin.losses.night_flow import relative_leakage

# Judgement: missing hours take the day's mean pressure, and more than this share of them would flatten the day.
_MOST_MISSING_SHARE = 0.25
# Judgement: a night pressure below this is a dead logger or an empty main, and dividing by it would blow up the factor.
_LEAST_NIGHT_PRESSURE_M = 1.0


@dataclass(frozen=True)
class LeakageProfile:
    relative: Floats  # each hour's leakage over the night hour's
    day_factor_h: float  # their sum, the night-day factor
    day_factor_limit95: float  # as a share of the factor
    mean_pressure_m: float  # NaN where unknown
    notes: list[str]

    @property
    def mean_relative(self) -> float:
        """Mean leakage over night leakage, which is k in the formulas."""
        return self.day_factor_h / len(self.relative)


def leakage_profile(day: Evidence, zone_pressure_m: Floats | None) -> LeakageProfile:
    """From the twin's average zone pressure (AZP), else from the loggers. With neither, leakage is taken as steady.

    Loggers also come before a twin that no measured pressure bears out.
    """
    twin_m, logged_m = (_usable_pressure_m(day, one) for one in (zone_pressure_m, day.logger_pressure_m))
    if twin_m is not None and (limit95 := _checked_twin_limit95(day, twin_m)) is not None:
        return _profile(day, twin_m, limit95, twin_m.mean(), [])
    if logged_m is not None:
        # Loggers show how pressure varies, but their level depends on where they sit, so that comes last.
        mean_m = (day.settings.pressure_m or logged_m.mean()) if twin_m is None else twin_m.mean()
        return _profile(day, logged_m, uncertainty.DAY_FACTOR_FROM_LOGGERS, mean_m, ["pressure_from_loggers"])
    if twin_m is not None:
        return _profile(day, twin_m, uncertainty.DAY_FACTOR_FROM_UNCHECKED_TWIN, twin_m.mean(), ["pressure_unchecked"])
    return LeakageProfile(
        relative=np.ones(day.hours),
        day_factor_h=float(day.hours),
        day_factor_limit95=uncertainty.DAY_FACTOR_WITHOUT_PRESSURE,
        mean_pressure_m=day.settings.pressure_m or np.nan,
        notes=["pressure_unknown"],
    )


def _checked_twin_limit95(day: Evidence, twin_m: Floats) -> float | None:
    """The 95% confidence limit of the twin's night-day factor, as a share. None if nothing checks the twin.

    Check loggers take out only a part of a model's error, so a twin that is not fitted may be wrong by as much as its
    factor still differs from theirs.
    """
    if day.twin_is_fitted:
        return uncertainty.DAY_FACTOR_FROM_TWIN
    if (check_m := _usable_pressure_m(day, day.check_pressure_m)) is None:
        return None
    own_h, logged_h = (relative_leakage(one, day.night, day.settings.leak_exponent).sum() for one in (twin_m, check_m))
    limit95 = float(np.hypot(uncertainty.DAY_FACTOR_FROM_TWIN, logged_h / own_h - 1))
    return min(limit95, uncertainty.DAY_FACTOR_FROM_UNCHECKED_TWIN)


def _usable_pressure_m(day: Evidence, pressure_m: Floats | None) -> Floats | None:
    """The hourly pressures with missing hours at their mean, or None if they cannot carry a night-day factor."""
    if pressure_m is None:
        return None
    is_missing = np.isnan(pressure_m)
    if is_missing.mean() <= _MOST_MISSING_SHARE and day.at_night(pressure_m) > _LEAST_NIGHT_PRESSURE_M:
        return np.where(is_missing, np.nanmean(pressure_m), pressure_m)
    return None


def _profile(
    day: Evidence, pressure_m: Floats, pressure_limit95: float, mean_pressure_m: float, notes: list[str]
) -> LeakageProfile:
    """The factor has two independent errors: that of the pressures, and what a higher N1 would change."""
    exponent = day.settings.leak_exponent
    relative = relative_leakage(pressure_m, day.night, exponent)
    at_higher_exponent = relative_leakage(pressure_m, day.night, exponent + uncertainty.LEAK_EXPONENT_ABSOLUTE)
    exponent_limit95 = at_higher_exponent.sum() / relative.sum() - 1
    limit95 = float(np.hypot(pressure_limit95, exponent_limit95))
    return LeakageProfile(relative, float(relative.sum()), limit95, float(mean_pressure_m), notes)
