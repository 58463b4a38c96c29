"""Why a day is final, provisional or incomplete.

incomplete    There is no balance: `supply_is_known` fails, or with no meter reads the supply is intermittent
              or `supply_is_too_coarse`.
provisional   Meter reads are still due, or the day has one of PROVISIONAL_NOTES. A diagnosis or an unconfirmed read
              can make it so afterwards: see diagnosis/doubt.py and unconfirmed.py.
final         Any other day. Its confidence limit may still be wide.
"""

from collections.abc import Collection
from typing import Literal

import numpy as np

from twin.losses.evidence import BulkSensor, Evidence, MeterReads

Status = Literal["final", "provisional", "incomplete"]

PROVISIONAL_NOTES = frozenset(
    {
        "supply_estimated",  # see supply_is_estimated
        "supply_interpolated",  # see supply_is_interpolated
        "use_estimated",  # see consumption_is_estimated
        "night_flow_estimated",  # see night_flow_is_measured
        "use_implausible",  # see consumption_is_implausible
        "use_while_shut_off",  # see intermittent.py
        "meter_not_listed",  # a meter on the boundary is in neither the inflows nor the outflows
        "settings_guessed",  # a sensor or source that the balance rests on has `guessed = true`
    }
)

# Judgement: with less of its day measured or interpolated, a bulk sensor's volume would mostly be a copy of other days.
_LEAST_KNOWN_SHARE = 0.5
# Judgement: up to this share of a sensor's day or of metered volume, late data would barely move the result.
_MOST_ESTIMATED_SHARE = 0.05
# An hour counts as estimated, not as measured, when most of it is.
_MAJORITY = 0.5
# Judgement: no meter's error makes customers draw this multiple of the supply, but a wrong unit does.
_MOST_METERED_PER_SUPPLIED = 1.2
# Judgement: a residual within this share of the supply is no sign of a wrong unit, however little is metered.
_PLAUSIBLE_RESIDUAL_SHARE = 0.25


def day_status(day: Evidence, notes: Collection[str]) -> Status:
    """Of a day that has a balance."""
    is_provisional = day.reads_due or not PROVISIONAL_NOTES.isdisjoint(notes)
    return "provisional" if is_provisional else "final"


def supply_is_known(day: Evidence) -> bool:
    """Every hour has a flow, and no bulk sensor's day is mostly a copy of other days."""
    is_mostly_known = all(1 - sensor.copied_share.mean() >= _LEAST_KNOWN_SHARE for sensor in day.bulk)
    return is_mostly_known and not np.isnan(day.supplied_m3_per_h).any()


def hours_are_known(day: Evidence) -> bool:
    """Nor is it mostly spread from a totaliser's volume. The twin and the estimate over weeks need that."""
    return supply_is_known(day) and all(1 - sensor.estimated_share.mean() >= _LEAST_KNOWN_SHARE for sensor in day.bulk)


def supply_is_hourly(day: Evidence) -> bool:
    """Some bulk sensor has measured hours, as opposed to hours that are spread from a daily mean."""
    return any(sensor.measured_share.any() for sensor in day.bulk)


def supply_is_too_coarse(day: Evidence) -> bool:
    """For losses from night flow alone: the night is only a share of a volume that covers a day or more."""
    return not supply_is_hourly(day) or not (hours_are_known(day) or night_flow_is_measured(day))


def supply_is_interpolated(day: Evidence) -> bool:
    """Much of a totaliser's day is a share of the volume across missing reads, which only several days add up to."""
    return any(np.mean(sensor.spread_share) > _MOST_ESTIMATED_SHARE for sensor in day.bulk)


def supply_is_estimated(day: Evidence) -> bool:
    """Much of a bulk sensor's day is estimated, or a tank's closing level is, which alone sets the rise in storage."""

    def is_estimated(sensor: BulkSensor) -> bool:
        closing_level_is_due = sensor.term == "storage_change" and sensor.estimated_share[-1] > _MAJORITY
        return bool(closing_level_is_due or sensor.copied_share.mean() > _MOST_ESTIMATED_SHARE)

    return any(is_estimated(sensor) for sensor in day.bulk)


def consumption_is_estimated(reads: MeterReads) -> bool:
    """Much of the metered volume is estimated, or most meters have yet to report the day's last hour."""
    much_is_estimated = reads.estimated_m3_per_h.sum() > _MOST_ESTIMATED_SHARE * reads.metered_m3_per_h.sum()
    last_hour_is_due = reads.estimated_meters[-1] > _MAJORITY * reads.meters[-1]
    return bool(much_is_estimated or last_hour_is_due)


def night_flow_is_measured(day: Evidence) -> bool:
    """A night is no evidence of leakage if it is only estimated, seen through a daily mean, or near a shut-off."""
    if day.is_intermittent:
        return False
    return not np.isnan(day.night_flow_m3_per_h) and all(
        sensor.measured_share.any() and day.at_night(sensor.estimated_share) < _MAJORITY for sensor in day.bulk
    )


def consumption_is_implausible(day: Evidence, reads: MeterReads, residual_m3: float, *, leakage_changed: bool) -> bool:
    """Far more is metered than supplied, or more is unaccounted for than is metered. A wrong unit does either.

    `residual_m3` is top-down less night-flow losses, and NaN with no night flow. A burst by day excuses a large one.
    """
    metered_m3, supplied_m3 = reads.metered_m3_per_h.sum(), day.supplied_m3_per_h.sum()
    is_too_high = metered_m3 > _MOST_METERED_PER_SUPPLIED * supplied_m3
    is_too_low = residual_m3 > max(metered_m3, _PLAUSIBLE_RESIDUAL_SHARE * supplied_m3) and not leakage_changed
    return bool(is_too_high or is_too_low)
