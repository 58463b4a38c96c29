"""The parts of a balance that differ on a day of intermittent supply.

Empty mains do not leak, and the first hours of supply fill mains and customers' tanks. So the night flow says nothing
of leakage, and real losses are what is left of the supply.
"""

import numpy as np

from twin.arrays import Floats
from twin.losses import status
from twin.losses.consumption import day_consumption
from twin.losses.evidence import Evidence, MeterReads
from twin.losses.ledger import Error, Ledger, nonzero_errors, terms
from twin.losses.reconcile import close_on
from twin.losses.supply import supply_ledger

HOURS_A_DAY = 24
# Judgement: an hour that is dry for more than this share has a mean pressure that is not the one under supply.
_MOST_DRY_SHARE = 0.01
# Judgement: a logger that misses more of the hours under pressure may have seen only the refilling, or none of it.
_MOST_MISSING_SHARE = 0.25
# Judgement: the mistimed volume is the error to expect, so its 95% confidence limit is about twice as much.
_LIMIT_PER_MISTIMED = 2
# Judgement: with more of it mistimed, consumption may exceed the day's supply though every unit is right.
_WELL_TIMED_SHARE = 0.1
# Judgement: an hour a week. It keeps the ratio of a day's time under pressure to the usual one finite.
_LEAST_USUAL_WET_SHARE = 1 / 168
# Judgement: a customer cannot draw while the mains are dry, but reads smear an hour or so into a shut-off.
_MOST_DRAWN_WHILE_DRY = 0.25  # of the day's mean hourly consumption


def hours_under_pressure(day: Evidence) -> float:
    """Out of 24, also when the clocks change. A daily total hides the shut-offs, and `supply_hours` then stands in."""
    if not status.supply_is_hourly(day) and day.settings.supply_hours is not None:
        return day.settings.supply_hours
    return float(HOURS_A_DAY * (1 - day.dry_share.mean()))


def pressure_under_supply_m(day: Evidence, other_loggers_m: Floats | None) -> tuple[float, list[str]]:
    """The mean pressure while the mains are full, and a note of its origin. NaN where it is unknown."""
    is_wet = day.dry_share <= _MOST_DRY_SHARE
    if not is_wet.any():
        return np.nan, []
    if day.settings.pressure_m:
        return day.settings.pressure_m, []
    if status.supply_is_hourly(day):  # else it is not known which hours were dry
        for logged_m in (day.logger_pressure_m, other_loggers_m):
            if logged_m is not None and np.isnan(logged_m[is_wet]).mean() <= _MOST_MISSING_SHARE:
                return float(np.nanmean(logged_m[is_wet])), ["pressure_from_loggers"]
    return np.nan, ["pressure_unknown"]


def top_down_ledger(day: Evidence, reads: MeterReads) -> tuple[Ledger, list[str]]:
    """Real losses = supplied - authorised consumption - apparent losses, with the errors of all three."""
    consumption = day_consumption(day, day_factor_h=0.0)
    mistimed_m3 = _mistimed_m3(day, reads)
    timing = Error("use_timing", terms(billed_metered=_LIMIT_PER_MISTIMED * mistimed_m3), systematic=True)
    ledger = supply_ledger(day, day_factor_h=0.0) + consumption.ledger + Ledger(terms(), nonzero_errors(timing))
    notes = ["supply_estimated"] * status.supply_is_estimated(day)
    notes += ["supply_interpolated"] * status.supply_is_interpolated(day) + consumption.notes
    notes += ["use_estimated"] * status.consumption_is_estimated(reads)
    notes += ["use_while_shut_off"] * _is_drawn_while_dry(day, reads)
    is_well_timed = abs(mistimed_m3) <= _WELL_TIMED_SHARE * reads.metered_m3_per_h.sum()
    if is_well_timed and status.consumption_is_implausible(day, reads, np.nan, leakage_changed=False):
        notes.append("use_implausible")
    return close_on(ledger, "real_losses"), notes


def _mistimed_m3(day: Evidence, reads: MeterReads) -> float:
    """Consumption between distant reads is spread over all days alike, but is drawn on those with a supply.

        mistimed = unread volume x (this day's time under pressure / the mean of the last fortnight - 1)

    It keeps its sign, so that it cancels over a period, whose total the reads fix.
    """
    ratio = (1 - day.dry_share.mean()) / max(1 - day.usual_dry_share, _LEAST_USUAL_WET_SHARE)
    return float((ratio - 1) * reads.unread_m3_per_h.sum())


def _is_drawn_while_dry(day: Evidence, reads: MeterReads) -> bool:
    """Hourly meters ran on through the shut-off, so the inflow meter may have been dead instead."""
    is_dry = day.dry_share >= 1 - _MOST_DRY_SHARE
    is_deep_in = is_dry & np.r_[False, is_dry[:-1]] & np.r_[is_dry[1:], False]
    if not is_deep_in.any():
        return False
    read_m3_per_h = reads.metered_m3_per_h - reads.unread_m3_per_h
    return bool(
        reads.has_hourly_peers and read_m3_per_h[is_deep_in].mean() > _MOST_DRAWN_WHILE_DRY * read_m3_per_h.mean()
    )
