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
    """From the twin's average zone pressure (AZP), else from the loggers. With neither, leakage is taken as steady."""
    if (pressure_m := _usable_pressure_m(day, zone_pressure_m)) is not None:
        return _profile(day, pressure_m, uncertainty.DAY_FACTOR_FROM_TWIN, pressure_m.mean(), [])
    if (pressure_m := _usable_pressure_m(day, day.logger_pressure_m)) is not None:
        # Loggers show how pressure varies, but their level depends on where they sit, so the setting comes first.
        mean_m = day.settings.pressure_m or pressure_m.mean()
        return _profile(day, pressure_m, uncertainty.DAY_FACTOR_FROM_LOGGERS, mean_m, ["pressure_from_loggers"])
    return LeakageProfile(
        relative=np.ones(day.hours),
        day_factor_h=float(day.hours),
        day_factor_limit95=uncertainty.DAY_FACTOR_WITHOUT_PRESSURE,
        mean_pressure_m=day.settings.pressure_m or np.nan,
        notes=["pressure_unknown"],
    )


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
