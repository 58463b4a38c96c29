"""One district's water balance for one day.

Why a day is `provisional` is in status.py, and the assumed size of each error is in uncertainty.py.
"""

from dataclasses import dataclass, field

import numpy as np

from twin.arrays import Floats
from twin.losses import intermittent, status
from twin.losses.bounds import Bounds, day_bounds
from twin.losses.consumption import add_allowances_without_reads, day_consumption
from twin.losses.evidence import Evidence
from twin.losses.ledger import Error, Ledger, nonzero_errors, terms
from twin.losses.night_consumption import night_consumption
from twin.losses.pressure import LeakageProfile, leakage_profile
from twin.losses.reconcile import close_on, reconcile
from twin.losses.residual import explain_residual, residual_is_large
from twin.losses.status import Status
from twin.losses.supply import supply_ledger
from twin.losses.weeks.closing import close_around, notes_of
from twin.losses.weeks.estimate import WeeksEstimate


@dataclass(frozen=True)
class NightFlow:
    """The minimum night flow (MNF), split into legitimate night consumption and leakage."""

    flow_m3_per_h: float
    use_m3_per_h: float
    leakage_m3_per_h: float
    leakage_limit95_m3_per_h: float
    day_factor_h: float


@dataclass(frozen=True)
class DayBalance:
    status: Status
    notes: list[str]  # what was assumed or looks wrong, as the codes of `balance.notes`
    pressure_m: float  # the day's mean; NaN where unknown
    night: NightFlow | None  # None unless the night hour was measured
    measured: Ledger | None = None  # before reconciliation; None, like the next, on an incomplete day
    reconciled: Ledger | None = None  # the published terms, which add up
    top_down_m3: float = np.nan  # real losses as the other terms leave them; NaN with no meter reads
    night_flow_m3: float = np.nan  # real losses from the MNF; NaN where reads stand in for an unmeasured night
    bounds: Bounds = field(default_factory=Bounds)  # of real losses
    hours_under_pressure: float = intermittent.HOURS_A_DAY

    @property
    def real_losses_m3(self) -> float:
        return np.nan if self.reconciled is None else self.reconciled.volume_m3("real_losses")


@dataclass(frozen=True)
class MeasuredDay:
    """A day's terms before reconciliation. Real losses are the night-flow estimate, so the terms need not add up."""

    ledger: Ledger
    night: NightFlow
    consumption_m3_per_h: Floats
    profile: LeakageProfile
    notes: list[str]


def day_balance(day: Evidence, zone_pressure_m: Floats | None = None, weeks: WeeksEstimate | None = None) -> DayBalance:
    """The IWA water balance of one district metered area on one local day, with 95% confidence limits.

    Real losses are estimated twice, in m3:

        top-down   = supplied - authorised consumption - apparent losses
        night flow = (MNF - legitimate night consumption) x night-day factor

    Their difference is the reconciliation residual. The published losses are the least-squares estimate from this day
    and the weeks before it, and the other terms then share what is left by their errors, so that the balance closes.

    A day with no weeks behind it is judged alone, and so is each day under the UK rule. The residual is then shared
    among all terms. One that is too large for their errors is first put down to a change of leakage or to unregistered
    consumption. With no meter reads, or no measured night hour, the one estimate that remains stands alone.

    Args:
        day: The district's settings, its bulk sensors' hourly flows, its meter reads and its known volumes. `Evidence`
            describes each field. The day may have 23, 24 or 25 hours.
        zone_pressure_m: The twin's average zone pressure (AZP) in each of those hours, NaN where it has none. It sets
            the night-day factor. If it is None or too incomplete, `day.logger_pressure_m` serves, and failing that
            leakage is taken as steady.
        weeks: The estimate over the window that ends on this day, made at these pressures or near them.

    Returns:
        The terms as measured and as reconciled, with their errors, the day's status and its notes. Missing data raise
        nothing: they widen the confidence limits, or make the day `incomplete`. Negative losses are kept and noted.

    The function keeps no state, so the twin may call it at each pressure that it tries. It assumes a closed boundary.
    A day of intermittent supply is balanced top-down, and alone. docs/balance.md works through an example.
    """
    if day.is_intermittent:
        return _intermittent_balance(day, zone_pressure_m)
    measured_day = measure_day(day, zone_pressure_m)
    profile = measured_day.profile
    pressure_m = profile.mean_pressure_m
    night = measured_day.night if status.night_flow_is_measured(day) else None
    if not status.supply_is_known(day):
        # The night may be over and measured while the rest of the day is still to come.
        if night is not None and np.isnan(night.leakage_m3_per_h):
            night = None
        return DayBalance("incomplete", ["supply_unknown"], pressure_m, night, hours_under_pressure=np.nan)
    if day.reads is None and status.supply_is_too_coarse(day):
        return DayBalance("incomplete", ["supply_too_coarse"], pressure_m, None)

    measured, notes = measured_day.ledger, [*day.settings_notes, *measured_day.notes]
    night_flow_m3 = measured.volume_m3("real_losses")
    top_down_m3 = night_flow_m3 + measured.residual_m3
    if day.reads is None:  # night flow alone: customers drew what did not leak
        measured = close_on(measured, "billed_unmetered")
        top_down_m3 = np.nan
        notes.append("no_meter_reads")
    elif night is None:  # top-down alone
        measured = close_on(measured, "real_losses")
        night_flow_m3 = np.nan
    elif residual_is_large(measured, day):
        notes.append("large_gap")

    if weeks is not None and day.settings.reconciliation == "least_squares" and status.supply_is_hourly(day):
        reconciled = close_around(measured_day.ledger, day, weeks.at_profile(day, profile))
        notes += notes_of(weeks)
    elif day.reads is None or night is None:
        reconciled = measured
    else:
        may_be_burst = weeks is None or weeks.leakage_changed
        explained, cause = explain_residual(
            measured, day, measured_day.consumption_m3_per_h, profile.relative, may_be_burst=may_be_burst
        )
        notes += cause
        reconciled = reconcile(explained, day.settings.reconciliation)

    if day.reads is not None and status.consumption_is_implausible(
        day, day.reads, top_down_m3 - night_flow_m3, leakage_changed="leakage_changed" in notes
    ):
        notes.append("use_implausible")
    if night is None:
        notes.append("night_flow_estimated")
    if reconciled.volume_m3("real_losses") < 0:
        notes.append("negative_losses")
    bounds = day_bounds(day, profile, reconciled, leakage_changed="leakage_changed" in notes)
    return DayBalance(
        status.day_status(day, notes),
        notes,
        pressure_m,
        night,
        measured,
        reconciled,
        top_down_m3,
        night_flow_m3,
        bounds,
    )


def _intermittent_balance(day: Evidence, other_loggers_m: Floats | None) -> DayBalance:
    """With no meter reads nothing parts leakage from consumption, so the day then has no balance."""
    pressure_m, pressure_notes = intermittent.pressure_under_supply_m(day, other_loggers_m)
    hours, notes = intermittent.hours_under_pressure(day), ["intermittent_supply"]
    if not status.supply_is_known(day):
        return DayBalance("incomplete", [*notes, "supply_unknown"], pressure_m, None, hours_under_pressure=np.nan)
    if day.reads is None:
        return DayBalance("incomplete", [*notes, "losses_unknown"], pressure_m, None, hours_under_pressure=hours)

    ledger, ledger_notes = intermittent.top_down_ledger(day, day.reads)
    losses_m3 = ledger.volume_m3("real_losses")
    notes += [*day.settings_notes, *pressure_notes, *ledger_notes]
    if losses_m3 < 0:
        notes.append("negative_losses")
    return DayBalance(
        status.day_status(day, notes),
        notes,
        pressure_m,
        night=None,
        measured=ledger,
        reconciled=ledger,
        top_down_m3=losses_m3,
        bounds=day_bounds(day, leakage_profile(day, None), ledger, leakage_changed=False),
        hours_under_pressure=hours,
    )


def measure_day(day: Evidence, zone_pressure_m: Floats | None) -> MeasuredDay:
    """Every term from its own evidence, with its errors. The arguments are those of `day_balance`."""
    profile = leakage_profile(day, zone_pressure_m)
    day_factor_h = profile.day_factor_h
    consumption = day_consumption(day, day_factor_h)
    at_night = night_consumption(day, consumption.m3_per_h, profile)

    notes = list(profile.notes)
    if status.supply_is_estimated(day):
        notes.append("supply_estimated")
    if status.supply_is_interpolated(day):
        notes.append("supply_interpolated")
    notes += consumption.notes
    if day.reads is not None and status.consumption_is_estimated(day.reads):
        notes.append("use_estimated")
    notes += at_night.notes

    leakage_m3_per_h = day.night_flow_m3_per_h - at_night.m3_per_h
    # With no reads to check it, leakage is held to the whole supply: more would leave customers a negative volume.
    most_m3_per_h = float(day.supplied_m3_per_h.sum() / day_factor_h)
    if day.reads is None and leakage_m3_per_h > most_m3_per_h >= 0:
        leakage_m3_per_h = most_m3_per_h
        notes.append("losses_capped")

    ledger = supply_ledger(day, day_factor_h) + consumption.ledger + Ledger(terms(), at_night.errors(day_factor_h))
    night = NightFlow(
        flow_m3_per_h=day.night_flow_m3_per_h,
        use_m3_per_h=day.night_flow_m3_per_h - leakage_m3_per_h,
        leakage_m3_per_h=leakage_m3_per_h,
        # Taken before the night-day factor's error joins the ledger, as that has no bearing on the night itself.
        leakage_limit95_m3_per_h=ledger.limit95_m3("real_losses") / day_factor_h,
        day_factor_h=day_factor_h,
    )
    ledger += _night_flow_losses(leakage_m3_per_h, profile)
    if day.reads is None:
        ledger = add_allowances_without_reads(ledger, day)
    return MeasuredDay(ledger, night, consumption.m3_per_h, profile, notes)


def _night_flow_losses(leakage_m3_per_h: float, profile: LeakageProfile) -> Ledger:
    """Night leakage times the night-day factor, with the error of that factor."""
    limit95_m3 = profile.day_factor_limit95 * leakage_m3_per_h * profile.day_factor_h
    error = Error("night_day_factor", terms(real_losses=limit95_m3), systematic=True)
    return Ledger(terms(real_losses=leakage_m3_per_h * profile.day_factor_h), nonzero_errors(error))
